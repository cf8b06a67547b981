"""Read a table with a row for each shape, where no title says which coordinate a column is: `data.layout` does."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import warn
from ...landmarks import Landmarks, listing, repeated
from ..text import is_number
from .body import Body, Cells, filled
from .extras import extra_columns
from .header import Header, find_columns, find_roles, find_vague, word
from .wide import row_names

_MORPHOJ = re.compile(r"\w*coord\d+")  # RawCoord1, ProcCoord1 and the like, always x1, y1, x2, y2
_COVARIATE = re.compile(
    r"(log|ln)?(c|centroid)?size|(log|ln)?cs|centroid|procdist|age|sex|weight|mass|length|height|group|species|year|scale"
)
_FEWEST = 4  # Columns that make a shape
_UNLIKE = 5.0  # Times farther off, or more or less varied, than any other coordinate: no landmark is.


def dimension(coordinates: int, declared: int | None) -> int:
    """Infer the dimension of a row with so many coordinates."""
    possible = [d for d in ([declared] if declared else [2, 3]) if coordinates % d == 0]
    if len(possible) > 1:
        raise InputError(f"its {coordinates} coordinates could be 2-D or 3-D. Set data.dim")
    if not possible:
        raise InputError(f"{coordinates} coordinates do not make {declared or '2-D or 3'}-D points")
    return possible[0]


def _groups(titles: Cells, width: float = np.inf) -> tuple[range, int] | None:
    """Return the columns under titles that each span 2 or 3, merged or repeated; and that number."""
    cells = [cell.strip() for cell in titles]
    while cells and not cells[-1]:
        cells.pop()
    starts = [i for i, cell in enumerate(cells) if cell and cell not in cells[max(i - 1, 0) : i]]
    steps = groupby(pairwise(starts), lambda pair: pair[1] - pair[0])
    d, run = max(((d, list(run)) for d, run in steps if d in (2, 3)), key=lambda x: len(x[1]), default=(0, []))
    if len(run) < 2:
        return None
    last = run[-1][1]  # It starts a group too, if there is room for one.
    return range(run[0][0], last if last + 1 in starts or last + d > width else last + d), d


def is_numbering(row: Cells, below: Sequence[Cells]) -> bool:
    """Tell whether a row of whole numbers only counts the landmarks or the columns."""
    cells = [cell.strip() for cell in filled(row) if is_number(cell)]
    if not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    numbers = list(dict.fromkeys(map(int, cells)))
    spanning = _groups(row)
    counts = (
        len(numbers) == len(cells) and numbers == list(range(numbers[0], numbers[0] + len(cells))) and numbers[0] < 2
    )
    if not (counts or (spanning and numbers == sorted(numbers))):
        return False
    # They could still be coordinates, unless a blank or a title stands over the names, or the rest have decimals.
    headed = not row[0].strip() or _names_shapes(row[0]) or (spanning and "" in row[: spanning[0].stop - 1])
    decimals = any(re.search(r"\d[.,]\d", cell) for other in below for cell in other[1:])
    return bool(headed or (decimals and len(cells) >= _FEWEST))


def _names_shapes(title: str) -> bool:
    words = [word(title)]
    roles = find_roles(words)
    return bool(roles["shape"] or find_vague(words, roles))


def implied_layout(titles: Cells, width: int) -> bool:
    """Tell whether the titles show that each row is a shape, as x1, y1, x2, y2."""
    spanning = _groups(titles, width)
    morphoj = sum(bool(_MORPHOJ.fullmatch(word(title))) for title in titles)
    return morphoj >= _FEWEST or bool(spanning and _FEWEST < spanning[0].stop <= width + spanning[1])


def _series(titles: Cells) -> list[range]:
    """Return runs of titles that are one word and a number, such as V1 to V30."""
    stems = [match[1] if (match := re.fullmatch(r"(\D*)\d+", title.strip())) else None for title in titles]
    runs = [list(run) for stem, run in groupby(range(len(titles)), stems.__getitem__) if stem is not None]
    return [range(run[0], run[-1] + 1) for run in runs if len(run) >= _FEWEST]


def read_layout(body: Body, titles: Cells, width: int, stem: str) -> Landmarks:
    options = body.options
    chosen = body.options.columns or {}
    if titles and len(titles) == width - 1 and not _groups(titles):
        titles = ["", *titles]  # R's write.table gives its row names no header.
    if len(titles) < width and not _groups(titles):
        titles = ()  # The table's title, and not the columns'
    groups = _groups(titles, max(map(len, body.rows)))
    titles = [*titles, *[""] * (max(width, groups[0].stop if groups else 0) - len(titles))]
    named = {role: find_columns(titles, choice) for role, choice in chosen.items()}
    if lost := [role for role, columns in named.items() if not columns]:
        raise InputError(f"data.columns.{lost[0]} is not among the {width} columns {listing(filled(titles))}".strip())
    implied = implied_layout(titles, width)
    d = options.dim or (groups[1] if groups else None if implied else 2)
    columns = _coordinates(body, titles, [groups[0]] if groups else _series(titles), named, width, d)
    body.require_width(columns.stop, len(titles))
    try:
        d = dimension(len(columns), d)
    except InputError as error:
        span = "data.columns.first and data.columns.last can say which are coordinates"
        raise InputError(f"in columns {columns.start + 1} to {columns.stop}, {error}. Check data.dim; {span}") from None
    if not options.dim and not groups and len(columns) % 6 == 0:
        warn(f"{stem}: its {len(columns)} coordinates are read as 2-D, but could be 3-D. Set data.dim")
    places = np.reshape(columns, (d, -1)).T if options.layout == "xxyy" else np.reshape(columns, (-1, d))
    values = body.numbers(columns)
    if not (groups or implied or {"first", "last"} & set(chosen)):
        _warn_of_strangers(values, columns, d, stem)
    words = [word(title) for title in titles]
    roles = find_roles(words) | named
    names = row_names(body, Header(places.tolist(), None, roles, find_vague(words, roles)), titles, stem)
    labels = ["".join(dict.fromkeys(titles[i].strip() for i in point)) for point in places] if groups else None
    labels = labels if labels and not repeated(labels) else None
    covariates = extra_columns(body, titles, columns, names)
    return Landmarks(values[:, places - columns.start], names, labels, covariates=covariates)


def _coordinates(
    body: Body, titles: Cells, spans: list[range], named: dict[str, list[int]], width: int, d: int | None
) -> range:
    """Choose the columns that the config names, else the one of the titles' `spans`, else all that could be."""
    first, last = (named[end][0] if end in named else None for end in ("first", "last"))
    if body.options.layout == "xxyy" and spans:  # Each axis may have a series of its own.
        spans = [range(spans[0].start, spans[-1].stop)]
    spans = [span for span in spans if all(end is None or end in span for end in (first, last))]
    able = [i for i in range(width) if i not in named.get("shape", []) and _could_be_coordinate(body, titles[i], i)]
    # A short series, such as PC1 to PC4, may be anything.
    if len(spans) > 1 or (spans and first is None and 2 * len(spans[0]) <= len(able) and not _groups(titles)):
        series = listing(f"{titles[span.start]} to {titles[span[-1]]}" for span in spans)
        raise InputError(
            f"it is not clear whether the coordinates are {series}, or other columns too. "
            "Name them in data.columns.first and data.columns.last"
        )
    if spans:
        able = [i for i in spans[0] if i in able or i >= width]
    able = able or [0]
    start = able[0] if first is None else first
    stop = (able[-1] if last is None else last) + 1
    # With one column too many, the first is a specimen's number.
    return range(start + (first is None and start == 0 and d is not None and stop % d == 1), max(stop, start + 1))


def _could_be_coordinate(body: Body, title: str, column: int) -> bool:
    if _names_shapes(title) or _COVARIATE.fullmatch(word(title)):
        return False
    cells = [row[column] for row in body.rows[:100] if column < len(row)]
    return sum(is_number(cell) or not any(map(str.isalpha, cell)) for cell in cells) >= len(cells) / 2


def _warn_of_strangers(values: Array, columns: range, d: int, stem: str) -> None:
    """A size or an age at either end of the row is unlike the coordinates between."""
    values = values[~np.isnan(values).any(1)]
    if len(values) < 2 or len(columns) < 4 * d:
        return
    inner = slice(d, -d)
    means = values.mean(0)
    sds = values.std(0)
    whole = (values % 1 == 0).all(0)
    reach = np.ptp(means[inner]) + sds[inner].max()
    strange = (
        (np.abs(means - means[inner].mean()) > _UNLIKE / 2 * reach)
        | (sds > _UNLIKE * sds[inner].max())
        | (_UNLIKE * sds < sds[inner].min())
        | (whole & ~whole[inner].any())
    )
    if strange.any():
        warn(
            f"{stem}: the columns {listing(np.array(columns)[strange] + 1)} are read as coordinates, but are unlike "
            "the others. Say which are coordinates in data.columns.first and data.columns.last"
        )
