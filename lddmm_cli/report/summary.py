"""Define the form of what a command prints."""

import math
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

SummaryRows = list[tuple[str, str]]

POORLY_DETERMINED = "poorly determined"
_WIDTH = 116
_LEAST_ROOM = 60
# The sides towards which a coordinate rises and falls
TOWARDS = {
    "R": ("right", "left"),
    "L": ("left", "right"),
    "A": ("anterior", "posterior"),
    "P": ("posterior", "anterior"),
    "S": ("superior", "inferior"),
}


@dataclass(frozen=True)
class Summary:
    title: str
    # A label and its text. A label may recur, or be empty to continue the one above. Alone, it is a heading.
    rows: SummaryRows

    def __str__(self) -> str:
        width = max((len(label) for label, text in self.rows if text), default=0)
        lines = [self.title]
        room = max(_WIDTH - width - 4, _LEAST_ROOM)
        for label, text in self.rows:
            if not text:
                lines += ["", label]
                continue
            first, *rest = [text] if label == "wrote" else _wrapped(text, room)  # A path must stay whole.
            lines += [f"  {label:<{width}}  {first}", *(" " * (width + 4) + line for line in rest)]
        return "\n".join(lines)


def _wrapped(text: str, room: int) -> list[str]:
    glued = text.replace(" +- ", "\0+-\0")
    lines = textwrap.wrap(glued, room, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


def picked(rows: SummaryRows, *labels: str) -> SummaryRows:
    """Keep the rows that have one of these labels."""
    return [(label, text) for label, text in rows if label in labels]


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def error_suffix(standard_error: float) -> str:
    """Write what follows an estimate. An infinite standard error means that no error bar holds."""
    return f" +- {standard_error:.2g}" if math.isfinite(standard_error) else f" ({POORLY_DETERMINED})"


def joined(words: list[str]) -> str:
    """Join words as in a, b and c."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class Coordinates(NamedTuple):
    units: str
    names: list[str]  # Of the axes
    towards: list[str]  # Where each leads

    @classmethod
    def of(cls, system: str | None, units: str | None) -> "Coordinates":
        """Landmarks that say RAS or LPS come from 3D Slicer, and are in millimetres."""
        units = units or ("mm" if system else "data units")
        if not system:
            return cls(units, [f"{axis} ({units})" for axis in "xyz"], list("xyz"))
        towards = [TOWARDS[letter][0] for letter in system]
        return cls(units, [f"{axis} ({units}, to {way})" for axis, way in zip("xyz", towards, strict=True)], towards)
