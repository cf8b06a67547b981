"""Store how atypical each shape of a result is, and work that out for a stored fit that holds no percentiles."""

from dataclasses import replace

import numpy as np

from ..config.loader import parse_stored_seed
from ..core.parallel import Pool
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.endpoints import simulate_endpoints
from ..inference.families import Ranking
from ..inference.setup import Estimate
from ..io.landmarks import Landmarks
from ..io.listed import SpecimenWarning
from ..io.results.file import ResultFile
from ..notices import warn
from ..stats.sample import Sample


def store_ranking(result: ResultFile, ranking: Ranking, data: Landmarks) -> None:
    """Store the ranking of the shapes in `data`, and warn of any that have landmarks but too few for a percentile."""
    result.atypicality = ranking.atypicality
    result.fitted = ranking.fitted
    result.expected = ranking.expected

    is_unranked = np.isnan(ranking.atypicality.percentile) & ~data.empty_shape_mask
    if is_unranked.any():
        names = np.array(data.names)[is_unranked]
        warn(SpecimenWarning.of("these shapes show too few landmarks to be given a percentile: ", names))


def atypicality_of(result: ResultFile, pool: Pool) -> Atypicality | None:
    """Return how atypical each of a result's shapes is, or None if the result is a simulation or has no data.

    A fit to single shapes stores no percentiles, so its shapes are ranked now, as `bridge` would rank them.
    """
    if result.atypicality or result.samples or not result.alignment:
        return result.atypicality

    data = result.read_landmarks()
    seed = parse_stored_seed(result.config)
    sample = Sample.from_shapes(data.shapes)
    effects = result.effects
    if effects:
        design_matrix = effects.design.matrix(data.covariates)
        sample = replace(sample, x=design_matrix, effects=effects.coefficients)

    estimate = Estimate(result.model, sample.effects, result.calibration, is_registered=bool(result.matching))
    alignment = replace(result.alignment, topology=result.topology)
    simulated = simulate_endpoints(result.model, seed, pool)
    ranking = result.family.rank(estimate, sample, alignment, simulated=simulated, scores=None, seed=seed, pool=pool)
    return ranking.atypicality
