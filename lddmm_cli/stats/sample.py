"""Define aligned shapes, with what a study knows of them: their covariates' effects, and which belong together."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, Mask
from ..core.parallel import stream_keys
from .descriptive import mean_shape
from .design import codes
from .regression import group_means, regress, with_intercept


@dataclass(frozen=True)
class Sample:
    """Without effects, k is 0. Subjects and originals are numbered from 0."""

    shapes: Array  # (n, N, d)
    x: Array  # (n, k): each shape's row of the design
    effects: Array  # (k, N, d): how far a unit of each column moves the landmarks
    subjects: np.ndarray  # (n,)
    originals: np.ndarray  # (n,): the same for shapes that are digitisings of one true shape
    times: Array | None = None  # (n,): in a series, on the model's clock
    keys_as_read: np.ndarray | None = None  # (n,): the `keys` that the shapes had before they were aligned

    @classmethod
    def plain(cls, shapes: Array) -> "Sample":
        """Make a sample of independent shapes, with no covariates."""
        each = np.arange(len(shapes))
        return cls(shapes, np.zeros((len(shapes), 0)), np.zeros((0, *shapes.shape[1:])), each, each)

    def take(self, rows: Mask | list[int]) -> "Sample":
        subjects, originals = (codes(x[rows].tolist()) for x in (self.subjects, self.originals))
        times = None if self.times is None else self.times[rows]
        keys = None if self.keys_as_read is None else self.keys_as_read[rows]
        return Sample(self.shapes[rows], self.x[rows], self.effects, subjects, originals, times, keys)

    @property
    def keys(self) -> np.ndarray:
        """Return `(n,)`: the key of each shape's random stream, which depends on nothing but its own coordinates.

        Aligned coordinates would not do, since their last digits depend on which shapes were aligned together.
        """
        return stream_keys(self.shapes) if self.keys_as_read is None else self.keys_as_read

    @property
    def shift(self) -> Array:
        """Return `(n, N, d)`: how far its covariates move each shape."""
        return np.tensordot(self.x, self.effects, 1)

    @property
    def adjusted(self) -> Array:
        """Return the shapes as they would be at the average covariates."""
        return self.shapes - self.shift if len(self.effects) else self.shapes

    @property
    def weights(self) -> Array:
        """The digitisings of one shape count as one."""
        return 1 / np.bincount(self.originals)[self.originals]

    def merged(self) -> "Sample":
        """Return the mean of each true shape's digitisings, adjusted."""
        return Sample.plain(group_means(self.adjusted, self.originals))

    def regressed(self) -> "Sample":
        """Fit the effects by least squares."""
        if not self.x.shape[1]:
            return self
        # A fold may lack a landmark in a whole group. What is then left open must not depend on the origin.
        centred = self.shapes - mean_shape(self.shapes)
        return replace(self, effects=regress(with_intercept(self.x), centred, self.weights)[1:])
