"""Build the parts of a result that are values on a surface, as the figures show them."""

import re
from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array
from ..inference.diagnostics.atypicality import Atypicality
from ..io.landmarks import numbered
from ..shapes.alignment.motion import Motion
from ..views.effects import contrasts_of
from ..views.surfaces import ShownSurface
from ..views.variation import modes_of
from .meshes import ValuedSurface
from .study_tables import Columns

OF_SPECIMENS = "departures", "completed"  # These parts have a surface for each specimen.
_ONLY_ON_SURFACES = "modes", "departures"
_ALSO_ON_SURFACES = "template", "effects", "completed"  # In a file of landmarks, these are plain coordinates.
_MODES = 10


def is_on_surface(what: str, as_mesh: bool) -> bool:
    """Tell whether a part is values on a surface, given whether it is to be written as a mesh."""
    return what in _ONLY_ON_SURFACES or (as_mesh and what in _ALSO_ON_SURFACES)


def model_surface(shown: ShownSurface, what: str) -> ValuedSurface:
    """Return the template with its spread, or the mean shape with the `modes` or the `effects` on it."""
    if what == "template":
        return ValuedSurface(what, shown.template, _spread(shown))
    values = _modes(shown) if what == "modes" else _effects(shown)
    return ValuedSurface(what, shown.mean, values)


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


def specimen_surfaces(
    shown: ShownSurface, motions: Mapping[int, Motion | None], found: Atypicality | None
) -> list[ValuedSurface]:
    """Return the surfaces of the specimens in some rows, with their departures if an atypicality is given.

    Each row's motion puts it back in its own coordinates, so that it lies on its scan. A forecast has none.
    """
    surfaces = []
    for row, back in motions.items():
        own = shown.specimen(row, found)
        name = shown.result.names[row]
        size = back.size if back else 1.0
        values: dict[str, Array] = (
            {"predicted": own.predicted.astype(float), "normal_sd": size * own.sd} if not shown.lent else {}
        )
        if found:
            values = {"outward": size * own.heights} | ({} if own.z is None else {"patch_z": own.z}) | values
        surfaces.append(ValuedSurface(name, own.surface.moved(back) if back else own.surface, values))
    return surfaces


def vertex_columns(surfaces: list[ValuedSurface], labels: list[str] | None) -> Columns:
    """Return a table with a row for each vertex of each surface. Vertices without `labels` are numbered."""
    table: Columns = {}
    for each in surfaces:
        points = each.surface.points
        columns = {"shape": np.full(len(points), each.name), "landmark": np.array(labels or numbered(len(points)))}
        for title, values in (columns | dict(zip("xyz", points.T, strict=False)) | each.columns()).items():
            table.setdefault(title, []).extend(values.tolist())
    return table
