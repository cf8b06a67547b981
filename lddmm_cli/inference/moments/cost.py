"""Compute the cost that moment matching minimises, as a vector of residuals whose squares add up to it.

theta is the vector of the P estimated parameters. The *matched moments* are the entries of the mean and of the
covariance that take part in the cost, in one vector with the mean's first.
"""

import math

import numpy as np

from ...core.arrays import Array, Indices
from ...stats.descriptive import sample_covariance
from ...stats.regression import group_sum_matrix
from ..covariance.linalg import landmark_block_view
from ..parameters.vector import Parameters
from .equations import Moments, predict_moments

# A landmark's variance counts as at least the sum of these shares of the median and of the largest. Otherwise one that
# a registration has pinned would take over the cost. Round numbers, not tuned.
_FLOOR_SHARE_OF_MEDIAN = 1e-3
_FLOOR_SHARE_OF_LARGEST = 1e-6

# An eigenvalue of the prior's precision below this share of the largest counts as zero. A bound on rounding.
_ZERO_EIGENVALUE_SHARE = 1e-12

# The largest residual, which NaN gets too. So a trial point at which the equations blow up is merely a very bad one.
# A round bound.
_MAX_RESIDUAL = 1e6

# The most shapes whose products of coordinates are held at once, to bound the memory. A round number, not tuned.
_SHAPES_PER_BATCH = 64


class MomentCost:
    """Measure how far the moments that a model predicts are from those of a sample.

        cost = sum_a (mean error_a / s_a)^2 / gamma[0] + sum_ab (covariance error_ab / (s_a s_b))^2 / gamma[1]
               + theta^T (the prior's precision) theta / (number of shapes)

    Here a and b are coordinates, and s_a^2 is the Frobenius norm of the sample covariance of the landmark that has
    coordinate a. So all landmarks count equally. A moment that fewer than two shapes show is left out.

    Parameters
    ----------
    parameters
        The estimated parameters, which turn theta into a model and have its prior.
    shapes
        The sample, as `(shapes, N, d)`, with NaN where a landmark is missing.
    gamma
        What the squared errors of the mean and of the covariance are divided by.
    every
        Only every so many landmarks take part, from the first on.
    between_landmarks
        Whether the covariances between landmarks are matched too, and not only each landmark's own block.
    """

    def __init__(
        self, parameters: Parameters, shapes: Array, *, gamma: tuple[float, float], every: int, between_landmarks: bool
    ) -> None:
        self.parameters = parameters
        self.between_landmarks = between_landmarks
        self.shape_count = len(shapes)
        self.y = shapes.reshape(len(shapes), -1)  # (shapes, n)
        self.observed = Moments(np.nanmean(shapes, axis=0), sample_covariance(shapes))

        # The matched moments are mean[rows] and covariance[a, b], where a <= b.
        d = shapes.shape[2]
        landmark = np.arange(self.y.shape[1]) // d
        present = (~np.isnan(self.y)).astype(float)
        is_used = (landmark % every == 0) & (present.sum(0) > 1)
        is_pair_used = np.outer(is_used, is_used) & (present.T @ present > 1)
        if not between_landmarks:
            is_pair_used &= landmark[:, None] == landmark
        self.rows = np.flatnonzero(is_used)
        self.a, self.b = np.nonzero(np.triu(is_pair_used))

        self.weights = self._weigh_moments(gamma, d)  # What the error of each matched moment is multiplied by
        self.target = self._select_moments(self.observed.without_pose(parameters.base.pose))
        self.prior_root = self._factorise_prior()

    def _weigh_moments(self, gamma: tuple[float, float], d: int) -> Array:
        """Return the factor that turns the error of each matched moment into its residual."""
        variances = np.linalg.matrix_norm(landmark_block_view(self.observed.covariance, d))
        floor = _FLOOR_SHARE_OF_MEDIAN * np.median(variances) + _FLOOR_SHARE_OF_LARGEST * variances.max()
        sd = np.repeat(np.sqrt(np.maximum(variances, floor)), d)

        # An entry above the diagonal stands for its mirror image too.
        multiplicity = np.where(self.a == self.b, 1, 2)
        mean_weights = 1 / np.sqrt(gamma[0]) / sd[self.rows]
        covariance_weights = np.sqrt(multiplicity / gamma[1]) / (sd[self.a] * sd[self.b])
        return np.concatenate([mean_weights, covariance_weights])

    def _factorise_prior(self) -> Array:
        """Return a matrix R `(rank, P)` for which |R theta|^2 is the prior's part of the cost."""
        values, vectors = np.linalg.eigh(self.parameters.prior.to_array())
        root = (vectors * np.sqrt(np.abs(values) / self.shape_count)).T
        return root[values > _ZERO_EIGENVALUE_SHARE * values.max()]

    def _select_moments(self, moments: Moments) -> Array:
        """Return the matched entries of the mean and the covariance, as one vector."""
        means = moments.mean.ravel()[self.rows]
        covariances = moments.covariance[self.a, self.b]
        return np.concatenate([means, covariances])

    def residuals(self, steps: int, thetas: Array) -> Array:
        """Return a row of residuals for each row of `thetas` `(population, P)`. Their squares add up to its cost.

        A row has the weighted errors of the matched moments, and then the prior's residuals. The moments are
        predicted in so many Runge-Kutta `steps`.
        """
        with np.errstate(all="ignore"):
            predictions = []
            for theta in thetas:
                moments = predict_moments(self.parameters.model(theta), steps, self.between_landmarks)
                predictions.append(self._select_moments(moments))
            errors = self.weights * (np.array(predictions) - self.target)

        errors = np.nan_to_num(errors, nan=_MAX_RESIDUAL)
        errors = np.clip(errors, -_MAX_RESIDUAL, _MAX_RESIDUAL)
        return np.hstack([errors, thetas @ self.prior_root.T])

    def sampling_covariance(self, gain: Array, units: Indices) -> Array:
        """Return the sampling covariance `(P, P)` of `gain` times the sample's weighted moments.

        `gain` `(P, matched moments)` says how the estimate responds to each weighted moment. `units` `(shapes,)` has
        each shape's independent unit, numbered from 0. With g_u the sum of the influences of unit u's shapes on the
        estimate, the covariance for U units is

            U / (U - 1) sum_u g_u g_u^T.
        """
        deviations = self.y - self.observed.mean.ravel()
        present = (~np.isnan(deviations)).astype(float)
        shapes_per_mean = present.sum(0)[self.rows]
        shapes_per_covariance = (present.T @ present)[self.a, self.b]
        shapes_per_moment = np.concatenate([shapes_per_mean, shapes_per_covariance])

        influences = []
        batch_count = math.ceil(len(deviations) / _SHAPES_PER_BATCH)
        for batch in np.array_split(deviations, batch_count):
            excess_products = batch[:, self.a] * batch[:, self.b] - self.observed.covariance[self.a, self.b]
            moment_deviations = np.nan_to_num(np.hstack([batch[:, self.rows], excess_products]))
            influences.append((moment_deviations * self.weights / shapes_per_moment) @ gain.T)

        by_unit = group_sum_matrix(units) @ np.vstack(influences)
        unit_count = len(by_unit)
        return by_unit.T @ by_unit * unit_count / max(unit_count - 1, 1)
