"""Read and write MetaImage, through SimpleITK."""

from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ..files import Reading
from . import itk
from .scan import Scan, Volume, spatial_affine

_KIND = "a MetaImage"


class MetaImage(Scan):
    endings = (".mha", ".mhd")
    map_ending = ".mha"

    def read(self, path: Path, reading: Reading) -> Volume:
        self.image = image = itk.read(path, _KIND, "MetaImageIO")
        n = image.GetDimension()
        values = itk.library(_KIND).GetArrayFromImage(image)
        linear = np.reshape(image.GetDirection(), (n, n)) * image.GetSpacing()
        axes = min(n, 3)
        affine = spatial_affine(linear[:axes, :axes], image.GetOrigin()[:axes])
        return Volume(np.moveaxis(values, range(n), range(n)[::-1]), axes, affine, "LPS")

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "MetaImage | None", like: Scan) -> list[str]:
        axes = volume.axes
        values = volume.values
        affine = volume.affine_in("LPS", "mm")
        n = source.image.GetDimension() if source else axes
        if values.ndim > n + 1:
            raise InputError(f"it has {values.ndim} axes, and a MetaImage is written with {n + 1} at most")
        image = itk.library(_KIND).GetImageFromArray(np.moveaxis(values, range(n), range(n)[::-1]), values.ndim > n)
        spacing, origin = (source.image.GetSpacing(), source.image.GetOrigin()) if source else ((), ())
        lengths = np.linalg.norm(affine[:axes, :axes], axis=0)
        direction = np.eye(n)
        direction[:axes, :axes] = affine[:axes, :axes] / lengths
        image.SetSpacing([*lengths, *spacing[axes:]])
        image.SetOrigin([*affine[:axes, 3], *origin[axes:]])
        image.SetDirection(direction.ravel().tolist())
        losses = _copy_fields(source.image, image) if source else []
        itk.write(path, image)
        return losses


def _copy_fields(source: Any, image: Any) -> list[str]:
    """Copy the header's own fields. SimpleITK takes none that are not UTF-8, so those are named."""
    losses = []
    for key in (x for x in source.GetMetaDataKeys() if not x.startswith("ITK_")):
        try:
            image.SetMetaData(key, source.GetMetaData(key))
        except TypeError:
            losses.append(f"its field {key!a}")
    return losses
