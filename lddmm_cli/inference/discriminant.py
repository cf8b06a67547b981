"""Assign shapes to groups by linear discriminant analysis, with a ridge and a temperature from cross-validation.

A flattened shape y in group g, with other covariates x, is taken to be Gaussian about mean[g] + x B. All groups share
the covariance W + ridge I, where W is the pooled covariance within groups. With D[g] the Mahalanobis distance from
group g,

    P(g | y) is proportional to prior[g] exp(-D[g]^2 / (2 temperature)).

The ridge makes W invertible where shapes are few, and the temperature keeps the probabilities honest. See
"Classification" in docs/methods/inference.md.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import log_softmax

from ..core.arrays import Array, Indices, Integers, Mask
from ..core.parallel import SERIAL, Pool
from ..core.pose import Pose
from ..stats.regression import compress_columns, regress
from .covariance.linalg import group_by_gaps
from .covariance.matrices import BlockPlusLowRank
from .covariance.subspace import ObservedSubspace
from .cross_validation.calibration import percentile_among
from .cross_validation.folds import assign_folds

# These values are judgements. "Classification", in docs/methods/validation.md, measures the classifier that they give.

# The ridges that are tried, as multiples of the mean variance of a coordinate within groups: three to a decade.
_RELATIVE_RIDGES = np.logspace(-3, 2, 16)
# The temperatures that are tried: ten to a decade.
_TEMPERATURES = np.logspace(-2, 2.5, 46)
# The tuning adds this many shapes in all, spread over every group, right or wrong. Without them, a sample with no
# errors would give probabilities of exactly 1.
_LABEL_SMOOTHING = 0.5
# The least log probability that the tuning counts, so that one mislabelled shape cannot decide the temperature.
_MIN_LOG_PROBABILITY = -20.0
# Stands in for zero under a logarithm.
_TINY = 1e-300


@dataclass(frozen=True)
class LabelledSample:
    """Hold shapes whose groups are known, with no missing landmarks."""

    y: Array  # (shapes, n): the flattened shapes
    x: Array  # (shapes, k): other covariates, whose effects are removed
    groups: Integers  # (shapes,): each shape's group, numbered from 0
    subjects: Indices  # (shapes,): each shape's subject, numbered from 0
    priors: Array  # (groups,): the probability of each group before a shape is seen

    def take(self, rows: Mask) -> "LabelledSample":
        """Return the sample of only these rows, with their subjects numbered from 0 again and the same priors."""
        _, subjects = np.unique(self.subjects[rows], return_inverse=True)
        return LabelledSample(
            y=self.y[rows], x=self.x[rows], groups=self.groups[rows], subjects=subjects, priors=self.priors
        )

    def fold_masks(self, seed: int) -> list[Mask]:
        """Deal the subjects into random folds, and return a mask `(shapes,)` of the shapes in each fold."""
        fold_of_shape = assign_folds(self.subjects, seed)
        return [fold_of_shape == fold for fold in np.unique(fold_of_shape)]

    @property
    def membership(self) -> Mask:
        """Return `(shapes, groups)`: whether each shape is in each group."""
        return np.equal.outer(self.groups, np.arange(len(self.priors)))


@dataclass(frozen=True)
class Discriminant:
    """Hold the groups' means and the covariates' effects, with a covariance within groups that they all share.

    That covariance is axes diag(variances) axes^T + ridge I.
    """

    means: Array  # (groups, n): each group's mean shape, where the other covariates are zero
    effects: Array  # (k, n): B, how far a unit of each other covariate moves a shape
    axes: Array  # (n, rank): the orthonormal principal directions within groups
    variances: Array  # (rank,): along those directions
    log_priors: Array  # (groups,)
    ridge: float = np.nan  # The variance that is added in every direction; NaN until it has been tuned
    temperature: float = 1.0  # The divisor of the squared distances in the probabilities

    @classmethod
    def fit_untuned(cls, sample: LabelledSample) -> "Discriminant":
        """Fit the groups' means, the effects and the pooled covariance by least squares, and leave the ridge unset."""
        membership = sample.membership
        design = np.hstack([membership, sample.x])
        centre = sample.y.mean(0)
        centred = sample.y - centre

        # The regression takes shapes `(n, N, d)`, so each row is passed as one landmark with n coordinates.
        coefficients = regress(design, centred[:, None])[:, 0]
        group_offsets, effects = np.vsplit(coefficients, [len(sample.priors)])

        residuals = centred - design @ coefficients
        _, singular_values, axes = np.linalg.svd(residuals, full_matrices=False)
        degrees_of_freedom = max(len(design) - design.shape[1], 1)

        # A fold may lack a small group, which then gets no probability.
        priors = np.where(membership.any(0), sample.priors, _TINY)
        return cls(
            means=centre + group_offsets,
            effects=effects,
            axes=axes.T,
            variances=singular_values**2 / degrees_of_freedom,
            log_priors=np.log(priors),
        )

    @classmethod
    def fit(cls, sample: LabelledSample, seed: int) -> "Discriminant":
        """Fit a discriminant, with the ridge and temperature under which left-out subjects' groups are most probable.

        The `seed` deals the subjects into folds.
        """
        discriminant = cls.fit_untuned(sample)
        centred = sample.y - sample.y.mean(0)

        total_variance = discriminant.variances.sum()
        if total_variance == 0:
            # Nothing varies within the groups, so the scatter between them must set the ridges' scale.
            total_variance = np.sum(centred**2)
        ridges = _RELATIVE_RIDGES * total_variance / sample.y.shape[1]

        # The tuning needs only inner products of shapes, which no more coordinates than there are shapes can keep.
        reduced_sample = replace(sample, y=compress_columns(centred))
        scores = cls._cross_validate(reduced_sample, ridges, seed)
        best_ridge, best_temperature = np.unravel_index(scores.argmax(), scores.shape)
        return replace(discriminant, ridge=ridges[best_ridge], temperature=_TEMPERATURES[best_temperature])

    @classmethod
    def _cross_validate(cls, sample: LabelledSample, ridges: Array, seed: int) -> Array:
        """Return `(ridges, temperatures)`: the summed log probability of each left-out shape's true group."""
        smoothing = _LABEL_SMOOTHING / len(sample.y) / len(sample.priors)
        smoothed_labels = sample.membership + smoothing

        scores = np.zeros((len(ridges), len(_TEMPERATURES)))
        for rows in sample.fold_masks(seed):
            fold_fit = cls.fit_untuned(sample.take(~rows))
            squared_distances = fold_fit._squared_distances_by_ridge(sample.y[rows], sample.x[rows], ridges)

            # The axes are (ridge, temperature, shape, group).
            energies = squared_distances[:, None] / (2 * _TEMPERATURES[:, None, None])
            log_probabilities = log_softmax(fold_fit.log_priors - energies, axis=-1)
            log_probabilities = np.maximum(log_probabilities, _MIN_LOG_PROBABILITY)
            scores += np.tensordot(log_probabilities, smoothed_labels[rows], 2)
        return scores

    def _residuals(self, y: Array, x: Array) -> Array:
        """Return `(shapes, groups, n)`: each shape less its covariates' effects and each group's mean."""
        adjusted = y - x @ self.effects
        return adjusted[:, None] - self.means

    def _squared_distances_by_ridge(self, y: Array, x: Array, ridges: Array) -> Array:
        """Return squared Mahalanobis distances `(ridges, shapes, groups)` of complete shapes, under several ridges.

        Along an axis the variance is its own plus the ridge. In all other directions it is the ridge alone.
        """
        residuals = self._residuals(y, x)
        squares_along_axes = (residuals @ self.axes) ** 2
        squares_elsewhere = np.maximum(np.vecdot(residuals, residuals) - squares_along_axes.sum(-1), 0)

        axis_precisions = 1 / np.add.outer(self.variances, ridges)
        squared_distances = squares_along_axes @ axis_precisions + squares_elsewhere[..., None] / ridges
        return np.moveaxis(squared_distances, -1, 0)

    def squared_distances(self, y: Array, x: Array, subspace: ObservedSubspace) -> Array:
        """Return `(shapes, groups)`: the squared Mahalanobis distance of each shape from each group's mean.

        y `(shapes, n)` are the shapes, and x `(shapes, k)` their other covariates. Only the part of a shape within the
        `subspace` counts, so y may be NaN in coordinates that the subspace lacks.
        """
        n = len(self.axes)
        ridge_blocks = np.full((n, 1, 1), self.ridge)
        covariance = BlockPlusLowRank.from_blocks(ridge_blocks, self.axes * np.sqrt(self.variances))
        precision, _ = covariance.observed_precision(subspace)

        residuals = np.nan_to_num(self._residuals(y, x)).reshape(-1, n)
        squared_distances = np.vecdot(residuals @ precision, residuals)
        return squared_distances.reshape(len(y), -1)

    def probabilities(self, squared_distances: Array) -> Array:
        """Return each group's probability `(shapes, groups)`, from the shapes' squared distances from the groups."""
        log_odds = self.log_priors - squared_distances / (2 * self.temperature)
        return np.exp(log_softmax(log_odds, axis=-1))

    def _whiten(self, rows: Array) -> Array:
        """Multiply rows `(..., n)` by the inverse square root of the covariance within groups."""
        axis_corrections = (self.variances + self.ridge) ** -0.5 - self.ridge**-0.5
        corrections = rows @ self.axes * axis_corrections
        return rows / np.sqrt(self.ridge) + corrections @ self.axes.T

    def canonical_variates(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Project complete shapes y `(shapes, n)`, with covariates x `(shapes, k)`, onto the canonical variates.

        Those are the directions that best part the groups: the principal components of the groups' means, weighted by
        their priors, once the covariance within groups is whitened. There is at most one fewer than there are groups.

        Returns
        -------
        scores
            `(shapes, variates)`, in standard deviations within groups. The first group's mean is never positive.
        shares
            `(variates,)`: each variate's share of the variance between the groups, largest first.
        """
        priors = np.exp(self.log_priors)
        centre = priors @ self.means / priors.sum()
        weighted_means = np.sqrt(priors)[:, None] * self._whiten(self.means - centre)
        group_loadings, singular_values, variates = np.linalg.svd(weighted_means, full_matrices=False)
        count = min(len(self.means) - 1, len(variates))

        # A variate's sign is arbitrary, so the first group is put on the negative side.
        signs = np.where(group_loadings[0] > 0, -1, 1)
        whitened_shapes = self._whiten(y - x @ self.effects - centre)
        scores = whitened_shapes @ variates.T * signs
        shares = singular_values[:count] ** 2 / np.sum(singular_values**2)
        return scores[:, :count], shares


@dataclass(frozen=True)
class Classifier:
    """Hold a discriminant for assigning new shapes, and cross-validated ones for judging how well it does."""

    sample: LabelledSample  # The known shapes
    pose: Pose | None  # Whose directions are left out of every distance
    whole_fit: Discriminant  # Fitted and tuned on all the known shapes
    folds: list[tuple[Mask, Discriminant]]  # Each fold's rows, and the discriminant fitted and tuned without them

    @classmethod
    def fit(cls, sample: LabelledSample, pose: Pose | None, seed: int = 0, pool: Pool = SERIAL) -> "Classifier":
        """Fit and tune a discriminant on the whole sample, and another without each fold of its subjects."""
        left_out_rows = sample.fold_masks(seed)
        training_samples = [sample.take(~rows) for rows in left_out_rows]
        fit_discriminant = partial(Discriminant.fit, seed=seed)
        whole_fit, *fold_fits = pool.map(fit_discriminant, [sample, *training_samples], "leaving out")
        return cls(sample, pose, whole_fit, list(zip(left_out_rows, fold_fits, strict=True)))

    def left_out_probabilities(self, y: Array) -> Array:
        """Return the probabilities `(shapes, groups)` of the known shapes, each from the fold that left it out.

        y `(shapes, n)` are the sample's own shapes in the same order, but NaN where a landmark was missing, so that
        each is judged only on what was observed of it.
        """
        probabilities = np.empty((len(y), len(self.sample.priors)))
        for is_left_out, fold_fit in self.folds:
            fold_rows = np.flatnonzero(is_left_out)
            for present, positions in group_by_gaps(y[fold_rows]):
                rows = fold_rows[positions]
                subspace = ObservedSubspace.of(present, self.pose)
                squared_distances = fold_fit.squared_distances(y[rows], self.sample.x[rows], subspace)
                probabilities[rows] = fold_fit.probabilities(squared_distances)
        return probabilities

    def assign(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Classify new shapes y `(shapes, n)`, NaN where missing, which have the other covariates x `(shapes, k)`.

        Returns
        -------
        probabilities
            `(shapes, groups)`: the probability of each group.
        percentiles
            `(shapes,)`: the rank of a shape's distance from its nearest group, in per cent, among the same distances of
            the left-out known shapes. A shape with a very high one fits no group.
        """
        probabilities = np.empty((len(y), len(self.sample.priors)))
        percentiles = np.empty(len(y))
        for present, rows in group_by_gaps(y):
            subspace = ObservedSubspace.of(present, self.pose)
            squared_distances = self.whole_fit.squared_distances(y[rows], x[rows], subspace)
            probabilities[rows] = self.whole_fit.probabilities(squared_distances)

            new_values = _log_of_nearest(squared_distances)
            known_values = _log_of_nearest(self._left_out_squared_distances(subspace))
            percentiles[rows] = percentile_among(new_values, known_values)
        return probabilities, percentiles

    def _left_out_squared_distances(self, subspace: ObservedSubspace) -> Array:
        """Return the known shapes' squared distances `(shapes, groups)` under the folds that left them out, by fold.

        They are measured within the given `subspace` and at the whole fit's ridge, so that they compare with a new
        shape's.
        """
        sample = self.sample
        distances_by_fold = []
        for rows, fold_fit in self.folds:
            at_whole_ridge = replace(fold_fit, ridge=self.whole_fit.ridge)
            distances_by_fold.append(at_whole_ridge.squared_distances(sample.y[rows], sample.x[rows], subspace))
        return np.vstack(distances_by_fold)


def _log_of_nearest(squared_distances: Array) -> Array:
    """Return `(shapes,)`: the log of each shape's least squared distance, from those `(shapes, groups)`."""
    return np.log(squared_distances.min(1) + _TINY)
