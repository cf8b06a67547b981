"""Sample moments of shapes `(n, N, d)` with missing landmarks, and distances between covariances."""

import numpy as np

from ..core.model import Array
from .alignment.procrustes import centred


def mean_shape(shapes: Array) -> Array:
    """Average the shapes. A landmark that none has is NaN."""
    return np.ma.masked_invalid(shapes).mean(0).filled(np.nan)


def spread(shapes: Array) -> float:
    """The landmarks' own spread: the root mean square standard deviation of a coordinate."""
    return float(np.sqrt(np.nanvar(shapes, axis=0).mean()))


def white_noise(rng: np.random.Generator, count: int, shape: Array) -> Array:
    """Draw `(count, N, d)` standard normal variates that turn with a `shape`, so that no result depends on the axes."""
    left, _, right = np.linalg.svd(rng.standard_normal(shape.shape).T @ (shape - shape.mean(0)))
    return rng.standard_normal((count, *shape.shape)) @ left @ right


def centroid_sizes(shapes: Array, reference: Array) -> Array:
    """`(n,)`. A shape with gaps is taken to lack the same share of its size as the `reference` would."""
    present = ~np.isnan(shapes[..., :1] + reference[:, :1])
    own, part = (np.linalg.norm(centred(x, present)[0], axis=(1, 2)) for x in (shapes, reference))
    full_size = np.linalg.norm(centred(reference[None], ~np.isnan(reference[None, :, :1]))[0])
    return np.where(present.all((1, 2)), own, own * full_size / np.where(part, part, np.nan))


def principal_scores(shapes: Array, most: int) -> tuple[Array, Array]:
    """Return the scores `(n, components)` on the leading principal components, and each one's share of the variance.

    A missing landmark counts as lying at its mean.
    """
    rows = np.nan_to_num(shapes - mean_shape(shapes)).reshape(len(shapes), -1)
    scores, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])  # The solver's own are a whim.
    count = min(most, np.sum(lengths > 1e-9 * lengths[0]))
    return (scores * lengths * signs)[:, :count], lengths[:count] ** 2 / np.sum(lengths**2)


def sample_covariance(shapes: Array) -> Array:
    """`(N d, N d)`. Each entry uses the shapes that have both of its coordinates."""
    rows = shapes.reshape(len(shapes), -1)
    present = (~np.isnan(rows)).astype(float)
    centred = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    return centred.T @ centred / np.maximum(present.T @ present - 1, 1)


def block_errors(predicted: Array, observed: Array) -> Array:
    """`(N,)`: the Frobenius error of each landmark's block `(N, d, d)`, relative to the observed block."""
    size = np.linalg.matrix_norm(observed)
    return np.linalg.matrix_norm(predicted - observed) / np.maximum(size, 1e-12 * size.max() + 1e-300)
