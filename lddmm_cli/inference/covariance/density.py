"""Compute Gaussian and Student densities of what is seen of a shape, and the law of what is not.

A flattened shape y has the residual r = y - mean. C is the covariance of what is seen of it, which has p dimensions
once its missing coordinates and its pose are integrated out. P is the precision: the inverse of C on those
dimensions, and zero in all others.

With nu degrees of freedom, called the *tails*, each shape has a random *factor* nu / chi-square(nu) on C, which gives
it Student's distribution. Infinite tails give the Gaussian. See "Modes, tails and pose" in `docs/methods/model.md`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from ...core.arrays import Array, Mask
from ...core.pose import Pose
from .linalg import group_by_gaps
from .matrices import Matrix
from .subspace import Counts, ObservedSubspace, find_hidden_nuisance

# How far below and above the Gaussian's best log factor that of a Student density is sought. Round bounds, not tuned.
# They reach further down, since heavy tails explain the far shapes and so leave a smaller factor.
_LOG_FACTOR_RANGE_BELOW = 5
_LOG_FACTOR_RANGE_ABOVE = 1

# How closely the logarithm of the best degrees of freedom is found. A round number, not tuned.
_LOG_TAILS_TOLERANCE = 1e-3

# Added to the diagonal of the hidden coordinates' precision, as a share of its size. It lets a turn that the other
# landmarks leave open be merely very uncertain. A round number, not tuned.
_JITTER = 1e-10


class Distances(NamedTuple):
    """Hold all that a Gaussian or Student density needs of each shape. The three arrays broadcast together."""

    squared: Array  # The squared Mahalanobis distance from the mean, r^T P r
    log_det: Array  # The log determinant of C, the covariance of what is seen
    dimensions: Counts  # p, the number of dimensions that are seen

    def log_density(self, tails: float = np.inf, factor: Array | float = 1.0) -> Array:
        """Return each shape's log density under Student's distribution, with the covariance multiplied by `factor`.

        With nu = `tails` degrees of freedom, f = `factor` and s = r^T P r / f, it is

            log Gamma((nu + p) / 2) - log Gamma(nu / 2) - (log det C + p log(nu pi f)) / 2
            - (nu + p) / 2 log(1 + s / nu).

        For infinite `tails` it is the Gaussian's, -(s + log det C + p log(2 pi f)) / 2.
        """
        squared = self.squared / factor
        p = self.dimensions
        if np.isinf(tails):
            return -(squared + self.log_det + p * np.log(2 * np.pi * factor)) / 2

        log_gamma_ratio = gammaln((tails + p) / 2) - gammaln(tails / 2)
        log_volume = (self.log_det + p * np.log(tails * np.pi * factor)) / 2
        return log_gamma_ratio - log_volume - (tails + p) / 2 * np.log1p(squared / tails)

    def precision_factor(self, tails: float) -> Array:
        """Return, for each shape, the posterior mean of 1 / factor: (nu + p) / (nu + r^T P r), for nu = `tails`.

        This is the weight that Student's likelihood gives the shape. It is 1 for infinite `tails`.
        """
        return (1 + self.dimensions / tails) / (1 + self.squared / tails)

    def mean_factor(self, tails: float) -> Array:
        """Return, for each shape, the posterior mean of the factor on its variance: (nu + r^T P r) / (nu + p - 2).

        Here nu = `tails`. The mean is 1 if they are infinite.
        """
        return (1 + self.squared / tails) / (1 + (self.dimensions - 2) / tails)

    def best_factor(self, tails: float) -> float:
        """Return the one factor on the covariance under which all the shapes are most likely, given the `tails`."""

        def loss(log_factor: float) -> float:
            return -self.log_density(tails, np.exp(log_factor)).mean()

        gaussian_factor = self.squared.sum() / max(self.dimensions.sum(), 1)
        centre = np.log(gaussian_factor + 1e-300)
        bounds = (centre - _LOG_FACTOR_RANGE_BELOW, centre + _LOG_FACTOR_RANGE_ABOVE)
        optimum = minimize_scalar(loss, bounds=bounds)
        return float(np.exp(optimum.x))

    def best_tails(self, limits: tuple[float, float]) -> float:
        """Return the most likely degrees of freedom, between the lower and the upper of the `limits`.

        Each candidate gets its own best factor on the covariance, so the choice goes by how the distances scatter,
        whatever their level. Otherwise heavy tails could stand in for an error below its floor.
        """

        def loss(log_tails: float) -> float:
            tails = np.exp(log_tails)
            return -self.log_density(tails, self.best_factor(tails)).mean()

        optimum = minimize_scalar(loss, bounds=np.log(limits), options={"xatol": _LOG_TAILS_TOLERANCE})
        return float(np.exp(optimum.x))

    @classmethod
    def concatenate(cls, parts: Iterable["Distances"]) -> "Distances":
        """Return the distances of several groups of shapes as those of one, in the same order."""
        squared, log_det, dimensions = zip(*parts, strict=True)
        return cls(np.concatenate(squared), np.concatenate(log_det), np.concatenate(dimensions))


def measure_distances(shapes: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Distances:
    """Return the `Distances` of flattened shapes `(shapes, n)` from a `mean` `(n,)`, under an `(n, n)` covariance.

    Each shape's missing coordinates, which are NaN, are integrated out, and so is the `pose`.
    """
    squared = np.empty(len(shapes))
    log_dets = np.empty(len(shapes))
    dimensions = np.empty(len(shapes))
    for present, rows in group_by_gaps(shapes):
        subspace = ObservedSubspace.of(present, pose)
        precision, log_det = covariance.observed_precision(subspace)
        residuals = np.nan_to_num(shapes[rows] - mean)
        squared[rows] = np.vecdot(residuals @ precision, residuals)
        log_dets[rows] = log_det
        dimensions[rows] = subspace.dimensions
    return Distances(squared, log_dets, dimensions)


def precision_residuals(shapes: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Array:
    """Return C^-1 (y - mean) for each flattened shape y, as `(shapes, n)`.

    C is the covariance of the coordinates that the shape has: missing ones, and the pose, are integrated out. The
    result is zero in those directions.
    """
    result = np.empty(shapes.shape)
    for present, rows in group_by_gaps(shapes):
        subspace = ObservedSubspace.of(present, pose)
        precision, _ = covariance.observed_precision(subspace)
        residuals = np.nan_to_num(shapes[rows] - mean)
        result[rows] = residuals @ precision
    return result


def white_noise_deficit(precision: Matrix, weighted_residuals: Array, noise: Array) -> Array:
    """Return two sums whose ratio estimates how much less white noise some shapes have than a model, as a variance.

    The ratio is a step of Fisher scoring. Sums from several groups of shapes may be added before it is taken.

    Parameters
    ----------
    precision
        The model's precision P, which is `(n, n)`.
    weighted_residuals
        P r for each shape's residual r, as `(shapes, n)`.
    noise
        Standard normal variates z, in the same shape.

    Returns
    -------
    An array of two numbers, each summed over the shapes. The first is trace(P) - |P r|^2, which is twice the slope of
    the log-likelihood as white noise is taken out of the model. The second is |P z|^2, which estimates trace(P^2),
    or twice the information.
    """
    deficit = len(weighted_residuals) * precision.diagonal().sum() - np.sum(weighted_residuals**2)
    information = np.sum((noise @ precision) ** 2)
    return np.array([deficit, information])


class ConditionalGaussian:
    """Represent the Gaussian law of a shape's h hidden coordinates, given all its others.

    With P the precision of a complete shape, their covariance is the inverse of the block P[hidden, hidden]. It is
    set to zero along nuisance directions that move hidden coordinates alone, since those mean nothing.

    Parameters
    ----------
    precision
        P, which is `(n, n)`, with the pose integrated out.
    hidden
        Which of the n coordinates are hidden.
    pose
        The alignment that was integrated out, if any.

    Attributes
    ----------
    complete_precision
        P itself.
    hidden_columns
        P[:, hidden], as `(n, h)`.
    covariance
        The conditional covariance, as `(h, h)`. For a residual r that is zero where it is hidden, the conditional
        mean of the hidden residuals is -covariance P[:, hidden]^T r.
    dimensions
        The number of dimensions that are hidden: h, less those nuisance directions.
    log_det
        The log determinant of the conditional covariance on those dimensions.
    """

    def __init__(self, precision: Matrix, hidden: Mask, pose: Pose | None) -> None:
        self.complete_precision = precision
        nuisance = find_hidden_nuisance(hidden, pose)
        nuisance_count = nuisance.shape[1]
        self.dimensions = int(hidden.sum()) - nuisance_count

        # A `Matrix` has no indexing by columns, so it multiplies those columns of the identity.
        selector = np.equal.outer(np.arange(len(hidden)), np.flatnonzero(hidden)).astype(float)
        self.hidden_columns = precision @ selector

        # The block is singular along the nuisance directions. They get a precision of about its own size, which is
        # taken out again after inverting.
        size = self.hidden_columns.max(initial=0)
        if size == 0:
            size = 1.0
        padding = nuisance @ nuisance.T + _JITTER * np.eye(hidden.sum())
        inverse = np.linalg.inv(self.hidden_columns[hidden] + size * padding)
        self.log_det = np.linalg.slogdet(inverse).logabsdet + nuisance_count * np.log(size)
        self.covariance = inverse - nuisance @ (nuisance.T @ inverse)

    def marginal_precision(self) -> Matrix:
        """Return the `(n, n)` precision of the coordinates that are not hidden, with the hidden ones integrated out.

        It is the Schur complement P - P[:, hidden] covariance P[:, hidden]^T. The log determinant of the covariance
        that goes with it is that of a complete shape, less `log_det`.
        """
        if not self.hidden_columns.size:
            return self.complete_precision
        return self.complete_precision.plus_outer(self.hidden_columns, -self.covariance)
