"""Convert a column of times or dates to the model's time, which runs from 0 to 1 over the span of a study.

A *value* is in the data's units: a number from the column, or for dates a count of days. A *time* is the model's.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

from ..core.arrays import Array, Indices
from .design import Table, encode_groups, is_numeral

_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)

# 2021-03-14, 2021/03/14 or 2021.03.14, with or without a time of day
_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})([T ].*)?")
# 14.03.2021, likewise. Only dots will do, since with slashes the month may come first.
_DAY_FIRST = re.compile(r"([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4})([T ].*)?")
# 20210314. The empty group stands for the time of day.
_PACKED = re.compile(r"((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})()")
# To dateutil, as to POSIX, UTC+2 is two hours behind. People mean two ahead, as the bare offset does.
_ZONE_BEFORE_OFFSET = re.compile(r"(UTC|GMT) ?(?=[+-])", re.IGNORECASE)


def parse_date(cell: str) -> float | None:
    """Return a date as days since 1970, or None unless the cell is a date that can be read in only one way.

    The forms are 2021-03-14 (also with slashes or dots), 14.03.2021 and 20210314. The first two may be followed by a
    time of day, which gives a fraction of a day.
    """
    year_first = _YEAR_FIRST.fullmatch(cell) or _PACKED.fullmatch(cell)
    day_first = _DAY_FIRST.fullmatch(cell)
    if year_first:
        year, month, day, time_of_day = year_first.groups(default="")
    elif day_first:
        day, month, year, time_of_day = day_first.groups(default="")
    else:
        return None

    try:
        moment = datetime(int(year), int(month), int(day))
        if time_of_day:
            moment = _add_time_of_day(moment, time_of_day)
    except (ValueError, OverflowError):
        return None
    return (moment - _EPOCH) / _DAY


def _add_time_of_day(midnight: datetime, time_of_day: str) -> datetime:
    """Add a time such as ` 9:05 PM` or `T09:05+02:00` to a day. A time that names its zone is converted to UTC."""
    time_of_day = _ZONE_BEFORE_OFFSET.sub("", time_of_day)
    if time_of_day.strip().upper() in ("UTC", "GMT", "Z"):
        return midnight

    moment = parser.parse(f"{midnight.date().isoformat()}{time_of_day}", tzinfos=_require_zone_offset)
    if moment.tzinfo:
        return moment.astimezone(UTC).replace(tzinfo=None)
    return moment


def _require_zone_offset(name: str | None, offset: int | None) -> int | None:
    """Return a zone's offset for dateutil. Refuse an abbreviation such as CST, which stands for several zones."""
    if name and offset is None:
        raise ValueError(f"{name} is no certain time zone")
    return offset


def format_date(day: float) -> str:
    """Return a count of days since 1970 as an ISO date, followed by the time of day unless that is midnight."""
    moment = _EPOCH + day * _DAY
    return moment.isoformat(timespec="seconds").removesuffix("T00:00:00")


def parse_times(cells: Sequence[str], dates: bool) -> Array:
    """Return the cells as numbers, or if `dates` as days since 1970. A cell that is not of that kind gives NaN."""
    if dates:
        values = [parse_date(cell) for cell in cells]
    else:
        values = [float(cell) if is_numeral(cell) else None for cell in cells]
    return np.array(values, float)


def subtract_first_visits(values: Array, subjects: Indices) -> Array:
    """Return each visit's value `(visits,)` less the earliest of its subject. `subjects` are numbered from 0."""
    earliest = np.full(subjects.max() + 1, np.inf)
    np.minimum.at(earliest, subjects, values)
    return values - earliest[subjects]


@dataclass(frozen=True)
class Clock:
    """Convert between the values in a study's column of times and the model's time from 0 to 1.

    The fields' names are stored in results.
    """

    column: str  # The title of the covariate that holds the times or dates
    subject: str  # The title of the covariate that names the subjects
    start: float  # The value at time 0
    end: float  # The value at time 1
    log: bool = False  # Whether time runs evenly in the logarithm of the values
    dates: bool = False  # Whether the cells are dates, so that the values are days
    personal: bool = False  # Whether a value counts from the subject's first visit

    @property
    def covariate_title(self) -> str:
        """Return the title, such as "time(age)", of the covariate that is added for effects on the trend.

        That covariate holds the visits' values, or on a logarithmic clock their logarithms.
        """
        return f"time({self.column})"

    @property
    def label(self) -> str:
        """Return what a reader is told that the values are: "age", say, or "days since the first visit"."""
        if not self.personal:
            return self.column
        quantity = "days" if self.dates else self.column
        return f"{quantity} since the first visit"

    @property
    def shows_dates(self) -> bool:
        """Tell whether the values are calendar dates, and not numbers or days since a first visit."""
        return self.dates and not self.personal

    def apply_scale(self, values: Array) -> Array:
        """Return the values on the scale along which time runs evenly: as logarithms if `log`, and else unchanged."""
        return np.log(values) if self.log else values

    def to_model_time(self, values: Array) -> Array:
        """Return the model's time for each value: (value - start) / (end - start), in logarithms if `log`."""
        start, end = self.apply_scale(np.array([self.start, self.end]))
        return (self.apply_scale(values) - start) / (end - start)

    def from_model_time(self, model_times: Array) -> Array:
        """Return the value, in the data's units, at each of the model's times."""
        if self.log:
            return self.start * (self.end / self.start) ** model_times
        return self.start + (self.end - self.start) * model_times

    def count_from_first_visit(
        self, values: Array, subjects: Sequence[str], known_first_visits: Mapping[str, float]
    ) -> Array:
        """Return each visit's value counted from its subject's first visit, or unchanged unless `personal`.

        `subjects` names the subject of each visit. `known_first_visits` has the first value of some subjects from an
        earlier run, which counts if it comes before all of that subject's visits here.
        """
        if not self.personal:
            return values

        since_first_here = subtract_first_visits(values, encode_groups(subjects))
        known_firsts = np.array([known_first_visits.get(subject, np.inf) for subject in subjects])
        return np.maximum(since_first_here, values - known_firsts)

    def recover_first_visits(self, table: Table) -> dict[str, float]:
        """Return the value of each subject's first visit, from a table that this `personal` clock has timed.

        Such a table has both each visit's own value and how long that is after the first visit.
        """
        visit_values = parse_times(table[self.column], dates=self.dates)
        since_first_visit = parse_times(table[self.covariate_title], dates=False)
        first_values = (visit_values - since_first_visit).round(9)  # The table's text has rounded them.
        return dict(zip(table[self.subject], first_values.tolist(), strict=True))

    def format_time(self, time: float, figures: int = 3) -> str:
        """Return one of the model's times as text in the data's units: a number, or the nearest date.

        A number is rounded to so many significant `figures` of the study's span, however far that is from zero. On a
        logarithmic clock, it is rounded to so many figures of itself.
        """
        value = float(self.from_model_time(np.asarray(time)))
        magnitude = value if self.log else self.end - self.start
        decimals = figures - 1 - int(np.floor(np.log10(magnitude)))
        if self.shows_dates:
            return format_date(round(value))

        rounded = round(value, decimals) + 0  # Adding 0 turns -0.0 into 0.0.
        return f"{rounded:.15g}"
