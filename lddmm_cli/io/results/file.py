"""Define an open result, whose sections are typed attributes."""

import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numba
import numpy as np
import scipy

from ... import __version__
from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.shard import Shard
from ...errors import InputError
from ...inference.bridges.bounded import Shortfall
from ...inference.diagnostics.atypicality import Atypicality, Prediction
from ...inference.diagnostics.measures import Measures
from ...inference.diagnostics.model_check import ModelCheck, SecondOrder
from ...inference.diagnostics.pilot import Pilot
from ...inference.families import ModelFamily, family_of
from ...inference.fit_result import FitTrace
from ...inference.longitudinal.prediction import ForecastSkill
from ...inference.registration.modes import Deformations
from ...inference.registration.scans import ScanMatcher
from ...shapes.alignment.procrustes import Alignment
from ...shapes.surfaces.descriptors import CutLimits
from ...shapes.surfaces.regions import spanned
from ...shapes.surfaces.surface import OrientedPoints, Surface
from ...stats.anova import Anova
from ...stats.clock import Clock
from ...stats.regression import MeanEstimate
from ...stats.replicates import Replicates
from ...stats.symmetry import Asymmetry
from ..hdf5 import reading_hdf5, writing_hdf5
from ..landmarks import Landmarks, numbered, shape_names
from ..origins import Origin
from .models import (
    ByParameter,
    StoredAlignment,
    StoredCalibration,
    StoredChecks,
    StoredEffects,
    StoredModel,
    StoredOrigins,
    StoredTopology,
)
from .parts import JsonRecord, LargeArray, OpenFile, Part, Section, T, TextTable, Value, Within, large, reporting_damage
from .records import (
    CarriedLandmarks,
    Closure,
    EStepRecord,
    FitRecord,
    Inputs,
    Likelihoods,
    MatchingRecord,
    PartRecord,
    Registration,
    Rivals,
    TrendRecord,
)

FORMAT_VERSION = 4
Location = Path | BinaryIO  # A file, or a result in memory
_DATA_COVARIATES = TextTable("data/covariates")
_SAMPLE_COVARIATES = TextTable("covariates")


def _second_order(prefix: str) -> Section[SecondOrder]:
    return Section(SecondOrder, prefix, "mean landmark_covariance modes variances")


class ResultFile:
    """Reading an attribute gives None if the result lacks that section. Assigning one writes it."""

    format_version = Value[int]("@format_version")
    command = Value[str]("@command")
    command_line = Value[str | None]("@command_line")  # None if the result was made in Python
    version = Value[str]("@version")
    config = Value[str]("@config")
    libraries = Value[str | None]("@libraries")
    warnings = Value[list[str]]("warnings", default=[])
    checks = StoredChecks()
    inputs = JsonRecord(Inputs, "inputs")
    shard = Section(Shard, "shard@", "number total")  # None unless the result is a part
    part = Section(
        PartRecord,
        "shard/",
        "positions asymmetry_positions scan_names scan_positions lists",
        fingerprint="shard@fingerprint",
    )
    shard_command_line = Value[str | None]("@shard_command_line")  # In a merged result: that of its first part

    model = StoredModel()
    auto = Value[str]("@auto", default="")
    effects = StoredEffects()
    calibration = StoredCalibration()
    calibration_size = Value[int | None]("@calibrated")  # Of a result that leaves the calibration in its fit
    alignment = StoredAlignment("frame")
    clock = Section(Clock, "clock@", "column subject start end log dates personal")
    trend = Section(TrendRecord, "trend/", "times shapes", variances="variances")
    simulated = Value[Array | None]("simulated")

    labels = Value[list[str] | None]("landmarks")
    links = Value[Any]("links", default=())
    topology = StoredTopology()
    coordinate_system = Value[str | None]("@coordinate_system")
    unit = Value[str | None]("@unit")

    data_shapes = large("data/shapes")
    unaligned = large("data/unaligned")
    data_names = Value[list[str]]("data/names")
    data_covariates = _DATA_COVARIATES
    data_origins = StoredOrigins()
    data_subjects = Value[np.ndarray | None]("data/subject")
    data_times = Value[Array]("data/time")
    subject_names = Value[list[str] | None]("subjects")
    shift = Value[Array | None]("data/shift")
    split = Value[Mask | None]("data/held_out")
    fitted = Value[Mask | None]("data/fitted")

    samples = large("shapes")
    sample_covariates = _SAMPLE_COVARIATES
    sample_subjects = Value[np.ndarray | None]("visits/subject")
    sample_times = Value[Array]("visits/time")
    paths = large("paths")
    path_times = Value[Array]("times")

    fit = Section(
        FitRecord,
        "@",
        "converged steps at_floor",
        trace=Section(FitTrace, "trace/", " ".join(FitTrace._fields)),
    )
    standard_errors = ByParameter("standard_error")
    iterates = ByParameter("trace")
    e_step = Section(EStepRecord, "e_step/", "rung bias")
    effect_errors = Value[Array | None]("standard_error/effects")
    landmark_p = Value[Array | None]("effects/landmark_p")
    asymmetry = Section(Asymmetry, "asymmetry/", "names mean differences", paired_organs="asymmetry@paired_organs")
    anova = JsonRecord(Anova, "anova")
    replicates = Section(
        Replicates, "replicates/", "error repeatability landmark_repeatability shapes raters bias bias_error"
    )
    check = Section(
        ModelCheck,
        "check/",
        "block_error variance_ratio mode_overlap",
        model=_second_order("check/model/"),
        data=_second_order("check/data/"),
    )
    closure = Section(
        Closure,
        "predicted/",
        "mean landmark_covariance mean_path",
        between_landmarks="@between_landmarks",
        covariance_error="closure/covariance_error",
        mean_error="closure/mean_error",
    )
    rivals = Section(
        Rivals,
        ppca="ppca/log_likelihood",
        ppca_rank="ppca/rank",
        blend="blend/log_likelihood",
        linearised="linearised/log_likelihood",
        noise_floor="noise_floor",
    )
    shortfall = Section(Shortfall, "shortfall/", "full mean error scatter")
    blur = Value[float | None]("blur")
    unblurred = Section(Likelihoods, "unblurred/", "log_likelihood log_likelihood_se ess bridges rung")
    measures = Section(Measures, "measures/", "compactness generalisation specificity")
    pilot = Section(Pilot, "pilot/", "gain ess")
    courses = Section[dict[str, Array]](dict, "courses/", "wander slope none both")
    forecast_skill = Section(ForecastSkill, "left_out/", "error trend_error coverage")

    likelihoods = Section(Likelihoods, "", "log_likelihood log_likelihood_se ess bridges rung")
    first_bridges = Value[int | None]("@bridges")
    scheme = Value[str | None]("@scheme")
    miss = Value[Array | None]("miss")
    guide_predicted = large("guide/predicted")
    guide_term = large("guide/term")
    atypicality = Section(
        Atypicality, "atypicality/", "percentile distance departure local_departure patch_percentile patch_departure"
    )
    completed = Section(Prediction, mean="conditional_mean", covariance="conditional_covariance")
    expected = Section(Prediction, "expected/", "mean covariance")

    registration = Section(
        Registration,
        "registration/",
        "noise linear offset radius failure part labels to_specimen from_specimen worst "
        "point_distances sample sample_distances dice deformation folded partial",
    )
    matching = Section(
        MatchingRecord,
        "matching/",
        "linear offset labels misfits",
        reflect="matching@reflect",
        limits=Section(CutLimits, "matching/", "rim flat_end", edge="matching@edge"),
        matcher=Section(
            ScanMatcher,
            "matching/",
            "cells parts sd radii",
            symmetric="matching@symmetric",
            cohort=Section(Deformations, "matching/", "noise typical folds"),
            model=Within("matching", StoredModel()),
            sites=Section(OrientedPoints, "matching/sites/", "points normals parts"),
        ),
    )
    carried = Section(CarriedLandmarks, "carried/", "points labels given")

    def __init__(self, hdf5: h5py.File, name: str) -> None:
        self.file = OpenFile(hdf5, name)
        self.name = name
        self.cache: dict[Part[Any], Any] = {}
        # A result that was made in Python may have no files behind it, from which to read what it does not store.
        self.fit_in_memory: ResultFile | None = None
        self.data_in_memory: Landmarks | None = None

    @cached_property
    def path(self) -> Path | None:
        """Return the file that it was read from, if there is one."""
        return Path(self.name).resolve() if os.path.isfile(self.name) else None

    @property
    def shapes(self) -> LargeArray:
        """Return the shapes that were simulated, or else those that were read. The properties below follow them."""
        return self.samples or self.data_shapes

    @property
    def names(self) -> list[str]:
        return numbered(self.samples.shape[0]) if self.samples else self.data_names

    @property
    def origins(self) -> dict[str, Origin]:
        return dict(zip(self.data_names or (), self.data_origins, strict=False))

    @property
    def times(self) -> Array:
        return self.sample_times if self.samples else self.data_times

    @property
    def subjects(self) -> np.ndarray:
        stored = self.sample_subjects if self.samples else self.data_subjects
        return np.arange(self.shapes.shape[0]) if stored is None else stored

    @property
    def held_out(self) -> Mask:
        return np.zeros(self.shapes.shape[0], bool) if self.split is None else self.split

    @property
    def units(self) -> np.ndarray:
        """Return each shape's place among the log-likelihoods."""
        return self.family.units(self.subjects)

    @property
    def held_out_units(self) -> Mask:
        return np.bincount(self.units, self.held_out) > 0

    def gain_over(self, rival: Array | float) -> MeanEstimate:
        """Average the held-out log-likelihoods, less a rival's."""
        assert self.likelihoods
        held = self.held_out_units
        subjects = None if self.clock else self.subjects[self.held_out]
        return MeanEstimate.of((self.likelihoods.log_likelihood - rival)[held], subjects)

    @property
    def calibrated(self) -> int:
        """Return on how many shapes its percentiles were calibrated, or 0."""
        return len(self.calibration.shapes) if self.calibration else self.calibration_size or 0

    @property
    def family(self) -> ModelFamily:
        return family_of(self.model)

    @property
    def landmark_names(self) -> list[str]:
        return self.labels or numbered(len(self.model.template))

    def landmarks(self, most: int | None = None) -> Landmarks:
        self.require_shapes()
        shapes = self.shapes.read(slice(most))
        with reporting_damage(self.name):
            table = (_SAMPLE_COVARIATES if self.samples else _DATA_COVARIATES).read(self.file, slice(most))
            names = shape_names(len(shapes), "1") if self.samples else self.data_names[:most]
        return replace(self.named(shapes, names), covariates=table)

    def named(self, shapes: Array, names: list[str]) -> Landmarks:
        """Give other shapes this result's labels, links and topology."""
        links = tuple((int(a), int(b)) for a, b in self.links)
        return Landmarks(
            shapes, names, self.labels, self.coordinate_system, links, topology=self.topology, unit=self.unit
        )

    @property
    def template(self) -> Landmarks:
        return self.named(self.model.template[None], ["template"])

    @property
    def frame(self) -> Alignment | None:
        """Return the alignment. A simulation may have it only as its model's pose."""
        return self.alignment or (pose if isinstance(pose := self.model.pose, Alignment) else None)

    @cached_property
    def surface(self) -> Surface | None:
        """Return the template as a surface, if its landmarks span one."""
        return spanned(self.model.template, self.topology)

    def need(self, section: T | None, purpose: str, commands: str) -> T:
        """Refuse a result that lacks a section, and name the `commands` that write it."""
        if not section:
            raise InputError(f"{self.name} is a {self.command} result, but {purpose} needs one of {commands}")
        return section

    @property
    def is_registration(self) -> bool:
        """Tell whether its model is a prior for matching, which says nothing of how shapes vary."""
        return bool(self.registration and not self.likelihoods)

    @property
    def is_empty_part(self) -> bool:
        """Tell whether it comes from a shard that had no work."""
        return bool(self.shard) and not self.shapes.shape[0]

    def require_shapes(self) -> None:
        if self.is_empty_part:
            raise InputError(f"{self.name} is the part {self.shard}, which is empty. Give it to `slddmm merge`")

    def require_model(self) -> None:
        self.require_shapes()
        if self.is_registration:
            raise InputError(f"{self.name} is a register result, and not a fit. Run `slddmm fit-linear` on it first")

    def attributes(self) -> dict[str, Any]:
        with reporting_damage(self.name):
            return {name: self.file.get(f"@{name}") for name in self.file.hdf5.attrs}

    def datasets(self) -> dict[str, list[int]]:
        """List the path and the shape of every dataset."""
        with reporting_damage(self.name):
            names: list[str] = []
            self.file.hdf5.visit(names.append)
            return {name: list(item.shape) for name in names if isinstance(item := self.file.hdf5[name], h5py.Dataset)}


@contextmanager
def open_result(place: str | Location, name: str = "the result") -> Iterator[ResultFile]:
    with ExitStack() as stack:
        if isinstance(place, str | Path) and not Path(name := str(place)).is_file():
            raise InputError(f"the result {place} does not exist")
        with reporting_damage(name):
            opening = reading_hdf5(Path(place)) if isinstance(place, str | Path) else h5py.File(place)
            result = ResultFile(stack.enter_context(opening), name)
            if result.format_version is None or result.command is None:
                raise ValueError("it names no command")
            if result.format_version > FORMAT_VERSION:
                raise InputError(
                    f"{name} has format version {result.format_version}, from a later slddmm. Upgrade to read it"
                )
        yield result


@contextmanager
def writing_result(
    place: Location, command: str, config: str, model: Model, inputs: Inputs, command_line: str | None
) -> Iterator[ResultFile]:
    """Write a result whole or not at all."""
    with writing_hdf5(place) as hdf5:
        result = ResultFile(hdf5, "the result")
        result.format_version = FORMAT_VERSION
        result.command = command
        result.command_line = command_line
        result.version = __version__
        result.config = config
        result.inputs = replace(inputs, folder=folder_of(place))
        result.model = model
        used = {"Python": platform.python_version(), "NumPy": np.__version__, "SciPy": scipy.__version__}
        result.libraries = ", ".join(f"{name} {x}" for name, x in (used | {"Numba": numba.__version__}).items())
        yield result


def folder_of(place: Location) -> str:
    """Return the folder of a result, or nothing if it is in memory."""
    return str(place.resolve().parent) if isinstance(place, Path) else ""


def is_result(path: str | Path) -> bool:
    if Path(path).is_file():  # Opening a pipe would drain it.
        with suppress(KeyError, OSError, OverflowError, RuntimeError, ValueError), reading_hdf5(Path(path)) as file:
            return "format_version" in file.attrs and "command" in file.attrs
    return False


def load_model(path: str | Path) -> Model:
    """Read the model that any result holds."""
    with open_result(path) as result:
        return result.model
