import numpy as np
import pytest
from support import ring

from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.replicates import measure_replicates

COUNT = 2000
SD = 0.004 * np.array([1, 1, 6, 1, 1, 2, 1, 1])[:, None] * [1, 1.5]


def digitised(moved, hidden=0.0):
    """Three raters, of whom the last misplaces a landmark and misses a shape in four."""
    rng = np.random.default_rng(0)
    originals = np.repeat(range(COUNT), 3)
    raters = np.tile(list("abc"), COUNT)
    shapes = (ring(8) + 0.03 * rng.normal(size=(COUNT, 8, 2)))[originals] + SD * rng.normal(size=(3 * COUNT, 8, 2))
    shapes[raters == "c", 4, 1] += 0.03
    turns = rng.uniform(0, 6, 3 * COUNT if moved else COUNT)[... if moved else originals]
    points = (shapes @ [1, 1j] + 5) * np.exp(1j * turns)[:, None]
    shapes = np.stack([points.real, points.imag], axis=-1)
    kept = np.arange(3 * COUNT) % 12 != 2
    shapes[rng.random(shapes.shape[:2]) < hidden] = np.nan
    return shapes[kept], originals[kept], raters[kept].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("moved", "hidden"), [(False, 0), (True, 0), (True, 0.03)])
def test_each_landmark_gets_its_own_error_whether_or_not_the_specimen_was_moved(moved, hidden):
    found = measure_replicates(*digitised(moved, hidden), Alignment("rigid", ring(8)))
    # Some 3000 contrasts give a standard deviation to 1.3%, and unmixing the pose doubles that.
    misses = np.sqrt(np.diagonal(found.error, axis1=1, axis2=2)) / SD - 1
    assert np.abs(misses).max() < 4 * 0.026
    assert abs(misses.mean()) < 4 * 0.026 / np.sqrt(misses.size)
    assert found.shapes == COUNT
    assert found.raters == ["a", "b", "c"]


@pytest.mark.slow
def test_bias_and_repeatability():
    found = measure_replicates(*digitised(False), Alignment("rigid", ring(8)))
    true = np.zeros((3, 8, 2))
    true[:, 4, 1] = [-0.01, -0.01, 0.02]
    scores = (found.bias - true) / found.bias_error
    assert np.abs(scores).max() < 4
    assert 0.6 < scores.std() < 1.4
    shapes, originals, raters = digitised(False)
    plain = measure_replicates(
        Alignment("rigid", ring(8)).transform(shapes), originals, raters, Alignment("none", ring(8))
    )
    assert plain.repeatability == pytest.approx(found.repeatability, abs=1e-3)

    rng = np.random.default_rng(1)
    originals = np.repeat(range(COUNT), 2)
    shapes = rng.normal(size=(COUNT, 8, 2))[originals] + 0.5 * rng.normal(size=(2 * COUNT, 8, 2))
    error = (1 - 0.8**2) / np.sqrt(16 * COUNT)  # Of an intraclass correlation
    assert measure_replicates(shapes, originals, None, Alignment("none", ring(8))).repeatability == pytest.approx(
        0.8, abs=4 * error
    )


def test_raters_who_share_no_shape_get_no_bias():
    shapes = np.random.default_rng(0).normal(size=(20, 3, 2))
    originals = np.repeat(range(10), 2)
    assert measure_replicates(shapes, originals, ["a"] * 10 + ["b"] * 10, Alignment("none", ring(3))).bias is None
