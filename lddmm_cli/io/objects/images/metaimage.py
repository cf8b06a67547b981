"""Read and write ITK's MetaImage through SimpleITK: .mha, or a header .mhd with its voxels beside it.

An image has n axes, of which the first three at most are those of space. Each voxel may hold a vector besides.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ..files import ObjectReadOptions, StoredArray
from . import itk
from .scan import Scan, Volume, spatial_affine

if TYPE_CHECKING:
    import SimpleITK

_DESCRIPTION = "a MetaImage"  # How errors name the format


class MetaImage(Scan):
    """Represent a scan or a label map in a MetaImage file."""

    endings = (".mha", ".mhd")
    map_ending = ".mha"

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in a MetaImage file, which is in LPS and states no unit, and keep ITK's image."""
        image = itk.read(path, _DESCRIPTION, reader_name="MetaImageIO")
        self.image = image
        n = image.GetDimension()
        d = min(n, 3)

        values = itk.import_simple_itk(_DESCRIPTION).GetArrayFromImage(image)
        linear = np.reshape(image.GetDirection(), (n, n)) * image.GetSpacing()
        affine = spatial_affine(linear[:d, :d], image.GetOrigin()[:d])
        return Volume(
            values=_reverse_axes(values, n),
            spatial_ndim=d,
            affine=affine,
            system="LPS",
            directed_values="vectors" if image.GetNumberOfComponentsPerPixel() > 1 else None,
        )

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "MetaImage | None", like: Scan) -> list[str]:
        """Write a `volume` as a MetaImage, and return the names of the header's fields that could not be copied.

        The output keeps the fields and any further axes of the scan `source`, if there is one. `like` is not needed.
        """
        values = volume.values
        affine = volume.affine_in("LPS", "mm")
        source_image = None if source is None else source.image
        n = volume.spatial_ndim if source_image is None else source_image.GetDimension()
        if values.ndim > n + 1:
            raise InputError(f"it has {values.ndim} axes, and a MetaImage is written with {n + 1} at most")

        has_vectors = values.ndim > n
        image = itk.import_simple_itk(_DESCRIPTION).GetImageFromArray(_reverse_axes(values, n), isVector=has_vectors)
        _set_geometry(image, affine, volume.spatial_ndim, source_image)

        losses = []
        if source_image is not None:
            losses = _copy_fields(source_image, image)
        itk.write(path, image)
        return losses


def _reverse_axes(values: StoredArray, n: int) -> StoredArray:
    """Reverse the order of the first `n` axes, since SimpleITK's arrays are indexed [k, j, i]."""
    return np.moveaxis(values, range(n), range(n)[::-1])


def _set_geometry(image: "SimpleITK.Image", affine: Array, d: int, source: "SimpleITK.Image | None") -> None:
    """Place the `d` axes of space of an `image` by an `affine`. Any further axes are spaced as in the `source`."""
    linear = affine[:d, :d]
    step_lengths = np.linalg.norm(linear, axis=0)

    spacing = list(step_lengths)
    origin = list(affine[:d, 3])
    if source is not None:
        spacing += source.GetSpacing()[d:]
        origin += source.GetOrigin()[d:]

    direction = np.eye(len(spacing))
    direction[:d, :d] = linear / step_lengths

    image.SetSpacing(spacing)
    image.SetOrigin(origin)
    image.SetDirection(direction.ravel().tolist())


def _copy_fields(source: "SimpleITK.Image", target: "SimpleITK.Image") -> list[str]:
    """Copy the header's own fields, and return the names of those that are lost. SimpleITK takes only UTF-8."""
    losses = []
    for key in source.GetMetaDataKeys():
        if key.startswith("ITK_"):  # ITK adds these in reading.
            continue
        try:
            target.SetMetaData(key, source.GetMetaData(key))
        except TypeError:
            losses.append(f"its field {key!a}")
    return losses
