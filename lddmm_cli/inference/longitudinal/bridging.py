"""Estimate the likelihood of a series under the flow, with bridges that pass through all of a subject's visits.

The bridges are those of `inference.bridges`, for which all the visits together are one observation. That code expects
white errors, so the visits' errors and the subject's slope are first whitened out, exactly (docs/methods/inference.md,
"Series").

A subject has V visits, each of N landmarks in d dimensions, or n = N d coordinates. E is the covariance of all that the
flow does not explain in its stacked visits. With l the visits' times less the pivot,

    E = observation_sd^2 I + kron(I, course.error) + kron(l l^T, course.slopes).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...core.route import SeriesRoute
from ...core.simulation import step_error, uniform_steps
from ...stats.sample import Sample
from ..bridges.grid import StepTrials
from ..bridges.proposals import ProposalFamily, ProposalLevel
from ..bridges.scores import BridgeOptions, importance_sample
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import landmark_block_view
from ..covariance.subspace import ObservedSubspace
from .cohort import even_times, rows_by_subject, subject_keys, times_of
from .distribution import series_pose_change
from .trend import Trend, interpolate_in_time


class Series(NamedTuple):
    """One subject's visits."""

    times: Array  # (V,), in order
    y: Array  # (V, n): the shapes less any effects, with NaN where a coordinate is missing


def series_of(sample: Sample) -> NDArray[np.object_]:
    """Return an array `(subjects,)` of objects, which holds each subject's `Series`."""
    times = times_of(sample)
    y = sample.adjusted_shapes.reshape(len(sample.shapes), -1)
    all_series = [Series(times[rows], y[rows]) for rows in rows_by_subject(sample)]
    return np.fromiter(all_series, dtype=object)


class WhitenedSeries:
    """What is observed of one series, in coordinates in which its errors and its own slope are white noise.

    The white noise has the model's observation_sd. Gaps and poses are left out, and the route has so many time `steps`.

    Attributes
    ----------
    error : (V n, V n)
        E, the covariance of the errors and the slope in the stacked visits.
    reading : (dimensions, V n)
        R, the map from the stacked visits to the new coordinates. R E R^T is observation_sd^2 I.
    log_jacobian : float
        What to add to a log density in the new coordinates, to get one in the data's own units.
    route : SeriesRoute
        The time steps through the visits, with R as what is seen of them.
    y : (1, dimensions)
        The series in the new coordinates.
    """

    def __init__(self, model: Model, series: Series, steps: int) -> None:
        course = model.course
        assert course
        self.error_covariance = _error_covariance(model, series)
        self.reading = _observed_basis(ObservedSubspace.of(~np.isnan(series.y), model.pose))
        self.log_jacobian = 0.0

        is_white = course.error is None and course.slopes is None
        if not is_white:
            root = np.linalg.cholesky(self.reading @ self.error_covariance @ self.reading.T) / model.observation_sd
            if len(root):
                self.reading = solve_triangular(root, self.reading, lower=True)
            self.log_jacobian = -np.log(root.diagonal()).sum()

        self.route = SeriesRoute(model, series.times, steps, self.reading)
        self.y = (self.reading @ np.nan_to_num(series.y).ravel())[None]


def _error_covariance(model: Model, series: Series) -> Array:
    """Return E `(V n, V n)`: the covariance of the errors and the slope in a subject's stacked visits."""
    course = model.course
    assert course
    covariance = model.observation_sd**2 * np.eye(series.y.size)
    if course.error is not None:
        covariance += np.kron(np.eye(len(series.y)), course.error)
    if course.slopes is not None:
        levers = series.times - course.pivot
        covariance += np.kron(np.outer(levers, levers), course.slopes)
    return covariance


def _observed_basis(visits: ObservedSubspace) -> Array:
    """Return `(dimensions, V n)`: orthonormal rows that span what is observed, each within a single visit."""
    V, n = visits.present.shape
    eigenvalues, eigenvectors = np.linalg.eigh(visits.projector())
    basis = np.zeros((V * n, V * n))
    landmark_block_view(basis, n)[:] = eigenvectors.mT

    # A projector's eigenvalues are 1 for what it keeps, and 0 for the rest.
    return basis[eigenvalues.ravel() > 0.5]


@dataclass(frozen=True)
class SeriesProposals:
    """The `ProposalFactory` of series. Each subject has time steps of its own, and so proposals of its own."""

    model: Model
    steps: int  # As a `SeriesRoute` counts them

    def chunk_size(self, shapes: int, bridges: int, rung: int) -> int:
        """Return 1, whatever the arguments: no two subjects can be bridged together."""
        return 1

    def for_chunk(self, y: NDArray[np.object_], least: int = ProposalLevel.SHARED) -> tuple[ProposalFamily, Array]:
        """Return the proposals of bridges through one subject's visits, and those visits whitened, `(1, dimensions)`.

        The chunk y holds just one `Series`. A proposal is the distribution of guided paths from which importance
        sampling draws. `least` is the lowest `ProposalLevel` allowed, on a ladder from the cheapest (one linearisation
        along the noise-free path) to costlier ones that are fitted to the observation.

        The whitening is relative to E, the covariance of the visits' errors and the subject's slope, which becomes
        observation_sd^2 I. Gaps and poses are left out (see `WhitenedSeries`).
        """
        view = WhitenedSeries(self.model, y[0], self.steps)
        return ProposalFamily(view.route, least), view.y


class SeriesGoal:
    """The `Goal` of a series: it reads a bridge's states as the landmarks of all the visits, and as a path.

    The paths have so many equal `steps`, from the first visit to the last. An empty visit gets the template's pose.

    Attributes
    ----------
    origin : (V N, d)
        Each landmark as it was observed, or the template's if it is missing.
    missing : (V N,)
        Whether each landmark is missing.
    path_times : (steps + 1,)
        The times along a path.
    precision : (V n, V n)
        The inverse of E, the covariance of the errors and the slope, within what is observed.
    to_gaps : (V n, V n)
        The map from a bridge's landmarks, less the origin, to the result of `gaps`.
    """

    def __init__(self, view: WhitenedSeries, series: Series, steps: int) -> None:
        model = view.route.model
        d = model.template.shape[1]
        is_present = ~np.isnan(series.y)

        self.route = view.route
        self.times = series.times
        self.path_times = even_times(series.times, steps)
        self.missing = ~is_present.reshape(-1, d)[:, 0]
        self.origin = np.where(is_present, series.y, model.template.ravel()).reshape(-1, d)
        self.precision = view.reading.T @ view.reading / model.observation_sd**2

        remove_pose = np.eye(is_present.size)
        if model.pose:
            remove_pose -= series_pose_change(is_present, model.pose)

        # What a bridge leaves of the observed landmarks is error, which tells of the missing ones' error too.
        remove_pose_and_error = remove_pose - remove_pose @ view.error_covariance @ self.precision
        self.to_gaps = np.where(is_present.reshape(-1, 1), remove_pose, remove_pose_and_error)
        self._conditional_error = landmark_block_view(remove_pose_and_error @ view.error_covariance @ remove_pose.T, d)

    def _offsets_from_origin(self, visit_states: Array) -> Array:
        """Return `(V n, paths)`: the landmarks less the origin, given the states `(V, D, paths)` at the visits."""
        landmarks = visit_states[:, : self.route.integrator.n]
        return landmarks.reshape(self.origin.size, -1) - self.origin.reshape(-1, 1)

    def gaps(self, x: list[Array]) -> Array:
        """Return `(V n, bridges)`: where each bridge puts the visits' landmarks, less the origin and the pose.

        x has the states `(D, bridges)` at each node of the route. A missing landmark includes the mean of its error and
        slope, given what the bridge leaves of the observed landmarks.
        """
        visit_states = np.array([x[node] for node in self.route.visit_nodes])
        return self.to_gaps @ self._offsets_from_origin(visit_states)

    def error(self) -> Array:
        """Return `(V N, d, d)`: the covariance that each missing landmark keeps given a bridge, for a factor of 1."""
        return self._conditional_error

    def paths(self, states: Array) -> Array:
        """Return the paths `(bridges, steps + 1, N, d)` at even times, given the bridges' states `(bridges, nodes, D)`.

        Each path includes the mean of the subject's random slope, given the bridge and the visits.
        """
        route = self.route
        course = route.model.course
        assert course
        n = route.integrator.n

        course_shapes = states[:, route.first_course_node :, :n].swapaxes(0, 1)
        paths = interpolate_in_time(route.course_times, course_shapes, self.path_times)

        if course.slopes is not None and len(states):
            visit_states = states[:, route.visit_nodes].transpose(1, 2, 0)
            precision_residuals = -self.precision @ self._offsets_from_origin(visit_states)
            levers = self.times - course.pivot
            levered_sum = np.tensordot(levers, precision_residuals.reshape(len(levers), n, -1), axes=1)
            slopes = course.slopes @ levered_sum
            paths += np.multiply.outer(self.path_times - course.pivot, slopes.T)

        return paths.swapaxes(0, 1).reshape(len(states), len(self.path_times), *route.model.template.shape)


def score_series(model: Model, sample: Sample, options: BridgeOptions, seed: int = 0, pool: Pool = SERIAL) -> Scores:
    """Estimate each subject's log-likelihood, and the mean and covariance of its missing landmarks, by bridges.

    The conditional mean and covariance have an entry for each row of the sample, and that mean includes the effects.
    All else in the result has an entry for each subject.
    """
    score_subject = partial(_score_subject, model=model, options=options, seed=seed)
    tasks = list(zip(subject_keys(sample), series_of(sample), strict=True))
    subject_scores = list(pool.map(score_subject, tasks, "bridging"))
    scores = Scores.join(subject_scores)

    # Go back from the order of subjects and times to the sample's.
    row_order = np.argsort(np.concatenate(rows_by_subject(sample)))
    imputed = scores.conditional_mean[row_order] + sample.covariate_shift
    mean = np.where(np.isnan(sample.shapes), imputed, sample.shapes)
    return replace(scores, conditional_mean=mean, conditional_covariance=scores.conditional_covariance[row_order])


def _score_subject(task: tuple[int, Series], *, model: Model, options: BridgeOptions, seed: int) -> Scores:
    """Score one subject. The `task` is the key of its random stream, and its series."""
    key, series = task
    N, d = model.template.shape
    view = WhitenedSeries(model, series, options.steps)
    goal = SeriesGoal(view, series, options.steps)

    scores = importance_sample(ProposalFamily(view.route), [goal], [key], view.y, options=options, seed=seed)
    return replace(
        scores,
        log_likelihood=scores.log_likelihood + view.log_jacobian,
        conditional_mean=scores.conditional_mean.reshape(-1, N, d),
        conditional_covariance=scores.conditional_covariance.reshape(-1, N, d, d),
        predicted=np.empty((1, 0, N, d)),
        guiding_term=np.empty((1, 0, N, d)),
    )


class SeriesStepTrials(StepTrials):
    """Finds the error that a number of time steps leaves in a model of series.

    The error is the worst among the baseline and the stretches of the course between its knots.
    """

    def _measure(self, steps: int) -> float:
        """Return the worst time-stepping error among the baseline and the stretches of the course between its knots.

        The baseline gets half of the `steps`, rounded up. The stretches share as many, in proportion to their
        durations.
        """
        model = self.model
        assert model.bends is not None

        # As on a `SeriesRoute`, the baseline takes half of the steps, rounded up, and so does each unit of time.
        half_steps = -(-steps // 2)
        trend = Trend(model, np.zeros(0))
        errors = [StepTrials(model.baseline_part()).error(half_steps)]

        starts = np.array([0, *trend.knots])
        durations = np.diff([*starts, 1])
        kicks = [model.momentum, *model.bends]
        for start, duration, kick in zip(starts, durations, kicks, strict=True):
            q, p = interpolate_in_time(trend.clock, trend.states, start).reshape(2, *kick.shape)
            stretch = replace(model.in_time_part(), template=q, momentum=p + kick)
            dt = uniform_steps(duration, int(np.ceil(half_steps * duration)))
            errors.append(step_error(stretch, dt))
        return max(errors)
