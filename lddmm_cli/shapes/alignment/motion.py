"""Define the affine maps by which shapes, surfaces and images are moved. Points are row vectors in d dimensions."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array


@dataclass(frozen=True)
class Motion:
    """Represent an affine map by its linear part, and by one point and where that goes.

    A point is taken relative to `origin`, multiplied on the right by `linear`, and then added to `destination`.
    """

    origin: Array  # (d,)
    linear: Array  # (d, d)
    destination: Array  # (d,): where the origin goes

    @classmethod
    def of(cls, linear: Array, offset: Array | float = 0.0) -> "Motion":
        """Return the motion that takes a point x to `x @ linear + offset`."""
        d = len(linear)
        return cls(np.zeros(d), linear, offset + np.zeros(d))

    def __call__(self, points: Array) -> Array:
        """Return where the motion takes some `points` `(..., d)`."""
        return (points - self.origin) @ self.linear + self.destination

    def inverse(self) -> "Motion":
        """Return the motion that undoes this one."""
        inverse_linear = np.linalg.inv(self.linear).astype(float)
        return Motion(self.destination, inverse_linear, self.origin)

    def then(self, second: "Motion") -> "Motion":
        """Return the motion that applies this one first, and the `second` after it."""
        return Motion(self.origin, self.linear @ second.linear, second(self.destination))

    @property
    def determinant(self) -> float:
        """Return the determinant of the linear part, which is negative if the motion reflects."""
        return float(np.linalg.det(self.linear))

    @property
    def scale_factor(self) -> float:
        """Return |determinant|^(1 / d), which for a similarity is the factor by which it changes lengths."""
        d = len(self.linear)
        return abs(self.determinant) ** (1 / d)


def x_reflection(d: int, mirrored: bool = True) -> Motion:
    """Return the motion in d dimensions that changes the sign of x, or if not `mirrored` the identity."""
    x_sign = -1.0 if mirrored else 1.0
    axis_signs = [x_sign, 1.0, 1.0][:d]
    return Motion.of(np.diag(axis_signs))
