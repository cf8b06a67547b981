import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.alignment.sliding import bending_energy
from lddmm_cli.shapes.topology import SlidingCurve, Topology, normalise_sliders

N = 40
EVEN, FINE = (2 * np.pi * np.arange(count) / count for count in (N, 20000))
UNEVEN = EVEN + 0.15 * np.sin(EVEN) + 0.05  # By up to 1.3 spacings
CLOSED = Topology(sliders=normalise_sliders(SlidingCurve(tuple(range(N)), True).slider_triples))
TURN = 2 * np.array([[0.6, 0.8], [-0.8, 0.6]])


def outline(angle, bulge=0.0):
    radius = 1 + 0.1 * np.cos(3 * angle) + bulge * np.sin(2 * angle)
    return radius[:, None] * np.column_stack([1.5 * np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize("d", [2, 3])
def test_bending_energy_is_the_corner_of_booksteins_inverse(d):
    points = np.random.default_rng(0).normal(size=(9, d))
    r = cdist(points, points)
    affine = np.column_stack([np.ones(9), points])
    bordered = np.block([[xlogy(r**2, r) if d == 2 else -r, affine], [affine.T, np.zeros((d + 1, d + 1))]])
    found = bending_energy(points)
    expected = np.linalg.inv(bordered)[:9, :9]
    np.testing.assert_allclose(found / found.trace(), expected / expected.trace(), atol=1e-4)


@pytest.mark.parametrize("criterion", ["procrustes", "bending", "model"])
def test_points_go_where_a_search_along_the_true_curve_puts_them(criterion, monkeypatch):
    reference = outline(EVEN)
    field = np.kron(np.exp(-cdist(*[outline(EVEN)] * 2)), np.diag([1, 2]))
    metric = {"procrustes": np.eye(2 * N), "bending": np.kron(bending_energy(reference), np.eye(2))}.get(criterion)
    precision = None
    if metric is None:
        pose = Alignment("similarity", reference).nuisance_basis
        metric = precision = np.linalg.inv(field + 1e6 * pose @ pose.T)

    def energy(angle):
        gap = (Alignment("similarity", reference).transform(outline(angle, 0.06)) - reference).ravel()
        return gap @ metric @ gap

    def angles():
        alignment = Alignment("rigid", reference, CLOSED, criterion, precision)
        (slid,) = alignment.slide(outline(UNEVEN, 0.06)[None] @ TURN + 3)
        distances, nearest = KDTree(outline(FINE, 0.06) @ TURN + 3).query(slid)
        assert distances.max() < 1e-3
        return FINE[nearest]

    best = minimize(energy, EVEN)
    assert energy(angles()) - best.fun < 0.05 * (energy(UNEVEN) - best.fun)
    # Chords stand for tangents, and the steps stop early. Without those two approximations, it is the minimum.
    monkeypatch.setattr("lddmm_cli.shapes.alignment.semilandmarks._HALF_CHORD_SPACINGS", 1e-3)
    monkeypatch.setattr("lddmm_cli.shapes.alignment.sliding._STEP_TOLERANCE", 0)
    assert np.abs(np.sin(angles() - best.x)).max() < 0.02 * EVEN[1]


def test_the_ends_of_an_open_curve_stay_and_the_others_keep_their_order():
    reference = np.column_stack([[0, 1, 2, 3, 4, 5, 2.5], [0, 0, 0, 0, 0, 0, 9]]).astype(float)
    shape = np.column_stack([[2, 2.1, 2.2, 2.3, 2.4, 3, 2.5], reference[:, 1]])
    topology = Topology(sliders=SlidingCurve(tuple(range(6)), False).slider_triples)
    (slid,) = Alignment("rigid", reference, topology, "procrustes").slide(shape[None])
    np.testing.assert_array_equal(slid[[0, 5, 6]], shape[[0, 5, 6]])
    assert (np.diff(slid[:6, 0]) > 0).all()
    assert np.abs(slid[:6, 1]).max() < 1e-12
    np.testing.assert_allclose(slid[[1, 4], 0], [2, 3], atol=0.01)  # They would go further if they could.


@pytest.mark.parametrize("criterion", ["procrustes", "bending"])
def test_gaps_stay_and_coincident_points_part(criterion):
    angle = EVEN + 0.03 * np.sin(5 * EVEN)
    angle[21] = angle[20]
    shape = outline(angle)
    reference = outline(EVEN)
    shape[[4, 5, 30]] = np.nan
    (slid,) = Alignment("rigid", reference, CLOSED, criterion).slide(shape[None])
    np.testing.assert_array_equal(np.isnan(slid), np.isnan(shape))
    assert np.nanstd(slid - reference) < np.nanstd(shape - reference) / 3
    assert KDTree(outline(FINE)).query(slid[~np.isnan(slid[:, 0])])[0].max() < 2e-3


def test_surface_points_slide_over_their_surface():
    height = 1 - (2 * np.arange(150) + 1) / 150
    turn = np.arange(150) * np.pi * (3 - np.sqrt(5))
    sphere = np.column_stack([*np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)], height])
    moved = sphere + np.random.default_rng(0).normal(0, 0.04, sphere.shape) * (np.arange(150) % 10 > 0)[:, None]
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    topology = Topology(surface=tuple(i for i in range(150) if i % 10))
    (slid,) = Alignment("rigid", sphere, topology, "procrustes").slide(moved[None])
    # Along its tangent plane, a point would leave the sphere by half its move squared.
    assert np.std(np.linalg.norm(slid, axis=1)) < np.mean(np.sum((moved - sphere) ** 2, axis=1)) / 8
    assert np.abs(slid - sphere).max() < 0.1 * np.abs(moved - sphere).max()


def test_geomorphs_table_gives_the_same_curves_in_any_order_and_direction():
    curves = [SlidingCurve((0, 1, 2, 3), False), SlidingCurve((4, 5, 6, 7, 8), True)]
    rng = np.random.default_rng(0)
    rows = [
        x[:: rng.choice([-1, 1])]
        for x in rng.permutation([x for curve in curves for x in curve.slider_triples]).tolist()
    ]
    assert Topology(sliders=normalise_sliders(rows)).sliding_curves == [curves[0], SlidingCurve((4, 8, 7, 6, 5), True)]
