import numpy as np
from support import ring

from lddmm_cli.shapes.outlines import resample_polygon


def test_resampling_is_even_along_the_outline():
    square = np.array([[0, 0], [0.1, 0], [2, 0], [2, 2], [0, 2.0]])
    closed = [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]]
    np.testing.assert_allclose(resample_polygon(square, 8, closed=True), closed, atol=1e-12)
    np.testing.assert_allclose(resample_polygon(square, 7, closed=False), closed[:7], atol=1e-12)
    np.testing.assert_allclose(resample_polygon(ring(9), 5, closed=False)[-1], ring(9)[-1])
