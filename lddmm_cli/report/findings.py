"""The summary of a result: whether to trust it, what the shapes show, and then the model and its computation."""

from collections.abc import Callable

import numpy as np

from ..inference.atypicality import departing
from ..io.results import ResultFile
from .effects import effect_rows, replicate_rows
from .estimates import model_rows
from .goodness_of_fit import check_rows, closure_rows, held_out_rows, miss_rows, path_rows, sampler_rows, score_rows
from .series import course_rows, forecast_rows, skill_rows, trend_rows
from .summary import Rows, Summary, counted, joined
from .verdict import subject_of, trust

Section = Callable[[ResultFile], Rows]

UNUSUAL = 95  # The percentile beyond which a shape is counted so


def summarise(result: ResultFile) -> Summary:
    rows = [] if result.command == "simulate" else [("trust", trust(result).headline), *_convergence(result)]
    for heading, part in sections(result).items():
        rows += [(heading, ""), *part]
    return Summary(f"{result.command}: {subject_of(result)}", rows)


def sections(result: ResultFile) -> dict[str, Rows]:
    """Those that have anything to say."""
    chosen = (_OF_SERIES if result.is_series else _SECTIONS)[result.command]
    found = {
        heading: [row for section in parts for row in section(result)]
        for heading, parts in zip(HEADINGS, chosen, strict=True)
    }
    return {heading: rows for heading, rows in found.items() if rows}


def _convergence(result: ResultFile) -> Rows:
    if "trace" not in result:
        return []
    (iterations,) = result.shape("trace/cost" if "trace/cost" in result else "trace/ess")
    return [("converged", f"{'yes' if result.attribute('converged') else 'NO'}, after {iterations} iterations")]


def _variation(result: ResultFile) -> Rows:
    labels, rows = result.landmark_names(), Rows()
    if "standard_error/template" in result and np.isfinite(error := np.median(result["standard_error/template"])):
        rows.append(("template", f"the average shape; a typical coordinate is known to +- {error:.2g}"))
    sizes = np.sqrt(np.trace(result["check/data/landmark_covariance"], axis1=1, axis2=2))
    least, most = (f"{labels[i]} ({sizes[i]:.3g})" for i in (sizes.argmin(), sizes.argmax()))
    beside = ", beside the effects" * ("data/shift" in result)
    typical = f"a landmark lies about {np.median(sizes):.3g} from its mean place{beside}"
    variances = result["check/data/variances"]
    shares = joined([f"{x:.0%}" for x in variances[: result.shape("check/data/modes")[0]] / variances.sum()])
    return [
        *rows,
        ("variation", f"{typical}; least at {least}, most at {most}"),
        ("leading modes", f"the main ways in which landmarks vary together hold {shares} of that"),
    ]


def _unusual(result: ResultFile) -> Rows:
    names, labels, rows = result["data/names"], result.landmark_names(), Rows()
    for row in result.ranking()[: min(3, np.sum(~np.isnan(result["atypicality/percentile"])))]:
        percentile, *departures = (
            result.row(f"atypicality/{name}", row) for name in ("percentile", "departure", "local_departure")
        )
        where = ", ".join(labels[i] for i in departing(*departures))
        rows.append(("" if rows else "most unusual", f"{names[row]}: percentile {percentile:.1f}; landmarks {where}"))
    return [*rows, ("percentiles", percentile_words(result["atypicality/percentile"], result.is_series))]


def percentile_words(percentiles: np.ndarray, visits: bool = False) -> str:
    count, expected = np.sum(percentiles > UNUSUAL), np.sum(~np.isnan(percentiles)) * (1 - UNUSUAL / 100)
    what, centre = ("visit", "what its subject's earlier ones foretold") if visits else ("shape", "the mean")
    return (
        f"at {UNUSUAL}, a {what} is farther from {centre} than {UNUSUAL}% of ordinary ones. "
        f"{count} {'is' if count == 1 else 'are'} beyond that, and chance alone would give {expected:.1f}"
    )


def _gaps(result: ResultFile) -> Rows:
    missing = np.isnan(result["data/shapes"][..., 0])
    missing[missing.all(1)] = False  # Those are forecasts.
    if not missing.any():
        return []
    doubt = np.sqrt(np.trace(result["conditional_covariance"][missing], axis1=1, axis2=2).mean())
    which = f"{counted(missing.sum(), 'missing landmark')} in {counted(missing.any(1).sum(), 'shape')}"
    return [("filled in", f"{which}, to within about {doubt:.2g}. `export --what completed` writes the whole shapes")]


HEADINGS = (
    "What the shapes show",
    "How well the model describes them",
    "The model",
    "The computation",
)
_FITTED: list[Section] = [_variation, effect_rows, replicate_rows]
_SECTIONS: dict[str, list[list[Section]]] = {
    "simulate": [[], [], [effect_rows, model_rows], [path_rows]],
    "fit-em": [_FITTED, [check_rows, held_out_rows], [model_rows], [score_rows, sampler_rows]],
    "fit-moments": [_FITTED, [check_rows], [model_rows], [closure_rows]],
    "bridge": [[_unusual, _gaps], [], [effect_rows, model_rows], [score_rows, miss_rows]],
}
_OF_SERIES: dict[str, list[list[Section]]] = {
    "simulate": [[], [], [trend_rows, effect_rows, model_rows], [path_rows]],
    "fit-em": [
        [trend_rows, effect_rows, course_rows, _unusual],
        [skill_rows],
        [model_rows],
        [score_rows, sampler_rows],
    ],
    "bridge": [[_unusual, forecast_rows, _gaps], [], [trend_rows, effect_rows, model_rows], [score_rows, miss_rows]],
}
