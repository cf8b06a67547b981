import numpy as np
from support import pentagon

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.diagnostics.model_check import check_model
from lddmm_cli.inference.endpoints import simulate_endpoints


def test_the_check_sees_a_model_of_the_wrong_size():
    predicted = simulate_endpoints(pentagon(), 0).second_order()
    shapes = simulate(pentagon(), 4000, 50)
    right = check_model(predicted, shapes)
    wrong = check_model(predicted, shapes / 2)
    error = 4 * np.sqrt(4 / 4000)
    assert right.block_error.max() < error
    assert right.mode_overlap > 0.9
    np.testing.assert_allclose(wrong.variance_ratio, 4, rtol=error)
