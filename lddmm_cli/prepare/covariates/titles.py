"""Guess what a column of covariates is, from its title and its cells."""

import re
from collections.abc import Sequence

import numpy as np

from ...io.landmarks import listing, repeated
from ...io.readers.tables.header import word
from ...notices import note
from ...stats.design import Table, is_numeral, levels_of, numbers

_SUBJECT = re.compile(
    r"(subject|subj|sub|individual|indiv|ind|specimen|patient|participant|person|donor|volunteer|case|animal|mouse|rat"
    r"|fish|bird|plant)(s|id|name|no|nr|num|number|code|tag)?|(r|p|pt|s|e)id"
)
_TIME = re.compile(r"(age|time|day|week|month|year).*|.*date")
_QUANTITY = re.compile(
    r".*(dose|size|weight|mass|length|height|width|depth|volume|temp|score|count|duration|years|days|weeks|months).*"
)
_BOOKKEEPING = re.compile(
    r"(.*\b)?(id|tag|barcode|accession|catalog(ue)?)|no|nr|number|index|row|name|file(name)?|image|notes?|comments?"
    r"|remarks?|date"
)
_PERSONAL = re.compile(r"\b(mrn|ssn|dob|date ?of ?birth|birth ?(date|day)|zip( ?code)?|post(al)? ?code|(tele)?phone)\b")
_NUMBERING = re.compile(r"(.* )?(no|nr|num|number|code|record|nhs)")  # Or else, with few values, groups
_SPECIMEN = re.compile(r"(shape|sample|image|photo|file|tps|scan)? ?(id|name|no|nr|number|label|code)?")
_DIAGNOSES = "case", "cases", "patient", "patients"  # Titles under which small numbers often code a diagnosis
_MOST_GROUPS = 5  # With more values, a column that has a subject's title is taken at its word.
MOST_CODES = 10  # So few whole numbers may well stand for groups.


def subject_column(table: Table) -> str | None:
    """Find a column whose title and values both mean subjects, and in which some individual comes twice."""
    return next((title for title in _repeated_subjects(table) if not _holds_groups(title, table[title])), None)


def note_subject_column(table: Table) -> None:
    """Say which column `subject_column` chooses, and which it passes over although their titles would do."""
    if chosen := subject_column(table):
        count = len(set(table[chosen]))
        note(
            f"the column {chosen!r} is taken to tell {count} subjects apart, whose shapes are not independent. For "
            "another column, set data.subject; for none, set it to null"
        )
        return
    for title in _repeated_subjects(table):
        note(
            f"the column {title!r} is taken as groups and not as subjects, since it has only the values "
            f"{listing(levels_of(table[title]))}. If those are individuals, set data.subject: {title}"
        )


def _repeated_subjects(table: Table) -> list[str]:
    return [
        title for title, cells in table.items() if _SUBJECT.fullmatch(word(title)) and all(cells) and repeated(cells)
    ]


def _holds_groups(title: str, cells: Sequence[str]) -> bool:
    """Tell whether a column with a subject's title has groups instead, such as `case` 0 or 1, or `mouse` WT or KO."""
    levels = levels_of(cells)
    may_be_diagnosis = word(title) in _DIAGNOSES
    few_and_much_repeated = len(levels) <= _MOST_GROUPS and len(cells) > len(levels) ** 2
    if not few_and_much_repeated:
        return may_be_diagnosis and len(levels) <= 2
    if len(levels) == 2:
        return True
    if all(map(is_numeral, levels)):
        return may_be_diagnosis
    return not all(re.search(r"\d", level) for level in levels)


def is_time(title: str) -> bool:
    return bool(_TIME.fullmatch(word(title)))


def is_quantity(title: str) -> bool:
    return is_time(title) or bool(_QUANTITY.fullmatch(word(title)))


def _words(title: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=I[Dd]$)", " ", title).casefold().strip()


def names_specimens(title: str) -> bool:
    return bool(_SUBJECT.fullmatch(word(title)) or _SPECIMEN.fullmatch(_words(title)))


def is_identifier(title: str, table: Table) -> bool:
    """Tell whether a column only names things: by its title, or because its whole numbers count up with the rows."""
    if _SUBJECT.fullmatch(word(title)):
        return not _holds_groups(title, table[title])
    cells = table[title]
    if _BOOKKEEPING.fullmatch(_words(title)) or _PERSONAL.search(_words(title)):
        return True
    if _NUMBERING.fullmatch(_words(title)) and len(set(cells)) > MOST_CODES:
        return True
    if (values := numbers(table[title])) is None or is_quantity(title):
        return False
    return bool(np.isin(np.diff(values), (0, 1)).all() and np.ptp(values) >= MOST_CODES and not values[0] % 1)
