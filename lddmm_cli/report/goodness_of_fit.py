"""Summary rows on how well a model describes its data, and on how well the computation went."""

import numpy as np

from ..core.model import Array
from ..inference.bridges.proposals import Rung
from ..inference.bridges.weighted_moments import COLLAPSED
from ..inference.parameters.vector import keys
from ..io.results import ResultFile
from ..shapes.regression import error_of_mean
from .summary import Rows, counted

_RIVALS = {"blend baseline": "blend", "PPCA baseline": "ppca", "linearised": "linearised"}
_TRIFLE = 0.1  # Nats a shape: the accuracy to which likelihoods are checked
_NATS = "One nat more means that a shape is 2.7 times as probable"


def check_rows(result: ResultFile) -> Rows:
    error, ratio = np.median(result["check/block_error"]), np.median(result["check/variance_ratio"])
    count, variances = result.shape("check/model/modes")[0], result["check/model/variances"]
    scatter = f"the model's variances are {ratio:.2f} times the data's, where 1 is ideal"
    share = variances[:count].sum() / variances.sum()
    return [
        ("covariances", f"{scatter}; in size and direction, a typical landmark's scatter is {error:.0%} off"),
        (
            "overlap",
            f"its {count} leading modes agree {result['check/mode_overlap']:.0%} with the data's in direction, "
            f"and hold {share:.0%} of its variation",
        ),
    ]


def mean_and_error(values: Array, subjects: np.ndarray) -> str:
    """A mean over shapes, with the standard error that comes from their scatter."""
    error = error_of_mean(values, subjects)
    return f"{values.mean():.2f}" + f" +- {error:.2f}" * bool(np.isfinite(error))


def _gains(result: ResultFile, rival: str) -> tuple[Array, np.ndarray]:
    held = result.held_out()
    return (result["log_likelihood"] - result[f"{rival}/log_likelihood"])[held], result.subjects()[held]


def against(result: ResultFile, rival: str) -> int:
    """1 or -1 if the model's mean gain is two standard errors from zero, and large enough to matter; else 0."""
    gains, subjects = _gains(result, rival)
    return int(np.sign(gains.mean())) if abs(gains.mean()) > max(2 * error_of_mean(gains, subjects), _TRIFLE) else 0


def held_out_rows(result: ResultFile) -> Rows:
    if not (held := result.held_out()).any():
        return []
    subjects, rows = result.subjects()[held], Rows()
    if "blend" in result:
        blend = ("is no better than", "beats", "LOSES to")[against(result, "blend")]
        nonlinearity = ("gains nothing over", "beats", "LOSES to")[against(result, "linearised")]
        rows.append(("verdict", f"on these data the model {blend} the blend, the best linear rival"))
        rows.append(("", f"the nonlinear fit {nonlinearity} its own linearisation"))
    score = mean_and_error(result["log_likelihood"][held], subjects)
    rows.append(("held out", f"{score} nats a shape, on {held.sum()} shapes that the fit did not see. {_NATS}"))
    for label, path in _RIVALS.items():
        if path in result:
            rank = f" at rank {result['ppca/rank']}" if path == "ppca" else ""
            score = mean_and_error(result[f"{path}/log_likelihood"][held], subjects)
            rows.append((label, f"{score}{rank}; the model gains {mean_and_error(*_gains(result, path))}"))
    if "blend" in result:
        rows.append(
            ("noise floor", f"{result['noise_floor']:.3g}: the least error allowed to the model and its rivals")
        )
    return rows


def unit_of(result: ResultFile) -> str:
    """What has a log-likelihood."""
    return "subject" if result.is_series else "shape"


def score_rows(result: ResultFile) -> Rows:
    ess, bridges, unit = result["ess"], result["bridges"], unit_of(result)
    error = np.linalg.norm(result["log_likelihood_se"]) / len(ess)
    likelihood = f"{result['log_likelihood'].mean():.2f} nats a {unit} (Monte Carlo error {error:.2g})"
    fitted = np.sum(~result["data/held_out"] if "data/held_out" in result else result.get("data/fitted", 0))
    if fitted and result.model().mode_count:
        likelihood += f", too high for the {fitted} {'visits ' * (unit == 'subject')}that were fitted"
    if not result.held_out().any():
        likelihood += f". {_NATS.replace('shape', unit)}"
    asked = result.attribute("bridges", bridges.min())
    paths = f"{asked} random paths from the template to each {unit}, which give that score"
    if topped := np.sum(bridges > asked):
        paths += f"; {counted(topped, unit)} got more, up to {bridges.max()}"
    worth = f"they count as {np.median(ess):.0f} for a typical {unit}, and {ess.min():.0f} at worst"
    rungs = result.get("rung", np.zeros(0))
    guides = ", ".join(f"{np.sum(rungs == rung)} {rung.name.lower()}" for rung in Rung if rung in rungs)
    return [
        ("log-likelihood", likelihood),
        ("bridges", paths),
        ("effective sample", f"{worth}; under {COLLAPSED} is too few"),
        *[("guides", f"{guides}: ways to steer the bridges, the cheapest first")] * bool(guides),
    ]


def sampler_rows(result: ResultFile) -> Rows:
    bias = result.get("e_step/bias", np.nan)
    return [] if np.isnan(bias) else [("sampler", f"a costlier one would move the fit by {bias:.2f} standard errors")]


def miss_rows(result: ResultFile) -> Rows:
    scheme, miss = result.attribute("scheme"), result["miss"].mean()
    return [("miss", f"a {scheme} bridge ends {miss:.3g} from its landmark on average, a gap that counts as error")]


def path_rows(result: ResultFile) -> Rows:
    kept, times, _, _ = result.shape("paths")
    return [("paths", f"{kept} kept, of {times - 1} steps")]


def closure_rows(result: ResultFile) -> Rows:
    blocks, mean = result["closure/covariance_error"], result["closure/mean_error"]
    off = f"{blocks:.1%} in a typical landmark's scatter, and by at most {mean:.2f} sd in a mean"
    rows = [
        ("cost", f"{result['trace/cost'][-1]:.4g}: the mismatch in means and covariances that is left"),
        ("closure", f"the fit's approximate equations differ from a simulation by {off}"),
    ]
    paths = [f"standard_error/{key.path}" for key in keys(result.model(), ["amplitudes"])]
    vague = any(np.isinf(result[path]).any() for path in paths if path in result)
    if vague and not result.attribute("between_landmarks", True):
        rows.append(("to determine more", "set fit_moments.between_landmarks: true"))
    return rows
