"""Rows of cells to landmarks: long and wide tables, and bare coordinates. Delimited text and Excel share it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.model import Array
from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, ReadOptions, absent_error, blank, listing, natural_key, numbered, repeated
from .header import Header, parse_header
from .text import is_number, parse_numbers

Row = Sequence[str]
_SUMMARY = re.compile(r"totals?|sum|mean|average|median|sd|stdev", re.IGNORECASE)
HEAD = 60  # Rows in which a header is looked for.


@dataclass(frozen=True)
class _Body:
    """The rows that hold data, and their line numbers."""

    rows: list[Row]
    lines: list[int]
    options: ReadOptions
    likely_decimal: str | None

    def text(self, column: int) -> list[str]:
        """Names, less the apostrophe that keeps a spreadsheet from taking one for a formula."""
        cells = [row[column].strip() for row in self.rows]
        return [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@", "''") else cell for cell in cells]

    def numbers(self, columns: Sequence[int]) -> Array:
        cells = [row[column] for row in self.rows for column in columns]
        values = parse_numbers(
            cells, lambda i: f"line {self.lines[i // len(columns)]}", self.options.decimal, self.likely_decimal
        )
        return values.reshape(len(self.rows), -1)

    def require_width(self, least: int, most: int) -> None:
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) < least or (len(row) > most and "".join(row[most:]).strip()):
                raise InputError(
                    f"line {line} has {len(row)} cells where {most} are expected. "
                    "Check the line, data.delimiter and data.decimal"
                )


def find_header(rows: Iterable[Row], options: ReadOptions) -> tuple[int, Header] | None:
    """The first row, of the first few, that is a header."""
    for index, row in zip(range(HEAD), rows, strict=False):
        if _all_numbers(row) and len(_filled(row)) > 1:
            continue
        if len(row) > 1 and (header := parse_header(row, options.columns or {})):
            named = header.points[0]
            if not all(is_number(row[column]) for column in named):
                return index, header
    return None


def read_rows(rows: Sequence[Row], stem: str, options: ReadOptions, likely_decimal: str | None = None) -> Landmarks:
    start, header = find_header(rows, options) or (-1, None)
    titles = rows[start] if header else ()
    kept = [i for i in range(start + 1, len(rows)) if rows[i] != titles and not _is_remark(rows[i], len(titles))]
    if header and kept and not re.search(r"\d", "".join(rows[kept[0]])):
        units = kept.pop(0)
        warn(f"{stem}: line {units + 1} has no numbers, and is skipped as a row of units")
    while header and kept and any(_SUMMARY.fullmatch(cell.strip()) for cell in _filled(rows[kept[-1]])[:1]):
        summary = kept.pop()
        warn(f"{stem}: line {summary + 1} is skipped as a summary of the others")
    body = _Body([rows[index] for index in kept], [index + 1 for index in kept], options, likely_decimal)
    if not kept:
        raise InputError("it holds no landmarks")
    if not header:
        return _bare(body, stem)
    # R's write.table gives its row names no header.
    if all(len(row) == len(titles) + 1 and row[-1].strip() for row in body.rows) and not repeated(body.text(0)):
        titles = ["", *titles]
        header = parse_header(titles, options.columns or {}) or header
    needed = [column for columns in (*header.points, *header.roles.values(), header.vague) for column in columns]
    body.require_width(max(needed) + 1, len(titles))
    return _wide(body, header, titles, stem) if header.labels else _long(body, header, titles, stem)


def _is_remark(row: Row, width: int) -> bool:
    """Blank, or starting with # or %, unless that is a name in a full row or a spreadsheet's error value."""
    if not any(map(str.strip, row)):
        return True
    marked = row[0].lstrip()[:1] in ("#", "%") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", row[0].strip())
    return marked and not (len(row) == width and any(map(is_number, _filled(row))))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip()]


def _all_numbers(row: Row) -> bool:
    return all(map(is_number, row))


def _one(columns: list[int], role: str, titles: Row) -> int | None:
    if len(columns) > 1:
        raise InputError(
            f"the columns {listing(repr(titles[i]) for i in columns)} could each name the {role}. "
            f"Choose one in data.columns.{role}"
        )
    return columns[0] if columns else None


def _wide(body: _Body, header: Header, titles: Row, stem: str) -> Landmarks:
    columns = [column for point in header.points for column in point]
    untitled = [i for i, title in enumerate(titles[: min(map(len, body.rows))]) if not title.strip()]
    candidates = header.roles["shape"] + header.vague + untitled + ([] if 0 in columns else [0])
    names = next((x for x in map(body.text, candidates) if all(x) and not repeated(x)), None)
    if len(header.roles["shape"]) == 1:
        names = _complete(body, header.roles["shape"][0], "shape")
        if twice := repeated(names):
            raise InputError(f"shape {listing(twice)} has more than one row. Rename it, or set data.columns.shape")
    labels = header.labels or []
    order = _natural_order(labels) or range(len(labels))
    shapes = body.numbers(columns).reshape(len(body.rows), len(labels), -1)
    names = names or ([stem] if len(shapes) == 1 else numbered(len(shapes)))
    return Landmarks(shapes, names, labels).take_landmarks(order)


def _complete(body: _Body, column: int, role: str) -> list[str]:
    cells = body.text(column)
    if "" in cells:
        raise InputError(f"line {body.lines[cells.index('')]} names no {role}. Fill it in, or remove the line")
    return cells


def _long(body: _Body, header: Header, titles: Row, stem: str) -> Landmarks:
    shape, landmark = (_one(header.roles[role], role, titles) for role in ("shape", "landmark"))
    points = body.numbers(header.points[0])
    if shape is None:
        # A column in which nothing changes, such as the image's name, does not tell shapes apart.
        varying = [i for i in header.vague if 1 < len(set(body.text(i))) < len(points)]
        shape = _one(varying, "shape", titles)
    names = [stem] * len(points) if shape is None else _complete(body, shape, "shape")
    if landmark is None:
        landmark = _landmark_column(body, header, titles, names, shape)
    labels = None
    if landmark is not None and body.options.match == "label":
        labels = _complete(body, landmark, "landmark")
    result = _pivot(body, names, labels, points, shape is not None)
    return Landmarks(result.shapes, result.names, result.labels, header.coordinate_system)


def _landmark_column(body: _Body, header: Header, titles: Row, names: list[str], shape: int | None) -> int | None:
    """A column under some other heading that looks like labels: each shape has each of its values once."""
    shapes, used = len(set(names)), {shape, *header.points[0]}
    for column in sorted(set(range(min(map(len, body.rows)))) - used, key=lambda i: i not in header.vague):
        cells = body.text(column)
        distinct = len(set(cells))
        if shape is None and 1 < distinct <= len(cells) / 2 and len(cells) % distinct == 0 and all(cells):
            raise InputError(
                f"no column is headed `shape`, but {titles[column]!r} repeats as if it named shapes or landmarks. "
                "Name the columns in data.columns, such as {shape: Specimen, landmark: Point}"
            )
        pairs = len(set(zip(names, cells, strict=True)))
        if pairs == len(cells) and (distinct <= len(cells) / 2 if shapes > 1 else column in header.vague):
            return column
    return None


def _natural_order(labels: list[str]) -> list[int] | None:
    """Labels that are one word and a number go by the number, whatever order the file has them in."""
    if len({re.sub(r"\d+$", "#", label) for label in labels}) > 1:
        return None
    return sorted(range(len(labels)), key=lambda i: natural_key(labels[i]))


def _codes(cells: list[str]) -> tuple[list[str], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's place among them."""
    places = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def _pivot(body: _Body, row_names: list[str], row_labels: list[str] | None, points: Array, named: bool) -> Landmarks:
    names, shape = _codes(row_names)
    counts = np.bincount(shape)
    if row_labels:
        labels, landmark = _codes(row_labels)
        if all(re.fullmatch(r"\d+[.,]0", label) for label in labels):  # Whole numbers that passed through a float.
            labels = [label[:-2] for label in labels]
    else:
        labels, landmark = numbered(counts.max()), np.empty(len(shape), np.intp)
        landmark[np.argsort(shape, kind="stable")] = np.arange(len(shape)) - np.repeat(counts.cumsum() - counts, counts)
    _, first = np.unique(shape * len(labels) + landmark, return_index=True)
    if len(first) < len(shape):
        row = np.setdiff1d(np.arange(len(shape)), first)[0]
        remedy = "Remove one" if named else "If a column tells the shapes apart, name it in data.columns.shape"
        raise InputError(
            f"line {body.lines[row]}: shape {names[shape[row]]} has landmark {labels[landmark[row]]} twice. {remedy}"
        )
    if counts.min() < len(labels) and not (body.options.ragged or (row_labels and body.options.allow_absent)):
        worst = int(counts.argmin())
        lacking = np.setdiff1d(np.arange(len(labels)), landmark[shape == worst])
        raise absent_error(names[worst], (labels[i] for i in lacking), counts[worst], len(labels))
    shapes = blank(len(names), len(labels), points.shape[1])
    shapes[shape, landmark] = points
    if not row_labels:
        return Landmarks(shapes, names)
    fullest = landmark[shape == counts.argmax()].tolist()
    order = _natural_order(labels) or list(dict.fromkeys([*fullest, *range(len(labels))]))
    return Landmarks(shapes, names, labels).take_landmarks(order)


def _bare(body: _Body, stem: str) -> Landmarks:
    """No header: one shape with a point to a line, unless the config says what the columns are."""
    options = body.options
    chosen = options.columns or {}
    # Titles come first, and have at most one number: a count, say.
    start = next((i for i, row in enumerate(body.rows) if sum(map(is_number, _filled(row))) > 1), None)
    if start is None or any(isinstance(column, str) for column in chosen.values()):
        raise _no_header(body)
    width = max(len(row) - next(i for i, cell in enumerate(reversed(row)) if cell.strip()) for row in body.rows[start:])
    if start and len(body.rows[start - 1]) == width and any(map(is_number, _filled(body.rows[start - 1]))):
        start -= 1  # A damaged first point is no title.
    body = _Body(body.rows[start:], body.lines[start:], options, body.likely_decimal)
    body.require_width(width, width)
    if chosen:
        header = parse_header([""] * width, chosen)
        if not header:
            raise InputError(f"data.columns must give x and y, among the {width} columns")
        return _long(body, header, numbered(width), stem)

    first = body.text(0)
    worded = sum(map(is_number, first)) < len(first) / 2
    if options.layout:
        d = options.dim or 2
        if width < d or (width % d > 1 or (worded and width % d != 1)):
            raise InputError(f"{width} columns are not a name and {d}-D points. Check data.dim")
        values = body.numbers(range(width % d, width))
        shapes = (
            values.reshape(len(values), -1, d) if options.layout == "xyxy" else values.reshape(len(values), d, -1).mT
        )
        return Landmarks(shapes, first if width % d else numbered(len(values)))
    counting = len(first) > 2 and first in (numbered(len(first)), ["0", *numbered(len(first) - 1)])
    if counting and width == 3 and not options.dim:
        raise InputError("its first column could be x, or could number the points. Set data.dim to 3 or 2")
    labelled = worded or (counting and width == (options.dim or 3) + 1)
    if width - labelled not in (2, 3) or (labelled and repeated(first)):
        raise _no_header(body)
    return Landmarks(body.numbers(range(labelled, width))[None], [stem], first if worded else None)


def _no_header(body: _Body) -> InputError:
    return InputError(
        f"no header such as shape,landmark,x,y or x1,y1,x2,y2 was found; line {body.lines[0]} has "
        f"{listing(repr(cell[:20]) for cell in body.rows[0])}. Name or number the columns in data.columns, "
        "or set data.layout if each row is a whole shape"
    )
