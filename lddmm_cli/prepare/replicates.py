"""Decide which shapes are digitisings of one another, and measure their error."""

import re

import numpy as np

from ..config.schema import Data
from ..io.landmarks import Landmarks
from ..io.lookup import SIZES, column_named
from ..io.readers.tables.header import word
from ..notices import note, warn
from ..shapes.alignment.procrustes import Alignment
from ..stats.design import Design, Table, codes
from ..stats.replicates import Replicates, measure
from ..values import BadKey
from .covariates.table import require_filled
from .sides import right_sides

_RATER = re.compile(r"(rater|observer|operator|annotator|digiti[sz]er|reader)(s|id|name)?")
_OCCASION = re.compile(r"(session|replicate|rep|repeat|trial)(s|id|no|nr|number)?")
_REPEATABLE = 0.5  # With less, a subject's shapes are far likelier to be poses or ages than digitisings.
_FEWEST = 5  # Repeats. With fewer, a landmark's error is off by a third, and may be nil in some direction.


def is_about_digitising(title: str) -> bool:
    return any(kind.fullmatch(word(title)) for kind in (_RATER, _OCCASION))


def rater_column(table: Table, spec: Data) -> str | None:
    """Find the column of raters, from the config or by its title. An occasion serves where no person is named."""
    if spec.rater != "auto":
        return column_named(str(spec.rater), table, "data.rater") if spec.rater else None
    titles = (x for kind in (_RATER, _OCCASION) for x in table if kind.fullmatch(word(x)) and all(table[x]))
    return next(titles, None)


def find_replicates(
    raw: Landmarks, subjects: np.ndarray, design: Design | None, alignment: Alignment, spec: Data, fitted: np.ndarray
) -> tuple[np.ndarray, Replicates | None]:
    """Return each shape's original, and what the `fitted` ones' digitisings show.

    A subject's shapes have one original, unless they differ in side or in a covariate that has an effect.
    """
    each = np.arange(len(subjects))
    table = raw.covariates
    if spec.replicates is False or not (spec.subject or spec.replicates):
        return each, None
    if rater := rater_column(table, spec):
        require_filled(table, rater, raw.names, "data.rater")
    parting = [table[title] for title in (design.needs if design else []) if title not in (rater, *SIZES)]
    if spec.side and not spec.joins_sides:
        parting.append(right_sides(raw, spec).tolist())
    originals = codes(list(zip(subjects.tolist(), *parting, strict=True)))
    own = codes(originals[fitted].tolist())
    if (repeats := len(own) - own.max() - 1) < _FEWEST or own.max() < 1:
        if spec.replicates:
            raise BadKey("data.replicates", f"takes {_FEWEST} repeated shapes, and data.subject shows {repeats}")
        if repeats:
            note(f"{repeats} repeated digitisings are too few to measure the error from")
        return each, None
    found = measure(raw.shapes[fitted], own, [table[rater][i] for i in each[fitted]] if rater else None, alignment)
    if spec.replicates is None and not found.repeatability >= _REPEATABLE:
        warn(
            f"shapes of one subject differ more than subjects do (repeatability {found.repeatability:.2f}), so they "
            "are not taken as repeated digitisings. Say which they are, with data.replicates: true or false"
        )
        return each, None
    return originals, found
