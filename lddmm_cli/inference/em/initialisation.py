"""Find where EM starts: its parameters, the floor of `observation_sd`, its time steps and each shape's rung.

The floor is the least value that an estimated `observation_sd` may take. Smooth outlines would drive it towards zero,
where bridges collapse.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.model import Model
from ...core.parallel import Pool, Purpose, random_stream
from ..bridges.grid import StepTrials
from ..bridges.innovations import draw_innovations
from ..bridges.proposals import ProposalFamily, ProposalLevel, log_weight_scatter
from ..linear.drift import correct_theta_for_drift
from ..linear.fit import LinearOptions, find_maxima
from ..linear.linearised import linearise_model
from ..linear.posterior import LinearPosterior
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.vector import Parameters
from .observations import ShapeObservations
from .sampling import SamplerState, e_step_scatter_limit
from .state import EMState

# These values are judgements, with no measurement on record.

# The most shapes on which the guides are tried, to choose the first rung.
_MAX_PROBES = 8
# The most scatter in the best guide's log weights, in nats, that chains overcome in good time.
_MAX_WORKABLE_SCATTER = 10.0
# Where the scatter is greater, the floor rises to this share of the data's spread, which is twice its usual share. It
# goes no higher, since whatever variation the floor takes is lost to the model.
_RAISED_FLOOR = 0.2


class _Probe(NamedTuple):
    """Hold what trial bridges to one shape found."""

    rung: int  # The first rung that will do for the shape
    scatter: float  # Of the log weights, on the last rung that was tried


def find_initial_state(parameters: Parameters, y: Array, *, steps: int | None, seed: int, pool: Pool) -> EMState:
    """Return the state from which EM starts on shapes y `(shapes, n)`: the highest maximum of the linearised fit.

    If trial bridges there are far beyond any guide, the floor of an estimated `observation_sd` is raised in
    `parameters`, and the linearised fit is repeated. `steps` is the number of time steps, or None for as many as the
    starting model needs.
    """
    theta = parameters.vector(parameters.base)
    linearise_model(parameters.integrator(theta)).require_reachable(y)
    raised_floor = _RAISED_FLOOR * parameters.spread

    # This runs at most twice: with the floor as it is, and with the floor raised.
    while True:
        posterior = LinearPosterior(parameters, y)
        ascents = find_maxima(posterior, np.maximum(theta, parameters.lower), LinearOptions(), pool)
        theta = ascents[0].theta
        start = correct_theta_for_drift(parameters, theta)
        model = parameters.model(start)

        step_count = StepTrials(model).steps_needed() if steps is None else steps
        proposals = ShapeObservations(parameters, y).factory(start, step_count)
        probes = _probe_some_shapes(proposals, y, seed, pool)

        is_workable = np.median([probe.scatter for probe in probes]) <= _MAX_WORKABLE_SCATTER
        if is_workable or not _would_floor_help(parameters, model, raised_floor):
            break
        parameters.set_floor(raised_floor)

    return EMState.at_start(
        theta=start,
        steps=step_count,
        floor=parameters.observation.floor,
        samplers=_first_samplers(proposals, y, probes),
        maxima=np.array([ascent.theta for ascent in ascents]),
    )


def _would_floor_help(parameters: Parameters, model: Model, raised_floor: float) -> bool:
    """Tell whether raising the floor to this value would raise the model's `observation_sd`."""
    if OBSERVATION_SD not in parameters:
        return False
    is_high_already = parameters.observation.floor == raised_floor or model.observation_sd >= raised_floor
    return not is_high_already


def _first_samplers(proposals: ProposalFamily, y: Array, probes: list[_Probe]) -> tuple[SamplerState, ...]:
    """Return a new sampler for each shape, on the lower quartile of the probes' rungs if the shape can use that.

    A shape can only climb, so all start low.
    """
    probe_rungs = sorted(probe.rung for probe in probes)
    lower_quartile = probe_rungs[len(probes) // 4]
    rungs = np.maximum(proposals.lowest_rungs(y), lower_quartile)
    return tuple(SamplerState(int(rung)) for rung in rungs)


def _probe_some_shapes(proposals: ProposalFamily, y: Array, seed: int, pool: Pool) -> list[_Probe]:
    """Try the guides on a few of the shapes y, which are spread evenly through the data."""
    stride = math.ceil(len(y) / _MAX_PROBES)
    tasks = list(enumerate(y[::stride, None]))
    return list(pool.map(partial(_probe_shape, proposals, seed), tasks))


def _probe_shape(proposals: ProposalFamily, seed: int, task: tuple[int, Array]) -> _Probe:
    """Go up the rungs with one shape until its log weights are even enough for the E-step.

    The `task` is the probe's number, which chooses its random stream, and the shape y `(1, n)`.
    """
    index, y = task
    rng = random_stream(seed, Purpose.EM, 0, index)
    z = draw_innovations([rng], proposals.route, WIDTH)

    rung = proposals.lowest_rungs(y)[0]
    last_scatter = np.inf
    while rung < ProposalLevel.TEMPERED:
        with np.errstate(all="ignore"):
            sweep = proposals.build_guide(rung, y).sweep(z)
        last_scatter = log_weight_scatter(sweep.log_weight)[0]
        if last_scatter <= e_step_scatter_limit(proposals, rung):
            break
        rung = proposals.rung_above(rung)
    return _Probe(rung, last_scatter)
