"""Draw series from a model."""

from collections import defaultdict
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.integrator import padded
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, chunks, stream
from ...core.route import SeriesRoute
from ...core.shard import WHOLE_RUN, Shard
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..covariance.linalg import blocks, diagonal, symmetric_root
from ..covariance.subspace import ObservedSubspace
from ..endpoints import as_seen
from .cohort import even_times, times_of, visits_of
from .distribution import SeriesDistribution
from .mixed_model import Component, component_covariances
from .trend import Trend, interpolated

_TOGETHER = 64  # Subjects whose visits fall at the same times
_TREND_POINTS = 61


def in_frame(model: Model, shapes: Array) -> Array:
    """Apply `as_seen`. The pose is first projected out, as the likelihood has it, since a trend may carry it far."""
    apart = (shapes - model.template).reshape(-1, model.template.size)
    return as_seen(model, model.template + ObservedSubspace.complete(model).project(apart.T).T.reshape(shapes.shape))


def shown_paths(model: Model, sample: Sample, paths: Array) -> Array:
    """Return paths `(subjects, kept, times, N, d)` from first visit to last, in the frame and with the effects."""
    paths = in_frame(model, paths)
    for path, rows in zip(paths, visits_of(sample) if len(sample.effects) else (), strict=False):
        times = times_of(sample)[rows]
        shown = even_times(times, paths.shape[2] - 1)
        x = np.transpose([np.interp(shown, times, column) for column in sample.x[rows].T])
        path += np.tensordot(x, sample.effects, 1)
    return paths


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
    """Return a shape for each row of the `plan`, before effects and alignment; and the `paths` of its first subjects.

    Those are `(paths, steps + 1, N, d)`, at equal steps from the first visit to the last. A `shard` draws only the
    groups that have some of its subjects, just as the whole run would, and returns its own rows and paths.
    """
    visits = visits_of(plan)
    times = times_of(plan)
    alike = defaultdict(list)
    for subject, rows in enumerate(visits):
        alike[times[rows].tobytes()].append(subject)
    groups = [group[part.start : part.stop] for group in alike.values() for part in chunks(len(group), _TOGETHER)]
    wanted = shard.share_of(len(visits))
    groups = [group for group in groups if any(subject in wanted for subject in group)]
    tasks = [(times[visits[group[0]]], group) for group in groups]
    shapes = np.empty(plan.shapes.shape)
    kept = np.empty((min(paths, len(visits)), steps + 1, *model.template.shape))
    draw = partial(_draw_linear, SeriesDistribution(model, times)) if model.linearised else partial(_draw, model)
    drawn = pool.map(partial(draw, steps, paths, seed, purpose), tasks, "simulating")
    for group, (seen, paths_kept) in zip(groups, drawn, strict=True):
        shapes[np.array([visits[subject] for subject in group])] = seen
        kept[group[: len(paths_kept)]] = paths_kept
    return shapes[shard.rows_of(plan.subjects)], kept[wanted.start : wanted.stop]


def _draw(
    model: Model, steps: int, paths: int, seed: int, purpose: Purpose, task: tuple[Array, list[int]]
) -> tuple[Array, Array]:
    assert model.course
    (times, subjects) = task
    course = model.course
    n = model.template.size
    rng = stream(seed, purpose, subjects[0])
    route = SeriesRoute(model, times, steps)
    count = padded(len(subjects))
    sizes = np.sqrt(draw_factors(rng, model.tails, count))[:, None]
    dW = rng.standard_normal((len(route.dt), count, route.m)) * sizes * np.sqrt(route.dt)[:, None, None]
    q = route.follow(dW)[route.onset :, :, :n]
    q += np.multiply.outer(route.clock - course.pivot, sizes * normal_draws(rng, course.slopes, (count, n)))
    shape = len(times), count, n
    errors = model.observation_sd * rng.standard_normal(shape) + normal_draws(rng, course.error, shape)
    seen = (q[route.stops - route.onset] + sizes * errors).swapaxes(0, 1)[: len(subjects)]
    kept = q[:, : np.searchsorted(subjects, paths)]
    paths_kept = interpolated(route.clock, kept, even_times(times, steps)).swapaxes(0, 1)
    return seen.reshape(-1, len(times), *model.template.shape), paths_kept.reshape(-1, steps + 1, *model.template.shape)


def _draw_linear(
    distribution: SeriesDistribution, steps: int, paths: int, seed: int, purpose: Purpose, task: tuple[Array, list[int]]
) -> tuple[Array, Array]:
    (times, subjects) = task
    model = distribution.model
    trend = distribution.trend
    rng = stream(seed, purpose, subjects[0])
    shown = even_times(times, steps)
    seen, kept = distribution.draw(times, shown, draw_factors(rng, model.tails, len(subjects)), rng)
    seen = trend.mean(times) + seen
    kept = trend.mean(shown) + kept[: np.searchsorted(subjects, paths)]
    return seen.reshape(-1, len(times), *model.template.shape), kept.reshape(-1, steps + 1, *model.template.shape)


def normal_draws(rng: np.random.Generator, covariance: Array | None, shape: tuple[int, ...]) -> Array:
    if covariance is None:
        return np.zeros(shape)
    return rng.standard_normal(shape) @ symmetric_root(covariance)


def describe_course(model: Model, times: Array) -> tuple[Array, Array, Array]:
    """Return times over the span and these, the trend at them, and each landmark's variance in each component."""
    trend = Trend(model, times)
    (N, d) = model.template.shape
    shown = np.union1d(np.linspace(times.min(initial=0), times.max(initial=1), _TREND_POINTS), [0, *trend.knots, 1])
    structure = component_covariances(model, trend)
    covariances = structure.covariances.copy()
    pivot = structure.pivot
    covariances[Component.BASELINE] += pivot**2 * covariances[Component.SLOPE]  # As it is at time 0
    covariances = model.mean_factor * ObservedSubspace.complete(model).covariance(covariances)
    return shown, in_frame(model, trend.mean(shown).reshape(-1, N, d)), diagonal(blocks(covariances, d)).sum(-1)
