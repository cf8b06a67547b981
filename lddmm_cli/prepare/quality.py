"""Look the shapes over for what would spoil a fit, and undo mirror images where the config asks.

There are n shapes of N landmarks in d dimensions. The tests themselves are in `stats/screening.py`.
"""

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Array, Indices, Mask
from ..io.landmarks import Landmarks, format_list
from ..io.results.file import is_result, open_result
from ..notices import note, warn
from ..shapes.alignment.methods import METHODS
from ..stats.screening import (
    find_coincident_landmarks,
    find_flat_axis,
    find_gross_outliers,
    find_mirror_images,
    is_planar,
    pose_variance_share,
)
from .sides import reflect_mirrored_side

# The fewest landmarks, and the fewest shapes, that are screened.
# A judgement: with fewer, none can be told from the rest.
_MIN_COUNT_TO_SCREEN = 4

# The share of the variance that position and rotation may have in shapes that are not aligned, without a warning.
# A round number, not tuned: beyond it, a fit would say more of pose than of shape.
_MAX_POSE_SHARE = 0.5

# The most shapes that a message names. A round number.
_MAX_LISTED_SHAPES = 10

# The most pairs of coincident landmarks that a message names. A round number.
_MAX_LISTED_PAIRS = 3


def unify_handedness(data: Landmarks, spec: DataSpec, template: Landmarks | None = None) -> Landmarks:
    """Return the shapes with mirror images undone, as far as `data.reflect` and `data.side` ask for that.

    - Shapes that `reflect` names were reflected when they were read, and now swap their left and right landmarks.
    - With `side`, each side of paired organs is reflected as a whole, if it has the wrong handedness.
    - Under `reflect: auto`, every shape gets the handedness of the `template` if there is one, and else of most shapes.
      Those shapes were mirror images by mistake, and keep their labels.
    """
    if isinstance(spec.reflect, tuple) and data.topology.pairs:
        data = data.swap_pairs(data.mirrored_names - data.swapped_names)
    data = reflect_mirrored_side(data, spec, template)
    if spec.reflect != "auto":
        return data

    rows = np.flatnonzero(_mirror_image_mask(data, template))
    message = f"{len(rows)} of {len(data.names)} shapes are reflected"
    if len(rows):
        message += f": {_list_shapes(data, rows)}"
    note(message)
    return data.reflect_shapes(rows)


def check_quality(data: Landmarks, align: str, template: Landmarks | None = None) -> None:
    """Warn of flat 3-D shapes, coincident landmarks, mirror images, variance that is mostly pose, and gross outliers.

    `align` is the method by which the shapes will be aligned. Mirror images are judged against the `template` if there
    is one, and else against most shapes. Nothing is changed or refused, and shapes without landmarks are passed over.
    """
    data = data.take_shapes(np.flatnonzero(~data.empty_shape_mask))
    _warn_of_flatness(data.shapes)
    _warn_of_coincidence(data)
    if _observed_landmarks(data.shapes).sum() < _MIN_COUNT_TO_SCREEN:
        return

    is_mirror_image = _mirror_image_mask(data, template)
    if is_mirror_image.any():
        standard = ", against the template" if template else ""
        names = _list_shapes(data, np.flatnonzero(is_mirror_image))
        warn(f"these shapes look mirrored{standard}: {names}. Set data.reflect: auto, or name them in data.exclude")

    # Mirror images have had their warning, and are left out of the other checks.
    rows = np.flatnonzero(~is_mirror_image)
    if len(rows) < _MIN_COUNT_TO_SCREEN:
        return
    shapes = data.shapes[rows]
    shapes = shapes[:, _observed_landmarks(shapes)]

    if align == "none":
        _warn_if_mostly_pose(shapes)

    method = align if METHODS[align].rotates else "rigid"
    is_outlier = find_gross_outliers(shapes, method)
    if is_outlier.any():
        names = _list_shapes(data, rows[is_outlier])
        warn(f"these shapes lie grossly far from the rest: {names}. Correct them, or name them in data.exclude")


def is_simulated(spec: DataSpec) -> bool:
    """Tell whether `data.path` starts with a result of `simulate`.

    Such shapes are in the model's frame already, and need no screening.
    """
    if not spec.path or not is_result(spec.path[0]):
        return False
    with open_result(spec.path[0]) as result:
        return bool(result.samples)


def _observed_landmarks(shapes: Array) -> Mask:
    """Return a mask `(N,)` of the landmarks that some shape has."""
    return ~np.all(np.isnan(shapes[..., 0]), axis=0)


def _mirror_image_mask(data: Landmarks, template: Landmarks | None) -> Mask:
    """Return a mask `(n,)` of the shapes that are mirror images of the `template`, or else of most shapes."""
    is_observed = _observed_landmarks(data.shapes)
    is_mirror_image = np.zeros(len(data.names), bool)
    d = data.shapes.shape[2]
    if is_observed.sum() <= d:  # So few points have no handedness.
        return is_mirror_image

    has_landmarks = ~data.empty_shape_mask
    reference = template.shapes[0, is_observed] if template else None
    is_mirror_image[has_landmarks] = find_mirror_images(data.shapes[has_landmarks][:, is_observed], reference)
    return is_mirror_image


def _list_shapes(data: Landmarks, rows: Indices) -> str:
    """Return the names of the shapes in these `rows` as text for a message, cut short if there are many."""
    return format_list((data.names[row] for row in rows), _MAX_LISTED_SHAPES)


def _warn_if_mostly_pose(shapes: Array) -> None:
    """Warn, and suggest rigid alignment, if too much of the variance between the `shapes` is position and rotation."""
    share = pose_variance_share(shapes)
    if share > _MAX_POSE_SHARE:
        warn(
            f"{share:.0%} of the variance between the shapes is position and rotation. Unless that is what "
            "you mean to model, give --align rigid, or set data.align: rigid"
        )


def _warn_of_flatness(shapes: Array) -> None:
    """Warn of 3-D shapes that each lie in a plane."""
    _, N, d = shapes.shape
    if d == 2 or N < 3:
        return

    axis = find_flat_axis(shapes)
    if axis is not None:
        warn(f"the shapes are 3-D, but {'xyz'[axis]} is constant within each. If they are 2-D, set data.dim: 2")
    elif is_planar(shapes):
        warn("the shapes are 3-D, but each lies in a plane, so one dimension never varies. Project them to 2-D")


def _warn_of_coincidence(data: Landmarks) -> None:
    """Warn of two landmarks at one place in a shape, unless one of them slides along a curve, which parts them."""
    rows, pairs = find_coincident_landmarks(data.shapes)
    sliders = [slider for _, slider, _ in data.topology.sliders]
    is_fixed_pair = ~np.isin(pairs, sliders).any(1)
    rows = rows[is_fixed_pair]
    pairs = pairs[is_fixed_pair]
    if not len(rows):
        return

    distinct_pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    commonest_first = distinct_pairs[np.argsort(-counts, kind="stable")]
    labels = data.landmark_names
    pair_names = (f"{labels[first]} and {labels[second]}" for first, second in commonest_first)
    shape_names = (data.names[row] for row in np.unique(rows))
    warn(
        f"some landmarks coincide ({format_list(pair_names, _MAX_LISTED_PAIRS)}), in {format_list(shape_names)}. A "
        "smooth deformation neither joins nor parts them. Correct them, or keep one of each in data.landmarks"
    )
