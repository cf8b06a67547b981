"""What `model.from` offers a config."""

from dataclasses import dataclass

from ...config.schema import DEFAULT_MODEL, Kernel, ModelSpec, Noise
from ...config.values import BadKey
from ...io.landmarks import Landmarks
from ...io.results import ResultFile, open_result
from ...shapes.alignment import Frame


@dataclass(frozen=True)
class Inherited:
    defaults: ModelSpec = DEFAULT_MODEL
    template: Landmarks | None = None  # Carries the labels and the coordinate system
    frame: Frame | None = None


def inherit(spec: ModelSpec, result: ResultFile | None = None) -> Inherited:
    """`result` is the one that `spec` names, if that is open already."""
    if result:
        return _offered_by(result, spec)
    if not spec.from_:
        return Inherited()
    with open_result(spec.from_) as opened:
        return _offered_by(opened, spec)


def _offered_by(result: ResultFile, spec: ModelSpec) -> Inherited:
    model = result.model()
    if spec.noise and len(spec.noise) < len(model.layers):
        raise BadKey("model.noise", f"must list all {len(model.layers)} layers of model.from; {{}} leaves one as it is")
    defaults = ModelSpec(
        template=model.template,
        momentum=model.momentum,
        time=model.time,
        kernel=Kernel(model.kernel, model.kernel_scale),
        noise=tuple(
            Noise(x.type, x.kernel, x.scale, x.centres, x.amplitudes, x.oriented or None) for x in model.layers
        ),
        observation_sd=model.observation_sd,
    )
    return Inherited(defaults, result.named(model.template[None], ["template"]), result.frame())
