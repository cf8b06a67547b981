"""Notice a column, such as the rater, that parts each specimen's rows into repeats of the whole shape."""

import re
from collections import defaultdict

import numpy as np

from ....core.arrays import Array
from ....core.model import radius
from ....errors import InputError
from ....notices import warn
from .body import Body, Cells
from .header import Header, word
from .wide import naming

_REPEAT = re.compile(
    r"(rater|observer|operator|annotator|digiti[sz]er|reader|session|replicate|rep|repeat|trial|visit|time|timepoint)"
    r"(s|id|name|no|nr|number)?"
)
_SAME = 0.1  # Of a shape's radius. Two parts of one shape lie farther apart than this, and two digitisings nearer.
_ENOUGH = 5000  # Rows, of whole shapes, to judge by
_FEWEST = 3  # Points that make a shape


def require_one_digitising(
    body: Body, header: Header, titles: Cells, shape: int, landmark: list[int], points: Array
) -> None:
    others = sorted(set(range(body.width)) - {shape, *landmark, *header.points[0], *header.roles["measure"]})
    names = body.text(shape) if others else []
    some = set(names[:_ENOUGH])
    rows = [row for row, name in enumerate(names) if name in some]
    for column in others:
        groups: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            groups[names[row]][body.rows[row][column].strip()].append(row)
        parted = {name: list(parts.values()) for name, parts in groups.items() if len(parts) > 1}
        if not parted or any(len(part) < _FEWEST for parts in parted.values() for part in parts):
            continue
        name, (first, second, *_) = next(iter(parted.items()))
        even = all(len(set(map(len, parts))) == 1 for parts in parted.values())
        relabelled = any({body.rows[i][x] for i in first} & {body.rows[i][x] for i in second} for x in landmark)
        problem = f"the column {titles[column]!r} parts the rows of shape {name} in {len(parted[name])}"
        apart = f"To read each part as a shape, {naming(titles, [shape, column])}"
        whole = f"to read them as one, {naming(titles, [shape])}"
        if relabelled:
            raise InputError(f"{problem}, which have the same landmarks. {apart}")
        if (_REPEAT.fullmatch(word(titles[column])) and not landmark) or (
            even and _coincide(points[first], points[second])
        ):
            raise InputError(f"{problem}, as if it were digitised more than once. {apart}; {whole}")
        if even and not header.roles["landmark"]:
            warn(f"{problem} equal runs, which are read as one shape. {apart}; {whole}")


def _coincide(first: Array, second: Array) -> bool:
    both = ~np.isnan(first + second).any(1)
    if both.sum() < _FEWEST:
        return False
    return bool(np.median(np.linalg.norm((first - second)[both], axis=1)) < _SAME * radius(first[both]))
