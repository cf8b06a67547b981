"""Read and write NIfTI, through nibabel."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ....notices import warn
from ...atomic import replacing
from ...faults import damage_as_error
from ..files import Reading, ending_of
from .image import require_room
from .scan import Scan, Volume

_UNITS = {1: "m", 2: "mm", 3: "um"}  # By the low three bits of xyzt_units. The others are for time.
_SCANNER = 1
_ALIGNED = 2
_SAME = 0.01  # Voxels, by which the two forms may differ


def library(kind: str) -> Any:
    return extra("nibabel", "nifti", kind)


@contextmanager
def loading(path: Path, kind: str) -> Iterator[Any]:
    """Open an image that there is room for."""
    nibabel = library(kind)
    with damage_as_error(kind), nibabel.imageglobals.LoggingOutputSuppressor():
        image = nibabel.load(path, mmap=False)
        require_room(image.shape[:3], math.prod(map(float, image.shape[3:])))
        yield image


def save_image(path: Path, image: Any, packed: bool) -> None:
    content = image.to_bytes()
    with replacing(path) as file:
        file.write(gzip.compress(content, 1, mtime=0) if packed else content)


class Nifti(Scan):
    endings = (".nii", ".nii.gz")
    map_ending = ".nii.gz"

    def read(self, path: Path, reading: Reading) -> Volume:
        with loading(path, "a NIfTI image") as image:
            if not hasattr(image, "affine"):
                raise InputError("it is CIFTI, which has no grid to warp")
            self.kind = type(image)
            self.header = image.header
            values = np.asanyarray(image.dataobj)
            if values.dtype.names:
                raise InputError("its values are colours, and only real numbers can be warped")
            if values.dtype != image.get_data_dtype():  # Whole numbers with a slope would be rounded anew.
                values = values.astype(np.float32)
            values = values if values.ndim > 1 else values[:, None]
            unit = _UNITS.get(self.header["xyzt_units"] & 7)
            labelled = self.header.get_intent()[0] in ("label", "neuroname")
            return Volume(values, min(values.ndim, 3), _affine(path, self.header, reading), "RAS", unit, labelled)

    def particulars(self) -> list[str]:
        return ["its header's extensions"] if self.header.extensions else []

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Nifti | None", like: Scan) -> list[str]:
        values = volume.solid if volume.values.ndim > volume.axes else volume.values
        kind = source.kind if source else library("a NIfTI image").Nifti1Image
        image = kind(values, None, source and source.header, dtype=values.dtype)
        header = image.header
        unit = volume.unit if volume.unit in (None, *_UNITS.values()) else "mm"
        header["xyzt_units"] = header["xyzt_units"] & 0x38 | next((x for x in _UNITS if _UNITS[x] == unit), 0)
        if volume.labelled and not source:
            header.set_intent("label")
        if isinstance(like, Nifti) and like.lies_as(volume):
            _copy_place(like.header, header)
        else:
            _set_place(header, volume.affine_in("RAS", unit), _SCANNER if like.lies_as(volume) else _ALIGNED)
        save_image(path, image, ending_of(path) == ".nii.gz")
        return []


def _affine(path: Path, header: Any, reading: Reading) -> Array:
    """Choose between the header's two transforms. nibabel and FSL prefer the sform, and ITK has a rule of its own."""
    forms = {name: getattr(header, f"get_{name}")() for name in ("sform", "qform") if header[f"{name}_code"]}
    if reading.form:
        if reading.form not in forms:
            raise InputError(f"it has no {reading.form}, which --form names")
        return forms[reading.form]
    if not forms:
        place = (
            "its first voxel is put at the origin, as in 3D Slicer"
            if reading.as_slicer
            else "it is centred on the origin"
        )
        warn(f"{path} has neither a qform nor an sform, so {place}, and its left and right are a guess")
        return np.diag([*header["pixdim"][1:4] * [-1, -1, 1], 1]) if reading.as_slicer else header.get_base_affine()
    if len(forms) == 1:
        return next(iter(forms.values()))
    far = np.diag([*header["dim"][1:4], 1]) + np.eye(4)[3][:, None] * [1, 1, 1, 0]
    apart = np.abs((forms["sform"] - forms["qform"]) @ far).max()
    if not apart > _SAME * np.abs(forms["qform"][:3, :3]).max():
        return forms["sform"]
    in_slicer = "sform" if header["sform_code"] == _SCANNER and _is_rigid(forms["sform"]) else "qform"
    taken, other = ("qform", "sform") if reading.as_slicer and in_slicer == "qform" else ("sform", "qform")
    warn(
        f"the qform and the sform of {path} differ by up to {apart:.3g}. The {taken} is taken; 3D Slicer shows the "
        f"{in_slicer}. If the landmarks were placed by the other, give --form {other}"
    )
    return forms[taken]


def _is_rigid(affine: Array) -> bool:
    """Tell whether the axes are at right angles, as a qform needs them."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)


def _copy_place(source: Any, header: Any) -> None:
    """Copy both transforms, so that every program finds the output where it found the `source`."""
    for name in source:
        if name.startswith(("qform_", "sform_", "quatern_", "qoffset_", "srow_")):
            header[name] = source[name]
    header["pixdim"][:4] = source["pixdim"][:4]


def _set_place(header: Any, affine: Array, code: int) -> None:
    header.set_sform(affine, code)
    header.set_qform(affine, code if _is_rigid(affine) else 0)
