"""Maximum likelihood for the linear mixed model, by generalised least squares and average information."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool
from ...shapes.sample import Sample
from ..covariance.linalg import blocks, diagonal, invert
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.weights import Derivatives
from ..linear.fit import NEAR, Ascent, without_duplicate_layers
from ..linear.linearised import linearised
from ..parameters.kind import Key
from ..parameters.newton import backtrack
from ..parameters.start import BENDS, MOMENTUM, TEMPLATE
from ..parameters.vector import Parameters, keys
from .cohort import Batch, times_of
from .mixed_model import Component, ComponentCovariances, MarginalGaussian, at_rest, component_covariances
from .trend import Trend

TREND = TEMPLATE, MOMENTUM, BENDS
_ROUNDS, _SETTLED = 8, 0.5  # The most steps of Gauss and Newton, and the gain in nats at which they stop
_NO_GAIN = 1e-3  # Likewise for the noise, in nats for each parameter
_STALE = 2  # Iterations, for which one information serves: it costs more than all the rest.
_VAGUE = 1e-9  # Of a block's information. It holds at zero what the data say nothing of, such as the pose.


class Normal(NamedTuple):
    """The normal equations of the trend's theta, and then of the effects."""

    information: Array
    gradient: Array
    log_likelihood: float

    @classmethod
    def sum(cls, parts: Iterable["Normal"]) -> "Normal":
        return reduce(lambda a, b: cls._make(map(add, a, b)), parts)


class TrendFit(NamedTuple):
    model: Model
    sample: Sample  # With its effects
    curvature: Array  # In the trend's theta, and then the effects
    evidence: float  # The log-likelihood, with the trend's prior integrated over, by Laplace's approximation


@dataclass(frozen=True)
class LinearFit:
    """Fits the `estimated` parameters to the batches of a sample, alternating between the trend and the noise."""

    sample: Sample
    batches: Sequence[Batch]
    estimated: Collection[Key]
    spread: float
    prior_sd: float | None
    floor: float
    pool: Pool = SERIAL

    def parameters(self, model: Model, of_trend: bool | None = None) -> Parameters:
        """Choose all the estimated parameters, or only those that are, or are not, of the trend."""
        chosen = [key for key in keys(model) if key in self.estimated and of_trend in (None, key in TREND)]
        parameters = Parameters(model, chosen, self.spread, self.prior_sd)
        parameters.set_floor(self.floor)
        return parameters

    def trend(self, model: Model) -> Trend:
        return Trend(model, times_of(self.sample))

    def normal(self, model: Model, structure: ComponentCovariances | None = None) -> Normal:
        trend, n = self.trend(model), model.template.size
        structure, residuals = structure or component_covariances(model, trend), trend.residuals(self.sample)
        wanted = [key in self.estimated for key in (TEMPLATE, MOMENTUM, *[BENDS] * len(trend.knots))]

        def of(batch: Batch) -> Normal:
            marginal, gap = MarginalGaussian(batch, trend, structure), batch.stacked(residuals)
            blocks = [self.spread * x for x, used in zip(trend.responses(batch.times), wanted, strict=True) if used]
            blocks += [np.multiply.outer(column[batch.rows], np.eye(n)) for column in self.sample.x.T]
            design = np.concatenate([np.empty((*batch.rows.shape, n, 0)), *blocks], -1).reshape(*gap.shape, -1)
            weighed = (marginal.precision @ design).reshape(gap.size, -1)
            value = marginal.distances(residuals).log_density().sum()
            return Normal(design.reshape(weighed.shape).T @ weighed, gap.ravel() @ weighed, value)

        return Normal.sum(self.pool.nearby().map(of, self.batches))

    def curvature(self, parameters: Parameters, normal: Normal) -> Array:
        """The information, with the prior's."""
        size, n = parameters.size, parameters.base.template.size
        levels = normal.information.diagonal().reshape(-1, n).mean(1)
        curvature = normal.information + np.diag(np.repeat(_VAGUE * np.where(levels, levels, 1), n))
        curvature[:size, :size] += parameters.prior.to_array()
        return curvature

    def stepped(self, parameters: Parameters, model: Model, normal: Normal) -> tuple[Model, Sample, float]:
        """Take one Gauss-Newton step, and return the gain that it promises too."""
        theta, gradient = parameters.vector(model), normal.gradient.copy()
        gradient[: len(theta)] -= parameters.prior @ theta
        step = np.linalg.solve(self.curvature(parameters, normal), gradient)
        effects = self.sample.effects + step[len(theta) :].reshape(self.sample.effects.shape)
        moved = parameters.model(theta + step[: len(theta)])
        return moved, replace(self.sample, effects=effects), float(step @ gradient) / 2

    def fit_trend(self, model: Model, structure: ComponentCovariances | None = None) -> TrendFit:
        """Fit the trend and the fixed effects. The covariances stay as they are at the start."""
        parameters = self.parameters(model, True)
        fit = self
        structure = structure or component_covariances(model, self.trend(model))
        for _ in range(_ROUNDS):
            normal = fit.normal(model, structure)
            value = normal.log_likelihood - parameters.penalty(parameters.vector(model))
            model, sample, gain = fit.stepped(parameters, model, normal)
            fit = replace(fit, sample=sample)
            if gain < _SETTLED or not model.kernel_scale:  # Without a kernel, the trend is linear in all of it.
                break
        doubt = np.linalg.slogdet(curvature := self.curvature(parameters, normal))[1] / 2
        return TrendFit(model, fit.sample, curvature, value + gain - doubt)

    def noise_derivatives(self, parameters: Parameters, theta: Array, trend: Trend, curved: bool = True) -> Derivatives:
        """Differentiate the log-likelihood in the theta of noise `parameters`."""
        model, residuals = parameters.model(theta), trend.residuals(self.sample)
        structure, found = component_covariances(model, trend), list(_changes(parameters, theta, trend))
        none = structure.covariances[:0]
        changes = [np.concatenate([none, *(x for its, _, x in found if its == one)]) for one in Component]
        order = np.argsort(
            [place for component in Component for its, places, _ in found if its == component for place in places]
        )

        def of(batch: Batch) -> Derivatives:
            return MarginalGaussian(batch, trend, structure).derivatives(residuals, changes, curved=curved)

        distances, gradient, information = Derivatives.sum(self.pool.nearby().map(of, self.batches))
        return Derivatives(distances, gradient[order], information[np.ix_(order, order)] if curved else information)

    def fit_noise(self, model: Model, iterations: int) -> tuple[Model, Ascent]:
        parameters, trend = self.parameters(model, False), self.trend(model)
        theta = np.clip(parameters.vector(model), parameters.lower, parameters.upper)
        found = without_duplicate_layers(parameters, theta, partial(self._climb, parameters, trend, iterations))
        return parameters.model(found.theta), found

    def _climb(self, parameters: Parameters, trend: Trend, iterations: int, theta: Array) -> Ascent:
        def evaluate(theta: Array, curved: bool = True) -> tuple[float, Derivatives]:
            found = self.noise_derivatives(parameters, theta, trend, curved)
            return found.distances.log_density().sum() - parameters.penalty(theta), found

        value, found = evaluate(theta)
        trace = [value + parameters.penalty(theta)]
        while parameters.size and len(trace) <= iterations:
            if found.information.size:
                curvature = one_block(found.information) + parameters.prior
            step = parameters.newton(theta, gradient := found.gradient - parameters.prior @ theta, curvature)
            trial, promised = partial(evaluate, curved=not len(trace) % _STALE), gradient @ step / 2
            if promised < _NO_GAIN * parameters.size or not (better := backtrack(trial, theta, step, value)):
                return Ascent(theta, trace, bool(promised < NEAR * parameters.size))
            theta, gain, found = better
            value += gain
            trace.append(value + parameters.penalty(theta))
        return Ascent(theta, trace, not parameters.size)


def one_block(information: Array) -> BlockPlusLowRank:
    return BlockPlusLowRank.of(information[None])


def _changes(parameters: Parameters, theta: Array, trend: Trend) -> Iterator[tuple[Component, range, Array]]:
    """Yield each parameter's variance component, its places in theta, and the derivatives `(places, n, n)`."""
    model, n = parameters.model(theta), trend.n
    linears = [
        linearised(Integrator(at_rest(model, trend, component))) for component in (Component.BASELINE, Component.WANDER)
    ]
    for member, part in parameters:
        layer, places = model.layers[member.key.layer or 0], range(part.start, part.stop)
        effect = member.effect(theta[part], linears[layer.in_time])
        component = Component.ERROR if member.key.layer is None else Component(layer.in_time)
        if effect.fields is not None:
            U = linears[layer.in_time].unit_noise(layer)[0].reshape(n, len(effect.fields), 1, -1).transpose(1, 2, 0, 3)
            yield component, places, (U @ effect.fields @ U.mT).reshape(-1, n, n)
        if effect.covariance is not None:
            yield component, places, effect.covariance[None]


def effect_errors(fit: LinearFit, model: Model) -> Array:
    """Return the standard errors of the effects under the linear mixed model, with the trend estimated too."""
    parameters = fit.parameters(model, of_trend=True)
    covariance = invert(fit.curvature(parameters, fit.normal(model)))[0][parameters.size :, parameters.size :]
    variances = diagonal(ObservedSubspace.complete(model).covariance(blocks(covariance, model.template.size)))
    return np.sqrt(variances * model.mean_factor).reshape(fit.sample.effects.shape)
