"""Define flows and changes of pose, one after another, and what they do to points and volumes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.flow import Flow
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.motion import Motion
from ...shapes.alignment.procrustes import Alignment
from . import paths

_CHUNK = 2**14  # Points at a time: enough to outweigh the landmarks, and few enough to stay in cache


@dataclass(frozen=True)
class Deformation:
    parts: tuple[Flow | Motion, ...] = ()

    def __call__(self, points: Array) -> Array:
        for part in self.parts:
            points = part(points)
        return points

    def then(self, *parts: "Flow | Motion | Deformation") -> "Deformation":
        more = (x for part in parts for x in (part.parts if isinstance(part, Deformation) else [part]))
        return Deformation((*self.parts, *more))

    def inverse(self) -> "Deformation":
        return Deformation(tuple(part.inverse() for part in reversed(self.parts)))

    @property
    def flows(self) -> list[Flow]:
        return [part for part in self.parts if isinstance(part, Flow)]

    @property
    def mirrors(self) -> bool:
        return bool(np.prod([part.determinant for part in self.parts if isinstance(part, Motion)]) < 0)

    def carry(self, points: Array, pool: Pool = SERIAL, what: str = "") -> Array:
        """Move any number of points `(P, d)`. One that is NaN stays so."""
        parts = [points[start : start + _CHUNK] for start in range(0, len(points), _CHUNK)]
        return np.concatenate([points[:0], *pool.map(partial(_carry_present, self), parts, what)])

    def volume_change(self, points: Array, size: float, pool: Pool = SERIAL, what: str = "") -> Array:
        """Return `(P,)`: a small volume at each point, after over before. `size` is that of the shape."""
        step = 1e-6 * size
        d = points.shape[1]
        corners = points[:, None] + step * np.eye(d + 1, d, -1)
        moved = self.carry(corners.reshape(-1, d), pool, what).reshape(corners.shape)
        with np.errstate(invalid="ignore"):
            return np.linalg.det((moved[:, 1:] - moved[:, :1]) / step) * (-1 if self.mirrors else 1)


def _carry_present(deformation: Deformation, points: Array) -> Array:
    return np.where(np.isnan(points).any(1, keepdims=True), np.nan, deformation(np.nan_to_num(points)))


def grid_lines(shape: Array, cells: int = 14, fine: int = 3) -> list[Array]:
    """Return lines `(lines, points, 2)` across a flat shape, and up it.

    Its longer side has `cells`, of `fine` points each.
    """
    cell = np.ptp(shape, axis=0).max() / cells or 1.0
    counts = np.ceil(np.ptp(shape, axis=0) / cell + 1.5).astype(int)
    middle = (shape.min(0) + shape.max(0)) / 2
    axes = [mid + cell * np.linspace(-n / 2, n / 2, fine * n + 1) for mid, n in zip(middle, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1)
    return [points[::fine], points.swapaxes(0, 1)[::fine]]


def grid_volumes(places: Array) -> Array:
    """Return the signed volume of each cell of a grid, whose points have gone to `places` `(*grid, d)`."""
    volumes = np.empty(places.shape[:-1])
    d = places.shape[-1]
    for row in range(len(places)):  # A slice at a time, since the whole Jacobian is d times as large as the places.
        before = max(row - 1, 0)
        after = min(row + 1, len(places) - 1)
        within = [np.gradient(places[row], axis=axis) for axis in range(d - 1)]
        volumes[row] = np.linalg.det(np.stack([(places[after] - places[before]) / (after - before), *within], axis=-2))
    return volumes


@dataclass(frozen=True)
class LandmarkWarp:
    """Hold a deformation that is meant to take the landmarks `start` to `end`, both `(N, d)` and NaN where missing."""

    start: Array
    deformation: Deformation
    end: Array
    changes_frame: bool = False  # Whether the two ends are in different coordinates

    @classmethod
    def along(cls, flow: Flow, shape: Array | None = None) -> "LandmarkWarp":
        """Follow a flow from the template to the shape that it was aimed at, or else to wherever it ends."""
        model = flow.integrator.model
        deformation = Deformation((flow,))
        end = flow.landmarks
        if model.pose:
            placing = Alignment(model.pose.method, model.pose.reference if shape is None else shape).motion(end)
            deformation = deformation.then(placing)
            end = placing(end)
        return cls(model.template, deformation, end if shape is None else shape)

    def shifted(self, model: Model, move: Array) -> "LandmarkWarp":
        """Append the flow of an effect."""
        if not move.any():
            return self
        start = np.where(np.isnan(self.end), self.deformation(self.start), self.end)
        return LandmarkWarp(self.start, self.deformation.then(paths.drift(model, start, move)), self.end + move)

    def exact(self) -> "LandmarkWarp":
        """Append a spline, which takes the landmarks the rest of the way."""
        if not self.deformation.flows:
            return self
        return LandmarkWarp(
            self.start, self.deformation.then(paths.spline(self.deformation(self.start), self.end)), self.end
        )

    def placed(self, motion: Motion) -> "LandmarkWarp":
        """Put the end in other coordinates."""
        return LandmarkWarp(self.start, self.deformation.then(motion), motion(self.end), True)

    def in_place(self, method: str) -> "LandmarkWarp":
        """Align the end to the start."""
        back = Alignment(method, self.start).motion(self.end, self.deformation.mirrors)
        return replace(self.placed(back), changes_frame=False)

    def reversed(self) -> "LandmarkWarp":
        return LandmarkWarp(self.end, self.deformation.inverse(), self.start, self.changes_frame)

    def then(self, other: "LandmarkWarp") -> "LandmarkWarp":
        changes_frame = self.changes_frame or other.changes_frame
        return LandmarkWarp(self.start, self.deformation.then(other.deformation), other.end, changes_frame)

    @property
    def unmatched(self) -> Array:
        """Return `(N,)`: how far from its goal a passive point ends up that started on each landmark."""
        return np.linalg.norm(self.deformation.carry(self.start) - self.end, axis=1)

    def pose(self, method: str) -> Motion:
        """Return the change of pose from start to end that an alignment would find."""
        return Alignment(method, self.end).motion(self.start, self.deformation.mirrors)

    def motion(self, method: str) -> float:
        """Return how far the landmarks move beyond that change of pose, as a root mean square."""
        return float(np.sqrt(np.nanmean(np.sum((self.end - self.pose(method)(self.start)) ** 2, axis=1))))
