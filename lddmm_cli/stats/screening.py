"""Find signs of faults in a sample: leftover pose, mirror images, outliers, swapped pairs, flatness and repeats.

A sample is an array `(n, N, d)`: n shapes of N landmarks in d dimensions, with NaN for a missing landmark. A shape's
*radius* is the root mean square distance of its landmarks from their centroid. These functions only find the signs;
their callers word the warnings.
"""

import math

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..core.model import radius
from ..shapes.alignment.mirror import Mirror
from ..shapes.alignment.procrustes import Alignment
from .descriptive import deviations_from_mean, spread

# All the thresholds here are judgements: round numbers that were not tuned on data.

# A costly diagnostic looks at no more than about so many of the shapes.
_MAX_DIAGNOSTIC_SHAPES = 300

# A shape clearly has one hand if that is so many times nearer to the reference than its other hand is,
_MIRROR_NEARNESS_RATIO = 2.0
# and if the other hand is so many typical distances off, which is too far for a nearly symmetric shape by chance.
_MIRROR_MIN_DISTANCE = 2.5
# The reference of one hand is found by so many rounds of reflecting the shapes and taking their median.
_HANDEDNESS_ROUNDS = 5

# So many typical distances from the median shape is beyond any ordinary specimen, even with heavy tails.
_OUTLIER_DISTANCE = 6.0

# A landmark's mean asymmetry, as a share of the radius, that is far more than a symmetric organ's directional one.
_MAX_MEAN_ASYMMETRY = 0.15
# A pair's sides must lie so many times their usual scatter apart. Sides that lie closer may cross by chance.
_MIN_PAIR_SEPARATION = 3.0

# Lengths that differ by less than this share of a shape's size are equal.
_LENGTH_TOLERANCE = 1e-9
# The thickness that rounding the coordinates can leave to a plane, as a share of a shape's size.
_PLANE_THICKNESS = 1e-3
# A direction whose standard deviation is below this share of the spread varies by little more than rounding.
_FLAT_DIRECTION_SD = 0.01
# A rank is deficient below this share of the greatest possible. By chance, a few directions are flat where there are
# about as many shapes as coordinates.
_DEFICIENT_RANK_SHARE = 0.9

# Two shapes are copies if no coordinate differs by more than this share of a coordinate's mean deviation.
_COPY_TOLERANCE = 1e-4

# A shape is in a tight pair if its second nearest neighbour is so many times as far as its nearest. In m dimensions,
# that happens to independent shapes with chance 2^-m. Between farther neighbours a gap is rarer, so less is needed.
_CLUSTER_GAP = 2.0
_MAX_CLUSTER_NEIGHBOURS = 10  # The most repeats of one shape that are looked for
_MIN_SHAPES_FOR_CLUSTERS = 12
_MIN_COORDINATES_FOR_CLUSTERS = 8


def _subsample_stride(shape_count: int) -> int:
    return math.ceil(shape_count / _MAX_DIAGNOSTIC_SHAPES)


def _subsample(shapes: Array) -> Array:
    """Return enough of the shapes for a diagnostic: evenly spaced ones, and the first that has each landmark."""
    evenly_spaced = np.arange(0, len(shapes), _subsample_stride(len(shapes)))
    first_with_landmark = np.isnan(shapes[..., 0]).argmin(0)
    return shapes[np.union1d(evenly_spaced, first_with_landmark)]


def pose_variance_share(shapes: Array) -> float:
    """Return the share of the variance between shapes that rigid alignment would remove, or 0 if they do not vary."""
    shapes = _subsample(shapes)
    aligned = Alignment.fit(shapes, "rigid").transform(shapes)
    variance_before = np.nanvar(shapes, axis=0).sum()
    variance_after = np.nanvar(aligned, axis=0).sum()

    rounding_variance = 1e-24 * radius(np.nanmean(shapes, axis=0)) ** 2
    if variance_before > rounding_variance:
        return float(1 - variance_after / variance_before)
    return 0.0


def _distances_to_reference(aligned: Array, alignment: Alignment) -> Array:
    """Return the root mean square difference `(n,)` of each aligned shape's coordinates from the reference's."""
    return np.sqrt(np.nanmean((aligned - alignment.reference) ** 2, axis=(1, 2)))


def find_mirror_images(shapes: Array, reference: Array | None = None) -> Mask:
    """Return a mask `(n,)` of the shapes that are clearly mirror images of the `reference` `(N, d)`.

    Without a reference, it marks the shapes that are clearly mirror images of the majority. In a tie, the first shape
    that clearly has a hand is taken to be right.
    """
    target = _one_handed_median(_subsample(shapes)) if reference is None else reference
    alignment = Alignment("similarity", target)
    direct_distances = _distances_to_reference(alignment.transform(shapes), alignment)
    reflected_distances = _distances_to_reference(alignment.transform(shapes, reflect=True), alignment)

    nearer = np.minimum(direct_distances, reflected_distances)
    farther = np.maximum(direct_distances, reflected_distances)
    typical_distance = max(np.median(nearer), _PLANE_THICKNESS * radius(target))
    landmark_counts = np.sum(~np.isnan(shapes[..., 0]), axis=1)
    has_clear_hand = (
        (farther > _MIRROR_NEARNESS_RATIO * nearer)
        & (farther > _MIRROR_MIN_DISTANCE * typical_distance)
        & (landmark_counts > shapes.shape[2])  # Up to d points can be turned into their mirror image.
    )

    has_other_hand = has_clear_hand & (reflected_distances < direct_distances)
    has_same_hand = has_clear_hand & (direct_distances < reflected_distances)
    if reference is not None:
        return has_other_hand

    # The median shape may have come out with the minority's hand.
    if has_other_hand.sum() == has_same_hand.sum():
        other_hand_wins = has_other_hand[has_clear_hand.argmax()]
    else:
        other_hand_wins = has_other_hand.sum() > has_same_hand.sum()
    return has_same_hand if other_hand_wins else has_other_hand


def _one_handed_median(shapes: Array) -> Array:
    """Return the median shape, once each is reflected if that fits better. A plain mean of both hands is flat."""
    missing_counts = np.isnan(shapes[..., 0]).sum(1)
    fullest = shapes[missing_counts.argmin()]
    median = np.where(np.isnan(fullest), np.nanmean(shapes, axis=0), fullest)

    for _ in range(_HANDEDNESS_ROUNDS):
        alignment = Alignment("similarity", median)
        direct = alignment.transform(shapes)
        reflected = alignment.transform(shapes, reflect=True)
        prefers_reflection = _distances_to_reference(reflected, alignment) < _distances_to_reference(direct, alignment)
        one_handed = np.where(prefers_reflection[:, None, None], reflected, direct)
        median = np.nanmedian(one_handed, axis=0)
    return median


def find_gross_outliers(shapes: Array, method: str) -> Mask:
    """Return a mask `(n,)` of the shapes that lie grossly far from the median shape, once aligned by a `method`."""
    subsample = _subsample(shapes)
    aligned_subsample = Alignment.fit(subsample, method).transform(subsample)
    median = np.nanmedian(aligned_subsample, axis=0)

    alignment = Alignment(method, median)
    distances = _distances_to_reference(alignment.transform(shapes), alignment)
    typical_distance = max(float(np.median(distances)), _LENGTH_TOLERANCE * radius(median))
    return distances > _OUTLIER_DISTANCE * typical_distance


def find_asymmetric_landmarks(mean: Array, mirror: Mirror) -> Mask:
    """Return a mask `(N,)` of the landmarks at which an aligned `mean` shape is far from symmetric.

    Such a landmark lies far from the mirror image of its partner, or if it has no partner from the midline.
    """
    asymmetries = np.linalg.norm(mirror.asymmetry(mean), axis=1)
    return asymmetries > _MAX_MEAN_ASYMMETRY * radius(mean)


def _signed_widths(shapes: Array, mirror: Mirror, pairs: Indices) -> Array:
    """Return how far each pair's right landmark lies from its left along the mirror's normal, `(..., pairs)`."""
    left = shapes[..., pairs[:, 0], :]
    right = shapes[..., pairs[:, 1], :]
    return (right - left) @ mirror.normal


def find_reversed_pairs(mirror: Mirror, pairs: Indices) -> Mask:
    """Return a mask of the `pairs` `(pairs, 2)` that are listed the other way round than most.

    In the mirror's reference, such a pair has its first landmark on the side where most have their second. In a tie,
    the first pair is taken to be right.
    """
    sides = np.sign(_signed_widths(mirror.reference, mirror, pairs))
    usual_side = np.sign(sides.sum())
    if usual_side == 0:
        usual_side = sides[0]
    return sides == -usual_side


def find_swapped_pairs(shapes: Array, mirror: Mirror, pairs: Indices) -> Mask:
    """Return a mask `(shapes, pairs)` of where an aligned shape has left and right the other way round than most.

    `pairs` is `(pairs, 2)`. A pair whose sides lie so close that they may cross by chance is never marked.
    """
    widths = np.ma.masked_invalid(_signed_widths(shapes, mirror, pairs))
    usual_widths = np.ma.median(widths, axis=0)

    separations = abs(widths)
    scatter = np.ma.median(abs(separations - np.ma.median(separations, axis=0)), axis=0)
    is_well_separated = abs(usual_widths) > _MIN_PAIR_SEPARATION * scatter

    is_opposite = widths * usual_widths < 0
    return np.ma.filled(is_opposite & is_well_separated, fill_value=False)


def _extents(shapes: Array) -> Array:
    """Return each shape's extent `(n, d)` along each axis, which is 0 for a shape without landmarks."""
    return np.nan_to_num(np.fmax.reduce(shapes, axis=1) - np.fmin.reduce(shapes, axis=1))


def find_coincident_landmarks(shapes: Array) -> tuple[Indices, Indices]:
    """Find where two landmarks of one shape lie at the same place.

    Return the row `(finds,)` of the shape of each find, and its two landmarks `(finds, 2)` in ascending order. Three
    landmarks at one place give two finds.
    """
    # Points at one place are neighbours along any direction, and along a skew one hardly any others come between.
    skew_direction = np.sqrt([2, 3, 5])[: shapes.shape[2]]
    order = np.argsort(shapes @ skew_direction, axis=1, kind="stable")
    sorted_points = np.take_along_axis(shapes, order[..., None], axis=1)

    steps = np.abs(np.diff(sorted_points, axis=1)).max(2)
    sizes = _extents(shapes).max(1, keepdims=True)
    rows, positions = np.nonzero(steps <= _LENGTH_TOLERANCE * sizes)

    pairs = np.column_stack([order[rows, positions], order[rows, positions + 1]])
    return rows, np.sort(pairs, axis=1)


def is_planar(shapes: Array) -> bool:
    """Tell whether each 3-D shape lies in a plane of its own. Triangles always do, so they give False."""
    if shapes.shape[1] <= 3:
        return False

    subsample = _subsample(shapes)
    centred_shapes = np.nan_to_num(subsample - np.nanmean(subsample, axis=1, keepdims=True))
    singular_values = np.linalg.svd(centred_shapes, compute_uv=False)
    lengths = singular_values[:, 0]
    thicknesses = singular_values[:, 2]
    return bool((thicknesses <= _PLANE_THICKNESS * lengths).all())


def find_flat_axis(shapes: Array) -> int | None:
    """Return the last coordinate axis along which no shape has any extent to speak of, or None if there is none."""
    extents = _extents(shapes)
    is_flat = extents <= _PLANE_THICKNESS * extents.max(1, keepdims=True)
    flat_axes = np.flatnonzero(is_flat.all(0))
    if len(flat_axes) == 0:
        return None
    return int(flat_axes[-1])


def find_rank_deficiency(shapes: Array, pose_dimensions: int) -> tuple[int, int] | None:
    """Find whether the shapes that have no gaps vary in clearly fewer directions than they could.

    If they do, return the number of directions in which they vary, and the number that a shape has: its N d
    coordinates less the `pose_dimensions` that alignment has removed. Otherwise return None.
    """
    rows = shapes.reshape(len(shapes), -1)
    dimensions = rows.shape[1] - pose_dimensions
    complete_rows = rows[~np.isnan(rows).any(1)]
    count = len(complete_rows)
    if count < 2:
        return None

    singular_values = np.linalg.svd(complete_rows - complete_rows.mean(0), compute_uv=False)
    standard_deviations = singular_values / np.sqrt(count)
    rank = int(np.sum(standard_deviations > _FLAT_DIRECTION_SD * spread(shapes)))

    greatest_rank = min(count - 1, dimensions)
    if rank < _DEFICIENT_RANK_SHARE * greatest_rank:
        return rank, dimensions
    return None


def find_copies(aligned: Array) -> Indices:
    """Return the rows `(pairs, 2)` of pairs of `aligned` shapes that are the same but for rounding.

    Three copies of one shape give two pairs.
    """
    rows = deviations_from_mean(aligned)

    # Copies are neighbours along any direction, and along a skew one hardly any other shapes come between.
    skew_direction = np.sqrt(2 + np.arange(rows.shape[1]))
    order = np.argsort(rows @ skew_direction, kind="stable")
    neighbours = np.column_stack([order[:-1], order[1:]])

    steps = np.abs(np.diff(rows[order], axis=0)).max(1)
    are_copies = steps <= _COPY_TOLERANCE * np.abs(rows).mean()
    return np.unique(np.sort(neighbours[are_copies]), axis=0)


def share_in_tight_clusters(aligned: Array) -> float:
    """Return the share of the `aligned` shapes whose few nearest neighbours are much nearer than the next one.

    Repeated digitisings form such clusters. With D_j the distance to its j-th nearest neighbour, a shape is in one if
    D_(j+1) > 2^(1 / sqrt(j)) D_j for some j up to 10. The share is 0 if there are too few shapes or coordinates.
    """
    rows = deviations_from_mean(aligned)
    if len(rows) < _MIN_SHAPES_FOR_CLUSTERS or rows.shape[1] < _MIN_COORDINATES_FOR_CLUSTERS:
        return 0.0
    stride = _subsample_stride(len(rows))

    # Along one strong gradient, such as size, wide gaps come by chance. So the first principal axis is removed.
    first_axis = np.linalg.svd(rows[::stride], full_matrices=False).Vh[0]
    rows = rows - np.outer(rows @ first_axis, first_axis)

    queries = rows[::stride]
    squared_distances = np.vecdot(queries, queries)[:, None] - (2 * queries) @ rows.T + np.vecdot(rows, rows)

    # Keep one neighbour more than a cluster may have. The nearest of all is the shape itself, and is dropped.
    max_neighbours = min(_MAX_CLUSTER_NEIGHBOURS, len(rows) // 4)
    nearest = np.partition(squared_distances, max_neighbours + 1)[:, : max_neighbours + 2]
    nearest = np.sort(nearest)[:, 1:]

    j = np.arange(1, max_neighbours + 1)
    squared_gaps = _CLUSTER_GAP ** (2 / np.sqrt(j))
    has_gap = nearest[:, 1:] > squared_gaps * nearest[:, :-1]
    return float(np.mean(has_gap.any(1)))
