"""An object on its way through a deformation: its coordinates made the landmarks', and its volumes measured."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...config.loader import stored_data
from ...core.model import Array, radius
from ...core.parallel import Pool
from ...errors import InputError
from ...inference.warps.deformation import Deformation, LandmarkWarp, grid_volumes
from ...inference.warps.resampling import looks_labelled, resampled
from ...io.atomic import replacing
from ...io.objects import read_object
from ...io.objects.images import Grid, Image, Picture
from ...io.objects.meshes import Obj, Surface
from ...io.objects.points import Points, ending_of
from ...io.results.file import ResultFile
from ...notices import warn
from ...shapes.alignment.motion import Motion
from ..specimen import alignment_of

log = logging.getLogger(__name__)

_MARGIN = 0.25  # Of the landmarks' radius: how far outside a mesh's box one may lie


@dataclass(frozen=True)
class Handling:
    """How the object is read and written. `docs/guide/warp.md` says what each means."""

    space: str | None = None
    like: Path | None = None
    interpolation: str | None = None
    pixel_size: float | None = None
    y_up: bool | None = None
    volume: bool = False
    bridges: int = 16


class Warper(ABC):
    description: str

    def __init__(self, system: str | None, path: Path, result: ResultFile, handling: Handling, pool: Pool) -> None:
        self.path, self.handling, self.pool = path, handling, pool
        self.d, self.method = result.model.template.shape[1], alignment_of(result).method
        theirs = result.coordinate_system
        if handling.space and bool(system) == bool(theirs):
            said = f"{path} is {system} and the landmarks are {theirs}" if system else "neither of them says"
            warn(
                f"--space is ignored. It is for when just one of the object and the landmarks names its system: {said}"
            )
        elif bool(system) != bool(theirs) and not handling.space and self.d == 3:
            silent, other = ("the landmarks", path) if system else (path, "the landmarks")
            log.info("%s: taken as %s, like %s. If that is wrong, give --space", silent, system or theirs, other)
        self.system = system or (theirs and (handling.space or theirs))
        flipped = self.system != (theirs or (system and (handling.space or system)))
        self.flip = Motion.of(np.diag([-1.0, -1.0, 1.0][: self.d]) if flipped else np.eye(self.d))

    @abstractmethod
    def volume_files(self, output: Path, with_spread: bool) -> list[Path]: ...

    @abstractmethod
    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        """The files that were written, and the changes of volume. `others` show how uncertain those are."""

    def _beside(self, output: Path, ending: str) -> Path:
        return output.with_name(output.name[: -len(ending_of(output))] + ending)

    def _warn_if_elsewhere(self, outside: np.ndarray, hint: str) -> None:
        if outside.mean() > 0.5:
            warn(
                f"{outside.sum()} of the {len(outside)} landmarks where the warp starts lie outside {self.path}, so it "
                f"is hardly deformed. If it belongs to a specimen, name that with --from. Else check {hint}"
            )


def _spread(changes: Iterable[Array]) -> Array:
    """The standard deviation of their logs. Only one is held at a time."""
    count, total, squares = 0, np.zeros(()), np.zeros(())
    for change in changes:
        logs = np.log(np.maximum(change, 1e-12))
        count, total, squares = count + 1, total + logs, squares + logs**2
    return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))


def _present(landmarks: Array) -> Array:
    return landmarks[~np.isnan(landmarks[:, 0])]


class PointWarper(Warper):
    def __init__(self, thing: Points, path: Path, result: ResultFile, handling: Handling, pool: Pool) -> None:
        super().__init__(thing.system, path, result, handling, pool)
        options = {"--like": handling.like, "--interpolation": handling.interpolation, "--y-up": handling.y_up}
        if given := [x for x, value in (options | {"--pixel-size": handling.pixel_size}).items() if value is not None]:
            raise InputError(f"{given[0]} is for an image, and {path} is none")
        points, d = thing.points, self.d
        if points.shape[1] < d or len(np.unique(_present(points)[:, d:])) > 1:
            raise InputError(f"{path} is {points.shape[1]}-D, and the model is {d}-D")
        thing.system = self.system
        self.thing, self.points = thing, self.flip(points[:, :d])
        self.is_mesh = isinstance(thing, Obj | Surface) or ending_of(path).startswith(".vt")
        noun = "vertices" if self.is_mesh else "point" if len(points) == 1 else "points"
        self.description = f"{len(points):,} {noun}"

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        return [self._beside(output, ".volume.csv")]

    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        if self.is_mesh:
            start, margin = _present(warp.start), _MARGIN * radius(warp.start)
            low, high = np.nanmin(self.points, axis=0) - margin, np.nanmax(self.points, axis=0) + margin
            self._warn_if_elsewhere(((start < low) | (start > high)).any(1), "its units, and RAS against LPS (--space)")
        moved, fields = self.thing.points.copy(), {}
        moved[:, : self.d] = self.flip(warp.deformation.carry(self.points, self.pool, "warping"))
        if self.handling.volume:
            fields["volume_change"] = self._change(warp)
            fields |= {"log_volume_sd": _spread(map(self._change, others))} if others else {}
        self.thing.write(output, moved, warp.deformation.mirrors, fields)
        if not fields:
            return [output], None
        (table,) = self.volume_files(output, bool(others))
        with replacing(table) as file:
            header = ",".join([*"xyz"[: moved.shape[1]], *fields])
            np.savetxt(file, np.column_stack([moved, *fields.values()]), "%.9g", ",", header=header, comments="")
        return [output, table], fields["volume_change"]

    def _change(self, warp: LandmarkWarp) -> Array:
        return warp.deformation.volume_change(self.points, radius(warp.start) or 1.0, self.pool, "measuring")


class ImageWarper(Warper):
    """Each pixel of the output is carried backwards, and takes the value that it finds there."""

    def __init__(self, image: Image, path: Path, result: ResultFile, handling: Handling, pool: Pool) -> None:
        self.picture = isinstance(image, Picture)
        super().__init__(image.system, path, result, handling, pool)
        if self.picture:
            self.flip = Motion.of(np.eye(self.d))
        elif handling.pixel_size or handling.y_up is not None:
            raise InputError(f"--pixel-size, --y-up and --y-down are for pictures. {path} says where its voxels lie")
        self.y_up = _from_tps(result) if handling.y_up is None and self.picture else handling.y_up
        like = read_object(handling.like) if handling.like else image
        if not isinstance(like, Image) or type(like) is not type(image):
            raise InputError(f"--like {handling.like} must be {'a picture' if self.picture else 'NIfTI'}, as {path} is")
        for name, x in (path, image), (handling.like, like):
            if len(x.grid.shape) != self.d or min(x.grid.shape) < 2:
                size = " by ".join(map(str, x.grid.shape))
                raise InputError(f"{name} is {size}, and the model is {self.d}-D")
        self.image, self.source, self.target = image, self._placed(image.grid), self._placed(like.grid)
        automatic = image.labelled or looks_labelled(image.values)
        self.nearest = handling.interpolation == "nearest" if handling.interpolation else automatic
        size = " x ".join(map(str, image.grid.shape[:: -1 if self.picture else 1]))
        self.description = f"an image of {size}, " + (
            "as labels, by nearest neighbour" if self.nearest else "interpolated"
        )

    def _placed(self, grid: Grid) -> Grid:
        """Place a grid in the landmarks' coordinates."""
        to_world = grid.to_world
        if self.y_up:
            to_world = to_world.then(Motion.of(np.diag([1.0, -1.0]), np.array([0.0, grid.shape[0] - 1])))
        return replace(grid, to_world=to_world.then(Motion.of((self.handling.pixel_size or 1) * self.flip.linear)))

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        return [
            self._beside(output, x + self.image.map_ending) for x in (".volume", ".log_volume_sd")[: 1 + with_spread]
        ]

    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        hint = "--pixel-size and --y-up" if self.picture else "its units, and RAS against LPS (--space)"
        self._warn_if_elsewhere(lost := _outside(self.source, warp.start), hint)
        grid = self.target
        if warp.changes_frame and not (self.picture or self.handling.like):  # So that nothing is cut off
            grid = replace(grid, to_world=grid.to_world.then(warp.pose(self.method)))
        if (leaving := _outside(grid, warp.end).sum() - lost.sum()) > 0:
            warn(f"{leaving} landmarks end up beyond the output's edge. Give --keep-pose, or a larger image as --like")
        indices = self._origins(warp, grid)
        values = resampled(self.image.values, indices, self.nearest).reshape(*grid.shape, -1)
        written = replace(grid, to_world=grid.to_world.then(self.flip))
        self.image.write(output, values, written)
        if not self.handling.volume:
            return [output], None
        maps = [self._change(indices, grid)]
        maps += [_spread(self._change(self._origins(x, grid), grid) for x in others)] if others else []
        files = self.volume_files(output, bool(others))
        for file, found in zip(files, maps, strict=True):
            self.image.write_map(file, found, written)
        return [output, *files], maps[0]

    def _origins(self, warp: LandmarkWarp, grid: Grid) -> Array:
        """`(P, d)`: where in the image each pixel of the grid comes from."""
        back = Deformation((grid.to_world,)).then(warp.deformation.inverse(), self.source.to_world.inverse())
        return back.carry(np.indices(grid.shape, float).reshape(self.d, -1).T, self.pool, "warping")

    def _change(self, origins: Array, grid: Grid) -> Array:
        cells = grid_volumes(origins.reshape(*grid.shape, self.d)) * self.source.to_world.determinant
        return np.abs(grid.to_world.determinant) / np.maximum(np.abs(cells), 1e-300)


def _outside(grid: Grid, landmarks: Array) -> np.ndarray:
    indices = grid.to_world.inverse()(_present(landmarks))
    return ((indices < -0.5) | (indices > np.array(grid.shape) - 0.5)).any(1)


def _from_tps(result: ResultFile) -> bool:
    paths = stored_data(result.config).path
    if found := bool(paths) and paths[0].lower().endswith(".tps"):
        log.info("the landmarks came from a TPS file, so y counts from the bottom. If it does not, give --y-down")
    return found
