"""Define the reflection of a bilaterally symmetric object onto itself (Mardia, Bookstein and Moreton, 2000).

A shape's *mirror image* M(X) is its reflection in the midplane, with the left and right landmark of each pair swapped.
Its *symmetric part* is (X + M(X)) / 2, and its *asymmetry* is (X - M(X)) / 2. A shape has N landmarks in d dimensions.
"""

import numpy as np

from ...core.arrays import Array, Indices
from ..topology import Topology
from .motion import Motion

# The values of `data.part`
WHOLE = "whole"
SYMMETRIC = "symmetric"
ASYMMETRIC = "asymmetric"
PARTS = (WHOLE, SYMMETRIC, ASYMMETRIC)


class Mirror:
    """Reflect shapes that are aligned to a reference in its midplane, and swap their paired landmarks."""

    reference: Array  # (N, d)
    partners: Indices  # (N,): the other landmark of each pair. A landmark on the midline is its own.
    axes: Array  # (d, d): orthonormal rows, of which the first is the midplane's normal
    motion: Motion  # The reflection alone, which swaps no landmarks

    def __init__(self, reference: Array, topology: Topology) -> None:
        """Find the midplane of a `reference` `(N, d)`, given the pairs of its `topology`.

        The plane goes through the centroid, and best reflects the centred reference X onto X', which is X with its
        pairs swapped. Its normal is the eigenvector of X^T X' with the least eigenvalue.
        """
        self.reference = reference
        self.partners = topology.partners(len(reference))

        centroid = reference.mean(0)
        centred_reference = reference - centroid
        _, eigenvectors = np.linalg.eigh(centred_reference.T @ centred_reference[self.partners])
        self.axes = eigenvectors.T  # The least eigenvalue comes first.

        reflection = np.eye(len(centroid)) - 2 * np.outer(self.normal, self.normal)
        self.motion = Motion(centroid, reflection, centroid)

    @property
    def normal(self) -> Array:
        """Return the unit normal `(d,)` of the midplane. Its sign is arbitrary."""
        return self.axes[0]

    def __call__(self, shapes: Array) -> Array:
        """Return the mirror images of `shapes` `(..., N, d)`: reflected, and with each pair's landmarks swapped."""
        return self.motion(shapes[..., self.partners, :])

    def reflect_displacements(self, displacements: Array) -> Array:
        """Return the mirror images of the landmarks' `displacements` `(..., N, d)`, reflected as vectors."""
        return displacements[..., self.partners, :] @ self.motion.linear

    def symmetric_part(self, shapes: Array) -> Array:
        """Return the mean of each of the `shapes` `(..., N, d)` and its mirror image.

        Where one landmark of a pair is missing, the other stands for both.
        """
        images = self(shapes)
        filled_shapes = np.where(np.isnan(shapes), images, shapes)
        filled_images = np.where(np.isnan(images), shapes, images)
        return (filled_shapes + filled_images) / 2

    def asymmetry(self, shapes: Array) -> Array:
        """Return each shape less its symmetric part, `(..., N, d)`. It is missing for both of a pair, if either is."""
        return (shapes - self(shapes)) / 2

    def take_part(self, shapes: Array, part_name: str) -> Array:
        """Return the part of `shapes` `(..., N, d)` that is named: "whole", "symmetric" or "asymmetric".

        The asymmetric part is added to the symmetric reference, which makes it a shape.
        """
        if part_name == ASYMMETRIC:
            return self.symmetric_part(self.reference) + self.asymmetry(shapes)
        if part_name == SYMMETRIC:
            return self.symmetric_part(shapes)
        return shapes

    def directions_outside(self, part_name: str) -> Array:
        """Return a basis `(N d, k)` of the displacements that the "symmetric" or the "asymmetric" part leaves out.

        Those are the displacements of the other part. Each column moves one pair, or one landmark on the midline.
        """
        N, d = self.reference.shape

        # Move the first landmark of each pair, and each landmark on the midline, along each of the mirror's axes.
        landmarks = np.flatnonzero(np.arange(N) <= self.partners)
        one_sided = np.einsum("ki,ab->kaib", np.eye(N)[landmarks], self.axes).reshape(-1, N, d)

        # Adding its mirror image makes a displacement symmetric, and subtracting that makes it asymmetric.
        sign = 1 if part_name == ASYMMETRIC else -1
        displacements = (one_sided + sign * self.reflect_displacements(one_sided)).reshape(-1, N * d)

        # A pair's displacement now has the length sqrt(2). On the midline, one has either doubled or cancelled.
        is_nonzero = np.linalg.norm(displacements, axis=1) > 1
        return displacements[is_nonzero].T
