"""The folds of a cross-validation are linearised models that have each not seen some of the shapes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.model import Array, Mask
from ...core.parallel import Purpose, stream
from ...shapes.sample import Sample
from ..covariance.density import Distances, marginal_precision
from ..covariance.linalg import patterns
from ..covariance.matrices import Matrix, weighted_sum
from ..covariance.subspace import ObservedSubspace
from ..linear.fit import fit_gaussian
from ..linear.linearised import linearised
from ..linear.sensitivity import sensitivity
from ..parameters.vector import Parameters
from .components import VarianceComponents
from .weights import Derivatives, average_information

FOLDS = 10
_REFIT_STEPS = 3  # Of Fisher scoring: from the fit to all the shapes, enough to forget a tenth of them.


@dataclass(frozen=True)
class ShapeFold:
    """A linearised model, and the shapes that it has not seen."""

    mean: Array  # (n,)
    covariances: Sequence[Matrix]  # One for each variance component
    left_out: Array  # (shapes, n): less these effects
    effects: Array  # (k, N, d)
    subspace: ObservedSubspace
    blur: float = 0.0  # Each distance gains what white noise of this variance would add to it, on average.

    def precision(self, weights: Array) -> tuple[Matrix, float]:
        return weighted_sum(weights, self.covariances).observed_precision(self.subspace)

    def groups(self, weights: Array) -> Iterator[tuple[Matrix, Array, Distances]]:
        """Yield the precision, the precision residuals and the distances of the shapes with each pattern of gaps."""
        complete, log_det = self.precision(weights)
        for present, rows in patterns(self.left_out):
            precision, change = marginal_precision(complete, ~present)
            gap, each = np.nan_to_num(self.left_out[rows] - self.mean), np.ones(len(rows))
            squared = np.vecdot(weighed := gap @ precision, gap) + self.blur * precision.diagonal().sum()
            dimensions = self.subspace.dimensions - np.sum(~present)
            yield precision, weighed, Distances(squared, each * (log_det + change), each * dimensions)

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        parts = []
        for precision, weighed, found in self.groups(weights):
            trust = found.precision_factor(tails)
            weighed = np.sqrt(trust)[:, None] * weighed
            pushed = np.stack([weighed @ x for x in self.covariances], axis=-1)
            twice = np.tensordot(weighed, pushed, 2) - len(weighed) * precision.inner(self.covariances)
            if self.blur:
                twice += self.blur * trust.sum() * precision.squared().inner(self.covariances)
            information = average_information(weighed, pushed, precision @ pushed, tails + found.dimensions)
            parts.append(Derivatives(found, twice / 2, information))
        return Derivatives.sum(parts)


def assign_folds(subjects: np.ndarray, seed: int) -> np.ndarray:
    """A subject's shapes stay together."""
    return stream(seed, Purpose.FOLDS).permutation(subjects.max() + 1)[subjects] % FOLDS


class Refits:
    """How a fit of `parameters` to a sample would have changed without some of its shapes.

    The change is that of the linearised fit, which stands in for the nonlinear one.
    """

    def __init__(self, parameters: Parameters, sample: Sample, most_modes: int) -> None:
        self.parameters, self.sample, self.most_modes = parameters, sample, most_modes
        self.fitted = parameters.vector(parameters.base)
        self.linear = fit_gaussian(parameters, self.fitted, sample.adjusted.reshape(len(sample.shapes), -1))
        self.information = sensitivity(parameters, self.linear).information()

    def mean(self, theta: Array) -> Array:
        return linearised(self.parameters.integrator(theta)).endpoint

    def fold(self, left_out: Mask) -> ShapeFold:
        effects = self.sample.take(~left_out).regressed().effects
        y = replace(self.sample, effects=effects).adjusted.reshape(len(left_out), -1)
        parameters, kept = self.parameters, y[~left_out]
        theta = fit_gaussian(parameters, self.linear, kept, _REFIT_STEPS, self.information)
        model = parameters.model(np.clip(self.fitted + theta - self.linear, parameters.lower, parameters.upper))
        mean = self.mean(theta)
        covariances = VarianceComponents(model, kept - mean, self.most_modes).covariances()
        return ShapeFold(mean, covariances, y[left_out], effects, ObservedSubspace.complete(model))
