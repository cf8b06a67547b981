"""Describe how a sample's covariates are distributed, so that new subjects can be drawn who are none of its own."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr

from ..core.arrays import Array
from .design import Design, Table, codes

_MOST_SETTINGS = 5  # A number with so few values, each shared, is a setting such as a dose. It is drawn as groups are.
_MARGIN = 1e-3  # Of a range: how near to its ends a mean may lie
_MOST_VARIANCE = 0.95  # Of the most that a distribution with its mean could have within the range


@dataclass(frozen=True)
class Population:
    """Hold the share of each combination of groups, and the means and the covariance of the numbers within them.

    Within a combination, each number has the beta distribution with that mean and variance on its range, and a
    Gaussian copula joins them. A `logarithmic` number is described by its logarithm.
    """

    groups: dict[str, list[str]]  # By column, with a cell for each combination
    shares: list[float]
    numbers: list[str]  # The titles of the other columns
    logarithmic: list[bool]
    ranges: list[tuple[float, float]]
    means: list[list[float]]  # (combinations, numbers)
    covariance: list[list[float]]

    @classmethod
    def of(cls, design: Design) -> "Population":
        table = design.covariates
        count = len(table[design.needs[0]])
        grouped = [title for title in design.needs if _holds_groups(design, title)]
        numbers = [title for title in design.needs if title not in grouped]
        logged = {variable.column for variable in design.variables.values() if variable.logarithmic}
        logarithmic = [title in logged for title in numbers]
        values = np.array([table[title] for title in numbers], float).reshape(len(numbers), count).T
        values[:, logarithmic] = np.log(values[:, logarithmic])

        # The groups act additively, so that a combination with one subject does not give that subject's own values.
        indicators = [np.equal.outer(x, np.unique(x)) for x in (codes(table[title]) for title in grouped)]
        predictors = np.column_stack([np.ones(count), *indicators])
        expected = predictors @ np.linalg.lstsq(predictors, values)[0]
        residuals = values - expected

        rows = [tuple(table[title][row] for title in grouped) for row in range(count)]
        combinations, counts = zip(*sorted(Counter(rows).items()), strict=True)
        return cls(
            groups={title: [cells[place] for cells in combinations] for place, title in enumerate(grouped)},
            shares=[members / count for members in counts],
            numbers=numbers,
            logarithmic=logarithmic,
            ranges=[rounded_outwards(column.min(), column.max()) for column in values.T],
            means=expected[[rows.index(cells) for cells in combinations]].tolist(),
            covariance=(residuals.T @ residuals / count).tolist(),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Table:
        """Return the covariates of so many new subjects."""
        normal = rng.standard_normal((count, 1 + len(self.numbers)))
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(normal[:, 0]))
        table = {title: [cells[index] for index in chosen] for title, cells in self.groups.items()}
        if self.numbers:
            values = self._numbers(np.array(self.means)[chosen], normal[:, 1:])
            table |= {
                title: [f"{x:.10g}" for x in column] for title, column in zip(self.numbers, values.T, strict=True)
            }
        return table

    def _numbers(self, means: Array, normal: Array) -> Array:
        """Turn independent normal deviates `(count, numbers)` into numbers with these means."""
        low, high = np.transpose(self.ranges)
        covariance = np.array(self.covariance) / np.outer(high - low, high - low) + 1e-9 * np.eye(len(low))
        variance = np.diag(covariance)
        correlation = covariance / np.sqrt(np.outer(variance, variance))
        quantiles = ndtr(normal @ np.linalg.cholesky(correlation).T)

        mean = np.clip((means - low) / (high - low), _MARGIN, 1 - _MARGIN)
        most = mean * (1 - mean)
        concentration = most / np.minimum(variance, _MOST_VARIANCE * most) - 1
        values = low + (high - low) * betaincinv(mean * concentration, (1 - mean) * concentration, quantiles)
        values[:, self.logarithmic] = np.exp(values[:, self.logarithmic])
        return values


def _holds_groups(design: Design, title: str) -> bool:
    counts = Counter(design.covariates[title])
    is_setting = len(counts) <= _MOST_SETTINGS and min(counts.values()) > 1
    return is_setting or any(variable.levels for variable in design.variables.values() if variable.column == title)


def rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """Widen a range to round numbers, since its very ends are two subjects' own values."""
    unit = 10 ** np.floor(np.log10((high - low) / 5))
    return float(unit * np.floor(low / unit)), float(unit * np.ceil(high / unit))
