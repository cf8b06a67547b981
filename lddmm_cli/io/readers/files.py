"""Expand folders and globs."""

import glob
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ...notices import warn
from ..landmarks import listing, natural_key, repeated
from .formats import BY_ENDING, KNOWN

log = logging.getLogger(__name__)


def find_files(paths: Sequence[str | Path], quiet: bool = False) -> list[Path]:
    """The files of each path in natural order. Unless `quiet`, it says what it passes over in a folder."""
    files: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            found = _in_folder(path, quiet)
        elif path.exists():
            found = [path]
        else:
            # Only the part that does not exist is a pattern: a real folder may have brackets in its name.
            root = next((parent for parent in path.absolute().parents if parent.is_dir()), None)
            pattern = str(path.absolute().relative_to(root)) if root else ""
            found = [Path(str(root), x) for x in glob.glob(pattern, root_dir=root, recursive=True)]
        found = sorted((x for x in found if not x.is_dir()), key=lambda x: natural_key(str(x)))
        if not found:
            raise InputError(f"{path} does not exist. Paths in a config are relative to that config")
        files += found
    if twice := repeated(str(file.resolve()) for file in files):
        raise InputError(f"{twice[0]} is listed twice")
    return files


def stem_of(path: Path) -> str:
    return path.stem[:-4] if path.stem.lower().endswith(".mrk") else path.stem


def _in_folder(folder: Path, quiet: bool) -> list[Path]:
    """The files of the first rank that is there."""
    present = [x for x in folder.iterdir() if x.name[0] not in ".~" and not x.is_dir()]
    ranks = {x: BY_ENDING[x.suffix.lower()].rank for x in present if x.suffix.lower() in BY_ENDING}
    if not ranks:
        endings = listing(sorted({x.suffix or x.name for x in present}))
        raise InputError(
            f"{folder} holds no landmark files" + (f" of a known format: {endings}. {KNOWN}" if endings else "")
        )
    first = min(ranks.values())
    found = {x for x, rank in ranks.items() if rank == first}
    stems = set(map(stem_of, found))
    passed = sorted(x for x, rank in ranks.items() if (first, rank) == (0, 1) and x.stem not in stems)
    if passed and not quiet:
        names, pattern = listing((x.name for x in passed), 3), folder / f"*{passed[0].suffix}"
        warn(f"{folder} holds files of several formats, and these are passed over: {names}. For them, name {pattern}")
    local = {x for x in found if _in_world(x) != x and _in_world(x) in found}
    if local and not quiet:
        log.info("%s has ShapeWorks' local and world particles; the world ones are read", folder)
    return list(found - local)


def _in_world(path: Path) -> Path:
    """ShapeWorks writes each shape twice: where it was, and aligned."""
    return path.with_name(re.sub(r"\.lpts$", ".wpts", re.sub(r"local\.particles$", "world.particles", path.name)))
