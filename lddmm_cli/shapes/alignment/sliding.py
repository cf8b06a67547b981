"""Slide semilandmarks to where a shape differs least from a reference (Bookstein, 1997; Gunz and others, 2005).

A shape has N landmarks in d dimensions, and k coordinates say where its semilandmarks lie (see semilandmarks.py). The
*energy* to be minimised is r^T M r, where r is the shape's residual from the reference once it is superimposed by
similarity, and M is a *metric*. See "Semilandmarks" in docs/methods/inference.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space, orth
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ...core.arrays import Array, Indices, Mask
from ...core.model import radius
from .methods import METHODS
from .semilandmarks import Semilandmarks

# The values of `data.slide`, each with its name in words. The first is the default.
SLIDING_CRITERIA = {
    "procrustes": "Procrustes distance",
    "bending": "bending energy",
    "model": "the model's covariance",
}

# The numbers below are round ones, not tuned.

# This share of the spline kernel's mean eigenvalue is added to it, which lets the reference have coincident points.
_KERNEL_RIDGE = 1e-6
# An eigenvalue of the missing landmarks' metric counts as zero below this share of the largest.
_RANK_TOLERANCE = 1e-10
# This share of the Hessian's diagonal is added to it, so that it can be factored.
_DAMPING = 1e-4
# For that damping, an entry of the diagonal counts as at least this share of the largest.
_MIN_RELATIVE_CURVATURE = 1e-6
# Sliding ends once the root mean square of a step is below so many spacings,
_STEP_TOLERANCE = 0.01
# or else after so many steps.
MAX_SLIDING_STEPS = 30


def bending_energy(reference: Array) -> Array:
    """Return the matrix B `(N, N)` of the bending energy of thin-plate splines from a `reference` `(N, d)`.

    The spline onto a shape Y has the energy tr(Y^T B Y), up to a constant factor (Bookstein, 1997), where

        B = Z (Z^T K Z + ridge I)^-1 Z^T.

    K is r^2 log r in 2-D and -r in 3-D, for the distances r within the reference at a radius of 1. The orthonormal
    columns of Z span what no affine map of the reference can give.
    """
    points = reference - reference.mean(0)
    size = radius(reference)
    if size != 0:
        points = points / size

    distances = cdist(points, points)
    d = points.shape[1]
    K = xlogy(distances**2, distances) if d == 2 else -distances

    affine_functions = np.vstack([np.ones(len(points)), points.T])
    Z = null_space(affine_functions)

    reduced_kernel = Z.T @ K @ Z
    ridge = _KERNEL_RIDGE * reduced_kernel.trace() / max(len(reduced_kernel), 1)
    reduced_kernel[np.diag_indices(len(reduced_kernel))] += ridge
    return Z @ np.linalg.solve(reduced_kernel, Z.T)


class _SlidingState(NamedTuple):
    """Hold a shape with its semilandmarks at some coordinates."""

    coordinates: Array  # (k,)
    points: Array  # (N, d), in the shape's own frame
    tangents: Array  # (k, d), in the reference's frame
    force: Array  # (present landmarks, d): M r, which is half the energy's gradient
    energy: float


@dataclass(frozen=True, eq=False)
class SlidingCriterion:
    """Represent what sliding minimises: r^T M r, for a shape's residual r from the reference after a similarity."""

    reference: Array  # (N, d)
    metric: Array  # M, which is (N, N) if it treats all the axes alike, and else (N d, N d)

    def restrict(self, present: Mask) -> "SlidingCriterion":
        """Return the criterion for shapes that consist of the `present` landmarks `(N,)` alone.

        The energy is minimised over the missing landmarks m, which leaves the present ones p the Schur complement
        M_pp - M_pm M_mm^+ M_mp.
        """
        if present.all():
            return self

        rows_per_landmark = len(self.metric) // len(present)
        present_rows = present.repeat(rows_per_landmark)
        M_pp = self.metric[np.ix_(present_rows, present_rows)]
        M_pm = self.metric[np.ix_(present_rows, ~present_rows)]
        M_mm = self.metric[np.ix_(~present_rows, ~present_rows)]

        relaxation = M_pm @ np.linalg.pinv(M_mm, rtol=_RANK_TOLERANCE, hermitian=True) @ M_pm.T
        return SlidingCriterion(self.reference[present], M_pp - relaxation)

    def slide(self, semilandmarks: Semilandmarks, max_steps: int = MAX_SLIDING_STEPS) -> Array:
        """Return a shape's points `(N, d)`, in its own frame, once no move along their tangents lessens the energy.

        The `semilandmarks` start at the reference's spacing, and take up to `max_steps` projected Gauss-Newton steps,
        all with the first Hessian. A step that raises the energy is undone, and the later steps are halved.
        """
        if len(semilandmarks.owners) == 0:
            return semilandmarks.shape

        # The criterion knows only the landmarks that the shape has, so the owners are numbered among those.
        criterion = self.restrict(semilandmarks.present)
        index_among_present = semilandmarks.present.cumsum() - 1
        owners = index_among_present[semilandmarks.owners]
        spacings = semilandmarks.spacings

        state = criterion._evaluate(semilandmarks, semilandmarks.spaced_like(self.reference))
        cholesky = criterion._factor_hessian(owners, state.tangents)
        step_size = 1.0
        for _ in range(max_steps):
            gradient = np.vecdot(state.tangents, state.force[owners])
            newton_step = cho_solve(cholesky, gradient, check_finite=False)
            goal = semilandmarks.nearest_allowed(state.coordinates - newton_step)

            # The step is measured in spacings, and shortened so that no coordinate moves by more than one.
            step = (goal - state.coordinates) / spacings
            step *= step_size / max(np.abs(step).max(), 1)

            trial = criterion._evaluate(semilandmarks, state.coordinates + step * spacings)
            if trial.energy <= state.energy:
                state = trial
            else:
                step_size /= 2

            if np.mean(step**2) < _STEP_TOLERANCE**2:
                break
        return state.points

    @cached_property
    def _centred_reference(self) -> Array:
        return self.reference - self.reference.mean(0)

    def _apply_metric(self, displacements: Array) -> Array:
        """Return M times one displacement `(N, d)`, or times several `(N d, m)`, in the same shape."""
        product = self.metric @ displacements.reshape(len(self.metric), -1)
        return product.reshape(displacements.shape)

    def _evaluate(self, semilandmarks: Semilandmarks, coordinates: Array) -> _SlidingState:
        """Place the semilandmarks at some `coordinates`, superimpose the shape, and measure its energy."""
        points, tangents = semilandmarks.place(coordinates)
        present_points = points[semilandmarks.present]
        centred_points = present_points - present_points.mean(0)

        target = self._centred_reference
        similarity = METHODS["similarity"].find_linear_maps(centred_points[None], target[None], reflect=False)[0]
        residual = centred_points @ similarity - target
        force = self._apply_metric(residual)
        return _SlidingState(
            coordinates=coordinates,
            points=points,
            tangents=tangents @ similarity,
            force=force,
            energy=float(np.vdot(force, residual)),
        )

    @cached_property
    def _pose_forces(self) -> Array:
        """Return M P as `(N, d, changes)`, for orthonormal changes of pose P. Only Procrustes distance sees any."""
        pose_basis = orth(METHODS["similarity"].pose_directions(self.reference))
        return self._apply_metric(pose_basis).reshape(*self.reference.shape, -1)

    def _hessian(self, owners: Indices, tangents: Array) -> Array:
        """Return the Gauss-Newton Hessian `(k, k)` of half the energy: T^T M T - (T^T M P) (T^T M P)^T.

        Column j of T moves the landmark `owners[j]` along `tangents[j]`. The second term allows for the change of
        pose P with which the shape is superimposed again.
        """
        N, d = self.reference.shape
        if len(self.metric) == N:
            hessian = self.metric.take(owners, axis=1).take(owners, axis=0)
            hessian *= tangents @ tangents.T.copy()  # numpy's product of a matrix with its own transpose is slower.
        else:
            tangents_times_metric = np.einsum("ka,kan->kn", tangents, self.metric.reshape(N, d, -1)[owners])
            hessian = np.vecdot(tangents_times_metric.reshape(-1, N, d)[:, owners], tangents)

        pose_coupling = np.einsum("ka,kam->km", tangents, self._pose_forces[owners])
        hessian += pose_coupling @ -pose_coupling.T
        return hessian

    def _factor_hessian(self, owners: Indices, tangents: Array) -> tuple[Array, bool]:
        """Return the Cholesky factor of the damped Hessian, in the form that `cho_solve` takes."""
        hessian = self._hessian(owners, tangents)
        diagonal = hessian.diagonal()
        curvatures = diagonal.clip(min=_MIN_RELATIVE_CURVATURE * diagonal.max())
        hessian[np.diag_indices(len(owners))] += _DAMPING * curvatures + 1e-300
        return cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
