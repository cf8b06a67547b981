"""Find how unusual each shape is, and what it is set against."""

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.families import family_of
from ..io.results.file import ResultFile
from .wording import wording_of

UNUSUAL = 95  # The percentile beyond which a shape is counted so


def expected_shift(result: ResultFile, row: int, mean: Array) -> Array | None:
    """Say how far from the `mean` shape its covariates, or its subject's earlier visits, lead one to expect a shape."""
    if result.expected:
        return result.expected.mean[row] - mean
    return None if result.shift is None else result.shift[row]


def percentile_words(percentiles: Array, model: Model) -> str:
    count = np.sum(percentiles > UNUSUAL)
    expected = np.sum(~np.isnan(percentiles)) * (1 - UNUSUAL / 100)
    what = family_of(model).observation
    centre = wording_of(model).expectation
    return (
        f"at {UNUSUAL}, a {what} is farther from {centre} than {UNUSUAL}% of ordinary ones. "
        f"{count} {'is' if count == 1 else 'are'} beyond that, and chance alone would give {expected:.1f}"
    )


def patch_words(percentiles: Array) -> str:
    count = np.sum(percentiles > UNUSUAL)
    return (
        f"at {UNUSUAL}, a shape's worst local dent or bulge is beyond that of {UNUSUAL}% of ordinary ones. {count} "
        f"{'is' if count == 1 else 'are'} beyond that. By chance, up to one in ten is beyond it in one of the two"
    )


def percentiles_of(found: Atypicality, row: int) -> str:
    patch = "" if found.patch_percentile is None else f", worst patch {found.patch_percentile[row]:.1f}"
    return f"percentile {found.percentile[row]:.1f}{patch}"
