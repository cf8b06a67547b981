"""Guess what a column of covariates holds, from its title and its cells: subjects, times, quantities or identifiers."""

import re
from collections.abc import Sequence

import numpy as np

from ...io.landmarks import find_repeats, format_list
from ...io.readers.tables.header import normalise_title
from ...notices import note
from ...stats.design import Table, cells_as_numbers, is_numeral, list_levels

# These are compared with a title's letters and digits alone, in lower case, such as "subjectid".
_SUBJECT = re.compile(
    r"(subject|subj|sub|individual|indiv|ind|specimen|patient|participant|person|donor|volunteer|case|animal|mouse|rat"
    r"|fish|bird|plant)(s|id|name|no|nr|num|number|code|tag)?|(r|p|pt|s|e)id"
)
_TIME = re.compile(r"(age|time|day|week|month|year).*|.*date")
_QUANTITY = re.compile(
    r".*(dose|size|weight|mass|length|height|width|depth|volume|temp|score|count|duration|years|days|weeks|months).*"
)
_DIAGNOSES = "case", "cases", "patient", "patients"  # Titles under which small numbers often code a diagnosis

# These are compared with a title's separate words, in lower case, such as "sample id".
_BOOKKEEPING = re.compile(
    r"(.*\b)?(id|tag|barcode|accession|catalog(ue)?)|no|nr|number|index|row|name|file(name)?|image|notes?|comments?"
    r"|remarks?|date"
)
_PERSONAL = re.compile(r"\b(mrn|ssn|dob|date ?of ?birth|birth ?(date|day)|zip( ?code)?|post(al)? ?code|(tele)?phone)\b")
_NUMBERING = re.compile(r"(.* )?(no|nr|num|number|code|record|nhs)")  # With few values, such a column has groups.
_SPECIMEN = re.compile(r"(shape|sample|image|photo|file|tps|scan)? ?(id|name|no|nr|number|label|code)?")

# With more values than this, a column that has a subject's title is taken at its word. A judgement.
_MAX_GROUPS = 5

# Up to so many different whole numbers may well stand for groups. A round number.
MAX_GROUP_CODES = 10


def guess_subject_column(table: Table) -> str | None:
    """Return the title of the first column that seems to tell subjects apart, or None if no column does.

    Both its title and its values must suggest individuals and not groups, and some individual must come twice.
    """
    for title in _subject_candidates(table):
        if not _holds_groups(title, table[title]):
            return title
    return None


def note_subject_column(table: Table) -> None:
    """Tell the user which column `subject_column` chooses or, if none, which it passes over despite their titles."""
    subject_title = guess_subject_column(table)
    if subject_title:
        count = len(set(table[subject_title]))
        note(
            f"the column {subject_title!r} is taken to tell {count} subjects apart, whose shapes are not independent. "
            "For another column, set data.subject; for none, set it to null"
        )
        return

    for title in _subject_candidates(table):
        note(
            f"the column {title!r} is taken as groups and not as subjects, since it has only the values "
            f"{format_list(list_levels(table[title]))}. If those are individuals, set data.subject: {title}"
        )


def _subject_candidates(table: Table) -> list[str]:
    """List the titles that suggest subjects, of the columns that have no empty cell and have some value twice."""
    titles = []
    for title, cells in table.items():
        if _is_subject_title(title) and all(cells) and find_repeats(cells):
            titles.append(title)
    return titles


def _is_subject_title(title: str) -> bool:
    """Tell whether a column's title, once normalised, is one of the usual words for a subject."""
    return bool(_SUBJECT.fullmatch(normalise_title(title)))


def _holds_groups(title: str, cells: Sequence[str]) -> bool:
    """Tell whether a column with a subject's title has groups instead, such as "case" 0 or 1, or "mouse" WT or KO."""
    levels = list_levels(cells)
    may_be_diagnosis = normalise_title(title) in _DIAGNOSES
    are_few_and_much_repeated = len(levels) <= _MAX_GROUPS and len(cells) > len(levels) ** 2
    if not are_few_and_much_repeated:
        return may_be_diagnosis and len(levels) <= 2
    if len(levels) == 2:
        return True
    if all(is_numeral(level) for level in levels):
        return may_be_diagnosis

    are_numbered = all(re.search(r"\d", level) for level in levels)  # As individuals are: m1, m2, m3
    return not are_numbered


def is_time_title(title: str) -> bool:
    """Tell whether a column's title suggests a time, an age or a date."""
    return bool(_TIME.fullmatch(normalise_title(title)))


def is_quantity_title(title: str) -> bool:
    """Tell whether a column's title suggests a measured amount, such as a time, a dose or a weight."""
    return is_time_title(title) or bool(_QUANTITY.fullmatch(normalise_title(title)))


def _spaced_words(title: str) -> str:
    """Return a title's words in lower case, with spaces between: "Sample_No." gives "sample no", "tagID" "tag id"."""
    spaced_title = re.sub(r"[\W_]+|(?<=[a-z])(?=I[Dd]$)", " ", title)
    return spaced_title.casefold().strip()


def is_specimen_title(title: str) -> bool:
    """Tell whether a title, such as "subject" or "Image ID", suggests a column of specimens' or subjects' names."""
    return _is_subject_title(title) or bool(_SPECIMEN.fullmatch(_spaced_words(title)))


def is_identifier(title: str, table: Table) -> bool:
    """Tell whether the table's column of this `title` only names or records things, and so can have no effect on shape.

    Its title may say so, as "barcode" or "date of birth" does. Or its whole numbers count up with the rows.
    """
    cells = table[title]
    if _is_subject_title(title):
        return not _holds_groups(title, cells)

    words = _spaced_words(title)
    if _BOOKKEEPING.fullmatch(words) or _PERSONAL.search(words):
        return True
    if _NUMBERING.fullmatch(words) and len(set(cells)) > MAX_GROUP_CODES:
        return True

    values = cells_as_numbers(cells)
    if values is None or is_quantity_title(title):
        return False
    counts_up = np.isin(np.diff(values), (0, 1)).all()
    return bool(counts_up and np.ptp(values) >= MAX_GROUP_CODES and values[0] % 1 == 0)
