"""The HDF5 result format. `docs/results.md` lists its paths."""

import io
import platform
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import h5py
import numba
import numpy as np
import scipy

from .. import __version__
from ..core.model import KERNELS, Layer, Model
from ..errors import InputError
from ..inference.atypicality import most_unusual
from ..inference.covariance.matrices import BlockPlusLowRank
from ..inference.cross_validation.calibration import Calibration
from ..inference.longitudinal.prediction import VisitCalibration
from ..inference.longitudinal.trend import interpolated
from ..shapes.alignment.procrustes import Alignment
from ..shapes.clock import Clock
from ..shapes.design import Effects
from .atomic import check_output, replacing
from .hdf5 import put, reading_hdf5
from .landmarks import Landmarks, numbered
from .memory import require_memory
from .series import get_clock, get_course, get_series_calibration, put_course
from .study import get_effects, get_table, put_effects

FORMAT_VERSION = 2


def _needed_version(model: Model, calibration: Calibration | None, effects: Effects | None) -> int:
    """The oldest format that says all of it, so that an older release opens what it would not misread."""
    layers = any(layer.pointwise or layer.hosts is not None for layer in model.layers)
    parts = model.course or not model.kernel_scale or model.pose or model.mode_count or np.isfinite(model.tails)
    return 2 if parts or layers or calibration or effects else 1


def begin_result(
    file: h5py.File, command: str, config: str, model: Model,
    alignment: Alignment | None, calibration: Calibration | None, effects: Effects | None = None,
) -> None:  # fmt: skip
    """Store what every result holds."""
    version = _needed_version(model, calibration, effects)
    file.attrs.update(format_version=version, command=command, version=__version__, config=config)
    file.attrs["libraries"] = _libraries()
    group = file.create_group("model")
    put(group, {name: getattr(model, name) for name in ("template", "momentum", "observation_sd", "time")})
    put(group, {"kernel": {"scale": model.kernel_scale}})
    group["kernel"].attrs["type"] = model.kernel
    for index, layer in enumerate(model.layers):
        noise = group.create_group(f"noise/{index}")
        put(noise, {name: getattr(layer, name) for name in ("amplitudes", "scale", "centres", "modes", "hosts")})
        flags = {name: True for name in ("measured", "in_time") if getattr(layer, name)}
        noise.attrs.update(type=layer.type, kernel=layer.kernel, **flags)
    put_course(file, model)
    put(file, {"model/tails": model.tails if np.isfinite(model.tails) else None})
    if effects:
        put_effects(file, effects)
    if calibration:
        unused = {} if effects else {"x": None, "effects": None}
        put(file, {"calibration": vars(calibration) | {"precision": _stored(calibration.precision), **unused}})
    for path, pose in ("model/pose", model.pose), ("frame", alignment):
        if pose:
            put(file, {path: {"reference": pose.reference}})
            file[path].attrs["align"] = pose.method


def _libraries() -> str:
    """Those that the numbers depend on."""
    found = {"Python": platform.python_version(), "NumPy": np.__version__, "SciPy": scipy.__version__}
    return ", ".join(f"{name} {version}" for name, version in (found | {"Numba": numba.__version__}).items())


def _stored(precisions: Sequence[Any]) -> Any:
    if not isinstance(precisions[0], BlockPlusLowRank):
        return np.array(precisions)
    return {str(i): {"blocks": x.parts[0], "basis": x.basis, "core": x.core} for i, x in enumerate(precisions)}


class ResultFile:
    """A result, on disk or in memory. Indexing gives what is stored at a path, as an array or a list of strings."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self._stream, self.name = stream, name
        with self._reading() as file:
            version, self.command = int(file.attrs["format_version"]), str(file.attrs["command"])
        if version > FORMAT_VERSION:
            raise InputError(f"{name} has format version {version}, from a later slddmm. Upgrade to read it")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stream.close()

    @contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        """HDF5 is opened for each read, so that a result that is kept holds nothing but a stream."""
        with _damage_as_error(self.name), h5py.File(self._stream) as file:
            yield file

    def save(self, path: Path) -> None:
        check_output(path, size=self._stream.seek(0, io.SEEK_END))
        self._stream.seek(0)
        with replacing(path) as file:
            shutil.copyfileobj(self._stream, file)

    def __contains__(self, name: str) -> bool:
        with self._reading() as file:
            return name in file

    def __getitem__(self, name: str) -> Any:
        return self.head(name, None)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default

    def head(self, name: str, rows: int | None) -> Any:
        """At most so many rows of a dataset."""
        with self._reading() as file:
            dataset = file[name]
            if not dataset.ndim:
                return dataset[()]
            size = 32.0 * dataset.size * (min(rows / len(dataset), 1) if rows and len(dataset) else 1)
            require_memory(size, f"/{name} of {self.name}", "Use a smaller result")
            return dataset.asstr()[:rows].tolist() if dataset.dtype.kind == "O" else dataset[:rows]

    def row(self, name: str, index: int) -> Any:
        with self._reading() as file:
            return file[name][index]

    def shape(self, name: str) -> tuple[int, ...]:
        with self._reading() as file:
            return file[name].shape

    def ranking(self) -> np.ndarray:
        """The rows of a bridge result, the most unusual first."""
        return most_unusual(self["atypicality/percentile"], self["atypicality/distance"])

    def attributes(self, of: str = "/") -> dict[str, Any]:
        """As plain Python values."""
        with self._reading() as file:
            return {name: np.asarray(value).tolist() for name, value in file[of].attrs.items()}

    def attribute(self, name: str, default: Any = None, of: str = "/") -> Any:
        return self.attributes(of).get(name, default)

    def datasets(self) -> dict[str, list[int]]:
        """The shape of each."""
        with self._reading() as file:
            names: list[str] = []
            file.visit(names.append)
            return {name: list(item.shape) for name in names if isinstance(item := file[name], h5py.Dataset)}

    def require(self, commands: Sequence[str], purpose: str) -> None:
        if self.command not in commands:
            raise InputError(
                f"{self.name} is a {self.command} result, but {purpose} needs one of {' or '.join(commands)}"
            )

    def model(self) -> Model:
        with self._reading() as file:
            count, course = len(file["model/noise"]), get_course(file)
        with _damage_as_error(self.name):
            layers = tuple(self._layer(f"model/noise/{index}") for index in range(count))
            kernel = KERNELS[KERNELS.index(self.attribute("type", of="model/kernel"))]
            sd, scale, time = (float(self[f"model/{x}"]) for x in ("observation_sd", "kernel/scale", "time"))
            pose = Alignment(*self._alignment("model/pose")) if "model/pose" in self else None
            tails = float(self.get("model/tails", np.inf))
            template, momentum, bends = self["model/template"], self["model/momentum"], self.get("model/bends")
            return Model(template, momentum, layers, sd, kernel, scale, time, pose, tails, course, bends)

    def _layer(self, at: str) -> Layer:
        centres, modes, hosts = (self.get(f"{at}/{name}") for name in ("centres", "modes", "hosts"))
        kernel = KERNELS[KERNELS.index(self.attribute("kernel", of=at))]
        flags = (bool(self.attribute(name, of=at)) for name in ("measured", "in_time"))
        return Layer(self[f"{at}/amplitudes"], self[f"{at}/scale"], kernel, centres, modes, hosts, *flags)

    def effects(self) -> Effects | None:
        with self._reading() as file:
            return get_effects(file)

    @property
    def is_series(self) -> bool:
        return "clock" in self

    def clock(self) -> Clock | None:
        """Only a result of series has one."""
        with self._reading() as file:
            return get_clock(file)

    def series_calibration(self) -> VisitCalibration | None:
        with self._reading() as file:
            return get_series_calibration(file)

    def _alignment(self, at: str) -> tuple[str, np.ndarray]:
        return self.attribute("align", of=at), self[f"{at}/reference"]

    def alignment(self) -> Alignment | None:
        return Alignment(*self._alignment("frame")) if "frame" in self else None

    def calibration(self) -> Calibration | None:
        if "calibration/fold" not in self:
            return None
        shapes, fold, mean = (self[f"calibration/{name}"] for name in ("shapes", "fold", "mean"))
        x = self.get("calibration/x", np.zeros((len(shapes), 0)))
        effects = self.get("calibration/effects", np.zeros((len(mean), 0, *shapes.shape[1:])))
        if "calibration/precision/0" not in self:
            return Calibration(shapes, fold, mean, self["calibration/precision"], x, effects)
        parts = (
            [self[f"calibration/precision/{i}/{x}"] for x in ("blocks", "basis", "core")] for i in range(len(mean))
        )
        return Calibration(shapes, fold, mean, [BlockPlusLowRank.of(*part) for part in parts], x, effects)

    def landmarks(self, most: int | None = None) -> Landmarks:
        """The shapes that were simulated, or else those that were read."""
        shapes = self.head("shapes" if self.command == "simulate" else "data/shapes", most)
        names = numbered(len(shapes)) if self.command == "simulate" else self.head("data/names", most)
        with self._reading() as file:
            covariates = get_table(file, "covariates" if self.command == "simulate" else "data/covariates", most)
        return replace(self.named(shapes, names), covariates=covariates)

    def subjects(self) -> np.ndarray:
        """A number for each shape that was read, which is the same for those of one individual."""
        return self.get("data/subject", np.arange(self.shape("data/shapes")[0]))

    def held_out(self) -> np.ndarray:
        """Which of the shapes that were read a fit did not see. Only `fit-em` leaves any out."""
        return self.get("data/held_out", np.zeros(self.shape("data/shapes")[0], bool))

    def scored(self) -> np.ndarray:
        """For each of the shapes that were read, its place among the log-likelihoods. In a series, its subject's."""
        return self.subjects() if self.is_series else np.arange(self.shape("data/shapes")[0])

    def unseen_scores(self) -> np.ndarray:
        """Which of the log-likelihoods are of what was held out."""
        return np.bincount(self.scored(), self.held_out()) > 0

    def trend_at(self, times: np.ndarray) -> np.ndarray:
        """`(..., N, d)`: a series' mean shape at these times on its clock."""
        return interpolated(self["trend/times"], self["trend/shapes"], times)

    def landmark_names(self) -> list[str]:
        return self["landmarks"] if "landmarks" in self else numbered(self.shape("model/template")[0])

    def named(self, shapes: np.ndarray, names: list[str]) -> Landmarks:
        """Other shapes with this result's landmarks."""
        links = tuple((int(a), int(b)) for a, b in self.get("links", ()))
        return Landmarks(shapes, names, self.get("landmarks"), self.attribute("coordinate_system"), links)


@contextmanager
def _damage_as_error(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged, or is not an slddmm result ({str(error)[:100]})") from None


def open_result(path: str | Path, in_memory: bool = False) -> ResultFile:
    """Close it by `with`, unless it is read `in_memory`, where later changes to the file do not reach it."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"the result {path} does not exist")
    with _damage_as_error(str(path)), ExitStack() as stack:
        if in_memory:
            require_memory(path.stat().st_size, f"the result {path}", "Read parts of it with h5py")
            return ResultFile(io.BytesIO(path.read_bytes()), str(path))
        result = ResultFile(stack.enter_context(path.open("rb")), str(path))
        stack.pop_all()
        return result


def is_result(path: str | Path) -> bool:
    if Path(path).is_file():  # Opening a pipe would drain it.
        with suppress(KeyError, OSError, OverflowError, RuntimeError, ValueError), reading_hdf5(Path(path)) as file:
            return "format_version" in file.attrs and "command" in file.attrs
    return False


def load_model(path: str | Path) -> Model:
    """The model that any result holds."""
    with open_result(path) as result:
        return result.model()
