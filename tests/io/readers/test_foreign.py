"""Test that formats which cannot be read are refused by name, and that nothing else is."""

import json
import zipfile

import numpy as np
import PIL.Image
import pytest

from lddmm_cli.errors import InputError
from lddmm_cli.io.readers import read_landmarks
from lddmm_cli.io.readers.foreign import refuse_foreign_formats

DICOM = bytes(128) + b"DICM\x02\0\0\0"
LABELME = {"version": "5.4.1", "shapes": [{"label": "leaf", "shape_type": "polygon"}], "imageData": "A" * 200_000}
COCO = {"images": [{"id": i} for i in range(20_000)], "annotations": [{"category_id": 1, "segmentation": []}]}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return path


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("seg.DCM", DICOM, "DICOM.*NIfTI"),
        ("IM0001", DICOM, "DICOM.*NIfTI"),
        ("1.2.840.113619.7", DICOM, "DICOM.*NIfTI"),
        ("leaf.json", LABELME, "LabelMe.*PNG"),
        ("instances.json", COCO, "COCO.*PNG"),
        ("cell.roi", b"Iout\0\xe4", "ImageJ.*PNG"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_format_is_named_with_one_to_convert_to(tmp_path, name, content, words):
    file = write(tmp_path / name, content)
    with pytest.raises(InputError, match=words):
        refuse_foreign_formats([write(tmp_path / "notes.txt", b"notes"), file])
    with pytest.raises(InputError, match=words):
        read_landmarks(file)
    for usable in ("liver.nii.gz", "liver.seg.nrrd", "liver.ply"):
        refuse_foreign_formats([file, tmp_path / usable])


def test_an_archive_is_judged_by_what_it_holds(tmp_path):
    for name in ("cell.roi", "cell.csv"):
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w") as archive:
            archive.writestr(name, "Iout")
    refuse_foreign_formats([tmp_path / "cell.csv.zip", write(tmp_path / "damaged.zip", b"PK")])
    with pytest.raises(InputError, match="ImageJ"):
        refuse_foreign_formats([tmp_path / "cell.roi.zip"])


def test_annotations_are_refused_beside_photographs_but_not_beside_masks(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (20, 20), np.uint8)
    PIL.Image.fromarray(noise).save(tmp_path / "photograph.png")
    PIL.Image.fromarray(noise // 128).save(tmp_path / "mask.png")
    annotations = write(tmp_path / "leaf.json", LABELME)

    refuse_foreign_formats([annotations, tmp_path / "mask.png"])
    with pytest.raises(InputError, match="LabelMe"):
        refuse_foreign_formats([annotations, tmp_path / "photograph.png"])


def test_markups_and_sidecars_are_not_foreign(tmp_path):
    markups = {"markups": [{"type": "Fiducial", "controlPoints": [{"label": "a", "position": [1, 2, 3]}]}]}
    sidecar = {"Modality": "MR", "ImageType": ["ORIGINAL"], "ConversionSoftware": "dcm2niix"}
    files = [write(tmp_path / "a.mrk.json", markups), write(tmp_path / "T1w.json", sidecar)]
    refuse_foreign_formats([*files, write(tmp_path / "README", b"Converted from DICOM")])
    assert read_landmarks(files[0]).shapes.size == 3
