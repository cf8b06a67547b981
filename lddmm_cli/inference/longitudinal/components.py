"""Define the variance components of the linear mixed model, and its folds of left-out subjects.

Each `Component` has its own `VarianceComponents`, scaled to unit variance. White error comes last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...stats.sample import Sample
from ..cross_validation.components import VarianceComponents
from ..cross_validation.weights import Derivatives
from ..linear.linearised import linearised
from .changes import PIVOT, MatrixChanges, contracted
from .cohort import Batch, contrasts, rms
from .marginal import MarginalGaussian
from .mixed_model import Component, ComponentCovariances, at_rest
from .trend import Trend

_NOISE_SHARES = 0.1, 1.0  # The least and the most of a contrast that is filtered out as error


class MixedModelComponents:
    """Hold the components of a `model` of layers and of its `residuals`, in at `most` so many modes a `Component`."""

    def __init__(self, model: Model, trend: Trend, sample: Sample, residuals: Array, most: int) -> None:
        self.model = model
        self.parts = []
        self.covariances = []
        n = trend.n
        for component, (shown, noise) in zip(Component, contrasts(sample, residuals), strict=True):
            part = at_rest(model.wandering() if component else model.baseline(), trend, component)
            share = (
                np.sqrt(noise) * model.observation_sd / (rms(shown) or np.inf) if component < Component.ERROR else 0.0
            )
            size = np.sqrt(linearised(Integrator(part)).covariance.diagonal().mean()) or 1.0
            part = replace(part, observation_sd=float(size * np.clip(share, *_NOISE_SHARES)))
            found = VarianceComponents(part, shown, most)
            self.parts.append(found := found.take(np.array([not x.error for x in found.components])))
            each = found.covariances()
            white = [np.eye(n)] if component == Component.ERROR else []
            self.covariances.append(
                np.array([*(each.weighted(x).to_array() for x in np.eye(len(found.components))), *white])
            )
        self.sizes = [np.trace(x, axis1=1, axis2=2) / n for x in self.covariances]
        for covariances, sizes in zip(self.covariances, self.sizes, strict=True):
            covariances /= np.where(sizes, sizes, 1)[:, None, None]

    def split(self, values: Array) -> list[Array]:
        """Return a part for each component. The values are all the weights, and then the pivot."""
        return np.split(values[:-1], np.cumsum([len(x) for x in self.sizes])[:-1])

    def structure(self, values: Array) -> ComponentCovariances:
        pairs = zip(self.split(values), self.covariances, strict=True)
        return ComponentCovariances(np.array([np.tensordot(*pair, 1) for pair in pairs]), values[-1])

    def fitted(self) -> Array:
        """Return the values that leave the model as it is."""
        values = np.zeros(sum(map(len, self.sizes)) + 1)
        for weights, sizes, part in zip(self.split(values), self.sizes, self.parts[: Component.SLOPE], strict=False):
            weights[:] = sizes * part.fitted
        values[-2] = self.model.observation_sd**2
        return values

    def mixed(self, values: Array) -> Model:
        """Return the model that has their `structure`."""
        assert self.model.course
        weights = self.split(values)
        structure = self.structure(values).covariances
        n = self.model.template.size
        baseline, wandering = (
            part.mixed(own / np.where(sizes, sizes, np.inf))
            for part, own, sizes in zip(self.parts[: Component.SLOPE], weights, self.sizes, strict=False)
        )
        slopes = structure[Component.SLOPE] if weights[Component.SLOPE].any() else None
        error = structure[Component.ERROR] - values[-2] * np.eye(n) if weights[Component.ERROR][:-1].any() else None
        course = replace(self.model.course, slopes=slopes, pivot=float(values[-1]), error=error)
        return replace(self.model.with_parts(baseline, wandering), course=course, observation_sd=np.sqrt(values[-2]))


@dataclass(frozen=True)
class SubjectFold:
    """Hold what a fit would have been without some subjects."""

    components: MixedModelComponents
    trend: Trend
    residuals: Array  # Of all the rows
    left_out: Sequence[Batch]

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        structure = self.components.structure(weights)
        parts = []
        changes = [*starmap(MatrixChanges, enumerate(self.components.covariances))]
        changes.append(MatrixChanges(PIVOT, structure.covariances[Component.SLOPE][None]))
        for batch in self.left_out:
            marginal = MarginalGaussian(batch, self.trend, structure)
            found, forces = marginal.weighed(self.residuals)
            forces *= np.sqrt(found.precision_factor(tails))[:, None, None]
            gradient = contracted(marginal.gradient(forces), changes)
            parts.append(Derivatives(found, gradient, marginal.information(forces, changes, tails + found.dimensions)))
        return Derivatives.sum(parts)
