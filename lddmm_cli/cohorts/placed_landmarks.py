"""Prepare the L anatomical landmarks that `register.landmarks` gives on a few specimens.

Registration carries them to all the other specimens. Distances here are shares of a specimen's radius.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..config.schema import FileSpec
from ..core.arrays import Array, Mask
from ..io.landmarks import Landmarks, format_list
from ..io.readers import read_landmarks
from ..notices import defer_notices, note, warn
from ..prepare.covariates.names import NameMatcher
from ..shapes.surfaces.comparison import find_nearest_points
from ..shapes.surfaces.surface import Surface
from ..values import ConfigKeyError
from .cohort import Cohort
from .specimens import OpenSpecimen

_CONFIG_KEY = "register.landmarks"
# A landmark that is this near its own specimens' surfaces is put on each other specimen's surface too. A judgement.
_ON_SURFACE_DISTANCE = 0.03
# If a specimen's landmarks have a greater median distance from its surface, that is warned of. A judgement.
_SUSPECT_DISTANCE = 0.1
# Beyond this median distance they are refused. A judgement.
_REFUSED_DISTANCE = 1
# RAS and LPS were mixed up only if converting brings the landmarks so many times nearer. A judgement.
_CONVERSION_GAIN = 3


class PlacedLandmarks(NamedTuple):
    """The landmarks that the user placed by hand on some of a cohort's specimens."""

    rows: list[int]  # Those specimens' positions in the cohort
    points: Array  # (rows, L, d): in each specimen's own coordinates, and NaN where missing
    labels: list[str]  # The landmarks' names
    on_surface: Mask  # (L,): whether each landmark lies on the surface, and not inside or beside it


def read_placed_landmarks(source: FileSpec, cohort: Cohort) -> PlacedLandmarks:
    """Read the landmarks of `source`, find their specimens in the `cohort` by name, and check that they lie on them."""
    data = read_landmarks(source.path, replace(source, mixed_scales=True))
    cohort_row_by_shape = _find_specimens(data.names, cohort.names)

    points = []
    distances = []
    for shape_index, row in cohort_row_by_shape.items():
        with defer_notices(), cohort.sources[row].open(oriented=False) as specimen:
            surface = specimen.surface
            shape = _in_coordinates_of(specimen, data.take_shapes([shape_index]))
        points.append(shape)
        distances.append(_check_distances_from_surface(shape, surface, data.names[shape_index]))

    is_never_placed = np.isnan(distances).all(0)
    if is_never_placed.any():
        unplaced_labels = np.array(data.landmark_names)[is_never_placed]
        raise ConfigKeyError(_CONFIG_KEY, f"has no place for {format_list(unplaced_labels)} on any specimen")

    rows = list(cohort_row_by_shape.values())
    note(f"the landmarks come from {format_list(cohort.names[row] for row in rows)}")
    on_surface = np.nanmedian(distances, axis=0) < _ON_SURFACE_DISTANCE
    return PlacedLandmarks(rows, np.array(points), data.landmark_names, on_surface)


def _in_coordinates_of(specimen: OpenSpecimen, landmarks: Landmarks) -> Array:
    """Return `(L, d)`: one shape of landmarks in the coordinates of its specimen's surface.

    Landmarks that state no system are in that of the specimen's file. On a picture with a pixel size they may be in
    millimetres or in pixels, and whichever lays them nearer the outline is taken.
    """
    frame = specimen.frame
    landmarks = replace(landmarks, coordinate_system=landmarks.coordinate_system or frame.system)
    points = landmarks.in_system(specimen.system).shapes[0]
    is_present = ~np.isnan(points[:, 0])
    if not frame.grid or frame.is_in_pixels is not False or points.shape[1] != 2:
        return points

    def median_distance(candidate: Array) -> float:
        return float(np.median(find_nearest_points(candidate[is_present], specimen.surface).distances))

    from_pixels = frame.grid.to_world(points[:, ::-1])  # A picture's indices are its row and then its column.
    return min(points, from_pixels, key=median_distance)


def _find_specimens(shape_names: list[str], specimen_names: list[str]) -> dict[int, int]:
    """Map the position of each shape of landmarks to that of the specimen which it is named after.

    A shape that is named after no specimen is left out, with a warning. A name that fits several is refused.
    """
    candidates_by_shape = NameMatcher(shape_names).match_rows(specimen_names, of_names=True)

    row_by_shape = {}
    ambiguous_names = []
    unknown_names = []
    for shape_index, (name, candidates) in enumerate(zip(shape_names, candidates_by_shape, strict=True)):
        if len(candidates) > 1:
            ambiguous_names.append(name)
        elif candidates:
            row_by_shape[shape_index] = candidates[0]
        else:
            unknown_names.append(name)

    if ambiguous_names:
        raise ConfigKeyError(
            _CONFIG_KEY,
            f"has {format_list(ambiguous_names)}, which could be more than one specimen. Give the full name",
        )
    if not row_by_shape:
        names = f"{format_list(shape_names)}, but the specimens are {format_list(specimen_names)}"
        raise ConfigKeyError(
            _CONFIG_KEY, f"has landmarks of {names}. Name the shapes, or a single shape's file, as its specimen"
        )
    if unknown_names:
        names = format_list(unknown_names)
        warn(f"{_CONFIG_KEY} has landmarks of {names}, which are not among the specimens, and are not used")
    return row_by_shape


def _check_distances_from_surface(points: Array, surface: Surface, name: str) -> Array:
    """Return `(L,)`: each landmark's distance from the surface of the specimen `name`, over the surface's radius.

    A missing landmark has NaN. Landmarks that seem to be in other coordinates than the surface are refused.
    """
    d = points.shape[1]
    if d != surface.dimension:
        raise ConfigKeyError(_CONFIG_KEY, f"is {d}-D, but the specimens are {surface.dimension}-D")

    is_present = ~np.isnan(points[:, 0])
    distances = np.full(len(points), np.nan)
    distances[is_present] = find_nearest_points(points[is_present], surface).distances / surface.radius
    median_distance = np.nanmedian(distances)

    # RAS and LPS differ in the signs of x and y.
    converted_points = points[is_present] * [-1, -1, 1][:d]
    median_if_converted = np.median(find_nearest_points(converted_points, surface).distances) / surface.radius
    if median_if_converted < min(_ON_SURFACE_DISTANCE, median_distance / _CONVERSION_GAIN):
        raise ConfigKeyError(
            _CONFIG_KEY, f"lies on {name} only if x and y change sign: one is in RAS and one in LPS. Convert either"
        )

    if median_distance > _REFUSED_DISTANCE:
        raise ConfigKeyError(
            _CONFIG_KEY, f"lies far from {name}. Give it in the coordinates and the units of that specimen's file"
        )
    if median_distance > _SUSPECT_DISTANCE:
        warn(
            f"the landmarks of {name} lie off its surface, by {median_distance:.0%} of its radius. Check their "
            "coordinates"
        )
    return distances
