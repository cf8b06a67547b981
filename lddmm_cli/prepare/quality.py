"""Look the shapes over for what would spoil a fit, and undo mirror images where the config asks."""

import numpy as np

from ..config.schema import Data
from ..core.arrays import Array, Mask
from ..io.landmarks import Landmarks, listing
from ..io.results.file import is_result, open_result
from ..notices import note, warn
from ..shapes.alignment.methods import METHODS
from ..stats.screening import coincident, flat_axis, is_planar, mirrored, outlying, pose_share
from .sides import with_sides_alike

_FEWEST_TO_SCREEN = 4  # Shapes, and landmarks: with fewer, none can be told from the rest.
_MOSTLY_POSE = 0.5  # Of the variance. Beyond it, a fit would say more of pose than of shape.


def with_one_handedness(data: Landmarks, spec: Data, template: Landmarks | None = None) -> Landmarks:
    """Under `reflect: auto`, give all shapes the hand of the `template` if there is one, and else of most.

    Those shapes were mirror images by mistake, and keep their labels. Shapes that `reflect` names swap their pairs.
    """
    if isinstance(spec.reflect, tuple) and data.topology.pairs:
        data = data.relabelled(data.mirrored - data.swapped)
    data = with_sides_alike(data, spec, template)
    if spec.reflect != "auto":
        return data
    rows = np.flatnonzero(_mirrored(data, template))
    note(f"{len(rows)} of {len(data.names)} shapes are reflected" + (f": {_named(data, rows)}" if len(rows) else ""))
    return data.reflected(rows)


def _seen(shapes: Array) -> Mask:
    """Return the landmarks that some shape has."""
    return ~np.all(np.isnan(shapes[..., 0]), axis=0)


def _mirrored(data: Landmarks, template: Landmarks | None) -> Mask:
    seen = _seen(data.shapes)
    found = np.zeros(len(data.names), bool)
    if seen.sum() > data.shapes.shape[2]:
        found[~data.empty] = mirrored(data.shapes[~data.empty][:, seen], template.shapes[0, seen] if template else None)
    return found


def _named(data: Landmarks, rows: np.ndarray) -> str:
    return listing((data.names[row] for row in rows), 10)


def check_quality(data: Landmarks, align: str, template: Landmarks | None = None) -> None:
    data = data.take(np.flatnonzero(~data.empty))
    _warn_of_flatness(data.shapes)
    _warn_of_coincidence(data)
    if _seen(data.shapes).sum() < _FEWEST_TO_SCREEN:
        return
    if (flipped := _mirrored(data, template)).any():
        warn(
            f"these shapes look mirrored{', against the template' if template else ''}: "
            f"{_named(data, np.flatnonzero(flipped))}. Set data.reflect: auto, or name them in data.exclude"
        )
    rows = np.flatnonzero(~flipped)
    if len(rows) < _FEWEST_TO_SCREEN:
        return
    shapes = data.shapes[rows]
    shapes = shapes[:, _seen(shapes)]
    if align == "none" and (share := pose_share(shapes)) > _MOSTLY_POSE:
        warn(
            f"{share:.0%} of the variance between the shapes is position and rotation. Unless that is what "
            "you mean to model, give --align rigid, or set data.align: rigid"
        )
    if (far := outlying(shapes, align if METHODS[align].rotates else "rigid")).any():
        names = _named(data, rows[far])
        warn(f"these shapes lie grossly far from the rest: {names}. Correct them, or name them in data.exclude")


def _warn_of_flatness(shapes: Array) -> None:
    if shapes.shape[2] == 2 or shapes.shape[1] < 3:
        return
    if (axis := flat_axis(shapes)) is not None:
        warn(f"the shapes are 3-D, but {'xyz'[axis]} is constant within each. If they are 2-D, set data.dim: 2")
    elif is_planar(shapes):
        warn("the shapes are 3-D, but each lies in a plane, so one dimension never varies. Project them to 2-D")


def _warn_of_coincidence(data: Landmarks) -> None:
    rows, pairs = coincident(data.shapes)
    fixed = ~np.isin(pairs, [point for _, point, _ in data.topology.sliders]).any(1)  # Sliding parts the others.
    rows = rows[fixed]
    pairs = pairs[fixed]
    if len(rows):
        labels = data.landmark_names
        (pairs, counts) = np.unique(pairs, axis=0, return_counts=True)
        which = listing((f"{labels[a]} and {labels[b]}" for a, b in pairs[np.argsort(-counts, kind="stable")]), 3)
        warn(
            f"some landmarks coincide ({which}), in {listing(data.names[row] for row in np.unique(rows))}. A smooth "
            "deformation neither joins nor parts them. Correct them, or keep one of each in data.landmarks"
        )


def is_simulated(spec: Data) -> bool:
    """Shapes from `simulate` are in the model's frame already, and need no screening."""
    if not (spec.path and is_result(spec.path[0])):
        return False
    with open_result(spec.path[0]) as result:
        return bool(result.samples)
