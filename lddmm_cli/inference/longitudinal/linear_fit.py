"""Implement maximum likelihood for the linear mixed model, by generalised least squares and average information."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import compress
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.sample import Sample
from ..covariance.linalg import blocks, diagonal, invert
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.weights import Derivatives
from ..linear.fit import LinearOptions, without_duplicate_layers
from ..linear.linearised import linearised
from ..linear.scoring import NEAR, Ascent
from ..parameters.kind import Key
from ..parameters.newton import backtrack, corrected
from ..parameters.start import BENDS, MOMENTUM, TEMPLATE
from ..parameters.vector import Parameters, keys
from .changes import FieldChanges, MatrixChanges, contracted
from .cohort import Batch, times_of
from .marginal import MarginalGaussian
from .mixed_model import Component, ComponentCovariances, at_rest, component_covariances
from .trend import Trend, interpolated

TREND = TEMPLATE, MOMENTUM, BENDS
# The most steps of Gauss and Newton, and the gain in nats at which they stop
_ROUNDS = 8
_SETTLED = 0.5
_STALE = 3  # Iterations, for which one information serves
# Subjects, and coordinates for each parameter. With the latter, standard errors come out some 4% too large.
_ENOUGH_ROUGH = (12, 4)
_ENOUGH = (30, 13)
_VAGUE = 1e-9  # Of a block's information. It holds at zero what the data say nothing of, such as the pose.


class Normal(NamedTuple):
    """Hold the normal equations of the trend's theta, and then of the effects."""

    information: Array
    gradient: Array
    log_likelihood: float

    @classmethod
    def sum(cls, parts: Iterable["Normal"]) -> "Normal":
        return reduce(lambda a, b: cls._make(map(add, a, b)), parts)


class GridNormal(NamedTuple):
    """Hold the normal equations of a trend that is straight between some `times`: in its shapes there, and effects."""

    times: Array
    values: Array  # Of those, where the gradient was taken
    normal: Normal


class TrendFit(NamedTuple):
    model: Model
    sample: Sample  # With its effects
    curvature: Array  # In the trend's theta, and then the effects
    evidence: float  # The log-likelihood, with the trend's prior integrated over, by Laplace's approximation


@dataclass(frozen=True)
class LinearFit:
    """Fit the `estimated` parameters to the batches of a sample, alternating between the trend and the noise."""

    sample: Sample
    batches: Sequence[Batch]
    estimated: Collection[Key]
    spread: float
    prior_sd: float | None
    floor: float
    pool: Pool = SERIAL
    _last_trend: list[Trend | None] = field(default_factory=lambda: [None])

    def parameters(self, model: Model, of_trend: bool | None = None) -> Parameters:
        """Choose all the estimated parameters, or only those that are, or are not, of the trend."""
        chosen = [key for key in keys(model) if key in self.estimated and of_trend in (None, key in TREND)]
        parameters = Parameters(model, chosen, self.spread, self.prior_sd)
        parameters.set_floor(self.floor)
        return parameters

    def trend(self, model: Model) -> Trend:
        """Successive steps ask for the same trend, under other noise. So the last is kept."""
        last = self._last_trend[0]
        if not (last and last.is_of(model)):
            last = self._last_trend[0] = Trend(model, times_of(self.sample))
        return last

    def normal(self, model: Model, structure: ComponentCovariances | None = None) -> Normal:
        trend = self.trend(model)
        n = model.template.size
        structure = structure or component_covariances(model, trend)
        residuals = trend.residuals(self.sample)
        if not model.kernel_scale:  # The trend is then straight between its knots.
            return self.normal_from(self.on_grid(model, structure, stretches=1), model)

        def of(batch: Batch) -> Normal:
            marginal = MarginalGaussian(batch, trend, structure)
            blocks = self._responses(trend, batch.times)
            blocks += [np.multiply.outer(column[batch.rows], np.eye(n)) for column in self.sample.x.T]
            design = np.concatenate([np.empty((*batch.rows.shape, n, 0)), *blocks], -1)
            (found, forces) = marginal.weighed(residuals)
            return Normal(marginal.gram(design), np.tensordot(forces, design, 3), found.log_density().sum())

        return Normal.sum(self.pool.nearby().map(of, self.batches))

    def _responses(self, trend: Trend, times: Array) -> list[Array]:
        wanted = [key in self.estimated for key in (TEMPLATE, MOMENTUM, *[BENDS] * len(trend.knots))]
        return [self.spread * x for x in compress(trend.responses(times), wanted)]

    def on_grid(self, model: Model, structure: ComponentCovariances, stretches: int) -> GridNormal:
        """Sum up the data at the knots, and at the ends of so many even `stretches`."""
        trend = self.trend(model)
        times = np.union1d(np.linspace(trend.clock[0], trend.clock[-1], stretches + 1), trend.knots)
        residuals = trend.residuals(self.sample)

        def of(batch: Batch) -> Normal:
            marginal = MarginalGaussian(batch, trend, structure)
            found, forces = marginal.weighed(residuals)
            x = np.concatenate(
                [interpolated(times, np.eye(len(times)), batch.times), self.sample.x[batch.rows]], axis=-1
            )
            return Normal(
                marginal.gram_of_scalars(x),
                np.tensordot(x, forces, ((0, 1), (0, 1))).ravel(),
                found.log_density().sum(),
            )

        return GridNormal(times, self._values(trend, times), Normal.sum(self.pool.nearby().map(of, self.batches)))

    def _values(self, trend: Trend, times: Array) -> Array:
        return np.concatenate([trend.mean(times), self.sample.effects], axis=None)

    def normal_from(self, grid: GridNormal, model: Model) -> Normal:
        """Find the normal equations without going over the data again. A trend that curves makes them approximate."""
        trend = self.trend(model)
        (information, gradient, value) = grid.normal
        responses = np.concatenate([np.empty((len(grid.times), trend.n, 0)), *self._responses(trend, grid.times)], -1)
        jacobian = block_diag(np.concatenate(responses), np.eye(self.sample.effects.size))
        move = self._values(trend, grid.times) - grid.values
        left = gradient - information @ move
        return Normal(jacobian.T @ information @ jacobian, left @ jacobian, value + float((gradient + left) @ move) / 2)

    def curvature(self, parameters: Parameters, normal: Normal) -> Array:
        """Return the information, with the prior's."""
        size = parameters.size
        n = parameters.base.template.size
        levels = normal.information.diagonal().reshape(-1, n).mean(1)
        curvature = normal.information + np.diag(np.repeat(_VAGUE * np.where(levels, levels, 1), n))
        curvature[:size, :size] += parameters.prior.to_array()
        return curvature

    def stepped(self, parameters: Parameters, model: Model, normal: Normal) -> tuple[Model, Sample, float]:
        """Take one Gauss-Newton step, and return the gain that it promises too."""
        theta = parameters.vector(model)
        gradient = normal.gradient.copy()
        gradient[: len(theta)] -= parameters.prior @ theta
        step = np.linalg.solve(self.curvature(parameters, normal), gradient)
        effects = self.sample.effects + step[len(theta) :].reshape(self.sample.effects.shape)
        moved = parameters.model(theta + step[: len(theta)])
        return moved, replace(self.sample, effects=effects), float(step @ gradient) / 2

    def fit_trend(
        self, model: Model, source: ComponentCovariances | GridNormal | None = None, rounds: int = _ROUNDS
    ) -> TrendFit:
        """Fit the trend and the fixed effects: under given covariances, or those at the start, or else to a grid."""
        parameters = self.parameters(model, True)
        fit = self
        source = source or component_covariances(model, self.trend(model))
        for _ in range(rounds):
            normal = fit.normal_from(source, model) if isinstance(source, GridNormal) else fit.normal(model, source)
            value = normal.log_likelihood - parameters.penalty(parameters.vector(model))
            model, sample, gain = fit.stepped(parameters, model, normal)
            fit = replace(fit, sample=sample)
            if (
                gain < max(_SETTLED, NEAR * len(normal.gradient) / 4) or not model.kernel_scale
            ):  # Without a kernel, the trend is linear in all of it.
                break
        doubt = np.linalg.slogdet(curvature := self.curvature(parameters, normal))[1] / 2
        return TrendFit(model, fit.sample, curvature, value + gain - doubt)

    def noise_derivatives(self, parameters: Parameters, theta: Array, trend: Trend, share: float = 1.0) -> Derivatives:
        """Differentiate the log-likelihood in the theta of noise `parameters`.

        The information costs more than all the rest, and is estimated from this `share` of the subjects.
        """
        model = parameters.model(theta)
        residuals = trend.residuals(self.sample)
        structure = component_covariances(model, trend)
        changes = list(_changes(parameters, theta, trend))

        def of(task: tuple[Batch, bool]) -> Derivatives:
            marginal = MarginalGaussian(task[0], trend, structure)
            found, forces = marginal.weighed(residuals)
            information = marginal.information(forces, changes, np.inf + found.squared) if task[1] else np.zeros(())
            return Derivatives(found, marginal.gradient(forces), information)

        sizes = np.array([x.rows.size for x in self.batches])
        # Even shares of the visits, as near as whole batches allow
        chosen = np.diff(np.ceil(min(share, 1) * np.arange(len(sizes) + 1))) > 0
        found = Derivatives.sum(self.pool.nearby().map(of, list(zip(self.batches, chosen, strict=True))))
        information = found.information * sizes.sum() / sizes[chosen].sum() if share else np.zeros((0, 0))
        return Derivatives(found.distances, contracted(found.gradient, changes), information)

    def share_for(self, parameters: Parameters, rough: bool) -> float:
        """Choose the share of the subjects whose information serves a `rough` Newton step, or standard errors."""
        subjects, each = _ENOUGH_ROUGH if rough else _ENOUGH
        return max(subjects / (self.sample.subjects.max() + 1), each * parameters.size / self.sample.shapes.size)

    def fit_noise(self, model: Model, options: LinearOptions) -> tuple[Model, Ascent]:
        parameters = self.parameters(model, False)
        trend = self.trend(model)
        theta = np.clip(parameters.vector(model), parameters.lower, parameters.upper)
        climb = partial(self._climb, parameters, trend, options)
        found = without_duplicate_layers(parameters, theta, climb(theta), climb)
        return parameters.model(found.theta), found

    def _climb(self, parameters: Parameters, trend: Trend, options: LinearOptions, theta: Array) -> Ascent:
        def evaluate(theta: Array, curved: bool = True) -> tuple[float, Derivatives]:
            found = self.noise_derivatives(
                parameters, theta, trend, self.share_for(parameters, rough=True) if curved else 0
            )
            return found.distances.log_density().sum() - parameters.penalty(theta), found

        value, found = evaluate(theta)
        trace = [value + parameters.penalty(theta)]
        while parameters.size and len(trace) <= options.max_iterations:
            if found.information.size:
                curvature = one_block(found.information) + parameters.prior
                thetas = []
                gradients = []
            thetas.append(theta)
            gradients.append(gradient := found.gradient - parameters.prior @ theta)
            step = parameters.newton(theta, gradient, corrected(curvature, thetas, gradients))
            trial = partial(evaluate, curved=not len(trace) % _STALE)
            promised = gradient @ step / 2
            if promised < options.tolerance**2 / 2 * parameters.size or not (
                better := backtrack(trial, theta, step, value)
            ):
                return Ascent(theta, trace, bool(promised < NEAR * parameters.size))
            theta, gain, found = better
            value += gain
            trace.append(value + parameters.penalty(theta))
        return Ascent(theta, trace, not parameters.size)


def one_block(information: Array) -> BlockPlusLowRank:
    return BlockPlusLowRank.of(information[None])


def _changes(parameters: Parameters, theta: Array, trend: Trend) -> Iterator[FieldChanges | MatrixChanges]:
    """Yield the derivatives of the covariances in each parameter, in the order of theta."""
    model = parameters.model(theta)
    n = trend.n
    linears = [
        linearised(Integrator(at_rest(model, trend, component))) for component in (Component.BASELINE, Component.WANDER)
    ]
    for member, part in parameters:
        layer = model.layers[member.key.layer or 0]
        effect = member.effect(theta[part], linears[layer.in_time])
        component = Component.ERROR if member.key.layer is None else Component(layer.in_time)
        if effect.fields is not None:
            U = linears[layer.in_time].unit_noise(layer)[0].reshape(n, len(effect.fields), -1)
            yield FieldChanges(component, U.swapaxes(0, 1).copy(), effect.fields)
        if effect.covariance is not None:
            yield MatrixChanges(component, effect.covariance[None])


def effect_errors(fit: LinearFit, model: Model) -> Array:
    """Return the standard errors of the effects under the linear mixed model, with the trend estimated too."""
    parameters = fit.parameters(model, of_trend=True)
    covariance = invert(fit.curvature(parameters, fit.normal(model)))[0][parameters.size :, parameters.size :]
    variances = diagonal(ObservedSubspace.complete(model).covariance(blocks(covariance, model.template.size)))
    return np.sqrt(variances * model.mean_factor).reshape(fit.sample.effects.shape)
