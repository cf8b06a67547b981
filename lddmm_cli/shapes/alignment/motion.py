"""Define affine maps of points."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array


@dataclass(frozen=True)
class Motion:
    """Represent the affine map that takes `origin` to `centre`, and a row vector v to `v @ linear`."""

    origin: Array
    linear: Array
    centre: Array

    @classmethod
    def of(cls, linear: Array, offset: Array | float = 0.0) -> "Motion":
        return cls(np.zeros(len(linear)), linear, offset + np.zeros(len(linear)))

    def __call__(self, points: Array) -> Array:
        return (points - self.origin) @ self.linear + self.centre

    def inverse(self) -> "Motion":
        return Motion(self.centre, np.linalg.inv(self.linear).astype(float), self.origin)

    def then(self, other: "Motion") -> "Motion":
        return Motion(self.origin, self.linear @ other.linear, other(self.centre))

    @property
    def determinant(self) -> float:
        return float(np.linalg.det(self.linear))

    @property
    def size(self) -> float:
        """Return the factor by which a similarity changes lengths."""
        return abs(self.determinant) ** (1 / len(self.linear))


def x_reflection(d: int, mirrored: bool = True) -> Motion:
    """Return the motion that changes the sign of x, or if not `mirrored` the identity."""
    return Motion.of(np.diag([-1.0 if mirrored else 1.0, 1.0, 1.0][:d]))
