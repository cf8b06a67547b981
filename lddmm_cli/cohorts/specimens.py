"""Read one specimen of a cohort as a surface, from a mesh, a label map or an outline.

A *label map*, or mask, is an image whose voxels hold whole numbers that say what each belongs to. A specimen may have
several *parts*, each of which is matched only to its like. A label map becomes a surface in these steps:

1. Each voxel is given one value, and the labels of each part are chosen.
2. The voxels of each part are cut out as a `LabelRegion`.
3. Each region's boundary is extracted, by marching cubes or in 2-D by marching squares.
4. The boundaries are cleaned as a mesh or an outline would be, and are joined into one `Surface`.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Array
from ..errors import InputError
from ..io.any_object import read_object
from ..io.landmarks import format_list
from ..io.objects.images import Image, Picture
from ..io.objects.meshes import Mesh
from ..shapes.surfaces.cleaning import drop_duplicate_faces, drop_stray_pieces, orient_outwards, weld_points
from ..shapes.surfaces.descriptors import remove_caps
from ..shapes.surfaces.masks import LabelRegion, make_outline
from ..shapes.surfaces.surface import Surface

# For each part, the labels that make it up. ((17,), (10, 49)) is two parts: label 17, and labels 10 and 49 joined.
PartLabels = tuple[tuple[int, ...], ...]
# The choice of labels that joins all but the background into one part.
ANY_LABEL = "any"
# The labels of each part; or `ANY_LABEL`; or None, which makes each label a part of its own.
LabelChoice = PartLabels | str | None

# An image with more different values than this is more likely a scan or a photograph than a label map. A judgement.
_MAX_AUTOMATIC_PARTS = 24
# A mesh with so many faces is held by only one thread at a time, to bound the memory. A round number, not tuned.
_LARGE_FACE_COUNT = 200_000
_large_specimen_lock = threading.Lock()


class OpenSpecimen(NamedTuple):
    """A specimen's cleaned surface, in its own coordinates, with what else its file says."""

    surface: Surface  # All its parts together
    stray_share: float  # The share of its area that was in stray pieces, which were removed
    system: str | None  # "RAS" or "LPS", if the file says
    labels: PartLabels  # Of the parts that it has. Empty unless it is a label map
    regions: Sequence[LabelRegion]  # The voxels of each of those parts


class _RawSpecimen(NamedTuple):
    """A specimen as it was read, before any cleaning. The last three fields are as in `OpenSpecimen`."""

    parts: list[Surface]
    system: str | None
    labels: PartLabels
    regions: list[LabelRegion]


class SpecimenSource(NamedTuple):
    """Where a specimen comes from: a file and the labels to take from it, or else an outline that has been read."""

    name: str  # What messages and results call the specimen
    path: Path  # Its file, which for an outline may hold other specimens too
    labels: LabelChoice = None  # Which labels make up its parts, if it is a label map
    points: Array | None = None  # (P, 2): an outline's points, in order. None if the file is still to be read
    is_closed: bool = True  # Whether an outline's last point is joined to its first
    # None for a whole specimen. A partial scan is left open at its image's edge, and loses any flat end that has more
    # than this share of its area.
    cap_limit: float | None = None

    @contextmanager
    def open(self, *, oriented: bool = True) -> Iterator[OpenSpecimen]:
        """Read and clean the specimen, and yield it for the length of a `with` block.

        Cleaning merges coincident points, and drops duplicate faces and stray pieces. If `oriented`, the faces are
        also turned outwards. However many threads there are, only one holds a whole image or a large mesh at a time.
        """
        with ExitStack() as held_lock:
            held_lock.enter_context(_large_specimen_lock)
            parts, system, labels, regions = self._read()
            face_count = sum(len(part.cells) for part in parts)
            if face_count < _LARGE_FACE_COUNT:
                held_lock.close()

            parts = [drop_duplicate_faces(weld_points(part)) for part in parts]
            if any(len(part.cells) <= 1 for part in parts):
                raise InputError(f"{self.path}: {self.name} has no extent")

            area_with_strays = sum(part.areas.sum() for part in parts)
            parts = [drop_stray_pieces(part) for part in parts]
            if oriented:
                parts = [orient_outwards(part) for part in parts]
            surface = Surface.of_parts(parts)
            del parts  # Else a second copy of the mesh would stay in memory throughout the caller's block.
            stray_share = 1 - surface.areas.sum() / area_with_strays

            if self.cap_limit is not None:
                surface = remove_caps(surface, self.cap_limit)
            yield OpenSpecimen(surface, stray_share, system, labels, regions)

    def _read(self) -> _RawSpecimen:
        """Return the uncleaned surface of each part, whether the specimen is an outline, a label map or a mesh."""
        if self.points is not None:
            polygon = make_outline(self.points, self.is_closed)
            return _RawSpecimen([polygon], system=None, labels=(), regions=[])

        if self.path.is_file() and self.path.stat().st_size == 0:
            raise InputError(f"{self.path} is empty")
        content = read_object(self.path)
        if isinstance(content, Image):
            return self._surfaces_of_label_map(content)

        if not isinstance(content, Mesh) or len(content.faces) == 0:
            raise InputError(f"{self.path} has points but no faces, and only a surface can be registered")
        surface = Surface.of(content.points, content.faces)
        return _RawSpecimen([surface], system=content.system, labels=(), regions=[])

    def _surfaces_of_label_map(self, image: Image) -> _RawSpecimen:
        """Return the boundary of each chosen part that a label map has, in the image's physical coordinates."""
        labels, regions = self._cut_out_regions(image)
        is_whole = self.cap_limit is None
        boundaries = [region.extract_surface(closed=is_whole) for region in regions]
        return _RawSpecimen(boundaries, system=image.system, labels=labels, regions=regions)

    def _cut_out_regions(self, image: Image) -> tuple[PartLabels, list[LabelRegion]]:
        """Return the labels and the voxels of each chosen part that the image has. Refuse an image that has none."""
        values = self._voxel_values(image)
        requested_parts = self._choose_parts(values)

        region_by_part = {}
        for part_labels in requested_parts:
            region = LabelRegion.of(np.isin(values, part_labels), image.grid.to_world)
            if region is not None:
                region_by_part[part_labels] = region

        if not region_by_part:
            present = format_list(flatten_labels(self._each_label_as_part(values)))
            requested = format_list(flatten_labels(requested_parts))
            raise InputError(f"{self.path} has no label {requested}, only {present}")
        return tuple(region_by_part), list(region_by_part.values())

    def _voxel_values(self, image: Image) -> NDArray[np.number]:
        """Return one value for each voxel. A colour becomes the number 0xRRGGBB, unless the whole picture is grey."""
        values = image.values
        channel_count = values.shape[-1]
        if channel_count > 1 and not isinstance(image, Picture):
            raise InputError(f"{self.path} has {channel_count} volumes or layers. Save the one with the labels alone")

        is_grey = channel_count < 3 or (values[..., 1:3] == values[..., :1]).all()
        if is_grey:
            return values[..., 0]
        return values[..., :3] @ np.array([2**16, 2**8, 1])

    def _choose_parts(self, values: NDArray[np.number]) -> PartLabels:
        """Return the labels of each part: as the user chose them, or else from the voxels' `values`."""
        if isinstance(self.labels, tuple):
            return self.labels
        if self.labels == ANY_LABEL:
            return (self._find_labels(values),)
        return self._each_label_as_part(values)

    def _each_label_as_part(self, values: NDArray[np.number]) -> PartLabels:
        """Return a part for each label among the voxels' `values`. Refuse an image that has too many."""
        labels = self._find_labels(values)
        if len(labels) > _MAX_AUTOMATIC_PARTS:
            raise InputError(
                f"{self.path} has {len(labels)} different values. If it is a label map, choose among them with "
                "register.label. If it is a scan or a photograph, segment it first"
            )
        return tuple((label,) for label in labels)

    def _find_labels(self, values: NDArray[np.number]) -> tuple[int, ...]:
        """Return the voxels' distinct values in increasing order, without the background and without NaN.

        An image that is empty, or whose values are not whole numbers, is refused.
        """
        background = _background_label(values)

        # The image is searched a slice at a time, in the order in which it lies in memory.
        slices = values if values.flags.c_contiguous else values.T
        labels: set[float] = set()
        for voxels in slices:
            is_number = voxels == voxels  # False only for NaN
            foreground = voxels[(voxels != background) & is_number]
            labels.update(np.unique(foreground).tolist())
            if any(label % 1 for label in labels):
                raise InputError(f"{self.path} is no label map, since its values are not whole. Threshold it first")

        if not labels:
            raise InputError(f"{self.path} is empty: all of it has the value {background}")
        return tuple(sorted(int(label) for label in labels))


def _background_label(values: NDArray[np.number]) -> np.number | int:
    """Return the value that all the corners of an image share, or 0 if they differ."""
    ends_of_each_axis = [[0, -1]] * values.ndim
    corners = values[np.ix_(*ends_of_each_axis)].ravel()
    if (corners == corners[0]).all():
        return corners[0]
    return 0


def flatten_labels(parts: Sequence[Sequence[int]]) -> list[int]:
    """Return the labels of all the `parts` in one list, in order."""
    labels: list[int] = []
    for part_labels in parts:
        labels.extend(part_labels)
    return labels
