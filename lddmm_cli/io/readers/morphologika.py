"""Read Morphologika files, which are sections under headings in brackets.

[individuals], [landmarks] and [dimensions] give n, N and d. [rawpoints] has a line for each of the n * N points.
[names], [labels], [labelvalues], [groups] and [wireframe] are optional. Morphologika's "labels" are the titles of
covariates, and not the labels of landmarks.
"""

import re

from ...errors import InputError
from ...notices import warn
from ...stats.design import Table
from ..landmarks import Landmarks, Links, NoLandmarksError, ReadOptions, default_shape_names
from ..text import Line, content_lines, split_coordinates
from .gaps import MISSING_MARK_9999, blank_marked_points
from .numerals import is_count, parse_count, parse_points
from .tables.extras import normalise_column

OPENING_PATTERN = (
    r"(?s:.*\n)?"  # Any number of lines
    r"[ \t]*\[(individuals|landmarks|dimensions|rawpoints)\]"  # A heading that every file needs
)

# A heading's name, and any content that follows on the same line
_HEADING = re.compile(r"\[(?P<name>\w+)\]\s*(?P<content>.*)")

_Sections = dict[str, list[Line]]  # The lines under each heading, by its name in lower case


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the shapes in the text of a Morphologika file, with their names, covariates and wireframe."""
    sections = _split_sections(text)
    n = _read_count(sections, "individuals")
    N = _read_count(sections, "landmarks")
    d = _read_count(sections, "dimensions")
    if d not in (2, 3):
        raise InputError(f"its [dimensions] are {d}, not 2 or 3")
    if n == 0 or N == 0:
        raise NoLandmarksError

    rows = [(number, split_coordinates(line)) for number, line in sections.get("rawpoints", [])]
    if len(rows) != n * N:
        raise InputError(f"its [rawpoints] has {len(rows)} points, not {N} for each of {n} individuals")

    names = [line for _, line in sections.get("names", [])]
    if not names:
        names = default_shape_names(n, stem)
    if len(names) != n:
        raise InputError(f"it has {len(names)} [names] for {n} individuals")

    points = parse_points(rows, options.decimal, d)
    return Landmarks(
        blank_marked_points(points.reshape(n, N, d), MISSING_MARK_9999),
        names,
        links=_read_wireframe(sections, N),
        covariates=_read_covariates(sections, n, stem),
    )


def _split_sections(text: str) -> _Sections:
    sections: _Sections = {}
    lines: list[Line] = []  # Until the first heading, this gathers lines that are dropped.
    for number, line in content_lines(text, comment_marks="'\""):
        heading = _HEADING.match(line)
        if heading:
            name = heading["name"]
            if name.lower() in sections:
                raise InputError(f"line {number}: a second [{name}]. Keep files apart, and list them")
            lines = []
            sections[name.lower()] = lines
            line = heading["content"]

        if line and not line.startswith("'"):
            lines.append((number, line))
    return sections


def _read_count(sections: _Sections, name: str) -> int:
    """Return the whole number that starts the section of this `name`."""
    if not sections.get(name):
        raise InputError(f"a Morphologika file needs a number under [{name}]")
    number, line = sections[name][0]
    return parse_count(line.split()[0], number)


def _read_words(sections: _Sections, name: str) -> list[str]:
    words = []
    for _, line in sections.get(name, []):
        words += line.split()
    return words


def _read_covariates(sections: _Sections, n: int, stem: str) -> Table:
    """Return a column for each of the [labels], and `group` for the [groups] unless a label has that name."""
    covariates = _read_label_values(sections, n, stem)
    groups = _read_groups(sections, n, stem)
    if groups:
        covariates.setdefault("group", groups)
    return covariates


def _read_label_values(sections: _Sections, n: int, stem: str) -> dict[str, list[str]]:
    """Return the columns of [labelvalues], which has a row for each individual, under the titles in [labels]."""
    titles = _read_words(sections, "labels")
    lines = [line for _, line in sections.get("labelvalues", [])]
    if not lines:
        return {}

    rows = []
    for line in lines:
        if len(titles) > 1:
            rows.append(line.split())
        else:  # A lone value may have spaces in it.
            rows.append([line])

    if len(rows) != n or any(len(row) != len(titles) for row in rows):
        warn(f"{stem}: its [labelvalues] are skipped, since they are not {len(titles)} for each of {n} individuals")
        return {}

    columns = zip(*rows, strict=True)
    return {title: normalise_column(cells) for title, cells in zip(titles, columns, strict=True)}


def _read_groups(sections: _Sections, n: int, stem: str) -> list[str]:
    """Return each individual's group, or nothing. [groups] has names with counts, such as `female 12 male 9`."""
    words = _read_words(sections, "groups")
    if not words:
        return []

    names = words[::2]
    counts = [int(text) for text in words[1::2] if is_count(text)]
    if len(counts) != len(names) or sum(counts) != n:
        warn(f"{stem}: its [groups] are skipped, since they are not names with counts that add up to {n}")
        return []

    groups = []
    for name, count in zip(names, counts, strict=True):
        groups += [name] * count
    return groups


def _read_wireframe(sections: _Sections, N: int) -> Links:
    """Return the links, whose landmarks the file counts from 1, counted from 0."""
    links = []
    for number, line in sections.get("wireframe", []):
        ends = [parse_count(cell, number) - 1 for cell in split_coordinates(line)]
        if len(ends) != 2 or not all(0 <= end < N for end in ends):
            raise InputError(f"line {number}: a [wireframe] link is two landmarks from 1 to {N}, not {line[:30]!r}")
        links.append((ends[0], ends[1]))
    return tuple(links)
