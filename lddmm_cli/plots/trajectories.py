"""These panels show the paths that landmarks take, and how one shape departs from what the model expects.

A bridge is a path of the model that starts at the template and is conditioned to end at an observed shape, its target.
A panel's function draws one view, and returns the panel's title.
"""

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..views.atypicality import expected_shift
from .scaling import magnification_suffix, ratio_or_zero, room_at_landmark, round_down
from .scene import Scene, require_part
from .view import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, View


def draw_tracks(view: View, shape_paths: Array, colour: str, label: str | None = None, *, alpha: float = 0.75) -> None:
    """Draw a thin line for each landmark of each of the `shape_paths` `(paths, times, N, d)`."""
    _, time_count, _, d = shape_paths.shape
    landmark_paths = shape_paths.swapaxes(1, 2).reshape(-1, time_count, d)
    view.draw_lines(landmark_paths, colour, label, width=0.6, alpha=alpha, zorder=2)


def draw_bridge_ends(view: View, scene: Scene) -> str:
    """Draw the start of the bridges and their target, and return the target's name as a title would give it.

    Landmarks that the target lacks are drawn as ellipses about their predicted places.
    """
    assert scene.data
    assert scene.row is not None
    target = scene.shapes[scene.row]
    view.draw_shape(scene.model.template, BLACK, "start")
    view.draw_shape(target, RED, "target")

    is_missing = np.isnan(target[:, 0])
    if is_missing.any():
        prediction = require_part(scene.result.completed)
        mean = prediction.mean[scene.row, is_missing]
        covariance = prediction.covariance[scene.row, is_missing]
        view.draw_ellipses(mean, 4 * covariance, PINK, "missing landmarks, 2 sd", width=1.6, zorder=5)
        view.add_names(mean, scene.names_of_landmarks(np.flatnonzero(is_missing)))

    name = scene.data.names[scene.row]
    return f"shape {name}" if name.isdecimal() else name


def draw_sample_paths(view: View, scene: Scene) -> str:
    """Draw a simulation's stored paths, from the template to their endpoints. Return the title."""
    sample_paths = scene.read_paths()
    draw_tracks(view, sample_paths, BLUE, f"landmark paths ({len(sample_paths)} samples)")
    view.draw_shape(scene.model.template, BLACK, "template")
    view.draw_points(sample_paths[:, -1], RED, "endpoints", zorder=3)
    return "Sample paths"


def draw_bridge_paths(view: View, scene: Scene) -> str:
    """Draw the stored bridges to the scene's chosen shape, over the model's transition density. Return the title."""
    result = scene.result
    row = require_part(scene.row)
    effect_shift = 0 if result.shift is None else result.shift[row]
    view.draw_density(require_part(result.simulated) + effect_shift, "transition density")

    bridge_paths = result.paths.read(row)
    if len(bridge_paths):
        draw_tracks(view, bridge_paths, BLUE, f"bridges ({len(bridge_paths)})")
    target_name = draw_bridge_ends(view, scene)
    return f"Bridges to {target_name}"


def draw_guidance(view: View, scene: Scene) -> str:
    """Draw how the gradient-flow scheme guides one bridge, a quarter of the way along. Return the title.

    The panel shows the state at that time, the endpoint predicted from it, that endpoint's miss of the target, and the
    guiding term.
    """
    result = scene.result
    row = require_part(scene.row)
    if not result.guide_term:
        raise InputError("--kind guide needs a result with bridge.scheme: gradient-flow, and bridge.paths of 1 or more")

    path = scene.read_paths()[0]
    path_times = result.path_times
    duration = path_times[-1]
    nearest_step = int(np.abs(path_times - duration / 4).argmin())
    step = min(nearest_step, len(path_times) - 2)  # No step starts at the last time.
    state = path[step]
    predicted_end = result.guide_predicted.read(row)[step]
    guiding_term = result.guide_term.read(row)[step]
    target = scene.shapes[row]

    draw_tracks(view, path[None], BLUE, "guided path")
    target_name = draw_bridge_ends(view, scene)
    view.draw_shape(state, BLUE, f"state at t = {path_times[step] / duration:.2f} T")
    view.draw_shape(predicted_end, GREEN, "predicted endpoint")
    view.draw_lines(np.stack([state, predicted_end], axis=1), GREY, linestyles=":")
    view.draw_lines(np.stack([predicted_end, target], axis=1), GREEN, "its miss", width=1.3)

    longest_arrow = np.linalg.norm(guiding_term, axis=1).max()
    factor = round_down(ratio_or_zero(2 * room_at_landmark(scene), longest_arrow))
    view.draw_arrows(state, factor * guiding_term, ORANGE, f"guiding term{magnification_suffix(factor)}", width=1.5)
    return f"A gradient-flow bridge to {target_name}"


def draw_departures(view: View, scene: Scene) -> str:
    """Draw the scene's chosen shape against the expected one, and ring its outlying landmarks. Return the title."""
    result = scene.result
    row = require_part(scene.row)
    atypicality = require_part(result.atypicality)
    shape = scene.shapes[row]

    expected = require_part(result.simulated).mean(0)
    shift = expected_shift(result, row, expected)
    if shift is not None:
        expected = expected + shift
    view.draw_lines(np.stack([expected, shape], axis=1), GREY, width=0.5)
    view.draw_shape(expected, BLACK, "forecast" if result.expected else "model's mean")
    view.draw_shape(shape, RED, "shape")

    outliers = atypicality.outlying_landmarks(row, scene.template.shape[1])
    label = "landmarks that stand out" if outliers else None
    view.draw_points(shape[outliers], BLUE, label, size=9, markerfacecolor="none", markeredgewidth=1.2, zorder=5)
    view.add_names(shape[outliers], scene.names_of_landmarks(outliers))
    return f"{result.names[row]}: atypicality percentile {atypicality.percentile[row]:.1f}"
