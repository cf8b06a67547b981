"""Prepare left and right: `data.pairs` for a symmetric object, and `data.side` for paired organs.

A *symmetric object*, such as a skull, has both sides in one shape, and its landmarks come in pairs or lie on the
midline. *Paired organs*, such as wings, have a shape for each side. There are n shapes of N landmarks in d dimensions.
"""

import re
from dataclasses import replace

import numpy as np

from ..config.choice import landmark_lists
from ..config.schema import FROM_LABELS, Data
from ..core.arrays import Array, Mask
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

# The words for the sides, in folded case. The last are from the Latin sinister and dexter.
_LEFT_WORDS = ("l", "lt", "left", "sin")
_RIGHT_WORDS = ("r", "rt", "right", "dex")

# One word of a label, or any other single character. So leftEye, Eye_L and L1 all have their side as a word.
_LABEL_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|.")

# The most landmarks or pairs that a warning names. A round number.
_MAX_LISTED = 10


def with_pairs(data: Landmarks, spec: Data) -> Landmarks:
    """Return the data with the (left, right) landmarks of `data.pairs` in their topology, or unchanged without it."""
    if spec.pairs is None:
        return data

    labels = data.landmark_names
    if spec.pairs == FROM_LABELS:
        pairs = _require_pairs_in_labels(labels)
    else:
        pairs = tuple(tuple(row) for row in landmark_lists(spec.pairs, labels, PAIRS))

    if any(len(pair) != 2 for pair in pairs):
        raise BadKey(PAIRS, "must be lists of a left and a right landmark, such as [[2, 11], [3, 10]]")
    repeats = repeated(labels[landmark] for pair in pairs for landmark in pair)
    if repeats:
        raise BadKey(PAIRS, f"has {listing(repeats)} more than once. A landmark on the midline is in no pair")

    return replace(data, topology=replace(data.topology, pairs=tuple(sorted(pairs))))


def pairs_in(labels: list[str]) -> Groups:
    """Return the positions (left, right) of the labels that differ only in a word for the side, as eye_L and eye_R."""
    left_positions = _index_by_other_words(labels, _LEFT_WORDS)
    right_positions = _index_by_other_words(labels, _RIGHT_WORDS)

    pairs = []
    for other_words, left_position in left_positions.items():
        if other_words in right_positions:
            pairs.append((left_position, right_positions[other_words]))
    return tuple(pairs)


def _index_by_other_words(labels: list[str], side_words: tuple[str, ...]) -> dict[tuple[str, ...], int]:
    """Return the position of each label that has one of the `side_words`, under its words with that one blanked."""
    position_of = {}
    for position, label in enumerate(labels):
        words = [word.casefold() for word in _LABEL_WORD.findall(label)]
        for i, word in enumerate(words):
            if word in side_words:
                other_words = (*words[:i], "", *words[i + 1 :])
                position_of[other_words] = position
    return position_of


def _require_pairs_in_labels(labels: list[str]) -> Groups:
    """Return the pairs that the labels imply, and refuse labels that imply none."""
    pairs = pairs_in(labels)
    if not pairs:
        raise BadKey(PAIRS, f"is {FROM_LABELS}, but no two of {listing(labels)} differ just as eye_L and eye_R do")
    return pairs


def warn_of_pairs(data: Landmarks, aligned_shapes: Array, alignment: Alignment) -> None:
    """Warn of pairs that look wrongly listed in `data.pairs`, and of shapes whose left and right look swapped.

    The `aligned_shapes` `(n, N, d)` are examined, and the `data` give only their names and labels. Nothing is done if
    the alignment has no pairs.
    """
    mirror = alignment.mirror
    if not mirror:
        return

    labels = np.array(data.landmark_names)
    pairs = np.array(alignment.topology.pairs)
    pair_names = np.array([" and ".join(pair_labels) for pair_labels in labels[pairs]])

    mean = np.where(np.isnan(aligned_shapes), mirror.reference, aligned_shapes).mean(0)
    is_asymmetric = off_midline(mean, mirror)
    if is_asymmetric.any():
        warn(
            "in the mean shape, these landmarks lie far from the mirror image of their partner, or if they have none "
            f"from the midline: {listing(labels[is_asymmetric], _MAX_LISTED)}. Check {PAIRS}"
        )
    else:
        is_reversed = reversed_pairs(mirror, pairs)
        if is_reversed.any():
            names = listing(pair_names[is_reversed])
            warn(f"these pairs look swapped in {PAIRS}, with their left on the right: {names}")

    rows, pair_indices = np.nonzero(swapped_pairs(aligned_shapes, mirror, pairs))
    swaps = []
    for row, pair_name in zip(rows, pair_names[pair_indices], strict=True):
        swaps.append(f"{pair_name} in {data.names[row]}")
    if swaps:
        names = listing(swaps, _MAX_LISTED)
        warn(f"these pairs look swapped, left for right: {names}. Correct them, or name the shapes in data.exclude")


def right_sides(data: Landmarks, spec: Data) -> Mask:
    """Return a mask `(n,)` of the shapes that are of the right side, by the column that `data.side` names.

    If the column's values are not words for sides, such as L and R, there must be just two, and the later level counts
    as the right.
    """
    title = column_named(str(spec.side), data.covariates, SIDE)
    require_filled(data.covariates, title, data.names, SIDE)

    cells = [cell.casefold() for cell in data.covariates[title]]
    if set(cells) <= {*_LEFT_WORDS, *_RIGHT_WORDS}:
        return np.isin(cells, _RIGHT_WORDS)

    levels = levels_of(cells)
    if len(levels) != 2:
        raise BadKey(SIDE, f"is {title}, which has {listing(levels)}. It must have two values, such as L and R")
    return np.equal(cells, levels[1])


def with_sides_alike(data: Landmarks, spec: Data, template: Landmarks | None) -> Landmarks:
    """Return paired organs with one handedness, or the data unchanged without `data.side`.

    All the shapes of a side are reflected if most of them are mirror images of the `template`. Without a template,
    the mean of the left shapes sets the handedness, or that of the right ones if there are no others.
    """
    if not spec.side:
        return data
    if data.topology.pairs:
        raise BadKey(SIDE, f"is for paired organs, and {PAIRS} for a symmetric object. Give one of them")

    is_right = right_sides(data, spec)
    has_landmarks = ~data.empty
    left_rows = np.flatnonzero(has_landmarks & ~is_right)
    right_rows = np.flatnonzero(has_landmarks & is_right)

    if template:
        alignment = Alignment("similarity", template.shapes[0])
    else:
        leading_rows = left_rows if len(left_rows) else right_rows
        alignment = Alignment.fit(data.shapes[leading_rows], "similarity")

    for side, rows in [("left", left_rows), ("right", right_rows)]:
        if len(rows) and _are_mostly_mirror_images(data.shapes[rows], alignment):
            note(f"the {len(rows)} shapes of the {side} side are reflected")
            data = data.reflected(rows)
    return data


def _are_mostly_mirror_images(shapes: Array, alignment: Alignment) -> bool:
    """Tell whether more than half of the `shapes` fit the alignment's reference at least as well when reflected."""
    residuals = alignment.transform(shapes, reflect=False) - alignment.reference
    reflected_residuals = alignment.transform(shapes, reflect=True) - alignment.reference

    misfits = np.nansum(residuals**2, axis=(1, 2))
    reflected_misfits = np.nansum(reflected_residuals**2, axis=(1, 2))
    fits_better_unreflected = misfits < reflected_misfits
    return bool(fits_better_unreflected.mean() < 1 / 2)
