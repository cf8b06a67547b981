"""What is seen of a shape: the coordinates that are present, less the directions of its pose."""

from dataclasses import dataclass

import numpy as np

from ...core.model import Array, Mask, Model
from ...core.pose import Pose

_DEGENERATE = 1e-6  # Landmarks this near to a line do not show a turn about it.


@dataclass(frozen=True)
class ObservedSubspace:
    """A density is one on this space. The leading axes, if any, are the shapes'."""

    present: Mask  # (..., n)
    nuisance: Array  # (..., n, k): orthonormal or zero columns, within the present rows

    @classmethod
    def of(cls, present: Mask, pose: Pose | None) -> "ObservedSubspace":
        if not pose:
            return cls(present, np.zeros((*present.shape, 0)))
        vectors, lengths, _ = np.linalg.svd(pose.nuisance_directions * present[..., None], full_matrices=False)
        return cls(present, vectors * (lengths > _DEGENERATE * lengths[..., :1])[..., None, :] * present[..., None])

    @classmethod
    def complete(cls, model: Model) -> "ObservedSubspace":
        """Of a shape that lacks no landmark."""
        return cls.of(np.ones(model.template.size, bool), model.pose)

    @property
    def pose_dimensions(self) -> np.ndarray:
        return self.nuisance.any(-2).sum(-1)

    @property
    def dimensions(self) -> np.ndarray:
        return self.present.sum(-1) - self.pose_dimensions

    def project(self, vectors: Array) -> Array:
        """The part of `(..., n, columns)` that is seen."""
        seen = vectors * self.present[..., None]
        return seen - self.nuisance @ (self.nuisance.mT @ seen) if self.nuisance.size else seen

    def covariance(self, covariance: Array) -> Array:
        """That of what is seen."""
        return self.project(self.project(covariance).mT)

    def projector(self) -> Array:
        """`(..., n, n)`."""
        return self.project(np.eye(self.present.shape[-1]))


def pose_carrier(present: Mask, pose: Pose) -> Array:
    """`(n, n)`: the change of pose, at every coordinate, that best matches a move of the present ones."""
    return pose.nuisance_directions @ np.linalg.pinv(pose.nuisance_directions * present[:, None], rtol=_DEGENERATE)
