"""These panels show what repeated digitisings of one shape reveal: their error, raters' biases and repeatability."""

import math

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from .fonts import escape_label
from .scaling import error_ellipse_sds, magnification_suffix, room_at_landmark, round_magnification
from .scene import Scene, require_part
from .view import BLUE, GREY, GROUP_MARKS, RED, View

# Judgements of what fits beneath a chart
_MAX_TICKS = 30
_MAX_TICK_CHARACTERS = 16  # In one name
_MAX_LEVEL_CHARACTERS = 45  # In all the names together. With more, they are turned on end.


def draw_digitising_error(view: View, scene: Scene) -> str:
    """Draw each landmark's digitising error as an ellipse, and name the three largest. Return the title."""
    covariances = require_part(scene.result.replicates).error
    mean = scene.check.data.mean
    sds = error_ellipse_sds(scene, covariances)
    view.draw_shape(mean, GREY, "mean shape")
    view.draw_ellipses(mean, sds**2 * covariances, RED, f"error of one digitising, {sds:g} sd")

    total_variances = np.trace(covariances, axis1=1, axis2=2)
    vaguest = np.argsort(-total_variances)[:3]
    view.add_names(mean[vaguest], scene.names_of_landmarks(vaguest))
    return "Digitising error, with the three vaguest landmarks named"


def draw_rater_bias(view: View, scene: Scene) -> str:
    """Draw each rater's offset from the mean of the raters, as arrows at the landmarks. Return the title."""
    replicates = require_part(scene.result.replicates)
    biases = require_part(replicates.bias)
    mean = scene.check.data.mean
    factor = round_magnification(room_at_landmark(scene), np.linalg.norm(biases, axis=2).max())

    view.draw_shape(mean, GREY, "mean shape")
    for rater, bias, (colour, _) in zip(require_part(replicates.raters), biases, GROUP_MARKS, strict=False):
        view.draw_arrows(mean, factor * bias, colour, escape_label(rater))
    return f"Each rater's bias from the raters' mean{magnification_suffix(factor)}"


def draw_error_sizes(ax: Axes, scene: Scene) -> str:
    """Chart each landmark's root mean square digitising error. Return the title."""
    _draw_landmark_bars(ax, scene, require_part(scene.result.replicates).rms_distances)
    ax.set_ylabel("root mean square distance")
    return "Digitising error by landmark"


def draw_repeatability(ax: Axes, scene: Scene) -> str:
    """Chart the share of each landmark's variance that is not digitising error. Return the title."""
    replicates = require_part(scene.result.replicates)
    _draw_landmark_bars(ax, scene, replicates.landmark_repeatability)
    ax.set(ylabel="share of variance that is no error", ylim=(0, 1))
    return f"Repeatability: {replicates.repeatability:.2f} over all landmarks"


def _draw_landmark_bars(ax: Axes, scene: Scene, values: Array) -> None:
    """Draw a bar for each landmark's value `(N,)`, with as many of the landmarks' names as fit beneath."""
    ax.bar(range(len(values)), values, color=BLUE, width=0.7)

    stride = math.ceil(len(values) / _MAX_TICKS)
    names = [name[:_MAX_TICK_CHARACTERS] for name in scene.landmark_names[::stride]]
    rotation = 90 if sum(map(len, names)) > _MAX_LEVEL_CHARACTERS else 0
    ax.set_xticks(range(0, len(values), stride), names, rotation=rotation, fontsize=7, parse_math=False)
    ax.set_xlabel("landmark")
