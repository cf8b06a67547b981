"""Meshes and outlines, against closed forms, trimesh and matplotlib."""

import numpy as np
import pytest
import trimesh
from matplotlib.path import Path
from organs import Organ, circle, surface_of
from scipy.spatial import KDTree

from lddmm_cli.errors import InputError
from lddmm_cli.shapes.alignment.motion import Motion, x_reflection
from lddmm_cli.shapes.surfaces import masks
from lddmm_cli.shapes.surfaces.cleaning import (
    drop_duplicate_faces,
    drop_stray_pieces,
    label_pieces,
    orient_outwards,
    weld_points,
)
from lddmm_cli.shapes.surfaces.comparison import (
    dice_coefficient,
    find_nearest_points,
    flipped_or_crossing_faces,
    points_inside_surface,
    self_crossing_faces,
)
from lddmm_cli.shapes.surfaces.descriptors import CutLimits, Descriptors
from lddmm_cli.shapes.surfaces.fairing import centre_on_surface, move_and_untangle
from lddmm_cli.shapes.surfaces.masks import LabelRegion, make_outline, runs_out_of_image
from lddmm_cli.shapes.surfaces.remeshing import remesh
from lddmm_cli.shapes.surfaces.surface import Surface

SQUARE = make_outline(np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]]), closed=True)
CUBE = surface_of(trimesh.creation.box([2, 2, 2]))


def ball(radius=1.0, centre=(0, 0, 0), fineness=3):
    return surface_of(trimesh.creation.icosphere(fineness, radius).apply_translation(centre))


def together(*surfaces):
    whole = Surface.of_parts(surfaces)
    return Surface.of(whole.points, whole.cells)


@pytest.mark.parametrize("box", [SQUARE, CUBE], ids=["square", "cube"])
def test_a_box_has_its_moments_in_any_pose(box):
    d = box.dimension
    moved = box.transform(x_reflection(d, True).then(Motion.of(3 * np.eye(d), np.arange(d))))
    np.testing.assert_allclose(moved.centroid, np.arange(d), atol=1e-12)
    assert moved.radius == pytest.approx(3 * np.sqrt(1 + (d - 1) / 3))
    assert moved.volume == pytest.approx(6**d)


def test_a_sample_goes_by_area_and_not_by_vertices():
    mesh = trimesh.creation.box([2, 2, 2])
    for _ in range(4):
        mesh = mesh.subdivide(np.flatnonzero(mesh.triangles_center[:, 2] > 0.99))
    points = surface_of(mesh).sample_points(6000)
    # An independent sample would have standard errors of 0.01 and 0.006, and a stratified one has less.
    np.testing.assert_allclose(points.mean(0), 0, atol=0.01)
    np.testing.assert_allclose(np.mean(points**2, axis=0), 5 / 9, atol=0.006)
    sample = ball().sample(500)
    assert np.vecdot(sample.points, sample.normals).min() > 0.99


@pytest.mark.parametrize("share", [0, 0.3, 0.7, 1])
def test_loose_triangles_are_joined_and_turned_outwards(share):
    whole = ball()
    turned = np.random.default_rng(0).random((len(whole.cells), 1)) < share
    corners = whole.points[np.where(turned, whole.cells[:, ::-1], whole.cells)].reshape(-1, 3)
    corners = np.vstack([corners, corners[29::-1], corners[[0, 0, 1]], np.full((3, 3), np.nan)])
    mended = orient_outwards(
        drop_duplicate_faces(weld_points(Surface.of(corners, np.arange(len(corners)).reshape(-1, 3))))
    )
    assert (len(mended.points), len(mended.cells)) == (len(whole.points), len(whole.cells))
    assert (np.vecdot(mended.area_vectors, mended.centres) > 0).all()


def test_a_cavity_and_a_small_neighbour_stay_and_a_stray_piece_goes():
    cavity = ball(0.5).reverse_orientation()
    cavity = Surface.of(cavity.points, np.vstack([cavity.cells[:1, ::-1], cavity.cells[1:]]))  # One face is wrong.
    body = ball(), cavity, ball(0.04, (1.04, 0, 0))
    kept = orient_outwards(drop_stray_pieces(together(*body, ball(0.1, (5, 0, 0)))).reverse_orientation())
    assert kept.volume == pytest.approx(ball().volume * (1 - 0.5**3 + 0.04**3))


@pytest.mark.parametrize("most", [masks._MAX_VOXELS, 5000], ids=["whole", "in blocks"])
def test_a_label_gives_its_surface_in_physical_coordinates(most, monkeypatch):
    monkeypatch.setattr(masks, "_MAX_VOXELS", most)
    to_world = Motion.of(np.array([[0, 0.3, 0], [0.4, 0, 0.1], [0, 0, 0.5]]), np.array([5.0, 6, 7]))  # It mirrors.
    places = to_world(np.indices((70, 60, 50)).transpose(1, 2, 3, 0).astype(float))
    centre = [17.1, 16.3, 21.2]
    image = (np.linalg.norm(places - centre, axis=3) < 8) * np.where(places[..., 0] > 17, 2, 5)
    region = LabelRegion.of(np.isin(image, [2, 5]), to_world)
    surface = region.extract_surface()
    np.testing.assert_allclose(surface.centroid, centre, atol=0.05)
    assert surface.volume == pytest.approx(4 / 3 * np.pi * 8**3, rel=0.02)
    cut = LabelRegion.of(image[:35] == 2, to_world)
    assert not region.at_edge.any()
    assert cut.at_edge.sum() == cut.at_edge[1, 0] == 1
    assert not LabelRegion.of(image == 3, to_world)
    assert not cut.extract_surface().is_on_rim.any()
    assert cut.extract_surface(closed=False).is_on_rim.any()
    # Two balls that are half a radius apart share 81/128 of their volume.
    assert dice_coefficient(region, ball(8, np.add(centre, [0, 4, 0]), 4)) == pytest.approx(81 / 128, abs=0.02)


def voxel_ball(radius, d=3, margin=2):
    length = 2 * (int(radius) + margin) + 1
    offsets = np.moveaxis(np.indices((length,) * d), 0, -1) - length // 2 + np.array([0.1, 0.2, 0.3])[:d]
    return np.linalg.norm(offsets, axis=-1) < radius


def region_of(mask, steps=(1.0, 1, 1)):
    return LabelRegion.of(mask, Motion.of(np.diag(steps[: mask.ndim])))


@pytest.mark.parametrize("d", [2, 3])
def test_a_small_masks_surface_encloses_its_voxels(d):
    mask = voxel_ball(2.5, d)
    region = region_of(mask, (1.0, 2, 5))
    assert region.volume == pytest.approx(mask.sum() * [2, 10][d - 2])
    # Plain marching cubes lose 8% of the ball, and marching squares 2.5% of the disc.
    assert region.extract_surface().volume == pytest.approx(region.volume, rel=0.005)


@pytest.mark.parametrize("d", [2, 3])
def test_diagonal_neighbours_are_joined(d):
    mask = np.eye(5, dtype=bool)
    mask = np.dstack([mask, mask]) if d == 3 else mask
    assert not label_pieces(weld_points(region_of(mask).extract_surface())).any()


@pytest.mark.parametrize("thin", ["wall", "gap"])
def test_blocks_do_not_average_away_what_is_thin(thin, monkeypatch):
    monkeypatch.setattr(masks, "_MAX_VOXELS", 3000)
    solid = voxel_ball(20)
    assert region_of(solid).occupancy.size < 5000

    shell = voxel_ball(15, margin=7) & ~voxel_ball(13.8, margin=9)
    knob = np.indices(solid.shape)[0] < 10
    mask = shell | (solid & knob) if thin == "wall" else solid & ~shell
    is_about_the_shell = np.abs(np.linalg.norm(region_of(mask).extract_surface().points - 22, axis=1) - 14.4) < 1.5
    assert is_about_the_shell.mean() > 0.4


@pytest.mark.parametrize("d", [2, 3])
def test_dice_counts_the_voxels_that_winding_numbers_do(d):
    rng = np.random.default_rng(2)
    organ = Organ.random(rng, d, size=6)._replace(offset=np.full(d, 9.0))
    surface = surface_of(organ.mesh(rng)) if d == 3 else make_outline(organ.outline(rng), closed=True)
    mask = np.pad(voxel_ball(5, d), (0, 15))
    voxels = np.indices((40,) * d).reshape(d, -1).T - 10
    inside = voxels[points_inside_surface(voxels.astype(float), surface)]
    shared = mask[tuple(inside.clip(0).T)].sum()
    assert dice_coefficient(region_of(mask), surface) == pytest.approx(2 * shared / (len(inside) + mask.sum()))

    # A mask's own surface runs along the lines of its voxels, and still holds just those.
    assert dice_coefficient(region_of(mask), region_of(mask).extract_surface()) == 1


@pytest.mark.parametrize("d", [2, 3])
def test_an_organ_runs_out_of_its_image_only_if_it_ends_abruptly_there(d):
    mask = voxel_ball(9.5, d, margin=3)
    assert runs_out_of_image([region_of(mask[:17])])
    assert not runs_out_of_image([region_of(mask[3:])])
    box = np.ones((4,) * d, bool)
    assert not runs_out_of_image([region_of(box)])  # Its image was cropped to it.


def test_a_rim_or_a_steep_flat_end_suggests_a_cut_unless_most_have_one():
    whole = ball(fineness=4)
    flattened = whole.with_points(whole.points.clip(max=[1, 1, 0.6]))
    shaved = whole.with_points(whole.points.clip(max=[1, 1, 0.95]))
    cap = whole.take(whole.centres[:, 2] < 0.6)
    whole, flattened, shaved, cap = (Descriptors.of(x, x.sample_points(100)) for x in (whole, flattened, shaved, cap))
    assert flattened.flat_end == pytest.approx(0.8**2 / (0.8**2 + 2 * 1.6), abs=0.02)
    assert shaved.flat_end == whole.rim == 0

    limits = CutLimits.of([flattened, cap, *[whole] * 6], np.arange(8) == 2)
    assert [limits.is_exceeded_by(x, False) for x in (flattened, cap, shaved)] == [True, True, False]
    assert limits.is_exceeded_by(whole, True)
    for usual in flattened, cap:
        assert not CutLimits.of([usual] * 7 + [whole], np.ones(8, bool)).is_exceeded_by(usual, True)


def test_what_an_outline_holds():
    rng = np.random.default_rng(1)
    star = rng.uniform(0.2, 1, (30, 1)) * circle(np.linspace(0, 2 * np.pi, 30, endpoint=False))
    points = rng.uniform(-1, 1, (5000, 2))
    np.testing.assert_array_equal(
        points_inside_surface(points, make_outline(star, closed=True)), Path(star).contains_points(points)
    )
    frame = together(SQUARE.with_points(2 * SQUARE.points), SQUARE.reverse_orientation())
    np.testing.assert_array_equal(
        points_inside_surface(3 * points, frame), np.abs(3 * np.abs(points).max(1) - 1.5) < 0.5
    )
    # A tiny loop at a corner says nothing of what lies beyond it.
    looped = make_outline(np.array([[-1, -1], [1.01, -1], [1, -1.01], [1, 1], [-1, 1]]), closed=True)
    assert points_inside_surface(np.array([[0, 0], [2, -2], [3, -1.5]]), looped).tolist() == [True, False, False]


def test_crossings_and_flips_are_found():
    assert not self_crossing_faces(SQUARE).any()
    assert not self_crossing_faces(ball()).any()
    assert self_crossing_faces(SQUARE.with_points(SQUARE.points[[0, 1, 3, 2]])).tolist() == [False, True, False, True]
    pair = together(ball(), ball(centre=(1.51, 0.01, 0.02)))
    assert np.abs(pair.centres[self_crossing_faces(pair), 0] - 0.755).max() < 0.15
    assert self_crossing_faces(pair).sum() > 40
    apart = together(ball(), ball(centre=(3, 0, 0)))
    np.testing.assert_array_equal(
        flipped_or_crossing_faces(apart, pair.points, self_crossing_faces(apart)), self_crossing_faces(pair)
    )
    assert not flipped_or_crossing_faces(pair, pair.points, self_crossing_faces(pair)).any()
    assert flipped_or_crossing_faces(SQUARE, -SQUARE.points, self_crossing_faces(SQUARE)).all()


@pytest.mark.parametrize("kind, euler", [("organ", 2), ("ring", 0), ("cap", 1)])
def test_a_template_has_its_count_of_even_points_and_keeps_the_topology(kind, euler):
    rng = np.random.default_rng(0)
    surface = surface_of(trimesh.creation.torus(2, 0.8) if kind == "ring" else Organ.random(rng).mesh(rng))
    surface = ball().take(ball().centres[:, 2] > 0) if kind == "cap" else orient_outwards(surface)
    found = remesh(surface, 300)
    mesh = trimesh.Trimesh(found.points, found.cells, process=False)
    assert len(found.points) == 300
    assert mesh.euler_number == euler
    assert mesh.is_winding_consistent
    assert found.volume > 0
    # The nearest neighbours of independent points vary by 52%.
    gaps = KDTree(found.points).query(found.points, 2)[0][:, 1]
    assert gaps.std() < 0.15 * gaps.mean()
    assert find_nearest_points(found.points, surface).distances.max() < 0.2 * gaps.mean()


def test_the_smallest_part_gets_a_closed_mesh_and_too_few_points_are_refused():
    parts = Surface.of_parts([ball(), ball(0.01, (2, 0, 0))])
    large, small = remesh(parts, 100).split_parts()
    assert (len(large.points), len(small.points), len(small.cells)) == (88, 12, 20)
    with pytest.raises(InputError, match="at least 24 points"):
        remesh(parts, 20)
    with pytest.raises(InputError, match="in 40 pieces"):
        remesh(together(*(ball(1, (3 * i, 0, 0), 0) for i in range(40))), 100)


def test_cells_that_turn_over_in_a_notch_leave_no_loop():
    turns = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    notched = make_outline((1 - np.maximum(0.1 - 1.2 * np.abs(turns), 0))[:, None] * circle(turns), closed=True)
    grown = notched.points + 0.2 * notched.normals
    assert self_crossing_faces(notched.with_points(grown)).any()
    assert not self_crossing_faces(move_and_untangle(notched, grown)).any()
    np.testing.assert_array_equal(move_and_untangle(notched, grown).points[:85], grown[:85])


def test_a_coarse_mesh_is_centred_on_its_surface():
    coarse = remesh(fine := ball(fineness=4), 200)
    assert coarse.volume < 0.96 * fine.volume
    assert centre_on_surface(coarse, fine).volume == pytest.approx(fine.volume, 0.005)


def test_parts_that_touch_do_not_count_as_crossing():
    balls = [ball(), ball(centre=(1.97, 0, 0))]
    assert self_crossing_faces(together(*balls)).any()
    assert not self_crossing_faces(Surface.of_parts(balls)).any()
