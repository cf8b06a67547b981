"""Fit by Monte Carlo EM, with the innovations of guided bridges as the missing data.

The E-step weighs bridges to every shape. The M-step is one damped Newton step on Q, with the Fisher information
of the linearised model for its curvature. The answer is the mean of the later half of the iterates, once the
objective has stopped rising among them. See "fit-em" in docs/methods/inference.md.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ... import values as v
from ...core.arrays import Array, Integers
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ...values import setting
from ..fit_result import Fit, FitTrace
from ..parameters.kind import Key
from ..parameters.uncertainty import covariance_of_free_entries, regularised_inverse, standard_errors
from ..parameters.vector import Parameters
from .audit import MAX_BIAS, audit
from .e_step import e_step
from .initialisation import find_initial_state
from .m_step import m_step
from .observations import Observations, ShapeObservations
from .sampling import SamplerBudget
from .state import EMState

# A function that is given the run's state and its latest model, before each iteration and after the last.
SaveState = Callable[[EMState, Model], None]

# The most times that the E-step's sampler budget is doubled. A bound on the cost, not tuned.
_MAX_DOUBLINGS = 2


@dataclass(frozen=True)
class EMOptions(v.Options):
    """Say how much work Monte Carlo EM does, and when it stops. These are keys of the config's `fit_em` section."""

    # The bridges to each shape in an E-step, before any doubling.
    bridges: int = setting(v.bridges, 16)
    # The time steps of a bridge, or None for as many as the starting model needs.
    steps: int | None = setting(v.words_or(v.steps, auto=None))
    # The run stops after this many iterations, converged or not.
    max_iterations: int = setting(v.integer(1), 60)
    # How near the averaged iterates must be to the maximum, in standard errors.
    tolerance: float = setting(v.positive, 0.2)
    # The width of the prior on the noise amplitudes, or None for no prior.
    amplitude_prior: float | None = setting(v.prior, 0.5)


@dataclass(frozen=True)
class EMFit(Fit):
    """Hold a fit by Monte Carlo EM: what every `Fit` has, and how the run and its sampler fared."""

    iterates: list[Model]  # The model at which each iteration's E-step was taken
    bias: float  # How far the sampler may have moved the estimates, in standard errors; NaN if it was never checked
    rungs: Integers  # (shapes,): the rung that each shape or series was on at the end


def _save_nothing(state: EMState, model: Model) -> None:
    """Stand in for a `SaveState` where no checkpoint is kept."""


def fit_em(
    model: Model,
    shapes: Array,
    estimated: Iterable[Key],
    options: EMOptions | None = None,
    seed: int = 0,
    pool: Pool = SERIAL,
    state: EMState | None = None,
    checkpoint: SaveState = _save_nothing,
) -> EMFit:
    """Fit a model's parameters to shapes by Monte Carlo EM, starting from the best linearised fit.

    Parameters
    ----------
    model
        Gives the structure, the values of the parameters that are held, and a first guess of the others.
    shapes
        `(shapes, N, d)`, which are NaN where a landmark is missing.
    estimated
        The parameters to estimate.
    options
        How much work to do, and when to stop.
    seed, pool
        The seed of the random numbers, and the workers. The result does not depend on the workers.
    state
        A saved state of an interrupted run, from which to go on exactly as that run would have.
    checkpoint
        Is called with the state and the latest model, before each iteration and after the last.
    """
    if options is None:
        options = EMOptions()
    y = shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    if state is None:
        state = find_initial_state(parameters, y, steps=options.steps, seed=seed, pool=pool)
    return run_em_iterations(
        ShapeObservations(parameters, y), state, options, seed=seed, pool=pool, checkpoint=checkpoint
    )


def run_em_iterations(
    observations: Observations,
    state: EMState,
    options: EMOptions,
    seed: int,
    pool: Pool,
    checkpoint: SaveState,
) -> EMFit:
    """Run EM iterations on shapes or series from a given `state`, until more would be of no use, and return the fit.

    If the run settles without converging, because the sampler is too biased or too noisy, the sampler's budget is
    doubled and the run goes on. `checkpoint` is called with the state and the latest model, before each iteration and
    after the last. The bounds of `observations.parameters` are changed to suit the state.
    """
    parameters = observations.parameters
    parameters.set_floor(state.floor)
    parameters.pin_confounded_observation_sd(state.theta[0])

    while state.iterations < options.max_iterations and not _has_settled(state, options):
        theta = state.theta[-1]
        checkpoint(state, parameters.model(theta))
        pool.report_progress("EM", state.iterations, options.max_iterations)

        key = (seed, state.iterations)
        budget = SamplerBudget.of(options.bridges, state.doublings)
        expectation = e_step(
            parameters,
            theta,
            observations.y,
            factory=observations.factory(theta, state.steps),
            budget=budget,
            samplers=state.samplers,
            key=key,
            pool=pool,
        )
        state = m_step(parameters, state, expectation, observations.information(theta))

        if _is_at_maximum(state, options):
            bias = _measure_bias(observations, state, budget, key=key, pool=pool)
            state = replace(state, bias=bias)
        if _needs_larger_budget(state, options):
            state = state.with_doubled_budget()

    checkpoint(state, parameters.model(state.theta[-1]))
    return _summarise_run(observations, state, options)


def _is_at_maximum(state: EMState, options: EMOptions) -> bool:
    """Tell whether the averaged iterates are near their Newton target, and the objective has stopped rising."""
    return bool(state.estimate_error <= options.tolerance and not state.is_rising)


def _has_settled(state: EMState, options: EMOptions) -> bool:
    """Tell whether more iterations at this sampler budget would be of no use."""
    return _is_at_maximum(state, options) or state.is_hopeless(options.tolerance, options.max_iterations)


def _has_converged(state: EMState, options: EMOptions) -> bool:
    """Tell whether the run is at the maximum, and its sampler has passed the audit."""
    return _is_at_maximum(state, options) and bool(state.bias <= MAX_BIAS)


def _needs_larger_budget(state: EMState, options: EMOptions) -> bool:
    """Tell whether the run has settled without converging, and may still go on with a costlier sampler."""
    may_go_on = state.iterations < options.max_iterations and state.doublings < _MAX_DOUBLINGS
    return may_go_on and _has_settled(state, options) and not _has_converged(state, options)


def _measure_bias(
    observations: Observations, state: EMState, budget: SamplerBudget, *, key: tuple[int, int], pool: Pool
) -> float:
    """Audit the sampler at the latest iterate, and return how far it may move the estimates, in standard errors."""
    parameters = observations.parameters
    theta = state.theta[-1]
    mean_gradient = state.gradient[-state.window :].mean(0)
    is_free = parameters.free_entries(theta, mean_gradient)
    information = observations.information(theta) + parameters.prior
    covariance = covariance_of_free_entries(information, is_free)

    factory = observations.factory(theta, state.steps)
    return audit(parameters, theta, observations.y, factory, budget, state.samplers, covariance, key, pool)


def _summarise_run(observations: Observations, state: EMState, options: EMOptions) -> EMFit:
    """Return the fit at the averaged iterates, with standard errors from the Fisher information there."""
    parameters = observations.parameters
    theta = state.estimate
    information = observations.information(theta, rough=False)
    covariance = regularised_inverse(information + parameters.prior)
    sampling_errors = standard_errors(parameters, theta, covariance, information)

    # The Monte Carlo error, which is in standard errors, is added in quadrature. It counts for at most one of them.
    monte_carlo_error = min(state.trace["monte_carlo_error"][-1], 1)
    inflation = np.hypot(1, monte_carlo_error)
    errors = {key: np.asarray(inflation * error) for key, error in sampling_errors.items()}

    return EMFit(
        model=parameters.model(theta),
        converged=_has_converged(state, options),
        steps=state.steps,
        floor=state.floor,
        standard_errors=errors,
        trace=FitTrace(**state.trace),
        iterates=[parameters.model(past_theta) for past_theta in state.theta[:-1]],
        bias=state.bias,
        maxima=[parameters.model(maximum) for maximum in state.maxima],
        rungs=np.array([sampler.rung for sampler in state.samplers]),
    )
