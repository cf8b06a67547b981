"""Prepare left and right: `data.pairs` for a symmetric object, and `data.side` for paired organs.

A *symmetric object*, such as a skull, has both sides in one shape, and its landmarks come in pairs or lie on the
midline. *Paired organs*, such as wings, have a shape for each side. There are n shapes of N landmarks in d dimensions.
"""

import re
from dataclasses import replace

import numpy as np

from ..config.choice import resolve_landmark_lists
from ..config.schema import PAIRS_FROM_LABELS, DataSpec
from ..core.arrays import Array, Mask
from ..io.landmarks import Landmarks, find_repeats, format_list
from ..io.lookup import resolve_column_title
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..shapes.topology import LandmarkGroups
from ..stats.design import list_levels
from ..stats.screening import find_asymmetric_landmarks, find_reversed_pairs, find_swapped_pairs
from ..values import ConfigKeyError
from .covariates.table import require_filled

PAIRS_KEY = "data.pairs"
SIDE_KEY = "data.side"

# The words for the sides, in folded case. The last are from the Latin sinister and dexter.
_LEFT_WORDS = ("l", "lt", "left", "sin")
_RIGHT_WORDS = ("r", "rt", "right", "dex")

# One word of a label, or any other single character. So leftEye, Eye_L and L1 all have their side as a word.
_LABEL_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|.")

# The most landmarks or pairs that a warning names. A round number.
_MAX_LISTED = 10


def with_pairs(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Return the data with the (left, right) landmarks of `data.pairs` in their topology, or unchanged without it."""
    if spec.pairs is None:
        return data

    labels = data.landmark_names
    if spec.pairs == PAIRS_FROM_LABELS:
        pairs = _require_pairs_in_labels(labels)
    else:
        pairs = tuple(tuple(row) for row in resolve_landmark_lists(spec.pairs, labels, PAIRS_KEY))

    if any(len(pair) != 2 for pair in pairs):
        raise ConfigKeyError(PAIRS_KEY, "must be lists of a left and a right landmark, such as [[2, 11], [3, 10]]")
    repeats = find_repeats(labels[landmark] for pair in pairs for landmark in pair)
    if repeats:
        raise ConfigKeyError(
            PAIRS_KEY, f"has {format_list(repeats)} more than once. A landmark on the midline is in no pair"
        )

    return replace(data, topology=replace(data.topology, pairs=tuple(sorted(pairs))))


def find_pairs_in_labels(labels: list[str]) -> LandmarkGroups:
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


def _require_pairs_in_labels(labels: list[str]) -> LandmarkGroups:
    """Return the pairs that the labels imply, and refuse labels that imply none."""
    pairs = find_pairs_in_labels(labels)
    if not pairs:
        raise ConfigKeyError(
            PAIRS_KEY, f"is {PAIRS_FROM_LABELS}, but no two of {format_list(labels)} differ just as eye_L and eye_R do"
        )
    return pairs


def warn_of_faulty_pairs(data: Landmarks, aligned_shapes: Array, alignment: Alignment) -> None:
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
    is_asymmetric = find_asymmetric_landmarks(mean, mirror)
    if is_asymmetric.any():
        warn(
            "in the mean shape, these landmarks lie far from the mirror image of their partner, or if they have none "
            f"from the midline: {format_list(labels[is_asymmetric], _MAX_LISTED)}. Check {PAIRS_KEY}"
        )
    else:
        is_reversed = find_reversed_pairs(mirror, pairs)
        if is_reversed.any():
            names = format_list(pair_names[is_reversed])
            warn(f"these pairs look swapped in {PAIRS_KEY}, with their left on the right: {names}")

    rows, pair_indices = np.nonzero(find_swapped_pairs(aligned_shapes, mirror, pairs))
    swaps = []
    for row, pair_name in zip(rows, pair_names[pair_indices], strict=True):
        swaps.append(f"{pair_name} in {data.names[row]}")
    if swaps:
        names = format_list(swaps, _MAX_LISTED)
        warn(f"these pairs look swapped, left for right: {names}. Correct them, or name the shapes in data.exclude")


def right_side_mask(data: Landmarks, spec: DataSpec) -> Mask:
    """Return a mask `(n,)` of the shapes that are of the right side, by the column that `data.side` names.

    If the column's values are not words for sides, such as L and R, there must be just two, and the later level counts
    as the right.
    """
    title = resolve_column_title(str(spec.side), data.covariates, SIDE_KEY)
    require_filled(data.covariates, title, data.names, SIDE_KEY)

    cells = [cell.casefold() for cell in data.covariates[title]]
    if set(cells) <= {*_LEFT_WORDS, *_RIGHT_WORDS}:
        return np.isin(cells, _RIGHT_WORDS)

    levels = list_levels(cells)
    if len(levels) != 2:
        raise ConfigKeyError(
            SIDE_KEY, f"is {title}, which has {format_list(levels)}. It must have two values, such as L and R"
        )
    return np.equal(cells, levels[1])


def reflect_mirrored_side(data: Landmarks, spec: DataSpec, template: Landmarks | None) -> Landmarks:
    """Return paired organs with one handedness, or the data unchanged without `data.side`.

    All the shapes of a side are reflected if most of them are mirror images of the `template`. Without a template,
    the mean of the left shapes sets the handedness, or that of the right ones if there are no others.
    """
    if not spec.side:
        return data
    if data.topology.pairs:
        raise ConfigKeyError(
            SIDE_KEY, f"is for paired organs, and {PAIRS_KEY} for a symmetric object. Give one of them"
        )

    is_right = right_side_mask(data, spec)
    has_landmarks = ~data.empty_shape_mask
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
            data = data.reflect_shapes(rows)
    return data


def _are_mostly_mirror_images(shapes: Array, alignment: Alignment) -> bool:
    """Tell whether more than half of the `shapes` fit the alignment's reference at least as well when reflected."""
    residuals = alignment.transform(shapes, reflect=False) - alignment.reference
    reflected_residuals = alignment.transform(shapes, reflect=True) - alignment.reference

    misfits = np.nansum(residuals**2, axis=(1, 2))
    reflected_misfits = np.nansum(reflected_residuals**2, axis=(1, 2))
    fits_better_unreflected = misfits < reflected_misfits
    return bool(fits_better_unreflected.mean() < 1 / 2)
