"""Arrange a result's visits for figures and for the page."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array
from ..inference.cross_validation.calibration import COVERAGE
from ..io.results.file import ResultFile
from ..io.results.records import TrendRecord
from ..stats.clock import Clock

_MOST_VISITS = 20_000


class Forecasts(NamedTuple):
    times: Array  # (visits,)
    mean: Array  # (visits, N, d)
    covariance: Array  # (visits, N, d, d)
    label: str

    def reach(self, dimensions: int) -> Array:
        """Return the covariances whose contours of one sd are the regions, seen in so many dimensions."""
        return self.covariance * chdtri(dimensions, 1 - COVERAGE)


@dataclass(frozen=True)
class Timeline:
    result: ResultFile
    clock: Clock
    shapes: Array  # (rows, N, d)
    times: Array  # (rows,)
    subjects: np.ndarray  # (rows,)
    names: list[str]  # Of the subjects
    trend: TrendRecord

    @classmethod
    def of(cls, result: ResultFile) -> "Timeline":
        clock = result.clock
        trend = result.trend
        assert clock
        assert trend
        data = result.landmarks(most := _MOST_VISITS if result.samples else None)
        names = list(dict.fromkeys(data.covariates[clock.subject]))
        return cls(result, clock, data.shapes, result.times[:most], result.subjects[:most], names, trend)

    def rows(self, subject: int, seen: bool = True) -> np.ndarray:
        """List a subject's visits that have landmarks, or else those that have none, in order of time."""
        rows = np.flatnonzero(self.subjects == subject)
        rows = rows[np.isnan(self.shapes[rows]).all((1, 2)) != seen]
        return rows[np.argsort(self.times[rows], kind="stable")]

    def forecasts(self, subject: int) -> Forecasts:
        """Forecast its empty visits; or if it has none, its last one from the visits before."""
        found = self.result.completed
        rows = self.rows(subject, seen=False)
        label = "forecast"
        if not (len(rows) and found):
            found = self.result.expected
            rows = self.rows(subject)[1:][-1:]
            label = "last visit, as forecast"
        if not found:
            N, d = self.shapes.shape[1:]
            return Forecasts(np.zeros(0), np.zeros((0, N, d)), np.zeros((0, N, d, d)), label)
        return Forecasts(self.times[rows], found.mean[rows], np.nan_to_num(found.covariance[rows]), label)

    @cached_property
    def _ends(self) -> Array:
        return self.trend.at(np.array([0.0, 1.0]))

    def leader(self) -> tuple[int, Array]:
        """Return the landmark that the trend moves most, and which way."""
        start, end = self._ends
        landmark = int(np.linalg.norm(end - start, axis=1).argmax())
        move = (end - start)[landmark]
        return landmark, move / np.linalg.norm(move) if move.any() else np.eye(len(move))[0]

    def travelled(self, shapes: Array) -> Array:
        """Return how far that landmark lies along it, from where the trend starts."""
        landmark, direction = self.leader()
        return (shapes[..., landmark, :] - self._ends[0, landmark]) @ direction

    def doubts(self, forecasts: Forecasts) -> Array:
        """Return the half widths of the forecasts' intervals, along the direction of `travelled`."""
        landmark, direction = self.leader()
        return np.sqrt(forecasts.reach(1)[:, landmark] @ direction @ direction)
