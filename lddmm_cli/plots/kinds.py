"""The kinds of figure. Each is a list of panels."""

from functools import partial

import numpy as np

from ..errors import InputError
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from . import charts, covariates, estimates, series, spatial
from .layout import Chart, Panel, Spatial
from .scene import Scene

_STUDY = ["effects", "components"]


def kinds_of(scene: Scene) -> list[str]:
    """List the kinds that the scene has the parts for, with the default first."""
    if not (result := scene.stored):
        return ["setup", "data", "model", "components"] if scene.source == "config" else ["data", "components"]
    scores = ["scores"] if result.likelihoods else []
    if result.clock:
        return ["series", "animation", "data", "model", *_STUDY, *(["trace", "errors"] if result.fit else []), *scores]
    if result.fit:
        fits = ["fit", "data", "model", "density", "covariances", "trace", "check", "errors", *_STUDY, "replicates"]
        return [*fits, *scores, *(["measures"] if result.measures else []), *(["moments"] if result.closure else [])]
    if result.samples:
        return ["samples", "model", "density", "paths", "animation", *_STUDY]
    return ["overview", "data", "model", "bridges", "guide", "scores", "animation", *_STUDY]


def checked_kind(scene: Scene, kind: str | None) -> str:
    """The kind, or the scene's default."""
    offered = kinds_of(scene)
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
            last = [series.courses] if scene.result.courses else [charts.ranking] if scene.result.atypicality else []
            return [Spatial(series.trend), Spatial(series.subject), *map(Chart, [series.timeline, *last])]
        case "setup":
            return [*map(Spatial, [spatial.data, spatial.model] if scene.data else [spatial.model])]
        case "samples":
            return [Spatial(spatial.samples), Spatial(spatial.model)]
        case "trace":
            traced = Key("amplitudes", 0) in scene.result.iterates
            return [Chart(charts.objective), Chart(charts.amplitude_trace)] if traced else [Chart(charts.objective)]
        case "check":
            count = min(len(scene.check.data.modes), 2 if scene.model.template.shape[1] == 3 else 3)
            modes = [Spatial(partial(spatial.mode, i)) for i in range(count)]
            return [Spatial(spatial.covariances), *modes, Chart(charts.landmark_sds), Chart(charts.spectrum)]
        case "measures":
            return [Chart(partial(charts.measure, name)) for name in charts.MEASURES]
        case "errors":
            return _errors(scene)
        case "scores" if not scene.result.atypicality:
            return [Chart(charts.likelihoods)]
        case "scores":
            return [Chart(charts.likelihoods), Chart(charts.ranking), Spatial(spatial.departures)]
        case "effects":
            return [Spatial(partial(covariates.effect, x)) for x in covariates.chosen_contrasts(scene)]
        case "components":
            return [
                Chart(partial(covariates.components, i)) for i in ((1, 2) if min(scene.shapes.shape[:2]) > 3 else (1,))
            ]
        case "replicates":
            if not (replicates := scene.result.replicates):
                raise InputError("--kind replicates needs a fit in which data.subject showed repeated digitisings")
            marks = [covariates.digitising_error, *([covariates.rater_bias] if replicates.raters else [])]
            return [*map(Spatial, marks), Chart(covariates.error_sizes), Chart(covariates.repeatability)]
        case "overview":
            scores = [Chart(charts.likelihoods), Chart(charts.ranking)] if len(scene.shapes) > 1 else []
            return [Spatial(spatial.bridges), Spatial(spatial.departures), *scores]
    return [Spatial(getattr(spatial, kind))]


def _errors(scene: Scene) -> list[Panel]:
    """Only what is determined gets a panel. The chart of lengths names the rest."""
    panels: list[Panel] = [
        Spatial(partial(spatial.errors, x)) for x in (TEMPLATE, MOMENTUM) if x in scene.standard_errors
    ]
    if estimates.length_rows(scene):
        panels.append(Chart(estimates.lengths))
    for index in range(len(scene.model.layers)):
        if np.isfinite(scene.standard_errors.get(Key("amplitudes", index), np.inf)).any():
            panels.append(Chart(partial(estimates.amplitudes, index)))
    if not panels:
        raise InputError("this fit estimated nothing that has a standard error")
    return panels
