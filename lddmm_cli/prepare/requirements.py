"""Hold shapes out of a fit, and refuse data from which nothing can be estimated. There are n shapes."""

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Indices, Mask
from ..core.parallel import Purpose, random_stream
from ..io.landmarks import Landmarks, format_list
from ..shapes.alignment.methods import METHODS
from ..stats.descriptive import spread
from ..stats.sample import Sample
from ..values import ConfigKeyError
from .reading import require_landmarks

# The spread at or below which shapes do not vary, as a share of their largest coordinate.
# A round number, not tuned: so little is only rounding error.
_ROUNDING_SPREAD = 1e-12


def choose_held_out(subjects: Indices, share: float, seed: int) -> Mask:
    """Return a mask `(n,)` of the shapes that are held out: all those of a random `share` of the subjects.

    `subjects` `(n,)` has the number of each shape's subject, from 0. Any share above 0 holds out at least one subject.
    """
    subject_count = subjects.max() + 1
    held_out_count = 0
    if share:
        held_out_count = max(round(share * subject_count), 1)

    subject_ranks = random_stream(seed, Purpose.HOLD_OUT).permutation(subject_count)
    return subject_ranks[subjects] < held_out_count


def require_alignable(data: Landmarks, spec: DataSpec) -> None:
    """Refuse shapes with fewer landmarks than dimensions, if `data.align` is a method that rotates them."""
    if METHODS[spec.align].rotates:
        d = data.shapes.shape[2]
        require_landmarks(data, min_count=d, spec=spec)


def require_enough_shapes(data: Landmarks, held_out: Mask, estimating: bool) -> None:
    """Refuse data in which the shapes that are not `held_out` are too few, or show some landmark too seldom.

    A mean takes one observation of each landmark, and `estimating` the noise takes two.
    """
    min_count = 2 if estimating else 1
    shapes = data.shapes[~held_out]
    if len(shapes) < min_count:
        raise ConfigKeyError(
            "data.path",
            f"gives {len(shapes)} shape to estimate the noise from, and that takes 2 or more. Add shapes, or give "
            "the model's values. If the table has several, name the column that tells them apart in "
            "data.columns.shape, or set data.points_per_shape",
        )

    observation_counts = np.sum(~np.isnan(shapes[..., 0]), axis=0)
    is_too_rare = observation_counts < min_count
    if is_too_rare.any():
        labels = format_list(np.array(data.landmark_names)[is_too_rare])
        raise ConfigKeyError(
            "data.path", f"has landmarks that under {min_count} shapes show: {labels}. Choose others in data.landmarks"
        )


def require_variation(sample: Sample, held_out: Mask) -> None:
    """Refuse a sample whose shapes, without those `held_out`, are of one subject or do not vary beyond the effects."""
    training_subjects = set(sample.subjects[~held_out])
    if len(training_subjects) < 2:
        raise ConfigKeyError(
            "data.subject", "leaves one subject to estimate the noise from. Add subjects, or remove that key"
        )

    training_spread = spread(sample.adjusted_shapes[~held_out])
    if training_spread <= _ROUNDING_SPREAD * np.nanmax(np.abs(sample.shapes)):
        raise ConfigKeyError("data.path", "has shapes that do not vary once aligned, so there is no noise to estimate")
