"""Prepare the anatomical landmarks that `register.landmarks` gives on a few specimens."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..config.schema import Source
from ..core.arrays import Array, Mask
from ..io.landmarks import listing
from ..io.readers import read_landmarks
from ..notices import deferred, note, warn
from ..prepare.covariates.names import Names
from ..shapes.surfaces.comparison import nearest
from ..shapes.surfaces.surface import Surface
from ..values import BadKey
from .cohort import Cohort

KEY = "register.landmarks"
# In units of a specimen's radius
_ON_SURFACE = 0.03  # A landmark that near is put on each other specimen's surface too.
_OFF = 0.1  # A median distance that is warned of


class PlacedLandmarks(NamedTuple):
    rows: list[int]  # Of the cohort
    points: Array  # (rows, L, d), in each specimen's coordinates, and NaN where missing
    labels: list[str]
    on_surface: Mask  # (L,)


def read_placed(source: Source, cohort: Cohort) -> PlacedLandmarks:
    """Read the landmarks, find their specimens by name, and check that they lie on them."""
    data = read_landmarks(source.path, replace(source, mixed_scales=True))
    found = Names(data.names).rows_in(cohort.names, of_names=True)
    if several := [name for name, rows in zip(data.names, found, strict=True) if len(rows) > 1]:
        raise BadKey(KEY, f"has {listing(several)}, which could be more than one specimen. Give the full name")
    if not (known := [i for i, rows in enumerate(found) if rows]):
        names = f"{listing(data.names)}, but the specimens are {listing(cohort.names)}"
        raise BadKey(KEY, f"has landmarks of {names}. Name the shapes, or a single shape's file, as its specimen")
    if len(known) < len(found):
        unknown = listing(name for name, rows in zip(data.names, found, strict=True) if not rows)
        warn(f"{KEY} has landmarks of {unknown}, which are not among the specimens, and are not used")
    points = []
    distances = []
    for i in known:
        with deferred(), cohort.sources[found[i][0]].opened(oriented=False) as specimen:
            surface = specimen.surface
            system = specimen.system
        points.append(data.take([i]).in_system(system).shapes[0])
        distances.append(_distances(points[-1], surface, data.names[i]))
    if (unseen := np.isnan(distances).all(0)).any():
        raise BadKey(KEY, f"has no place for {listing(np.array(data.landmark_names)[unseen])} on any specimen")
    rows = [found[i][0] for i in known]
    note(f"the landmarks come from {listing(cohort.names[row] for row in rows)}")
    return PlacedLandmarks(rows, np.array(points), data.landmark_names, np.nanmedian(distances, axis=0) < _ON_SURFACE)


def _distances(points: Array, surface: Surface, name: str) -> Array:
    """Measure each landmark's distance from the surface, over its radius. Refuse those of another space."""
    if points.shape[1] != surface.dimension:
        raise BadKey(KEY, f"is {points.shape[1]}-D, but the specimens are {surface.dimension}-D")
    present = ~np.isnan(points[:, 0])
    distances = np.full(len(points), np.nan)
    distances[present] = nearest(points[present], surface).distances / surface.radius
    typical = np.nanmedian(distances)
    turned = np.median(nearest(points[present] * [-1, -1, 1][: surface.dimension], surface).distances) / surface.radius
    if turned < min(_ON_SURFACE, typical / 3):
        raise BadKey(KEY, f"lies on {name} only if x and y change sign: one is in RAS and one in LPS. Convert either")
    if typical > 1:
        raise BadKey(KEY, f"lies far from {name}. Give it in the coordinates and the units of that specimen's file")
    if typical > _OFF:
        warn(f"the landmarks of {name} lie off its surface, by {typical:.0%} of its radius. Check their coordinates")
    return distances
