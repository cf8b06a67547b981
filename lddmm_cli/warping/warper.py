"""Carry an object through a deformation: its coordinates made the landmarks', and its volumes measured."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.model import radius
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.warps.deformation import LandmarkWarp
from ..io.atomic import replacing
from ..io.objects.files import ending_of
from ..io.objects.meshes import Mesh, require_mesh_output, write_mesh
from ..io.objects.points import Points
from ..io.results.file import ResultFile
from ..notices import note, warn
from ..prepare.own_frame import alignment_of
from ..shapes.alignment.motion import Motion

_MARGIN = 0.25  # Of the landmarks' radius: how far outside a mesh's box one may lie


@dataclass(frozen=True)
class Handling:
    """Say how the object is read and written. `docs/guide/warp.md` says what each means."""

    space: str | None = None
    like: Path | None = None
    interpolation: str | None = None
    pixel_size: float | None = None
    y_up: bool | None = None
    form: str | None = None
    as_stored: bool = False
    volume: bool = False
    bridges: int = 0


class Warper(ABC):
    description: str

    def __init__(self, system: str | None, path: Path, result: ResultFile, handling: Handling, pool: Pool) -> None:
        self.path = path
        self.handling = handling
        self.pool = pool
        self.d = result.model.template.shape[1]
        self.method = alignment_of(result).method
        theirs = result.coordinate_system
        if handling.space and bool(system) == bool(theirs):
            said = f"{path} is {system} and the landmarks are {theirs}" if system else "neither of them says"
            warn(
                f"--space is ignored. It is for when just one of the object and the landmarks names its system: {said}"
            )
        elif bool(system) != bool(theirs) and not handling.space and self.d == 3:
            silent, other = ("the landmarks", path) if system else (path, "the landmarks")
            note(f"{silent}: taken as {system or theirs}, like {other}. If that is wrong, give --space")
        self.system = system or (theirs and (handling.space or theirs))
        flipped = self.system != (theirs or (system and (handling.space or system)))
        self.flip = Motion.of(np.diag([-1.0, -1.0, 1.0][: self.d]) if flipped else np.eye(self.d))

    @abstractmethod
    def require_writable(self, output: Path) -> None: ...

    @abstractmethod
    def volume_files(self, output: Path, with_spread: bool) -> list[Path]: ...

    @abstractmethod
    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        """Return the files that were written, and the changes of volume. `others` show how uncertain those are."""

    def _beside(self, output: Path, ending: str) -> Path:
        return output.with_name(output.name[: len(output.name) - len(ending_of(output))] + ending)

    def _warn_if_elsewhere(self, outside: np.ndarray, hint: str) -> None:
        if outside.mean() > 0.5:
            warn(
                f"{outside.sum()} of the {len(outside)} landmarks where the warp starts lie outside {self.path}, so it "
                f"is hardly deformed. If it belongs to a specimen, name that with --from. Else check {hint}"
            )


def log_spread(changes: Iterable[Array]) -> Array:
    """Return the standard deviation of the changes' logarithms. Only one is held at a time."""
    count = 0
    total = np.zeros(())
    squares = np.zeros(())
    for change in changes:
        logs = np.log(np.maximum(change, 1e-12))
        count = count + 1
        total = total + logs
        squares = squares + logs**2
    return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))


def present(landmarks: Array) -> Array:
    return landmarks[~np.isnan(landmarks[:, 0])]


class PointWarper(Warper):
    def __init__(self, thing: Points, path: Path, result: ResultFile, handling: Handling, pool: Pool) -> None:
        super().__init__(thing.system, path, result, handling, pool)
        options: dict[str, object] = {
            "--like": handling.like,
            "--interpolation": handling.interpolation,
            "--y-up": handling.y_up,
        }
        options |= {"--pixel-size": handling.pixel_size, "--form": handling.form}
        if given := [x for x, value in options.items() if value is not None]:
            raise InputError(f"{given[0]} is for an image, and {path} is none")
        points = thing.points
        d = self.d
        if points.shape[1] < d or len(np.unique(present(points)[:, d:])) > 1:
            raise InputError(f"{path} is {points.shape[1]}-D, and the model is {d}-D")
        thing.system = self.system
        self.thing, self.points = thing, self.flip(points[:, :d])
        noun = "vertices" if isinstance(thing, Mesh) else "point" if len(points) == 1 else "points"
        self.description = f"{len(points):,} {noun}"

    def require_writable(self, output: Path) -> None:
        if isinstance(self.thing, Mesh):
            require_mesh_output(self.thing, output)

    def volume_files(self, output: Path, with_spread: bool) -> list[Path]:
        return [self._beside(output, ".volume.csv")]

    def deliver(
        self, warp: LandmarkWarp, others: Sequence[LandmarkWarp], output: Path
    ) -> tuple[list[Path], Array | None]:
        if isinstance(self.thing, Mesh):
            start = present(warp.start)
            margin = _MARGIN * radius(warp.start)
            low = np.nanmin(self.points, axis=0) - margin
            high = np.nanmax(self.points, axis=0) + margin
            self._warn_if_elsewhere(((start < low) | (start > high)).any(1), "its units, and RAS against LPS (--space)")
        moved = self.thing.points.copy()
        fields = {}
        moved[:, : self.d] = self.flip(warp.deformation.carry(self.points, self.pool, "warping"))
        if self.handling.volume:
            fields["volume_change"] = self._change(warp)
            fields |= {"log_volume_sd": log_spread(map(self._change, others))} if others else {}
        write = partial(write_mesh, self.thing) if isinstance(self.thing, Mesh) else self.thing.write
        write(output, moved, warp.deformation.mirrors, fields)
        if not fields:
            return [output], None
        (table,) = self.volume_files(output, bool(others))
        with replacing(table) as file:
            header = ",".join([*"xyz"[: moved.shape[1]], *fields])
            np.savetxt(file, np.column_stack([moved, *fields.values()]), "%.9g", ",", header=header, comments="")
        return [output, table], fields["volume_change"]

    def _change(self, warp: LandmarkWarp) -> Array:
        return warp.deformation.volume_change(self.points, radius(warp.start) or 1.0, self.pool, "measuring")
