import numpy as np
import pytest
from scipy import stats
from support import pentagon, ring, with_parts

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.diagnostics.atypicality import simulated_atypicality
from lddmm_cli.inference.endpoints import simulate_endpoints
from lddmm_cli.shapes.alignment.procrustes import Alignment


@pytest.mark.parametrize(("method", "parts"), [("none", ""), ("similarity", ""), ("rigid", "modes tails rigid")])
def test_percentiles_of_fresh_shapes_are_uniform(method, parts):
    model = with_parts(pentagon(), parts)
    alignment = Alignment(method, ring(5))
    shapes = simulate(model, 600, 50, seed=9)
    shapes[::3, 1] = np.nan
    percentile = simulated_atypicality(
        alignment.transform(shapes), simulate_endpoints(model, 0), alignment, 0
    ).percentile
    # The ranks are among 2000 shapes that are random too, as in a test of two samples.
    assert stats.ks_2samp(percentile, np.linspace(0, 100, 2000)).pvalue > 1e-3


def test_a_displaced_landmark_is_found():
    shapes = simulate(pentagon(), 2, 50)
    shapes[1, 3] += [0.0, 0.9]
    found = simulated_atypicality(shapes, simulate_endpoints(pentagon(), 0), Alignment("none", ring(5)), 0)
    assert found.percentile[1] > 99.9
    assert found.most_departing_landmarks(1)[0] == 3
