"""Read and check all that a config names, once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...config.loader import with_defaults
from ...config.schema import Data, ModelSpec, Settings, Source
from ...config.values import BadKey
from ...core.model import Layer, Model, radius
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import OBSERVATION_SD
from ...io.landmarks import Landmarks
from ...io.readers import find_files
from ...io.results import ResultFile
from .dataset import load_data
from .inherited import inherit
from .points import build_layer, conformed, per_landmark, read_points
from .problem import Problem
from .sample import choose_frame, hold_out, require_enough, require_variation, screen


@dataclass(frozen=True)
class Given:
    """What is in memory already, and stands in for a file."""

    shapes: Any = None  # For `data.path`: an array, or `Landmarks`
    result: ResultFile | None = None  # For `model.from`


FROM_FILES = Given()


def build_problem(
    settings: Settings, needs_data: bool, fitting: bool = False, holdout: float = 0.0, given: Given = FROM_FILES
) -> Problem:
    """The data are read if the job `needs_data`, or if the model does."""
    earlier = inherit(settings.model, given.result)
    spec, by_label = with_defaults(settings.model, earlier.defaults), settings.data.match == "label"
    auto = _automatic(spec)
    data = _data(settings.data, spec, needs_data, given)
    data, template = _same_landmarks(data, spec, earlier.template, by_label)
    frame, held_out = earlier.frame, np.zeros(0, bool)

    if data:
        held_out, estimating = hold_out(len(data.names), holdout, settings.seed), fitting or bool(auto)
        if estimating or not template:
            require_enough(data, held_out, estimating)
        screen(data, settings.data, frame)
        quiet = _model(spec, template, (Layer(0 * template.shapes[0], 1.0),), by_label) if template else None
        frame = choose_frame(settings.data.align, frame, quiet, data.shapes[~held_out])
        data = replace(data, shapes=frame.align(data.shapes))
        if estimating:
            require_variation(data, held_out)
        shape = template.shapes if template else np.nanmean(data.shapes[~held_out], axis=0)[None]
        template = replace(data, shapes=shape, names=["template"])
    assert template

    layers = tuple(build_layer(x, template, f"model.noise.{i}", by_label) for i, x in enumerate(spec.noise or ()))
    inputs = _input_files(settings, bool(data), given)
    return Problem(
        _model(spec, template, layers, by_label), auto, _matches(spec), template, frame, data, held_out, inputs
    )


def _matches(spec: ModelSpec) -> bool:
    return isinstance(spec.momentum, str) and spec.momentum == "match"


def _automatic(spec: ModelSpec) -> frozenset[Key]:
    values: dict[Key, object] = {OBSERVATION_SD: spec.observation_sd}
    for index, layer in enumerate(spec.noise or ()):
        values |= {Key("scale", index): layer.scale, Key("amplitudes", index): layer.amplitudes}
    return frozenset(key for key, value in values.items() if isinstance(value, str))


def _data(data: Data, spec: ModelSpec, needs_data: bool, given: Given) -> Landmarks | None:
    needed = needs_data or isinstance(spec.template, str) or _matches(spec)
    if given.shapes is not None or (data.path and (needed or _automatic(spec))):
        return load_data(data, given.shapes)
    if needed:
        unless = "" if needs_data else ", unless model.template and model.momentum are given"
        raise BadKey("data.path", f"is needed{unless}")
    return None


def _same_landmarks(
    data: Landmarks | None, spec: ModelSpec, inherited: Landmarks | None, by_label: bool
) -> tuple[Landmarks | None, Landmarks | None]:
    """The data and a given template, in one order and coordinate system: the inherited one, else the data's."""
    template = None if isinstance(spec.template, str | None) else read_points(spec.template, "model.template")
    if inherited and template:
        shapes = conformed(template, inherited, "model.template", "model.from", by_label).shapes
        template = replace(inherited, shapes=shapes)
    if not data:
        return None, template
    if inherited:
        data = conformed(data, inherited, "data.path", "model.from", by_label)
    elif template:
        template = conformed(template, data, "model.template", "data.path", by_label)
    known = inherited or template or data
    labels, system = known.labels or data.labels, known.coordinate_system or data.coordinate_system
    return replace(data, labels=labels, coordinate_system=system), template


def _model(spec: ModelSpec, template: Landmarks, layers: tuple[Layer, ...], by_label: bool) -> Model:
    shape = template.shapes[0]
    momentum = np.zeros(shape.shape)
    if not isinstance(spec.momentum, str | None):
        momentum = per_landmark(spec.momentum, template, "model.momentum", by_label)
    sd = 0.0 if isinstance(spec.observation_sd, str | None) else spec.observation_sd
    scale = (radius(shape) / 2 or 1.0) if isinstance(spec.kernel.scale, str | None) else spec.kernel.scale
    return Model(shape, momentum, layers, sd, str(spec.kernel.type), scale, spec.time or 1.0)


def _input_files(settings: Settings, with_data: bool, given: Given) -> list[Path]:
    model = settings.model
    values: list[object] = [settings.data] if with_data and given.shapes is None else []
    values += [model.template, model.momentum]
    values += [value for layer in model.noise or () for value in (layer.centres, layer.amplitudes)]
    files = [file for value in values if isinstance(value, Source) for file in find_files(value.path)]
    return [*files, Path(model.from_)] if model.from_ and not given.result else files
