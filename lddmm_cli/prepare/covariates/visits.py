"""Read the times of a series, set its clock, and add the visits that are to be forecast."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from ...config.schema import Data, Time
from ...core.arrays import Array, Mask
from ...inference.longitudinal.cohort import times_of
from ...inference.longitudinal.display import in_frame
from ...inference.longitudinal.trend import Trend
from ...io.landmarks import Landmarks, listing, repeated, rows_of
from ...io.listed import Listed
from ...io.lookup import SIZES, column_named
from ...model_setup.clocks import TIME_KEY, are_dates, checked_clock, read_values
from ...model_setup.source import SourceFit
from ...notices import warn
from ...shapes.alignment.procrustes import Alignment
from ...stats.clock import Clock, date_text, day_of, since_first
from ...stats.design import Table, changes_within, codes
from ...stats.regression import regress, with_intercept
from ...stats.sample import Sample
from ...values import BadKey
from ..data import PreparedData
from .table import require_filled

# Of the span: a time that is warned of, as for effects, and one that is refused
_FAR = 0.25
_FARTHEST = 20
# Until there is a trend, a parabola stands in for it. It is fitted to what it aligns.
_POWERS = 3
_ROUNDS = 3


def with_plain_dates(data: Landmarks, spec: Time | None) -> Landmarks:
    """Rewrite the dates that have a `format` as 2024-01-31."""
    if not (spec and spec.format):
        return data
    title = column_named(spec.column, data.covariates, TIME_KEY)
    cells = []
    for name, cell in zip(data.names, data.covariates[title], strict=True):
        try:
            cells.append(datetime.strptime(cell, spec.format).isoformat().removesuffix("T00:00:00"))
        except (ValueError, re.error):
            if day_of(cell) is None:  # A result, or a workbook, has them plain already.
                raise BadKey(
                    f"{TIME_KEY}.format", f"is {spec.format!r}, which {cell!r} for {name} does not fit"
                ) from None
            cells.append(cell)
    return replace(data, covariates={**data.covariates, title: cells})


def columns_of(table: Table, names: Sequence[str], time: str, subject: str, key: str = TIME_KEY) -> tuple[str, str]:
    """Spell the two columns as the table does, once it is sure that they are filled."""
    titles = column_named(time, table, key), column_named(subject, table, "data.subject" if key == TIME_KEY else key)
    for title in titles:
        require_filled(table, title, names, key)
    return titles


def new_clock(
    spec: Time, data: Landmarks, time: str, subject: str, aligned: Array, fitted: np.ndarray, span: Sequence[str] | None
) -> Clock:
    """Unless it is given, the clock's span is that of the `fitted` visits that have landmarks."""
    dates = are_dates(data.covariates[time])
    used = fitted & ~data.empty
    values = read_values(data.covariates[time], dates, TIME_KEY, data.names)
    own = since_first(values, codes(data.covariates[subject]))
    personal = spec.since == "first"
    if not spec.since and dates and not span:
        personal = _misfit(own[used], aligned[used]) < _misfit(values[used], aligned[used])
    values = (own if personal else values)[used]
    if not span and not np.ptp(values):
        raise BadKey(
            TIME_KEY, f"has {time!r}, which is the same for every visit. Without change in time, remove that key"
        )
    ends = read_values(span, dates and not personal, "model.span") if span else (values.min(), values.max())
    return checked_clock(Clock(time, subject, float(ends[0]), float(ends[1]), bool(spec.log), dates, personal))


def _misfit(values: Array, shapes: Array) -> float:
    """Sum the squared residuals about a parabola in time, rounded so that no clock wins by rounding error."""
    x = with_intercept(np.vander(values - values.mean(), 3)[:, :2])
    return float(np.float32(np.nansum((shapes - np.tensordot(x, regress(x, shapes), 1)) ** 2)))


def timed(
    clock: Clock, table: Table, names: Sequence[str], firsts: Mapping[str, float], key: str = TIME_KEY
) -> tuple[Array, Table]:
    """Return each row's time on the clock, and the table with the column that effects on the trend read."""
    time, subject = columns_of(table, names, clock.column, clock.subject, key)
    values = clock.elapsed(read_values(table[time], clock.dates, key, names), table[subject], firsts)
    if clock.log and (low := [name for name, value in zip(names, values, strict=True) if value <= 0]):
        raise BadKey(key, f"is on a log scale, but {time} is not above 0 for {listing(low)}")
    if absurd := [x for x, time in zip(names, clock.times(values), strict=True) if abs(time) > _FARTHEST]:
        raise BadKey(key, f"puts {listing(absurd)} over {_FARTHEST} times the model's span away. Check the units")
    return clock.times(values), {**table, clock.title: [f"{x:.12g}" for x in clock.scaled(values)]}


def warn_if_far(clock: Clock, times: Array, names: Sequence[str], remedy: str = "") -> None:
    if (far := np.abs(times - 0.5) > 0.5 + _FAR).any():
        after = (
            f" lie far outside the {clock.words(0)} to {clock.words(1)} in {clock.label} that the model spans. Its "
            f"trend is simply continued there, which cannot be trusted{remedy}"
        )
        warn(Listed.of("", np.array(names)[far], after))


def with_forecasts(data: Landmarks, spec: Data, wanted: Sequence[str], source: SourceFit) -> Landmarks:
    """Add an empty visit for each subject at each time, with the covariates of its last visit."""
    assert spec.time
    assert spec.subject
    key = "bridge.forecast"
    table = data.covariates
    clock = source.clock
    time, subject = columns_of(table, data.names, spec.time.column, spec.subject)
    dates = clock.dates if clock else are_dates(table[time])
    subjects = codes(table[subject])
    values = read_values(table[time], dates, TIME_KEY, data.names)
    order = np.lexsort((values, ~data.empty, subjects))
    rows = order[np.append(np.diff(subjects[order]) > 0, True)].repeat(len(wanted))
    cells = list(wanted) * (subjects.max() + 1)
    personal = clock.personal if clock else spec.time.since == "first"
    asked = np.resize(read_values(wanted, dates and are_dates(wanted), key), len(rows))
    elapsed = clock.elapsed(values, table[subject], source.firsts) if clock and personal else None
    firsts = (values - (since_first(values, subjects) if elapsed is None else elapsed))[rows]
    from_first = not are_dates(wanted) if dates else personal
    if from_first:
        asked = asked + firsts
        cells = [date_text(x) if dates else f"{x:.12g}" for x in asked]
    if personal and (asked < firsts).any():
        raise BadKey(key, "has a time before a subject's first visit, from which this model's time counts")
    added = {**rows_of(table, rows), time: cells}
    names = [f"{who}@{when}" for who, when in zip(added[subject], cells, strict=True)]
    if twice := repeated([*data.names, *names]):
        raise BadKey(key, f"would add {listing(twice)} a second time")
    shapes = np.concatenate([data.shapes, np.nan * data.shapes[rows]])
    covariates = {title: [*table[title], *added[title]] for title in table}
    return replace(data, shapes=shapes, names=[*data.names, *names], covariates=covariates)


def with_carried_sizes(data: Landmarks, subjects: np.ndarray, times: Array) -> Landmarks:
    """Give an empty visit the size of its subject's nearest visit that has one."""
    sizes = {title: list(data.covariates[title]) for title in SIZES}
    for cells in sizes.values():
        known = np.array(cells) != ""
        for row in np.flatnonzero(data.empty & ~known):
            if len(own := np.flatnonzero(known & (subjects == subjects[row]))):
                cells[row] = cells[own[np.abs(times[own] - times[row]).argmin()]]
    return replace(data, covariates={**data.covariates, **sizes})


def realigned(sample: Sample, alignment: Alignment, source: SourceFit, fitted: Mask) -> Sample:
    """Align each visit with gaps again, to the mean shape at its time. The mean of all would skew it."""
    shapes = sample.shapes.copy()
    missing = np.isnan(sample.shapes[..., 0])
    times = times_of(sample)
    gapped = np.flatnonzero(missing.any(1) & ~missing.all(1))
    x = np.vander(times - 0.5, _POWERS)
    for _ in range(_ROUNDS if len(gapped) and alignment.removes else 0):
        if source.model and source.clock:
            means = in_frame(source.model, Trend(source.model, times).mean(times).reshape(shapes.shape))
        else:
            means = np.tensordot(x, regress(x[fitted], shapes[fitted]), 1)
        for row in gapped:
            shapes[row] = alignment.onto(means[row]).transform(shapes[row])
    return replace(sample, shapes=shapes)


def warn_of_extrapolation(data: PreparedData, forecasting: bool) -> None:
    """Warn of visits far beyond the model's span, and of covariates that a forecast must hold at their last value."""
    clock = data.clock
    if not clock:
        return
    warn_if_far(clock, times_of(data.sample), data.raw.names)
    if not (forecasting and data.design):
        return
    titles = [title for title in data.design.needs if title != clock.title]
    changing = [title for title in titles if changes_within(data.sample.subjects, data.raw.covariates[title])]
    if changing:
        after = (
            " changes between a subject's visits, and bridge.forecast holds it at the last. To give its later values, "
            "add empty shapes to the data instead"
        )
        warn(Listed.of("", changing, after))
