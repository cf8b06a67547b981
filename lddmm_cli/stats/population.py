"""Describe how a sample's covariates are distributed, so that new subjects can be drawn who are none of its own.

A covariate holds either *groups* or *numbers*. A *combination* is one group of each covariate that holds groups, such
as the women of one site.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr

from ..core.arrays import Array
from .design import Design, Table, encode_groups

# A number with so few values, each shared, is a setting such as a dose, and is drawn as groups are. A judgement.
_MAX_SETTING_VALUES = 5

# The next three keep the distribution of the numbers proper. They are round numbers, not tuned.
_MEAN_MARGIN = 1e-3  # How near to the ends of its range a mean may lie, as a share of the range
_MAX_VARIANCE_SHARE = 0.95  # Of the greatest variance that a distribution with its mean could have within the range
_COVARIANCE_RIDGE = 1e-9  # Added to each variance, in squared ranges, so that the covariance has a Cholesky factor

# A range is rounded to a power of ten that fits into it at least so many times. A round number, not tuned.
_MIN_UNITS_IN_RANGE = 5


@dataclass(frozen=True)
class Population:
    """Hold the share of each combination of groups, and the means and the covariance of the numbers within them.

    Within a combination, each number has the beta distribution with that mean and variance on its range, and a
    Gaussian copula joins the numbers. The fields' names are stored in results.
    """

    groups: dict[str, list[str]]  # By the covariate's title, with a cell for each combination
    shares: list[float]  # (combinations,): of the sample's shapes
    numbers: list[str]  # The titles of the other covariates
    logarithmic: list[bool]  # (numbers,): whether the fields below describe the number's logarithm
    ranges: list[tuple[float, float]]  # (numbers,): widened to round values
    means: list[list[float]]  # (combinations, numbers)
    covariance: list[list[float]]  # (numbers, numbers): about those means, and the same for all the combinations

    @classmethod
    def of(cls, design: Design) -> "Population":
        """Estimate the distribution of the covariates that a design reads, from the sample that it was fitted to."""
        table = design.covariates
        count = len(table[design.covariate_titles[0]])
        group_titles = [title for title in design.covariate_titles if _holds_groups(design, title)]
        number_titles = [title for title in design.covariate_titles if title not in group_titles]

        logged_titles = {variable.covariate for variable in design.variables.values() if variable.is_logarithmic}
        logarithmic = [title in logged_titles for title in number_titles]
        number_cells = [table[title] for title in number_titles]
        values = np.array(number_cells, float).reshape(len(number_titles), count).T
        values[:, logarithmic] = np.log(values[:, logarithmic])

        expected = _fit_additive_groups(values, table, group_titles)
        residuals = values - expected

        shape_combinations = []
        for row in range(count):
            shape_combinations.append(tuple(table[title][row] for title in group_titles))
        member_counts = Counter(shape_combinations)
        combinations = sorted(member_counts)
        first_members = [shape_combinations.index(combination) for combination in combinations]

        groups = {}
        for position, title in enumerate(group_titles):
            groups[title] = [combination[position] for combination in combinations]

        return cls(
            groups=groups,
            shares=[member_counts[combination] / count for combination in combinations],
            numbers=number_titles,
            logarithmic=logarithmic,
            ranges=[round_outwards(column.min(), column.max()) for column in values.T],
            means=expected[first_members].tolist(),
            covariance=(residuals.T @ residuals / count).tolist(),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Table:
        """Return a table of random covariates for `count` new subjects, with a cell of text for each subject."""
        # A subject's first deviate picks its combination, and the others give its numbers.
        deviates = rng.standard_normal((count, 1 + len(self.numbers)))
        boundaries = np.cumsum(self.shares)[:-1]
        combinations = np.searchsorted(boundaries, ndtr(deviates[:, 0]))

        table = {}
        for title, cells in self.groups.items():
            table[title] = [cells[combination] for combination in combinations]

        if self.numbers:
            means = np.array(self.means)[combinations]
            values = self._numbers_from_deviates(means, deviates[:, 1:])
            for title, column in zip(self.numbers, values.T, strict=True):
                table[title] = [f"{value:.10g}" for value in column]
        return table

    def _numbers_from_deviates(self, means: Array, deviates: Array) -> Array:
        """Turn independent normal `deviates` into numbers with these `means`. All three are `(count, numbers)`.

        On a range scaled to [0, 1], the beta distribution with mean m and variance v has the parameters m c and
        (1 - m) c, where the concentration c is m (1 - m) / v - 1.
        """
        low, high = np.transpose(self.ranges)
        width = high - low
        covariance = np.array(self.covariance) / np.outer(width, width) + _COVARIANCE_RIDGE * np.eye(len(low))
        variance = np.diag(covariance)

        # The copula turns correlated normal deviates into quantiles.
        correlation = covariance / np.sqrt(np.outer(variance, variance))
        quantiles = ndtr(deviates @ np.linalg.cholesky(correlation).T)

        mean = np.clip((means - low) / width, _MEAN_MARGIN, 1 - _MEAN_MARGIN)
        greatest_variance = mean * (1 - mean)
        feasible_variance = np.minimum(variance, _MAX_VARIANCE_SHARE * greatest_variance)
        concentration = greatest_variance / feasible_variance - 1
        fractions = betaincinv(mean * concentration, (1 - mean) * concentration, quantiles)

        values = low + width * fractions
        values[:, self.logarithmic] = np.exp(values[:, self.logarithmic])
        return values


def _holds_groups(design: Design, title: str) -> bool:
    """Tell whether a covariate is drawn as groups: if a term uses it as a factor, or if it is a setting."""
    value_counts = Counter(design.covariates[title])
    is_setting = len(value_counts) <= _MAX_SETTING_VALUES and min(value_counts.values()) > 1
    is_factor = any(variable.levels for variable in design.variables.values() if variable.covariate == title)
    return is_setting or is_factor


def _fit_additive_groups(values: Array, table: Table, group_titles: list[str]) -> Array:
    """Return the fitted values of a regression of `values` `(shapes, numbers)` on the covariates that hold groups.

    The groups act additively, so that a combination with one subject does not give that subject's own values.
    """
    columns = [np.ones(len(values))]
    for title in group_titles:
        groups = encode_groups(table[title])
        columns.append(np.equal.outer(groups, np.unique(groups)))

    predictors = np.column_stack(columns)
    coefficients = np.linalg.lstsq(predictors, values)[0]
    return predictors @ coefficients


def round_outwards(low: float, high: float) -> tuple[float, float]:
    """Return a range widened to round numbers, since its very ends are two subjects' own values.

    The ends become multiples of the greatest power of ten that is at most a fifth of the range.
    """
    unit = 10 ** np.floor(np.log10((high - low) / _MIN_UNITS_IN_RANGE))
    rounded_low = unit * np.floor(low / unit)
    rounded_high = unit * np.ceil(high / unit)
    return float(rounded_low), float(rounded_high)
