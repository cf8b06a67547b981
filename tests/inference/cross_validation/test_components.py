import numpy as np
import pytest
from support import mixed, pentagon, ring, unposed, with_parts

from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.cross_validation.components import VarianceComponents
from lddmm_cli.inference.linear.linearised import linearise_model


@pytest.mark.parametrize("moving", [False, True])
def test_the_mixed_model_has_the_weighted_covariance(moving):
    model = with_parts(mixed(moving=moving), "pointwise")
    residuals = (simulate(model, 8, 10) - model.template).reshape(8, -1)
    residuals[0, :2] = np.nan
    components = VarianceComponents(model, residuals, 5)
    weights = np.array([0.3, 0.01, 2, 0.5, 0.2, 0.7, 0.4, 3])
    found = components.build_model(weights)
    assert found.mode_count == 5
    expected = components.covariances().weighted_sum(weights).to_array()
    np.testing.assert_allclose(linearise_model(Integrator(found)).covariance.to_array(), expected, atol=1e-12)


@pytest.mark.parametrize("parts", ["pointwise", "pointwise rigid"])
def test_without_observation_noise_the_modes_are_the_sample_covariance(parts):
    model = with_parts(pentagon(0), parts)
    rows = simulate(model, 6, 10).reshape(6, -1)
    found = VarianceComponents(model, rows - rows.mean(0), 100)
    modes = found.covariances().arrays[[x.name for x in found.components].index("modes")]
    basis = unposed(ring(5), "rigid") if model.pose else np.eye(10)
    np.testing.assert_allclose(basis.T @ modes @ basis, np.cov((rows @ basis).T), atol=1e-6)
