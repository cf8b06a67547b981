"""Find how unusual each shape is, and what it is set against."""

from dataclasses import replace

import numpy as np

from ..config.loader import stored_seed
from ..core.arrays import Array
from ..core.parallel import Pool
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.endpoints import endpoints
from ..inference.setup import Estimate
from ..io.results.file import ResultFile
from ..stats.sample import Sample

UNUSUAL = 95  # The percentile beyond which a shape is counted so


def atypicality_of(result: ResultFile, pool: Pool) -> Atypicality | None:
    """Return what is stored, or for a fit to single shapes, what `bridge` would find."""
    if result.atypicality or result.samples or not result.alignment:
        return result.atypicality
    data = result.landmarks()
    seed = stored_seed(result.config)
    sample = Sample.plain(data.shapes)
    if effects := result.effects:
        sample = replace(sample, x=effects.design.matrix(data.covariates), effects=effects.moves)
    estimate = Estimate(result.model, sample.effects, result.calibration, registered=bool(result.matching))
    alignment = replace(result.alignment, topology=result.topology)
    simulated = endpoints(result.model, seed, pool)
    return result.family.rank(estimate, sample, alignment, simulated, None, seed, pool).atypicality


def expected_shift(result: ResultFile, row: int, mean: Array) -> Array | None:
    """Say how far from the `mean` shape its covariates, or its subject's earlier visits, lead one to expect a shape."""
    if result.expected:
        return result.expected.mean[row] - mean
    return None if result.shift is None else result.shift[row]


def percentile_words(percentiles: Array, visits: bool) -> str:
    count = np.sum(percentiles > UNUSUAL)
    expected = np.sum(~np.isnan(percentiles)) * (1 - UNUSUAL / 100)
    what, centre = ("visit", "what its subject's earlier ones foretold") if visits else ("shape", "the mean")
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
