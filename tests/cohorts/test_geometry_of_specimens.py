"""Coordinate systems, cavities and outlines, as a cohort's specimens have them once they are read."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import trimesh
from PIL import Image
from studies import WEST, ball, centres_of_sample, find, open_all, read, save, save_segments

from lddmm_cli.cohorts.placed_landmarks import read_placed_landmarks
from lddmm_cli.config.specs import FileSpec
from lddmm_cli.errors import InputError
from lddmm_cli.shapes.surfaces.comparison import dice_coefficient

SOLID = ball(radius=5)
HOLLOW = SOLID & ~ball(radius=3)
BUBBLY = SOLID & ~ball((5, 5, 5), 0.5)


def place(name, points):
    header = "shape,landmark," + ",".join("xyz"[: len(points[0])])
    rows = [f"{name},p{i}," + ",".join(map(str, point)) for i, point in enumerate(points)]
    Path("placed.csv").write_text("\n".join([header, *rows]))
    return FileSpec(path=("placed.csv",))


def test_a_mixed_cohort_goes_to_ras_and_a_uniform_one_keeps_its_system():
    save("d/a.nii", ball())
    save_segments("d/b.nrrd", ball(), space="LPS")
    in_lps = np.multiply(WEST, [-1, -1, 1])
    alone = read("d/b.nrrd")
    assert alone.samples[0].system == "LPS"
    np.testing.assert_allclose(alone.opened[0].surface.centroid, in_lps, atol=0.01)
    np.testing.assert_allclose(open_all(alone.cohort.in_system("RAS"))[0].surface.centroid, WEST, atol=0.01)

    study = read("d")
    assert "converted to RAS" in study.said
    for sample, specimen in zip(study.samples, study.opened, strict=True):
        assert sample.system == specimen.system == "RAS"
        np.testing.assert_allclose(centres_of_sample(sample), [WEST], atol=0.2)
        assert dice_coefficient(specimen.regions[0], specimen.surface) == 1

    placed = read_placed_landmarks(place("b", in_lps + 3.5 * np.eye(3)), study.cohort)
    np.testing.assert_allclose(placed.points[0], WEST + 3.5 * np.diag([-1, -1, 1]))


@pytest.mark.parametrize("scale", [1, 10], ids=["in mm", "in pixels"])
def test_landmarks_on_a_calibrated_picture_may_be_in_either_unit(scale):
    tags = {270: "ImageJ=1.53\nunit=mm\n", 282: 10, 283: 10, 296: 1}
    Image.fromarray(ball((15, 25), 9, (30, 40))).save("b.tif", tiffinfo=tags)
    points = np.array([(3.4, 1.5), (2.5, 2.4), (1.6, 1.5)])
    placed = read_placed_landmarks(place("b", scale * points), find("b.tif")[0])
    np.testing.assert_allclose(placed.points[0], points)


def test_cavities_in_some_are_filled_in_all_and_the_large_ones_are_named():
    for name, values in {"solid": SOLID, "hollow": HOLLOW, "bubbly": BUBBLY}.items():
        save(f"d/{name}.nii", values)
    study = read("d")
    bubbly, hollow, solid = study.opened
    for specimen in bubbly, hollow:
        assert specimen.surface.areas.sum() == pytest.approx(solid.surface.areas.sum(), rel=0.02)
        assert dice_coefficient(specimen.regions[0], specimen.surface) == 1
    assert hollow.regions[0].volume == HOLLOW.sum()
    assert study.samples[1].filled_share == pytest.approx(1 - HOLLOW.sum() / SOLID.sum(), abs=0.02)
    assert "cavities are filled" in study.said
    assert "hollow (2" in study.said
    assert "bubbly" not in study.said
    assert "pieces" not in study.said


def test_cavities_in_all_are_kept_and_new_scans_follow_the_template():
    save("d/a.nii", HOLLOW)
    # This cavity is so small and deep that it would pass for a stray piece, and it faces the wrong way.
    (trimesh.creation.icosphere(2, 5) + trimesh.creation.icosphere(2, 2)).export("d/b.ply")
    study = read("d")
    assert study.opened[0].surface.volume == pytest.approx(HOLLOW.sum(), rel=0.05)
    sphere = trimesh.creation.icosphere(2).volume
    assert study.opened[1].surface.volume == pytest.approx(sphere * (5**3 - 2**3))
    assert study.samples[1].radius == pytest.approx(study.opened[1].surface.radius)
    assert "are filled" not in study.said

    new, _ = find("d/b.ply")
    filled = open_all(new)[0].surface
    assert filled.volume == pytest.approx(sphere * 5**3)
    assert open_all(new.with_cavities_of(filled))[0].surface.volume == pytest.approx(filled.volume)
    assert open_all(new.with_cavities_of(study.opened[0].surface))[0].surface.volume < 0.95 * filled.volume


def test_a_cavity_that_holds_another_part_stays():
    cup = HOLLOW.copy()
    cup[4:8, 4:8, 7:] = False
    save("d/closed.nii", HOLLOW + 2 * ball(radius=3))
    save("d/cup.nii", cup + 2 * ball(radius=3))
    study = read("d")
    assert study.opened[0].surface.split_parts()[0].volume == pytest.approx(HOLLOW.sum(), rel=0.05)
    assert "are filled" not in study.said


def test_a_part_that_lies_inside_another_in_only_some_specimens_leaves_no_cavity():
    save("d/inside.nii", HOLLOW + 2 * ball(radius=3))
    save("d/beside.nii", SOLID + 2 * ball((14.5, 5.5, 5.5), 3))
    study = read("d", objects=False)
    for specimen in study.opened:
        assert specimen.surface.split_parts()[0].volume == pytest.approx(SOLID.sum(), rel=0.02)
    assert "are filled" in study.said


def test_an_open_surface_keeps_its_bubbles():
    outer = trimesh.creation.icosphere(2, 5)
    outer.update_faces(np.arange(1, len(outer.faces)))
    mesh = outer + trimesh.creation.icosphere(0, 0.2).apply_translation(0.94 * outer.vertices[50])
    mesh.export("skull.ply")
    assert len(read("skull.ply").opened[0].surface.cells) == len(mesh.faces)


def save_ring(path, points):
    count = len(points)
    rows = "\n".join(" ".join(map(str, point)) for point in points)
    ring = " ".join(map(str, [count + 1, *range(count), 0]))
    header = "# vtk DataFile Version 3.0\nring\nASCII\nDATASET POLYDATA"
    Path(path).write_text(f"{header}\nPOINTS {count} double\n{rows}\nLINES 1 {count + 2}\n{ring}\n")


def test_lines_are_an_outline_in_their_plane():
    corners = np.array([(0, 0), (4, 0), (4, 3), (0, 3)])
    save_ring("flat.vtk", np.column_stack([corners, [7] * 4]))
    save_ring("tilted.vtk", corners @ np.array([(0.6, 0, 0.8), (0, 1, 0)]))
    save_ring("bent.vtk", np.column_stack([corners, [0, 0, 0, 2]]))
    assert read("flat.vtk").opened[0].surface.volume == pytest.approx(12)
    assert read("tilted.vtk", {"dim": 2}).opened[0].surface.volume == pytest.approx(12)
    with pytest.raises(InputError, match=r"set data\.dim: 2"):
        read("tilted.vtk")
    with pytest.raises(InputError, match="do not lie in a plane"):
        read("bent.vtk", {"dim": 2})


def test_what_many_files_say_alike_is_said_once():
    values = ball((25, 30), 15, (60, 60))
    values[55:57, 10:40] = True
    for name in "abc":
        Image.fromarray(values).save(f"{name}.png")
    study = read("*.png")
    assert study.said.count("scale bar") == 1
    assert all(f"{name}.png" in study.said for name in "abc")
    assert study.opened[2].regions[0].volume == ball((25, 30), 15, (60, 60)).sum()


def test_the_key_for_a_contradictory_header_is_named_and_obeyed():
    image = nibabel.Nifti1Image(ball().astype(np.uint8), np.diag([2.0, 2, 2, 1]))
    image.set_qform(np.diag([-3.0, 3, 3, 1]), 1)
    image.set_sform(np.diag([2.0, 2, 2, 1]), 1)
    image.to_filename("k.nii")
    with pytest.raises(InputError, match=r"register\.form"):
        read("k.nii")
    assert read("k.nii", form="qform").opened[0].regions[0].volume == pytest.approx(27 * ball().sum())
