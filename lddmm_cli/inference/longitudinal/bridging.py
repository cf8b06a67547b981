"""Define bridges through all of a subject's visits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...core.route import SeriesRoute
from ...core.simulation import step_error, uniform_steps
from ...stats.sample import Sample
from ..bridges.grid import StepTrials
from ..bridges.proposals import ProposalFamily, Rung
from ..bridges.scores import BridgeOptions, reach
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import blocks
from ..covariance.subspace import ObservedSubspace, pose_carrier
from .cohort import even_times, subject_keys, times_of, visits_of
from .trend import Trend, interpolated


class Series(NamedTuple):
    times: Array  # (V,), in order
    y: Array  # (V, n), less any effects; NaN where missing


def series_of(sample: Sample) -> np.ndarray:
    """Return a `Series` for each subject."""
    y = sample.adjusted.reshape(len(sample.shapes), -1)
    return np.fromiter((Series(times_of(sample)[rows], y[rows]) for rows in visits_of(sample)), object)


class SeriesView:
    """Represent what is seen of a series, in coordinates in which its errors and its own slope are white noise."""

    def __init__(self, model: Model, series: Series, steps: int) -> None:
        assert model.course
        course = model.course
        (times, y) = series
        sd = model.observation_sd
        self.error = sd**2 * np.eye(y.size)  # (V n, V n)
        if course.error is not None:
            self.error += np.kron(np.eye(len(y)), course.error)
        if course.slopes is not None:
            self.error += np.kron(np.outer(times - course.pivot, times - course.pivot), course.slopes)
        self.reading = _axes(ObservedSubspace.of(~np.isnan(y), model.pose))
        self.log_jacobian = 0.0
        if course.error is not None or course.slopes is not None:
            root = np.linalg.cholesky(self.reading @ self.error @ self.reading.T) / sd
            self.reading = solve_triangular(root, self.reading, lower=True) if len(root) else self.reading
            self.log_jacobian = -np.log(root.diagonal()).sum()
        self.route = SeriesRoute(model, times, steps, self.reading)
        self.y = (self.reading @ np.nan_to_num(y).ravel())[None]


def _axes(visits: ObservedSubspace) -> Array:
    """Return `(dimensions, V n)`: an orthonormal basis of what is seen, visit by visit."""
    (V, n) = visits.present.shape
    projectors = visits.projector()
    values, vectors = np.linalg.eigh(projectors)
    axes = np.zeros((V * n, V * n))
    blocks(axes, n)[:] = vectors.mT
    return axes[values.ravel() > 0.5]


@dataclass(frozen=True)
class SeriesProposals:
    """Represent the `ProposalFactory` of series. Each subject has steps of its own, and so proposals of its own."""

    model: Model
    steps: int

    def chunk_size(self, shapes: int, bridges: int, rung: int) -> int:
        return 1

    def of(self, y: np.ndarray, least: int = Rung.SHARED) -> tuple[ProposalFamily, Array]:
        view = SeriesView(self.model, y[0], self.steps)
        return ProposalFamily(view.route, least), view.y


class SeriesGoal:
    """Represent the `Goal` of a series.

    An empty visit gets the template's pose. Paths have so many equal `steps`, from first visit to last.
    """

    def __init__(self, view: SeriesView, series: Series, steps: int) -> None:
        self.route = view.route
        model = view.route.model
        present = ~np.isnan(series.y)
        d = model.template.shape[1]
        self.times = series.times
        self.shown = even_times(series.times, steps)
        self.missing = ~present.reshape(-1, d)[:, 0]
        self.origin = np.where(present, series.y, model.template.ravel()).reshape(-1, d)
        posing = np.eye(present.size)
        if model.pose:
            posing -= block_diag(*(pose_carrier(x | ~x.any(), model.pose) for x in present))
        self.precision = view.reading.T @ view.reading / model.observation_sd**2
        # What a bridge leaves of the observed landmarks is error, which tells of the missing ones' error too.
        unexplained = posing - posing @ view.error @ self.precision
        self.to_gaps = np.where(present.reshape(-1, 1), posing, unexplained)
        self._error = blocks(unexplained @ view.error @ posing.T, d)

    def _apart(self, states: Array) -> Array:
        """Return the landmarks less the origin `(V n, paths)`, from the states `(V, D, paths)` at the visits."""
        return states[:, : self.route.integrator.n].reshape(self.origin.size, -1) - self.origin.reshape(-1, 1)

    def gaps(self, x: list[Array]) -> Array:
        return self.to_gaps @ self._apart(np.array([x[k] for k in self.route.stops]))

    def error(self) -> Array:
        return self._error

    def paths(self, states: Array) -> Array:
        """Each path includes the conditional mean of the subject's random slope."""
        route = self.route
        model = self.route.model
        n = self.route.integrator.n
        assert model.course
        paths = interpolated(route.clock, states[:, route.onset :, :n].swapaxes(0, 1), self.shown)
        if model.course.slopes is not None and len(states):
            weighed = -self.precision @ self._apart(states[:, route.stops].transpose(1, 2, 0))
            levers = self.times - model.course.pivot
            slopes = model.course.slopes @ np.tensordot(levers, weighed.reshape(len(levers), n, -1), 1)
            paths += np.multiply.outer(self.shown - model.course.pivot, slopes.T)
        return paths.swapaxes(0, 1).reshape(len(states), len(self.shown), *model.template.shape)


def score_series(model: Model, sample: Sample, options: BridgeOptions, seed: int = 0, pool: Pool = SERIAL) -> Scores:
    """Score each subject. The conditional mean and covariance have an entry for each visit instead."""
    work = partial(_score, model, options, seed)
    parts = list(pool.map(work, list(zip(subject_keys(sample), series_of(sample), strict=True)), "bridging"))
    scores = Scores.join(parts)
    rows = np.argsort(np.concatenate(visits_of(sample)))
    mean = np.where(np.isnan(sample.shapes), scores.conditional_mean[rows] + sample.shift, sample.shapes)
    return replace(scores, conditional_mean=mean, conditional_covariance=scores.conditional_covariance[rows])


def _score(model: Model, options: BridgeOptions, seed: int, task: tuple[int, Series]) -> Scores:
    key, series = task
    N, d = model.template.shape
    view = SeriesView(model, series, options.steps)
    goal = SeriesGoal(view, series, options.steps)
    found = reach(ProposalFamily(view.route), [goal], [key], view.y, options, seed)
    return replace(
        found,
        log_likelihood=found.log_likelihood + view.log_jacobian,
        conditional_mean=found.conditional_mean.reshape(-1, N, d),
        conditional_covariance=found.conditional_covariance.reshape(-1, N, d, d),
        predicted=np.empty((1, 0, N, d)),
        guiding_term=np.empty((1, 0, N, d)),
    )


class SeriesTrials(StepTrials):
    """The error is the worst of the baseline's, and of each stretch between two knots."""

    def _measure(self, steps: int) -> float:
        model = self.model
        half = -(-steps // 2)
        assert model.bends is not None
        trend = Trend(model, np.zeros(0))
        errors = [StepTrials(model.baseline()).error(half)]
        starts = np.array([0, *trend.knots])
        for start, length, kick in zip(starts, np.diff([*starts, 1]), [model.momentum, *model.bends], strict=True):
            q, p = interpolated(trend.clock, trend.states, start).reshape(2, *kick.shape)
            stretch = replace(model.wandering(), template=q, momentum=p + kick)
            errors.append(step_error(stretch, uniform_steps(length, int(np.ceil(half * length)))))
        return max(errors)
