"""Arrange the visits of a result of series by subject and by time, for the figures and for the page.

Times are the model's, which run from 0 to 1. A shape has N landmarks in d dimensions. An *empty* visit has a time but
no landmarks, and asks for a forecast.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array, Indices, Integers
from ..inference.cross_validation.calibration import COVERAGE
from ..io.results.file import ResultFile
from ..io.results.records import TrendRecord
from ..stats.clock import Clock

# Only so many visits of a simulation are read. A round number that bounds the memory.
_MAX_SIMULATED_VISITS = 20_000


class Forecasts(NamedTuple):
    """Hold the forecasts of one subject's shape at some visits."""

    times: Array  # (visits,)
    mean: Array  # (visits, N, d)
    covariance: Array  # (visits, N, d, d): of each landmark
    label: str  # What a legend calls them

    def region_covariance(self, dimensions: int) -> Array:
        """Return `(visits, N, d, d)`: the covariances, scaled so that one standard deviation bounds a forecast region.

        The factor is the `COVERAGE` quantile of chi-squared, with as many degrees of freedom as the region has
        `dimensions`: 1 for an interval, 2 for an ellipse and 3 for an ellipsoid.
        """
        return self.covariance * chdtri(dimensions, 1 - COVERAGE)


@dataclass(frozen=True)
class Timeline:
    """Hold the visits of a result of series, one in each row, with the trend that they follow."""

    result: ResultFile
    clock: Clock  # Converts the model's times to the data's
    shapes: Array  # (rows, N, d)
    times: Array  # (rows,)
    subjects: Integers  # (rows,): the number of each visit's subject
    subject_names: list[str]  # The subjects' names, by their numbers
    trend: TrendRecord

    @classmethod
    def of(cls, result: ResultFile) -> "Timeline":
        """Read the visits of a result, which must be of series. Of a large simulation, only the first are read."""
        clock = result.clock
        trend = result.trend
        assert clock
        assert trend

        max_visits = _MAX_SIMULATED_VISITS if result.samples else None
        data = result.read_landmarks(max_visits)
        subject_names = list(dict.fromkeys(data.covariates[clock.subject]))
        times = result.times[:max_visits]
        subjects = result.subjects[:max_visits]
        return cls(result, clock, data.shapes, times, subjects, subject_names, trend)

    def visit_rows(self, subject: int, observed: bool = True) -> Indices:
        """Return the rows of a subject's visits in order of time: the `observed` ones, or else the empty ones."""
        rows = np.flatnonzero(self.subjects == subject)
        is_empty = np.isnan(self.shapes[rows]).all(axis=(1, 2))
        rows = rows[is_empty != observed]
        order = np.argsort(self.times[rows], kind="stable")
        return rows[order]

    def forecasts(self, subject: int) -> Forecasts:
        """Return the stored forecasts of a subject's empty visits.

        If there are none, return the forecast of the subject's last visit from its earlier ones. The arrays are empty
        if the subject has no earlier visit, or the result stores no such forecast.
        """
        prediction = self.result.completed
        rows = self.visit_rows(subject, observed=False)
        label = "forecast"

        if not (len(rows) and prediction):
            prediction = self.result.expected
            later_rows = self.visit_rows(subject)[1:]
            rows = later_rows[-1:]
            label = "last visit, as forecast"

        if not prediction:
            N, d = self.shapes.shape[1:]
            return Forecasts(np.zeros(0), np.zeros((0, N, d)), np.zeros((0, N, d, d)), label)

        covariance = np.nan_to_num(prediction.covariance[rows])
        return Forecasts(self.times[rows], prediction.mean[rows], covariance, label)

    @cached_property
    def _trend_ends(self) -> Array:
        """Return `(2, N, d)`: the trend's shapes at the times 0 and 1."""
        return self.trend.shapes_at(np.array([0.0, 1.0]))

    def leading_landmark(self) -> tuple[int, Array]:
        """Return the index of the landmark that the trend moves most, and the unit vector `(d,)` of its move.

        If the trend moves nothing, the vector is the first axis.
        """
        start, end = self._trend_ends
        moves = end - start
        landmark = int(np.linalg.norm(moves, axis=1).argmax())
        move = moves[landmark]
        if move.any():
            return landmark, move / np.linalg.norm(move)
        return landmark, np.eye(len(move))[0]

    def distance_travelled(self, shapes: Array) -> Array:
        """Return `(...)`: how far the landmark that the trend moves most has gone in each of `shapes` `(..., N, d)`.

        The distance is signed, and is measured from the start of the trend, along the direction that `leading_landmark`
        gives.
        """
        landmark, direction = self.leading_landmark()
        start = self._trend_ends[0, landmark]
        return (shapes[..., landmark, :] - start) @ direction

    def interval_half_widths(self, forecasts: Forecasts) -> Array:
        """Return `(visits,)`: the half width of each forecast's interval for its `distance_travelled`."""
        landmark, direction = self.leading_landmark()
        covariances = forecasts.region_covariance(dimensions=1)[:, landmark]
        return np.sqrt(covariances @ direction @ direction)
