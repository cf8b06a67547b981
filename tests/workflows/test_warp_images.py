"""An image's pixels stay where another program finds them, and follow the landmarks that were digitised on them."""

import gzip
import re
import struct
import sys
from pathlib import Path

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image, ImageOps
from scipy.spatial.transform import Rotation
from support import ring, write_config

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

LPS = np.diag([-1.0, -1, 1, 1])
SHAPES = (
    20 + 8 * np.column_stack([ring(7), np.cos(np.arange(7) ** 2)]) + np.random.default_rng(0).normal(size=(8, 7, 3))
)
SHAPES[1] += [3, -2, 2]
SIZE = 30, 28, 26
TURNED = Rotation.from_rotvec([0.3, -0.4, 0.5]).as_matrix() * [-1.5, 1.3, 1.6]
AFFINE = nibabel.affines.from_matvec(TURNED, 20 - TURNED @ [15, 14, 13])  # RAS
QUICK = {"model": {"noise": {"scale": 12, "amplitudes": 1}}, "fit_moments": {"estimate": "amplitudes"}}
SAME = ("--from", "a", "--shape", "a", "--exact")
TO_B = ("--from", "a", "--shape", "b", "--exact")
SCANS = [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd", ".mgz"]


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    for name, d, system in ("flat", 2, None), ("solid", 3, "RAS"), ("plain", 3, None):
        data = Landmarks(SHAPES[..., :d], list("abcdefgh"), coordinate_system=system)
        api.fit_moments(data, QUICK | {"data": {"align": "rigid"}}).save(folder / name)
    return folder


def dot(places, centre, width=1.5):
    return np.exp(-np.sum((places - centre) ** 2, axis=-1) / 2 / width**2)


def indices(shape):
    return np.moveaxis(np.indices(shape), 0, -1)


def centre_of(values):
    weights = np.maximum(values - 0.2 * values.max(), 0)
    return np.tensordot(weights, indices(values.shape), values.ndim) / weights.sum()


def scan_of(affine=AFFINE):
    values = (1000 * dot(nibabel.affines.apply_affine(affine, indices(SIZE)), SHAPES[0, 0])).astype(np.int16)
    return nibabel.Nifti1Image(values, affine)


def write_scan(path):
    scan_of().to_filename("plain.nii")
    if path.endswith((".nii", ".gz", ".mgz")):
        return nibabel.save(scan_of(), path)
    sitk.WriteImage(sitk.ReadImage("plain.nii"), path)


def dot_in(path):
    """Find it in RAS, without the library that slddmm reads this format with."""
    if path.endswith(".mgz"):
        raw = gzip.decompress(Path(path).read_bytes())
        *size, _, kind = struct.unpack_from(">5i", raw, 4)
        spacing, *axes, centre = np.frombuffer(raw, ">f4", 15, 30).reshape(5, 3)
        values = np.frombuffer(raw, {3: ">f4", 4: ">i2"}[kind], np.prod(size), 284).reshape(size, order="F")
        return centre + ((centre_of(values) - np.divide(size, 2)) * spacing) @ axes
    image = sitk.ReadImage(path)
    index = centre_of(sitk.GetArrayFromImage(image).T)
    if not path.endswith((".mha", ".mhd")):
        return LPS[:3, :3] @ image.TransformContinuousIndexToPhysicalPoint(index.tolist())
    said = (re.search(rb"%b = (.*)" % x, Path(path).read_bytes())[1] for x in (b"Offset", b"Spacing", b"Matrix"))
    origin, spacing, axes = (np.array(x.split(), float) for x in said)
    return LPS[:3, :3] @ (origin + (index * spacing) @ axes.reshape(3, 3))


@pytest.mark.parametrize(
    ("source", "target"), [*zip(SCANS, SCANS, strict=True), *zip(SCANS, SCANS[3:] + SCANS[:3], strict=True)]
)
def test_a_dot_in_a_scan_stays_or_follows_its_landmark(source, target, fits, run):
    write_scan(f"a{source}")
    run("warp", fits / "solid", f"a{source}", *SAME, "-o", f"same{target}")
    np.testing.assert_allclose(dot_in(f"same{target}"), dot_in(f"a{source}"), atol=0.01)
    run("warp", fits / "solid", f"a{source}", *TO_B, "-o", f"b{target}", "--volume", "--bridges", 0)
    # The dot is two voxels wide, so its centre is found to a tenth of one, and moves as much with the warp's curvature.
    np.testing.assert_allclose(dot_in(f"b{target}"), SHAPES[1, 0], atol=0.3)
    assert len(list(Path().glob("b.volume.*"))) == 1
    assert not list(Path().glob(".*"))


def test_like_may_be_of_another_format_and_gives_its_space(fits, run):
    write_scan("a.nrrd")
    like = scan_of(nibabel.affines.from_matvec(1.4 * np.eye(3), [2, 1, 3]))
    like.set_sform(like.affine, "mni")
    like.to_filename("like.nii")
    (own := scan_of()).set_sform(AFFINE, "scanner")
    own.to_filename("a.nii")
    for source in "a.nrrd", "a.nii":
        run("warp", fits / "solid", source, *TO_B, "--like", "like.nii", "-o", "b.nii")
        np.testing.assert_allclose(dot_in("b.nii"), SHAPES[1, 0], atol=0.3)
        assert nibabel.load("b.nii").header["sform_code"] == 4
    run("warp", fits / "solid", "a.nii", *TO_B, "-o", "b.nii")
    assert nibabel.load("b.nii").header["sform_code"] == 2  # No longer the scanner's


@pytest.mark.parametrize("ending", [".nii", ".nrrd", ".mha"])
def test_microns_are_converted(ending, fits, run):
    small = nibabel.Nifti1Image(scan_of().dataobj, np.diag([1000, 1000, 1000, 1]) @ AFFINE)
    small.header.set_xyzt_units("micron")
    small.to_filename("a.nii")
    assert "microns" in run("warp", fits / "solid", "a.nii", *TO_B, "-o", f"b{ending}").stderr
    # ITK converts a NIfTI's unit, and ignores an NRRD's.
    np.testing.assert_allclose(dot_in(f"b{ending}") / (1000 if ending == ".nrrd" else 1), SHAPES[1, 0], atol=0.3)
    assert ending != ".nrrd" or nrrd.read_header("b.nrrd")["space units"] == ["um"] * 3
    assert "span only" in run("warp", fits / "solid", "a.nii", *TO_B, "--as-stored").stderr


@pytest.mark.parametrize("codes", [(1, 1), (2, 1), (4, 2), (0, 1), (0, 0)])
def test_slicers_landmarks_meet_the_image_where_itk_puts_it(codes, fits, run):
    image = nibabel.Nifti1Image(np.zeros(SIZE, np.float32), None)
    other = AFFINE.copy()
    other[:3, 3] += 4
    image.set_sform(AFFINE, codes[0])
    image.set_qform(other, codes[1])
    image.to_filename("a.nii")
    shown = sitk.ReadImage("a.nii")
    place = SHAPES[0, 0] if any(codes) else np.array([-9, -9, 9])
    image.dataobj[:] = dot(indices(SIZE), shown.TransformPhysicalPointToContinuousIndex(LPS[:3, :3] @ place))
    image.to_filename("a.nii")
    said = run("warp", fits / "solid", "a.nii", *TO_B, "-o", "b.nii").stderr
    assert ("differ by up to 4" in said, "neither a qform" in said) == (all(codes), not any(codes))
    moved = api.open_result(fits / "solid").warp(place, source="a", shape="b", exact=True)
    np.testing.assert_allclose(dot_in("b.nii"), moved, atol=0.3)
    # Both forms are kept, so each program finds the dot where it did.
    run("warp", fits / "plain", "a.nii", *SAME, "-o", "same.nii")
    np.testing.assert_allclose(dot_in("same.nii"), dot_in("a.nii"), atol=0.01)
    np.testing.assert_array_equal(nibabel.load("same.nii").affine, nibabel.load("a.nii").affine)


def test_a_scaled_nifti_keeps_its_values(fits, run):
    (image := scan_of()).header.set_slope_inter(0.5, 7)
    image.to_filename("a.nii")
    run("warp", fits / "solid", "a.nii", *SAME, "--interpolation", "nearest")
    np.testing.assert_array_equal(nibabel.load("a.warped.nii").get_fdata(), 7 + scan_of().get_fdata() / 2)


@pytest.mark.parametrize("ending", [".nii", ".nrrd", ".mha"])
def test_vectors_are_refused_and_colours_and_series_are_not(ending, fits, run):
    for name, channel_count, kind in ("vectors", 3, "f4"), ("colours", 3, "u1"), ("series", 5, "i2"):
        sitk.WriteImage(sitk.GetImageFromArray(np.ones((4, 4, 4, channel_count), kind), True), f"{name}{ending}")
    assert "holds vectors" in run("warp", fits / "solid", f"vectors{ending}", *SAME, status=2).stderr
    for name in ["series"] if ending == ".nii" else ["series", "colours"]:
        run("warp", fits / "solid", f"{name}{ending}", *SAME)
        assert (sitk.GetArrayFromImage(sitk.ReadImage(f"{name}.warped{ending}")) == 1).all()


def test_tensors_are_refused_even_if_unmarked(fits, run):
    image = nibabel.Nifti1Image(-np.ones((4, 4, 4, 6), "f4"), AFFINE)
    image.to_filename("series.nii")
    assert "may hold vectors" in run("warp", fits / "solid", "series.nii", *SAME, status=2).stderr
    image.header.set_intent("symmetric matrix", (3,))
    image.to_filename("a.nii")
    nrrd.write("a.nrrd", np.ones((7, 4, 4, 4)), {"kinds": ["3D-masked-symmetric-matrix", *["domain"] * 3]})
    for name in "a.nii", "a.nrrd":
        assert "holds tensors" in run("warp", fits / "solid", name, *SAME, status=2).stderr


def test_form_chooses(fits, run):
    (image := scan_of()).set_qform(nibabel.affines.from_matvec(TURNED, AFFINE[:3, 3] + 4), 1, update_affine=False)
    image.to_filename("a.nii")
    assert "differ" not in run("warp", fits / "solid", "a.nii", *TO_B, "--form", "sform", "-o", "b.nii").stderr
    np.testing.assert_allclose(dot_in("b.nii"), SHAPES[1, 0], atol=0.3)


@pytest.mark.parametrize(("space", "signs"), [("left-posterior-superior", [-1, -1, 1]), ("LAS", [-1, 1, 1])])
def test_a_segmentation_keeps_its_layers_and_names(space, signs, fits, run):
    layers = np.stack([3 * (np.asarray(scan_of().dataobj) > x) for x in (50, 300)]).astype(np.uint8)
    header = {"space": space, "kinds": ["list", *["domain"] * 3], "space origin": signs * AFFINE[:3, 3]}
    header |= {"space directions": np.vstack([[np.nan] * 3, TURNED.T * signs]), "Segment0_ID": "S1"}
    nrrd.write("a.seg.nrrd", layers, header | {"Segment0_Name": "Sch?del", "Segment0_Extent": "5 9 5 9 5 9"})
    Path("a.seg.nrrd").write_bytes(Path("a.seg.nrrd").read_bytes().replace(b"Sch?del", "Schädel".encode()))
    assert "nearest" in run("warp", fits / "solid", "a.seg.nrrd", *TO_B).stdout
    image = sitk.ReadImage("a.warped.seg.nrrd")
    values = sitk.GetArrayFromImage(image).T
    found = LPS[:3, :3] @ image.TransformContinuousIndexToPhysicalPoint(centre_of(values[0]).tolist())
    np.testing.assert_allclose(found, SHAPES[1, 0], atol=0.8)  # Half a voxel
    assert image.GetMetaData("Segment0_Name") == "Schädel"
    assert image.GetMetaData("Segment0_Extent") == "0 29 0 27 0 25"
    assert values.shape == (2, *SIZE)
    assert set(values.ravel()) == {0, 3}
    assert "loses: its segments' names" in run("warp", fits / "solid", "a.seg.nrrd", *TO_B, "-o", "b.nii").stderr


@pytest.mark.parametrize(("source", "target"), [(".nrrd", ".mha"), (".mha", ".nii"), (".nii", ".nrrd")])
def test_a_scan_may_be_a_plane(source, target, fits, run):
    image = sitk.GetImageFromArray(dot(indices((40, 44)), [20, 25]))
    image.SetSpacing([0.9, 1.1])
    image.SetOrigin([-40, -42] if source == ".nii" else [1, 2])
    sitk.WriteImage(image, f"a{source}")
    run("warp", fits / "flat", f"a{source}", *SAME, "-o", f"b{target}")
    again = sitk.ReadImage(f"b{target}")
    found = again.TransformContinuousIndexToPhysicalPoint(centre_of(sitk.GetArrayFromImage(again).T).tolist())
    np.testing.assert_allclose(found, image.TransformIndexToPhysicalPoint([25, 20]), atol=0.01)


def photograph(place, shape=(44, 50)):
    """Make a picture with a dot at a column and a row."""
    return Image.fromarray(np.uint8(255 * dot(indices(shape), place[::-1])))


def dot_on(path):
    values = sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(float)
    return centre_of(np.atleast_3d(values)[..., 0])[::-1]


@pytest.mark.parametrize("ending", [".png", ".jpg", ".tif", ".bmp"])
def test_a_dot_in_a_picture_stays(ending, fits, run):
    photograph(SHAPES[0, 0, :2]).convert("RGB").save(f"a{ending}", dpi=(300, 300))
    run("warp", fits / "flat", f"a{ending}", *SAME)
    np.testing.assert_allclose(dot_on(f"a.warped{ending}"), dot_on(f"a{ending}"), atol=0.05)
    np.testing.assert_allclose(np.array(Image.open(f"a.warped{ending}").info["dpi"], float), 300, 1e-4)


@pytest.mark.parametrize("mode", ["1", "L", "P", "LA", "RGB", "RGBA", "I;16"])
def test_a_picture_keeps_its_mode(mode, fits, run):
    colours = Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 44, 3), dtype=np.uint8))
    (colours.convert("L") if mode == "I;16" else colours).convert(mode).save("a.png")
    run("warp", fits / "flat", "a.png", *SAME, "--interpolation", "nearest")
    assert Image.open("a.png") == Image.open("a.warped.png")


@pytest.mark.parametrize(("source", "target"), [(".tif", ".png"), (".png", ".tif")])
def test_colour_keeps_its_16_bits_or_says_so(source, target, fits, run, monkeypatch):
    values = np.random.default_rng(0).integers(2**16, size=(40, 44, 3), dtype=np.uint16)
    sitk.WriteImage(sitk.GetImageFromArray(values, True), f"a{source}", useCompression=True)
    arguments = "warp", fits / "flat", f"a{source}", *SAME, "--interpolation", "nearest", "-o"
    run(*arguments, f"b{target}")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(f"b{target}")), values)
    assert "loses: 8 of its 16 bits" in run(*arguments, "b.bmp").stderr
    np.testing.assert_array_equal(Image.open("b.bmp"), values >> 8)
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    assert re.search("at 8 bits .* `itk` extra", run(*arguments, f"b{target}").stderr)


def test_a_tiff_keeps_its_calibration(fits, run):
    tags = {282: 2.5, 283: 2.0, 296: 1, 270: "ImageJ=1.54f\nunit=micron\n"}
    photograph(SHAPES[0, 0, :2]).save("a.tif", tiffinfo=tags)
    run("warp", fits / "flat", "a.tif", *TO_B, "--volume", "--bridges", 0)
    for name in "a.warped.tif", "a.warped.volume.tif":
        assert {key: Image.open(name).tag_v2[key] for key in tags} == tags
    run("warp", fits / "flat", "a.tif", *TO_B, "-o", "b.png")
    np.testing.assert_allclose(Image.open("b.png").info["dpi"], [2.5 * 25400, 2 * 25400], 1e-6)


@pytest.mark.parametrize(
    ("ending", "orientation"), [*((".png", x) for x in range(2, 9)), (".jpg", 6), (".tif", 6), (".tif", 3)]
)
def test_an_exif_turn_is_announced_and_optional(ending, orientation, fits, run):
    (exif := Image.Exif())[274] = orientation
    photograph(SHAPES[0, 0, :2]).save(f"a{ending}", exif=exif)

    def shown(path):
        with open(path, "rb") as file:
            return np.asarray(ImageOps.exif_transpose(Image.open(file)), float)

    for options in (), ("--as-stored",):
        said = run("warp", fits / "flat", f"a{ending}", *SAME, *options).stderr
        assert ("EXIF" in said) == (not options)
        np.testing.assert_allclose(centre_of(shown(f"a.warped{ending}")), centre_of(shown(f"a{ending}")), atol=0.05)
    run("warp", fits / "flat", f"a{ending}", *TO_B, "--as-stored", "-o", "b.png")
    np.testing.assert_allclose(dot_on("b.png"), SHAPES[1, 0, :2], atol=0.3)


@pytest.mark.parametrize(
    ("mode", "target"), [("RGBA", ".jpg"), ("CMYK", ".png"), ("F", ".png"), ("I", ".png"), ("I;16", ".bmp")]
)
def test_a_conversion_that_cannot_be_written_is_refused_before_the_work(mode, target, fits, run, monkeypatch):
    Image.new(mode, (40, 40)).save("a.tif")
    monkeypatch.setattr("lddmm_cli.warping.images.ImageWarper.warp_and_write", None)
    assert f"mode {mode}" in run("warp", fits / "flat", "a.tif", *SAME, "-o", f"b{target}", status=2).stderr


SCALES = 0.02 * np.array([1, 0.8, 1.1, 1, 1.2, 0.9, 1, 1.3])
PIXELS = 0.02 * SHAPES[..., :2] / SCALES[:, None, None]  # Columns and rows


def digitised(kind):
    Path("shapes").mkdir()
    for name, scale, pixels in zip("abcdefgh", SCALES, PIXELS, strict=True):
        if kind == "tps":
            text = "LM=7\n" + "".join(f"{x} {43 - y}\n" for x, y in pixels) + f"ID={name}\nSCALE={scale}\n"
        else:
            unit, factor = ("cm", scale / 10) if name == "b" else ("mm", scale)
            text = f"<shapes>\n<scaling.units>{unit}</scaling.units>\n"
            for tag, points in ("pixel", pixels), ("scaled", pixels * [factor, -factor]):
                rows = "".join(f"P{i}\t{x}\t{y}\n" for i, (x, y) in enumerate(points))
                text += f"<landmarks.{tag} type=matrix >\n{rows}</landmarks.{tag}>\n"
            text += "</shapes>"
        Path(f"shapes/{name}.{kind}").write_text(text)
    model = {"noise": {"scale": 0.24, "amplitudes": 0.02}}
    return write_config(**QUICK | {"data": {"path": "shapes", "align": "rigid"}, "model": model})


@pytest.mark.parametrize("kind", ["tps", "txt"])
def test_a_photograph_has_its_specimens_scale_and_y_direction(kind, run):
    run("fit-moments", digitised(kind), "-o", "fit.h5")
    photograph(PIXELS[0, 0]).save("a.png", dpi=(300, 300))
    run("bridge", "fit.h5", "--set", "bridge={bridges: 16, max_bridges: 16}", "-o", "bridge.h5")
    with h5py.File("fit.h5", "r+") as file:  # As the earlier releases wrote it
        del file["data/photograph"]
    for result, source in ("fit.h5", "a"), ("bridge.h5", "a"), ("bridge.h5", f"shapes/a.{kind}"):
        said = run("warp", result, "a.png", "--from", source, "--shape", "b", "--exact", "-o", "b.png").stderr
        assert "a pixel is 0.02 in the landmarks' unit (0.016 in the output)" in said
        np.testing.assert_allclose(dot_on("b.png"), PIXELS[1, 0], atol=0.3)
    np.testing.assert_allclose(Image.open("b.png").info["dpi"], 300 / 0.8, 1e-4)
    Path("shapes").rename("gone")
    run("warp", "bridge.h5", "b.png", *TO_B, "--inverse", "-o", "back.png")
    np.testing.assert_allclose(dot_on("back.png"), PIXELS[0, 0], atol=0.3)
    assert "span only" in run("warp", "bridge.h5", "a.png", *TO_B, "--pixel-size", 1).stderr
