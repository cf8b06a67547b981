"""Collect what the *source fit*, the result that `model.from` names, offers to a config.

That result may be one of `bridge`, which does not store all that its own fit had. The rest is then looked for in the
earlier results that it descends from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..config.loader import parse_stored_keys
from ..config.schema import DEFAULT_MODEL, KernelSpec, LayerSpec, ModelSpec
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
from ..values import ConfigKeyError


@dataclass(frozen=True)
class SourceFit:
    """Hold what a config inherits from the result in `model.from`. The fields' defaults stand for no such result."""

    defaults: ModelSpec = DEFAULT_MODEL  # Its model written as keys, which fill in what the config leaves out
    template: Landmarks | None = None  # Carries the labels and the coordinate system
    alignment: Alignment | None = None  # Into its frame
    model: Model | None = None
    calibration: Calibration | VisitCalibration | None = None  # Its own, or that of the fit that it descends from
    effects: Effects | None = None  # Of covariates
    clock: Clock | None = None  # If its model is one of series
    checks: Sequence[Check] = ()  # As the result stores them
    # Its subjects' first visits, if time counts from those
    first_visits: Mapping[str, float] = field(default_factory=dict)
    matching: MatchingRecord | None = None  # How its shapes were made from scans, if they were
    is_calibrated: bool = False  # Whether it was calibrated, even if its calibration lies in a fit that is gone
    is_calibration_off: bool = False  # Whether its user set `model.calibrate: false`

    def with_stored_modes(self, model: Model) -> Model:
        """Return the `model` with the source fit's modes, or unchanged if the source fit has no modes.

        The layers that the modes drive must still have the same fields, or the model is refused. Any later layers take
        no part in the modes.
        """
        if not self.model or not self.model.mode_count:
            return model

        layer_pairs = zip(self.model.layers, model.layers, strict=False)
        for index, (stored_layer, layer) in enumerate(layer_pairs):
            if not _have_same_fields(stored_layer, layer):
                raise ConfigKeyError(
                    f"model.noise.{index}", "has other fields than the modes of model.from drive. Set model.modes: off"
                )

        modes = self.model.modes
        added_noise_size = model.noise_size - modes.shape[1]
        model = model.with_modes(np.pad(modes, [(0, 0), (0, added_noise_size)]))
        if model.course:
            return model
        return replace(model, straight_modes=self.model.straight_modes)


def _have_same_fields(first: Layer, second: Layer) -> bool:
    """Tell whether two layers have equally many fields, of the same kind and on the same landmarks."""
    if first.loadings.shape != second.loadings.shape:
        return False
    return not (first.host_landmarks() != second.host_landmarks()).any()


def load_source_fit(spec: ModelSpec, result: ResultFile | None = None) -> SourceFit:
    """Return what the result in `model.from` offers, or an empty `SourceFit` if there is no such result.

    `spec` is the section `model` as the config has it. `result` is the one that `spec` names, if that is open already.
    """
    if result:
        return _read_source_fit(result, spec)
    if not spec.from_:
        return SourceFit()
    with open_result(spec.from_) as opened_result:
        return _read_source_fit(opened_result, spec)


def _read_source_fit(result: ResultFile, spec: ModelSpec) -> SourceFit:
    """Read what a new run inherits from the `result` named by `model.from`: its model, alignment, effects and so on.

    A result without a model is refused, as is a `spec` that lists only some of its noise layers.
    """
    result.require_model()
    model = result.model
    effects = result.effects
    _require_all_layers(spec, model)
    defaults = _model_as_spec(model, effects)

    clock = result.clock
    covariates = result.data_covariates
    first_visits: Mapping[str, float] = {}
    if clock and clock.personal and clock.covariate_title in covariates:
        first_visits = clock.recover_first_visits(covariates)

    return SourceFit(
        defaults=defaults,
        template=result.template,
        alignment=result.frame,
        model=model,
        calibration=_find_calibration(result),
        effects=effects,
        clock=clock,
        checks=result.checks,
        first_visits=first_visits,
        matching=inherited_matching_record(result),
        is_calibrated=bool(result.calibrated_shape_count),
        is_calibration_off=_is_calibration_turned_off(result),
    )


def _require_all_layers(spec: ModelSpec, model: Model) -> None:
    """Refuse a `model.noise` that lists fewer layers than the source fit's `model` has.

    For a model of series half of them will do, since each listed layer then serves in both roles.
    """
    if not spec.noise or len(spec.noise) >= len(model.layers):
        return
    if model.course and 2 * len(spec.noise) == len(model.layers):
        return
    raise ConfigKeyError(
        "model.noise", f"must list all {len(model.layers)} layers of model.from; {{}} leaves one as it is"
    )


def _model_as_spec(model: Model, effects: Effects | None) -> ModelSpec:
    """Return a stored model, with the terms of its `effects`, as the keys of a config's section `model`."""
    integrates_pose = model.pose and model.pose.removed_pose
    return ModelSpec(
        template=model.template,
        momentum=model.momentum,
        time=model.time,
        kernel=KernelSpec(model.kernel, model.kernel_scale),
        noise=tuple(_layer_as_spec(layer, model) for layer in model.layers),
        observation_sd=model.observation_sd,
        pose="integrated" if integrates_pose else None,
        tails=model.tails if np.isfinite(model.tails) else None,
        effects=effects.design.terms if effects else None,
    )


def _layer_as_spec(layer: Layer, model: Model) -> LayerSpec:
    """Return a layer of a stored `model` as an entry of `model.noise`."""
    role = None
    if model.course:
        role = "time" if layer.in_time else "baseline"

    return LayerSpec(
        type=layer.type,
        kernel=layer.kernel,
        scale=layer.scale,
        centres=layer.centres,
        amplitudes=layer.amplitudes,
        oriented=True if layer.is_oriented else None,
        hosts=layer.hosts,
        measured=layer.measured,
        during=role,
    )


def _is_calibration_turned_off(result: ResultFile) -> bool:
    """Tell whether `model.calibrate` was false for a result, or else for the nearest earlier one that had the key."""
    model_keys = _stored_model_keys(result)
    if result.calibrated_shape_count:
        return False
    if "calibrate" in model_keys or "from" not in model_keys:
        return model_keys.get("calibrate") is False

    for earlier_result in earlier_results(result):
        earlier_keys = _stored_model_keys(earlier_result)
        if "calibrate" in earlier_keys:
            return earlier_keys["calibrate"] is False
    return False


def _stored_model_keys(result: ResultFile) -> dict[str, object]:
    """Return the section `model` of the config that a result holds, which is empty if it has no such section."""
    return parse_stored_keys(result.config).get("model") or {}


def _find_calibration(result: ResultFile) -> Calibration | VisitCalibration | None:
    """Return the calibration in a result, or else in an earlier result of the same model, or None if none is found.

    A calibration records how the fitted shapes fare when left out of the fit, so that new shapes can be judged against
    them. It contains those shapes, so a result of `bridge` does not copy it. If such a result was calibrated, the
    results that it descends from are searched, in memory and then on disk.
    """
    if result.calibration or not result.calibrated_shape_count:
        return result.calibration

    for earlier_result in earlier_results(result):
        if earlier_result.calibration and _is_same_model(earlier_result.model, result.model):
            return earlier_result.calibration
    return None


def inherited_matching_record(result: ResultFile) -> MatchingRecord | None:
    """Return the record of how a result's shapes were matched to scans, or None if they were not.

    If the result's own record lacks the cohort's deformations, and an earlier result of the same matcher has them,
    that earlier record is returned in its place.
    """
    record = result.matching
    if not record or record.has_cohort:
        return record

    for earlier_result in earlier_results(result):
        earlier_record = earlier_result.matching
        if not earlier_record or not earlier_record.has_cohort:
            continue
        if have_same_template(earlier_record, record):
            return earlier_record
    return record


def have_same_template(first: MatchingRecord, second: MatchingRecord) -> bool:
    """Tell whether two records of matching come from one registration, so that their shapes' points correspond."""
    return _is_same_model(first.matcher.model, second.matcher.model)


def _is_same_model(first: Model, second: Model) -> bool:
    """Tell whether two models have equal templates, amplitudes and modes, and so are copies from one fit."""
    if len(first.layers) != len(second.layers):
        return False

    for first_layer, second_layer in zip(first.layers, second.layers, strict=True):
        if not np.array_equal(first_layer.amplitudes, second_layer.amplitudes):
            return False
    return np.array_equal(first.template, second.template) and np.array_equal(first.modes, second.modes)
