"""Carry an image through a deformation.

A *scan* says where its voxels lie. A *picture* does not, so it is placed by how the landmarks were digitised on it.
Either way, each of the output's P pixels is carried backwards, and takes the value that it finds in the image.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array, Mask
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.warps.deformation import Deformation, LandmarkWarp, grid_volumes
from ..inference.warps.resampling import is_label_image, resample_image
from ..io.memory import require_memory
from ..io.objects.images import (
    Grid,
    Image,
    Picture,
    Scan,
    choose_map_ending,
    require_image_output,
    write_image,
    write_map,
)
from ..io.objects.images.nifti import Nifti
from ..io.objects.points import Points
from ..io.origins import Y_DOWN, Y_NEGATED, Y_UP, Origin
from ..io.results.file import ResultFile
from ..notices import note, warn
from ..shapes.alignment.motion import Motion
from .warper import COORDINATES_HINT, ObjectOptions, Warper, drop_missing_landmarks, log_standard_deviation

# The memory that warping takes for each pixel, besides its values. A round estimate.
_BYTES_PER_PIXEL = 100.0
# The further memory for each of a pixel's values. An estimate too.
_BYTES_PER_VALUE = 24.0
# Landmarks that span less than this share of an image's shortest side are likely in other units. A judgement.
_MIN_SPAN_SHARE = 0.05
# So are landmarks that span fewer pixels than this, however small the image. A judgement.
_MIN_SPAN_PIXELS = 2
# A cell's volume is raised to this, so that it can be divided by.
_MIN_CELL_VOLUME = 1e-300
# For each dimension of space, how many components a vector, a symmetric tensor and a matrix can have
_COMPONENT_COUNTS = {2: (2, 3, 4), 3: (3, 6, 9)}


class ImageWarper(Warper):
    """Deform a picture or a scan, by carrying each pixel of the output backwards to find its value."""

    # The next two grids are placed in the landmarks' coordinates.
    _image_grid: Grid  # The image's own pixels, where the warp starts
    _output_grid: Grid  # The output's pixels, where the warp ends
    _to_file: Motion  # From the landmarks' coordinates to those that the output's header has

    def __init__(
        self,
        image: Image,
        like: Image | Points,
        find_origins: Callable[[], tuple[Origin, Origin]],
        path: Path,
        result: ResultFile,
        handling: ObjectOptions,
        pool: Pool,
    ) -> None:
        """Check that an image can be warped by the `result`'s model, and place its pixels among the landmarks.

        Parameters
        ----------
        image
            The picture or the scan that was read from `path`.
        like
            The object whose grid the output takes, which may be the image itself. It must be an image of the same kind.
        find_origins
            Returns how a picture's pixels lie among the landmarks where the warp starts, and where it ends. It is not
            called for a scan.
        """
        super().__init__(image.system, path, result, handling, pool)
        self._is_picture = isinstance(image, Picture)
        if not isinstance(like, Image) or isinstance(like, Picture) != self._is_picture:
            kind = "a picture" if self._is_picture else "a scan"
            raise InputError(f"--like {handling.like} must be {kind}, as {path} is")
        if handling.form and not isinstance(image, Nifti) and not isinstance(like, Nifti):
            raise InputError(f"--form is for NIfTI, and {path} is not")

        self._image = image
        self._like = like
        self._require_usable_grid(image)
        self._require_usable_grid(like)

        if isinstance(image, Scan) and isinstance(like, Scan):
            _refuse_directed_values(image)
            self._place_scans(image, like)
        else:
            start, end = find_origins()
            self._place_pictures(_override_origin(start, handling), _override_origin(end, handling))

        is_label_map = image.has_labels or is_label_image(image.values)
        if handling.interpolation:
            self._uses_nearest = handling.interpolation == "nearest"
        else:
            self._uses_nearest = is_label_map
        self.description = self._describe()

    def require_writable(self, output: Path) -> None:
        """Refuse an `output` in whose format this image cannot be written."""
        require_image_output(self._image, output, self._like)

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        """Return the image beside `output` for the change of volume, and if `with_spread` another for its spread."""
        ending = choose_map_ending(output)
        files = [self._with_ending(output, ".volume" + ending)]
        if with_spread:
            files.append(self._with_ending(output, ".log_volume_sd" + ending))
        return files

    def warp_and_write(
        self, warp: LandmarkWarp, bridge_warps: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        """Resample the image by `warp`, and write it. Return the files, and each pixel's change of volume or None.

        If that change was asked for, it is written as a further image, and so is its spread over any `bridge_warps`.
        """
        self._warn_of_misplaced_start(warp.start)
        grid = self._output_grid
        if warp.changes_frame and not self._is_picture and not self.handling.like:
            # A scan's grid follows the change of pose, so that nothing is cut off.
            grid = _move_grid(grid, warp.pose_change(self.alignment_method))
        self._warn_if_landmarks_leave(warp, grid)

        source_indices = self._trace_back(warp, grid)
        values = resample_image(self._image.values, source_indices, self._uses_nearest).reshape(*grid.shape, -1)
        file_grid = _move_grid(grid, self._to_file)
        write_image(self._image, output, values, grid=file_grid, like=self._like)
        if not self.handling.volume:
            return [output], None

        volume_change = self._volume_change(source_indices, grid)
        maps = [volume_change]
        if bridge_warps:
            # A generator, so that only one of these images is in memory at a time.
            bridge_changes = (self._volume_change(self._trace_back(bridge, grid), grid) for bridge in bridge_warps)
            maps.append(log_standard_deviation(bridge_changes))

        files = self.volume_files(output, with_spread=bool(bridge_warps))
        for file, map_values in zip(files, maps, strict=True):
            write_map(self._image, file, map_values, grid=file_grid, like=self._like)
        return [output, *files], volume_change

    def _require_usable_grid(self, image: Image) -> None:
        """Refuse an image whose grid has another dimension than the model, or is too large for the memory."""
        shape = image.grid.shape
        if len(shape) != self.d or min(shape) < 2:
            size = " by ".join(map(str, shape))
            raise InputError(f"{image.path} is {size}, and the model is {self.d}-D")

        pixel_count = math.prod(map(float, shape))
        channel_count = self._image.values.shape[-1]
        needed_bytes = pixel_count * (_BYTES_PER_PIXEL + _BYTES_PER_VALUE * channel_count)
        require_memory(needed_bytes, f"warping {self.path}", "Crop it, or make it coarser")

    def _place_scans(self, image: Scan, like: Scan) -> None:
        """Set the grids of a scan and of its output, from their headers."""
        if self.handling.pixel_size or self.handling.y_up is not None:
            raise InputError(
                f"--pixel-size, --y-up and --y-down are for pictures. {self.path} says where its voxels lie"
            )
        self._image_grid = _move_grid(image.grid, self.system_conversion)
        self._output_grid = _move_grid(like.grid_in(image.volume.system), self.system_conversion)
        self._to_file = self.system_conversion

    def _place_pictures(self, start: Origin, end: Origin) -> None:
        """Set the grids of a picture and of its output, from how pixels lie among the landmarks at the warp's ends."""
        self._image_grid = _place_among_landmarks(self._image.grid, start)
        self._output_grid = _place_among_landmarks(self._like.grid, end)

        # The output's calibration is that of `like`, or else the picture's own for pixels of the end's size.
        calibrating_origin = end if self.handling.like else start
        self._to_file = Motion.of(np.eye(2) / calibrating_origin.pixel_size)

        if start.pixel_size != 1 or start.y_axis in (Y_UP, Y_NEGATED):
            note(_describe_pixels(start, end))

    def _describe(self) -> str:
        """Return the image's size and its interpolation, in words."""
        shape = self._image.grid.shape
        if self._is_picture:
            shape = shape[::-1]  # A picture's width is said before its height.
        size = " x ".join(map(str, shape))
        interpolation = "as labels, by nearest neighbour" if self._uses_nearest else "interpolated"
        return f"an image of {size}, {interpolation}"

    def _warn_of_misplaced_start(self, landmarks: Array) -> None:
        """Warn if the landmarks where the warp starts lie mostly outside the image, or within a few of its pixels."""
        hint = "--pixel-size and --y-up" if self._is_picture else COORDINATES_HINT
        self._warn_if_mostly_outside(_is_outside_grid(self._image_grid, landmarks), hint)
        self._warn_if_span_is_small(landmarks, hint)

    def _warn_if_landmarks_leave(self, warp: LandmarkWarp, output_grid: Grid) -> None:
        """Warn if more landmarks end outside the output than start outside the image."""
        starts_outside = _is_outside_grid(self._image_grid, warp.start)
        ends_outside = _is_outside_grid(output_grid, warp.end)
        leaving_count = ends_outside.sum() - starts_outside.sum()
        if leaving_count > 0:
            warn(
                f"{leaving_count} landmarks end up beyond the output's edge. Give --keep-pose, or a larger image as "
                "--like"
            )

    def _warn_if_span_is_small(self, landmarks: Array, hint: str) -> None:
        """Warn if the `landmarks` span so few pixels that the image is hardly deformed. `hint` says what to check."""
        indices = _pixel_indices(self._image_grid, landmarks)
        span = np.ptp(indices, axis=0).max()
        smallest_span = max(_MIN_SPAN_SHARE * min(self._image_grid.shape), _MIN_SPAN_PIXELS)
        if len(indices) > 1 and span < smallest_span:
            warn(f"the landmarks span only {span:.2g} pixels of {self.path}, so it is hardly deformed. Check {hint}")

    def _trace_back(self, warp: LandmarkWarp, output_grid: Grid) -> Array:
        """Return `(P, d)`: the fractional index in the image from which the warp brings each pixel of the output."""
        to_image_indices = self._image_grid.to_world.inverse()
        backwards = Deformation((output_grid.to_world,)).then(warp.deformation.inverse(), to_image_indices)
        output_indices = np.indices(output_grid.shape, float).reshape(self.d, -1).T
        return backwards.carry(output_indices, self.pool, "warping")

    def _volume_change(self, source_indices: Array, output_grid: Grid) -> Array:
        """Return, in the output's shape, the volume of each of its pixels over that of the cell which it came from.

        `source_indices` `(P, d)` are the places in the image that the pixels came from.
        """
        index_grid = source_indices.reshape(*output_grid.shape, self.d)
        source_volumes = grid_volumes(index_grid) * self._image_grid.to_world.determinant
        pixel_volume = np.abs(output_grid.to_world.determinant)
        return pixel_volume / np.maximum(np.abs(source_volumes), _MIN_CELL_VOLUME)


def _refuse_directed_values(scan: Scan) -> None:
    """Refuse a scan that says that it holds vectors or tensors, or a series that may hold them.

    They would have to turn with the deformation, and files do not say reliably along which axes their components lie,
    nor whether they are directions, gradients or displacements.
    """
    channel_count = scan.values.shape[-1]
    has_component_count = channel_count in _COMPONENT_COUNTS[len(scan.grid.shape)]
    may_be_components = has_component_count and scan.values.dtype.kind != "u" and not scan.has_labels

    directed_values = scan.volume.directed_values
    if directed_values == "vectors" and not may_be_components:
        return  # ITK calls any channels a vector, even colours, layers and times.
    if directed_values:
        raise InputError(
            f"{scan.path} holds {directed_values}, which warp cannot turn with the deformation. Warp a map of plain "
            f"numbers made from them, such as their size. If its {channel_count} channels are separate images, save "
            "them one by one"
        )

    # FSL and MRtrix store vectors and tensors as a plain series.
    if may_be_components and scan.values.min() < 0:
        raise InputError(
            f"{scan.path} has {channel_count} volumes with negative values, and so may hold vectors or tensors, which "
            "warp cannot turn with the deformation. If the volumes are separate images, save them one by one"
        )


def _move_grid(grid: Grid, motion: Motion) -> Grid:
    """Return the `grid` with its place in the world moved by `motion`, and its size unchanged."""
    return replace(grid, to_world=grid.to_world.then(motion))


def _override_origin(origin: Origin, handling: ObjectOptions) -> Origin:
    """Return the origin with the pixel size and the direction of y that the user gave, if any."""
    if handling.pixel_size:
        origin = origin._replace(pixel_size=handling.pixel_size)
    if handling.y_up is not None:
        origin = origin._replace(y_axis=Y_UP if handling.y_up else Y_DOWN)
    return origin


def _place_among_landmarks(grid: Grid, origin: Origin) -> Grid:
    """Return a picture's grid in the coordinates of the landmarks that were digitised on it."""
    y_sign = -1.0 if origin.y_axis in (Y_UP, Y_NEGATED) else 1.0
    top_row_y = grid.shape[0] - 1 if origin.y_axis == Y_UP else 0
    linear = origin.pixel_size * np.diag([1, y_sign])
    offset = origin.pixel_size * np.array([0, top_row_y])
    return _move_grid(grid, Motion.of(linear, offset))


def _describe_pixels(start: Origin, end: Origin) -> str:
    """Return a sentence on the size of a picture's pixels at the two ends of a warp, and on the direction of y."""
    size = f"{start.pixel_size:.6g} in the landmarks' unit"
    if end.pixel_size != start.pixel_size:
        size += f" ({end.pixel_size:.6g} in the output)"

    if start.y_axis == Y_UP:
        direction = "counts from the bottom"
    elif start.y_axis == Y_NEGATED:
        direction = "is negative downwards"
    else:
        direction = "counts from the top"
    return f"a pixel is {size}, and y {direction}"


def _pixel_indices(grid: Grid, landmarks: Array) -> Array:
    """Return the fractional index in the grid of each of the landmarks that is present."""
    to_indices = grid.to_world.inverse()
    return to_indices(drop_missing_landmarks(landmarks))


def _is_outside_grid(grid: Grid, landmarks: Array) -> Mask:
    """Return, for each of the landmarks that is present, whether it lies beyond the edge of the grid's pixels."""
    indices = _pixel_indices(grid, landmarks)
    is_before = indices < -0.5
    is_beyond = indices > np.array(grid.shape) - 0.5
    return (is_before | is_beyond).any(1)
