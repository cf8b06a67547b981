"""Define the values of `data.align`. Each removes position, and a group of linear maps."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array


class Method(NamedTuple):
    removes: str  # In words. Empty if shapes stay where they are.
    # The maps `(n, d, d)` that take centred shapes `(n, N, d)` onto centred targets, with or without a reflection
    linear: Callable[[Array, Array, bool], Array] = lambda shapes, targets, reflect: np.eye(shapes.shape[2])[None]
    # How the group's generators move a centred shape `(N, d)`
    generators: Callable[[Array], list[Array]] = lambda shape: []
    rotates: bool = False
    scales: bool = False

    def directions(self, reference: Array) -> Array:
        """Return `(N d, k)`: how a small change of pose moves the reference. Each is about 1 at a landmark."""
        shape = reference - reference.mean(0)
        shape = shape / (np.sqrt(np.mean(shape**2)) or 1.0)
        shifts = [np.broadcast_to(axis, shape.shape) for axis in np.eye(shape.shape[1]) if self.removes]
        return np.reshape([*shifts, *self.generators(shape)], (-1, shape.size)).T


def _rotation(shapes: Array, targets: Array, reflect: bool) -> Array:
    U, _, Vt = np.linalg.svd(shapes.mT @ targets)
    U[..., -1] *= (np.sign(np.linalg.det(U @ Vt)) * (-1 if reflect else 1))[:, None]
    return U @ Vt


def _similarity(shapes: Array, targets: Array, reflect: bool) -> Array:
    """Each shape gets its target's centroid size."""
    sizes, wanted = (np.linalg.norm(x, axis=(1, 2), keepdims=True) for x in (shapes, targets))
    return _rotation(shapes, targets, reflect) * wanted / np.where(sizes, sizes, 1)


@cache
def rotation_generators(d: int) -> Array:
    """Return a basis `(k, d, d)` of the antisymmetric matrices."""
    return np.array([np.outer(a, b) - np.outer(b, a) for a, b in combinations(np.eye(d), 2)])


def _turns(shape: Array) -> list[Array]:
    return list(shape @ rotation_generators(shape.shape[1]))


METHODS = {
    "none": Method(""),
    "translation": Method("position"),
    "rigid": Method("position and orientation", _rotation, _turns, rotates=True),
    "similarity": Method(
        "position, orientation and size", _similarity, lambda x: [*_turns(x), x], rotates=True, scales=True
    ),
}
