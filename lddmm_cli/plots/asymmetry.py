"""These panels show the asymmetry of shapes that have a left and a right (Klingenberg, Barluenga and Meyer 2002)."""

import numpy as np

from .scaling import displacement_magnification, error_ellipse_sds, magnification_suffix
from .scene import Scene, require_part
from .view import BLACK, GREY, RED, View


def draw_directional(view: View, scene: Scene) -> str:
    """Draw the specimens' mean departure from symmetry, as arrows from the symmetric mean. Return the title."""
    asymmetry = require_part(scene.result.asymmetry)
    move = np.nan_to_num(asymmetry.directional_part)
    factor = displacement_magnification(scene, asymmetry.mean, np.linalg.norm(move, axis=1).max())
    mean = scene.orient(asymmetry.mean)
    moved_mean = scene.orient(asymmetry.mean + factor * move)

    destination = "right side" if asymmetry.paired_organs else "shape"
    view.draw_shape(mean, GREY, "symmetric mean shape")
    view.draw_arrows(mean, moved_mean - mean, BLACK, f"to the mean {destination}{magnification_suffix(factor)}")
    return "Directional asymmetry"


def draw_fluctuating(view: View, scene: Scene) -> str:
    """Draw how the specimens' asymmetries scatter about their mean, as an ellipse at each landmark. Return the title.

    Landmark i has the covariance sum_s f_si f_si^T / (n_i - 1), where f_si is the fluctuating asymmetry of specimen s
    there, and n_i counts the specimens in which it was measured.
    """
    asymmetry = require_part(scene.result.asymmetry)
    mean = scene.orient(asymmetry.mean)
    fluctuations = np.nan_to_num(scene.orient(asymmetry.mean + asymmetry.fluctuating_part) - mean)
    counts = np.sum(~np.isnan(asymmetry.differences[..., 0]), axis=0)
    degrees_of_freedom = np.maximum(counts - 1, 1)
    covariances = np.einsum("sia,sib->iab", fluctuations, fluctuations) / degrees_of_freedom[:, None, None]

    sds = error_ellipse_sds(scene, covariances)
    view.draw_shape(mean, GREY, "symmetric mean shape")
    view.draw_ellipses(mean, sds**2 * covariances, RED, f"asymmetry about the directional one, {sds:g} sd")
    return "Fluctuating asymmetry, with digitising error in it"
