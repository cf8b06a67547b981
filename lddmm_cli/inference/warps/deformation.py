"""Chain flows and changes of pose into deformations of space, and find what those do to points, grids and volumes.

A `Deformation` is only a map of points. A `LandmarkWarp` is one together with the landmarks that it is meant to start
from and to end at.
"""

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

# How many points are carried at a time: enough to outweigh the landmarks, and few enough to stay in cache. A round
# number, not tuned.
_POINTS_PER_CHUNK = 2**14
# The step of the finite differences for a Jacobian, as a share of the shape's size. A round number, not tuned.
_DIFFERENCE_STEP = 1e-6
# The fewest cells by which a drawn grid is wider than its shape, over both sides together. Chosen for looks.
_GRID_MARGIN_CELLS = 1.5


@dataclass(frozen=True)
class Deformation:
    """Represent a smooth and invertible map of space, as a chain of flows and affine motions."""

    parts: tuple[Flow | Motion, ...] = ()  # In the order in which they act. With none, the map is the identity.

    def __call__(self, points: Array) -> Array:
        """Return where finite points `(P, d)` go, moving them all at once."""
        for part in self.parts:
            points = part(points)
        return points

    def then(self, *later_maps: "Flow | Motion | Deformation") -> "Deformation":
        """Return the deformation that applies this one first, and then each of the `later_maps` in turn."""
        parts = list(self.parts)
        for later_map in later_maps:
            if isinstance(later_map, Deformation):
                parts.extend(later_map.parts)
            else:
                parts.append(later_map)
        return Deformation(tuple(parts))

    def inverse(self) -> "Deformation":
        """Return the deformation that undoes this one."""
        return Deformation(tuple(part.inverse() for part in reversed(self.parts)))

    @property
    def flows(self) -> list[Flow]:
        """Return the parts that are flows of a model, and not affine motions, in order."""
        return [part for part in self.parts if isinstance(part, Flow)]

    @property
    def has_reflection(self) -> bool:
        """Tell whether the deformation turns a shape into its mirror image. Only its affine motions can do that."""
        determinants = [part.determinant for part in self.parts if isinstance(part, Motion)]
        return bool(np.prod(determinants) < 0)

    def carry(self, points: Array, pool: Pool = SERIAL, progress_label: str = "") -> Array:
        """Return where any number of points `(P, d)` go, moving them in chunks. A point that is NaN stays so.

        The `pool` reports its progress under `progress_label`, unless that is empty.
        """
        starts = range(0, len(points), _POINTS_PER_CHUNK)
        tasks = [points[start : start + _POINTS_PER_CHUNK] for start in starts]
        moved_chunks = pool.map(partial(_carry_present_points, self), tasks, progress_label)

        # The empty array gives the result its shape if there are no points.
        return np.concatenate([points[:0], *moved_chunks])

    def volume_change(self, points: Array, size: float, pool: Pool = SERIAL, progress_label: str = "") -> Array:
        """Return `(P,)`: the factor by which a small volume at each of the points `(P, d)` grows.

        This is the Jacobian's determinant, by forward differences. A reflection does not change its sign, so it is
        negative only where space folds. `size` is a typical length of the shape, which sets the differences' step. The
        `pool` reports its progress under `progress_label`, unless that is empty.
        """
        d = points.shape[1]
        step = _DIFFERENCE_STEP * size

        # Each point is the first corner of a tiny simplex, whose other corners lie one step along each axis.
        offsets = step * np.eye(d + 1, d, k=-1)
        corners = points[:, None] + offsets
        moved_corners = self.carry(corners.reshape(-1, d), pool, progress_label).reshape(corners.shape)

        orientation = -1 if self.has_reflection else 1
        with np.errstate(invalid="ignore"):
            jacobians = (moved_corners[:, 1:] - moved_corners[:, :1]) / step
            return np.linalg.det(jacobians) * orientation


def _carry_present_points(deformation: Deformation, points: Array) -> Array:
    """Deform points `(P, d)`, and return NaN for each that has a NaN coordinate."""
    is_missing = np.isnan(points).any(1, keepdims=True)
    moved_points = deformation(np.nan_to_num(points))
    return np.where(is_missing, np.nan, moved_points)


def grid_lines(shape: Array, cells: int = 14, points_per_cell: int = 3) -> list[Array]:
    """Return the horizontal and the vertical lines of a square grid that covers a flat shape `(N, 2)` with a margin.

    Each of the two arrays is `(lines, points, 2)`. The shape's longer side spans so many `cells`. A line has
    `points_per_cell` points in each cell, so that it can be drawn as a curve once it is deformed.
    """
    extent = np.ptp(shape, axis=0)
    cell_size = extent.max() / cells
    if cell_size == 0:
        cell_size = 1.0
    cell_counts = np.ceil(extent / cell_size + _GRID_MARGIN_CELLS).astype(int)
    centre = (shape.min(0) + shape.max(0)) / 2

    axes = []
    for middle, count in zip(centre, cell_counts, strict=True):
        offsets_in_cells = np.linspace(-count / 2, count / 2, points_per_cell * count + 1)
        axes.append(middle + cell_size * offsets_in_cells)
    points = np.stack(np.meshgrid(*axes), axis=-1)

    horizontal_lines = points[::points_per_cell]
    vertical_lines = points.swapaxes(0, 1)[::points_per_cell]
    return [horizontal_lines, vertical_lines]


def grid_volumes(places: Array) -> Array:
    """Return `(*grid,)`: the signed volume of a cell at each point of a grid that has been moved to `places`.

    `places` is `(*grid, d)`. The volume is the determinant of their Jacobian in the grid's indices, by central
    differences, which are one-sided at the edges.
    """
    d = places.shape[-1]
    last_row = len(places) - 1
    volumes = np.empty(places.shape[:-1])

    # A slice at a time, since the whole Jacobian is d times as large as the places.
    for row in range(len(places)):
        before = max(row - 1, 0)
        after = min(row + 1, last_row)
        across_slices = (places[after] - places[before]) / (after - before)
        within_slice = [np.gradient(places[row], axis=axis) for axis in range(d - 1)]
        jacobians = np.stack([across_slices, *within_slice], axis=-2)
        volumes[row] = np.linalg.det(jacobians)
    return volumes


@dataclass(frozen=True)
class LandmarkWarp:
    """Hold a deformation that is meant to take one set of landmarks to another.

    It need not do so exactly, since a landmark's own variation and its observation error move no other point.
    """

    start: Array  # (N, d): the landmarks before the warp; NaN where missing
    deformation: Deformation  # The map of all space
    end: Array  # (N, d): where they are meant to go; NaN where missing
    changes_frame: bool = False  # Whether the two ends are in different coordinates

    @classmethod
    def from_flow(cls, flow: Flow, shape: Array | None = None) -> "LandmarkWarp":
        """Return the warp that follows a flow from its model's template to the `shape` `(N, d)` that it was aimed at.

        Without a shape, the warp ends wherever the flow takes the landmarks. If the model integrates the pose out, a
        last motion aligns the flow's end to the shape, or else to the model's reference.
        """
        model = flow.integrator.model
        deformation = Deformation((flow,))
        end = flow.end_landmarks
        if model.pose:
            reference = model.pose.reference if shape is None else shape
            aligning_motion = Alignment(model.pose.method, reference).find_motion(end)
            deformation = deformation.then(aligning_motion)
            end = aligning_motion(end)
        if shape is not None:
            end = shape
        return cls(model.template, deformation, end)

    def with_effect(self, model: Model, displacement: Array) -> "LandmarkWarp":
        """Return this warp followed by the model's flow for an effect, which moves its end by `displacement` `(N, d)`.

        A landmark that is missing at the end joins that flow from wherever this warp takes it.
        """
        if not displacement.any():
            return self
        completed_end = np.where(np.isnan(self.end), self.deformation(self.start), self.end)
        effect_flow = paths.effect_path(model, completed_end, displacement)
        return LandmarkWarp(self.start, self.deformation.then(effect_flow), self.end + displacement)

    def with_exact_landmarks(self) -> "LandmarkWarp":
        """Return this warp followed by a spline flow, which takes the landmarks the rest of the way to `end`.

        A warp that has no flow is returned as it is.
        """
        if not self.deformation.flows:
            return self
        reached = self.deformation(self.start)
        spline_flow = paths.spline_path(reached, self.end)
        return LandmarkWarp(self.start, self.deformation.then(spline_flow), self.end)

    def with_change_of_frame(self, motion: Motion) -> "LandmarkWarp":
        """Return this warp followed by an affine motion, which puts its end in other coordinates."""
        return LandmarkWarp(self.start, self.deformation.then(motion), motion(self.end), changes_frame=True)

    def without_change_of_pose(self, method: str) -> "LandmarkWarp":
        """Return this warp followed by the motion that aligns its end to its start, so that only the shape changes.

        `method` is the kind of alignment, such as "rigid". Any reflection in the warp is undone too.
        """
        alignment = Alignment(method, self.start)
        motion_back = alignment.find_motion(self.end, self.deformation.has_reflection)
        return replace(self.with_change_of_frame(motion_back), changes_frame=False)

    def inverse(self) -> "LandmarkWarp":
        """Return the inverse warp, which goes from `end` to `start`."""
        return LandmarkWarp(self.end, self.deformation.inverse(), self.start, self.changes_frame)

    def then(self, next_warp: "LandmarkWarp") -> "LandmarkWarp":
        """Return this warp followed by another, which should start where this one ends."""
        return LandmarkWarp(
            start=self.start,
            deformation=self.deformation.then(next_warp.deformation),
            end=next_warp.end,
            changes_frame=self.changes_frame or next_warp.changes_frame,
        )

    @property
    def landmark_misses(self) -> Array:
        """Return `(N,)`: how far from each landmark of `end` the deformation leaves that of `start`; NaN if missing."""
        reached = self.deformation.carry(self.start)
        return np.linalg.norm(reached - self.end, axis=1)

    def pose_change(self, method: str) -> Motion:
        """Return the motion that best aligns `start` to `end`, for a `method` of alignment such as "rigid".

        It includes a reflection if the deformation has one.
        """
        alignment = Alignment(method, self.end)
        return alignment.find_motion(self.start, self.deformation.has_reflection)

    def rms_motion(self, method: str) -> float:
        """Return the root mean square distance from `start` to `end`, once `start` is aligned to `end` by `method`."""
        aligned_start = self.pose_change(method)(self.start)
        squared_distances = np.sum((self.end - aligned_start) ** 2, axis=1)
        return float(np.sqrt(np.nanmean(squared_distances)))
