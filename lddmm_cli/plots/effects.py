"""These panels show the effects of covariates on landmarks.

A contrast is the displacement of the mean shape for one column of the design, such as one group against the first.
A term of the design can have several.
"""

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..notices import warn
from ..stats.design import Design
from ..stats.permutation import SIGNIFICANCE_LEVEL
from ..views.effects import Contrast, contrasts_of, deform_grid, select_main_contrasts
from .scaling import displacement_magnification, magnification_suffix
from .scene import Scene
from .view import BLACK, GREY, RED, SKY, View

# Judgements of what looks clear
_MAX_PANELS = 8  # In one figure
_CROWDED_LANDMARK_COUNT = 100  # From so many landmarks on, large marks would run together.
_MAX_NAMED_LANDMARKS = 12  # More names would cover the shape.


def choose_contrasts(scene: Scene, max_count: int = _MAX_PANELS) -> list[Contrast]:
    """Return the contrasts to draw: all, or those of the terms that have the scene's covariate `by`.

    Of more than `max_count`, the significant and then the largest are kept, with a warning. Having none is refused.
    """
    effects = scene.result.effects
    if not effects:
        raise InputError("--kind effects needs the result of a fit with --effects")

    design = effects.design
    contrasts = contrasts_of(scene.result)
    if scene.by:
        contrasts = [contrast for contrast in contrasts if scene.by in _names_of_term(design, contrast.term)]
    if not contrasts:
        raise InputError(f"--by {scene.by} has no effect in this model. Its terms are {', '.join(design.terms)}")
    if len(contrasts) > max_count:
        warn(
            f"only {max_count} of the {len(contrasts)} contrasts are drawn: the significant ones first, and then the "
            "largest. Choose a covariate with --by, or see them all with `slddmm report`"
        )
    return select_main_contrasts(contrasts, max_count)


def _names_of_term(design: Design, term: int) -> set[str]:
    """Return the names by which --by can choose a term: its own, its variables' and their covariates'."""
    names = {design.terms[term]}
    for variable in design.variables_of(term):
        names.update((variable.name, variable.covariate))
    return names


def moves_of_term(scene: Scene, term: int) -> list[Array]:
    """Return the displacement `(N, d)` of each contrast of a term. Their panels share one scale and the same marks."""
    return [contrast.move for contrast in contrasts_of(scene.result) if contrast.term == term]


def draw_effect(contrast: Contrast, view: View, scene: Scene) -> str:
    """Draw a contrast as arrows from the mean shape, and mark its significant landmarks. Return the title.

    In 2-D, a grid shows how the effect deforms the space between the landmarks.
    """
    simulated = scene.result.simulated
    mean = scene.template if simulated is None else simulated.mean(0)
    term_moves = moves_of_term(scene, contrast.term)
    factor = displacement_magnification(scene, mean, np.linalg.norm(term_moves, axis=2).max())
    move = factor * contrast.move
    if mean.shape[1] == 2:
        _draw_deformed_grid(view, scene, mean, move)

    drawn_mean = scene.orient(mean)
    view.draw_shape(drawn_mean, GREY, "mean shape")
    view.draw_arrows(drawn_mean, scene.orient(mean + move) - drawn_mean, BLACK, f"effect{magnification_suffix(factor)}")

    significant = contrast.significant_landmarks
    if significant is None:
        return contrast.title
    if not len(significant):
        return f"{contrast.title}; significant at no single landmark"

    finding = "some groups differ" if len(term_moves) > 1 else "significant"
    label = f"{finding} at {SIGNIFICANCE_LEVEL:.0%}, family-wise"
    size = 9 if len(mean) < _CROWDED_LANDMARK_COUNT else 4.5
    view.draw_points(drawn_mean[significant], RED, label, size=size, alpha=0.45, zorder=2)  # Beneath the arrows
    if len(significant) <= _MAX_NAMED_LANDMARKS:
        view.add_names(drawn_mean[significant], scene.names_of_landmarks(significant))
    return contrast.title


def _draw_deformed_grid(view: View, scene: Scene, mean: Array, move: Array) -> None:
    """Draw a 2-D grid as the model's smooth fields carry it along with a `move` `(N, 2)` of the `mean` shape."""
    lines_across, lines_up = deform_grid(scene.model, mean, move)
    view.draw_lines(scene.orient(lines_across[0]), SKY, "grid, carried by the smooth fields", width=0.5, zorder=1)
    view.draw_lines(scene.orient(lines_up[0]), SKY, width=0.5, zorder=1)
