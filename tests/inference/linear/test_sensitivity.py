import numpy as np
import pytest
from support import NOISE, jacobian, mixed, pentagon, with_parts

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.linear.fit import log_posterior
from lddmm_cli.inference.linear.linearised import linearised
from lddmm_cli.inference.linear.sensitivity import Sensitivity
from lddmm_cli.inference.parameters.vector import Parameters, keys


@pytest.mark.parametrize("moving", [False, True])
def test_the_linearised_score_and_information(moving):
    model = mixed(moving=moving)
    parameters = Parameters(model, keys(model, [*NOISE, "observation_sd"]), 0.2, None)
    theta, y = parameters.vector(model), simulate(model, 5, 10).reshape(5, -1)
    y[0, :2] = np.nan
    sensitivity = Sensitivity(parameters, theta)
    np.testing.assert_allclose(
        sensitivity.score(y), jacobian(lambda x: log_posterior(parameters, x, y), theta), atol=1e-5
    )
    dC = jacobian(lambda x: linearised(parameters.integrator(x)).covariance.ravel(), theta).T.reshape(-1, 6, 6)
    whitened = np.linalg.solve(sensitivity.linear.covariance, dC)
    np.testing.assert_allclose(sensitivity.information(), np.einsum("aij,bji->ab", whitened, whitened) / 2, atol=1e-6)


@pytest.mark.parametrize("method", ["translation", "rigid", "similarity"])
def test_the_score_with_a_pose_and_a_layer_of_scale_zero(method):
    model = with_parts(pentagon(), f"pointwise {method}")
    parameters = Parameters(model, keys(model, [*NOISE, "observation_sd"]), 0.2, None)
    theta, y = parameters.vector(model), simulate(model, 5, 10).reshape(5, -1)
    y[0, :2] = np.nan
    expected = jacobian(lambda x: log_posterior(parameters, x, y), theta)
    np.testing.assert_allclose(Sensitivity(parameters, theta).score(y), expected, atol=1e-5)
