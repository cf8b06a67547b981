"""Carry an object through a deformation, and measure how that changes its volumes.

A *warper* holds one object: points, a mesh or an image. It converts the object to the landmarks' coordinate system,
deforms it, and writes it in its own system again. The two systems, RAS and LPS, differ in the signs of x and y.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import radius
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.warps.deformation import LandmarkWarp
from ..io.atomic import open_atomically
from ..io.objects.files import file_ending
from ..io.objects.meshes import Mesh, require_mesh_output, write_mesh
from ..io.objects.points import Points, PointValues
from ..io.results.file import ResultFile
from ..notices import note, warn
from ..prepare.own_frame import alignment_of
from ..shapes.alignment.motion import Motion

# How far outside a mesh's bounding box a landmark may lie, as a share of the landmarks' radius. A judgement.
_BOX_MARGIN = 0.25
# A smaller change of volume, as where space folds, is raised to this so that it has a logarithm.
_MIN_VOLUME_CHANGE = 1e-12
# What a warning says to check, if a mesh or a scan does not lie where the landmarks do.
COORDINATES_HINT = "its units, and RAS against LPS (--space)"


@dataclass(frozen=True)
class ObjectOptions:
    """The user's choices of how the warped object is read and written. Each is an option in docs/guide/warp.md."""

    space: str | None = None  # "RAS" or "LPS", for whichever of the object and the landmarks does not say
    like: Path | None = None  # An image whose grid the output takes
    interpolation: str | None = None  # "nearest" for labels, or else linear. None guesses from the image.
    pixel_size: float | None = None  # The side of a picture's pixel, in the landmarks' unit
    y_up: bool | None = None  # Whether y counts from a picture's bottom. None leaves that to the landmarks' files.
    form: str | None = None  # What places a NIfTI image: its qform, its sform, or its sform with pixdim's voxel size
    as_stored: bool = False  # Whether to ignore an EXIF turn, a scan's unit and a surface's transform to its scan
    volume: bool = False  # Whether to write the change of volume at each point or voxel too
    bridges: int = 0  # From how many bridges to find the spread of that change


class Warper(ABC):
    """Deform one object by any number of warps, and write each outcome."""

    description: str  # The object in a few words, for the summary

    def __init__(
        self, object_system: str | None, path: Path, result: ResultFile, handling: ObjectOptions, pool: Pool
    ) -> None:
        """Settle how the coordinates of the object in `path` relate to those of the `result`'s landmarks.

        `object_system` is "RAS" or "LPS", or None if the object's file does not say.
        """
        self.path = path
        self.handling = handling
        self.pool = pool
        self.d = result.model.template.shape[1]
        self.alignment_method = alignment_of(result).method

        landmark_system = result.coordinate_system
        self._report_assumed_system(object_system, landmark_system)

        # If only one of them names its system, the other is in the one that the user gives, or else in the same.
        if object_system and not landmark_system:
            landmark_system = handling.space or object_system
        elif landmark_system and not object_system:
            object_system = handling.space or landmark_system
        self.system = object_system

        # From the object's coordinates to the landmarks'. It is its own inverse.
        if object_system == landmark_system:
            self.system_conversion = Motion.of(np.eye(self.d))
        else:
            self.system_conversion = Motion.of(np.diag([-1.0, -1.0, 1.0][: self.d]))

    @abstractmethod
    def require_writable(self, output: Path) -> None:
        """Refuse an `output` in whose format this object cannot be written, before any work is done."""

    @abstractmethod
    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        """Return the files beside `output` that hold the change of volume, and if `with_spread` its spread too."""

    @abstractmethod
    def warp_and_write(
        self, warp: LandmarkWarp, bridge_warps: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        """Deform the object by `warp`, and write it to `output`, with its changes of volume if they were asked for.

        `bridge_warps` are other plausible warps, if any, over which the spread of those changes is found.

        Returns
        -------
        files
            All the files that were written, starting with `output`.
        volume_change
            The volume after the warp over that before, at each point or voxel. None unless it was asked for.
        """

    def _report_assumed_system(self, object_system: str | None, landmark_system: str | None) -> None:
        """Warn if the user gave a coordinate system that is not needed, and note one that has to be assumed."""
        is_one_unstated = bool(object_system) != bool(landmark_system)
        if self.handling.space and not is_one_unstated:
            if object_system:
                reason = f"{self.path} is {object_system} and the landmarks are {landmark_system}"
            else:
                reason = "neither of them says"
            warn(
                "--space is ignored. It is for when just one of the object and the landmarks names its system: "
                f"{reason}"
            )
        elif is_one_unstated and not self.handling.space and self.d == 3:
            if object_system:
                assumption = f"the landmarks: taken as {object_system}, like {self.path}"
            else:
                assumption = f"{self.path}: taken as {landmark_system}, like the landmarks"
            note(f"{assumption}. If that is wrong, give --space")

    def _with_ending(self, output: Path, ending: str) -> Path:
        """Return `output` with another ending in the place of its own, which may be a double one such as .nii.gz."""
        stem_length = len(output.name) - len(file_ending(output))
        return output.with_name(output.name[:stem_length] + ending)

    def _warn_if_mostly_outside(self, is_outside: Mask, hint: str) -> None:
        """Warn if most of the starting landmarks lie outside the object. The `hint` says what to check."""
        if is_outside.mean() > 0.5:
            warn(
                f"{is_outside.sum()} of the {len(is_outside)} landmarks where the warp starts lie outside {self.path}, "
                f"so it is hardly deformed. If it belongs to a specimen, name that with --from. Else check {hint}"
            )


def log_standard_deviation(volume_changes: Iterable[Array]) -> Array:
    """Return, for each element, the sample standard deviation of log(change) over two or more arrays of one shape.

    With n arrays whose logarithms are l, that is sqrt((sum l^2 - (sum l)^2 / n) / (n - 1)). Only one of the arrays is
    held at a time.
    """
    count = 0
    log_sum = np.zeros(())
    log_square_sum = np.zeros(())
    for change in volume_changes:
        logs = np.log(np.maximum(change, _MIN_VOLUME_CHANGE))
        count += 1
        log_sum = log_sum + logs
        log_square_sum = log_square_sum + logs**2

    squared_deviations = np.maximum(log_square_sum - log_sum**2 / count, 0)
    return np.sqrt(squared_deviations / (count - 1))


def drop_missing_landmarks(landmarks: Array) -> Array:
    """Return the rows of `landmarks` `(N, d)` that are not missing."""
    return landmarks[~np.isnan(landmarks[:, 0])]


class PointWarper(Warper):
    """Deform a set of points or a mesh, by carrying each of its P points forwards."""

    def __init__(self, geometry: Points, path: Path, result: ResultFile, handling: ObjectOptions, pool: Pool) -> None:
        """Check that the points or the mesh that were read from `path` suit the `result`'s model and the `handling`.

        Points in 3-D suit a model in 2-D if they all have the same z, which they then keep.
        """
        super().__init__(geometry.system, path, result, handling, pool)
        self._refuse_image_options()

        points = geometry.points
        d = self.d
        if points.shape[1] < d or len(np.unique(drop_missing_landmarks(points)[:, d:])) > 1:
            raise InputError(f"{path} is {points.shape[1]}-D, and the model is {d}-D")

        geometry.system = self.system
        self._geometry = geometry
        self._points = self.system_conversion(points[:, :d])  # (P, d): in the landmarks' coordinate system

        if isinstance(geometry, Mesh):
            noun = "vertices"
        elif len(points) == 1:
            noun = "point"
        else:
            noun = "points"
        self.description = f"{len(points):,} {noun}"

    def require_writable(self, output: Path) -> None:
        """Refuse an `output` in whose format a mesh cannot be written. Bare points need no check."""
        if isinstance(self._geometry, Mesh):
            require_mesh_output(self._geometry, output)

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        """Return the one table beside `output` that holds the change of volume, along with any spread."""
        return [self._with_ending(output, ".volume.csv")]

    def warp_and_write(
        self, warp: LandmarkWarp, bridge_warps: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        """Move the points by `warp`, and write them. Return the files, and the change of volume `(P,)` or None.

        If that change was asked for, it goes into a table and a mesh's arrays, with its spread over any `bridge_warps`.
        """
        geometry = self._geometry
        if isinstance(geometry, Mesh):
            self._warn_if_mostly_outside(self._is_outside_box(warp.start), COORDINATES_HINT)

        moved_points = geometry.points.copy()
        moved_points[:, : self.d] = self.system_conversion(warp.deformation.carry(self._points, self.pool, "warping"))

        point_values = {}
        if self.handling.volume:
            point_values["volume_change"] = self._volume_change(warp)
            if bridge_warps:
                point_values["log_volume_sd"] = log_standard_deviation(map(self._volume_change, bridge_warps))

        if isinstance(geometry, Mesh):
            write_mesh(geometry, output, moved_points, mirrored=warp.deformation.has_reflection, fields=point_values)
        else:
            geometry.write(output, moved_points, warp.deformation.has_reflection, point_values)
        if not self.handling.volume:
            return [output], None

        (table,) = self.volume_files(output, with_spread=bool(bridge_warps))
        _write_point_table(table, moved_points, point_values)
        return [output, table], point_values["volume_change"]

    def _refuse_image_options(self) -> None:
        """Refuse any option that applies only to images, such as --like, since this file is no image."""
        image_options = {
            "--like": self.handling.like,
            "--interpolation": self.handling.interpolation,
            "--y-up": self.handling.y_up,
            "--pixel-size": self.handling.pixel_size,
            "--form": self.handling.form,
        }
        for option, value in image_options.items():
            if value is not None:
                raise InputError(f"{option} is for an image, and {self.path} is none")

    def _is_outside_box(self, landmarks: Array) -> Mask:
        """Return, for each of the landmarks that is present, whether it lies well outside the points' bounding box."""
        margin = _BOX_MARGIN * radius(landmarks)
        low = np.nanmin(self._points, axis=0) - margin
        high = np.nanmax(self._points, axis=0) + margin
        places = drop_missing_landmarks(landmarks)
        return ((places < low) | (places > high)).any(1)

    def _volume_change(self, warp: LandmarkWarp) -> Array:
        """Return `(P,)`: the factor by which the warp changes a small volume at each point."""
        size = radius(warp.start)
        if size == 0:  # A single landmark has no size.
            size = 1.0
        return warp.deformation.volume_change(self._points, size, self.pool, "measuring")


def _write_point_table(path: Path, points: Array, point_values: PointValues) -> None:
    """Write a CSV file with a row for each point: its coordinates, and then its values."""
    axis_names = "xyz"[: points.shape[1]]
    header = ",".join([*axis_names, *point_values])
    rows = np.column_stack([points, *point_values.values()])
    with open_atomically(path) as file:
        np.savetxt(file, rows, fmt="%.9g", delimiter=",", header=header, comments="")
