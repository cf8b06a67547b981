"""The numbers that the page's script draws."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...core.model import Array, radius
from ...inference.atypicality import departing
from ...io.landmarks import Landmarks, Links
from ...io.results import ResultFile
from ...shapes.clock import date_text
from ...shapes.design import levels_of, numbers
from ...shapes.outlines import curves_of
from ...shapes.permutation import SIGNIFICANCE
from ...shapes.statistics import principal_scores
from ..views.timeline import Timeline
from ..views.variation import Movement, ReportData

Json = dict[str, Any]

_MOST_SHAPES = 5000  # Whose components are drawn
_MOST_POINTS = 20_000  # In the cloud of landmarks
_MOST_GROUPS = 8  # That colours can tell apart
_MOST_SUBJECTS = 200  # Whose series are drawn
_SPECTRUM = 15  # Modes


def drawings(result: ResultFile, shown: ReportData, rows: list[int], links: Links | None) -> Json:
    """`rows` are the specimens that can be looked at one by one."""
    data, size = result.landmarks(_MOST_SHAPES), radius(shown.mean) or 1.0
    if links is None:
        links = data.links or tuple(link for run in curves_of(shown.mean) for link in pairwise(run.tolist()))
    modes = [
        {"title": f"Mode {index + 1}: {share:.0%} of the model's variation", **_movement(mode, size)}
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
        "series": _series(Timeline.of(result), size) if result.is_series else None,
        "check": _check(result) if "check" in result else None,
        "specimens": _specimens(result, shown, rows, size),
    }


def _listed(values: Array, size: float | None = None) -> Any:
    """To a hundred-thousandth of their `size`, with None for what is missing."""
    size = size or np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return np.where(np.isfinite(values), values.round(5 - int(np.ceil(np.log10(size)))), np.array(None)).tolist()


def _movement(movement: Movement, size: float) -> Json:
    grids = [_listed(x, 10 * size) for x in movement.grids]
    return {"move": _listed(movement.move, size / 100), "reach": movement.reach, "grids": grids, "rings": []}


def _effects(result: ResultFile, shown: ReportData, size: float) -> list[Json]:
    if not (effects := result.effects()):
        return []
    found, p = [], result.get("effects/landmark_p")
    for movement, column in zip(shown.effects, effects.design.columns, strict=False):
        rings = [] if p is None else np.flatnonzero(p[column.term] <= SIGNIFICANCE).tolist()
        found.append(_movement(movement, size) | {"title": effects.design.title(column), "rings": rings})
    return found


def _components(data: Landmarks, result: ResultFile) -> Json | None:
    scores, shares = principal_scores(data.shapes, 2)
    scores[data.empty] = np.nan
    if len(shares) < 2:
        return None
    effects, colourings = result.effects(), []
    for title in dict.fromkeys([*(effects.design.needs if effects else ()), *data.covariates]):
        cells = data.covariates.get(title, ())
        groups, values = levels_of(cells), numbers(cells)
        if values is not None and len(groups) > _MOST_GROUPS // 2:
            colourings.append({"title": title, "values": _listed(values)})
        elif 1 < len(groups) <= _MOST_GROUPS:
            colourings.append({"title": title, "groups": groups, "cells": cells})
    return {"scores": _listed(scores.T), "shares": shares.tolist(), "colourings": colourings}


def _series(line: Timeline, size: float) -> Json:
    """The most unusual subjects come first."""
    result, clock = line.result, line.clock
    order = dict.fromkeys(line.subjects[result.ranking() if "atypicality" in result else slice(None)].tolist())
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
    trend = track(line.grid, line.trend) | {"words": [clock.words(x) for x in line.grid]}
    return {"label": clock.label, "log": clock.log, "leader": line.leader()[0], "trend": trend, "subjects": subjects}


def _check(result: ResultFile) -> Json:
    return {
        whose: {
            "sds": _listed(np.sqrt(np.trace(result[f"check/{whose}/landmark_covariance"], axis1=1, axis2=2))),
            "spectrum": _listed(np.sqrt(result[f"check/{whose}/variances"][:_SPECTRUM])),
        }
        for whose in ("data", "model")
    }


def _specimens(result: ResultFile, shown: ReportData, rows: list[int], size: float) -> list[Json]:
    if not (found := shown.unusual):
        return []
    shapes, shift, filled = (result.get(x) for x in ("data/shapes", "data/shift", "conditional_mean"))
    if "expected" in result:
        shift = result["expected/mean"] - shown.mean
    return [
        {
            "shape": _listed(shapes[row], size),
            "shift": None if shift is None else _listed(shift[row], size),
            "filled": [] if filled is None else _listed(filled[row][np.isnan(shapes[row, :, 0])], size),
            "departure": _listed(np.fmax(found.departure[row], found.local_departure[row]), 1e4),
            "rings": departing(found.departure[row], found.local_departure[row]),
        }
        for row in rows
    ]
