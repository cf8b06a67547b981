"""Read a table with a row for each shape, in which no title says which coordinate a column is.

`data.layout` gives the order instead: `xyxy` for x1, y1, x2, y2, or `xxyy` for x1, x2, y1, y2. The coordinates are one
run of adjacent columns, and names and covariates may stand at either end of it. Most of the work is to find that run.
"""

import re

import numpy as np

from ....core.arrays import Array, Indices
from ....errors import InputError
from ....notices import warn
from ...landmarks import Landmarks, find_repeats, format_list
from ..numerals import is_number
from .body import Body, Cells, filled_cells
from .extras import read_covariate_columns
from .header import Header, Roles, find_ambiguous_columns, find_columns, find_roles, normalise_title, spanning_title
from .title_hints import TitleGroups, could_name_shapes, find_title_groups, find_title_series, is_layout_implied
from .wide import choose_shape_names

# The titles, as `normalise_title` gives them, of columns that are no coordinates even if they hold numbers
_COVARIATE_WORD = re.compile(
    r"(log|ln)?(c|centroid)?size|(log|ln)?cs|centroid|procdist"  # Centroid size, and Procrustes distance
    r"|age|sex|weight|mass|length|height|group|species|year|scale"
)

# From how many of its first rows a column is told to hold numbers. A round number, not tuned.
_ROWS_FOR_COLUMN_TYPE = 100

# No coordinate is this many times farther off, or more or less varied, than all the others. A judgement, not measured.
_OUTLYING_FACTOR = 5.0

# The fewest landmarks among which a column can stand out: one at each end, and two between to compare them with
_MIN_LANDMARKS_TO_COMPARE = 4


def infer_dimension(coordinate_count: int, declared_dim: int | None) -> int:
    """Return the dimension, 2 or 3, of a shape that has `coordinate_count` coordinates in all.

    That is `declared_dim` if it is given, and otherwise whichever divides the count. Raise `InputError` if the count
    fits no dimension, or both.
    """
    candidates = [declared_dim] if declared_dim else [2, 3]
    possible_dims = [d for d in candidates if coordinate_count % d == 0]
    if len(possible_dims) > 1:
        raise InputError(f"its {coordinate_count} coordinates could be 2-D or 3-D. Set data.dim")
    if not possible_dims:
        description = f"{declared_dim}-D" if declared_dim else "2-D or 3-D"
        raise InputError(f"{coordinate_count} coordinates do not make {description} points")
    return possible_dims[0]


def read_layout(body: Body, titles: Cells, width: int, stem: str) -> Landmarks:
    """Read a table in which each row is a shape, with coordinates in the order of `data.layout`, or else as `xyxy`.

    Parameters
    ----------
    body
        The rows of data.
    titles
        The row above the data, if there is one. It may prove to be a caption, and not the columns' titles.
    width
        The number of columns, up to the last in which any row has something.
    stem
        The file's name without its ending. It names a shape that is alone and unnamed, and the file in warnings.
    """
    options = body.options
    titles, groups = _align_titles(body, titles, width)
    configured_columns = _find_configured_columns(body, titles, width)
    is_implied = is_layout_implied(titles, width)

    expected_dim: int | None
    if options.dim:
        expected_dim = options.dim
    elif groups:
        expected_dim = groups.d
    elif is_implied:  # MorphoJ's titles leave it to the number of columns.
        expected_dim = None
    else:
        expected_dim = 2

    spans = [groups.columns] if groups else find_title_series(titles)
    columns = _choose_coordinate_columns(
        body, titles, spans=spans, configured_columns=configured_columns, width=width, d=expected_dim
    )
    body.require_width(columns.stop, len(titles))

    d = _dimension_of_columns(columns, expected_dim)
    fits_both_dims = len(columns) % 6 == 0
    if fits_both_dims and not options.dim and not groups:
        warn(f"{stem}: its {len(columns)} coordinates are read as 2-D, but could be 3-D. Set data.dim")

    point_columns = _arrange_columns(columns, d, options.layout)
    values = body.read_numbers(columns)
    has_configured_end = "first" in configured_columns or "last" in configured_columns
    if not groups and not is_implied and not has_configured_end:
        _warn_of_outlying_columns(values, columns, d, stem)

    words = [normalise_title(title) for title in titles]
    roles = find_roles(words) | configured_columns
    header = Header(
        point_columns=point_columns.tolist(),
        labels=None,
        roles=roles,
        ambiguous_columns=find_ambiguous_columns(words, roles),
    )
    names = choose_shape_names(body, header, titles, stem)

    return Landmarks(
        values[:, point_columns - columns.start],
        names,
        labels=_labels_of_groups(titles, point_columns) if groups else None,
        covariates=read_covariate_columns(body, titles, columns, names),
    )


def _align_titles(body: Body, titles: Cells, width: int) -> tuple[list[str], TitleGroups | None]:
    """Return a title, which may be empty, for every column; and the groups among those titles, if there are any."""
    if len(titles) < width and not find_title_groups(titles):
        # R's write.table gives its row names no title. Any other short row is a caption, and not the columns' titles.
        lacks_first_title = len(titles) == width - 1
        titles = ["", *titles] if lacks_first_title else []

    longest_row = max(len(row) for row in body.rows)
    groups = find_title_groups(titles, longest_row)
    if groups:
        width = max(width, groups.columns.stop)

    padding = [""] * (width - len(titles))
    return [*titles, *padding], groups


def _find_configured_columns(body: Body, titles: Cells, width: int) -> Roles:
    """Return the columns that each key of `data.columns` names. Refuse a key whose column is not there."""
    column_choices = body.options.columns or {}

    configured_columns = {}
    for role, choice in column_choices.items():
        columns = find_columns(titles, choice)
        if not columns:
            message = f"data.columns.{role} is not among the {width} columns {format_list(filled_cells(titles))}"
            raise InputError(message.strip())
        configured_columns[role] = columns
    return configured_columns


def _choose_coordinate_columns(
    body: Body, titles: Cells, *, spans: list[range], configured_columns: Roles, width: int, d: int | None
) -> range:
    """Return the run of columns that holds the coordinates.

    Each end is `data.columns.first` or `data.columns.last` if that is among the `configured_columns`. Otherwise it is
    the outermost column that could be a coordinate, within the one of the titles' `spans` (groups or series) if there
    is one. `d` is the dimension that is expected, if any.
    """
    first = configured_columns["first"][0] if "first" in configured_columns else None
    last = configured_columns["last"][0] if "last" in configured_columns else None

    if body.options.layout == "xxyy" and spans:  # Each axis may have a series of its own.
        spans = [range(spans[0].start, spans[-1].stop)]
    for end in (first, last):
        if end is not None:
            spans = [span for span in spans if end in span]

    name_columns = configured_columns.get("shape", [])
    candidates = []
    for column in range(width):
        if column not in name_columns and _could_be_coordinate(body, titles[column], column):
            candidates.append(column)

    if spans:
        # A short series, such as PC1 to PC4, may be anything.
        is_short = 2 * len(spans[0]) <= len(candidates)
        is_doubtful = is_short and first is None and not find_title_groups(titles)
        if len(spans) > 1 or is_doubtful:
            raise _unclear_spans_error(titles, spans)
        # A group beyond the `width` is a last landmark that is missing in every row.
        candidates = [column for column in spans[0] if column in candidates or column >= width]
    if not candidates:
        candidates = [0]

    start = candidates[0] if first is None else first
    stop = candidates[-1] + 1 if last is None else last + 1

    # With one column too many, the first is a specimen's number.
    has_specimen_numbers = first is None and start == 0 and d is not None and stop > 1 and stop % d == 1
    if has_specimen_numbers:
        return range(1, stop)
    return range(start, max(stop, start + 1))


def _unclear_spans_error(titles: Cells, spans: list[range]) -> InputError:
    descriptions = format_list(f"{titles[span.start]} to {titles[span[-1]]}" for span in spans)
    return InputError(
        f"it is not clear whether the coordinates are {descriptions}, or other columns too. "
        "Name them in data.columns.first and data.columns.last"
    )


def _could_be_coordinate(body: Body, title: str, column: int) -> bool:
    """Tell whether a column's title is not that of a name or a covariate, and at most half of its cells are words."""
    if could_name_shapes(title) or _COVARIATE_WORD.fullmatch(normalise_title(title)):
        return False

    cells = [row[column] for row in body.rows[:_ROWS_FOR_COLUMN_TYPE] if column < len(row)]
    word_count = sum(_is_word(cell) for cell in cells)
    return word_count <= len(cells) / 2


def _is_word(cell: str) -> bool:
    return not is_number(cell) and any(character.isalpha() for character in cell)


def _dimension_of_columns(columns: range, expected_dim: int | None) -> int:
    """Return the dimension of the points in the `columns`. An error says which columns were taken for coordinates."""
    try:
        return infer_dimension(len(columns), expected_dim)
    except InputError as error:
        raise InputError(
            f"in columns {columns.start + 1} to {columns.stop}, {error}. Check data.dim; "
            "data.columns.first and data.columns.last can say which are coordinates"
        ) from None


def _arrange_columns(columns: range, d: int, layout: str | None) -> Indices:
    """Return the column of each coordinate of each landmark, as `(N, d)`."""
    if layout == "xxyy":
        return np.reshape(columns, (d, -1)).T
    return np.reshape(columns, (-1, d))


def _labels_of_groups(titles: Cells, point_columns: Indices) -> list[str] | None:
    """Return the title over each landmark's columns `(N, d)`, or None if some of them repeat."""
    labels = []
    for columns in point_columns:
        labels.append(spanning_title([titles[column] for column in columns]))

    if not labels or find_repeats(labels):
        return None
    return labels


def _warn_of_outlying_columns(values: Array, columns: range, d: int, stem: str) -> None:
    """Warn of columns that were read as coordinates but are unlike the rest, as a size or an age at either end is.

    `values` is `(n, N * d)`, from these `columns`. Over the complete rows, each column is compared with the inner ones,
    which are all but the first and the last d. With F the `_OUTLYING_FACTOR`, a column is outlying if

        |its mean - mean of the inner means| > F / 2 * (range of the inner means + greatest inner SD),

    or if its SD is over F times the greatest inner SD or under 1 / F of the least, or if it has only whole numbers and
    no inner column does.
    """
    values = values[~np.isnan(values).any(1)]
    if len(values) < 2 or len(columns) < _MIN_LANDMARKS_TO_COMPARE * d:
        return

    inner = slice(d, -d)
    means = values.mean(0)
    sds = values.std(0)
    is_whole = (values % 1 == 0).all(0)
    inner_extent = np.ptp(means[inner]) + sds[inner].max()

    is_far_off = np.abs(means - means[inner].mean()) > _OUTLYING_FACTOR / 2 * inner_extent
    varies_more = sds > _OUTLYING_FACTOR * sds[inner].max()
    varies_less = _OUTLYING_FACTOR * sds < sds[inner].min()
    is_whole_among_decimals = is_whole & ~is_whole[inner].any()
    is_outlying = is_far_off | varies_more | varies_less | is_whole_among_decimals

    if is_outlying.any():
        column_numbers = np.array(columns)[is_outlying] + 1
        warn(
            f"{stem}: the columns {format_list(column_numbers)} are read as coordinates, but are unlike "
            "the others. Say which are coordinates in data.columns.first and data.columns.last"
        )
