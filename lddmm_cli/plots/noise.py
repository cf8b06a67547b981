"""Draw the amplitudes of a model's noise fields, as arrows or ellipses at the fields' centres."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model import Layer, Model
from ..inference.parameters.kind import Key
from ..report.summary import POORLY_DETERMINED
from .scaling import magnification_suffix, room_at_landmark, round_down
from .scene import Scene
from .view import GREY, View, layer_colour

# These are judgements of what looks clear.
_ARROW_LENGTH = 1.5  # Of a large amplitude, as a multiple of the room at a landmark
_ELLIPSE_RADIUS = 0.7  # The same for an ellipse. It is less, since an ellipse reaches both ways from its landmark.
_FAINT_ALPHA = 0.35  # The opacity of an amplitude that is poorly determined


def draw_amplitudes(view: View, scene: Scene) -> None:
    """Draw the amplitudes of every noise layer at one magnification, over those of the true model if there is one."""
    factor = _amplitude_magnification(scene)
    if scene.truth:
        for layer in scene.truth.layers:
            centres = layer.centres_at(scene.model.template)
            _draw_fields(view, layer, centres, factor * layer.loadings, colour=GREY, label="true amplitudes", width=2)
    for index in range(len(scene.model.layers)):
        _draw_layer(view, scene, index, factor)


def _amplitude_magnification(scene: Scene) -> float:
    """Return the round factor by which to magnify amplitudes, so that large ones about fill the room at a landmark.

    A large amplitude is the 90th percentile of a layer's lengths, in the layer where that is greatest. The layers are
    those of the true model if the scene has one, and otherwise the scene's own model. If that size is 0, return 1.
    """
    model = scene.truth or scene.model
    large_amplitude = max(np.percentile(np.linalg.norm(layer.loadings, axis=2), 90) for layer in model.layers)
    if large_amplitude == 0:
        return 1.0
    has_ellipses = any(layer.is_oriented for layer in model.layers)
    relative_size = _ELLIPSE_RADIUS if has_ellipses else _ARROW_LENGTH
    return round_down(room_at_landmark(scene) * relative_size / large_amplitude)


def _draw_layer(view: View, scene: Scene, index: int, factor: float) -> None:
    """Draw one layer's amplitudes, magnified by `factor`. Those without a finite standard error are faint."""
    layer = scene.model.layers[index]
    colour = layer_colour(index)
    errors = scene.standard_errors.get(Key("amplitudes", index), 0 * layer.amplitudes)
    is_known = np.isfinite(errors).reshape(len(errors), -1).all(1)
    centres = layer.centres_at(scene.model.template)
    loadings = factor * _match_signs(layer, scene.truth, index).loadings

    role = "in time" if layer.in_time else "amplitudes"
    label = f"{role}{magnification_suffix(factor)}, scale {np.mean(layer.scale):.3g}"
    _draw_fields(view, layer, centres[is_known], loadings[is_known], colour=colour, label=label)
    if not is_known.all():
        _draw_fields(view, layer, centres[~is_known], loadings[~is_known], colour=colour, alpha=_FAINT_ALPHA)
        if not is_known.any():
            view.add_legend_entry(label, color=colour)
        view.add_legend_entry(f"faint: {POORLY_DETERMINED}", color=GREY, alpha=_FAINT_ALPHA)

    if layer.centres is not None:
        view.draw_points(centres[is_known], colour)
        view.draw_points(centres[~is_known], colour, size=5, markerfacecolor="none", markeredgewidth=0.8)


def _draw_fields(
    view: View, layer: Layer, centres: Array, loadings: Array, *, colour: str, label: str | None = None, **style: Any
) -> None:
    """Draw some of a layer's fields, from their `centres` `(J, d)` and `loadings` `(J, rank, d)`.

    An oriented field is an ellipse. Any other has an arrow for each of its Brownian motions.
    """
    if not layer.is_oriented:
        tails = np.repeat(centres, loadings.shape[1], axis=0)
        view.draw_arrows(tails, loadings.reshape(tails.shape), colour, label, **style)
    elif len(centres):
        view.draw_ellipses(centres, loadings @ loadings, colour, label, **style)


def _match_signs(layer: Layer, truth: Model | None, index: int) -> Layer:
    """Return a layer with each Eulerian amplitude turned to match that of the true model's layer at `index`.

    An amplitude's sign means nothing. A layer that has no such counterpart is returned as it is.
    """
    if layer.centres is None or not truth or index >= len(truth.layers):
        return layer
    true_amplitudes = truth.layers[index].amplitudes
    if true_amplitudes.shape != layer.amplitudes.shape:
        return layer
    is_opposed = np.vecdot(layer.amplitudes, true_amplitudes) < 0
    signs = np.where(is_opposed, -1, 1)[:, None]
    return Layer(signs * layer.amplitudes, layer.scale, layer.kernel, layer.centres)
