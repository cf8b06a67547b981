"""The folds of a cross-validation are linearised models that have each not seen some of the shapes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import Purpose, stream
from ...core.pose import Pose
from ...stats.sample import Sample
from ..covariance.density import Conditional, Distances, lacking_error
from ..covariance.linalg import patterns
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import linearised
from ..linear.posterior import LinearPosterior
from ..linear.refits import Refitter
from ..linear.scoring import ROUGH_GAIN, fisher_scoring
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .components import VarianceComponents
from .covariances import Covariances
from .weights import Derivatives, average_information

FOLDS = 10
_REFIT_STEPS = 5  # From the fit to all the shapes, these are enough to forget a tenth of them.
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class ShapeFold:
    """Hold a linearised model, and the shapes that it has not seen."""

    mean: Array  # (n,)
    covariances: Covariances
    left_out: Array  # (shapes, n): less these effects
    effects: Array  # (k, N, d)
    pose: Pose | None

    @cached_property
    def subspace(self) -> ObservedSubspace:
        return ObservedSubspace.of(np.ones(len(self.mean), bool), self.pose)

    def precision(self, weights: Array) -> tuple[Matrix, float]:
        return self.covariances.weighted(weights).observed_precision(self.subspace)

    def groups(self, weights: Array) -> Iterator[tuple[Matrix, Array, Distances]]:
        """Yield the precision, the precision residuals and the distances of the shapes with each pattern of gaps."""
        complete, log_det = self.precision(weights)
        for present, rows in patterns(self.left_out):
            precision = (given := Conditional(complete, ~present, self.pose)).marginal_precision()
            gap = np.nan_to_num(self.left_out[rows] - self.mean)
            each = np.ones(len(rows))
            squared = np.vecdot(weighed := gap @ precision, gap)
            dimensions = self.subspace.dimensions - given.dimensions
            yield precision, weighed, Distances(squared, each * (log_det - given.log_det), each * dimensions)

    def lacking_error(self, weights: Array, noise: Array) -> Array:
        pairs = zip(self.groups(weights), patterns(self.left_out), strict=True)
        return np.sum(
            [lacking_error(precision, weighed, noise[rows]) for (precision, weighed, _), (_, rows) in pairs], 0
        )

    def scores_along(self, axes: Array, weights: Array) -> Array:
        """Return `(shapes, columns)`: the left-out shapes' coordinates on the `axes`, with any gaps imputed."""
        gaps = self.left_out - self.mean
        if np.isnan(gaps).any():
            covariance = self.covariances.weighted(weights)
            weighed = np.vstack([weighed for _, weighed, _ in self.groups(weights)])
            gaps = weighed @ covariance
        return gaps @ axes

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        parts = []
        for precision, weighed, found in self.groups(weights):
            trust = found.precision_factor(tails)
            weighed = np.sqrt(trust)[:, None] * weighed
            pushed = self.covariances.times(weighed)
            twice = np.tensordot(weighed, pushed, 2) - len(weighed) * self.covariances.inner(precision)
            solved = np.moveaxis(
                (np.moveaxis(pushed, 2, 0).reshape(-1, pushed.shape[1]) @ precision).reshape(-1, *weighed.shape), 0, 2
            )
            information = average_information(weighed, pushed, solved, tails + found.dimensions)
            parts.append(Derivatives(found, twice / 2, information))
        return Derivatives.sum(parts)


class LeftOut(NamedTuple):
    """Hold a model as it would have been without some of a sample's shapes or subjects."""

    model: Model
    rows: Mask
    effects: Array  # (k, N, d)


def assign_folds(subjects: np.ndarray, seed: int) -> np.ndarray:
    """A subject's shapes stay together."""
    return stream(seed, Purpose.FOLDS).permutation(subjects.max() + 1)[subjects] % FOLDS


class Refits:
    """Find how a fit of `parameters` to a sample would have changed without some of its shapes.

    The change is that of the linearised fit, which stands in for the nonlinear one. `centred` is the fitted theta with
    the linearised fit's template, so that the fields lie where the shapes do, and not short of them by the drift.
    """

    def __init__(self, parameters: Parameters, sample: Sample, most_modes: int) -> None:
        self.parameters = parameters
        self.sample = sample
        self.most_modes = most_modes
        posterior = LinearPosterior(parameters, sample.adjusted.reshape(len(sample.shapes), -1))
        self.centred = parameters.vector(parameters.base)
        self.linear = fisher_scoring(posterior, self.centred, _MOST_ITERATIONS, ROUGH_GAIN).theta
        if template := parameters.slices.get(TEMPLATE):
            self.centred[template] = self.linear[template]
        self._refitter = Refitter(posterior, self.linear)

    def mean(self, theta: Array) -> Array:
        return linearised(self.parameters.integrator(theta)).endpoint

    def fold(self, left_out: Mask) -> tuple[VarianceComponents, ShapeFold]:
        effects = self.sample.take(~left_out).regressed().effects
        y = replace(self.sample, effects=effects).adjusted.reshape(len(left_out), -1)
        parameters = self.parameters
        kept = y[~left_out]
        theta = self._refitter.refit(kept, _REFIT_STEPS)
        model = parameters.model(np.clip(self.centred + theta - self.linear, parameters.lower, parameters.upper))
        mean = self.mean(theta)
        components = VarianceComponents(model, kept - mean, self.most_modes)
        return components, ShapeFold(mean, components.covariances(), y[left_out], effects, model.pose)
