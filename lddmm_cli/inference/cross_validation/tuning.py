"""Give a fitted model of layers its modes and tails, and calibrate it."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool
from ...shapes.sample import Sample
from ...shapes.statistics import spread
from ..covariance.density import seen_precision
from ..covariance.matrices import weighted_sum
from ..covariance.subspace import ObservedSubspace
from ..linear.fit import drift_allowance
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters, keys
from .calibration import Calibration
from .components import VarianceComponents, Weights
from .folds import Refits, assign_folds
from .weights import best_weights

MOST_MODES = 100
FEWEST_SHAPES = 6  # With fewer, what is left of a sample says nothing of what was left out.
_DRIFT_ROUNDS = 2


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

    least_error = min((floor / model.observation_sd) ** 2, 1) if model.observation_sd else 1
    weights, tails = best_weights(folds, model, _held(model, estimated, tuning), least_error, tuning.tails, pool)
    if tuning.reweighs:
        mean = refits.mean(refits.linear)
        model = replace(VarianceComponents(model, y - mean, tuning.modes).mixed(weights), tails=tails)
        if TEMPLATE in estimated:
            model = _aimed(model, parameters.model(refits.linear).template)
    if not tuning.calibrate:
        return model, None
    subspace = ObservedSubspace.complete(model)
    precisions = [seen_precision(weighted_sum(weights.vector(), x.covariances), subspace)[0] for x in folds]
    means, effects = np.array([x.mean for x in folds]), np.array([x.effects for x in folds])
    return model, Calibration(sample.shapes, fold, means, precisions, sample.x, effects)


def _held(model: Model, estimated: Collection[Key], tuning: TuningOptions) -> Array:
    """The weights that leave the model as it is, with NaN for those to be chosen."""

    def weight(key: Key) -> float:
        return np.nan if tuning.reweighs and key in estimated else 1.0

    modes, measured = (np.nan, np.nan if tuning.shared_error else 1.0) if tuning.modes else (0.0, 1.0)
    layers = np.array([measured if x.measured else weight(Key("amplitudes", i)) for i, x in enumerate(model.layers)])
    even = modes if all(np.isnan(weight(key)) for key in keys(model, ["amplitudes"])) else 0.0
    return Weights(layers, even, modes, modes, weight(OBSERVATION_SD)).vector()


def _aimed(model: Model, template: Array) -> Model:
    """With the template from which the noise drifts to where `template` would end without any."""
    for _ in range(_DRIFT_ROUNDS):
        model = replace(model, template=template - drift_allowance(Integrator(model)).reshape(template.shape))
    return model
