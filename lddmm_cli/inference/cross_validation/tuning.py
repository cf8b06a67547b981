"""Give a fitted model of layers its modes and tails, and calibrate it, by cross-validation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..blurring import Blur, BlurredShapes, blur_stream
from ..linear.drift import correct_template_for_drift
from ..parameters.kind import Key
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .bending import Bending, choose_bending, with_straight_modes
from .calibration import Calibration
from .components import VarianceComponents
from .folds import LeftOut, Refits, ShapeFold, assign_folds
from .ranks import BANDS, RankedModes, bands, variance_matched, variance_ratios
from .weights import best_weights

MOST_MODES = 100
FEWEST_SHAPES = 6  # With fewer, what is left of a sample says nothing of what was left out.
# Less does nothing, and more would undo the fit.
_FIRST_WEIGHT = 0.3
_WEIGHT_RANGE = (1e-3, 10.0)
_SURE = 2  # Standard errors, by which shapes must lack white noise to be given some
_MOST_ERROR = 100.0  # The observation noise may grow tenfold, since it starts at a floor.


@dataclass(frozen=True)
class TuningOptions:
    """Say what is to be learned."""

    modes: int = 0  # The most to keep
    tails: float | None = np.inf  # None: learn them
    calibrate: bool = False
    shared_error: bool = False  # Whether the modes may take over a part of a measured layer, as landmarks err together

    @property
    def reweighs(self) -> bool:
        return bool(self.modes) or self.tails != np.inf

    def __bool__(self) -> bool:
        return self.reweighs or self.calibrate


class Tuned(NamedTuple):
    model: Model
    calibration: Calibration | None = None
    folds: Sequence[LeftOut] = ()


def tune_covariance(
    model: Model,
    sample: Sample,
    estimated: Collection[Key],
    tuning: TuningOptions,
    prior_sd: float | None = 0.5,
    floor: float = 0.0,
    seed: int = 0,
    pool: Pool = SERIAL,
    linear_layers: Model | None = None,
) -> Tuned:
    """Give modes, tails and a calibration to a `model` of layers, whose `estimated` parameters alone change again.

    An estimated observation_sd stays above `floor`, and above its usual one.

    The modes of a flow at rest act in straight lines, unless left-out shapes favour the flow. Straight modes take most
    of the variance out of the flow, and with it the nonlinearity that EM allowed for in its layers. So they go with the
    `linear_layers` of the linearised fit, if there are any. If even those lose by the flow, the result is that fit.
    With momentum, the modes are learned along the flow's path, and always act by the flow.
    """
    if not tuning or len(sample.shapes) < FEWEST_SHAPES:
        return Tuned(replace(model, tails=tuning.tails or np.inf))

    def tune(layers: Model) -> Tuned:
        return _tune_linearised(layers, sample, estimated, tuning, prior_sd, floor, seed, pool)

    tuned = tune(model)
    if model.linearised or not tuning.reweighs:
        return tuned
    moves_template = TEMPLATE in estimated
    if tuned.model.mode_count and not model.moving:
        straight = tune(linear_layers) if linear_layers else tuned
        bending = choose_bending(tuned.folds, straight.folds, sample, moves_template, seed, pool)
        if bending is Bending.NOTHING and linear_layers:
            return straight._replace(model=replace(straight.model, linearised=True))
        if bending is not Bending.ALL:
            tuned = straight._replace(model=with_straight_modes(straight.model))
    return tuned._replace(model=correct_template_for_drift(tuned.model)) if moves_template else tuned


def _tune_linearised(
    model: Model,
    sample: Sample,
    estimated: Collection[Key],
    tuning: TuningOptions,
    prior_sd: float | None,
    floor: float,
    seed: int,
    pool: Pool,
) -> Tuned:
    """Tune the model as if it were linearised. If it is weighed again, its template becomes the linearised fit's."""
    shapes = sample.adjusted
    nearby = pool.nearby()
    y = shapes.reshape(len(shapes), -1)
    fold = assign_folds(sample.subjects, seed)
    parameters = Parameters(model, estimated, spread(shapes), prior_sd)
    rows = [fold == x for x in np.unique(fold)]
    parameters.set_floor(floor := max(floor, parameters.observation.floor))
    refits = Refits(parameters, sample, tuning.modes)
    parts, folds = map(list, zip(*pool.map(refits.fold, rows, "leaving out"), strict=True))
    residuals = y - refits.mean(refits.linear)
    parts.append(VarianceComponents(parameters.model(refits.centred), residuals, tuning.modes))  # The whole comes last.

    weights, bounds = _start(parts[-1], estimated, tuning, floor)
    weights = best_weights(folds, weights, bounds, np.inf, pool, rough=True)[0]
    if (has_modes := parts[-1].has_modes).any():
        parts, folds, weights, tails = _by_rank(
            parts, folds, weights, bounds[:, ~has_modes], tuning.tails, seed, nearby
        )
    else:
        weights, tails = best_shape_weights(folds, weights, bounds, tuning.tails, pool, seed)
    *others, whole = (replace(x.mixed(weights), tails=tails) for x in parts)
    left_out = [LeftOut(other, own, x.effects) for other, own, x in zip(others, rows, folds, strict=True)]
    if tuning.reweighs:
        model = whole
    if not tuning.calibrate:
        return Tuned(model, None, left_out)
    means = np.array([x.mean for x in folds])
    effects = np.array([x.effects for x in folds])
    precisions = list(nearby.map(lambda x: x.precision(weights)[0], folds))
    return Tuned(model, Calibration(sample.shapes, fold, means, precisions, sample.x, effects), left_out)


def _by_rank(
    parts: list[VarianceComponents],
    folds: list[ShapeFold],
    weights: Array,
    bounds: Array,
    tails: float | None,
    seed: int,
    pool: Pool,
) -> tuple[list[VarianceComponents], list[ShapeFold], Array, float]:
    """Weigh bands of the modes by likelihood, along with the tails and the other components, which have these `bounds`.

    Then match the leading modes to the left-out variance. The modes end as one component, of weight 1.
    """
    ranked = list(pool.map(partial(RankedModes.of, weights=weights), parts))
    others = weights[~parts[-1].has_modes]
    dimensions = int(folds[0].subspace.dimensions)
    hats = bands(min(len(ranked[-1].variances), dimensions), max(len(x.variances) for x in ranked))

    def refolded(parts: list[VarianceComponents]) -> list[ShapeFold]:
        found = pool.map(VarianceComponents.covariances, parts[:-1])
        return [replace(fold, covariances=x) for fold, x in zip(folds, found, strict=True)]

    banded = refolded(parts := [x.weighted(hats) for x in ranked])
    bounds = np.hstack([bounds, np.outer(_WEIGHT_RANGE, np.ones(BANDS))])
    weights, tails = best_shape_weights(banded, np.append(others, np.ones(BANDS)), bounds, tails, pool, seed)

    covariances = [*(x.covariances for x in banded), parts[-1].covariances()]
    predicted = [np.vecdot(x.axes.T @ C.weighted(weights), x.axes.T) for x, C in zip(ranked, covariances, strict=True)]
    ratios = variance_ratios(
        [
            fold.scores_along(x.axes, weights) ** 2 * (1 - 2 / tails) / np.where(variances, variances, np.nan)
            for fold, x, variances in zip(banded, ranked, predicted, strict=False)
        ]
    )
    factors = weights[-BANDS:] @ hats
    parts = [
        x.weighted(variance_matched(x, factors, own, ratios)[None]) for x, own in zip(ranked, predicted, strict=True)
    ]
    return parts, refolded(parts), np.append(weights[:-BANDS], 1), tails


def _start(
    found: VarianceComponents, estimated: Collection[Key], tuning: TuningOptions, floor: float
) -> tuple[Array, Array]:
    """Return the first weights, and their bounds."""
    if tuning.modes and tuning.shared_error:
        estimated = [*estimated, *(Key("amplitudes", i) for i, x in enumerate(found.model.layers) if x.measured)]
    bounds = [(min(floor**2 / x.error, 1), _MOST_ERROR) if x.error else _WEIGHT_RANGE for x in found.components]
    free = found.free(estimated, tuning.reweighs, adds=bool(tuning.modes))
    return np.array([1.0 if x.error else _FIRST_WEIGHT for x in found.components]), np.where(
        free, np.transpose(bounds), found.fitted
    )


def best_shape_weights(
    folds: Sequence[ShapeFold], weights: Array, bounds: Array, tails: float | None, pool: Pool = SERIAL, seed: int = 0
) -> tuple[Array, float]:
    """Go on from `weights` that suit a Gaussian. Shapes that are smoother than the least error are blurred up to it.

    Otherwise heavy tails would undo that floor, by a tiny factor for every shape on a model that is far too wide.
    """
    if tails == np.inf:
        return best_weights(folds, weights, bounds, tails, pool)[:2]
    rng = blur_stream(seed, BlurredShapes.LEFT_OUT_OF_FOLDS)
    d = folds[0].effects.shape[-1]
    blurs = [Blur.draw(fold.left_out, fold.mean.reshape(-1, d), rng) for fold in folds]
    terms = pool.nearby().map(
        lambda pair: pair[0].lacking_error(weights, pair[1].noise), list(zip(folds, blurs, strict=True))
    )
    lacking, response = np.sum(list(terms), axis=0)
    sd = np.sqrt(lacking / response) if lacking > _SURE * np.sqrt(2 * response) else 0.0
    blurred = [replace(fold, left_out=blur.by(sd)) for fold, blur in zip(folds, blurs, strict=True)]
    weights, tails, found = best_weights(blurred, weights, bounds, tails, pool)
    # White noise cannot make up for all that they lack, so the model may still have grown too wide.
    return np.clip(weights * (min(found.best_factor(tails), 1) if sd else 1), *bounds), tails
