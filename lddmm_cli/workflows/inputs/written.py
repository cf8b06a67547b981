"""The model and the frame, as a config writes them."""

import numpy as np

from ...config.schema import Data, ModelSpec
from ...core.model import Array, Layer, Model, radius
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import OBSERVATION_SD
from ...inference.starting import shoot
from ...io.landmarks import Landmarks
from ...shapes.alignment.procrustes import Alignment
from .points import per_landmark


def matches(spec: ModelSpec) -> bool:
    return isinstance(spec.momentum, str) and spec.momentum == "match"


def automatic(spec: ModelSpec) -> frozenset[Key]:
    values: dict[Key, object] = {OBSERVATION_SD: spec.observation_sd}
    for index, layer in enumerate(spec.noise or ()):
        values |= {Key("scale", index): layer.scale, Key("amplitudes", index): layer.amplitudes}
    return frozenset(key for key, value in values.items() if isinstance(value, str))


def alignment_for(
    data: Data, spec: ModelSpec, earlier: Alignment | None, template: Landmarks | None, shapes: Array
) -> Alignment:
    """That of `model.from`; else where a given template ends up; else the shapes' own."""
    if earlier:
        return Alignment(data.align, earlier.reference)
    if not template:
        return Alignment.fit(shapes, data.align)
    quiet = model_of(spec, template, (Layer(0 * template.shapes[0], 1.0),), data.match == "label")
    return Alignment(data.align, shoot(quiet) if quiet.moving and data.align != "none" else quiet.template)


def model_of(spec: ModelSpec, template: Landmarks, layers: tuple[Layer, ...], by_label: bool) -> Model:
    shape = template.shapes[0]
    momentum = np.zeros(shape.shape)
    if not isinstance(spec.momentum, str | None):
        momentum = per_landmark(spec.momentum, template, "model.momentum", by_label)
    sd = 0.0 if isinstance(spec.observation_sd, str | None) else spec.observation_sd
    scale = (radius(shape) / 2 or 1.0) if isinstance(spec.kernel.scale, str | None) else spec.kernel.scale
    return Model(shape, momentum, layers, sd, str(spec.kernel.type), scale, spec.time or 1.0)
