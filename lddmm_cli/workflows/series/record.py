"""What a result of series stores beside its own numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ...core.model import Model
from ...inference.bridges.weighted_moments import Scores
from ...inference.covariance.linalg import blocks
from ...inference.covariance.subspace import ObservedSubspace
from ...inference.endpoints import endpoints
from ...inference.longitudinal.cohort import times_of
from ...inference.longitudinal.mixed_model import Component, component_covariances
from ...inference.longitudinal.prediction import one_step_prediction, ranked
from ...inference.longitudinal.simulation import in_frame
from ...inference.longitudinal.trend import Trend
from ...inference.longitudinal.tuning import Learned
from ...io.hdf5 import put
from ...io.landmarks import Landmarks
from ...shapes.sample import Sample
from ..diagnostics import warn_of_unranked
from ..fits import put_scores
from ..job import Job

_POINTS = 61  # At which the trend is stored


def subject_names(job: Job, data: Landmarks) -> list[str]:
    assert job.problem.timing
    return list(dict.fromkeys(data.covariates[job.problem.timing.clock.subject]))


def course_of(model: Model, times: np.ndarray) -> dict[str, Any]:
    """The trend over the span and these times, and each landmark's variance in each way, over the whole span."""
    trend, (N, d) = Trend(model, times), model.template.shape
    shown = np.union1d(np.linspace(times.min(initial=0), times.max(initial=1), _POINTS), [0, *trend.knots, 1])
    covariances, pivot = component_covariances(model, trend)
    covariances[Component.BASELINE] += pivot**2 * covariances[Component.SLOPE]  # As it is at time 0
    covariances = model.mean_factor * ObservedSubspace.complete(model).covariance(covariances)
    return {
        "trend": {"times": shown, "shapes": in_frame(model, trend.mean(shown).reshape(-1, N, d))},
        "variances": np.trace(blocks(covariances, d), axis1=-2, axis2=-1),
    }


@contextmanager
def recording(job: Job, learned: Learned, data: Landmarks, sample: Sample, scores: Scores) -> Iterator[h5py.File]:
    """The result, with each subject's score, and each visit beside what the earlier ones foretold."""
    model, calibration = learned.model, learned.calibration
    prediction = one_step_prediction(model, sample)
    unusual, fitted = ranked(model, sample, prediction, calibration, job.seed, job.pool)
    warn_of_unranked(unusual.percentile[~data.empty], np.array(data.names)[~data.empty].tolist())
    widening = calibration.widening if calibration else 1.0
    with job.writing(model, data, endpoints(model.baseline(), job.seed, job.pool)) as file:
        put_scores(file, scores)
        put(file, {"subjects": subject_names(job, data), "data/time": times_of(sample), "atypicality": unusual})
        put(
            file,
            {"expected": {"mean": sample.shapes - prediction.miss, "covariance": widening * prediction.covariance}},
        )
        put(file, {"calibration": calibration, "data/fitted": fitted if calibration else None})
        put(file, {"data/shift": sample.shift if job.problem.study.design else None})
        put(file, course_of(model, times_of(sample)))
        yield file
