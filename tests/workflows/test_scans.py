"""`bridge` on raw scans, whole and partial, under a fit that came from `register`."""

import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import trimesh
from organs import Organ, circle, write_masks
from PIL import Image
from scipy.spatial import KDTree
from support import ONE_START, ROUGH_ERRORS, patched

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks

pytestmark = pytest.mark.slow


def fitted(folder, points, **data):
    config = {"data": {"reflect": "auto", **data}, "register": {"points": points}}
    api.register(folder / "cohort", config).save(folder / "register.h5")
    with patched(ONE_START | ROUGH_ERRORS):
        fit = api.fit_linear(None, api.recipe(folder / "register.h5") | {"fit_linear": {"pilot": False}})
    fit.save(folder / "fit.h5")
    return folder / "fit.h5"


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flat")
    write_masks(16, folder / "cohort")
    return SimpleNamespace(fit=fitted(folder, 80), folder=folder)


@pytest.fixture(scope="module")
def solid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solid")
    rng = np.random.default_rng(0)
    (folder / "cohort").mkdir()
    for i in range(8):
        Organ.random(rng, size=rng.uniform(19, 21)).mesh(rng).export(folder / f"cohort/{i}.ply")
    return fitted(folder, 200)


def scores(run, result):
    run("export", result, "-o", "scores.csv")
    return {row["shape"]: row for row in csv.DictReader(Path("scores.csv").read_text().splitlines())}


def save_masks(**masks):
    Path("new").mkdir()
    for name, mask in masks.items():
        Image.fromarray(mask).save(f"new/{name}.png")


def test_a_raw_mask_is_judged_whatever_its_pose_and_a_bite_is_found_where_it_is(flat, run):
    organ = Organ.random(np.random.default_rng(100), 2, size=40)
    mask = organ.mask(7)
    place = organ.at(circle(np.array([3.4])))[0]
    bitten = mask * (np.hypot(*(np.indices(mask.shape)[::-1] - place[:, None, None])) > 8)
    save_masks(plain=mask, turned=np.rot90(mask), mirrored=mask[::-1], bitten=bitten.astype(np.uint8))
    Path("new/again.png").write_bytes((flat.folder / "cohort/m3.png").read_bytes())
    assert "bitten: percentile" in run("bridge", flat.fit, "new", "-o", "b.h5").stdout.split("most unusual")[1][:60]
    found = scores(run, "b.h5")
    result = api.open_result("b.h5")
    assert float(found["bitten"]["patch_percentile"]) > 99 > float(found["plain"]["patch_percentile"])
    assert [name for name, row in found.items() if row["fitted"] == "True"] == ["again"]
    shapes = dict(zip(result["data/names"], result["data/shapes"], strict=True))
    own = api.open_result(flat.fit)["data/shapes"]
    spread = np.sqrt(own.var(0).mean())
    for first, second in (
        (shapes["turned"], shapes["plain"]),
        (shapes["mirrored"], shapes["plain"]),
        (shapes["again"], own[3]),
    ):
        assert np.sqrt(np.mean((first - second) ** 2)) < 0.05 * spread

    run("export", "b.h5", "--what", "departures", "--shape", "bitten", "-o", "map.csv")
    table = np.genfromtxt("map.csv", delimiter=",", names=True)
    peak = table[np.abs(table["patch_z"]).argmax()]
    assert peak["patch_z"] < 0
    assert peak["outward"] < -2
    assert np.hypot(*(place - [peak["x"], peak["y"]])) < 10
    for kind in "departure", "matches", "surface":
        run("plot", "b.h5", "--kind", kind)


def test_a_mask_that_its_image_cuts_off_is_completed(flat, run):
    organ = Organ.random(np.random.default_rng(101), 2, size=40)
    truth = organ.at(circle(np.linspace(0, 2 * np.pi, 2000)))
    edge = int(np.quantile(truth[:, 1], 0.75))
    save_masks(cut=organ.mask()[:edge])
    assert "taken as partial: cut" in run("bridge", flat.fit, "new", "-o", "b.h5").stderr
    run("export", "b.h5", "--what", "departures", "-o", "map.csv")
    table = np.genfromtxt("map.csv", delimiter=",", names=True)
    points = np.column_stack([table["x"], table["y"]])
    predicted = table["predicted"] > 0
    assert points[predicted, 1].min() > edge - 5
    assert points[~predicted, 1].max() < edge + 2
    assert points[:, 1].max() == pytest.approx(truth[:, 1].max(), abs=5)
    assert np.isnan(table["patch_z"][predicted]).all()
    assert (table["normal_sd"][predicted] > 0).all()

    assert "taken as partial" not in run("bridge", flat.fit, "new", "--partial", "-o", "c.h5").stderr
    np.testing.assert_array_equal(*(api.open_result(x)["conditional_mean"] for x in ("b.h5", "c.h5")))
    run("bridge", "b.h5", "-o", "d.h5")
    np.testing.assert_allclose(*(api.open_result(x)["conditional_covariance"] for x in ("b.h5", "d.h5")), atol=1e-3)
    run("bridge", flat.fit, "new", "--whole", "-o", "c.h5")
    assert not np.isnan(api.open_result("c.h5")["data/shapes"]).any()
    assert scores(run, "c.h5")["cut"]["partial"] == "False"


def test_a_whole_organ_is_not_partial_for_being_cropped_small_or_slightly_flattened(flat, run):
    organ = Organ.random(np.random.default_rng(101), 2, size=40)
    mask = organ.mask()
    rows, columns = np.nonzero(mask)
    cropped = mask[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    flattened = mask.copy()
    flattened[rows.max() - 3 :] = 0
    cut = mask.copy()
    cut[int(np.quantile(rows, 0.85)) :] = 0
    save_masks(cropped=cropped, cut=cut, flattened=flattened, whole=mask, withered=flattened[::2, ::2])
    run("bridge", flat.fit, "new", "-o", "b.h5")
    found = scores(run, "b.h5")
    assert [name for name, row in found.items() if row["partial"] == "True"] == ["cut"]
    assert float(found["cropped"]["percentile"]) == pytest.approx(float(found["whole"]["percentile"]), abs=0.1)


def test_another_organ_is_named_even_if_it_is_well_matched(flat, run):
    rows, columns = np.indices((200, 200)) - 100
    ordinary = Organ.random(np.random.default_rng(103), 2, size=40).mask()
    save_masks(ordinary=ordinary, sausage=np.hypot(rows / 20, columns / 75) < 1)
    done = run("register", "new", "--template", flat.fit, "-o", "r.h5")
    assert "well matched, but are unlike the others: sausage." in done.stderr
    assert not any(api.open_result("r.h5")["registration/failure"])


def test_outlines_are_matched_even_with_the_templates_count_and_an_open_one_is_partial(flat, run):
    organ = Organ.random(np.random.default_rng(102), 2, size=40)
    turns = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    np.save("two.npy", [organ.at(circle(turns + 1)), organ.at(circle(4 - turns))])
    run("bridge", flat.fit, "two.npy", "-o", "b.h5")
    first, second = api.open_result("b.h5")["data/shapes"]
    assert np.abs(first - second).mean() < 0.3
    np.save("open.npy", organ.at(circle(0.7 * turns))[None])
    assert "taken as partial" in run("bridge", flat.fit, "open.npy", "-o", "b.h5").stderr
    assert 0.15 < np.isnan(api.open_result("b.h5")["data/shapes"]).mean() < 0.45


@pytest.mark.parametrize("cap", [False, True])
def test_a_cut_mesh_comes_back_whole_where_it_lay(cap, solid, run):
    rng = np.random.default_rng(20)
    whole = Organ.random(rng, mirrored=cap).mesh(rng)
    whole.fix_normals()
    level = np.quantile(whole.vertices[:, 0], 0.75)
    cut = whole.copy()
    if cap:
        cut.vertices[:, 0] = np.minimum(cut.vertices[:, 0], level)
    else:
        cut.update_faces(cut.triangles_center[:, 0] < level)
    cut.export("cut.stl")
    assert "of 1 partial scan" in run("bridge", solid, "cut.stl", "-o", "b.h5").stdout
    run("export", "b.h5", "-o", "whole.ply")
    mesh = trimesh.load("whole.ply", process=False)
    predicted = mesh.metadata["_ply_raw"]["vertex"]["data"]["predicted"] > 0
    assert mesh.is_watertight
    assert mesh.volume == pytest.approx(whole.volume, rel=0.15)
    assert np.mean(predicted == (mesh.vertices[:, 0] > level)) > 0.9
    gaps = KDTree(whole.subdivide().subdivide().vertices).query(mesh.vertices)[0]
    assert gaps[~predicted].mean() < 0.5
    assert gaps[predicted].mean() < 0.3 * np.mean(mesh.vertices[predicted, 0] - level)


def test_exported_meshes_are_landmarks_and_are_not_matched_again(solid, run):
    Path("own").mkdir()
    run("export", solid, "--what", "shapes", "-o", "own/s.ply")
    found = api.bridge(api.open_result(solid), "own")
    fit = api.open_result(solid)
    assert "registration/noise" not in found
    assert found["data/fitted"].all()
    np.testing.assert_allclose(found["data/shapes"], fit["data/shapes"], atol=1e-6)


@pytest.mark.usefixtures("hasty")
def test_scans_that_cannot_be_judged_are_refused_with_the_cause(flat, solid, run):
    mask = Organ.random(np.random.default_rng(0), 2, size=40).mask()
    save_masks(two=mask * (1 + (np.arange(200) > 100).astype(np.uint8)))
    assert "two has the labels 1, 2, but" in run("bridge", flat.fit, "new", status=2).stderr
    run("bridge", flat.fit, "new", "--set", "register.label=any")
    assert "two is 2-D, and the fit is 3-D" in run("bridge", solid, "new", "-o", "solid.h5", status=2).stderr
    assert (
        "bridge.partial has 'one'"
        in run(
            "bridge", flat.fit, "new", "--set", "register.label=any", "--set", "bridge.partial=[one]", status=2
        ).stderr
    )

    shapes = api.open_result(flat.fit)["data/shapes"][:, ::8]
    api.fit_linear(Landmarks(shapes, list("abcdefghijklmnop")), {"fit_linear": {"pilot": False}}).save("plain.h5")
    assert (
        "only a fit to the whole result of `slddmm register`"
        in run("bridge", "plain.h5", "new", "-o", "b.h5", status=2).stderr
    )
    assert sorted(x.name for x in Path().glob("*.h5")) == ["new.bridge.h5", "plain.h5"]
