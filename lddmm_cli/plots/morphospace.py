"""These panels place each shape as a dot: by its principal components, its size or its canonical variates.

Others show the shapes that lie at the two ends of such an axis.
"""

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..errors import InputError
from ..inference.discriminant import Discriminant, LabelledSample
from ..stats.descriptive import deviations_from_mean, mean_shape
from ..stats.design import list_levels
from ..views.components import Colouring
from .fonts import escape_label
from .scaling import magnification_suffix
from .scene import Scene, require_part
from .view import BLACK, BLUE, GREY, GROUP_MARKS, SKY, View


def require_axes(axes: tuple[int, ...], count: int, axes_name: str) -> None:
    """Refuse `axes`, counted from 0, that are not among the `count` that exist. `axes_name` is for the message."""
    if max(axes) >= count:
        raise InputError(f"these shapes have {count} {axes_name}, so there is no number {max(axes) + 1} to draw")


def draw_components(axes: tuple[int, int], ax: Axes, scene: Scene) -> str:
    """Chart the shapes' scores on the two principal components in `axes`, counted from 0. Return the title."""
    components = scene.components
    _draw_scores(ax, scene, components.scores, components.variance_shares, axes, name="component", total="the variance")
    return f"Principal components of the shapes{_by_suffix(scene.colouring_covariate)}"


def _draw_scores(
    ax: Axes, scene: Scene, scores: Array, shares: Array, axes: tuple[int, int], *, name: str, total: str
) -> None:
    """Chart two columns of the shapes' `scores` on equal scales. `axes` says which, counted from 0.

    Each axis is labelled with the `name` of such a column, its number, and its entry in `shares` of the `total`.
    """
    across, up = axes
    _draw_dots(ax, scene, scores[:, across], scores[:, up], covariate=scene.colouring_covariate)
    ax.set(
        xlabel=f"{name} {across + 1}, {shares[across]:.0%} of {total}",
        ylabel=f"{name} {up + 1}, {shares[up]:.0%}",
    )
    ax.set_aspect("equal", "datalim")


def draw_component_extremes(index: int, view: View, scene: Scene) -> str:
    """Draw the shapes at the least and greatest scores on principal component `index`, from 0. Return the title."""
    move = scene.components.axes[index]
    scores = scene.components.scores[:, index]
    factor = _draw_extremes(view, scene, move, scores, labels=("least score", "greatest score"))
    return f"The shapes at the ends of component {index + 1}{magnification_suffix(factor)}"


def draw_allometry(ax: Axes, scene: Scene) -> str:
    """Chart each shape's regression score (Drake and Klingenberg 2008) against its log size. Return the title."""
    regression = scene.allometry
    covariate = scene.colouring_covariate
    if covariate in ("size", "log_size"):  # The x axis shows these already.
        covariate = None
    _draw_dots(ax, scene, regression.log_sizes, regression.scores, covariate=covariate)
    ax.set(xlabel="log of centroid size", ylabel="regression score of shape")
    return f"Shape against size{_by_suffix(covariate)}"


def draw_size_extremes(view: View, scene: Scene) -> str:
    """Draw the shapes that allometry predicts for the smallest and the largest specimen. Return the title."""
    regression = scene.allometry
    centred_log_sizes = regression.log_sizes - np.nanmean(regression.log_sizes)
    factor = _draw_extremes(view, scene, regression.slope, centred_log_sizes, labels=("smallest", "largest"))
    return f"The shapes that their sizes predict{magnification_suffix(factor)}"


def draw_canonical_variates(ax: Axes, scene: Scene) -> str:
    """Chart the shapes on two canonical variates of the groups that colour them. Return the title.

    If there is only one variate, as for two groups, it is set against the first principal component.
    """
    covariate = scene.colouring_covariate
    if not covariate:
        raise InputError("--kind canonical needs --by, the column of groups")
    scores, shares = _canonical_variates(scene, covariate)

    if len(shares) == 1 and not scene.chosen_axes:
        _draw_dots(ax, scene, scores[:, 0], scene.components.scores[:, 0], covariate=covariate)
        ax.set(xlabel="the one canonical variate", ylabel="principal component 1")
    else:
        axes = scene.chosen_axes or (0, 1)
        require_axes(axes, len(shares), "canonical variates")
        _draw_scores(ax, scene, scores, shares, axes, name="canonical variate", total="the variance between groups")
    return f"Canonical variates{_by_suffix(covariate)}. New shapes would separate less"


def _canonical_variates(scene: Scene, covariate: str) -> tuple[Array, Array]:
    """Return every shape's scores `(n, variates)`, and each variate's share of the variance between the groups.

    The discriminant is fitted to the shapes that have landmarks and a group in `covariate`.
    """
    cells = np.array(scene.covariates[covariate])
    groups = list_levels(cells.tolist())
    is_labelled = (cells != "") & ~require_part(scene.data).empty_shape_mask
    group_numbers = np.array([groups.index(cell) for cell in cells[is_labelled]])
    if len(groups) < 2 or np.bincount(group_numbers, minlength=len(groups)).min() < 2:
        raise InputError(f"--kind canonical needs two or more groups of two or more shapes, which {covariate} has not")

    flat_shapes = deviations_from_mean(scene.shapes)
    no_covariates = flat_shapes[:, :0]
    _, subject_numbers = np.unique(scene.subjects[is_labelled], return_inverse=True)
    sample = LabelledSample(
        y=flat_shapes[is_labelled],
        x=no_covariates[is_labelled],
        groups=group_numbers,
        subjects=subject_numbers,
        priors=np.bincount(group_numbers) / len(group_numbers),
    )
    return Discriminant.fit(sample, seed=0).canonical_variates(flat_shapes, no_covariates)


def _draw_dots(ax: Axes, scene: Scene, across: Array, up: Array, *, covariate: str | None) -> None:
    """Draw a dot for each shape that has landmarks, coloured by the group or the number that it has in `covariate`.

    `across` and `up` are the dots' coordinates, with an entry for each of the scene's shapes.
    """
    if covariate:
        cells = np.array(scene.covariates[covariate])
    else:
        cells = np.array([""] * len(across))
    across = np.where(require_part(scene.data).empty_shape_mask, np.nan, across)
    groups, values = Colouring.of(cells.tolist())

    if values is not None:
        is_coloured = cells != ""
        dots = ax.scatter(
            across[is_coloured], up[is_coloured], s=14, c=values[is_coloured], cmap="viridis", linewidths=0
        )
        ax.figure.colorbar(dots, ax=ax, label=escape_label(covariate or ""))
    else:
        for group, (colour, marker) in zip(groups, GROUP_MARKS, strict=False):
            in_group = cells == group
            ax.plot(across[in_group], up[in_group], marker, color=colour, markersize=3.5, label=escape_label(group))
        is_coloured = np.isin(cells, groups[: len(GROUP_MARKS)])

    if not is_coloured.all():
        colour = GREY if covariate else BLUE
        label = "other, or not given" if covariate else None
        ax.plot(across[~is_coloured], up[~is_coloured], ".", color=colour, label=label)


def _by_suffix(covariate: str | None) -> str:
    """Return the end of a title that names the covariate which colours the dots, if there is one."""
    return f", by {covariate}" if covariate else ""


def _draw_extremes(view: View, scene: Scene, move: Array, scores: Array, *, labels: tuple[str, str]) -> float:
    """Draw mean + score * `move` for the least and the greatest of the `scores`, and return the magnification used."""
    mean = mean_shape(scene.shapes)
    factor = scene.magnify or 1
    low_shape = scene.orient(mean + factor * np.nanmin(scores) * move)
    high_shape = scene.orient(mean + factor * np.nanmax(scores) * move)

    low_label, high_label = labels
    view.draw_lines(np.stack([low_shape, high_shape], axis=1), SKY, width=0.5)
    view.draw_shape(low_shape, GREY, low_label)
    view.draw_shape(high_shape, BLACK, high_label)
    return factor
