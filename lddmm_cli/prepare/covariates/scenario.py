"""Prepare the covariates at which shapes are simulated and, for series, the times of the simulated visits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from ...config.schema import CovariateFile, Simulate
from ...core.model import Model
from ...core.parallel import Purpose, stream
from ...io.landmarks import numbered, rows_of
from ...io.lookup import column_named
from ...io.memory import require_memory
from ...model_setup.clocks import are_dates, read_values
from ...stats.clock import Clock, date_text
from ...stats.design import Design, Effects, Table, codes
from ...stats.design_summary import population_of
from ...stats.sample import Sample
from ...values import BadKey
from .table import read_table
from .terms import require_covered, require_known
from .visits import timed, warn_if_far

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


def scenario(covariates: CovariateFile | Table | None, design: Design | None, samples: int, seed: int) -> Table:
    """Return a table of the covariates that a `design` needs, with a row for each of so many simulated `samples`.

    `covariates` is the value of simulate.covariates: a file or a `RowTable` of rows, or a mapping whose values are
    combined in every way. The samples take those rows in turn, and start again when they run out. A column that is not
    given is drawn, by the `seed`, from a distribution like the fitted subjects', and is no real subject's.

    Without a design the table is empty, and any `covariates` are refused.
    """
    if not design:
        if covariates:
            raise BadKey(
                _COVARIATES_KEY, "needs a model with effects: use a fit that was given --effects, or set model.effects"
            )
        return {}

    drawn_columns = population_of(design).draw(samples, stream(seed, Purpose.COVARIATES))
    table = {title: drawn_columns[title] for title in design.needs}

    fixed_columns = _fixed_columns(covariates, design, max_combinations=samples)
    if fixed_columns:
        row_count = len(next(iter(fixed_columns.values())))
        table |= rows_of(fixed_columns, np.arange(samples) % row_count)

        used_rows = range(min(row_count, samples))
        names = [f"sample {row + 1}" for row in used_rows]
        require_known(design, rows_of(fixed_columns, used_rows), names, _COVARIATES_KEY)
    return table


def _read_rows(covariates: CovariateFile | Table | None) -> Table | None:
    """Return the table of a file or of a `RowTable`, or None if the covariates are not given as rows."""
    if isinstance(covariates, CovariateFile):
        return read_table(covariates, _COVARIATES_KEY)
    if isinstance(covariates, RowTable):
        return covariates
    return None


def _fixed_columns(covariates: CovariateFile | Table | None, design: Design, max_combinations: int) -> Table:
    """Return the covariates that the user has fixed: a table's rows, or the combinations of the listed values."""
    table = _read_rows(covariates)
    if table is not None:
        needed_columns = {title: table[title] for title in design.needs if title in table}
        if not needed_columns:
            raise BadKey(_COVARIATES_KEY, f"has none of the columns that the model needs: {', '.join(design.needs)}")
        return needed_columns

    if not covariates or isinstance(covariates, CovariateFile):
        return {}

    combinations = list(islice(product(*covariates.values()), max_combinations))
    columns = {}
    for index, written_title in enumerate(covariates):
        title = column_named(written_title, design.covariates, _COVARIATES_KEY)
        columns[title] = [combination[index] for combination in combinations]
    return columns


def planned_visits(
    model: Model, clock: Clock, effects: Effects | None, section: Simulate, seed: int, may_list_visits: bool = True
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
            raise BadKey(_TIMES_KEY, f"cannot stand beside a table that has {clock.column!r}. Remove one")
        key = _COVARIATES_KEY
    else:
        table = _plan_regular_visits(model, clock, effects, section, seed=seed)
        key = _TIMES_KEY
        has_dates = section.times and are_dates(section.times)
        if not has_dates:  # Numbers count from the first visit already.
            first_visits = dict.fromkeys(table[clock.subject], 0.0)

    names = [f"visit {number}" for number in numbered(len(table[clock.column]))]
    times, table = timed(clock, table, names, first_visits, key=key)
    warn_if_far(clock, times, names)

    sample = Sample.plain(np.zeros((len(times), *model.template.shape)))
    sample = replace(sample, subjects=codes(table[clock.subject]), times=times)
    if effects:
        require_covered(effects.design, table, names, _COVARIATES_KEY)
        sample = replace(sample, x=effects.design.matrix(table), effects=effects.moves)
    return table, sample


def _plan_regular_visits(model: Model, clock: Clock, effects: Effects | None, section: Simulate, *, seed: int) -> Table:
    """Return a row for each visit of the `section`'s number of subjects, who all have the same times."""
    time_cells: Sequence[str]
    if section.times:
        time_cells = section.times
    else:
        time_cells = [clock.words(time, figures=6) for time in np.linspace(0, 1, _DEFAULT_VISIT_COUNT)]

    if clock.dates and clock.personal and not are_dates(time_cells):
        # This clock reads dates, so days since the first visit are written as dates from day 0.
        days = read_values(time_cells, False, _TIMES_KEY)
        time_cells = [date_text(day) for day in days]

    subject_count = section.samples
    visit_count = len(time_cells)
    size = _BYTES_PER_VALUE * subject_count * visit_count * (model.template.size + _EXTRA_VALUES_PER_VISIT)
    require_memory(size, f"{subject_count} series of {visit_count} visits", "Lower --samples")

    design = effects.design if effects else None
    covariates = scenario(section.covariates, design, subject_count, seed)
    subject_names = [f"subject{number}" for number in numbered(subject_count)]
    subject_table = {clock.subject: subject_names, **covariates}

    visit_table = rows_of(subject_table, np.arange(subject_count).repeat(visit_count))
    return {**visit_table, clock.column: list(time_cells) * subject_count}
