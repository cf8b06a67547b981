"""Define the sections of a result that have no type elsewhere.

The fields' names are stored in results, so they cannot change. A field has a default if some results lack it. There are
n shapes or specimens, with N landmarks in d dimensions. docs/reference/results.md has the paths.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Integers, Mask
from ...inference.bridges.weighted_moments import Scores
from ...inference.fit_result import FitTrace
from ...inference.longitudinal.trend import interpolate_in_time
from ...inference.registration.modes import Deformations
from ...inference.registration.scans import ScanMatcher
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.descriptors import CutLimits


@dataclass(frozen=True)
class Inputs:
    """The absolute paths of what a run read, which are kept so that no later output replaces any of it."""

    source: str  # What the command was given, if that was a file or a folder
    main: list[str]  # The config's data.path and model.from, with any folders and globs
    shared: list[str]  # Files of the whole study, and of the runs before. Later results take these over.
    private: list[str]  # Files that may each be named after a subject
    table_digest: str = ""  # Of a table of covariates that was joined in row order
    folder: str = ""  # Where the result was written
    digests: dict[str, str] = field(default_factory=dict)  # The SHA-256 of each of this run's own files, by its path

    @property
    def config_path(self) -> str:
        """Return the path of the run's config file, or "" if the command was given the data or a fit instead."""
        return "" if self.source in self.main else self.source

    def without_shared_file(self, file: Path) -> "Inputs":
        """Return a copy that does not have `file` among its shared files."""
        shared = [path for path in self.shared if Path(path) != file]
        return replace(self, shared=shared)

    @property
    def files(self) -> list[Path]:
        """Return all the files that were read, along with the folders and the globs that gave some of them."""
        patterns = [path for path in self.main if _may_be_folder_or_glob(path)]
        paths = [self.source, *patterns, *self.shared, *self.private]
        return [Path(path) for path in paths if path]


def _may_be_folder_or_glob(path: str) -> bool:
    """Tell whether a path may stand for many files: it has no ending, is an existing folder, or has a wildcard."""
    has_wildcard = any(character in path for character in "*?[")
    return not Path(path).suffix or os.path.isdir(path) or has_wildcard


class PartRecord(NamedTuple):
    """How the result of a shard fits into that of the whole run."""

    fingerprint: str  # A digest of all the run's shapes and covariates. It is empty in a simulation.
    positions: Indices  # (n,): the shapes of all the parts are put in the order of these
    asymmetry_positions: Indices  # Likewise, for the specimens that have an asymmetry
    scan_names: Sequence[str] = ()  # Of the raw scans that it matched, which need not each be one of its shapes
    scan_positions: Sequence[int] = ()  # Their places among all the run's scans
    lists: Sequence[str] = ()  # Those of its warnings that are `SpecimenWarning`, as JSON


class FitRecord(NamedTuple):
    """How the estimation of a model went."""

    converged: bool  # Whether it met its rule for stopping
    steps: int  # The number of time steps with which it integrated the model
    trace: FitTrace  # Its progress at each iteration
    at_floor: bool = False  # Whether the observation error is held at its lower bound


class EStepRecord(NamedTuple):
    """How EM drew its bridges, and whether a costlier sampler would have given another answer."""

    rung: Integers  # (fitted,): the level of each fitted shape's proposal, with replicates counted once
    bias: float  # The sampler's bias in standard errors, or NaN if the fit stopped before that check


class Likelihoods(NamedTuple):
    """The log-likelihood of each shape, or of each subject of a series. The fields are as in `Scores`."""

    log_likelihood: Array  # (n,): in nats
    log_likelihood_se: Array  # (n,): its Monte Carlo standard error
    ess: Array  # (n,): the effective sample size of the bridges, which is infinite for an exact score
    bridges: Integers  # (n,): how many bridges were drawn
    rung: Integers | None = None  # (n,): the level of the proposal that guided them, or -1 if it has none

    @classmethod
    def from_scores(cls, scores: Scores, rows: Indices | Mask | slice = slice(None)) -> "Likelihoods":
        """Take the log-likelihoods and their diagnostics from these `rows` of the `scores`, or by default from all."""
        return cls(
            log_likelihood=scores.log_likelihood[rows],
            log_likelihood_se=scores.log_likelihood_se[rows],
            ess=scores.ess[rows],
            bridges=scores.bridges[rows],
            rung=scores.rung[rows],
        )


class Rivals(NamedTuple):
    """Each shape's log-likelihood under the linear models with which a fit is compared."""

    ppca: Array  # (n,): under probabilistic PCA
    ppca_rank: int  # Its number of components
    blend: Array | None = None  # (n,): under the sample covariance, mixed with a Gaussian kernel and white noise
    linearised: Array | None = None  # (n,): under the linearised model, unless the fit is itself linearised
    noise_floor: float = 0.0  # The least standard deviation that any of the rivals has


class Closure(NamedTuple):
    """What the moment equations predict, and how far a simulation differs from that."""

    mean: Array  # (N, d): the mean shape
    landmark_covariance: Array  # (N, d, d): each landmark's covariance, with the observation error
    mean_path: Array  # (times, N, d): the mean at evenly spaced times
    covariance_error: float  # The median of the landmarks' relative errors of covariance
    mean_error: float  # The largest error of a mean, in standard deviations
    between_landmarks: bool = True  # Whether the fit matched the covariances between landmarks too


class TrendRecord(NamedTuple):
    """The mean course of a series, and how much the subjects vary about it."""

    times: Array  # (times,): a grid on the model's clock, in increasing order
    shapes: Array  # (times, N, d): the aligned trend at those times, for the average covariates
    variances: Array  # (4, N): each landmark's at the start, from noise in time, from the slope, and of a visit's error

    def shapes_at(self, times: Array) -> Array:
        """Return the trend's shapes `(*times.shape, N, d)` at any `times` on the model's clock, by interpolation."""
        return interpolate_in_time(self.times, self.shapes, times)


class Registration(NamedTuple):
    """How the template was matched to each specimen. The measures are those of `MatchMeasures`, with a row for each.

    Places and distances are in the specimens' own coordinates.
    """

    noise: Array  # (n, fields, d): where the Brownian motions that drive the model's flow end
    linear: Array  # (n, d, d): the pose that follows the flow is x @ linear + offset
    offset: Array  # (n, d)
    radius: Array  # (n,): each specimen's root mean square radius
    failure: list[str]  # Why each match failed, or "" if it did not
    part: Indices  # (N,): the part that each point of the template belongs to
    labels: list[str]  # Of each part of a label map, such as "10+49" for two that are joined
    to_specimen: Array  # (n,): the mean distance from the matched template to the specimen
    from_specimen: Array  # (n,): the mean distance from the specimen to the matched template
    worst: Array  # (n,): the greater of those two distances' 98th percentiles
    point_distances: Array  # (n, N): from each matched point to the specimen; NaN where a partial scan has no surface
    sample: Array  # (n, points, d): a sample of each specimen's surface, for pictures
    sample_distances: Array  # (n, points): from each of those to the matched template
    dice: Array  # (n, parts): each part's overlap with its label. It has no columns unless they are label maps.
    deformation: Array  # (n,): the points' root mean square displacement by the flow, over the template's radius
    folded: Integers  # (n,): the number of faces that turn over or cross
    partial: Mask | None = None  # (n,): which are partial scans. Only new scans of an earlier template have it.
    unusual: Mask | None = None  # (n,): the specimens that are unlike the others of their cohort, which is no failure
    increments: Array | None = None  # (n, steps, fields, d): their path. Without it, they go at a steady rate.
    volume: Array | None = None  # (n, parts): each registered part's volume, or in 2-D its area. NaN in a partial scan
    own_volume: Array | None = None  # (n, parts): the same in the specimen's own file, for a mask by counting voxels
    voxel_size: Array | None = None  # (n, d): the lengths of a voxel's edges, or NaN for a mesh or an outline

    def take_specimens(self, rows: list[int]) -> "Registration":
        """Return the record of just the specimens in these `rows`, in that order."""
        selected_arrays: dict[str, Any] = {}
        for name, values in self._asdict().items():
            has_row_per_specimen = isinstance(values, np.ndarray) and name != "part"
            if has_row_per_specimen:
                selected_arrays[name] = values[rows]
        failure = [self.failure[row] for row in rows]
        return self._replace(failure=failure, **selected_arrays)

    def pose(self, row: int) -> Motion:
        """Return the motion from the deformed template to the own coordinates of the specimen in this `row`."""
        return Motion.of(self.linear[row], self.offset[row])

    @property
    def is_mirrored(self) -> Mask:
        """Return `(n,)`: whether each specimen was matched as a mirror image of the template."""
        return np.linalg.det(self.linear) < 0

    @property
    def relative_distance(self) -> Array:
        """Return `(n,)`: each match's mean distance, averaged over both directions, over its specimen's radius."""
        return (self.to_specimen + self.from_specimen) / 2 / self.radius

    @property
    def rows_worst_first(self) -> Indices:
        """Return the specimens' rows from the worst match to the best.

        Those that failed come first. Within them, and within the rest, the greatest relative distance comes first.
        """
        has_succeeded = np.array(self.failure) == ""
        return np.lexsort((-self.relative_distance, has_succeeded))


class MatchingRecord(NamedTuple):
    """All that is needed to read, match and judge further scans as a registered cohort's were."""

    matcher: ScanMatcher  # The standardised template, its prior and the cohort's deformations
    linear: Array  # (d, d): the similarity x @ linear + offset takes the matcher's template to the data's units
    offset: Array  # (d,)
    labels: list[str]  # Of each part, if they were several or were chosen. The word "any" joins all.
    reflect: bool  # Whether a scan may be matched as a mirror image
    limits: CutLimits  # Beyond which a scan may have been cut
    usual_limits: Array | None = None  # (2,): the cost and the deformation beyond which a specimen is unusual
    reading: str = ""  # The keys of the section `register` with which the cohort's files were read, as YAML

    @property
    def placing_motion(self) -> Motion:
        """Return the similarity that takes the matcher's standardised template to the data's units."""
        return Motion.of(self.linear, self.offset)

    @property
    def has_cohort(self) -> bool:
        """Tell whether the record still has its cohort's deformations, without which it can match no scan."""
        return len(self.matcher.radii) > 0

    def without_cohort(self) -> "MatchingRecord":
        """Return a copy without any specimen's deformation or size. It can be drawn, but matches nothing."""
        empty_columns = [np.asarray(column)[:0] for column in self.matcher.cohort]
        matcher = replace(self.matcher, cohort=Deformations._make(empty_columns), radii=self.matcher.radii[:0])
        return self._replace(matcher=matcher)


class CarriedLandmarks(NamedTuple):
    """The L anatomical landmarks that registration carried from a few specimens to all."""

    points: Array  # (n, L, d): in each specimen's own coordinates
    labels: list[str]  # The landmarks' names
    given: Mask  # (n,): the specimens that they came from
