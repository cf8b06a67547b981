"""Score each subject's series, rank its visits, and forecast those that are empty."""

from dataclasses import replace

import numpy as np

from ...config.values import BadKey
from ...core.model import Array
from ...core.parallel import Pool
from ...inference.bridges.scores import BridgeOptions
from ...inference.bridges.weighted_moments import Scores
from ...inference.endpoints import as_seen
from ...inference.longitudinal.bridging import SeriesTrials, score_series
from ...inference.longitudinal.cohort import even_times, times_of, visits_of
from ...inference.longitudinal.simulation import shown_paths
from ...inference.longitudinal.trend import Trend
from ...inference.longitudinal.tuning import Learned
from ...io.hdf5 import put
from ...io.landmarks import Landmarks, listing
from ...notices import warn
from ...shapes.design import changes_within
from ...shapes.sample import Sample
from ..diagnostics import warn_of_coarse_steps, warn_of_collapse, warn_of_units
from ..inputs.dataset import bridge_ends
from ..inputs.visits import warn_if_far
from ..job import Job
from .model import require_error, settled
from .record import recording, subject_names


def bridge_series(job: Job) -> None:
    section = job.config.settings.bridge
    if section.source is not None:
        raise BadKey("bridge.source", "is not for series, whose bridges start at the template. Remove it")
    require_error(job.problem)
    problem, learned = settled(job.problem, job.seed, job.pool)
    assert problem.timing
    job, model, every = replace(job, problem=problem), learned.model, problem.study.sample
    rows = np.flatnonzero(np.isin(every.subjects, every.subjects[bridge_ends(section, job.data)[1]])).tolist()
    data, sample = job.data.take(rows), every.take(rows)
    warn_if_far(problem.timing.clock, times_of(sample), data.names)
    if section.forecast and problem.study.design:
        _warn_if_stale(data, sample, [x for x in problem.study.design.needs if x != problem.timing.clock.title])
    expected = Trend(model, times_of(sample)).mean(times_of(sample)).reshape(sample.shapes.shape)
    other_units = not data.empty.all() and warn_of_units(data.shapes, expected[~data.empty])

    scores = scored(learned, sample, section, job.seed, job.pool)
    warn_of_coarse_steps(SeriesTrials(model).error(section.steps), section.steps, "bridge.steps")
    remedy = "Check the units first" if other_units else "Raise model.observation_sd, or bridge.max_bridges"
    warn_of_collapse(scores, subject_names(job, data), remedy, "subjects")
    with recording(job, learned, data, sample, scores) as file:
        put(file, {x: getattr(scores, x) for x in ("miss", "conditional_mean", "conditional_covariance", "paths")})
        put(file, {"times": path_times(sample, section.steps)})
        file.attrs.update(scheme=section.scheme, bridges=section.bridges)


def _warn_if_stale(data: Landmarks, sample: Sample, titles: list[str]) -> None:
    if changing := [x for x in titles if changes_within(sample.subjects, data.covariates[x])]:
        warn(
            f"{listing(changing)} changes between a subject's visits, and bridge.forecast holds it at the last. To "
            "give its later values, add empty shapes to the data instead"
        )


def scored(learned: Learned, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Scores:
    """With calibrated regions, and with forecasts and paths in the frame of the data."""
    if options.scheme != "filtered":
        raise BadKey("bridge.scheme", "must be filtered for series")
    model, empty = learned.model, np.isnan(sample.shapes).all((1, 2))
    scores = score_series(model, sample, options, seed, pool)
    scores.conditional_mean[empty] = as_seen(model, scores.conditional_mean[empty])
    if calibration := learned.calibration:
        scores.conditional_covariance[empty] *= calibration.widening
        scores.conditional_covariance[~empty] *= calibration.gap_widening
    return replace(scores, paths=shown_paths(model, sample, scores.paths))


def path_times(sample: Sample, steps: int) -> Array:
    """`(subjects, steps + 1)`."""
    return np.array([even_times(times_of(sample)[rows], steps) for rows in visits_of(sample)])
