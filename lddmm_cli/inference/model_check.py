"""Compare a model with data, by way of shapes simulated from it."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.model import Array
from ..shapes.statistics import block_errors, sample_covariance
from .covariance.linalg import diagonal
from .moments.equations import Moments

_MODES, _SPECTRUM = 3, 15


@dataclass(frozen=True)
class SecondOrder:
    """The second-order picture of a model, or of data."""

    mean: Array  # (N, d)
    landmark_covariance: Array  # (N, d, d)
    modes: Array  # (modes, N, d): the leading principal directions, each one standard deviation long
    variances: Array  # Along all the principal directions, largest first

    @property
    def distances(self) -> Array:
        """`(N,)`: each landmark's root mean square distance from its mean."""
        return np.sqrt(np.trace(self.landmark_covariance, axis1=1, axis2=2))

    @property
    def shares(self) -> Array:
        """The share of the variance that each of the leading modes has."""
        return self.variances[: len(self.modes)] / self.variances.sum()

    @property
    def spectrum(self) -> Array:
        """The standard deviations along as many principal directions as a chart shows."""
        return np.sqrt(self.variances[:_SPECTRUM])

    @classmethod
    def of(cls, moments: Moments) -> "SecondOrder":
        values, vectors = np.linalg.eigh(moments.covariance)
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        modes = (vectors * np.sqrt(values)).T[:_MODES].reshape(-1, *moments.mean.shape)
        return cls(moments.mean, moments.blocks.copy(), modes, values)


@dataclass(frozen=True)
class ModelCheck:
    model: SecondOrder
    data: SecondOrder
    block_error: Array  # (N,)
    variance_ratio: Array  # (N,): model over data
    mode_overlap: float  # The mean squared cosine between the two spaces of leading modes


def check_model(predicted: Moments, shapes: Array) -> ModelCheck:
    model = SecondOrder.of(predicted)
    data = SecondOrder.of(Moments(np.nanmean(shapes, axis=0), sample_covariance(shapes)))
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
    """The median block error of the moment equations, and their largest error in a mean, in standard deviations."""
    sd = np.sqrt(diagonal(simulated.blocks).sum(1))
    gap = np.linalg.norm(closed.mean - simulated.mean, axis=1) / np.maximum(sd, 1e-3 * sd.max() + 1e-300)
    return float(np.median(block_errors(closed.blocks, simulated.blocks))), float(gap.max())
