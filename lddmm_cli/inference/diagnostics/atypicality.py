"""Find how unusual each shape is, and where, by its rank among the model's shapes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtr

from ...core.arrays import Array, Mask
from ...core.model import Model, radius
from ...core.parallel import Purpose, stream
from ...shapes.alignment.procrustes import Alignment
from ...stats.descriptive import sample_covariance
from ..covariance.linalg import blocks, diagonal, invert, mahalanobis, patterns
from ..covariance.matrices import projected
from ..covariance.subspace import ObservedSubspace, observed_part
from ..endpoints import Endpoints
from ..linear.distribution import ShapeDistribution
from ..moments.equations import Moments


@dataclass(frozen=True)
class Atypicality:
    percentile: Array  # (n,): the share of simulated shapes that lie nearer the model's mean, in per cent
    distance: Array  # (n,): the Mahalanobis distance, over the observed landmarks
    departure: Array  # (n, N): each landmark's own Mahalanobis distance; NaN where missing
    local_departure: Array  # (n, N): the same, given all the other landmarks
    # Of surfaces and outlines under a calibrated model:
    patch_percentile: Array | None = None  # (n,): that of its worst local patch
    patch_departure: Array | None = None  # (n, N): the z of the strongest patch about each point. Outward is above 0.

    @cached_property
    def ranking(self) -> np.ndarray:
        """Order the shapes, most unusual first. The distance settles those beyond every simulated shape."""
        return np.lexsort((-self.distance, -self.greater_percentile))

    @property
    def greater_percentile(self) -> Array:
        return self.percentile if self.patch_percentile is None else np.fmax(self.percentile, self.patch_percentile)

    @cached_property
    def greater_departure(self) -> Array:
        return np.fmax(self.departure, self.local_departure)

    def outlying(self, row: int, d: int, most: int = 3) -> list[int]:
        """Keep those of the `departing` landmarks that chance would give to fewer than one shape in twenty."""
        limit = np.sqrt(chdtri(d, 0.05 / (2 * self.departure.shape[1])))
        return [i for i in self.departing(row, most) if self.greater_departure[row, i] > limit]

    def departing(self, row: int, count: int = 3) -> list[int]:
        """Find the observed landmarks of one shape that depart most, by either measure."""
        larger = self.greater_departure[row]
        return [int(i) for i in np.argsort(-larger)[:count] if not np.isnan(larger[i])]


def atypicality(shapes: Array, simulated: Endpoints, alignment: Alignment, seed: int) -> Atypicality:
    """Rank shapes `(n, N, d)` among `simulated` endpoints, which are observed and aligned as the shapes were.

    One half of them fixes the distance and the other is ranked by it, so that the percentile of a shape from
    the model is uniform however rough that distance is.
    """
    (_, N, d) = shapes.shape
    half = len(simulated.shapes) // 2
    observed = simulated.observed(stream(seed, Purpose.CHECK, 0, 0))
    percentile, distance = np.empty((2, len(shapes)))
    departure, local = np.full((2, len(shapes), N), np.nan)
    for present, rows in patterns(shapes.reshape(len(shapes), -1)):
        seen = present[::d]
        quiet, noisy = (_as_observed(x, seen, alignment) for x in (simulated.shapes[:half], observed[half:]))
        moments = Moments(quiet.mean(0), sample_covariance(quiet) + simulated.error_variance * np.eye(quiet[0].size))
        diagonal(moments.covariance)[:] += 1e-8 * moments.covariance.max() + (1e-9 * radius(moments.mean)) ** 2 + 1e-200
        precision = invert(moments.covariance)[0]
        gaps = np.concatenate([observed_part(shapes[rows], alignment)[:, seen], noisy]) - moments.mean
        weighed = (gaps.reshape(len(gaps), -1) @ precision).reshape(gaps.shape)
        distance[rows], others = np.split(np.sqrt(np.sum(gaps * weighed, axis=(1, 2))), [len(rows)])
        percentile[rows] = 100 * (np.searchsorted(np.sort(others), distance[rows]) + 0.5) / (len(others) + 1)
        departure[np.ix_(rows, seen)] = mahalanobis(gaps[: len(rows)], moments.blocks)
        local[np.ix_(rows, seen)] = mahalanobis(weighed[: len(rows)], blocks(precision, d))
    return Atypicality(percentile, distance, departure, local)


def _as_observed(shapes: Array, seen: Mask, alignment: Alignment) -> Array:
    """Align simulated shapes by their `seen` landmarks, and return those."""
    return observed_part(alignment.transform(np.where(seen[:, None], shapes, np.nan)), alignment)[:, seen]


def exact_atypicality(shapes: Array, model: Model) -> Atypicality:
    """Rank shapes under a linearised model, in which Mahalanobis distances have the F distribution."""
    (count, N, d) = shapes.shape
    tails = model.tails
    factor = model.mean_factor
    distribution = ShapeDistribution(model)
    y = shapes.reshape(count, -1)
    percentile, distance = np.empty((2, count))
    departure, local = np.empty((2, count, N))
    for present, rows in patterns(y):
        (precision, _, dimensions) = distribution.precision(present)
        subspace = ObservedSubspace.of(present, model.pose)
        gap = subspace.project(np.nan_to_num(y[rows] - distribution.linear.mean).T).T
        squared = np.maximum(np.vecdot(weighed := gap @ precision, gap), 0)
        within = (
            chdtr(dimensions, squared) if np.isinf(tails) else fdtr(dimensions, tails, squared / max(dimensions, 1))
        )
        percentile[rows] = 100 * within
        distance[rows] = np.sqrt(squared / factor)
        own = projected(distribution.linear.covariance, subspace).landmark_blocks(d)
        departure[rows] = mahalanobis(gap.reshape(-1, N, d), factor * own)
        local[rows] = mahalanobis(weighed.reshape(-1, N, d), factor * precision.landmark_blocks(d))
    missing = np.isnan(shapes[..., 0])
    departure[missing] = local[missing] = np.nan
    return Atypicality(percentile, distance, departure, local)


class Prediction(NamedTuple):
    mean: Array  # (n, N, d)
    covariance: Array  # (n, N, d, d)
