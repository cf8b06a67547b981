"""Where an image lies, what its structures are called, and what else its file says of its values."""

import gzip
import logging
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image
from scipy.spatial.transform import Rotation

from lddmm_cli.errors import InputError
from lddmm_cli.io.any_object import read_object
from lddmm_cli.io.objects.files import ObjectReadOptions
from lddmm_cli.io.objects.images import FREESURFER_LABELS, Segment, write_image
from lddmm_cli.io.readers.files import find_surfaces
from lddmm_cli.notices import collect_warnings

TURN = Rotation.from_rotvec([0.3, -0.4, 0.5]).as_matrix()
SPACING = (1.5, 2, 4)
QFORM = nibabel.affines.from_matvec(TURN * SPACING, [7, 8, 9])
LABELS = np.arange(60, dtype=np.uint8).reshape(3, 4, 5) % 4
SFORMS = {
    "true": TURN * SPACING,
    "unit": TURN,
    "other": TURN * 3,
    "mirrored": TURN * SPACING * [-1, 1, 1],
    "sheared": TURN @ [[1.5, 0, 0], [0, 2, 1], [0, 0, 4]],
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return read_object(Path(path), ObjectReadOptions(form_option="register.form", **options))


def nifti(sform="true", sform_code=2, qform_code=0, pixdim=SPACING, path="a.nii"):
    image = nibabel.Nifti1Image(LABELS, None)
    image.header.set_qform(QFORM, qform_code)
    image.header.set_sform(nibabel.affines.from_matvec(SFORMS[sform], [1, 2, 3]), sform_code)
    content = bytearray(image.to_bytes())
    content[80:92] = np.array(pixdim, "f4").tobytes()
    Path(path).write_bytes(content)
    return path


def itk_affine(path):
    image = sitk.ReadImage(path)
    linear = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    return np.diag([-1, -1, 1, 1]) @ nibabel.affines.from_matvec(linear, image.GetOrigin())


@pytest.mark.parametrize(
    ("header", "options"),
    [
        (("true", 2, 0), {}),
        (("true", 0, 1), {}),
        (("true", 1, 1), {}),
        (("true", 0, 1, (0, 0, 0)), {}),
        (("unit", 2, 0), {}),
        (("unit", 2, 0, (1.002, 1.002, 1)), {}),
        (("unit", 2, 0, (0, 0, 0)), {}),
        (("unit", 1, 1), {}),
        (("unit", 2, 1), {}),
        (("other", 2, 0), {"form": "pixdim"}),
        (("other", 2, 1), {"form": "qform"}),
        (("mirrored", 1, 1), {"form": "sform"}),
        (("true", 0, 1), {"form": "pixdim"}),
        *(((sform, code, 1), {"as_slicer": True}) for sform in SFORMS for code in (1, 2)),
        (("true", 0, 0), {"as_slicer": True}),
    ],
)
def test_a_nifti_lies_where_itk_puts_it(header, options):
    np.testing.assert_allclose(read(nifti(*header), **options).volume.affine, itk_affine("a.nii"), atol=1e-5)


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        (("sheared", 2, 0), None),
        (("sheared", 2, 0, (1.5, 2, 17**0.5)), None),
        (("true", 2, 0, (0, 0, 0)), None),
        (("true", 2, 0, (-1.5, 2, 4)), "negative size"),
        (("true", 2, 1), "set register.form to qform"),
    ],
)
def test_a_sound_sform_is_taken_where_itk_would_not(header, warning):
    with collect_warnings() as warnings:
        affine = read(nifti(*header)).volume.affine
    np.testing.assert_allclose(affine[:3, :3], SFORMS[header[0]], atol=1e-5)
    assert [warning in message for message in warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (("other", 2, 0), "3 x 3 x 3 by its sform, and 1.5 x 2 x 4 .* register.form to sform or to pixdim"),
        (("true", 2, 0, (1, 1, 1)), "register.form to sform or to pixdim"),
        (("true", 2, 0, (4, 2, 1.5)), "register.form to sform or to pixdim"),
        (("other", 4, 1), "register.form to sform or to qform"),
        (("mirrored", 1, 1), "mirror images.* register.form to sform or to qform"),
    ],
)
def test_a_header_that_contradicts_itself_is_refused(header, message):
    with pytest.raises(InputError, match=message):
        read(nifti(*header))


def test_a_cohort_with_its_spacing_in_pixdim_gets_one_note(caplog):
    with caplog.at_level(logging.INFO, "lddmm_cli"), collect_warnings() as warnings:
        read(nifti("unit"))
        read(nifti("unit", pixdim=(1, 1, 10), path="b.nii"))
    assert not warnings
    assert ["pixdim" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("header", "form"),
    [(("unit",), None), (("unit",), "sform"), (("mirrored", 2, 1), "sform"), (("true", 2, 0, (0, 0, 0)), None)],
)
def test_a_written_nifti_lies_in_one_place_for_every_program(header, form):
    scan = read(nifti(*header), form=form)
    write_image(scan, Path("b.nii"), scan.values, scan.grid, scan)
    for affine in nibabel.load("b.nii").affine, itk_affine("b.nii"), read("b.nii").volume.affine:
        np.testing.assert_allclose(affine, scan.volume.affine, atol=1e-5)


@pytest.mark.parametrize("kind", [nibabel.AnalyzeImage, nibabel.Nifti1Pair, nibabel.Nifti2Pair])
def test_a_pair_of_files_is_one_image(kind):
    for name in "ab":
        kind(LABELS, QFORM).to_filename(f"{name}.img")
    with collect_warnings() as warnings:
        scan, _ = map(read, find_surfaces(["."]))
    assert len(warnings) == (kind is nibabel.AnalyzeImage)
    np.testing.assert_allclose(abs(scan.grid.to_world.determinant), 12, rtol=1e-5)

    write_image(scan, Path("c.nii"), scan.values, scan.grid, scan)
    np.testing.assert_array_equal(nibabel.load("c.nii").dataobj, LABELS)
    np.testing.assert_allclose(nibabel.load("c.nii").affine, nibabel.load("a.hdr").affine, atol=1e-5)

    with pytest.raises(InputError, match=r"Give its header, a\.hdr"):
        read("a.img")
    Path("a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img, does not exist"):
        read("a.hdr")


def test_slicers_landmarks_meet_an_analyze_image_where_itk_puts_it():
    nibabel.AnalyzeImage(LABELS, QFORM).to_filename("a.hdr")
    np.testing.assert_allclose(read("a.hdr", as_slicer=True).volume.affine, itk_affine("a.hdr"), atol=1e-5)


def test_an_mgz_may_have_an_intent_in_its_version():
    content = nibabel.MGHImage(LABELS, QFORM).to_bytes()
    for version in 257, 2:
        Path(f"{version}.mgz").write_bytes(gzip.compress(version.to_bytes(4, "big") + content[4:]))
    scan = read("257.mgz")
    assert scan.has_labels
    np.testing.assert_array_equal(scan.values[..., 0], LABELS)
    np.testing.assert_allclose(scan.volume.affine, QFORM, atol=1e-5)
    with pytest.raises(InputError, match="its version is 2"):
        read("2.mgz")


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"0_LabelValue": 2, "0_Layer": 1, "1_LabelValue": 1, "1_Layer": 0}, [("Schädel", 2, 1), ("jaw", 1, 0)]),
        ({}, [("Schädel", 1, 0), ("jaw", 2, 1)]),
        ({"1_LabelValue": 1, "1_Layer": 2}, []),
    ],
)
def test_slicers_segments_have_names_and_layers(fields, expected):
    layers = np.stack([LABELS == 1, 2 * (LABELS > 0)]).astype(np.uint8)
    header = {"space": "LPS", "kinds": ["list", *["domain"] * 3], "space directions": [[np.nan] * 3, *np.eye(3)]}
    header |= {f"Segment{key}": value for key, value in ({"0_Name": "Sch?del", "1_Name": "jaw"} | fields).items()}
    path = Path("a.seg.nrrd")
    nrrd.write(str(path), layers, header)
    path.write_bytes(path.read_bytes().replace(b"Sch?del", "Schädel".encode()))
    scan = read(path)
    assert list(scan.segments) == expected
    np.testing.assert_array_equal(scan.values[..., 1], layers[1])


def label_map(path, values=LABELS):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path)
    return path


@pytest.mark.parametrize(
    ("image", "table"),
    [
        ("study/sub-1/ses-1/anat/sub-1_ses-1_dseg.nii.gz", "study/dseg.tsv"),
        ("study/sub-1/anat/sub-1_desc-aseg_dseg.nii.gz", "study/desc-aseg_dseg.tsv"),
        ("study/sub-2/anat/sub-2_dseg.nii.gz", "study/sub-2/anat/sub-2_dseg.tsv"),
        ("study/sub-1/anat/sub-1_mask.nii.gz", None),
        ("study/heart.nii", "study/dseg.tsv"),
        ("other/sub-1/anat/sub-1_dseg.nii.gz", None),
        ("other/heart.nii.gz", "other/heart.tsv"),
        ("other/liver.nii.gz", None),
    ],
)
def test_a_bids_table_names_the_labels_of_the_images_that_inherit_it(image, table):
    tables = ["dseg", "study/dseg", "study/desc-aseg_dseg", "study/sub-2/anat/sub-2_dseg", "other/heart"]
    for path in (Path(f"{name}.tsv") for name in tables):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"name\tcolor\tindex\r\nBackground\t#000\t0\r\n{path}\t#fff\t2\r\n", "utf-8-sig")
    Path("other/liver.tsv").write_text("volume\n1500\n")
    assert read(label_map(image)).segments == ((Segment(table, 2),) if table else ())


@pytest.mark.parametrize(
    ("name", "labels", "is_named"),
    [
        ("aseg.mgz", [0, 2, 17, 53], True),
        ("aparc.a2009s+aseg.nii.gz", [0, 2, 17, 53], True),
        ("T1_synthseg.nii", [0, 2, 17, 53], True),
        ("aseg.mgz", [0, 1, 2, 3], False),
        ("aseg_mask.nii", [0, 0, 0, 255], False),
        ("vertebraseg.mgz", [0, 2, 17, 53], False),
    ],
)
def test_only_freesurfers_files_get_its_names(name, labels, is_named):
    segments = read(label_map(name, np.array(labels, np.uint8)[LABELS])).segments
    assert bool(segments) == is_named
    assert (Segment("Right-Hippocampus", 53) in segments) == is_named
    assert len({segment.label for segment in segments}) == len(segments)
    assert FREESURFER_LABELS["Left-Thalamus"] == FREESURFER_LABELS["Left-Thalamus-Proper"] == 10


def test_totalsegmentators_names_are_in_an_extension():
    image = nibabel.Nifti1Image(LABELS, np.eye(4))
    table = b'<LabelTable><Label Key="1" Red="0.0" Alpha="1"><![CDATA[spleen]]></Label>\n<Label Key="3">liver</Label>'
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, table + b"</LabelTable>"))
    image.to_filename("a.nii.gz")
    assert read("a.nii.gz").segments == (Segment("spleen", 1), Segment("liver", 3))


OME = '<OME><Pixels PhysicalSizeX="0.5" PhysicalSizeXUnit="µm" PhysicalSizeY="250" PhysicalSizeYUnit="nm"/></OME>'


@pytest.mark.parametrize(
    ("tags", "millimetres"),
    [
        ({282: 2.0, 283: 4.0, 296: 1, 270: "ImageJ=1.54f\nunit=micron\n"}, (5e-4, 2.5e-4)),
        ({282: 2.0, 283: 4.0, 296: 1, 270: "ImageJ=1.54f\nunit=\\u00B5m\n", 274: 6}, (2.5e-4, 5e-4)),
        ({282: 72.0, 283: 72.0, 296: 1, 270: "ImageJ=1.54f\nunit=mm\n"}, (1 / 72, 1 / 72)),
        ({282: 72.0, 283: 72.0, 296: 2, 270: OME.encode()}, (5e-4, 2.5e-4)),
        ({270: '<OME><Pixels PhysicalSizeX="2" PhysicalSizeY="3.0"/></OME>'}, (2e-3, 3e-3)),
        ({282: 500.0, 283: 500.0, 296: 3}, (0.02, 0.02)),
        ({282: 1270.0, 283: 1270.0}, (0.02, 0.02)),
        ({282: 300.0, 283: 300.0, 296: 2, 270: "ImageJ=1.54f\nunit=inch\n"}, None),
        ({282: 28.35, 283: 28.35, 296: 3}, None),
        ({282: 96.0, 283: 96.0, 296: 2}, None),
        ({282: 5.0, 283: 5.0, 296: 1}, None),
        ({}, None),
    ],
)
def test_a_tiff_has_a_physical_grid_only_if_it_measures_its_pixels(tags, millimetres):
    Image.new("L", (5, 4)).save("a.tif", tiffinfo=tags)
    picture = read("a.tif")
    row_and_column = np.array([1, 3])
    np.testing.assert_array_equal(picture.grid.to_world(row_and_column), [3, 1])
    if millimetres is None:
        assert (picture.physical_grid(), picture.pixel_unit) == (None, None)
    else:
        assert picture.pixel_unit == "mm"
        np.testing.assert_allclose(picture.physical_grid().to_world(row_and_column), np.multiply([3, 1], millimetres))


def test_a_stack_of_pictures_is_refused():
    Image.new("L", (5, 4)).save("a.tif", save_all=True, append_images=[Image.new("L", (5, 4))] * 2)
    with pytest.raises(InputError, match=r"stack of 3 pictures.* NRRD or NIfTI"):
        read("a.tif")


@pytest.mark.parametrize(
    ("mode", "transparency"),
    [("P", 0), ("P", b"\0\xff"), ("1", 0), ("L", 0), ("I;16", 0), ("RGB", (0, 0, 0)), ("LA", None)],
)
def test_transparency_is_the_last_channel_and_is_written_again(mode, transparency):
    is_opaque = LABELS[0] > 1
    original = Image.fromarray(np.uint8(255 * is_opaque)).convert(mode)
    if transparency is None:
        original.putalpha(Image.fromarray(is_opaque))
    original.save("a.png", transparency=transparency)
    picture = read("a.png")
    assert picture.has_alpha
    assert picture.values.shape[-1] == (4 if mode == "RGB" else 2)
    np.testing.assert_array_equal(picture.values[..., -1] > 0, is_opaque)
    write_image(picture, Path("b.png"), picture.values, picture.grid, picture)
    assert Image.open("b.png") == Image.open("a.png")


@pytest.mark.parametrize(
    ("name", "compression", "is_lossy"), [("a.jpg", None, True), ("a.tif", "jpeg", True), ("a.png", None, False)]
)
def test_jpeg_is_lossy(name, compression, is_lossy):
    Image.new("RGB", (8, 8)).save(name, compression=compression)
    picture = read(name)
    assert (picture.is_lossy, picture.has_alpha) == (is_lossy, False)


def test_a_note_advises_only_options_that_the_command_has(caplog):
    Image.new("L", (5, 4)).save("a.tif", tiffinfo={274: 6})
    nrrd.write("a.nrrd", LABELS, {"space": "LPS", "space directions": np.eye(3), "space units": ["um"] * 3})
    with caplog.at_level(logging.INFO, "lddmm_cli"):
        for option in None, "--as-stored":
            read("a.tif", as_stored_option=option)
            read("a.nrrd", as_stored_option=option)
    assert ["--as-stored" in message for message in caplog.messages] == [False, False, True, True]
    assert "landmarks" not in caplog.messages[1]
