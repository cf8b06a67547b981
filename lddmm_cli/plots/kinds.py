"""Say which kinds of figure a scene offers, and which panels make up each kind. A kind is a value of --kind."""

from collections.abc import Callable
from functools import partial

from ..errors import InputError
from ..export.meshes import NO_FACES_MESSAGE
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from ..io.results.file import ResultFile
from . import asymmetry, charts, effects, estimates, morphospace, replicates, series, spatial, surfaces, trajectories
from .layout import ChartPanel, Panel, SpatialPanel
from .scene import MORPHOSPACE_KINDS, Scene

_STUDY_KINDS = ["effects", *MORPHOSPACE_KINDS]  # These relate the shapes to their covariates.
_SURFACE_KINDS = "surface", "mean", "modes", "departure"  # These need a surface.


def available_kinds(scene: Scene) -> list[str]:
    """List the kinds of figure that the scene has the parts for, with the default first."""
    kinds = _landmark_kinds(scene)
    if scene.stored_result and scene.stored_result.asymmetry:
        kinds.append("asymmetry")
    if not scene.surface:
        return kinds

    result = scene.result
    if result.is_registration:
        return [*kinds, "mean"]
    if result.registration:
        kinds.append("matches")

    surface_kinds = ["surface", "mean", "modes"]
    if not result.samples:
        surface_kinds.append("departure")
    is_best_seen_as_surface = scene.template.shape[1] == 3 or result.matching
    if is_best_seen_as_surface and not result.clock:
        return [*surface_kinds, *kinds]
    return [*kinds, *surface_kinds]


def _landmark_kinds(scene: Scene) -> list[str]:
    """List the kinds that suit the scene's source and need neither a surface nor sides, with the default first."""
    result = scene.stored_result
    if not result:
        if scene.source == "config":
            return ["setup", "data", "model", *MORPHOSPACE_KINDS]
        return ["data", *MORPHOSPACE_KINDS]
    if result.is_registration:
        return ["matches", "data", *MORPHOSPACE_KINDS]
    if result.clock:
        return _series_kinds(result)
    if result.fit:
        return _fit_kinds(result)
    if result.samples:
        return ["samples", "model", "density", "paths", "animation", *_STUDY_KINDS]
    return ["overview", "data", "model", "bridges", "guide", "scores", "animation", *_STUDY_KINDS]


def _series_kinds(result: ResultFile) -> list[str]:
    """List the kinds of figure that can be drawn from this result of series."""
    kinds = ["series", "animation", "data", "model", *_STUDY_KINDS]
    if result.fit:
        kinds += ["trace", "errors"]
    if result.likelihoods:
        kinds.append("scores")
    return kinds


def _fit_kinds(result: ResultFile) -> list[str]:
    """List the kinds of figure that can be drawn from this fit to independent shapes."""
    kinds = ["fit", "data", "model", "density", "covariances", "trace", "check", "errors", *_STUDY_KINDS, "replicates"]
    if result.likelihoods:
        kinds.append("scores")
    if result.measures:
        kinds.append("measures")
    if result.closure:
        kinds.append("moments")
    return kinds


def resolve_kind(scene: Scene, kind: str | None) -> str:
    """Return the `kind` of figure to draw, or the scene's default if it is None.

    Refuse a kind that the scene does not offer, and options in the scene that the kind does not take.
    """
    offered_kinds = available_kinds(scene)
    if kind in _SURFACE_KINDS and scene.stored_result and not scene.surface:
        raise InputError(NO_FACES_MESSAGE)
    if kind and kind not in offered_kinds:
        source_names = {"config": "a config", "landmarks": "a landmark file"}
        source_name = source_names.get(scene.source, f"a {scene.source} result")
        raise InputError(f"{source_name} has no figure {kind!r}. Its kinds are {', '.join(offered_kinds)}")
    _require_suitable_options(scene, kind)

    if kind:
        return kind
    if scene.lent_surface:
        return "surface"
    return offered_kinds[0]


def _require_suitable_options(scene: Scene, kind: str | None) -> None:
    """Refuse an option that was given, but which this kind of figure would ignore."""

    def require_kind(flag: str, *suitable_kinds: str) -> None:
        if kind not in suitable_kinds:
            raise InputError(f"{flag} is for --kind {' or '.join(suitable_kinds)}")

    displacement_kinds = "components", "allometry", "effects"
    if scene.by:
        require_kind("--by", *displacement_kinds, "canonical")
    if scene.chosen_axes:
        require_kind("--axes", "components", "canonical")
    if scene.magnify:
        require_kind("--magnify", *displacement_kinds, "asymmetry")
    if scene.upright:
        require_kind("--principal-axes", *displacement_kinds, "asymmetry")
    if scene.lent_surface and kind:
        require_kind("--surface", *_SURFACE_KINDS, "effects")
    if scene.is_shape_chosen and not _has_single_shape_figures(scene):
        require_kind("--shape", "departure")


def _has_single_shape_figures(scene: Scene) -> bool:
    """Tell whether a result has figures of single shapes, beside their departure. A plain fit has none."""
    return bool(scene.result.clock or scene.result.completed or scene.result.registration)


def panels_of(scene: Scene, kind: str) -> list[Panel]:
    """List the panels of a kind of figure, in order. The kinds "matches" and "animation" are not made of panels."""
    if kind in _SURFACE_KINDS or (kind == "effects" and _shows_effects_on_surface(scene)):
        return surfaces.surface_panels(scene, kind)
    if kind in _FIXED_PANELS:
        return list(_FIXED_PANELS[kind])
    return _PANEL_CHOOSERS[kind](scene)


def _shows_effects_on_surface(scene: Scene) -> bool:
    """Tell whether effects are painted on a surface. Names and principal axes ask for arrows, unless a mesh is lent."""
    if not scene.surface:
        return False
    return scene.surface.is_lent or not (scene.labels or scene.upright)


def _setup_panels(scene: Scene) -> list[Panel]:
    """Return the panel that draws the model, after one that draws the data if there are any."""
    if not scene.data:
        return [SpatialPanel(spatial.draw_model)]
    return [SpatialPanel(spatial.draw_data), SpatialPanel(spatial.draw_model)]


def _series_panels(scene: Scene) -> list[Panel]:
    """Return the panels for series: the trend, one subject and the timeline.

    A chart of the gains of the subjects' courses follows if the result has them, or else any ranking by atypicality.
    """
    panels: list[Panel] = [
        SpatialPanel(series.draw_trend),
        SpatialPanel(series.draw_subject),
        ChartPanel(series.draw_timeline),
    ]
    if scene.result.courses:
        panels.append(ChartPanel(series.draw_course_gains))
    elif scene.result.atypicality:
        panels.append(ChartPanel(charts.draw_ranking))
    return panels


def _trace_panels(scene: Scene) -> list[Panel]:
    """Return the chart of a fit's objective by iteration, and that of its amplitudes if their iterates were kept."""
    panels: list[Panel] = [ChartPanel(charts.draw_objective)]
    if Key("amplitudes", 0) in scene.result.iterates:
        panels.append(ChartPanel(charts.draw_amplitude_trace))
    return panels


def _check_panels(scene: Scene) -> list[Panel]:
    """Return the panels that check a model against the data: covariances, leading modes, landmark sds and spectrum."""
    max_modes = 2 if scene.model.template.shape[1] == 3 else 3  # In 3-D, each mode takes a whole row.
    mode_count = min(len(scene.check.data.modes), max_modes)
    modes = [SpatialPanel(partial(spatial.draw_mode, index)) for index in range(mode_count)]
    return [
        SpatialPanel(spatial.draw_covariances),
        *modes,
        ChartPanel(charts.draw_landmark_sds),
        ChartPanel(charts.draw_spectrum),
    ]


def _error_panels(scene: Scene) -> list[Panel]:
    """List a panel for each kind of estimate that has standard errors, or refuse a fit that has none."""
    panels: list[Panel] = []
    for key in (TEMPLATE, MOMENTUM):
        if key in scene.standard_errors:
            panels.append(SpatialPanel(partial(spatial.draw_standard_errors, key)))
    if estimates.length_estimates(scene):
        panels.append(ChartPanel(estimates.draw_lengths))
    for index in range(len(scene.model.layers)):
        if Key("amplitudes", index) in scene.standard_errors:
            panels.append(ChartPanel(partial(estimates.draw_amplitude_intervals, index)))
    if not panels:
        raise InputError("this fit estimated nothing that has a standard error")
    return panels


def _score_panels(scene: Scene) -> list[Panel]:
    """Return the chart of likelihoods, and panels of the shapes' ranking and departures if atypicality was scored."""
    if not scene.result.atypicality:
        return [ChartPanel(charts.draw_likelihoods)]
    return [
        ChartPanel(charts.draw_likelihoods),
        ChartPanel(charts.draw_ranking),
        SpatialPanel(trajectories.draw_departures),
    ]


def _effect_panels(scene: Scene) -> list[Panel]:
    """Return a panel for each contrast chosen for drawing, which shows how it moves the landmarks."""
    return [SpatialPanel(partial(effects.draw_effect, contrast)) for contrast in effects.choose_contrasts(scene)]


def _component_panels(scene: Scene) -> list[Panel]:
    """List a scatter of two principal components and the shapes at their ends; by default, a scatter of 1 and 3 too."""
    axes = scene.chosen_axes or (0, 1)
    component_count = len(scene.components.variance_shares)
    morphospace.require_axes(axes, component_count, "principal components")

    scatter = ChartPanel(partial(morphospace.draw_components, axes))
    extremes = [SpatialPanel(partial(morphospace.draw_component_extremes, index)) for index in axes]
    if scene.chosen_axes or component_count < 3:
        return [*extremes, scatter]  # The odd panel, which is wide, comes last.
    second_scatter = ChartPanel(partial(morphospace.draw_components, (0, 2)))
    return [scatter, second_scatter, *extremes]


def _replicate_panels(scene: Scene) -> list[Panel]:
    """Return the panels of digitising error, any raters' bias and repeatability. Refuse a fit without replicates."""
    if not scene.result.replicates:
        raise InputError("--kind replicates needs a fit in which data.subject showed repeated digitisings")
    panels: list[Panel] = [SpatialPanel(replicates.draw_digitising_error)]
    if scene.result.replicates.raters:
        panels.append(SpatialPanel(replicates.draw_rater_bias))
    return [*panels, ChartPanel(replicates.draw_error_sizes), ChartPanel(replicates.draw_repeatability)]


def _overview_panels(scene: Scene) -> list[Panel]:
    """Return the panels of bridge paths and departures, with charts of likelihoods and ranking for several shapes."""
    panels: list[Panel] = [SpatialPanel(trajectories.draw_bridge_paths), SpatialPanel(trajectories.draw_departures)]
    if len(scene.shapes) > 1:
        panels += [ChartPanel(charts.draw_likelihoods), ChartPanel(charts.draw_ranking)]
    return panels


# The kinds whose panels are the same for every scene
_FIXED_PANELS: dict[str, list[Panel]] = {
    "data": [SpatialPanel(spatial.draw_data)],
    "model": [SpatialPanel(spatial.draw_model)],
    "density": [SpatialPanel(spatial.draw_density)],
    "covariances": [SpatialPanel(spatial.draw_covariances)],
    "moments": [SpatialPanel(spatial.draw_moments)],
    "paths": [SpatialPanel(trajectories.draw_sample_paths)],
    "bridges": [SpatialPanel(trajectories.draw_bridge_paths)],
    "guide": [SpatialPanel(trajectories.draw_guidance)],
    "fit": [
        SpatialPanel(spatial.draw_data),
        SpatialPanel(spatial.draw_model),
        SpatialPanel(spatial.draw_covariances),
        ChartPanel(charts.draw_objective),
    ],
    "samples": [SpatialPanel(spatial.draw_samples), SpatialPanel(spatial.draw_model)],
    "measures": [ChartPanel(partial(charts.draw_measure, name)) for name in charts.MEASURE_LABELS],
    "allometry": [ChartPanel(morphospace.draw_allometry), SpatialPanel(morphospace.draw_size_extremes)],
    "canonical": [ChartPanel(morphospace.draw_canonical_variates)],
    "asymmetry": [SpatialPanel(asymmetry.draw_directional), SpatialPanel(asymmetry.draw_fluctuating)],
}

# The kinds whose panels depend on what the scene holds
_PANEL_CHOOSERS: dict[str, Callable[[Scene], list[Panel]]] = {
    "setup": _setup_panels,
    "series": _series_panels,
    "trace": _trace_panels,
    "check": _check_panels,
    "errors": _error_panels,
    "scores": _score_panels,
    "effects": _effect_panels,
    "components": _component_panels,
    "replicates": _replicate_panels,
    "overview": _overview_panels,
}
