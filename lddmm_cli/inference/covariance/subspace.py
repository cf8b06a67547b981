"""Define the observed subspace of a shape: the coordinates that are present, less the nuisance directions."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.pose import DEGENERATE, Pose, orthonormal
from .linalg import diagonal, invert, patterns


@dataclass(frozen=True)
class ObservedSubspace:
    """A density is one on this space. The leading axes, if any, are the shapes'."""

    present: Mask  # (..., n)
    nuisance: Array  # (..., n, k): orthonormal or zero columns, within the present rows

    @classmethod
    def of(cls, present: Mask, pose: Pose | None) -> "ObservedSubspace":
        if not pose:
            return cls(present, np.zeros((*present.shape, 0)))
        basis = pose.nuisance_basis if present.all() else orthonormal(pose.nuisance_directions * present[..., None])
        return cls(present, basis * present[..., None])

    @classmethod
    def complete(cls, model: Model) -> "ObservedSubspace":
        return cls.of(np.ones(model.template.size, bool), model.pose)

    @property
    def pose_dimensions(self) -> np.ndarray:
        return self.nuisance.any(-2).sum(-1)

    @property
    def dimensions(self) -> np.ndarray:
        return self.present.sum(-1) - self.pose_dimensions

    def project(self, vectors: Array) -> Array:
        """Return the part of `(..., n, columns)` that is seen."""
        seen = vectors * self.present[..., None]
        return seen - self.nuisance @ (self.nuisance.mT @ seen) if self.nuisance.size else seen

    def covariance(self, covariance: Array) -> Array:
        """Project a covariance onto the subspace."""
        return self.project(self.project(covariance).mT)

    def invert(self, seen: Array, error: float = 0.0) -> tuple[Array, Array]:
        """Return the precisions and log determinants of projected covariances `(..., n, n)`, which are overwritten.

        White noise of variance `error` is added first. A precision is zero in every direction that is not seen.
        """
        n = seen.shape[-1]
        projector = self.projector()
        # Any variance in the other directions makes them invertible. One of about their own size loses no digits.
        least = np.min(diagonal(seen).sum(-1) / max(n, 1), where=self.dimensions > 0, initial=np.inf) + error
        unseen = np.eye(n) - projector
        variance = least if 0 < least < np.inf else 1.0
        seen += error * projector + variance * unseen
        precision, log_det = invert(seen)
        precision -= unseen / variance
        return precision, log_det - (n - self.dimensions) * np.log(variance)

    def projector(self) -> Array:
        """Return the projection onto what is seen, as matrices `(..., n, n)`."""
        return self.project(np.eye(self.present.shape[-1]))


def observed_part(shapes: Array, pose: Pose | None) -> Array:
    """Project the nuisance directions out of aligned shapes. Unless the pose `reshapes`, aligning has done that."""
    if not (pose and pose.reshapes):
        return shapes
    gaps = (shapes - pose.reference).reshape(len(shapes), -1)
    for present, rows in patterns(gaps):
        gaps[rows] = ObservedSubspace.of(present, pose).project(np.nan_to_num(gaps[rows]).T).T + 0 * gaps[rows]
    return pose.reference + gaps.reshape(shapes.shape)


def nuisance_within(hidden: Mask, pose: Pose | None) -> Array:
    """Return `(hidden, k)`: orthonormal nuisance directions in only `hidden` coordinates, like a lost slider's."""
    if not (pose and pose.reshapes):
        return np.zeros((hidden.sum(), 0))
    basis = orthonormal(pose.nuisance_directions[np.ix_(hidden, ~pose.nuisance_directions[~hidden].any(0))])
    return basis[:, basis.any(0)]


def pose_fit(present: Mask, pose: Pose) -> Array:
    """Return `(k, n)`: the nuisance directions' weights that best match a move of the present coordinates."""
    return np.linalg.pinv(pose.nuisance_directions * present[:, None], rtol=DEGENERATE).astype(float)


def pose_carrier(present: Mask, pose: Pose) -> Array:
    """Return `(n, n)`: that change of pose, at every coordinate."""
    return pose.nuisance_directions @ pose_fit(present, pose)
