"""Read the points of a legacy VTK file, in ASCII or binary, as one shape.

The file is a series of sections, each a line such as `POINTS 12 float` followed by its values. LINES and POLYGONS list
"cells", VTK's word for a run of points given by their positions. Lines become links, and curves too if they
are outlines. Polygons become faces.
"""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...shapes.topology import LandmarkGroups, Topology
from ..faults import damage_as_error
from ..landmarks import Landmarks, Links, NoLandmarksError, ReadOptions
from ..memory import read_whole_file
from ..objects.meshes.lines import chain_lines
from .curves import declare_outlines

# NumPy's code for each of VTK's types. Binary values are big-endian.
_BINARY_DTYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "vtktypeint32": ">i4", "vtktypeint64": ">i8"}

_UTF8_BYTE_ORDER_MARK = b"\xef\xbb\xbf"

_HEADER = re.compile(
    rb"\s*# vtk DataFile[^\n]*\n"  # The version
    rb"(?P<title>[^\n]*)\n"
    rb"\s*(?P<encoding>ASCII|BINARY)",
    re.IGNORECASE,
)
_COORDINATE_SYSTEM = re.compile(rb"SPACE=(RAS|LPS)")  # As Slicer writes it in the title

# The lines that start a section
_POINTS_LINE = r"POINTS +\d+ +\w+"  # The number of points, and their type
_CELLS_LINE = r"(?:LINES|POLYGONS) +\d+ +\d+"  # Two counts, which `_read_cells` explains
_OFFSETS_LINE = r"OFFSETS +\w+"  # The type
_CONNECTIVITY_LINE = r"CONNECTIVITY +\w+"  # The type


class _Stream:
    """Move forwards through the bytes of a VTK file, from one section to the next."""

    def __init__(self, raw: bytes, position: int, *, is_binary: bool) -> None:
        self.raw = raw
        self.position = position
        self.is_binary = is_binary

    def find_line(self, pattern: str) -> list[str]:
        """Move past the next line that is all `pattern`, and return its words in lower case, or none if none is."""
        whole_line = re.compile(rb"^[ \t]*(%b)[ \t\r]*\n" % pattern.encode(), re.IGNORECASE | re.MULTILINE)
        match = whole_line.search(self.raw, self.position)
        if not match:
            return []

        self.position = match.end()
        return match[1].decode().lower().split()

    def is_at(self, keyword: bytes) -> bool:
        """Tell whether the next bytes are this upper-case `keyword`, in any letter case."""
        return self.raw[self.position : self.position + len(keyword)].upper() == keyword

    def read_values(self, count: int, vtk_type: str) -> NDArray[np.number]:
        """Return the next `count` values.

        Binary values are moved past, since their bytes could look like a section's line. ASCII ones need not be.
        """
        if self.is_binary:
            values = np.frombuffer(self.raw, _BINARY_DTYPES[vtk_type], count=count, offset=self.position)
            self.position += values.nbytes
            return values

        words = self.raw[self.position :].split(maxsplit=count)[:count]
        if len(words) < count:
            raise InputError(f"it has {len(words)} of the {count} values that it promises: is it cut short?")
        return np.array([float(text) for text in words])


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read a legacy VTK file as one 3-D shape, named `stem`, with its lines as links and its polygons as faces."""
    raw = read_whole_file(path, "reading it", "Is it a mesh, and not landmarks?")
    raw = raw.removeprefix(_UTF8_BYTE_ORDER_MARK)
    header = _HEADER.match(raw)
    if not header:
        raise InputError("it is not in VTK's legacy format, which starts with `# vtk DataFile`")

    stream = _Stream(raw, header.end(), is_binary=header["encoding"].upper() == b"BINARY")
    with damage_as_error("a VTK file of points"):
        words = stream.find_line(_POINTS_LINE)
        if not words:
            raise InputError("it has no POINTS")
        _, count, vtk_type = words
        if int(count) == 0:
            raise NoLandmarksError

        coordinates = stream.read_values(3 * int(count), vtk_type)
        points = coordinates.astype(float).reshape(1, -1, 3)
        links, faces = _read_links_and_faces(stream, N=points.shape[1])

    system_match = _COORDINATE_SYSTEM.search(header["title"])
    system = system_match[1].decode() if system_match else None
    landmarks = Landmarks(points, [stem], coordinate_system=system, links=links, topology=Topology(faces=faces))
    lines = chain_lines([np.array(link) for link in links], points[0])
    return declare_outlines(landmarks, lines, options)


def _read_links_and_faces(stream: _Stream, N: int) -> tuple[Links, LandmarkGroups]:
    """Return the links and the triangles of all the remaining sections, among N points.

    Links are the steps of the lines, and the polygons of two points with which Deformetrica draws a curve. Any other
    polygon is cut into a fan of triangles about its first point.
    """
    links: list[tuple[int, int]] = []
    faces: list[tuple[int, ...]] = []
    while words := stream.find_line(_CELLS_LINE):
        section, count, size = words
        for cell in _read_cells(stream, int(count), int(size)):
            if not all(0 <= point < N for point in cell):
                raise InputError(f"its {section.upper()} name points that it does not have")

            if section == "lines" or len(cell) == 2:
                links += pairwise(cell)
            else:
                faces += [(cell[0], *edge) for edge in pairwise(cell[1:])]
    return tuple(links), tuple(faces)


def _read_cells(stream: _Stream, count: int, size: int) -> list[list[int]]:
    """Return the points of each cell in the section whose line, with this `count` and `size`, was just read.

    Since version 5.1, the section has `count` offsets into a list of `size` points. Before that, it has `count` cells
    in `size` values, and each cell is its length followed by its points.
    """
    if stream.is_at(b"OFFSETS"):
        offset_type = stream.find_line(_OFFSETS_LINE)[1]
        offsets = stream.read_values(count, offset_type).astype(int)
        point_type = stream.find_line(_CONNECTIVITY_LINE)[1]
        points = stream.read_values(size, point_type).astype(int).tolist()
        return [points[start:stop] for start, stop in pairwise(offsets)]

    values = stream.read_values(size, "int").astype(int).tolist()
    cells = []
    position = 0
    for _ in range(min(count, size)):
        length = values[position]
        cell = values[position + 1 : position + 1 + length]
        cells.append(cell)
        position += 1 + len(cell)
    return cells
