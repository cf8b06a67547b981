"""Define what `model.from` offers a config."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..config.loader import stored_keys
from ..config.schema import DEFAULT_MODEL, Kernel, ModelSpec, Noise
from ..core.model import Layer, Model
from ..inference.cross_validation.calibration import Calibration
from ..inference.longitudinal.prediction import VisitCalibration
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile, open_result
from ..io.results.records import MatchingRecord
from ..notices import Check
from ..outputs.lineage import earlier_results
from ..shapes.alignment.procrustes import Alignment
from ..stats.clock import Clock
from ..stats.design import Effects
from ..values import BadKey


@dataclass(frozen=True)
class SourceFit:
    defaults: ModelSpec = DEFAULT_MODEL
    template: Landmarks | None = None  # Carries the labels and the coordinate system
    alignment: Alignment | None = None
    model: Model | None = None
    calibration: Calibration | VisitCalibration | None = None
    effects: Effects | None = None
    clock: Clock | None = None
    checks: Sequence[Check] = ()
    firsts: Mapping[str, float] = field(default_factory=dict)  # Its subjects' first visits, if time counts from those
    matching: MatchingRecord | None = None
    calibrated: bool = False  # Even if its calibration lies in a fit that is gone
    calibration_off: bool = False  # Whether its user set `model.calibrate: false`

    def with_stored_modes(self, model: Model) -> Model:
        """Give a model the stored modes, if the layers that they drive are still there. Later layers take no part."""
        if not self.model or not self.model.mode_count:
            return model
        for index, (old, new) in enumerate(zip(self.model.layers, model.layers, strict=False)):
            if old.loadings.shape != new.loadings.shape or (old.riders() != new.riders()).any():
                raise BadKey(
                    f"model.noise.{index}", "has other fields than the modes of model.from drive. Set model.modes: off"
                )
        modes = self.model.modes
        model = model.with_modes(np.pad(modes, [(0, 0), (0, model.noise_size - modes.shape[1])]))
        return model if model.course else replace(model, straight_modes=self.model.straight_modes)


def inherit(spec: ModelSpec, result: ResultFile | None = None) -> SourceFit:
    """`result` is the one that `spec` names, if that is open already."""
    if result:
        return _offered_by(result, spec)
    if not spec.from_:
        return SourceFit()
    with open_result(spec.from_) as opened:
        return _offered_by(opened, spec)


def _offered_by(result: ResultFile, spec: ModelSpec) -> SourceFit:
    result.require_model()
    model = result.model
    effects = result.effects
    doubled = model.course and 2 * len(spec.noise or ()) == len(model.layers)  # Each serves in both roles.
    if spec.noise and len(spec.noise) < len(model.layers) and not doubled:
        raise BadKey("model.noise", f"must list all {len(model.layers)} layers of model.from; {{}} leaves one as it is")
    defaults = ModelSpec(
        template=model.template,
        momentum=model.momentum,
        time=model.time,
        kernel=Kernel(model.kernel, model.kernel_scale),
        noise=tuple(_spec_of(layer, model) for layer in model.layers),
        observation_sd=model.observation_sd,
        pose="integrated" if model.pose and model.pose.removes else None,
        tails=model.tails if np.isfinite(model.tails) else None,
        effects=effects.design.terms if effects else None,
    )
    clock = result.clock
    table = result.data_covariates
    firsts = clock.firsts(table) if clock and clock.personal and clock.title in table else {}
    return SourceFit(
        defaults,
        result.template,
        result.frame,
        model,
        _calibration_behind(result),
        effects,
        clock,
        result.checks,
        firsts,
        matching_behind(result),
        calibrated=bool(result.calibrated),
        calibration_off=_calibration_turned_off(result),
    )


def _calibration_turned_off(result: ResultFile) -> bool:
    """Tell whether `model.calibrate` was false for a result, or else for the nearest earlier one that had the key."""
    own = _model_keys(result)
    if result.calibrated:
        return False
    if "calibrate" in own or "from" not in own:
        return own.get("calibrate") is False
    earlier = map(_model_keys, earlier_results(result))
    return next((keys["calibrate"] is False for keys in earlier if "calibrate" in keys), False)


def _model_keys(result: ResultFile) -> dict[str, Any]:
    return stored_keys(result.config).get("model") or {}


def _calibration_behind(result: ResultFile) -> Calibration | VisitCalibration | None:
    """Return a result's calibration. It has the fitted shapes in it, so that of `bridge` is found in its fit."""
    if result.calibration or not result.calibrated:
        return result.calibration
    fits = (fit for fit in earlier_results(result) if fit.calibration and _is_same(fit.model, result.model))
    return next((fit.calibration for fit in fits), None)


def matching_behind(result: ResultFile) -> MatchingRecord | None:
    """Return how a result's shapes were matched, with the cohort's deformations if an earlier result has them."""
    own = result.matching
    if not own or own.has_cohort:
        return own
    records = filter(None, (earlier.matching for earlier in earlier_results(result)))
    return next((x for x in records if x.has_cohort and _is_same(x.matcher.model, own.matcher.model)), own)


def _is_same(first: Model, second: Model) -> bool:
    """Tell whether two stored models are copies of one, by what any new fit would change."""
    arrays = [[model.template, *(layer.amplitudes for layer in model.layers), model.modes] for model in (first, second)]
    return len(first.layers) == len(second.layers) and all(map(np.array_equal, *arrays))


def _spec_of(x: Layer, model: Model) -> Noise:
    during = ("time" if x.in_time else "baseline") if model.course else None
    return Noise(x.type, x.kernel, x.scale, x.centres, x.amplitudes, x.oriented or None, x.hosts, x.measured, during)
