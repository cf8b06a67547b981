"""Each visit beside what the subject's earlier ones foretold, under the linear law."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.special import chdtrc, fdtrc, ndtri

from ...core.model import Array, Model
from ...core.parallel import Pool, Purpose
from ...shapes.alignment import Frame
from ...shapes.sample import Sample
from ...shapes.statistics import spread
from ..atypicality import Atypicality
from ..left_out.calibration import SAME, percentile_among, widening_for
from ..linalg import blocks, diagonal, mahalanobis
from ..linear.density import Distances
from .cohort import batches_of, later_visits, times_of
from .law import Law, spreads_of
from .simulation import simulate_series
from .trend import Trend

_WITNESSES, _FEWEST = 1000, 10  # Simulated visits to rank among; the fewest first or later visits to rank apart
_STEPS = 20


@dataclass(frozen=True)
class SeriesCalibration:
    """How the fitted visits fared when their subjects were left out."""

    shapes: Array  # (visits, N, d)
    earlier: np.ndarray  # (visits,)
    score: Array  # (visits,)
    widening: float  # Of the covariance of a forecast
    gap_widening: float  # Likewise, of a landmark that is missing among others


@dataclass(frozen=True)
class Foresight:
    """For each row of a sample. What was not seen is NaN."""

    earlier: np.ndarray  # (rows,): how many dimensions of the subject were seen before
    score: Array  # (rows,): standard normal, if the law is right
    distance: Array  # (rows,): Mahalanobis
    miss: Array  # (rows, N, d): the landmark, less its forecast
    unaided: Array  # (rows, N, d): likewise, for a forecast by the trend and the effects alone
    covariance: Array  # (rows, N, d, d): of the miss
    local_departure: Array  # (rows, N)

    @property
    def departure(self) -> Array:
        return mahalanobis(self.miss, np.nan_to_num(self.covariance))

    def calibration(self, sample: Sample) -> SeriesCalibration:
        misses = self.departure[later_visits(sample)], self.local_departure
        widenings = (widening_for(x[~np.isnan(x)] ** 2, sample.shapes.shape[2]) for x in misses)
        return SeriesCalibration(sample.shapes, self.earlier, self.score, *widenings)


def foresee(sample: Sample, laws: Iterable[tuple[Law, Array]], tails: float) -> Foresight:
    """`laws` cover the sample, and each comes with the residuals `(rows, n)` about its trend."""
    rows, N, d = sample.shapes.shape
    sizes = [(), (), (), (N, d), (N, d), (N, d, d), (N,)]
    columns = [np.full((rows, *size), np.nan) for size in sizes]
    for law, residuals in laws:
        for column, values in zip(columns, _in_turn(law, residuals, tails, d), strict=True):
            column[law.batch.rows] = values
    earlier, *rest = columns
    gaps, unscored = np.isnan(sample.shapes[..., 0]), np.isnan(rest[0])
    for column in rest:
        column[gaps if column.ndim > 1 else unscored] = np.nan
    return Foresight(earlier.astype(int), *rest)


def _in_turn(law: Law, residuals: Array, tails: float, d: int) -> list[Array]:
    """The fields of `Foresight`, `(S, V, ...)`. A Cholesky factor conditions each visit on those before it."""
    (S, V), visits, sight = law.batch.rows.shape, law.batch.visits, law.sight
    gap = sight.project(law.batch.stacked(residuals)[..., None])
    unseen = diagonal(law.covariance).max() * (np.eye(gap.shape[1]) - sight.projector())  # Any variance would do.
    root = np.linalg.cholesky(sight.covariance(law.covariance) + unseen)
    white = np.array([solve_triangular(*pair, lower=True) for pair in zip(root, gap, strict=True)]).reshape(S, V, -1, 1)

    squared, seen = np.sum(white**2, axis=(2, 3)), visits.dimensions
    before = Distances(squared.cumsum(1) - squared, 0 * squared, seen.cumsum(1) - seen)
    scaled = squared * before.precision_factor(tails)
    with np.errstate(all="ignore"):
        beyond = chdtrc(seen, scaled) if np.isinf(tails) else fdtrc(seen, tails + before.dimensions, scaled / seen)
    score = np.where(seen, -ndtri(np.clip(beyond, 1e-300, 1 - 1e-15)), np.nan)

    own, factor = blocks(root, white.shape[2]), before.mean_factor(tails)[..., None, None]
    covariance, inverse = blocks(factor * visits.covariance(own @ own.mT), d), np.linalg.inv(own)
    precision = visits.covariance(inverse.mT @ inverse) / factor
    miss, force, unaided = (x.reshape(S, V, -1, d) for x in (own @ white, precision @ own @ white, gap))
    local = mahalanobis(force, blocks(precision, d))
    return [before.dimensions, score, np.sqrt(scaled), miss, unaided, covariance, local]


def foresee_by(model: Model, sample: Sample) -> Foresight:
    trend = Trend(model, times_of(sample))
    spreads, residuals = spreads_of(model, trend), trend.residuals(sample)
    return foresee(sample, ((Law(x, trend, spreads), residuals) for x in batches_of(sample, model.pose)), model.tails)


def ranked(
    model: Model, sample: Sample, found: Foresight, calibration: SeriesCalibration | None, seed: int, pool: Pool
) -> tuple[Atypicality, np.ndarray]:
    """Among left-out visits, or else simulated ones; and which rows were fitted, and so keep their left-out score."""
    witnesses = calibration or _simulated(model, sample, seed, pool)
    twins = _twins(model, sample, found, calibration) if calibration else np.full(len(found.score), -1)
    percentile = np.full(len(twins), np.nan)
    for row in np.flatnonzero(~np.isnan(found.score)):
        others = np.arange(len(witnesses.score)) != twins[row]
        alike = others & ((witnesses.earlier > 0) == (found.earlier[row] > 0))
        score = found.score[row] if twins[row] < 0 else witnesses.score[twins[row]]
        percentile[row] = percentile_among(score, witnesses.score[alike if alike.sum() >= _FEWEST else others])
    return Atypicality(percentile, found.distance, found.departure, found.local_departure), twins >= 0


def _simulated(model: Model, sample: Sample, seed: int, pool: Pool) -> SeriesCalibration:
    """Of series that have the times and the gaps of the sample's first subjects."""
    last = np.searchsorted(np.bincount(sample.subjects).cumsum(), _WITNESSES)
    few = sample.take(sample.subjects <= last)
    copies = -(-_WITNESSES // len(few.shapes))
    subjects = (few.subjects + (few.subjects.max() + 1) * np.arange(copies)[:, None]).ravel()
    gaps = np.tile(0 * few.shapes, (copies, 1, 1))
    plan = replace(Sample.plain(gaps), subjects=subjects, times=np.tile(times_of(few), copies))
    plan = replace(plan, shapes=gaps + simulate_series(model, plan, _STEPS, 0, seed, pool, Purpose.CHECK)[0])
    return foresee_by(model, plan).calibration(plan)


def _twins(model: Model, sample: Sample, found: Foresight, calibration: SeriesCalibration) -> np.ndarray:
    """Each row's place among the fitted visits, if it is there after as much of its subject; else -1."""
    fitted, rows = (np.nan_to_num(x).reshape(len(x), -1) for x in (calibration.shapes, sample.shapes))
    nearest, method = KDTree(fitted).query(rows)[1], model.pose.method if model.pose else "none"
    known, shapes = calibration.shapes[nearest], sample.shapes.copy()
    for row in np.flatnonzero(np.isnan(shapes).any((1, 2))):  # The fit aligned those before it had its trend.
        shapes[row] = Frame(method, known[row]).align(shapes[row, None])[0]
    same = np.isclose(shapes, known, 0, SAME * spread(calibration.shapes), equal_nan=True).all((1, 2))
    return np.where(same & (calibration.earlier[nearest] == found.earlier), nearest, -1)
