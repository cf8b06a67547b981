"""Prepare left and right: `data.pairs` for a symmetric object, and `data.side` for paired organs."""

import re
from dataclasses import replace

import numpy as np

from ..config.choice import landmark_lists
from ..config.schema import FROM_LABELS, Data
from ..core.arrays import Mask
from ..io.landmarks import Landmarks, listing, repeated
from ..io.lookup import column_named
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..shapes.topology import Groups
from ..stats.design import levels_of
from ..stats.screening import off_midline, reversed_pairs, swapped_pairs
from ..values import BadKey
from .covariates.table import require_filled

PAIRS = "data.pairs"
SIDE = "data.side"
_LEFT = ("l", "lt", "left", "sin")
_RIGHT = ("r", "rt", "right", "dex")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|.")  # So leftEye, Eye_L and L1 have their side as a word.


def with_pairs(data: Landmarks, spec: Data) -> Landmarks:
    if spec.pairs is None:
        return data
    labels = data.landmark_names
    rows = _named_pairs(labels) if spec.pairs == FROM_LABELS else landmark_lists(spec.pairs, labels, PAIRS)
    if any(len(row) != 2 for row in rows):
        raise BadKey(PAIRS, "must be lists of a left and a right landmark, such as [[2, 11], [3, 10]]")
    if twice := repeated(labels[i] for row in rows for i in row):
        raise BadKey(PAIRS, f"has {listing(twice)} more than once. A landmark on the midline is in no pair")
    return replace(data, topology=replace(data.topology, pairs=tuple(sorted(map(tuple, rows)))))


def pairs_in(labels: list[str]) -> Groups:
    """Pair the labels that differ only in a word for the side."""
    sides: tuple[dict[tuple[str, ...], int], ...] = {}, {}
    for index, label in enumerate(labels):
        words = [x.casefold() for x in _WORD.findall(label)]
        for found, names in zip(sides, (_LEFT, _RIGHT), strict=True):
            found |= {(*words[:i], "", *words[i + 1 :]): index for i, word in enumerate(words) if word in names}
    return tuple((index, sides[1][rest]) for rest, index in sides[0].items() if rest in sides[1])


def _named_pairs(labels: list[str]) -> list[list[int]]:
    if not (found := pairs_in(labels)):
        raise BadKey(PAIRS, f"is {FROM_LABELS}, but no two of {listing(labels)} differ just as eye_L and eye_R do")
    return list(map(list, found))


def warn_of_pairs(data: Landmarks, shapes: np.ndarray, alignment: Alignment) -> None:
    """Look for mistakes in the pairs, and in the aligned `shapes`."""
    if not (mirror := alignment.mirror):
        return
    labels = np.array(data.landmark_names)
    pairs = np.array(alignment.topology.pairs)
    named = np.array([" and ".join(x) for x in labels[pairs]])
    if (astray := off_midline(np.where(np.isnan(shapes), mirror.reference, shapes).mean(0), mirror)).any():
        warn(
            f"in the mean shape, these landmarks lie far from the mirror image of their partner, or if they have none "
            f"from the midline: {listing(labels[astray], 10)}. Check {PAIRS}"
        )
    elif (backwards := reversed_pairs(mirror, pairs)).any():
        warn(f"these pairs look swapped in {PAIRS}, with their left on the right: {listing(named[backwards])}")
    rows, which = np.nonzero(swapped_pairs(shapes, mirror, pairs))
    if len(rows):
        found = listing((f"{x} in {data.names[row]}" for row, x in zip(rows, named[which], strict=True)), 10)
        warn(f"these pairs look swapped, left for right: {found}. Correct them, or name the shapes in data.exclude")


def right_sides(data: Landmarks, spec: Data) -> Mask:
    """Tell which shapes are of the right side. Of two values that name no side, that is the later."""
    title = column_named(str(spec.side), data.covariates, SIDE)
    require_filled(data.covariates, title, data.names, SIDE)
    cells = [x.casefold() for x in data.covariates[title]]
    if set(cells) <= {*_LEFT, *_RIGHT}:
        return np.isin(cells, _RIGHT)
    if len(levels := levels_of(cells)) != 2:
        raise BadKey(SIDE, f"is {title}, which has {listing(levels)}. It must have two values, such as L and R")
    return np.equal(cells, levels[1])


def with_sides_alike(data: Landmarks, spec: Data, template: Landmarks | None) -> Landmarks:
    """Reflect each side whose shapes are mirror images of the `template`, or else of the left ones."""
    if not spec.side:
        return data
    if data.topology.pairs:
        raise BadKey(SIDE, f"is for paired organs, and {PAIRS} for a symmetric object. Give one of them")
    right = right_sides(data, spec)
    seen = ~data.empty
    leading = data.shapes[seen & (right == right[seen].all())]
    alignment = Alignment("similarity", template.shapes[0]) if template else Alignment.fit(leading, "similarity")
    for name, rows in ("left", np.flatnonzero(seen & ~right)), ("right", np.flatnonzero(seen & right)):
        gaps = (alignment.transform(data.shapes[rows], x) - alignment.reference for x in (False, True))
        if len(rows) and np.less(*[np.nansum(x**2, axis=(1, 2)) for x in gaps]).mean() < 1 / 2:
            note(f"the {len(rows)} shapes of the {name} side are reflected")
            data = data.reflected(rows)
    return data
