"""Read 3D Slicer's markups, in the legacy .fcsv and in .mrk.json.

A markup is a list of points or a curve, and Slicer calls its points "control points". An .fcsv file holds one markup,
and a JSON file may hold several. Each markup states whether its coordinates are RAS or LPS.
"""

import json
import re
from typing import Any

import numpy as np

from ...errors import InputError
from ...shapes.topology import SlidingCurve, Topology
from ..labels import warn_if_labels_out_of_order
from ..landmarks import Landmarks, NoLandmarksError, ReadOptions, labels_if_distinct
from .combine import combine
from .curves import declare_curves
from .delimited import split_rows
from .numerals import parse_numbers
from .tables.body import Cells

_JsonObject = dict[str, Any]

FCSV_OPENING_PATTERN = r"# Markups fiducial file"

# Older versions of Slicer write the coordinate system as a number.
_COORDINATE_SYSTEMS = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_UNIT_IN_MILLIMETRES = {"mm": 1.0, "um": 1e-3}

_DEFAULT_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_UNPLACED_FCSV_STATUSES = ("0", "1", "3")  # That of a point that has been placed is 2.

# A line such as `# CoordinateSystem = LPS`, which a spreadsheet may have put in quotes
_FCSV_SETTING = re.compile(r'"?#\s*(?P<key>\w+)\s*=(?P<value>.*)')

# The label that Slicer gives to a new point, such as F-3
_AUTOMATIC_LABEL = re.compile(r"(?P<list_name>.*)-(?P<number>\d+)")


def read_fcsv(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of an .fcsv file as one 3-D shape, named `stem`. A point that was never placed is missing."""
    lines = [line.strip() for line in text.split("\n")]

    settings = _read_fcsv_settings(lines)
    if "coordinatesystem" not in settings:
        raise InputError("it has no line `# CoordinateSystem = RAS` or `= LPS`. Add the one that is true")
    column_list = settings.get("columns", _DEFAULT_FCSV_COLUMNS)
    titles = [title.strip(' "').lower() for title in column_list.split(",")]
    if not {"x", "y", "z"} <= set(titles):
        raise InputError("its `# columns` line lacks x, y or z")

    rows = _split_fcsv_rows(lines)
    if not rows:
        raise NoLandmarksError

    needed_titles = {"x", "y", "z", "label"} & set(titles)
    coordinates = []
    labels = []
    for number, row in rows:
        cell_by_title = dict(zip(titles, row, strict=False))
        if not needed_titles <= set(cell_by_title):
            raise InputError(f"line {number} has {len(row)} cells where {len(titles)} are expected")

        # Slicer 5 appends two untitled cells, of which the first is the point's status.
        has_status = len(row) == len(titles) + 2
        if has_status and row[-2] in _UNPLACED_FCSV_STATUSES:
            coordinates += ["nan"] * 3
        else:
            coordinates += [cell_by_title[axis] for axis in "xyz"]
        labels.append(cell_by_title.get("label", "").strip())

    def locate(index: int) -> str:
        number, _ = rows[index // 3]
        return f"line {number}"

    points = parse_numbers(coordinates, locate, options.decimal, likely_decimal=".")
    return Landmarks(
        points.reshape(1, -1, 3),
        [stem],
        labels=_comparable_labels(labels, stem, options),
        coordinate_system=_parse_coordinate_system(settings["coordinatesystem"]),
    )


def _read_fcsv_settings(lines: list[str]) -> dict[str, str]:
    """Return the value of each line `# key = value`, under its key in lower case."""
    settings = {}
    for line in lines:
        match = _FCSV_SETTING.fullmatch(line)
        if match:
            settings[match["key"].lower()] = match["value"].strip(' ,"')
    return settings


def _split_fcsv_rows(lines: list[str]) -> list[tuple[int, Cells]]:
    """Return the line number and the cells of each point."""
    # Comments are blanked and not removed, so that the other lines keep their numbers.
    point_lines = ["" if line.lstrip('"').startswith("#") else line for line in lines]
    numbered_rows = enumerate(split_rows(point_lines, ","), start=1)
    return [(number, row) for number, row in numbered_rows if any(row)]


def read_json(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of a .mrk.json file, in millimetres. A point that was never placed is missing.

    The markups make one shape, named `stem`, with its curves. But if all have the same labels, each is a shape.
    """
    try:
        markups = [markup for markup in json.loads(text)["markups"] if markup.get("controlPoints")]
        parts = []
        for position, markup in enumerate(markups, start=1):
            name = str(markup.get("name") or position)
            parts.append(_read_markup(markup, name, stem, options))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
    except InputError:
        raise
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError):
        raise InputError("it is not a Slicer markups file: each control point needs a position of 3 numbers") from None

    if not parts:
        raise NoLandmarksError
    if _are_separate_shapes(markups, parts):
        return combine(parts, options)
    return _join_markups(parts, stem, options)


def _read_markup(markup: _JsonObject, name: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read one markup as a shape with this `name`. The `stem` names its file in a warning."""
    unit = markup.get("coordinateUnits", "mm")
    if isinstance(unit, list):  # A coded term, which starts with the unit's symbol
        unit = unit[0]
    if unit not in _UNIT_IN_MILLIMETRES:
        raise InputError(f"the coordinateUnits {unit!r} are neither mm nor um")

    control_points = markup["controlPoints"]
    N = len(control_points)
    positions = [_read_position(point) for point in control_points]
    points = np.array(positions, float).reshape(1, N, 3) * _UNIT_IN_MILLIMETRES[unit]

    markup_type = markup.get("type", "")
    if "Curve" in markup_type:
        # Along a curve the order counts, and a point put in later has a label out of sequence.
        labels = None
        is_closed = markup_type == "ClosedCurve" and N > 2
        curve = SlidingCurve(tuple(range(N)), is_closed)
        topology = Topology((curve.point_sequence,))
    else:
        written_labels = [str(point.get("label", "")) for point in control_points]
        labels = _comparable_labels(written_labels, stem, options)
        topology = Topology()

    system = _parse_coordinate_system(markup.get("coordinateSystem", "LPS"))
    return Landmarks(points, [name], labels=labels, coordinate_system=system, topology=topology)


def _read_position(control_point: _JsonObject) -> list[float]:
    """Return a control point's three coordinates, which are NaN if it has not been placed."""
    status = control_point.get("positionStatus") or "defined"
    status = status.strip().lower()
    if status == "defined":
        return control_point["position"]
    if status in ("undefined", "preview", "missing"):
        return [np.nan] * 3
    raise InputError(f"the positionStatus {status!r} is none of defined, undefined, preview and missing")


def _are_separate_shapes(markups: list[_JsonObject], parts: list[Landmarks]) -> bool:
    """Tell whether several markups have the same landmarks again and again, and so are shapes, not parts of one."""
    if len(parts) == 1:
        return False
    if not all(part.labels and part.labels == parts[0].labels for part in parts):
        return False

    # The parts' automatic labels have lost their lists' names, so the labels are compared as they were written too.
    written_label_lists = set()
    for markup in markups:
        written_labels = [point.get("label") for point in markup["controlPoints"]]
        written_label_lists.add(json.dumps(written_labels))
    return len(written_label_lists) == 1


def _join_markups(parts: list[Landmarks], stem: str, options: ReadOptions) -> Landmarks:
    """Put the markups' points end to end as one shape, in the first one's coordinate system.

    If there are several, each label starts with its markup's position, as in `2:nasion`.
    """
    system = parts[0].coordinate_system
    points = np.concatenate([part.in_system(system).shapes for part in parts], axis=1)

    curves = []
    prefixed_labels = []
    offset = 0
    for position, part in enumerate(parts, start=1):
        for curve in part.topology.curves:
            curves.append([offset + point for point in curve])
        prefixed_labels += [f"{position}:{label}" for label in part.landmark_names]
        offset += part.shapes.shape[1]

    labels = parts[0].labels if len(parts) == 1 else prefixed_labels
    landmarks = Landmarks(points, [stem], labels=labels, coordinate_system=system)
    return declare_curves(landmarks, curves, options)


def _parse_coordinate_system(name: object) -> str:
    key = str(name).upper()
    if key not in _COORDINATE_SYSTEMS:
        raise InputError(f"the coordinate system {name!r} is neither RAS nor LPS")
    return _COORDINATE_SYSTEMS[key]


def _comparable_labels(labels: list[str], stem: str, options: ReadOptions) -> list[str] | None:
    """Return labels that can be matched with another file's, or None if they do not tell the points apart.

    Slicer's automatic labels are `<list name>-<number>`, of which only the number carries over between specimens.
    """
    if not labels_if_distinct(labels):
        return None
    warn_if_labels_out_of_order(labels, stem, options)

    list_names = set()
    numbers = []
    for label in labels:
        match = _AUTOMATIC_LABEL.fullmatch(label)
        if not match:
            return labels
        list_names.add(match["list_name"])
        numbers.append(match["number"])
    return numbers if len(list_names) == 1 else labels
