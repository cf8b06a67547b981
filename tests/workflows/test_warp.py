import shutil
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation
from support import DATA, ring, write_config

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import landmarks_markups

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

FLIP = np.array([-1, -1, 1])


def study(d, system=None, align="similarity", **model):
    """Shapes, each in a pose of its own and the second mirrored, and a result that has them."""
    template = 20 * np.column_stack([ring(7), np.cos(np.arange(7) ** 2)])[:, :d]
    shapes = api.simulate(api.Model(template, 0 * template, (api.Layer(np.full((7, d), 2.0), 12.0),)), 8, 20)
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec(0.2 * rng.normal(size=(8, 3)) * [d == 3, d == 3, 1]).as_matrix()[:, :d, :d]
    shapes = shapes @ turns * rng.uniform(0.9, 1.1, (8, 1, 1)) + rng.uniform(45, 55, (8, 1, d))
    shapes[1, :, 0] = 100 - shapes[1, :, 0]
    noise = {"noise": {"scale": 12, "amplitudes": 2}, "observation_sd": 0.01, "pose": "integrated", **model}
    config = {"data": {"align": align, "reflect": "auto"}, "model": noise, "fit_moments": {"estimate": "amplitudes"}}
    data = Landmarks(shapes, list("abcdefgh"), coordinate_system=system, covariates={"age": list("13572468")})
    return shapes, api.fit_moments(data, config)


@pytest.fixture(scope="module")
def flat():
    return study(2)


@pytest.fixture(scope="module")
def solid():
    return study(3, "LPS")


@pytest.mark.parametrize("case", ["flat", "solid"])
def test_a_specimens_landmarks_go_to_the_template_and_to_another_in_its_own_coordinates(case, request):
    shapes, fit = request.getfixturevalue(case)
    np.testing.assert_array_equal(fit["data/unaligned"], shapes)
    np.testing.assert_allclose(fit.warp(shapes[1], source="b", template=True), fit.model.template, atol=0.03)
    np.testing.assert_allclose(fit.warp(shapes[0], source="a", shape=2), shapes[1], atol=0.03)
    np.testing.assert_allclose(fit.warp(shapes[1], source="a", shape="b", inverse=True), shapes[0], atol=0.03)
    kept = fit.warp(shapes[1], source="b", template=True, keep_pose=True)
    np.testing.assert_allclose(kept.mean(0), shapes[1].mean(0), atol=0.03)
    assert np.abs(kept - shapes[1]).max() < 10


def test_a_mode_is_the_one_that_the_check_shows_and_samples_vary_as_the_model_does(flat):
    fit = flat[1]
    low, high = (fit.warp(fit.model.template, mode=1, sd=sd) for sd in (-1, 1))
    mode = (high - low).ravel() / 2
    simulated = fit["simulated"].reshape(1000, -1)
    assert mode @ fit["check/model/modes"][0].ravel() > 0
    assert np.std(simulated @ mode / (mode @ mode)) == pytest.approx(1, abs=4 / np.sqrt(2 * 1000))
    drawn = fit.warp(fit.model.template, samples=60, seed=3).reshape(60, -1)
    assert np.std(drawn @ mode / (mode @ mode)) == pytest.approx(1, abs=3.5 / np.sqrt(2 * 60))
    np.testing.assert_array_equal(fit.warp(fit.model.template[2], samples=2, seed=3), drawn[:2, 4:6])


def test_covariates_move_points_by_their_effects():
    shapes, fit = study(2, effects=["age"])
    young, old = (fit.warp(fit.model.template, at={"age": age}) for age in (2, 7))
    np.testing.assert_allclose(old - young, 5 * fit["model/effects"][0], atol=0.03)
    np.testing.assert_allclose(fit.warp(fit.model.template, shape="d"), shapes[3], atol=0.03)
    with pytest.raises(api.InputError, match="--at has 'weight', which is no column"):
        fit.warp(shapes[0], at={"weight": 3})


def blob(places, centre):
    return np.exp(-np.sum((places - centre) ** 2, axis=-1) / 2 / 1.2**2)


def centre_of(values, places):
    return np.tensordot(values, places, values.ndim) / values.sum()


@pytest.mark.parametrize(("options", "size", "up"), [((), 1, False), (("--y-up", "--pixel-size", 0.5), 0.5, True)])
def test_a_dot_in_a_picture_moves_with_its_landmark(options, size, up, flat, run):
    shapes, fit = flat
    fit.save("fit.h5")
    columns = np.arange(110 / size)
    rows = np.arange(100 / size)
    places = size * np.stack(np.meshgrid(columns, rows[::-1] if up else rows), axis=-1)
    dots = np.stack([blob(places, x) for x in shapes[0, :3]], axis=-1)
    Image.fromarray(np.uint8(255 * dots)).save("a.png")
    printed = run("warp", "fit.h5", "a.png", "--from", "a", "--shape", "b", "--volume", "--bridges", 4, *options)
    assert "from a to b" in printed.stdout
    assert "interpolated" in printed.stdout
    assert printed.stderr.count("warning") == 1
    assert "fit that failed its check of sample size" in printed.stderr
    warped = np.asarray(Image.open("a.warped.png"), float)
    change = np.asarray(Image.open("a.warped.volume.tif"))
    for channel in range(3):
        # The dot is a pixel or two wide, so the warp's curvature moves its centre by less than this.
        np.testing.assert_allclose(centre_of(warped[..., channel], places), shapes[1, channel], atol=0.2)
        assert np.sum(warped[..., channel] / change) == pytest.approx(np.uint8(255 * dots[..., channel]).sum(), 0.04)
    assert 0.01 < np.asarray(Image.open("a.warped.log_volume_sd.tif")).max() < 1
    assert "of the smooth deformation alone" in printed.stdout


def oblique(shapes):
    """An affine whose voxels hold the shapes, which are LPS."""
    linear = Rotation.from_rotvec([0.3, -0.4, 0.5]).as_matrix() * [-1.5, 1.3, 1.6]
    return nibabel.affines.from_matvec(linear, FLIP * shapes.mean((0, 1)) - linear @ [33, 36, 30])


def voxels(image):
    """Their centres, in LPS."""
    return FLIP * nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


@pytest.mark.parametrize("like", [(), ("--like", "a.nii")])
def test_a_dot_in_an_oblique_nifti_moves_with_its_landmark(like, solid, run):
    shapes, fit = solid
    fit.save("fit.h5")
    image = nibabel.Nifti1Image(np.zeros((66, 72, 60, 2), np.float32), oblique(shapes))
    image.dataobj[:] = np.stack([blob(voxels(image), x) for x in shapes[0, :2]], axis=-1)
    image.to_filename("a.nii")
    run("warp", "fit.h5", "a.nii", "--from", "a", "--shape", "c", "-o", "c.nii.gz", *like)
    warped = nibabel.load("c.nii.gz")
    assert warped.get_data_dtype() == np.float32
    assert np.allclose(warped.affine, image.affine) == bool(like)
    for channel in range(2):
        found = centre_of(warped.get_fdata()[..., channel], voxels(warped))
        np.testing.assert_allclose(found, shapes[2, channel], atol=0.25)


def test_labels_stay_labels(solid, run):
    shapes, fit = solid
    fit.save("fit.h5")
    labels = np.kron(np.random.default_rng(0).choice([0, 17, 300], (3, 3, 3)), np.ones((18, 20, 16))).astype(np.int16)
    nibabel.Nifti1Image(labels, oblique(shapes)).to_filename("a.nii")
    assert "nearest" in run("warp", "fit.h5", "a.nii", "--mode", 1, "--sd", 2).stdout
    warped = np.asarray(nibabel.load("a.warped.nii").dataobj)
    assert warped.dtype == np.int16
    assert set(warped.ravel()) == {0, 17, 300}
    assert (warped != labels).mean() > 0.01
    run("warp", "fit.h5", "a.nii", "--mode", 1, "--sd", 2, "--interpolation", "linear")
    assert len(np.unique(nibabel.load("a.warped.nii").dataobj)) > 50


def test_landmark_files_keep_their_system_and_stand_for_a_new_specimen(solid, run):
    shapes, fit = solid
    fit.save("fit.h5")
    new = Landmarks(FLIP * (shapes[3:4] + shapes[4:5]) / 2, ["new"], coordinate_system="RAS")
    Path("new.mrk.json").write_text(landmarks_markups(new))
    run("warp", "fit.h5", "new.mrk.json", "--from", "new.mrk.json", "--shape", "a")
    moved = api.read_landmarks("new.warped.mrk.json")
    assert moved.coordinate_system == "RAS"
    np.testing.assert_allclose(FLIP * moved.shapes[0], shapes[0], atol=0.03)
    np.save("ras.npy", FLIP * shapes[0])
    run("warp", "fit.h5", "ras.npy", "--from", "a", "--shape", "c", "--space", "RAS", "--volume")
    np.testing.assert_allclose(FLIP * np.load("ras.warped.npy"), shapes[2], atol=0.03)
    assert Path("ras.warped.volume.csv").read_text().startswith("x,y,z,volume_change\n")


def test_the_summary_says_what_a_layer_of_scale_zero_leaves_and_exact_leaves_nothing(run):
    shapes, fit = study(2, noise=[{"scale": 12, "amplitudes": 1}, {"scale": 0, "amplitudes": 1}], modes=None)
    fit = api.bridge(fit, Landmarks(shapes[:1], ["a"]), {"model": {"noise": [{}, {"amplitudes": 2}]}})
    fit.save("fit.h5")
    np.save("t.npy", fit.model.template)
    printed = run("warp", "fit.h5", "t.npy", "--shape", "a").stdout
    miss = np.sqrt(np.sum((np.load("t.warped.npy") - shapes[0]) ** 2) / 7)
    assert miss > 0.3
    assert f"unmatched  {miss:.3g} in root mean square" in printed
    assert "scale 0" in printed
    assert "scale 0" not in run("warp", "fit.h5", "t.npy", "--shape", "a", "--exact").stdout
    np.testing.assert_allclose(np.load("t.warped.npy"), shapes[0], atol=0.02 * miss)


@pytest.mark.parametrize("command", ["simulate", "bridge", "fit-em", "fit-moments"])
def test_results_of_the_first_release_warp(command, run):
    result = api.open_result(path := DATA / f"format1/{command}.h5")
    np.save("t.npy", result.model.template)
    run("warp", path, "t.npy", "--samples", 10)
    assert np.load("t.warped-01.npy").std() != np.load("t.warped-10.npy").std()


def test_a_result_without_the_unaligned_shapes_reads_them_again(run):
    shutil.copy(DATA / "format1/shapes.csv", "shapes.csv")
    run("fit-moments", write_config(data={"path": "shapes.csv", "align": "rigid"}), "-o", "old.h5")
    arguments = "warp", "old.h5", DATA / "format1/shapes.csv", "--from", 2, "--template", "-o"
    run(*arguments, "stored.csv")
    with h5py.File("old.h5", "r+") as file:
        del file["data/unaligned"]
    run(*arguments, "again.csv")
    assert Path("again.csv").read_text() == Path("stored.csv").read_text()
    Path("shapes.csv").unlink()
    assert "Give --from a file" in run(*arguments, "again.csv", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("p.npy", "name a goal"),
        ("p.npy --shape a --template", "different goals"),
        ("p.npy --shape a --at age=3", "different goals"),
        ("p.npy --template", "needs --from"),
        ("p.npy --mode 1", "go together"),
        ("p.npy --mode 11 --sd 1", "beyond the 10 ways"),
        ("p.npy --at age=3", "has none"),
        ("p.npy --shape z", "none of a, b"),
        ("p.npy --shape a -o p.npy", "also an input"),
        ("p.npy --shape a -o p.png", "must end in .npy"),
        ("p.npy --shape a --y-up", "is for an image"),
        ("deep.npy --shape a", "3-D, and the model is 2-D"),
        ("absent.ply --shape a", "does not exist"),
        ("fit.yaml --shape a", "unknown ending"),
        ("a.nii --shape a", "`nifti` extra"),
    ],
)
def test_refusals(arguments, words, flat, run, monkeypatch):
    flat[1].save("fit.h5")
    np.save("p.npy", ring(4))
    np.save("deep.npy", np.eye(3))
    for name in "fit.yaml", "a.nii":
        Path(name).touch()
    monkeypatch.setitem(sys.modules, "nibabel", None)
    before = set(Path().iterdir())
    assert words in run("warp", "fit.h5", *arguments.split(), status=2).stderr
    assert set(Path().iterdir()) == before


def test_an_object_that_lies_elsewhere_gets_a_warning(flat, run):
    flat[1].save("fit.h5")
    Image.new("L", (20, 20)).save("a.png")
    assert "lie outside a.png" in run("warp", "fit.h5", "a.png", "--shape", "a").stderr
