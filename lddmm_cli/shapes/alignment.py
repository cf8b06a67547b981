"""Generalised Procrustes alignment, without reflection. Missing landmarks are NaN and take no part."""

from dataclasses import dataclass

import numpy as np

from ..core.model import Array, radius

METHODS = ("none", "translation", "rigid", "similarity")
_FLAT = 0.1  # Of the scatter in height that shapes of one size have: what rounding and aligning again may leave


@dataclass(frozen=True)
class Frame:
    """Where shapes are put: each is moved by `method` onto `reference` `(N, d)`."""

    method: str
    reference: Array

    def align(self, shapes: Array, reflect: bool = False, like: Array | None = None) -> Array:
        """Move shapes `(n, N, d)`. `similarity` gives each the size that the same landmarks have in the reference.

        With as many other shapes to be moved `like`, each gets the motion that would align its fellow.
        """
        if self.method == "none":
            return shapes
        leaders = shapes if like is None else like
        present = ~np.isnan(leaders[..., :1] + self.reference[:, :1])
        (own, origin), (target, centre) = centred(leaders, present), centred(self.reference, present)
        moved = shapes - origin
        if self.method != "translation":
            U, _, Vt = np.linalg.svd(own.mT @ target)
            U[..., -1] *= (np.sign(np.linalg.det(U @ Vt)) * (-1 if reflect else 1))[:, None]
            moved = moved @ U @ Vt
        if self.method == "similarity":
            sizes = np.linalg.norm(own, axis=(1, 2), keepdims=True)
            moved = moved * np.linalg.norm(target, axis=(1, 2), keepdims=True) / np.where(sizes, sizes, 1)
        return np.where(present, moved + centre, np.nan)


def centred(shapes: Array, present: np.ndarray) -> tuple[Array, Array]:
    """About the centre of the `present` points, with zero for the others; and that centre."""
    shapes = np.where(present, shapes, 0)
    centre = shapes.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    return np.where(present, shapes - centre, 0), centre


def tangent_coordinates(shapes: Array, sizes: Array) -> Array:
    """`(n, N d)`: whole shapes, aligned by similarity, on the plane that touches their mean at a centroid size of 1.

    Shapes whose former `sizes` put them on such a plane came from another program's projection, and go back there.
    """
    rows = (shapes - shapes.mean(1, keepdims=True)).reshape(len(shapes), -1)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    mean = rows.mean(0) / np.linalg.norm(rows.mean(0))
    heights = rows @ mean
    if np.std(heights * sizes) < _FLAT * np.std(heights) * sizes.mean():
        return rows / heights[:, None]
    return rows + np.outer(1 - heights, mean)


def procrustes(shapes: Array, method: str) -> Frame:
    """The frame of the Procrustes mean, at the data's mean position, orientation and size."""
    if not (seen := ~np.isnan(shapes[..., 0]).all(0)).all():
        reference = np.full(shapes.shape[1:], np.nan)
        reference[seen] = procrustes(shapes[:, seen], method).reference
        return Frame(method, reference)
    raw_mean = np.nanmean(shapes, axis=0)
    if method == "none":
        return Frame(method, raw_mean)
    missing = np.isnan(shapes[..., 0]).sum(1)
    fullest = shapes[missing == missing.min()]
    size = np.mean([radius(shape[~np.isnan(shape[:, 0])]) for shape in fullest])
    mean = np.where(np.isnan(fullest[0]), raw_mean, fullest[0])
    for _ in range(200):
        previous, mean = mean, np.nanmean(Frame(method, mean).align(shapes), axis=0)
        mean -= mean.mean(0)
        if method == "similarity" and radius(mean) > 0:
            mean *= size / radius(mean)
        if np.abs(mean - previous).max() <= 1e-12 * size:
            break
    # The pose must not depend on which shape came first.
    pose = Frame("translation" if method == "translation" else "rigid", raw_mean)
    return Frame(method, pose.align(mean[None])[0])
