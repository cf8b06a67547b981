"""Define the observed subspace of a shape: the coordinates that are present, less the nuisance directions.

The k nuisance directions are those in which the alignment, or *pose*, keeps shapes from varying. Every density of a
shape is one on this subspace. See "The space of a log-likelihood" in `docs/methods/model.md`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.pose import REDUNDANCY_TOLERANCE, Pose, orthonormalise
from .linalg import diagonal_view, group_by_gaps, invert_positive_definite

# A whole number for each shape. Some callers hold them as floats, and that of a single shape is a NumPy scalar.
Counts = np.ndarray


@dataclass(frozen=True)
class ObservedSubspace:
    """Represent the directions in which a flattened shape is seen. Any leading axes count several shapes."""

    present: Mask  # (..., n): the coordinates that are not missing
    nuisance: Array  # (..., n, k): the nuisance directions within those coordinates, as orthonormal or zero columns

    @classmethod
    def of(cls, present: Mask, pose: Pose | None) -> "ObservedSubspace":
        """Return the subspace of shapes with the `present` coordinates `(..., n)`, less the `pose` if there is one."""
        if not pose:
            no_directions = np.zeros((*present.shape, 0))
            return cls(present, no_directions)

        if present.all():
            basis = pose.nuisance_basis
        else:
            present_directions = pose.nuisance_directions * present[..., None]
            basis = orthonormalise(present_directions)
        return cls(present, basis * present[..., None])

    @classmethod
    def of_complete_shape(cls, model: Model) -> "ObservedSubspace":
        """Return the subspace of a shape from this model that has no missing landmark: all but the model's pose."""
        return cls.of(np.ones(model.template.size, bool), model.pose)

    @property
    def pose_dimensions(self) -> Counts:
        """Return, for each shape, how many independent nuisance directions its present coordinates have."""
        is_independent = self.nuisance.any(-2)
        return is_independent.sum(-1)

    @cached_property
    def dimensions(self) -> Counts:
        """Return, for each shape, how many dimensions are seen: its present coordinates less those of the pose."""
        return self.present.sum(-1) - self.pose_dimensions

    def project(self, vectors: Array) -> Array:
        """Return the orthogonal projection of `vectors` `(..., n, columns)` onto the subspace.

        Missing coordinates become zero, and the nuisance directions are taken out. The vectors must hold no NaN.
        """
        masked = vectors * self.present[..., None]
        if not self.nuisance.size:
            return masked
        return masked - self.nuisance @ (self.nuisance.mT @ masked)

    def project_covariance(self, covariance: Array) -> Array:
        """Return a `covariance` `(..., n, n)` with both its rows and its columns projected onto the subspace."""
        return self.project(self.project(covariance).mT)

    def invert(self, covariances: Array, error_variance: float = 0.0) -> tuple[Array, Array]:
        """Invert `covariances` `(..., n, n)` within the subspace, after adding white noise of `error_variance`.

        The covariances must have been projected onto the subspace, and are overwritten. Return the precisions
        `(..., n, n)`, which are zero in every direction that is not seen, and the log determinants `(...)` of the
        covariances on the subspace.
        """
        n = covariances.shape[-1]
        projector = self.projector()
        complement = np.eye(n) - projector

        # Any variance in the other directions makes the matrices invertible. One of about their own size loses no
        # digits.
        mean_variances = diagonal_view(covariances).sum(-1) / max(n, 1)
        filler_variance = np.min(mean_variances, where=self.dimensions > 0, initial=np.inf) + error_variance
        if not 0 < filler_variance < np.inf:
            filler_variance = 1.0
        covariances += error_variance * projector + filler_variance * complement

        precisions, log_dets = invert_positive_definite(covariances)
        precisions -= complement / filler_variance
        return precisions, log_dets - (n - self.dimensions) * np.log(filler_variance)

    def projector(self) -> Array:
        """Return the orthogonal projection onto the subspace, as matrices `(..., n, n)`."""
        n = self.present.shape[-1]
        return self.project(np.eye(n))


def observed_part(shapes: Array, pose: Pose | None) -> Array:
    """Return aligned shapes `(shapes, N, d)` with the nuisance directions projected out of their deviations.

    The deviations are those from the pose's reference, and missing landmarks stay NaN. If the pose only moves whole
    shapes, aligning has already done this, and the shapes are returned as they are.
    """
    if not (pose and pose.changes_shape):
        return shapes

    deviations = (shapes - pose.reference).reshape(len(shapes), -1)
    for present, rows in group_by_gaps(deviations):
        subspace = ObservedSubspace.of(present, pose)
        columns = np.nan_to_num(deviations[rows]).T
        nan_where_missing = 0 * deviations[rows]
        deviations[rows] = subspace.project(columns).T + nan_where_missing
    return pose.reference + deviations.reshape(shapes.shape)


def find_hidden_nuisance(hidden: Mask, pose: Pose | None) -> Array:
    """Return orthonormal columns for the nuisance directions that move only the `hidden` coordinates `(n,)`.

    The tangent of a missing semilandmark is such a direction. The result has a row for each hidden coordinate. It has
    no columns if the pose only moves whole shapes.
    """
    if not (pose and pose.changes_shape):
        return np.zeros((hidden.sum(), 0))

    directions = pose.nuisance_directions
    moves_only_hidden = ~directions[~hidden].any(0)
    basis = orthonormalise(directions[np.ix_(hidden, moves_only_hidden)])
    return basis[:, basis.any(0)]


def pose_fitting_matrix(present: Mask, pose: Pose) -> Array:
    """Return the matrix `(k, n)` that takes a move of the landmarks to the change of pose that best matches it.

    The change is a weight for each nuisance direction. It is fitted by least squares, on the `present` coordinates
    `(n,)` alone.
    """
    present_directions = pose.nuisance_directions * present[:, None]
    return np.linalg.pinv(present_directions, rtol=REDUNDANCY_TOLERANCE).astype(float)


def pose_projection_matrix(present: Mask, pose: Pose) -> Array:
    """Return the matrix `(n, n)` that takes a move of the landmarks to the part of it that is a change of pose.

    The change is fitted on the `present` coordinates `(n,)`, by `pose_fitting_matrix`, and then moves the missing ones
    too.
    """
    return pose.nuisance_directions @ pose_fitting_matrix(present, pose)
