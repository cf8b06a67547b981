"""Find how unusual each shape is, and where, by its rank among the model's own shapes.

With r a shape's residual from the model's mean and C its covariance, both over the observed landmarks,

    distance              = sqrt(r^T C^-1 r),
    departure of i        = sqrt(r_i^T (C_ii)^-1 r_i),
    local departure of i  = sqrt(v_i^T (P_ii)^-1 v_i),        P = C^-1, v = P r,

where i picks one landmark's d coordinates. The last is that landmark's distance given all the others, which finds a
single misplaced point. Here the model is taken to be right; `cross_validation/` calibrates the percentiles. See
"Atypicality" in docs/methods/inference.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtr

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model, radius
from ...core.parallel import Purpose, random_stream
from ...shapes.alignment.procrustes import Alignment
from ...stats.descriptive import sample_covariance
from ..covariance.linalg import diagonal_view, group_by_gaps, invert_positive_definite, landmark_block_view, mahalanobis
from ..covariance.matrices import project_out_nuisance
from ..covariance.subspace import ObservedSubspace, observed_part
from ..endpoints import Endpoints
from ..linear.distribution import ShapeDistribution
from ..moments.equations import Moments

# The most chance that an ordinary shape has of showing any outlying landmark. The conventional level.
_FALSE_ALARM_RATE = 0.05

# Aligned shapes do not vary in every direction, so a little is added to every simulated variance before inverting.
# These are round numbers, well above rounding and well below any real variance.
# The addition, as a share of the largest variance:
_VARIANCE_JITTER = 1e-8
# A further standard deviation, as a share of the mean shape's radius, for a model that has no noise:
_RADIUS_JITTER = 1e-9


class Prediction(NamedTuple):
    """Hold where a model expects each landmark of n shapes to lie, and how surely."""

    mean: Array  # (n, N, d)
    covariance: Array  # (n, N, d, d): of each landmark about that mean


@dataclass(frozen=True)
class Atypicality:
    """Say how unusual each of n shapes is under a model, as a whole and at each of its N landmarks."""

    percentile: Array  # (n,): the share of the model's shapes that lie nearer its mean, in per cent
    distance: Array  # (n,): the Mahalanobis distance, over the observed landmarks
    departure: Array  # (n, N): each landmark's own Mahalanobis distance; NaN where missing
    local_departure: Array  # (n, N): the same, given all the other landmarks
    # Of surfaces and outlines under a calibrated model:
    patch_percentile: Array | None = None  # (n,): the percentile of the shape's worst local patch
    patch_departure: Array | None = None  # (n, N): the z of the strongest patch about each point. Outward is above 0.

    @cached_property
    def ranking(self) -> Indices:
        """Return `(n,)`: the shapes' rows in order, the most unusual first.

        The order is by the greater of a shape's percentiles. Its distance settles ties, such as those between shapes
        that lie beyond every simulated one.
        """
        return np.lexsort((-self.distance, -self.greater_percentile))

    @property
    def greater_percentile(self) -> Array:
        """Return `(n,)`: each shape's percentile as a whole, or that of its worst patch if it has a greater one."""
        if self.patch_percentile is None:
            return self.percentile
        return np.fmax(self.percentile, self.patch_percentile)

    @cached_property
    def greater_departure(self) -> Array:
        """Return `(n, N)`: the greater of each landmark's `departure` and its `local_departure`."""
        return np.fmax(self.departure, self.local_departure)

    def most_departing_landmarks(self, row: int, count: int = 3) -> list[int]:
        """Return the `count` observed landmarks of the shape in `row` that depart most, the furthest first.

        A landmark counts by the greater of its two departures.
        """
        departures = self.greater_departure[row]
        furthest = np.argsort(-departures)[:count]
        return [int(landmark) for landmark in furthest if not np.isnan(departures[landmark])]

    def outlying_landmarks(self, row: int, d: int, max_count: int = 3) -> list[int]:
        """Return up to `max_count` landmarks of the shape in `row` that depart significantly, the furthest first.

        A squared departure is taken to be chi-square with d degrees of freedom, where d is the dimension of the space.
        By Bonferroni's correction, chance gives such a landmark to fewer than one shape in twenty.
        """
        test_count = 2 * self.departure.shape[1]  # Each landmark has two departures.
        limit = np.sqrt(chdtri(d, _FALSE_ALARM_RATE / test_count))
        departures = self.greater_departure[row]
        return [landmark for landmark in self.most_departing_landmarks(row, max_count) if departures[landmark] > limit]


def simulated_atypicality(shapes: Array, simulated: Endpoints, alignment: Alignment, seed: int) -> Atypicality:
    """Rank shapes by their Mahalanobis distance, among shapes that were simulated from the model.

    For each pattern of missing landmarks, the simulated shapes lose the same landmarks and are aligned as the data
    were. One half of them gives the mean and covariance that define the distance, and a shape is ranked among the other
    half. So the percentile of a shape from the model is uniform, however rough that distance is.

    Parameters
    ----------
    shapes
        `(n, N, d)`: aligned shapes, which are NaN where a landmark is missing.
    simulated
        The model's shapes, without their observation error.
    alignment
        The alignment that the shapes have had.
    seed
        Chooses the observation error that is added to the simulated shapes.
    """
    count, N, d = shapes.shape
    half = len(simulated.shapes) // 2
    for_moments = simulated.shapes[:half]
    for_ranking = simulated.draw_observed_shapes(random_stream(seed, Purpose.CHECK, 0, 0))[half:]

    percentile = np.empty(count)
    distance = np.empty(count)
    departure = np.full((count, N), np.nan)
    local_departure = np.full((count, N), np.nan)
    for present, rows in group_by_gaps(shapes.reshape(count, -1)):
        is_seen = present[::d]
        moments = _invertible_moments(_as_observed(for_moments, is_seen, alignment), simulated.error_variance)
        precision, _ = invert_positive_definite(moments.covariance)

        # The real shapes and their simulated peers are measured together, with the real ones first.
        real_shapes = observed_part(shapes[rows], alignment)[:, is_seen]
        peers = _as_observed(for_ranking, is_seen, alignment)
        residuals = np.concatenate([real_shapes, peers]) - moments.mean
        precision_residuals = residuals.reshape(len(residuals), -1) @ precision
        precision_residuals = precision_residuals.reshape(residuals.shape)
        distances = np.sqrt(np.sum(residuals * precision_residuals, axis=(1, 2)))

        real = slice(len(rows))
        peer_distances = np.sort(distances[len(rows) :])
        nearer_count = np.searchsorted(peer_distances, distances[real])
        distance[rows] = distances[real]
        percentile[rows] = 100 * (nearer_count + 0.5) / (len(peer_distances) + 1)

        seen_landmarks = np.ix_(rows, np.flatnonzero(is_seen))
        departure[seen_landmarks] = mahalanobis(residuals[real], moments.blocks)
        local_departure[seen_landmarks] = mahalanobis(precision_residuals[real], landmark_block_view(precision, d))
    return Atypicality(percentile, distance, departure, local_departure)


def _as_observed(shapes: Array, is_seen: Mask, alignment: Alignment) -> Array:
    """Align simulated shapes `(n, N, d)` by the landmarks that `is_seen` `(N,)` marks, and return only those."""
    with_gaps = np.where(is_seen[:, None], shapes, np.nan)
    aligned = alignment.transform(with_gaps)
    return observed_part(aligned, alignment)[:, is_seen]


def _invertible_moments(shapes: Array, error_variance: float) -> Moments:
    """Return the sample mean and covariance of noise-free shapes, plus the observation error and a slight jitter."""
    mean = shapes.mean(0)
    covariance = sample_covariance(shapes) + error_variance * np.eye(mean.size)
    jitter = _VARIANCE_JITTER * covariance.max() + (_RADIUS_JITTER * radius(mean)) ** 2 + 1e-200
    diagonal_view(covariance)[:] += jitter
    return Moments(mean, covariance)


def exact_atypicality(shapes: Array, model: Model) -> Atypicality:
    """Rank shapes `(n, N, d)` by their Mahalanobis distance under a linearised model, without any simulation.

    The shapes are NaN where a landmark is missing. With p observed dimensions, the squared distance is chi-square with
    p degrees of freedom. If the model has heavy tails with nu degrees, the squared distance over p is F(p, nu) instead.
    The reported distances and departures are under the whole covariance, which includes the tails' mean factor.
    """
    count, N, d = shapes.shape
    y = shapes.reshape(count, -1)
    distribution = ShapeDistribution(model)
    mean_factor = model.mean_factor

    percentile = np.empty(count)
    distance = np.empty(count)
    departure = np.empty((count, N))
    local_departure = np.empty((count, N))
    for present, rows in group_by_gaps(y):
        precision, _, dimensions = distribution.precision(present)
        subspace = ObservedSubspace.of(present, model.pose)
        residuals = np.nan_to_num(y[rows] - distribution.linear.mean)
        residuals = subspace.project(residuals.T).T
        precision_residuals = residuals @ precision
        squared_distance = np.maximum(np.vecdot(precision_residuals, residuals), 0)

        if np.isinf(model.tails):
            share_nearer = chdtr(dimensions, squared_distance)
        else:
            share_nearer = fdtr(dimensions, model.tails, squared_distance / max(dimensions, 1))
        percentile[rows] = 100 * share_nearer
        distance[rows] = np.sqrt(squared_distance / mean_factor)

        covariance_blocks = project_out_nuisance(distribution.linear.covariance, subspace).landmark_blocks(d)
        precision_blocks = precision.landmark_blocks(d)
        departure[rows] = mahalanobis(residuals.reshape(-1, N, d), mean_factor * covariance_blocks)
        local_departure[rows] = mahalanobis(precision_residuals.reshape(-1, N, d), mean_factor * precision_blocks)

    is_missing = np.isnan(shapes[..., 0])
    departure[is_missing] = np.nan
    local_departure[is_missing] = np.nan
    return Atypicality(percentile, distance, departure, local_departure)
