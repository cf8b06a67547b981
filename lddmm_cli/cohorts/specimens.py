"""Read one specimen of a cohort as a surface, from a mesh, a label map or an outline."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.any_object import read_object
from ..io.landmarks import listing
from ..io.objects.images import Image, Picture
from ..io.objects.meshes import Mesh
from ..shapes.surfaces.cleaning import facing_outwards, one_sided, welded, without_strays
from ..shapes.surfaces.descriptors import without_caps
from ..shapes.surfaces.masks import Region, outline
from ..shapes.surfaces.surface import Surface

Labels = tuple[tuple[int, ...], ...]  # Those of each part
ANY = "any"
_MOST_LABELS = 24
_LARGE = 200_000  # Faces
_large = threading.Lock()


class OpenSpecimen(NamedTuple):
    surface: Surface
    dropped: float  # The share of its area that was in stray pieces
    system: str | None
    labels: Labels  # Of the parts that it has
    regions: Sequence[Region]


class SpecimenSource(NamedTuple):
    """Name a file and the labels to take from it, or else an outline that has been read."""

    name: str
    path: Path
    labels: Labels | str | None = None  # None: each as a part
    points: Array | None = None
    closed: bool = True  # Of an outline
    cap_limit: float | None = None  # Of a partial scan, which is opened at its image's edge and at larger flat ends

    @contextmanager
    def opened(self, oriented: bool = True) -> Iterator[OpenSpecimen]:
        """Read the specimen. However many threads there are, only one has a whole scan or a large mesh at a time."""
        with ExitStack() as turn:
            turn.enter_context(_large)
            parts, system, labels, regions = self._read()
            if sum(len(x.cells) for x in parts) < _LARGE:
                turn.close()
            parts = [one_sided(welded(x)) for x in parts]
            if not all(len(x.cells) > 1 for x in parts):
                raise InputError(f"{self.path}: {self.name} has no extent")
            area = sum(x.areas.sum() for x in parts)
            parts = [without_strays(x) for x in parts]
            surface = Surface.of_parts([facing_outwards(x) for x in parts] if oriented else parts)
            del parts
            dropped = 1 - surface.areas.sum() / area
            surface = surface if self.cap_limit is None else without_caps(surface, self.cap_limit)
            yield OpenSpecimen(surface, dropped, system, labels, regions)

    def _read(self) -> tuple[list[Surface], str | None, Labels, list[Region]]:
        if self.points is not None:
            return [outline(self.points, self.closed)], None, (), []
        if self.path.is_file() and not self.path.stat().st_size:
            raise InputError(f"{self.path} is empty")
        if isinstance(found := read_object(self.path), Image):
            labels, regions = self._regions(found)
            return [region.surface(closed=self.cap_limit is None) for region in regions], found.system, labels, regions
        if not isinstance(found, Mesh) or not len(found.faces):
            raise InputError(f"{self.path} has points but no faces, and only a surface can be registered")
        return [Surface.of(found.points, found.faces)], found.system, (), []

    def _regions(self, image: Image) -> tuple[Labels, list[Region]]:
        values = self._label_values(image)
        labels = self.labels if isinstance(self.labels, tuple) else self._labels_in(values)
        regions = {part: region for part in labels if (region := Region.of(values, part, image.grid.to_world))}
        if not regions:
            present = listing(x for (x,) in self._replace(labels=None)._labels_in(values))
            raise InputError(f"{self.path} has no label {listing(x for part in labels for x in part)}, only {present}")
        return tuple(regions), list(regions.values())

    def _label_values(self, image: Image) -> np.ndarray:
        """Give one value for each voxel. A colour becomes the number 0xRRGGBB."""
        values = image.values
        if values.shape[-1] > 1 and not isinstance(image, Picture):
            raise InputError(
                f"{self.path} has {values.shape[-1]} volumes or layers. Save the one with the labels alone"
            )
        if values.shape[-1] < 3 or (values[..., 1:3] == values[..., :1]).all():
            return values[..., 0]
        return values[..., :3] @ np.array([2**16, 2**8, 1])

    def _labels_in(self, values: np.ndarray) -> Labels:
        """List all values but the background, which is the one in all the corners, or else 0."""
        corners = values[np.ix_(*[[0, -1]] * values.ndim)].ravel()
        background = corners[0] if (corners == corners[0]).all() else 0
        found = set[float]()
        for row in values if values.flags.c_contiguous else values.T:
            found |= set(np.unique(row[(row != background) & (row == row)]).tolist())
            if any(x % 1 for x in found):
                raise InputError(f"{self.path} is no label map, since its values are not whole. Threshold it first")
        if not found:
            raise InputError(f"{self.path} is empty: all of it has the value {background}")
        labels = tuple(sorted(map(int, found)))
        if self.labels == ANY:
            return (labels,)
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"{self.path} has {len(labels)} different values. If it is a label map, choose among them with "
                "register.label. If it is a scan or a photograph, segment it first"
            )
        return tuple((x,) for x in labels)
