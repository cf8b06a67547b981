"""Read and write NRRD through pynrrd, including 3D Slicer's segmentations.

An NRRD file is a header of text, an empty line, and then the voxels. A header that ends in .nhdr names another file
for the voxels. The axes of space may stand anywhere among the array's axes.
"""

import io
import math
import os
import re
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ....notices import warn
from ...faults import damage_as_error
from ...text import decode_name
from ...units import MILLIMETRES_PER_UNIT, normalise_unit
from ..files import (
    VOXEL_FILE_ENDINGS,
    ObjectReadOptions,
    StoredArray,
    escape_non_ascii,
    file_ending,
    stage_output,
    unescape_non_ascii,
)
from .image import Segment, require_memory_for_image
from .scan import Scan, Volume, spatial_affine

Header = dict[str, Any]  # The header's fields by name, as pynrrd parses them

_DESCRIPTION = "an NRRD image"  # How errors name the format

_SPACE_NAMES = {
    "RAS": "right-anterior-superior",
    "LPS": "left-posterior-superior",
    "LAS": "left-anterior-superior",
}
_SWAP_LAS_AND_RAS = np.diag([-1.0, 1.0, 1.0, 1.0])

# The kinds of axis that may be axes of space, in a header that gives no directions
_SPATIAL_KINDS = ("domain", "space", "???", "none")

# What the values are, by the last word in the kind of an axis that gives them a direction, such as "covariant-vector"
_DIRECTED_KINDS = {
    "vector": "vectors",
    "gradient": "vectors",
    "normal": "vectors",
    "point": "coordinates",
    "quaternion": "quaternions",
    "matrix": "tensors",
}

# The fields that say where the voxels lie or how they are stored, and so are not copied to an output
_OUTDATED_FIELDS = re.compile(
    r"spacings|axis ?m(in|ax)s|units|space (dimension|units)|(byte|line) ?skip|encoding|min|max"
)

_FIRST_SEGMENT_FIELD = "Segment0_ID"  # It marks a header as that of a segmentation.


class Nrrd(Scan):
    """Represent a scan or a segmentation in an NRRD file."""

    endings = (".nrrd", ".seg.nrrd", ".nhdr")
    map_ending = ".nrrd"

    header: Header  # With its text escaped to ASCII
    spatial_axes: list[int]  # Which of the stored array's axes are those of space
    space: str  # RAS, LPS or LAS, or empty if the header names none of these

    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in an NRRD file, with its axes of space first, and keep the header."""
        pynrrd = _import_pynrrd()
        with path.open("rb") as file, damage_as_error(_DESCRIPTION):
            header = pynrrd.read_header(_read_header_lines(file))
            spatial_axes = _find_spatial_axes(header)
            values = _read_voxels(path, file, header, spatial_axes)

            if "space directions" not in header:
                warn(f"{path} does not say where its voxels lie, so the first is put at the origin, as in 3D Slicer")
            space = _read_space(header)
            affine = _read_affine(header, spatial_axes)
            unit = _read_unit(header)

            values = np.moveaxis(values, spatial_axes, range(len(spatial_axes)))
            layers = values.reshape(*values.shape[: len(spatial_axes)], -1)
            segments = _read_segments(path, header, layers)

        self.header = header
        self.spatial_axes = spatial_axes
        self.space = space

        if space == "LAS":
            affine = _SWAP_LAS_AND_RAS @ affine
        return Volume(
            values=values,
            spatial_ndim=len(spatial_axes),
            affine=affine,
            system="RAS" if space in ("RAS", "LAS") else "LPS",  # ITK takes any other space for LPS.
            unit=unit,
            has_labels=_FIRST_SEGMENT_FIELD in header or file_ending(path) == ".seg.nrrd",
            segments=segments,
            directed_values=_name_directed_values(header),
        )

    def losses_in_conversion(self) -> list[str]:
        """Name what a segmentation loses in another format. A plain scan loses nothing."""
        if _FIRST_SEGMENT_FIELD in self.header:
            return ["its segments' names and colours"]
        return []

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Nrrd | None", like: Scan) -> list[str]:
        """Write a `volume` as compressed NRRD, and return an empty list, since nothing is lost.

        The output keeps the fields, the order of axes and the space of the scan `source`, if there is one. Otherwise
        the axes of space come last. `like` is not needed.
        """
        axis_count = volume.values.ndim
        affine = volume.affine
        if source is None:
            header = {}
            spatial_axes = list(range(axis_count - volume.spatial_ndim, axis_count))
        else:
            header = {key: value for key, value in source.header.items() if not _OUTDATED_FIELDS.fullmatch(key)}
            spatial_axes = source.spatial_axes
            if source.space == "LAS":
                affine = _SWAP_LAS_AND_RAS @ affine

        _set_geometry(header, volume, affine, spatial_axes)
        if _FIRST_SEGMENT_FIELD in header:
            is_in_place = source is not None and source.has_same_affine(volume)
            _update_segments(header, volume, is_in_place=is_in_place)

        values = np.moveaxis(volume.values, range(volume.spatial_ndim), spatial_axes)
        _write_files(path, values, header)
        return []


def _import_pynrrd() -> ModuleType:
    """Import and return the optional package pynrrd, or raise an error that names the extra to install."""
    return import_extra("nrrd", "nrrd", _DESCRIPTION)


def _read_header_lines(file: BinaryIO) -> list[str]:
    """Read up to the empty line that ends the header, and return the lines in ASCII, which pynrrd needs."""
    lines = []
    for line in iter(file.readline, b""):
        if not line.strip():
            break
        lines.append(escape_non_ascii(line).decode())
    return lines


def _find_spatial_axes(header: Header) -> list[int]:
    """Return the positions of the two or three axes of space among the stored array's axes."""
    axis_count = len(header["sizes"])
    if "space directions" in header:
        axes = []
        for axis, direction in enumerate(header["space directions"]):
            if direction is not None and np.isfinite(direction).all():
                axes.append(axis)
    else:
        kinds = header.get("kinds", ["domain"] * axis_count)
        candidates = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS]
        axes = candidates[:3]

    if len(axes) not in (2, 3):
        raise InputError(f"it has {len(axes)} axes of space, and must have 2 or 3")
    return axes


def _read_voxels(path: Path, file: BinaryIO, header: Header, spatial_axes: list[int]) -> StoredArray:
    """Return the stored array, if there is memory for it. `file` is `path`, read up to the end of its header."""
    sizes = header["sizes"].tolist()
    grid_shape = [sizes[axis] for axis in spatial_axes]
    channel_shape = np.delete(sizes, spatial_axes)
    require_memory_for_image(grid_shape, math.prod(map(float, channel_shape)))

    # A separate file of voxels must be opened by its true name, and not by the escaped one.
    header = dict(header)
    if "data file" in header:
        header["data file"] = os.fsdecode(unescape_non_ascii(header["data file"].encode()))

    try:
        return _import_pynrrd().read_data(header, file, str(path))
    except FileNotFoundError as error:
        raise InputError(f"its data file {error.filename} does not exist") from None


def _read_space(header: Header) -> str:
    """Return RAS, LPS or LAS if the header names that space, in short or in full, and else an empty string."""
    stated_space = header.get("space", "").lower()
    for short_name, full_name in _SPACE_NAMES.items():
        if stated_space in (short_name.lower(), full_name):
            return short_name
    return ""


def _read_affine(header: Header, spatial_axes: list[int]) -> Array:
    """Return the `(4, 4)` affine in the header's own space, from its directions or else from its spacings."""
    if "space directions" in header:
        directions = [header["space directions"][axis] for axis in spatial_axes]
        linear = np.array(directions).T
    elif "spacings" in header:
        spacings = np.nan_to_num(header["spacings"][spatial_axes], nan=1)
        linear = np.diag(spacings)
    else:
        linear = np.eye(len(spatial_axes))

    if len(linear) > 3:
        raise InputError("its space includes time. Save it with a space of three dimensions")
    return spatial_affine(linear, header.get("space origin", 0))


def _read_unit(header: Header) -> str | None:
    """Return the unit of length that all the axes of space share, or None if the header names no known one."""
    units = {normalise_unit(text) for text in header.get("space units", ())}
    units.discard("")
    if len(units) > 1:
        raise InputError("its axes have different units")

    for unit in units:
        if unit in MILLIMETRES_PER_UNIT:
            return unit
    return None


def _read_segments(path: Path, header: Header, layers: StoredArray) -> tuple[Segment, ...]:
    """Return the segments that 3D Slicer's fields name, in a segmentation whose voxels are `(*grid, layers)`.

    Before version 4.11, Slicer gave each segment a layer of its own, in order, and stated neither layer nor label.
    """
    segments = []
    for key, escaped_name in header.items():
        match = re.fullmatch(r"Segment(\d+)_Name", key)
        if match is None:
            continue

        number = int(match[1])
        stated_label = header.get(f"Segment{number}_LabelValue")
        layer = int(header.get(f"Segment{number}_Layer", 0 if stated_label else number))
        if not 0 <= layer < layers.shape[-1]:
            warn(f"the names in {path} are ignored, since it lacks a layer that they refer to. Save it in 3D Slicer")
            return ()

        label = int(stated_label or max(layers[..., layer].max(), 1))
        name = decode_name(unescape_non_ascii(escaped_name.encode()))
        segments.append(Segment(name, label, layer))
    return tuple(segments)


def _name_directed_values(header: Header) -> str | None:
    """Return a word for the values if the kind of an axis gives them a direction, and else None."""
    for kind in header.get("kinds", ()):
        last_word = kind.lower().split("-")[-1]
        if last_word in _DIRECTED_KINDS:
            return _DIRECTED_KINDS[last_word]
    return None


def _set_geometry(header: Header, volume: Volume, affine: Array, spatial_axes: list[int]) -> None:
    """Put into the `header` where a volume's voxels lie. `affine` is the volume's, in the header's own space."""
    axis_count = volume.values.ndim
    d = volume.spatial_ndim
    if "space directions" in header:  # The source may be a plane in a space of three dimensions.
        d = len(header["space directions"][spatial_axes[0]])

    directions = np.full((axis_count, d), np.nan)
    directions[spatial_axes] = affine[:d, : volume.spatial_ndim].T
    header["space directions"] = directions
    header["space origin"] = affine[:d, 3]
    header["space dimension"] = d

    if d == 3:
        header.setdefault("space", _SPACE_NAMES[volume.system])
    elif volume.system == "RAS":  # A plane has no named space, and is read as LPS.
        header["space directions"] = -directions
        header["space origin"] = -affine[:d, 3]

    if "kinds" not in header:
        header["kinds"] = ["domain" if axis in spatial_axes else "list" for axis in range(axis_count)]
    if volume.unit:
        header["space units"] = [volume.unit] * d


def _update_segments(header: Header, volume: Volume, *, is_in_place: bool) -> None:
    """Change a segmentation's `header` so that 3D Slicer shows the whole of a warped `volume`.

    Slicer reads a segment only within its stated extent, so each extent becomes the whole grid. It also resamples a
    segment to a stated reference grid. That grid is cleared, unless the volume `is_in_place`, where its source lay.
    """
    whole_extent = " ".join(f"0 {size - 1}" for size in volume.values_3d.shape[:3])
    for key in header:
        if re.fullmatch(r"Segment\d+_Extent", key):
            header[key] = whole_extent
    if is_in_place:
        return

    header["Segmentation_ReferenceImageExtentOffset"] = "0 0 0"
    parameters = header.get("Segmentation_ConversionParameters")
    if parameters:
        header["Segmentation_ConversionParameters"] = re.sub(r"(Reference image geometry\|)[^|]*", r"\1", parameters)


def _write_files(path: Path, values: StoredArray, header: Header) -> None:
    """Write an NRRD file at `path`, or a header there and its voxels beside it if the path ends in .nhdr."""
    with stage_output(path) as staged_path:
        if staged_path.suffix == ".nhdr":
            content = _write_detached(staged_path, values, header)
        else:
            buffer = io.BytesIO()
            _import_pynrrd().write(buffer, values, header, compression_level=1)
            content = buffer.getvalue()

        header_text, empty_line, voxels = content.partition(b"\n\n")
        # Without the time of writing, the same run gives the same file.
        header_text = re.sub(rb"\n# on .*", b"", header_text, count=1)
        staged_path.write_bytes(unescape_non_ascii(header_text) + empty_line + voxels)


def _write_detached(header_path: Path, values: StoredArray, header: Header) -> bytes:
    """Write the voxels to a file beside `header_path`, and return the content of a header that names that file.

    pynrrd writes only ASCII in a header, which a file's name need not be. So both files start under a plain name.
    """
    plain_header_path = header_path.with_name("a.nhdr")
    plain_voxel_path = header_path.with_name("a.raw.gz")
    _import_pynrrd().write(str(plain_header_path), values, header, compression_level=1)

    voxel_path = header_path.with_suffix(VOXEL_FILE_ENDINGS[".nhdr"])
    plain_header_path.rename(header_path)
    plain_voxel_path.rename(voxel_path)

    content = header_path.read_bytes()
    return content.replace(b": a.raw.gz\n", b": %b\n" % os.fsencode(voxel_path.name))
