"""Define the linear models that a fit must beat, in the fit's own space and at its own resolution.

There are three such rivals; see "Held-out scores" in docs/methods/inference.md.

- Probabilistic PCA (Tipping and Bishop, 1999).
- The blend: the sample covariance shrunk towards a Gaussian kernel and white noise, with Student's tails.
  `blend_grid` has its formula.
- The fitted model's own linearisation.

A shape has N landmarks and n coordinates. The floor is the least standard deviation that a rival has in any direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array, Integers
from ...core.integrator import Integrator
from ...core.model import Model, radius
from ...core.parallel import SERIAL, Pool
from ...core.pose import Pose
from ..blurring import Blur, BlurredShapes, blur_stream
from ..covariance import fields
from ..covariance.density import Distances, measure_distances, white_noise_deficit
from ..covariance.linalg import group_by_gaps
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from .blend_grid import FIRST_SETTING, KERNEL_WIDTHS, BlendSetting, neighbouring_settings
from .linearised import linearise_model

# The folds of the cross-validation that tunes a rival. A convention.
_FOLDS = 5

# The fewest shapes from which one can be left out, and the rest still have a covariance. With fewer, the first setting
# serves.
_FEWEST_SHAPES = 3

# Probabilistic PCA tries the ranks below this. A round number, not tuned.
_RANK_LIMIT = 40

# The degrees of freedom that the blend tries: from just above 2, where the variance is still finite, to so many that
# the shapes are all but Gaussian.
_TAILS_GRID = np.geomspace(2.5, 1e4, 30)

# Shapes that lack less white noise than this share of the floor's variance are taken as they are. A judgement.
_TOLERATED_LACK = 0.25

# The least variance of a rival, as a share of the sample's largest. It only keeps a rival without a floor invertible.
_LEAST_RELATIVE_VARIANCE = 1e-12


class _Moments(NamedTuple):
    """Hold the mean of some shapes, and their principal components without the pose."""

    mean: Array  # (n,)
    axes: Array  # (n, rank): orthonormal
    variances: Array  # (rank,): along the axes, the largest first


class _Fold(NamedTuple):
    """Hold one fold of the cross-validation."""

    moments: _Moments  # Of the shapes that the fold keeps
    left_out: Array  # (shapes, N, d)


class _KernelSpectrum(NamedTuple):
    """Hold the eigenvalues and eigenvectors of a Gaussian kernel between the landmarks."""

    variances: Array  # (n,): each eigenvalue once for every axis, scaled so that a variance of 1 in all is observed
    eigenvectors: Array  # (N, N)


class _Rival(NamedTuple):
    """Represent a distribution of shapes with the covariance T diag(diagonal) T^T + root root^T.

    T is orthogonal. It mixes the landmarks by `landmark_basis`, alike along every axis, or else is the identity.
    """

    mean: Array  # (n,)
    diagonal: Array  # (n,)
    root: Array  # (n, rank)
    landmark_basis: Array | None = None  # (N, N)

    def to_own_basis(self, vectors: Array) -> Array:
        """Return T^T vectors, for vectors `(n, columns)`."""
        if self.landmark_basis is None:
            return vectors
        return fields.pull(self.landmark_basis, vectors).reshape(vectors.shape)

    def precision(self, unseen: Array) -> tuple[BlockPlusLowRank, float]:
        """Return the inverse of the covariance in the rival's own basis T, and the covariance's log determinant.

        The orthonormal directions `unseen` `(n, count)`, given in plain coordinates, are integrated out of both.
        """
        subspace = ObservedSubspace(np.ones(len(unseen), bool), self.to_own_basis(unseen))
        covariance = BlockPlusLowRank.from_blocks(self.diagonal[:, None, None], self.to_own_basis(self.root))
        return covariance.observed_precision(subspace)

    def distances(self, shapes: Array, pose: Pose | None) -> Distances:
        """Return the Mahalanobis distances of shapes `(count, N, d)`, with their gaps and the pose integrated out."""
        y = shapes.reshape(len(shapes), -1)
        result = Distances(*np.empty((3, len(shapes))))
        for present, rows in group_by_gaps(y):
            # The basis T mixes missing coordinates with the others, so they count as unseen directions, like the pose.
            subspace = ObservedSubspace.of(present, pose)
            missing_directions = np.equal.outer(np.arange(len(present)), np.flatnonzero(~present))
            precision, log_det = self.precision(np.hstack([subspace.nuisance, missing_directions]))

            residuals = self.to_own_basis(np.nan_to_num(y[rows] - self.mean).T)
            result.squared[rows] = np.sum((precision @ residuals) * residuals, axis=0)
            result.log_det[rows] = log_det
            result.dimensions[rows] = subspace.dimensions
        return result


@dataclass(frozen=True)
class Baselines:
    """Fit probabilistic PCA and the blend to training shapes, tune both by cross-validation, and score other shapes."""

    training: Array  # (count, N, d), without gaps
    pose: Pose | None = None  # The pose that is integrated out of every density
    floor: float = 0.0  # Neither rival has a smaller standard deviation in any direction.
    subjects: Integers | None = None  # (count,): if given, the training shapes are left out by subject
    pool: Pool = SERIAL

    def score_ppca(self, shapes: Array) -> tuple[Array, int]:
        """Return the log-likelihoods of shapes `(count, N, d)` under probabilistic PCA, and the rank of that PCA.

        The rank is the one under which left-out training shapes are most likely (Tipping and Bishop, 1999).
        """
        rank = self._choose_ppca_rank()
        rival = self._fit_ppca(rank, self._moments_of(self.training))
        return rival.distances(shapes, self.pose).log_density(), rank

    def score_blend(self, shapes: Array) -> Array:
        """Return the log-likelihoods of shapes `(count, N, d)` under the blend.

        That is the sample covariance shrunk towards a Gaussian kernel and white noise, with Student's tails. Its
        settings are those under which left-out training shapes are most likely.
        """
        setting, tails = self._tuned_blend
        rival = self._fit_blend(setting, self._moments_of(self.training))
        return rival.distances(shapes, self.pose).log_density(tails)

    def blur_to_floor(self, seed: int) -> tuple["Baselines", float]:
        """Add white noise to training shapes that are smoother than the floor, until they are about as rough as that.

        Otherwise the rival with the heaviest tails would win, on directions in which the shapes never vary.

        Returns
        -------
        baselines
            The baselines of the blurred shapes, or these same ones if the shapes needed no noise.
        blur_sd
            The standard deviation of the noise that was added, which is at most the floor.
        """
        rng = blur_stream(seed, BlurredShapes.RIVALS_TRAINING)
        blur = Blur.draw(self.training, self.training.mean(0), rng)

        baselines = self
        added_variance = 0.0
        while True:
            lacking_variance = min(baselines._estimate_lacking_variance(rng), self.floor**2 - added_variance)
            tolerated_variance = _TOLERATED_LACK * (self.floor**2 - added_variance / 2)
            needs_more_noise = lacking_variance > tolerated_variance > 0
            if not needs_more_noise:
                return baselines, float(np.sqrt(added_variance))

            added_variance += lacking_variance
            baselines = replace(self, training=blur.by(np.sqrt(added_variance)))

    @cached_property
    def _subspace(self) -> ObservedSubspace:
        """Return the space of a complete shape, without the pose."""
        return ObservedSubspace.of(np.ones(self.training[0].size, bool), self.pose)

    def _moments_of(self, shapes: Array) -> _Moments:
        """Return the mean and the principal components of complete shapes `(count, N, d)`."""
        rows = shapes.reshape(len(shapes), -1)
        mean = rows.mean(0)
        residuals = self._subspace.project((rows - mean).T)
        axes, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
        return _Moments(mean, axes, singular_values**2 / len(rows))

    @cached_property
    def _folds(self) -> list[_Fold]:
        """Deal the training shapes, or their subjects, into folds. There are none if too few could be left out."""
        units = np.arange(len(self.training)) if self.subjects is None else self.subjects
        fold_of_shape = units % _FOLDS
        if len(self.training) < _FEWEST_SHAPES or not fold_of_shape.any():
            return []

        folds = []
        for fold in np.unique(fold_of_shape):
            is_left_out = fold_of_shape == fold
            moments = self._moments_of(self.training[~is_left_out])
            folds.append(_Fold(moments, self.training[is_left_out]))
        return folds

    def _left_out_distances(self, fit_rival: Callable[[_Moments], _Rival]) -> Distances:
        """Return each training shape's distance under the rival that is fitted without its fold, fold by fold."""
        distances_by_fold = []
        for fold in self._folds:
            rival = fit_rival(fold.moments)
            distances_by_fold.append(rival.distances(fold.left_out, self.pose))
        return Distances.concatenate(distances_by_fold)

    def _least_variance(self, moments: _Moments) -> float:
        """Return the least variance allowed: the squared `floor` or, if more, a small share of the leading variance."""
        return max(self.floor**2, _LEAST_RELATIVE_VARIANCE * moments.variances[0])

    def _fit_ppca(self, rank: int, moments: _Moments) -> _Rival:
        """Return the most likely probabilistic PCA of this rank (Tipping and Bishop, 1999).

        The leading axes keep their sample variances. Every other direction gets the mean of the remaining variances,
        or the floor's variance if that is more.
        """
        mean, axes, variances = moments
        other_dimensions = self._subspace.dimensions - rank
        white_variance = max(variances[rank:].sum() / other_dimensions, self._least_variance(moments))

        root = axes[:, :rank] * np.sqrt(np.maximum(variances[:rank] - white_variance, 0))
        return _Rival(mean, np.full(len(mean), white_variance), root)

    def _choose_ppca_rank(self) -> int:
        """Return the rank under which left-out shapes are most likely, or 0 if there are no folds."""

        def left_out_log_likelihood(rank: int) -> float:
            return self._left_out_distances(partial(self._fit_ppca, rank)).log_density().mean()

        if not self._folds:
            return 0
        rank_limit = min(_RANK_LIMIT, self._subspace.dimensions - 1, len(self.training) // 2)
        ranks = range(max(rank_limit, 1))
        log_likelihoods = list(self.pool.on_this_machine().map(left_out_log_likelihood, ranks))
        return int(np.argmax(log_likelihoods))

    @cached_property
    def _kernel_spectra(self) -> dict[float, _KernelSpectrum]:
        """Decompose the kernel exp(-r^2 / (2 width^2)) of each width, for the mean shape's distances r in radii."""
        mean = self.training.mean(0)
        d = mean.shape[1]
        size = radius(mean) or 1.0  # A single landmark has no radius.
        squared_distances = cdist(mean, mean, "sqeuclidean") / size**2

        spectra: dict[float, _KernelSpectrum] = {}
        for width in KERNEL_WIDTHS:
            kernel = np.exp(-squared_distances / (2 * width**2))
            eigenvalues, eigenvectors = np.linalg.eigh(kernel)
            variances = np.repeat(np.maximum(eigenvalues, 0), d)

            pose_loadings = fields.pull(eigenvectors, self._subspace.nuisance)
            share_in_pose = np.sum(pose_loadings**2, axis=-1).ravel()
            observed_variance = variances @ (1 - share_in_pose)
            spectra[width] = _KernelSpectrum(variances / observed_variance, eigenvectors)
        return spectra

    def _fit_blend(self, setting: BlendSetting, moments: _Moments) -> _Rival:
        """Return the blend with this setting. Its kernel and white noise are diagonal in the kernel's eigenbasis."""
        shrinkage, white_share, kernel_width, factor = setting
        mean, axes, variances = moments
        kernel = self._kernel_spectra[kernel_width]

        unit_target = (1 - white_share) * kernel.variances + white_share / self._subspace.dimensions
        diagonal = factor * shrinkage * variances.sum() * unit_target
        diagonal = np.maximum(diagonal, self._least_variance(moments))

        root = axes * np.sqrt(factor * (1 - shrinkage) * variances)
        return _Rival(mean, diagonal, root, landmark_basis=kernel.eigenvectors)

    def _cross_validate_blend(self, setting: BlendSetting) -> tuple[float, float]:
        """Return the mean log-likelihood of left-out shapes under a setting with its best tails, and those tails."""
        left_out = self._left_out_distances(partial(self._fit_blend, setting))
        return max((left_out.log_density(tails).mean(), tails) for tails in _TAILS_GRID)

    @cached_property
    def _tuned_blend(self) -> tuple[BlendSetting, float]:
        """Return the blend's best setting and its degrees of freedom, by climbing from neighbour to neighbour."""
        if not self._folds:
            return FIRST_SETTING, np.inf

        _ = self._kernel_spectra  # Fill this cache now, so that the threads do not each compute it.
        cross_validate = cache(self._cross_validate_blend)

        setting = FIRST_SETTING
        while True:
            candidates = [setting, *neighbouring_settings(setting)]
            results = list(self.pool.on_this_machine().map(cross_validate, candidates, "baselines"))
            best = int(np.argmax([log_likelihood for log_likelihood, _ in results]))
            if candidates[best] == setting:
                _, tails = results[best]
                return setting, tails
            setting = candidates[best]

    def _estimate_lacking_variance(self, rng: np.random.Generator) -> float:
        """Estimate the variance of the white noise that the training shapes lack, beside the blend.

        Only the folds in which the floor holds the blend up count. If there are none, the estimate is 0.
        """
        # Each fold adds a numerator and a denominator. The first pair only keeps their ratio from being 0 / 0.
        terms = [np.array([0.0, 1e-300])]
        for moments, left_out in self._folds:
            setting, _ = self._tuned_blend
            rival = self._fit_blend(setting, moments)
            if rival.diagonal.min() <= self.floor**2:
                precision, _ = rival.precision(self._subspace.nuisance)
                residuals = left_out.reshape(len(left_out), -1) - rival.mean
                precision_residuals = rival.to_own_basis(residuals.T).T @ precision
                terms.append(white_noise_deficit(precision, precision_residuals, rng.standard_normal(residuals.shape)))

        numerator, denominator = np.sum(terms, axis=0)
        return float(numerator / denominator)


def linearised_log_likelihoods(model: Model, shapes: Array, mean: Array | None = None) -> Array:
    """Return the log-likelihoods `(count,)` of shapes `(count, N, d)` under the linearisation of a model.

    The density is Student's, with the model's tails. It is centred on the linearised model's own mean, unless the
    model's `mean` shape `(N, d)` is known better and is given.
    """
    if mean is not None and not model.has_momentum:
        # The template lies short of the shapes, by the drift of the noise. So the fields are held at the mean instead.
        model = replace(model, template=mean)

    linear = linearise_model(Integrator(model))
    rows = shapes.reshape(len(shapes), -1)
    centre = linear.mean if mean is None else mean.ravel()
    return measure_distances(rows, centre, linear.covariance, model.pose).log_density(model.tails)
