"""Implement maximum likelihood by Monte Carlo EM, with the innovations of guided bridges as the missing data.

The E-step weighs bridges to every shape. The M-step is one damped Newton step on Q, with the Fisher information
of the linearised model for its curvature. The answer is the mean of the later half of the iterates, once the
objective has stopped rising among them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ... import values as v
from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ...values import setting
from ..fit_result import Fit, FitTrace
from ..parameters.kind import Key
from ..parameters.uncertainty import free_covariance, regularised_inverse, standard_errors
from ..parameters.vector import Parameters
from .audit import MOST_BIAS, audit
from .e_step import e_step
from .initialisation import begin
from .m_step import m_step
from .observations import Observations, Shapes
from .sampling import SamplerBudget
from .state import EMState

SaveState = Callable[[EMState, Model], None]  # Called before each iteration, and after the last
_DOUBLINGS = 2  # The most times that the E-step's sampler budget is doubled


@dataclass(frozen=True)
class EMOptions(v.Options):
    bridges: int = setting(v.bridges, 16)
    steps: int | None = setting(v.words_or(v.steps, auto=None))  # None: as many as the starting model needs
    max_iterations: int = setting(v.integer(1), 60)
    tolerance: float = setting(v.positive, 0.2)  # In standard errors
    amplitude_prior: float | None = setting(v.prior, 0.5)


@dataclass(frozen=True)
class EMFit(Fit):
    iterates: list[Model]
    bias: float  # In standard errors; NaN if it was never checked
    rungs: np.ndarray  # Each shape's, at the end


def fit_em(
    model: Model,
    shapes: Array,
    estimated: Iterable[Key],
    options: EMOptions | None = None,
    seed: int = 0,
    pool: Pool = SERIAL,
    state: EMState | None = None,
    checkpoint: SaveState = lambda state, model: None,
) -> EMFit:
    """Fit the `estimated` parameters to shapes `(n, N, d)`, starting from `model` or going on from `state`."""
    options = options or EMOptions()
    y = shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    state = state or begin(parameters, y, options.steps, seed, pool)
    return iterate(Shapes(parameters, y), state, options, seed, pool, checkpoint)


def iterate(
    observations: Observations,
    state: EMState,
    options: EMOptions,
    seed: int,
    pool: Pool,
    checkpoint: SaveState,
) -> EMFit:
    parameters = observations.parameters
    y = observations.y
    parameters.set_floor(state.floor)
    parameters.hold_confounded_error(state.theta[0])
    while len(state.history) < options.max_iterations and not _settled(state, options):
        checkpoint(state, parameters.model(state.theta[-1]))
        pool.report("EM", len(state.history), options.max_iterations)
        theta = state.theta[-1]
        key = (seed, len(state.history))
        budget = SamplerBudget.of(options.bridges, state.doublings)
        factory = observations.factory(theta, state.steps)
        expectation = e_step(parameters, theta, y, factory, budget, state.samplers, key, pool)
        state = m_step(parameters, state, expectation, observations.information(theta))
        if _at_the_top(state, options):
            state = replace(state, bias=_bias(observations, state, budget, key, pool))
        may_go_on = len(state.history) < options.max_iterations and state.doublings < _DOUBLINGS
        if may_go_on and _settled(state, options) and not _converged(state, options):
            state = state.with_doubled_budget()
    checkpoint(state, parameters.model(state.theta[-1]))
    return _conclude(observations, state, options)


def _at_the_top(state: EMState, options: EMOptions) -> bool:
    """Tell whether the averaged iterates are near their Newton target, and the objective has stopped rising."""
    return bool(state.error <= options.tolerance and not state.rising)


def _settled(state: EMState, options: EMOptions) -> bool:
    """Tell whether more iterations at this sampler budget would be of no use."""
    return _at_the_top(state, options) or state.hopeless(options.tolerance, options.max_iterations)


def _converged(state: EMState, options: EMOptions) -> bool:
    return _at_the_top(state, options) and bool(state.bias <= MOST_BIAS)


def _bias(observations: Observations, state: EMState, budget: SamplerBudget, key: tuple[int, int], pool: Pool) -> float:
    parameters = observations.parameters
    theta = state.theta[-1]
    free = parameters.free(theta, state.gradient[-state.window :].mean(0))
    information = observations.information(theta) + parameters.prior
    covariance = free_covariance(information, free)
    factory = observations.factory(theta, state.steps)
    return audit(parameters, theta, observations.y, factory, budget, state.samplers, covariance, key, pool)


def _conclude(observations: Observations, state: EMState, options: EMOptions) -> EMFit:
    parameters = observations.parameters
    theta = state.estimate
    information = observations.information(theta, rough=False)
    errors = standard_errors(parameters, theta, regularised_inverse(information + parameters.prior), information)
    inflation = np.hypot(1, min(state.trace["monte_carlo_error"][-1], 1))
    return EMFit(
        model=parameters.model(theta),
        converged=_converged(state, options),
        steps=state.steps,
        floor=state.floor,
        standard_errors={key: np.asarray(inflation * error) for key, error in errors.items()},
        trace=FitTrace(**state.trace),
        iterates=[parameters.model(row) for row in state.theta[:-1]],
        bias=state.bias,
        maxima=[parameters.model(row) for row in state.maxima],
        rungs=np.array([sampler.rung for sampler in state.samplers]),
    )
