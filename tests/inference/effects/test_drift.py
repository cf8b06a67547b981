from dataclasses import replace

import numpy as np
from support import ring

from lddmm_cli.api import Layer, Model
from lddmm_cli.inference.effects.drift import carry

MODEL = Model(ring(7), np.zeros((7, 2)), (Layer(np.full((7, 2), 0.1), 0.7),))
MOVE = 0.3 * np.random.default_rng(0).normal(size=(7, 2))


def test_points_on_the_landmarks_stay_on_them_and_a_grid_does_not_fold():
    np.testing.assert_allclose(carry(MODEL, ring(7), MOVE, ring(7)), ring(7) + MOVE, atol=0.01 * np.abs(MOVE).max())
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 30)] * 2, indexing="ij"), axis=-1)
    carried = carry(MODEL, ring(7), MOVE, grid.reshape(-1, 2)).reshape(grid.shape)
    assert np.linalg.det(np.stack(np.gradient(carried, axis=(0, 1)), axis=-1)).min() > 0


def test_a_layer_of_scale_zero_takes_its_share_and_moves_no_other_point():
    far = 50 * ring(7)
    model = replace(MODEL, template=far, layers=(*MODEL.layers, Layer(np.full((7, 2), 0.2), 0.0)))
    small = 1e-3 * MOVE
    np.testing.assert_allclose(carry(model, far, small, far) - far, small * 0.1**2 / (0.1**2 + 0.2**2), rtol=1e-3)
