"""Read Morphologika files: sections under headings in brackets."""

import re

from ...errors import InputError
from ...notices import warn
from ...stats.design import Table
from ..landmarks import Landmarks, Links, NoLandmarks, ReadOptions, shape_names
from .gaps import NINES, without
from .tables.extras import tidy
from .text import Line, cells_of, lines_of, parse_count, parse_points

OPENING = r"(?s:.*\n)?[ \t]*\[(individuals|landmarks|dimensions|rawpoints)\]"


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    sections = _sections(text)
    n, N, d = (_count(sections, name) for name in ("individuals", "landmarks", "dimensions"))
    if d not in (2, 3):
        raise InputError(f"its [dimensions] are {d}, not 2 or 3")
    if not n * N:
        raise NoLandmarks
    rows = [(number, cells_of(line)) for number, line in sections.get("rawpoints", [])]
    if len(rows) != n * N:
        raise InputError(f"its [rawpoints] has {len(rows)} points, not {N} for each of {n} individuals")
    names = [line for _, line in sections.get("names", [])] or shape_names(n, stem)
    if len(names) != n:
        raise InputError(f"it has {len(names)} [names] for {n} individuals")
    shapes = without(parse_points(rows, options.decimal, d).reshape(n, N, d), NINES)
    return Landmarks(
        shapes, names, links=_links(sections.get("wireframe", []), N), covariates=_covariates(sections, n, stem)
    )


def _sections(text: str) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {}
    lines: list[Line] = []
    for number, line in lines_of(text, "'\""):
        if heading := re.match(r"\[(\w+)\]\s*(.*)", line):
            if heading[1].lower() in sections:
                raise InputError(f"line {number}: a second [{heading[1]}]. Keep files apart, and list them")
            lines = sections[heading[1].lower()] = []
            line = heading[2]
        if line and line[0] != "'":
            lines.append((number, line))
    return sections


def _count(sections: dict[str, list[Line]], name: str) -> int:
    if not sections.get(name):
        raise InputError(f"a Morphologika file needs a number under [{name}]")
    number, line = sections[name][0]
    return parse_count(line.split()[0], number)


def _covariates(sections: dict[str, list[Line]], n: int, stem: str) -> Table:
    """Return the [labels], with a row of [labelvalues] for each individual; and [groups], as names with counts."""
    table = {}
    titles, groups = ([word for _, line in sections.get(x, []) for word in line.split()] for x in ("labels", "groups"))
    rows = [line.split() if len(titles) > 1 else [line] for _, line in sections.get("labelvalues", [])]
    if rows and len(rows) == n and all(len(row) == len(titles) for row in rows):
        table = {title: tidy(cells) for title, cells in zip(titles, zip(*rows, strict=True), strict=True)}
    elif rows:
        warn(f"{stem}: its [labelvalues] are skipped, since they are not {len(titles)} for each of {n} individuals")
    counts = [int(word) if re.fullmatch(r"[0-9]{1,9}", word) else -n for word in groups[1::2]]
    if len(groups) == 2 * len(counts) and sum(counts) == n and min(counts) >= 0:
        table.setdefault("group", [name for name, count in zip(groups[::2], counts, strict=True) for _ in range(count)])
    elif groups:
        warn(f"{stem}: its [groups] are skipped, since they are not names with counts that add up to {n}")
    return table


def _links(lines: list[Line], N: int) -> Links:
    links = []
    for number, line in lines:
        ends = [parse_count(cell, number) - 1 for cell in cells_of(line)]
        if len(ends) != 2 or not 0 <= min(ends) <= max(ends) < N:
            raise InputError(f"line {number}: a [wireframe] link is two landmarks from 1 to {N}, not {line[:30]!r}")
        links.append((ends[0], ends[1]))
    return tuple(links)
