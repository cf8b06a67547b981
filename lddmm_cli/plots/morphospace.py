"""Define panels that place each shape as a dot: by its principal components, its size or its canonical variates."""

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..errors import InputError
from ..inference.discriminant import Discriminant, Labelled
from ..stats.descriptive import deviations, mean_shape
from ..stats.design import levels_of
from ..views.components import Colouring
from .fonts import plain
from .scene import Scene, present
from .spatial import times
from .view import BLACK, BLUE, GREY, GROUP_MARKS, SKY, View


def _dots(ax: Axes, scene: Scene, across: Array, up: Array, title: str | None) -> str:
    """Draw a dot for each shape, coloured by the covariate of this `title`. Return the end of the panel's title."""
    cells = np.array(scene.covariates[title] if title else [""] * len(across))
    across = np.where(present(scene.data).empty, np.nan, across)
    (groups, values) = Colouring.of(cells.tolist())
    known = cells != ""
    if values is not None:
        dots = ax.scatter(across[known], up[known], 14, values[known], cmap="viridis", linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=plain(title or ""))
    else:
        for group, (colour, marker) in zip(groups, GROUP_MARKS, strict=False):
            rows = cells == group
            ax.plot(across[rows], up[rows], marker, color=colour, markersize=3.5, label=plain(group))
        known = np.isin(cells, groups[: len(GROUP_MARKS)])
    if not known.all():
        ax.plot(across[~known], up[~known], ".", color=GREY if title else BLUE, label=title and "other, or not given")
    return f", by {title}" if title else ""


def require_axes(axes: tuple[int, ...], count: int, what: str) -> None:
    if max(axes) >= count:
        raise InputError(f"these shapes have {count} {what}, so there is no number {max(axes) + 1} to draw")


def components(axes: tuple[int, int], ax: Axes, scene: Scene) -> str:
    found = scene.components
    by = _dots(ax, scene, found.scores[:, axes[0]], found.scores[:, axes[1]], scene.colouring)
    across, up = (f"component {i + 1}, {found.shares[i]:.0%}" for i in axes)
    ax.set(xlabel=f"{across} of the variance", ylabel=up)
    ax.set_aspect("equal", "datalim")
    return f"Principal components of the shapes{by}"


def _ends(view: View, scene: Scene, move: Array, values: Array, words: tuple[str, str]) -> str:
    """Draw the mean shape moved by the least and by the greatest of the values."""
    mean = mean_shape(scene.shapes)
    factor = scene.magnify or 1
    low, high = (scene.turned(mean + factor * x * move) for x in (np.nanmin(values), np.nanmax(values)))
    view.lines(np.stack([low, high], axis=1), SKY, width=0.5)
    view.shape(low, GREY, words[0])
    view.shape(high, BLACK, words[1])
    return times(factor)


def component_ends(index: int, view: View, scene: Scene) -> str:
    found = scene.components
    factor = _ends(view, scene, found.axes[index], found.scores[:, index], ("least score", "greatest score"))
    return f"The shapes at the ends of component {index + 1}{factor}"


def allometry(ax: Axes, scene: Scene) -> str:
    found = scene.allometry
    title = scene.colouring
    by = _dots(ax, scene, found.log_sizes, found.scores, None if title in ("size", "log_size") else title)
    ax.set(xlabel="log of centroid size", ylabel="regression score of shape")
    return f"Shape against size{by}"


def size_ends(view: View, scene: Scene) -> str:
    found = scene.allometry
    factor = _ends(view, scene, found.slope, found.log_sizes - np.nanmean(found.log_sizes), ("smallest", "largest"))
    return f"The shapes that their sizes predict{factor}"


def canonical(ax: Axes, scene: Scene) -> str:
    if not (title := scene.colouring):
        raise InputError("--kind canonical needs --by, the column of groups")
    cells = np.array(scene.covariates[title])
    groups = levels_of(cells.tolist())
    known = (cells != "") & ~present(scene.data).empty
    numbers = np.array([groups.index(x) for x in cells[known]])
    if len(groups) < 2 or np.bincount(numbers, minlength=len(groups)).min() < 2:
        raise InputError(f"--kind canonical needs two or more groups of two or more shapes, which {title} has not")
    y = deviations(scene.shapes)
    subjects = np.unique(scene.subjects[known], return_inverse=True)[1]
    sample = Labelled(y[known], y[known, :0], numbers, subjects, np.bincount(numbers) / len(numbers))
    scores, shares = Discriminant.of(sample, seed=0).canonical_variates(y, y[:, :0])
    if len(shares) == 1 and not scene.chosen_axes:
        by = _dots(ax, scene, scores[:, 0], scene.components.scores[:, 0], title)
        ax.set(xlabel="the one canonical variate", ylabel="principal component 1")
    else:
        require_axes(axes := scene.chosen_axes or (0, 1), len(shares), "canonical variates")
        by = _dots(ax, scene, scores[:, axes[0]], scores[:, axes[1]], title)
        across, up = (f"canonical variate {i + 1}, {shares[i]:.0%}" for i in axes)
        ax.set(xlabel=f"{across} of the variance between groups", ylabel=up)
        ax.set_aspect("equal", "datalim")
    return f"Canonical variates{by}. New shapes would separate less"
