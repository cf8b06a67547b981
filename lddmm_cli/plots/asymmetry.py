"""Define panels for shapes that have a left and a right."""

import numpy as np

from ..core.model import radius
from .scene import Scene, present
from .spatial import room, rounded, times
from .view import BLACK, GREY, RED, View


def directional(view: View, scene: Scene) -> str:
    found = present(scene.result.asymmetry)
    move = np.nan_to_num(found.directional)
    factor = scene.magnify or max(
        rounded(0.25 * radius(found.mean) / (np.linalg.norm(move, axis=1).max() or np.inf)), 1
    )
    mean = scene.turned(found.mean)
    moved = scene.turned(found.mean + factor * move)
    view.shape(mean, GREY, "symmetric mean shape")
    view.arrows(
        mean, moved - mean, BLACK, f"to the mean {'right side' if found.paired_organs else 'shape'}{times(factor)}"
    )
    return "Directional asymmetry"


def fluctuating(view: View, scene: Scene) -> str:
    found = present(scene.result.asymmetry)
    mean = scene.turned(found.mean)
    gaps = np.nan_to_num(scene.turned(found.mean + found.fluctuating) - scene.turned(found.mean))
    counts = np.sum(~np.isnan(found.differences[..., 0]), axis=0)
    covariances = np.einsum("sia,sib->iab", gaps, gaps) / np.maximum(counts - 1, 1)[:, None, None]
    sds = max(rounded(0.6 * room(scene) / (np.sqrt(np.linalg.eigvalsh(covariances).max()) or np.inf)), 1)
    view.shape(mean, GREY, "symmetric mean shape")
    view.ellipses(mean, sds**2 * covariances, RED, f"asymmetry about the directional one, {sds:g} sd")
    return "Fluctuating asymmetry, with digitising error in it"
