"""Prepare `data.sliders` and `data.surface`: the *semilandmarks*, which slide along curves or over a surface."""

from dataclasses import replace

from ..config.choice import resolve_choice, resolve_landmark_lists
from ..config.schema import Choice, DataSpec
from ..io.landmarks import Landmarks, find_repeats, format_list
from ..shapes.topology import LandmarkGroups, SlidingCurve, normalise_sliders
from ..values import ConfigKeyError

SLIDERS_KEY = "data.sliders"
SURFACE_KEY = "data.surface"


def with_semilandmarks(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Return the data with the semilandmarks of `data.sliders` and `data.surface` in their topology.

    Each of these keys that is set replaces what came with the shapes. Shapes without curves get those along which
    the sliders lie. Surface points in 2-D are refused, and so is a landmark that is of both kinds.
    """
    topology = data.topology
    labels = data.landmark_names

    if spec.sliders is not None:
        rows = resolve_landmark_lists(spec.sliders, labels, SLIDERS_KEY)
        topology = replace(topology, sliders=_slider_triples(rows, labels))
        if not topology.curves:
            curves = tuple(curve.point_sequence for curve in topology.sliding_curves)
            topology = replace(topology, curves=curves)

    if spec.surface is not None:
        topology = replace(topology, surface=_surface_points(spec.surface, labels))
    if topology.surface and data.shapes.shape[2] != 3:
        raise ConfigKeyError(SURFACE_KEY, "is for shapes in 3-D. Points along an outline go in data.sliders")

    in_both_keys = [labels[slider] for _, slider, _ in topology.sliders if slider in topology.surface]
    if in_both_keys:
        raise ConfigKeyError(
            SURFACE_KEY,
            f"has landmarks that slide along a curve too: {format_list(in_both_keys)}. Leave them in one key",
        )
    return replace(data, topology=topology)


def _surface_points(surface: str | Choice, labels: list[str]) -> tuple[int, ...]:
    """Return the sorted positions of the landmarks that `data.surface` chooses, or that the file it names lists."""
    if not isinstance(surface, str):
        return tuple(sorted(resolve_choice(surface, labels, SURFACE_KEY)))

    points: set[int] = set()
    for row in resolve_landmark_lists(surface, labels, SURFACE_KEY):
        points.update(row)
    return tuple(sorted(points))


def _slider_triples(rows: list[list[int]], labels: list[str]) -> LandmarkGroups:
    """Return (before, slider, after) for each landmark that slides, from `rows` that each list a curve's landmarks.

    A row of geomorph's table of sliders is just a curve of three points.
    """
    triples: list[tuple[int, ...]] = []
    for row in rows:
        curve = SlidingCurve.of(row)
        if len(curve.points) < 3:
            raise ConfigKeyError(
                SLIDERS_KEY, "must be lists of three or more landmarks, such as [[1..12], [13..40, 13]]"
            )
        repeated_points = find_repeats(labels[point] for point in curve.points)
        if repeated_points:
            raise ConfigKeyError(SLIDERS_KEY, f"has a curve that passes through {format_list(repeated_points)} twice")
        triples.extend(curve.slider_triples)

    sliders = normalise_sliders(triples)
    repeated_sliders = find_repeats(labels[slider] for _, slider, _ in sliders)
    if repeated_sliders:
        raise ConfigKeyError(
            SLIDERS_KEY,
            f"has {format_list(repeated_sliders)} sliding on two curves. To fix a landmark, end the curves at it",
        )
    return sliders
