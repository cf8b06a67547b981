import numpy as np
import pytest
from support import mixed

from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.route import Route, bridge_steps
from lddmm_cli.inference.linear.path import linearise_along_paths


@pytest.mark.parametrize("moving", [False, True])
def test_states_off_the_path_leave_the_prediction_as_it_is(moving):
    """But for terms in the square of their distance, and in the steps' length."""
    integrator = Integrator(mixed(moving=moving))
    dt = bridge_steps(1, 40)
    rng = np.random.default_rng(0)
    dW = dt[:, None, None] * rng.normal(size=(3, integrator.m))
    x = Route(integrator, dt).integrate(dW)
    detour = 0.01 * np.linspace(0, 1, 41)[:, None, None] * rng.normal(size=x.shape[1:])

    def predicted(states):
        response = linearise_along_paths(Route(integrator, dt), dW, states=states)
        return response.predict(0, x[0, ..., None]) + sum(response.push(k, dW[k, ..., None]) for k in range(40))

    np.testing.assert_allclose(predicted(x), predicted(None), atol=1e-12)
    assert np.abs(predicted(x + detour) - predicted(None)).max() < 0.1 * np.abs(detour).max()
