"""Read and write FreeSurfer's scans through nibabel: MGH, and its compressed form MGZ."""

import math
from pathlib import Path

import numpy as np

from ....errors import InputError
from ...faults import damage_as_error
from ..files import ObjectReadOptions, StoredArray, file_ending
from . import nifti
from .image import require_memory_for_image
from .scan import Scan, Volume

_DESCRIPTION = "an MGH image"  # How errors name the format

# The header's fields that describe the acquisition: repetition time, flip angle, echo and inversion time, field of view
_ACQUISITION_FIELDS = ("tr", "flip_angle", "te", "ti", "fov")

# The header's field `version` has the format's version in its lowest byte. Newer releases of FreeSurfer put a code for
# what the values are in the bytes above, so that a label map has 257. The codes are MGZ_INTENT_* in its source.
_VERSION = 1
_LABEL_INTENT = 1
_WARP_INTENTS = (3, 4)


class Mgh(Scan):
    """Represent a scan or a label map in an MGH or MGZ file."""

    endings = (".mgz", ".mgh")
    map_ending = ".mgz"

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in an MGH file, which is always in RAS and millimetres, and keep the header."""
        nibabel = nifti.import_nibabel(_DESCRIPTION)
        with damage_as_error(_DESCRIPTION), nibabel.openers.ImageOpener(path) as file:
            # nibabel's own check would refuse a version that comes with a code.
            header = nibabel.freesurfer.mghformat.MGHHeader.from_fileobj(file, check=False)
            intent, version = divmod(int(header["version"]), 256)
            if version != _VERSION:
                raise ValueError(f"its version is {version}")

            shape = header.get_data_shape()
            require_memory_for_image(shape[:3], channels=math.prod(map(float, shape[3:])))
            self.header = header
            return Volume(
                values=np.asanyarray(nibabel.arrayproxy.ArrayProxy(file, header, mmap=False)),
                spatial_ndim=3,
                affine=header.get_affine().astype(float),
                system="RAS",
                unit="mm",
                has_labels=intent == _LABEL_INTENT,
                directed_values="displacements" if intent in _WARP_INTENTS else None,
            )

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Mgh | None", like: Scan) -> list[str]:
        """Write a `volume` as MGH or MGZ, and return the names of what is lost: double precision, if it had that.

        The output keeps the settings of acquisition of the scan `source`, if there is one. `like` is not needed.
        """
        values = volume.values_3d
        if values.ndim > 4:
            raise InputError(f"it has {values.ndim} axes, and MGH has room for four")
        stored_values = _to_mgh_type(values)

        image = nifti.import_nibabel(_DESCRIPTION).MGHImage(stored_values, volume.affine_in("RAS", "mm"))
        if source is not None:
            for name in _ACQUISITION_FIELDS:
                image.header[name] = source.header[name]
        nifti.save_image(path, image, compress=file_ending(path) == ".mgz")

        if values.dtype == float:
            return ["double precision"]
        return []


def _to_mgh_type(values: StoredArray) -> StoredArray:
    """Convert real numbers to single precision, and whole ones to the narrowest of MGH's types that holds theirs."""
    if values.dtype.kind == "f":
        return values.astype(np.float32)

    for narrow_type in (np.uint8, np.int16):
        if np.can_cast(values.dtype, narrow_type):
            return values.astype(narrow_type)

    converted = values.astype(np.int32)
    if not np.array_equal(converted, values):
        raise InputError("its values are beyond the 32 bits that MGH has")
    return converted
