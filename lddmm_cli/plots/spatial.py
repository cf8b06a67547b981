"""Define panels that show shapes. Each draws one view, and returns its title."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model import Layer, Model, radius
from ..errors import InputError
from ..inference.parameters.kind import Key
from ..report.summary import POORLY_DETERMINED, counted
from ..views.atypicality import expected_shift
from ..views.variance import share_words
from ..views.wording import wording_of
from .scene import Scene, present
from .view import BLACK, BLUE, GREEN, GREY, LAYER_COLOURS, ORANGE, PINK, RED, SKY, View

_MODE_MARKS = ("strongest", BLUE), ("second", ORANGE)


def rounded(factor: float) -> float:
    """Return the largest of 1, 2, 5, 10, ... (or a tenth of them, and so on) up to `factor`."""
    power = 10 ** np.floor(np.log10(np.clip(factor, 1e-9, 1e9)))
    return float(power * max(step for step in (1, 2, 5) if step == 1 or step * power <= factor))


def times(factor: float) -> str:
    return f" \N{MULTIPLICATION SIGN}{factor:g}" if factor != 1 else ""


def room(scene: Scene) -> float:
    """Return how large a mark at a landmark can be without burying its neighbours."""
    template = scene.model.template
    return radius(template) * 1.1 / np.sqrt(len(template)) or 1.0


def _sds(scene: Scene, covariances: Array) -> float:
    """Return how many standard deviations ellipses span: 2, unless they would be specks or a tangle."""
    fitting = room(scene) / (np.sqrt(np.median(np.linalg.eigvalsh(covariances)[:, -1])) or np.inf)
    return 2.0 if 1.9 < fitting < 6 or len(covariances) < 12 else rounded(max(fitting / 1.1, 0.5))


def _observed(view: View, scene: Scene, colour: str = BLACK) -> float:
    """Draw the data's own covariance ellipses, and return their size in standard deviations."""
    if len(scene.shapes) < 3:
        return 2.0
    if scene.result.check:
        mean = scene.check.data.mean
        covariances = scene.check.data.landmark_covariance
    else:
        mean = scene.shapes.mean(0)
        covariances = np.array([np.cov(x.T) for x in scene.shapes.swapaxes(0, 1)])
    sds = _sds(scene, covariances)
    view.ellipses(mean, sds**2 * covariances, colour, f"sample covariance, {sds:g} sd", width=0.7)
    return sds


def _amplitude_factor(scene: Scene) -> float:
    layers = (scene.truth or scene.model).layers
    typical = max(np.percentile(np.linalg.norm(x.loadings, axis=2), 90) for x in layers)
    # An ellipse reaches both ways from its landmark.
    space = room(scene) * (0.7 if any(x.oriented for x in layers) else 1.5)
    return rounded(space / typical) if typical else 1.0


def _fields(
    view: View, centres: Array, loadings: Array, oriented: bool, colour: str, label: str | None, **style: Any
) -> None:
    if oriented and len(centres):
        view.ellipses(centres, loadings @ loadings, colour, label, **style)
    elif not oriented:
        tails = np.repeat(centres, loadings.shape[1], axis=0)
        view.arrows(tails, loadings.reshape(tails.shape), colour, label, **style)


def _noise(view: View, scene: Scene) -> None:
    model = scene.model
    factor = _amplitude_factor(scene)
    for layer in scene.truth.layers if scene.truth else ():
        centres = layer.places(model.template)
        _fields(view, centres, factor * layer.loadings, layer.oriented, GREY, "true amplitudes", width=2)
    for index, layer in enumerate(model.layers):
        colour = LAYER_COLOURS[index % len(LAYER_COLOURS)]
        errors = scene.standard_errors.get(Key("amplitudes", index), 0 * layer.amplitudes)
        known = np.isfinite(errors).reshape(len(errors), -1).all(1)
        centres = layer.places(model.template)
        loadings = factor * _signed_like(layer, scene.truth, index).loadings
        scale = f"{np.mean(layer.scale):.3g}"
        label = f"{'in time' if layer.in_time else 'amplitudes'}{times(factor)}, scale {scale}"
        _fields(view, centres[known], loadings[known], layer.oriented, colour, label)
        if not known.all():
            _fields(view, centres[~known], loadings[~known], layer.oriented, colour, None, alpha=0.35)
            view.key(None if known.any() else label, color=colour)
            view.key(f"faint: {POORLY_DETERMINED}", color=GREY, alpha=0.35)
        if layer.centres is not None:
            view.points(centres[known], colour)
            view.points(centres[~known], colour, size=5, markerfacecolor="none", markeredgewidth=0.8)


def _signed_like(layer: Layer, truth: Model | None, index: int) -> Layer:
    """Turn each Eulerian amplitude to match the true one, since its sign means nothing."""
    other = truth.layers[index] if truth and index < len(truth.layers) else None
    if layer.centres is None or not other or other.amplitudes.shape != layer.amplitudes.shape:
        return layer
    signs = np.where(np.vecdot(layer.amplitudes, other.amplitudes) < 0, -1, 1)[:, None]
    return Layer(signs * layer.amplitudes, layer.scale, layer.kernel, layer.centres)


def data(view: View, scene: Scene) -> str:
    view.cloud(scene.shapes, BLUE, "shapes")
    alone = scene.source == "landmarks"
    view.shape(scene.template, BLACK, "mean" if alone else "template")
    return "Shapes and their mean" if alone else "Data and template"


def _template_and_momentum(view: View, scene: Scene, colour: str = BLUE) -> None:
    template = scene.model.template
    momentum = scene.model.momentum
    view.shape(template, BLACK, "template")
    if scene.model.moving:
        factor = rounded(2 * room(scene) / np.linalg.norm(momentum, axis=1).max())
        view.arrows(template, factor * momentum, colour, f"momentum{times(factor)}")


def model(view: View, scene: Scene) -> str:
    """Draw the layers' amplitudes, or where the variance is if the model has modes, which may hold most of it."""
    if scene.model.baseline().mode_count and not scene.truth:
        return _variance(view, scene)
    _template_and_momentum(view, scene)
    _noise(view, scene)
    if count := scene.model.mode_count:
        return f"Noise layers, without the model's {counted(count, 'mode')}"
    return "Noise model"


def _variance(view: View, scene: Scene) -> str:
    """Draw how far each part of the model scatters each landmark, all at one scale, and the strongest modes."""
    _template_and_momentum(view, scene, BLACK)
    parts = scene.variance_parts
    template = scene.model.template
    sds = _sds(scene, parts.whole)
    mode_share = share_words(parts.share(parts.modes))
    view.ellipses(template, sds**2 * parts.modes, SKY, f"all modes: {mode_share}")
    for index, own in parts.layers.items():
        label = f"noise {index}, scale {np.mean(scene.model.layers[index].scale):.3g}: {share_words(parts.share(own))}"
        view.ellipses(template, sds**2 * own, LAYER_COLOURS[index % len(LAYER_COLOURS)], label, width=0.7)
    if parts.error.any():
        label = f"digitising error: {share_words(parts.share(parts.error))}"
        view.ellipses(template, sds**2 * parts.error, GREY, label, width=0.7)
    for (name, colour), move in zip(_MODE_MARKS, scene.strongest_modes, strict=False):
        share = share_words(np.sum(move**2) / parts.total)
        view.arrows(template, sds * move, colour, f"{name} mode: {share}")
    variance = wording_of(scene.model).drawn_variance
    return f"Where {variance} is, drawn at {sds:g} sd: {mode_share} in the modes"


def samples(view: View, scene: Scene) -> str:
    view.cloud(scene.shapes, BLUE, "simulated shapes")
    view.shape(scene.model.template, BLACK, "template")
    _observed(view, scene, ORANGE)
    return "Simulated shapes"


def density(view: View, scene: Scene) -> str:
    if scene.result.shift is None:
        view.density(scene.shapes, "density of the landmarks")
    else:
        view.density(scene.shapes - scene.result.shift, "density of the landmarks, less the effects")
    _observed(view, scene)
    _template_and_momentum(view, scene)
    _noise(view, scene)
    title = "Template and amplitudes over the shapes' density"
    return f"{title}, without the modes" if scene.model.mode_count else title


def covariances(view: View, scene: Scene) -> str:
    sds = _observed(view, scene)
    solved = None if scene.model.mode_count or scene.result.replicates else scene.result.closure
    predicted = solved or scene.check.model
    source = "moment equations" if solved else "model"
    view.wires(predicted.mean, GREY, width=0.5)
    view.ellipses(predicted.mean, sds**2 * predicted.landmark_covariance, RED, f"{source}, {sds:g} sd")
    return "Predicted and observed landmark covariances"


def moments(view: View, scene: Scene) -> str:
    closure = present(scene.result.closure)
    view.lines(closure.mean_path.swapaxes(0, 1), BLUE, "mean paths", 1.2)
    view.shape(scene.model.template, BLACK, "template")
    sds = _observed(view, scene)
    predicted = sds**2 * closure.landmark_covariance
    view.ellipses(closure.mean, predicted, SKY, f"moment equations, {sds:g} sd", width=2.5, zorder=2)
    _noise(view, scene)
    return "Mean paths, final covariances and amplitudes"


def tracks(view: View, paths: Array, colour: str, label: str | None, alpha: float = 0.75) -> None:
    view.lines(paths.swapaxes(1, 2).reshape(-1, *paths.shape[1::2]), colour, label, 0.6, alpha=alpha, zorder=2)


def paths(view: View, scene: Scene) -> str:
    kept = scene.paths()
    tracks(view, kept, BLUE, f"landmark paths ({len(kept)} samples)")
    view.shape(scene.model.template, BLACK, "template")
    view.points(kept[:, -1], RED, "endpoints", zorder=3)
    return "Sample paths"


def ends(view: View, scene: Scene) -> str:
    """Draw the start of the bridges and the shape that they lead to, and return that shape's name."""
    assert scene.data
    assert scene.row is not None
    shape = scene.shapes[scene.row]
    name = scene.data.names[scene.row]
    view.shape(scene.model.template, BLACK, "start")
    view.shape(shape, RED, "target")
    if (missing := np.isnan(shape[:, 0])).any():
        mean, covariance = (x[scene.row, missing] for x in present(scene.result.completed))
        view.ellipses(mean, 4 * covariance, PINK, "missing landmarks, 2 sd", width=1.6, zorder=5)
        view.name(mean, [scene.landmark_names[i] for i in np.flatnonzero(missing)])
    return f"shape {name}" if name.isdecimal() else name


def bridges(view: View, scene: Scene) -> str:
    result = scene.result
    row = present(scene.row)
    view.density(present(result.simulated) + (0 if result.shift is None else result.shift[row]), "transition density")
    if len(kept := result.paths.read(row)):
        tracks(view, kept, BLUE, f"bridges ({len(kept)})")
    return f"Bridges to {ends(view, scene)}"


def guide(view: View, scene: Scene) -> str:
    result = scene.result
    row = present(scene.row)
    if not result.guide_term:
        raise InputError("--kind guide needs a result with bridge.scheme: gradient-flow, and bridge.paths of 1 or more")
    path = scene.paths()[0]
    clock = result.path_times
    k = min(int(np.abs(clock - clock[-1] / 4).argmin()), len(clock) - 2)
    predicted = result.guide_predicted.read(row)[k]
    term = result.guide_term.read(row)[k]
    target = scene.shapes[row]
    tracks(view, path[None], BLUE, "guided path")
    name = ends(view, scene)
    view.shape(path[k], BLUE, f"state at t = {clock[k] / clock[-1]:.2f} T")
    view.shape(predicted, GREEN, "predicted endpoint")
    view.lines(np.stack([path[k], predicted], axis=1), GREY, linestyles=":")
    view.lines(np.stack([predicted, target], axis=1), GREEN, "its miss", 1.3)
    factor = rounded(2 * room(scene) / (np.linalg.norm(term, axis=1).max() or np.inf))
    view.arrows(path[k], factor * term, ORANGE, f"guiding term{times(factor)}", width=1.5)
    return f"A gradient-flow bridge to {name}"


def departures(view: View, scene: Scene) -> str:
    result = scene.result
    row = present(scene.row)
    found = present(scene.result.atypicality)
    shape = scene.shapes[row]
    mean = present(result.simulated).mean(0)
    worst = found.outlying(row, scene.template.shape[1])
    if (shift := expected_shift(result, row, mean)) is not None:
        mean = mean + shift
    view.lines(np.stack([mean, shape], axis=1), GREY, width=0.5)
    view.shape(mean, BLACK, "forecast" if result.expected else "model's mean")
    view.shape(shape, RED, "shape")
    style = {"markerfacecolor": "none", "markeredgewidth": 1.2, "zorder": 5}
    view.points(shape[worst], BLUE, "landmarks that stand out" if worst else None, 9, **style)
    view.name(shape[worst], [scene.landmark_names[i] for i in worst])
    return f"{result.names[row]}: atypicality percentile {found.percentile[row]:.1f}"


def mode(index: int, view: View, scene: Scene) -> str:
    seen = scene.check.data
    predicted = scene.check.model
    sds = max(rounded(2.5 * room(scene) / np.linalg.norm(seen.modes[0], axis=1).max()), 2)
    view.shape(seen.mean, GREY)
    view.arrows(seen.mean, sds * seen.modes[index], SKY, f"data, {sds:g} sd", 1.7)
    view.arrows(seen.mean, sds * predicted.modes[index], BLACK, f"model, {sds:g} sd", 0.7)
    what = "the variance that the effects leave" if scene.result.effects else "the data's variance"
    shares = f"{seen.shares[index]:.0%} of {what}, {predicted.shares[index]:.0%} of the model's"
    return f"Mode {index + 1}: {shares}"


def errors(key: Key, view: View, scene: Scene) -> str:
    errors = scene.standard_errors[key]
    template = scene.model.template
    known = np.isfinite(errors).all(1)
    view.shape(template, BLACK, "template")
    if known.any():
        count = max(rounded(0.5 * room(scene) / np.median(errors[known])), 1)
        squares = (count * errors[known, None]) ** 2 * np.eye(errors.shape[1])
        view.ellipses(template[known], squares, RED, f"{count:g} standard errors along each axis")
    if not known.all():
        view.points(template[~known], GREY, POORLY_DETERMINED, 5, marker="x", markeredgewidth=0.8, zorder=4)
    return f"Standard errors of the {key}"
