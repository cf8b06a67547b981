"""Define the parts of a specimen, and how the labels that make them up are written and compared.

A *label* is a number or a name. Bars separate alternatives: "west|1" is the structure called west or, in a file that
gives it no name, the one with the number 1.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..config.specs import ChosenParts, Labels
from ..io.labels import normalise_label
from ..io.landmarks import format_list

# The labels of each part; or `ANY_LABEL`; or None, which makes each label a part of its own.
LabelChoice = ChosenParts | str | None

ALTERNATIVE_SIGN = "|"

# An image with more different values than this is more likely a scan or a photograph than a label map. A judgement.
MAX_AUTOMATIC_PARTS = 24

# The most labels that an error lists. FreeSurfer's label maps have about 45.
_MAX_LABELS_SHOWN = 50


class Part(NamedTuple):
    """One part of a specimen, which is matched only to its like."""

    labels: Labels  # Those that are joined to make it. They tell which part of another specimen is its like.
    name: str = ""  # What the config or its file calls it, if anything

    @property
    def text(self) -> str:
        """Return what messages and results call the part: its name, or else its labels, such as "10+49"."""
        return self.name or "+".join(list_alternatives(label)[0] for label in self.labels)


PartLabels = tuple[Part, ...]


def list_chosen_parts(choice: LabelChoice) -> PartLabels:
    """Return the parts that a `choice` lists. There are none if it takes each label, or joins them all."""
    if isinstance(choice, dict):
        return tuple(Part(labels, name) for name, labels in choice.items())
    if isinstance(choice, tuple):
        return tuple(Part(labels) for labels in choice)
    return ()


def list_alternatives(label: int | str) -> list[str]:
    """Return the names, and perhaps the last number, by which a label is looked for, in order."""
    return str(label).split(ALTERNATIVE_SIGN)


def fold_name(name: str) -> str:
    """Return a name as it is compared: without capitals, spaces or punctuation."""
    return "".join(filter(str.isalnum, normalise_label(name)))


def as_label(name: str) -> str:
    """Return a label that finds the structure of this `name`, without the signs that have a meaning in labels."""
    return re.sub(r"[+=|]", " ", name).strip()


def list_parts(parts: Iterable[Part]) -> str:
    """Return what some parts are called, as a list for a message."""
    return format_list((part.text for part in parts), _MAX_LABELS_SHOWN)
