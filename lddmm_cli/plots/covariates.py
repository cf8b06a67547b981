"""Panels for a study's questions: effects and replicates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.model import Array, radius
from ..errors import InputError
from ..notices import warn
from ..report.views.effects import Contrast, carried_grids, contrasts_of, most_telling
from ..shapes.permutation import SIGNIFICANCE
from .scene import Scene, present
from .spatial import room, rounded, times
from .view import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, View

GROUPS = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), (RED, "v"), (SKY, "P"), (BLACK, "X"), (GREY, "*")]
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
        across, up = scene.turned(across), scene.turned(up)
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


def digitising_error(view: View, scene: Scene) -> str:
    error, mean = present(scene.result.replicates).error, scene.check.data.mean
    sds = max(rounded(0.6 * room(scene) / (np.sqrt(np.linalg.eigvalsh(error).max()) or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    view.ellipses(mean, sds**2 * error, RED, f"error of one digitising, {sds:g} sd")
    worst = np.argsort(-np.trace(error, axis1=1, axis2=2))[:3]
    view.name(mean[worst], [scene.landmark_names[i] for i in worst])
    return "Digitising error, with the three vaguest landmarks named"


def rater_bias(view: View, scene: Scene) -> str:
    bias, mean = present(present(scene.result.replicates).bias), scene.check.data.mean
    factor = max(rounded(room(scene) / (np.linalg.norm(bias, axis=2).max() or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    for rater, moves, (colour, _) in zip(present(present(scene.result.replicates).raters), bias, GROUPS, strict=False):
        view.arrows(mean, factor * moves, colour, plain(rater))
    return f"Each rater's bias from the raters' mean{times(factor)}"


def _by_landmark(ax: Axes, scene: Scene, values: Array) -> None:
    every = -(-len(values) // 30)
    ax.bar(range(len(values)), values, color=BLUE, width=0.7)
    names = [name[:16] for name in scene.landmark_names[::every]]
    turn = 90 * (sum(map(len, names)) > 45)
    ax.set_xticks(range(0, len(values), every), names, rotation=turn, fontsize=7, parse_math=False)
    ax.set_xlabel("landmark")


def error_sizes(ax: Axes, scene: Scene) -> str:
    _by_landmark(ax, scene, present(scene.result.replicates).distances)
    ax.set_ylabel("root mean square distance")
    return "Digitising error by landmark"


def repeatability(ax: Axes, scene: Scene) -> str:
    _by_landmark(ax, scene, present(scene.result.replicates).landmark_repeatability)
    ax.set(ylabel="share of variance that is no error", ylim=(0, 1))
    return f"Repeatability: {present(scene.result.replicates).repeatability:.2f} over all landmarks"


def plain(text: str) -> str:
    """Escape a label, in which dollar signs would start mathematics and an underscore would hide it."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text[:40].replace("$", r"\$")
