"""Morphologika files: sections under headings in brackets."""

import re

from ...errors import InputError
from ..landmarks import Landmarks, Links, NoLandmarks, ReadOptions, shape_names
from .gaps import NINES, without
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
    return Landmarks(shapes, names, links=_links(sections.get("wireframe", []), N))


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


def _links(lines: list[Line], N: int) -> Links:
    links = []
    for number, line in lines:
        ends = [parse_count(cell, number) - 1 for cell in cells_of(line)]
        if len(ends) != 2 or not 0 <= min(ends) <= max(ends) < N:
            raise InputError(f"line {number}: a [wireframe] link is two landmarks from 1 to {N}, not {line[:30]!r}")
        links.append((ends[0], ends[1]))
    return tuple(links)
