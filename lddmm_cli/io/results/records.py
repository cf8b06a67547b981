"""Define sections of a result that have no type elsewhere. A field has a default if some results lack it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...inference.bridges.weighted_moments import Scores
from ...inference.fit_result import FitTrace
from ...inference.longitudinal.trend import interpolated
from ...inference.registration.modes import Deformations
from ...inference.registration.scans import ScanMatcher
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.descriptors import CutLimits


@dataclass(frozen=True)
class Inputs:
    """Hold the absolute paths of what a run read, so that no later output replaces it."""

    source: str  # What the command was given, if that was a file or a folder
    main: list[str]  # `data.path` and `model.from`, with any folders and globs
    shared: list[str]  # Files of the whole study, and of the runs before. Later results take these over.
    private: list[str]  # Files that may each be named after a subject
    table_digest: str = ""  # Of a table of covariates that was joined in row order
    folder: str = ""  # Where the result was written
    digests: dict[str, str] = field(default_factory=dict)  # The SHA-256 of each of this run's own files, by its path

    @property
    def config(self) -> str:
        """Return the source, unless that is the data or the fit itself."""
        return "" if self.source in self.main else self.source

    def without(self, file: Path) -> "Inputs":
        return replace(self, shared=[path for path in self.shared if Path(path) != file])

    @property
    def files(self) -> list[Path]:
        """List them all, with the folders and the globs that gave some of them."""
        patterns = [
            path for path in self.main if not Path(path).suffix or os.path.isdir(path) or set(path) & set("*?[")
        ]
        return [Path(path) for path in (self.source, *patterns, *self.shared, *self.private) if path]


class PartRecord(NamedTuple):
    """Say how the result of a shard fits into that of the whole run."""

    fingerprint: str  # A digest of all the run's shapes and covariates. It is empty in a simulation.
    positions: np.ndarray  # (n,): the shapes of all the parts are put in the order of these
    asymmetry_positions: np.ndarray  # Likewise, for the specimens that have an asymmetry
    scan_names: Sequence[str] = ()  # Of the raw scans that it matched, which need not each be one of its shapes
    scan_positions: Sequence[int] = ()  # Their places among all the run's scans
    lists: Sequence[str] = ()  # Those of its warnings that are `Listed`, as JSON


class FitRecord(NamedTuple):
    converged: bool
    steps: int
    trace: FitTrace
    at_floor: bool = False


class EStepRecord(NamedTuple):
    rung: np.ndarray
    bias: float


class Likelihoods(NamedTuple):
    """The fields mean what they do in `Scores`, for each shape or each subject."""

    log_likelihood: Array
    log_likelihood_se: Array
    ess: Array
    bridges: np.ndarray
    rung: np.ndarray | None = None

    @classmethod
    def of(cls, scores: Scores, rows: np.ndarray | slice = slice(None)) -> "Likelihoods":
        return cls._make(getattr(scores, name)[rows] for name in cls._fields)


class Rivals(NamedTuple):
    """Hold each shape's log-likelihood under the linear models."""

    ppca: Array
    ppca_rank: int
    blend: Array | None = None
    linearised: Array | None = None
    noise_floor: float = 0.0


class Closure(NamedTuple):
    """Hold what the moment equations predict, and how far a simulation differs from that."""

    mean: Array
    landmark_covariance: Array
    mean_path: Array
    covariance_error: float
    mean_error: float
    between_landmarks: bool = True


class TrendRecord(NamedTuple):
    times: Array
    shapes: Array  # (times, N, d)
    variances: Array  # (components, N)

    def at(self, times: Array) -> Array:
        return interpolated(self.times, self.shapes, times)


class Registration(NamedTuple):
    """Say how each specimen was matched. The measures are those of `MatchMeasures`, with a row for each specimen."""

    noise: Array  # (n, fields, d): drives the model's flow
    linear: Array  # (n, d, d): with the offset, the pose that follows the flow
    offset: Array
    radius: Array
    failure: list[str]  # Why it failed, or nothing
    part: np.ndarray  # (N,)
    labels: list[str]  # Of each part of a label map
    to_specimen: Array
    from_specimen: Array
    worst: Array
    point_distances: Array
    sample: Array
    sample_distances: Array
    dice: Array
    deformation: Array
    folded: np.ndarray
    partial: Mask | None = None  # Of the scans that `bridge` matched

    def take(self, rows: list[int]) -> "Registration":
        own: dict[str, Any] = {
            name: x[rows] for name, x in self._asdict().items() if isinstance(x, np.ndarray) and name != "part"
        }
        return self._replace(failure=[self.failure[row] for row in rows], **own)

    def pose(self, row: int) -> Motion:
        return Motion.of(self.linear[row], self.offset[row])

    @property
    def mirrored(self) -> Mask:
        return np.linalg.det(self.linear) < 0

    @property
    def relative_distance(self) -> Array:
        return (self.to_specimen + self.from_specimen) / 2 / self.radius

    @property
    def ranking(self) -> np.ndarray:
        """The failures come first, and among them and the others the furthest."""
        return np.lexsort((-self.relative_distance, np.array(self.failure) == ""))


class MatchingRecord(NamedTuple):
    """Hold all that is needed to read, match and judge further scans as a registered cohort's were."""

    matcher: ScanMatcher
    linear: Array  # With the offset, the similarity that takes the matcher's template to the data's units
    offset: Array
    labels: list[str]  # Of each part, if they were several or were chosen. `any` joins all.
    reflect: bool
    limits: CutLimits
    misfits: Array  # (n, 2): the cohort's

    @property
    def placing(self) -> Motion:
        return Motion.of(self.linear, self.offset)

    @property
    def has_cohort(self) -> bool:
        return len(self.misfits) > 0

    def without_cohort(self) -> "MatchingRecord":
        """Drop each specimen's deformation, size and misfit. What is left can be drawn, but matches nothing."""
        cohort = Deformations._make(np.asarray(rows)[:0] for rows in self.matcher.cohort)
        matcher = replace(self.matcher, cohort=cohort, radii=self.matcher.radii[:0])
        return self._replace(matcher=matcher, misfits=self.misfits[:0])


class CarriedLandmarks(NamedTuple):
    points: Array  # (n, L, d), in each specimen's own coordinates
    labels: list[str]
    given: Mask  # (n,): the specimens that they came from
