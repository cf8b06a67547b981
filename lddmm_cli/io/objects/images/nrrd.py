"""Read and write NRRD, with 3D Slicer's segmentations, through pynrrd."""

import io
import math
import os
import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ....notices import warn
from ...faults import damage_as_error
from ...units import MILLIMETRES, unit_of
from ..files import VOXEL_ENDINGS, Reading, ending_of, escaped, staging, unescaped
from .image import require_room
from .scan import Scan, Volume, spatial_affine

_SPACES = {"RAS": "right-anterior-superior", "LPS": "left-posterior-superior", "LAS": "left-anterior-superior"}
_LEFT_FIRST = np.diag([-1.0, 1.0, 1.0, 1.0])  # Between LAS and RAS
# What says where the voxels lie or how they are stored, and is written anew
_REPLACED = re.compile(r"spacings|axis ?m(in|ax)s|units|space (dimension|units)|(byte|line) ?skip|encoding|min|max")


def _library() -> Any:
    return extra("nrrd", "nrrd", "an NRRD image")


class Nrrd(Scan):
    endings = (".nrrd", ".seg.nrrd", ".nhdr")
    map_ending = ".nrrd"

    def read(self, path: Path, reading: Reading) -> Volume:
        library = _library()
        with path.open("rb") as file, damage_as_error("an NRRD image"):
            lines = [escaped(line).decode() for line in takewhile(bytes.strip, iter(file.readline, b""))]
            self.header = header = library.read_header(lines)
            self.spatial = _spatial_axes(header)
            sizes = header["sizes"].tolist()
            require_room([sizes[i] for i in self.spatial], math.prod(map(float, np.delete(sizes, self.spatial))))
            stored = {key: os.fsdecode(unescaped(x.encode())) if key == "data file" else x for key, x in header.items()}
            try:
                values = library.read_data(stored, file, str(path))
            except FileNotFoundError as error:
                raise InputError(f"its data file {error.filename} does not exist") from None
            if "space directions" not in header:
                warn(f"{path} does not say where its voxels lie, so the first is put at the origin, as in 3D Slicer")
            self.space = next((k for k, x in _SPACES.items() if header.get("space", "").lower() in (k.lower(), x)), "")
            affine = _affine(header, self.spatial)
            if len(units := set(map(unit_of, header.get("space units", ()))) - {""}) > 1:
                raise InputError("its axes have different units")
        return Volume(
            np.moveaxis(values, self.spatial, range(len(self.spatial))),
            len(self.spatial),
            _LEFT_FIRST @ affine if self.space == "LAS" else affine,
            "RAS" if self.space in ("RAS", "LAS") else "LPS",  # ITK takes any other space for LPS.
            next((unit for unit in units if unit in MILLIMETRES), None),
            "Segment0_ID" in header or ending_of(path) == ".seg.nrrd",
        )

    def particulars(self) -> list[str]:
        return ["its segments' names and colours"] if "Segment0_ID" in self.header else []

    @classmethod
    def save(cls, path: Path, volume: Volume, source: "Nrrd | None", like: Scan) -> list[str]:
        axes = volume.axes
        further = volume.values.ndim - volume.axes
        header = {key: x for key, x in source.header.items() if not _REPLACED.fullmatch(key)} if source else {}
        spatial = source.spatial if source else list(range(further, further + axes))
        d = len(header["space directions"][spatial[0]]) if "space directions" in header else axes
        affine = _LEFT_FIRST @ volume.affine if source and source.space == "LAS" else volume.affine
        directions = np.full((axes + further, d), np.nan)
        directions[spatial] = affine[:d, :axes].T
        header |= {"space directions": directions, "space origin": affine[:d, 3], "space dimension": d}
        if d == 3:
            header.setdefault("space", _SPACES[volume.system])
        elif volume.system == "RAS":  # A plane has no named space, and is read as LPS.
            header |= {"space directions": -directions, "space origin": -affine[:d, 3]}
        header.setdefault("kinds", ["domain" if i in spatial else "list" for i in range(axes + further)])
        header |= {"space units": [volume.unit] * d} if volume.unit else {}
        if "Segment0_ID" in header:
            header |= _segments(header, volume, bool(source and source.lies_as(volume)))
        _write(path, np.moveaxis(volume.values, range(axes), spatial), header)
        return []


def _spatial_axes(header: dict[str, Any]) -> list[int]:
    count = len(header["sizes"])
    if "space directions" in header:
        axes = [i for i, row in enumerate(header["space directions"]) if row is not None and np.isfinite(row).all()]
    else:
        kinds = header.get("kinds", ["domain"] * count)
        axes = [i for i, kind in enumerate(kinds) if kind in ("domain", "space", "???", "none")][:3]
    if len(axes) not in (2, 3):
        raise InputError(f"it has {len(axes)} axes of space, and must have 2 or 3")
    return axes


def _affine(header: dict[str, Any], spatial: list[int]) -> Array:
    if "space directions" in header:
        linear = np.array([header["space directions"][i] for i in spatial]).T
    else:
        linear = np.diag(
            np.nan_to_num(header["spacings"][spatial], nan=1) if "spacings" in header else [1] * len(spatial)
        )
    if len(linear) > 3:
        raise InputError("its space includes time. Save it with a space of three dimensions")
    return spatial_affine(linear, header.get("space origin", 0))


def _segments(header: dict[str, Any], volume: Volume, in_place: bool) -> dict[str, str]:
    """Slicer reads a segment only within its stated extent, and resamples it to a stated grid."""
    extent = " ".join(f"0 {size - 1}" for size in volume.solid.shape[:3])
    changed = {key: extent for key in header if re.fullmatch(r"Segment\d+_Extent", key)}
    if not in_place:
        changed["Segmentation_ReferenceImageExtentOffset"] = "0 0 0"
        if parameters := header.get(key := "Segmentation_ConversionParameters"):
            changed[key] = re.sub(r"(Reference image geometry\|)[^|]*", r"\1", parameters)
    return changed


def _write(path: Path, values: np.ndarray, header: dict[str, Any]) -> None:
    with staging(path) as staged:
        if staged.suffix == ".nhdr":
            _library().write(str(staged.with_name("a.nhdr")), values, header, compression_level=1)
            content = staged.with_name("a.nhdr").rename(staged).read_bytes()
            data = staged.with_name("a.raw.gz").rename(staged.with_suffix(VOXEL_ENDINGS[".nhdr"]))
            content = content.replace(b": a.raw.gz\n", b": %b\n" % bytes(Path(data.name)))
        else:
            _library().write(file := io.BytesIO(), values, header, compression_level=1)
            content = file.getvalue()
        head, blank, body = content.partition(b"\n\n")
        # Without the time of writing, the same run gives the same file.
        staged.write_bytes(unescaped(re.sub(rb"\n# on .*", b"", head, count=1)) + blank + body)
