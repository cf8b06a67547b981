"""Build the model that a plan describes. Each of its parts is inherited, given, or left to be estimated.

The template has N landmarks in d dimensions. The *source fit* is the result that `model.from` names, if any.
"""

from dataclasses import replace

import numpy as np

from ..config.schema import ModelSpec
from ..core.arrays import Array
from ..core.model import Layer, Model, radius
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.cross_validation.calibration import Calibration
from ..inference.cross_validation.tuning import MOST_MODES, TuningOptions
from ..inference.longitudinal.prediction import VisitCalibration
from ..inference.parameters.lengths import NOISE_FLOOR_SHARE, OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..inference.starting import shoot
from ..io.landmarks import Landmarks
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..stats.clock import Clock
from ..stats.descriptive import spread
from ..stats.replicates import Replicates
from ..stats.sample import Sample
from ..values import ConfigKeyError
from .layers import build_layer, read_landmark_vectors
from .longitudinal import with_course
from .plan import Plan

# The least amplitude of the measured layer, as a share of observation_sd, so that no amplitude is quite 0.
# A round number, not tuned: it only has to be negligible.
_MIN_MEASURED_SHARE = 1e-3


def set_up_model(
    plan: Plan,
    template: Landmarks,
    alignment: Alignment | None,
    clock: Clock | None,
    training: Sample,
    replicates: Replicates | None,
) -> ModelSetup:
    """Return the plan's model, with a record of which of its values are still to be estimated.

    Nothing is fitted here: placeholders stand in for the values that are `auto`.

    Parameters
    ----------
    template
        One shape: the given template, or else the mean of the data.
    alignment
        How the shapes were aligned, which decides what the model integrates out. With None, it integrates nothing out.
    clock
        The clock of the study's times. If the plan is longitudinal, the model becomes one of series on this clock.
    training
        The aligned shapes that may be fitted. There are none if no data were read.
    replicates
        What repeated digitisings show. If observation_sd is `auto`, their error sets it, and adds a measured layer.
    """
    spec = plan.model
    auto_keys = plan.auto_keys
    is_estimating = plan.estimates_from_data and len(training.shapes) > 0
    tuning = _tuning_options(plan) if is_estimating else TuningOptions()

    model = _build_model(plan, template, _build_layers(plan, template))

    if replicates and OBSERVATION_SD in auto_keys:
        least_sd = NOISE_FLOOR_SHARE * spread(training.adjusted_shapes)
        model = _with_measured_error(model, replicates.error, least_sd)
        auto_keys = auto_keys - {OBSERVATION_SD}
        tuning = replace(tuning, shared_error=True)

    if clock and plan.is_longitudinal:
        visit_times = np.zeros(0) if training.times is None else training.times
        model = with_course(model, spec, plan.source, clock, visit_times=visit_times)

    model = replace(
        model,
        pose=_integrated_pose(spec, alignment),
        tails=_given_tails(spec),
        linearised=plan.is_linearised,
    )
    if ObservedSubspace.of_complete_shape(model).dimensions < 1:
        raise ConfigKeyError("model.pose", "is integrated, which leaves nothing of so few landmarks. Set it to kept")

    # The source fit's modes and calibration serve only if cross-validation is to learn nothing.
    calibration = None
    if not tuning:
        if spec.modes != 0:
            model = plan.source.with_stored_modes(model)
        calibration = _inherited_calibration(plan)

    has_free_template = isinstance(spec.template, str)
    has_free_momentum = isinstance(spec.momentum, str) and (has_free_template or plan.matches_momentum)
    return ModelSetup(
        model=model,
        auto=auto_keys,
        auto_hosts=_layers_with_auto_hosts(spec),
        match_momentum=plan.matches_momentum,
        free_template=has_free_template,
        free_knots=spec.knots == "auto" or (spec.knots is None and not plan.source.clock),
        free_kernel=isinstance(spec.kernel.scale, str),
        free_trend=plan.is_longitudinal and has_free_momentum,
        learns_from_data=is_estimating,
        tuning=tuning,
        calibration=calibration,
    )


def choose_reference_alignment(plan: Plan, template: Landmarks | None, shapes: Array) -> Alignment:
    """Return an alignment by the method of `data.align`, which has no semilandmarks or pairs yet.

    Its reference is the source fit's, if that has one. Otherwise it is where the model's momentum carries the given
    `template`, or that template itself if nothing is aligned. Without a template it is the Procrustes mean of the
    `shapes` `(n, N, d)`.
    """
    method = plan.data.align
    if plan.source.alignment:
        return Alignment(method, plan.source.alignment.reference)
    if not template:
        return Alignment.fit(shapes, method)

    zero_layer = Layer(amplitudes=0 * template.shapes[0], scale=1.0)
    noiseless_model = _build_model(plan, template, (zero_layer,))
    if noiseless_model.has_momentum and method != "none":
        return Alignment(method, shoot(noiseless_model))
    return Alignment(method, noiseless_model.template)


def _build_layers(plan: Plan, template: Landmarks) -> tuple[Layer, ...]:
    """Build a noise layer on the `template` for each entry of the plan's `model.noise`."""
    layers = []
    for index, layer_spec in enumerate(plan.model.noise or ()):
        layers.append(build_layer(layer_spec, template, f"model.noise.{index}", by_label=plan.matches_by_label))
    return tuple(layers)


def _layers_with_auto_hosts(spec: ModelSpec) -> frozenset[int]:
    """Return the indices of the layers that have `hosts: auto`."""
    indices = []
    for index, layer_spec in enumerate(spec.noise or ()):
        if isinstance(layer_spec.hosts, str) and layer_spec.hosts == "auto":
            indices.append(index)
    return frozenset(indices)


def _build_model(plan: Plan, template: Landmarks, layers: tuple[Layer, ...]) -> Model:
    """Return a model of these `layers`, with the plan's momentum, error, kernel and time.

    Where the plan gives no number, the momentum and the error are 0, and the kernel's scale is half the template's
    radius.
    """
    spec = plan.model
    shape = template.shapes[0]

    if isinstance(spec.momentum, str | None):
        momentum = np.zeros(shape.shape)
    else:
        momentum = read_landmark_vectors(spec.momentum, template, "model.momentum", by_label=plan.matches_by_label)

    if isinstance(spec.observation_sd, str | None):
        observation_sd = 0.0
    else:
        observation_sd = spec.observation_sd

    if isinstance(spec.kernel.scale, str | None):
        kernel_scale = radius(shape) / 2
        if kernel_scale == 0:  # A single point has no size.
            kernel_scale = 1.0
    else:
        kernel_scale = spec.kernel.scale

    return Model(
        template=shape,
        momentum=momentum,
        layers=layers,
        observation_sd=observation_sd,
        kernel=str(spec.kernel.type),
        kernel_scale=kernel_scale,
        time=spec.time or 1.0,
    )


def _integrated_pose(spec: ModelSpec, alignment: Alignment | None) -> Alignment | None:
    """Return the alignment whose nuisance directions the model integrates out, or None if there are none.

    Sliding, and the part of a symmetric object that is left out, are integrated out even under `pose: kept`.
    """
    if not alignment:
        return None

    method = alignment.method if spec.pose == "integrated" else "none"
    pose = replace(alignment, method=method, precision=None)
    if pose.removed_pose or pose.changes_shape:
        return pose
    return None


def _tuning_options(plan: Plan) -> TuningOptions:
    """Return which of modes, tails and a calibration cross-validation is to learn. It may be any or all of them.

    The modes of `model.from` are learned again, and not kept. If they came from these same shapes, they would explain
    the shapes so well that the fit would shrink the layers of noise to nothing.
    """
    spec = plan.model
    source_model = plan.source.model

    max_modes = spec.modes or 0
    if spec.modes is None and source_model and source_model.mode_count:
        note("the modes of model.from are learned again, from these shapes")
        max_modes = max(source_model.mode_count, MOST_MODES)

    tails = None if spec.tails == "auto" else _given_tails(spec)
    return TuningOptions(modes=max_modes, tails=tails, calibrate=plan.calibrates)


def _given_tails(spec: ModelSpec) -> float:
    """Return the degrees of freedom in `model.tails`, or infinity, for a Gaussian, if that key has no number."""
    if isinstance(spec.tails, str | None):
        return np.inf
    return spec.tails


def _inherited_calibration(plan: Plan) -> Calibration | VisitCalibration | None:
    """Return the source fit's calibration, if the task scores data without fitting and the config does not decline it.

    A calibration holds only for the very model that it was made for. It is therefore dropped, with a warning, if the
    config changes that model.
    """
    only_scores_data = plan.needs.data and not plan.needs.fitting
    if not plan.source.is_calibrated or not only_scores_data or plan.written_model.calibrate is False:
        return None

    if not plan.keeps_source_model:
        warn(
            "keys beside model.from change its model, so its calibration is dropped: percentiles and regions now "
            "take that model to be right. To keep it, give the fit in the place of the config: "
            "`slddmm bridge FIT.h5 DATA`"
        )
        return None

    if not plan.source.calibration:
        raise ConfigKeyError(
            "model.from",
            "is a result of `bridge`, which leaves the fitted shapes that calibrate it in its fit. That fit is gone or "
            "has changed, or was never made. Give the fit itself, or for rough percentiles set model.calibrate: false",
        )
    return plan.source.calibration


def _with_measured_error(model: Model, error: Array, least_sd: float) -> Model:
    """Return the model with the digitising error in it: the least as observation_sd, and the rest as a measured layer.

    `error` `(N, d, d)` has each landmark's covariance, E_i = V_i diag(e_i) V_i^T. With the model's time T,

        observation_sd = s = max(sqrt(the least of all e), least_sd)
        amplitudes_i = V_i diag(sqrt((e_i - s^2) / T)) V_i^T

    in which e_i - s^2 is kept just above 0. The layer has scale 0, and replaces any measured layer that the model has.
    See "Replicates" in docs/methods/inference.md.
    """
    variances, axes = np.linalg.eigh(error)
    least_variance = max(variances.min(), 0)
    observation_sd = max(np.sqrt(least_variance), least_sd)

    excess_variances = np.maximum(variances - observation_sd**2, (_MIN_MEASURED_SHARE * observation_sd) ** 2)
    axis_amplitudes = np.sqrt(excess_variances / model.time)
    amplitudes = (axes * axis_amplitudes[:, None]) @ axes.mT
    measured_layer = Layer(amplitudes=amplitudes, scale=0.0, measured=True)

    layers = [measured_layer if layer.measured else layer for layer in model.layers]
    if measured_layer not in layers:
        layers.append(measured_layer)
    return replace(model, layers=tuple(layers), observation_sd=float(observation_sd))
