"""Find how far the noise moves the mean shape, and allow for that drift in the template.

In the flow, the mean shape is not the end of the noise-free path, because the noise fields move with the landmarks.
The linearised fit ignores that, so its template must be moved back before the flow can use it.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import Purpose, random_stream
from ...core.route import Route
from ...core.simulation import uniform_steps
from ..covariance.subspace import ObservedSubspace
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .linearised import LINEAR_STEPS, linearise_model

# The pairs of antithetic paths that measure the drift. Each pair cancels all but the drift. A round number, not tuned.
_ANTITHETIC_PAIRS = 128

# How often the drift is measured, since it changes a little as the template moves. A judgement.
_CORRECTION_ROUNDS = 2


def drift_as_template_move(integrator: Integrator) -> Array:
    """Return `(n,)`: the move of the template that would shift the mean shape as far as the noise shifts it.

    The shift is the mean end of some paths, less the end of the noise-free one. It is simulated, with a fixed seed,
    since the Stratonovich correction at the template overshoots wildly where the noise is strong. With momentum it is
    carried back to the template through the linearised flow. An integrated pose is projected out.
    """
    model = integrator.model
    n = integrator.n
    dt = uniform_steps(model.time, LINEAR_STEPS)

    dW = random_stream(0, Purpose.STEPS).standard_normal((LINEAR_STEPS, _ANTITHETIC_PAIRS, integrator.m))
    dW *= np.sqrt(dt[0] * model.mean_factor)
    no_noise = 0 * dW[:, :1]
    paths = Route(integrator, dt).integrate(np.concatenate([no_noise, dW, -dW], axis=1))
    noise_free_end = paths[-1, 0, :n]
    noisy_ends = paths[-1, 1:, :n]
    shift = noisy_ends.mean(0) - noise_free_end

    if integrator.carries_momentum:
        response_to_template = linearise_model(integrator).Phi_start[:, :n]
        shift = np.linalg.solve(response_to_template, shift)
    return ObservedSubspace.of_complete_shape(model).project(shift[:, None])[:, 0]


def correct_theta_for_drift(parameters: Parameters, theta: Array) -> Array:
    """Return theta with its template moved back by the drift of the noise, which the linearised fit ignores.

    If the template is not estimated, theta is returned as it is.
    """
    if TEMPLATE not in parameters:
        return theta

    theta = theta.copy()
    template_move = drift_as_template_move(parameters.integrator(theta))
    theta[parameters.slices[TEMPLATE]] -= template_move / parameters.spread
    return theta


def correct_template_for_drift(model: Model) -> Model:
    """Return the model with its template moved, so that its mean shape is where the noise-free path ended before."""
    original_template = model.template
    for _ in range(_CORRECTION_ROUNDS):
        template_move = drift_as_template_move(Integrator(model)).reshape(original_template.shape)
        model = replace(model, template=original_template - template_move)
    return model
