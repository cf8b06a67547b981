"""Read 2-D outlines: the shapes of landmark files, or the lines of a mesh that has no faces."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Array
from ..errors import InputError
from ..io.landmarks import format_list
from ..io.objects.images import IMAGE_CLASSES
from ..io.objects.meshes import MESH_CLASSES, Mesh
from ..io.readers import read_including_empty
from ..io.readers.formats import KNOWN_FORMATS_SENTENCE
from ..io.readers.tidy import drop_empty_shapes
from ..notices import note
from ..shapes.surfaces.masks import make_outline
from ..shapes.surfaces.surface import Surface
from .label_maps import Reading

# An outline looks closed if the gap between its ends is at most so many times its longest step. A judgement.
_CLOSING_GAP_IN_STEPS = 2
# It also looks closed if that gap is at most this share of its length. A judgement.
_CLOSING_GAP_SHARE = 0.05
# Lines lie in a plane if they leave it by no more than this share of their extent. It allows for rounded coordinates.
_FLATNESS = 1e-3

_WHAT_REGISTER_TAKES = (
    f"register takes meshes ({' '.join(MESH_CLASSES)}), masks ({' '.join(IMAGE_CLASSES)}), and outlines in 2-D as "
    "tables of points"
)


class Outline(NamedTuple):
    """One shape of a landmark file."""

    name: str
    file: Path
    points: Array  # (P, 2), in order
    is_closed: bool


def read_outlines(spec: DataSpec) -> list[Outline]:
    """Read the shapes of landmark files as 2-D outlines, which may differ in their numbers of points."""
    lenient_spec = replace(spec, ragged=True, match="position", mixed_scales=True)
    try:
        data = drop_empty_shapes(read_including_empty(spec.path, lenient_spec))
    except InputError as error:
        message = str(error).replace(KNOWN_FORMATS_SENTENCE, _WHAT_REGISTER_TAKES)
        raise InputError(message.replace("holds no landmark files", "holds no specimens")) from None

    if data.shapes.shape[2] != 2:
        raise InputError(
            f"{format_list(spec.path, 2)} has points in 3-D but no faces. register takes meshes, label maps, and "
            "outlines in 2-D. If the points lie in a plane, set data.dim: 2"
        )
    shapes = [shape[~np.isnan(shape[:, 0])] for shape in data.shapes]

    closed = spec.closed
    if closed is None:
        closed_share = np.mean([_looks_closed(points) for points in shapes])
        closed = bool(closed_share > 0.5)
        note(f"the outlines are taken as {'closed' if closed else 'open'}. If they are not, set data.closed")

    files = [Path(data.origin(name).file) for name in data.names]
    return [Outline(name, file, points, closed) for name, file, points in zip(data.names, files, shapes, strict=True)]


def outline_of_lines(mesh: Mesh, reading: Reading) -> Surface:
    """Return the lines of a mesh as one outline, in the plane in which they lie."""
    points = _flatten(mesh, reading.in_any_plane)
    curves = []
    for line in mesh.lines:
        if line[0] == line[-1]:
            curves.append(make_outline(points[line[:-1]], closed=True))
            continue

        closed = reading.closed
        if closed is None:
            closed = _looks_closed(points[line])
            note(f"{mesh.path} has a line that is taken as {'closed' if closed else 'open'}. If not, set data.closed")
        curves.append(make_outline(points[line], closed))

    joined = Surface.of_parts(curves)
    return Surface.of(joined.points, joined.cells)


def _flatten(mesh: Mesh, in_any_plane: bool) -> Array:
    """Return `(P, 2)`: a mesh's points without their constant z or, if they may be `in_any_plane`, in that plane."""
    points = np.asarray(mesh.points, float)
    on_lines = points[np.concatenate(mesh.lines)]
    extents = np.ptp(on_lines, axis=0)
    is_constant = extents <= _FLATNESS * extents.max()
    if is_constant[2]:
        return points[:, :2]

    centred = on_lines - on_lines.mean(axis=0)
    _, axes = np.linalg.eigh(centred.T @ centred)
    normal = axes[:, 0]
    if np.ptp(centred @ normal) > _FLATNESS * extents.max():
        raise InputError(f"{mesh.path} has lines that do not lie in a plane, and only flat outlines can be registered")
    if not in_any_plane:
        raise InputError(f"{mesh.path} has lines in another plane than that of x and y. To take them, set data.dim: 2")
    if is_constant.any():
        return np.delete(points, is_constant.argmax(), axis=1)

    # All the files are seen from the same side, or some outlines would be mirrored.
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    first_axis = axes[:, 2]
    return points @ np.column_stack([first_axis, np.cross(normal, first_axis)])


def _looks_closed(points: Array) -> bool:
    """Tell whether an outline `(P, 2)` ends near its start, beside its longest step or its whole length."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    gap = np.linalg.norm(points[-1] - points[0])
    widest_gap = max(_CLOSING_GAP_IN_STEPS * steps.max(initial=0), _CLOSING_GAP_SHARE * steps.sum())
    return bool(gap <= widest_gap)
