"""Write landmarks, or a part of a result, as text that other tools read."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inference.atypicality import departing
from ..io import writers
from ..io.atomic import check_output, write_text
from ..io.landmarks import Landmarks, listing, numbered
from ..io.results import ResultFile
from ..shapes.design import is_numeral
from ..shapes.statistics import principal_scores
from .inputs.sources import shapes_of

log = logging.getLogger(__name__)

_ENDINGS = writers.LANDMARK_ENDINGS
_ALLOWED = {"scores": _ENDINGS[:2], "table": _ENDINGS[:1]}
_COMPONENTS = 10
_USUAL = {"simulate": "shapes", "bridge": "scores"}
_SCORES = {
    "log_likelihood": "log_likelihood",
    "log_likelihood_se": "log_likelihood_se",
    "ess": "ess",
    "bridges": "bridges",
    "percentile": "atypicality/percentile",
    "distance": "atypicality/distance",
    "held_out": "data/held_out",
    "ppca_log_likelihood": "ppca/log_likelihood",
    "blend_log_likelihood": "blend/log_likelihood",
    "linearised_log_likelihood": "linearised/log_likelihood",
    "fitted": "data/fitted",
}


def usual_part(result: ResultFile) -> str:
    return _USUAL.get(result.command, "template")


def run_export(result: ResultFile, output: Path, what: str, rank: bool = False, inputs: Iterable[Path] = ()) -> None:
    """The format follows the ending of `output`, which must not be one of the `inputs`."""
    _require_ending(output, _ALLOWED.get(what, _ENDINGS))
    landmarks, scores = _landmarks(result, what), _scores(result) if what == "scores" else {}
    if what == "table":
        scores = _table(landmarks, _scores(result) if "log_likelihood" in result else {})
    if rank:
        result.require([result.command if "atypicality" in result else "bridge"], "--rank")
        if what == "template":
            raise InputError("--rank orders shapes, and there is one template. Choose another --what")
        order = result.ranking()
        landmarks, scores = landmarks.take(order), {key: [x[i] for i in order] for key, x in scores.items()}
    check_output(output, inputs)
    write_text(output, writers.landmarks_text(landmarks, output.suffix.lower(), scores))


def run_convert(source: Path, output: Path, overrides: Sequence[str] = (), what: str = "shapes") -> None:
    """Write a landmark file's shapes in another format, or a config's as they are once aligned."""
    _require_ending(output, _ALLOWED.get(what, _ENDINGS))
    landmarks, _, inputs = shapes_of(source, overrides)
    check_output(output, inputs)
    if what == "table":
        return write_text(output, writers.scores_csv(landmarks.names, _table(landmarks, {})))
    suffix = output.suffix.lower()
    if suffix == ".tps" and landmarks.landmark_names != numbered(landmarks.shapes.shape[1]):
        log.info("TPS has no labels. The landmarks' order is %s", listing(landmarks.landmark_names))
    if suffix != ".json" and landmarks.coordinate_system:
        log.info("the coordinates are %s, which %s does not record", landmarks.coordinate_system, suffix)
    write_text(output, writers.landmarks_text(landmarks, suffix))


def _require_ending(output: Path, known: tuple[str, ...]) -> None:
    if not output.name.lower().endswith(known):
        raise InputError(f"the output {output} must end in {' or '.join(known)}")


def _landmarks(result: ResultFile, what: str) -> Landmarks:
    if what == "template":
        return result.named(result["model/template"][None], ["template"])
    if what == "completed":
        result.require(["bridge"], "--what completed")
        return result.named(result["conditional_mean"], result["data/names"])
    if what not in ("shapes", "scores", "table"):
        raise InputError(f"what must be template, shapes, completed, scores or table, not {what!r}")
    return result.landmarks()


def _table(landmarks: Landmarks, scores: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """The covariates, sizes among them; the principal components; and the model's `scores` of each shape."""
    table = {title: list(map(_typed, cells)) for title, cells in landmarks.covariates.items() if title != "shape"}
    components = principal_scores(landmarks.shapes, _COMPONENTS)[0].T
    for title, values in [*((f"PC{i + 1}", x.tolist()) for i, x in enumerate(components)), *scores.items()]:
        table[f"slddmm_{title}" if title in table else title] = values
    return table


def _typed(cell: str) -> str | float:
    """An empty cell is written as NA, and a number with a sign must not be guarded as a formula would be."""
    return float(cell or "nan") if not cell or (cell[0] in "+-" and is_numeral(cell)) else cell


def _scores(result: ResultFile) -> dict[str, list[Any]]:
    result.require(["bridge", "fit-em"], "--what scores")
    scores = {}
    for name, path in _SCORES.items():
        if path in result and result.is_series and "/" not in path:
            scores[f"subject_{name}"] = result[path][result.scored()].tolist()
        elif path in result:
            scores[name] = result[path].tolist()
    if "atypicality" in result:
        labels = result.landmark_names()
        pairs = zip(result["atypicality/departure"], result["atypicality/local_departure"], strict=True)
        scores["departing_landmarks"] = [" | ".join(labels[i] for i in departing(*pair)) for pair in pairs]
    return scores
