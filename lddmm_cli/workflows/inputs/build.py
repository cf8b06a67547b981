"""Read and check all that a config names, once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...config.loader import with_defaults
from ...config.schema import Data, ModelSpec, Settings, Source
from ...config.values import BadKey
from ...core.model import Array
from ...inference.cross_validation.tuning import TuningOptions
from ...inference.parameters.lengths import FLOOR, OBSERVATION_SD
from ...io.landmarks import Landmarks
from ...io.readers.files import find_files
from ...io.results import ResultFile
from ...shapes.statistics import mean_shape, spread
from .course import Timing, as_series, is_series, with_course, without_series
from .covariates import with_sizes
from .dataset import load_data
from .inherited import inherit
from .observed import Needs, observed, without_data
from .parts import aligning_method, asks_to_learn, keeps_calibration, tuning_for, with_parts
from .points import build_layer, conformed, read_points
from .problem import Problem
from .repeats import with_errors
from .sample import screened
from .visits import bare_clock, with_forecasts
from .written import alignment_for, automatic, matches, model_of


@dataclass(frozen=True)
class Given:
    """What is in memory already, and stands in for a file."""

    shapes: Any = None  # For `data.path`: an array, or `Landmarks`
    result: ResultFile | None = None  # For `model.from`
    prepared: Landmarks | None = None  # For all of `data` but `align`: shapes that were loaded and looked over
    covariates: Any = None  # Columns, in the order of the shapes


FROM_FILES = Given()


MODEL_ALONE = Needs()


def build_problem(config: Settings, needs: Needs = MODEL_ALONE, given: Given = FROM_FILES) -> Problem:
    earlier = inherit(config.model, given.result)
    series = needs.series and is_series(config, earlier)
    settings, earlier = as_series(config, earlier, needs.fitting) if series else without_series(config, earlier)
    spec = with_defaults(settings.model, earlier.defaults)
    source = replace(settings.data, align=aligning_method(settings, spec, earlier, needs.fitting))
    auto, learning, by_label = automatic(spec), asks_to_learn(spec, earlier), source.match == "label"

    data = given.prepared or _data(source, spec, needs.data, learning, given)
    if data and needs.forecast:
        data = with_forecasts(data, source, needs.forecast, earlier.clock)
    estimating = bool(data and (needs.fitting or auto or learning))
    tuning = tuning_for(spec, earlier) if estimating else TuningOptions()
    data, template = _same_landmarks(data, spec, earlier.template, by_label)
    whole = replace(settings, data=source, model=spec)
    if data:
        found = observed(data, template, whole, earlier, needs, estimating, bool(given.prepared))
    else:
        assert template
        found = without_data(template, whole, earlier)

    layers = tuple(build_layer(x, found.template, f"model.noise.{i}", by_label) for i, x in enumerate(spec.noise or ()))
    model = model_of(spec, found.template, layers, by_label)
    if found.study.replicates and OBSERVATION_SD in auto:
        floor = FLOOR * spread(found.study.sample.adjusted[~found.held_out])
        model, auto = with_errors(model, found.study.replicates.error, floor), auto - {OBSERVATION_SD}
        tuning = replace(tuning, shared_error=True)
    calibrated, timing = needs.data and not needs.fitting and keeps_calibration(config.model, earlier, tuning), None
    if series:
        timing = Timing.of(found.clock or bare_clock(source, spec.span), spec, earlier, calibrated)
        model = with_course(model, spec, earlier, timing.clock, found.fitted_times)
    return Problem(
        model=with_parts(model, spec, earlier, found.alignment, tuning),
        auto=auto,
        thin=frozenset(i for i, x in enumerate(spec.noise or ()) if isinstance(x.hosts, str) and x.hosts == "auto"),
        match=matches(spec),
        template_from_data=isinstance(spec.template, str),
        tuning=tuning,
        calibration=earlier.calibration if calibrated else None,
        template=found.template,
        alignment=found.alignment,
        data=found.data,
        unaligned=found.unaligned,
        study=found.study,
        estimating=estimating,
        held_out=found.held_out,
        inputs=input_files(settings, bool(data), given, not needs.data),
        timing=timing,
    )


def aligned_data(settings: Settings) -> tuple[Landmarks, Array]:
    """The shapes as a job would see them, and the template. They need not suffice for a model."""
    earlier = inherit(settings.model)
    if is_series(settings, earlier):
        settings, earlier = as_series(settings, earlier, fitting=True)
    spec = with_defaults(settings.model, earlier.defaults)
    source = replace(settings.data, align=aligning_method(settings, spec, earlier, fitting=False))
    data, template = _same_landmarks(
        _data(source, spec, True, False, FROM_FILES), spec, earlier.template, source.match == "label"
    )
    assert data
    data = screened(data, source, earlier.alignment, template)
    alignment = alignment_for(source, spec, earlier.alignment, template, data.shapes)
    data, shapes = with_sizes(data, alignment.reference), alignment.transform(data.shapes)
    return replace(data, shapes=shapes), template.shapes[0] if template else mean_shape(shapes)


def _data(data: Data, spec: ModelSpec, needs_data: bool, learning: bool, given: Given) -> Landmarks | None:
    needed = needs_data or isinstance(spec.template, str) or matches(spec)
    if given.shapes is not None or (data.path and (needed or automatic(spec) or learning)):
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
