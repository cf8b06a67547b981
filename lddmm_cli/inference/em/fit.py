"""Maximum likelihood by Monte Carlo EM, with the innovations of guided bridges as the missing data.

The E-step weighs bridges to every shape. The M-step is one damped Newton step on Q, with the Fisher information
of the linearised model for its curvature. The answer is the mean of the last iterates.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool
from ...shapes.statistics import spread
from ..bridges.grid import StepTrials, bridge_steps
from ..linear.fit import allow_for_drift, fit_gaussian
from ..linear.linearised import linearised
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.uncertainty import regularised_inverse, standard_errors
from ..parameters.vector import Parameters
from .e_step import e_step
from .m_step import em_sensitivity, m_step
from .state import COLUMNS, EMState

_WORKABLE = 2.0  # The least median effective sample that an E-step can go on.
_FLOOR_RISE = 1.2  # Small, since whatever the floor gains is lost to the model.
_PROBE_SHAPES, _PROBE_STEPS = 16, 10  # Of the trial E-step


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
    while not state.finished(options.tolerance, options.max_iterations):
        checkpoint(state)
        pool.report("EM", len(state.history), options.max_iterations)
        theta, dt = state.theta[-1], bridge_steps(model.time, state.steps)
        expectation = e_step(parameters, theta, y, dt, options.bridges, (seed, len(state.history)), pool)
        state = m_step(parameters, state, expectation, len(y))
    checkpoint(state)
    return _conclude(parameters, state, y, options)


def _start(parameters: Parameters, y: Array, options: EMOptions, seed: int, pool: Pool) -> EMState:
    """The linearised fit. Where bridges collapse under it, the floor of an estimated observation_sd rises."""
    theta = parameters.vector(parameters.base)
    linearised(parameters.integrator(theta)).require_reach(y)
    probe, dt = y[:: -(-len(y) // _PROBE_SHAPES)], bridge_steps(parameters.base.time, _PROBE_STEPS)
    while True:
        theta = fit_gaussian(parameters, np.maximum(theta, parameters.lower), y)
        start = allow_for_drift(parameters, theta)
        model = parameters.model(start)
        if OBSERVATION_SD not in parameters or model.observation_sd > parameters.spread / _FLOOR_RISE:
            break
        if e_step(parameters, start, probe, dt, options.bridges, (seed, 0), pool).ess >= _WORKABLE:
            break
        parameters.set_floor(_FLOOR_RISE * model.observation_sd)
    steps = options.steps or StepTrials(model).enough()
    return EMState(
        steps,
        parameters.observation.floor,
        1.0,
        start[None],
        np.empty((0, parameters.size)),
        np.empty((0, len(COLUMNS))),
    )


def _conclude(parameters: Parameters, state: EMState, y: Array, options: EMOptions) -> EMFit:
    theta = state.theta[-state.window :].mean(0)
    information = em_sensitivity(parameters, theta).total_information(y)
    errors = standard_errors(parameters, theta, regularised_inverse(information + parameters.prior), information)
    widening = np.hypot(1, min(state.trace["monte_carlo_error"][-1], 1))
    return EMFit(
        model=parameters.model(theta),
        converged=bool(state.error <= options.tolerance),
        steps=state.steps,
        floor=state.floor,
        standard_errors={key: np.asarray(widening * error) for key, error in errors.items()},
        trace=state.trace,
        iterates=[parameters.model(row) for row in state.theta[:-1]],
    )
