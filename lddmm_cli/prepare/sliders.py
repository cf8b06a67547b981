"""Prepare `data.sliders` and `data.surface`: the *semilandmarks*, which slide along curves or over a surface."""

from dataclasses import replace

from ..config.choice import landmark_lists, positions
from ..config.schema import Choice, Data
from ..io.landmarks import Landmarks, listing, repeated
from ..shapes.topology import Groups, SlidingCurve, in_order
from ..values import BadKey

KEY = "data.sliders"
SURFACE = "data.surface"


def with_semilandmarks(data: Landmarks, spec: Data) -> Landmarks:
    """Return the data with the semilandmarks of `data.sliders` and `data.surface` in their topology.

    Each of these keys that is set replaces what came with the shapes. Shapes without curves get those along which
    the sliders lie. Surface points in 2-D are refused, and so is a landmark that is of both kinds.
    """
    topology = data.topology
    labels = data.landmark_names

    if spec.sliders is not None:
        rows = landmark_lists(spec.sliders, labels, KEY)
        topology = replace(topology, sliders=_slider_triples(rows, labels))
        if not topology.curves:
            curves = tuple(curve.listed for curve in topology.sliding_curves)
            topology = replace(topology, curves=curves)

    if spec.surface is not None:
        topology = replace(topology, surface=_surface_points(spec.surface, labels))
    if topology.surface and data.shapes.shape[2] != 3:
        raise BadKey(SURFACE, "is for shapes in 3-D. Points along an outline go in data.sliders")

    in_both_keys = [labels[slider] for _, slider, _ in topology.sliders if slider in topology.surface]
    if in_both_keys:
        raise BadKey(
            SURFACE, f"has landmarks that slide along a curve too: {listing(in_both_keys)}. Leave them in one key"
        )
    return replace(data, topology=topology)


def _surface_points(surface: str | Choice, labels: list[str]) -> tuple[int, ...]:
    """Return the sorted positions of the landmarks that `data.surface` chooses, or that the file it names lists."""
    if not isinstance(surface, str):
        return tuple(sorted(positions(surface, labels, SURFACE)))

    points: set[int] = set()
    for row in landmark_lists(surface, labels, SURFACE):
        points.update(row)
    return tuple(sorted(points))


def _slider_triples(rows: list[list[int]], labels: list[str]) -> Groups:
    """Return (before, slider, after) for each landmark that slides, from `rows` that each list a curve's landmarks.

    A row of geomorph's table of sliders is just a curve of three points.
    """
    triples: list[tuple[int, ...]] = []
    for row in rows:
        curve = SlidingCurve.of(row)
        if len(curve.points) < 3:
            raise BadKey(KEY, "must be lists of three or more landmarks, such as [[1..12], [13..40, 13]]")
        repeated_points = repeated(labels[point] for point in curve.points)
        if repeated_points:
            raise BadKey(KEY, f"has a curve that passes through {listing(repeated_points)} twice")
        triples.extend(curve.triples)

    sliders = in_order(triples)
    repeated_sliders = repeated(labels[slider] for _, slider, _ in sliders)
    if repeated_sliders:
        raise BadKey(
            KEY, f"has {listing(repeated_sliders)} sliding on two curves. To fix a landmark, end the curves at it"
        )
    return sliders
