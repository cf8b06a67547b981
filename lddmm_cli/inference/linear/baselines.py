"""The linear models that a fit must beat, in its own space and with its own noise floor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from ...core.integrator import Integrator
from ...core.model import Array, Model, radius
from ...core.parallel import SERIAL, Pool
from ...core.pose import Pose
from ...shapes.statistics import sample_covariance
from ..covariance.density import Distances, distances
from ..covariance.matrices import FullMatrix
from .linearised import linearised

_FOLDS = 5
_FEWEST = 3  # Shapes, to leave one out and still have a covariance. With fewer, the first recipe serves.
_MAX_RANK = 40
# The blend's grid: the share that is not sample covariance; the white part of that; the kernel's width, in radii.
_SHARES = 0.7, 0.35, 0.15, 0.06, 0.02, 0.005, 0.001
_WHITES = 0.7, 0.2, 0.03, 0.0
_WIDTHS = 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2
_FACTORS = 1.0, 0.5, 0.63, 0.7, 0.8, 0.9, 1.12, 1.25, 1.6  # On the best of those
_TAILS = 2.5, 1e4

Recipe = Callable[[Array], Array]  # From a sample covariance to a model's, both in the space that is seen


@dataclass(frozen=True)
class Baselines:
    """Each is fitted to `training` `(n, N, d)`, tuned by cross-validation there, and nowhere narrower than `floor`."""

    training: Array
    pose: Pose | None = None
    floor: float = 0.0
    subjects: np.ndarray | None = None  # Of the training shapes, which are then left out by subject

    @cached_property
    def _basis(self) -> Array:
        return null_space(self.pose.nuisance_directions.T) if self.pose else np.eye(self.training[0].size)

    def _distances(self, recipe: Recipe, training: Array, shapes: Array) -> Distances:
        # A landmark that only the other shapes have cannot be scored.
        known = np.repeat(~np.isnan(training[..., 0]).all(0), training.shape[2])
        training = np.where(known.reshape(training.shape[1:]), training, 0)
        sample = self._basis.T @ sample_covariance(training) @ self._basis * (1 - 1 / len(training))
        values, vectors = np.linalg.eigh(recipe(sample))
        floored = np.maximum(values, max(self.floor**2, 1e-12 * values[-1]))
        root = self._basis @ vectors * np.sqrt(floored)
        rows = np.where(known, shapes.reshape(len(shapes), -1), np.nan)
        return distances(rows, np.nanmean(training, axis=0).ravel(), FullMatrix(root @ root.T), self.pose)

    def _left_out(self, recipe: Recipe, heavy: bool) -> tuple[float, float]:
        """The mean log density of left-out shapes, and the tails that give it if they may be `heavy`."""
        fold = (np.arange(len(self.training)) if self.subjects is None else self.subjects) % _FOLDS
        trials = [self._distances(recipe, self.training[fold != k], self.training[fold == k]) for k in np.unique(fold)]
        found = Distances.join(trials)
        # As for the model's own tails, shapes that vary too little count as blurred, so that no tail undoes the floor.
        blur = max(1 - found.squared.sum() / found.dimensions.sum(), 0)
        tails = found._replace(squared=found.squared + blur * found.dimensions).best_tails(_TAILS) if heavy else np.inf
        return float(found.log_density(tails).mean()), tails

    def _best(self, recipes: Sequence[Recipe], heavy: bool, pool: Pool) -> tuple[int, float]:
        """Which recipe does best on left-out shapes, and its tails."""
        if len(self.training) < _FEWEST:
            return 0, np.inf
        values, tails = zip(*pool.map(partial(self._left_out, heavy=heavy), recipes, "baselines"), strict=True)
        return int(np.argmax(values)), tails[np.argmax(values)]

    def ppca(self, shapes: Array, pool: Pool = SERIAL) -> tuple[Array, int]:
        """The log-likelihoods under probabilistic PCA (Tipping and Bishop, 1999), and its rank."""
        ranks = range(max(min(_MAX_RANK, self._basis.shape[1] - 1, len(self.training) // 2), 1))
        recipes = [partial(_low_rank, rank) for rank in ranks]
        rank, _ = self._best(recipes, False, pool)
        return self._distances(recipes[rank], self.training, shapes).log_density(), rank

    def blend(self, shapes: Array, pool: Pool = SERIAL) -> Array:
        """Score under the sample covariance shrunk to a Gaussian kernel and white noise, with Student's tails."""
        mean = np.nanmean(self.training, axis=0)
        gaps = cdist(mean, mean, "sqeuclidean") / (radius(mean) or 1.0) ** 2
        kernels = [np.kron(np.exp(-gaps / (2 * width**2)), np.eye(mean.shape[1])) for width in _WIDTHS]
        kernels = [self._basis.T @ kernel @ self._basis for kernel in kernels]
        mixtures = [partial(_blended, *setting) for setting in product(_SHARES, _WHITES, kernels)]
        mixture = mixtures[self._best(mixtures, True, pool)[0]]
        recipes = [partial(mixture, factor=factor) for factor in _FACTORS]
        best, tails = self._best(recipes, True, pool)
        return self._distances(recipes[best], self.training, shapes).log_density(tails)


def _low_rank(rank: int, sample: Array) -> Array:
    values, vectors = np.linalg.eigh(sample)
    values = np.maximum(values, 0)
    values[: len(values) - rank] = values[: len(values) - rank].mean()
    return (vectors * values) @ vectors.T


def _blended(share: float, white: float, kernel: Array, sample: Array, factor: float = 1.0) -> Array:
    smooth = (1 - white) * kernel / np.trace(kernel) + white * np.eye(len(sample)) / len(sample)
    return factor * ((1 - share) * sample + share * np.trace(sample) * smooth)


def linearised_scores(model: Model, shapes: Array, mean: Array | None = None) -> Array:
    """The log-likelihoods under the model's own linearisation, about its `mean` shape if that is known better."""
    linear, rows = linearised(Integrator(model)), shapes.reshape(len(shapes), -1)
    centre = linear.mean if mean is None else mean.ravel()
    return distances(rows, centre, linear.covariance, model.pose).log_density(model.tails)
