"""Hold shapes out, and refuse those from which nothing can be estimated."""

import numpy as np

from ..config.schema import Data
from ..core.arrays import Mask
from ..core.parallel import Purpose, stream
from ..io.landmarks import Landmarks, listing
from ..shapes.alignment.methods import METHODS
from ..stats.descriptive import spread
from ..stats.sample import Sample
from ..values import BadKey
from .reading import require_landmarks


def hold_out(subjects: np.ndarray, share: float, seed: int) -> Mask:
    """Tell which shapes are held out: all those of a share of the subjects."""
    count = subjects.max() + 1
    held = max(round(share * count), 1) if share else 0
    return stream(seed, Purpose.HOLD_OUT).permutation(count)[subjects] < held


def require_alignable(data: Landmarks, spec: Data) -> None:
    if METHODS[spec.align].rotates:
        require_landmarks(data, data.shapes.shape[2], spec)


def require_enough(data: Landmarks, held_out: Mask, estimating: bool) -> None:
    """A mean takes one observation of each landmark, and `estimating` the noise takes two."""
    least = 2 if estimating else 1
    shapes = data.shapes[~held_out]
    if len(shapes) < least:
        raise BadKey(
            "data.path",
            f"gives {len(shapes)} shape to estimate the noise from, and that takes 2 or more. Add shapes, or give "
            "the model's values. If the table has several, name the column that tells them apart in "
            "data.columns.shape, or set data.points_per_shape",
        )
    if (rare := np.sum(~np.isnan(shapes[..., 0]), axis=0) < least).any():
        labels = listing(np.array(data.landmark_names)[rare])
        raise BadKey(
            "data.path", f"has landmarks that under {least} shapes show: {labels}. Choose others in data.landmarks"
        )


def require_variation(sample: Sample, held_out: Mask) -> None:
    if len(set(sample.subjects[~held_out])) < 2:
        raise BadKey("data.subject", "leaves one subject to estimate the noise from. Add subjects, or remove that key")
    if spread(sample.adjusted[~held_out]) <= 1e-12 * np.nanmax(np.abs(sample.shapes)):
        raise BadKey("data.path", "has shapes that do not vary once aligned, so there is no noise to estimate")
