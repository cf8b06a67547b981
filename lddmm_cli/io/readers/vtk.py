"""Read the points of a legacy VTK file, in ASCII or binary. Its lines become links, and its polygons faces."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...shapes.topology import Groups, Topology
from ..faults import damage_as_error
from ..landmarks import Landmarks, Links, NoLandmarks, ReadOptions
from ..memory import read_whole

_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "vtktypeint32": ">i4", "vtktypeint64": ">i8"}
_START = re.compile(rb"\s*# vtk DataFile[^\n]*\n([^\n]*)\n\s*(ASCII|BINARY)", re.IGNORECASE)


class _Stream:
    def __init__(self, raw: bytes, at: int, binary: bool) -> None:
        self.raw = raw
        self.at = at
        self.binary = binary

    def seek(self, pattern: str) -> list[str]:
        """Move past the next line that matches, and give its words. None are given if there is no such line."""
        match = re.compile(rb"(?im)^[ \t]*(%b)[ \t\r]*\n" % pattern.encode()).search(self.raw, self.at)
        self.at = match.end() if match else self.at
        return match[1].decode().lower().split() if match else []

    def values(self, count: int, kind: str) -> np.ndarray:
        if self.binary:
            values = np.frombuffer(self.raw, _TYPES[kind], count, self.at)
            self.at += values.nbytes
            return values
        cells = self.raw[self.at :].split(maxsplit=count)[:count]
        if len(cells) < count:
            raise InputError(f"it has {len(cells)} of the {count} values that it promises: is it cut short?")
        return np.array([float(cell) for cell in cells])


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    raw = read_whole(path, "reading it", "Is it a mesh, and not landmarks?").removeprefix(b"\xef\xbb\xbf")
    start = _START.match(raw)
    if not start:
        raise InputError("it is not in VTK's legacy format, which starts with `# vtk DataFile`")
    stream = _Stream(raw, start.end(), start[2].upper() == b"BINARY")
    with damage_as_error("a VTK file of points"):
        if not (words := stream.seek(r"POINTS +\d+ +\w+")):
            raise InputError("it has no POINTS")
        if not int(words[1]):
            raise NoLandmarks
        points = stream.values(3 * int(words[1]), words[2]).astype(float).reshape(1, -1, 3)
        links, faces = _links_and_faces(stream, points.shape[1])
    system = re.search(rb"SPACE=(RAS|LPS)", start[1])  # As Slicer writes it
    return Landmarks(
        points, [stem], None, system[1].decode() if system else None, links, topology=Topology(faces=faces)
    )


def _links_and_faces(stream: _Stream, N: int) -> tuple[Links, Groups]:
    """Links are the steps of its lines, and the polygons of two points with which Deformetrica draws a curve."""
    links: list[tuple[int, int]] = []
    faces: list[tuple[int, ...]] = []
    while words := stream.seek(r"(?:LINES|POLYGONS) +\d+ +\d+"):
        for cell in _cells(stream, int(words[1]), int(words[2])):
            if not all(0 <= point < N for point in cell):
                raise InputError(f"its {words[0].upper()} name points that it does not have")
            if words[0] == "lines" or len(cell) == 2:
                links += pairwise(cell)
            else:
                faces += [(cell[0], *edge) for edge in pairwise(cell[1:])]
    return tuple(links), tuple(faces)


def _cells(stream: _Stream, count: int, size: int) -> list[list[int]]:
    if stream.raw[stream.at : stream.at + 7].upper() == b"OFFSETS":  # Since version 5.1
        offsets = stream.values(count, stream.seek(r"OFFSETS +\w+")[1]).astype(int)
        points = stream.values(size, stream.seek(r"CONNECTIVITY +\w+")[1]).astype(int).tolist()
        return [points[a:b] for a, b in pairwise(offsets)]
    values = stream.values(size, "int").astype(int).tolist()
    cells = []
    at = 0
    for _ in range(min(count, size)):
        cells.append(values[at + 1 : at + 1 + values[at]])
        at += 1 + len(cells[-1])
    return cells
