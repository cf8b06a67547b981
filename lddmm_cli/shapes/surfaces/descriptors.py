"""Compute numbers that describe a surface, whatever its pose, side and size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from .cleaning import pieces_of
from .surface import Surface, unit

# That are tried for a flat end
_CELLS = 2000
_PLANES = 250
_FLAT = 0.005  # Of the radius: the most by which a flat end departs from its plane
_FLAT_SHARE = 0.04  # Of the area: the least that a cut leaves flat
_LEAST_CAP = 0.008  # The same, where the cohort is known to be whole. The shaft of a femur has 0.012.
_OPEN = 0.3  # Of the radius: the length of an open edge that is more than a pinhole
_TIMES = 3  # The usual rim or flat end: what a cut exceeds
_RARE = 0.25  # Of a cohort: a sign that more have is of the organ, and not of a cut


class Descriptors(NamedTuple):
    rim: float  # The length of its open edges over its radius, or in 2-D the number of its ends
    flat_end: float
    others: Array  # Its spread, its area and its topology

    @classmethod
    def of(cls, surface: Surface, standardised_sample: Array) -> "Descriptors":
        size = len(surface.points)
        solid = surface.dimension == 3
        edges, counts = surface.distinct_edges()
        starts, ends = surface.points[edges[:, counts == 1]]
        rim = np.linalg.norm(starts - ends, axis=1).sum() / surface.radius if solid else surface.on_rim.sum()
        spread = np.quantile(np.linalg.norm(standardised_sample, axis=1), [0.1, 0.5, 0.9])
        variances = np.linalg.eigvalsh(np.cov(standardised_sample.T))
        topology = pieces_of(surface).max(), size - len(counts) + len(surface.cells) * solid
        others = np.array([*spread, *variances, surface.spacing(1) / surface.radius, *topology])
        return cls(rim, _flat_end(surface)[0], others)


def oddness(cohort: Sequence[Descriptors]) -> Array:
    """Measure how far each surface's descriptors lie from their medians."""
    values = np.array([[x.rim, *x.others] for x in cohort])
    gaps = np.abs(values - np.median(values, axis=0))
    return np.sum(gaps / (gaps.mean(0) + 1e-6), axis=1)


def look_cut(cohort: Sequence[Descriptors], at_edge: Mask) -> Mask:
    """Flag the surfaces that are open, end in a plane, or reach their image's edge, where few others do."""
    values = np.array([(x.rim, x.flat_end) for x in cohort])
    signs = np.vstack([at_edge, (values > np.maximum([_OPEN, _FLAT_SHARE], _TIMES * np.median(values, axis=0))).T])
    return signs[signs.mean(1) <= _RARE].any(0)


class CutLimits(NamedTuple):
    """Beyond these, a further surface is plainly cut."""

    rim: float
    flat_end: float
    edge: bool  # Whether reaching its image's edge is a sign

    @classmethod
    def of(cls, cohort: Sequence[Descriptors], at_edge: Mask) -> "CutLimits":
        usual = np.quantile([(x.rim, x.flat_end) for x in cohort], 1 - _RARE, axis=0)
        rim, flat_end = np.maximum([_OPEN, _LEAST_CAP], _TIMES * usual)
        return cls(rim, flat_end, bool(at_edge.mean() <= _RARE))

    def exceeded(self, found: Descriptors, at_edge: bool) -> bool:
        return found.rim > self.rim or found.flat_end > self.flat_end or (at_edge and self.edge)


def without_caps(surface: Surface, limit: float) -> Surface:
    """Remove the flat ends that have more than the share `limit` of the area, which close a cut."""
    while (found := _flat_end(surface))[0] > limit and not found[1].all():
        surface = surface.take(~found[1])
    return surface


def _flat_end(surface: Surface) -> tuple[float, Mask]:
    """Find the cells and the share of the area in the largest plane that has all the rest behind it, as after a cut."""
    ends = np.cumsum(surface.areas)
    cells = np.searchsorted(ends, (np.arange(_CELLS) + 0.5) * ends[-1] / _CELLS)
    centres = surface.centres / surface.radius
    normals = unit(surface.area_vectors)
    tried = cells[:: _CELLS // _PLANES]

    def heights(rows: np.ndarray | slice, planes: np.ndarray) -> Array:
        return centres[rows] @ normals[planes].T - np.vecdot(centres[planes], normals[planes])

    sampled = heights(cells, tried)
    shares = np.mean((sampled > -_FLAT) & (normals[cells] @ normals[tried].T > 0.999), axis=0)
    shares[sampled.max(0) >= _FLAT] = 0
    return float(shares.max()), heights(slice(None), tried[[shares.argmax()]])[:, 0] > -_FLAT
