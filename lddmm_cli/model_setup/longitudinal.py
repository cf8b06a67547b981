"""Decide what makes a config one of series, and what that changes in its model."""

from dataclasses import replace

import numpy as np

from ..config.schema import DEFAULT_NOISE, ModelSpec, Settings, Time
from ..core.arrays import Array
from ..core.model import Course, Model
from ..inference.longitudinal.start import spaced_knots, with_knots
from ..notices import warn
from ..stats.clock import Clock
from ..values import BadKey
from .clocks import read_values
from .source import SourceFit

_MOST_KNOTS = 20


def without_series(settings: Settings, source: SourceFit) -> tuple[Settings, SourceFit]:
    """Adapt a config to single shapes. With `data.time` they get the baseline's layers; without, no key may need it."""
    if source.clock:
        raise BadKey("model.from", "is a model of series, which only fit-linear, fit-em, bridge and simulate take")
    if settings.data.time:
        layers = tuple(x for x in settings.model.noise or () if x.during != "time")
        return replace(settings, model=replace(settings.model, noise=layers or None)), source
    model = settings.model
    needs = "is for series. Fit with --time, or set data.time and data.subject"
    values = {"model.knots": model.knots, "model.bends": model.bends, "bridge.forecast": settings.bridge.forecast}
    values |= {f"model.noise.{i}.during": layer.during for i, layer in enumerate(model.noise or ())}
    for key, value in (values | {"simulate.times": settings.simulate.times}).items():
        if value is not None:
            raise BadKey(key, needs)
    return settings, source


def as_series(settings: Settings, source: SourceFit, fitting: bool) -> tuple[Settings, SourceFit]:
    """Adapt a config to series: the source fit's columns if none are named, a pose for each visit, layers' roles."""
    data = settings.data
    model = settings.model
    clock = source.clock
    if source.model and not clock and not fitting:
        raise BadKey(
            "model.from", "is a model of single shapes, not of series. Fit one with --time, or remove data.time"
        )
    if clock:
        data = replace(data, time=data.time or Time(clock.column), subject=data.subject or clock.subject)
        assert data.time
        assert data.subject
        if model.span or data.time.log not in (None, clock.log) or data.time.since not in (None, _since(clock)):
            raise BadKey("model.from", "has a clock of its own. Remove model.span, and log and since from data.time")
        source = replace(source, clock=replace(clock, column=data.time.column, subject=data.subject))
    if data.path and not (data.time and data.subject):
        raise BadKey("data.subject" if data.time else "data.time", "is needed for series: name its column")
    if (model.time or source.defaults.time) != 1:
        raise BadKey("model.time", "must be 1 for series, whose time runs from 0 to 1 over model.span")
    if not clock:
        source = replace(source, defaults=_in_roles(source.defaults))
    if model.noise and (not clock or 2 * len(model.noise) == len(source.defaults.noise or ())):
        model = _in_roles(model)
    if model.pose == "kept" and data.align != "none":
        warn("model.pose: kept has the noise explain what alignment removed, which spoils the comparison of courses")
    data = replace(data, replicates=False)  # The model of a series has each visit's error in it.
    model = model if clock or model.pose else replace(model, pose="integrated")
    return replace(settings, data=data, model=model), source


def _since(clock: Clock) -> str:
    return "first" if clock.personal else "common"


def _in_roles(spec: ModelSpec) -> ModelSpec:
    """A layer that has no role gets both: its copy for the noise in time comes after all the others."""
    layers = spec.noise or (DEFAULT_NOISE,)
    copies = [replace(x, during="time") for x in layers if not (x.during or x.measured)]
    return replace(spec, noise=(*(replace(x, during=x.during or "baseline") for x in layers), *copies))


def with_course(model: Model, spec: ModelSpec, source: SourceFit, clock: Clock, times: Array) -> Model:
    """`times` are those of the fitted visits, if there are any."""
    if len({layer.in_time for layer in model.layers}) < 2:
        raise BadKey("model.noise", "needs a layer during the baseline and one during time. Amplitudes may be 0")
    old = source.model if source.model and source.clock else with_knots(model, np.zeros(0))
    assert old.course
    assert old.bends is not None
    course = Course(old.course.knots) if spec.modes == 0 else old.course
    model = replace(model, course=course, bends=old.bends)
    if isinstance(spec.knots, int):
        knots = spaced_knots(times, spec.knots) if len(times) else np.linspace(0, 1, spec.knots + 2)[1:-1]
        if not spec.knots == len(knots) <= _MOST_KNOTS:
            raise BadKey("model.knots", f"is {spec.knots}, but there is room for {min(len(knots), _MOST_KNOTS)}")
        model = with_knots(model, knots)
    elif isinstance(spec.knots, tuple):
        model = with_knots(model, _listed_knots(spec.knots, clock))
    if spec.bends is None:
        return model
    assert model.bends is not None
    if spec.bends.shape != model.bends.shape:
        raise BadKey("model.bends", f"has shape {spec.bends.shape}, but model.knots needs {model.bends.shape}")
    return replace(model, bends=spec.bends)


def _listed_knots(cells: tuple[str, ...], clock: Clock) -> Array:
    values = read_values(cells, clock.shows_dates, "model.knots")
    if (np.diff([clock.start, *values, clock.end]) <= 0).any() or len(values) > _MOST_KNOTS:
        ends = f"{clock.words(0)} and {clock.words(1)}"
        raise BadKey("model.knots", f"must be at most {_MOST_KNOTS} times in order, between {ends}")
    return clock.times(values)
