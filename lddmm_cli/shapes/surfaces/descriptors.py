"""Describe a surface by numbers that do not depend on its pose, side and size, and tell whether it may have been cut.

A specimen that was cut shows one of three signs. It has a rim, which is an open edge. Or it has a flat end, which is a
plane that meets the surface steeply and has all the rest behind it. Or it runs out of its image. A sign that is common
in a cohort belongs to the organ, and not to a cut. A sign is no proof: cohorts/partial_scans.py looks for that. The
limits are rules of thumb (docs/methods/inference.md, "Registration").
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask
from .cleaning import label_pieces
from .surface import Surface, unit_vectors

# The cells that are sampled to measure a flat end. A round number, not tuned.
_SAMPLED_CELLS = 2000

# How many of the sampled cells have their plane tried as the flat end. A round number, not tuned.
_CANDIDATE_PLANES = 250

# The most by which a flat end departs from its plane, as a share of the radius. A rule of thumb.
_PLANE_TOLERANCE = 0.005

# The least cosine between the normals of a flat end and of its plane, which allows 2.6 degrees. A rule of thumb.
_MIN_PLANE_COSINE = 0.999

# The least share of the area that a cut leaves flat. A cut through the shaft of a femur leaves 0.012.
_MIN_FLAT_SHARE = 0.008

# A plane is compared with the cross-section at this depth behind it, as a share of the radius. A rule of thumb.
_SECTION_DEPTH = 0.1

# A flat end is at least this share as wide as that cross-section. The last slice of voxels of a rounded organ is a
# plane too, but a narrower one.
_MIN_END_WIDTH = 0.7

# The least length of rim that is more than a pinhole, as a share of the radius. A rule of thumb.
_MIN_RIM_LENGTH = 0.3

# A cut exceeds the cohort's usual rim or flat end by this factor. A rule of thumb.
_CUT_FACTOR = 3

# A rim or a flat end belongs to the organ if at most this share of a cohort lack one, since voxels give some whole
# organs a flat end by chance. To run out of the image suggests a cut if at most this share do. A rule of thumb.
_MAX_ODD_SHARE = 0.25


class Descriptors(NamedTuple):
    """Numbers that describe one surface, whatever its pose, side and size."""

    rim: float  # The length of its open edges over its radius or, in 2-D, the number of its ends
    flat_end: float  # The share of its area that lies in its largest flat end
    shape_measures: Array  # (d + 6,): measures of its spread, its area and its topology
    volumes: Array  # (parts,): what each part encloses once the surface has a radius of 1, or NaN if the part is open

    @classmethod
    def of(cls, surface: Surface, standardised_sample: Array) -> "Descriptors":
        """Compute the descriptors of a surface.

        `standardised_sample` `(points, d)` holds points that are spread evenly over the surface, once it has a centroid
        of 0 and a radius of 1.
        """
        edges, cell_counts = surface.distinct_edges()
        euler_characteristic = len(surface.points) - len(cell_counts)
        if surface.dimension == 3:
            euler_characteristic += len(surface.cells)
            starts, ends = surface.points[edges[:, cell_counts == 1]]
            rim = np.linalg.norm(starts - ends, axis=1).sum() / surface.radius
        else:
            rim = surface.is_on_rim.sum()

        distances = np.linalg.norm(standardised_sample, axis=1)
        distance_quantiles = np.quantile(distances, [0.1, 0.5, 0.9])
        principal_variances = np.linalg.eigvalsh(np.cov(standardised_sample.T))
        relative_extent = surface.spacing(1) / surface.radius  # From the root of the area or, in 2-D, the length
        extra_pieces = label_pieces(surface).max()
        measures = [*distance_quantiles, *principal_variances, relative_extent, extra_pieces, euler_characteristic]

        flat_share, _ = _find_flat_end(surface)
        volumes = enclosed_volumes(surface) / surface.radius**surface.dimension
        return cls(rim, flat_share, np.array(measures), volumes)


def enclosed_volumes(surface: Surface) -> Array:
    """Return `(parts,)`: the volume that each part of a surface encloses, or NaN for a part that is open."""
    cones = np.vecdot(surface.centres - surface.centroid, surface.area_vectors) / surface.dimension
    volumes = np.abs(np.bincount(surface.parts[surface.cells[:, 0]], weights=cones))
    volumes[surface.parts[surface.is_on_rim]] = np.nan
    return volumes


def oddness_scores(cohort: Sequence[Descriptors]) -> Array:
    """Return `(surfaces,)`: how unusual each surface is within its cohort. The most typical has the lowest score.

    The score adds up, over all the descriptors but the flat end, |value - median| / mean |value - median|.
    """
    values = np.array([[descriptors.rim, *descriptors.shape_measures] for descriptors in cohort])
    deviations = np.abs(values - np.median(values, axis=0))
    mean_deviations = deviations.mean(axis=0) + 1e-6  # A descriptor may be the same for all.
    return np.sum(deviations / mean_deviations, axis=1)


class CutLimits(NamedTuple):
    """The limits, learned from a cohort, beyond which a surface may have been cut."""

    rim: float  # The longest rim that a whole surface may have, as its `Descriptors` measure it
    flat_end: float  # The largest share of its area that a whole surface may have in a flat end
    edge: bool  # Whether running out of its image is a sign of a cut

    @classmethod
    def of(cls, cohort: Sequence[Descriptors], at_edge: Mask) -> "CutLimits":
        """Set the limits well beyond what is usual in a cohort.

        `at_edge` `(surfaces,)` tells which of the cohort's surfaces run out of their image.
        """
        signs = np.array([(descriptors.rim, descriptors.flat_end) for descriptors in cohort])
        belongs_to_organ = np.mean(signs == 0, axis=0) <= _MAX_ODD_SHARE
        usual = belongs_to_organ * np.median(signs, axis=0)
        rim, flat_end = np.maximum([_MIN_RIM_LENGTH, _MIN_FLAT_SHARE], _CUT_FACTOR * usual)
        edge_is_rare = bool(at_edge.mean() <= _MAX_ODD_SHARE)
        return cls(rim, flat_end, edge_is_rare)

    def is_exceeded_by(self, descriptors: Descriptors, at_edge: bool) -> bool:
        """Tell whether a surface with these `descriptors` is beyond any of the limits, and so may have been cut.

        `at_edge` says whether the surface runs out of its image.
        """
        is_open = descriptors.rim > self.rim
        has_flat_end = descriptors.flat_end > self.flat_end
        return is_open or has_flat_end or (at_edge and self.edge)


def remove_caps(surface: Surface, limit: float) -> Surface:
    """Return the surface without its caps, which are the flat ends that close a cut.

    A flat end is removed if it has more than the share `limit` of the area that is left, unless it is all that is left.
    """
    while True:
        flat_share, in_flat_end = _find_flat_end(surface)
        is_cap = flat_share > limit and not in_flat_end.all()
        if not is_cap:
            return surface
        surface = surface.take(~in_flat_end)


def _find_flat_end(surface: Surface) -> tuple[float, Mask]:
    """Find the largest plane of the surface that meets it steeply and has all the rest behind it, as after a cut.

    Returns
    -------
    share : float
        The share of the area that lies in the plane, estimated from a sample of cells. It is 0 if there is no such
        plane.
    in_flat_end : (C,)
        Whether each cell lies in the plane. It means nothing if the share is 0.
    """
    cumulative_areas = np.cumsum(surface.areas)
    target_areas = (np.arange(_SAMPLED_CELLS) + 0.5) * cumulative_areas[-1] / _SAMPLED_CELLS
    sampled_cells = np.searchsorted(cumulative_areas, target_areas)
    candidates = sampled_cells[:: _SAMPLED_CELLS // _CANDIDATE_PLANES]

    centres = surface.centres / surface.radius
    normals = unit_vectors(surface.area_vectors)

    def heights_above(points: Array, plane_cells: Indices) -> Array:
        """Return `(points, planes)`: the signed distance of each point from the plane of each of these cells."""
        plane_offsets = np.vecdot(centres[plane_cells], normals[plane_cells])
        return points @ normals[plane_cells].T - plane_offsets

    heights = heights_above(centres[sampled_cells], candidates)
    cosines = normals[sampled_cells] @ normals[candidates].T
    shares = np.mean((heights > -_PLANE_TOLERANCE) & (cosines > _MIN_PLANE_COSINE), axis=0)
    has_cells_in_front = heights.max(axis=0) >= _PLANE_TOLERANCE

    # A cross-section is as large as the shadow of all that lies in front of it.
    section_shares = np.mean(cosines * (heights > -_SECTION_DEPTH), axis=0)
    is_rounded = shares < _MIN_END_WIDTH ** (surface.dimension - 1) * section_shares
    shares[has_cells_in_front | is_rounded] = 0

    best_candidate = candidates[[shares.argmax()]]
    in_flat_end = heights_above(centres, best_candidate)[:, 0] > -_PLANE_TOLERANCE
    return float(shares.max()), in_flat_end
