"""Define how a result stores its model, and the other sections whose paths depend on their content.

Shapes have N landmarks in d dimensions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model import KERNELS, Course, Layer, Model
from ...inference.covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ...inference.cross_validation.calibration import Calibration
from ...inference.longitudinal.prediction import VisitCalibration
from ...inference.parameters.kind import Key
from ...inference.parameters.vector import PARAMETER_NAMES
from ...notices import CONVERGENCE_CHECK, NOT_RUN, Check
from ...shapes.alignment.mirror import WHOLE
from ...shapes.alignment.procrustes import Alignment
from ...shapes.topology import Topology
from ...stats.design import Design, Effects
from ...stats.design_summary import DesignSummary, SummarisedDesign
from ...stats.population import Population
from ..origins import Origin
from .parts import JsonRecord, OpenFile, Section, StoredAttribute, TextTable


def parameter_path(key: Key) -> str:
    """Return a parameter's path below /model, /standard_error and /trace, such as "template" or "noise/0/scale"."""
    if key.layer is None:
        return key.name
    return f"noise/{key.layer}/{key.name}"


def _layer_count(file: OpenFile) -> int:
    return len(file.hdf5["model/noise"])


class StoredTopology(StoredAttribute[Topology]):
    """How the landmarks are connected: a dataset for each curve, and one each for pairs, faces and semilandmarks."""

    def __init__(self, group: str = "topology") -> None:
        self.group = group

    def read(self, file: OpenFile) -> Topology:
        """Return the topology, in which whatever the file lacks is empty."""
        curve_count = len(file.hdf5.get(f"{self.group}/curves", ()))
        curves = []
        for index in range(curve_count):
            curve = file.read(f"{self.group}/curves/{index}")
            curves.append(tuple(curve.tolist()))

        return Topology(
            curves=tuple(curves),
            pairs=tuple(map(tuple, self._read_list(file, "pairs"))),
            faces=tuple(map(tuple, self._read_list(file, "faces"))),
            sliders=tuple(map(tuple, self._read_list(file, "sliders"))),
            surface=tuple(self._read_list(file, "surface")),
        )

    def write(self, file: OpenFile, value: Topology) -> None:
        """Store those of the topology's tables that are not empty, and its curves."""
        for name in ("pairs", "faces", "sliders", "surface"):
            table = getattr(value, name)
            if table:
                file.write(f"{self.group}/{name}", table)
        for index, curve in enumerate(value.curves):
            file.write(f"{self.group}/curves/{index}", curve)

    def _read_list(self, file: OpenFile, name: str) -> list[Any]:
        """Return a dataset of the group as a list of its rows, which is empty if there is no such dataset."""
        array = file.read(f"{self.group}/{name}")
        return [] if array is None else array.tolist()


class StoredAlignment(StoredAttribute[Alignment | None]):
    """An alignment, in a group of its own.

    One that slides or mirrors has its own copy of the semilandmarks and the pairs, without which it would mean another.
    """

    def __init__(self, group: str) -> None:
        self._topology = StoredTopology(group)
        self._fields = Section(
            Alignment,
            f"{group}/",
            "reference precision",
            method=f"{group}@align",
            criterion=f"{group}@slide",
            part=f"{group}@part",
        )

    def read(self, file: OpenFile) -> Alignment | None:
        """Return the alignment, or None if the file lacks it."""
        alignment = self._fields.read(file)
        if alignment is None:
            return None
        return replace(alignment, topology=self._topology.read(file))

    def write(self, file: OpenFile, value: Alignment) -> None:
        """Store the alignment, with its semilandmarks and pairs only if it uses them."""
        fields = dict(vars(value))
        if value.part == WHOLE:
            fields["part"] = None  # The default is not stored.
        self._fields.write(file, fields)

        if value.changes_shape:
            self._topology.write(file, replace(value.topology, curves=(), faces=()))


# The fields of a model that are stored just as they are.
_PLAIN_MODEL_FIELDS = Section[dict[str, Any]](
    dict,
    "model/",
    "template momentum observation_sd time bends straight_modes",
    kernel="model/kernel@type",
    kernel_scale="model/kernel/scale",
)
_POSE = StoredAlignment("model/pose")
_COURSE = Section(Course, "model/course/", "knots slopes pivot error")


class StoredModel(StoredAttribute[Model]):
    """A model, under /model, with a group for each of its noise layers."""

    def read(self, file: OpenFile) -> Model:
        """Return the model. One with a kernel that this release does not know counts as damaged."""
        layers = tuple(_layer_section(index).read(file) for index in range(_layer_count(file)))

        fields = _PLAIN_MODEL_FIELDS.read(file)
        if fields is None:
            fields = {}
        fields["layers"] = layers

        # A Gaussian model stores no degrees of freedom.
        tails = file.read("model/tails")
        fields["tails"] = tails if tails else np.inf
        for name in ("observation_sd", "kernel_scale", "time", "tails"):
            fields[name] = float(fields[name])

        kernels = {fields["kernel"]}
        for layer in layers:
            kernels.add(layer.kernel if layer else None)
        if not kernels.issubset(KERNELS):
            raise ValueError("it has an unknown kernel")

        fields["linearised"] = bool(file.read("model@linearised"))
        return Model(**fields, pose=_POSE.read(file), course=_COURSE.read(file))

    def write(self, file: OpenFile, value: Model) -> None:
        """Store the model. Flags that are false are left out, and so is a pose that is no `Alignment`."""
        _PLAIN_MODEL_FIELDS.write(file, value)
        if np.isfinite(value.tails):
            file.write("model/tails", value.tails)
        if value.linearised:
            file.write("model@linearised", value.linearised)

        for index, layer in enumerate(value.layers):
            fields = {name: field for name, field in vars(layer).items() if field is not False}
            _layer_section(index).write(file, fields)
            file.write(f"model/noise/{index}@type", layer.type)

        if isinstance(value.pose, Alignment):
            _POSE.write(file, value.pose)
        if value.course:
            _COURSE.write(file, value.course)


def _layer_section(index: int) -> Section[Layer]:
    """Return the descriptor for the model's noise layer with this index."""
    group = f"model/noise/{index}"
    return Section(
        Layer,
        f"{group}/",
        "amplitudes scale centres modes hosts",
        kernel=f"{group}@kernel",
        measured=f"{group}@measured",
        in_time=f"{group}@in_time",
    )


class StoredByParameter(StoredAttribute[dict[Key, Array]]):
    """An array for each estimated parameter, in a group that is laid out as /model is."""

    def __init__(self, group: str) -> None:
        self.group = group

    def read(self, file: OpenFile) -> dict[Key, Array]:
        """Return the array of each parameter that has one, by the parameter's key."""
        layers = [None, *range(_layer_count(file))]
        arrays = {}
        for name in PARAMETER_NAMES:
            for layer in layers:
                key = Key(name, layer)
                array = file.read(f"{self.group}/{parameter_path(key)}")
                if array is not None:
                    arrays[key] = array
        return arrays

    def write(self, file: OpenFile, value: dict[Key, Array]) -> None:
        """Store each array at its parameter's path within the group."""
        for key, array in value.items():
            file.write(f"{self.group}/{parameter_path(key)}", array)


# A fit stores its design's covariates. A result that must not reveal them has the other two in their place.
_DESIGN_COVARIATES = TextTable("effects/covariates")
_DESIGN_SUMMARY = JsonRecord(DesignSummary, "effects/summary")
_POPULATION = JsonRecord(Population, "effects/population")


class StoredEffects(StoredAttribute[Effects | None]):
    """The effects of covariates: their coefficients under /model, and their design under /effects."""

    def read(self, file: OpenFile) -> Effects | None:
        """Return the effects, or None if the model has none."""
        coefficients = file.read("model/effects")
        if coefficients is None:
            return None

        terms = tuple(file.read("effects/terms"))
        design = Design(terms, _DESIGN_COVARIATES.read(file))
        summary = _DESIGN_SUMMARY.read(file)
        population = _POPULATION.read(file) if summary else None
        if summary and population:
            design = SummarisedDesign.of(design.terms, summary, population)

        expected_shape = (len(design.columns), *file.hdf5["model/template"].shape)
        if coefficients.shape != expected_shape:
            raise ValueError("its effects do not fit its terms")
        return Effects(design, coefficients)

    def write(self, file: OpenFile, value: Effects) -> None:
        """Store the effects, with either their design's covariates or its summary."""
        design = value.design
        file.write("model/effects", value.coefficients)
        file.write("effects/terms", list(design.terms))
        file.write("effects/columns", [column.label for column in design.columns])
        if isinstance(design, SummarisedDesign):
            _DESIGN_SUMMARY.write(file, design.summary)
            _POPULATION.write(file, design.population)
        else:
            _DESIGN_COVARIATES.write(file, design.covariates)


# All the fields of a `Calibration` but its precisions.
_PLAIN_CALIBRATION_FIELDS = Section[dict[str, Any]](dict, "calibration/", "shapes fold mean x effects")
_VISIT_CALIBRATION = Section(
    VisitCalibration,
    "calibration/",
    "shapes earlier score",
    inflation="calibration/widening",
    gap_inflation="calibration/gap_widening",
)


class StoredCalibration(StoredAttribute[Calibration | VisitCalibration | None]):
    """What a fit's percentiles are calibrated on, under /calibration: for single shapes, or for visits of series."""

    def read(self, file: OpenFile) -> Calibration | VisitCalibration | None:
        """Return whichever kind of calibration the file has, or None if it has none."""
        if "calibration/score" in file.hdf5:
            return _VISIT_CALIBRATION.read(file)
        fields = _PLAIN_CALIBRATION_FIELDS.read(file)
        if not fields:
            return None

        # Without effects, the design has no columns, and nothing is stored for it.
        shape_count, N, d = fields["shapes"].shape
        fold_count = len(fields["mean"])
        fields.setdefault("x", np.zeros((shape_count, 0)))
        fields.setdefault("effects", np.zeros((fold_count, 0, N, d)))
        return Calibration(**fields, precision=_read_precisions(file, fold_count))

    def write(self, file: OpenFile, value: Calibration | VisitCalibration) -> None:
        """Store either kind of calibration."""
        if isinstance(value, VisitCalibration):
            _VISIT_CALIBRATION.write(file, value)
            return

        fields = dict(vars(value))
        has_effects = value.x.size > 0
        if not has_effects:
            fields["x"] = None
            fields["effects"] = None
        _PLAIN_CALIBRATION_FIELDS.write(file, fields)
        _write_precisions(file, value.precision)


def _read_precisions(file: OpenFile, fold_count: int) -> list[Matrix]:
    """Return each fold's precision matrix: from one array of them all, or for dense shapes from a group for each."""
    if "calibration/precision/0" not in file.hdf5:
        return [FullMatrix(array) for array in file.read("calibration/precision")]

    precisions: list[Matrix] = []
    for fold in range(fold_count):
        group = f"calibration/precision/{fold}"
        blocks = file.read(f"{group}/blocks")
        basis = file.read(f"{group}/basis")
        core = file.read(f"{group}/core")
        precisions.append(BlockPlusLowRank.from_blocks(blocks, basis, core))
    return precisions


def _write_precisions(file: OpenFile, precisions: Sequence[Matrix]) -> None:
    """Store the folds' precision matrices: as one array, or in a group for each if they are blocks plus a low rank."""
    low_rank_matrices = [matrix for matrix in precisions if isinstance(matrix, BlockPlusLowRank)]
    if not low_rank_matrices:
        file.write("calibration/precision", np.array([matrix.to_array() for matrix in precisions]))
        return

    for fold, matrix in enumerate(low_rank_matrices):
        group = f"calibration/precision/{fold}"
        file.write(f"{group}/blocks", matrix.block_stacks[0])
        file.write(f"{group}/basis", matrix.basis)
        file.write(f"{group}/core", np.diag(matrix.weights))


class StoredOrigins(StoredAttribute[list[Origin]]):
    """How each shape lay on its photograph, if any has one. The file that a shape was read from is not stored."""

    def read(self, file: OpenFile) -> list[Origin]:
        """Return an origin for each shape, or an empty list if none has a photograph."""
        if "data/photograph" not in file.hdf5:
            return []
        images = file.read("data/photograph/image")
        pixel_sizes = file.read("data/photograph/pixel_size")
        y_axes = file.read("data/photograph/y_axis")

        origins = []
        for image, pixel_size, y_axis in zip(images, pixel_sizes, y_axes, strict=True):
            origins.append(Origin(image=image, pixel_size=pixel_size, y_axis=y_axis))
        return origins

    def write(self, file: OpenFile, value: list[Origin]) -> None:
        """Store the origins of all the shapes, unless none says anything of a photograph."""
        if not any(origin.image or origin.y_axis for origin in value):
            return
        file.write("data/photograph/image", [origin.image for origin in value])
        file.write("data/photograph/pixel_size", [origin.pixel_size for origin in value])
        file.write("data/photograph/y_axis", [origin.y_axis for origin in value])


class StoredChecks(StoredAttribute[list[Check]]):
    """The checks of a result, under /checks, with a dataset for each of their fields."""

    def read(self, file: OpenFile) -> list[Check]:
        """Return the checks. For a result from a release that stored none, return what little is known."""
        if "checks" not in file.hdf5:
            return _checks_of_older_result(file)
        names = file.read("checks/name")
        statuses = file.read("checks/status")
        details = file.read("checks/detail")
        inherited_flags = file.read("checks/inherited")

        checks = []
        for name, status, detail, is_inherited in zip(names, statuses, details, inherited_flags, strict=False):
            checks.append(Check(name, status, detail, inherited=bool(is_inherited)))
        return checks

    def write(self, file: OpenFile, value: list[Check]) -> None:
        """Store the checks, even if there are none."""
        for field in ("name", "status", "detail", "inherited"):
            file.write(f"checks/{field}", [getattr(check, field) for check in value])


def _checks_of_older_result(file: OpenFile) -> list[Check]:
    """Return the check of convergence if the result is a fit, and one which says that no others were recorded."""
    unrecorded = Check("all others", NOT_RUN, "the release that made this result did not record them")
    converged = file.read("@converged")
    if converged is None:
        return [unrecorded]
    problem = "" if converged else "the fit did not converge"
    return [Check.from_problem(CONVERGENCE_CHECK, problem), unrecorded]
