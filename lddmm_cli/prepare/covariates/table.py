"""Read tables of covariates, derive columns from the shapes' names and sizes, and select shapes by their covariates."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...config.choice import resolve_choice
from ...config.schema import CovariateFile, DataSpec
from ...core.arrays import Array, Indices, Mask
from ...errors import InputError
from ...io.landmarks import Landmarks, find_repeats, format_list
from ...io.lookup import SIZE_TITLES, resolve_column_title
from ...io.origins import Origin
from ...io.readers.covariates import read_covariates
from ...io.readers.tables.extras import normalise_column
from ...notices import note
from ...stats.descriptive import centroid_sizes
from ...stats.design import Table, cells_as_numbers, encode_groups, is_numeral, list_levels
from ...values import ConfigKeyError
from .names import strip_file_ending

# The "data." before a key for reading, in a reader's message
_READING_KEY_PREFIX = re.compile(r"(?<= )data\.(?=decimal|delimiter|encoding|sheet|dataset)")

# What the open ends of a range such as "..5" stand for. They are as far out as a cell's exponent of two digits goes.
_LOWEST_NUMERAL = "-1e99"
_HIGHEST_NUMERAL = "1e99"


def require_filled(table: Table, title: str, names: Sequence[str], key: str) -> None:
    """Refuse a table whose column of this `title` has an empty cell.

    The error lists the `names` of the shapes in those rows, and blames the config's `key` that needs the column.
    """
    unfilled_names = [name for name, cell in zip(names, table[title], strict=True) if not cell]
    if unfilled_names:
        raise ConfigKeyError(
            key,
            f"needs the column {title!r}, which is empty for {format_list(unfilled_names, max_shown=10)}. "
            "Fill it in, or name those shapes in data.exclude",
        )


def list_stray_words(cells: Sequence[str], names: Sequence[str]) -> list[str]:
    """List the few cells that keep a column from being numbers, each with its shape's name, as in "'?' for ape07".

    The list is empty if half or more of the filled cells are words, since the column is then meant as groups.
    """
    words = [f"{cell!r} for {name}" for name, cell in zip(names, cells, strict=True) if cell and not is_numeral(cell)]
    filled_count = sum(bool(cell) for cell in cells)
    if len(words) < filled_count / 2:
        return words
    return []


def read_covariate_file(file: CovariateFile, key: str, code_page: str | None = None) -> Table:
    """Read the file of covariates that a config's `key` names, and blame that key for any fault in it.

    `code_page` is the encoding of the landmarks' files, to fall back on if this file has none of its own.
    """
    try:
        return read_covariates(Path(file.path[0]), file, key, code_page)
    except InputError as error:
        # The readers name the landmarks' keys for reading, and this file has its own.
        problem = _READING_KEY_PREFIX.sub(f"{key}.", str(error))
        raise ConfigKeyError(key, f"names a file that cannot be used. {problem}") from None


def as_table(columns: Any) -> Table:
    """Convert a mapping or a data frame to a table of text. Its columns must be flat and equally long."""
    if not hasattr(columns, "keys"):
        raise InputError(f"covariates must be a mapping of names to columns, not a {type(columns).__name__}")

    table: dict[str, list[str]] = {}
    titles = columns.keys()
    for title in titles:
        if np.ndim(columns[title]) != 1:
            raise InputError(f"covariates: {title!r} must have a value for each of the shapes")
        table[str(title)] = to_cells(columns[title])

    if len({len(cells) for cells in table.values()}) > 1:
        lengths = format_list(f"{title!r} has {len(cells)}" for title, cells in table.items())
        raise InputError(f"covariates: every column must have a value for each of the shapes, but {lengths}")
    return table


def to_cells(values: Iterable[object]) -> list[str]:
    """Convert a column of Python values to normalised cells of text. None or a masked value gives an empty cell."""
    cells = []
    for value in values:
        is_missing = value is None or value is np.ma.masked
        cells.append("" if is_missing else str(value).strip())
    return normalise_column(cells)


def add_columns_from_names(data: Landmarks, pattern: str | None) -> Landmarks:
    """Return the shapes with a covariate for each {title} in a `pattern` such as "{species}_{sex}_*", if there is one.

    The pattern may describe the shapes' names, their photographs' or their files', with or without the file's ending.
    Whichever of those it fits most often is used, and it must then fit every shape.
    """
    if not pattern:
        return data
    titles, expression = _compile_name_pattern(pattern)

    def count_fits(texts: Sequence[str]) -> int:
        return sum(bool(expression.fullmatch(text)) for text in texts)

    folder_count = pattern.count("/")
    texts_by_shape = [_describable_texts(name, data.origin(name), folder_count) for name in data.names]
    texts_by_kind = zip(*texts_by_shape, strict=True)
    texts = max(texts_by_kind, key=count_fits)

    rows = []
    unfit_texts = []
    for text, name in zip(texts, data.names, strict=True):
        match = expression.fullmatch(text)
        if match:
            rows.append(match.groups())
        else:
            unfit_texts.append(text or name)
    if unfit_texts:
        raise ConfigKeyError(
            "data.from_names",
            f"is {pattern!r}, which does not fit {format_list(unfit_texts)}. "
            "Correct it, or name those shapes in data.exclude",
        )

    cells_by_title = zip(*rows, strict=True)
    columns = {title: normalise_column(cells) for title, cells in zip(titles, cells_by_title, strict=True)}
    summaries = [f"{title}: {format_list(list_levels(cells))}" for title, cells in columns.items()]
    note("data.from_names gives " + "; ".join(summaries))
    return replace(data, covariates={**data.covariates, **columns})


def _compile_name_pattern(pattern: str) -> tuple[list[str], re.Pattern[str]]:
    """Return the titles in a pattern's braces, and a regular expression with a group for each.

    The wildcards * and ? stand for any text and any one character. Neither they nor a title reach across a slash.
    """
    pieces = re.split(r"\{([^{}]+)\}", pattern)  # Text outside braces and within them, in turn
    titles = [title.strip() for title in pieces[1::2]]
    repeated_titles = find_repeats(titles)
    if repeated_titles:
        raise ConfigKeyError("data.from_names", f"has {{{repeated_titles[0]}}} twice")

    separators = []
    for piece in pieces[::2]:
        escaped = re.escape(piece)
        separators.append(escaped.replace(r"\*", "[^/]*").replace(r"\?", "[^/]"))
    return titles, re.compile("([^/]+?)".join(separators), re.IGNORECASE)


def _describable_texts(name: str, origin: Origin, folder_count: int) -> list[str]:
    """List a shape's name, photograph and file, first without their endings and then with them.

    Each keeps only the last `folder_count` folders of its path.
    """
    file = str(Path(origin.file).absolute()) if origin.file else ""
    paths = []
    for text in name, origin.image, file:
        components = re.split(r"[/\\]", text)
        paths.append("/".join(components[-1 - folder_count :]))

    bare_paths = [strip_file_ending(path) for path in paths]
    return bare_paths + paths


def choose_shapes(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Return the shapes that data.shapes lists and data.exclude does not, with those in data.reflect reflected.

    `spec` is the config's section `data`. The shapes come in the order of data.shapes, which by default lists all.
    """
    if isinstance(spec.reflect, tuple):
        data = data.reflect_shapes(resolve_choice(spec.reflect, data.names, "data.reflect"))
    if not (spec.shapes or spec.exclude):
        return data

    rows: Sequence[int] = range(len(data.names))
    if spec.shapes:
        rows = resolve_choice(spec.shapes, data.names, "data.shapes")
    excluded_rows = set(resolve_choice(spec.exclude or (), data.names, "data.exclude"))

    data = data.take_shapes([row for row in rows if row not in excluded_rows])
    if not data.names:
        raise ConfigKeyError("data.exclude", "leaves no shapes")
    return data


def select_by_covariates(data: Landmarks, conditions: Sequence[tuple[str, Sequence[str]]]) -> Landmarks:
    """Return the shapes that meet all the `conditions` of data.select.

    A condition is a column's title and some values, of which a shape must have one. "2..5", "..5" and "2.." are ranges
    that include their ends. A value that no shape has is refused, and so are conditions that leave no shape.
    """
    meets_all = np.ones(len(data.names), bool)
    for written_title, values in conditions:
        title = resolve_column_title(written_title, data.covariates, "data.select")
        meets_all &= _meets_condition(data, title, values)

    if not meets_all.any():
        raise ConfigKeyError(
            "data.select", "leaves no shapes, since all its conditions must hold. For either of two values, write a,b"
        )
    if meets_all.all():
        return data
    return data.take_shapes(np.flatnonzero(meets_all))


def _meets_condition(data: Landmarks, title: str, values: Sequence[str]) -> Mask:
    """Tell for each shape whether its covariate has one of the `values`. A value that no shape has is refused."""
    cells = data.covariates[title]
    masks = [_has_value(cells, value) for value in values]

    absent_values = [value for value, mask in zip(values, masks, strict=True) if not mask.any()]
    if absent_values:
        levels = format_list(list_levels(cells), max_shown=12)
        problem = f"wants {title} {format_list(absent_values)}, which no shape has. It is one of {levels}"
        words = list_stray_words(cells, data.names)
        if words:
            problem += f"; and it is not taken as numbers, since it has {format_list(words)}"
        raise ConfigKeyError("data.select", problem)
    return np.any(masks, axis=0)


def _has_value(cells: Sequence[str], value: str) -> Mask:
    """Tell for each cell whether it is a `value`, or lies in the range that the value spells.

    They are compared as numbers if both are numbers, unless some cell is the very text of the value.
    """
    low, dots, high = value.partition("..")
    if not dots:
        high = low
    ends = cells_as_numbers([low or _LOWEST_NUMERAL, high or _HIGHEST_NUMERAL])
    amounts = cells_as_numbers(cells)
    if ends is None or amounts is None or value in cells:
        return np.array(cells) == value
    return (ends[0] <= amounts) & (amounts <= ends[1])


def add_size_columns(data: Landmarks, reference: Array) -> Landmarks:
    """Return the shapes with the covariates "size" and "log_size": their centroid size, and its natural logarithm.

    A column that has either title already is left as it is. The `reference` shape `(N, d)` makes up for the missing
    landmarks, as `centroid_sizes` says. A value that is undefined gives an empty cell.
    """
    sizes = centroid_sizes(data.shapes, reference)
    log_sizes = np.log(np.where(sizes > 0, sizes, np.nan))

    columns = dict(data.covariates)
    for title, values in zip(SIZE_TITLES, (sizes, log_sizes), strict=True):
        if title not in columns:
            columns[title] = ["" if math.isnan(value) else f"{value:.10g}" for value in values.tolist()]
    return replace(data, covariates=columns)


def number_subjects(data: Landmarks, spec: DataSpec) -> Indices:
    """Return each shape's subject `(shapes,)`, numbered from 0, by the column that the config's data.subject names.

    Without that key, every shape is a subject of its own.
    """
    if not spec.subject:
        return np.arange(len(data.names))
    title = resolve_column_title(spec.subject, data.covariates, "data.subject")
    require_filled(data.covariates, title, data.names, "data.subject")
    return encode_groups(data.covariates[title])
