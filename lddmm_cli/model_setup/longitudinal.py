"""Adapt a config to series or to single shapes, and give a model of series its course.

A *series* is one subject's shapes at several times. Each layer of its model has a *role*, in the key `during`: it
acts during the "baseline", to make subjects differ from the start, or during "time", as a subject changes. The model's
*trend* is its mean path, which may bend at *knots*. See "Series" in docs/methods/model.md.
"""

from dataclasses import replace

import numpy as np

from ..config.schema import DEFAULT_NOISE, ModelSpec, Settings, TimeSpec
from ..core.arrays import Array
from ..core.model import Course, Model
from ..inference.longitudinal.start import spaced_knots, with_knots
from ..notices import warn
from ..stats.clock import Clock
from ..values import ConfigKeyError
from .clocks import read_times
from .source import SourceFit

# The most knots that `model.knots` may ask for. A bound, not tuned.
_MAX_GIVEN_KNOTS = 20


def adapt_to_single_shapes(settings: Settings, source: SourceFit) -> tuple[Settings, SourceFit]:
    """Return the settings adapted to a model of single shapes, and the source fit unchanged.

    With `data.time`, which is then just a covariate, the layers that act during time are dropped. Without it, every
    key that is only for series is refused. A source fit of series is always refused.
    """
    if source.clock:
        raise ConfigKeyError(
            "model.from", "is a model of series, which only fit-linear, fit-em, bridge and simulate take"
        )

    if not settings.data.time:
        _refuse_keys_for_series(settings)
        return settings, source

    baseline_layers = tuple(layer for layer in settings.model.noise or () if layer.during != "time")
    model = replace(settings.model, noise=baseline_layers or None)
    return replace(settings, model=model), source


def _refuse_keys_for_series(settings: Settings) -> None:
    """Refuse any key that is set though it applies only to series, such as `model.knots` or `simulate.times`."""
    values: dict[str, object] = {
        "model.knots": settings.model.knots,
        "model.bends": settings.model.bends,
        "bridge.forecast": settings.bridge.forecast,
    }
    for index, layer in enumerate(settings.model.noise or ()):
        values[f"model.noise.{index}.during"] = layer.during
    values["simulate.times"] = settings.simulate.times

    for key, value in values.items():
        if value is not None:
            raise ConfigKeyError(key, "is for series. Fit with --time, or set data.time and data.subject")


def adapt_to_series(settings: Settings, source: SourceFit, fitting: bool) -> tuple[Settings, SourceFit]:
    """Return the settings and the source fit, both adapted to a model of series.

    The columns of times and subjects default to those of the source fit. Every layer gets a role, no replicates are
    sought, and a new model integrates out each visit's pose unless the config says otherwise. A source fit of single
    shapes is refused unless the task is `fitting`.
    """
    clock = source.clock
    if source.model and not clock and not fitting:
        raise ConfigKeyError(
            "model.from", "is a model of single shapes, not of series. Fit one with --time, or remove data.time"
        )
    if clock:
        settings, source = _share_clock(settings, source, clock)

    data = settings.data
    model = settings.model
    if data.path and not (data.time and data.subject):
        missing_key = "data.subject" if data.time else "data.time"
        raise ConfigKeyError(missing_key, "is needed for series: name its column")
    duration = model.time or source.defaults.time
    if duration != 1:
        raise ConfigKeyError("model.time", "must be 1 for series, whose time runs from 0 to 1 over model.span")

    if not clock:
        source = replace(source, defaults=_assign_roles(source.defaults))
    if model.noise:
        # Beside a source fit of series, a config may list half of its layers, each of which then serves in both roles.
        lists_half_the_layers = 2 * len(model.noise) == len(source.defaults.noise or ())
        if not clock or lists_half_the_layers:
            model = _assign_roles(model)

    if model.pose == "kept" and data.align != "none":
        warn("model.pose: kept has the noise explain what alignment removed, which spoils the comparison of courses")
    if not clock and not model.pose:
        model = replace(model, pose="integrated")

    data = replace(data, replicates=False)  # The model of a series has each visit's error in it.
    return replace(settings, data=data, model=model), source


def _share_clock(settings: Settings, source: SourceFit, clock: Clock) -> tuple[Settings, SourceFit]:
    """Return the settings and the source fit, made to name the same columns of times and subjects.

    The config's names come first. Keys that would change the source fit's `clock` in any other way are refused.
    """
    time = settings.data.time or TimeSpec(clock.column)
    subject = settings.data.subject or clock.subject

    clock_since = "first" if clock.personal else "common"
    changes_log = time.log not in (None, clock.log)
    changes_since = time.since not in (None, clock_since)
    if settings.model.span or changes_log or changes_since:
        raise ConfigKeyError(
            "model.from", "has a clock of its own. Remove model.span, and log and since from data.time"
        )

    data = replace(settings.data, time=time, subject=subject)
    clock = replace(clock, column=time.column, subject=subject)
    return replace(settings, data=data), replace(source, clock=clock)


def _assign_roles(spec: ModelSpec) -> ModelSpec:
    """Return the model's keys with a role for every layer.

    A layer that has no role gets both: it acts during the baseline, and its copy for the noise in time comes after all
    the other layers. A measured layer gets no such copy.
    """
    layers = []
    copies_in_time = []
    for layer in spec.noise or (DEFAULT_NOISE,):
        layers.append(replace(layer, during=layer.during or "baseline"))
        if not layer.during and not layer.measured:
            copies_in_time.append(replace(layer, during="time"))
    return replace(spec, noise=(*layers, *copies_in_time))


def with_course(model: Model, spec: ModelSpec, source: SourceFit, clock: Clock, visit_times: Array) -> Model:
    """Return the model as one of series, with a course and with the knots and bends of its trend.

    The trend is the mean path, whose momentum changes by a bend at each knot in time. The `Course` holds those knots,
    and any learned random slopes and errors of the subjects.

    These come from the source fit if that is of series, and otherwise the trend is straight. `model.knots` and
    `model.bends` in the `spec` replace them, and `modes: off` keeps nothing of the course but its knots.

    A number of knots is spread among the `visit_times`, which are the fitted visits' times from 0 to 1, or evenly if
    there are none. Listed knots are in the data's units, which the `clock` converts.
    """
    roles = {layer.in_time for layer in model.layers}
    if len(roles) < 2:
        raise ConfigKeyError(
            "model.noise", "needs a layer during the baseline and one during time. Amplitudes may be 0"
        )

    if source.model and source.clock:
        base_model = source.model
    else:
        base_model = with_knots(model, np.zeros(0))
    assert base_model.course
    assert base_model.bends is not None

    course = base_model.course
    if spec.modes == 0:
        course = Course(course.knots)
    model = replace(model, course=course, bends=base_model.bends)

    if isinstance(spec.knots, int):
        model = with_knots(model, _spread_knots(spec.knots, visit_times))
    elif isinstance(spec.knots, tuple):
        model = with_knots(model, _read_knots(spec.knots, clock))

    if spec.bends is None:
        return model
    assert model.bends is not None
    if spec.bends.shape != model.bends.shape:
        raise ConfigKeyError("model.bends", f"has shape {spec.bends.shape}, but model.knots needs {model.bends.shape}")
    return replace(model, bends=spec.bends)


def _spread_knots(count: int, visit_times: Array) -> Array:
    """Return `count` knots among the `visit_times`, or evenly between 0 and 1 if there are none. Refuse too many."""
    if len(visit_times):
        knots = spaced_knots(visit_times, count)
    else:
        knots = np.linspace(0, 1, count + 2)[1:-1]

    if len(knots) != count or count > _MAX_GIVEN_KNOTS:
        raise ConfigKeyError("model.knots", f"is {count}, but there is room for {min(len(knots), _MAX_GIVEN_KNOTS)}")
    return knots


def _read_knots(cells: tuple[str, ...], clock: Clock) -> Array:
    """Return the knots that `model.knots` lists in the data's units, as times of the model between 0 and 1."""
    values = read_times(cells, clock.shows_dates, "model.knots")
    intervals = np.diff([clock.start, *values, clock.end])
    if (intervals <= 0).any() or len(values) > _MAX_GIVEN_KNOTS:
        ends = f"{clock.format_time(0)} and {clock.format_time(1)}"
        raise ConfigKeyError("model.knots", f"must be at most {_MAX_GIVEN_KNOTS} times in order, between {ends}")
    return clock.to_model_time(values)
