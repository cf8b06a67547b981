"""The kinds of figure. Each is a list of panels."""

from functools import partial

import numpy as np

from ..errors import InputError
from . import charts, covariates, estimates, series, spatial
from .layout import Chart, Panel, Spatial
from .scene import Scene

_STUDY = ["effects", "components"]
_FITS = ["fit", "data", "model", "density", "covariances", "trace", "check", "errors", *_STUDY, "replicates"]
KINDS = {
    "simulate": ["samples", "model", "density", "paths", "animation", *_STUDY],
    "fit-em": [*_FITS, "scores"],
    "fit-moments": [*_FITS, "moments"],
    "bridge": ["overview", "data", "model", "bridges", "guide", "scores", "animation", *_STUDY],
    "config": ["setup", "data", "model", "components"],
    "landmarks": ["data", "components"],
}
_SERIES = ["series", "animation", "data", "model", *_STUDY]
SERIES_KINDS = {"simulate": _SERIES, "fit-em": [*_SERIES, "trace", "errors", "scores"], "bridge": [*_SERIES, "scores"]}


def checked_kind(scene: Scene, kind: str | None) -> str:
    """The kind, or the scene's default."""
    offered = (SERIES_KINDS if scene.is_series else KINDS).get(scene.source, ["model"])
    if kind and kind not in offered:
        what = {"config": "a config", "landmarks": "a landmark file"}.get(scene.source, f"a {scene.source} result")
        raise InputError(f"{what} has no figure {kind!r}. Its kinds are {', '.join(offered)}")
    if scene.by and kind not in _STUDY:
        raise InputError("--by is for --kind components or --kind effects")
    return kind or offered[0]


def panels_of(scene: Scene, kind: str) -> list[Panel]:
    match kind:
        case "fit":
            return [*map(Spatial, [spatial.data, spatial.model, spatial.covariances]), Chart(charts.objective)]
        case "series":
            last = [series.courses] if "courses" in scene else [charts.ranking] * ("atypicality" in scene)
            return [Spatial(series.trend), Spatial(series.subject), *map(Chart, [series.timeline, *last])]
        case "setup":
            return [*map(Spatial, [spatial.data, spatial.model] if scene.data else [spatial.model])]
        case "samples":
            return [Spatial(spatial.samples), Spatial(spatial.model)]
        case "trace":
            return [*map(Chart, [charts.objective] + [charts.amplitude_trace] * ("trace/noise/0/amplitudes" in scene))]
        case "check":
            count = min(len(scene["check/data/modes"]), 2 if scene.model.template.shape[1] == 3 else 3)
            modes = [Spatial(partial(spatial.mode, i)) for i in range(count)]
            return [Spatial(spatial.covariances), *modes, Chart(charts.landmark_sds), Chart(charts.spectrum)]
        case "errors":
            return _errors(scene)
        case "scores" if "atypicality" not in scene:
            return [Chart(charts.likelihoods)]
        case "scores":
            return [Chart(charts.likelihoods), Chart(charts.ranking), Spatial(spatial.departures)]
        case "effects":
            return [Spatial(partial(covariates.effect, index)) for index in covariates.effect_columns(scene)]
        case "components":
            return [
                Chart(partial(covariates.components, i)) for i in ((1, 2) if min(scene.shapes.shape[:2]) > 3 else (1,))
            ]
        case "replicates":
            if "replicates" not in scene:
                raise InputError("--kind replicates needs a fit in which data.subject showed repeated digitisings")
            marks = [covariates.digitising_error] + [covariates.rater_bias] * ("replicates/bias" in scene)
            return [*map(Spatial, marks), Chart(covariates.error_sizes), Chart(covariates.repeatability)]
        case "overview":
            scores = [Chart(charts.likelihoods), Chart(charts.ranking)] if len(scene.shapes) > 1 else []
            return [Spatial(spatial.bridges), Spatial(spatial.departures), *scores]
    return [Spatial(getattr(spatial, kind))]


def _errors(scene: Scene) -> list[Panel]:
    """Only what is determined gets a panel. The chart of lengths names the rest."""
    panels: list[Panel] = [
        Spatial(partial(spatial.errors, x)) for x in ("template", "momentum") if f"standard_error/{x}" in scene
    ]
    panels += [Chart(estimates.lengths)] * bool(estimates.length_rows(scene))
    for index in range(len(scene.model.layers)):
        if (path := f"standard_error/noise/{index}/amplitudes") in scene and np.isfinite(scene[path]).any():
            panels.append(Chart(partial(estimates.amplitudes, index)))
    if not panels:
        raise InputError("this fit estimated nothing that has a standard error")
    return panels
