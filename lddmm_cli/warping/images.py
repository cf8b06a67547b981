"""Carry an image through a deformation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.warps.deformation import Deformation, LandmarkWarp, grid_volumes
from ..inference.warps.resampling import looks_labelled, resampled
from ..io.memory import require_memory
from ..io.objects.images import Grid, Image, Picture, Scan, map_ending, require_image_output, write_image, write_map
from ..io.objects.images.nifti import Nifti
from ..io.objects.points import Points
from ..io.origins import DOWN, NEGATED, UP, Origin
from ..io.results.file import ResultFile
from ..notices import note, warn
from ..shapes.alignment.motion import Motion
from .warper import Handling, Warper, log_spread, present

_BYTES = 100.0  # For each pixel, all told; and 24 more for each of its values
_HUDDLED = 0.05  # Of an image's size: landmarks that span less are likely in other units.


class ImageWarper(Warper):
    """Each pixel of the output is carried backwards, and takes the value that it finds there."""

    def __init__(
        self,
        image: Image,
        like: Image | Points,
        ends: Callable[[], tuple[Origin, Origin]],
        path: Path,
        result: ResultFile,
        handling: Handling,
        pool: Pool,
    ) -> None:
        """The `ends` say how a picture's pixels lie among the landmarks at the start and at the goal."""
        super().__init__(image.system, path, result, handling, pool)
        self.picture = isinstance(image, Picture)
        if not isinstance(like, Image) or isinstance(like, Picture) != self.picture:
            raise InputError(
                f"--like {handling.like} must be {'a picture' if self.picture else 'a scan'}, as {path} is"
            )
        if handling.form and not (isinstance(image, Nifti) or isinstance(like, Nifti)):
            raise InputError(f"--form is for NIfTI, and {path} is not")
        for x in image, like:
            if len(x.grid.shape) != self.d or min(x.grid.shape) < 2:
                raise InputError(f"{x.path} is {' by '.join(map(str, x.grid.shape))}, and the model is {self.d}-D")
            room = math.prod(map(float, x.grid.shape)) * (_BYTES + 24.0 * image.values.shape[-1])
            require_memory(room, f"warping {path}", "Crop it, or make it coarser")
        self.image = image
        self.like = like
        if isinstance(image, Scan) and isinstance(like, Scan):
            if handling.pixel_size or handling.y_up is not None:
                raise InputError(
                    f"--pixel-size, --y-up and --y-down are for pictures. {path} says where its voxels lie"
                )
            self.source = _moved(image.grid, self.flip)
            self.target = _moved(like.grid_in(image.volume.system), self.flip)
            self.to_file = self.flip
        else:
            self._place_pictures(*(_overridden(x, handling) for x in ends()))
        automatic = image.labelled or looks_labelled(image.values)
        self.nearest = handling.interpolation == "nearest" if handling.interpolation else automatic
        size = " x ".join(map(str, image.grid.shape[:: -1 if self.picture else 1]))
        how = "as labels, by nearest neighbour" if self.nearest else "interpolated"
        self.description = f"an image of {size}, {how}"

    def _place_pictures(self, start: Origin, goal: Origin) -> None:
        self.source, self.target = _among_landmarks(self.image.grid, start), _among_landmarks(self.like.grid, goal)
        # The output's calibration is that of `like`, or else the picture's own for pixels of the goal's size.
        self.to_file = Motion.of(np.eye(2) / (goal if self.handling.like else start).pixel_size)
        if start.pixel_size != 1 or start.y_axis in (UP, NEGATED):
            other = f" ({goal.pixel_size:.6g} in the output)" if goal.pixel_size != start.pixel_size else ""
            y = {UP: "counts from the bottom", NEGATED: "is negative downwards"}.get(
                start.y_axis, "counts from the top"
            )
            note(f"a pixel is {start.pixel_size:.6g} in the landmarks' unit{other}, and y {y}")

    def require_writable(self, output: Path) -> None:
        require_image_output(self.image, output, self.like)

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        return [self._beside(output, x + map_ending(output)) for x in (".volume", ".log_volume_sd")[: 1 + with_spread]]

    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        hint = "--pixel-size and --y-up" if self.picture else "its units, and RAS against LPS (--space)"
        self._warn_if_elsewhere(lost := _outside(self.source, warp.start), hint)
        self._warn_if_huddled(warp.start, hint)
        grid = self.target
        if warp.changes_frame and not (self.picture or self.handling.like):  # So that nothing is cut off
            grid = _moved(grid, warp.pose(self.method))
        if (leaving := _outside(grid, warp.end).sum() - lost.sum()) > 0:
            warn(f"{leaving} landmarks end up beyond the output's edge. Give --keep-pose, or a larger image as --like")
        indices = self._origins(warp, grid)
        values = resampled(self.image.values, indices, self.nearest).reshape(*grid.shape, -1)
        write_image(self.image, output, values, written := _moved(grid, self.to_file), self.like)
        if not self.handling.volume:
            return [output], None
        maps = [self._change(indices, grid)]
        maps += [log_spread(self._change(self._origins(x, grid), grid) for x in others)] if others else []
        files = self.volume_files(output, bool(others))
        for file, found in zip(files, maps, strict=True):
            write_map(self.image, file, found, written, self.like)
        return [output, *files], maps[0]

    def _warn_if_huddled(self, landmarks: Array, hint: str) -> None:
        extent = np.ptp(self.source.to_world.inverse()(present(landmarks)), axis=0).max()
        if len(present(landmarks)) > 1 and extent < max(_HUDDLED * min(self.source.shape), 2):
            warn(f"the landmarks span only {extent:.2g} pixels of {self.path}, so it is hardly deformed. Check {hint}")

    def _origins(self, warp: LandmarkWarp, grid: Grid) -> Array:
        """Return `(P, d)`: where in the image each pixel of the grid comes from."""
        back = Deformation((grid.to_world,)).then(warp.deformation.inverse(), self.source.to_world.inverse())
        return back.carry(np.indices(grid.shape, float).reshape(self.d, -1).T, self.pool, "warping")

    def _change(self, origins: Array, grid: Grid) -> Array:
        cells = grid_volumes(origins.reshape(*grid.shape, self.d)) * self.source.to_world.determinant
        return np.abs(grid.to_world.determinant) / np.maximum(np.abs(cells), 1e-300)


def _moved(grid: Grid, motion: Motion) -> Grid:
    return replace(grid, to_world=grid.to_world.then(motion))


def _overridden(origin: Origin, handling: Handling) -> Origin:
    y_axis = origin.y_axis if handling.y_up is None else UP if handling.y_up else DOWN
    return origin._replace(pixel_size=handling.pixel_size or origin.pixel_size, y_axis=y_axis)


def _among_landmarks(grid: Grid, origin: Origin) -> Grid:
    """Place a picture's pixels in the coordinates of landmarks that were digitised on it."""
    sign = -1.0 if origin.y_axis in (UP, NEGATED) else 1.0
    top = grid.shape[0] - 1 if origin.y_axis == UP else 0
    return _moved(grid, Motion.of(origin.pixel_size * np.diag([1, sign]), origin.pixel_size * np.array([0, top])))


def _outside(grid: Grid, landmarks: Array) -> np.ndarray:
    indices = grid.to_world.inverse()(present(landmarks))
    return ((indices < -0.5) | (indices > np.array(grid.shape) - 0.5)).any(1)
