import numpy as np
import pytest
from support import NOISE, jacobian, mixed, pentagon, sparse_fields, with_parts

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.linear.linearised import linearise_model
from lddmm_cli.inference.linear.posterior import LinearPosterior
from lddmm_cli.inference.linear.sensitivity import LowRankSensitivity, sensitivity
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_the_linearised_score_and_information(moving):
    model = with_parts(mixed(moving=moving), "hosts")
    parameters = Parameters(model, parameter_keys(model, [*NOISE, "observation_sd"]), 0.2, None)
    theta = parameters.vector(model)
    y = simulate(model, 5, 10).reshape(5, -1)
    y[0, :2] = np.nan
    found = sensitivity(parameters, theta)
    np.testing.assert_allclose(
        found.score(y), jacobian(lambda x: LinearPosterior(parameters, y).evaluate(x).objective, theta), atol=1e-5
    )
    dC = jacobian(lambda x: linearise_model(parameters.integrator(x)).covariance.to_array().ravel(), theta).T.reshape(
        -1, 6, 6
    )
    whitened = np.linalg.solve(found.linear.covariance.to_array(), dC)
    np.testing.assert_allclose(
        found.information().to_array(), np.einsum("aij,bji->ab", whitened, whitened) / 2, atol=1e-6
    )


@pytest.mark.parametrize("method", ["translation", "rigid", "similarity"])
def test_the_score_with_a_pose_and_a_layer_of_scale_zero(method):
    model = with_parts(pentagon(), f"pointwise {method}")
    parameters = Parameters(model, parameter_keys(model, [*NOISE, "observation_sd"]), 0.2, None)
    theta = parameters.vector(model)
    y = simulate(model, 5, 10).reshape(5, -1)
    y[0, :2] = np.nan
    expected = jacobian(lambda x: LinearPosterior(parameters, y).evaluate(x).objective, theta)
    np.testing.assert_allclose(sensitivity(parameters, theta).score(y), expected, atol=1e-5)


def test_a_dense_shape_has_the_same_score_and_nearly_the_same_standard_errors(low_rank):
    model = sparse_fields(60, 3)
    parameters = Parameters(model, parameter_keys(model, ["template", *NOISE, "observation_sd"]), 0.05, 0.5)
    theta = parameters.vector(model)
    y = simulate(model, 5, 10).reshape(5, -1)
    y[0, :3] = np.nan
    with_path = sensitivity(parameters, theta)
    low_rank()
    thin = sensitivity(parameters, theta)
    assert isinstance(thin, LowRankSensitivity)
    np.testing.assert_allclose(thin.score(y), with_path.score(y), atol=1e-6)
    assert thin.log_likelihood(y) == pytest.approx(with_path.log_likelihood(y), abs=1e-6)
    smooth = np.r_[tuple(x for key, x in parameters.slices.items() if key.layer in (0, 1))]
    found, expected = (x.information().to_array()[np.ix_(smooth, smooth)] for x in (thin, with_path))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    a, b = (
        (50 * x.information() + parameters.prior).plus_diagonal(0.01).invert()[0].diagonal() for x in (with_path, thin)
    )
    np.testing.assert_allclose(b[:180], a[:180], rtol=1e-6)  # The template's are exact.
    np.testing.assert_allclose(np.sqrt(b), np.sqrt(a), rtol=1 / 5)  # As the docs say of the rest
