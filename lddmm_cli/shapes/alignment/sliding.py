"""Slide semilandmarks to where a shape differs least from a reference (Bookstein, 1997; Gunz and others, 2005)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space, orth
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ...core.arrays import Array, Mask
from ...core.model import radius
from .methods import METHODS
from .semilandmarks import Semilandmarks

_SMOOTHING = 1e-6  # Of the kernel's mean eigenvalue. It lets the reference have coincident points.
_DAMPING = 1e-4  # Of the Hessian's diagonal
_SETTLED = 0.01  # Spacings: the root mean square of the last step
MOST_STEPS = 30
CRITERIA = {"procrustes": "Procrustes distance", "bending": "bending energy", "model": "the model's covariance"}


def bending_energy(reference: Array) -> Array:
    """Return `(N, N)`: the quadratic form of the energy of the thin-plate spline from a reference to a shape."""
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
        across = self.metric[np.ix_(seen, ~seen)]
        hidden = self.metric[np.ix_(~seen, ~seen)]
        lost = across @ np.linalg.pinv(hidden, rtol=1e-10, hermitian=True) @ across.T
        return Criterion(self.reference[present], self.metric[np.ix_(seen, seen)] - lost)

    @cached_property
    def _centred(self) -> Array:
        return self.reference - self.reference.mean(0)

    def _times(self, residual: Array) -> Array:
        return (self.metric @ residual.reshape(len(self.metric), -1)).reshape(residual.shape)

    @cached_property
    def _pose_forces(self) -> Array:
        """Return `(N, d, moves)`: the metric times orthonormal changes of pose. Only Procrustes distance sees any."""
        moves = orth(METHODS["similarity"].directions(self.reference))
        return self._times(moves).reshape(*self.reference.shape, -1)

    def _hessian(self, owners: np.ndarray, tangents: Array) -> Array:
        (N, d) = self.reference.shape
        posed = np.einsum("ka,kam->km", tangents, self._pose_forces[owners])
        if len(self.metric) == N:
            hessian = self.metric.take(owners, 1).take(owners, 0)
            hessian *= tangents @ tangents.T.copy()  # numpy's product of a matrix with its own transpose is slower.
        else:
            rows = np.einsum("ka,kan->kn", tangents, self.metric.reshape(N, d, -1)[owners])
            hessian = np.vecdot(rows.reshape(-1, N, d)[:, owners], tangents)
        hessian += posed @ -posed.T
        return hessian

    def _factor(self, owners: np.ndarray, tangents: Array) -> tuple[Array, bool]:
        hessian = self._hessian(owners, tangents)
        hessian[np.diag_indices(len(owners))] += (
            _DAMPING * hessian.diagonal().clip(1e-6 * hessian.diagonal().max()) + 1e-300
        )
        return cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)

    def _state(self, shape: Semilandmarks, coordinates: Array) -> _State:
        points, tangents = shape.at(coordinates)
        centred = points[shape.present] - points[shape.present].mean(0)
        linear = METHODS["similarity"].linear(centred[None], self._centred[None], False)[0]
        force = self._times(residual := centred @ linear - self._centred)
        return _State(coordinates, points, tangents @ linear, force, float(np.vdot(force, residual)))

    def slide(self, shape: Semilandmarks, steps: int = MOST_STEPS) -> Array:
        """Return a shape's points, once no move along their tangents lessens the criterion.

        They start at the reference's spacing, and take projected Gauss-Newton steps with the first Hessian.
        """
        if not len(shape.owners):
            return shape.shape
        own = self.restrict(shape.present)
        owners = (shape.present.cumsum() - 1)[shape.owners]
        state = own._state(shape, shape.spaced_like(self.reference))
        rate = 1.0
        factor = own._factor(owners, state.tangents)
        for _ in range(steps):
            step = cho_solve(factor, np.vecdot(state.tangents, state.force[owners]), check_finite=False)
            move = (shape.nearest_allowed(state.coordinates - step) - state.coordinates) / shape.spacings
            move *= rate / max(np.abs(move).max(), 1)
            trial = own._state(shape, state.coordinates + move * shape.spacings)
            state, rate = (trial, rate) if trial.energy <= state.energy else (state, rate / 2)
            if np.mean(move**2) < _SETTLED**2:
                break
        return state.points
