"""Cut a labelled structure out of an image of d dimensions, and find its surface."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from ...core.arrays import Array, Integers, Mask
from ..alignment.motion import Motion
from .surface import Surface, skimage_measure, unit_vectors

# A part whose box has more voxels is averaged over blocks, if its shape allows. A round bound on the cost, not tuned.
_MAX_VOXELS = 2**21

# A block counts as lying inside a part if so much of it is filled. A judgement.
_NEARLY_FULL = 0.9

# Blocks are too coarse if more than this share of those on the boundary hold a wall or a gap that they would lose. A
# judgement: the blocks at sharp corners, which every shape has, stay well under it.
_MAX_LOST_BLOCK_SHARE = 0.01

# The furthest that a surface is moved to enclose its voxels' volume, in voxels. A judgement: a ball of radius 2 needs
# about this much.
_MAX_VOLUME_OFFSET = 0.15

# A part runs out of its image if the outermost slice is over this share as wide as the next. The tip of a ball has at
# most 0.71.
_MIN_WIDTH_OF_NEXT_SLICE = 0.8

# That slice must also be over this share as wide as the widest, since a thin tip may be blunt. A judgement.
_MIN_WIDTH_OF_WIDEST_SLICE = 0.3

# The level at which the surface is drawn. At exactly a half, diagonal neighbours would be ambiguous.
_SURFACE_LEVEL = 0.499


@dataclass(frozen=True, eq=False)
class LabelRegion:
    """One labelled part of an image, on a grid that just holds it and has an empty layer all round."""

    occupancy: NDArray[np.float32]  # The share of each voxel of the grid that the part fills
    to_world: Motion  # From the grid's indices to physical coordinates
    touches_edge: Mask  # (2, d): whether the part reaches the first, and the last, slice of its image along each axis
    at_edge: Mask  # (2, d): whether it also ends abruptly there, as if the image had cut it
    volume: float  # That of the image's own voxels which the part fills, or in 2-D their area
    voxel_size: Array  # (d,): the lengths of the edges of the image's own voxels

    @classmethod
    def of(cls, occupancy: Mask | NDArray[np.float32], to_world: Motion) -> "LabelRegion | None":
        """Cut a part out of its image. Return None if no voxel is at least half filled.

        `occupancy` is a mask of the part, or the share of each voxel that it fills, from 0 to 1. `to_world` takes the
        image's indices to physical coordinates. A large region is averaged over blocks, unless it is too thin.
        """
        d = occupancy.ndim
        mask = np.asarray(occupancy if occupancy.dtype == bool else occupancy >= 0.5, bool)

        sections = [_cross_sections(mask, axis) for axis in range(d)]
        if not sections[0].any():
            return None
        first = np.array([np.flatnonzero(areas)[0] for areas in sections])
        last = np.array([np.flatnonzero(areas)[-1] for areas in sections])
        touches_edge = np.array([first == 0, last == np.array(mask.shape) - 1])
        runs_out_at_start = [_starts_abruptly(areas, d) for areas in sections]
        runs_out_at_end = [_starts_abruptly(areas[::-1], d) for areas in sections]
        at_edge = np.array([runs_out_at_start, runs_out_at_end])

        box = tuple(slice(start, stop) for start, stop in zip(first, last + 1, strict=True))
        occupancy = occupancy[box]
        block_size, shares = _coarsen(occupancy)

        # The grid starts at the centre of the empty block that comes before the first.
        origin = first + (block_size - 1) / 2 - block_size
        grid_to_image = Motion.of(block_size * np.eye(d), origin)
        volume = float(occupancy.sum(dtype=float) * abs(to_world.determinant))
        voxel_size = np.linalg.norm(to_world.linear, axis=1)
        return cls(
            shares,
            grid_to_image.then(to_world),
            touches_edge=touches_edge,
            at_edge=at_edge,
            volume=volume,
            voxel_size=voxel_size,
        )

    def extract_surface(self, closed: bool = True) -> Surface:
        """Return the region's boundary, in physical coordinates and facing outwards.

        It is the level set at one half, by marching cubes or squares, and encloses the volume of the voxels. Voxels
        that share an edge, or in 2-D a corner, are joined. Unless `closed`, the boundary is left open where the region
        runs out of its image.
        """
        grid_surface = self._level_set()
        if grid_surface.volume < 0:
            grid_surface = grid_surface.reverse_orientation()
        surface = self._restore_volume(grid_surface).transform(self.to_world)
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
        contours = measure.find_contours(self.occupancy, level, fully_connected="high")
        joined = Surface.of_parts([make_outline(contour[:-1], closed=True) for contour in contours])
        return Surface.of(joined.points, joined.cells)

    def _restore_volume(self, grid_surface: Surface) -> Surface:
        """Move the `_level_set`, which must face outwards, along its normals until it encloses the voxels' volume.

        Marching cubes cut the corners off, which costs a small organ a few per cent.
        """
        volume_gradients = grid_surface.summed_area_vectors() / grid_surface.dimension
        shortfall = self.occupancy.sum(dtype=float) - grid_surface.volume
        offset = shortfall / np.linalg.norm(volume_gradients, axis=1).sum()
        offset = np.clip(offset, -_MAX_VOLUME_OFFSET, _MAX_VOLUME_OFFSET)
        return grid_surface.with_points(grid_surface.points + offset * unit_vectors(volume_gradients))

    def _cells_within_image(self, grid_surface: Surface) -> Mask:
        """Tell which cells of the `_level_set` have no corner beyond the centres of the image's outermost voxels."""
        reaches_first, reaches_last = self.at_edge
        is_before_first = grid_surface.points < 1
        is_after_last = grid_surface.points > np.array(self.occupancy.shape) - 2
        is_beyond = ((is_before_first & reaches_first) | (is_after_last & reaches_last)).any(axis=1)
        return ~is_beyond[grid_surface.cells].any(axis=1)


def runs_out_of_image(regions: Sequence[LabelRegion]) -> bool:
    """Tell whether an organ, whose parts are these `regions` of one image, goes on beyond that image.

    An organ that touches every side of its image does not count, since that image was cropped to it.
    """
    is_cropped = np.any([region.touches_edge for region in regions], axis=0).all()
    return not is_cropped and any(region.at_edge.any() for region in regions)


def make_outline(points: Array, closed: bool) -> Surface:
    """Return the outline that joins the points `(P, 2)` in order. If `closed`, the last is joined to the first."""
    segment_count = len(points) if closed else len(points) - 1
    starts = np.arange(segment_count)
    ends = (starts + 1) % len(points)
    return Surface.of(points, np.column_stack([starts, ends]))


def _cross_sections(mask: Mask, axis: int) -> Integers:
    """Return the number of a mask's voxels in each slice along one axis."""
    other_axes = tuple(index for index in range(mask.ndim) if index != axis)
    return np.asarray(mask.sum(axis=other_axes))


def _starts_abruptly(sections: Integers, d: int) -> bool:
    """Tell whether a part of d dimensions, with these `sections` along an axis, is cut by its image's first slice.

    An image that was only cropped to the part holds its tip there, which is narrow and widens quickly.
    """
    if len(sections) < 2 or not sections[0]:
        return False
    widths = sections ** (1 / (d - 1))
    is_steep = widths[0] > _MIN_WIDTH_OF_NEXT_SLICE * widths[1]
    is_wide = widths[0] > _MIN_WIDTH_OF_WIDEST_SLICE * widths.max()
    return bool(is_steep and is_wide)


def _coarsen(occupancy: Mask | NDArray[np.float32]) -> tuple[int, NDArray[np.float32]]:
    """Average a part's box over blocks, as far as its size asks and its shape allows, and pad it with an empty layer.

    Return the number of voxels along a block's side, and the share of each block that the part fills.
    """
    largest_block = int(np.ceil((occupancy.size / _MAX_VOXELS) ** (1 / occupancy.ndim)))
    for block_size in range(largest_block, 1, -1):
        shares = np.pad(_block_means(occupancy, block_size), 1)
        if not _loses_thin_structures(shares):
            return block_size, shares
    return 1, np.pad(occupancy, 1).astype(np.float32)


def _loses_thin_structures(shares: NDArray[np.float32]) -> bool:
    """Tell whether blocks that are filled by these `shares` hold walls or gaps which are too thin for them.

    On the boundary of anything thick, a block that is partly filled has one neighbour that is nearly full and one that
    is nearly empty.
    """
    on_boundary = (shares > 0) & (shares < 1)
    is_near_inside = maximum_filter(shares >= _NEARLY_FULL, size=3)
    is_near_outside = maximum_filter(shares <= 1 - _NEARLY_FULL, size=3)
    is_lost = on_boundary & ~(is_near_inside & is_near_outside)
    return bool(is_lost.sum() > _MAX_LOST_BLOCK_SHARE * on_boundary.sum())


def _block_means(mask: Mask | NDArray[np.float32], block_size: int) -> NDArray[np.float32]:
    """Average a mask over cubes of `block_size` voxels a side. What a cube has beyond the mask counts as empty."""
    block_counts = [-(-length // block_size) for length in mask.shape]  # Rounded up
    sums = np.zeros(block_counts, np.float32)

    for offset in np.ndindex((block_size,) * mask.ndim):
        # The voxel at this offset within each block. The last block along an axis may lack it.
        voxels = mask[tuple(slice(start, None, block_size) for start in offset)]
        sums[tuple(slice(length) for length in voxels.shape)] += voxels
    return sums / block_size**mask.ndim
