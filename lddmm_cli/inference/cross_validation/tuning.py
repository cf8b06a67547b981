"""Give a fitted model of layers its modes and tails, and calibrate it, by cross-validation.

All this is learned in the linearised model, whose covariance is a weighted sum of variance components. The weights are
those under which left-out shapes are most likely, since a shape that was scored by its own mode would make the layers
fall to nothing. `tails` are the degrees of freedom of Student's density, and `bounds` `(2, components)` are the lower
and upper limits of the weights.

The steps are listed in docs/methods/inference.md, "Modes and tails".
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..blurring import Blur, BlurredShapes, blur_stream
from ..covariance.matrices import Matrix
from ..linear.drift import correct_template_for_drift
from ..linear.fit import DEFAULT_AMPLITUDE_PRIOR
from ..parameters.kind import Key
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .bending import Bending, choose_bending, with_straight_modes
from .calibration import Calibration
from .components import VarianceComponents
from .folds import FoldFitter, FoldModel, ShapeFold, assign_folds
from .ranks import BANDS, RankedModes, match_left_out_variance, pool_variance_ratios, rank_bands
from .weights import best_weights

# The most modes that a model may have. A round number that bounds the cost.
MOST_MODES = 100
# The fewest shapes that are tuned. With fewer, what is left of a sample says nothing of what was left out. A judgement.
FEWEST_SHAPES_TO_TUNE = 6
# The weight from which each component but the observation error starts. A round number, not tuned.
_INITIAL_WEIGHT = 0.3
# The bounds of those weights, as round numbers. Less does nothing, and more would undo the fit.
_WEIGHT_RANGE = (1e-3, 10.0)
# The most weight on the error's variance. Its standard deviation may grow tenfold, since it starts at a floor.
_MOST_ERROR_WEIGHT = 100.0
# Shapes must lack white noise by so many standard errors to be given some: the conventional two.
_BLUR_STANDARD_ERRORS = 2


@dataclass(frozen=True)
class TuningOptions:
    """What cross-validation is to learn. The options are false if that is nothing, as by default."""

    modes: int = 0  # The most modes to keep
    tails: float | None = np.inf  # The degrees of freedom to hold: infinite for a Gaussian, or None to learn them
    calibrate: bool = False  # Whether to keep the folds' models, for percentiles and regions
    shared_error: bool = False  # Whether the modes may take over a part of a measured layer, as landmarks err together

    @property
    def changes_model(self) -> bool:
        """Tell whether tuning changes the model itself, as it does for modes or tails but not for a calibration."""
        return bool(self.modes) or self.tails != np.inf

    def __bool__(self) -> bool:
        """Tell whether there is anything to learn."""
        return self.changes_model or self.calibrate


class TuningResult(NamedTuple):
    """What cross-validation made of a model."""

    model: Model  # With its modes and tails
    calibration: Calibration | None = None  # If one was asked for, and there were enough shapes
    # The tuned model as it would have been without each fold; empty if nothing was tuned
    folds: Sequence[FoldModel] = ()


class _Mixture(NamedTuple):
    """The variance components of every fold and of the whole sample, with the weights and tails that they share."""

    component_sets: list[VarianceComponents]  # Each fold's, and last the whole sample's
    folds: list[ShapeFold]
    weights: Array  # (components,)
    tails: float


def tune_covariance(
    model: Model,
    sample: Sample,
    estimated: Collection[Key],
    tuning: TuningOptions,
    prior_sd: float | None = DEFAULT_AMPLITUDE_PRIOR,
    floor: float = 0.0,
    seed: int = 0,
    pool: Pool = SERIAL,
    linear_layers: Model | None = None,
) -> TuningResult:
    """Give modes, tails and a calibration to a fitted model of layers. Return it with that calibration and its folds.

    The modes of a flow at rest act in straight lines, unless left-out shapes favour the flow. Straight modes take most
    of the variance out of the flow, and with it the nonlinearity that EM allowed for in its layers. So they go with the
    `linear_layers`, if there are any. If even those lose by the flow, the result is the linearised fit. With momentum,
    the modes are learned along the flow's path, and always act by the flow.

    With under `FEWEST_SHAPES_TO_TUNE` shapes nothing is learned, and the model only gets any tails that were given.

    Parameters
    ----------
    model, sample
        The model of layers, and the aligned shapes that it was fitted to.
    estimated
        The parameters that were estimated. They alone change again.
    tuning
        What is to be learned.
    prior_sd
        The standard deviation of the prior on the log amplitudes in the folds' fits, or None for no prior.
    floor
        An estimated observation_sd stays above this, and above its usual floor.
    seed, pool
        The seed of the folds and of all other random numbers, and the workers that share the folds.
    linear_layers
        The layers of the linearised fit to the same shapes, if `model` was refined from those by EM.
    """
    if not tuning or len(sample.shapes) < FEWEST_SHAPES_TO_TUNE:
        return TuningResult(replace(model, tails=tuning.tails or np.inf))

    def tune(layers: Model) -> TuningResult:
        return _tune_linearised(layers, sample, estimated, tuning, prior_sd=prior_sd, floor=floor, seed=seed, pool=pool)

    tuned = tune(model)
    if model.linearised or not tuning.changes_model:
        return tuned

    moves_template = TEMPLATE in estimated
    if tuned.model.mode_count and not model.has_momentum:
        straight = tune(linear_layers) if linear_layers else tuned
        bending = choose_bending(
            tuned.folds, straight.folds, sample, moves_template=moves_template, seed=seed, pool=pool
        )
        if bending is Bending.NOTHING and linear_layers:
            return straight._replace(model=replace(straight.model, linearised=True))
        if bending is not Bending.ALL:
            tuned = straight._replace(model=with_straight_modes(straight.model))

    if moves_template:
        tuned = tuned._replace(model=correct_template_for_drift(tuned.model))
    return tuned


def _tune_linearised(
    model: Model,
    sample: Sample,
    estimated: Collection[Key],
    tuning: TuningOptions,
    *,
    prior_sd: float | None,
    floor: float,
    seed: int,
    pool: Pool,
) -> TuningResult:
    """Tune the model as if it were linearised. The arguments are those of `tune_covariance`.

    If the model is weighed again, its template becomes the linearised fit's.
    """
    shapes = sample.adjusted_shapes
    parameters = Parameters(model, estimated, spread(shapes), prior_sd)
    floor = max(floor, parameters.observation.floor)
    parameters.set_floor(floor)

    # Find the variance components without each fold, and last those of the whole sample.
    fold_of_shape = assign_folds(sample.subjects, seed)
    left_out_masks = [fold_of_shape == number for number in np.unique(fold_of_shape)]
    refits = FoldFitter(parameters, sample, tuning.modes)
    component_sets = []
    folds = []
    for components, fold in pool.map(refits.fit_without, left_out_masks, "leaving out"):
        component_sets.append(components)
        folds.append(fold)
    residuals = shapes.reshape(len(shapes), -1) - refits.mean_at(refits.linear_theta)
    component_sets.append(VarianceComponents(parameters.model(refits.centred_theta), residuals, tuning.modes))

    # Weigh them roughly for a Gaussian, and then properly with the tails.
    weights, bounds = _initial_weights(component_sets[-1], estimated, tuning, floor)
    weights = best_weights(folds, weights, bounds, tails=np.inf, pool=pool, rough=True).weights
    if component_sets[-1].has_modes.any():
        component_sets, folds, weights, tails = _weigh_modes_by_rank(
            component_sets, folds, weights, bounds, tails=tuning.tails, seed=seed, pool=pool.on_this_machine()
        )
    else:
        weights, tails = best_shape_weights(folds, weights, bounds, tuning.tails, pool=pool, seed=seed)

    # Turn the weights into models.
    *fold_models, whole_model = [replace(components.build_model(weights), tails=tails) for components in component_sets]
    left_out = []
    for fold_model, mask, fold in zip(fold_models, left_out_masks, folds, strict=True):
        left_out.append(FoldModel(fold_model, mask, fold.effects))
    if tuning.changes_model:
        model = whole_model

    calibration = None
    if tuning.calibrate:
        calibration = _calibrate(sample, fold_of_shape, folds, weights, pool=pool.on_this_machine())
    return TuningResult(model, calibration, left_out)


def _initial_weights(
    components: VarianceComponents, estimated: Collection[Key], tuning: TuningOptions, floor: float
) -> tuple[Array, Array]:
    """Return the weights from which the search starts, and their bounds `(2, components)`.

    A weight that may not change has both its bounds at its fitted value. The observation error's weight may fall until
    observation_sd is at its `floor`.
    """
    if tuning.modes and tuning.shared_error:
        layers = components.model.layers
        measured_amplitudes = [Key("amplitudes", index) for index, layer in enumerate(layers) if layer.measured]
        estimated = [*estimated, *measured_amplitudes]

    weights = []
    ranges = []
    for component in components.components:
        if component.error_variance:
            weight_at_floor = floor**2 / component.error_variance
            weights.append(1.0)
            ranges.append((min(weight_at_floor, 1), _MOST_ERROR_WEIGHT))
        else:
            weights.append(_INITIAL_WEIGHT)
            ranges.append(_WEIGHT_RANGE)

    is_free = components.adjustable_mask(estimated, reweighs=tuning.changes_model, adds=bool(tuning.modes))
    bounds = np.where(is_free, np.transpose(ranges), components.fitted_weights)
    return np.array(weights), bounds


def _weigh_modes_by_rank(
    component_sets: list[VarianceComponents],
    folds: list[ShapeFold],
    weights: Array,
    bounds: Array,
    *,
    tails: float | None,
    seed: int,
    pool: Pool,
) -> _Mixture:
    """Go on from rough `weights`, and give the modes weights that depend on their rank.

    Bands of the modes are weighed by likelihood, along with the other components and, if they are None, the `tails`.
    Then the leading modes are matched to the left-out variance. In the result, the modes are one component of weight 1.
    `component_sets` are each fold's components, and last the whole sample's.
    """
    has_no_modes = ~component_sets[-1].has_modes
    ranked_sets = list(pool.map(partial(RankedModes.of, weights=weights), component_sets))

    # The bands span the whole sample's modes, of which no more can count than a shape has dimensions.
    effective_ranks = min(len(ranked_sets[-1].variances), int(folds[0].subspace.dimensions))
    most_ranks = max(len(ranked.variances) for ranked in ranked_sets)
    band_shares = rank_bands(effective_ranks, most_ranks)

    banded_sets = [ranked.as_components(band_shares) for ranked in ranked_sets]
    banded_folds = _with_components(folds, banded_sets[:-1], pool)
    weights = np.append(weights[has_no_modes], np.ones(BANDS))
    bounds = np.hstack([bounds[:, has_no_modes], np.outer(_WEIGHT_RANGE, np.ones(BANDS))])
    weights, tails = best_shape_weights(banded_folds, weights, bounds, tails, pool=pool, seed=seed)

    matched_sets = _match_leading_modes(
        ranked_sets,
        _Mixture(banded_sets, banded_folds, weights, tails),
        factors=weights[-BANDS:] @ band_shares,
    )
    matched_folds = _with_components(folds, matched_sets[:-1], pool)
    return _Mixture(matched_sets, matched_folds, np.append(weights[:-BANDS], 1), tails)


def _match_leading_modes(ranked_sets: list[RankedModes], banded: _Mixture, factors: Array) -> list[VarianceComponents]:
    """Return each set of components with its modes as one component, whose leading modes have the left-out variance.

    `banded` has the best weights for bands of the modes, and `factors` are what those come to at each rank.
    """
    covariance_sets = [fold.covariances for fold in banded.folds]
    covariance_sets.append(banded.component_sets[-1].covariances())

    predicted_variances = []
    for ranked, covariances in zip(ranked_sets, covariance_sets, strict=True):
        axes = ranked.axes.T
        predicted_variances.append(np.vecdot(axes @ covariances.weighted_sum(banded.weights), axes))

    # Student's variance is its scale over 1 - 2 / tails. The whole sample has no fold, so the zip leaves it out.
    scale_over_variance = 1 - 2 / banded.tails
    ratios_by_fold = []
    for fold, ranked, predicted in zip(banded.folds, ranked_sets, predicted_variances, strict=False):
        scores = fold.scores_along(ranked.axes, banded.weights)
        predicted_or_nan = np.where(predicted, predicted, np.nan)
        ratios_by_fold.append(scores**2 * scale_over_variance / predicted_or_nan)
    ratios = pool_variance_ratios(ratios_by_fold)

    matched_sets = []
    for ranked, predicted in zip(ranked_sets, predicted_variances, strict=True):
        matched_factors = match_left_out_variance(ranked, factors, predicted, ratios)
        matched_sets.append(ranked.as_components(matched_factors[None]))
    return matched_sets


def _with_components(folds: list[ShapeFold], component_sets: list[VarianceComponents], pool: Pool) -> list[ShapeFold]:
    """Return the folds, each with the covariances of its new set of variance components."""
    covariance_sets = pool.map(VarianceComponents.covariances, component_sets)
    return [replace(fold, covariances=covariances) for fold, covariances in zip(folds, covariance_sets, strict=True)]


def _calibrate(
    sample: Sample, fold_of_shape: Indices, folds: list[ShapeFold], weights: Array, *, pool: Pool
) -> Calibration:
    """Return the fitted shapes, with each fold's Gaussian model under the final `weights`."""

    def precision_of(fold: ShapeFold) -> Matrix:
        precision, _ = fold.precision(weights)
        return precision

    return Calibration(
        shapes=sample.shapes,
        fold=fold_of_shape,
        mean=np.array([fold.mean for fold in folds]),
        precision=list(pool.map(precision_of, folds)),
        x=sample.x,
        effects=np.array([fold.effects for fold in folds]),
    )


def best_shape_weights(
    folds: Sequence[ShapeFold], weights: Array, bounds: Array, tails: float | None, pool: Pool = SERIAL, seed: int = 0
) -> tuple[Array, float]:
    """Return the components' weights and the tails under which the folds' left-out shapes are most likely.

    The search starts from `weights` that suit a Gaussian, and stays within `bounds` `(2, components)`. The `tails` are
    the degrees of freedom to hold, or None to learn them.

    Unless the tails are infinite, shapes that are smoother than the least observation error are first blurred up to
    it, with white noise from the `seed`. Otherwise heavy tails would undo that floor, by a tiny factor for every shape
    on a model that is far too wide.
    """
    if tails == np.inf:
        best = best_weights(folds, weights, bounds, tails, pool=pool)
        return best.weights, best.tails

    rng = blur_stream(seed, BlurredShapes.LEFT_OUT_OF_FOLDS)
    d = folds[0].effects.shape[-1]
    blurs = [Blur.draw(fold.left_out, fold.mean.reshape(-1, d), rng) for fold in folds]
    blur_sd = _lacking_noise_sd(folds, blurs, weights, pool)
    blurred_folds = [replace(fold, left_out=blur.by(blur_sd)) for fold, blur in zip(folds, blurs, strict=True)]

    best = best_weights(blurred_folds, weights, bounds, tails, pool=pool)
    weights = best.weights
    if blur_sd:
        # White noise cannot make up for all that the shapes lack, so the model may still have grown too wide.
        shrinkage = min(best.distances.best_factor(best.tails), 1)
        weights = weights * shrinkage
    return np.clip(weights, *bounds), best.tails


def _lacking_noise_sd(folds: Sequence[ShapeFold], blurs: Sequence[Blur], weights: Array, pool: Pool) -> float:
    """Return the standard deviation of the white noise that the left-out shapes lack, or 0 unless they clearly do.

    Its variance is one step of Fisher scoring: the score over the information. The sums below are twice each of those,
    so the first has a standard error of sqrt(2 * the second).
    """

    def sums_in_fold(index: int) -> Array:
        return folds[index].noise_deficit_sums(weights, blurs[index].noise)

    sums_by_fold = list(pool.on_this_machine().map(sums_in_fold, range(len(folds))))
    score, information = np.sum(sums_by_fold, axis=0)
    if score > _BLUR_STANDARD_ERRORS * np.sqrt(2 * information):
        return np.sqrt(score / information)
    return 0.0
