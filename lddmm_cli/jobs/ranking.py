"""Rank the shapes of a stored fit, which holds no percentiles, for the commands that show them."""

from dataclasses import replace

from ..config.loader import stored_seed
from ..core.parallel import Pool
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.endpoints import endpoints
from ..inference.setup import Estimate
from ..io.results.file import ResultFile
from ..stats.sample import Sample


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
    return result.family.rank(
        estimate, sample, alignment, simulated=simulated, scores=None, seed=seed, pool=pool
    ).atypicality
