"""Expand folders and globs."""

import glob
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from ...errors import InputError
from ...notices import muted, note, warn
from ..landmarks import ReadOptions, listing, natural_key, repeated
from ..objects.files import ending_of
from ..objects.images import IMAGES
from ..objects.meshes import MESHES, FreeSurfer
from ..receipts import receipt_of
from . import excel
from .formats import BY_ENDING, EXCEL, KNOWN, TABLE, recognised
from .tables.body import NoTable
from .text import text_of

_START = 2**16  # Bytes of a table, by which to tell what it is
_SAMPLE = 8  # Other files, whose names are looked for in it


def find_files(paths: Sequence[str | Path], options: ReadOptions) -> list[Path]:
    """List the files of each path in natural order, and say what is passed over in a folder."""
    others = {Path(x).resolve() for x in options.other_files}
    return _expanded(paths, others, partial(_in_folder, options=options))


def find_surfaces(paths: Sequence[str | Path]) -> list[Path]:
    """List the meshes and images among the files. There are none if the paths name landmarks alone."""
    return list(filter(surface_kind, _expanded(paths, set(), _surfaces_in)))


def surface_kind(path: Path) -> str | None:
    """Tell a `mesh` from an `image`, by its ending or else by its first bytes."""
    if (ending := ending_of(path)) in IMAGES:
        return "image"
    with suppress(OSError):
        if ending in MESHES or (
            path.suffix.lower() not in BY_ENDING and path.is_file() and FreeSurfer.recognises(path)
        ):
            return "mesh"
    return None


def surface_name(path: Path) -> str:
    """Name a specimen by its file. FreeSurfer's files have no ending to take off."""
    return path.name[: -len(ending)] if (ending := ending_of(path)) in IMAGES | MESHES else path.name


def surface_names(files: Sequence[Path]) -> list[str]:
    """Name specimens by their files, or where those repeat by their folders too."""
    names = [surface_name(file) for file in files]
    if repeated(names):
        names = [f"{file.parent.name}/{name}" for file, name in zip(files, names, strict=True)]
    if twice := repeated(names):
        raise InputError(f"more than one file is named {listing(twice)}. Choose one format with a glob, such as *.ply")
    return names


def _surfaces_in(folder: Path, present: list[Path]) -> list[Path]:
    """Choose a folder's meshes, whose textures may lie beside them, or else all its files."""
    if not present:
        raise InputError(f"{folder} holds no files. For those in its folders, give a glob such as {folder}/*/*.nii.gz")
    meshes, images = ([x for x in present if surface_kind(x) == kind] for kind in ("mesh", "image"))
    if meshes and images:
        note(f"{folder} holds {len(meshes)} meshes and {len(images)} images. For the others, give a glob")
    return (meshes if 4 * len(meshes) > len(images) else images) or present


def _expanded(
    paths: Sequence[str | Path], others: set[Path], in_folder: Callable[[Path, list[Path]], list[Path]]
) -> list[Path]:
    files: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            present = [x for x in path.iterdir() if x.name[0] not in ".~" and not x.is_dir()]
            found = in_folder(path, _without_outputs(_besides(present, others)))
        elif path.exists():
            found = [path]
        else:
            # Only the part that does not exist is a pattern: a real folder may have brackets in its name.
            root = next((parent for parent in path.absolute().parents if parent.is_dir()), None)
            pattern = str(path.absolute().relative_to(root)) if root else ""
            matches = [Path(str(root), x) for x in glob.glob(pattern, root_dir=root, recursive=True)]
            found = _without_outputs(_besides(matches, others))
        found = sorted((x for x in found if not x.is_dir()), key=lambda x: natural_key(str(x)))
        if not found:
            raise InputError(f"{path} does not exist. Paths in a config are relative to that config")
        files += found
    if twice := repeated(str(file.resolve()) for file in files):
        raise InputError(f"{twice[0]} is listed twice")
    return files


def stem_of(path: Path) -> str:
    return path.stem[:-4] if path.stem.lower().endswith(".mrk") else path.stem


def _besides(files: list[Path], others: set[Path]) -> list[Path]:
    """Leave out the `others`, unless one of them holds the landmarks too and is all there is."""
    return [x for x in files if not others or x.resolve() not in others] or files


def _without_outputs(files: list[Path]) -> list[Path]:
    """Leave out what slddmm made from a folder or a glob and wrote into it, unless that is all there is."""
    outputs = {file for file in files if (receipt := receipt_of(file)) and receipt.among_inputs}
    if not outputs or len(outputs) == len(files):
        return files
    note(f"these are slddmm's own outputs, and are not read as specimens: {listing(sorted(x.name for x in outputs))}")
    return [file for file in files if file not in outputs]


def _in_folder(folder: Path, present: list[Path], options: ReadOptions) -> list[Path]:
    """Choose the files of the first rank that is there."""
    ranks = {x: BY_ENDING[x.suffix.lower()].rank for x in present if x.suffix.lower() in BY_ENDING}
    surfaces = [x for x in present if x not in ranks and surface_kind(x)]
    if len(surfaces) > 2 * len(ranks) and all(_is_beside_surfaces(x, options) for x in ranks):
        return [x for x in _surfaces_in(folder, surfaces) if x not in ranks]
    if not ranks:
        endings = listing(sorted({x.suffix or x.name for x in present}))
        raise InputError(
            f"{folder} holds no landmark files" + (f" of a known format: {endings}. {KNOWN}" if endings else "")
        )
    if 0 < len(tables := _other_tables(sorted(ranks), options)) < len(ranks):
        ranks = {x: rank for x, rank in ranks.items() if x not in tables}
        warn(f"in {folder}, these hold no landmarks and are passed over: {listing(x.name for x in tables)}")
    first = min(ranks.values())
    found = {x for x, rank in ranks.items() if rank == first}
    stems = set(map(stem_of, found))
    passed = sorted(x for x, rank in ranks.items() if (first, rank) == (0, 1) and x.stem not in stems)
    if passed:
        names = listing((x.name for x in passed), 3)
        pattern = folder / f"*{passed[0].suffix}"
        warn(f"{folder} holds files of several formats, and these are passed over: {names}. For them, name {pattern}")
    local = {x for x in found if _in_world(x) != x and _in_world(x) in found}
    if local:
        note(f"{folder} has ShapeWorks' local and world particles; the world ones are read")
    return list(found - local)


def _is_beside_surfaces(file: Path, options: ReadOptions) -> bool:
    with suppress(InputError, OSError):
        return _is_other_table(file, [], True, options)
    return False


def _other_tables(files: list[Path], options: ReadOptions) -> list[Path]:
    """Find the tables that describe the specimens, or are notes.

    A specimen's own damaged file must still be refused. So a table must name other files, or have a rare ending.
    """
    counts = Counter(x.suffix.lower() for x in files)
    found = []
    sample = files[:: max(len(files) // _SAMPLE, 1)]
    for file in files if len(files) > 1 else ():
        count = counts[file.suffix.lower()]
        with suppress(InputError, OSError):
            stems = [stem_of(x).casefold() for x in sample if x != file]
            if _is_other_table(file, stems, count == 1 or count < max(counts.values()) / 2, options):
                found.append(file)
    return found


def _is_other_table(file: Path, stems: list[str], rare: bool, options: ReadOptions) -> bool:
    if (kind := BY_ENDING[file.suffix.lower()]) is not TABLE or not file.is_file():
        return kind is EXCEL and rare and not excel.has_landmarks(file, options)
    with file.open("rb") as opened:
        start = opened.read(_START)
    with muted():
        text = text_of(start, file, options.encoding)
    text = text if len(start) < _START else text.rpartition("\n")[0]
    naming = sum(stem in text.casefold() for stem in stems if not stem.isdecimal()) > max(len(stems) / 2, 1)
    if not (rare or naming) or recognised(text):
        return False
    try:
        with muted():
            shapes = TABLE.read(text, "", options).names
    except NoTable:
        return True
    return naming and len(shapes) == 1  # Names with two or three numbers each pass for one shape.


def _in_world(path: Path) -> Path:
    """ShapeWorks writes each shape twice: where it was, and aligned."""
    return path.with_name(re.sub(r"\.lpts$", ".wpts", re.sub(r"local\.particles$", "world.particles", path.name)))
