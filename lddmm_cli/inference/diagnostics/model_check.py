"""Compare the means and covariances of a model with those of the data."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...stats.descriptive import block_errors, sample_covariance
from ..covariance.eigen import leading_eigenpairs
from ..covariance.linalg import diagonal
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ..moments.equations import Moments

_MODES = 3
_SPECTRUM = 15
# With more coordinates, only so many variances are found.
_DENSE = 600
_LEADING = 40


@dataclass(frozen=True)
class SecondOrder:
    """Hold the first and second moments of a model, or of data."""

    mean: Array  # (N, d)
    landmark_covariance: Array  # (N, d, d)
    modes: Array  # (modes, N, d): the leading principal directions, each one standard deviation long
    variances: Array  # Along all the principal directions, largest first

    @property
    def distances(self) -> Array:
        """Return `(N,)`: each landmark's root mean square distance from its mean."""
        return np.sqrt(np.trace(self.landmark_covariance, axis1=1, axis2=2))

    @property
    def shares(self) -> Array:
        """Return the share of the variance that each of the leading modes has."""
        return self.variances[: len(self.modes)] / self.variances.sum()

    @property
    def spectrum(self) -> Array:
        """Return the standard deviations along as many principal directions as a chart shows."""
        return np.sqrt(self.variances[:_SPECTRUM])

    @classmethod
    def of(cls, mean: Array, covariance: Matrix) -> "SecondOrder":
        """Of a dense shape's variances, only the leading ones are found. The others share what is left evenly."""
        n = mean.size
        own = covariance.landmark_blocks(mean.shape[1]).copy()
        values, vectors = leading_eigenpairs(covariance.__matmul__, n, n if n <= _DENSE else _LEADING)
        rest = np.full(n - len(values), max(diagonal(own).sum() - values.sum(), 0) / max(n - len(values), 1))
        modes = (vectors * np.sqrt(values)).T[:_MODES].reshape(-1, *mean.shape)
        return cls(mean, own, modes, np.concatenate([values, rest]))


def covariance_of(shapes: Array) -> Matrix:
    """Return the sample covariance. Of fewer shapes than coordinates, and with no gaps, it is kept in low rank."""
    count, N, d = shapes.shape
    if count >= N * d or np.isnan(shapes).any():
        return FullMatrix(sample_covariance(shapes))
    root = (shapes - shapes.mean(0)).reshape(count, -1).T / np.sqrt(max(count - 1, 1))
    return BlockPlusLowRank.of(np.zeros((N, d, d)), root)


@dataclass(frozen=True)
class ModelCheck:
    model: SecondOrder
    data: SecondOrder
    block_error: Array  # (N,)
    variance_ratio: Array  # (N,): model over data
    mode_overlap: float  # The mean squared cosine between the two spaces of leading modes


def check_model(model: SecondOrder, shapes: Array) -> ModelCheck:
    data = SecondOrder.of(np.nanmean(shapes, axis=0), covariance_of(shapes))
    a, b = (np.linalg.qr(x.modes.reshape(len(x.modes), -1).T)[0] for x in (model, data))
    signs = np.where(np.sum(model.modes * data.modes, axis=(1, 2), keepdims=True) < 0, -1, 1)
    variances = [diagonal(x.landmark_covariance).sum(1) for x in (model, data)]
    return ModelCheck(
        replace(model, modes=signs * model.modes),
        data,
        block_errors(model.landmark_covariance, data.landmark_covariance),
        variances[0] / np.maximum(variances[1], 1e-12 * variances[1].max()),
        float(np.sum((a.T @ b) ** 2) / a.shape[1]),
    )


def closure_error(closed: Moments, simulated: Moments) -> tuple[float, float]:
    """Return the median block error of the moment equations, and their largest error in a mean, over its sd."""
    sd = np.sqrt(diagonal(simulated.blocks).sum(1))
    gap = np.linalg.norm(closed.mean - simulated.mean, axis=1) / np.maximum(sd, 1e-3 * sd.max() + 1e-300)
    return float(np.median(block_errors(closed.blocks, simulated.blocks))), float(gap.max())
