"""The linear models that a fit must beat, in its own space and with its own noise floor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ...core.integrator import Integrator
from ...core.model import Array, Model, radius
from ...core.parallel import SERIAL, Pool
from ...core.pose import Pose
from ...shapes.statistics import sample_covariance
from .density import Distances, distances
from .linearised import linearised

_FOLDS = 5
_MAX_RANK = 40
# The blend's grid: the share that is not sample covariance; the white part of that; the kernel's width, in radii.
_SHARES, _WHITES, _WIDTHS = (0.02, 0.06, 0.15, 0.35, 0.7), (0.02, 0.1, 0.35, 0.9), (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2)
_TAILS, _FACTORS = (2.5, 1e4), (0.1, 10.0)

Recipe = Callable[[Array], Array]  # From a sample covariance to a model's, both in the space that is seen


@dataclass(frozen=True)
class Baselines:
    """Each is fitted to `training` `(n, N, d)`, tuned by cross-validation there, and nowhere narrower than `floor`."""

    training: Array
    pose: Pose | None = None
    floor: float = 0.0

    @cached_property
    def _basis(self) -> Array:
        return null_space(self.pose.directions.T) if self.pose else np.eye(self.training[0].size)

    def _distances(self, recipe: Recipe, training: Array, shapes: Array, blurred: bool = False) -> Distances:
        """`blurred` shapes vary as much as the floor where the recipe is below it, so that no tail can undo it."""
        # A landmark that only the other shapes have cannot be scored.
        known = np.repeat(~np.isnan(training[..., 0]).all(0), training.shape[2])
        training = np.where(known.reshape(training.shape[1:]), training, 0)
        sample = self._basis.T @ sample_covariance(training) @ self._basis * (1 - 1 / len(training))
        values, vectors = np.linalg.eigh(recipe(sample))
        floored = np.maximum(values, max(self.floor**2, 1e-12 * values[-1]))
        root = self._basis @ vectors * np.sqrt(floored)
        rows = np.where(known, shapes.reshape(len(shapes), -1), np.nan)
        found = distances(rows, np.nanmean(training, axis=0).ravel(), root @ root.T, self.pose)
        blur = np.mean(1 - np.maximum(values, 0) / floored) if blurred else 0
        return found._replace(squared=found.squared + blur * found.dimensions)

    def _left_out(self, recipe: Recipe, blurred: bool = False) -> Distances:
        fold = np.arange(len(self.training)) % _FOLDS
        parts = ((self.training[fold != k], self.training[fold == k]) for k in np.unique(fold))
        return Distances.join(self._distances(recipe, *part, blurred) for part in parts)

    def ppca(self, shapes: Array, pool: Pool = SERIAL) -> tuple[Array, int]:
        """The log-likelihoods under probabilistic PCA (Tipping and Bishop, 1999), and its rank."""
        ranks = range(max(min(_MAX_RANK, self._basis.shape[1] - 1, len(self.training) // 2), 1))
        rank = 0
        if len(ranks) > 1:
            trials = pool.map(self._left_out, [partial(_low_rank, rank) for rank in ranks])
            rank = int(np.argmax([found.log_density().sum() for found in trials]))
        return self._distances(partial(_low_rank, rank), self.training, shapes).log_density(), rank

    def blend(self, shapes: Array, pool: Pool = SERIAL) -> Array:
        """Those under the sample covariance blended with a Gaussian kernel and white noise, with Student's tails."""
        mean = np.nanmean(self.training, axis=0)
        gaps = cdist(mean, mean, "sqeuclidean") / (radius(mean) or 1.0) ** 2
        kernels = [np.kron(np.exp(-gaps / (2 * width**2)), np.eye(mean.shape[1])) for width in _WIDTHS]
        kernels = [self._basis.T @ kernel @ self._basis for kernel in kernels]
        recipes = [partial(_blended, *setting) for setting in product(_SHARES, _WHITES, kernels)]
        if len(self.training) < 3:  # Nothing can be left out.
            return self._distances(recipes[-1], self.training, shapes).log_density()
        trials = pool.map(partial(self._left_out, blurred=True), recipes, "baselines")
        laws = [_best_student(found, _FACTORS) for found in trials]
        best = int(np.argmax([value for value, _, _ in laws]))
        # The factor goes under the floor, and not on top of it.
        recipe = partial(recipes[best], factor=laws[best][2])
        _, tails, _ = _best_student(self._left_out(recipe, blurred=True), (1.0, 1.0))
        return self._distances(recipe, self.training, shapes).log_density(tails)


def _low_rank(rank: int, sample: Array) -> Array:
    values, vectors = np.linalg.eigh(sample)
    values = np.maximum(values, 0)
    values[: len(values) - rank] = values[: len(values) - rank].mean()
    return (vectors * values) @ vectors.T


def _blended(share: float, white: float, kernel: Array, sample: Array, factor: float = 1.0) -> Array:
    smooth = (1 - white) * kernel / np.trace(kernel) + white * np.eye(len(sample)) / len(sample)
    return factor * ((1 - share) * sample + share * np.trace(sample) * smooth)


def _best_student(found: Distances, factors: tuple[float, float]) -> tuple[float, float, float]:
    """The greatest mean log density, and the tails and the factor that give it."""
    unitless = found._replace(log_det=0 * found.log_det)
    best = minimize(lambda x: -unitless.log_density(*np.exp(x)).mean(), [3, 0], bounds=np.log([_TAILS, factors]))
    tails, factor = np.exp(best.x)
    return float(found.log_density(tails, factor).mean()), tails, factor


def linearised_scores(model: Model, shapes: Array, mean: Array | None = None) -> Array:
    """The log-likelihoods under the model's own linearisation, about its `mean` shape if that is known better."""
    linear, rows = linearised(Integrator(model)), shapes.reshape(len(shapes), -1)
    centre = linear.mean if mean is None else mean.ravel()
    return distances(rows, centre, linear.covariance, model.pose).log_density(model.tails)
