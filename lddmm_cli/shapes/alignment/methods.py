"""Define the methods of alignment, which are the values of `data.align`.

Each method but "none" removes a shape's position, and a group of linear maps such as the rotations. A method says how
to find the best map of its group, and how the group's generators, its infinitesimal maps, move a shape. There are n
shapes of N landmarks in d dimensions, and a map A acts on a centred shape X `(N, d)` as X A.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from ...core.arrays import Array


class _MapFinder(Protocol):
    def __call__(self, shapes: Array, targets: Array, reflect: bool) -> Array:
        """Return the maps `(n, d, d)` that best take centred `shapes` onto centred `targets`, both `(n, N, d)`.

        If `reflect`, each map includes a reflection, provided that the method rotates.
        """


def _identity(shapes: Array, targets: Array, reflect: bool) -> Array:
    """Return the identity `(1, d, d)`, which serves all the shapes."""
    return np.eye(shapes.shape[2])[None]


def _no_displacements(shape: Array) -> list[Array]:
    return []


class Method(NamedTuple):
    """Describe a method of alignment. By default, its group has only the identity."""

    removed_pose: str  # What it removes, in words. Empty if shapes stay where they are.
    find_linear_maps: _MapFinder = _identity  # Finds the best maps of its group
    generators: Callable[[Array], list[Array]] = _no_displacements  # How each generator moves a centred shape (N, d)
    rotates: bool = False
    scales: bool = False

    def pose_directions(self, reference: Array) -> Array:
        """Return the displacements `(N d, k)` by which small changes of pose move the `reference` `(N, d)`.

        There is a column for each translation, and then for each generator. Each is about 1 at a landmark.
        """
        shape = reference - reference.mean(0)
        size = np.sqrt(np.mean(shape**2))
        if size != 0:
            shape = shape / size

        translations = []
        if self.removed_pose:
            translations = [np.broadcast_to(axis, shape.shape) for axis in np.eye(shape.shape[1])]

        displacements = [*translations, *self.generators(shape)]
        return np.reshape(displacements, (-1, shape.size)).T


def _best_rotations(shapes: Array, targets: Array, reflect: bool) -> Array:
    """Return the orthogonal matrices R `(n, d, d)` that minimise |X R - Y|, for centred shapes X and targets Y.

    With X^T Y = U S V^T, that is R = U V^T. The last column of U gets the sign that makes R a rotation, or if
    `reflect` a reflection.
    """
    U, _, Vt = np.linalg.svd(shapes.mT @ targets)
    determinant = -1 if reflect else 1
    last_column_signs = np.sign(np.linalg.det(U @ Vt)) * determinant
    U[..., -1] *= last_column_signs[:, None]
    return U @ Vt


def _best_similarities(shapes: Array, targets: Array, reflect: bool) -> Array:
    """Return the best rotations `(n, d, d)`, each scaled to give its shape the centroid size of its target."""
    sizes = np.linalg.norm(shapes, axis=(1, 2), keepdims=True)
    target_sizes = np.linalg.norm(targets, axis=(1, 2), keepdims=True)
    divisors = np.where(sizes == 0, 1, sizes)
    return _best_rotations(shapes, targets, reflect) * target_sizes / divisors


@cache
def rotation_generators(d: int) -> Array:
    """Return a basis `(k, d, d)` of the antisymmetric matrices: e_i e_j^T - e_j e_i^T for each two axes i < j."""
    generators = []
    for first_axis, second_axis in combinations(np.eye(d), 2):
        generators.append(np.outer(first_axis, second_axis) - np.outer(second_axis, first_axis))
    return np.array(generators)


def _rotation_displacements(shape: Array) -> list[Array]:
    """Return how a small turn in each plane of two axes moves a centred shape `(N, d)`."""
    return list(shape @ rotation_generators(shape.shape[1]))


def _similarity_displacements(shape: Array) -> list[Array]:
    """Return how small turns move a centred shape `(N, d)`, and then how growth does: along the shape itself."""
    return [*_rotation_displacements(shape), shape]


METHODS = {
    "none": Method(removed_pose=""),
    "translation": Method(removed_pose="position"),
    "rigid": Method(
        removed_pose="position and orientation",
        find_linear_maps=_best_rotations,
        generators=_rotation_displacements,
        rotates=True,
    ),
    "similarity": Method(
        removed_pose="position, orientation and size",
        find_linear_maps=_best_similarities,
        generators=_similarity_displacements,
        rotates=True,
        scales=True,
    ),
}
