"""Rough upper estimates, in bytes, of the memory and disk that a command will take."""

from dataclasses import replace

import numpy as np

from ..config.schema import FitMoments, Settings, Simulate
from ..core.model import Model
from ..core.simulation import chunk_size
from ..inference.cross_validation.folds import FOLDS
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.audit import audited_bridges
from ..inference.endpoints import SAMPLES
from ..inference.linear.frozen import is_low_rank
from ..inference.longitudinal.start import MOST_KNOTS
from ..inference.moments.fit import uses_between
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.memory import require_memory
from .inputs.problem import Problem


def check_size(command: str, settings: Settings, problem: Problem, jobs: int) -> float:
    """Refuse work that cannot fit in memory. Returns the size of the result."""
    model, shapes, disk = _as_fitted(problem), len(problem.held_out), 0.0
    moving = model.moving or problem.match
    if problem.timing and command != "test":
        return _check_series(command, settings, problem, jobs)
    if command == "simulate":
        options = settings.simulate
        memory = _simulation(model, options, jobs)
        disk = options.samples + min(options.paths, options.samples) * (options.steps + 1.0)
    elif command == "bridge":
        bridge = settings.bridge
        disk = (bridge.paths + 2) * (bridge.steps + 1.0)
        memory = _bridging(model, moving, bridge.steps, 16, jobs) + 8 * disk * model.template.size * min(shapes, 256)
        disk *= shapes
    elif command == "fit-em":
        em = settings.fit_em
        moving |= "momentum" in (em.estimate or ())
        memory = _gaussian_fit(model, moving) + _bridging(
            model, moving, em.steps or 20, audited_bridges(em.bridges), jobs
        )
    elif command == "test":
        memory = _gaussian_fit(model, moving)
    else:
        fit = settings.fit_moments
        between = uses_between(model, problem.estimated(fit.estimate, ["amplitudes"]), fit)
        memory = _moment_fit(model, moving or "momentum" in (fit.estimate or ()), between, fit, jobs)
    memory = max(memory, _starting(problem, moving))
    if problem.tuning:
        memory = max(memory, _leaving_out(model, moving, jobs))
    remedy = "Lower --jobs, or use fewer landmarks, fields, steps, bridges or kept paths"
    require_memory(memory, f"{command} on {len(model.template)} landmarks", remedy)
    return 8 * (disk + 2 * shapes) * model.template.size


def _check_series(command: str, settings: Settings, problem: Problem, jobs: int) -> float:
    """A subject's guide has a matrix over all its visits for each step."""
    n, D, m, P = _sizes(problem.model, True)
    subjects = problem.study.sample.subjects
    visits, count = (np.bincount(subjects).max(), subjects.max() + 1) if problem.data else (1, 0)
    seen, memory = visits * n, 0.0
    if problem.data and (command != "simulate" or problem.estimating):
        steps = visits + (settings.bridge.steps if command == "bridge" else settings.fit_em.steps or 20)
        memory = jobs * steps * (seen * (4 * seen + 2 * D + m) + D * (D + m) + 128 * (seen + 6 * m))
    if problem.estimating:
        trend = n * (2 + MOST_KNOTS + problem.study.sample.x.shape[1])
        memory = max(memory, (jobs + 2) * P * (n * n + P + seen) + FOLDS * (trend**2 + 40 * n * n))
    what = f"{command} on series of up to {visits} visits with {len(problem.model.template)} landmarks"
    require_memory(8 * memory, what, "Lower --jobs, or use fewer landmarks, or fewer visits for each subject")
    kept = {"bridge": count * settings.bridge.paths * (settings.bridge.steps + 1.0), "fit-em": 0.0}
    kept["simulate"] = min(settings.simulate.paths, settings.simulate.samples) * (settings.simulate.steps + 1.0)
    require_memory(32 * kept[command] * n, "the kept paths", f"Lower {command}.paths")
    return 8 * n * (kept[command] + 12 * len(subjects))


def check_start(problem: Problem, remedy: str) -> None:
    """Refuse a model whose `auto` values cannot be chosen in memory."""
    what = f"choosing the model's auto values for {len(problem.model.template)} landmarks"
    require_memory(_starting(problem, problem.model.moving or problem.match), what, remedy)


def _as_fitted(problem: Problem) -> Model:
    return replace(problem.model, observation_sd=1.0) if OBSERVATION_SD in problem.auto else problem.model


def _starting(problem: Problem, moving: bool) -> float:
    fits = problem.auto - {OBSERVATION_SD} or (problem.auto and problem.data) or problem.match
    return _gaussian_fit(_as_fitted(problem), moving) if fits else 0.0


def _sizes(model: Model, moving: bool) -> tuple[float, float, float, float]:
    """n, D, m, and the most parameters that there could be."""
    n = float(model.template.size)
    return n, n * (1 + moving), float(model.noise_size), 2 * n + sum(x.amplitudes.size for x in model.layers)


def _rank(model: Model) -> float:
    """Of a lean model's covariance, beyond its blocks."""
    return MOST_MODES + model.template.shape[1] * sum(len(x.amplitudes) for x in model.layers if not x.pointwise)


def _simulation(model: Model, options: Simulate, jobs: int) -> float:
    n, D, m, _ = _sizes(model, True)
    size = chunk_size(model, options.steps)
    paths = min(options.paths, options.samples, 4 * jobs * size) * (options.steps + 1.0) * n
    return 8 * (paths + options.steps + jobs * size * (8 * D + 12 * m))


def _bridging(model: Model, moving: bool, steps: int, bridges: int, jobs: int) -> float:
    n, D, m, _ = _sizes(model, moving)
    guide = max(2 * n * D + D * D + D * m + n * m, 2 * n * D + n * m + 4 * n * n)
    guide = 2 * n * _rank(model) if is_low_rank(model, moving) else guide
    return 8 * ((jobs + 1) * steps * (guide + bridges * (D + 4 * n + 6 * m)) + 6 * SAMPLES * n + 8 * n * n)


def _gaussian_fit(model: Model, moving: bool) -> float:
    n, D, m, P = _sizes(model, moving)
    if is_low_rank(model, moving):
        return 8 * (8 * P * _rank(model) + 3 * n * n)
    steps = 12 if moving else 1
    return 8 * (6 * P * P + steps * (4 * (P - 2 * n) ** 2 + 4 * n * P + 8 * D * m + 4 * D * D))


def _leaving_out(model: Model, moving: bool, jobs: int) -> float:
    n, _, m, _ = _sizes(model, moving)
    fold = 4 * n * _rank(model) if is_low_rank(model, moving) else (len(model.layers) + 6) * n * n
    return 8 * FOLDS * fold + min(jobs, FOLDS) * max(_gaussian_fit(model, moving), 40 * m * m)


def _moment_fit(model: Model, moving: bool, between: bool, options: FitMoments, jobs: int) -> float:
    n, D, m, P = _sizes(model, moving)
    used = n / options.every
    residuals = P + used + (used * used / 2 if between else 2 * used)
    members = options.population * P if options.optimiser == "differential-evolution" else options.starts or 16
    return 8 * (residuals * (5 * P + 3 * members) + jobs * (16 * n * n + 6 * D * D + D * m) + 6 * SAMPLES * n)
