"""Find where EM starts: its parameters, its floor, its steps and each shape's rung."""

from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.parallel import Pool, Purpose, stream
from ..bridges.batches import innovations
from ..bridges.grid import StepTrials
from ..bridges.proposals import ProposalFamily, Rung, scatter
from ..linear.drift import allow_for_drift
from ..linear.fit import LinearOptions, find_maxima
from ..linear.linearised import linearised
from ..linear.posterior import LinearPosterior
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.vector import Parameters
from .observations import Shapes
from .sampling import SamplerState, scatter_limit
from .state import EMState

_PROBES = 8  # Shapes, from which the first rung is chosen
_WORKABLE = 10.0  # The most scatter in the best guide's log weights that chains overcome in good time.
_RAISED_FLOOR = 0.2  # Of the spread. Whatever the floor gains is lost to the model.


def begin(parameters: Parameters, y: Array, steps: int | None, seed: int, pool: Pool) -> EMState:
    """Return the linearised fit. Where it is far beyond any guide, the floor of an estimated observation_sd rises."""
    theta = parameters.vector(parameters.base)
    linearised(parameters.integrator(theta)).require_reach(y)
    probes = list(enumerate(y[:: -(-len(y) // _PROBES), None]))
    raised = _RAISED_FLOOR * parameters.spread
    while True:
        posterior = LinearPosterior(parameters, y)
        ascents = find_maxima(posterior, np.maximum(theta, parameters.lower), LinearOptions(), pool)
        theta = ascents[0].theta
        start = allow_for_drift(parameters, theta)
        model = parameters.model(start)
        chosen = steps or StepTrials(model).enough()
        proposals = Shapes(parameters, y).factory(start, chosen)
        rungs, scatters = zip(*pool.map(partial(_probe, proposals, seed), probes), strict=True)
        at_most = parameters.observation.floor == raised or model.observation_sd >= raised
        if OBSERVATION_SD not in parameters or at_most or np.median(scatters) <= _WORKABLE:
            break
        parameters.set_floor(raised)
    # A shape can only climb, so all start low.
    samplers = tuple(
        SamplerState(int(rung)) for rung in np.maximum(proposals.lowest(y), sorted(rungs)[len(rungs) // 4])
    )
    maxima = np.array([ascent.theta for ascent in ascents])
    return EMState.first(start, chosen, parameters.observation.floor, samplers, maxima)


def _probe(proposals: ProposalFamily, seed: int, task: tuple[int, Array]) -> tuple[int, float]:
    """Return the first rung that will do for one shape, and the scatter of the last log weights that were tried."""
    index, y = task
    z = innovations([stream(seed, Purpose.EM, 0, index)], proposals.route, WIDTH)
    rung = proposals.lowest(y)[0]
    found = np.inf
    while rung < Rung.TEMPERED:
        with np.errstate(all="ignore"):
            found = scatter(proposals.guide(rung, y).sweep(z).log_weight)[0]
        if found <= scatter_limit(proposals, rung):
            break
        rung = proposals.above(rung)
    return rung, found
