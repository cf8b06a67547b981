"""Define the reflection of a bilaterally symmetric object onto itself (Mardia, Bookstein and Moreton, 2000)."""

import numpy as np

from ...core.arrays import Array
from ..topology import Topology
from .motion import Motion

PARTS = WHOLE, SYMMETRIC, ASYMMETRIC = "whole", "symmetric", "asymmetric"


class Mirror:
    """Reflect shapes that are aligned to a `reference` in its midplane, and swap their paired landmarks."""

    def __init__(self, reference: Array, topology: Topology) -> None:
        self.reference = reference
        self.partners = topology.partners(len(reference))
        centre = reference.mean(0)
        # The best reflection onto the relabelled reference is along the least eigenvector, which comes first.
        self.axes = np.linalg.eigh((reference - centre).T @ (reference - centre)[self.partners])[1].T
        self.motion = Motion(centre, np.eye(len(centre)) - 2 * np.outer(self.normal, self.normal), centre)

    @property
    def normal(self) -> Array:
        return self.axes[0]

    def __call__(self, shapes: Array) -> Array:
        return self.motion(shapes[..., self.partners, :])

    def of_moves(self, moves: Array) -> Array:
        """Mirror displacements `(..., N, d)`."""
        return moves[..., self.partners, :] @ self.motion.linear

    def symmetric(self, shapes: Array) -> Array:
        """Average shapes with their mirror images. Where one of a pair is missing, the other stands for both."""
        images = self(shapes)
        return (np.where(np.isnan(shapes), images, shapes) + np.where(np.isnan(images), shapes, images)) / 2

    def asymmetry(self, shapes: Array) -> Array:
        """Return each shape less its symmetric part. It is missing for both of a pair, if either is."""
        return (shapes - self(shapes)) / 2

    def part(self, shapes: Array, part: str) -> Array:
        """The asymmetric part is shown on the symmetric reference, which makes it a shape."""
        if part == ASYMMETRIC:
            return self.symmetric(self.reference) + self.asymmetry(shapes)
        return self.symmetric(shapes) if part == SYMMETRIC else shapes

    def directions_outside(self, part: str) -> Array:
        """Return `(N d, k)`: the displacements that have none of a part. Each moves one pair, or one midline point."""
        N, d = self.reference.shape
        firsts = np.flatnonzero(np.arange(N) <= self.partners)
        moves = np.einsum("ki,ab->kaib", np.eye(N)[firsts], self.axes).reshape(-1, N, d)
        moves = (moves + (1 if part == ASYMMETRIC else -1) * self.of_moves(moves)).reshape(-1, N * d)
        return moves[np.linalg.norm(moves, axis=1) > 1].T
