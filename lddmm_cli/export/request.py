"""Say which part of a result is wanted, and refuse options and outputs that do not suit it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..io import writers
from ..io.lookup import resolve_shape_option
from ..io.results.file import ResultFile
from . import study_tables
from .meshes import MESH_ENDINGS, has_mesh_ending
from .names import EXPORT_PARTS

# The parts that are plain tables, which only a CSV holds
TABLE_PARTS = "table", "eigenvalues", "components", "matches", "asymmetry-sizes", *study_tables.TEST_TABLE_BUILDERS
_PARTS_BY_SHAPE = "shapes", "scores", "completed", "departures", "landmarks"  # One shape of these can be chosen.
_UNRANKED_PARTS = "template", "effects", "modes", "asymmetry"  # The rows of these are not the result's shapes.


class ExportRequest(NamedTuple):
    """Say what is to be exported, and how. The fields are the options of `slddmm export`."""

    what: str  # The part, one of `EXPORT_PARTS`
    rank: bool = False  # Whether the most unusual shapes come first
    wide: bool = False  # Whether a CSV has a row for each shape, and not for each landmark
    by: str | None = None  # The covariate whose groups are averaged, for "group-means"
    shape: str | None = None  # The name or the position of the one shape to export
    columns: Sequence[str] = ()  # The covariates to put in a "table"


def default_part(result: ResultFile, output: Path | None) -> str:
    """Return the part that is exported when none is named, from what the result holds and the output's format."""
    if output and has_mesh_ending(output):
        if result.completed:
            return "completed"
        return "shapes" if result.samples else "template"
    if result.is_registration:
        return "landmarks" if result.carried else "matches"
    if result.anova:
        return "anova" if result.anova.terms else "symmetry"
    if result.fit:
        return "template"
    return "shapes" if result.samples else "scores"


def rows_to_export(result: ResultFile, request: ExportRequest) -> list[int]:
    """Return the rows of the shapes to export: the one that was named, or all, by atypicality if they are ranked."""
    if request.shape:
        return [resolve_shape_option(result.names, request.shape)]
    if not request.rank:
        return list(range(len(result.names)))

    atypicality = result.require_section(result.atypicality, "--rank", "bridge")
    if request.what in _UNRANKED_PARTS:
        raise InputError(f"--rank orders shapes, which --what {request.what} has not. Choose another --what")
    return atypicality.ranking.tolist()


def require_suitable_request(request: ExportRequest, output: Path | None) -> None:
    """Refuse options that the part does not take, and an output, if there is one, whose format cannot hold it."""
    if request.what not in EXPORT_PARTS:
        raise InputError(f"what must be one of {', '.join(EXPORT_PARTS)}, not {request.what!r}")
    if request.by and request.what != "group-means":
        raise InputError("--by is for --what group-means")
    if request.columns and request.what != "table":
        raise InputError("--columns is for --what table")
    if request.shape and request.what not in _PARTS_BY_SHAPE:
        raise InputError(f"--shape is for --what {' or '.join(_PARTS_BY_SHAPE)}")

    endings = _suitable_endings(request)
    if output and not output.name.lower().endswith(endings):
        raise InputError(f"the output {output} must end in {' or '.join(endings)}")


def _suitable_endings(request: ExportRequest) -> tuple[str, ...]:
    """Return the endings of the formats that can hold the requested part."""
    if request.wide or request.what in TABLE_PARTS:
        return (".csv",)
    if request.what in ("modes", "departures"):
        return (".csv", *MESH_ENDINGS)
    if request.what in ("loadings", "landmarks", "asymmetry"):
        return writers.LANDMARK_ENDINGS
    if request.what == "scores":
        return (".csv", ".tps")
    return (*writers.LANDMARK_ENDINGS, *MESH_ENDINGS)
