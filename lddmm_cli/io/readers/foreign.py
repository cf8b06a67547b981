"""Recognise the common formats of segmentations that cannot be read, and say how to convert each."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...notices import mute_notices
from ..objects.files import ObjectReadOptions, file_ending
from ..objects.images import IMAGE_CLASSES, Picture
from ..objects.meshes import MESH_CLASSES

# Each completes a sentence that starts with a file's path.
_DICOM = (
    "is a DICOM file, which slddmm does not read. Convert each segmentation to NIfTI or NRRD: a DICOM SEG with "
    "dcmqi's segimage2itkimage, and an RTSTRUCT with dcmrtstruct2nii. A scan must be segmented first, as in 3D Slicer"
)
_LABELME = (
    "holds LabelMe's annotations, which slddmm does not read. Convert the polygons to PNG masks with LabelMe's "
    "labelme2voc.py, and give the folder of masks"
)
_COCO = (
    "holds COCO annotations, which slddmm does not read. Convert each to a PNG mask with annToMask of pycocotools, "
    "and give the folder of masks"
)
_IMAGEJ = (
    "holds ImageJ ROIs, which slddmm does not read. In ImageJ or Fiji, save each as a PNG mask after Edit > Selection "
    "> Create Mask, or as a table of points with File > Save As > XY Coordinates"
)

_DICOM_ENDINGS = (".dcm", ".dicom", ".ima")
_DICOM_MARK = b"DICM"
_DICOM_MARK_START = 128  # The length of the preamble

# Keys that only these formats have. LabelMe's shapes come first in its files, and the size of its image last.
_LABELME_KEY = re.compile(rb'"(shape_type|imagePath|imageHeight)"\s*:')
_COCO_KEY = re.compile(rb'"(iscrowd|category_id|supercategory)"\s*:')

# How much of each end of a JSON file is searched, and how many files of each ending. Round numbers, not tuned.
_SEARCHED_BYTES = 2**16
_SAMPLED_FILE_COUNT = 8

_MAX_MASK_TONES = 24  # A picture with more is taken for a photograph. A judgement.


def refuse_foreign_formats(files: Sequence[Path]) -> None:
    """Refuse the `files` of a path or a folder if their shapes are in DICOM, LabelMe, COCO or ImageJ's ROIs.

    Nothing is refused beside meshes or volumes. Pictures beside annotations are taken for the photographs that were
    annotated, unless some have as few tones as a mask.
    """
    files_by_ending: dict[str, list[Path]] = {}
    for file in files:
        files_by_ending.setdefault(_ending(file), []).append(file)

    pictures = []
    for ending, group in files_by_ending.items():
        if ending in Picture.endings:
            pictures += _sample(group)
        elif ending in MESH_CLASSES or ending in IMAGE_CLASSES:
            return

    for group in files_by_ending.values():
        for file in _sample(group):
            problem = describe_foreign_format(file)
            if not problem:
                continue
            if any(map(_could_be_mask, pictures)):
                return
            raise InputError(f"{file} {problem}")


def describe_foreign_format(file: Path) -> str | None:
    """Return the rest of a sentence about a file, which names its foreign format and the remedy; or else None."""
    ending = _ending(file)
    if ending in _DICOM_ENDINGS:
        return _DICOM
    if ending == ".roi":
        return _IMAGEJ
    if ending not in ("", ".json", ".zip") or not file.is_file():
        return None

    with suppress(OSError, zipfile.BadZipFile):  # The file's own reader reports these.
        if ending == ".json":
            return _describe_json(file)
        if ending == ".zip":
            with zipfile.ZipFile(file) as archive:
                has_rois = any(name.lower().endswith(".roi") for name in archive.namelist())
            return _IMAGEJ if has_rois else None
        with file.open("rb") as stream:
            stream.seek(_DICOM_MARK_START)
            return _DICOM if stream.read(len(_DICOM_MARK)) == _DICOM_MARK else None
    return None


def _ending(file: Path) -> str:
    """Return a file's ending. A number is none, since DICOM files are often named by identifiers such as 1.2.840.7."""
    ending = file_ending(file)
    return "" if ending[1:].isdecimal() else ending


def _sample(files: list[Path]) -> list[Path]:
    """Return a few of the files, spread evenly in the order of their names."""
    step = max(len(files) // _SAMPLED_FILE_COUNT, 1)
    return sorted(files, key=str)[::step]


def _describe_json(file: Path) -> str | None:
    """Describe a JSON file as LabelMe's or COCO's by the keys near its two ends, or return None."""
    with file.open("rb") as stream:
        text = stream.read(_SEARCHED_BYTES)
        stream.seek(max(file.stat().st_size - _SEARCHED_BYTES, 0))
        text += stream.read(_SEARCHED_BYTES)

    if _LABELME_KEY.search(text):
        return _LABELME
    if _COCO_KEY.search(text):
        return _COCO
    return None


def _could_be_mask(picture: Path) -> bool:
    """Tell whether a picture has so few tones that it is no photograph."""
    with suppress(InputError, OSError), mute_notices():
        values = Picture(picture, ObjectReadOptions()).values
        return len(np.unique(values[..., 0])) <= _MAX_MASK_TONES
    return False
