"""Define the form of what a command prints, and the small pieces of text that many summaries share."""

import math
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

# Each row is a label and its text. A label may recur, or be empty to continue the row above. A label with no text is a
# heading.
SummaryRows = list[tuple[str, str]]

# Stands in place of an error bar where none holds.
POORLY_DETERMINED = "poorly determined"

# By the letter of an anatomical axis, as in "RAS": the side towards which the coordinate rises, and the opposite side.
ANATOMICAL_SIDES = {
    "R": ("right", "left"),
    "L": ("left", "right"),
    "A": ("anterior", "posterior"),
    "P": ("posterior", "anterior"),
    "S": ("superior", "inferior"),
}

# The width to which a summary is wrapped, in characters. A judgement.
_LINE_WIDTH = 116
# The width that the texts keep, however long the labels are. A round number.
_MIN_TEXT_WIDTH = 60
# The spaces beside a label: two before it, and two after.
_LABEL_MARGINS = 4


@dataclass(frozen=True)
class Summary:
    """Hold a title and labelled rows. As a string, they are laid out in two columns for a terminal."""

    title: str
    rows: SummaryRows

    def __str__(self) -> str:
        label_width = max((len(label) for label, text in self.rows if text), default=0)
        indent = label_width + _LABEL_MARGINS
        text_width = max(_LINE_WIDTH - indent, _MIN_TEXT_WIDTH)

        lines = [self.title]
        for label, text in self.rows:
            is_heading = not text
            if is_heading:
                lines += ["", label]
                continue

            if label == "wrote":  # A path must stay whole.
                text_lines = [text]
            else:
                text_lines = _wrap(text, text_width)

            lines.append(f"  {label:<{label_width}}  {text_lines[0]}")
            for line in text_lines[1:]:
                lines.append(" " * indent + line)
        return "\n".join(lines)


def _wrap(text: str, width: int) -> list[str]:
    """Break a text into one or more lines, at spaces only, and never between an estimate and its error."""
    unbreakable_space = "\0"
    protected = text.replace(" +- ", f"{unbreakable_space}+-{unbreakable_space}")
    lines = textwrap.wrap(protected, width, break_long_words=False, break_on_hyphens=False)
    if not lines:
        return [""]
    return [line.replace(unbreakable_space, " ") for line in lines]


def select_rows(rows: SummaryRows, *labels: str) -> SummaryRows:
    """Return the `rows` that have one of the `labels`, in their own order."""
    return [(label, text) for label, text in rows if label in labels]


def rows_under_label(label: str, texts: list[str]) -> SummaryRows:
    """Return a row for each of the `texts`. The first row has the `label`, and the others continue it."""
    rows: SummaryRows = []
    for text in texts:
        rows.append(("" if rows else label, text))
    return rows


def format_count(count: int, noun: str) -> str:
    """Return a count with its `noun`, which takes an s unless the count is 1: "1 shape", or "3 shapes"."""
    ending = "" if count == 1 else "s"
    return f"{count} {noun}{ending}"


def error_suffix(standard_error: float) -> str:
    """Return the text that follows an estimate, such as " +- 0.12".

    A standard error that is not finite means that no error bar holds, and gives " (poorly determined)".
    """
    if math.isfinite(standard_error):
        return f" +- {standard_error:.2g}"
    return f" ({POORLY_DETERMINED})"


def join_with_and(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    all_but_last = ", ".join(words[:-1])
    halves = [all_but_last, *words[-1:]]
    return " and ".join(half for half in halves if half)


class AxisLabels(NamedTuple):
    """Hold the words with which the axes x, y and z are labelled."""

    units: str  # Of length
    titles: list[str]  # Each axis's title, such as "x (mm, to right)"
    positive_sides: list[str]  # The anatomical side to which each axis leads, or else its letter

    @classmethod
    def of(cls, system: str | None, units: str | None) -> "AxisLabels":
        """Return the labels for an anatomical coordinate `system`, such as "RAS", and for `units` of length.

        Either may be unknown. Landmarks that say RAS or LPS come from 3D Slicer, so their units default to millimetres.
        """
        if not units:
            units = "mm" if system else "data units"

        if not system:
            names = [f"{axis} ({units})" for axis in "xyz"]
            return cls(units, names, list("xyz"))

        sides = [ANATOMICAL_SIDES[letter][0] for letter in system]
        names = [f"{axis} ({units}, to {side})" for axis, side in zip("xyz", sides, strict=True)]
        return cls(units, names, sides)
