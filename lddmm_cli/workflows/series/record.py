"""What a result of series stores beside its own numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ...core.model import Model
from ...inference.bridges.tally import Scores
from ...inference.endpoints import endpoints
from ...inference.linalg import blocks
from ...inference.series.cohort import times_of
from ...inference.series.foresight import foresee_by, ranked
from ...inference.series.law import Way, spreads_of
from ...inference.series.left_out import Learned
from ...inference.series.simulation import in_frame
from ...inference.series.trend import Trend
from ...inference.sight import Sight
from ...io.hdf5 import put
from ...io.landmarks import Landmarks
from ...shapes.sample import Sample
from ..cautions import warn_of_unranked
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
    covariances, pivot = spreads_of(model, trend)
    covariances[Way.BASELINE] += pivot**2 * covariances[Way.SLOPE]  # As it is at time 0
    covariances = model.mean_factor * Sight.whole(model).covariance(covariances)
    return {
        "trend": {"times": shown, "shapes": in_frame(model, trend.mean(shown).reshape(-1, N, d))},
        "variances": np.trace(blocks(covariances, d), axis1=-2, axis2=-1),
    }


@contextmanager
def recording(job: Job, learned: Learned, data: Landmarks, sample: Sample, scores: Scores) -> Iterator[h5py.File]:
    """The result, with each subject's score, and each visit beside what the earlier ones foretold."""
    model, calibration = learned.model, learned.calibration
    foresight = foresee_by(model, sample)
    unusual, fitted = ranked(model, sample, foresight, calibration, job.seed, job.pool)
    warn_of_unranked(unusual.percentile[~data.empty], np.array(data.names)[~data.empty].tolist())
    widening = calibration.widening if calibration else 1.0
    with job.writing(model, data, endpoints(model.baseline(), job.seed, job.pool)) as file:
        put_scores(file, scores)
        put(file, {"subjects": subject_names(job, data), "data/time": times_of(sample), "atypicality": unusual})
        put(file, {"expected": {"mean": sample.shapes - foresight.miss, "covariance": widening * foresight.covariance}})
        put(file, {"calibration": calibration, "data/fitted": fitted if calibration else None})
        put(file, {"data/shift": sample.shift if job.problem.study.design else None})
        put(file, course_of(model, times_of(sample)))
        yield file
