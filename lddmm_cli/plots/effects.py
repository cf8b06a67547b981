"""These panels show the effects of covariates on landmarks."""

from typing import Any

import numpy as np

from ..core.model import radius
from ..errors import InputError
from ..notices import warn
from ..stats.permutation import SIGNIFICANCE
from ..views.effects import Contrast, carried_grids, contrasts_of, most_telling
from .scene import Scene
from .spatial import rounded, times
from .view import BLACK, GREY, RED, SKY, View

_MOST_PANELS = 8
_CROWDED = 100  # Landmarks, whose marks would run together
_MOST_NAMES = 12  # More would cover the shape.


def chosen_contrasts(scene: Scene, most: int = _MOST_PANELS) -> list[Contrast]:
    """Choose all the contrasts, or those of the terms that have the covariate `by`."""
    if not (effects := scene.result.effects):
        raise InputError("--kind effects needs the result of a fit with --effects")
    design = effects.design
    named = [{x for v in design.factors(i) for x in (v.name, v.column)} | {x} for i, x in enumerate(design.terms)]
    columns = [x for x in contrasts_of(scene.result) if not scene.by or scene.by in named[x.term]]
    if not columns:
        raise InputError(f"--by {scene.by} has no effect in this model. Its terms are {', '.join(design.terms)}")
    if len(columns) > most:
        warn(
            f"only {most} of the {len(columns)} contrasts are drawn: the significant ones first, and then the largest. "
            "Choose a covariate with --by, or see them all with `slddmm report`"
        )
    return most_telling(columns, most)


def effect(contrast: Contrast, view: View, scene: Scene) -> str:
    mean = scene.template if scene.result.simulated is None else scene.result.simulated.mean(0)
    fellows = [x.move for x in contrasts_of(scene.result) if x.term == contrast.term]  # They share a scale and marks.
    factor = scene.magnify or max(rounded(0.25 * radius(mean) / (np.linalg.norm(fellows, axis=2).max() or np.inf)), 1)
    if mean.shape[1] == 2:
        (across,), (up,) = carried_grids(scene.model, mean, factor * contrast.move)
        across = scene.turned(across)
        up = scene.turned(up)
        view.lines(across, SKY, "grid, carried by the smooth fields", width=0.5, zorder=1)
        view.lines(up, SKY, width=0.5, zorder=1)
    mean, moved = scene.turned(mean), scene.turned(mean + factor * contrast.move)
    view.shape(mean, GREY, "mean shape")
    view.arrows(mean, moved - mean, BLACK, f"effect{times(factor)}")
    if (found := contrast.significant) is None:
        return contrast.title
    if not len(found):
        return f"{contrast.title}; significant at no single landmark"
    style: dict[str, Any] = {"alpha": 0.45, "zorder": 2}  # Beneath the arrows
    label = f"{'some groups differ' if len(fellows) > 1 else 'significant'} at {SIGNIFICANCE:.0%}, family-wise"
    view.points(mean[found], RED, label, 9 if len(mean) < _CROWDED else 4.5, **style)
    if len(found) <= _MOST_NAMES:
        view.name(mean[found], [scene.landmark_names[i] for i in found])
    return contrast.title
