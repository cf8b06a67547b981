"""Find the surfaces of the labels in an image, and how well other surfaces overlap them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Mask
from ..alignment.motion import Motion
from .surface import Surface, skimage_measure

_MOST_VOXELS = 2**21  # In the box round a part. A larger one is averaged over blocks.


@dataclass(frozen=True, eq=False)
class Region:
    """Hold the share of each voxel that a part fills, on a grid that is empty at its edges."""

    filled: np.ndarray
    to_world: Motion
    at_edge: Mask  # (2, d): whether it reaches the first and the last voxel of its image, along each axis

    @classmethod
    def of(cls, image: np.ndarray, labels: Sequence[float], to_world: Motion) -> "Region | None":
        """Cut out the voxels that have one of the `labels`, if any do."""
        d = image.ndim
        mask = image == labels[0]
        for label in labels[1:]:
            mask |= image == label
        spans = [np.flatnonzero(mask.any(tuple(x for x in range(d) if x != axis))) for axis in range(d)]
        if not len(spans[0]):
            return None
        at_edge = np.transpose([(x[0] == 0, x[-1] == size - 1) for x, size in zip(spans, mask.shape, strict=True)])
        mask = mask[tuple(slice(x[0], x[-1] + 1) for x in spans)]
        block = int(np.ceil((mask.size / _MOST_VOXELS) ** (1 / d)))
        corner = np.array([x[0] for x in spans]) + (block - 1) / 2 - block
        filled = np.pad(_block_means(mask, block), 1)
        return cls(filled, Motion.of(block * np.eye(d), corner).then(to_world), at_edge)

    def surface(self, closed: bool = True) -> Surface:
        """Find the level set at one half, by marching cubes or squares. Unless `closed`, it ends with its image."""
        measure = skimage_measure()
        level = min(0.499, self.filled.max() / 2)  # At exactly a half, diagonal neighbours would be ambiguous.
        if self.filled.ndim == 3:
            found = Surface.of(*measure.marching_cubes(self.filled, level, allow_degenerate=True)[:2])
        else:
            contours = Surface.of_parts([outline(x[:-1], True) for x in measure.find_contours(self.filled, level)])
            found = Surface.of(contours.points, contours.cells)
        low = found.points < 1
        high = found.points > np.array(self.filled.shape) - 2
        within = ~(low & self.at_edge[0] | high & self.at_edge[1]).any(1)[found.cells].any(1)
        found = found.at(self.to_world(found.points))
        found = found if found.volume > 0 else found.reversed()
        return found if closed or not within.any() else found.take(within)


def outline(points: np.ndarray, closed: bool) -> Surface:
    starts = np.arange(len(points) if closed else len(points) - 1)
    return Surface.of(points, np.column_stack([starts, (starts + 1) % len(points)]))


def _block_means(mask: Mask, block: int) -> np.ndarray:
    sums = np.zeros([-(-size // block) for size in mask.shape], np.float32)
    for offset in np.ndindex((block,) * mask.ndim):
        part = mask[tuple(slice(first, None, block) for first in offset)]
        sums[tuple(map(slice, part.shape))] += part
    return sums / block**mask.ndim
