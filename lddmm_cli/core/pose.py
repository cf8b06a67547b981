"""Define what a model needs of the alignment whose nuisance directions it integrates out.

Aligned shapes do not vary in the k directions in which a change of pose moves the reference shape. These are the
*nuisance directions*. See "Modes, tails and pose" in `docs/methods/model.md`.
"""

from typing import Protocol, Self

import numpy as np

from .arrays import Array

# A direction counts as redundant if its singular value is below this share of the largest. For instance, landmarks
# this near to a line do not show a turn about it. A round bound, not tuned.
REDUNDANCY_TOLERANCE = 1e-6


class Pose(Protocol):
    """Describe an alignment of shapes to a reference. `shapes.alignment.procrustes.Alignment` implements this."""

    @property
    def method(self) -> str:
        """Return the name of the alignment, such as "rigid" or "similarity"."""

    @property
    def reference(self) -> Array:
        """Return the shape `(N, d)` to which the others are aligned."""

    @property
    def removed_pose(self) -> str:
        """Return words for the motion that is undone, such as "position and orientation". They are empty if none is."""

    @property
    def changes_shape(self) -> bool:
        """Tell whether the alignment does more than move a shape: slides its points, or keeps only a part of it."""

    @property
    def nuisance_description(self) -> str:
        """Return words for all the nuisance directions, as a summary shows them."""

    @property
    def motion_only(self) -> "Pose":
        """Return the alignment that moves whole shapes as this one does, but neither slides points nor takes a part."""

    @property
    def nuisance_directions(self) -> Array:
        """Return the displacements of the reference that the alignment undoes, as the columns of `(N d, k)`."""

    @property
    def nuisance_basis(self) -> Array:
        """Return orthonormal columns `(N d, k)` that span the nuisance directions. A redundant column is zero."""

    def with_reference(self, reference: Array) -> Self:
        """Return the same kind of alignment, to another `reference` `(N, d)`."""

    def transform(self, shapes: Array) -> Array:
        """Return shapes `(..., N, d)`, each moved as a whole onto the reference."""

    def take_part(self, shapes: Array) -> Array:
        """Return the symmetric or asymmetric part of aligned shapes, if the alignment keeps one, or else the shapes."""


def orthonormalise(directions: Array) -> Array:
    """Return orthonormal columns that span the columns of `directions` `(..., n, k)`, where k <= n.

    The result has k columns too. Where the directions are redundant, its last columns are zero.
    """
    vectors, singular_values, _ = np.linalg.svd(directions, full_matrices=False)
    is_independent = singular_values > REDUNDANCY_TOLERANCE * singular_values[..., :1]
    return vectors * is_independent[..., None, :]
