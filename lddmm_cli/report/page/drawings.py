"""Gather the numbers that the page's scripts draw, as values that JSON can hold.

The scripts and the template in `templates/` read the keys that are spelled here. A shape has N landmarks in d
dimensions. To keep the page small, lengths are rounded relative to `size`, which is the radius of the mean shape.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model import radius
from ...inference.diagnostics.atypicality import Atypicality
from ...inference.diagnostics.model_check import ModelCheck, MomentSummary
from ...io.landmarks import Landmarks, Links
from ...io.lookup import REGISTRATION_TITLE, SIZE_TITLES
from ...io.results.file import ResultFile
from ...notices import warn
from ...shapes.outlines import find_curves
from ...shapes.surfaces.surface import Surface, unit_vectors
from ...stats.clock import format_date
from ...views.atypicality import expected_shift
from ...views.components import MAX_COLOURED_GROUPS, Colouring, component_scores
from ...views.effects import contrasts_of
from ...views.surfaces import DisplaySurface, SpecimenSurface
from ...views.timeline import Forecasts, Timeline
from ...views.variation import Movement, ReportData

Json = dict[str, Any]

# These limits are round numbers, not tuned, that keep the page small and legible.
# The most points in the cloud of all the shapes' landmarks, and likewise in all the subjects' series.
_MAX_POINTS = 20_000
# The most landmarks that are named. More names would hide one another, and the shape.
_MAX_NAMED_LANDMARKS = 150
# The most landmarks of a specimen that are ringed as outlying.
_MAX_RINGS = 8
# The most specimens that a lent surface is carried to, at the cost of a flow each.
_MAX_LENT_SURFACES = 12
# The most subjects whose series are drawn.
_MAX_SUBJECTS = 200

# Numbers keep so many decimal digits below their scale. A judgement.
_DIGITS = 5
# The scale that leaves z scores and Mahalanobis distances with one decimal.
_SCORE_SCALE = 1e4

# A camera whose direction has a larger z than this looks almost straight down or up. A judgement.
_NEARLY_VERTICAL = 0.95
# Such a camera is moved so far along -y, since a view from straight above could not be turned. A judgement.
_CAMERA_TILT = 0.3


def gather_figure_data(
    result: ResultFile,
    variation: ReportData,
    surface: DisplaySurface | None,
    *,
    specimen_rows: list[int],
    links: Links | None,
    data: Landmarks,
    asked_titles: list[str],
) -> Json:
    """Return the numbers for all the figures of a result's page.

    Parameters
    ----------
    result
        The result that the page explains.
    variation
        Its mean shape, modes, effects and atypicality.
    surface
        The surface on which those are shown, or None for bare landmarks.
    specimen_rows
        The rows of the specimens that can be looked at one by one, in the order of the page's table.
    links
        The pairs of landmarks that are joined by lines. With None, they are the data's own, or follow its curves.
    data
        The shapes, with their covariates.
    asked_titles
        The covariates by which the user asked to colour the specimens.
    """
    mean = variation.mean
    size = radius(mean) or 1.0
    if links is None:
        links = _default_links(data, mean)

    return {
        "labels": data.landmark_names,
        "links": links,
        "mean": _round_to_lists(mean, size),
        "cloud": _round_to_lists(_cloud_shapes(data, mean, surface), size),
        "surface": _mean_surface_json(surface, size) if surface else None,
        "namedEvery": math.ceil(len(mean) / _MAX_NAMED_LANDMARKS),
        "names": data.names,
        "components": _components_json(data, _colouring_titles(data, result, asked_titles)),
        "modes": _modes_json(result, variation, surface, size),
        "effects": _effects_json(variation, surface, size),
        "effectsLeftOut": len(contrasts_of(result)) - len(variation.effects),
        "tested": result.landmark_p is not None,
        "series": _series_json(Timeline.of(result), size) if result.clock else None,
        "check": _check_json(result.check) if result.check else None,
        "specimens": _specimens_json(result, variation, surface, specimen_rows, size),
    }


def _round_to_lists(values: Array, scale: float | None = None) -> list[Any]:
    """Return an array as nested lists, with None for what is not finite.

    The values are rounded to a hundred-thousandth of the `scale`, once that is rounded up to a power of ten. Without
    a scale, the largest absolute value serves.
    """
    is_finite = np.isfinite(values)
    if not scale:
        scale = np.abs(values[is_finite]).max(initial=0)
    if not scale:
        scale = 1.0

    decimals = _DIGITS - int(np.ceil(np.log10(scale)))
    return np.where(is_finite, values.round(decimals), np.array(None)).tolist()


def _default_links(data: Landmarks, mean: Array) -> Links:
    """Return the data's own links, or else links between the neighbours on each declared or guessed curve."""
    if data.links:
        return data.links
    links: list[tuple[int, int]] = []
    for curve in find_curves(mean, data.topology.curves):
        links += pairwise(curve.tolist())
    return tuple(links)


def _cloud_shapes(data: Landmarks, mean: Array, surface: DisplaySurface | None) -> Array:
    """Return the first shapes, whose landmarks are drawn as a cloud. Landmarks that span a 3-D surface get no cloud."""
    if surface and not surface.is_lent and mean.shape[1] == 3:
        return data.shapes[:0]
    shape_count = max(_MAX_POINTS // len(mean), 1)
    return data.shapes[:shape_count]


def _mean_surface_json(surface: DisplaySurface, size: float) -> Json:
    """Return the mean surface for the page to draw: its points, cells, curves, any spread and the side to view from."""
    mean = surface.mean
    return {
        "lent": surface.is_lent,
        "points": _round_to_lists(mean.points, size),
        "cells": mean.cells.tolist(),
        "curves": mean.topology.curves if mean.dimension == 2 else [],
        "spread": None if surface.height_sd is None else _round_to_lists(surface.height_sd, 10 * size),
        "side": _camera_direction(mean, None),
    }


def _camera_direction(surface: Surface, values: Array | None) -> list[float] | None:
    """Return the unit vector from a 3-D surface to the camera, or None for an outline.

    The camera faces the surface's broad side. If the points have `values`, it is turned halfway towards the normal at
    the greatest absolute value.
    """
    if surface.dimension == 2:
        return None

    _, principal_axes = np.linalg.eigh(np.cov(surface.points.T))
    thinnest_axis = principal_axes[:, 0]

    turn: Array | float
    if values is None:
        outward = surface.area_vectors.sum(axis=0)
        turn = 0
    else:
        peak = np.abs(np.nan_to_num(values)).argmax()
        outward = surface.normals[peak]
        turn = outward

    broad_side = np.copysign(1, thinnest_axis @ outward) * thinnest_axis
    direction = unit_vectors(broad_side + turn)
    if abs(direction[2]) > _NEARLY_VERTICAL:
        direction[1] -= _CAMERA_TILT
    return unit_vectors(direction).round(3).tolist()


def _modes_json(result: ResultFile, variation: ReportData, surface: DisplaySurface | None, size: float) -> list[Json]:
    """Return each mode of variation for the page to draw: its movement, and a title with its share of the variation."""
    qualifier = ", beside the effects" if result.effects else ""
    modes = []
    for number, (movement, share) in enumerate(zip(variation.modes, variation.shares, strict=True), start=1):
        title = f"Mode {number}: {share:.0%} of the model's variation{qualifier}"
        modes.append({"title": title, **_movement_json(movement, surface, size)})
    return modes


def _effects_json(variation: ReportData, surface: DisplaySurface | None, size: float) -> list[Json]:
    """Return each contrast for the page to draw: its movement, its title and any significant landmarks to ring."""
    effects = []
    for movement, contrast in zip(variation.effects, variation.contrasts, strict=True):
        effect = _movement_json(movement, surface, size)
        effect["title"] = contrast.title
        if contrast.significant_landmarks is not None:
            effect["rings"] = contrast.significant_landmarks.tolist()
        effects.append(effect)
    return effects


def _movement_json(movement: Movement, surface: DisplaySurface | None, size: float) -> Json:
    """Return what a slider needs to animate a mode or an effect, with no landmark ringed.

    The move keeps more digits than a shape does, since the slider magnifies it.
    """
    animation: Json = {
        "move": _round_to_lists(movement.move, size / 100),
        "reach": movement.slider_range,
        "grids": [_round_to_lists(grid, 10 * size) for grid in movement.grids],
        "rings": [],
    }
    if surface:
        vectors, heights = surface.displacement(movement.move)
        animation["surface"] = {
            "heights": _round_to_lists(heights, 100 * np.abs(heights).max()),
            "side": _camera_direction(surface.mean, heights),
            "move": _round_to_lists(vectors, size) if surface.is_lent else None,
        }
    return animation


def _colouring_titles(data: Landmarks, result: ResultFile, asked_titles: list[str]) -> list[str]:
    """List the covariates that the page may show: those that were asked for, the model's, and those that slddmm added.

    Warn of each one that was asked for and that colours cannot show.
    """
    for title in asked_titles:
        groups, values = Colouring.of(data.covariates[title])
        if values is None and not _can_colour_groups(groups):
            warn(
                f"{title} is not shown: it has {len(groups)} groups, and colours tell 2 to {MAX_COLOURED_GROUPS} apart"
            )

    titles = list(asked_titles)
    if result.effects:
        titles += result.effects.design.covariate_titles
    if result.clock:
        titles.append(result.clock.column)
    titles += [*SIZE_TITLES, REGISTRATION_TITLE]
    return [title for title in dict.fromkeys(titles) if title in data.covariates]


def _can_colour_groups(groups: list[str]) -> bool:
    """Tell whether there are at least two `groups`, and few enough to give each a colour of its own."""
    return 1 < len(groups) <= MAX_COLOURED_GROUPS


def _components_json(data: Landmarks, colouring_titles: list[str]) -> Json | None:
    """Return the shapes' scores on two principal components, with the ways to colour them; None if there are fewer."""
    scores, shares = component_scores(data, count=2)
    if len(shares) < 2:
        return None

    colourings: list[Json] = []
    for title in colouring_titles:
        cells = data.covariates[title]
        groups, values = Colouring.of(cells)
        if values is not None:
            colourings.append({"title": title, "values": _round_to_lists(values)})
        elif _can_colour_groups(groups):
            colourings.append({"title": title, "groups": groups, "cells": cells})
    return {"scores": _round_to_lists(scores.T), "shares": shares.tolist(), "colourings": colourings}


def _series_json(timeline: Timeline, size: float) -> Json:
    """Return the trend, and the visits and the forecasts of each subject that is drawn."""
    subjects = []
    for subject in _subjects_to_draw(timeline):
        rows = timeline.visit_rows(subject)
        track = _track_json(timeline, timeline.times[rows], timeline.shapes[rows], size)
        track["name"] = timeline.subject_names[subject]
        track["forecasts"] = _forecasts_json(timeline, timeline.forecasts(subject), size)
        subjects.append(track)

    clock = timeline.clock
    trend = _track_json(timeline, timeline.trend.times, timeline.trend.shapes, size)
    trend["words"] = [clock.format_time(time) for time in timeline.trend.times]

    landmark, _ = timeline.leading_landmark()
    return {"label": clock.label, "log": clock.log, "leader": landmark, "trend": trend, "subjects": subjects}


def _subjects_to_draw(timeline: Timeline) -> list[int]:
    """List as many subjects as the page has room for, those with the most unusual visits first."""
    visit_subjects = timeline.subjects
    atypicality = timeline.result.atypicality
    if atypicality:
        visit_subjects = visit_subjects[atypicality.ranking]
    subjects = list(dict.fromkeys(visit_subjects.tolist()))

    point_count = timeline.shapes[..., 0].size
    affordable_count = max(_MAX_POINTS * len(subjects) // point_count, 1)
    return subjects[: min(affordable_count, _MAX_SUBJECTS)]


def _track_json(timeline: Timeline, times: Array, shapes: Array, size: float) -> Json:
    """Return `shapes` `(visits, N, d)` at the model's `times`, with those times in the data's units too."""
    clock = timeline.clock
    data_times = clock.from_model_time(times)
    if clock.shows_dates:
        when = [format_date(day) for day in data_times]
    else:
        when = _round_to_lists(data_times)

    return {
        "times": _round_to_lists(times),
        "when": when,
        "shapes": _round_to_lists(shapes, size),
        "travelled": _round_to_lists(timeline.distance_travelled(shapes), size),
    }


def _forecasts_json(timeline: Timeline, forecasts: Forecasts, size: float) -> Json:
    """Return the track of a subject's forecasts, with the semi-axes of each landmark's region as rows `(d, d)`."""
    d = timeline.shapes.shape[2]
    squared_lengths, directions = np.linalg.eigh(forecasts.region_covariance(d))
    semi_axes = directions * np.sqrt(np.abs(squared_lengths))[..., None, :]

    track = _track_json(timeline, forecasts.times, forecasts.mean, size)
    track["axes"] = _round_to_lists(semi_axes.mT, size)
    track["label"] = forecasts.label
    track["doubts"] = _round_to_lists(timeline.interval_half_widths(forecasts), size)
    return track


def _check_json(check: ModelCheck) -> Json:
    """Return the landmarks' spreads and the spectrum, of both the data and the model, for the page to compare."""
    return {"data": _moments_json(check.data), "model": _moments_json(check.model)}


def _moments_json(moments: MomentSummary) -> Json:
    """Return the landmarks' root mean square distances and the spectrum, rounded, under "sds" and "spectrum"."""
    return {"sds": _round_to_lists(moments.rms_distances), "spectrum": _round_to_lists(moments.spectrum)}


def _specimens_json(
    result: ResultFile, variation: ReportData, surface: DisplaySurface | None, rows: list[int], size: float
) -> list[Json]:
    """Return what draws the specimen in each of the `rows`: its own surface, or its landmarks and any lent surface."""
    atypicality = variation.atypicality
    if not atypicality:
        return []
    if surface and not surface.is_lent:
        return [{"surface": _specimen_surface_json(surface.specimen(row, atypicality), size)} for row in rows]

    shapes = result.shapes.read()
    entries = []
    for position, row in enumerate(rows):
        entry = _specimen_landmarks_json(result, atypicality, row, shape=shapes[row], mean=variation.mean, size=size)
        entry["surface"] = None
        if surface and position < _MAX_LENT_SURFACES:
            entry["surface"] = _specimen_surface_json(surface.specimen(row, atypicality), size)
        entries.append(entry)
    return entries


def _specimen_landmarks_json(
    result: ResultFile, atypicality: Atypicality, row: int, *, shape: Array, mean: Array, size: float
) -> Json:
    """Return a specimen's `shape`, what was expected of it beside the `mean`, its filled gaps and its departures."""
    shift = expected_shift(result, row, mean)

    filled_landmarks = []
    if result.completed is not None:
        is_missing = np.isnan(shape[:, 0])
        filled_landmarks = _round_to_lists(result.completed.mean[row][is_missing], size)

    return {
        "shape": _round_to_lists(shape, size),
        "shift": None if shift is None else _round_to_lists(shift, size),
        "filled": filled_landmarks,
        "departure": _round_to_lists(atypicality.greater_departure[row], _SCORE_SCALE),
        "rings": atypicality.outlying_landmarks(row, shape.shape[1], _MAX_RINGS),
    }


def _specimen_surface_json(specimen: SpecimenSurface, size: float) -> Json:
    """Return a specimen's surface for the page to draw, with the values that colour it and the side to view from.

    The values are its heights, any z scores, and the standard deviations of any predicted points.
    """
    scale = 10 * size

    prediction_sd = None
    if (specimen.sd > 0).any():
        prediction_sd = _round_to_lists(np.where(specimen.is_predicted, specimen.sd, np.nan), scale)

    colour_values = specimen.heights if specimen.z is None else specimen.z
    return {
        "points": _round_to_lists(specimen.surface.points, scale),
        "heights": _round_to_lists(specimen.heights, scale),
        "z": None if specimen.z is None else _round_to_lists(specimen.z, _SCORE_SCALE),
        "sd": prediction_sd,
        "side": _camera_direction(specimen.surface, colour_values),
    }
