"""Score shapes against a result, with none of the rest that `bridge` stores."""

from ..config.loader import Config
from ..core.parallel import Pool
from ..core.route import bridge_steps
from ..inference.bridges.scores import BridgeOptions, score
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_validation.assessment import assess
from .inputs.build import Given
from .inputs.needs import problem_for
from .series.bridge import scored
from .series.model import settled


def run_score(config: Config, given: Given, options: BridgeOptions | None, seed: int, pool: Pool) -> Scores:
    problem = problem_for("bridge", config, given=given)
    sample, options = problem.study.sample, options or BridgeOptions()
    if problem.timing:
        return scored(settled(problem)[1], sample, options, seed, pool)
    model, calibration = problem.whole()
    assert problem.alignment
    scores = score(model, sample.adjusted, options, seed, pool)
    scores = scores.shifted(sample.shift, bridge_steps(model.time, options.steps))
    return assess(calibration, model, problem.alignment, sample).of_scores(scores) if calibration else scores
