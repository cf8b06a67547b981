"""Build the parts of a result that are values on a surface, as the figures show them.

A displacement is exported both as a vector, and as its part along the surface's normals, which is called outward.
"""

import re
from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array
from ..inference.diagnostics.atypicality import Atypicality
from ..io.landmarks import number_labels
from ..shapes.alignment.motion import Motion
from ..views.effects import contrasts_of
from ..views.surfaces import DisplaySurface
from ..views.variation import modes_of
from .meshes import ValuedSurface
from .study_tables import Columns

PARTS_BY_SPECIMEN = "departures", "completed"  # These parts have a surface for each specimen.
_ONLY_ON_SURFACES = "modes", "departures"
_ALSO_ON_SURFACES = "template", "effects", "completed"  # In a file of landmarks, these are plain coordinates.
_MAX_MODES = 10  # A round number, not tuned


def is_on_surface(what: str, as_mesh: bool) -> bool:
    """Tell whether the part `what` is values on a surface, given whether it is to be written as a mesh."""
    return what in _ONLY_ON_SURFACES or (as_mesh and what in _ALSO_ON_SURFACES)


def model_surface(surfaces: DisplaySurface, what: str) -> ValuedSurface:
    """Return the surface of the part `what`, which is "template", "modes" or "effects".

    The template has the shapes' standard deviation along the normals, if that is known. Modes and effects are
    displacements of the mean surface.
    """
    if what == "template":
        spread = {} if surfaces.height_sd is None else {"normal_sd": surfaces.height_sd}
        return ValuedSurface(what, surfaces.template, spread)
    values = _mode_values(surfaces) if what == "modes" else _effect_values(surfaces)
    return ValuedSurface(what, surfaces.mean, values)


def _displacement_values(surfaces: DisplaySurface, name: str, move: Array) -> dict[str, Array]:
    """Return how a `move` `(N, d)` of the landmarks displaces the mean surface: outward, and as vectors."""
    displacement = surfaces.displacement(move)
    return {f"{name}_outward": displacement.heights, name: displacement.vectors}


def _mode_values(surfaces: DisplaySurface) -> dict[str, Array]:
    """Return the displacement by one standard deviation of each of the model's leading modes."""
    surfaces.result.require_model()
    values: dict[str, Array] = {}
    for number, mode in enumerate(modes_of(surfaces.result, _MAX_MODES).modes, start=1):
        values |= _displacement_values(surfaces, f"mode{number}", mode)
    return values


def _effect_values(surfaces: DisplaySurface) -> dict[str, Array]:
    """Return the displacement by each contrast; and if the points were tested, its term's p values and significance."""
    result = surfaces.result
    effects = result.require_section(result.effects, "--what effects", "test, fit-linear or fit-em, with --effects")
    columns_and_contrasts = zip(effects.design.columns, contrasts_of(result), strict=True)

    values: dict[str, Array] = {}
    for number, (column, contrast) in enumerate(columns_and_contrasts, start=1):
        name = re.sub(r"\W+", "_", column.label).strip("_")
        if not name:
            name = "effect"
        if name in values:
            name = f"{name}_{number}"
        values |= _displacement_values(surfaces, name, contrast.move)

        is_significant = surfaces.significance_mask(contrast.significant_landmarks)
        if is_significant is not None and result.landmark_p is not None:
            values[f"{name}_p"] = result.landmark_p[contrast.term]
            values[f"{name}_significant"] = is_significant.astype(float)
    return values


def specimen_surfaces(
    surfaces: DisplaySurface, motions: Mapping[int, Motion | None], atypicality: Atypicality | None
) -> list[ValuedSurface]:
    """Return the surfaces of some specimens, with their gaps filled in, each in its own coordinates.

    Parameters
    ----------
    surfaces
        The result's surface. Unless it is lent, the values say which points were predicted, and with what sd.
    motions
        For the row of each wanted specimen, the motion that puts it back on its scan. A forecast has None.
    atypicality
        If it is given, the values include each point's outward departure, and any z of its patch.
    """
    valued_surfaces = []
    for row, to_own_frame in motions.items():
        specimen = surfaces.specimen(row, atypicality)
        surface = specimen.surface
        scale = 1.0
        if to_own_frame:
            surface = surface.transform(to_own_frame)
            scale = to_own_frame.scale_factor

        values: dict[str, Array] = {}
        if atypicality:
            values["outward"] = scale * specimen.heights
            if specimen.z is not None:
                values["patch_z"] = specimen.z
        if not surfaces.is_lent:
            values["predicted"] = specimen.is_predicted.astype(float)
            values["normal_sd"] = scale * specimen.sd
        valued_surfaces.append(ValuedSurface(surfaces.result.names[row], surface, values))
    return valued_surfaces


def vertex_columns(surfaces: list[ValuedSurface], labels: list[str] | None) -> Columns:
    """Return a table with a row for each vertex of each surface. Vertices without `labels` are numbered."""
    table: Columns = {}
    for valued_surface in surfaces:
        points = valued_surface.surface.points
        columns = {
            "shape": np.full(len(points), valued_surface.name),
            "landmark": np.array(labels or number_labels(len(points))),
        }
        columns.update(zip("xyz", points.T, strict=False))
        columns.update(valued_surface.columns())
        for title, values in columns.items():
            table.setdefault(title, []).extend(values.tolist())
    return table
