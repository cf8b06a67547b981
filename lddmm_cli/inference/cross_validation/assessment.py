"""Rank shapes by how unusual they are, and impute their missing landmarks, by comparison with left-out shapes.

A *fitted* shape is one that the model was fitted to. Each fold of the `Calibration` has a Gaussian model that has not
seen its own fitted shapes, which are then called *left out*. A new shape is measured under every fold's model, and a
fitted one under its own fold's. Either is compared with the left-out shapes, with the same landmarks hidden from those.

See docs/methods/inference.md, "Calibration" and "New scans".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.procrustes import Alignment
from ...shapes.surfaces.regions import landmark_surface
from ...shapes.surfaces.surface import Surface
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import diagonal_view, group_by_gaps
from ..diagnostics.atypicality import Atypicality
from ..linear.baselines import linearised_log_likelihoods
from .calibration import SAME_SHAPE_TOLERANCE, Calibration, MaskedReference, left_out_percentile
from .heights import (
    HeightObservations,
    HeightPosterior,
    observed_normals,
    snap_to_observed_surface,
    with_sample_covariance,
)
from .patches import Patches

# A registered scan within this share of the data's spread from a fitted shape is that specimen, matched again.
# A judgement. It is far looser than `SAME_SHAPE_TOLERANCE`, since two matches of one scan do not end at the same
# points.
_SAME_SCAN_TOLERANCE = 0.1


@dataclass(frozen=True)
class Assessment:
    """What the calibration says of some shapes. The first axis of every array is the shape."""

    is_fitted: Mask  # (shapes,): which are among the shapes that the model was fitted to
    is_partial_scan: Mask  # (shapes,): which are partial scans, and so are predicted from their heights alone
    linear_log_likelihood: Array  # (shapes,): under the model's own linearisation
    percentile: Array  # (shapes,): of the distance among the left-out shapes', from 0 to 100
    distance: Array  # (shapes,): the Mahalanobis distance from the mean, over what is observed
    local_departure: Array  # (shapes, N): each landmark's Mahalanobis distance given the others; NaN where unknown
    conditional_mean: Array  # (shapes, N, d): the shape, with its missing landmarks predicted
    conditional_covariance: Array  # (shapes, N, d, d): of each predicted landmark; zero for an observed one
    patch_percentile: Array  # (shapes,): that of the worst local patch; NaN unless the landmarks span a surface
    patch_departure: Array  # (shapes, N): the z of the strongest patch about each point; NaN likewise

    def calibrate_atypicality(self, atypicality: Atypicality) -> Atypicality:
        """Return the `atypicality` with calibrated percentiles, distances and local departures in place of its own.

        The results for patches are added, if there are any.
        """
        calibrated = replace(
            atypicality,
            percentile=self.percentile,
            distance=self.distance,
            local_departure=self.local_departure,
        )
        if np.isnan(self.patch_percentile).all():
            return calibrated
        return replace(calibrated, patch_percentile=self.patch_percentile, patch_departure=self.patch_departure)

    def blend_imputations(self, scores: Scores) -> Scores:
        """Return the `scores` with their imputed landmarks replaced by a blend of the folds' and the bridges' own.

        The folds' imputation is linear, and the bridges' is nonlinear but has a Monte Carlo covariance V:

            mean       = folds' mean + s * (bridges' mean - folds' mean)
            covariance = folds' covariance + s^2 V

        The weight s is the posterior probability of the nonlinear model over its linearisation, given the observed
        landmarks, times the share of the squared difference between the two means that is not Monte Carlo error.

        s is 0 for a partial scan, and for a fitted shape, since the whole model has a mode that knows that shape. Exact
        scores, which took no bridges, have the whole model's imputation in the place of the folds'.
        """
        difference = scores.conditional_mean - self.conditional_mean
        monte_carlo_covariance = scores.conditional_covariance / scores.ess[:, None, None, None]

        squared_difference = np.sum(difference**2, axis=(1, 2))
        squared_error = diagonal_view(monte_carlo_covariance).sum((1, 2))
        squared_signal = np.maximum(squared_difference - squared_error, 0)
        signal_share = squared_signal / np.where(squared_difference, squared_difference, 1)

        log_odds = scores.log_likelihood - self.linear_log_likelihood
        nonlinear_probability = np.where(scores.bridges, expit(log_odds), 1)

        weight = signal_share * nonlinear_probability * ~self.is_fitted * ~self.is_partial_scan
        weight = weight[:, None, None]
        return replace(
            scores,
            conditional_mean=self.conditional_mean + weight * difference,
            conditional_covariance=self.conditional_covariance + weight[..., None] ** 2 * monte_carlo_covariance,
        )


def assess_shapes(
    calibration: Calibration,
    model: Model,
    alignment: Alignment,
    sample: Sample,
    registered: bool = False,
    pool: Pool = SERIAL,
) -> Assessment:
    """Rank a sample's shapes among the left-out ones, and impute their missing landmarks, each given its covariates.

    Parameters
    ----------
    calibration, model
        The folds' Gaussian models, and the fitted model that they belong to.
    alignment
        The way in which both the fitted shapes and the sample's were aligned.
    sample
        The aligned shapes to assess, with NaN for a missing landmark. They may include fitted shapes.
    registered
        Whether the shapes come from registering scans. If so, a shape with gaps is a partial scan.
    pool
        Shares the work among the groups of shapes that lack the same landmarks.
    """
    shapes = sample.shapes
    count, N, d = shapes.shape

    mean_shape = calibration.mean.mean(0).reshape(N, d)
    surface = landmark_surface(mean_shape, alignment.topology)
    patches = None if surface is None else Patches(surface)

    has_gaps = np.isnan(shapes.sum((1, 2)))
    are_scans = bool(registered) and surface is not None

    assessment = Assessment(
        is_fitted=np.empty(count, bool),
        is_partial_scan=has_gaps & are_scans,
        linear_log_likelihood=linearised_log_likelihoods(model, sample.adjusted_shapes),
        percentile=np.empty(count),
        distance=np.empty(count),
        local_departure=np.full((count, N), np.nan),
        conditional_mean=shapes.copy(),
        conditional_covariance=np.zeros((count, N, d, d)),
        patch_percentile=np.full(count, np.nan),
        patch_departure=np.full((count, N), np.nan),
    )
    assessor = _Assessor(
        calibration=calibration,
        model=model,
        alignment=alignment,
        sample=sample,
        registered=registered,
        patches=patches,
        assessment=assessment,
    )
    groups = _group_by_gaps(shapes, assessment.is_partial_scan)
    list(pool.on_this_machine().map(assessor.fill_rows, groups))  # The map is lazy, and the list runs it.
    return assessment


def _group_by_gaps(shapes: Array, is_partial_scan: Mask) -> list[Indices]:
    """Return the rows of each group of shapes that lack the same landmarks.

    Each partial scan is a group by itself, since it is observed along normals of its own.
    """
    groups: list[Indices] = []
    for _, rows in group_by_gaps(shapes.reshape(len(shapes), -1)):
        if is_partial_scan[rows[0]]:
            groups.extend(rows[:, None])
        else:
            groups.append(rows)
    return groups


@dataclass(frozen=True)
class _Assessor:
    """Hold the arguments of `assess_shapes`, and the `Assessment` whose rows are filled in a group at a time."""

    calibration: Calibration
    model: Model
    alignment: Alignment
    sample: Sample
    registered: bool
    patches: Patches | None  # None, unless the landmarks span a surface
    assessment: Assessment

    @cached_property
    def partial_scan_calibration(self) -> Calibration:
        """Return the wider calibration under which the missing part of a scan is predicted."""
        return with_sample_covariance(self.calibration)

    @cached_property
    def height_error(self) -> float:
        """Return the standard deviation of the error with which a surface's heights count as observed."""
        assert self.patches
        return self.patches.height_error(self.calibration)

    def fill_rows(self, rows: Indices) -> None:
        """Fill these rows of the assessment. Their shapes must all lack the same landmarks."""
        shapes = self.sample.shapes[rows]
        observed = ~np.isnan(shapes[0, :, 0])

        tolerance = _SAME_SCAN_TOLERANCE if self.registered else SAME_SHAPE_TOLERANCE
        training_index = _find_training_index(self.calibration, self.alignment, shapes, tolerance)
        self.assessment.is_fitted[rows] = training_index >= 0

        is_partial_scan = self.assessment.is_partial_scan[rows[0]]
        if not is_partial_scan:
            self._fill_from_landmarks(rows, observed, training_index)
        if self.patches:
            self._fill_from_heights(rows, observed, training_index, self.patches)

    def _fill_from_landmarks(self, rows: Indices, observed: Mask, training_index: Indices) -> None:
        """Fill in the distances, percentiles, local departures and imputations, given the `observed` landmarks."""
        shapes = self.sample.shapes[rows]
        hidden_coordinates = np.isnan(shapes[0]).ravel()
        reference = MaskedReference(self._realign_left_out(observed), self.model, hidden_coordinates)
        measures = reference.measure(shapes, self.sample.x[rows], training_index)

        assessment = self.assessment
        assessment.local_departure[rows] = measures.local_departure
        assessment.distance[rows] = np.sqrt(measures.squared_distance)
        for row, squared_distance, own_index in zip(rows, measures.squared_distance, training_index, strict=True):
            assessment.percentile[row] = reference.percentile(squared_distance, own_index)

        missing = np.ix_(rows, np.flatnonzero(~observed))
        assessment.conditional_mean[missing] = measures.hidden_mean
        assessment.conditional_covariance[missing] = reference.inflation * measures.hidden_covariance

    def _realign_left_out(self, observed: Mask) -> Calibration:
        """Return the calibration with its shapes aligned by the `observed` landmarks alone, as a shape with gaps was.

        Otherwise their hidden landmarks would have helped to place them, and the regions would come out too small.
        There is no need if nothing is hidden, if the shapes were not aligned, or if the pose is integrated out.
        """
        pose = self.model.pose
        integrates_pose = pose and pose.removed_pose
        if observed.all() or not self.alignment.removed_pose or integrates_pose:
            return self.calibration

        shapes = self.calibration.shapes.copy()
        for shape in shapes:
            masked_shape = np.where(observed[:, None], shape, np.nan)
            if not np.isnan(masked_shape).all():
                motion = self.alignment.find_motion(masked_shape)
                shape[:] = motion(shape)
        return replace(self.calibration, shapes=shapes)

    def _fill_from_heights(self, rows: Indices, observed: Mask, training_index: Indices, patches: Patches) -> None:
        """Fill in the results for patches. For a partial scan, fill in its distance and its missing part too."""
        shapes = self.sample.shapes[rows]
        is_partial_scan = self.assessment.is_partial_scan[rows[0]]
        surface = patches.surface

        if is_partial_scan:
            normals = observed_normals(surface, shapes[0])
            calibration = self.partial_scan_calibration
        else:
            normals = surface.normals * observed[:, None]
            calibration = self.calibration
        heights = HeightObservations(calibration, normals, self.height_error)
        posterior = heights.condition(shapes, self.sample.x[rows])

        fold_weights = self.calibration.fold_weights(training_index)
        percentiles, departures = patches.scan(posterior, fold_weights, training_index)
        self.assessment.patch_percentile[rows] = percentiles
        self.assessment.patch_departure[rows] = np.where(observed, departures, np.nan)

        if is_partial_scan:
            self._fill_partial_scan(rows[0], surface, normals, posterior, training_index=training_index)

    def _fill_partial_scan(
        self, row: int, surface: Surface, normals: Array, posterior: HeightPosterior, *, training_index: Indices
    ) -> None:
        """Fill in one partial scan's distance, percentile and missing part, from the `posterior` given its heights."""
        assessment = self.assessment
        shape = self.sample.shapes[row]
        fold_weights = self.calibration.fold_weights(training_index)[:, 0]

        squared_distance = fold_weights @ posterior.squared_distances[:, 0]
        assessment.distance[row] = np.sqrt(squared_distance)
        assessment.percentile[row] = left_out_percentile(
            np.log(squared_distance), np.log(posterior.left_out_squared_distances), training_index[0]
        )

        predicted_points = np.tensordot(fold_weights, posterior.mean[:, 0], 1)
        assessment.conditional_mean[row] = snap_to_observed_surface(
            surface.with_points(predicted_points), shape, normals
        )

        hidden = np.isnan(shape[:, 0])
        covariance = np.tensordot(fold_weights, posterior.covariance, 1)
        assessment.conditional_covariance[row, hidden] = covariance[hidden]


def _find_training_index(calibration: Calibration, alignment: Alignment, shapes: Array, tolerance: float) -> Indices:
    """Return each shape's position among the calibration's fitted shapes, or -1 if it is a new shape.

    The `shapes` `(shapes, N, d)` must all lack the same landmarks. A shape is a fitted one if the root mean square
    difference of their observed coordinates is under `tolerance` times the data's spread.
    """
    observed = ~np.isnan(shapes[0, :, 0])
    lacks_observed_landmark = np.isnan(calibration.shapes[:, observed]).any((1, 2))
    candidates = np.flatnonzero(~lacks_observed_landmark)
    if not len(candidates):
        return np.full(len(shapes), -1)

    candidate_shapes = alignment.restrict(observed).transform(calibration.shapes[candidates][:, observed])
    distances = cdist(
        shapes[:, observed].reshape(len(shapes), -1),
        candidate_shapes.reshape(len(candidates), -1),
    )
    rms_differences = distances / np.sqrt(candidate_shapes[0].size)

    is_fitted = rms_differences.min(1) < tolerance * spread(calibration.shapes)
    nearest = candidates[rms_differences.argmin(1)]
    return np.where(is_fitted, nearest, -1)
