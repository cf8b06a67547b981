"""Read a table with a row for each shape, under a header that names each coordinate."""

import re

from ....errors import InputError
from ....notices import note
from ...landmarks import Landmarks, listing, natural_key, repeated, shape_names, usable
from .body import Body, Cells
from .extras import extra_columns
from .header import Header, word

_LANDMARK = "landmark", "landmarks", "lm"


def read_wide(body: Body, header: Header, titles: Cells, stem: str) -> Landmarks:
    labels = header.labels or []
    columns = [column for point in header.points for column in point]
    shapes = body.numbers(columns).reshape(len(body.rows), len(labels), -1)
    if not header.roles["shape"] and (own := [i for i in header.roles["landmark"] if word(titles[i]) in _LANDMARK]):
        note(f"{stem} has a row for each landmark, so its columns are read as the shapes")
        return in_natural_order(Landmarks(shapes.swapaxes(0, 1).copy(), labels, usable(body.text(own[0]))))
    names = row_names(body, header, titles, stem)
    covariates = extra_columns(body, titles, set(columns), names)
    return in_natural_order(Landmarks(shapes, names, labels, covariates=covariates))


def in_natural_order(found: Landmarks) -> Landmarks:
    order = found.labels and natural_order(found.labels)
    return found.take_landmarks(order) if order else found


def row_names(body: Body, header: Header, titles: Cells, stem: str) -> list[str]:
    """Take names from the column for shapes, or else from the first likely one that tells the rows apart."""
    coordinates = {column for point in header.points for column in point}
    columns = header.roles["shape"]
    if len(columns) == 1 or "shape" in (body.options.columns or {}):
        names = body.names(columns, "shape")
        if twice := repeated(names):
            others = (i for i in range(body.width) if i not in coordinates and all(body.text(i)))
            more = next((i for i in others if not repeated(body.names([*columns, i], "shape"))), None)
            remedy = "Rename it" if more is None else f"Rename it, or {naming(titles, [*columns, more])}"
            raise InputError(f"shape {listing(twice)} has more than one row. {remedy}")
        return names
    untitled = [i for i, title in enumerate(titles[: body.width]) if not title.strip()]
    candidates = (i for i in (*columns, *header.vague, *untitled, 0) if i not in coordinates)
    column = next((i for i in candidates if all(body.text(i)) and not repeated(body.text(i))), None)
    return shape_names(len(body.rows), stem) if column is None else body.names([column], "shape")


def naming(titles: Cells, columns: list[int]) -> str:
    """Return the advice to name shapes by these columns."""
    plain = [titles[i].strip() if re.fullmatch(r"\s*[^\W\d][\w ]*", titles[i]) else str(i + 1) for i in columns]
    return f"set data.columns.shape: {plain[0] if len(plain) == 1 else '[' + ', '.join(plain) + ']'}"


def natural_order(labels: list[str]) -> list[int] | None:
    """Labels that are one word and a number go by the number, whatever order the file has them in."""
    if len({re.sub(r"\d+$", "#", label) for label in labels}) > 1:
        return None
    return sorted(range(len(labels)), key=lambda i: natural_key(labels[i]))
