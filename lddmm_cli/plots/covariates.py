"""Panels for a study's questions: effects, replicates, and the shapes' scores beside a covariate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.model import Array, radius
from ..errors import InputError
from ..inference.warps.deformation import grid_lines
from ..inference.warps.paths import drift
from ..shapes.design import levels_of, numbers
from ..shapes.permutation import SIGNIFICANCE
from ..shapes.statistics import principal_scores
from .scene import Scene
from .spatial import room, rounded, times
from .view import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, View

_GROUPS = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), (RED, "v"), (SKY, "P"), (BLACK, "X"), (GREY, "*")]
_MOST_PANELS = 8
_CROWDED = 100  # Landmarks, whose rings would run together
_MOST_NAMES = 12  # More would cover the shape.


def effect_columns(scene: Scene) -> list[int]:
    """Those of the design that are drawn: all, or those of the terms that have the covariate `by`."""
    if not (effects := scene.effects):
        raise InputError("--kind effects needs a result whose config has model.effects")
    design = effects.design
    named = [{x for v in design.factors(i) for x in (v.name, v.column)} | {x} for i, x in enumerate(design.terms)]
    columns = [i for i, term in enumerate(design.owners) if not scene.by or scene.by in named[term]]
    if not columns:
        raise InputError(f"--by {scene.by} has no effect in this model. Its terms are {', '.join(design.terms)}")
    return columns[:_MOST_PANELS]


def effect(index: int, view: View, scene: Scene) -> str:
    assert scene.effects and scene.result
    design, mean = scene.effects.design, scene["simulated"].mean(0) if "simulated" in scene else scene.template
    _, term, step, _ = design.columns[index]
    move = step * scene.effects.moves[index]
    fellows = np.flatnonzero(design.owners == term)  # A term's groups share their scale and their rings.
    longest = step * np.linalg.norm(scene.effects.moves[fellows], axis=2).max()
    factor = max(rounded(0.25 * radius(mean) / (longest or np.inf)), 1)
    if mean.shape[1] == 2:
        flow = drift(scene.model.baseline(), mean, factor * move)
        for lines, label in zip(grid_lines(mean), ["grid, carried by the smooth fields", None], strict=True):
            view.lines(flow(lines.reshape(-1, 2)).reshape(lines.shape), SKY, label, width=0.5, zorder=1)
    view.shape(mean, GREY, "mean shape")
    view.arrows(mean, factor * move, BLACK, f"effect{times(factor)}")
    title = design.title(design.columns[index])
    if "effects/landmark_p" in scene:
        if not len(found := np.flatnonzero(scene["effects/landmark_p"][term] <= SIGNIFICANCE)):
            return f"{title}; significant at no single landmark"
        style: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 1.1, "zorder": 5}
        label = f"{'some groups differ' if len(fellows) > 1 else 'significant'} at {SIGNIFICANCE:.0%}, family-wise"
        view.points(mean[found], RED, label, 7 if len(mean) < _CROWDED else 3.5, **style)
        if len(found) <= _MOST_NAMES:
            view.name(mean[found], [scene.result.landmark_names()[i] for i in found])
    return title


def digitising_error(view: View, scene: Scene) -> str:
    error, mean = scene["replicates/error"], scene["check/data/mean"]
    sds = max(rounded(0.6 * room(scene) / (np.sqrt(np.linalg.eigvalsh(error).max()) or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    view.ellipses(mean, sds**2 * error, RED, f"error of one digitising, {sds:g} sd")
    worst = np.argsort(-np.trace(error, axis1=1, axis2=2))[:3]
    view.name(mean[worst], [scene.landmark_names[i] for i in worst])
    return "Digitising error, with the three vaguest landmarks named"


def rater_bias(view: View, scene: Scene) -> str:
    bias, mean = scene["replicates/bias"], scene["check/data/mean"]
    factor = max(rounded(room(scene) / (np.linalg.norm(bias, axis=2).max() or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    for rater, moves, (colour, _) in zip(scene["replicates/raters"], bias, _GROUPS, strict=False):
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
    _by_landmark(ax, scene, np.sqrt(np.trace(scene["replicates/error"], axis1=1, axis2=2)))
    ax.set_ylabel("root mean square distance")
    return "Digitising error by landmark"


def repeatability(ax: Axes, scene: Scene) -> str:
    _by_landmark(ax, scene, scene["replicates/landmark_repeatability"])
    ax.set(ylabel="share of variance that is no error", ylim=(0, 1))
    return f"Repeatability: {scene['replicates/repeatability']:.2f} over all landmarks"


def plain(text: str) -> str:
    """For a label, where dollar signs would start mathematics and an underscore would hide it."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text[:40].replace("$", r"\$")


def components(other: int, ax: Axes, scene: Scene) -> str:
    """The first against an `other`."""
    scores, shares = principal_scores(scene.shapes, other + 1)
    scores[np.isnan(scene.shapes).all((1, 2))] = np.nan
    if len(shares) <= other:
        raise InputError(f"these shapes vary in {len(shares)} directions, which is too few for --kind components")
    across, up, title = scores[:, 0], scores[:, other], scene.colouring
    cells = np.array(scene.covariates[title] if title else [""] * len(across))
    groups, values, known = levels_of(cells.tolist()), numbers(cells.tolist()), cells != ""
    if values is not None and len(groups) > len(_GROUPS) // 2:
        dots = ax.scatter(across[known], up[known], 14, values[known], cmap="viridis", linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=plain(title or ""))
    else:
        for group, (colour, marker) in zip(groups, _GROUPS, strict=False):
            ax.plot(
                across[cells == group], up[cells == group], marker, color=colour, markersize=3.5, label=plain(group)
            )
        known = np.isin(cells, groups[: len(_GROUPS)])
    if not known.all():
        ax.plot(across[~known], up[~known], ".", color=GREY if title else BLUE, label=title and "other, or not given")
    ax.set(xlabel=f"component 1, {shares[0]:.0%} of the variance", ylabel=f"component {other + 1}, {shares[other]:.0%}")
    ax.set_aspect("equal", "datalim")
    return "Principal components of the shapes" + (f", by {title}" if title else "")
