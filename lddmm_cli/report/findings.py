"""The summary of a result: what was estimated, and how well the run went."""

from collections.abc import Callable

import numpy as np

from ..core.model import Array
from ..inference.atypicality import departing
from ..inference.bridges.ladder import Rung
from ..inference.parameters.vector import keys
from ..io.results import ResultFile
from ..shapes.regression import error_of_mean
from .estimates import model_rows
from .study import effect_rows, replicate_rows
from .summary import Rows, Summary

_RIVALS = {"blend baseline": "blend", "PPCA baseline": "ppca", "linearised": "linearised"}
_TRIFLE = 0.1  # Nats a shape: the accuracy to which likelihoods are checked


def summarise(result: ResultFile) -> Summary:
    n, N, d = result.shape("shapes" if result.command == "simulate" else "data/shapes")
    title = f"{result.command}: {n} shape{'' if n == 1 else 's'} of {N} landmarks in {d}-D"
    if result.command != "simulate" and (frame := result.frame()) and frame.method != "none":
        title += f", aligned ({frame.method})"
    return Summary(title, [row for section in _SECTIONS[result.command] for row in section(result)])


def _convergence(result: ResultFile) -> Rows:
    (iterations,) = result.shape("trace/cost" if "trace/cost" in result else "trace/ess")
    text = f"{'yes' if result.attribute('converged') else 'NO'}, after {iterations} iterations"
    if not np.isnan(bias := result.get("e_step/bias", np.nan)):
        text += f"; a costlier sampler would move it by {bias:.2f} standard errors"
    return [("converged", text)]


def _paths(result: ResultFile) -> Rows:
    kept, times, _, _ = result.shape("paths")
    return [("paths", f"{kept} kept, of {times - 1} steps")]


def _check(result: ResultFile) -> Rows:
    error, ratio = np.median(result["check/block_error"]), np.median(result["check/variance_ratio"])
    count = result.shape("check/model/modes")[0]
    model, data = (x[:count].sum() / x.sum() for x in (result["check/model/variances"], result["check/data/variances"]))
    modes = f"{count} hold {model:.0%} of the model's variance and {data:.0%} of the data's"
    return [
        ("covariances", f"median block error {error:.2f}; variances {ratio:.2f} times the data's"),
        ("leading modes", f"{modes}; they overlap {result['check/mode_overlap']:.0%}"),
    ]


def _scores(result: ResultFile) -> Rows:
    ess, bridges = result["ess"], result["bridges"]
    asked = result.attribute("bridges", bridges.min())
    sample = f"median {np.median(ess):.0f}, least {ess.min():.0f}, of {asked} bridges"
    if topped := np.sum(bridges > asked):
        sample += f"; {topped} shape{'' if topped == 1 else 's'} got more, up to {bridges.max()}"
    error = np.linalg.norm(result["log_likelihood_se"]) / len(ess)
    likelihood = f"{result['log_likelihood'].mean():.2f} nats a shape (Monte Carlo error {error:.2g})"
    fitted = np.sum(~result["data/held_out"] if "data/held_out" in result else result.get("data/fitted", 0))
    if fitted and result.model().mode_count:
        likelihood += f"; {fitted} were fitted, and the modes flatter those"
    rungs = result.get("rung", np.zeros(0))
    guides = ", ".join(f"{np.sum(rungs == rung)} {rung.name.lower()}" for rung in Rung if rung in rungs)
    return [("log-likelihood", likelihood), ("effective sample", sample), *[("guides", guides)] * bool(guides)]


def _mean_and_error(values: Array, subjects: np.ndarray) -> str:
    """A mean over shapes, with the standard error that comes from their scatter."""
    error = error_of_mean(values, subjects)
    return f"{values.mean():.2f}" + f" +- {error:.2f}" * bool(np.isfinite(error))


def _held_out(result: ResultFile) -> Rows:
    if not (held := result["data/held_out"]).any():
        return []
    model, subjects = result["log_likelihood"][held], result.subjects()[held]
    rows = [
        (
            "held out",
            f"{_mean_and_error(model, subjects)} nats a shape, on {len(model)} shapes that the fit did not see",
        )
    ]
    for label, path in _RIVALS.items():
        if path in result:
            rival = result[f"{path}/log_likelihood"][held]
            rank = f" at rank {result['ppca/rank']}" if path == "ppca" else ""
            score, gain = (_mean_and_error(x, subjects) for x in (rival, model - rival))
            rows.append((label, f"{score}{rank}; the model gains {gain}"))
    if "blend" not in result:
        return rows
    blend, linear = (model - result[f"{path}/log_likelihood"][held] for path in ("blend", "linearised"))
    against_blend = ("is no better than", "beats", "LOSES to")[_direction(blend, subjects)]
    nonlinearity = ("gains nothing over", "beats", "LOSES to")[_direction(linear, subjects)]
    return [
        *rows,
        ("noise floor", f"{result['noise_floor']:.3g}, for the model and its rivals alike"),
        ("verdict", f"on these data the model {against_blend} the blend, the best linear rival"),
        ("", f"the nonlinear fit {nonlinearity} its own linearisation"),
    ]


def _direction(gains: Array, subjects: np.ndarray) -> int:
    """1 or -1 if the mean is two standard errors from zero, and large enough to matter; else 0."""
    error = error_of_mean(gains, subjects)
    return int(np.sign(gains.mean())) if abs(gains.mean()) > max(2 * error, _TRIFLE) else 0


def _matching(result: ResultFile) -> Rows:
    blocks, mean = result["closure/covariance_error"], result["closure/mean_error"]
    rows = [
        ("cost", f"{result['trace/cost'][-1]:.4g}"),
        ("closure", f"off a simulation by {blocks:.1%} in the blocks (median), {mean:.2f} sd in a mean"),
    ]
    paths = [f"standard_error/{key.path}" for key in keys(result.model(), ["amplitudes"])]
    vague = any(np.isinf(result[path]).any() for path in paths if path in result)
    if vague and not result.attribute("between_landmarks", True):
        rows.append(("to determine more", "set fit_moments.between_landmarks: true"))
    return rows


def _miss(result: ResultFile) -> Rows:
    scheme, miss = result.attribute("scheme"), result["miss"].mean()
    return [("miss", f"a {scheme} bridge ends {miss:.3g} from a landmark, on average")]


def _unusual(result: ResultFile) -> Rows:
    names, labels, rows = result["data/names"], result.landmark_names(), Rows()
    for row in result.ranking()[:3]:
        percentile, *departures = (
            result.row(f"atypicality/{name}", row) for name in ("percentile", "departure", "local_departure")
        )
        where = ", ".join(labels[i] for i in departing(*departures))
        rows.append(("" if rows else "most unusual", f"{names[row]}: percentile {percentile:.1f}; landmarks {where}"))
    return rows


_STUDY = [effect_rows, replicate_rows]
_SECTIONS: dict[str, list[Callable[[ResultFile], Rows]]] = {
    "simulate": [effect_rows, model_rows, _paths],
    "fit-em": [_convergence, *_STUDY, model_rows, _check, _scores, _held_out],
    "fit-moments": [_convergence, *_STUDY, model_rows, _check, _matching],
    "bridge": [effect_rows, model_rows, _scores, _miss, _unusual],
}
