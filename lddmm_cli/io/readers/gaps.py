"""Handle marks: numbers, such as 9999 or -1, that a file has in place of a missing landmark.

A mark that the format or `data.missing` declares becomes NaN. One that is only suspected gets a warning.
"""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array, Mask
from ...notices import warn
from ...shapes.alignment.procrustes import centre_present_points
from ..landmarks import format_list

MISSING_MARK_9999 = 9999  # Landmark Editor's and Checkpoint's mark, in any format that they write

# The marks that people tend to choose: a run of nines such as -999 or 99.99, or 0, or -1
_CUSTOMARY_MARK = re.compile(r"-?9{2,}(\.9+)?|0|-1")

# The least size of a mark that counts in a single coordinate. It is the smallest of the customary runs of nines.
_LARGE_MARK = 99

# How many distinct whole numbers are compared with the customary marks. A round number that bounds the work.
_MAX_WHOLE_VALUES = 1000

# A point is astray if its distance from its shape's centre differs by more than this from that landmark's usual
# distance. It is in the shape's own radii. A judgement, not measured.
_MAX_DEVIATION_IN_RADII = 0.75

# Where no other shape has the landmark, a point is astray beyond this distance from the centre. Also a judgement.
_MAX_DISTANCE_IN_RADII = 6.0


def blank_marked_points(shapes: Array, mark: float | None) -> Array:
    """Return the `shapes` `(n, N, d)` with NaN for every point that has the `mark` of a missing landmark.

    A point has the mark if all its coordinates equal it. One coordinate will do if the mark is large, and far beyond
    every other value. With no mark, the shapes are returned as they are.
    """
    if mark is None:
        return shapes
    is_marked = _find_marked_points(shapes, mark)
    return np.where(is_marked[..., None], np.nan, shapes)


def _find_marked_points(shapes: Array, mark: float) -> Mask:
    """Return `(n, N)`: which points have the mark in every coordinate, or in any if it is no plausible coordinate."""
    equals_mark = shapes == mark
    if abs(mark) >= _LARGE_MARK:
        has_comparable_values = (np.abs(shapes[~equals_mark]) > abs(mark) / 2).any()
        if not has_comparable_values:
            return equals_mark.any(-1)
    return equals_mark.all(-1)


def warn_of_undeclared_marks(shapes: Array, names: Sequence[str]) -> None:
    """Warn of each value that seems to mark missing landmarks, because the points that have it lie out of place.

    `shapes` is `(n, N, d)`, and `names` has the name of each shape, for the warning.
    """
    for mark in _candidate_marks(shapes):
        is_marked = _find_marked_points(shapes, mark)
        if is_marked.any() and _are_misplaced(shapes, is_marked):
            marked_rows = np.flatnonzero(is_marked.any(1)).tolist()
            marked_names = format_list(names[row] for row in marked_rows)
            warn(
                f"points at {mark:.15g} lie far from their place, in {marked_names}. "
                f"If that marks a missing landmark, set data.missing: {mark:.15g}"
            )


def _candidate_marks(shapes: Array) -> list[float]:
    """Return the distinct values that are worth testing as marks.

    A point is "diagonal" if all its coordinates are equal. The candidates are the customary marks among the whole
    diagonal values and the two extreme coordinates; then the least and the greatest whole diagonal value that repeats.
    """
    is_diagonal = (shapes == shapes[..., :1]).all(2)
    values, counts = np.unique(shapes[is_diagonal, 0], return_counts=True)
    is_whole = values == values.round()
    repeated_values = values[(counts > 1) & is_whole]

    least = np.fmin.reduce(shapes, axis=None)
    greatest = np.fmax.reduce(shapes, axis=None)
    suspects = [*values[is_whole][:_MAX_WHOLE_VALUES], least, greatest]
    customary_values = [value for value in suspects if _CUSTOMARY_MARK.fullmatch(f"{value:.15g}")]

    candidates = [*customary_values, *repeated_values[:1], *repeated_values[-1:]]
    return list(dict.fromkeys(candidates))


def _are_misplaced(shapes: Array, is_marked: Mask) -> bool:
    """Tell whether at least half of the marked points `(n, N)` lie far from where their landmarks belong.

    The test uses a point's relative distance from its shape's centre, which neither pose nor size changes:

        r[i, j] = |shapes[i, j] - centre[i]| / radius[i]

    The centre is the mean, and the radius the root mean square distance from it, of the shape's sound points: those
    that are neither marked nor missing. A marked point's r is compared with the median r of that landmark's sound
    points.
    """
    is_sound = ~is_marked & ~np.isnan(shapes).any(2)
    has_marks = is_marked.any(1)

    has_too_few_points = is_sound.sum(1) < 2
    if has_too_few_points[has_marks].all():
        # No marked shape has a radius. What is still suspect is a whole shape at one point.
        return bool(is_marked.all(1).any() and shapes.shape[1] > 2)

    sound_counts = np.maximum(is_sound.sum(1, keepdims=True), 1)
    _, centres = centre_present_points(shapes, is_sound[..., None])
    distances = np.linalg.norm(shapes - centres, axis=2)
    sums_of_squares = np.where(is_sound, distances**2, 0).sum(1, keepdims=True)
    radii = np.sqrt(sums_of_squares / sound_counts)
    r = distances / np.where(radii > 0, radii, np.nan)

    sound_r = np.ma.masked_where(~is_sound | np.isnan(r), r)
    usual_r = np.ma.median(sound_r, axis=0).filled(np.nan)
    is_far_from_centre = r > _MAX_DISTANCE_IN_RADII
    is_far_from_usual = np.abs(r - usual_r) > _MAX_DEVIATION_IN_RADII
    is_astray = np.where(np.isnan(usual_r), is_far_from_centre, is_far_from_usual)

    if not (radii[has_marks] > 0).any():
        return False
    fraction_astray = is_astray[is_marked & ~np.isnan(r)].mean()
    return bool(fraction_astray >= 0.5)
