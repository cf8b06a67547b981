"""Draw series from a model: by the flow or, if the model is linearised, from its linear mixed model.

Subjects whose visits fall at the same times are drawn together, as a group with one random stream. Each has V visits of
N landmarks in d dimensions, or n = N d coordinates.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ...core.integrator import round_up_to_lanes
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, random_stream, split_into_chunks
from ...core.route import SeriesRoute
from ...core.shard import WHOLE_RUN, Shard
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..covariance.linalg import symmetric_root
from .cohort import even_times, rows_by_subject, times_of
from .distribution import SeriesDistribution
from .trend import interpolate_in_time

# The most subjects in a group. A round number, not tuned. To change it changes the numbers that a seed gives.
_MAX_GROUP_SIZE = 64


class _Group(NamedTuple):
    """Subjects that are drawn together."""

    times: Array  # (V,): of the visits, which are the same for them all
    subjects: list[int]  # In increasing order. The first decides the group's random stream.

    def count_below(self, limit: int) -> int:
        """Count the subjects whose number is less than `limit`."""
        return int(np.searchsorted(self.subjects, limit))


def simulate_series(
    model: Model,
    plan: Sample,
    steps: int = 100,
    paths: int = 0,
    seed: int = 0,
    pool: Pool = SERIAL,
    purpose: Purpose = Purpose.SIMULATE,
    shard: Shard = WHOLE_RUN,
) -> tuple[Array, Array]:
    """Draw a shape for each visit of a `plan`, and the whole paths of its first subjects.

    Parameters
    ----------
    plan : Sample
        It gives the subject and the time of each row. The values of its shapes are not used.
    steps : int
        The time steps, as a `SeriesRoute` counts them; and the number of equal steps in a returned path.
    paths : int
        How many subjects, from the first on, have their path returned.
    purpose : Purpose
        It keeps these random numbers apart from others of the same seed.
    shard : Shard
        A shard draws only the groups that have some of its subjects, just as the whole run would, and returns only its
        own rows and paths.

    Returns
    -------
    shapes : (rows, N, d)
        The visits with their errors, before any effects and alignment.
    subject_paths : (paths, steps + 1, N, d)
        The true shapes, at equal steps from each subject's first visit to its last.
    """
    subject_rows = rows_by_subject(plan)
    times = times_of(plan)
    shard_subjects = shard.share_of(len(subject_rows))

    groups = []
    for group in _group_by_schedule(subject_rows, times):
        if any(subject in shard_subjects for subject in group.subjects):
            groups.append(group)

    draw = partial(_draw_by_flow, model)
    if model.linearised:
        draw = partial(_draw_linearised, SeriesDistribution(model, times))
    draw_group = partial(draw, steps=steps, path_count=paths, seed=seed, purpose=purpose)

    shape = model.template.shape
    shapes = np.empty(plan.shapes.shape)
    subject_paths = np.empty((min(paths, len(subject_rows)), steps + 1, *shape))
    draws = pool.map(draw_group, groups, "simulating")
    for group, (visits, group_paths) in zip(groups, draws, strict=True):
        rows = np.array([subject_rows[subject] for subject in group.subjects])
        shapes[rows] = visits.reshape(-1, len(group.times), *shape)
        subjects_with_paths = group.subjects[: len(group_paths)]
        subject_paths[subjects_with_paths] = group_paths.reshape(-1, steps + 1, *shape)

    return shapes[shard.rows_of(plan.subjects)], subject_paths[shard_subjects.start : shard_subjects.stop]


def _group_by_schedule(subject_rows: list[Indices], times: Array) -> list[_Group]:
    """Gather the subjects whose visits fall at exactly the same times, in groups of a bounded size."""
    subjects_by_schedule = defaultdict(list)
    for subject, rows in enumerate(subject_rows):
        subjects_by_schedule[times[rows].tobytes()].append(subject)

    groups = []
    for subjects in subjects_by_schedule.values():
        schedule = times[subject_rows[subjects[0]]]
        for chunk in split_into_chunks(len(subjects), _MAX_GROUP_SIZE):
            groups.append(_Group(schedule, subjects[chunk.start : chunk.stop]))
    return groups


def _draw_by_flow(
    model: Model, group: _Group, *, steps: int, path_count: int, seed: int, purpose: Purpose
) -> tuple[Array, Array]:
    """Draw a group by integrating the flow.

    Return its visits `(subjects, V, n)`, and the paths `(kept, steps + 1, n)` of its subjects below `path_count`.
    """
    course = model.course
    assert course
    n = model.template.size
    rng = random_stream(seed, purpose, group.subjects[0])
    route = SeriesRoute(model, group.times, steps)

    # The count is padded as the integrator likes it. Each subject has one factor on the variance of all its noise.
    count = round_up_to_lanes(len(group.subjects))
    scales = np.sqrt(draw_factors(rng, model.tails, count))[:, None]

    # The true shapes (nodes, subjects, n): the flow, and then each subject's own slope
    dW = rng.standard_normal((len(route.dt), count, route.m)) * scales * np.sqrt(route.dt)[:, None, None]
    q = route.integrate(dW)[route.first_course_node :, :, :n]
    slopes = scales * normal_draws(rng, course.slopes, (count, n))
    q += np.multiply.outer(route.course_times - course.pivot, slopes)

    errors_shape = (len(group.times), count, n)
    white_errors = model.observation_sd * rng.standard_normal(errors_shape)
    errors = white_errors + normal_draws(rng, course.error, errors_shape)
    visits = q[route.visit_nodes - route.first_course_node] + scales * errors
    visits = visits.swapaxes(0, 1)[: len(group.subjects)]

    node_paths = q[:, : group.count_below(path_count)]
    paths = interpolate_in_time(route.course_times, node_paths, even_times(group.times, steps))
    return visits, paths.swapaxes(0, 1)


def _draw_linearised(
    distribution: SeriesDistribution, group: _Group, *, steps: int, path_count: int, seed: int, purpose: Purpose
) -> tuple[Array, Array]:
    """Draw a group from the linear mixed model.

    Return its visits `(subjects, V, n)`, and the paths `(kept, steps + 1, n)` of its subjects below `path_count`.
    """
    rng = random_stream(seed, purpose, group.subjects[0])
    path_times = even_times(group.times, steps)
    factors = draw_factors(rng, distribution.model.tails, len(group.subjects))
    visit_departures, path_departures = distribution.draw(group.times, path_times, factors, rng)

    visits = distribution.trend.mean(group.times) + visit_departures
    paths = distribution.trend.mean(path_times) + path_departures[: group.count_below(path_count)]
    return visits, paths


def normal_draws(rng: np.random.Generator, covariance: Array | None, shape: tuple[int, ...]) -> Array:
    """Return an array of this `shape`, whose last axis holds Gaussian vectors with a mean of zero and this covariance.

    A covariance of None gives zeros, and uses no random numbers.
    """
    if covariance is None:
        return np.zeros(shape)
    return rng.standard_normal(shape) @ symmetric_root(covariance)
