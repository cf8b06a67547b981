"""Prepare the covariates at which shapes are simulated."""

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

KEY = "simulate.covariates"
_VISITS = 5  # Unless their times are given


class RowTable(dict[str, Sequence[str]]):
    """Hold a table in memory, whose rows are taken in turn as a file's are. A plain mapping's values are combined."""


def scenario(given: CovariateFile | Table | None, design: Design | None, samples: int, seed: int) -> Table:
    """Return a row for each sample: those given, in turn.

    What they leave out is drawn from a distribution like the fitted subjects', and is no real subject's.
    """
    if not design:
        if given:
            raise BadKey(KEY, "needs a model with effects: use a fit that was given --effects, or set model.effects")
        return {}
    drawn = population_of(design).draw(samples, stream(seed, Purpose.COVARIATES))
    table = {title: drawn[title] for title in design.needs}
    if chosen := _chosen(given, design, samples):
        count = len(next(iter(chosen.values())))
        table |= rows_of(chosen, np.arange(samples) % count)
        shown = range(min(count, samples))
        require_known(design, rows_of(chosen, shown), [f"sample {i + 1}" for i in shown], KEY)
    return table


def _rows(given: CovariateFile | Table | None) -> Table | None:
    return (
        read_table(given, KEY) if isinstance(given, CovariateFile) else given if isinstance(given, RowTable) else None
    )


def _chosen(given: CovariateFile | Table | None, design: Design, most: int) -> Table:
    """Return a file's rows, or every combination of the listed values."""
    if (table := _rows(given)) is not None:
        if not (used := {title: table[title] for title in design.needs if title in table}):
            raise BadKey(KEY, f"has none of the columns that the model needs: {', '.join(design.needs)}")
        return used
    if not given or isinstance(given, CovariateFile):
        return {}
    combinations = list(islice(product(*given.values()), most))
    return {column_named(title, design.covariates, KEY): [x[i] for x in combinations] for i, title in enumerate(given)}


def planned_visits(
    model: Model, clock: Clock, effects: Effects | None, section: Simulate, seed: int, listed: bool = True
) -> tuple[Table, Sample]:
    """Return the covariates of each visit, and a sample that has all but its shapes. A table may have them `listed`."""
    given = section.covariates
    key = KEY
    table = (_rows(given) if listed else None) or {}
    firsts = {}
    if clock.column not in table:
        table = _regular(model, clock, effects, section, seed)
        key = "simulate.times"
        if not (section.times and are_dates(section.times)):  # Numbers count from the first visit already.
            firsts = dict.fromkeys(table[clock.subject], 0.0)
    elif section.times:
        raise BadKey("simulate.times", f"cannot stand beside a table that has {clock.column!r}. Remove one")
    names = [f"visit {i}" for i in numbered(len(table[clock.column]))]
    times, table = timed(clock, table, names, firsts, key)
    warn_if_far(clock, times, names)
    plan = Sample.plain(np.zeros((len(times), *model.template.shape)))
    plan = replace(plan, subjects=codes(table[clock.subject]), times=times)
    if effects:
        require_covered(effects.design, table, names, KEY)
        plan = replace(plan, x=effects.design.matrix(table), effects=effects.moves)
    return table, plan


def _regular(model: Model, clock: Clock, effects: Effects | None, section: Simulate, seed: int) -> Table:
    """Plan `samples` subjects, with the same times."""
    cells = section.times or [clock.words(x, figures=6) for x in np.linspace(0, 1, _VISITS)]
    if clock.dates and clock.personal and not are_dates(cells):
        cells = [date_text(x) for x in read_values(cells, False, "simulate.times")]
    size = 64.0 * section.samples * len(cells) * (model.template.size + 8)
    require_memory(size, f"{section.samples} series of {len(cells)} visits", "Lower --samples")
    each = scenario(section.covariates, effects.design if effects else None, section.samples, seed)
    each = {clock.subject: [f"subject{i}" for i in numbered(section.samples)], **each}
    return {**rows_of(each, np.arange(section.samples).repeat(len(cells))), clock.column: [*cells] * section.samples}
