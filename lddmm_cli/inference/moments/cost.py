"""Compute the cost that moment matching minimises, as a vector of residuals."""

import numpy as np

from ...core.arrays import Array
from ...stats.descriptive import sample_covariance
from ...stats.regression import summing
from ..covariance.linalg import blocks
from ..parameters.vector import Parameters
from .equations import Moments, predict_moments


class MomentCost:
    """Compute |mean error|^2 / gamma[0] + |covariance error|^2 / gamma[1] + the amplitude prior / (number of shapes).

    Each landmark's errors are divided by the size of its own sample covariance block, so all count equally.
    Only `every` k-th landmark takes part; `between` adds the covariances between them.
    """

    def __init__(
        self, parameters: Parameters, shapes: Array, gamma: tuple[float, float], every: int, between: bool
    ) -> None:
        self.parameters = parameters
        self.between = between
        self.count = len(shapes)
        d = shapes.shape[2]
        self.y = shapes.reshape(len(shapes), -1)
        self.observed = Moments(np.nanmean(shapes, axis=0), sample_covariance(shapes))
        size = np.linalg.matrix_norm(blocks(self.observed.covariance, d))
        # A landmark that a registration has pinned must not take over the cost.
        sd = np.repeat(np.sqrt(np.maximum(size, 1e-3 * np.median(size) + 1e-6 * size.max())), d)

        landmark = np.arange(self.y.shape[1]) // d
        present = (~np.isnan(self.y)).astype(float)
        used = (landmark % every == 0) & (present.sum(0) > 1)
        pairs = np.outer(used, used) & (between | (landmark[:, None] == landmark)) & (present.T @ present > 1)
        self.rows = np.flatnonzero(used)
        (self.a, self.b) = np.nonzero(np.triu(pairs))
        both_halves = np.where(self.a == self.b, 1, 2)
        self.weights = np.concatenate(
            [1 / np.sqrt(gamma[0]) / sd[self.rows], np.sqrt(both_halves / gamma[1]) / (sd[self.a] * sd[self.b])]
        )
        self.target = self._select(self.observed.without(parameters.base.pose))
        values, vectors = np.linalg.eigh(parameters.prior.to_array())
        self.prior = (vectors * np.sqrt(np.abs(values) / self.count)).T[values > 1e-12 * values.max()]

    def _select(self, moments: Moments) -> Array:
        return np.concatenate([moments.mean.ravel()[self.rows], moments.covariance[self.a, self.b]])

    def residuals(self, steps: int, thetas: Array) -> Array:
        """Return `(population, residuals)`: the weighted moment errors, and then the prior."""
        with np.errstate(all="ignore"):
            predicted = [predict_moments(self.parameters.model(x), steps, self.between) for x in thetas]
            errors = self.weights * (np.array([self._select(moments) for moments in predicted]) - self.target)
        # A trial point at which the equations blow up is merely a very bad one.
        return np.hstack([np.clip(np.nan_to_num(errors, nan=1e6), -1e6, 1e6), thetas @ self.prior.T])

    def influence(self, gain: Array, units: np.ndarray) -> Array:
        """Return `(P, P)`: the sampling covariance of `gain @ (weighted sample moments)`, from the units' scatter."""
        centred = self.y - self.observed.mean.ravel()
        present = (~np.isnan(centred)).astype(float)
        counts = np.concatenate([present.sum(0)[self.rows], (present.T @ present)[self.a, self.b]])
        effects = []
        for part in np.array_split(centred, -(-len(centred) // 64)):
            products = part[:, self.a] * part[:, self.b] - self.observed.covariance[self.a, self.b]
            effects.append((np.nan_to_num(np.hstack([part[:, self.rows], products])) * self.weights / counts) @ gain.T)
        by_unit = summing(units) @ np.vstack(effects)
        return by_unit.T @ by_unit * len(by_unit) / max(len(by_unit) - 1, 1)
