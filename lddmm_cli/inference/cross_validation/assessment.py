"""Rank and impute shapes by cross-validation on the fitted ones.

Each fold has a Gaussian model that has not seen its shapes. A new shape is measured under every fold's, and a
fitted one under its own fold's. Both are set beside the left-out shapes, with the same landmarks hidden.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.procrustes import Alignment
from ...shapes.surfaces.regions import spanned
from ...shapes.surfaces.surface import Surface
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import diagonal, patterns
from ..diagnostics.atypicality import Atypicality
from ..linear.baselines import linearised_scores
from .calibration import SAME, Calibration, MaskedReference, left_out_percentile
from .heights import Conditioned, Heights, onto_seen, seen_normals, with_sample_covariance
from .patches import Patches

_REMATCHED = 0.1  # Of the spread: a scan this near to a fitted one is that one, matched again


@dataclass(frozen=True)
class Assessment:
    """The first axis is the shape. `Atypicality` and `Scores` say what the arrays are."""

    fitted: Mask
    partial: Mask  # Scans, which are predicted from their heights alone
    linear_log_likelihood: Array  # Under the model's own linearisation
    percentile: Array
    distance: Array
    local_departure: Array
    conditional_mean: Array
    conditional_covariance: Array
    patch_percentile: Array  # With the departure, NaN unless the landmarks span a surface
    patch_departure: Array

    def of_atypicality(self, found: Atypicality) -> Atypicality:
        found = replace(found, percentile=self.percentile, distance=self.distance, local_departure=self.local_departure)
        if np.isnan(self.patch_percentile).all():
            return found
        return replace(found, patch_percentile=self.patch_percentile, patch_departure=self.patch_departure)

    def of_scores(self, scores: Scores) -> Scores:
        """Blend the folds' linear imputation of missing landmarks with the bridges' nonlinear one.

        The weight is the posterior probability of the nonlinear model over its linearisation, given the others,
        times the share of the way that is no Monte Carlo error. A fitted shape's own mode knows it, so it stays.
        Exact scores, which took no bridges, have the whole model's imputation in the place of the folds'.
        """
        way = scores.conditional_mean - self.conditional_mean
        chance = scores.conditional_covariance / scores.ess[:, None, None, None]
        length = np.sum(way**2, axis=(1, 2))
        noise = diagonal(chance).sum((1, 2))
        real = np.maximum(length - noise, 0) / np.where(length, length, 1)
        odds = np.where(scores.bridges, expit(scores.log_likelihood - self.linear_log_likelihood), 1)
        share = (real * odds * ~self.fitted * ~self.partial)[:, None, None]
        return replace(
            scores,
            conditional_mean=self.conditional_mean + share * way,
            conditional_covariance=self.conditional_covariance + share[..., None] ** 2 * chance,
        )


def assess(
    calibration: Calibration,
    model: Model,
    alignment: Alignment,
    sample: Sample,
    registered: bool = False,
    pool: Pool = SERIAL,
) -> Assessment:
    """Assess aligned shapes, each given its covariates. If they are `registered`, those with gaps are partial scans."""
    shapes = sample.shapes
    count, N, d = shapes.shape
    surface = spanned(calibration.mean.mean(0).reshape(N, d), alignment.topology)
    assessment = Assessment(
        fitted=np.empty(count, bool),
        partial=np.isnan(shapes.sum((1, 2))) & bool(registered and surface),
        linear_log_likelihood=linearised_scores(model, sample.adjusted),
        percentile=np.empty(count),
        distance=np.empty(count),
        local_departure=np.full((count, N), np.nan),
        conditional_mean=shapes.copy(),
        conditional_covariance=np.zeros((count, N, d, d)),
        patch_percentile=np.full(count, np.nan),
        patch_departure=np.full((count, N), np.nan),
    )
    assessor = _Assessor(
        calibration, model, alignment, sample, registered, Patches(surface) if surface else None, assessment
    )
    groups = [rows for _, rows in patterns(shapes.reshape(count, -1))]
    groups = [x for rows in groups for x in (rows[:, None] if assessment.partial[rows[0]] else [rows])]
    list(pool.nearby().map(assessor.assess, groups))
    return assessment


@dataclass(frozen=True)
class _Assessor:
    """Fill the rows of an `Assessment`, for shapes that lack the same landmarks."""

    calibration: Calibration
    model: Model
    alignment: Alignment
    sample: Sample
    registered: bool
    patches: Patches | None
    found: Assessment

    @cached_property
    def for_partial(self) -> Calibration:
        return with_sample_covariance(self.calibration)

    @cached_property
    def height_error(self) -> float:
        assert self.patches
        return self.patches.height_error(self.calibration)

    def assess(self, rows: np.ndarray) -> None:
        shapes = self.sample.shapes[rows]
        partial = self.found.partial[rows[0]]
        seen = ~np.isnan(shapes[0, :, 0])
        index = _training_index(self.calibration, self.alignment, shapes, _REMATCHED if self.registered else SAME)
        self.found.fitted[rows] = index >= 0
        if not partial:
            self._by_landmarks(rows, seen, index)
        if not self.patches:
            return
        surface = self.patches.surface
        shares = self.calibration.shares(index)
        normals = seen_normals(surface, shapes[0]) if partial else surface.normals * seen[:, None]
        heights = Heights(self.for_partial if partial else self.calibration, normals, self.height_error)
        conditioned = heights.condition(shapes, self.sample.x[rows])
        self.found.patch_percentile[rows], departure = self.patches.scan(conditioned, shares, index)
        self.found.patch_departure[rows] = np.where(seen, departure, np.nan)
        if partial:
            self._by_heights(rows[0], surface, normals, conditioned, index)

    def _by_heights(self, row: int, surface: Surface, normals: Array, given: Conditioned, index: np.ndarray) -> None:
        found = self.found
        shape = self.sample.shapes[row]
        shares = self.calibration.shares(index)[:, 0]
        squared = shares @ given.given_squared[:, 0]
        hidden = np.isnan(shape[:, 0])
        found.distance[row] = np.sqrt(squared)
        found.percentile[row] = left_out_percentile(np.log(squared), np.log(given.left_out_squared), index[0])
        found.conditional_mean[row] = onto_seen(surface.at(np.tensordot(shares, given.mean[:, 0], 1)), shape, normals)
        found.conditional_covariance[row, hidden] = np.tensordot(shares, given.covariance, 1)[hidden]

    def _aligned_by(self, seen: Mask) -> Calibration:
        """Align the left-out shapes by the `seen` landmarks alone, as a shape that lacks the others was.

        Otherwise their hidden landmarks would have helped to place them, and the regions would come out too small.
        """
        pose = self.model.pose
        if seen.all() or not self.alignment.removes or (pose and pose.removes):
            return self.calibration
        shapes = self.calibration.shapes.copy()
        for shape in shapes:
            shown = np.where(seen[:, None], shape, np.nan)
            if not np.isnan(shown).all():
                shape[:] = self.alignment.motion(shown)(shape)
        return replace(self.calibration, shapes=shapes)

    def _by_landmarks(self, rows: np.ndarray, seen: Mask, index: np.ndarray) -> None:
        found = self.found
        shapes = self.sample.shapes[rows]
        reference = MaskedReference(self._aligned_by(seen), self.model, np.isnan(shapes[0]).ravel())
        squared, found.local_departure[rows], filled, covariance = reference.measure(shapes, self.sample.x[rows], index)
        found.distance[rows] = np.sqrt(squared)
        found.percentile[rows] = [reference.percentile(*pair) for pair in zip(squared, index, strict=True)]
        found.conditional_mean[np.ix_(rows, ~seen)] = filled
        found.conditional_covariance[np.ix_(rows, ~seen)] = reference.inflation * covariance


def _training_index(calibration: Calibration, alignment: Alignment, shapes: Array, same: float) -> np.ndarray:
    """Tell which fitted shape each is, or -1. They all lack the same landmarks."""
    seen = ~np.isnan(shapes[0, :, 0])
    able = np.flatnonzero(~np.isnan(calibration.shapes[:, seen]).any((1, 2)))
    if not len(able):
        return np.full(len(shapes), -1)
    known = alignment.restrict(seen).transform(calibration.shapes[able][:, seen])
    gaps = cdist(shapes[:, seen].reshape(len(shapes), -1), known.reshape(len(able), -1)) / np.sqrt(known[0].size)
    return np.where(gaps.min(1) < same * spread(calibration.shapes), able[gaps.argmin(1)], -1)
