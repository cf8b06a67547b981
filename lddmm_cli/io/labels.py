"""Decide when two labels name one landmark, and what to do about shapes whose labels differ.

A label here is a landmark's name, such as "nasion". A numbered label, such as "LM3" or "F-3", is a stem and then a
number. Programs make these automatically. The label maps of segmented images are another matter: see `objects/images/`.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from ..core.arrays import Mask
from ..errors import InputError
from ..notices import warn
from .landmarks import NoCorrespondenceError, ReadOptions, find_repeats, format_list, look_like_outlines

LabelLists = Sequence[Sequence[str]]  # Each shape's labels

_NUMBERED_LABEL = re.compile(r"(?P<stem>.{0,200}?)(?P<number>[0-9]{1,9})")

# If all the shapes together have over this many times the labels of the fullest shape, their labels may disagree.
# A judgement, not tuned: gaps seldom leave the fullest shape with under two thirds of the landmarks.
_MAX_LABEL_RATIO = 1.5


def normalise_label(label: str) -> str:
    """Return a label without letter case and in Unicode's normal form NFKC, for comparing it with other labels."""
    caseless = unicodedata.normalize("NFKC", label).casefold()
    return unicodedata.normalize("NFKC", caseless)


def unify_label_spellings(label_lists: LabelLists) -> LabelLists:
    """Return each shape's list of labels, respelt so that a landmark has the same spelling in every shape.

    Labels name one landmark if they differ only in Unicode form or letter case. So do automatic labels with the same
    number, such as LM3 and F-3, if all count from the same start. The spelling is that of the first of the longest
    lists, or else the first that occurs.
    """
    label_lists = _respell(label_lists, key=_compose_accents)
    label_lists = _respell(label_lists, key=normalise_label)
    if _can_match_by_number(label_lists):
        label_lists = _respell(label_lists, key=_number_in_label)
    return label_lists


def _compose_accents(label: str) -> str:
    return unicodedata.normalize("NFC", label)


def _number_in_label(label: str) -> str:
    """Return the number that ends a label, without leading zeros, or the whole label if no number ends it."""
    match = _NUMBERED_LABEL.fullmatch(label)
    if match is None:
        return label
    return str(int(match["number"]))


def _respell(label_lists: LabelLists, key: Callable[[str], str]) -> LabelLists:
    """Give one spelling to all labels that have the same `key`, unless some shape has two of them."""
    distinct_lists = list(dict.fromkeys(map(tuple, label_lists)))
    longest_list = max(distinct_lists, key=len)

    key_of_label = {}
    first_spelling: dict[str, str] = {}
    for labels in (longest_list, *distinct_lists):
        for label in labels:
            label_key = key(label)
            key_of_label[label] = label_key
            first_spelling.setdefault(label_key, label)

    # A shape that has both N and n shows that they are two landmarks.
    ambiguous_keys: set[str] = set()
    for labels in distinct_lists:
        ambiguous_keys.update(find_repeats(key_of_label[label] for label in set(labels)))

    spelling = {}
    for label, label_key in key_of_label.items():
        if label_key in ambiguous_keys:
            spelling[label] = label
        else:
            spelling[label] = first_spelling[label_key]

    respelt_lists = []
    for labels_of_shape in label_lists:
        respelt_lists.append([spelling[label] for label in labels_of_shape])
    return respelt_lists


def _match_numbered_labels(labels: Sequence[str]) -> list[re.Match[str]]:
    """Return a match, with the groups `stem` and `number`, for each of the labels that ends in a number."""
    matches = map(_NUMBERED_LABEL.fullmatch, labels)
    return [match for match in matches if match]


def _can_match_by_number(label_lists: LabelLists) -> bool:
    """Tell whether the numbered labels are automatic ones, such as LM3 and F-3, that all count from the same start."""
    counts_from_zero: dict[str, bool] = {}  # For each stem
    for labels in set(map(tuple, label_lists)):
        if find_repeats(_number_in_label(label) for label in set(labels)):
            return False

        # Within one shape, several stems are taken as automatic only if all end in a hyphen, as Slicer's do.
        matches = _match_numbered_labels(labels)
        stems = {match["stem"] for match in matches}
        if len(stems) > 1 and not all(stem.endswith("-") for stem in stems):
            return False

        has_zero = any(int(match["number"]) == 0 for match in matches)
        for stem in stems:
            counts_from_zero[stem] = has_zero or counts_from_zero.get(stem, False)

    return len(set(counts_from_zero.values())) == 1


def warn_if_labels_out_of_order(labels: Sequence[str], name: str, options: ReadOptions) -> None:
    """Warn if one shape's automatic `labels`, such as F-1 and F-2, are not in the order of their numbers.

    Slicer numbers points as they are placed, and its users may then drag the rows into order. Nothing is said if the
    `options` match landmarks by position. `name` is that of the shape or its file, for the warning.
    """
    matches = [match for match in _match_numbered_labels(labels) if match["stem"]]
    stems = {match["stem"] for match in matches}
    are_automatic = len(matches) == len(labels) and len(stems) == 1
    if options.match != "label" or not are_automatic:
        return

    numbers = [int(match["number"]) for match in matches]
    for row in range(len(numbers) - 1):
        if numbers[row] > numbers[row + 1]:
            warn(
                f"in {name}, {labels[row]} stands before {labels[row + 1]}. The labels are followed; if the order of "
                "the rows is the right one, set data.match: position"
            )
            return


def require_matching_landmarks(
    listed: Mask, names: list[str], labels: list[str], labelled: bool, options: ReadOptions, for_curves: str = ""
) -> None:
    """Refuse shapes that do not all list the same landmarks, unless the `options` allow for that.

    A shape that lists no landmark at all is passed over. The error names only those remedies that would work.

    Parameters
    ----------
    listed
        `(n, N)`: whether each shape has an entry for each landmark, even one that marks it as missing.
    names, labels
        The names of the n shapes, and the labels of the N landmarks.
    labelled
        Whether the labels come from the files. If not, only their order identifies the landmarks.
    options
        `ragged` allows any difference. For labelled landmarks, `needed` allows differences in those that will not be
        used, and `allow_absent` takes a landmark that is not listed as missing.
    for_curves
        The remedy to name if the numbers of landmarks differ, in the place of `data.resample`.
    """
    if options.ragged:
        return

    rows = np.flatnonzero(listed.any(axis=1))
    listed = listed[rows]
    names = [names[row] for row in rows]

    if options.needed and labelled and not listed.all():
        needed_columns = options.needed(labels)
        listed = listed[:, needed_columns]
        labels = [labels[column] for column in needed_columns]
    if listed.all():
        return

    _require_common_label(listed, names, labels)

    counts = listed.sum(axis=1)
    if labelled and options.allow_absent:
        if len(labels) > _MAX_LABEL_RATIO * counts.max():
            warn(f"no shape has over {counts.max()} of the {len(labels)} landmarks. Do their labels agree?")
        return

    sparsest = counts.argmin()
    absent_labels = format_list(np.array(labels)[~listed[sparsest]])
    advice = _advise_on_absent_landmarks(listed, labelled=labelled, for_curves=for_curves)
    message = (
        f"shape {names[sparsest]} has {counts.min()} of the {len(labels)} landmarks: it lacks {absent_labels}. {advice}"
    )
    if look_like_outlines(counts):
        raise NoCorrespondenceError(message)
    raise InputError(message)


def _have_equal_counts(listed: Mask) -> bool:
    """Tell whether all shapes, the rows of `listed`, list the same number of landmarks."""
    counts = listed.sum(axis=1)
    return bool(counts.min() == counts.max())


def _require_common_label(listed: Mask, names: list[str], labels: list[str]) -> None:
    """Refuse a shape that has no label in common with the shape that lists the most landmarks."""
    fullest = listed.sum(axis=1).argmax()
    shares_a_label = (listed & listed[fullest]).any(axis=1)
    if shares_a_label.all():
        return

    outsider = shares_a_label.argmin()
    outsider_labels = format_list(np.array(labels)[listed[outsider]], max_shown=3)
    fullest_labels = format_list(np.array(labels)[listed[fullest]], max_shown=3)
    if _have_equal_counts(listed):
        remedy = "If their landmarks are in the same order, set data.match: position"
    else:
        remedy = "Relabel one"
    raise InputError(
        f"shape {names[outsider]} ({outsider_labels}) and shape {names[fullest]} ({fullest_labels}) "
        f"have no label in common. {remedy}"
    )


def _advise_on_absent_landmarks(listed: Mask, *, labelled: bool, for_curves: str) -> str:
    """Return a sentence with the remedies for these shapes. Arguments are as in `require_matching_landmarks`."""
    have_equal_counts = _have_equal_counts(listed)
    remedies = []

    if have_equal_counts:
        remedies.append("if the landmarks are in the same order, set data.match: position")

    if labelled:
        remedies.append("if those are missing landmarks, set data.allow_absent: true")
        in_every_shape = listed.all(axis=0)
        if in_every_shape.any():
            remedies.append("to use only those that all shapes have, name them in data.landmarks")
    else:
        remedies.append("if those are missing landmarks, list them as NA")

    if not have_equal_counts:
        remedies.append(for_curves or "for outlines of different lengths, set data.resample")

    advice = "; ".join(remedies)
    return advice[0].upper() + advice[1:]
