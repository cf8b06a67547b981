"""Read times and dates that a config or a table gives, and make a clock of them."""

from collections.abc import Sequence

import numpy as np

from ..config.schema import Data, Time
from ..core.arrays import Array
from ..io.landmarks import listing
from ..stats.clock import Clock, values_of
from ..values import BadKey

TIME_KEY = "data.time"


def are_dates(cells: Sequence[str]) -> bool:
    """Eight digits such as 20240131 are a date only if most of the cells are."""
    days, numbers = (~np.isnan(values_of(cells, dates)) for dates in (True, False))
    return bool(days.mean() > 1 / 2 or days.sum() > numbers.sum())


def read_values(cells: Sequence[str], dates: bool, key: str, names: Sequence[str] = ()) -> Array:
    values = values_of(cells, dates)
    if bad := np.flatnonzero(np.isnan(values)).tolist():
        which = listing(f"{cells[i]!r}{f' for {names[i]}' if names else ''}" for i in bad)
        wanted = "dates such as 2024-01-31" if dates else "numbers, or else all be dates such as 2024-01-31"
        other = ". For other dates, write data.time as {column: ..., format: '%d/%m/%Y'}" if key == TIME_KEY else ""
        raise BadKey(key, f"has {which}. These times must be {wanted}{other}")
    return values


def bare_clock(spec: Data, span: Sequence[str] | None) -> Clock:
    """Make the clock of a model that is written out, with no data."""
    if not span:
        raise BadKey("model.span", "is needed for a model of series without data: the first and the last time")
    time = spec.time or Time("time")
    dates = are_dates(span)
    start, end = read_values(span, dates, "model.span").tolist()
    personal = time.since == "first" and not dates
    return checked_clock(Clock(time.column, spec.subject or "subject", start, end, bool(time.log), dates, personal))


def checked_clock(clock: Clock) -> Clock:
    if clock.log and (clock.dates or clock.personal or clock.start <= 0):
        raise BadKey(f"{TIME_KEY}.log", "needs times above 0 that count from a common start, such as ages")
    if not clock.start < clock.end:
        raise BadKey("model.span", "must be an earlier time and then a later one")
    return clock
