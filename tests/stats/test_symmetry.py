import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from lddmm_cli.shapes.alignment.mirror import Mirror
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.topology import Topology
from lddmm_cli.stats.symmetry import SymmetryAnova

HALF = np.random.default_rng(0).normal(size=(3, 3))
BODY = np.vstack([HALF, HALF * [-1, 1, 1], [[0, 2, 1], [0, -1, 2]]])
PAIRS = Topology(pairs=((0, 3), (1, 4), (2, 5)))


def test_the_mirror_is_found_in_any_pose():
    turn = Rotation.random(rng=1).as_matrix()
    shape = BODY + np.random.default_rng(1).normal(0, 0.1, BODY.shape)
    image = shape[[3, 4, 5, 0, 1, 2, 6, 7]] * [-1, 1, 1]
    mirror = Mirror(BODY @ turn + 4, PAIRS)
    np.testing.assert_allclose(mirror.symmetric_part(shape @ turn + 4), (shape + image) / 2 @ turn + 4, atol=1e-12)
    np.testing.assert_allclose(mirror.asymmetry(shape @ turn + 4), (shape - image) / 2 @ turn, atol=1e-12)


def test_the_parts_have_klingenbergs_dimensions():
    # With k pairs and l points on the midline, in 3-D: 3k + 2l - 4, and 3k + l - 3.
    for part, dimensions in ("symmetric", 9), ("asymmetric", 8):
        ignored = Alignment("similarity", BODY, PAIRS, part=part).nuisance_directions
        assert BODY.size - np.linalg.matrix_rank(ignored, 1e-9) == dimensions
    assert Alignment("similarity", BODY, PAIRS).dimension_ratio == pytest.approx(9 / 8)


def test_unbalanced_sums_of_squares_are_those_of_nested_regressions():
    rng = np.random.default_rng(2)
    cells = np.arange(12).repeat(rng.integers(1, 4, 12))
    y = rng.normal(size=(len(cells), 5))
    who = cells // 2
    right = cells % 2 == 1
    designs = np.ones((len(y), 1)), np.eye(6)[who], np.column_stack([np.eye(6)[who], right]), np.eye(12)[cells]
    left = [np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2) for x in designs]
    rows = SymmetryAnova(y, who, right, who).table(9, 0)
    np.testing.assert_allclose([x["ss"] for x in rows], -np.diff([*left, 0]))
    assert [x["df"] for x in rows] == [5, 1, 5, len(y) - 12]
    np.testing.assert_allclose(
        [x["f"] for x in rows[:3]], [rows[a]["ms"] / rows[b]["ms"] for a, b in ((0, 2), (1, 2), (2, 3))]
    )


def test_directional_asymmetry_leaves_the_test_of_fluctuating_asymmetry_as_it_is():
    y = np.random.default_rng(3).normal(size=(48, 4))
    who = np.arange(48) // 4
    right = np.arange(48) % 4 > 1
    without, shifted = (SymmetryAnova(y + size * right[:, None], who, right, who).table(999, 0)[2] for size in (0, 5))
    assert 0.05 < without["p"] == shifted["p"] < 0.95


@pytest.mark.parametrize("row", range(3), ids=["individual", "side", "individual:side"])
def test_each_test_holds_its_level_beside_the_other_effects_and_unequal_spreads(row):
    rng = np.random.default_rng(row)
    who = np.arange(48) // 4
    right = np.arange(48) % 4 > 1
    spread = np.where(who < 3, 3, 1)[:, None]
    sign = np.where(right, 1, -1)[:, None]

    def p(seed, effect):
        sizes = np.where(np.arange(3) == row, effect, 2)
        sizes[0] += sizes[2] * (row == 0)  # Unrelated sides have as much in common as they have apart.
        shared, own, error = rng.normal(size=(3, 48, 4))
        y = spread * (sizes[0] * shared[who] + sizes[2] * sign * own[who] + error) + sizes[1] * sign
        return SymmetryAnova(y, who, right, who).table(19, seed)[row]["p"]

    assert stats.binomtest(sum(p(i, 0) <= 0.05 for i in range(300)), 300, 0.05).pvalue > 0.001
    assert np.mean([p(i, 6) <= 0.05 for i in range(20)]) > 0.7
