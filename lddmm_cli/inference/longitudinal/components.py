"""The ingredients of a series' covariances, and the weights under which left-out subjects are most likely.

Each way of varying has those of `left_out.ingredients`, scaled to unit variance. White error comes last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from ...core.model import Array, Model
from ...core.parallel import Pool
from ...shapes.sample import Sample
from ..covariance.density import Distances
from ..covariance.matrices import dense
from ..cross_validation.components import VarianceComponents, Weights
from ..cross_validation.weights import TAILS_RANGE
from .cohort import Batch, contrasts, rms
from .mixed_model import Component, ComponentCovariances, Derivatives, MarginalGaussian, at_rest, summed
from .trend import Trend

_NOISE_SHARES = 0.1, 1.0  # The least and the most of a contrast that is filtered out as error
_ITERATIONS, _NO_GAIN = 40, 2e-3  # The most steps, and the gain in nats a subject at which they stop
_DAMPING = 1e-4  # Of a weight's own information, since ingredients are much alike


class MixedModelComponents:
    """Of a `model` of layers, and of what it leaves of a sample, in at `most` so many modes for each way."""

    def __init__(self, model: Model, trend: Trend, sample: Sample, residuals: Array, most: int) -> None:
        self.model, self.parts, self.covariances, n = model, [], [], trend.n
        for component, (shown, noise) in zip(Component, contrasts(sample, residuals), strict=True):
            part = at_rest(model.wandering() if component else model.baseline(), trend, component)
            share = (
                np.sqrt(noise) * model.observation_sd / (rms(shown) or np.inf) if component < Component.ERROR else 0.0
            )
            size = np.sqrt(np.trace(dense(VarianceComponents(part, shown, 0).linear.covariance)) / n) or 1.0
            part = replace(part, observation_sd=float(size * np.clip(share, *_NOISE_SHARES)))
            self.parts.append(VarianceComponents(part, shown, most))
            *own, _ = map(dense, self.parts[-1].covariances())
            self.covariances.append(np.array([*own, *[np.eye(n)] * (component == Component.ERROR)]))
        self.sizes = [np.trace(x, axis1=1, axis2=2) / n for x in self.covariances]
        for covariances, sizes in zip(self.covariances, self.sizes, strict=True):
            covariances /= np.where(sizes, sizes, 1)[:, None, None]

    def split(self, values: Array) -> list[Array]:
        """A part for each way. The values are all the weights, and then the pivot."""
        return np.split(values[:-1], np.cumsum([len(x) for x in self.sizes])[:-1])

    def structure(self, values: Array) -> ComponentCovariances:
        pairs = zip(self.split(values), self.covariances, strict=True)
        return ComponentCovariances(np.array([np.tensordot(*pair, 1) for pair in pairs]), values[-1])

    def fitted(self) -> Array:
        """The values that leave the model as it is."""
        values = np.zeros(sum(map(len, self.sizes)) + 1)
        for weights, sizes, part in zip(self.split(values), self.sizes, self.parts[: Component.SLOPE], strict=False):
            weights[: len(part.model.layers)] = sizes[: len(part.model.layers)]
        values[-2] = self.model.observation_sd**2
        return values

    def mixed(self, values: Array) -> Model:
        """The model that has their `structure`."""
        assert self.model.course
        weights, structure, n = self.split(values), self.structure(values).covariances, self.model.template.size
        baseline, wandering = (
            part.mixed(Weights.of(np.append(own / np.where(sizes, sizes, np.inf), 1)))
            for part, own, sizes in zip(self.parts[: Component.SLOPE], weights, self.sizes, strict=False)
        )
        slopes = structure[Component.SLOPE] if weights[Component.SLOPE].any() else None
        error = structure[Component.ERROR] - values[-2] * np.eye(n) if weights[Component.ERROR][:-1].any() else None
        course = replace(self.model.course, slopes=slopes, pivot=float(values[-1]), error=error)
        return replace(self.model.with_parts(baseline, wandering), course=course, observation_sd=np.sqrt(values[-2]))


@dataclass(frozen=True)
class Fold:
    """What a fit would have been without some subjects."""

    components: MixedModelComponents
    trend: Trend
    residuals: Array  # Of all the rows
    left_out: Sequence[Batch]

    def marginals(self, values: Array) -> list[MarginalGaussian]:
        structure = self.components.structure(values)
        return [MarginalGaussian(batch, self.trend, structure) for batch in self.left_out]


def _derivatives(values: Array, tails: float, fold: Fold) -> Derivatives:
    structure, changes = fold.components.structure(values), fold.components.covariances
    return summed(
        [MarginalGaussian(x, fold.trend, structure).derivatives(fold.residuals, changes, tails) for x in fold.left_out]
    )


def best_values(
    folds: Sequence[Fold], values: Array, bounds: Array, tails: float | None, pool: Pool
) -> tuple[Array, float, Distances]:
    """Starting from these, within `bounds` `(2, values)`. Also the `tails`, if None, and how the subjects fare."""

    def at(values: Array, tails: float) -> Derivatives:
        return summed(pool.nearby().map(partial(_derivatives, values, tails), folds))

    values, heaviness, length = np.clip(values, *bounds), tails or TAILS_RANGE[1], 1.0
    found = at(values, heaviness)
    for _ in range(_ITERATIONS):
        step, before = length * _newton(found, bounds - values), found.distances.log_density(heaviness).sum()
        new_tails = tails or found.distances.best_tails(TAILS_RANGE)
        gain = found.gradient @ step / 2 + found.distances.log_density(new_tails).sum() - before
        if gain < _NO_GAIN * len(found.distances.squared):
            break
        trial = at(moved := _snapped(values + step, bounds), new_tails)
        if trial.distances.log_density(new_tails).sum() > before:
            values, heaviness, found, length = moved, new_tails, trial, min(2 * length, 1)
        else:
            length /= 4
    return values, heaviness, found.distances


def _newton(found: Derivatives, room: Array) -> Array:
    """The best step within `room` `(2, values)`. In the weights themselves, it can take one to nothing at once."""
    free = (room[1] > room[0]) & (found.information.diagonal() > 0)
    unit, step = found.information.diagonal()[free] ** -0.5, np.zeros(len(free))
    if free.any():
        scaled = found.information[np.ix_(free, free)] * np.outer(unit, unit)
        root = np.linalg.cholesky(scaled + _DAMPING * np.eye(len(unit)))
        goal = np.linalg.solve(root, unit * found.gradient[free])
        step[free] = unit * lsq_linear(root.T, goal, tuple(room[:, free] / unit), "bvls").x
    return np.clip(step, *room)


def _snapped(values: Array, bounds: Array) -> Array:
    """On a bound, if only rounding keeps one off it."""
    near = np.abs(values - bounds) <= 1e-12 * (bounds[1] - bounds[0])
    return np.select(list(near), list(bounds), values)
