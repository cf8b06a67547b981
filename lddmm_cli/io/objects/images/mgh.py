"""Read and write FreeSurfer's scans through nibabel: MGH, and its compressed form MGZ."""

from pathlib import Path

import numpy as np

from ....errors import InputError
from ..files import ObjectReadOptions, StoredArray, file_ending
from . import nifti
from .scan import Scan, Volume

_DESCRIPTION = "an MGH image"  # How errors name the format

# The header's fields that describe the acquisition: repetition time, flip angle, echo and inversion time, field of view
_ACQUISITION_FIELDS = ("tr", "flip_angle", "te", "ti", "fov")


class Mgh(Scan):
    """Represent a scan or a label map in an MGH or MGZ file."""

    endings = (".mgz", ".mgh")
    map_ending = ".mgz"

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in an MGH file, which is always in RAS and millimetres, and keep the header."""
        with nifti.open_image(path, _DESCRIPTION) as image:
            self.header = image.header
            values = np.asanyarray(image.dataobj)
            return Volume(values, spatial_ndim=3, affine=image.affine, system="RAS", unit="mm")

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
