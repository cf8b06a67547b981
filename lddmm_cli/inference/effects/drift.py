"""An effect as a deformation of all space: the likeliest drift along the noise fields that moves the landmarks so."""

from dataclasses import replace

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Layer, Model
from ..linear.density import forces
from ..linear.linearised import linearised
from ..linear.path import follow
from ..structured import plus_diagonal

_STEPS = 12
_JITTER = 1e-6  # Of the largest variance, for a model that has no error and too few fields to make every move


def carry(model: Model, start: Array, move: Array, points: Array) -> Array:
    """Where `points` `(P, d)` end up, as the landmarks go in straight lines from `start` by `move`, both `(N, d)`.

    They follow the smooth fields. What the model puts down to a layer of scale 0, or to error, does not move them.
    """
    still = replace(model, momentum=0 * start, pose=None)
    layers = tuple(_carrying(layer, len(points)) for layer in model.layers)
    for k in range(_STEPS):
        halfway = linearised(Integrator(replace(still, template=start + (k + 0.5) / _STEPS * move)))
        covariance = plus_diagonal(halfway.covariance, _JITTER * halfway.covariance.diagonal().max())
        dW = model.time * halfway.pull(forces(move.reshape(1, -1) / _STEPS, np.zeros(move.size), covariance))[0]
        both = np.vstack([start + k / _STEPS * move, points])
        integrator = Integrator(Model(both, 0 * both, layers))
        end = follow(integrator, _padded(dW[0], model, layers)[None, None], np.zeros(1))[-1, 0]
        points = end.reshape(both.shape)[len(start) :]
    return points


def _carrying(layer: Layer, points: int) -> Layer:
    """The layer among so many more points, which carry no field."""
    if not layer.pointwise:
        return replace(layer, hosts=layer.riders()) if layer.centres is None else layer
    more = [(0, points)] + [(0, 0)] * (layer.amplitudes.ndim - 1)
    modes = None if layer.modes is None else np.pad(layer.modes, [(0, 0), (0, points), (0, 0)])
    return replace(layer, amplitudes=np.pad(layer.amplitudes, more), modes=modes)


def _padded(dW: Array, model: Model, layers: tuple[Layer, ...]) -> Array:
    """The model's noise, for the same layers with more fields."""
    *own, modes = np.split(dW, np.cumsum([layer.noise_size for layer in model.layers]))
    return np.concatenate(
        [*(np.pad(x, (0, new.noise_size - len(x))) for x, new in zip(own, layers, strict=True)), modes]
    )
