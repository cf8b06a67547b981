"""Read 3D Slicer markups: the legacy .fcsv, and .mrk.json."""

import json
import re
from typing import Any

import numpy as np

from ...errors import InputError
from ...shapes.topology import SlidingCurve, Topology
from ..labels import warn_of_disorder
from ..landmarks import Landmarks, NoLandmarks, ReadOptions, usable
from .combine import combine
from .curves import with_curves
from .delimited import split
from .text import parse_numbers

_SYSTEMS = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_MILLIMETRES = {"mm": 1.0, "um": 1e-3}


def _system(name: object) -> str:
    if str(name).upper() not in _SYSTEMS:
        raise InputError(f"the coordinate system {name!r} is neither RAS nor LPS")
    return _SYSTEMS[str(name).upper()]


def _labels(labels: list[str], name: str, options: ReadOptions) -> list[str] | None:
    """Return usable labels, or None. Slicer's own are `<list name>-<number>`, and only the number carries over."""
    if not usable(labels):
        return None
    warn_of_disorder(labels, name, options)
    matches = [re.fullmatch(r"(.*)-(\d+)", label) for label in labels]
    automatic = len({match and match[1] for match in matches}) == 1
    return [match[2] if automatic and match else label for match, label in zip(matches, labels, strict=True)]


def read_fcsv(text: str, stem: str, options: ReadOptions) -> Landmarks:
    lines = [line.strip() for line in text.split("\n")]
    settings = {
        match[1].lower(): match[2].strip(' ,"')
        for line in lines
        if (match := re.fullmatch(r'"?#\s*(\w+)\s*=(.*)', line))
    }
    if "coordinatesystem" not in settings:
        raise InputError("it has no line `# CoordinateSystem = RAS` or `= LPS`. Add the one that is true")
    columns = [name.strip(' "').lower() for name in settings.get("columns", _COLUMNS).split(",")]
    if not {"x", "y", "z"} <= set(columns):
        raise InputError("its `# columns` line lacks x, y or z")
    data = ["" if line.lstrip('"').startswith("#") else line for line in lines]
    rows = [(number, row) for number, row in enumerate(split(data, ","), 1) if any(row)]
    if not rows:
        raise NoLandmarks
    cells = []
    labels = []
    for number, row in rows:
        named = dict(zip(columns, row, strict=False))
        if not {"x", "y", "z", "label"} & set(columns) <= set(named):
            raise InputError(f"line {number} has {len(row)} cells where {len(columns)} are expected")
        # Slicer 5 appends two unnamed cells, of which the first is 2 for a point that has been placed.
        placed = len(row) != len(columns) + 2 or row[-2] not in ("0", "1", "3")
        cells += [named[axis] if placed else "nan" for axis in "xyz"]
        labels.append(named.get("label", "").strip())
    points = parse_numbers(cells, lambda i: f"line {rows[i // 3][0]}", options.decimal, ".")
    return Landmarks(
        points.reshape(1, -1, 3), [stem], _labels(labels, stem, options), _system(settings["coordinatesystem"])
    )


def read_json(text: str, stem: str, options: ReadOptions) -> Landmarks:
    try:
        markups = [x for x in json.loads(text)["markups"] if x.get("controlPoints")]
        parts = [_markup(markup, str(markup.get("name") or i + 1), stem, options) for i, markup in enumerate(markups)]
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
    except InputError:
        raise
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError):
        raise InputError("it is not a Slicer markups file: each control point needs a position of 3 numbers") from None
    if not parts:
        raise NoLandmarks
    if len(parts) > 1 and all(part.labels and part.labels == parts[0].labels for part in parts):
        labelled_alike = len({json.dumps([x.get("label") for x in markup["controlPoints"]]) for markup in markups}) == 1
        if labelled_alike:  # The same landmarks again and again are shapes, not parts of one.
            return combine(parts, options)
    system = parts[0].coordinate_system
    starts = np.cumsum([0, *(part.shapes.shape[1] for part in parts)]).tolist()
    points = np.concatenate([part.in_system(system).shapes for part in parts], axis=1)
    curves = [[start + i for i in x] for part, start in zip(parts, starts, strict=False) for x in part.topology.curves]
    whole = Landmarks(points, [stem], parts[0].labels if len(parts) == 1 else _joined(parts), system)
    return with_curves(whole, curves, options)


def _joined(parts: list[Landmarks]) -> list[str]:
    return [f"{i + 1}:{label}" for i, part in enumerate(parts) for label in part.landmark_names]


def _markup(markup: dict[str, Any], name: str, stem: str, options: ReadOptions) -> Landmarks:
    units = markup.get("coordinateUnits", "mm")
    units = units[0] if isinstance(units, list) else units
    if units not in _MILLIMETRES:
        raise InputError(f"the coordinateUnits {units!r} are neither mm nor um")
    controls = markup["controlPoints"]
    positions = [x["position"] if _placed(x) else [np.nan] * 3 for x in controls]
    points = np.array(positions, float).reshape(1, len(controls), 3) * _MILLIMETRES[units]
    # Along a curve the order counts, and a point put in later has a label out of sequence.
    curve = "Curve" in markup.get("type", "")
    labels = None if curve else _labels([str(x.get("label", "")) for x in controls], stem, options)
    run = SlidingCurve(tuple(range(len(controls))), markup.get("type") == "ClosedCurve" and len(controls) > 2)
    topology = Topology((run.listed,) if curve else ())
    return Landmarks(points, [name], labels, _system(markup.get("coordinateSystem", "LPS")), topology=topology)


def _placed(control: dict[str, Any]) -> bool:
    status = (control.get("positionStatus") or "defined").strip().lower()
    if status not in ("defined", "undefined", "preview", "missing"):
        raise InputError(f"the positionStatus {status!r} is none of defined, undefined, preview and missing")
    return status == "defined"
