"""Give a fitted model of layers its modes and tails, and calibrate it, by cross-validation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool
from ...shapes.sample import Sample
from ...shapes.statistics import spread
from ..linear.fit import drift_allowance
from ..parameters.kind import Key
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .calibration import Calibration
from .components import VarianceComponents
from .folds import Refits, ShapeFold, assign_folds
from .weights import best_weights

MOST_MODES = 100
FEWEST_SHAPES = 6  # With fewer, what is left of a sample says nothing of what was left out.
_DRIFT_ROUNDS = 2
_FIRST_WEIGHT, _WEIGHT_RANGE = 0.3, (1e-3, 10.0)  # Less does nothing, and more would undo the fit.
_MOST_ERROR = 100.0  # The observation noise may grow tenfold, since it starts at a floor.


@dataclass(frozen=True)
class TuningOptions:
    """What is to be learned."""

    modes: int = 0  # The most to keep
    tails: float | None = np.inf  # None: learn them
    calibrate: bool = False
    shared_error: bool = False  # Whether the modes may take over a part of a measured layer, as landmarks err together

    @property
    def reweighs(self) -> bool:
        return bool(self.modes) or self.tails != np.inf

    def __bool__(self) -> bool:
        return self.reweighs or self.calibrate


def tune_covariance(
    model: Model, sample: Sample, estimated: Collection[Key], tuning: TuningOptions,
    prior_sd: float | None = 0.5, floor: float = 0.0, seed: int = 0, pool: Pool = SERIAL,
) -> tuple[Model, Calibration | None]:  # fmt: skip
    """`model` is the layers whose `estimated` parameters were fitted to the sample. Only those change again.

    An estimated observation_sd stays above `floor`, and above its usual one.
    """
    shapes = sample.adjusted
    if not tuning or len(shapes) < FEWEST_SHAPES:
        return replace(model, tails=tuning.tails or np.inf), None
    y, fold = shapes.reshape(len(shapes), -1), assign_folds(sample.subjects, seed)
    parameters = Parameters(model, estimated, spread(shapes), prior_sd)
    parameters.set_floor(floor := max(floor, parameters.observation.floor))
    refits = Refits(parameters, sample, tuning.modes)
    folds = list(pool.map(refits.fold, [fold == index for index in np.unique(fold)], "leaving out"))

    components = VarianceComponents(model, y - refits.mean(refits.linear), tuning.modes)
    weights, tails = best_shape_weights(folds, *_start(components, estimated, tuning, floor), tuning.tails, pool)
    if tuning.reweighs:
        model = replace(components.mixed(weights), tails=tails)
        if TEMPLATE in estimated and not model.linearised:
            model = _aimed(model, parameters.model(refits.linear).template)
    if not tuning.calibrate:
        return model, None
    means, effects = np.array([x.mean for x in folds]), np.array([x.effects for x in folds])
    return model, Calibration(sample.shapes, fold, means, [x.precision(weights)[0] for x in folds], sample.x, effects)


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
    folds: Sequence[ShapeFold], weights: Array, bounds: Array, tails: float | None, pool: Pool = SERIAL
) -> tuple[Array, float]:
    """Shapes that are smoother than the least error count as blurred up to it.

    Otherwise heavy tails would undo that floor, by a tiny factor for every shape on a model that is far too wide.
    """
    weights = best_weights(folds, weights, bounds, np.inf, pool)[0]
    if tails == np.inf:
        return weights, np.inf
    lacking, response = 0.0, 0.0
    for precision, weighed, _ in (group for fold in folds for group in fold.groups(weights)):
        lacking += len(weighed) * precision.diagonal().sum() - np.sum(weighed**2)
        response += len(weighed) * precision.squared().diagonal().sum()
    blurred = [replace(fold, blur=max(lacking / response, 0.0)) for fold in folds]
    return best_weights(blurred, weights, bounds, tails, pool)[:2]


def _aimed(model: Model, template: Array) -> Model:
    """Move the template so that the noise drifts it to where `template` would end without any."""
    for _ in range(_DRIFT_ROUNDS):
        model = replace(model, template=template - drift_allowance(Integrator(model)).reshape(template.shape))
    return model
