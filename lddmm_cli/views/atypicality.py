"""Find the shape that each specimen is compared with, and put its percentiles of atypicality into words."""

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.families import family_of
from ..io.results.file import ResultFile
from .wording import wording_of

# The percentile beyond which a shape counts as unusual. A convention: the 5% level.
UNUSUAL_PERCENTILE = 95


def expected_shift(result: ResultFile, row: int, mean: Array) -> Array | None:
    """Return `(N, d)`: the shape that is expected in a result's `row`, less the `mean` shape `(N, d)`.

    The expectation comes from the shape's covariates, or from its subject's earlier visits. Return None if the result
    has neither, so that the mean itself is expected.
    """
    if result.expected:
        return result.expected.mean[row] - mean
    if result.shift is None:
        return None
    return result.shift[row]


def explain_percentiles(percentiles: Array, model: Model) -> str:
    """Return text that explains the shapes' `percentiles` `(n,)`, and counts those beyond `UNUSUAL_PERCENTILE`.

    The text also gives the count that chance alone would give. The `model` decides whether it speaks of shapes or
    of visits.
    """
    ranked_count = np.sum(~np.isnan(percentiles))
    chance_count = ranked_count * (1 - UNUSUAL_PERCENTILE / 100)
    observation = family_of(model).observation
    centre = wording_of(model).expectation
    return (
        f"at {UNUSUAL_PERCENTILE}, a {observation} is farther from {centre} than {UNUSUAL_PERCENTILE}% of ordinary "
        f"ones. {_describe_unusual_count(percentiles)}, and chance alone would give {chance_count:.1f}"
    )


def explain_patch_percentiles(percentiles: Array) -> str:
    """Return text that explains the `percentiles` `(n,)` of the shapes' worst patches, and counts the unusual ones."""
    return (
        f"at {UNUSUAL_PERCENTILE}, a shape's worst local dent or bulge is beyond that of {UNUSUAL_PERCENTILE}% of "
        f"ordinary ones. {_describe_unusual_count(percentiles)}. By chance, up to one in ten is beyond it in one of "
        "the two"
    )


def _describe_unusual_count(percentiles: Array) -> str:
    """Say how many `percentiles` exceed the threshold for an unusual shape, as in "3 are beyond that"."""
    count = np.sum(percentiles > UNUSUAL_PERCENTILE)
    verb = "is" if count == 1 else "are"
    return f"{count} {verb} beyond that"


def format_percentiles(atypicality: Atypicality, row: int) -> str:
    """Return text such as "percentile 97.1, worst patch 99.0" for the shape in `row`. Only surfaces have patches."""
    text = f"percentile {atypicality.percentile[row]:.1f}"
    if atypicality.patch_percentile is not None:
        text += f", worst patch {atypicality.patch_percentile[row]:.1f}"
    return text
