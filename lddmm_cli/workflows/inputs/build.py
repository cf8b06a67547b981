"""Read and check all that a config names, once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...config.loader import with_defaults
from ...config.schema import Data, ModelSpec, Settings, Source
from ...config.values import BadKey
from ...core.model import Array, Layer, Model, radius
from ...inference.left_out.learn import Lessons
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import FLOOR, OBSERVATION_SD
from ...inference.starting import shoot
from ...io.landmarks import Landmarks
from ...io.readers.files import find_files
from ...io.results import ResultFile
from ...shapes.alignment import Frame, procrustes
from ...shapes.sample import Sample
from ...shapes.statistics import mean_shape, spread
from .choice import with_links
from .course import Timing, as_series, as_visits, is_series, with_course, without_series
from .covariates import subjects_of, with_sizes
from .dataset import load_data
from .inherited import inherit
from .parts import alignment, asks_to_learn, keeps_calibration, lessons_for, with_parts
from .points import build_layer, conformed, per_landmark, read_points
from .problem import Problem
from .repeats import with_errors
from .sample import hold_out, require_alignable, require_enough, require_variation, screened
from .study import new_study, under_effects
from .terms import beside_the_trend, build_design
from .visits import bare_clock, on_the_clock, with_forecasts


@dataclass(frozen=True)
class Given:
    """What is in memory already, and stands in for a file."""

    shapes: Any = None  # For `data.path`: an array, or `Landmarks`
    result: ResultFile | None = None  # For `model.from`
    prepared: Landmarks | None = None  # For all of `data` but `align`: shapes that were loaded and looked over
    covariates: Any = None  # Columns, in the order of the shapes


FROM_FILES = Given()


class Needs(NamedTuple):
    """What a job wants of a config."""

    data: bool = False  # Else they are read only if the model needs them.
    fitting: bool = False
    holdout: float = 0.0
    forecast: tuple[str, ...] | None = None
    series: bool = True  # Else time is just a covariate.


MODEL_ALONE = Needs()


def build_problem(settings: Settings, needs: Needs = MODEL_ALONE, given: Given = FROM_FILES) -> Problem:
    written, earlier = settings.model, inherit(settings.model, given.result)
    if series := needs.series and is_series(settings, earlier):
        settings, earlier = as_series(settings, earlier, needs.fitting)
    else:
        settings = without_series(settings, earlier)
    spec, by_label = with_defaults(settings.model, earlier.defaults), settings.data.match == "label"
    source = replace(settings.data, align=alignment(settings, spec, earlier, needs.fitting))
    auto, learning = _automatic(spec), asks_to_learn(spec, earlier)
    data = given.prepared or _data(source, spec, needs.data, learning, given)
    if data and needs.forecast:
        data = with_forecasts(data, source, needs.forecast, earlier.clock)
    estimating = bool(data and (needs.fitting or auto or learning))
    lessons = lessons_for(spec, earlier) if estimating else Lessons()
    data, template = _same_landmarks(data, spec, earlier.template, by_label)
    frame, held_out, study, clock = earlier.frame, np.zeros(0, bool), None, earlier.clock
    effects, unaligned = earlier.effects if spec.effects else None, {}

    if data:
        subjects = subjects_of(data, source)
        held_out = hold_out(subjects, needs.holdout, settings.seed)
        require_alignable(data, source)
        if estimating or not template:
            require_enough(data, held_out, estimating)
        data = given.prepared or screened(data, source, frame, template)
        frame = _frame(source, spec, frame, template, data.shapes[~held_out])
        data, clock, times = on_the_clock(with_sizes(data, frame.reference), frame, source, spec.span, clock, ~held_out)
        if estimating:
            design = build_design(spec.effects, data, subjects, ~held_out, clock) if spec.effects else None
            design = beside_the_trend(design, clock) if design and clock and series else design
            study = new_study(data, frame, subjects, held_out, design, source)
            require_variation(study.sample, held_out)
        else:
            study = under_effects(replace(Sample.plain(frame.align(data.shapes)), subjects=subjects), data, effects)
        if series and times is not None:
            study = replace(study, sample=as_visits(study.sample, times, frame, earlier, ~held_out))
        unaligned = dict(zip(data.names, data.as_read().shapes, strict=True))
        data = replace(data, shapes=study.sample.shapes)
        shape = template.shapes if template else np.nanmean(study.sample.adjusted[~held_out], axis=0)[None]
        template = replace(data, shapes=shape, names=["template"], covariates={})
    elif spec.pose == "integrated":
        frame = _frame(source, spec, frame, template, np.empty(0))
    assert template
    template = template if data or source.path else with_links(template, source.links)

    layers = tuple(build_layer(x, template, f"model.noise.{i}", by_label) for i, x in enumerate(spec.noise or ()))
    model = _model(spec, template, layers, by_label)
    study = study or under_effects(Sample.plain(template.shapes[:0]), None, effects)
    if study.replicates and OBSERVATION_SD in auto:
        floor = FLOOR * spread(study.sample.adjusted[~held_out])
        model, auto = with_errors(model, study.replicates.error, floor), auto - {OBSERVATION_SD}
        lessons = replace(lessons, shared_error=True)
    calibrated, timing = needs.data and not needs.fitting and keeps_calibration(written, earlier, lessons), None
    if series:
        timing = Timing.of(clock or bare_clock(source, spec.span), spec, earlier, calibrated)
        fitted_times = times[~held_out & ~data.empty] if data and times is not None else np.zeros(0)
        model = with_course(model, spec, earlier, timing.clock, fitted_times)
    return Problem(
        model=with_parts(model, spec, earlier, frame, lessons),
        auto=auto,
        thin=frozenset(i for i, x in enumerate(spec.noise or ()) if isinstance(x.hosts, str) and x.hosts == "auto"),
        match=_matches(spec),
        template_from_data=isinstance(spec.template, str),
        lessons=lessons,
        calibration=earlier.calibration if calibrated else None,
        template=template,
        frame=frame,
        data=data,
        unaligned=unaligned,
        study=study,
        estimating=estimating,
        held_out=held_out,
        inputs=input_files(settings, bool(data), given, not needs.data),
        timing=timing,
    )


def aligned_data(settings: Settings) -> tuple[Landmarks, Array]:
    """The shapes as a job would see them, and the template. They need not suffice for a model."""
    earlier = inherit(settings.model)
    spec = with_defaults(settings.model, earlier.defaults)
    source = replace(settings.data, align=alignment(settings, spec, earlier, fitting=False))
    data, template = _same_landmarks(
        _data(source, spec, True, False, FROM_FILES), spec, earlier.template, source.match == "label"
    )
    assert data
    data = screened(data, source, earlier.frame, template)
    frame = _frame(source, spec, earlier.frame, template, data.shapes)
    data, shapes = with_sizes(data, frame.reference), frame.align(data.shapes)
    return replace(data, shapes=shapes), template.shapes[0] if template else mean_shape(shapes)


def _matches(spec: ModelSpec) -> bool:
    return isinstance(spec.momentum, str) and spec.momentum == "match"


def _automatic(spec: ModelSpec) -> frozenset[Key]:
    values: dict[Key, object] = {OBSERVATION_SD: spec.observation_sd}
    for index, layer in enumerate(spec.noise or ()):
        values |= {Key("scale", index): layer.scale, Key("amplitudes", index): layer.amplitudes}
    return frozenset(key for key, value in values.items() if isinstance(value, str))


def _data(data: Data, spec: ModelSpec, needs_data: bool, learning: bool, given: Given) -> Landmarks | None:
    needed = needs_data or isinstance(spec.template, str) or _matches(spec)
    if given.shapes is not None or (data.path and (needed or _automatic(spec) or learning)):
        return load_data(data, given.shapes, given.covariates)
    if learning:
        raise BadKey("data.path", "is needed to learn model.modes, model.tails, model.calibrate or model.effects from")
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
    return replace(data, labels=labels, coordinate_system=system, links=data.links or known.links), template


def _frame(data: Data, spec: ModelSpec, earlier: Frame | None, template: Landmarks | None, shapes: Array) -> Frame:
    """That of `model.from`; else where a given template ends up; else the shapes' own."""
    if earlier:
        return Frame(data.align, earlier.reference)
    if not template:
        return procrustes(shapes, data.align)
    quiet = _model(spec, template, (Layer(0 * template.shapes[0], 1.0),), data.match == "label")
    return Frame(data.align, shoot(quiet) if quiet.moving and data.align != "none" else quiet.template)


def _model(spec: ModelSpec, template: Landmarks, layers: tuple[Layer, ...], by_label: bool) -> Model:
    shape = template.shapes[0]
    momentum = np.zeros(shape.shape)
    if not isinstance(spec.momentum, str | None):
        momentum = per_landmark(spec.momentum, template, "model.momentum", by_label)
    sd = 0.0 if isinstance(spec.observation_sd, str | None) else spec.observation_sd
    scale = (radius(shape) / 2 or 1.0) if isinstance(spec.kernel.scale, str | None) else spec.kernel.scale
    return Model(shape, momentum, layers, sd, str(spec.kernel.type), scale, spec.time or 1.0)


def input_files(
    settings: Settings, with_data: bool = True, given: Given = FROM_FILES, simulating: bool = False
) -> list[Path]:
    model = settings.model
    values: list[object] = [settings.data] if with_data and given.shapes is None else []
    values += [model.template, model.momentum, settings.data.covariates if with_data else None]
    values += [settings.simulate.covariates] * simulating
    values += [value for layer in model.noise or () for value in (layer.centres, layer.amplitudes)]
    files = [file for value in values if isinstance(value, Source) for file in find_files(value.path, quiet=True)]
    if with_data and isinstance(settings.data.links, str):
        files.append(Path(settings.data.links))
    return [*files, Path(model.from_)] if model.from_ and not given.result else files
