"""Find landmark files, and hand each to the reader of its format. All give `Landmarks`."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, ReadOptions, combine, listing, natural_key, repeated
from ..memory import require_memory
from . import arrays, delimited, excel, slicer, tps
from .text import decode

_BINARY = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_mat,
    ".xlsx": excel.read,
    ".xlsm": excel.read,
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], arrays.read_hdf5),
}
_TEXT = {
    ".tps": tps.read,
    ".fcsv": slicer.read_fcsv,
    ".json": slicer.read_json,
    **dict.fromkeys([".csv", ".tsv", ".txt", ".dat", ".xy", ".xyz"], delimited.read),
}


def find_files(paths: Sequence[str | Path]) -> list[Path]:
    """Expand folders and globs, each in natural order."""
    files: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            found = [x for x in path.iterdir() if x.suffix.lower() in _BINARY | _TEXT and x.name[0] not in ".~"]
        elif path.exists():
            found = [path]
        else:
            # Only the part that does not exist is a pattern: a real folder may have brackets in its name.
            root = next(parent for parent in path.absolute().parents if parent.is_dir())
            pattern = str(path.absolute().relative_to(root))
            found = [root / x for x in glob.glob(pattern, root_dir=root, recursive=True)]
        found = sorted((x for x in found if not x.is_dir()), key=lambda x: natural_key(str(x)))
        if not found:
            problem = "holds no landmark files" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {problem}. Paths in a config are relative to that config")
        files += found
    if twice := repeated(str(file.resolve()) for file in files):
        raise InputError(f"{twice[0]} is listed twice")
    return files


def read_landmarks(paths: str | Path | Sequence[str | Path], options: ReadOptions | None = None) -> Landmarks:
    """Read a file, folder or glob, or a list of them."""
    paths, options = [paths] if isinstance(paths, str | Path) else paths, options or ReadOptions()
    files = find_files(paths)
    parts = [_read_file(file, options) for file in files]
    if repeated(name for part in parts for name in part.names):
        parts = _qualified(parts, files)
    try:
        return _tidied(combine(parts, options), options)
    except InputError as error:
        raise InputError(f"{listing(paths, 2)}: {error}") from None


def as_landmarks(shapes: Any, options: ReadOptions) -> Landmarks:
    """Shapes that are in memory already, checked as a file's would be. A masked value is a missing one."""
    known = shapes if isinstance(shapes, Landmarks) else None
    try:
        with arrays.damage_as_error("an array of numbers (shapes, N, d)"):
            masked = np.ma.asarray(known.shapes if known else shapes)
            array = np.where(masked.mask, np.nan, masked.data) if np.ma.is_masked(masked) else masked.data
        found = arrays.from_array(array, "the array", replace(options, axes=arrays.AXES) if known else options)
        return _tidied(replace(known, shapes=found.shapes) if known else found, options)
    except InputError as error:
        raise InputError(f"shapes: {error}") from None


def _read_file(path: Path, options: ReadOptions) -> Landmarks:
    suffix = path.suffix.lower()
    stem = path.stem[:-4] if path.stem.lower().endswith(".mrk") else path.stem
    try:
        if suffix in _BINARY:
            return _BINARY[suffix](path, stem, options)
        if suffix not in _TEXT and path.is_file() and arrays.is_hdf5(path):
            return arrays.read_hdf5(path, stem, options)
        require_memory(25.0 * path.stat().st_size, "reading it", "Save the shapes as .npy or HDF5")
        text, guessed = decode(path.read_bytes(), options.encoding)
        reader = tps.read if tps.is_tps(text) else _TEXT.get(suffix, delimited.read)
        landmarks = reader(text, stem, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    doubtful = [x for x in landmarks.names + landmarks.landmark_names if x != stem and not x.isascii()]
    if guessed and doubtful:
        warn(f"{path} is not UTF-8, and was read as Windows-1252. If {doubtful[0]!r} is misspelt, set data.encoding")
    return landmarks


def _qualified(parts: list[Landmarks], files: list[Path]) -> list[Landmarks]:
    """Put the file, or failing that its folder too, before names that would otherwise clash."""
    prefixes = [file.name for file in files]
    if repeated(prefixes):
        prefixes = [f"{file.parent.name}/{file.name}" for file in files]
    return [
        replace(part, names=[prefix if len(part.names) == 1 else f"{prefix}:{name}" for name in part.names])
        for part, prefix in zip(parts, prefixes, strict=True)
    ]


def _tidied(landmarks: Landmarks, options: ReadOptions) -> Landmarks:
    shapes = landmarks.shapes
    if twice := repeated(landmarks.names):
        raise InputError(f"more than one shape is named {listing(twice)}")
    if options.missing is not None:
        shapes = np.where((shapes == options.missing).all(2, keepdims=True), np.nan, shapes)
    if shapes.shape[2] == 3 and (options.dim == 2 or np.isnan(shapes[..., 2]).all()):
        z = shapes[..., 2]
        if (np.fmax.reduce(z, axis=1) > np.fmin.reduce(z, axis=1)).any():
            raise InputError("data.dim is 2, but z varies within a shape")
        shapes = shapes[..., :2]
    if options.dim not in (None, shapes.shape[2]):
        raise InputError(f"data.dim is {options.dim}, but the landmarks are {shapes.shape[2]}-D")
    if (huge := (np.abs(shapes) > 1e30).any((1, 2))).any():
        raise InputError(f"shape {landmarks.names[huge.argmax()]} has an infinite or absurdly large coordinate")
    gaps = np.isnan(shapes)
    if gaps.any(2).all():
        raise InputError("it holds no complete landmark")
    if (partial := (gaps.any(2) != gaps.all(2)).any(1)).any():
        names = listing(np.array(landmarks.names)[partial])
        warn(f"landmarks that lack one coordinate count as missing, in {names}")
    return replace(landmarks, shapes=np.where(gaps.any(2, keepdims=True), np.nan, shapes))
