"""Read and write NIfTI through nibabel, and read the pairs of a .hdr and an .img file, which may be NIfTI or Analyze.

Analyze is the older format from whose header NIfTI's grew. It is read as NIfTI, and is not written. `nifti_forms` says
where a NIfTI header puts its voxels.
"""

import gzip
import math
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ....notices import warn
from ...atomic import open_atomically
from ...faults import damage_as_error
from ...text import decode_name
from ..files import ObjectReadOptions, StoredArray, file_ending
from . import nifti_forms
from .image import Segment, require_memory_for_image
from .scan import Scan, Volume

if TYPE_CHECKING:
    from nibabel.filebasedimages import SerializableImage
    from nibabel.nifti1 import Nifti1Header, Nifti1Image

_DESCRIPTION = "a NIfTI or Analyze image"  # How errors name the format

PAIR_ENDING = ".hdr"  # A pair of files goes by the name of its header, so that it counts once among a folder's files.

# The header's field xyzt_units has a code for the unit of length in its low three bits, and one for time in the next.
_LENGTH_BITS = 0x07
_TIME_BITS = 0x38
_UNIT_OF_CODE = {1: "m", 2: "mm", 3: "um"}
_CODE_OF_UNIT = {None: 0, "m": 1, "mm": 2, "um": 3}

# What the values are, for each code of intent that gives them a direction. From nifti1.h, and from 2006 on FSL's.
_DIRECTED_INTENTS = {
    1004: "matrices",
    1005: "tensors",
    1006: "displacements",
    1007: "vectors",
    1008: "coordinates",
    1010: "quaternions",
    **dict.fromkeys((2006, 2007, 2008, 2009), "displacements"),
}
_UNDIRECTED_INTENTS = (2001, 2003, 2004)  # A time series, and colours without and with alpha

# One label's number and name, in the XML that TotalSegmentator and Connectome Workbench put in a header's extension
_LABEL_ELEMENT = re.compile(rb'<Label Key="(\d+)"[^>]*>(?:<!\[CDATA\[)?(.*?)(?:\]\]>)?</Label>')


def import_nibabel(description: str) -> ModuleType:
    """Import and return nibabel. If it is not installed, the error says that `description` needs it."""
    return import_extra("nibabel", "nifti", description)


def save_image(path: Path, image: "SerializableImage", *, compress: bool) -> None:
    """Write one of nibabel's images to `path`, whole or not at all, and through gzip if `compress` is set."""
    content = image.to_bytes()
    if compress:
        # Without the time of writing, the same run gives the same file.
        content = gzip.compress(content, compresslevel=1, mtime=0)
    with open_atomically(path) as file:
        file.write(content)


class Nifti(Scan):
    """Represent a scan or a label map in a NIfTI-1 or NIfTI-2 file, or in a pair of files of NIfTI or Analyze."""

    endings = (".nii", ".nii.gz")
    map_ending = ".nii.gz"

    image_class: "type[Nifti1Image]"  # nibabel's class for the file's version of NIfTI
    header: "Nifti1Header"  # A blank one for Analyze
    is_analyze: bool

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in a NIfTI file, in RAS, and keep the header. `reading` helps to choose its form."""
        nibabel = import_nibabel(_DESCRIPTION)
        with damage_as_error(_DESCRIPTION), nibabel.imageglobals.LoggingOutputSuppressor():
            image = nibabel.load(path, mmap=False)
            if not hasattr(image, "affine"):
                raise InputError("it is CIFTI, which has no grid of voxels")
            values = _read_values(image)

            is_version_2 = isinstance(image.header, nibabel.Nifti2Header)
            self.image_class = nibabel.Nifti2Image if is_version_2 else nibabel.Nifti1Image
            self.is_analyze = not isinstance(image.header, nibabel.Nifti1Header)
            if self.is_analyze:
                self.header = nibabel.Nifti1Header()
                affine = _analyze_affine(image, as_slicer=reading.as_slicer)
            else:
                self.header = image.header
                affine = nifti_forms.choose_affine(path, self.header, _read_stored_pixdim(path, self.header), reading)

            return Volume(
                values=values,
                spatial_ndim=min(values.ndim, 3),
                affine=affine,
                system="RAS",
                unit=_UNIT_OF_CODE.get(self.header["xyzt_units"] & _LENGTH_BITS),
                has_labels=self.header.get_intent()[0] in ("label", "neuroname"),
                segments=_read_segments(self.header),
                directed_values=_name_directed_values(self.header),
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
        does, and that is NIfTI whose header does not contradict itself, the output gets both of its forms.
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
        if is_in_place and isinstance(like, Nifti) and not like.is_analyze and nifti_forms.is_consistent(like.header):
            nifti_forms.copy_forms(like.header, header)
        else:
            code = nifti_forms.SCANNER if is_in_place else nifti_forms.ALIGNED
            nifti_forms.set_forms(header, volume.affine_in("RAS", unit), code)

        save_image(path, image, compress=file_ending(path) == ".nii.gz")
        return []


def _read_values(image: "Nifti1Image") -> StoredArray:
    """Return an image's voxels, after the header's scaling, with at least two axes, if there is memory for them."""
    require_memory_for_image(image.shape[:3], channels=math.prod(map(float, image.shape[3:])))
    try:
        values = np.asanyarray(image.dataobj)
    except FileNotFoundError as error:
        raise InputError(f"the file of its voxels, {error.filename}, does not exist") from None

    if values.dtype.names:
        raise InputError("its values are colours, and only real numbers are read from NIfTI")
    if values.dtype != image.get_data_dtype():  # Whole numbers with a slope would be rounded anew.
        values = values.astype(np.float32)
    if values.ndim < 2:
        values = values[:, None]
    return values


def _read_stored_pixdim(path: Path, header: "Nifti1Header") -> Array:
    """Return `(3,)`: the size of a voxel as the file has it. nibabel corrects that in the `header` which it loads."""
    with import_nibabel(_DESCRIPTION).openers.ImageOpener(path) as file:
        stored_header = type(header)(file.read(header.sizeof_hdr), check=False)
    return stored_header["pixdim"][1:4]


def _analyze_affine(image: "Nifti1Image", *, as_slicer: bool) -> Array:
    """Return the `(4, 4)` affine of an Analyze image, with a warning: 3D Slicer's guess, or else SPM's.

    SPM's comes from the .mat file beside the image, if there is one.
    """
    warn(
        "Analyze files (.hdr and .img) do not say reliably which side is left. Check left and right, above all if the "
        "files came from different programs"
    )
    if as_slicer:
        return nifti_forms.slicers_guess(image.header)
    return image.affine


def _read_segments(header: "Nifti1Header") -> tuple[Segment, ...]:
    """Return the structures that a table in the header's extensions names, other than the background."""
    segments = []
    for extension in header.extensions:
        for label, name in _LABEL_ELEMENT.findall(extension.content):
            if name and int(label) != 0:
                segments.append(Segment(decode_name(name), int(label)))
    return tuple(segments)


def _name_directed_values(header: "Nifti1Header") -> str | None:
    """Return a word for the values if the header gives them a direction, by its intent or by having a fifth axis."""
    intent = int(header["intent_code"])
    if intent in _DIRECTED_INTENTS:
        return _DIRECTED_INTENTS[intent]

    component_count = math.prod(header.get_data_shape()[4:])
    if component_count > 1 and intent not in _UNDIRECTED_INTENTS:
        return "vectors"
    return None
