"""Read the times of a series, set its clock, and add the visits that are to be forecast.

A *visit* is one shape of a subject's series, and is *empty* if it has no landmarks. A *value* is its time in the data's
units: a number, or for dates a count of days. A `Clock` converts values to the model's *time*, which runs from 0 to 1
over the study's *span*. On a *personal* clock, each subject's values count from its own first visit.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from ...config.schema import DataSpec, TimeSpec
from ...core.arrays import Array, Indices, Mask
from ...inference.longitudinal.cohort import times_of
from ...inference.longitudinal.display import project_and_align
from ...inference.longitudinal.trend import Trend
from ...io.landmarks import Landmarks, find_repeats, format_list, take_table_rows
from ...io.listed import SpecimenWarning
from ...io.lookup import SIZE_TITLES, resolve_column_title
from ...model_setup.clocks import TIME_KEY, are_dates, read_times, validate_clock
from ...model_setup.source import SourceFit
from ...notices import warn
from ...shapes.alignment.procrustes import Alignment
from ...stats.clock import Clock, format_date, parse_date, subtract_first_visits
from ...stats.design import Table, encode_groups, varies_within_subjects
from ...stats.regression import regress, with_intercept
from ...stats.sample import Sample
from ...values import ConfigKeyError
from ..data import PreparedData
from .table import require_filled

_FORECAST_KEY = "bridge.forecast"

# A visit is warned of if it lies outside the span by more than this share of it. A judgement, the same as for effects.
_MAX_EXTRAPOLATION = 0.25

# A visit is refused if it lies more than so many spans from the span's start. A round number, to catch wrong units.
_MAX_TIME = 20

# Until there is a trend, a parabola in time stands in for it, with the powers t^2, t and 1.
_PARABOLA_POWERS = 3

# That parabola is fitted to the visits that it aligns, so the two steps are repeated so many times. Not tuned.
_REALIGNMENT_ROUNDS = 3


def normalise_dates(data: Landmarks, spec: TimeSpec | None) -> Landmarks:
    """Return the shapes with their column of dates rewritten in ISO form, such as 2024-01-31.

    `spec` is the config's data.time. Nothing is done unless it has a `format`, which says how the dates are written.
    """
    if not (spec and spec.format):
        return data
    title = resolve_column_title(spec.column, data.covariates, TIME_KEY)

    cells = []
    for name, cell in zip(data.names, data.covariates[title], strict=True):
        try:
            moment = datetime.strptime(cell, spec.format)
        except (ValueError, re.error):
            if parse_date(cell) is None:
                problem = f"is {spec.format!r}, which {cell!r} for {name} does not fit"
                raise ConfigKeyError(f"{TIME_KEY}.format", problem) from None
            cells.append(cell)  # A result, or a workbook, has its dates in ISO form already.
        else:
            cells.append(moment.isoformat().removesuffix("T00:00:00"))
    return replace(data, covariates={**data.covariates, title: cells})


def find_time_and_subject_columns(
    table: Table, names: Sequence[str], time: str, subject: str, key: str = TIME_KEY
) -> tuple[str, str]:
    """Return the titles of the `time` and `subject` columns, in that order, as the `table` spells them.

    Either is refused if it is missing or has an empty cell. `names` has a name for each row, and an error blames the
    config's `key`.
    """
    subject_key = "data.subject" if key == TIME_KEY else key
    time_title = resolve_column_title(time, table, key)
    subject_title = resolve_column_title(subject, table, subject_key)

    require_filled(table, time_title, names, key)
    require_filled(table, subject_title, names, key)
    return time_title, subject_title


def build_clock(
    spec: TimeSpec,
    data: Landmarks,
    time_title: str,
    subject_title: str,
    aligned: Array,
    is_fitted: Mask,
    span: Sequence[str] | None,
) -> Clock:
    """Make the clock that converts a series' times or dates to the model's time from 0 to 1.

    Dates may count on the calendar, or from each subject's first visit. If neither data.time.since nor a `span` is
    given, the way is taken in which a parabola in time fits the shapes better.

    Parameters
    ----------
    spec
        The config's data.time.
    data
        The visits, with their covariates.
    time_title, subject_title
        The titles of the columns of times and of subjects.
    aligned
        `(visits, N, d)`: the visits' aligned shapes.
    is_fitted
        `(visits,)`: which visits will be fitted, and are not held out.
    span
        The cells for times 0 and 1. Without them, the span is that of the fitted visits that have landmarks.
    """
    cells = data.covariates[time_title]
    has_dates = are_dates(cells)
    is_used = is_fitted & ~data.empty_shape_mask
    common_values = read_times(cells, has_dates, TIME_KEY, data.names)
    personal_values = subtract_first_visits(common_values, encode_groups(data.covariates[subject_title]))

    is_personal = spec.since == "first"
    if has_dates and not spec.since and not span:
        personal_misfit = _parabola_misfit(personal_values[is_used], aligned[is_used])
        common_misfit = _parabola_misfit(common_values[is_used], aligned[is_used])
        is_personal = personal_misfit < common_misfit

    if span:
        ends = read_times(span, has_dates and not is_personal, "model.span")
        start = ends[0]
        end = ends[1]
    else:
        values = personal_values[is_used] if is_personal else common_values[is_used]
        if not np.ptp(values):
            raise ConfigKeyError(
                TIME_KEY,
                f"has {time_title!r}, which is the same for every visit. Without change in time, remove that key",
            )
        start = values.min()
        end = values.max()

    clock = Clock(
        column=time_title,
        subject=subject_title,
        start=float(start),
        end=float(end),
        log=bool(spec.log),
        dates=has_dates,
        personal=is_personal,
    )
    return validate_clock(clock)


def _parabola_misfit(values: Array, shapes: Array) -> float:
    """Return the sum of the squared residuals of `shapes` `(visits, N, d)` about a parabola in their `values`.

    It is rounded to single precision, so that no clock wins by rounding error.
    """
    square_and_value = np.vander(values - values.mean(), _PARABOLA_POWERS)[:, :2]
    x = with_intercept(square_and_value)
    residuals = shapes - np.tensordot(x, regress(x, shapes), 1)
    return float(np.float32(np.nansum(residuals**2)))


def apply_clock(
    clock: Clock, table: Table, names: Sequence[str], first_visits: Mapping[str, float], key: str = TIME_KEY
) -> tuple[Array, Table]:
    """Convert the times in a table of visits to the model's time. Those that the `clock` cannot take are refused.

    `first_visits` has the value of some subjects' first visit in an earlier run, for a clock that counts from those.
    `names` has a name for each row, and an error blames the config's `key`.

    Returns
    -------
    times
        `(visits,)`: each visit's time, which is 0 at the start of the clock's span and 1 at its end.
    table
        The table with one more column, such as "time(age)", which effects on the trend read.
    """
    time_title, subject_title = find_time_and_subject_columns(table, names, clock.column, clock.subject, key=key)
    values = read_times(table[time_title], clock.dates, key, names)
    values = clock.count_from_first_visit(values, table[subject_title], first_visits)

    if clock.log:
        names_too_low = [name for name, value in zip(names, values, strict=True) if value <= 0]
        if names_too_low:
            raise ConfigKeyError(
                key, f"is on a log scale, but {time_title} is not above 0 for {format_list(names_too_low)}"
            )

    times = clock.to_model_time(values)
    names_too_far = [name for name, time in zip(names, times, strict=True) if abs(time) > _MAX_TIME]
    if names_too_far:
        raise ConfigKeyError(
            key, f"puts {format_list(names_too_far)} over {_MAX_TIME} times the model's span away. Check the units"
        )

    cells = [f"{value:.12g}" for value in clock.apply_scale(values)]
    return times, {**table, clock.covariate_title: cells}


def warn_if_outside_span(clock: Clock, times: Array, names: Sequence[str], remedy: str = "") -> None:
    """Warn of the visits whose model `times` lie far outside the clock's span of 0 to 1.

    The warning lists their `names`, and ends with the `remedy`, which must bring its own punctuation.
    """
    is_far = np.abs(times - 0.5) > 0.5 + _MAX_EXTRAPOLATION
    if is_far.any():
        after = (
            f" lie far outside the {clock.format_time(0)} to {clock.format_time(1)} in {clock.label} that the model "
            f"spans. Its trend is simply continued there, which cannot be trusted{remedy}"
        )
        warn(SpecimenWarning.of("", np.array(names)[is_far], after))


def add_forecast_visits(data: Landmarks, spec: DataSpec, forecast_times: Sequence[str], source: SourceFit) -> Landmarks:
    """Return the visits followed by new ones without landmarks, one for each subject at each of the `forecast_times`.

    A new visit is named "subject@time", and has the covariates of its subject's last visit with landmarks. If the data
    have dates, or the clock is personal, a time that is a number counts from the subject's first visit.

    `spec` is the config's section `data`, which must name the time and the subject. `source` is the fit of model.from,
    whose clock is used if it has one.
    """
    assert spec.time
    assert spec.subject
    table = data.covariates
    time_title, subject_title = find_time_and_subject_columns(table, data.names, spec.time.column, spec.subject)
    clock = source.clock
    if clock:
        has_dates = clock.dates
        is_personal = clock.personal
    else:
        has_dates = are_dates(table[time_title])
        is_personal = spec.time.since == "first"

    # Each new visit copies one of these rows.
    subjects = encode_groups(table[subject_title])
    values = read_times(table[time_title], has_dates, TIME_KEY, data.names)
    rows = _last_visits(values, subjects, is_empty=data.empty_shape_mask).repeat(len(forecast_times))

    if clock and is_personal:
        since_first_visit = clock.count_from_first_visit(values, table[subject_title], source.first_visits)
    else:
        since_first_visit = subtract_first_visits(values, subjects)
    first_values = (values - since_first_visit)[rows]

    forecasts_are_dates = has_dates and are_dates(forecast_times)
    new_values = np.resize(read_times(forecast_times, forecasts_are_dates, _FORECAST_KEY), len(rows))
    new_cells = list(forecast_times) * (subjects.max() + 1)
    if (has_dates or is_personal) and not forecasts_are_dates:
        new_values = new_values + first_values
        new_cells = [format_date(value) if has_dates else f"{value:.12g}" for value in new_values]
    if is_personal and (new_values < first_values).any():
        raise ConfigKeyError(
            _FORECAST_KEY, "has a time before a subject's first visit, from which this model's time counts"
        )

    new_table = {**take_table_rows(table, rows), time_title: new_cells}
    new_names = [f"{subject}@{cell}" for subject, cell in zip(new_table[subject_title], new_cells, strict=True)]
    names = [*data.names, *new_names]
    repeated_names = find_repeats(names)
    if repeated_names:
        raise ConfigKeyError(_FORECAST_KEY, f"would add {format_list(repeated_names)} a second time")

    shapes = np.concatenate([data.shapes, np.nan * data.shapes[rows]])
    covariates = {title: [*table[title], *new_table[title]] for title in table}
    return replace(data, shapes=shapes, names=names, covariates=covariates)


def _last_visits(values: Array, subjects: Indices, *, is_empty: Mask) -> Indices:
    """Return the row `(subjects,)` of each subject's last visit with landmarks, or of its last if all are empty."""
    order = np.lexsort((values, ~is_empty, subjects))  # By subject, then with the empty visits first, then by time
    ends_subject = np.append(np.diff(subjects[order]) > 0, True)
    return order[ends_subject]


def fill_sizes_of_empty_visits(data: Landmarks, subjects: Indices, times: Array) -> Landmarks:
    """Return the visits with the sizes of the empty ones filled in, from the subject's nearest visit that has a size.

    `subjects` and `times` are `(visits,)`. The sizes are the covariates "size" and "log_size".
    """
    size_columns = {title: list(data.covariates[title]) for title in SIZE_TITLES}
    for cells in size_columns.values():
        has_size = np.array(cells) != ""
        for row in np.flatnonzero(data.empty_shape_mask & ~has_size):
            donor_rows = np.flatnonzero(has_size & (subjects == subjects[row]))
            if len(donor_rows):
                nearest = np.abs(times[donor_rows] - times[row]).argmin()
                cells[row] = cells[donor_rows[nearest]]
    return replace(data, covariates={**data.covariates, **size_columns})


def realign_incomplete_visits(sample: Sample, alignment: Alignment, source: SourceFit, is_fitted: Mask) -> Sample:
    """Return the sample with each visit that lacks some landmarks aligned again, to the mean shape at its own time.

    The mean of all times would skew such a visit. The mean at a time is the trend of the `source` fit, if that is of
    series. Otherwise it is a parabola in time through the visits that `is_fitted` `(visits,)` marks.
    """
    shapes = sample.shapes.copy()
    times = times_of(sample)
    is_missing = np.isnan(sample.shapes[..., 0])
    incomplete_rows = np.flatnonzero(is_missing.any(1) & ~is_missing.all(1))
    if not len(incomplete_rows) or not alignment.removed_pose:
        return replace(sample, shapes=shapes)

    x = np.vander(times - 0.5, _PARABOLA_POWERS)
    for _ in range(_REALIGNMENT_ROUNDS):
        if source.model and source.clock:
            trend = Trend(source.model, times).mean(times).reshape(shapes.shape)
            means = project_and_align(source.model, trend)
        else:
            coefficients = regress(x[is_fitted], shapes[is_fitted])
            means = np.tensordot(x, coefficients, 1)
        for row in incomplete_rows:
            shapes[row] = alignment.with_reference(means[row]).transform(shapes[row])
    return replace(sample, shapes=shapes)


def warn_of_extrapolation(data: PreparedData, forecasting: bool) -> None:
    """Warn of visits far beyond the model's span and, if `forecasting`, of covariates that change between visits.

    A forecast must hold such a covariate at its last value. Nothing is done unless the data are series.
    """
    clock = data.clock
    if not clock:
        return
    warn_if_outside_span(clock, times_of(data.sample), data.raw.names)
    if not (forecasting and data.design):
        return

    titles = [title for title in data.design.covariate_titles if title != clock.covariate_title]
    changing_titles = [
        title for title in titles if varies_within_subjects(data.sample.subjects, data.raw.covariates[title])
    ]
    if changing_titles:
        after = (
            " changes between a subject's visits, and bridge.forecast holds it at the last. To give its later values, "
            "add empty shapes to the data instead"
        )
        warn(SpecimenWarning.of("", changing_titles, after))
