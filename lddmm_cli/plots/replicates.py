"""These panels show digitising error, raters' biases and repeatability."""

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from .fonts import plain
from .scene import Scene, present
from .spatial import room, rounded, times
from .view import BLUE, GREY, GROUP_MARKS, RED, View


def digitising_error(view: View, scene: Scene) -> str:
    error = present(scene.result.replicates).error
    mean = scene.check.data.mean
    sds = max(rounded(0.6 * room(scene) / (np.sqrt(np.linalg.eigvalsh(error).max()) or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    view.ellipses(mean, sds**2 * error, RED, f"error of one digitising, {sds:g} sd")
    worst = np.argsort(-np.trace(error, axis1=1, axis2=2))[:3]
    view.name(mean[worst], [scene.landmark_names[i] for i in worst])
    return "Digitising error, with the three vaguest landmarks named"


def rater_bias(view: View, scene: Scene) -> str:
    bias = present(present(scene.result.replicates).bias)
    mean = scene.check.data.mean
    factor = max(rounded(room(scene) / (np.linalg.norm(bias, axis=2).max() or np.inf)), 1)
    view.shape(mean, GREY, "mean shape")
    for rater, moves, (colour, _) in zip(
        present(present(scene.result.replicates).raters), bias, GROUP_MARKS, strict=False
    ):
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
