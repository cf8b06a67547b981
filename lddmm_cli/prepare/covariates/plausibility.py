"""Warn of shapes that are not independent, and of numbers that are no measurements. Either gives false findings."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...io.landmarks import Landmarks, listing
from ...io.lookup import SIZES
from ...notices import note, warn
from ...stats.design import Design, numbers
from ...stats.screening import copies, in_tight_clusters
from .titles import MOST_CODES, is_identifier, is_quantity, subject_column

_CLUSTERED = 0.3  # The share of the shapes that must lie in tight clusters
_MISSING_CODE = re.compile(r"-[0-9]|-?(9{2,}[0-9]?|8{3,}|7{3,})")
_STRAY = 10  # A number is suspect so many times the others' range beyond them, and a code for missing once.


def warn_of_dependence(aligned: Landmarks, adjusted: Array, has_subjects: bool) -> None:
    """The `adjusted` shapes lack the effects, which may make clusters of their own."""
    data = aligned.take(np.flatnonzero(~aligned.empty))
    if pairs := [f"{data.names[a]} and {data.names[b]}" for a, b in copies(data.shapes)]:
        warn(
            f"some shapes are identical copies ({listing(pairs, 3)}), and would count twice as evidence. Remove the "
            "duplicates, or name them in data.exclude"
        )
    if has_subjects:
        return
    effect = "They are taken as independent, which makes p values and standard errors too small"
    if title := subject_column(data.covariates):
        warn(f"some shapes have the same {title}. {effect}. If they are of one individual, set data.subject: {title}")
    elif not pairs and (share := in_tight_clusters(adjusted[~aligned.empty])) > _CLUSTERED:
        warn(
            f"{share:.0%} of the shapes are far nearer to a few others than to the rest, as repeated digitisings are. "
            f"{effect}. If some are of one individual, name the column that says so in data.subject"
        )


def warn_of_numbers(design: Design, names: Sequence[str], time: str | None = None) -> None:
    """Look over each variable that is taken as a number, but for the sizes and a clock's `time`."""
    for variable in design.variables.values():
        if variable.levels or variable.column in (*SIZES, time):
            continue
        title = variable.column
        values = variable.values(design.covariates)[:, 0]
        if is_identifier(title, design.covariates):
            warn(
                f"{title} looks like an identifier, but is taken as a number with an effect. Remove it from "
                "model.effects. If it tells individuals apart, name it in data.subject"
            )
        elif not warn_of_strays(title, design.covariates[title], values, names) and _look_like_codes(values):
            text = f"{title} is taken as a number. If its values stand for groups, write factor({title})"
            (note if is_quantity(title) else warn)(text)


def warn_of_strays(title: str, cells: Sequence[str], values: Array, names: Sequence[str]) -> bool:
    """Warn of a least or a greatest value that lies far from all the others, and tell whether there was one."""
    distinct = np.unique(values)
    written = numbers(cells)
    if written is None or len(distinct) < 3:
        return False
    for stray, others in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        cell = f"{written[values == stray][0]:g}"
        rest = written[values != stray]
        if np.abs(others - stray).min() > (1 if _MISSING_CODE.fullmatch(cell) else _STRAY) * np.ptp(others):
            warn(
                f"{title} is {cell} for {listing(np.array(names)[values == stray])}, and {rest.min():g} to "
                f"{rest.max():g} for the others. That one value decides its effect. If it stands for missing, correct "
                "it or name those shapes in data.exclude"
            )
            return True
    return False


def _look_like_codes(values: Array) -> bool:
    distinct, counts = np.unique(values, return_counts=True)
    return 2 < len(distinct) <= MOST_CODES and not (distinct % 1).any() and counts.min() > 1
