"""Decide when two labels name one landmark, and what to do about shapes whose labels differ."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..core.arrays import Mask
from ..errors import InputError
from ..notices import warn
from .landmarks import NoCorrespondence, ReadOptions, listing, look_like_outlines, repeated

Lists = Sequence[Sequence[str]]  # Each shape's labels

_NUMBERED = re.compile(r"(.{0,200}?)([0-9]{1,9})")
_INFLATED = 1.5  # Gaps seldom leave the fullest shape with under two thirds of the landmarks.


def folded(label: str) -> str:
    """Normalise a label's letter case and Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold())


def unified(lists: Lists) -> Lists:
    """Give each landmark one spelling: that of the first of the fullest lists."""
    lists = _respelt(_respelt(lists, partial(unicodedata.normalize, "NFC")), folded)
    return _respelt(lists, _number) if _only_numbers_count(lists) else lists


def _respelt(lists: Lists, key: Callable[[str], str]) -> Lists:
    distinct = list(dict.fromkeys(map(tuple, lists)))
    keys = {label: key(label) for labels in (max(distinct, key=len), *distinct) for label in labels}
    # A shape that has both N and n shows that they are two landmarks.
    apart = {twice for labels in distinct for twice in repeated(keys[label] for label in set(labels))}
    first = {value: label for label, value in reversed(keys.items())}
    spelling = {label: label if value in apart else first[value] for label, value in keys.items()}
    return [[spelling[label] for label in labels] for labels in lists]


def _number(label: str) -> str:
    match = _NUMBERED.fullmatch(label)
    return str(int(match[2])) if match else label


def _only_numbers_count(lists: Lists) -> bool:
    """Tell whether the numbered labels are automatic ones, such as LM3 and F-3, that all count from the same start."""
    from_zero: dict[str, bool] = {}
    for labels in set(map(tuple, lists)):
        matches = list(filter(None, map(_NUMBERED.fullmatch, labels)))
        stems = {match[1] for match in matches}
        if repeated(map(_number, set(labels))) or (len(stems) > 1 and not all(x.endswith("-") for x in stems)):
            return False
        for stem in stems:
            from_zero[stem] = from_zero.get(stem, False) or any(not int(match[2]) for match in matches)
    return len(set(from_zero.values())) == 1


def warn_of_disorder(labels: Sequence[str], name: str, options: ReadOptions) -> None:
    """Slicer numbers points as they are placed, and its users may then drag the rows into order."""
    matches = [match for match in map(_NUMBERED.fullmatch, labels) if match and match[1]]
    numbers = [int(match[2]) for match in matches]
    automatic = len(matches) == len(labels) and len({match[1] for match in matches}) == 1
    if options.match == "label" and automatic and numbers != sorted(numbers):
        row = next(i for i in range(len(numbers)) if numbers[i] > numbers[i + 1])
        warn(
            f"in {name}, {labels[row]} stands before {labels[row + 1]}. The labels are followed; if the order of "
            "the rows is the right one, set data.match: position"
        )


def require_matching(
    listed: Mask, names: list[str], labels: list[str], labelled: bool, options: ReadOptions, for_curves: str = ""
) -> None:
    """`listed` `(n, N)` says which landmarks each shape has an entry for. Only remedies that would work are named."""
    rows = np.flatnonzero(listed.any(1))
    if options.needed and labelled and not options.ragged and not listed[rows].all():
        needed = options.needed(labels)
        listed = listed[:, needed]
        labels = [labels[i] for i in needed]
    counts = listed[rows].sum(1)
    if options.ragged or (counts == len(labels)).all():
        return
    fullest = rows[counts.argmax()]
    alike = counts.min() == counts.max()
    if not (shared := (listed[rows] & listed[fullest]).any(1)).all():
        odd = rows[shared.argmin()]
        own, other = (listing(np.array(labels)[listed[row]], 3) for row in (odd, fullest))
        raise InputError(
            f"shape {names[odd]} ({own}) and shape {names[fullest]} ({other}) have no label in common. "
            + ("If their landmarks are in the same order, set data.match: position" if alike else "Relabel one")
        )
    if labelled and options.allow_absent:
        if len(labels) > _INFLATED * counts.max():
            warn(f"no shape has over {counts.max()} of the {len(labels)} landmarks. Do their labels agree?")
        return
    remedies = ["if the landmarks are in the same order, set data.match: position"] if alike else []
    remedies.append(
        f"if those are missing landmarks, {'set data.allow_absent: true' if labelled else 'list them as NA'}"
    )
    if labelled and listed[rows].all(0).any():
        remedies.append("to use only those that all shapes have, name them in data.landmarks")
    if not alike:
        remedies.append(for_curves or "for outlines of different lengths, set data.resample")
    worst = rows[counts.argmin()]
    advice = "; ".join(remedies)
    raise (NoCorrespondence if look_like_outlines(counts) and not alike else InputError)(
        f"shape {names[worst]} has {counts.min()} of the {len(labels)} landmarks: it lacks "
        f"{listing(np.array(labels)[~listed[worst]])}. I{advice[1:]}"
    )
