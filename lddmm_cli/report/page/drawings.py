"""Compute the numbers that the page's script draws."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model import radius
from ...inference.diagnostics.model_check import ModelCheck
from ...io.landmarks import Landmarks, Links
from ...io.lookup import MATCHED, SIZES
from ...io.results.file import ResultFile
from ...notices import warn
from ...shapes.outlines import curves_of
from ...shapes.surfaces.surface import Surface, unit
from ...stats.clock import date_text
from ...views.atypicality import expected_shift
from ...views.components import MOST_GROUPS, Colouring, component_scores
from ...views.effects import contrasts_of
from ...views.surfaces import ShownSurface, SpecimenSurface
from ...views.timeline import Timeline
from ...views.variation import Movement, ReportData

Json = dict[str, Any]

_MOST_POINTS = 20_000  # In the cloud of landmarks
_MOST_NAMED = 150  # Landmarks. More names would hide one another, and the shape.
_MOST_RINGS = 8
_MOST_LENT = 12  # Specimens that a lent surface is carried to, at a flow each
_MOST_SUBJECTS = 200  # Whose series are drawn


def drawings(
    result: ResultFile,
    shown: ReportData,
    surface: ShownSurface | None,
    rows: list[int],
    links: Links | None,
    data: Landmarks,
    asked_titles: list[str],
) -> Json:
    """`rows` are the specimens that can be looked at one by one."""
    size = radius(shown.mean) or 1.0
    if links is None:
        links = data.links or tuple(
            link for run in curves_of(shown.mean, data.topology.curves) for link in pairwise(run.tolist())
        )
    beside = ", beside the effects" if result.effects else ""
    dense = surface and not surface.lent and shown.mean.shape[1] == 3
    modes = [
        {"title": f"Mode {index + 1}: {share:.0%} of the model's variation{beside}", **_movement(mode, surface, size)}
        for index, (mode, share) in enumerate(zip(shown.modes, shown.shares, strict=True))
    ]
    return {
        "labels": data.landmark_names,
        "links": links,
        "mean": _listed(shown.mean, size),
        "cloud": _listed(data.shapes[: 0 if dense else max(_MOST_POINTS // len(shown.mean), 1)], size),
        "surface": surface and _surface(surface, size),
        "namedEvery": -(-len(shown.mean) // _MOST_NAMED),
        "names": data.names,
        "components": _components(data, _colouring_titles(data, result, asked_titles)),
        "modes": modes,
        "effects": _effects(shown, surface, size),
        "effectsLeftOut": len(contrasts_of(result)) - len(shown.effects),
        "tested": result.landmark_p is not None,
        "series": _series(Timeline.of(result), size) if result.clock else None,
        "check": _check(result.check) if result.check else None,
        "specimens": _specimens(result, shown, surface, rows, size),
    }


def _listed(values: Array, size: float | None = None) -> Any:
    """Round to a hundred-thousandth of the `size`, with None for what is missing."""
    size = size or np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return np.where(np.isfinite(values), values.round(5 - int(np.ceil(np.log10(size)))), np.array(None)).tolist()


def _surface(shown: ShownSurface, size: float) -> Json:
    mean = shown.mean
    return {
        "lent": shown.lent,
        "points": _listed(mean.points, size),
        "cells": mean.cells.tolist(),
        "curves": mean.topology.curves if mean.dimension == 2 else [],
        "spread": None if shown.spread is None else _listed(shown.spread, 10 * size),
        "side": _side(mean, None),
    }


def _side(surface: Surface, values: Array | None) -> list[float] | None:
    """Choose where the camera stands: before the broad side, and turned towards the greatest of the values."""
    if surface.dimension == 2:
        return None
    side = np.linalg.eigh(np.cov(surface.points.T))[1][:, 0]
    normal = surface.area_vectors.sum(0) if values is None else surface.normals[np.abs(np.nan_to_num(values)).argmax()]
    side = unit(np.copysign(1, side @ normal) * side + (0 if values is None else normal))
    side[1] -= 0.3 * (abs(side[2]) > 0.95)  # A view from straight above could not be turned.
    return unit(side).round(3).tolist()


def _movement(movement: Movement, surface: ShownSurface | None, size: float) -> Json:
    grids = [_listed(x, 10 * size) for x in movement.grids]
    found = {"move": _listed(movement.move, size / 100), "reach": movement.reach, "grids": grids, "rings": []}
    if not surface:
        return found
    vectors, heights = surface.displacement(movement.move)
    own = {"heights": _listed(heights, 100 * np.abs(heights).max()), "side": _side(surface.mean, heights)}
    return found | {"surface": own | {"move": _listed(vectors, size) if surface.lent else None}}


def _effects(shown: ReportData, surface: ShownSurface | None, size: float) -> list[Json]:
    return [
        _movement(movement, surface, size)
        | {"title": x.title, "rings": [] if x.significant is None else x.significant.tolist()}
        for movement, x in zip(shown.effects, shown.contrasts, strict=True)
    ]


def _colouring_titles(data: Landmarks, result: ResultFile, asked_titles: list[str]) -> list[str]:
    """List the columns that the page may show: those that were asked for, the model's, and those that slddmm added."""
    titles = list(asked_titles)
    for title in titles:
        groups, values = Colouring.of(data.covariates[title])
        if values is None and not 1 < len(groups) <= MOST_GROUPS:
            warn(f"{title} is not shown: it has {len(groups)} groups, and colours tell 2 to {MOST_GROUPS} apart")
    titles += result.effects.design.needs if result.effects else []
    titles += [result.clock.column] if result.clock else []
    return [title for title in dict.fromkeys([*titles, *SIZES, MATCHED]) if title in data.covariates]


def _components(data: Landmarks, titles: list[str]) -> Json | None:
    scores, shares = component_scores(data, 2)
    if len(shares) < 2:
        return None
    colourings = []
    for title in titles:
        cells = data.covariates[title]
        groups, values = Colouring.of(cells)
        if values is not None:
            colourings.append({"title": title, "values": _listed(values)})
        elif 1 < len(groups) <= MOST_GROUPS:
            colourings.append({"title": title, "groups": groups, "cells": cells})
    return {"scores": _listed(scores.T), "shares": shares.tolist(), "colourings": colourings}


def _series(line: Timeline, size: float) -> Json:
    """The most unusual subjects come first."""
    result = line.result
    clock = line.clock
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
        rows = line.rows(subject)
        found = line.forecasts(subject)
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


def _specimens(
    result: ResultFile, shown: ReportData, surface: ShownSurface | None, rows: list[int], size: float
) -> list[Json]:
    if not (found := shown.unusual):
        return []
    if surface and not surface.lent:
        return [{"surface": _specimen_surface(surface.specimen(row, found), size)} for row in rows]
    shapes = result.shapes.read()
    filled = result.completed
    return [
        {
            "shape": _listed(shapes[row], size),
            "shift": None if (shift := expected_shift(result, row, shown.mean)) is None else _listed(shift, size),
            "filled": [] if filled is None else _listed(filled.mean[row][np.isnan(shapes[row, :, 0])], size),
            "departure": _listed(found.greater_departure[row], 1e4),
            "rings": found.outlying(row, shapes.shape[2], _MOST_RINGS),
            "surface": _specimen_surface(surface.specimen(row, found), size) if surface and i < _MOST_LENT else None,
        }
        for i, row in enumerate(rows)
    ]


def _specimen_surface(own: SpecimenSurface, size: float) -> Json:
    return {
        "points": _listed(own.surface.points, 10 * size),
        "heights": _listed(own.heights, 10 * size),
        "z": None if own.z is None else _listed(own.z, 1e4),
        "sd": _listed(np.where(own.predicted, own.sd, np.nan), 10 * size) if (own.sd > 0).any() else None,
        "side": _side(own.surface, own.heights if own.z is None else own.z),
    }
