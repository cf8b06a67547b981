"""Cut a labelled structure out of an image of d dimensions, and find its surface."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array, Indices, Mask
from ..alignment.motion import Motion
from .surface import Surface, skimage_measure

# The most voxels in the box round a part. A larger box is averaged over blocks. A round bound on the cost, not tuned.
_MAX_VOXELS = 2**21

# The level at which the surface is drawn. At exactly a half, diagonal neighbours would be ambiguous.
_SURFACE_LEVEL = 0.499


@dataclass(frozen=True, eq=False)
class LabelRegion:
    """One labelled part of an image, on a grid that just holds it and has an empty layer all round."""

    occupancy: NDArray[np.float32]  # The share of each voxel of the grid that the part fills
    to_world: Motion  # From the grid's indices to physical coordinates
    at_edge: Mask  # (2, d): whether the part reaches the first, and the last, voxel of its image along each axis
    volume: float  # That of the image's own voxels which the part fills, or in 2-D their area
    voxel_size: Array  # (d,): the lengths of the edges of the image's own voxels

    @classmethod
    def of(cls, occupancy: Mask | NDArray[np.float32], to_world: Motion) -> "LabelRegion | None":
        """Cut a part out of its image. Return None if no voxel is at least half filled.

        `occupancy` is a mask of the part, or the share of each voxel that it fills, from 0 to 1. `to_world` takes the
        image's indices to physical coordinates. A large region is averaged over blocks of voxels.
        """
        d = occupancy.ndim
        mask = np.asarray(occupancy if occupancy.dtype == bool else occupancy >= 0.5, bool)

        occupied = [_occupied_indices(mask, axis) for axis in range(d)]
        if not len(occupied[0]):
            return None
        first = np.array([indices[0] for indices in occupied])
        last = np.array([indices[-1] for indices in occupied])
        at_edge = np.array([first == 0, last == np.array(mask.shape) - 1])

        box = tuple(slice(start, stop) for start, stop in zip(first, last + 1, strict=True))
        occupancy = occupancy[box]
        block_size = int(np.ceil((occupancy.size / _MAX_VOXELS) ** (1 / d)))
        shares = np.pad(_block_means(occupancy, block_size), 1)

        # The grid starts at the centre of the empty block that comes before the first.
        origin = first + (block_size - 1) / 2 - block_size
        grid_to_image = Motion.of(block_size * np.eye(d), origin)
        volume = float(occupancy.sum(dtype=float) * abs(to_world.determinant))
        voxel_size = np.linalg.norm(to_world.linear, axis=1)
        return cls(shares, grid_to_image.then(to_world), at_edge, volume, voxel_size)

    def extract_surface(self, closed: bool = True) -> Surface:
        """Return the region's boundary, in physical coordinates and facing outwards.

        It is the level set at one half, by marching cubes or squares. Unless `closed`, the boundary is left open where
        the region reaches the edge of its image.
        """
        grid_surface = self._level_set()
        surface = grid_surface.with_points(self.to_world(grid_surface.points))
        faces_outwards = surface.volume > 0
        if not faces_outwards:
            surface = surface.reverse_orientation()
        if closed:
            return surface

        is_within_image = self._cells_within_image(grid_surface)
        if not is_within_image.any():
            return surface
        return surface.take(is_within_image)

    def _level_set(self) -> Surface:
        """Return the boundary in the grid's indices. It may face either way."""
        measure = skimage_measure()
        level = min(_SURFACE_LEVEL, self.occupancy.max() / 2)
        if self.occupancy.ndim == 3:
            points, triangles, _, _ = measure.marching_cubes(self.occupancy, level, allow_degenerate=True)
            return Surface.of(points, triangles)

        # A contour ends with its first point again.
        contours = [make_outline(contour[:-1], closed=True) for contour in measure.find_contours(self.occupancy, level)]
        joined = Surface.of_parts(contours)
        return Surface.of(joined.points, joined.cells)

    def _cells_within_image(self, grid_surface: Surface) -> Mask:
        """Tell which cells of the `_level_set` have no corner beyond the centres of the image's outermost voxels."""
        reaches_first, reaches_last = self.at_edge
        is_before_first = grid_surface.points < 1
        is_after_last = grid_surface.points > np.array(self.occupancy.shape) - 2
        is_beyond = ((is_before_first & reaches_first) | (is_after_last & reaches_last)).any(axis=1)
        return ~is_beyond[grid_surface.cells].any(axis=1)


def make_outline(points: Array, closed: bool) -> Surface:
    """Return the outline that joins the points `(P, 2)` in order. If `closed`, the last is joined to the first."""
    segment_count = len(points) if closed else len(points) - 1
    starts = np.arange(segment_count)
    ends = (starts + 1) % len(points)
    return Surface.of(points, np.column_stack([starts, ends]))


def _occupied_indices(mask: Mask, axis: int) -> Indices:
    """Return the positions along one axis at which the mask has any voxel."""
    other_axes = tuple(index for index in range(mask.ndim) if index != axis)
    return np.flatnonzero(mask.any(axis=other_axes))


def _block_means(mask: Mask | NDArray[np.float32], block_size: int) -> NDArray[np.float32]:
    """Average a mask over cubes of `block_size` voxels a side. What a cube has beyond the mask counts as empty."""
    block_counts = [-(-length // block_size) for length in mask.shape]  # Rounded up
    sums = np.zeros(block_counts, np.float32)

    for offset in np.ndindex((block_size,) * mask.ndim):
        # The voxel at this offset within each block. The last block along an axis may lack it.
        voxels = mask[tuple(slice(start, None, block_size) for start in offset)]
        sums[tuple(slice(length) for length in voxels.shape)] += voxels
    return sums / block_size**mask.ndim
