from dataclasses import replace

import numpy as np
from support import NOISE, mixed, pentagon

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.starting import match_momentum, rough_model, shoot


def test_shooting_finds_a_known_momentum():
    truth = mixed()
    found, miss = match_momentum(replace(truth, momentum=0 * truth.momentum), shoot(truth))
    assert miss < 1e-4
    np.testing.assert_allclose(found.momentum, truth.momentum, atol=2e-3)


def test_auto_layers_start_well_apart():
    model = replace(pentagon(), layers=pentagon().layers * 3)
    scales = [x.scale for x in rough_model(model, parameter_keys(model, NOISE), simulate(pentagon(), 30, 20)).layers]
    assert np.diff(np.log(scales)).min() > 1
