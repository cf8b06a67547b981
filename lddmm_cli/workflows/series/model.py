"""The model of a problem of series: as it is given, or with what the config leaves open chosen from the data."""

from collections.abc import Collection
from dataclasses import replace

from ...config.values import BadKey
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...inference.longitudinal.linear_fit import LinearFit
from ...inference.longitudinal.start import Choices, rough_layers, start_series
from ...inference.longitudinal.tuning import Learned, tune_mixed_model
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import OBSERVATION_SD
from ...inference.parameters.start import BENDS, MOMENTUM
from ..inputs.problem import Problem


def chosen_by(problem: Problem) -> set[Key]:
    assert problem.timing
    return problem.chosen | ({MOMENTUM, BENDS} if problem.timing.free_trend else set())


def require_error(problem: Problem) -> None:
    if not problem.model.observation_sd and OBSERVATION_SD not in problem.auto:
        raise BadKey("model.observation_sd", "is 0, but bridges through a series need some error. Set it to auto")


def started(
    problem: Problem, estimated: Collection[Key], prior_sd: float | None = 0.5, pool: Pool = SERIAL
) -> tuple[Model, LinearFit]:
    """The linear fit."""
    assert problem.timing
    require_error(problem)
    sample = problem.study.sample.take(problem.fitted_visits)
    choices = Choices(problem.auto, problem.thin, problem.timing.free_knots, problem.timing.free_kernel)
    return start_series(problem.model.layers_only(), sample, {*estimated, *problem.auto}, choices, prior_sd, pool)


def with_effects_of(problem: Problem, fit: LinearFit) -> Problem:
    sample = replace(problem.study.sample, effects=fit.sample.effects)
    return replace(problem, study=replace(problem.study, sample=sample))


def settled(problem: Problem, seed: int = 0, pool: Pool = SERIAL) -> tuple[Problem, Learned]:
    """For a job that fits nothing."""
    assert problem.timing
    if not (problem.data and (problem.estimating or problem.chosen)):
        model = rough_layers(problem.model, Choices(problem.auto, problem.thin))
        return problem, Learned(model, problem.timing.calibration)
    model, fit = started(problem, chosen_by(problem), pool=pool)
    learned = tune_mixed_model(model, fit, problem.tuning, seed) if problem.tuning else Learned(model)
    return with_effects_of(problem, fit), learned
