"""The parts of a model beside its layers: pose, modes, tails and calibration. Each is inherited, given or learned."""

import logging
from dataclasses import fields, replace

import numpy as np

from ...config.schema import Kernel, ModelSpec, Settings
from ...config.values import BadKey
from ...core.model import Model
from ...inference.covariance.subspace import ObservedSubspace
from ...inference.cross_validation.tuning import MOST_MODES, TuningOptions
from ...notices import warn
from ...shapes.alignment.procrustes import Alignment
from .inherited import SourceFit

log = logging.getLogger(__name__)


def aligning_method(settings: Settings, spec: ModelSpec, earlier: SourceFit, fitting: bool) -> str:
    """A model that integrates out a pose knows no shapes but those aligned in its own way."""
    method, pose = settings.data.align, earlier.model.pose if earlier.model else None
    if not pose or spec.pose != "integrated":
        return method
    if method not in ("none", pose.method) and not fitting:
        raise BadKey(
            "data.align", f"is {method}, but model.from is a model of shapes aligned by {pose.method}. Use that"
        )
    return pose.method if method == "none" else method


def asks_to_learn(spec: ModelSpec, earlier: SourceFit) -> bool:
    effects = spec.effects and spec.effects != earlier.defaults.effects
    return bool(spec.modes or spec.tails == "auto" or (spec.calibrate and not earlier.calibrated) or effects)


def tuning_for(spec: ModelSpec, earlier: SourceFit) -> TuningOptions:
    """For a job that estimates anything.

    Inherited modes are learned again: beside modes of the same shapes, the layers would fall to nothing.
    """
    modes = spec.modes or 0
    if spec.modes is None and earlier.model and earlier.model.mode_count:
        log.info("the modes of model.from are learned again, from these shapes")
        modes = max(earlier.model.mode_count, MOST_MODES)
    calibrate = earlier.calibrated if spec.calibrate is None else spec.calibrate
    return TuningOptions(modes, None if spec.tails == "auto" else _tails(spec), calibrate)


def with_parts(
    model: Model, spec: ModelSpec, earlier: SourceFit, alignment: Alignment | None, tuning: TuningOptions
) -> Model:
    """With those that need no learning."""
    pose = alignment if spec.pose == "integrated" and alignment and alignment.removes else None
    model = replace(model, pose=pose, tails=_tails(spec))
    if ObservedSubspace.complete(model).dimensions < 1:
        raise BadKey("model.pose", "is integrated, which leaves nothing of so few landmarks. Set it to kept")
    return model if spec.modes == 0 or tuning else model.with_modes(earlier.modes_for(model))


def keeps_calibration(given: ModelSpec, earlier: SourceFit, tuning: TuningOptions) -> bool:
    """It holds only for the very model that it was made for."""
    if not earlier.calibrated or tuning or given.calibrate is False:
        return False
    others = [getattr(given, x.name) for x in fields(given) if x.name not in ("from_", "calibrate", "kernel")]
    if given.kernel != Kernel() or any(value is not None for value in others):
        warn(
            "keys beside model.from change its model, so its calibration is dropped: percentiles and regions now "
            "take that model to be right. To keep it, set the whole of `model` to {from: ...}"
        )
        return False
    return True


def _tails(spec: ModelSpec) -> float:
    return np.inf if isinstance(spec.tails, str | None) else spec.tails
