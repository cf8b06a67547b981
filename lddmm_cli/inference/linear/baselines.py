"""Define the linear models that a fit must beat, in its own space and at its own resolution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model, radius
from ...core.parallel import SERIAL, Pool
from ...core.pose import Pose
from ..blurring import Blur, BlurredShapes, blur_stream
from ..covariance import fields
from ..covariance.density import Distances, distances, lacking_error
from ..covariance.linalg import patterns
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from .linearised import linearised

_FOLDS = 5
_FEWEST = 3  # Shapes, to leave one out and still have a covariance. With fewer, the first setting serves.
_MAX_RANK = 40
_TAILS = np.geomspace(2.5, 1e4, 30)
_SMOOTH = 0.25  # Of the floor's variance: shapes that lack less white noise than this are taken as they are.


class Blend(NamedTuple):
    share: float  # That is not sample covariance
    white: float  # Of that share
    width: float  # Of the kernel, in radii
    factor: float  # On the whole


_GRID = (
    (0.7, 0.35, 0.15, 0.06, 0.02, 0.005, 0.001),
    (0.7, 0.2, 0.03, 0.0),
    (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2),
    (0.5, 0.63, 0.7, 0.8, 0.9, 1.0, 1.12, 1.25, 1.6),
)
_FIRST = Blend(0.35, 0.2, 1 / 4, 1.0)


class _Moments(NamedTuple):
    """Hold the mean of some shapes, and their principal components without the pose."""

    mean: Array  # (n,)
    axes: Array  # (n, rank)
    variances: Array


class _Rival(NamedTuple):
    """A covariance is `diagonal` plus `root @ root.T`, once the landmarks are mixed by the orthogonal `turn`."""

    mean: Array
    diagonal: Array  # (n,)
    root: Array
    turn: Array | None = None  # (N, N)

    def turned(self, x: Array) -> Array:
        return x if self.turn is None else fields.pull(self.turn, x).reshape(x.shape)

    def precision(self, unseen: Array) -> tuple[BlockPlusLowRank, float]:
        """Invert it, with the orthonormal directions `unseen` integrated out."""
        subspace = ObservedSubspace(np.ones(len(unseen), bool), self.turned(unseen))
        return BlockPlusLowRank.of(self.diagonal[:, None, None], self.turned(self.root)).observed_precision(subspace)

    def distances(self, shapes: Array, pose: Pose | None) -> Distances:
        y = shapes.reshape(len(shapes), -1)
        found = Distances(*np.empty((3, len(shapes))))
        for present, rows in patterns(y):
            subspace = ObservedSubspace.of(present, pose)
            gaps = np.equal.outer(np.arange(len(present)), np.flatnonzero(~present))
            precision, found.log_det[rows] = self.precision(np.hstack([subspace.nuisance, gaps]))
            gap = self.turned(np.nan_to_num(y[rows] - self.mean).T)
            found.squared[rows] = np.sum((precision @ gap) * gap, axis=0)
            found.dimensions[rows] = subspace.dimensions
        return found


@dataclass(frozen=True)
class Baselines:
    """Each is fitted and cross-validated on complete `training` shapes, and is nowhere narrower than `floor`."""

    training: Array
    pose: Pose | None = None
    floor: float = 0.0
    subjects: np.ndarray | None = None  # Of the training shapes, which are then left out by subject
    pool: Pool = SERIAL

    @cached_property
    def _subspace(self) -> ObservedSubspace:
        return ObservedSubspace.of(np.ones(self.training[0].size, bool), self.pose)

    def _moments(self, shapes: Array) -> _Moments:
        rows = shapes.reshape(len(shapes), -1)
        axes, lengths, _ = np.linalg.svd(self._subspace.project((rows - rows.mean(0)).T), full_matrices=False)
        return _Moments(rows.mean(0), axes, lengths**2 / len(rows))

    @cached_property
    def _folds(self) -> list[tuple[_Moments, Array]]:
        fold = (np.arange(len(self.training)) if self.subjects is None else self.subjects) % _FOLDS
        parts = np.unique(fold) if len(self.training) >= _FEWEST and fold.any() else ()
        return [(self._moments(self.training[fold != k]), self.training[fold == k]) for k in parts]

    @cached_property
    def _kernels(self) -> dict[float, tuple[Array, Array]]:
        """Return each kernel's variances `(n,)`, of which 1 in all is seen, and its eigenvectors `(N, N)`."""
        mean = self.training.mean(0)
        found = {}
        gaps = cdist(mean, mean, "sqeuclidean") / (radius(mean) or 1.0) ** 2
        for width in _GRID[2]:
            values, vectors = np.linalg.eigh(np.exp(-gaps / (2 * width**2)))
            values = np.repeat(np.maximum(values, 0), mean.shape[1])
            hidden = np.sum(fields.pull(vectors, self._subspace.nuisance) ** 2, axis=-1).ravel()
            found[width] = values / (values @ (1 - hidden)), vectors
        return found

    def _least(self, moments: _Moments) -> float:
        return max(self.floor**2, 1e-12 * moments.variances[0])

    def _ppca(self, rank: int, moments: _Moments) -> _Rival:
        (mean, axes, variances) = moments
        others = self._subspace.dimensions - rank
        rest = max(variances[rank:].sum() / others, self._least(moments))
        return _Rival(mean, np.full(len(mean), rest), axes[:, :rank] * np.sqrt(np.maximum(variances[:rank] - rest, 0)))

    def _blend(self, setting: Blend, moments: _Moments) -> _Rival:
        (share, white, width, factor) = setting
        (mean, axes, variances) = moments
        kernel, turn = self._kernels[width]
        diagonal = factor * share * variances.sum() * ((1 - white) * kernel + white / self._subspace.dimensions)
        root = axes * np.sqrt(factor * (1 - share) * variances)
        return _Rival(mean, np.maximum(diagonal, self._least(moments)), root, turn)

    def _left_out(self, rival: Callable[[_Moments], _Rival]) -> Distances:
        return Distances.join(rival(moments).distances(shapes, self.pose) for moments, shapes in self._folds)

    def _best_blend(self, start: Blend) -> tuple[Blend, float]:
        """Climb on the grid, one or two of the settings at a time. Return the tails too."""

        @cache
        def worth(setting: Blend) -> tuple[float, float]:
            found = self._left_out(lambda moments: self._blend(setting, moments))
            return max((found.log_density(tails).mean(), tails) for tails in _TAILS)

        if not self._folds:
            return start, np.inf
        best = start
        _ = self._kernels
        while True:
            near = [best, *_neighbours(best)]
            values = list(self.pool.nearby().map(worth, near, "baselines"))
            if (top := near[int(np.argmax([value for value, _ in values]))]) == best:
                return best, values[0][1]
            best = top

    @cached_property
    def _tuned(self) -> tuple[Blend, float]:
        return self._best_blend(_FIRST)

    def _lacking(self, rng: np.random.Generator) -> float:
        """Estimate the variance of the white noise that the shapes lack, if the floor holds the blend."""
        terms = [np.array([0.0, 1e-300])]
        for moments, shapes in self._folds:
            if (rival := self._blend(self._tuned[0], moments)).diagonal.min() <= self.floor**2:
                precision = rival.precision(self._subspace.nuisance)[0]
                gap = shapes.reshape(len(shapes), -1) - rival.mean
                terms.append(
                    lacking_error(precision, rival.turned(gap.T).T @ precision, rng.standard_normal(gap.shape))
                )
        return float(np.divide(*np.sum(terms, axis=0)))

    def at_the_floor(self, seed: int) -> tuple["Baselines", float]:
        """Blur shapes that are smoother than the floor up to it. Return the deviation of the white noise that did so.

        Otherwise the rival with the heaviest tails would win, on directions in which the shapes never vary.
        """
        rng = blur_stream(seed, BlurredShapes.RIVALS_TRAINING)
        blur = Blur.draw(self.training, self.training.mean(0), rng)
        variance = 0.0
        blurred = self
        while (
            (more := min(blurred._lacking(rng), self.floor**2 - variance))
            > _SMOOTH * (self.floor**2 - variance / 2)
            > 0
        ):
            variance += more
            blurred = replace(self, training=blur.by(np.sqrt(variance)))
        return blurred, float(np.sqrt(variance))

    def ppca(self, shapes: Array) -> tuple[Array, int]:
        """Return the log-likelihoods under probabilistic PCA (Tipping and Bishop, 1999), and its rank."""
        ranks = range(max(min(_MAX_RANK, self._subspace.dimensions - 1, len(self.training) // 2), 1))

        def worth(rank: int) -> float:
            return self._left_out(lambda moments: self._ppca(rank, moments)).log_density().mean()

        rank = int(np.argmax(list(self.pool.nearby().map(worth, ranks)))) if self._folds else 0
        return self._ppca(rank, self._moments(self.training)).distances(shapes, self.pose).log_density(), rank

    def blend(self, shapes: Array) -> Array:
        """Score under the sample covariance shrunk to a Gaussian kernel and white noise, with Student's tails."""
        setting, tails = self._tuned
        return self._blend(setting, self._moments(self.training)).distances(shapes, self.pose).log_density(tails)


def _neighbours(setting: Blend) -> Sequence[Blend]:
    """List the points of the grid that lie one step away in one or two of the settings."""
    place = np.array([values.index(x) for values, x in zip(_GRID, setting, strict=True)])
    steps = np.array(list(np.ndindex(3, 3, 3, 3))) - 1
    places = place + steps[np.isin(np.count_nonzero(steps, axis=1), (1, 2))]
    places = places[((places >= 0) & (places < [len(values) for values in _GRID])).all(1)]
    return [Blend(*(values[i] for values, i in zip(_GRID, row, strict=True))) for row in places]


def linearised_scores(model: Model, shapes: Array, mean: Array | None = None) -> Array:
    """Return the log-likelihoods under the model's linearisation, about its `mean` shape if that is known better."""
    if mean is not None and not model.moving:  # The template lies short of the shapes, by the drift of the noise.
        model = replace(model, template=mean)
    linear = linearised(Integrator(model))
    rows = shapes.reshape(len(shapes), -1)
    centre = linear.mean if mean is None else mean.ravel()
    return distances(rows, centre, linear.covariance, model.pose).log_density(model.tails)
