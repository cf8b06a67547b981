"""Prepare the covariates at which shapes are simulated and, for series, the times of the simulated visits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from ...config.schema import CovariateFile, SimulateSection
from ...core.model import Model
from ...core.parallel import Purpose, random_stream
from ...io.landmarks import number_labels, take_table_rows
from ...io.lookup import resolve_column_title
from ...io.memory import require_memory
from ...model_setup.clocks import are_dates, read_times
from ...stats.clock import Clock, format_date
from ...stats.design import Design, Effects, Table, encode_groups
from ...stats.design_summary import population_of
from ...stats.sample import Sample
from ...values import ConfigKeyError
from .table import read_covariate_file
from .terms import require_design_covariates, require_usable_values
from .visits import apply_clock, warn_if_outside_span

_COVARIATES_KEY = "simulate.covariates"
_TIMES_KEY = "simulate.times"

# How many evenly spaced visits each subject has, unless their times are given. A round number.
_DEFAULT_VISIT_COUNT = 5

# A rough allowance, not measured, for the memory of a simulated visit: so many bytes for each of its coordinates, and
# for each of a few further values such as its name and its covariates.
_BYTES_PER_VALUE = 64.0
_EXTRA_VALUES_PER_VISIT = 8


class RowTable(dict[str, Sequence[str]]):
    """Mark a table in memory as rows, which the simulated samples take in turn as they would a file's.

    A plain mapping stands instead for every combination of its columns' values.
    """


def plan_covariates(covariates: CovariateFile | Table | None, design: Design | None, samples: int, seed: int) -> Table:
    """Return a table of the covariates that a `design` needs, with a row for each of so many simulated `samples`.

    `covariates` is the value of simulate.covariates: a file or a `RowTable` of rows, or a mapping whose values are
    combined in every way. The samples take those rows in turn, and start again when they run out. A column that is not
    given is drawn, by the `seed`, from a distribution like the fitted subjects', and is no real subject's.

    Without a design the table is empty, and any `covariates` are refused.
    """
    if not design:
        if covariates:
            raise ConfigKeyError(
                _COVARIATES_KEY, "needs a model with effects: use a fit that was given --effects, or set model.effects"
            )
        return {}

    drawn_columns = population_of(design).draw(samples, random_stream(seed, Purpose.COVARIATES))
    table = {title: drawn_columns[title] for title in design.covariate_titles}

    fixed_columns = _fixed_columns(covariates, design, max_combinations=samples)
    if fixed_columns:
        row_count = len(next(iter(fixed_columns.values())))
        table |= take_table_rows(fixed_columns, np.arange(samples) % row_count)

        used_rows = range(min(row_count, samples))
        names = [f"sample {row + 1}" for row in used_rows]
        require_usable_values(design, take_table_rows(fixed_columns, used_rows), names, _COVARIATES_KEY)
    return table


def _read_rows(covariates: CovariateFile | Table | None) -> Table | None:
    """Return the table of a file or of a `RowTable`, or None if the covariates are not given as rows."""
    if isinstance(covariates, CovariateFile):
        return read_covariate_file(covariates, _COVARIATES_KEY)
    if isinstance(covariates, RowTable):
        return covariates
    return None


def _fixed_columns(covariates: CovariateFile | Table | None, design: Design, max_combinations: int) -> Table:
    """Return the covariates that the user has fixed for a simulation, as a table that is empty if there are none.

    A file or a data frame gives those of its columns that the `design` uses. Values that are listed for each covariate
    give a row for each of their combinations, and any beyond the first `max_combinations` are dropped.
    """
    table = _read_rows(covariates)
    if table is not None:
        needed_columns = {title: table[title] for title in design.covariate_titles if title in table}
        if not needed_columns:
            raise ConfigKeyError(
                _COVARIATES_KEY, f"has none of the columns that the model needs: {', '.join(design.covariate_titles)}"
            )
        return needed_columns

    if not covariates or isinstance(covariates, CovariateFile):
        return {}

    combinations = list(islice(product(*covariates.values()), max_combinations))
    columns = {}
    for index, written_title in enumerate(covariates):
        title = resolve_column_title(written_title, design.covariates, _COVARIATES_KEY)
        columns[title] = [combination[index] for combination in combinations]
    return columns


def plan_visits(
    model: Model,
    clock: Clock,
    effects: Effects | None,
    section: SimulateSection,
    seed: int,
    may_list_visits: bool = True,
) -> tuple[Table, Sample]:
    """Plan the visits of the subjects that are to be simulated from a model of series.

    If `may_list_visits`, and the config's `section` gives a table with the clock's column of times, each of its rows is
    a visit. Otherwise all the subjects have the same times, and covariates that are given or drawn by the `seed`.

    Returns
    -------
    table
        The covariates of each visit, with its subject and its time.
    sample
        The visits' subjects, model times and rows of the design matrix. Its shapes are zeros, to be filled in.
    """
    table: Table = {}
    if may_list_visits:
        table = _read_rows(section.covariates) or {}

    first_visits = {}
    if clock.column in table:
        if section.times:
            raise ConfigKeyError(_TIMES_KEY, f"cannot stand beside a table that has {clock.column!r}. Remove one")
        key = _COVARIATES_KEY
    else:
        table = _plan_regular_visits(model, clock, effects, section, seed=seed)
        key = _TIMES_KEY
        has_dates = section.times and are_dates(section.times)
        if not has_dates:  # Numbers count from the first visit already.
            first_visits = dict.fromkeys(table[clock.subject], 0.0)

    names = [f"visit {number}" for number in number_labels(len(table[clock.column]))]
    times, table = apply_clock(clock, table, names, first_visits, key=key)
    warn_if_outside_span(clock, times, names)

    sample = Sample.from_shapes(np.zeros((len(times), *model.template.shape)))
    sample = replace(sample, subjects=encode_groups(table[clock.subject]), times=times)
    if effects:
        require_design_covariates(effects.design, table, names, _COVARIATES_KEY)
        sample = replace(sample, x=effects.design.matrix(table), effects=effects.coefficients)
    return table, sample


def _plan_regular_visits(
    model: Model, clock: Clock, effects: Effects | None, section: SimulateSection, *, seed: int
) -> Table:
    """Return a row for each visit of the `section`'s number of subjects, who all have the same times."""
    time_cells: Sequence[str]
    if section.times:
        time_cells = section.times
    else:
        time_cells = [clock.format_time(time, figures=6) for time in np.linspace(0, 1, _DEFAULT_VISIT_COUNT)]

    if clock.dates and clock.personal and not are_dates(time_cells):
        # This clock reads dates, so days since the first visit are written as dates from day 0.
        days = read_times(time_cells, False, _TIMES_KEY)
        time_cells = [format_date(day) for day in days]

    subject_count = section.samples
    visit_count = len(time_cells)
    size = _BYTES_PER_VALUE * subject_count * visit_count * (model.template.size + _EXTRA_VALUES_PER_VISIT)
    require_memory(size, f"{subject_count} series of {visit_count} visits", "Lower --samples")

    design = effects.design if effects else None
    covariates = plan_covariates(section.covariates, design, subject_count, seed)
    subject_names = [f"subject{number}" for number in number_labels(subject_count)]
    subject_table = {clock.subject: subject_names, **covariates}

    visit_table = take_table_rows(subject_table, np.arange(subject_count).repeat(visit_count))
    return {**visit_table, clock.column: list(time_cells) * subject_count}
