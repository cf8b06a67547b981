"""Implement linear discriminant analysis with a ridge, whose size and temperature are chosen by cross-validation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import log_softmax

from ..core.arrays import Array, Mask
from ..core.parallel import SERIAL, Pool
from ..core.pose import Pose
from ..stats.regression import narrowed, regress
from .covariance.linalg import patterns
from .covariance.matrices import BlockPlusLowRank
from .covariance.subspace import ObservedSubspace
from .cross_validation.calibration import percentile_among
from .cross_validation.folds import assign_folds

_RIDGES = np.logspace(-3, 2, 16)  # Of the mean variance of a coordinate within groups
_TEMPERATURES = np.logspace(-2, 2.5, 46)
_DOUBT = 0.5  # Shapes of a wrong group. Without them, a sample with no errors would give probabilities of exactly 1.
_LEAST_LOG = -20.0  # Of a probability, so that one mislabelled shape cannot decide the temperature


@dataclass(frozen=True)
class Labelled:
    """Hold complete shapes, whose groups are numbered from 0."""

    y: Array  # (shapes, n)
    x: Array  # (shapes, k): other covariates
    groups: np.ndarray
    subjects: np.ndarray
    priors: Array  # (groups,)

    def take(self, rows: Mask) -> "Labelled":
        subjects = np.unique(self.subjects[rows], return_inverse=True)[1]
        return Labelled(self.y[rows], self.x[rows], self.groups[rows], subjects, self.priors)

    def folds(self, seed: int) -> list[Mask]:
        fold = assign_folds(self.subjects, seed)
        return [fold == x for x in np.unique(fold)]


@dataclass(frozen=True)
class Discriminant:
    """Hold the groups' means and the covariates' effects, with a covariance within groups that they all share."""

    means: Array  # (groups, n)
    effects: Array  # (k, n)
    axes: Array  # (n, rank)
    variances: Array  # (rank,)
    log_priors: Array
    ridge: float = np.nan
    temperature: float = 1.0

    @classmethod
    def untuned(cls, sample: Labelled) -> "Discriminant":
        members = np.equal.outer(sample.groups, np.arange(len(sample.priors)))
        centre = sample.y.mean(0)
        design = np.hstack([members, sample.x])
        found = regress(design, (sample.y - centre)[:, None])[:, 0]
        _, lengths, axes = np.linalg.svd(sample.y - centre - design @ found, full_matrices=False)
        means, effects = np.vsplit(found, [members.shape[1]])
        variances = lengths**2 / max(len(design) - design.shape[1], 1)
        # A fold may lack a small group.
        return cls(centre + means, effects, axes.T, variances, np.log(np.where(members.any(0), sample.priors, 1e-300)))

    @classmethod
    def of(cls, sample: Labelled, seed: int) -> "Discriminant":
        """Choose the ridge and the temperature under which the groups of left-out subjects are most probable."""
        whole = cls.untuned(sample)
        centred = sample.y - sample.y.mean(0)
        ridges = _RIDGES * (whole.variances.sum() or np.sum(centred**2)) / sample.y.shape[1]
        few = replace(sample, y=narrowed(centred))
        scores = np.zeros((len(ridges), len(_TEMPERATURES)))
        for rows in few.folds(seed):
            others = cls.untuned(few.take(~rows))
            squared = others._squared_distances(few.y[rows], few.x[rows], ridges)[:, None]
            logs = log_softmax(others.log_priors - squared / (2 * _TEMPERATURES[:, None, None]), axis=-1)
            truth = np.equal.outer(few.groups[rows], np.arange(len(few.priors)))
            scores += np.tensordot(np.maximum(logs, _LEAST_LOG), truth + _DOUBT / len(few.y) / len(few.priors), 2)
        ridge, temperature = np.unravel_index(scores.argmax(), scores.shape)
        return replace(whole, ridge=ridges[ridge], temperature=_TEMPERATURES[temperature])

    def _gaps(self, y: Array, x: Array) -> Array:
        return (y - x @ self.effects)[:, None] - self.means

    def _squared_distances(self, y: Array, x: Array, ridges: Array) -> Array:
        """Return squared distances `(ridges, shapes, groups)`, for complete shapes."""
        gaps = self._gaps(y, x)
        along = (gaps @ self.axes) ** 2
        rest = np.maximum(np.vecdot(gaps, gaps) - along.sum(-1), 0)
        return np.moveaxis(along @ (1 / np.add.outer(self.variances, ridges)) + rest[..., None] / ridges, -1, 0)

    def squared_distances(self, y: Array, x: Array, subspace: ObservedSubspace) -> Array:
        """Return Mahalanobis distances `(shapes, groups)`, squared, within what is seen of some shapes."""
        blocks = np.full((len(self.axes), 1, 1), self.ridge)
        precision = BlockPlusLowRank.of(blocks, self.axes * np.sqrt(self.variances)).observed_precision(subspace)[0]
        gaps = np.nan_to_num(self._gaps(y, x)).reshape(-1, len(self.axes))
        return np.vecdot(gaps @ precision, gaps).reshape(len(y), -1)

    def probabilities(self, squared: Array) -> Array:
        return np.exp(log_softmax(self.log_priors - squared / (2 * self.temperature), axis=-1))

    def canonical_variates(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return scores `(shapes, variates)`, and each variate's share of the variance between the groups."""

        def whitened(rows: Array) -> Array:
            factors = (self.variances + self.ridge) ** -0.5 - self.ridge**-0.5
            return rows / np.sqrt(self.ridge) + (rows @ self.axes * factors) @ self.axes.T

        shares = np.exp(self.log_priors)
        centre = shares @ self.means / shares.sum()
        turn, lengths, axes = np.linalg.svd(
            np.sqrt(shares)[:, None] * whitened(self.means - centre), full_matrices=False
        )
        count = min(len(self.means) - 1, len(axes))
        scores = whitened(y - x @ self.effects - centre) @ axes.T * np.where(turn[0] > 0, -1, 1)
        return scores[:, :count], lengths[:count] ** 2 / np.sum(lengths**2)


@dataclass(frozen=True)
class Classifier:
    """Hold the discriminant of all known shapes, and those that were each fitted and tuned without some subjects."""

    sample: Labelled
    pose: Pose | None
    whole: Discriminant
    folds: list[tuple[Mask, Discriminant]]

    @classmethod
    def of(cls, sample: Labelled, pose: Pose | None, seed: int = 0, pool: Pool = SERIAL) -> "Classifier":
        folds = sample.folds(seed)
        parts = [sample, *(sample.take(~rows) for rows in folds)]
        whole, *others = pool.map(partial(Discriminant.of, seed=seed), parts, "leaving out")
        return cls(sample, pose, whole, list(zip(folds, others, strict=True)))

    def left_out(self, y: Array) -> Array:
        """Return the probabilities `(shapes, groups)` of the known shapes, which are given again with their gaps."""
        probabilities = np.empty((len(y), len(self.sample.priors)))
        for rows, others in self.folds:
            for present, alike in patterns(y[rows]):
                some = np.flatnonzero(rows)[alike]
                subspace = ObservedSubspace.of(present, self.pose)
                probabilities[some] = others.probabilities(
                    others.squared_distances(y[some], self.sample.x[some], subspace)
                )
        return probabilities

    def assign(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return new shapes' probabilities, and the percentile of each one's distance from its nearest group."""
        probabilities = np.empty((len(y), len(self.sample.priors)))
        percentiles = np.empty(len(y))
        for present, rows in patterns(y):
            subspace = ObservedSubspace.of(present, self.pose)
            squared = self.whole.squared_distances(y[rows], x[rows], subspace)
            probabilities[rows] = self.whole.probabilities(squared)
            new, usual = (np.log(z.min(1) + 1e-300) for z in (squared, self._usual_distances(subspace)))
            percentiles[rows] = percentile_among(new, usual)
        return probabilities, percentiles

    def _usual_distances(self, subspace: ObservedSubspace) -> Array:
        """Measure the left-out shapes within the same subspace, and at the same ridge."""
        y = self.sample.y
        x = self.sample.x
        alike = ((rows, replace(others, ridge=self.whole.ridge)) for rows, others in self.folds)
        return np.vstack([others.squared_distances(y[rows], x[rows], subspace) for rows, others in alike])
