"""Find how far the noise moves the mean shape, which the linearised model ignores, and allow for it in the template."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import Purpose, stream
from ...core.route import Route
from ...core.simulation import uniform_steps
from ..covariance.subspace import ObservedSubspace
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .linearised import LINEAR_STEPS, linearised

_PAIRS = 128  # Of antithetic paths, which cancel all but the drift
_ROUNDS = 2


def drift_allowance(integrator: Integrator) -> Array:
    """Return `(n,)`: the move of the template that has the same effect on the mean shape as the noise has."""
    model = integrator.model
    dt = uniform_steps(model.time, LINEAR_STEPS)
    # Simulated, since the correction at the template overshoots wildly where the noise is strong.
    dW = stream(0, Purpose.STEPS).standard_normal((LINEAR_STEPS, _PAIRS, integrator.m))
    dW *= np.sqrt(dt[0] * model.mean_factor)
    ends = Route(integrator, dt).follow(np.concatenate([0 * dW[:, :1], dW, -dW], axis=1))[-1, :, : integrator.n]
    shift = ends[1:].mean(0) - ends[0]
    if integrator.moving:
        shift = np.linalg.solve(linearised(integrator).Phi_start[:, : integrator.n], shift)
    return ObservedSubspace.complete(model).project(shift[:, None])[:, 0]


def allow_for_drift(parameters: Parameters, theta: Array) -> Array:
    """Noise moves the mean shape, which the linearised fit ignores. Start an estimated template short of that."""
    if not (part := parameters.slices.get(TEMPLATE)):
        return theta
    theta = theta.copy()
    theta[part] -= drift_allowance(parameters.integrator(theta)) / parameters.spread
    return theta


def correct_template_for_drift(model: Model) -> Model:
    """Move the template so that the noise drifts it to where it would have ended without any."""
    template = model.template
    for _ in range(_ROUNDS):
        model = replace(model, template=template - drift_allowance(Integrator(model)).reshape(template.shape))
    return model
