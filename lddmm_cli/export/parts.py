"""Write landmarks, or a part of a result, as text or as meshes that other tools read."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io import writers
from ..io.atomic import write_text
from ..io.landmarks import Landmarks, listing, numbered
from ..io.results.file import ResultFile
from ..notices import note
from ..outputs.destination import Destination
from ..prepare.covariates.request import ALL, COLUMNS, ColumnRequest, stored_shapes
from ..prepare.own_frame import chosen_row
from ..prepare.sources import shapes_of
from ..runtime.workers import one_blas_thread
from ..stats.descriptive import PrincipalComponents
from ..stats.design import is_numeral
from . import study_tables
from .meshes import MESH_ENDINGS, is_mesh, surfaces_of, write_meshes
from .names import EXPORTS

_ENDINGS = writers.LANDMARK_ENDINGS
_TABLES = "table", "eigenvalues", "components", "matches", "asymmetry-sizes", *study_tables.OF_TESTS
_BY_SHAPE = "shapes", "scores", "completed", "departures", "landmarks"
_COMPONENTS = 10


class Wanted(NamedTuple):
    """Say what is to be written, and how."""

    what: str
    rank: bool = False
    wide: bool = False
    by: str | None = None
    shape: str | None = None
    columns: ColumnRequest = ColumnRequest()

    @property
    def request(self) -> ColumnRequest:
        """Return the covariates to read. A table that is given with no `columns` is wanted whole."""
        if self.by:
            return self.columns._replace(titles=[self.by])
        if self.what != "table":
            return ColumnRequest()
        everything = [ALL] if self.columns.has_table else []
        return self.columns._replace(titles=self.columns.titles or everything, option=COLUMNS)


def usual_part(result: ResultFile, output: Path | None) -> str:
    if output and is_mesh(output):
        return "completed" if result.completed else "shapes" if result.samples else "template"
    if result.is_registration:
        return "landmarks" if result.carried else "matches"
    if result.anova:
        return "anova" if result.anova.terms else "symmetry"
    return "template" if result.fit else "shapes" if result.samples else "scores"


def run_export(result: ResultFile, output: Destination, wanted: Wanted) -> list[Path]:
    """Write a part of a result, in the format of the output's ending. Return the files that were written."""
    require_suitable(output.path, wanted)
    if (what := wanted.what) in study_tables.OF_TESTS:
        found = result.need(result.anova, f"--what {what}", "test -o")
        return write_table(output, study_tables.OF_TESTS[what](found))
    if what == "matches":
        return write_table(output, _matches(result))
    if what == "asymmetry-sizes":
        return write_table(output, study_tables.asymmetry_sizes(result))
    landmarks = _landmarks(result, wanted)
    scores = _scores(result) if what == "scores" or (what == "table" and result.likelihoods) else {}
    if wanted.rank or wanted.shape:
        order = chosen_rows(result, wanted)
        landmarks = landmarks.take(order)
        scores = {key: [x[i] for i in order] for key, x in scores.items()}
    return _write(landmarks, scores, output.reading(wanted.columns.files), wanted)


def chosen_rows(result: ResultFile, wanted: Wanted) -> list[int]:
    if wanted.shape:
        return [chosen_row(result.names, wanted.shape)]
    if not wanted.rank:
        return list(range(len(result.names)))
    order = result.need(result.atypicality, "--rank", "bridge").ranking
    if wanted.what in ("template", "effects", "modes", "asymmetry"):
        raise InputError(f"--rank orders shapes, which --what {wanted.what} has not. Choose another --what")
    return order.tolist()


def run_convert(source: Path, output: Destination, wanted: Wanted) -> list[Path]:
    """Write a landmark file's shapes in another format, or a config's as they are once aligned."""
    require_suitable(output.path, wanted)
    with one_blas_thread():
        superimposed = wanted.what not in ("shapes", "table")
        landmarks, _, inputs = shapes_of(source, wanted.columns.overrides, superimposed, wanted.request)
    suffix = output.path.suffix.lower()
    if suffix == ".tps" and landmarks.landmark_names != numbered(landmarks.shapes.shape[1]):
        note(f"TPS has no labels. The landmarks' order is {listing(landmarks.landmark_names)}")
    if suffix in (".csv", ".tps") and landmarks.coordinate_system and wanted.what not in _TABLES:
        note(f"the coordinates are {landmarks.coordinate_system}, which {suffix} does not record")
    return _write(landmarks, {}, output.reading(inputs), wanted)


def write_table(output: Destination, columns: study_tables.Columns) -> list[Path]:
    return _write_text(output, writers.columns_csv(columns))


def _write_text(output: Destination, text: str) -> list[Path]:
    with output.writing():
        write_text(output.path, text)
    return [output.path]


def _write(landmarks: Landmarks, scores: dict[str, list[Any]], output: Destination, wanted: Wanted) -> list[Path]:
    found: Landmarks | study_tables.Columns = landmarks
    if wanted.what == "table":
        found = {"shape": landmarks.names, **_table(landmarks, scores)}
    elif wanted.what == "group-means":
        found = study_tables.group_means(landmarks, wanted.by)
    elif wanted.what in study_tables.OF_SHAPES:
        found = study_tables.OF_SHAPES[wanted.what](landmarks)
    if isinstance(found, dict):
        return write_table(output, found)
    if is_mesh(output.path):
        return write_meshes(output, surfaces_of(found), found.coordinate_system)
    if wanted.wide and not scores:
        return _write_text(output, writers.wide_csv(found))
    return _write_text(output, writers.landmarks_text(found, output.path.suffix.lower(), scores))


def require_suitable(output: Path, wanted: Wanted) -> None:
    if wanted.what not in EXPORTS:
        raise InputError(f"what must be one of {', '.join(EXPORTS)}, not {wanted.what!r}")
    if wanted.by and wanted.what != "group-means":
        raise InputError("--by is for --what group-means")
    if wanted.columns.titles and wanted.what != "table":
        raise InputError("--columns is for --what table")
    if wanted.shape and wanted.what not in _BY_SHAPE:
        raise InputError(f"--shape is for --what {' or '.join(_BY_SHAPE)}")
    _require_ending(output, _endings(wanted))


def _endings(wanted: Wanted) -> tuple[str, ...]:
    if wanted.wide or wanted.what in _TABLES:
        return _ENDINGS[:1]
    if wanted.what in ("modes", "departures"):
        return _ENDINGS[:1] + MESH_ENDINGS
    if wanted.what in ("loadings", "landmarks", "asymmetry"):
        return _ENDINGS
    return _ENDINGS[:2] if wanted.what == "scores" else _ENDINGS + MESH_ENDINGS


def _require_ending(output: Path, known: tuple[str, ...]) -> None:
    if not output.name.lower().endswith(known):
        raise InputError(f"the output {output} must end in {' or '.join(known)}")


def _landmarks(result: ResultFile, wanted: Wanted) -> Landmarks:
    what = wanted.what
    if what == "template":
        return result.template
    if what == "landmarks":
        result.need(result.registration, "--what landmarks", "register")
        if not (carried := result.carried):
            raise InputError(
                f"{result.name} has no landmarks to carry, since register.landmarks gave none. For the registered "
                "points, give --what shapes"
            )
        return Landmarks(carried.points, result.names, carried.labels, result.coordinate_system)
    if what == "asymmetry":
        return study_tables.asymmetry(result)
    if what == "completed":
        return result.named(result.need(result.completed, "--what completed", "bridge").mean, result.names)
    return study_tables.effects(result) if what == "effects" else stored_shapes(result, wanted.request)


def _matches(result: ResultFile) -> study_tables.Columns:
    found = result.need(result.registration, "--what matches", "register, or bridge on scans")
    columns = {"shape": np.array(result.names), "failure": np.array(found.failure), "mirrored": found.mirrored}
    columns |= {
        x: getattr(found, x) for x in ("to_specimen", "from_specimen", "worst", "radius", "deformation", "folded")
    }
    columns |= {f"dice_{label}": x for label, x in zip(found.labels, found.dice.T, strict=True)}
    return {title: values[found.ranking].tolist() for title, values in columns.items()}


def _table(landmarks: Landmarks, scores: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Return the covariates, sizes among them; the principal components; and the model's `scores` of each shape."""
    table = {title: list(map(_typed, cells)) for title, cells in landmarks.covariates.items() if title != "shape"}
    components = PrincipalComponents.of(landmarks.shapes, _COMPONENTS).scores.T
    for title, values in [*((f"PC{i + 1}", x.tolist()) for i, x in enumerate(components)), *scores.items()]:
        table[f"slddmm_{title}" if title in table else title] = values
    return table


def _typed(cell: str) -> str | float:
    """An empty cell is written as NA, and a number with a sign must not be guarded as a formula would be."""
    return float(cell or "nan") if not cell or (cell[0] in "+-" and is_numeral(cell)) else cell


def _scores(result: ResultFile) -> dict[str, list[Any]]:
    found = result.need(result.likelihoods, "--what scores", "bridge, fit-linear or fit-em")
    unusual = result.atypicality
    rivals = result.rivals
    prefix = "subject_" if result.clock else ""
    columns = {prefix + name: values[result.units] for name, values in found._asdict().items() if name != "rung"}
    if unusual:
        columns |= {"percentile": unusual.percentile, "distance": unusual.distance}
    if unusual and unusual.patch_departure is not None:
        peaks = np.abs(np.nan_to_num(unusual.patch_departure)).argmax(1)
        columns["patch_percentile"] = unusual.patch_percentile
        columns["patch_z"] = unusual.patch_departure[np.arange(len(peaks)), peaks]
        columns["patch_peak"] = np.array(result.landmark_names)[peaks]
    if matches := result.registration:
        columns |= {"partial": matches.partial, "match_failure": np.array(matches.failure)}
    columns["held_out"] = result.split
    if rivals:
        columns |= {f"{name}_log_likelihood": getattr(rivals, name) for name in ("ppca", "blend", "linearised")}
    columns["fitted"] = result.fitted
    if unusual:
        labels = np.array(result.landmark_names)
        columns["departing_landmarks"] = np.array(
            [" | ".join(labels[unusual.departing(x)]) for x in range(len(result.units))]
        )
    return {name: values.tolist() for name, values in columns.items() if values is not None}
