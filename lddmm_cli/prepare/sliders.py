"""Prepare `data.sliders` and `data.surface`: the landmarks that slide."""

from dataclasses import replace

from ..config.choice import landmark_lists, positions
from ..config.schema import Data
from ..io.landmarks import Landmarks, listing, repeated
from ..shapes.topology import Groups, SlidingCurve, in_order
from ..values import BadKey

KEY = "data.sliders"
SURFACE = "data.surface"


def with_semilandmarks(data: Landmarks, spec: Data) -> Landmarks:
    """Each key replaces what came with the shapes."""
    topology = data.topology
    labels = data.landmark_names
    if spec.sliders is not None:
        topology = replace(topology, sliders=_triples(landmark_lists(spec.sliders, labels, KEY), labels))
        topology = replace(topology, curves=topology.curves or tuple(x.listed for x in topology.sliding_curves))
    if isinstance(spec.surface, str):
        topology = replace(topology, surface=tuple(sorted(set().union(*landmark_lists(spec.surface, labels, SURFACE)))))
    elif spec.surface is not None:
        topology = replace(topology, surface=tuple(sorted(positions(spec.surface, labels, SURFACE))))
    if topology.surface and data.shapes.shape[2] != 3:
        raise BadKey(SURFACE, "is for shapes in 3-D. Points along an outline go in data.sliders")
    if both := [labels[point] for _, point, _ in topology.sliders if point in topology.surface]:
        raise BadKey(SURFACE, f"has landmarks that slide along a curve too: {listing(both)}. Leave them in one key")
    return replace(data, topology=topology)


def _triples(rows: list[list[int]], labels: list[str]) -> Groups:
    """A row of geomorph's table is a curve of three points."""
    curves = list(map(SlidingCurve.of, rows))
    for curve in curves:
        if len(curve.points) < 3:
            raise BadKey(KEY, "must be lists of three or more landmarks, such as [[1..12], [13..40, 13]]")
        if twice := repeated(labels[i] for i in curve.points):
            raise BadKey(KEY, f"has a curve that passes through {listing(twice)} twice")
    found = in_order(triple for curve in curves for triple in curve.triples)
    if twice := repeated(labels[point] for _, point, _ in found):
        raise BadKey(KEY, f"has {listing(twice)} sliding on two curves. To fix a landmark, end the curves at it")
    return found
