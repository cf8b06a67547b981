import numpy as np
import pytest
from scipy.optimize import Bounds, minimize
from support import jacobian, mixed, pentagon

from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys


@pytest.mark.parametrize("key", parameter_keys(mixed()), ids=str)
def test_each_kind_decodes_what_it_encodes_and_carries_errors_by_its_derivative(key):
    model = mixed(d=3)
    rng = np.random.default_rng(0)
    parameters = Parameters(model, [key], 0.2, 0.5)
    ((member, _),) = parameters
    np.testing.assert_allclose(key.value(parameters.model(parameters.vector(model))), key.value(model), atol=1e-12)

    theta = parameters.vector(model) + 0.1 * rng.normal(size=parameters.size)
    np.testing.assert_allclose(parameters.vector(parameters.model(theta)), theta, atol=1e-12)
    root = rng.normal(size=(parameters.size, parameters.size))
    slopes = jacobian(lambda x: np.ravel(member.decode(x)), theta)
    groups = member.split_into_groups(root[:, 0]).shape
    errors = member.standard_error(
        theta, root.reshape(*groups, -1) @ root.reshape(*groups, -1).mT, np.zeros(parameters.size, bool)
    )
    np.testing.assert_allclose(errors.ravel(), np.linalg.norm(slopes @ root, axis=1), rtol=1e-6)


def test_a_newton_step_is_the_best_within_the_bounds():
    parameters = Parameters(pentagon(), parameter_keys(pentagon(), ["scale", "observation_sd"]), 0.1, None)
    parameters.stiffness = np.zeros(2)  # No damping
    theta = np.array([0, parameters.lower[1] + 0.02])
    gradient = np.array([0.1, 0.2])
    for coupling in np.linspace(-0.9, 0.9, 7):
        for slope in gradient, gradient[::-1], -gradient:
            H = np.array([[1, coupling], [coupling, 1]])
            best = minimize(
                lambda x, H=H, slope=slope: (x @ H @ x / 2 - slope @ x, H @ x - slope),
                [0, 0],
                jac=True,
                bounds=Bounds(parameters.lower - theta, parameters.upper - theta),
                tol=1e-14,
            )
            np.testing.assert_allclose(
                parameters.newton_step(theta, slope, BlockPlusLowRank.from_blocks(H[None])), best.x, atol=1e-6
            )
