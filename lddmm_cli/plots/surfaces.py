"""These panels show a result's mean, modes, effects and specimens as colours on a surface, or on a filled outline.

A displacement is coloured by its part along the surface's normals, with outward as positive. A lent surface is a
specimen's mesh that the model's flow carries, in place of one that the landmarks span. "sd" is a standard deviation.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..stats.permutation import SIGNIFICANCE_LEVEL
from ..views.atypicality import format_percentiles
from ..views.effects import Contrast
from ..views.surfaces import SpecimenSurface
from ..views.variation import modes_of
from ..views.wording import wording_of
from . import charts
from .effects import choose_contrasts, moves_of_term
from .layout import ChartPanel, Panel
from .painting import Painting, paint_surface
from .scaling import magnification_suffix
from .scene import Scene, require_part

_MIN_Z_LIMIT = 5  # The least z that gets the strongest colour. An ordinary shape's worst patch has about 3.5.

# Judgements of what fits in one figure
_MAX_MODES = 4
_MAX_CONTRASTS = 4


def surface_panels(scene: Scene, kind: str) -> list[Panel]:
    """List the panels of a figure on a surface, whose `kind` is surface, mean, modes, effects or departure.

    The kind "surface" is an overview: of one specimen if the result has completed shapes, and otherwise of the model.
    """
    if kind == "departure":
        return _specimen_panels(scene)
    if kind == "effects":
        return _effect_panels(scene, _MAX_CONTRASTS)
    if kind == "mean":
        return [ChartPanel(draw_mean)]
    if kind == "modes":
        return _mode_panels(scene)

    if scene.result.completed:
        overview = _specimen_panels(scene)
        if len(scene.shapes) > 1:
            overview.append(ChartPanel(charts.draw_ranking))
        return overview

    mode_panels = _mode_panels(scene)
    if scene.result.effects:
        return [ChartPanel(draw_mean), *mode_panels[:1], *_effect_panels(scene, _MAX_CONTRASTS // 2)]
    return [ChartPanel(draw_mean), *mode_panels[:3]]


def _mode_panels(scene: Scene) -> list[Panel]:
    """Return a panel for each leading mode of variation, which draws its movement and gives its share of variance."""
    principal = modes_of(scene.result, _MAX_MODES)
    mode_panels: list[Panel] = []
    for index, (move, share) in enumerate(zip(principal.modes, principal.shares, strict=True)):
        mode_panels.append(ChartPanel(partial(draw_mode, index, move, share)))
    return mode_panels


def _effect_panels(scene: Scene, max_contrasts: int) -> list[Panel]:
    """List a panel for each contrast, and one of where it is significant if the surface's points were tested."""
    contrasts = choose_contrasts(scene, max_contrasts)
    is_tested = require_part(scene.surface).significance_mask(contrasts[0].significant_landmarks) is not None
    effect_panels: list[Panel] = []
    for contrast in contrasts:
        effect_panels.append(ChartPanel(partial(draw_effect, contrast, only_significant=False)))
        if is_tested:
            effect_panels.append(ChartPanel(partial(draw_effect, contrast, only_significant=True)))
    return effect_panels


def _specimen_panels(scene: Scene) -> list[Panel]:
    """List the panels of the chosen specimen, or else of the most unusual one."""
    row = int(scene.known_atypicality.ranking[0]) if scene.row is None else scene.row
    specimen = require_part(scene.surface).specimen(row, scene.known_atypicality)
    title = f"{scene.result.names[row]}: {format_percentiles(scene.known_atypicality, row)}"

    specimen_panels: list[Panel] = [ChartPanel(partial(draw_departure, specimen, title))]
    if specimen.z is not None:
        specimen_panels.append(ChartPanel(partial(draw_patches, specimen)))
    if (specimen.sd > 0).any():
        specimen_panels.append(ChartPanel(partial(draw_prediction, specimen)))
    return specimen_panels


def draw_mean(ax: Axes, scene: Scene) -> str:
    """Draw the mean surface, coloured by the shapes' sd along its normals if that is known. Return the title."""
    surfaces = require_part(scene.surface)
    landmarks = surfaces.mean_shape if surfaces.is_lent else None
    painting = Painting(surfaces.mean, surfaces.height_sd, _sd_label(scene), is_signed=False, marks=landmarks)
    paint_surface(ax, scene, painting)

    title = wording_of(scene.model).mean_shape
    if surfaces.height_sd is None:
        return title
    return f"{title}, and how much the shapes vary about it"


def draw_mode(index: int, move: Array, share: float, ax: Axes, scene: Scene) -> str:
    """Draw the mean surface, coloured by how far a mode moves it outward. Return the title.

    The mode has the number `index`, from 0, and this `share` of the variance. `move` `(N, d)` is one sd of it.
    """
    surfaces = require_part(scene.surface)
    heights = surfaces.displacement(move).heights
    paint_surface(ax, scene, Painting(surfaces.mean, heights, _outward_label(scene)))
    return f"Mode {index + 1}, at 1 sd: {share:.0%} of the model's variation"


def draw_effect(contrast: Contrast, ax: Axes, scene: Scene, *, only_significant: bool) -> str:
    """Draw the mean surface, coloured by how far a contrast moves it outward. Return the title.

    With `only_significant`, the points at which the contrast's term is not significant are grey. If the scene has a
    magnification, the surface is also deformed by the contrast, so many times over.
    """
    surfaces = require_part(scene.surface)
    displacement = surfaces.displacement(contrast.move)

    # The contrasts of one term share a colour scale, except on a lent surface, where each would cost a flow.
    term_moves = [] if surfaces.is_lent else moves_of_term(scene, contrast.term)
    limit = np.abs(displacement.heights).max()
    for move in term_moves:
        limit = max(limit, np.abs(surfaces.displacement(move).heights).max())

    heights = displacement.heights
    is_significant = surfaces.significance_mask(contrast.significant_landmarks)
    if only_significant and is_significant is not None:
        heights = np.where(is_significant, heights, np.nan)
    marks = None
    if surfaces.is_lent and contrast.significant_landmarks is not None:
        marks = surfaces.mean_shape[contrast.significant_landmarks]

    factor = scene.magnify or 0
    surface = surfaces.mean.with_points(surfaces.mean.points + factor * displacement.vectors)
    painting = Painting(
        surface, heights, _outward_label(scene), min_limit=limit, marks=marks, marks_are_significant=True
    )
    paint_surface(ax, scene, painting)

    if only_significant:
        place = "Nowhere" if np.isnan(heights).all() else "Where"
        finding = "some groups differ" if len(term_moves) > 1 else "that is significant"
        return f"{place} {finding}, at {SIGNIFICANCE_LEVEL:.0%} family-wise"
    if scene.magnify:
        return f"{contrast.title}; the shape shows it{magnification_suffix(scene.magnify)}"
    return contrast.title


def draw_departure(specimen: SpecimenSurface, title: str, ax: Axes, scene: Scene) -> str:
    """Draw a specimen, coloured by how far it lies outside the shape that was expected of it. Return the `title`."""
    paint_surface(ax, scene, Painting(specimen.surface, specimen.heights, _outward_label(scene)))
    return title


def draw_patches(specimen: SpecimenSurface, ax: Axes, scene: Scene) -> str:
    """Draw a specimen, coloured by the z score of the strongest dent or bulge about each point. Return the title."""
    painting = Painting(specimen.surface, specimen.z, "z of a dent (-) or a bulge (+)", min_limit=_MIN_Z_LIMIT)
    paint_surface(ax, scene, painting)
    return "How unusual each patch is, given the rest"


def draw_prediction(specimen: SpecimenSurface, ax: Axes, scene: Scene) -> str:
    """Draw a specimen with its missing part filled in, and coloured by the sd of that prediction. Return the title."""
    sds = np.where(specimen.is_predicted, specimen.sd, np.nan)
    paint_surface(ax, scene, Painting(specimen.surface, sds, _sd_label(scene), is_signed=False))
    return "The predicted part, and how uncertain it is"


def _outward_label(scene: Scene) -> str:
    """Return the label, with units, for a colour scale of signed movement into or out of the surface."""
    return f"inward (-) or outward (+), {scene.coordinates.units}"


def _sd_label(scene: Scene) -> str:
    """Return the label, with units, for a colour scale of the standard deviation along the surface's normal."""
    return f"sd inward and outward ({scene.coordinates.units})"
