"""Blur shapes that are smoother than the noise floor, which is the least digitising error that a model may have.

Resampled outlines and registered surfaces hardly vary from one point to the next. A density that is judged on such
shapes is rewarded without limit for being narrow in those directions, and heavy tails let a model get round the floor
to claim that reward. So wherever densities are compared, the shapes first get the white noise that they lack.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..core.arrays import Array
from ..core.parallel import Purpose, random_stream


class BlurredShapes(IntEnum):
    """Say which shapes are blurred. Each set has its own random stream, so that no two get the same noise."""

    LEFT_OUT_OF_FOLDS = 0
    RIVALS_TRAINING = 1
    PILOT = 2
    HELD_OUT = 3


def blur_stream(seed: int, which: BlurredShapes) -> np.random.Generator:
    """Return the random numbers with which a set of shapes is blurred."""
    return random_stream(seed, Purpose.BLUR, int(which))


@dataclass(frozen=True)
class Blur:
    """Hold some shapes and one draw of standard white noise, so that they can be blurred by any amount."""

    shapes: Array  # (n, N, d), or flattened to (n, N d)
    noise: Array  # Of the same shape

    @classmethod
    def draw(cls, shapes: Array, mean: Array, rng: np.random.Generator) -> "Blur":
        """Draw the noise for some shapes, whose mean is `(N, d)`."""
        noise = white_noise(rng, len(shapes), mean)
        return cls(shapes, noise.reshape(shapes.shape))

    def by(self, sd: float) -> Array:
        """Return the shapes plus white noise with this standard deviation in each coordinate."""
        return self.shapes + sd * self.noise


def white_noise(rng: np.random.Generator, count: int, shape: Array) -> Array:
    """Draw standard normal variates `(count, N, d)` that turn with a shape `(N, d)`.

    They are multiplied by the orthogonal factor of Z' X, for a random Z and the centred shape X. Rotating the data
    then rotates the noise, so that no result depends on the axes.
    """
    centred = shape - shape.mean(0)
    left, _, right = np.linalg.svd(rng.standard_normal(shape.shape).T @ centred)
    return rng.standard_normal((count, *shape.shape)) @ left @ right
