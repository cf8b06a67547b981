"""Prepare the shapes, the paths and the trend of a model of series to be shown beside the data.

The data are aligned and include their covariates' effects. What a model draws has neither. A shape has N landmarks in d
dimensions.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...stats.sample import Sample
from ..covariance.linalg import diagonal_view, landmark_block_view
from ..covariance.subspace import ObservedSubspace
from ..endpoints import align_like_data
from .cohort import even_times, rows_by_subject, times_of
from .mixed_model import Component, component_covariances
from .trend import Trend

# The evenly spaced times at which the trend is stored, beside its knots. Sixty intervals are a round number, not tuned.
_TREND_POINTS = 61


def project_and_align(model: Model, shapes: Array) -> Array:
    """Return a model's shapes `(..., N, d)` aligned as the data were, if the model integrates out their pose.

    A trend may carry the pose far. So the pose is first projected out, as the likelihood has it, and only then are the
    shapes aligned by `align_like_data`.
    """
    moves = (shapes - model.template).reshape(-1, model.template.size)
    moves = ObservedSubspace.of_complete_shape(model).project(moves.T).T
    return align_like_data(model, model.template + moves.reshape(shapes.shape))


def paths_for_display(model: Model, sample: Sample, paths: Array) -> Array:
    """Return the subjects' paths aligned as the data were, and with their covariates' effects added.

    `paths` is `(subjects, paths of each, times, N, d)`, at even times from each subject's first visit to its last. It
    may cover only the sample's first subjects. Between visits, the covariates are interpolated linearly.
    """
    paths = project_and_align(model, paths)
    if not len(sample.effects):
        return paths

    steps = paths.shape[2] - 1
    for subject_paths, rows in zip(paths, rows_by_subject(sample), strict=False):
        visit_times = times_of(sample)[rows]
        path_times = even_times(visit_times, steps)
        covariates = [np.interp(path_times, visit_times, at_visits) for at_visits in sample.x[rows].T]
        subject_paths += np.tensordot(np.transpose(covariates), sample.effects, axes=1)
    return paths


class CourseSummary(NamedTuple):
    """The trend of a model of series, and how much subjects vary about it."""

    times: Array  # (T,), in order
    shapes: Array  # (T, N, d): the trend at those times, aligned as the data were
    variances: Array  # (4, N): each landmark's variance in each `Component`, summed over its coordinates


def describe_course(model: Model, times: Array) -> CourseSummary:
    """Return a fine grid of times, the trend's shapes at those times, and each landmark's variance in each component.

    The grid covers the span from 0 to 1 and the given `times`, and includes the knots. The variances are without the
    pose, and allow for the tails. Those of the wandering and the slope are for a unit of time. That of the baseline is
    the variance at time 0, so it includes what the slope adds there.
    """
    N, d = model.template.shape
    trend = Trend(model, times)
    even_grid = np.linspace(times.min(initial=0), times.max(initial=1), _TREND_POINTS)
    grid = np.union1d(even_grid, [0, *trend.knots, 1])
    shapes = project_and_align(model, trend.mean(grid).reshape(-1, N, d))

    structure = component_covariances(model, trend)
    covariances = structure.covariances.copy()
    covariances[Component.BASELINE] += structure.pivot**2 * covariances[Component.SLOPE]
    covariances = model.mean_factor * ObservedSubspace.of_complete_shape(model).project_covariance(covariances)
    variances = diagonal_view(landmark_block_view(covariances, d)).sum(axis=-1)
    return CourseSummary(grid, shapes, variances)
