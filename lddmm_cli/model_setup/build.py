"""Build the model that a plan describes. Each of its parts is inherited, given, or left to be estimated."""

from dataclasses import replace

import numpy as np

from ..config.schema import ModelSpec
from ..core.arrays import Array
from ..core.model import Layer, Model, radius
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.cross_validation.calibration import Calibration
from ..inference.cross_validation.tuning import MOST_MODES, TuningOptions
from ..inference.longitudinal.prediction import VisitCalibration
from ..inference.parameters.lengths import FLOOR, OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..inference.starting import shoot
from ..io.landmarks import Landmarks
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..stats.clock import Clock
from ..stats.descriptive import spread
from ..stats.replicates import Replicates
from ..stats.sample import Sample
from ..values import BadKey
from .layers import build_layer, per_landmark
from .longitudinal import with_course
from .plan import Plan


def set_up_model(
    plan: Plan,
    template: Landmarks,
    alignment: Alignment | None,
    clock: Clock | None,
    training: Sample,
    replicates: Replicates | None,
) -> ModelSetup:
    spec = plan.model
    source = plan.source
    auto = plan.auto
    noise = list(enumerate(plan.model.noise or ()))
    estimating = plan.estimates and len(training.shapes) > 0
    tuning = _tuning(plan) if estimating else TuningOptions()
    model = _model(plan, template, tuple(build_layer(x, template, f"model.noise.{i}", plan.by_label) for i, x in noise))
    if replicates and OBSERVATION_SD in auto:
        model = _with_measured_error(model, replicates.error, FLOOR * spread(training.adjusted))
        auto = auto - {OBSERVATION_SD}
        tuning = replace(tuning, shared_error=True)
    if clock and plan.longitudinal:
        model = with_course(model, spec, source, clock, np.zeros(0) if training.times is None else training.times)
    model = replace(model, pose=_pose(spec, alignment), tails=_tails(spec), linearised=plan.linearised)
    if ObservedSubspace.complete(model).dimensions < 1:
        raise BadKey("model.pose", "is integrated, which leaves nothing of so few landmarks. Set it to kept")
    free_template = isinstance(spec.template, str)
    return ModelSetup(
        model if spec.modes == 0 or tuning else source.with_stored_modes(model),
        auto,
        auto_hosts=frozenset(i for i, x in noise if isinstance(x.hosts, str) and x.hosts == "auto"),
        match_momentum=plan.matches_momentum,
        free_template=free_template,
        free_knots=spec.knots == "auto" or (spec.knots is None and not source.clock),
        free_kernel=isinstance(spec.kernel.scale, str),
        free_trend=plan.longitudinal and isinstance(spec.momentum, str) and (free_template or plan.matches_momentum),
        estimating=estimating,
        tuning=tuning,
        calibration=None if tuning else _inherited_calibration(plan),
    )


def _pose(spec: ModelSpec, alignment: Alignment | None) -> Alignment | None:
    """Return what is integrated out. Sliding and a symmetric object's other part are, even if the pose is kept."""
    if not alignment:
        return None
    found = replace(alignment, method=alignment.method if spec.pose == "integrated" else "none", precision=None)
    return found if found.removes or found.reshapes else None


def alignment_for(plan: Plan, template: Landmarks | None, shapes: Array) -> Alignment:
    """Align to the source fit's reference, else to where a given template ends up, else to the shapes' own mean."""
    method = plan.data.align
    if plan.source.alignment:
        return Alignment(method, plan.source.alignment.reference)
    if not template:
        return Alignment.fit(shapes, method)
    quiet = _model(plan, template, (Layer(0 * template.shapes[0], 1.0),))
    return Alignment(method, shoot(quiet) if quiet.moving and method != "none" else quiet.template)


def _model(plan: Plan, template: Landmarks, layers: tuple[Layer, ...]) -> Model:
    spec = plan.model
    shape = template.shapes[0]
    momentum = np.zeros(shape.shape)
    if not isinstance(spec.momentum, str | None):
        momentum = per_landmark(spec.momentum, template, "model.momentum", plan.by_label)
    sd = 0.0 if isinstance(spec.observation_sd, str | None) else spec.observation_sd
    scale = (radius(shape) / 2 or 1.0) if isinstance(spec.kernel.scale, str | None) else spec.kernel.scale
    return Model(shape, momentum, layers, sd, str(spec.kernel.type), scale, spec.time or 1.0)


def _tuning(plan: Plan) -> TuningOptions:
    """Say what cross-validation is to learn.

    Inherited modes are learned again: beside modes of the same shapes, the layers would fall to nothing.
    """
    spec = plan.model
    inherited = plan.source.model
    modes = spec.modes or 0
    if spec.modes is None and inherited and inherited.mode_count:
        note("the modes of model.from are learned again, from these shapes")
        modes = max(inherited.mode_count, MOST_MODES)
    return TuningOptions(modes, None if spec.tails == "auto" else _tails(spec), plan.calibrates)


def _tails(spec: ModelSpec) -> float:
    return np.inf if isinstance(spec.tails, str | None) else spec.tails


def _inherited_calibration(plan: Plan) -> Calibration | VisitCalibration | None:
    """A calibration holds only for the very model that it was made for."""
    if not (plan.source.calibrated and plan.needs.data) or plan.needs.fitting or plan.written.calibrate is False:
        return None
    if plan.keeps_source and not plan.source.calibration:
        raise BadKey(
            "model.from",
            "is a result of `bridge`, which leaves the fitted shapes that calibrate it in its fit. That fit is gone or "
            "has changed, or was never made. Give the fit itself, or for rough percentiles set model.calibrate: false",
        )
    if plan.keeps_source:
        return plan.source.calibration
    warn(
        "keys beside model.from change its model, so its calibration is dropped: percentiles and regions now "
        "take that model to be right. To keep it, give the fit in the place of the config: `slddmm bridge FIT.h5 DATA`"
    )
    return None


def _with_measured_error(model: Model, error: Array, floor: float) -> Model:
    """Split each landmark's `error` `(N, d, d)`: the least as observation_sd, and the rest as a measured layer."""
    values, vectors = np.linalg.eigh(error)
    sd = max(np.sqrt(max(values.min(), 0)), floor)
    rest = np.sqrt(np.maximum(values - sd**2, (1e-3 * sd) ** 2) / model.time)  # An amplitude is never quite 0.
    layer = Layer((vectors * rest[:, None]) @ vectors.mT, 0.0, measured=True)
    layers = [layer if old.measured else old for old in model.layers]
    return replace(model, layers=tuple(layers if layer in layers else [*layers, layer]), observation_sd=float(sd))
