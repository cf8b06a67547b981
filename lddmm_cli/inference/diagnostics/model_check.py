"""Compare the means and covariances of a model with those of the data.

Here a *mode* is a principal component of a covariance, and a *block* is one landmark's own d x d part of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...stats.descriptive import relative_block_errors, sample_covariance
from ..covariance.eigen import leading_eigenpairs
from ..covariance.linalg import diagonal_view
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ..moments.equations import Moments

# These are round numbers, not tuned.

# How many modes are kept, to be drawn and compared.
_KEPT_MODES = 3
# How many modes' standard deviations a chart shows.
_CHARTED_MODES = 15
# The most coordinates for which every mode's variance is found.
_MAX_COORDINATES_FOR_ALL_MODES = 600
# With more coordinates, only so many variances are found.
_LEADING_VARIANCES = 40
# A landmark's variance counts as at least this share of the largest, so that a ratio to it is finite.
_MIN_VARIANCE_SHARE = 1e-12
# Likewise its standard deviation, so that a landmark which hardly moves cannot decide the error of a mean.
_MIN_SD_SHARE = 1e-3


@dataclass(frozen=True)
class MomentSummary:
    """Summarise the first and second moments of a model's shapes, or of the data."""

    mean: Array  # (N, d): the mean shape
    landmark_covariance: Array  # (N, d, d): each landmark's own covariance
    modes: Array  # (modes, N, d): the leading principal directions, each one standard deviation long
    variances: Array  # (N d,): along all the principal directions, largest first

    @property
    def rms_distances(self) -> Array:
        """Return `(N,)`: each landmark's root mean square distance from its mean."""
        return np.sqrt(np.trace(self.landmark_covariance, axis1=1, axis2=2))

    @property
    def mode_shares(self) -> Array:
        """Return `(modes,)`: the share of the total variance that each of the leading modes has."""
        return self.variances[: len(self.modes)] / self.variances.sum()

    @property
    def spectrum(self) -> Array:
        """Return the standard deviations along the leading principal directions, for as many as a chart shows."""
        return np.sqrt(self.variances[:_CHARTED_MODES])

    @classmethod
    def of(cls, mean: Array, covariance: Matrix) -> "MomentSummary":
        """Summarise a `mean` shape `(N, d)` and a `covariance` `(N d, N d)`, by landmark and by principal component.

        With very many coordinates, only the leading variances are found. The others share what is left evenly.
        """
        n = mean.size
        d = mean.shape[1]
        landmark_covariance = covariance.landmark_blocks(d).copy()

        count = n if n <= _MAX_COORDINATES_FOR_ALL_MODES else _LEADING_VARIANCES
        leading_variances, directions = leading_eigenpairs(covariance.__matmul__, n, count)
        scaled_directions = directions * np.sqrt(leading_variances)
        modes = scaled_directions.T[:_KEPT_MODES].reshape(-1, *mean.shape)

        total_variance = diagonal_view(landmark_covariance).sum()
        remaining_variance = max(total_variance - leading_variances.sum(), 0)
        remaining_count = n - len(leading_variances)
        trailing_variances = np.full(remaining_count, remaining_variance / max(remaining_count, 1))
        return cls(mean, landmark_covariance, modes, np.concatenate([leading_variances, trailing_variances]))


def sample_covariance_matrix(shapes: Array) -> Matrix:
    """Return the sample covariance `(N d, N d)` of shapes `(n, N, d)`, which may be NaN where missing.

    With fewer shapes than coordinates, and no missing landmarks, it is kept in low rank.
    """
    count, N, d = shapes.shape
    if count >= N * d or np.isnan(shapes).any():
        return FullMatrix(sample_covariance(shapes))

    residuals = (shapes - shapes.mean(0)).reshape(count, -1)
    root = residuals.T / np.sqrt(max(count - 1, 1))
    return BlockPlusLowRank.from_blocks(np.zeros((N, d, d)), root)


@dataclass(frozen=True)
class ModelCheck:
    """Hold a model's moments beside the data's, with measures of how well they agree."""

    model: MomentSummary  # The model's, with each mode's sign chosen to agree with the data's
    data: MomentSummary  # The data's
    block_error: Array  # (N,): the Frobenius error of each landmark's covariance, relative to the data's
    variance_ratio: Array  # (N,): each landmark's total variance in the model, over that in the data
    mode_overlap: float  # The mean squared cosine of the principal angles between the two spaces of leading modes


def check_model(model: MomentSummary, shapes: Array) -> ModelCheck:
    """Compare a model's moments with those of shapes `(n, N, d)`, which may be NaN where missing."""
    data = MomentSummary.of(np.nanmean(shapes, axis=0), sample_covariance_matrix(shapes))

    # A mode's sign is arbitrary, so each of the model's is turned to point the same way as the data's.
    agreement = np.sum(model.modes * data.modes, axis=(1, 2), keepdims=True)
    signs = np.where(agreement < 0, -1, 1)

    model_variances = diagonal_view(model.landmark_covariance).sum(1)
    data_variances = diagonal_view(data.landmark_covariance).sum(1)
    data_variances = np.maximum(data_variances, _MIN_VARIANCE_SHARE * data_variances.max())

    return ModelCheck(
        model=replace(model, modes=signs * model.modes),
        data=data,
        block_error=relative_block_errors(model.landmark_covariance, data.landmark_covariance),
        variance_ratio=model_variances / data_variances,
        mode_overlap=_mode_overlap(model.modes, data.modes),
    )


def _mode_overlap(model_modes: Array, data_modes: Array) -> float:
    """Return |A^T B|^2 / k, for orthonormal bases A and B of two sets of k modes: 1 if they span the same space."""
    model_basis = _orthonormal_basis(model_modes)
    data_basis = _orthonormal_basis(data_modes)
    cosines = model_basis.T @ data_basis
    return float(np.sum(cosines**2) / model_basis.shape[1])


def _orthonormal_basis(modes: Array) -> Array:
    """Return orthonormal columns `(N d, modes)` that span some modes `(modes, N, d)`."""
    columns = modes.reshape(len(modes), -1).T
    return np.linalg.qr(columns).Q


def closure_error(closed: Moments, simulated: Moments) -> tuple[float, float]:
    """Measure how far the moments from the `closed` moment equations are from `simulated` moments of the same model.

    Returns
    -------
    covariance_error
        The median over the landmarks of the relative Frobenius error in a landmark's covariance.
    mean_error
        The largest error in a landmark's mean, over that landmark's root mean square distance from its mean.
    """
    covariance_errors = relative_block_errors(closed.blocks, simulated.blocks)

    sd = np.sqrt(diagonal_view(simulated.blocks).sum(1))
    sd = np.maximum(sd, _MIN_SD_SHARE * sd.max() + 1e-300)
    mean_errors = np.linalg.norm(closed.mean - simulated.mean, axis=1) / sd
    return float(np.median(covariance_errors)), float(mean_errors.max())
