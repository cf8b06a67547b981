"""Find numbers that stand for a missing landmark."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array, Mask
from ...notices import warn
from ...shapes.alignment.procrustes import centred
from ..landmarks import listing

NINES = 9999  # Landmark Editor's and Checkpoint's mark, in any format that they write

_CUSTOMARY = re.compile(r"-?9{2,}(\.9+)?|0|-1")
# In the shape's own radii: how far a point must be from where its landmark lies in other shapes,
_ASTRAY = 0.75
_FAR = 6.0  # or, where no other shape has it, from the shape's centre.


def _marked(shapes: Array, value: float) -> Mask:
    """Return points that have the value throughout.

    One coordinate will do, if it is large and beyond all the others.
    """
    hit = shapes == value
    beyond = abs(value) >= 99 and not (np.abs(shapes[~hit]) > abs(value) / 2).any()
    return hit.any(-1) if beyond else hit.all(-1)


def without(shapes: Array, value: float | None) -> Array:
    """Put NaN for the points that `value` marks."""
    return shapes if value is None else np.where(_marked(shapes, value)[..., None], np.nan, shapes)


def warn_of_marks(shapes: Array, names: Sequence[str]) -> None:
    """Look for one value, repeated, at points that lie far from where they should."""
    diagonal = shapes[(shapes == shapes[..., :1]).all(2), 0]
    values, counts = np.unique(diagonal, return_counts=True)
    repeats = values[(counts > 1) & (values == values.round())]
    extremes = np.fmin.reduce(shapes, axis=None), np.fmax.reduce(shapes, axis=None)
    customary = [x for x in (*values[values == values.round()][:1000], *extremes) if _CUSTOMARY.fullmatch(f"{x:.15g}")]
    for value in dict.fromkeys([*customary, *repeats[:1], *repeats[-1:]]):
        marked = _marked(shapes, value)
        if marked.any() and _misplaced(shapes, marked):
            where = listing(names[row] for row in np.flatnonzero(marked.any(1)).tolist())
            warn(
                f"points at {value:.15g} lie far from their place, in {where}. "
                f"If that marks a missing landmark, set data.missing: {value:.15g}"
            )


def _misplaced(shapes: Array, marked: Mask) -> bool:
    """Judge by each point's distance from its shape's centre, which neither pose nor size changes."""
    sound = ~marked & ~np.isnan(shapes).any(2)
    if (sound.sum(1) < 2)[marked.any(1)].all():
        return bool(marked.all(1).any() and shapes.shape[1] > 2)  # A whole shape at one point
    count = np.maximum(sound.sum(1, keepdims=True), 1)
    _, centres = centred(shapes, sound[..., None])
    distances = np.linalg.norm(shapes - centres, axis=2)
    radii = np.sqrt(np.where(sound, distances**2, 0).sum(1, keepdims=True) / count)
    distances = distances / np.where(radii > 0, radii, np.nan)
    usual = np.ma.median(np.ma.masked_where(~sound | np.isnan(distances), distances), axis=0).filled(np.nan)
    astray = np.where(np.isnan(usual), distances > _FAR, np.abs(distances - usual) > _ASTRAY)
    return bool(astray[marked & ~np.isnan(distances)].mean() >= 0.5) if (radii[marked.any(1)] > 0).any() else False
