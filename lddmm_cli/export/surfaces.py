"""Export what the figures show on a surface. All other parts go to `workflows/export.py`."""

import re
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.landmarks import numbered
from ..io.results.file import ResultFile
from ..outputs.destination import Destination
from ..prepare.own_frame import specimen
from ..runtime.workers import solving, workers
from ..views.atypicality import atypicality_of
from ..views.effects import contrasts_of
from ..views.surfaces import ShownSurface
from ..views.variation import modes_of
from ..warping.lent import Lending
from .meshes import NO_FACES, ValuedSurface, is_mesh, write_meshes
from .parts import Wanted, chosen_rows, require_suitable, run_export, write_table

_ALWAYS = ("modes", "departures")
_AS_MESHES = ("template", "effects", "completed")
_MODES = 10


def export(result: ResultFile, output: Destination, wanted: Wanted, lending: Lending) -> list[Path]:
    """Write a part of a result, and return the files that were written."""
    what = wanted.what
    output = output.reading(lending.files)
    if not (what in _ALWAYS or (what in _AS_MESHES and is_mesh(output.path))):
        if lending.mesh:
            raise InputError("--surface is for a mesh, of --what template, modes, effects, departures or completed")
        return run_export(result, output, wanted)
    require_suitable(output.path, wanted)
    rows = chosen_rows(result, wanted)
    if not (shown := ShownSurface.of(result, lending)):
        raise InputError(NO_FACES)
    if what in ("departures", "completed"):
        surfaces = _specimens(shown, what, rows)
    else:
        values = _modes(shown) if what == "modes" else _effects(shown) if what == "effects" else _spread(shown)
        surfaces = [ValuedSurface(what, shown.template if what == "template" else shown.mean, values)]
    if is_mesh(output.path):
        return write_meshes(output, surfaces, result.coordinate_system)
    return write_table(output, _table(surfaces, None if shown.lent else result.landmark_names))


def _spread(shown: ShownSurface) -> dict[str, Array]:
    return {} if shown.spread is None else {"normal_sd": shown.spread}


def _moved(shown: ShownSurface, name: str, move: Array) -> dict[str, Array]:
    found = shown.displacement(move)
    return {f"{name}_outward": found.heights, name: found.vectors}


def _modes(shown: ShownSurface) -> dict[str, Array]:
    shown.result.require_model()
    modes = modes_of(shown.result, _MODES).modes
    return {key: x for i, mode in enumerate(modes) for key, x in _moved(shown, f"mode{i + 1}", mode).items()}


def _effects(shown: ShownSurface) -> dict[str, Array]:
    result = shown.result
    values = dict[str, Array]()
    design = result.need(result.effects, "--what effects", "test, fit-linear or fit-em, with --effects").design
    for index, (column, contrast) in enumerate(zip(design.columns, contrasts_of(result), strict=True)):
        name = re.sub(r"\W+", "_", column.label).strip("_") or "effect"
        values |= _moved(shown, name := f"{name}_{index + 1}" if name in values else name, contrast.move)
        if (significant := shown.significant(contrast.significant)) is not None and result.landmark_p is not None:
            values |= {f"{name}_p": result.landmark_p[contrast.term], f"{name}_significant": significant.astype(float)}
    return values


def _specimens(shown: ShownSurface, what: str, rows: list[int]) -> list[ValuedSurface]:
    """Each is put back in its own coordinates, so that it lies on its scan."""
    result = shown.result
    found = None
    surfaces = []
    if what == "completed":
        result.need(result.completed, "--what completed", "bridge")
    else:
        result.require_model()
        with workers(None) as pool, solving():
            found = result.need(atypicality_of(result, pool), "--what departures", "bridge, or the fits")
    for row in rows:
        own = shown.specimen(row, found)
        name = result.names[row]
        empty = np.isnan(result.shapes.read(row)).all()
        back = None if empty else specimen(result, name, "--shape").aligning.inverse()
        size = back.size if back else 1.0
        values: dict[str, Array] = (
            {"predicted": own.predicted.astype(float), "normal_sd": size * own.sd} if not shown.lent else {}
        )
        if found:
            values = {"outward": size * own.heights} | ({} if own.z is None else {"patch_z": own.z}) | values
        surfaces.append(ValuedSurface(name, own.surface.moved(back) if back else own.surface, values))
    return surfaces


def _table(surfaces: list[ValuedSurface], labels: list[str] | None) -> dict[str, list[object]]:
    table: dict[str, list[object]] = {}
    for each in surfaces:
        points = each.surface.points
        columns = {"shape": np.full(len(points), each.name), "landmark": np.array(labels or numbered(len(points)))}
        for title, values in (columns | dict(zip("xyz", points.T, strict=False)) | each.columns()).items():
            table.setdefault(title, []).extend(values.tolist())
    return table
