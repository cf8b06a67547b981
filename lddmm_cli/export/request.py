"""Define which part of a result is wanted, and refuse options and outputs that do not suit it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..io import writers
from ..io.lookup import chosen_row
from ..io.results.file import ResultFile
from . import study_tables
from .meshes import MESH_ENDINGS, is_mesh
from .names import EXPORTS

_ENDINGS = writers.LANDMARK_ENDINGS
TABLES = "table", "eigenvalues", "components", "matches", "asymmetry-sizes", *study_tables.OF_TESTS
_BY_SHAPE = "shapes", "scores", "completed", "departures", "landmarks"


class ExportRequest(NamedTuple):
    """Say what is to be exported, and how. The fields are the options of `slddmm export`."""

    what: str
    rank: bool = False
    wide: bool = False
    by: str | None = None
    shape: str | None = None
    columns: Sequence[str] = ()


def usual_part(result: ResultFile, output: Path | None) -> str:
    if output and is_mesh(output):
        return "completed" if result.completed else "shapes" if result.samples else "template"
    if result.is_registration:
        return "landmarks" if result.carried else "matches"
    if result.anova:
        return "anova" if result.anova.terms else "symmetry"
    return "template" if result.fit else "shapes" if result.samples else "scores"


def chosen_rows(result: ResultFile, request: ExportRequest) -> list[int]:
    if request.shape:
        return [chosen_row(result.names, request.shape)]
    if not request.rank:
        return list(range(len(result.names)))
    order = result.need(result.atypicality, "--rank", "bridge").ranking
    if request.what in ("template", "effects", "modes", "asymmetry"):
        raise InputError(f"--rank orders shapes, which --what {request.what} has not. Choose another --what")
    return order.tolist()


def require_suitable(request: ExportRequest, output: Path | None) -> None:
    """Refuse options that the part does not take, and an output, if there is one, whose format cannot hold it."""
    if request.what not in EXPORTS:
        raise InputError(f"what must be one of {', '.join(EXPORTS)}, not {request.what!r}")
    if request.by and request.what != "group-means":
        raise InputError("--by is for --what group-means")
    if request.columns and request.what != "table":
        raise InputError("--columns is for --what table")
    if request.shape and request.what not in _BY_SHAPE:
        raise InputError(f"--shape is for --what {' or '.join(_BY_SHAPE)}")
    if output:
        _require_ending(output, _endings(request))


def _endings(request: ExportRequest) -> tuple[str, ...]:
    if request.wide or request.what in TABLES:
        return _ENDINGS[:1]
    if request.what in ("modes", "departures"):
        return _ENDINGS[:1] + MESH_ENDINGS
    if request.what in ("loadings", "landmarks", "asymmetry"):
        return _ENDINGS
    return _ENDINGS[:2] if request.what == "scores" else _ENDINGS + MESH_ENDINGS


def _require_ending(output: Path, known: tuple[str, ...]) -> None:
    if not output.name.lower().endswith(known):
        raise InputError(f"the output {output} must end in {' or '.join(known)}")
