"""Fit by moment matching: find the parameters whose moments are nearest the sample's, with standard errors."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, Indices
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
from .search import MomentOptions, MomentSearch, MomentState


@dataclass(frozen=True)
class MomentFit(Fit):
    """Hold the result of a fit by moment matching."""

    predicted: Moments  # The fitted model's moments at all the landmarks, by the moment equations
    between_landmarks: bool  # Whether the covariances between landmarks were matched too


def fit_moments(
    model: Model,
    shapes: Array,
    estimated: Iterable[Key],
    options: MomentOptions | None = None,
    seed: int = 0,
    pool: Pool = SERIAL,
    state: MomentState | None = None,
    checkpoint: Callable[[MomentState], None] = lambda state: None,
    units: Indices | None = None,
) -> MomentFit:
    """Fit a model by matching its mean and covariance to those of some shapes. `MomentCost` has the formula.

    Parameters
    ----------
    model
        The model from which the search starts. It also gives every parameter that is not estimated.
    shapes
        The sample, as `(shapes, N, d)`, with NaN where a landmark is missing.
    estimated
        The parameters to estimate.
    options
        The settings of the cost and the search. None means the defaults.
    seed
        Decides the random starts, and the draws of differential evolution.
    pool
        The workers that evaluate the cost, and whom to tell of the progress.
    state
        The state of an earlier run to go on from, if any.
    checkpoint
        Is called with the state before each round and after the last, so that it can be saved.
    units
        Each shape's independent unit, numbered from 0. Shapes of one unit do not count as independent in the standard
        errors. With None, each shape is its own unit.
    """
    if units is None:
        units = np.arange(len(shapes))
    if options is None:
        options = MomentOptions()

    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    between_landmarks = matches_between_landmarks(model, parameters.slices, options)
    cost = MomentCost(parameters, shapes, gamma=options.gamma, every=options.every, between_landmarks=between_landmarks)
    search = MomentSearch(cost, options, seed, pool)
    if state is None:
        state = search.start()
    state = _run_rounds(search, state, checkpoint)

    theta = state.candidates[0]
    fitted_model = parameters.model(theta)
    jacobian = search.jacobian(state.steps, theta)
    prediction_steps = options.steps or 2 * state.steps
    return MomentFit(
        model=fitted_model,
        converged=state.converged,
        steps=state.steps,
        floor=parameters.observation.floor,
        standard_errors=_sandwich_errors(cost, theta, jacobian, units),
        trace=FitTrace(cost=state.costs),
        predicted=predict_moments(fitted_model, prediction_steps),
        between_landmarks=between_landmarks,
    )


def _run_rounds(search: MomentSearch, state: MomentState, checkpoint: Callable[[MomentState], None]) -> MomentState:
    """Run rounds until the search converges or has used its iterations, and return its last state.

    Any generations of differential evolution come first. Least squares always finishes the search.
    """
    options = search.options
    generations = options.generations if search.uses_evolution else 0

    while not state.converged and state.iterations < options.max_iterations:
        checkpoint(state)
        search.pool.report_progress("matching moments", len(state.costs), options.max_iterations + generations)
        run_round = search.evolve if state.generations < generations else search.descend
        state = run_round(state)
        state = replace(state, rounds=state.rounds + 1)

    checkpoint(state)
    return state


def matches_between_landmarks(model: Model, estimated: Collection[Key], options: MomentOptions) -> bool:
    """Tell whether a fit matches the covariances between landmarks, and not only each landmark's own.

    Unless the options say, it does so if the scale of a Lagrangian layer is `estimated`, since the landmarks' own
    covariances cannot tell that scale.
    """
    if options.between_landmarks is not None:
        return options.between_landmarks

    lagrangian_layers = [index for index, layer in enumerate(model.layers) if layer.centres is None]
    return any(Key("scale", index) in estimated for index in lagrangian_layers)


def _sandwich_errors(cost: MomentCost, theta: Array, jacobian: Array, units: Indices) -> dict[Key, Array]:
    """Return each parameter's standard errors at the estimate theta, by the sandwich formula.

    `jacobian` `(residuals, P)` is that of the cost's residuals, and J is its rows for the moments. For n shapes,

        information = n J^T J,        bread = (information + the prior's precision)^-1,
        covariance of theta = t^2 Cov(n bread J^T moments) + bread - bread information bread.

    The first term is the sampling error of the weighted moments, carried through the fit. It comes from the scatter of
    the independent `units`, and t widens it by Student's quantile for their number. The rest is the prior's part. See
    "Standard errors" in `docs/methods/inference.md`.
    """
    parameters = cost.parameters
    J = jacobian[: len(cost.weights)]
    information = cost.shape_count * J.T @ J
    information_matrix = BlockPlusLowRank.from_blocks(information[None])
    bread = regularised_inverse(information_matrix + parameters.prior).to_array()

    gain = cost.shape_count * bread @ J.T
    degrees_of_freedom = max(units.max(), 1)  # One less than there are units
    sampling_covariance = cost.sampling_covariance(gain, units) * student_factor(degrees_of_freedom) ** 2

    covariance = sampling_covariance + bread - bread @ information @ bread
    return standard_errors(parameters, theta, BlockPlusLowRank.from_blocks(covariance[None]), information_matrix)
