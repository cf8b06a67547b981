"""Define the kinds of figure. Each is a list of panels."""

from functools import partial

from ..errors import InputError
from ..export.meshes import NO_FACES
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from . import asymmetry, charts, effects, estimates, morphospace, replicates, series, spatial, surfaces
from .layout import Chart, Panel, Spatial
from .scene import MORPHOSPACES, Scene

_STUDY = ["effects", *MORPHOSPACES]
_OF_SURFACES = "surface", "mean", "modes", "departure"


def kinds_of(scene: Scene) -> list[str]:
    """List the kinds that the scene has the parts for, with the default first."""
    kinds = _kinds_for_landmarks(scene) + (["asymmetry"] if scene.stored and scene.stored.asymmetry else [])
    if not scene.surface:
        return kinds
    if scene.result.is_registration:
        return [*kinds, "mean"]
    more = ["surface", "mean", "modes", *([] if scene.result.samples else ["departure"])]
    kinds += ["matches"] if scene.result.registration else []
    first = (scene.template.shape[1] == 3 or scene.result.matching) and not scene.result.clock
    return [*more, *kinds] if first else [*kinds, *more]


def _kinds_for_landmarks(scene: Scene) -> list[str]:
    if not (result := scene.stored):
        return ["setup", "data", "model", *MORPHOSPACES] if scene.source == "config" else ["data", *MORPHOSPACES]
    if result.is_registration:
        return ["matches", "data", *MORPHOSPACES]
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
    """Return the kind, or the scene's default."""
    offered = kinds_of(scene)
    if kind in _OF_SURFACES and scene.stored and not scene.surface:
        raise InputError(NO_FACES)
    if kind and kind not in offered:
        what = {"config": "a config", "landmarks": "a landmark file"}.get(scene.source, f"a {scene.source} result")
        raise InputError(f"{what} has no figure {kind!r}. Its kinds are {', '.join(offered)}")
    shown = "components", "allometry", "effects"
    lent = scene.lent_surface
    options = {
        "--by": (scene.by, (*shown, "canonical")),
        "--axes": (scene.chosen_axes, ("components", "canonical")),
        "--magnify": (scene.magnify, (*shown, "asymmetry")),
        "--principal-axes": (scene.upright, (*shown, "asymmetry")),
        "--surface": (lent and kind, (*_OF_SURFACES, "effects")),
        "--shape": (scene.shape_chosen and not _has_own_shapes(scene), ("departure",)),
    }
    for flag, (given, kinds) in options.items():
        if given and kind not in kinds:
            raise InputError(f"{flag} is for --kind {' or '.join(kinds)}")
    return kind or ("surface" if lent else offered[0])


def _has_own_shapes(scene: Scene) -> bool:
    """Tell whether a result has figures of single shapes, beside their departure. A plain fit has none."""
    return bool(scene.result.clock or scene.result.completed or scene.result.registration)


def panels_of(scene: Scene, kind: str) -> list[Panel]:
    match kind:
        case "surface" | "mean" | "modes" | "departure":
            return surfaces.panels(scene, kind)
        case "effects" if scene.surface and (scene.surface.lent or not (scene.labels or scene.upright)):
            return surfaces.panels(scene, kind)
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
            return [Spatial(partial(effects.effect, x)) for x in effects.chosen_contrasts(scene)]
        case "components":
            axes = scene.chosen_axes or (0, 1)
            morphospace.require_axes(axes, len(scene.components.shares), "principal components")
            chart = Chart(partial(morphospace.components, axes))
            ends = morphospace.component_ends
            if scene.chosen_axes or len(scene.components.shares) < 3:  # The odd panel, which is wide, comes last.
                return [*(Spatial(partial(ends, i)) for i in axes), chart]
            return [chart, Chart(partial(morphospace.components, (0, 2))), *(Spatial(partial(ends, i)) for i in axes)]
        case "allometry":
            return [Chart(morphospace.allometry), Spatial(morphospace.size_ends)]
        case "canonical":
            return [Chart(morphospace.canonical)]
        case "replicates":
            if not (found := scene.result.replicates):
                raise InputError("--kind replicates needs a fit in which data.subject showed repeated digitisings")
            marks = [replicates.digitising_error, *([replicates.rater_bias] if found.raters else [])]
            return [*map(Spatial, marks), Chart(replicates.error_sizes), Chart(replicates.repeatability)]
        case "asymmetry":
            return [Spatial(asymmetry.directional), Spatial(asymmetry.fluctuating)]
        case "overview":
            scores = [Chart(charts.likelihoods), Chart(charts.ranking)] if len(scene.shapes) > 1 else []
            return [Spatial(spatial.bridges), Spatial(spatial.departures), *scores]
    return [Spatial(getattr(spatial, kind))]


def _errors(scene: Scene) -> list[Panel]:
    """List a panel for each kind of estimate."""
    panels: list[Panel] = [
        Spatial(partial(spatial.errors, x)) for x in (TEMPLATE, MOMENTUM) if x in scene.standard_errors
    ]
    if estimates.length_rows(scene):
        panels.append(Chart(estimates.lengths))
    for index in range(len(scene.model.layers)):
        if Key("amplitudes", index) in scene.standard_errors:
            panels.append(Chart(partial(estimates.amplitudes, index)))
    if not panels:
        raise InputError("this fit estimated nothing that has a standard error")
    return panels
