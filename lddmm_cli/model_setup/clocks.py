"""Read the times and dates that a config or a table gives, and make a clock of them.

A *cell* is one time as text: a number such as an age, or a date. A `Clock` maps such times to the model's 0 to 1.
"""

from collections.abc import Sequence

import numpy as np

from ..config.schema import DataSpec, TimeSpec
from ..core.arrays import Array
from ..io.landmarks import format_list
from ..stats.clock import Clock, parse_times
from ..values import ConfigKeyError

TIME_KEY = "data.time"


def are_dates(cells: Sequence[str]) -> bool:
    """Tell whether these cells are to be read as dates, and not as numbers.

    They are if more than half of them can be read as dates, or if more can be read as dates than as numbers. So eight
    digits such as 20240131, which could be either, are a date only if most of the cells are.
    """
    is_date = ~np.isnan(parse_times(cells, dates=True))
    is_number = ~np.isnan(parse_times(cells, dates=False))
    return bool(is_date.mean() > 1 / 2 or is_date.sum() > is_number.sum())


def read_times(cells: Sequence[str], dates: bool, key: str, names: Sequence[str] = ()) -> Array:
    """Return the cells as numbers, or if `dates` as days since 1970, and refuse any cell that is not of that kind.

    The error blames the config's `key`. It names the shapes at fault, if `names` has a name for each cell.
    """
    values = parse_times(cells, dates)
    unreadable_rows = np.flatnonzero(np.isnan(values)).tolist()
    if not unreadable_rows:
        return values

    faults = []
    for row in unreadable_rows:
        owner = f" for {names[row]}" if names else ""
        faults.append(f"{cells[row]!r}{owner}")

    if dates:
        requirement = "dates such as 2024-01-31"
    else:
        requirement = "numbers, or else all be dates such as 2024-01-31"

    advice = ""
    if key == TIME_KEY:
        advice = ". For other dates, write data.time as {column: ..., format: '%d/%m/%Y'}"
    raise ConfigKeyError(key, f"has {format_list(faults)}. These times must be {requirement}{advice}")


def clock_without_data(spec: DataSpec, span: Sequence[str] | None) -> Clock:
    """Return the clock of a model of series that a config writes out, with no data to take the times from.

    `span` is `model.span`, the first and the last time, and is required. Unless `spec` names them, the clock's
    columns are "time" and "subject".
    """
    if not span:
        raise ConfigKeyError("model.span", "is needed for a model of series without data: the first and the last time")

    time = spec.time or TimeSpec("time")
    has_dates = are_dates(span)
    start, end = read_times(span, has_dates, "model.span").tolist()
    clock = Clock(
        column=time.column,
        subject=spec.subject or "subject",
        start=start,
        end=end,
        log=bool(time.log),
        dates=has_dates,
        personal=time.since == "first" and not has_dates,
    )
    return validate_clock(clock)


def validate_clock(clock: Clock) -> Clock:
    """Return the clock unchanged, but refuse it if it cannot take logarithms as asked, or ends by its own start."""
    if clock.log and (clock.dates or clock.personal or clock.start <= 0):
        raise ConfigKeyError(f"{TIME_KEY}.log", "needs times above 0 that count from a common start, such as ages")
    if not clock.start < clock.end:
        raise ConfigKeyError("model.span", "must be an earlier time and then a later one")
    return clock
