"""Read and write NIfTI through nibabel.

A NIfTI header has room for two affines into RAS, its two forms. The sform may be any affine, and the qform is one whose
axes are at right angles. Each has a code that says what it leads to, or is 0 if the form is absent. Where the two
differ, programs disagree on which to take.
"""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ....notices import warn
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, StoredArray, file_ending
from .image import require_memory_for_image
from .scan import Scan, Volume

if TYPE_CHECKING:
    from nibabel.filebasedimages import SerializableImage
    from nibabel.nifti1 import Nifti1Header, Nifti1Image

_DESCRIPTION = "a NIfTI image"  # How errors name the format

# The header's field xyzt_units has a code for the unit of length in its low three bits, and one for time in the next.
_LENGTH_BITS = 0x07
_TIME_BITS = 0x38
_UNIT_OF_CODE = {1: "m", 2: "mm", 3: "um"}
_CODE_OF_UNIT = {None: 0, "m": 1, "mm": 2, "um": 3}

# The codes of a form
_ABSENT = 0
_SCANNER = 1  # It leads to the scanner's coordinates.
_ALIGNED = 2  # It leads to coordinates that are aligned to something else.

# The distance, in voxels, by which the two forms may differ and still count as one. A round number, not tuned.
_FORM_TOLERANCE = 0.01

# The cosine up to which two axes count as being at right angles. A round number, not tuned.
_RIGHT_ANGLE_TOLERANCE = 1e-4


def import_nibabel(description: str) -> ModuleType:
    """Import and return nibabel. If it is not installed, the error says that `description` needs it."""
    return import_extra("nibabel", "nifti", description)


@contextmanager
def open_image(path: Path, description: str) -> Iterator[Any]:
    """Yield nibabel's image for the file at `path`, with its voxels not yet read, if there is memory for them.

    nibabel chooses the image's class by the file. Any failure in the block is reported as damage to the file, and
    `description` then says what the file should have been, such as "a NIfTI image".
    """
    nibabel = import_nibabel(description)
    with damage_as_error(description), nibabel.imageglobals.LoggingOutputSuppressor():
        image = nibabel.load(path, mmap=False)
        channels = math.prod(map(float, image.shape[3:]))
        require_memory_for_image(image.shape[:3], channels)
        yield image


def save_image(path: Path, image: "SerializableImage", *, compress: bool) -> None:
    """Write one of nibabel's images to `path`, whole or not at all, and through gzip if `compress` is set."""
    content = image.to_bytes()
    if compress:
        # Without the time of writing, the same run gives the same file.
        content = gzip.compress(content, compresslevel=1, mtime=0)
    with open_atomically(path) as file:
        file.write(content)


class Nifti(Scan):
    """Represent a scan or a label map in a NIfTI-1 or NIfTI-2 file."""

    endings = (".nii", ".nii.gz")
    map_ending = ".nii.gz"

    image_class: "type[Nifti1Image]"  # nibabel's class for the file's version of NIfTI
    header: "Nifti1Header"

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in a NIfTI file, in RAS, and keep the header. `reading` helps to choose its form."""
        with open_image(path, _DESCRIPTION) as image:
            if not hasattr(image, "affine"):
                raise InputError("it is CIFTI, which has no grid to warp")
            self.image_class = type(image)
            self.header = image.header

            values = _read_values(image)
            unit = _UNIT_OF_CODE.get(self.header["xyzt_units"] & _LENGTH_BITS)
            intent = self.header.get_intent()[0]
            return Volume(
                values=values,
                spatial_ndim=min(values.ndim, 3),
                affine=_choose_affine(path, self.header, reading),
                system="RAS",
                unit=unit,
                has_labels=intent in ("label", "neuroname"),
            )

    def losses_in_conversion(self) -> list[str]:
        """Name the header's extensions, if it has any, since another format loses them."""
        if self.header.extensions:
            return ["its header's extensions"]
        return []

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Nifti | None", like: Scan) -> list[str]:
        """Write a `volume` as NIfTI, and return an empty list, since nothing is lost.

        The output keeps the header of the scan `source`, if there is one. If the volume lies where the scan `like`
        does, and that is NIfTI too, the output gets both of its forms.
        """
        values = volume.values
        # NIfTI takes the first three axes for space, so any others must come later.
        if values.ndim > volume.spatial_ndim:
            values = volume.values_3d

        if source is None:
            image = import_nibabel(_DESCRIPTION).Nifti1Image(values, affine=None, header=None, dtype=values.dtype)
        else:
            image = source.image_class(values, affine=None, header=source.header, dtype=values.dtype)
        header = image.header

        unit = volume.unit if volume.unit in _CODE_OF_UNIT else "mm"
        time_code = header["xyzt_units"] & _TIME_BITS
        header["xyzt_units"] = time_code | _CODE_OF_UNIT[unit]
        if volume.has_labels and source is None:
            header.set_intent("label")

        is_in_place = like.has_same_affine(volume)
        if is_in_place and isinstance(like, Nifti):
            _copy_forms(like.header, header)
        else:
            code = _SCANNER if is_in_place else _ALIGNED
            _set_forms(header, volume.affine_in("RAS", unit), code)

        save_image(path, image, compress=file_ending(path) == ".nii.gz")
        return []


def _read_values(image: "Nifti1Image") -> StoredArray:
    """Return an image's voxels, after the header's scaling, with at least two axes."""
    values = np.asanyarray(image.dataobj)
    if values.dtype.names:
        raise InputError("its values are colours, and only real numbers can be warped")
    if values.dtype != image.get_data_dtype():  # Whole numbers with a slope would be rounded anew.
        values = values.astype(np.float32)
    if values.ndim < 2:
        values = values[:, None]
    return values


def _choose_affine(path: Path, header: "Nifti1Header", reading: ObjectReadOptions) -> Array:
    """Return the `(4, 4)` affine by which a scan is placed: the form that `reading` names, or else the best one."""
    forms = {}
    if header["sform_code"]:
        forms["sform"] = header.get_sform()
    if header["qform_code"]:
        forms["qform"] = header.get_qform()

    if reading.form:
        if reading.form not in forms:
            raise InputError(f"it has no {reading.form}, which --form names")
        return forms[reading.form]

    if not forms:
        return _guess_affine(path, header, as_slicer=reading.as_slicer)
    if len(forms) == 1:
        (only_form,) = forms.values()
        return only_form
    return _choose_between_forms(path, header, forms, as_slicer=reading.as_slicer)


def _guess_affine(path: Path, header: "Nifti1Header", *, as_slicer: bool) -> Array:
    """Return an affine for a header with neither form, with a warning: 3D Slicer's guess, or else nibabel's."""
    place = "its first voxel is put at the origin, as in 3D Slicer" if as_slicer else "it is centred on the origin"
    warn(f"{path} has neither a qform nor an sform, so {place}, and its left and right are a guess")
    if not as_slicer:
        return header.get_base_affine()

    voxel_size = header["pixdim"][1:4]
    steps_in_ras = voxel_size * [-1, -1, 1]  # Slicer lays the axes along L, P and S.
    return np.diag([*steps_in_ras, 1])


def _choose_between_forms(path: Path, header: "Nifti1Header", forms: dict[str, Array], *, as_slicer: bool) -> Array:
    """Return one of the `forms` of a header that has both, with a warning if they differ.

    nibabel and FSL prefer the sform, and so does this function, unless it is to do `as_slicer` does. 3D Slicer follows
    ITK, which takes the sform only if that leads to the scanner's coordinates and has its axes at right angles.
    """
    sform = forms["sform"]
    qform = forms["qform"]

    # The columns are the indices (i, j, k, 1) of the far end of each axis, and of the first voxel.
    corners = np.diag([*header["dim"][1:4], 1]).astype(float)
    corners[3] = 1
    discrepancy = np.abs((sform - qform) @ corners).max()
    voxel_size = np.abs(qform[:3, :3]).max()
    forms_differ = discrepancy > _FORM_TOLERANCE * voxel_size
    if not forms_differ:
        return sform

    slicer_takes_sform = header["sform_code"] == _SCANNER and _has_right_angles(sform)
    slicer_form = "sform" if slicer_takes_sform else "qform"
    taken_form = slicer_form if as_slicer else "sform"
    rejected_form = "qform" if taken_form == "sform" else "sform"
    warn(
        f"the qform and the sform of {path} differ by up to {discrepancy:.3g}. The {taken_form} is taken; 3D Slicer "
        f"shows the {slicer_form}. If the landmarks were placed by the other, give --form {rejected_form}"
    )
    return forms[taken_form]


def _has_right_angles(affine: Array) -> bool:
    """Tell whether the axes of an affine are at right angles, as a qform needs them."""
    linear = affine[:3, :3]
    directions = linear / np.linalg.norm(linear, axis=0)
    return np.allclose(directions.T @ directions, np.eye(3), atol=_RIGHT_ANGLE_TOLERANCE)


def _copy_forms(source: "Nifti1Header", target: "Nifti1Header") -> None:
    """Copy both forms and their codes, so that every program finds the `target` where it found the `source`."""
    for name in source:
        if name.startswith(("qform_", "sform_", "quatern_", "qoffset_", "srow_")):
            target[name] = source[name]
    target["pixdim"][:4] = source["pixdim"][:4]  # The qform's handedness, and the voxel's size


def _set_forms(header: "Nifti1Header", affine: Array, code: int) -> None:
    """Store an `affine` as both forms, with this `code`. A qform that cannot hold it is marked as absent."""
    header.set_sform(affine, code)
    qform_code = code if _has_right_angles(affine) else _ABSENT
    header.set_qform(affine, qform_code)
