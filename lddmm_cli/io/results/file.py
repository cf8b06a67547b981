"""Define an open result, whose sections are typed attributes, and how a result is opened and created.

There are n shapes of N landmarks in d dimensions. A *unit* is what has one log-likelihood: a subject of a series, and
otherwise a shape. docs/reference/results.md describes every path, and `parts.py` the descriptors that lead to them.
"""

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
from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.shard import Shard
from ...errors import InputError
from ...inference.bridges.bounded import Shortfall
from ...inference.diagnostics.atypicality import Atypicality, Prediction
from ...inference.diagnostics.measures import Measures
from ...inference.diagnostics.model_check import ModelCheck, MomentSummary
from ...inference.diagnostics.pilot import Pilot
from ...inference.families import ModelFamily, family_of
from ...inference.fit_result import FitTrace
from ...inference.longitudinal.prediction import ForecastSkill
from ...inference.registration.modes import Deformations
from ...inference.registration.scans import ScanMatcher
from ...shapes.alignment.procrustes import Alignment
from ...shapes.surfaces.descriptors import CutLimits
from ...shapes.surfaces.regions import landmark_surface
from ...shapes.surfaces.surface import OrientedPoints, Surface
from ...stats.anova import Anova
from ...stats.clock import Clock
from ...stats.regression import MeanEstimate
from ...stats.replicates import Replicates
from ...stats.symmetry import Asymmetry
from ..hdf5 import create_hdf5, open_hdf5
from ..landmarks import Landmarks, default_shape_names, number_labels
from ..origins import Origin
from .models import (
    StoredAlignment,
    StoredByParameter,
    StoredCalibration,
    StoredChecks,
    StoredEffects,
    StoredModel,
    StoredOrigins,
    StoredTopology,
)
from .parts import (
    JsonRecord,
    LargeArray,
    OpenFile,
    Section,
    StoredAttribute,
    T,
    TextTable,
    Value,
    WithinGroup,
    large_array,
    report_damage,
)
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

# The version of the format that is written. All earlier versions can still be read.
FORMAT_VERSION = 4
# Where a result is: in a file, or in memory.
ResultLocation = Path | BinaryIO

_DATA_COVARIATES = TextTable("data/covariates")
_SAMPLE_COVARIATES = TextTable("covariates")


def _second_order_section(prefix: str) -> Section[MomentSummary]:
    """Return the section of a result, under `prefix`, for a mean, landmark covariances, modes and their variances."""
    return Section(MomentSummary, prefix, "mean landmark_covariance modes variances")


class ResultFile:
    """An open result, with an attribute for each section that it may have.

    Reading an attribute gives None, or something empty, if the result lacks that section. Assigning one writes it.
    Use `open_result` to read a result, and `create_result` to make one.
    """

    # --- The run ---

    # The version of the format in which the file was written.
    format_version = Value[int]("@format_version")
    # The command that made the result, such as "fit-em".
    command = Value[str]("@command")
    # The command as it was typed. None if the result was made in Python.
    command_line = Value[str | None]("@command_line")
    # The release of slddmm that wrote it.
    version = Value[str]("@version")
    # The config as YAML, with its defaults filled in and its paths absolute.
    config = Value[str]("@config")
    # The versions of Python, NumPy, SciPy and Numba.
    libraries = Value[str | None]("@libraries")
    # The run's warnings.
    warnings = Value[list[str]]("warnings", default=[])
    # The checks of whether the result can be trusted.
    checks = StoredChecks()
    # The files that the run read.
    inputs = JsonRecord(Inputs, "inputs")
    # Which shard of how many made it. None unless the result is a part of a run.
    shard = Section(Shard, "shard@", "number total")
    # How such a part fits into the whole run.
    part = Section(
        PartRecord,
        "shard/",
        "positions asymmetry_positions scan_names scan_positions lists",
        fingerprint="shard@fingerprint",
    )
    # In a merged result, the command line of its first part.
    shard_command_line = Value[str | None]("@shard_command_line")

    # --- The model ---

    # The model that was fitted or used. Every result has one.
    model = StoredModel()
    # The paths below /model of the parameters that the config left automatic, between spaces.
    auto = Value[str]("@auto", default="")
    # How covariates move the landmarks.
    effects = StoredEffects()
    # The fitted shapes and their folds' models, on which percentiles are calibrated.
    calibration = StoredCalibration()
    # The number of those shapes, in a result that leaves the calibration in its fit.
    calibration_size = Value[int | None]("@calibrated")
    # How the data were aligned, and to what.
    alignment = StoredAlignment("frame")
    # Of a series: how the data's ages or dates become the model's times.
    clock = Section(Clock, "clock@", "column subject start end log dates personal")
    # Of a series: the mean shape at each time, and the variances about it.
    trend = Section(TrendRecord, "trend/", "times shapes", variances="variances")
    # (shapes, N, d): typical shapes of the model, at the average covariates and without observation error.
    simulated = Value[Array | None]("simulated")

    # --- The landmarks ---

    # The landmarks' names, if they have any.
    labels = Value[list[str] | None]("landmarks")
    # (links, 2): the pairs of landmarks that the wireframe joins. They are assigned as tuples, and read as an array.
    links = Value[Any]("links", default=())
    # The curves, faces, pairs of sides and semilandmarks.
    topology = StoredTopology()
    # "RAS" or "LPS", if the data said.
    coordinate_system = Value[str | None]("@coordinate_system")
    # The unit of length, if the data said.
    unit = Value[str | None]("@unit")

    # --- The shapes that were read ---

    # (n, N, d): as they were slid and aligned, with NaN where a landmark is missing.
    data_shapes = large_array("data/shapes")
    # (n, N, d): the same in their own coordinates, before any reflection and alignment.
    unaligned = large_array("data/unaligned")
    # Each shape's name.
    data_names = Value[list[str]]("data/names")
    # The columns of covariates that the run used, as text.
    data_covariates = _DATA_COVARIATES
    # How each shape lay on its photograph, if any has one.
    data_origins = StoredOrigins()
    # (n,): the number of each shape's subject, from 0.
    data_subjects = Value[Indices | None]("data/subject")
    # (n,): in a series, each visit's time on the model's clock.
    data_times = Value[Array]("data/time")
    # In a series, the subjects' names, in the order of their numbers.
    subject_names = Value[list[str] | None]("subjects")
    # (n, N, d): how far its covariates move each shape.
    shift = Value[Array | None]("data/shift")
    # (n,): which shapes were held out of this fit.
    split = Value[Mask | None]("data/held_out")
    # (n,): which of the shapes that are judged were seen by the fit that judges them.
    fitted = Value[Mask | None]("data/fitted")

    # --- The shapes that were simulated, and paths ---

    # (samples, N, d): with their observation error.
    samples = large_array("shapes")
    # Each sample's covariates, which are no real subject's.
    sample_covariates = _SAMPLE_COVARIATES
    # (samples,): in a series, the number of each visit's subject.
    sample_subjects = Value[Indices | None]("visits/subject")
    # (samples,): in a series, each visit's time on the model's clock.
    sample_times = Value[Array]("visits/time")
    # The first samples' paths (kept, steps + 1, N, d), or the bridges to each unit (units, kept, steps + 1, N, d).
    paths = large_array("paths")
    # (steps + 1,): the times along the paths. A series has a row for each subject.
    path_times = Value[Array]("times")

    # --- Fits ---

    # Whether the fit converged, and its progress.
    fit = Section(
        FitRecord,
        "@",
        "converged steps at_floor",
        trace=Section(FitTrace, "trace/", " ".join(FitTrace._fields)),
    )
    # Of each estimated parameter, in the parameter's own shape.
    standard_errors = StoredByParameter("standard_error")
    # (iterations, ...): each estimated parameter in the course of EM.
    iterates = StoredByParameter("trace")
    # The proposals that EM used, and their bias.
    e_step = Section(EStepRecord, "e_step/", "rung bias")
    # The standard errors of the effects' coefficients.
    effect_errors = Value[Array | None]("standard_error/effects")
    # (terms, N): each term's p value at each landmark, which allows for all the landmarks.
    landmark_p = Value[Array | None]("effects/landmark_p")
    # The symmetric mean, and each specimen's difference between its sides.
    asymmetry = Section(Asymmetry, "asymmetry/", "names mean differences", paired_organs="asymmetry@paired_organs")
    # The tests of the effects, from the command `test`.
    anova = JsonRecord(Anova, "anova")
    # The error of digitising, and the raters' biases, from shapes that were digitised more than once.
    replicates = Section(
        Replicates, "replicates/", "error repeatability landmark_repeatability shapes raters bias bias_error"
    )
    # The model's means, covariances and modes, beside the data's.
    check = Section(
        ModelCheck,
        "check/",
        "block_error variance_ratio mode_overlap",
        model=_second_order_section("check/model/"),
        data=_second_order_section("check/data/"),
    )
    # Of fit-moments: what the moment equations predict, and their error.
    closure = Section(
        Closure,
        "predicted/",
        "mean landmark_covariance mean_path",
        between_landmarks="@between_landmarks",
        covariance_error="closure/covariance_error",
        mean_error="closure/mean_error",
    )
    # The shapes' log-likelihoods under linear models, if some shapes were held out.
    rivals = Section(
        Rivals,
        ppca="ppca/log_likelihood",
        ppca_rank="ppca/rank",
        blend="blend/log_likelihood",
        linearised="linearised/log_likelihood",
        noise_floor="noise_floor",
    )
    # If only some shapes were scored in full: which, and how the others' scores were corrected.
    shortfall = Section(Shortfall, "shortfall/", "full mean error scatter")
    # The standard deviation of any white noise that was added to score the held-out shapes.
    blur = Value[float | None]("blur")
    # The log-likelihoods without that noise.
    unblurred = Section(Likelihoods, "unblurred/", "log_likelihood log_likelihood_se ess bridges rung")
    # The compactness, generalisation and specificity of the model and of PCA, if the fit was cross-validated.
    measures = Section(Measures, "measures/", "compactness generalisation specificity")
    # Of fit-linear: what the nonlinear flow gains on a few shapes.
    pilot = Section(Pilot, "pilot/", "gain ess")
    # Of a series: each fitted subject's left-out log-likelihood, under each kind of course.
    courses = Section[dict[str, Array]](dict, "courses/", "wander slope none both")
    # Of a series: how well left-out visits were forecast.
    forecast_skill = Section(ForecastSkill, "left_out/", "error trend_error coverage")

    # --- Scores and bridges ---

    # Each unit's log-likelihood under the model.
    likelihoods = Section(Likelihoods, "", "log_likelihood log_likelihood_se ess bridges rung")
    # How many bridges each unit got at first.
    first_bridges = Value[int | None]("@bridges")
    # The name of the scheme that guided the bridges.
    scheme = Value[str | None]("@scheme")
    # (units,): the mean distance from a bridge's end to an observed landmark.
    miss = Value[Array | None]("miss")
    # (n, steps, N, d): in the gradient-flow scheme, the predicted endpoint along the first path that was kept.
    guide_predicted = large_array("guide/predicted")
    # (n, steps, N, d): likewise, the guiding drift.
    guide_term = large_array("guide/term")
    # How unusual each shape is, as a whole and at each landmark.
    atypicality = Section(
        Atypicality, "atypicality/", "percentile distance departure local_departure patch_percentile patch_departure"
    )
    # Each shape with its missing landmarks predicted from the others.
    completed = Section(Prediction, mean="conditional_mean", covariance="conditional_covariance")
    # Of a series: each visit, as the earlier visits foretold it.
    expected = Section(Prediction, "expected/", "mean covariance")

    # --- Registration ---

    # How the template was matched to each specimen or scan, and how closely.
    registration = Section(
        Registration,
        "registration/",
        "noise linear offset radius failure part labels to_specimen from_specimen worst "
        "point_distances sample sample_distances dice deformation folded partial "
        "unusual increments volume own_volume voxel_size",
    )
    # What is needed to match further scans in the same way.
    matching = Section(
        MatchingRecord,
        "matching/",
        "linear offset labels usual_limits",
        reflect="matching@reflect",
        reading="matching@reading",
        limits=Section(CutLimits, "matching/", "rim flat_end", edge="matching@edge"),
        matcher=Section(
            ScanMatcher,
            "matching/",
            "cells parts sd radii mirrored_sides",
            symmetric="matching@symmetric",
            keeps_volumes="matching@keeps_volumes",
            cohort=Section(Deformations, "matching/", "noise typical folds"),
            model=WithinGroup("matching", StoredModel()),
            sites=Section(OrientedPoints, "matching/sites/", "points normals parts"),
        ),
    )
    # The anatomical landmarks that were carried from a few specimens to all.
    carried = Section(CarriedLandmarks, "carried/", "points labels given")

    def __init__(self, hdf5: h5py.File, name: str) -> None:
        """Wrap an open HDF5 file. `name` is its path, or else words by which errors can call it."""
        self.file = OpenFile(hdf5, name)
        self.name = name
        self.cache: dict[StoredAttribute[Any], Any] = {}  # The sections that have been read or assigned
        # A result that was made in Python may have no files behind it, from which to read what it does not store.
        self.fit_in_memory: ResultFile | None = None
        self.data_in_memory: Landmarks | None = None

    @cached_property
    def path(self) -> Path | None:
        """Return the absolute path of the file that the result was read from, or None if there is none."""
        if not os.path.isfile(self.name):
            return None
        return Path(self.name).resolve()

    @property
    def shapes(self) -> LargeArray:
        """Return the result's shapes `(n, N, d)`, unread: those that were simulated, or else those of the data."""
        return self.samples if self.samples else self.data_shapes

    @property
    def names(self) -> list[str]:
        """Return the name of each of the result's shapes. Simulated shapes are named by their numbers."""
        if self.samples:
            return number_labels(self.samples.shape[0])
        return self.data_names

    @property
    def origins(self) -> dict[str, Origin]:
        """Return how each shape lay on its photograph, by the shape's name. It is empty if none has a photograph."""
        names = self.data_names or []  # A simulation has none.
        return dict(zip(names, self.data_origins, strict=False))

    @property
    def times(self) -> Array:
        """Return `(n,)`: the time of each of the result's shapes on the model's clock. Only a series has them."""
        return self.sample_times if self.samples else self.data_times

    @property
    def subjects(self) -> Indices:
        """Return `(n,)`: the number of each shape's subject. If none are stored, each shape is a subject of its own."""
        stored_subjects = self.sample_subjects if self.samples else self.data_subjects
        if stored_subjects is None:
            return np.arange(self.shapes.shape[0])
        return stored_subjects

    @property
    def held_out(self) -> Mask:
        """Return `(n,)`: whether each shape was held out of the fit. All are false if the data were not split."""
        if self.split is None:
            return np.zeros(self.shapes.shape[0], bool)
        return self.split

    @property
    def likelihood_units(self) -> Indices:
        """Return `(n,)`: each shape's place among the log-likelihoods, of which a series has one for each subject."""
        return self.family.units(self.subjects)

    @property
    def held_out_units(self) -> Mask:
        """Return, for each log-likelihood, whether its shape or its subject was held out of the fit."""
        held_out_counts = np.bincount(self.likelihood_units, weights=self.held_out)
        return held_out_counts > 0

    def held_out_gain_over(self, rival: Array | float) -> MeanEstimate:
        """Return the mean of the held-out log-likelihoods less a rival model's, with its standard error.

        `rival` has a value for each of the result's log-likelihoods, held out or not. With 0, the mean is that of the
        log-likelihoods themselves. The standard error allows for shapes that share a subject.
        """
        assert self.likelihoods
        gains = self.likelihoods.log_likelihood - rival
        held_out_gains = gains[self.held_out_units]

        # A series has only one log-likelihood for each subject already.
        subjects = None if self.clock else self.subjects[self.held_out]
        return MeanEstimate.of(held_out_gains, subjects)

    @property
    def calibrated_shape_count(self) -> int:
        """Return the number of fitted shapes on which the percentiles were calibrated, or 0 if they were not."""
        if self.calibration:
            return len(self.calibration.shapes)
        if self.calibration_size is None:
            return 0
        return self.calibration_size

    @property
    def family(self) -> ModelFamily:
        """Return the family of the result's model: that for single shapes, or that for series."""
        return family_of(self.model)

    @property
    def landmark_names(self) -> list[str]:
        """Return the landmarks' labels, or their numbers if they have none."""
        if self.labels:
            return self.labels
        return number_labels(len(self.model.template))

    def read_landmarks(self, max_shapes: int | None = None) -> Landmarks:
        """Read the result's shapes with their names, labels and covariates: all of them, or the first `max_shapes`."""
        self.require_shapes()
        rows = slice(max_shapes)
        shapes = self.shapes.read(rows)

        with report_damage(self.name):
            if self.samples:
                covariates = _SAMPLE_COVARIATES.read(self.file, rows)
                names = default_shape_names(len(shapes), "1")
            else:
                covariates = _DATA_COVARIATES.read(self.file, rows)
                names = self.data_names[rows]
        return replace(self.as_landmarks(shapes, names), covariates=covariates)

    def as_landmarks(self, shapes: Array, names: list[str]) -> Landmarks:
        """Return any `shapes` `(n, N, d)` as landmarks with these `names`.

        They get this result's labels, links, topology, coordinate system and unit.
        """
        links = tuple((int(start), int(end)) for start, end in self.links)
        return Landmarks(
            shapes,
            names,
            labels=self.labels,
            coordinate_system=self.coordinate_system,
            links=links,
            topology=self.topology,
            unit=self.unit,
        )

    @property
    def template(self) -> Landmarks:
        """Return the model's template as landmarks with a single shape, which is named "template"."""
        return self.as_landmarks(self.model.template[None], ["template"])

    @property
    def frame(self) -> Alignment | None:
        """Return the alignment that the result's shapes are in, or None if they are not aligned.

        That is the data's alignment, or else the model's pose, which may be all that a simulation has.
        """
        if self.alignment:
            return self.alignment
        pose = self.model.pose
        return pose if isinstance(pose, Alignment) else None

    @cached_property
    def surface(self) -> Surface | None:
        """Return the template as a surface, or None if no faces or curves join its landmarks into one."""
        return landmark_surface(self.model.template, self.topology)

    def require_section(self, section: T | None, purpose: str, commands: str) -> T:
        """Return a `section` that was read from this result, and refuse the result if the section is absent or empty.

        The error says that `purpose`, such as an option, needs a result of the `commands` that write the section.
        """
        if not section:
            raise InputError(f"{self.name} is a {self.command} result, but {purpose} needs one of {commands}")
        return section

    @property
    def is_registration(self) -> bool:
        """Tell whether this is a result of `register`, whose model is a prior for matching, and not a fit."""
        return bool(self.registration) and not self.likelihoods

    @property
    def is_empty_part(self) -> bool:
        """Tell whether the result comes from a shard that had no work, and so has no shapes."""
        return bool(self.shard) and self.shapes.shape[0] == 0

    def require_shapes(self) -> None:
        """Refuse the result of a shard that had no work, and so has no shapes."""
        if self.is_empty_part:
            raise InputError(f"{self.name} is the part {self.shard}, which is empty. Give it to `slddmm merge`")

    def require_model(self) -> None:
        """Refuse a result of `register`, whose model says nothing of how shapes vary, and that of an empty shard."""
        self.require_shapes()
        if self.is_registration:
            raise InputError(f"{self.name} is a register result, and not a fit. Run `slddmm fit-linear` on it first")

    def root_attributes(self) -> dict[str, Any]:
        """Return the HDF5 attributes of the file's root as plain values, by their names."""
        with report_damage(self.name):
            return {name: self.file.read(f"@{name}") for name in self.file.hdf5.attrs}

    def dataset_shapes(self) -> dict[str, list[int]]:
        """Return the shape of every dataset in the file, by the dataset's path."""
        with report_damage(self.name):
            item_paths: list[str] = []
            self.file.hdf5.visit(item_paths.append)

            shape_by_path = {}
            for item_path in item_paths:
                item = self.file.hdf5[item_path]
                if isinstance(item, h5py.Dataset):
                    shape_by_path[item_path] = list(item.shape)
            return shape_by_path


@contextmanager
def open_result(place: str | ResultLocation, name: str = "the result") -> Iterator[ResultFile]:
    """Open a result for reading, for the length of a `with` block.

    `place` is a path, or a result in memory, which errors then call `name`. A file is refused if it does not exist, if
    it is no result, or if it comes from a later release.
    """
    if isinstance(place, str | Path):
        name = str(place)
        if not Path(place).is_file():
            raise InputError(f"the result {place} does not exist")

    # Only the opening is watched for damage. An error in the caller's block is the caller's own.
    with ExitStack() as stack:
        with report_damage(name):
            if isinstance(place, str | Path):
                hdf5 = stack.enter_context(open_hdf5(Path(place)))
            else:
                hdf5 = stack.enter_context(h5py.File(place))
            result = ResultFile(hdf5, name)
            _require_known_format(result)
        yield result


def _require_known_format(result: ResultFile) -> None:
    """Raise `ValueError` if a result lacks a format version or command, and `InputError` if its format is too new."""
    if result.format_version is None or result.command is None:
        raise ValueError("it names no command")
    if result.format_version > FORMAT_VERSION:
        raise InputError(
            f"{result.name} has format version {result.format_version}, from a later slddmm. Upgrade to read it"
        )


@contextmanager
def create_result(
    place: ResultLocation, command: str, config: str, model: Model, inputs: Inputs, command_line: str | None
) -> Iterator[ResultFile]:
    """Create a result with what every result has, and yield it so that a `with` block can assign its other sections.

    The result is written whole or not at all.

    Parameters
    ----------
    place
        The file, or the buffer in memory, to write to.
    command
        The name of the command that makes the result, such as "fit-em".
    config
        Its config as YAML, with the defaults filled in.
    model
        The model that was fitted or used.
    inputs
        The files that the run read.
    command_line
        The command as it was typed, or None if the result is made in Python.
    """
    with create_hdf5(place) as hdf5:
        result = ResultFile(hdf5, "the result")
        result.format_version = FORMAT_VERSION
        result.command = command
        result.command_line = command_line
        result.version = __version__
        result.config = config
        result.inputs = replace(inputs, folder=result_folder(place))
        result.model = model
        result.libraries = _describe_libraries()
        yield result


def _describe_libraries() -> str:
    """Return the names and versions of the software on which a result's numbers depend, between commas."""
    versions = {
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Numba": numba.__version__,
    }
    return ", ".join(f"{library} {version}" for library, version in versions.items())


def result_folder(place: ResultLocation) -> str:
    """Return the absolute path of the folder that holds the result at `place`, or "" if the result is in memory."""
    if isinstance(place, Path):
        return str(place.resolve().parent)
    return ""


def is_result(path: str | Path) -> bool:
    """Tell whether `path` is a file that slddmm wrote as a result. Anything that cannot be opened is not."""
    if not Path(path).is_file():  # Opening a pipe would drain it.
        return False
    with suppress(KeyError, OSError, OverflowError, RuntimeError, ValueError), open_hdf5(Path(path)) as file:
        return "format_version" in file.attrs and "command" in file.attrs
    return False


def load_model(path: str | Path) -> Model:
    """Return the model that the result at `path` holds, whichever command made it."""
    with open_result(path) as result:
        return result.model
