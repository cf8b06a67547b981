"""Define how a result stores its model, and the other parts whose paths depend on their content."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model import KERNELS, Course, Layer, Model
from ...inference.covariance.matrices import BlockPlusLowRank, FullMatrix
from ...inference.cross_validation.calibration import Calibration
from ...inference.longitudinal.prediction import VisitCalibration
from ...inference.parameters.kind import Key
from ...inference.parameters.vector import NAMES
from ...notices import CONVERGENCE, NOT_RUN, Check
from ...shapes.alignment.mirror import WHOLE
from ...shapes.alignment.procrustes import Alignment
from ...shapes.topology import Topology
from ...stats.design import Design, Effects
from ...stats.design_summary import DesignSummary, SummarisedDesign
from ...stats.population import Population
from ..origins import Origin
from .parts import JsonRecord, OpenFile, Part, Section, TextTable

_COURSE = Section(Course, "model/course/", "knots slopes pivot error")
_KERNEL = {"kernel": "model/kernel@type", "kernel_scale": "model/kernel/scale"}
_NUMBERS = Section[dict[str, Any]](
    dict, "model/", "template momentum observation_sd time bends straight_modes", **_KERNEL
)


def parameter_path(key: Key) -> str:
    """Say where a parameter lies below `/model`, `/standard_error` and `/trace`."""
    return key.name if key.layer is None else f"noise/{key.layer}/{key.name}"


class StoredAlignment(Part[Alignment | None]):
    """One that reshapes has its own copy of the semilandmarks and pairs, without which it would mean another."""

    def __init__(self, group: str) -> None:
        names = {"method": f"{group}@align", "criterion": f"{group}@slide", "part": f"{group}@part"}
        self.group = group
        self.section = Section(Alignment, f"{group}/", "reference precision", **names)

    def read(self, file: OpenFile) -> Alignment | None:
        found = self.section.read(file)
        return found and replace(found, topology=StoredTopology(self.group).read(file))

    def write(self, file: OpenFile, value: Alignment) -> None:
        self.section.write(file, vars(value) | ({"part": None} if value.part == WHOLE else {}))
        if value.reshapes:
            StoredTopology(self.group).write(file, replace(value.topology, curves=(), faces=()))


_POSE = StoredAlignment("model/pose")


class StoredModel(Part[Model]):
    def read(self, file: OpenFile) -> Model:
        layers = tuple(self._layer(i).read(file) for i in range(len(file.hdf5["model/noise"])))
        found = _NUMBERS.read(file) or {}
        found.update(layers=layers, tails=file.get("model/tails") or np.inf)
        found |= {name: float(found[name]) for name in ("observation_sd", "kernel_scale", "time", "tails")}
        if not {found["kernel"], *(layer and layer.kernel for layer in layers)} <= set(KERNELS):
            raise ValueError("it has an unknown kernel")
        found["linearised"] = bool(file.get("model@linearised"))
        return Model(**found, pose=_POSE.read(file), course=_COURSE.read(file))

    def write(self, file: OpenFile, value: Model) -> None:
        _NUMBERS.write(file, value)
        file.set("model/tails", value.tails if np.isfinite(value.tails) else None)
        file.set("model@linearised", value.linearised or None)
        for index, layer in enumerate(value.layers):
            self._layer(index).write(file, {name: x for name, x in vars(layer).items() if x is not False})
            file.set(f"model/noise/{index}@type", layer.type)
        if isinstance(value.pose, Alignment):
            _POSE.write(file, value.pose)
        if value.course:
            _COURSE.write(file, value.course)

    def _layer(self, index: int) -> Section[Layer]:
        at = f"model/noise/{index}"
        flags = {name: f"{at}@{name}" for name in ("kernel", "measured", "in_time")}
        return Section(Layer, f"{at}/", "amplitudes scale centres modes hosts", **flags)


class ByParameter(Part[dict[Key, Array]]):
    """Hold an array for each estimated parameter, laid out as under `/model`."""

    def __init__(self, group: str) -> None:
        self.group = group

    def read(self, file: OpenFile) -> dict[Key, Array]:
        keys = (Key(name, layer) for name in NAMES for layer in (None, *range(len(file.hdf5["model/noise"]))))
        return {key: x for key in keys if (x := file.get(f"{self.group}/{parameter_path(key)}")) is not None}

    def write(self, file: OpenFile, value: dict[Key, Array]) -> None:
        for key, array in value.items():
            file.set(f"{self.group}/{parameter_path(key)}", array)


class StoredEffects(Part[Effects | None]):
    def read(self, file: OpenFile) -> Effects | None:
        if (moves := file.get("model/effects")) is None:
            return None
        design = Design(tuple(file.get("effects/terms")), _DESIGN_COVARIATES.read(file))
        if (summary := _DESIGN_SUMMARY.read(file)) and (population := _POPULATION.read(file)):
            design = SummarisedDesign.of(design.terms, summary, population)
        if moves.shape != (len(design.columns), *file.hdf5["model/template"].shape):
            raise ValueError("its effects do not fit its terms")
        return Effects(design, moves)

    def write(self, file: OpenFile, value: Effects) -> None:
        file.set("model/effects", value.moves)
        file.set("effects/terms", list(value.design.terms))
        file.set("effects/columns", [column.label for column in value.design.columns])
        if isinstance(value.design, SummarisedDesign):
            _DESIGN_SUMMARY.write(file, value.design.summary)
            _POPULATION.write(file, value.design.population)
        else:
            _DESIGN_COVARIATES.write(file, value.design.covariates)


_DESIGN_COVARIATES = TextTable("effects/covariates")
_DESIGN_SUMMARY = JsonRecord(DesignSummary, "effects/summary")
_POPULATION = JsonRecord(Population, "effects/population")
_FOLDS = Section[dict[str, Any]](dict, "calibration/", "shapes fold mean x effects")
_INFLATIONS = {"inflation": "calibration/widening", "gap_inflation": "calibration/gap_widening"}
_VISITS = Section(VisitCalibration, "calibration/", "shapes earlier score", **_INFLATIONS)


class StoredCalibration(Part[Calibration | VisitCalibration | None]):
    def read(self, file: OpenFile) -> Calibration | VisitCalibration | None:
        if "calibration/score" in file.hdf5:
            return _VISITS.read(file)
        if not (found := _FOLDS.read(file)):
            return None
        (count, N, d) = found["shapes"].shape
        folds = len(found["mean"])
        no_effects = {"x": np.zeros((count, 0)), "effects": np.zeros((folds, 0, N, d))}
        if "calibration/precision/0" not in file.hdf5:
            return Calibration(**no_effects | found, precision=[*map(FullMatrix, file.get("calibration/precision"))])
        parts = (
            [file.get(f"calibration/precision/{i}/{x}") for x in ("blocks", "basis", "core")] for i in range(folds)
        )
        return Calibration(**no_effects | found, precision=[BlockPlusLowRank.of(*part) for part in parts])

    def write(self, file: OpenFile, value: Calibration | VisitCalibration) -> None:
        if isinstance(value, VisitCalibration):
            return _VISITS.write(file, value)
        _FOLDS.write(file, vars(value) | ({} if value.x.size else {"x": None, "effects": None}))
        if not (low_rank := [x for x in value.precision if isinstance(x, BlockPlusLowRank)]):
            file.set("calibration/precision", np.array([x.to_array() for x in value.precision]))
        for index, matrix in enumerate(low_rank):
            for name, part in ("blocks", matrix.parts[0]), ("basis", matrix.basis), ("core", np.diag(matrix.weights)):
                file.set(f"calibration/precision/{index}/{name}", part)


class StoredTopology(Part[Topology]):
    tables = "pairs", "faces", "sliders", "surface"

    def __init__(self, group: str = "topology") -> None:
        self.group = group

    def read(self, file: OpenFile) -> Topology:
        count = len(file.hdf5.get(f"{self.group}/curves", ()))
        curves = tuple(tuple(file.get(f"{self.group}/curves/{i}").tolist()) for i in range(count))
        found = {name: x.tolist() for name in self.tables if (x := file.get(f"{self.group}/{name}")) is not None}
        surface = tuple(found.pop("surface", ()))
        return Topology(curves, surface=surface, **{name: tuple(map(tuple, rows)) for name, rows in found.items()})

    def write(self, file: OpenFile, value: Topology) -> None:
        for name in self.tables:
            file.set(f"{self.group}/{name}", getattr(value, name) or None)
        for index, curve in enumerate(value.curves):
            file.set(f"{self.group}/curves/{index}", curve)


class StoredOrigins(Part[list[Origin]]):
    """Each shape's photograph is stored, if any has one. Its file is not."""

    paths = "data/photograph/image", "data/photograph/pixel_size", "data/photograph/y_axis"

    def read(self, file: OpenFile) -> list[Origin]:
        columns = [file.get(path) for path in self.paths] if "data/photograph" in file.hdf5 else []
        return [Origin("", *row) for row in zip(*columns, strict=True)]

    def write(self, file: OpenFile, value: list[Origin]) -> None:
        if any(x.image or x.y_axis for x in value):
            for path, column in zip(self.paths, list(zip(*value, strict=True))[1:], strict=True):
                file.set(path, list(column))


class StoredChecks(Part[list[Check]]):
    def read(self, file: OpenFile) -> list[Check]:
        if "checks" in file.hdf5:
            words = (file.get(f"checks/{name}") for name in ("name", "status", "detail"))
            return list(map(Check, *words, map(bool, file.get("checks/inherited"))))
        unrecorded = Check("all others", NOT_RUN, "the release that made this result did not record them")
        if (converged := file.get("@converged")) is None:
            return [unrecorded]
        return [Check.of(CONVERGENCE, "" if converged else "the fit did not converge"), unrecorded]

    def write(self, file: OpenFile, value: list[Check]) -> None:
        for name in "name", "status", "detail", "inherited":
            file.set(f"checks/{name}", [getattr(check, name) for check in value])
