"""Fit by moment matching: find the parameters whose moments are nearest the sample's, with standard errors."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ..covariance.matrices import BlockPlusLowRank
from ..fit_result import Fit, FitTrace
from ..parameters.kind import Key
from ..parameters.uncertainty import regularised_inverse, standard_errors
from ..parameters.vector import Parameters
from ..robust_errors import student_factor
from .cost import MomentCost
from .equations import Moments, predict_moments
from .search import MomentOptions, MomentState, Search


@dataclass(frozen=True)
class MomentFit(Fit):
    predicted: Moments
    between: bool


def fit_moments(
    model: Model,
    shapes: Array,
    estimated: Iterable[Key],
    options: MomentOptions | None = None,
    seed: int = 0,
    pool: Pool = SERIAL,
    state: MomentState | None = None,
    checkpoint: Callable[[MomentState], None] = lambda state: None,
    units: np.ndarray | None = None,
) -> MomentFit:
    """Fit the `estimated` parameters to shapes `(n, N, d)`, starting from `model` or going on from `state`.

    Shapes that have one number in `units` `(n,)` do not count as independent in the standard errors.
    """
    units = np.arange(len(shapes)) if units is None else units
    options = options or MomentOptions()
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    between = uses_between(model, parameters.slices, options)
    cost = MomentCost(parameters, shapes, options.gamma, options.every, between)
    search = Search(cost, options, seed, pool)
    state = state or search.start()
    while not state.converged and state.iterations < options.max_iterations:
        checkpoint(state)
        evolving = search.evolves and state.generations < options.generations
        pool.report("matching moments", len(state.costs), options.max_iterations + search.evolves * options.generations)
        state = replace(search.evolve(state) if evolving else search.descend(state), rounds=state.rounds + 1)
    checkpoint(state)

    theta = state.candidates[0]
    return MomentFit(
        model=parameters.model(theta),
        converged=state.converged,
        steps=state.steps,
        floor=parameters.observation.floor,
        standard_errors=_sandwich(cost, theta, search.jacobian(state.steps, theta), units),
        trace=FitTrace(cost=state.costs),
        predicted=predict_moments(parameters.model(theta), options.steps or 2 * state.steps),
        between=between,
    )


def uses_between(model: Model, estimated: Collection[Key], options: MomentOptions) -> bool:
    if options.between_landmarks is not None:
        return options.between_landmarks
    return any(Key("scale", index) in estimated for index, x in enumerate(model.layers) if x.centres is None)


def _sandwich(cost: MomentCost, theta: Array, jacobian: Array, units: np.ndarray) -> dict[Key, Array]:
    """Return standard errors: the sampling error of the moments carried through the fit, plus the prior's part."""
    parameters = cost.parameters
    J = jacobian[: len(cost.weights)]
    information = cost.count * J.T @ J
    bread = regularised_inverse(BlockPlusLowRank.of(information[None]) + parameters.prior).to_array()
    sampling = cost.influence(cost.count * bread @ J.T, units) * student_factor(max(units.max(), 1)) ** 2
    covariance = sampling + bread - bread @ information @ bread
    return standard_errors(
        parameters, theta, BlockPlusLowRank.of(covariance[None]), BlockPlusLowRank.of(information[None])
    )
