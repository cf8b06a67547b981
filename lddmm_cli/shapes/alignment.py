"""Generalised Procrustes alignment, without reflection. Missing landmarks are NaN and take no part."""

from dataclasses import dataclass

import numpy as np

from ..core.model import Array, radius

METHODS = ("none", "translation", "rigid", "similarity")
_FLAT = 0.1  # Of the scatter in height that shapes of one size have: what rounding and aligning again may leave


@dataclass(frozen=True)
class Motion:
    """The affine map that takes `origin` to `centre`, and a row vector v to `v @ linear`."""

    origin: Array
    linear: Array
    centre: Array

    @classmethod
    def of(cls, linear: Array, offset: Array | float = 0.0) -> "Motion":
        return cls(np.zeros(len(linear)), linear, offset + np.zeros(len(linear)))

    def __call__(self, points: Array) -> Array:
        return (points - self.origin) @ self.linear + self.centre

    def inverse(self) -> "Motion":
        return Motion(self.centre, np.linalg.inv(self.linear).astype(float), self.origin)

    def then(self, other: "Motion") -> "Motion":
        return Motion(self.origin, self.linear @ other.linear, other(self.centre))

    @property
    def determinant(self) -> float:
        return float(np.linalg.det(self.linear))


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
        return np.where(self._present(leaders), Motion(*self._motions(leaders, reflect))(shapes), np.nan)

    def motion(self, shape: Array, mirrored: bool = False) -> Motion:
        """The one that aligns a shape `(N, d)`, after changing the sign of its x if it is `mirrored`."""
        hand = Motion.of(np.diag([-1.0 if mirrored else 1.0, 1.0, 1.0][: shape.shape[1]]))
        if self.method == "none":
            return hand
        origin, linear, centre = self._motions(hand(shape)[None], False)
        return hand.then(Motion(origin[0, 0], linear[0], centre[0, 0]))

    def _present(self, shapes: Array) -> np.ndarray:
        return ~np.isnan(shapes[..., :1] + self.reference[:, :1])

    def _motions(self, shapes: Array, reflect: bool) -> tuple[Array, Array, Array]:
        """The parts of each one's `Motion`."""
        present = self._present(shapes)
        (own, origin), (target, centre) = centred(shapes, present), centred(self.reference, present)
        linear = np.eye(shapes.shape[2])[None]
        if self.method != "translation":
            U, _, Vt = np.linalg.svd(own.mT @ target)
            U[..., -1] *= (np.sign(np.linalg.det(U @ Vt)) * (-1 if reflect else 1))[:, None]
            linear = U @ Vt
        if self.method == "similarity":
            sizes = np.linalg.norm(own, axis=(1, 2), keepdims=True)
            linear = linear * np.linalg.norm(target, axis=(1, 2), keepdims=True) / np.where(sizes, sizes, 1)
        return origin, linear, centre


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
