"""Define the formats that can be read, and how each is recognised."""

import re
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Format:
    name: str
    endings: str
    read: Callable[[Any, str, ReadOptions], Landmarks]  # Takes the text, or the path if it is `binary`, and the stem.
    opening: str | None = None  # How its text starts, under whatever ending
    binary: bool = False
    # A folder gives its files of the lowest rank, so that meshes and workspaces can lie beside landmarks.
    rank: int = 0


TABLE = Format("tables", ".csv .tsv .txt .dat .xy .xyz", delimited.read)
EXCEL = Format("Excel", ".xlsx .xlsm", excel.read, binary=True)
HDF5 = Format("HDF5", ".h5 .hdf5 .hdf .he5", arrays.read_hdf5, binary=True)
FORMATS = [
    TABLE,
    EXCEL,
    Format("TPS", ".tps", tps.read, r"LM3?\s*="),
    Format("3D Slicer", ".fcsv", slicer.read_fcsv, r"# Markups fiducial file"),
    Format("3D Slicer", ".json", slicer.read_json),
    Format("NTSYS", ".nts .dta", nts.read, nts.OPENING, rank=1),
    Format("Morphologika", ".morphologika", morphologika.read, morphologika.OPENING, rank=1),
    Format("StereoMorph", "", stereomorph.read, r"<shapes[ >]"),
    Format("point lists", ".pts", pts.read, pts.OPENING, rank=1),
    Format("ShapeWorks", ".particles .lpts .wpts", delimited.read, rank=1),
    Format("MeshLab", ".pp", meshlab.read, r"(<\?xml[^>]*>\s*)?<(!DOCTYPE )?PickedPoints", rank=1),
    Format("Amira", ".landmarkAscii", amira.read, r"#\s*(Avizo|AmiraMesh|HyperMesh)( 3D)? (ASCII|BINARY)", rank=1),
    Format("VTK", ".vtk", vtk.read, binary=True, rank=2),
    Format("R", r_objects.ENDINGS, r.read, binary=True, rank=3),
    Format("NumPy", ".npy", arrays.read_npy, binary=True),
    Format("NumPy", ".npz", arrays.read_npz, binary=True),
    Format("MATLAB", ".mat", arrays.read_mat, binary=True),
    HDF5,
]
BY_ENDING = {ending: x for x in FORMATS for ending in x.endings.lower().split()}

_ENDINGS = {x.name: " ".join(y.endings or ".txt" for y in FORMATS if y.name == x.name) for x in FORMATS}
KNOWN = "The known formats are " + ", ".join(f"{name} ({endings})" for name, endings in _ENDINGS.items())


def recognised(text: str) -> Format | None:
    start = text.lstrip()[:5000]
    return next((x for x in FORMATS if x.opening and re.match(x.opening, start, re.IGNORECASE)), None)
