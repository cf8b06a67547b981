"""List the landmark formats that can be read, with the reader of each and how its files are recognised.

To add a format, write its reader in a module of its own, and add a line to `FORMATS`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from ..landmarks import Landmarks, ReadOptions
from . import (
    amira,
    arrays,
    delimited,
    excel,
    meshlab,
    morphologika,
    nts,
    pts,
    r,
    r_objects,
    slicer,
    stereomorph,
    tps,
    vtk,
)

# How many of a text's first characters are searched for a format's opening. A round number, not tuned.
_OPENING_LENGTH = 5000


class Rank(IntEnum):
    """Order the formats for a folder that has several. Only its files of the lowest rank are read.

    Meshes and workspaces can therefore lie beside landmarks.
    """

    COMMON = 0
    SPECIALISED = 1  # The landmark formats of single programs, other than TPS and Slicer's
    MESH = 2
    WORKSPACE = 3


@dataclass(frozen=True)
class Format:
    """Describe one format of landmark files: how to recognise a file in it, and how to read one."""

    name: str  # As messages show it
    endings: str  # With spaces between them. Their letter case does not count.
    read: Callable[[Any, str, ReadOptions], Landmarks]  # Takes the text or the path, the stem and the options.
    opening_pattern: str | None = None  # A regular expression for how its text starts, under whatever ending
    is_binary: bool = False  # Whether `read` takes the file's path, rather than its text
    rank: Rank = Rank.COMMON


TABLE = Format("tables", ".csv .tsv .txt .dat .xy .xyz", delimited.read)
EXCEL = Format("Excel", ".xlsx .xlsm", excel.read, is_binary=True)
HDF5 = Format("HDF5", ".h5 .hdf5 .hdf .he5", arrays.read_hdf5, is_binary=True)

# Openings are tried in this order.
FORMATS = [
    TABLE,
    EXCEL,
    Format("TPS", ".tps", tps.read, opening_pattern=tps.OPENING_PATTERN),
    Format("3D Slicer", ".fcsv", slicer.read_fcsv, opening_pattern=slicer.FCSV_OPENING_PATTERN),
    Format("3D Slicer", ".json", slicer.read_json),
    Format("NTSYS", ".nts .dta", nts.read, opening_pattern=nts.OPENING_PATTERN, rank=Rank.SPECIALISED),
    Format(
        "Morphologika",
        ".morphologika",
        morphologika.read,
        opening_pattern=morphologika.OPENING_PATTERN,
        rank=Rank.SPECIALISED,
    ),
    Format("StereoMorph", "", stereomorph.read, opening_pattern=stereomorph.OPENING_PATTERN),
    Format("point lists", ".pts", pts.read, opening_pattern=pts.OPENING_PATTERN, rank=Rank.SPECIALISED),
    Format("ShapeWorks", ".particles .lpts .wpts", delimited.read, rank=Rank.SPECIALISED),
    Format("MeshLab", ".pp", meshlab.read, opening_pattern=meshlab.OPENING_PATTERN, rank=Rank.SPECIALISED),
    Format("Amira", ".landmarkAscii", amira.read, opening_pattern=amira.OPENING_PATTERN, rank=Rank.SPECIALISED),
    Format("VTK", ".vtk", vtk.read, is_binary=True, rank=Rank.MESH),
    Format("R", r_objects.ENDINGS, r.read, is_binary=True, rank=Rank.WORKSPACE),
    Format("NumPy", ".npy", arrays.read_npy, is_binary=True),
    Format("NumPy", ".npz", arrays.read_npz, is_binary=True),
    Format("MATLAB", ".mat", arrays.read_mat, is_binary=True),
    HDF5,
]

# The format of each ending, which is in lower case and has its dot
FORMAT_BY_ENDING = {ending: file_format for file_format in FORMATS for ending in file_format.endings.lower().split()}


def _describe_formats() -> str:
    """Return a sentence that lists every format's name with its endings."""
    endings_by_name: dict[str, list[str]] = {}
    for file_format in FORMATS:
        endings = file_format.endings or ".txt"  # A format with no ending of its own comes as plain text.
        endings_by_name.setdefault(file_format.name, []).append(endings)

    descriptions = [f"{name} ({' '.join(endings)})" for name, endings in endings_by_name.items()]
    return "The known formats are " + ", ".join(descriptions)


KNOWN_FORMATS_SENTENCE = _describe_formats()


def recognise_format(text: str) -> Format | None:
    """Return the format that the start of a file's text shows, or None if it shows none, as a plain table's does."""
    start = text.lstrip()[:_OPENING_LENGTH]
    for file_format in FORMATS:
        if file_format.opening_pattern and re.match(file_format.opening_pattern, start, re.IGNORECASE):
            return file_format
    return None
