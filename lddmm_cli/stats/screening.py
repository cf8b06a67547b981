"""Find signs of faults in a sample: leftover pose, mirror images, gross outliers, flatness and swapped pairs."""

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import radius
from ..shapes.alignment.mirror import Mirror
from ..shapes.alignment.procrustes import Alignment
from .descriptive import deviations, spread

_DIAGNOSTIC_SHAPES = 300
# A shape's distance from the median shape is measured against the typical distance.
_MIRROR_GAIN = 2.0  # Its mirror image is this much nearer,
_MIRROR_DISTANCE = 2.5  # and it is too far off for a nearly symmetric shape to do that by chance.
_GROSS_DISTANCE = 6.0  # Beyond any ordinary specimen, even with heavy tails.
_FLAT = 0.01  # Of the spread: a direction with less varies by little more than rounding.
_THIN = 1e-3  # Of a shape's size: what rounding can leave of a plane.
_FEWER = 0.9  # By chance, a few directions are that flat where there are about as many shapes as coordinates.
_COPY = 1e-4  # Of a coordinate's mean deviation
# In m dimensions, the second nearest of independent shapes is this many times as far as the nearest with chance 2^-m.
# Between farther neighbours a gap is rarer, so less of one is needed.
_GAP = 2.0
_FEWEST_COORDINATES = 8
_ASTRAY = 0.15  # Of the radius: far more than the directional asymmetry of a symmetric organ
_ACROSS = 3.0  # Times a pair's usual scatter across the midline. Sides that lie closer may cross by chance.
_MOST_REPEATS = 10
_FEWEST_CLUSTERED = 12


def _some(shapes: Array) -> Array:
    """Pick enough of the shapes for a diagnostic, with every landmark among them."""
    rows = np.union1d(
        np.arange(0, len(shapes), -(-len(shapes) // _DIAGNOSTIC_SHAPES)), np.isnan(shapes[..., 0]).argmin(0)
    )
    return shapes[rows]


def pose_share(shapes: Array) -> float:
    """Return the share of the variance between shapes that rigid alignment would remove."""
    shapes = _some(shapes)
    before = np.nanvar(shapes, axis=0).sum()
    after = np.nanvar(Alignment.fit(shapes, "rigid").transform(shapes), axis=0).sum()
    return float(1 - after / before) if before > 1e-24 * radius(np.nanmean(shapes, axis=0)) ** 2 else 0.0


def _distances(aligned: Array, alignment: Alignment) -> Array:
    return np.sqrt(np.nanmean((aligned - alignment.reference) ** 2, axis=(1, 2)))


def mirrored(shapes: Array, reference: Array | None = None) -> Mask:
    """Tell which are clearly mirror images of `reference`; or else of most shapes, and in a tie of the first."""
    alignment = Alignment("similarity", _one_handed(_some(shapes)) if reference is None else reference)
    direct, reflected = (_distances(alignment.transform(shapes, reflect), alignment) for reflect in (False, True))
    near = np.minimum(direct, reflected)
    far = np.maximum(direct, reflected)
    clear = (far > _MIRROR_GAIN * near) & (
        far > _MIRROR_DISTANCE * max(np.median(near), _THIN * radius(alignment.reference))
    )
    clear &= np.sum(~np.isnan(shapes[..., 0]), axis=1) > shapes.shape[2]
    left = clear & (reflected < direct)
    right = clear & (direct < reflected)
    outvoted = (left.sum(), left[clear.argmax()]) > (right.sum(), False)
    return right if reference is None and outvoted else left


def _one_handed(shapes: Array) -> Array:
    """Return the median shape, once each is reflected if that fits better. A plain mean of both hands is flat."""
    fullest = shapes[np.isnan(shapes[..., 0]).sum(1).argmin()]
    alignment = Alignment("similarity", np.where(np.isnan(fullest), np.nanmean(shapes, axis=0), fullest))
    for _ in range(5):
        direct = alignment.transform(shapes)
        reflected = alignment.transform(shapes, reflect=True)
        better = _distances(reflected, alignment) < _distances(direct, alignment)
        moved = np.where(better[:, None, None], reflected, direct)
        alignment = Alignment("similarity", np.nanmedian(moved, axis=0))
    return alignment.reference


def outlying(shapes: Array, method: str) -> Mask:
    """Tell which lie grossly far from the rest."""
    some = _some(shapes)
    alignment = Alignment(method, np.nanmedian(Alignment.fit(some, method).transform(some), axis=0))
    distances = _distances(alignment.transform(shapes), alignment)
    return distances > _GROSS_DISTANCE * max(float(np.median(distances)), 1e-9 * radius(alignment.reference))


def off_midline(mean: Array, mirror: Mirror) -> Mask:
    """Tell which landmarks of a mean shape lie far from its mirror image."""
    return np.linalg.norm(mirror.asymmetry(mean), axis=1) > _ASTRAY * radius(mean)


def _widths(shapes: Array, mirror: Mirror, pairs: np.ndarray) -> Array:
    return (shapes[..., pairs[:, 1], :] - shapes[..., pairs[:, 0], :]) @ mirror.normal


def reversed_pairs(mirror: Mirror, pairs: np.ndarray) -> Mask:
    """Tell which pairs `(pairs, 2)` have their left on the other side than most."""
    sides = np.sign(_widths(mirror.reference, mirror, pairs))
    return sides == -np.sign(sides.sum() or sides[0])


def swapped_pairs(shapes: Array, mirror: Mirror, pairs: np.ndarray) -> Mask:
    """Return `(shapes, pairs)`: where an aligned shape has a pair the other way round than most shapes."""
    widths = np.ma.masked_invalid(_widths(shapes, mirror, pairs))
    usual = np.ma.median(widths, axis=0)
    scatter = np.ma.median(abs(abs(widths) - np.ma.median(abs(widths), axis=0)), axis=0)
    return np.ma.filled((widths * usual < 0) & (abs(usual) > _ACROSS * scatter), False)


def coincident(shapes: Array) -> tuple[np.ndarray, np.ndarray]:
    """Find each two landmarks at one place, as the row of the shape and the pair."""
    # Points at one place are neighbours along any direction, and along a skew one hardly any others come between.
    order = np.argsort(shapes @ np.sqrt([2, 3, 5])[: shapes.shape[2]], axis=1, kind="stable")
    steps = np.abs(np.diff(np.take_along_axis(shapes, order[..., None], axis=1), axis=1)).max(2)
    rows, at = np.nonzero(steps <= 1e-9 * _extents(shapes).max(1, keepdims=True))
    return rows, np.sort(np.column_stack([order[rows, at], order[rows, at + 1]]), axis=1)


def is_planar(shapes: Array) -> bool:
    """Tell whether each 3-D shape lies in a plane of its own."""
    some = _some(shapes)
    sds = np.linalg.svd(np.nan_to_num(some - np.nanmean(some, axis=1, keepdims=True)), compute_uv=False)
    return shapes.shape[1] > 3 and bool((sds[:, 2] <= _THIN * sds[:, 0]).all())


def _extents(shapes: Array) -> Array:
    return np.nan_to_num(np.fmax.reduce(shapes, axis=1) - np.fmin.reduce(shapes, axis=1))


def subspace(shapes: Array, pose_dimensions: int) -> tuple[int, int] | None:
    """If the complete shapes vary in fewer directions than they could, say in how many, and of how many."""
    rows = shapes.reshape(len(shapes), -1)
    rows, dimensions = rows[~np.isnan(rows).any(1)], rows.shape[1] - pose_dimensions
    if len(rows) < 2:
        return None
    sds = np.linalg.svd(rows - rows.mean(0), compute_uv=False) / np.sqrt(len(rows))
    rank = int(np.sum(sds > _FLAT * spread(shapes)))
    return (rank, dimensions) if rank < _FEWER * min(len(rows) - 1, dimensions) else None


def flat_axis(shapes: Array) -> int | None:
    """Return the last axis along which no shape has any extent, to speak of."""
    extents = _extents(shapes)
    flat = np.flatnonzero((extents <= _THIN * extents.max(1, keepdims=True)).all(0))
    return int(flat[-1]) if len(flat) else None


def copies(aligned: Array) -> np.ndarray:
    """Return `(pairs, 2)`: shapes that are the same but for rounding."""
    rows = deviations(aligned)
    order = np.argsort(rows @ np.sqrt(2 + np.arange(rows.shape[1])), kind="stable")  # As in `coincident`
    same = np.abs(np.diff(rows[order], axis=0)).max(1) <= _COPY * np.abs(rows).mean()
    return np.unique(np.sort(np.column_stack([order[:-1], order[1:]])[same]), axis=0)


def in_tight_clusters(aligned: Array) -> float:
    """Measure the share of the shapes whose few nearest neighbours are much nearer than the next one."""
    rows = deviations(aligned)
    most = min(_MOST_REPEATS, len(aligned) // 4)
    if len(rows) < _FEWEST_CLUSTERED or rows.shape[1] < _FEWEST_COORDINATES:
        return 0.0
    # Along one strong gradient, such as size, wide gaps come by chance.
    step = -(-len(rows) // _DIAGNOSTIC_SHAPES)
    axis = np.linalg.svd(rows[::step], full_matrices=False)[2][0]
    rows = rows - np.outer(rows @ axis, axis)
    some = rows[::step]
    squared = np.vecdot(some, some)[:, None] - 2 * some @ rows.T + np.vecdot(rows, rows)
    nearest = np.sort(np.partition(squared, most + 1)[:, : most + 2])[:, 1:]
    return float(np.mean((nearest[:, 1:] > _GAP ** (2 / np.sqrt(np.arange(1, most + 1))) * nearest[:, :-1]).any(1)))
