"""Define a sample: aligned shapes, with their covariates' effects and a record of which shapes belong together.

There are n shapes of N landmarks in d dimensions, and k columns in the design. A *subject* is an individual, who may
have several shapes. An *original* is one true shape, which may have been digitised several times.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, Indices, Integers, Mask
from ..core.parallel import stream_keys
from .descriptive import mean_shape
from .design import encode_groups
from .regression import group_means, regress, with_intercept


@dataclass(frozen=True)
class Sample:
    """Hold aligned shapes, with what a study knows of them. Without effects, the design has k = 0 columns."""

    shapes: Array  # (n, N, d)
    x: Array  # (n, k): each shape's row of the design
    effects: Array  # (k, N, d): how far a unit of each column moves the landmarks
    subjects: Indices  # (n,): whose each shape is, numbered from 0
    originals: Indices  # (n,): numbered from 0, and the same for shapes that are digitisings of one true shape
    times: Array | None = None  # (n,): in a series, on the model's clock
    keys_as_read: Integers | None = None  # (n,): the `keys` that the shapes had before they were aligned

    @classmethod
    def from_shapes(cls, shapes: Array) -> "Sample":
        """Return a sample of independent `shapes` `(n, N, d)`, each of its own subject, with no covariates."""
        rows = np.arange(len(shapes))
        return cls(
            shapes=shapes,
            x=np.zeros((len(shapes), 0)),
            effects=np.zeros((0, *shapes.shape[1:])),
            subjects=rows,
            originals=rows,
        )

    def take(self, rows: Mask | list[int]) -> "Sample":
        """Return the sample of some `rows`, with the same effects. Subjects and originals are numbered afresh."""
        times = None if self.times is None else self.times[rows]
        keys_as_read = None if self.keys_as_read is None else self.keys_as_read[rows]
        return Sample(
            shapes=self.shapes[rows],
            x=self.x[rows],
            effects=self.effects,
            subjects=encode_groups(self.subjects[rows].tolist()),
            originals=encode_groups(self.originals[rows].tolist()),
            times=times,
            keys_as_read=keys_as_read,
        )

    @property
    def random_keys(self) -> Integers:
        """Return the key `(n,)` of each shape's random stream, which depends on nothing but its own coordinates.

        The keys are those of the shapes as they were read, if the sample has them. Aligned coordinates would not
        do, since their last digits depend on which shapes were aligned together.
        """
        if self.keys_as_read is None:
            return stream_keys(self.shapes)
        return self.keys_as_read

    @property
    def covariate_shift(self) -> Array:
        """Return how far its covariates move each shape, `(n, N, d)`: its row of the design times the effects."""
        return np.tensordot(self.x, self.effects, axes=1)

    @property
    def adjusted_shapes(self) -> Array:
        """Return the shapes `(n, N, d)` less their covariates' effects, as they would be at the average covariates."""
        if len(self.effects) == 0:
            return self.shapes
        return self.shapes - self.covariate_shift

    @property
    def weights(self) -> Array:
        """Return each shape's weight `(n,)`: 1 / m for each of m digitisings of one true shape, which count as one."""
        digitising_counts = np.bincount(self.originals)
        return 1 / digitising_counts[self.originals]

    def average_replicates(self) -> "Sample":
        """Return a sample with one shape for each true shape: the mean of its digitisings, less the effects.

        The new sample has no covariates, and takes its shapes to be independent.
        """
        return Sample.from_shapes(group_means(self.adjusted_shapes, self.originals))

    def with_fitted_effects(self) -> "Sample":
        """Return this sample with its effects fitted by least squares, beside an intercept.

        The digitisings of one true shape weigh as one shape. A sample without a design is returned as it is.
        """
        if self.x.shape[1] == 0:
            return self

        # A fold may lack a landmark in a whole group. What is then left open must not depend on the origin.
        centred_shapes = self.shapes - mean_shape(self.shapes)
        coefficients = regress(with_intercept(self.x), centred_shapes, self.weights)
        return replace(self, effects=coefficients[1:])
