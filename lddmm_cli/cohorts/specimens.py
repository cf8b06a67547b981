"""Read one specimen of a cohort as a surface, from a mesh, a label map or an outline.

A specimen may have several *parts*, each of which is matched only to its like. A label map becomes a surface in these
steps:

1. The labels of each part are chosen, and its voxels are cut out as a `LabelRegion`, in `contents.py`.
2. Each region's boundary is extracted, by marching cubes or in 2-D by marching squares.
3. The boundaries are cleaned as a mesh or an outline would be, and are joined into one `Surface`.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from ..config.specs import ANY_LABEL
from ..core.arrays import Array
from ..errors import InputError
from ..shapes.surfaces.cavities import FilledPart, fill_cavities, fill_region
from ..shapes.surfaces.cleaning import drop_duplicate_faces, drop_stray_pieces, orient_outwards, weld_points
from ..shapes.surfaces.descriptors import remove_caps
from ..shapes.surfaces.masks import LabelRegion, make_outline
from ..shapes.surfaces.surface import Surface
from .contents import Contents, Frame, RawPart, read_part_files, read_whole_specimen
from .label_maps import Reading
from .labels import LabelChoice, PartLabels
from .objects import CutOut

__all__ = ["ANY_LABEL", "OpenSpecimen", "PartLabels", "SpecimenSource"]

# A cavity with less than this share of its part's volume is too small to be matched across a cohort. A judgement.
_MIN_MATCHED_CAVITY_SHARE = 0.05
# A mesh with so many faces is held by only one thread at a time, to bound the memory. A round number, not tuned.
_LARGE_FACE_COUNT = 200_000
_large_specimen_lock = threading.Lock()


class OpenSpecimen(NamedTuple):
    """A specimen's cleaned surface, in its own coordinates, with what else its file says."""

    surface: Surface  # All its parts together
    stray_share: float  # The share of its area that was in stray pieces, which were removed
    system: str | None  # That of the surface and the regions: "RAS" or "LPS", if the file says
    labels: PartLabels  # The parts that it has. Empty if it is just one mesh or outline
    regions: Sequence[LabelRegion]  # The voxels of each of those parts. Empty unless all come from images
    frame: Frame  # The coordinates of its file, from which it may have been converted
    structures: PartLabels  # All that its label map has, whether or not they were chosen
    has_cavity: tuple[bool, ...]  # For each part, whether its file has a cavity that can be matched
    filled_share: float  # The greatest share of any part's volume that is in cavities which were filled


class _CleanPart(NamedTuple):
    """One part after cleaning. The last two fields are as in `OpenSpecimen`."""

    surface: Surface
    stray_area: float
    is_solid: bool  # Whether it had cavities, and all of them were filled
    has_cavity: bool
    filled_share: float


class SpecimenSource(NamedTuple):
    """Where a specimen comes from: a file and the labels to take from it, several files, or what has been read."""

    name: str  # What messages and results call the specimen
    path: Path  # Its file, which may hold other specimens too; or the folder of its `part_files`
    labels: LabelChoice = None  # Which labels, or which of the `part_files`, make up its parts
    points: Array | None = None  # (P, 2): an outline's points, in order. None if the file is still to be read
    is_closed: bool = True  # Whether an outline's last point is joined to its first
    # None for a whole specimen. A partial scan is left open at its image's edge, and loses any flat end that has more
    # than this share of its area.
    cap_limit: float | None = None
    reading: Reading = Reading()
    part_files: Mapping[str, Path] | None = None  # If it has a file for each part: those files, by the parts' names
    cut_out: CutOut | None = None  # Its voxels, if it is one of the many objects in its file
    system: str | None = None  # "RAS" or "LPS", to which it is converted. With None it keeps its file's.
    hollow_parts: frozenset[int] = frozenset()  # The positions, among the chosen parts, of those that keep cavities

    @property
    def files(self) -> list[Path]:
        """Return the files that the specimen comes from."""
        return [self.path] if self.part_files is None else list(self.part_files.values())

    @contextmanager
    def open(self, *, oriented: bool = True) -> Iterator[OpenSpecimen]:
        """Read and clean the specimen, and yield it for the length of a `with` block.

        Cleaning merges coincident points, drops duplicate faces and stray pieces, and fills cavities. If `oriented`,
        the faces are also turned outwards. However many threads there are, only one holds a whole image or a large
        mesh at a time.
        """
        with ExitStack() as held_lock:
            held_lock.enter_context(_large_specimen_lock)
            raw_parts, structures = self._read()
            system = self._choose_system(raw_parts)
            raw_parts = [part.in_system(system) for part in raw_parts]
            surfaces = [self._surface_of(part) for part in raw_parts]
            if sum(len(surface.cells) for surface in surfaces) < _LARGE_FACE_COUNT:
                held_lock.close()

            specimen = self._clean(raw_parts, surfaces, oriented=oriented)
            # Else a second copy of the mesh would stay in memory for the caller's block.
            del raw_parts, surfaces
            yield specimen._replace(system=system, structures=structures)

    def _read(self) -> Contents:
        """Return the uncleaned parts, wherever the specimen comes from."""
        if self.points is not None:
            return Contents([RawPart(make_outline(self.points, self.is_closed), Frame())])
        if self.cut_out:
            return Contents([self.cut_out.to_raw_part()])
        if self.part_files is not None:
            return read_part_files(self.path, self.part_files, self.labels, self.reading)
        return read_whole_specimen(self.path, self.labels, self.reading)

    def _choose_system(self, parts: list[RawPart]) -> str | None:
        """Return the system that the parts are to have: the source's, or else the first that their files state."""
        stated_systems = [part.frame.system for part in parts if part.frame.system]
        if not stated_systems:
            return None
        return self.system or stated_systems[0]

    def _surface_of(self, part: RawPart) -> Surface:
        """Return a part's mesh or outline, or the boundary of its voxels."""
        if isinstance(part.shape, Surface):
            return part.shape
        return part.shape.extract_surface(closed=self.cap_limit is None)

    def _clean(self, raw_parts: list[RawPart], surfaces: list[Surface], *, oriented: bool) -> OpenSpecimen:
        """Clean the surface of each part and join them. The result still lacks its `system` and its `structures`."""
        if len({surface.dimension for surface in surfaces}) > 1:
            raise InputError(f"{self.path} has parts in both 2-D and 3-D. Choose among them with register.label")
        surfaces = [drop_duplicate_faces(weld_points(surface)) for surface in surfaces]
        if any(len(surface.cells) <= 1 for surface in surfaces):
            raise InputError(f"{self.path}: {self.name} has no extent")

        parts = []
        regions = []
        for raw_part, surface in zip(raw_parts, surfaces, strict=True):
            others = [other for other in surfaces if other is not surface]
            is_hollow = raw_part.position in self.hollow_parts
            part = _clean_part(fill_cavities(surface), others, is_hollow=is_hollow, oriented=oriented)
            parts.append(part)
            if isinstance(raw_part.shape, LabelRegion):
                regions.append(fill_region(raw_part.shape) if part.is_solid else raw_part.shape)

        surface = Surface.of_parts([part.surface for part in parts])
        stray_area = sum(part.stray_area for part in parts)
        stray_share = stray_area / (stray_area + surface.areas.sum())
        if self.cap_limit is not None:
            surface = remove_caps(surface, self.cap_limit)

        return OpenSpecimen(
            surface=surface,
            stray_share=stray_share,
            system=None,
            labels=tuple(raw_part.part for raw_part in raw_parts if raw_part.part),
            regions=regions if len(regions) == len(parts) else [],
            frame=raw_parts[0].frame,
            structures=(),
            has_cavity=tuple(part.has_cavity for part in parts),
            filled_share=max(part.filled_share for part in parts),
        )


def _clean_part(filled: FilledPart, others: list[Surface], *, is_hollow: bool, oriented: bool) -> _CleanPart:
    """Drop a part's stray pieces, and give it back the cavities that it keeps.

    A cavity can be matched if it is large, or if one of the `others` lies in it, as a heart's wall holds its blood.
    The part keeps such cavities only if it `is_hollow` in the whole cohort.
    """
    outside = drop_stray_pieces(filled.outside)
    stray_area = filled.outside.areas.sum() - outside.areas.sum()
    if oriented:
        outside = orient_outwards(outside)

    matchable = []
    for cavity in filled.cavities:
        if cavity.share >= _MIN_MATCHED_CAVITY_SHARE or any(map(cavity.holds, others)):
            matchable.append(cavity)
    kept = matchable if is_hollow else []

    surface = outside
    if kept:
        joined = Surface.of_parts([orient_outwards(outside), *(cavity.wall for cavity in kept)])
        surface = Surface.of(joined.points, joined.cells)
    filled_share = filled.share - sum(cavity.share for cavity in kept)
    is_solid = filled.share > 0 and not kept
    return _CleanPart(surface, stray_area, is_solid, bool(matchable), filled_share)
