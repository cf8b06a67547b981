"""These panels show the asymmetry of shapes that have a left and a right (Klingenberg, Barluenga and Meyer 2002)."""

import numpy as np

from .scaling import displacement_magnification, error_ellipse_sds, times
from .scene import Scene, present
from .view import BLACK, GREY, RED, View


def directional(view: View, scene: Scene) -> str:
    """Draw the specimens' mean departure from symmetry, as arrows from the symmetric mean. Return the title."""
    asymmetry = present(scene.result.asymmetry)
    move = np.nan_to_num(asymmetry.directional)
    factor = displacement_magnification(scene, asymmetry.mean, np.linalg.norm(move, axis=1).max())
    mean = scene.turned(asymmetry.mean)
    moved_mean = scene.turned(asymmetry.mean + factor * move)

    destination = "right side" if asymmetry.paired_organs else "shape"
    view.shape(mean, GREY, "symmetric mean shape")
    view.arrows(mean, moved_mean - mean, BLACK, f"to the mean {destination}{times(factor)}")
    return "Directional asymmetry"


def fluctuating(view: View, scene: Scene) -> str:
    """Draw how the specimens' asymmetries scatter about their mean, as an ellipse at each landmark. Return the title.

    Landmark i has the covariance sum_s f_si f_si^T / (n_i - 1), where f_si is the fluctuating asymmetry of specimen s
    there, and n_i counts the specimens in which it was measured.
    """
    asymmetry = present(scene.result.asymmetry)
    mean = scene.turned(asymmetry.mean)
    fluctuations = np.nan_to_num(scene.turned(asymmetry.mean + asymmetry.fluctuating) - mean)
    counts = np.sum(~np.isnan(asymmetry.differences[..., 0]), axis=0)
    degrees_of_freedom = np.maximum(counts - 1, 1)
    covariances = np.einsum("sia,sib->iab", fluctuations, fluctuations) / degrees_of_freedom[:, None, None]

    sds = error_ellipse_sds(scene, covariances)
    view.shape(mean, GREY, "symmetric mean shape")
    view.ellipses(mean, sds**2 * covariances, RED, f"asymmetry about the directional one, {sds:g} sd")
    return "Fluctuating asymmetry, with digitising error in it"
