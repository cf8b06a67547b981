"""Warn if the shapes that a study loses, as failed matches or by exclusion, come mostly from one of its groups.

A diseased organ is harder to match than a healthy one, and is more often taken for a mistake. A comparison without
such shapes then understates the disease.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from ...config.schema import DataSpec
from ...errors import InputError
from ...io.labels import normalise_label
from ...io.landmarks import Landmarks, format_list
from ...io.lookup import REGISTRATION_TITLE
from ...io.results.marks import FAILED_MATCH
from ...notices import mute_notices, warn
from ...stats.design import Table, cells_as_numbers, list_levels
from .columns import list_needed_columns
from .titles import MAX_GROUP_CODES

# One lost shape is no pattern, however small its group.
_MIN_LOST_SHAPES = 2
# The one-sided p value below which any difference in the share that is lost is told. It is the usual 0.05, two-sided.
_CLEAR_P_VALUE = 0.025
# A small study cannot reach that, so a difference in the share of at least this much is told too. A judgement.
_PLAIN_DIFFERENCE = 0.25
# Such a difference needs only this p value. A judgement, by which 2 of 6 against 0 of 6 is just told.
_PLAIN_P_VALUE = 0.25
# The most groups whose counts a warning gives. Chosen for looks.
_MAX_GROUPS_SHOWN = 8


def warn_of_uneven_failures(table: Table, terms: Sequence[str]) -> None:
    """Warn if the matches that the `table` marks as failed are commoner in one group of a column of the `terms`."""
    has_failed = [mark == FAILED_MATCH for mark in table.get(REGISTRATION_TITLE, ())]
    _warn_of_uneven_losses(table, terms, has_failed, "failed matches")


def warn_of_uneven_exclusions(
    kept_names: Sequence[str], spec: DataSpec, terms: Sequence[str], choose: Callable[[DataSpec], Landmarks]
) -> None:
    """Warn if the shapes that were left out are commoner in one group of a column of the `terms`.

    Shapes count as left out by `data.exclude`, or by a condition on how their registration went. Other conditions and
    `data.shapes` say what the study is about, and are no losses.

    Parameters
    ----------
    kept_names
        The names of the shapes that the config's section `spec` keeps.
    choose
        Returns the shapes that such a section keeps, with their covariates.
    """
    other_conditions = [
        {title: values} for title, values in spec.conditions if normalise_label(title) != REGISTRATION_TITLE
    ]
    leaves_some_out = spec.exclude or len(other_conditions) < len(spec.conditions)
    if not (terms and leaves_some_out):
        return

    try:
        with mute_notices():
            candidates = choose(replace(spec, exclude=None, select=tuple(other_conditions)))
    except InputError:  # A shape may be excluded because it has no covariates. Its group is then not known.
        return

    kept = set(kept_names)
    is_left_out = [name not in kept for name in candidates.names]
    _warn_of_uneven_losses(candidates.covariates, terms, is_left_out, "the shapes that are left out")


def _warn_of_uneven_losses(table: Table, terms: Sequence[str], is_lost: Sequence[bool], losses: str) -> None:
    """Warn of each column of the `terms` whose groups differ in the share of their shapes that `is_lost`.

    `losses` is what the warning calls those shapes. A column of measurements has no groups, and is passed over.
    """
    if not any(is_lost):
        return

    for title in list_needed_columns(terms, table):
        cells = table.get(title, ())
        levels = list_levels(cells)
        are_measurements = len(levels) > MAX_GROUP_CODES and cells_as_numbers(levels) is not None
        if len(levels) < 2 or are_measurements or title == REGISTRATION_TITLE:
            continue

        sizes = Counter(cell for cell in cells if cell)
        lost = Counter(cell for cell, is_this_lost in zip(cells, is_lost, strict=True) if cell and is_this_lost)
        if not any(_loses_more_than_the_rest(level, lost, sizes) for level in levels):
            continue

        shares = {level: lost[level] / sizes[level] for level in levels}
        worst_first = sorted(levels, key=shares.__getitem__, reverse=True)
        counts = format_list(
            (f"{lost[level]} of {sizes[level]} in {level}" for level in worst_first), _MAX_GROUPS_SHOWN
        )
        warn(
            f"{losses} are spread unevenly over the column {title!r}: {counts}. Leaving them out can bias a comparison "
            "of these groups, since an unusual shape may be the very effect that is studied. Look at them, and compare "
            "the results with and without them"
        )


def _loses_more_than_the_rest(level: str, lost: Counter[str], sizes: Counter[str]) -> bool:
    """Tell whether one group loses a greater share of its shapes than the other groups together do.

    `lost` and `sizes` count each group's lost shapes, and all its shapes. The p value is that of Fisher's exact test,
    times the number of other groups, since any group could have been the worst.
    """
    if lost[level] < _MIN_LOST_SHAPES:
        return False
    from scipy.stats import fisher_exact  # It is slow to import, and seldom needed.

    others_lost = lost.total() - lost[level]
    others_size = sizes.total() - sizes[level]
    counts = [[lost[level], sizes[level] - lost[level]], [others_lost, others_size - others_lost]]
    p_value = (len(sizes) - 1) * fisher_exact(counts, alternative="greater").pvalue

    difference = lost[level] / sizes[level] - others_lost / others_size
    is_plain = difference >= _PLAIN_DIFFERENCE and p_value < _PLAIN_P_VALUE
    return bool(p_value < _CLEAR_P_VALUE or is_plain)
