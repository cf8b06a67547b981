"""These panels show the data and the model in space: shapes, noise, covariances, modes and standard errors.

Each public function draws one view of its panel, and returns the panel's title. "sd" is a standard deviation.
"""

import numpy as np

from ..core.arrays import Array
from ..inference.parameters.kind import Key
from ..report.summary import POORLY_DETERMINED, format_count
from ..views.variance import format_share
from ..views.wording import wording_of
from .noise import draw_amplitudes
from .scaling import magnification_suffix, ratio_or_zero, room_at_landmark, round_down
from .scene import Scene, require_part
from .view import BLACK, BLUE, GREY, ORANGE, RED, SKY, View, layer_colour

_MODE_NAMES_AND_COLOURS = ("strongest", BLUE), ("second", ORANGE)
_USUAL_SDS = 2.0  # The conventional size of a covariance ellipse
_MIN_LANDMARKS_TO_RESIZE = 12  # A judgement: the ellipses of fewer landmarks keep the usual size.


def draw_data(view: View, scene: Scene) -> str:
    """Draw the shapes faintly under the template, or under their mean if there is no model. Return the title."""
    view.draw_cloud(scene.shapes, BLUE, "shapes")
    if scene.source == "landmarks":
        view.draw_shape(scene.template, BLACK, "mean")
        return "Shapes and their mean"
    view.draw_shape(scene.template, BLACK, "template")
    return "Data and template"


def draw_model(view: View, scene: Scene) -> str:
    """Draw the template, its momentum and the noise layers' amplitudes. Return the title.

    Modes may hold most of the variance. So a model with modes shows where its variance is, in place of its amplitudes,
    unless there is a true model to compare those with.
    """
    if scene.model.baseline_part().mode_count and not scene.truth:
        return _draw_variance_parts(view, scene)

    _draw_template_and_momentum(view, scene)
    draw_amplitudes(view, scene)
    mode_count = scene.model.mode_count
    if mode_count:
        return f"Noise layers, without the model's {format_count(mode_count, 'mode')}"
    return "Noise model"


def _draw_variance_parts(view: View, scene: Scene) -> str:
    """Draw how far each part of the model scatters each landmark, all at one scale, and the strongest modes.

    Return the title.
    """
    _draw_template_and_momentum(view, scene, BLACK)
    parts = scene.variance_parts
    template = scene.model.template
    sds = _ellipse_sds(scene, parts.total_covariance)

    mode_share = format_share(parts.share(parts.modes))
    view.draw_ellipses(template, sds**2 * parts.modes, SKY, f"all modes: {mode_share}")

    for index, layer_covariances in parts.layers.items():
        scale = np.mean(scene.model.layers[index].scale)
        label = f"noise {index}, scale {scale:.3g}: {format_share(parts.share(layer_covariances))}"
        view.draw_ellipses(template, sds**2 * layer_covariances, layer_colour(index), label, width=0.7)

    if parts.error.any():
        label = f"digitising error: {format_share(parts.share(parts.error))}"
        view.draw_ellipses(template, sds**2 * parts.error, GREY, label, width=0.7)

    for (name, colour), move in zip(_MODE_NAMES_AND_COLOURS, scene.strongest_modes, strict=False):
        share = format_share(np.sum(move**2) / parts.total_variance)
        view.draw_arrows(template, sds * move, colour, f"{name} mode: {share}")

    variance_name = wording_of(scene.model).drawn_variance
    return f"Where {variance_name} is, drawn at {sds:g} sd: {mode_share} in the modes"


def draw_samples(view: View, scene: Scene) -> str:
    """Draw simulated shapes, with the template and each landmark's sample covariance. Return the title."""
    view.draw_cloud(scene.shapes, BLUE, "simulated shapes")
    view.draw_shape(scene.model.template, BLACK, "template")
    _draw_sample_covariances(view, scene, ORANGE)
    return "Simulated shapes"


def draw_density(view: View, scene: Scene) -> str:
    """Draw the template and the noise amplitudes over the density of the shapes' landmarks. Return the title."""
    if scene.result.shift is None:
        view.draw_density(scene.shapes, "density of the landmarks")
    else:
        view.draw_density(scene.shapes - scene.result.shift, "density of the landmarks, less the effects")
    _draw_sample_covariances(view, scene)
    _draw_template_and_momentum(view, scene)
    draw_amplitudes(view, scene)

    title = "Template and amplitudes over the shapes' density"
    if scene.model.mode_count:
        return f"{title}, without the modes"
    return title


def draw_covariances(view: View, scene: Scene) -> str:
    """Draw each landmark's observed and predicted covariance, as ellipses. Return the title.

    The prediction is that of the moment equations if the fit solved them and has neither modes nor replicates.
    Otherwise it is that of the model check.
    """
    sds = _draw_sample_covariances(view, scene)
    closure = None
    if not (scene.model.mode_count or scene.result.replicates):
        closure = scene.result.closure
    predicted = closure or scene.check.model
    source = "moment equations" if closure else "model"

    view.draw_wireframe(predicted.mean, GREY, width=0.5)
    view.draw_ellipses(predicted.mean, sds**2 * predicted.landmark_covariance, RED, f"{source}, {sds:g} sd")
    return "Predicted and observed landmark covariances"


def draw_moments(view: View, scene: Scene) -> str:
    """Draw the mean paths and final covariances of the moment equations, with the data's. Return the title."""
    closure = require_part(scene.result.closure)
    view.draw_lines(closure.mean_path.swapaxes(0, 1), BLUE, "mean paths", width=1.2)
    view.draw_shape(scene.model.template, BLACK, "template")

    sds = _draw_sample_covariances(view, scene)
    predicted = sds**2 * closure.landmark_covariance
    view.draw_ellipses(closure.mean, predicted, SKY, f"moment equations, {sds:g} sd", width=2.5, zorder=2)
    draw_amplitudes(view, scene)
    return "Mean paths, final covariances and amplitudes"


def draw_mode(index: int, view: View, scene: Scene) -> str:
    """Draw the data's and the model's principal mode number `index`, from 0, as arrows. Return the title."""
    observed = scene.check.data
    predicted = scene.check.model

    # The first mode sets the magnification, so that the panels of all the modes can be compared.
    longest_move = np.linalg.norm(observed.modes[0], axis=1).max()
    sds = max(round_down(2.5 * room_at_landmark(scene) / longest_move), 2)
    view.draw_shape(observed.mean, GREY)
    view.draw_arrows(observed.mean, sds * observed.modes[index], SKY, f"data, {sds:g} sd", width=1.7)
    view.draw_arrows(observed.mean, sds * predicted.modes[index], BLACK, f"model, {sds:g} sd", width=0.7)

    if scene.result.effects:
        variance_name = "the variance that the effects leave"
    else:
        variance_name = "the data's variance"
    shares = f"{observed.mode_shares[index]:.0%} of {variance_name}, {predicted.mode_shares[index]:.0%} of the model's"
    return f"Mode {index + 1}: {shares}"


def draw_standard_errors(key: Key, view: View, scene: Scene) -> str:
    """Draw the standard errors of the template or the momentum, as `key` says, at each landmark. Return the title.

    A landmark gets an ellipse, or a cross if one of its errors is not finite.
    """
    standard_errors = scene.standard_errors[key]
    template = scene.model.template
    is_known = np.isfinite(standard_errors).all(1)
    view.draw_shape(template, BLACK, "template")

    if is_known.any():
        factor = max(round_down(0.5 * room_at_landmark(scene) / np.median(standard_errors[is_known])), 1)
        diagonal_covariances = (factor * standard_errors[is_known, None]) ** 2 * np.eye(standard_errors.shape[1])
        view.draw_ellipses(template[is_known], diagonal_covariances, RED, f"{factor:g} standard errors along each axis")
    if not is_known.all():
        view.draw_points(
            template[~is_known], GREY, POORLY_DETERMINED, size=5, marker="x", markeredgewidth=0.8, zorder=4
        )
    return f"Standard errors of the {key}"


def _draw_template_and_momentum(view: View, scene: Scene, momentum_colour: str = BLUE) -> None:
    """Draw the template in black, and any momentum as arrows from its landmarks, scaled to be legible."""
    template = scene.model.template
    momentum = scene.model.momentum
    view.draw_shape(template, BLACK, "template")
    if scene.model.has_momentum:
        factor = round_down(2 * room_at_landmark(scene) / np.linalg.norm(momentum, axis=1).max())
        view.draw_arrows(template, factor * momentum, momentum_colour, f"momentum{magnification_suffix(factor)}")


def _draw_sample_covariances(view: View, scene: Scene, colour: str = BLACK) -> float:
    """Draw the data's own covariance ellipses, and return their size in standard deviations.

    Fewer than three shapes get no ellipses, and the usual size is returned.
    """
    if len(scene.shapes) < 3:
        return _USUAL_SDS
    if scene.result.check:
        mean = scene.check.data.mean
        landmark_covariances = scene.check.data.landmark_covariance
    else:
        mean = scene.shapes.mean(0)
        landmark_covariances = np.array([np.cov(positions.T) for positions in scene.shapes.swapaxes(0, 1)])

    sds = _ellipse_sds(scene, landmark_covariances)
    view.draw_ellipses(mean, sds**2 * landmark_covariances, colour, f"sample covariance, {sds:g} sd", width=0.7)
    return sds


def _ellipse_sds(scene: Scene, landmark_covariances: Array) -> float:
    """Return how many standard deviations ellipses span: 2, unless they would then be specks or a tangle."""
    largest_variances = np.linalg.eigvalsh(landmark_covariances)[:, -1]
    typical_sd = np.sqrt(np.median(largest_variances))
    sds_that_fit = ratio_or_zero(room_at_landmark(scene), typical_sd)
    if 1.9 < sds_that_fit < 6 or len(landmark_covariances) < _MIN_LANDMARKS_TO_RESIZE:
        return _USUAL_SDS
    return round_down(max(sds_that_fit / 1.1, 0.5))
