"""Hand each landmark file to the reader of its format. All give `Landmarks`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...shapes.topology import Topology
from ..faults import damage_as_error, unreadable
from ..landmarks import Landmarks, NoCorrespondence, NoLandmarks, ReadOptions, listing, repeated
from ..memory import read_whole
from ..objects.meshes import read_mesh
from ..origins import Origin
from . import arrays
from .combine import combine
from .files import find_files, stem_of, surface_kind, surface_name
from .formats import BY_ENDING, HDF5, KNOWN, TABLE, recognised
from .gaps import without
from .tables.body import NoTable
from .text import NotText, text_of
from .tidy import tidied, without_empty


def read_landmarks(paths: str | Path | Sequence[str | Path], options: ReadOptions | None = None) -> Landmarks:
    """Read a file, folder or glob, or a list of them. Shapes with no landmarks are left out."""
    return without_empty(read_all([paths] if isinstance(paths, str | Path) else paths, options or ReadOptions()))


def read_all(paths: Sequence[str | Path], options: ReadOptions) -> Landmarks:
    """Keep the shapes that have no landmarks too, so that positions count as they do in the files."""
    files = find_files(paths, options)
    parts = []
    for file in files:
        try:
            part = _read_file(file, options)
            origins = {name: part.origin(name)._replace(file=str(file)) for name in part.names}
            parts.append(replace(part, shapes=without(part.shapes, options.missing), origins=origins))
            _require_same_faces(parts[0], part, options)
        except NoCorrespondence as error:
            raise NoCorrespondence(f"{listing(paths, 2)}: {error}") from None
        except InputError as error:
            if not isinstance(error, NoLandmarks) or len(files) == 1:
                choose = (
                    ". To read only some of a folder's files, give a glob" if file.parent in map(Path, paths) else ""
                )
                raise InputError(f"{file}: {error}{choose}") from None
            parts.append(Landmarks(np.empty((1, 0, 2)), [stem_of(file)], origins={stem_of(file): Origin(str(file))}))
        except OSError as error:
            raise unreadable(file, error) from None
    if repeated(name for part in parts for name in part.names):
        parts = _qualified(parts, files)
    try:
        return tidied(combine(parts, options), options)
    except InputError as error:
        kind = NoCorrespondence if isinstance(error, NoCorrespondence) else InputError
        raise kind(f"{listing(paths, 2)}: {error}") from None


def as_landmarks(shapes: Any, options: ReadOptions) -> Landmarks:
    """Check shapes that are in memory already, as a file's would be. A masked value is a missing one."""
    known = shapes if isinstance(shapes, Landmarks) else None
    try:
        with damage_as_error("an array of numbers (shapes, N, d)"):
            masked = np.ma.asarray(known.shapes if known else shapes)
            array = np.where(masked.mask, np.nan, masked.data) if np.ma.is_masked(masked) else masked.data
        found = arrays.from_array(array, "the array", replace(options, axes=arrays.AXES) if known else options)
        return tidied(replace(known, shapes=found.shapes) if known else found, options)
    except InputError as error:
        raise InputError(f"shapes: {error}") from None


def _read_file(path: Path, options: ReadOptions) -> Landmarks:
    known = BY_ENDING.get(path.suffix.lower())
    stem = stem_of(path)
    if not known and (kind := surface_kind(path)):
        return _read_mesh(path, kind)
    if not known and path.is_file() and arrays.is_hdf5(path):
        known = HDF5
    if known and known.binary:
        return known.read(path, stem, options)
    raw = read_whole(path, "reading it", "Save the shapes as .npy or HDF5")
    try:
        text = text_of(raw, path, options.encoding, remedy="set data.encoding")
        known = recognised(text) or known
        return (known or TABLE).read(text, stem, options)
    except (NoTable, NotText) as error:
        if known:
            raise InputError(f"{error}. Or is it in a format of its own? {KNOWN}") from None
        ending = path.suffix or "of a file with no ending"
        raise InputError(f"the format {ending} is unknown. {KNOWN}. As a table: {error}") from None


def _read_mesh(path: Path, kind: str) -> Landmarks:
    if kind == "image":
        raise NoCorrespondence(f"{path.name} is an image or a label map, which has no landmarks")
    mesh = read_mesh(path)
    name = surface_name(path)
    topology = Topology(faces=tuple(map(tuple, mesh.faces.tolist())))
    return Landmarks(mesh.points[None], [name], None, mesh.system, topology=topology)


def _require_same_faces(first: Landmarks, other: Landmarks, options: ReadOptions) -> None:
    """Meshes that are one template deformed have its faces. Equally many vertices prove nothing."""
    faces = first.topology.faces, other.topology.faces
    if not all(faces) or faces[0] == faces[1] or options.match == "position":
        return
    if len({frozenset(map(frozenset, x)) for x in faces}) > 1:
        raise NoCorrespondence(
            f"the meshes {first.names[0]} and {other.names[0]} have different faces, so their vertices cannot be "
            "taken to correspond. If you know that they do, set data.match: position"
        )


def _qualified(parts: list[Landmarks], files: list[Path]) -> list[Landmarks]:
    """Put the file, or failing that its folder too, before names that would otherwise clash."""
    prefixes = [file.name for file in files]
    if repeated(prefixes):
        prefixes = [f"{file.parent.name}/{file.name}" for file in files]
    return [
        part.renamed([prefix if len(part.names) == 1 else f"{prefix}:{name}" for name in part.names])
        for part, prefix in zip(parts, prefixes, strict=True)
    ]
