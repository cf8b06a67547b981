"""Slide semilandmarks to where a shape differs least from a reference (Bookstein, 1997; Gunz and others, 2005)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space, orth
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ...core.model import Array, Mask, radius
from .methods import METHODS
from .semilandmarks import Semilandmarks

_SMOOTHING = 1e-6  # Of the kernel's mean eigenvalue. It lets the reference have coincident points.
_DAMPING = 1e-4, 1e3  # The first and the most, as shares of the Hessian's diagonal
_SETTLED = 1e-5  # A step that gains this share of the energy is the last.
MOST_STEPS = 30
CRITERIA = {"procrustes": "Procrustes distance", "bending": "bending energy", "model": "the model's covariance"}


def bending_energy(reference: Array) -> Array:
    """`(N, N)`: the quadratic form that gives the energy of the thin-plate spline from a reference to a shape."""
    points = (reference - reference.mean(0)) / (radius(reference) or 1.0)
    distances = cdist(points, points)
    kernel = xlogy(distances**2, distances) if points.shape[1] == 2 else -distances
    basis = null_space(np.vstack([np.ones(len(points)), points.T]))
    within = basis.T @ kernel @ basis
    within[np.diag_indices(len(within))] += _SMOOTHING * within.trace() / max(len(within), 1)
    return basis @ np.linalg.solve(within, basis.T)


class _State(NamedTuple):
    coordinates: Array
    points: Array  # In the shape's own frame
    tangents: Array  # In the reference's
    force: Array  # (N, d): the metric times the residual
    energy: float


@dataclass(frozen=True, eq=False)
class Criterion:
    """The `metric` measures a shape's residual from the `reference`, once it is superimposed by similarity.

    It is `(N, N)` if it treats all the axes alike, and else `(N d, N d)`.
    """

    reference: Array
    metric: Array

    def restrict(self, present: Mask) -> "Criterion":
        """Minimise over the missing landmarks, which leaves the Schur complement."""
        if present.all():
            return self
        seen = present.repeat(len(self.metric) // len(present))
        across, hidden = self.metric[np.ix_(seen, ~seen)], self.metric[np.ix_(~seen, ~seen)]
        lost = across @ np.linalg.pinv(hidden, rtol=1e-10, hermitian=True) @ across.T
        return Criterion(self.reference[present], self.metric[np.ix_(seen, seen)] - lost)

    @cached_property
    def _centred(self) -> Array:
        return self.reference - self.reference.mean(0)

    def _times(self, residual: Array) -> Array:
        return (self.metric @ residual.reshape(len(self.metric), -1)).reshape(residual.shape)

    @cached_property
    def _pose_forces(self) -> Array:
        """`(N, d, moves)`: the metric times orthonormal changes of pose. Only Procrustes distance sees any."""
        moves = orth(METHODS["similarity"].directions(self.reference))
        return self._times(moves).reshape(*self.reference.shape, -1)

    def _hessian(self, owners: np.ndarray, tangents: Array) -> Array:
        (N, d), posed = self.reference.shape, np.einsum("ka,kam->km", tangents, self._pose_forces[owners])
        if len(self.metric) == N:
            return self.metric[owners][:, owners] * (tangents @ tangents.T) - posed @ posed.T
        rows = np.einsum("ka,kan->kn", tangents, self.metric.reshape(N, d, -1)[owners])
        return np.vecdot(rows.reshape(-1, N, d)[:, owners], tangents) - posed @ posed.T

    def _factor(self, owners: np.ndarray, tangents: Array, damping: float) -> tuple[Array, bool]:
        hessian = self._hessian(owners, tangents)
        hessian[np.diag_indices(len(owners))] += damping * hessian.diagonal().clip(1e-6 * hessian.max()) + 1e-300
        return cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)

    def _state(self, shape: Semilandmarks, coordinates: Array) -> _State:
        points, tangents = shape.at(coordinates)
        centred = points[shape.present] - points[shape.present].mean(0)
        linear = METHODS["similarity"].linear(centred[None], self._centred[None], False)[0]
        force = self._times(residual := centred @ linear - self._centred)
        return _State(coordinates, points, tangents @ linear, force, float(np.vdot(force, residual)))

    def slide(self, shape: Semilandmarks, steps: int = MOST_STEPS) -> Array:
        """Return a shape's points, after projected Levenberg-Marquardt steps from the reference's spacing."""
        if not len(shape.owners):
            return shape.shape
        own, owners = self.restrict(shape.present), (shape.present.cumsum() - 1)[shape.owners]
        state, damping, factor = own._state(shape, shape.spaced_like(self.reference)), _DAMPING[0], None
        for _ in range(steps):
            # One factorisation serves for as long as its steps gain.
            fresh, factor = not factor, factor or own._factor(owners, state.tangents, damping)
            step = cho_solve(factor, np.vecdot(state.tangents, state.force[owners]), check_finite=False)
            step /= max(np.abs(step / shape.spacings).max(), 1)
            trial = own._state(shape, shape.nearest_allowed(state.coordinates - step))
            if (gain := state.energy - trial.energy) > 0:
                state = trial
            if gain <= _SETTLED * state.energy:
                if (fresh and gain >= 0) or damping >= _DAMPING[1]:
                    break
                damping, factor = damping * (30 if fresh else 1), None
        return state.points
