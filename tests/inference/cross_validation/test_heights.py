"""Conditioning on heights, and the scan for the worst patch."""

import numpy as np
import pytest
from organs import circle
from scipy import stats

from lddmm_cli.inference.covariance.linalg import landmark_block_view
from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank, FullMatrix
from lddmm_cli.inference.covariance.subspace import ObservedSubspace
from lddmm_cli.inference.cross_validation.calibration import Calibration
from lddmm_cli.inference.cross_validation.heights import (
    HeightObservations,
    snap_to_observed_surface,
    with_sample_covariance,
)
from lddmm_cli.inference.cross_validation.patches import Patches
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.surfaces.masks import make_outline

N = 60
TURNS = np.arange(N) * 2 * np.pi / N
OVAL = make_outline(circle(TURNS) * [10, 6], closed=True)
POSE = Alignment("rigid", OVAL.points)
WAVES = np.hstack([f(np.outer(TURNS, np.arange(1, 11))) / np.arange(2, 12) for f in (np.cos, np.sin)])
ROOT = 0.3 * np.kron(WAVES, np.eye(2))
SD = 0.03


def draw(rng, count, tails=np.inf):
    sizes = np.sqrt(tails / rng.chisquare(tails, (count, 1))) if np.isfinite(tails) else 1
    moves = rng.normal(size=(count, ROOT.shape[1])) @ ROOT.T + SD * rng.normal(size=(count, 2 * N))
    return OVAL.points + (sizes * moves).reshape(count, N, 2)


def calibration(shapes, low_rank=True, root=ROOT):
    covariance = BlockPlusLowRank.from_blocks(np.tile(SD**2 * np.eye(2), (N, 1, 1)), root)
    covariance = covariance if low_rank else FullMatrix(covariance.to_array())
    precision = covariance.observed_precision(ObservedSubspace.of(np.ones(2 * N, bool), POSE))[0]
    means = np.tile(OVAL.points.ravel(), (2, 1))
    count = len(shapes)
    return Calibration(
        shapes, np.arange(count) % 2, means, [precision] * 2, np.zeros((count, 0)), np.zeros((2, 0, N, 2))
    )


@pytest.mark.parametrize("low_rank", [False, True])
def test_conditioning_agrees_with_the_textbook_formula(low_rank):
    rng = np.random.default_rng(0)
    seen = np.arange(N) < 40
    sd = 0.2
    fitted = draw(rng, 8)
    shapes = np.where(seen[:, None], draw(rng, 2), np.nan)
    found = HeightObservations(calibration(fitted, low_rank), OVAL.normals * seen[:, None], sd).condition(
        shapes, np.zeros((2, 0))
    )

    C = ROOT @ ROOT.T + SD**2 * np.eye(2 * N) + 1e5 * POSE.nuisance_directions @ POSE.nuisance_directions.T
    H = (np.eye(N)[:, :, None] * OVAL.normals).reshape(N, -1)[seen]
    P = np.linalg.inv(H @ C @ H.T + sd**2 * np.eye(40))
    for gaps, residuals, squared in (
        (fitted - OVAL.points, found.left_out_residuals, found.left_out_squared_distances),
        (np.nan_to_num(shapes - OVAL.points), found.residuals[1], found.squared_distances[1]),
    ):
        heights = gaps.reshape(len(gaps), -1) @ H.T
        np.testing.assert_allclose(residuals[:, seen], heights @ P, atol=1e-4)
        np.testing.assert_allclose(squared, np.vecdot(heights @ P, heights), rtol=1e-4)
    np.testing.assert_allclose(found.mean[0], OVAL.points + (heights @ P @ H @ C).reshape(2, N, 2), atol=1e-4)
    gain = C @ H.T @ P
    rest = np.eye(2 * N) - gain @ H
    # Joseph's form, since the pose's variance is huge
    wanted = landmark_block_view(rest @ C @ rest.T + sd**2 * gain @ gain.T, 2)
    inflation = found.covariance[0, -1, 0, 0] / wanted[-1, 0, 0]
    np.testing.assert_allclose(found.covariance[0], inflation * wanted, atol=1e-4 * wanted.max())
    profiles = rng.normal(size=(N, 3))
    np.testing.assert_allclose(
        found.score_variances(profiles), np.diag(profiles[seen].T @ P @ profiles[seen]), rtol=1e-4
    )


def test_regions_hold_their_share_under_a_model_that_is_too_narrow():
    held = []
    seen = np.arange(N) < 45
    for seed in range(30):
        rng = np.random.default_rng(seed)
        known = calibration(draw(rng, 40), root=ROOT / 3)
        shapes = draw(rng, 50)
        hidden = np.where(seen[:, None], shapes, np.nan)
        found = HeightObservations(known, OVAL.normals * seen[:, None], 0.05).condition(hidden, np.zeros((50, 0)))
        gaps = (shapes - found.mean[0])[:, ~seen]
        squares = np.einsum("spi,pij,spj->sp", gaps, np.linalg.inv(found.covariance[0, ~seen]), gaps)
        held.append(np.mean(squares < stats.chi2.ppf(0.95, 2)))
    assert abs(np.mean(held) - 0.95) < 4 * stats.sem(held)


def test_each_fold_gains_the_sample_covariance_of_its_own_training_shapes():
    shapes = draw(np.random.default_rng(2), 12)
    gaps = (shapes[1::2] - OVAL.points).reshape(6, -1)
    wanted = calibration(shapes, root=np.hstack([ROOT, gaps.T / np.sqrt(5)])).precision[0].to_array()
    found = with_sample_covariance(calibration(shapes)).precision[0].to_array()
    np.testing.assert_allclose(found, wanted, atol=1e-6 * wanted.max())


def scanned(known, shapes, index=None):
    patches = Patches(OVAL)
    index = np.full(len(shapes), -1) if index is None else index
    found = HeightObservations(known, OVAL.normals, patches.height_error(known)).condition(
        shapes, np.zeros((len(shapes), 0))
    )
    return patches.scan(found, known.fold_weights(index), index)


@pytest.mark.parametrize("tails", [np.inf, 4])
def test_the_worst_patch_holds_its_level_even_if_the_model_is_wrong(tails):
    """The model lacks half of the waves, and has no tails."""
    high = []
    low = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        percentiles = scanned(calibration(draw(rng, 40, tails), root=ROOT[:, :20]), draw(rng, 100, tails))[0]
        high.append(np.mean(percentiles > 95))
        low.append(np.mean(percentiles < 5))
    assert abs(np.mean(high) - 0.05) < 4 * stats.sem(high)
    assert np.mean(low) < 0.05  # A maximum is skewed, so the smoothing leaves about 3.6% in the low tail.


def test_a_dent_is_found_where_it_is_and_a_fitted_shape_does_not_hide_its_own():
    rng = np.random.default_rng(1)
    shapes = draw(rng, 30)
    shapes[3] -= 1.2 * np.exp(-np.sum((OVAL.points - OVAL.points[17]) ** 2, axis=1) / 4)[:, None] * OVAL.normals
    (new,), (z,) = scanned(calibration(np.delete(shapes, 3, 0)), shapes[[3]])
    assert new > 99
    assert abs(z.argmin() - 17) <= 1
    assert z.min() == -np.abs(z).max()
    (fitted,), (own,) = scanned(calibration(shapes), shapes[[3]], np.array([3]))
    assert fitted > 99
    assert own.min() == pytest.approx(z.min(), rel=0.15)


def test_seen_points_go_back_onto_their_outline_and_the_step_is_feathered():
    ring = make_outline(circle(TURNS), closed=True)
    seen = np.arange(N) < 30
    shape = np.where(seen[:, None], ring.points, np.nan)
    found = snap_to_observed_surface(ring.with_points(1.1 * circle(TURNS + 0.02)), shape, ring.normals * seen[:, None])
    radii = np.linalg.norm(found, axis=1)
    np.testing.assert_allclose(radii[seen], 1, atol=1e-3)
    np.testing.assert_allclose(np.arctan2(found[5, 1], found[5, 0]), TURNS[5] + 0.022, atol=1e-3)
    assert np.abs(np.diff(radii)).max() < 0.07
    assert radii[45] == pytest.approx(1.1)
