"""Export a part of a result, or the shapes of a landmark file or a config, for other tools to read."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.parallel import Pool
from ..errors import InputError
from ..export.meshes import NO_FACES_MESSAGE, ValuedSurface, has_mesh_ending, write_meshes
from ..export.parts import PARTS_FROM_SHAPES, ScoredShapes, part_of_result, part_of_shapes
from ..export.request import TABLE_PARTS, ExportRequest, require_suitable_request, rows_to_export
from ..export.study_tables import Columns
from ..export.surfaces import PARTS_BY_SPECIMEN, is_on_surface, model_surface, specimen_surfaces, vertex_columns
from ..export.writing import as_arrays, as_columns, write_part
from ..io.landmarks import Landmarks, format_list, number_labels
from ..io.results.file import ResultFile
from ..jobs.ranking import atypicality_of
from ..notices import note
from ..outputs.destination import Destination
from ..prepare.covariates.request import ALL_COLUMNS, COLUMNS_OPTION, ColumnRequest, read_stored_shapes
from ..prepare.own_frame import find_specimen
from ..prepare.sources import load_shapes_to_show
from ..runtime.workers import one_blas_thread, open_pool, report_linear_algebra_errors
from ..shapes.alignment.motion import Motion
from ..views.surfaces import DisplaySurface
from ..warping.lent import LentMesh, load_lent_surface


def run_export(
    result: ResultFile, output: Destination, request: ExportRequest, *, table: ColumnRequest, lending: LentMesh
) -> list[Path]:
    """Write a part of a result in the format of the output's ending, and return the files that were written.

    `table` says where to find covariates that the result does not store, and `lending` names any borrowed mesh.
    """
    as_mesh = has_mesh_ending(output.path)
    on_surface = is_on_surface(request.what, as_mesh)
    if lending.mesh and not on_surface:
        raise InputError("--surface is for a mesh, of --what template, modes, effects, departures or completed")
    require_suitable_request(request, output.path)
    output = output.with_inputs([*lending.files, *table.files])

    with open_pool(None) as pool, report_linear_algebra_errors():
        if not on_surface:
            part = part_of_result(result, request, _shapes_for(result, request, table))
            return write_part(part, output, request.wide)
        surfaces = _surfaces(result, request, lending, pool)
    if as_mesh:
        return write_meshes(output, surfaces, result.coordinate_system)
    labels = None if lending.mesh else result.landmark_names
    return write_part(vertex_columns(surfaces, labels), output)


def result_table(result: ResultFile, request: ExportRequest, table: ColumnRequest) -> dict[str, NDArray[Any]]:
    """Return, as an array for each column, the table that `run_export` would write as CSV."""
    require_suitable_request(request, output=None)
    shapes = _shapes_for(result, request, table)
    part: Columns | ScoredShapes
    with open_pool(None) as pool, report_linear_algebra_errors():
        if is_on_surface(request.what, as_mesh=False):
            part = vertex_columns(_surfaces(result, request, LentMesh(), pool), result.landmark_names)
        else:
            part = part_of_result(result, request, shapes)

    covariate_titles: set[str] = set()
    if shapes and request.what == "table":
        covariate_titles = shapes.covariates.keys() - {"shape"}
    return as_arrays(as_columns(part, request.wide), covariate_titles)


def run_convert(source: Path, output: Destination, request: ExportRequest, table: ColumnRequest) -> list[Path]:
    """Write a landmark file's shapes in another format, or a config's as they are once aligned.

    `table` says where to find any covariates. Return the files that were written.
    """
    require_suitable_request(request, output.path)
    superimposed = request.what not in ("shapes", "table")
    with one_blas_thread():
        landmarks, _, inputs = load_shapes_to_show(
            source, table.overrides, superimposed, _wanted_columns(request, table)
        )

    suffix = output.path.suffix.lower()
    if suffix == ".tps" and landmarks.landmark_names != number_labels(landmarks.shapes.shape[1]):
        note(f"TPS has no labels. The landmarks' order is {format_list(landmarks.landmark_names)}")
    if suffix in (".csv", ".tps") and landmarks.coordinate_system and request.what not in TABLE_PARTS:
        note(f"the coordinates are {landmarks.coordinate_system}, which {suffix} does not record")

    part = part_of_shapes(landmarks, request, scores={})
    return write_part(part, output.with_inputs(inputs), request.wide)


def _wanted_columns(request: ExportRequest, table: ColumnRequest) -> ColumnRequest:
    """Return the covariates that a part needs. A table that is given with no `columns` is wanted whole."""
    if request.by:
        return table._replace(titles=[request.by])
    if request.what != "table":
        return ColumnRequest()
    everything = [ALL_COLUMNS] if table.has_table else []
    return table._replace(titles=request.columns or everything, option=COLUMNS_OPTION)


def _shapes_for(result: ResultFile, request: ExportRequest, table: ColumnRequest) -> Landmarks | None:
    """Read a result's shapes with the covariates that a part needs, or return None if it needs no shapes."""
    if request.what not in PARTS_FROM_SHAPES:
        return None
    return read_stored_shapes(result, _wanted_columns(request, table))


def _surfaces(result: ResultFile, request: ExportRequest, lending: LentMesh, pool: Pool) -> list[ValuedSurface]:
    """Build a part that is values on a surface: one surface for the model, or one for each chosen specimen."""
    rows = rows_to_export(result, request)
    surface = DisplaySurface.of(result, load_lent_surface(result, lending))
    if not surface:
        raise InputError(NO_FACES_MESSAGE)
    if request.what not in PARTS_BY_SPECIMEN:
        return [model_surface(surface, request.what)]

    atypicality = None
    if request.what == "completed":
        result.require_section(result.completed, "--what completed", "bridge")
    else:
        result.require_model()
        atypicality = result.require_section(atypicality_of(result, pool), "--what departures", "bridge, or the fits")
    motions = {row: _motion_to_own_frame(result, row) for row in rows}
    return specimen_surfaces(surface, motions, atypicality)


def _motion_to_own_frame(result: ResultFile, row: int) -> Motion | None:
    """Return the motion that undoes a shape's alignment, or None for a visit that has no landmarks."""
    if np.isnan(result.shapes.read(row)).all():
        return None
    return find_specimen(result, result.names[row], "--shape").motion_to_frame.inverse()
