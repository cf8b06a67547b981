"""From meshes, masks and outlines to landmarks in correspondence."""

import csv
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import trimesh
from matplotlib.path import Path as Polygon
from organs import CORNERS, KNOBS, Organ, circle, write_masks
from PIL import Image
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from support import ROOT, assert_same_numbers, joined, read, write_config

from lddmm_cli import api
from lddmm_cli.inference.registration import groupwise, rounds
from lddmm_cli.inference.registration.prior import path_flow
from lddmm_cli.io.checkpoint import Checkpoint
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.shapes.alignment.procrustes import Alignment

FEW = "--set", "register.points=60"


def write_landmarks(path, name, points):
    Path(path).write_text(landmarks_csv(Landmarks(points[None], [name], [f"knob{i}" for i in range(len(points))])))


def misses(shapes, truth):
    """The distance of each landmark from its true place, over the shape's size."""
    return np.linalg.norm(shapes - truth, axis=2) / np.sqrt(np.var(truth, axis=1).sum(1, keepdims=True))


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Six meshes as they come: one mirrored, one in other units, one inside out, one with a speck, in three formats."""
    folder = tmp_path_factory.mktemp("meshes")
    rng = np.random.default_rng(0)
    organs = [Organ.random(rng, mirrored=i == 2, size=2 if i == 3 else 20) for i in range(6)]
    meshes = [organ.mesh(rng) for organ in organs]
    meshes[1].invert()
    speck = trimesh.creation.icosphere(1).apply_translation([200, 0, 0])
    for i, ending in enumerate(["ply", "stl", "obj"] * 2):
        (meshes[i] + speck if i == 4 else meshes[i]).export(folder / f"sub-{i}.{ending}")
    truth = np.array([organ.at(KNOBS) for organ in organs])
    write_landmarks(folder / "given.csv", "sub-0", truth[0])
    config = {"data": {"reflect": "auto"}, "register": {"points": 200, "landmarks": str(folder / "given.csv")}}
    result = api.register(folder, config, covariates={"sex": list("fmfmfm")})
    return SimpleNamespace(result=result, meshes=meshes, truth=truth, folder=folder)


@pytest.mark.slow
def test_landmarks_are_carried_to_their_true_places(cohort, run):
    cohort.result.save("r.h5")
    run("export", "r.h5", "--what", "landmarks", "-o", "carried.csv")
    carried = api.read_landmarks("carried.csv")
    assert carried.names == [f"sub-{i}" for i in range(6)]
    assert carried.labels[0] == "knob0"
    np.testing.assert_allclose(carried.shapes[0], cohort.truth[0])
    # The best similarity is told the true landmarks. Over cohorts and processors, the ratio is 0.32 with an sd of 0.04.
    best = [trimesh.registration.procrustes(cohort.truth[0], x, reflection=True)[1] for x in cohort.truth[1:]]
    assert misses(carried.shapes, cohort.truth)[1:].mean() < misses(best, cohort.truth[1:]).mean() / 2
    assert (np.linalg.det(cohort.result["registration/linear"]) < 0).tolist() == [i == 2 for i in range(6)]
    (warning,) = cohort.result.warnings
    assert "units may differ: sub-3" in warning
    assert not any(cohort.result["registration/failure"])


@pytest.mark.slow
def test_the_stored_points_distances_and_deformations_agree_with_the_files(cohort):
    result = cohort.result
    faces = cohort.result["topology/faces"]
    for i, (points, mesh) in enumerate(zip(result["data/unaligned"], cohort.meshes, strict=True)):
        path, linear, offset = (result[f"registration/{x}"][i] for x in ("increments", "linear", "offset"))
        np.testing.assert_allclose(path_flow(result.model, path)(result.model.template) @ linear + offset, points)
        if i in (2, 3):
            registered = trimesh.Trimesh(points, faces, process=False)
            for name, one, other in ("to", registered, mesh), ("from", mesh, registered):
                gaps = trimesh.proximity.closest_point_naive(other, trimesh.sample.sample_surface(one, 300, seed=0)[0])
                error = gaps[1].std() / np.sqrt(300)
                assert result[f"registration/{name}_specimen"][i] == pytest.approx(gaps[1].mean(), abs=4 * error)
    text = (ROOT / "docs/reference/results.md").read_text()
    assert not [x for x in result if "covariates/" not in x and x.rpartition("/")[2] + "`" not in text]
    assert result["data/shapes"].shape == (6, 200, 3)
    assert all(trimesh.Trimesh(x, faces).is_volume for x in result["data/shapes"])
    assert (result["registration/from_specimen"] < 0.02 * result["registration/radius"]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_a_result_serves_as_data_and_its_faces_and_sides_go_along(cohort, run):
    cohort.result.save("r.h5")
    cohort.result.export("sexes.csv", "table", columns="sex")  # It was given in Python, and so has no file.
    tested = run("test", "r.h5", "--covariates", "sexes.csv", "--effects", "sex", "--json")
    assert json.loads(tested.stdout)["shapes"] == 6
    run("fit-linear", "r.h5", "--set", "fit_linear.pilot=false", "-o", "fit.h5")
    run("bridge", "fit.h5", "-o", "scores.h5", "--set", "bridge.paths=0")
    for name in "fit.h5", "scores.h5":
        np.testing.assert_array_equal(read(name, "topology/faces"), read("r.h5", "topology/faces"))
        assert all(trimesh.Trimesh(x, read(name, "topology/faces")).volume > 0 for x in read(name, "data/shapes"))
    for command in "bridge", "simulate", "report":
        assert "not a fit" in run(command, "r.h5", status=2).stderr


@pytest.mark.slow
def test_meshes_are_landmarks_only_if_they_share_their_faces(cohort, run):
    faces = cohort.result["topology/faces"]
    for i, points in enumerate(cohort.result["data/shapes"]):
        trimesh.Trimesh(points, faces, process=False).export(f"s{i}.ply")
    assert api.read_landmarks("s*.ply").topology.faces == tuple(map(tuple, faces))
    trimesh.Trimesh(points[::-1], 199 - faces, process=False).export("s6.ply")
    assert "different faces" in (error := run("test", "s*.ply", status=2).stderr)
    assert "slddmm register" in error
    run("info", "s*.ply", "--set", "data.match=position")
    assert "slddmm register" in run("fit-linear", cohort.folder / "*.stl", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("closed", [True, False])
def test_outlines_of_any_length_start_and_direction(closed, run):
    rng = np.random.default_rng(1)
    organs = [Organ.random(rng, 2) for _ in range(5)]
    arcs = [organ.at(circle(np.linspace(-0.4, 5, 60 + 9 * i)))[:: (-1) ** i] for i, organ in enumerate(organs)]
    outlines = [organ.outline(rng) for organ in organs] if closed else arcs
    Path("o.tps").write_text("".join(f"LM={len(x)}\n{joined(x, ' ')}ID=o{i}\n" for i, x in enumerate(outlines)))
    truth = np.array([organ.at(circle(CORNERS)) for organ in organs])
    write_landmarks("given.csv", "o1", truth[1])
    assert "slddmm register" in run("fit-linear", "o.tps", status=2).stderr
    assert "first points" in run("info", "o.tps", "--set", "data.resample=20", "--set", "data.closed=true").stderr
    assert "slddmm register o.yaml" in run("init", "o.tps", "--set", "register.landmarks=given.csv").stdout
    assert f"as {'closed' if closed else 'open'}" in run("register", "o.yaml", *FEW, "-o", "r.h5").stderr
    assert misses(read("r.h5", "carried/points"), truth).mean() < 0.03
    curve = read("r.h5", "topology/curves/0")
    assert len(set(curve)) == 60
    assert (curve[0] == curve[-1]) == closed


@pytest.mark.slow
def test_the_template_is_the_mean_whichever_specimen_starts(run):
    organs = write_masks(6)
    truth = np.array([organ.at(circle(np.linspace(0, 7, 2000))) for organ in organs])
    mean = Alignment.fit(truth, "similarity").transform(truth).mean(0)
    found = [api.register("masks", {"register": {"points": 150, "start": x}}) for x in ("m0", "m3")]

    def departure(points, others):
        posed = Alignment("similarity", others[0]).transform(points[None])[0]
        return KDTree(others[1]).query(posed)[0].mean()

    distances = []
    for result in found:
        # Each point's true place is the mean of those that it has on the specimens.
        places = [KDTree(x).query(y)[1] for x, y in zip(truth, result["data/unaligned"], strict=True)]
        ideal = np.mean([mean[x] for x in places], axis=0), mean
        assert departure(result.model.template, ideal) < min(departure(x, ideal) for x in result["data/shapes"]) / 2
        shapes = result["data/shapes"]
        distances.append(pdist(Alignment.fit(shapes, "similarity").transform(shapes).reshape(6, -1)))
    assert np.corrcoef(distances)[0, 1] > 0.98


@pytest.mark.slow
def test_failures_come_first_and_are_never_passed_on_in_silence(run):
    organs = write_masks(10)
    Image.fromarray(np.pad(organs[0].mask()[:125], ((0, 9), (0, 0)))).save("masks/cut.png")
    rows, columns = np.indices((200, 200)) - 100
    Image.fromarray((abs(rows) < 8) & (abs(columns) < 80) | (abs(columns) < 8) & (abs(rows) < 80)).save("masks/x.png")
    done = run("register", "masks", *FEW, "-o", "r.h5")
    failure = dict(zip(names := read("r.h5", "data/names"), read("r.h5", "registration/failure"), strict=True))
    assert {name for name in names if failure[name]} == {"cut", "x"}
    assert failure["cut"] == "is cut off"
    assert "these matches have failed" in done.stderr
    assert done.stdout.count("FAILED") == 2
    titles = [ax.get_title().split("\n")[0] for ax in api.open_result("r.h5").plot().axes]
    run("export", "r.h5", "-o", "matches.csv")
    table = list(csv.DictReader(Path("matches.csv").read_text().splitlines()))
    assert set(titles[:2]) == {"cut", "x"}
    assert [row["shape"] for row in table] == titles[:12]
    assert "registration of cut, x failed" in run("info", write_config(data={"path": "r.h5"})).stderr.replace(
        " and", ","
    )
    assert "no landmarks to carry" in run("export", "r.h5", "--what", "landmarks", status=2).stderr

    row = names.index("m3")
    pixels = np.column_stack([columns.ravel(), rows.ravel()]) + 100
    held = Polygon(read("r.h5", "data/unaligned")[row, read("r.h5", "topology/curves/0")]).contains_points(pixels)
    own = organs[3].mask().ravel() > 0
    assert read("r.h5", "registration/dice")[row, 0] == pytest.approx(
        2 * np.sum(own & held) / (own.sum() + held.sum()), abs=0.003
    )


@pytest.mark.slow
def test_labels_are_parts_that_keep_their_names(run):
    grid = np.indices((30, 24, 20)).transpose(1, 2, 3, 0) - [14.5, 11.5, 9.5]
    rng = np.random.default_rng(2)
    for i in range(4):
        # The two halves are alike, so only the labels tell which end is which.
        values = (np.sum((grid / rng.normal([12, 8, 6], 0.4)) ** 2, axis=3) < 1) * np.where(grid[..., 0] > 0, 17, 53)
        values[15:] *= i < 3
        affine = np.diag([(-1) ** i * 2.0, 2, 2, 1])
        nibabel.Nifti1Image(values.astype(np.uint8), affine).to_filename(f"sub-{i}_seg.nii.gz")
    result = api.register("*.nii.gz", {"register": {"points": 150}})
    assert result["registration/labels"] == ["17", "53"]
    assert result.attrs["coordinate_system"] == "RAS"
    beyond_the_middle = np.abs(result["data/unaligned"][:3, :, 0]) - 29
    assert (beyond_the_middle * np.where(result["registration/part"], -1, 1)).min() > -1  # Half a voxel
    assert result["registration/dice"][:3].min() > 0.9
    assert not result["registration/folded"][:3].any()
    assert result["registration/failure"][3].startswith("has a label missing")
    assert result["registration/dice"][3, 1] > 0
    assert "18, which many" in run("register", ".", "--set", "register.label=[53, 18]", status=2).stderr
    assert "has no label 18, only 17" in run("register", ".", "--set", "register.label=[18]", status=2).stderr


@pytest.mark.slow
def test_any_number_of_cores_and_a_resumed_run_give_the_same_numbers(run, monkeypatch):
    write_masks(3)
    run("register", "masks", *FEW, "-o", "whole.h5", "--jobs", 1)
    save = Checkpoint.save
    states = []

    def stop_midway(self, state):
        save(self, state)
        if states.append(state) or len(states) == 5:
            raise api.ComputationError("stopped")

    with monkeypatch.context() as patched:
        patched.setattr(rounds, "_SAVE_SECONDS", 0)
        patched.setattr(Checkpoint, "save", stop_midway)
        run("register", "masks", *FEW, "-o", "cut.h5", status=1)
    assert "resuming" in run("register", "masks", *FEW, "-o", "cut.h5", "--resume", "--jobs", 3).stderr
    assert_same_numbers("whole.h5", "cut.h5")


@pytest.mark.slow
def test_subjects_and_times_are_kept_for_the_fit(run):
    write_masks(4)
    Path("t.csv").write_text(joined([("id", "subject", "age"), *((f"m{i}", f"s{i // 2}", 5 + i) for i in range(4))]))
    run("register", "masks", *FEW, "--covariates", "t.csv", "--set", "data.time=age", "-o", "r.h5")
    data = api.recipe("r.h5")["data"]
    assert (data["subject"], data["time"]["column"]) == ("subject", "age")


def test_every_unusable_file_is_named_before_the_work(run, monkeypatch):
    monkeypatch.delattr(groupwise.Matcher, "search")
    write_masks(3)
    Path("masks/zero.png").touch()
    Path("masks/torn.png").write_bytes(Path("masks/m0.png").read_bytes()[:99])
    Image.new("L", (9, 9)).save("masks/blank.png")
    Image.fromarray(np.arange(256, dtype=np.uint8).reshape(16, 16)).save("masks/photo.png")
    Image.fromarray(np.eye(9, dtype=np.float32) / 3).save("masks/soft.tif")
    error = run("register", "masks", status=2).stderr
    causes = {"zero": "empty", "torn": "damaged", "blank": "is empty", "photo": "segment it", "soft": "Threshold"}
    for name, cause in causes.items():
        assert cause in next(x for x in error.splitlines() if f"{name}." in x)
    assert "m0" not in error
    assert not Path("masks.register.h5").exists()


def test_a_cohort_is_of_one_kind(run):
    write_masks(3)
    nibabel.Nifti1Image(np.pad(np.ones((3, 3, 3), np.uint8), 1), np.eye(4)).to_filename("masks/solid.nii")
    assert "most specimens are 2-D, but not solid (3-D)" in run("register", "masks", status=2).stderr
    Image.fromarray(np.pad(np.repeat(np.uint8([[1, 2]]), 3, 0), 1)).save("masks/two.png")
    assert "but not two (the labels 1" in run("register", "masks/*.png", status=2).stderr
    assert "each, any, a label" in run("register", "masks", "--set", "register.label=all", status=2).stderr
    assert "at least two" in run("register", "masks/m0.png", status=2).stderr


@pytest.mark.parametrize(
    "name, factor, message",
    [("m9", 1, "has landmarks of m9, but"), ("m0", -1, "RAS and one in LPS"), ("m0", 10, "lies far from m0")],
)
def test_landmarks_of_another_specimen_or_space_are_refused(name, factor, message, run):
    write_landmarks("given.csv", name, factor * write_masks(2)[0].at(circle(CORNERS)))
    assert message in run("register", "masks", "--set", "register.landmarks=given.csv", status=2).stderr


def test_init_knows_a_cohort_and_other_commands_name_register(run):
    write_masks(6)
    Path("masks/people.csv").write_text(joined([("id", "sex"), *((f"m{i}", "fm"[i % 2]) for i in range(6))]))
    assert "next: slddmm register masks.yaml" in run("init", "masks", "--covariates", "masks/people.csv").stdout
    assert "effects: [sex]" in Path("masks.yaml").read_text()
    assert json.loads(run("info", "masks.yaml", "--json").stdout)["can_run"] == ["register"]
    for command in "fit-linear", "fit-em", "fit-moments", "test", "plot", "export":
        assert all("slddmm register" in run(command, x, status=2).stderr for x in ("masks", "masks.yaml"))
    taken = "masks", "--covariates", "masks/people.csv", "-o", "masks/people.csv"
    assert "also an input" in run("init", *taken, status=2).stderr


@pytest.mark.parametrize("module, name", [("igl", "libigl"), ("skimage.measure", "scikit-image")])
def test_a_missing_library_is_named_with_its_extra(module, name, run, monkeypatch):
    write_masks(2)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"needs {name}: install slddmm's `register` extra" in run("register", "masks", status=2).stderr
