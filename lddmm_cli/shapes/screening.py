"""Signs of faults in a sample: pose that was not removed, mirror images and gross outliers."""

import numpy as np

from ..core.model import Array, radius
from .alignment import Frame, procrustes
from .statistics import spread

_DIAGNOSTIC_SHAPES = 300
# A shape's distance from the median shape is measured against the typical distance.
_MIRROR_GAIN = 2.0  # Its mirror image is this much nearer,
_MIRROR_DISTANCE = 2.5  # and it is too far off for a nearly symmetric shape to do that by chance.
_GROSS_DISTANCE = 6.0  # Beyond any ordinary specimen, even with heavy tails.
_FLAT = 0.01  # Of the spread: a direction with less varies by little more than rounding.
_FEWER = 0.9  # By chance, a few directions are that flat where there are about as many shapes as coordinates.


def _some(shapes: Array) -> Array:
    """Enough of the shapes for a diagnostic, with every landmark among them."""
    rows = np.union1d(
        np.arange(0, len(shapes), -(-len(shapes) // _DIAGNOSTIC_SHAPES)), np.isnan(shapes[..., 0]).argmin(0)
    )
    return shapes[rows]


def pose_share(shapes: Array) -> float:
    """The share of the variance between shapes that rigid alignment would remove."""
    shapes = _some(shapes)
    before = np.nanvar(shapes, axis=0).sum()
    after = np.nanvar(procrustes(shapes, "rigid").align(shapes), axis=0).sum()
    return float(1 - after / before) if before > 1e-24 * radius(np.nanmean(shapes, axis=0)) ** 2 else 0.0


def suspects(shapes: Array, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The indices of shapes that look mirrored, and of others that lie grossly far from the rest."""
    some = _some(shapes)
    frame = Frame(method, np.nanmedian(procrustes(some, method).align(some), axis=0))
    direct, mirrored = (
        np.sqrt(np.nanmean((frame.align(shapes, reflect) - frame.reference) ** 2, axis=(1, 2)))
        for reflect in (False, True)
    )
    typical = max(float(np.median(np.minimum(direct, mirrored))), 1e-9 * radius(frame.reference))
    is_mirrored = (direct > _MIRROR_GAIN * mirrored) & (direct > _MIRROR_DISTANCE * typical)
    return np.flatnonzero(is_mirrored), np.flatnonzero(~is_mirrored & (direct > _GROSS_DISTANCE * typical))


def subspace(shapes: Array, pose_dimensions: int) -> tuple[int, int] | None:
    """If the complete shapes vary in fewer directions than they could: in how many, and of how many."""
    rows = shapes.reshape(len(shapes), -1)
    rows, dimensions = rows[~np.isnan(rows).any(1)], rows.shape[1] - pose_dimensions
    if len(rows) < 2:
        return None
    sds = np.linalg.svd(rows - rows.mean(0), compute_uv=False) / np.sqrt(len(rows))
    rank = int(np.sum(sds > _FLAT * spread(shapes)))
    return (rank, dimensions) if rank < _FEWER * min(len(rows) - 1, dimensions) else None
