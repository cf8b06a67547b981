"""Give the shapes their covariates, their sizes and their subjects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...config.choice import positions
from ...config.schema import CovariateFile, Data
from ...core.arrays import Array
from ...errors import InputError
from ...io.landmarks import Landmarks, listing, repeated
from ...io.lookup import SIZES, column_named
from ...io.origins import Origin
from ...io.readers.covariates import read_covariates
from ...io.readers.tables.extras import tidy
from ...notices import note
from ...stats.descriptive import centroid_sizes
from ...stats.design import Table, codes, is_numeral, levels_of, numbers
from ...values import BadKey
from .names import without_ending


def require_filled(table: Table, title: str, names: Sequence[str], key: str) -> None:
    if empty := [name for name, cell in zip(names, table[title], strict=True) if not cell]:
        remedy = "Fill it in, or name those shapes in data.exclude"
        raise BadKey(key, f"needs the column {title!r}, which is empty for {listing(empty, 10)}. {remedy}")


def stray_words(cells: Sequence[str], names: Sequence[str]) -> list[str]:
    """Name the few cells that keep a column from being numbers."""
    words = [f"{cell!r} for {name}" for name, cell in zip(names, cells, strict=True) if cell and not is_numeral(cell)]
    return words if len(words) < sum(map(bool, cells)) / 2 else []


def read_table(file: CovariateFile, key: str, code_page: str | None = None) -> Table:
    try:
        return read_covariates(Path(file.path[0]), file, key, code_page)
    except InputError as error:
        # The readers name the landmarks' keys, and this file has its own.
        problem = re.sub(r"(?<= )data\.(?=decimal|delimiter|encoding|sheet|dataset)", f"{key}.", str(error))
        raise BadKey(key, f"names a file that cannot be used. {problem}") from None


def as_table(columns: Any) -> Table:
    """Read a mapping or a data frame, whose columns must be equally long."""
    if not hasattr(columns, "keys"):
        raise InputError(f"covariates must be a mapping of names to columns, not a {type(columns).__name__}")
    table: dict[str, list[str]] = {}
    for title in columns.keys():  # noqa: SIM118
        if np.ndim(columns[title]) != 1:
            raise InputError(f"covariates: {title!r} must have a value for each of the shapes")
        table[str(title)] = cells_of(columns[title])
    if len({len(cells) for cells in table.values()}) > 1:
        lengths = listing(f"{title!r} has {len(cells)}" for title, cells in table.items())
        raise InputError(f"covariates: every column must have a value for each of the shapes, but {lengths}")
    return table


def cells_of(values: Iterable[Any]) -> list[str]:
    return tidy(["" if x is None or x is np.ma.masked else str(x).strip() for x in values])


def with_name_parts(data: Landmarks, pattern: str | None) -> Landmarks:
    """Add a column for each {title} in a pattern that fits the shapes' names, their photographs' or their files'."""
    if not pattern:
        return data
    pieces = re.split(r"\{([^{}]+)\}", pattern)
    titles = [title.strip() for title in pieces[1::2]]
    if twice := repeated(titles):
        raise BadKey("data.from_names", f"has {{{twice[0]}}} twice")
    fixed = (re.escape(x).replace(r"\*", "[^/]*").replace(r"\?", "[^/]") for x in pieces[::2])
    fitting = re.compile("([^/]+?)".join(fixed), re.IGNORECASE)
    ways = zip(*(_spellings(name, data.origin(name), pattern.count("/")) for name in data.names), strict=True)
    texts = max(ways, key=lambda way: sum(bool(fitting.fullmatch(text)) for text in way))
    if unfit := [text or name for text, name in zip(texts, data.names, strict=True) if not fitting.fullmatch(text)]:
        raise BadKey(
            "data.from_names",
            f"is {pattern!r}, which does not fit {listing(unfit)}. Correct it, or name those shapes in data.exclude",
        )
    parts = zip(*(match.groups() for match in map(fitting.fullmatch, texts) if match), strict=True)
    columns = dict(zip(titles, map(tidy, parts), strict=True))
    note("data.from_names gives " + "; ".join(f"{k}: {listing(levels_of(x))}" for k, x in columns.items()))
    return replace(data, covariates={**data.covariates, **columns})


def _spellings(name: str, origin: Origin, folders: int) -> list[str]:
    """List what a pattern may describe: first without a file's ending, and then with it."""
    file = str(Path(origin.file).absolute()) if origin.file else ""
    paths = ["/".join(re.split(r"[/\\]", text)[-1 - folders :]) for text in (name, origin.image, file)]
    return [*map(without_ending, paths), *paths]


def chosen(data: Landmarks, spec: Data) -> Landmarks:
    """Reflect, keep and leave out the shapes that the config names."""
    if isinstance(spec.reflect, tuple):
        data = data.reflected(positions(spec.reflect, data.names, "data.reflect"))
    if spec.shapes or spec.exclude:
        rows = positions(spec.shapes, data.names, "data.shapes") if spec.shapes else range(len(data.names))
        excluded = set(positions(spec.exclude or (), data.names, "data.exclude"))
        data = data.take([row for row in rows if row not in excluded])
        if not data.names:
            raise BadKey("data.exclude", "leaves no shapes")
    return data


def selected(data: Landmarks, conditions: Sequence[tuple[str, Sequence[str]]]) -> Landmarks:
    """Keep the shapes that have one of each condition's values in its column. `2..5`, `..5` and `2..` are ranges."""
    kept = np.ones(len(data.names), bool)
    for name, values in conditions:
        cells = data.covariates[title := column_named(name, data.covariates, "data.select")]
        found = [_matching(cells, value) for value in values]
        if unmatched := [value for value, rows in zip(values, found, strict=True) if not rows.any()]:
            known = listing(levels_of(cells), 12)
            if words := stray_words(cells, data.names):
                known += f"; and it is not taken as numbers, since it has {listing(words)}"
            raise BadKey("data.select", f"wants {title} {listing(unmatched)}, which no shape has. It is one of {known}")
        kept &= np.any(found, axis=0)
    if not kept.any():
        raise BadKey(
            "data.select", "leaves no shapes, since all its conditions must hold. For either of two values, write a,b"
        )
    return data if kept.all() else data.take(np.flatnonzero(kept))


def _matching(cells: Sequence[str], value: str) -> np.ndarray:
    low, dots, high = value.partition("..")
    ends = numbers([low or "-1e99", (high if dots else low) or "1e99"])
    amounts = numbers(cells)
    if ends is None or amounts is None or value in cells:
        return np.array(cells) == value
    return (ends[0] <= amounts) & (amounts <= ends[1])


def with_sizes(data: Landmarks, reference: Array) -> Landmarks:
    """Add each shape's centroid size and its logarithm, unless a column has the name."""
    sizes = centroid_sizes(data.shapes, reference)
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    found: Mapping[str, Array] = dict(zip(SIZES, (sizes, logs), strict=True))
    new = {k: ["" if x != x else f"{x:.10g}" for x in v.tolist()] for k, v in found.items() if k not in data.covariates}
    return replace(data, covariates={**data.covariates, **new})


def subjects_of(data: Landmarks, spec: Data) -> np.ndarray:
    """Return a number for each shape, from 0, which is the same for those of one individual."""
    if not spec.subject:
        return np.arange(len(data.names))
    title = column_named(spec.subject, data.covariates, "data.subject")
    require_filled(data.covariates, title, data.names, "data.subject")
    return codes(data.covariates[title])
