"""Warn of shapes that are not independent, and of numbers that are no measurements. Either gives false findings."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...io.landmarks import Landmarks, format_list
from ...io.lookup import SIZE_TITLES
from ...notices import note, warn
from ...stats.design import Design, cells_as_numbers
from ...stats.screening import find_copies, share_in_tight_clusters
from .titles import MAX_GROUP_CODES, guess_subject_column, is_identifier, is_quantity_title

# Repeated digitisings are suspected if more than this share of the shapes lie in tight clusters. A judgement.
_MAX_CLUSTERED_SHARE = 0.3

# The numbers that people write for a missing value, such as -1, 99, 9998, -999, 888 and 777
_MISSING_CODE = re.compile(r"-[0-9]|-?(9{2,}[0-9]?|8{3,}|7{3,})")

# A number is suspect if it lies beyond all the other values by more than so many times their range. A round number.
_MAX_GAP = 10

# The same bound, for a number that looks like a code for a missing value. A round number.
_MAX_GAP_OF_MISSING_CODE = 1


def warn_of_dependence(aligned: Landmarks, adjusted: Array, has_subjects: bool) -> None:
    """Warn of identical shapes and, unless subjects are declared, of signs that several shapes are of one individual.

    The signs are a column that looks like the subjects, or else many shapes that lie in tight clusters.

    Parameters
    ----------
    aligned
        The aligned shapes, with their names and covariates.
    adjusted
        The same shapes `(shapes, N, d)` less the covariates' effects, which may make clusters of their own.
    has_subjects
        Whether the config says which shapes are of one individual.
    """
    data = aligned.take_shapes(np.flatnonzero(~aligned.empty_shape_mask))
    duplicates = [f"{data.names[first]} and {data.names[second]}" for first, second in find_copies(data.shapes)]
    if duplicates:
        warn(
            f"some shapes are identical copies ({format_list(duplicates, max_shown=3)}), and would count twice as "
            "evidence. Remove the duplicates, or name them in data.exclude"
        )
    if has_subjects:
        return

    effect = "They are taken as independent, which makes p values and standard errors too small"
    title = guess_subject_column(data.covariates)
    if title:
        warn(f"some shapes have the same {title}. {effect}. If they are of one individual, set data.subject: {title}")
    elif not duplicates:
        share = share_in_tight_clusters(adjusted[~aligned.empty_shape_mask])
        if share > _MAX_CLUSTERED_SHARE:
            warn(
                f"{share:.0%} of the shapes are far nearer to a few others than to the rest, as repeated digitisings "
                f"are. {effect}. If some are of one individual, name the column that says so in data.subject"
            )


def warn_of_suspect_numbers(design: Design, names: Sequence[str], time_title: str | None = None) -> None:
    """Warn of each numeric variable of a design that looks like an identifier or codes for groups, or has an outlier.

    `names` are those of the shapes. The sizes are not looked at, nor is the column of times called `time_title`.
    """
    for variable in design.variables.values():
        title = variable.covariate
        if variable.levels or title in (*SIZE_TITLES, time_title):
            continue

        values = variable.encode(design.covariates)[:, 0]
        if is_identifier(title, design.covariates):
            warn(
                f"{title} looks like an identifier, but is taken as a number with an effect. Remove it from "
                "model.effects. If it tells individuals apart, name it in data.subject"
            )
            continue

        has_outlier = warn_of_outlying_value(title, design.covariates[title], values, names)
        if not has_outlier and _are_like_group_codes(values):
            message = f"{title} is taken as a number. If its values stand for groups, write factor({title})"
            if is_quantity_title(title):
                note(message)
            else:
                warn(message)


def warn_of_outlying_value(title: str, cells: Sequence[str], values: Array, names: Sequence[str]) -> bool:
    """Warn if a covariate's least or greatest value lies far from all its others, and tell whether it does.

    Distances are measured in the `values` `(shapes,)` that the model uses, such as logarithms. The warning quotes the
    `cells` as they are written, with the shapes' `names`. Nothing is done unless the cells are numbers.
    """
    distinct_values = np.unique(values)
    written_values = cells_as_numbers(cells)
    if written_values is None or len(distinct_values) < 3:
        return False

    lowest_and_rest = distinct_values[0], distinct_values[1:]
    highest_and_rest = distinct_values[-1], distinct_values[:-1]
    for extreme, other_values in lowest_and_rest, highest_and_rest:
        is_extreme = values == extreme
        cell = f"{written_values[is_extreme][0]:g}"
        max_gap = _MAX_GAP_OF_MISSING_CODE if _MISSING_CODE.fullmatch(cell) else _MAX_GAP
        gap = np.abs(other_values - extreme).min()
        if gap > max_gap * np.ptp(other_values):
            rest = written_values[~is_extreme]
            warn(
                f"{title} is {cell} for {format_list(np.array(names)[is_extreme])}, and {rest.min():g} to "
                f"{rest.max():g} for the others. That one value decides its effect. If it stands for missing, correct "
                "it or name those shapes in data.exclude"
            )
            return True
    return False


def _are_like_group_codes(values: Array) -> bool:
    """Tell whether the values are a few whole numbers, but more than two, of which each occurs more than once."""
    distinct_values, counts = np.unique(values, return_counts=True)
    if not 2 < len(distinct_values) <= MAX_GROUP_CODES:
        return False
    are_whole = not (distinct_values % 1).any()
    return are_whole and counts.min() > 1
