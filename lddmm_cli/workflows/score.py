"""Score shapes against a result, with none of the rest that `bridge` stores."""

from ..config.loader import Config
from ..core.parallel import Pool
from ..inference.bridges.scores import BridgeOptions, score
from ..inference.bridges.tally import Scores
from ..inference.left_out.verdict import judge
from .inputs.build import Given
from .inputs.needs import problem_for


def run_score(config: Config, given: Given, options: BridgeOptions | None, seed: int, pool: Pool) -> Scores:
    problem = problem_for("bridge", config, given=given)
    model, calibration = problem.whole()
    assert problem.data and problem.frame
    scores = score(model, problem.data.shapes, options, seed, pool)
    return judge(calibration, model, problem.frame, problem.data.shapes).of_scores(scores) if calibration else scores
