"""Decide which shapes are repeated digitisings of one another, and measure their error.

An *original* is one true shape, which may have been digitised several times. A *repeat* is any digitising of an
original beyond the first. See "Replicates" in docs/methods/inference.md.
"""

import re
from collections.abc import Sequence

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Indices, Mask
from ..io.landmarks import Landmarks
from ..io.lookup import SIZE_TITLES, resolve_column_title
from ..io.readers.tables.header import normalise_title
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..stats.design import Design, Table, encode_groups
from ..stats.replicates import Replicates, measure_replicates
from ..values import ConfigKeyError
from .covariates.table import require_filled
from .sides import right_side_mask

# The titles of columns that say who digitised a shape, and on which occasion. They match normalised titles.
_RATER_TITLE = re.compile(r"(rater|observer|operator|annotator|digiti[sz]er|reader)(s|id|name)?")
_OCCASION_TITLE = re.compile(r"(session|replicate|rep|repeat|trial)(s|id|no|nr|number)?")

# The least repeatability at which `replicates: auto` takes a subject's shapes to be digitisings.
# A round number, not tuned: with less, they are far likelier to be poses or ages.
_MIN_REPEATABILITY = 0.5

# The fewest repeats from which the error is measured.
# A judgement: with fewer, a landmark's error is off by a third, and may be nil in some direction.
_MIN_REPEATS = 5


def is_about_digitising(title: str) -> bool:
    """Tell whether a column's title names a rater or an occasion of digitising, as "Observer" and "session_no" do."""
    plain_title = normalise_title(title)
    return bool(_RATER_TITLE.fullmatch(plain_title) or _OCCASION_TITLE.fullmatch(plain_title))


def find_rater_column(table: Table, spec: DataSpec) -> str | None:
    """Return the title of the column of raters, or None if there is none or `data.rater` is off.

    It is the column that `data.rater` names. Under `auto`, it is the first column without empty cells whose title
    speaks of a rater. An occasion of digitising serves where no person is named.
    """
    if not spec.rater:
        return None
    if spec.rater != "auto":
        return resolve_column_title(str(spec.rater), table, "data.rater")

    for pattern in (_RATER_TITLE, _OCCASION_TITLE):
        for title in table:
            if pattern.fullmatch(normalise_title(title)) and all(table[title]):
                return title
    return None


def find_replicates(
    raw: Landmarks, subjects: Indices, design: Design | None, alignment: Alignment, spec: DataSpec, is_training: Mask
) -> tuple[Indices, Replicates | None]:
    """Find which shapes are digitisings of one true shape, and measure the error of digitising from them.

    A subject's shapes have one original, unless they differ in side or in a covariate that has an effect in the
    `design`. No shapes count as replicates if `data.replicates` is false or the repeats are too few, or under `auto`
    if the repeatability is low. Too few repeats are refused if that key is true.

    Parameters
    ----------
    raw
        The n shapes, with their covariates.
    subjects
        `(n,)`: the number of each shape's subject.
    alignment
        Moves the shapes as wholes, for comparison.
    is_training
        `(n,)`: the shapes from which the error may be measured.

    Returns
    -------
    originals
        `(n,)`: the number of each shape's original, from 0. Without replicates, each shape is its own.
    replicates
        The error, the repeatability and the raters' biases, or None without replicates.
    """
    rows = np.arange(len(subjects))
    if spec.replicates is False or not (spec.subject or spec.replicates):
        return rows, None

    table = raw.covariates
    rater_title = find_rater_column(table, spec)
    if rater_title:
        require_filled(table, rater_title, raw.names, "data.rater")

    originals = _number_originals(raw, subjects, design, spec, rater_title=rater_title)
    training_originals = encode_groups(originals[is_training].tolist())
    original_count = training_originals.max() + 1
    repeat_count = len(training_originals) - original_count
    if repeat_count < _MIN_REPEATS or original_count < 2:
        if spec.replicates:
            raise ConfigKeyError(
                "data.replicates", f"takes {_MIN_REPEATS} repeated shapes, and data.subject shows {repeat_count}"
            )
        if repeat_count:
            note(f"{repeat_count} repeated digitisings are too few to measure the error from")
        return rows, None

    raters = None
    if rater_title:
        raters = [table[rater_title][row] for row in rows[is_training]]
    replicates = measure_replicates(raw.shapes[is_training], training_originals, raters, alignment)

    is_repeatable = replicates.repeatability >= _MIN_REPEATABILITY  # False for NaN
    if spec.replicates is None and not is_repeatable:
        warn(
            f"shapes of one subject differ more than subjects do (repeatability {replicates.repeatability:.2f}), so "
            "they are not taken as repeated digitisings. Say which they are, with data.replicates: true or false"
        )
        return rows, None
    return originals, replicates


def _number_originals(
    raw: Landmarks, subjects: Indices, design: Design | None, spec: DataSpec, *, rater_title: str | None
) -> Indices:
    """Return a number `(n,)` for each shape, the same for shapes of one subject, side and covariates with effects.

    The rater and the size do not count as such covariates, since they differ between digitisings too.
    """
    columns: list[Sequence[object]] = [subjects.tolist()]
    if design:
        for title in design.covariate_titles:
            if title != rater_title and title not in SIZE_TITLES:
                columns.append(raw.covariates[title])
    if spec.side and not spec.joins_sides:
        columns.append(right_side_mask(raw, spec).tolist())
    return encode_groups(list(zip(*columns, strict=True)))
