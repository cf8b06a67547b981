"""Read and write FreeSurfer's MGH and MGZ, through nibabel."""

from pathlib import Path

import numpy as np

from ....errors import InputError
from ..files import Reading, ending_of
from .nifti import library, loading, save_image
from .scan import Scan, Volume

_KIND = "an MGH image"


class Mgh(Scan):
    endings = (".mgz", ".mgh")
    map_ending = ".mgz"

    def read(self, path: Path, reading: Reading) -> Volume:
        with loading(path, _KIND) as image:
            self.header = image.header
            return Volume(np.asanyarray(image.dataobj), 3, image.affine, "RAS", "mm")

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Mgh | None", like: Scan) -> list[str]:
        values = volume.solid
        if values.ndim > 4:
            raise InputError(f"it has {values.ndim} axes, and MGH has room for four")
        whole = [x for x in (np.uint8, np.int16, np.int32) if np.can_cast(values.dtype, x)] or [np.int32]
        held = values.astype(np.float32 if values.dtype.kind == "f" else whole[0])
        if values.dtype.kind != "f" and not np.array_equal(held, values):
            raise InputError("its values are beyond the 32 bits that MGH has")
        image = library(_KIND).MGHImage(held, volume.affine_in("RAS", "mm"))
        for name in ("tr", "flip_angle", "te", "ti", "fov") if source else ():
            image.header[name] = source and source.header[name]
        save_image(path, image, ending_of(path) == ".mgz")
        return ["double precision"] if values.dtype == float else []
