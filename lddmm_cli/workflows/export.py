"""Write landmarks, or a part of a result, as text that other tools read."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io import writers
from ..io.atomic import check_output, write_text
from ..io.landmarks import Landmarks, listing, numbered
from ..io.results.file import ResultFile
from ..prepare.sources import shapes_of
from ..shapes.design import is_numeral
from ..shapes.statistics import principal_scores

log = logging.getLogger(__name__)

_ENDINGS = writers.LANDMARK_ENDINGS
_ALLOWED = {"scores": _ENDINGS[:2], "table": _ENDINGS[:1]}
_COMPONENTS = 10


def usual_part(result: ResultFile) -> str:
    return "template" if result.fit else "shapes" if result.samples else "scores"


def run_export(result: ResultFile, output: Path, what: str, rank: bool = False, inputs: Iterable[Path] = ()) -> None:
    """The format follows the ending of `output`, which must not be one of the `inputs`."""
    _require_ending(output, _ALLOWED.get(what, _ENDINGS))
    landmarks, scores = _landmarks(result, what), _scores(result) if what == "scores" else {}
    if what == "table":
        scores = _table(landmarks, _scores(result) if result.likelihoods else {})
    if rank:
        order = result.need(result.atypicality, "--rank", "bridge").ranking
        if what == "template":
            raise InputError("--rank orders shapes, and there is one template. Choose another --what")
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
        return result.template
    if what == "completed":
        return result.named(result.need(result.completed, "--what completed", "bridge").mean, result.names)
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
    found = result.need(result.likelihoods, "--what scores", "bridge, fit-linear or fit-em")
    unusual = result.atypicality
    rivals = result.rivals
    prefix = "subject_" if result.clock else ""
    columns = {prefix + name: values[result.units] for name, values in found._asdict().items() if name != "rung"}
    if unusual:
        columns |= {"percentile": unusual.percentile, "distance": unusual.distance}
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
