"""Generalised Procrustes alignment, without reflection. Missing landmarks are NaN and take no part."""

from dataclasses import dataclass

import numpy as np

from ..core.model import Array, radius

METHODS = ("none", "translation", "rigid", "similarity")


@dataclass(frozen=True)
class Frame:
    """Where shapes are put: each is moved by `method` onto `reference` `(N, d)`."""

    method: str
    reference: Array

    def align(self, shapes: Array, reflect: bool = False) -> Array:
        """Move shapes `(n, N, d)`. `similarity` gives each the size that the same landmarks have in the reference."""
        if self.method == "none":
            return shapes
        present = ~np.isnan(shapes[..., :1] + self.reference[:, :1])
        moved, _ = centred(shapes, present)
        target, centre = centred(self.reference, present)
        if self.method != "translation":
            U, _, Vt = np.linalg.svd(moved.mT @ target)
            U[..., -1] *= (np.sign(np.linalg.det(U @ Vt)) * (-1 if reflect else 1))[:, None]
            moved = moved @ U @ Vt
        if self.method == "similarity":
            sizes = np.linalg.norm(moved, axis=(1, 2), keepdims=True)
            moved = moved * np.linalg.norm(target, axis=(1, 2), keepdims=True) / np.where(sizes, sizes, 1)
        return np.where(present, moved + centre, np.nan)


def centred(shapes: Array, present: np.ndarray) -> tuple[Array, Array]:
    """About the centre of the `present` points, with zero for the others; and that centre."""
    shapes = np.where(present, shapes, 0)
    centre = shapes.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    return np.where(present, shapes - centre, 0), centre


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
