"""Read a table whose header names no coordinates: a point to a line, unless the config or titles say otherwise."""

from ....errors import InputError
from ....notices import warn
from ...landmarks import Landmarks, numbered, repeated
from ..text import is_number
from .body import Body, Cells, NoTable, count_numbers, filled
from .header import parse_header
from .layout import implied_layout, is_numbering, read_layout
from .long import pivot, read_long, stacked_names


def read_bare(body: Body, stem: str) -> Landmarks:
    options = body.options
    chosen = body.options.columns or {}
    # Titles come first, and have at most one number: a count, say.
    numeric = (i for i, row in enumerate(body.rows) if count_numbers(row) > 1)
    start = next(numeric, None)
    if start is not None and is_numbering(body.rows[start], body.rows[start + 1 : start + 10]):
        start = next(numeric, None)
    if start is None:
        raise body.no_header()
    titled = [i for i in range(start) if not _is_name(body.rows[i])]
    if titled and all(len(row) == len(body.rows[start]) > 4 for row in body.rows[titled[-1] + 1 : start]):
        start = titled[-1] + 1  # Under the header, a name before empty cells is a specimen that was skipped.
    above = body.rows[start - 1] if start else ()
    blocks = _block_names(body)
    data = body.take([i for i in range(start, len(body.rows)) if not (blocks and _is_name(body.rows[i]))])
    width = max(len(row) - next(i for i, cell in enumerate(reversed(row)) if cell.strip()) for row in data.rows)
    if len(above) == width and count_numbers(above) == 1 and not implied_layout(above, width):
        # A damaged first point is no title.
        data = body.take(range(start - 1, len(body.rows)))
        above = ()
    if "x" not in chosen and (options.layout or implied_layout(above, width)):
        return read_layout(data.without_summaries(stem), above, width, stem)
    if any(isinstance(column, str) for column in chosen.values()):
        raise body.no_header()
    data.require_width(width, width, NoTable)
    if not chosen:
        return _points(data, width, blocks, stem, body.no_header())
    header = parse_header([""] * width, chosen)
    if not header:
        raise InputError(f"data.columns must give x and y, among the {width} columns; or set data.layout")
    return read_long(data, header, numbered(width), stem)


def _is_name(row: Cells) -> bool:
    return len(filled(row)) == 1


def _block_names(body: Body) -> list[str]:
    """Return the names of stacked shapes, if each has one on a line of its own above its points."""
    step = (body.options.points_per_shape or len(body.rows)) + 1
    heads = body.rows[::step]
    return [filled(row)[0].strip() for row in heads] if len(body.rows) % step == 0 and all(map(_is_name, heads)) else []


def _points(body: Body, width: int, blocks: list[str], stem: str, unclear: NoTable) -> Landmarks:
    options = body.options
    first = body.text(0)
    N = options.points_per_shape or len(first)
    worded = sum(map(is_number, first)) < len(first) / 2
    counting = len(first) > 2 and any(
        first == [str(origin + row % period) for row in range(len(first))]
        for origin in (0, 1)
        for period in (N, len(first))
    )
    if counting and width == 3 and not options.dim:
        raise InputError("its first column could be x, or could number the points. Set data.dim to 3 or 2")
    labelled = worded or (counting and width == (options.dim or 3) + 1)
    if width - labelled not in (2, 3):
        raise unclear
    if worded and repeated(first[:N]):
        raise NoTable(f"{unclear}; or data.points_per_shape, if the shapes follow one another")
    points = body.numbers(range(labelled, width))
    if [cell.strip() for cell in body.rows[0]] == ["0", "1", "2"][:width] and (points[1:] % 1).any(1).all():
        warn(f"{stem}: line {body.lines[0]} is read as a point. If it numbers the columns, as pandas does, remove it")
    if N == len(first) and not blocks:
        return Landmarks(points[None], [stem], first if worded else None)
    names = [name for name in blocks for _ in range(N)] or stacked_names(body, stem)
    if len(names) != len(points) or repeated(blocks):
        raise InputError(f"its shapes must have distinct names, and {N} points each (data.points_per_shape)")
    return pivot(body, names, first if worded and options.match == "label" else None, points, True)
