"""Maximum likelihood by Monte Carlo EM, with the innovations of guided bridges as the missing data.

The E-step weighs bridges to every shape. The M-step is one damped Newton step on Q, with the Fisher information
of the linearised model for its curvature. The answer is the mean of the last iterates.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.integrator import padded
from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool, Purpose, stream
from ...shapes.statistics import spread
from ..bridges.batches import innovations
from ..bridges.grid import StepTrials, bridge_steps
from ..bridges.ladder import Ladder, Rung, scatter
from ..linear.fit import allow_for_drift, fit_gaussian
from ..linear.linearised import linearised
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.uncertainty import regularised_inverse, standard_errors
from ..parameters.vector import RIDGE, Parameters
from .audit import MOST_BIAS, audit
from .e_step import e_step
from .m_step import em_sensitivity, m_step
from .sampling import LIMITS, Effort, Trail
from .state import COLUMNS, EMState

_MOVES = 2  # Of a chain in each iteration, at first
_DOUBLINGS = 2  # The most times that the E-step's effort is doubled
_PROBES = 8  # Shapes, from which the first rung is chosen
_WORKABLE = 10.0  # The most scatter in the best guide's log weights that chains overcome in good time.
_RAISED_FLOOR = 0.2  # Of the spread. Whatever the floor gains is lost to the model.


@dataclass(frozen=True)
class EMOptions:
    bridges: int = 16
    steps: int | None = None  # None: as many as the starting model needs
    max_iterations: int = 60
    tolerance: float = 0.2  # In standard errors
    amplitude_prior: float | None = 0.5


@dataclass(frozen=True)
class EMFit:
    model: Model
    converged: bool
    steps: int
    floor: float  # Of an estimated observation_sd
    standard_errors: dict[Key, Array]
    trace: dict[str, Array]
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
    checkpoint: Callable[[EMState], None] = lambda state: None,
) -> EMFit:
    """Fit the `estimated` parameters to shapes `(n, N, d)`, starting from `model` or going on from `state`."""
    options, y = options or EMOptions(), shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    state = state or _start(parameters, y, options, seed, pool)
    parameters.set_floor(state.floor)
    while len(state.history) < options.max_iterations and not _settled(state, options):
        checkpoint(state)
        pool.report("EM", len(state.history), options.max_iterations)
        dt, key = bridge_steps(model.time, state.steps), (seed, len(state.history))
        effort = Effort(padded(options.bridges) << state.doublings, _MOVES << state.doublings)
        expectation = e_step(parameters, state.theta[-1], y, dt, effort, state.trails, key, pool)
        state = m_step(parameters, state, expectation, len(y))
        if state.error <= options.tolerance:
            state = replace(state, bias=_bias(parameters, state, y, dt, effort, key, pool))
        may_double = state.doublings < _DOUBLINGS and len(state.history) < options.max_iterations
        if may_double and _settled(state, options) and not _converged(state, options):
            state = replace(state, doublings=state.doublings + 1, since=len(state.history), bias=np.nan)
    checkpoint(state)
    return _conclude(parameters, state, y, options)


def _settled(state: EMState, options: EMOptions) -> bool:
    """Whether more iterations at this effort would be of no use."""
    return state.error <= options.tolerance or state.hopeless(options.tolerance, options.max_iterations)


def _converged(state: EMState, options: EMOptions) -> bool:
    return bool(state.error <= options.tolerance and state.bias <= MOST_BIAS)


def _bias(
    parameters: Parameters, state: EMState, y: Array, dt: Array, effort: Effort, key: tuple[int, int], pool: Pool
) -> float:
    theta = state.theta[-1]
    free = parameters.free(theta, state.gradient[-state.window :].mean(0))
    information = len(y) * em_sensitivity(parameters, theta).information() + parameters.prior
    covariance = information.plus_diagonal(RIDGE).restricted(free).invert()[0].restricted(free, 0.0)
    return audit(parameters, theta, y, dt, effort, state.trails, covariance, key, pool)


def _start(parameters: Parameters, y: Array, options: EMOptions, seed: int, pool: Pool) -> EMState:
    """The linearised fit. Where it is far beyond any guide, the floor of an estimated observation_sd rises."""
    theta = parameters.vector(parameters.base)
    linearised(parameters.integrator(theta)).require_reach(y)
    probes, raised = list(enumerate(y[:: -(-len(y) // _PROBES), None])), _RAISED_FLOOR * parameters.spread
    while True:
        theta = fit_gaussian(parameters, np.maximum(theta, parameters.lower), y)
        start = allow_for_drift(parameters, theta)
        model = parameters.model(start)
        steps = options.steps or StepTrials(model).enough()
        ladder = Ladder(parameters.integrator(start), bridge_steps(model.time, steps))
        rungs, scatters = zip(*pool.map(partial(_probe, ladder, seed), probes), strict=True)
        at_most = parameters.observation.floor == raised or model.observation_sd >= raised
        if OBSERVATION_SD not in parameters or at_most or np.median(scatters) <= _WORKABLE:
            break
        parameters.set_floor(raised)
    # A shape can only climb, so all start low.
    trails = tuple(Trail(int(rung)) for rung in np.maximum(ladder.lowest(y), sorted(rungs)[len(rungs) // 4]))
    history = np.empty((0, parameters.size)), np.empty((0, len(COLUMNS)))
    return EMState(steps, parameters.observation.floor, 1.0, start[None], *history, trails)


def _probe(ladder: Ladder, seed: int, task: tuple[int, Array]) -> tuple[int, float]:
    """The first rung that will do for one shape, and the scatter of the last log weights that were tried."""
    index, y = task
    z = innovations([stream(seed, Purpose.EM, 0, index, 1)], ladder.integrator, len(ladder.dt), padded(1))
    rung, found = ladder.lowest(y)[0], np.inf
    while rung < Rung.TEMPERED:
        with np.errstate(all="ignore"):
            found = scatter(ladder.guide(rung, y).sweep(z).log_weight)[0]
        if found <= ladder.limit(rung, LIMITS):
            break
        rung = ladder.above(rung)
    return rung, found


def _conclude(parameters: Parameters, state: EMState, y: Array, options: EMOptions) -> EMFit:
    theta = state.theta[-state.window :].mean(0)
    information = em_sensitivity(parameters, theta).total_information(y)
    errors = standard_errors(parameters, theta, regularised_inverse(information + parameters.prior), information)
    widening = np.hypot(1, min(state.trace["monte_carlo_error"][-1], 1))
    return EMFit(
        model=parameters.model(theta),
        converged=_converged(state, options),
        steps=state.steps,
        floor=state.floor,
        standard_errors={key: np.asarray(widening * error) for key, error in errors.items()},
        trace=state.trace,
        iterates=[parameters.model(row) for row in state.theta[:-1]],
        bias=state.bias,
        rungs=np.array([trail.rung for trail in state.trails]),
    )
