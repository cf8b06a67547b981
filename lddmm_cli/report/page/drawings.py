"""The numbers that the page's script draws."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...core.model import Array, radius
from ...inference.model_check import ModelCheck
from ...io.landmarks import Landmarks, Links
from ...io.results.file import ResultFile
from ...shapes.clock import date_text
from ...shapes.outlines import curves_of
from ..views.atypicality import expected_shift
from ..views.components import MOST_GROUPS, Colouring, component_scores
from ..views.timeline import Timeline
from ..views.variation import Movement, ReportData

Json = dict[str, Any]

_MOST_SHAPES = 5000  # Whose components are drawn
_MOST_POINTS = 20_000  # In the cloud of landmarks
_MOST_SUBJECTS = 200  # Whose series are drawn


def drawings(result: ResultFile, shown: ReportData, rows: list[int], links: Links | None) -> Json:
    """`rows` are the specimens that can be looked at one by one."""
    data, size = result.landmarks(_MOST_SHAPES), radius(shown.mean) or 1.0
    if links is None:
        links = data.links or tuple(
            link for run in curves_of(shown.mean, data.topology.curves) for link in pairwise(run.tolist())
        )
    beside = ", beside the effects" if result.effects else ""
    modes = [
        {"title": f"Mode {index + 1}: {share:.0%} of the model's variation{beside}", **_movement(mode, size)}
        for index, (mode, share) in enumerate(zip(shown.modes, shown.shares, strict=True))
    ]
    return {
        "labels": data.landmark_names,
        "links": links,
        "mean": _listed(shown.mean, size),
        "cloud": _listed(data.shapes[: max(_MOST_POINTS // len(shown.mean), 1)], size),
        "names": data.names,
        "components": _components(data, result),
        "modes": modes,
        "effects": _effects(result, shown, size),
        "series": _series(Timeline.of(result), size) if result.clock else None,
        "check": _check(result.check) if result.check else None,
        "specimens": _specimens(result, shown, rows, size),
    }


def _listed(values: Array, size: float | None = None) -> Any:
    """Round to a hundred-thousandth of the `size`, with None for what is missing."""
    size = size or np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return np.where(np.isfinite(values), values.round(5 - int(np.ceil(np.log10(size)))), np.array(None)).tolist()


def _movement(movement: Movement, size: float) -> Json:
    grids = [_listed(x, 10 * size) for x in movement.grids]
    return {"move": _listed(movement.move, size / 100), "reach": movement.reach, "grids": grids, "rings": []}


def _effects(result: ResultFile, shown: ReportData, size: float) -> list[Json]:
    return [
        _movement(movement, size) | {"title": x.title, "rings": [] if x.significant is None else x.significant.tolist()}
        for movement, x in zip(shown.effects, shown.contrasts, strict=True)
    ]


def _components(data: Landmarks, result: ResultFile) -> Json | None:
    scores, shares = component_scores(data, 2)
    if len(shares) < 2:
        return None
    effects, colourings = result.effects, []
    for title in dict.fromkeys([*(effects.design.needs if effects else ()), *data.covariates]):
        cells = data.covariates.get(title, ())
        groups, values = Colouring.of(cells)
        if values is not None:
            colourings.append({"title": title, "values": _listed(values)})
        elif 1 < len(groups) <= MOST_GROUPS:
            colourings.append({"title": title, "groups": groups, "cells": cells})
    return {"scores": _listed(scores.T), "shares": shares.tolist(), "colourings": colourings}


def _series(line: Timeline, size: float) -> Json:
    """The most unusual subjects come first."""
    result, clock = line.result, line.clock
    order = dict.fromkeys(line.subjects[result.atypicality.ranking if result.atypicality else slice(None)].tolist())
    most = max(_MOST_POINTS * len(order) // line.shapes[..., 0].size, 1)

    def track(times: Array, shapes: Array) -> Json:
        values = clock.values(times)
        when = [date_text(x) for x in values] if clock.shows_dates else _listed(values)
        return {
            "times": _listed(times),
            "when": when,
            "shapes": _listed(shapes, size),
            "travelled": _listed(line.travelled(shapes), size),
        }

    subjects = []
    for subject in list(order)[: min(most, _MOST_SUBJECTS)]:
        rows, found = line.rows(subject), line.forecasts(subject)
        values, vectors = np.linalg.eigh(found.reach(line.shapes.shape[2]))
        regions = {"axes": _listed((vectors * np.sqrt(np.abs(values))[..., None, :]).mT, size), "label": found.label}
        forecasts = track(found.times, found.mean) | regions | {"doubts": _listed(line.doubts(found), size)}
        subjects.append(
            track(line.times[rows], line.shapes[rows]) | {"name": line.names[subject], "forecasts": forecasts}
        )
    trend = track(line.trend.times, line.trend.shapes) | {"words": [clock.words(x) for x in line.trend.times]}
    return {"label": clock.label, "log": clock.log, "leader": line.leader()[0], "trend": trend, "subjects": subjects}


def _check(check: ModelCheck) -> Json:
    sides = {"data": check.data, "model": check.model}
    return {whose: {"sds": _listed(x.distances), "spectrum": _listed(x.spectrum)} for whose, x in sides.items()}


def _specimens(result: ResultFile, shown: ReportData, rows: list[int], size: float) -> list[Json]:
    if not (found := shown.unusual):
        return []
    shapes, filled = result.shapes.read(), result.completed
    return [
        {
            "shape": _listed(shapes[row], size),
            "shift": None if (shift := expected_shift(result, row, shown.mean)) is None else _listed(shift, size),
            "filled": [] if filled is None else _listed(filled.mean[row][np.isnan(shapes[row, :, 0])], size),
            "departure": _listed(np.fmax(found.departure[row], found.local_departure[row]), 1e4),
            "rings": found.departing(row),
        }
        for row in rows
    ]
