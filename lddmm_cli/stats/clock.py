"""Convert a column of times or dates to the model's time, which runs from 0 to 1 over the span of a study."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

from ..core.arrays import Array
from .design import Table, codes, is_numeral

_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)
_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})([T ].*)?")
_DAY_FIRST = re.compile(r"([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4})([T ].*)?")  # With slashes, the month may come first.
_PACKED = re.compile(r"((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})()")
# To dateutil, as to POSIX, UTC+2 is two hours behind. People mean two ahead.
_ZONE_BEFORE_OFFSET = re.compile(r"(UTC|GMT) ?(?=[+-])", re.IGNORECASE)


def day_of(cell: str) -> float | None:
    """Return the days since 1970, if it is a date that can be read in only one way."""
    if match := _YEAR_FIRST.fullmatch(cell) or _PACKED.fullmatch(cell):
        year, month, day, time_of_day = match.groups("")
    elif match := _DAY_FIRST.fullmatch(cell):
        day, month, year, time_of_day = match.groups("")
    else:
        return None
    try:
        moment = datetime(int(year), int(month), int(day))
        if time_of_day:
            moment = _at_time(moment, time_of_day)
    except (ValueError, OverflowError):
        return None
    return (moment - _EPOCH) / _DAY


def _at_time(midnight: datetime, time_of_day: str) -> datetime:
    """Add a time such as ` 9:05 PM` or `T09:05+02:00` to a day. One that names its zone is converted to UTC."""
    time_of_day = _ZONE_BEFORE_OFFSET.sub("", time_of_day)
    if time_of_day.strip().upper() in ("UTC", "GMT", "Z"):
        return midnight
    moment = parser.parse(f"{midnight.date().isoformat()}{time_of_day}", tzinfos=_zone)
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _zone(name: str | None, offset: int | None) -> int | None:
    """Refuse an abbreviation such as CST, which stands for several zones."""
    if name and offset is None:
        raise ValueError(f"{name} is no certain time zone")
    return offset


def values_of(cells: Sequence[str], dates: bool) -> Array:
    """Parse numbers or dates, with NaN for a cell that is not of that kind."""
    return np.array([day_of(x) if dates else float(x) if is_numeral(x) else None for x in cells], float)


def since_first(values: Array, subjects: np.ndarray) -> Array:
    """Subtract each subject's first time."""
    firsts = np.full(subjects.max() + 1, np.inf)
    np.minimum.at(firsts, subjects, values)
    return values - firsts[subjects]


@dataclass(frozen=True)
class Clock:
    """A value is a number of the `column`, or a day. If `personal`, it counts from the subject's first visit."""

    column: str
    subject: str
    start: float
    end: float
    log: bool = False
    dates: bool = False
    personal: bool = False

    @property
    def title(self) -> str:
        """Return the title of the covariate that holds the `scaled` values, for effects on the trend."""
        return f"time({self.column})"

    @property
    def label(self) -> str:
        return f"{'days' if self.dates else self.column} since the first visit" if self.personal else self.column

    @property
    def shows_dates(self) -> bool:
        return self.dates and not self.personal

    def scaled(self, values: Array) -> Array:
        return np.log(values) if self.log else values

    def times(self, values: Array) -> Array:
        start, end = self.scaled(np.array([self.start, self.end]))
        return (self.scaled(values) - start) / (end - start)

    def values(self, times: Array) -> Array:
        """Return the inverse of `times`."""
        if self.log:
            return self.start * (self.end / self.start) ** times
        return self.start + (self.end - self.start) * times

    def elapsed(self, values: Array, subjects: Sequence[str], firsts: Mapping[str, float]) -> Array:
        """Count from each subject's first visit if the clock is `personal`. That may be among some earlier `firsts`."""
        if not self.personal:
            return values
        earlier = np.array([firsts.get(subject, np.inf) for subject in subjects])
        return np.maximum(since_first(values, codes(subjects)), values - earlier)

    def firsts(self, table: Table) -> dict[str, float]:
        """Recover each subject's first visit from a table that this `personal` clock has timed."""
        found = values_of(table[self.column], self.dates) - values_of(table[self.title], dates=False)
        return dict(zip(table[self.subject], found.round(9).tolist(), strict=True))

    def words(self, time: float, figures: int = 3) -> str:
        """Write a time to so many `figures` of the span, however far that is from zero."""
        value = float(self.values(np.asarray(time)))
        digits = figures - 1 - int(np.floor(np.log10(value if self.log else self.end - self.start)))
        return date_text(round(value)) if self.shows_dates else f"{round(value, digits) + 0:.15g}"


def date_text(day: float) -> str:
    return (_EPOCH + day * _DAY).isoformat(timespec="seconds").removesuffix("T00:00:00")
