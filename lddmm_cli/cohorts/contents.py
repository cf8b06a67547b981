"""Read the parts of a specimen from its file, or from a file for each part, before any cleaning."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.specs import ANY_LABEL
from ..errors import InputError
from ..io.any_object import read_object
from ..io.landmarks import format_list
from ..io.objects.files import ObjectReadOptions
from ..io.objects.images import Grid, Image
from ..io.objects.meshes import Mesh
from ..notices import note
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.masks import LabelRegion
from ..shapes.surfaces.surface import Surface
from .label_maps import LabelMap, Occupancy, Reading
from .labels import (
    MAX_AUTOMATIC_PARTS,
    LabelChoice,
    Part,
    PartLabels,
    as_label,
    fold_name,
    list_alternatives,
    list_chosen_parts,
    list_parts,
)
from .outlines import outline_of_lines

# The most structures of one image that are remembered, to compare with other images'. A round bound on the memory.
_MAX_REMEMBERED_STRUCTURES = 256


class Frame(NamedTuple):
    """The coordinates in which a file gives its shapes."""

    system: str | None = None  # "RAS" or "LPS", if the file says
    grid: Grid | None = None  # That of an image
    is_in_pixels: bool | None = None  # For a picture: whether its unit is the pixel, and not the millimetre

    @classmethod
    def of(cls, label_map: LabelMap) -> "Frame":
        """Return the coordinates of an image."""
        return cls(label_map.image.system, label_map.grid, label_map.is_in_pixels)


class RawPart(NamedTuple):
    """One part of a specimen, as its file has it."""

    shape: LabelRegion | Surface
    frame: Frame
    part: Part | None = None  # None for a specimen that is just one mesh or outline
    position: int = 0  # Among the parts that were asked for, from 0

    def in_system(self, system: str | None) -> "RawPart":
        """Return the part in the `system` RAS or LPS. It stays as it is unless both that and its own are known."""
        if not system or self.frame.system in (None, system):
            return self
        if isinstance(self.shape, Surface):
            return self._replace(shape=self.shape.transform(swap_ras_and_lps(self.shape.dimension)))
        to_world = self.shape.to_world.then(swap_ras_and_lps(self.shape.occupancy.ndim))
        return self._replace(shape=replace(self.shape, to_world=to_world))


class Contents(NamedTuple):
    """All that was read for one specimen."""

    parts: list[RawPart]  # Those that it has, of the parts that were asked for
    structures: PartLabels = ()  # All that its label map has, whether or not they were asked for


def swap_ras_and_lps(d: int) -> Motion:
    """Return the motion in d dimensions that converts either system to the other: x and y change their signs."""
    return Motion.of(np.diag([-1.0, -1.0, 1.0][:d]))


def open_file(path: Path, reading: Reading, *, may_be_soft: bool = True) -> LabelMap | RawPart:
    """Read an image as a label map, or a mesh or its lines as a single part. `may_be_soft` is as in `LabelMap`."""
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    content = read_object(path, ObjectReadOptions(form=reading.form, form_option="register.form"))
    if isinstance(content, Image):
        return LabelMap(content, reading, may_be_soft=may_be_soft)

    if isinstance(content, Mesh) and len(content.faces):
        return RawPart(Surface.of(content.points, content.faces), Frame(content.system))
    if isinstance(content, Mesh) and content.lines:
        return RawPart(outline_of_lines(content, reading), Frame())
    raise InputError(f"{path} has points but no faces, and only a surface can be registered")


def read_whole_specimen(path: Path, choice: LabelChoice, reading: Reading) -> Contents:
    """Read a mesh, or the chosen parts of an image. Refuse an image that has none of them."""
    is_listed = bool(list_chosen_parts(choice))
    content = open_file(path, reading, may_be_soft=not is_listed)
    if isinstance(content, RawPart):
        return Contents([content])

    requested_parts = content.choose_parts(choice)
    parts = []
    for position, part in enumerate(requested_parts):
        occupancy = content.occupancy_of(part, by_number=not is_listed)
        region = None if occupancy is None else LabelRegion.of(occupancy, content.grid.to_world)
        if region is not None:
            parts.append(RawPart(region, Frame.of(content), part, position))

    if not parts:
        requested = list_parts(Part(part.labels) for part in requested_parts)
        remedy = "Choose among those with register.label"
        if len(content.structures) > MAX_AUTOMATIC_PARTS and not content.image.segments:
            remedy += ". If it is a scan, and those are its grey levels, give its segmentation instead"
        raise InputError(f"{path} has no label {requested}, only {list_parts(content.structures)}. {remedy}")
    return Contents(parts, content.structures[:_MAX_REMEMBERED_STRUCTURES])


def find_part_name(label: int | str, names: list[str]) -> str | None:
    """Return the one of some files' `names` that a label means, or None if it means none."""
    name_by_folded = {fold_name(name): name for name in names}
    for alternative in map(fold_name, list_alternatives(label)):
        if alternative in name_by_folded:
            return name_by_folded[alternative]
    return None


def read_part_files(folder: Path, files: Mapping[str, Path], choice: LabelChoice, reading: Reading) -> Contents:
    """Read the chosen parts of a specimen that has a file for each, by the part's name. An empty mask is no part."""
    names = list(files)
    requested_parts = list_chosen_parts(choice) or tuple(Part((as_label(name),), name) for name in names)
    if choice == ANY_LABEL:
        requested_parts = (Part(tuple(map(as_label, names)), ANY_LABEL),)

    parts = []
    for position, part in enumerate(requested_parts):
        found_names = [find_part_name(label, names) for label in part.labels]
        raw_part = _join_files({name: files[name] for name in found_names if name}, reading)
        if raw_part is None:
            continue
        if not part.name and len(found_names) == 1:
            part = part._replace(name=str(found_names[0]))
        parts.append(raw_part._replace(part=part, position=position))

    if not parts:
        raise InputError(f"{folder} has no file for {list_parts(requested_parts)}, or only an empty mask")
    return Contents(parts)


def _join_files(files: Mapping[str, Path], reading: Reading) -> RawPart | None:
    """Return all that some files hold as one part, or None if that is nothing. Masks must share their grid."""
    meshes: list[RawPart] = []
    frames: list[Frame] = []
    occupancy: Occupancy | None = None
    for name, path in files.items():
        content = open_file(path, reading)
        if isinstance(content, RawPart):
            meshes.append(content)
            continue
        own_occupancy = _occupancy_of_file(content, name)
        if own_occupancy is None:
            continue
        frames.append(Frame.of(content))
        if not _have_one_grid(frames[0], frames[-1]):
            raise _cannot_join_error(files)
        occupancy = own_occupancy if occupancy is None else np.maximum(occupancy, own_occupancy)

    if meshes and frames:
        raise _cannot_join_error(files)
    if meshes:
        shapes = [mesh.in_system(meshes[0].frame.system).shape for mesh in meshes]
        joined = Surface.of_parts([shape for shape in shapes if isinstance(shape, Surface)])
        return meshes[0]._replace(shape=Surface.of(joined.points, joined.cells))
    if occupancy is None:
        return None

    assert frames[0].grid
    region = LabelRegion.of(occupancy, frames[0].grid.to_world)
    return None if region is None else RawPart(region, frames[0])


def _occupancy_of_file(label_map: LabelMap, name: str) -> Occupancy | None:
    """Return what the file of the part `name` fills: its structure of that name if it has one, and else all of them."""
    if label_map.has_name(as_label(name)):
        return label_map.occupancy_of(Part((as_label(name),)), by_number=False)
    if not label_map.structures:
        return None

    if len(label_map.structures) > MAX_AUTOMATIC_PARTS:
        raise InputError(
            f"{label_map.path} has too many different values to be the mask of one part. If it is a scan, choose the "
            "other files by name with register.label"
        )
    if len(label_map.structures) > 1:
        note(f"{label_map.path} is one part, so its labels are joined")
    (whole,) = label_map.choose_parts(ANY_LABEL)
    return label_map.occupancy_of(whole, by_number=True)


def _have_one_grid(first: Frame, second: Frame) -> bool:
    """Tell whether two images have the same voxels in the same places, to within the rounding of a header."""
    assert first.grid
    assert second.grid
    if first.grid.shape != second.grid.shape or first.system != second.system:
        return False
    corners = np.vstack([np.zeros(len(first.grid.shape)), np.diag(first.grid.shape)])
    in_second_grid = second.grid.to_world.inverse()(first.grid.to_world(corners))
    return bool(np.allclose(in_second_grid, corners, atol=0.01))


def _cannot_join_error(files: Mapping[str, Path]) -> InputError:
    """Return the error for files that are to be one part, but are neither all meshes nor all masks on one grid."""
    return InputError(
        f"{format_list(files.values(), 3)} cannot be joined into one part, since they are not on one grid. Make each a "
        "part of its own in register.label"
    )
