from dataclasses import replace

import numpy as np
import pytest
from support import RECIPE, pentagon

from lddmm_cli import api
from lddmm_cli.core.parallel import SERIAL
from lddmm_cli.inference.warps.deformation import grid_lines
from lddmm_cli.jobs.ranking import atypicality_of
from lddmm_cli.views.variation import _build_movement


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, RECIPE["model"]], ids=["plain", "calibrated"])
def test_a_fit_ranks_its_shapes_as_bridge_does(model):
    shapes = api.simulate(pentagon(), 30)
    table = {"age": np.arange(30)}
    shapes[3, 1] = np.nan
    layers = [{"oriented": True, "scale": scale} for scale in (0.9, 0)]
    config = {
        "seed": 5,
        "data": {"align": "rigid"},
        "model": model | {"noise": layers, "effects": ["age"]},
        "fit_moments": {"max_iterations": 3},
    }
    fit = api.fit_moments(shapes, config, covariates=table)
    with fit._open() as file:
        found = atypicality_of(file, SERIAL)
        bridged = api.bridge(fit, shapes, config, covariates=table)
    for name in "percentile", "distance", "departure", "local_departure":
        np.testing.assert_allclose(getattr(found, name), bridged[f"atypicality/{name}"], rtol=1e-6)


def test_the_grid_keeps_pace_with_the_landmarks():
    model = replace(pentagon(), observation_sd=1e-4)
    across = grid_lines(model.template)[0]
    nearest = np.linalg.norm(across.reshape(-1, 1, 2) - model.template, axis=2).argmin(0)
    move = 0.05 * np.random.default_rng(0).normal(size=(5, 2))
    (stations, _) = _build_movement(model, model.template, move, 3).grids
    went = (stations - across).reshape(len(stations), -1, 2)[:, nearest]
    # A grid point lies within a tenth of the fields' scale of its landmark.
    np.testing.assert_allclose(went, np.multiply.outer(np.arange(-3, 4), move), atol=0.3 * np.abs(move).max())
