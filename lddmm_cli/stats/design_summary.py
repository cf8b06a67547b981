"""Stand in for a design in a result that must not hold the fitted subjects' covariates.

A design centres every column on the sample that it was fitted to. A few means of that sample are enough to do so, and
a `SummarisedDesign` works from those alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..core.arrays import Array
from .design import Design, Effects, Variable, VariableColumn, parse_variable
from .population import Population, round_outwards


@dataclass(frozen=True)
class DesignSummary:
    """Hold all that a design needs to know of its sample. The fields' names are stored in results.

    The first four fields are keyed by the name of a variable, such as `sex` or `log(age)`.
    """

    levels: dict[str, list[str]]  # Of each factor
    means: dict[str, list[float]]  # Of each of a variable's columns
    spreads: dict[str, float]  # The standard deviation of each number
    ranges: dict[str, tuple[float, float]]  # Of each number, widened to round values
    product_means: dict[str, float]  # By the labels of the centred columns that are multiplied
    covariates: list[str]  # The titles of the covariates that the design reads

    @classmethod
    def of(cls, design: Design) -> "DesignSummary":
        """Return the summary of a design's fitted sample. No term may be nested."""
        levels = {}
        means = {}
        spreads = {}
        ranges = {}
        for name, variable in design.variables.items():
            means[name] = design.means_of(variable).tolist()
            if variable.levels:
                levels[name] = variable.levels
            else:
                spreads[name] = design.spread_of(variable)
                ranges[name] = round_outwards(*design.range_of(variable))

        return cls(
            levels=levels,
            means=means,
            spreads=spreads,
            ranges=ranges,
            product_means=_partial_product_means(design),
            covariates=design.covariate_titles,
        )


def _partial_product_means(design: Design) -> dict[str, float]:
    """Return the mean product of every subset of what a column multiplies, since `mean_row` may ask for any."""
    means = {}
    for variable_columns in design.column_products:
        for size in range(len(variable_columns) + 1):
            for subset in combinations(variable_columns, size):
                means[_product_label(subset)] = design.product_mean(subset)
    return means


def _product_label(variable_columns: Sequence[VariableColumn]) -> str:
    return ":".join(variable.labels[index] for variable, index in variable_columns)


@dataclass(frozen=True)
class SummarisedDesign(Design):
    """Give other shapes the rows that the whole design would, from a summary of the fitted sample.

    Its own `covariates` have titles, but no cells.
    """

    summary: DesignSummary
    population: Population  # From which new subjects' covariates can be drawn

    @classmethod
    def of(cls, terms: Sequence[str], summary: DesignSummary, population: Population) -> "SummarisedDesign":
        """Return the design of these `terms`, for a fitted sample known only by its `summary` and `population`."""
        empty_covariates = dict.fromkeys(summary.covariates, ())
        return cls(tuple(terms), empty_covariates, summary, population)

    def _make_variable(self, name: str) -> Variable:
        title, function = parse_variable(name, self.covariates)
        return Variable(name, title, is_logarithmic=function == "log", levels=self.summary.levels.get(name))

    def means_of(self, variable: Variable) -> Array:
        """Return the stored mean of each of a variable's columns."""
        return np.array(self.summary.means[variable.name])

    def spread_of(self, variable: Variable) -> float:
        """Return the stored standard deviation of a numeric variable."""
        return self.summary.spreads[variable.name]

    def range_of(self, variable: Variable) -> tuple[float, float]:
        """Return round numbers at or below the least, and at or above the greatest, value of a numeric variable."""
        return self.summary.ranges[variable.name]

    def product_mean(self, variable_columns: Sequence[VariableColumn]) -> float:
        """Return the stored mean of the product of some variables' centred columns."""
        return self.summary.product_means[_product_label(variable_columns)]

    def _column_means(self, balanced: bool) -> Array:
        """Return the stored mean of each column's product. Only those that are not `balanced` are stored."""
        return np.array([self.product_mean(variable_columns) for variable_columns in self.column_products])


def population_of(design: Design) -> Population:
    """Return the distribution of the covariates in a design's fitted sample, whether it is summarised or not."""
    if isinstance(design, SummarisedDesign):
        return design.population
    return Population.of(design)


def anonymise_effects(effects: Effects) -> Effects:
    """Return the same effects, with a design that holds summaries in the place of the fitted subjects' covariates."""
    design = effects.design
    if isinstance(design, SummarisedDesign):
        return effects

    summarised_design = SummarisedDesign.of(design.terms, DesignSummary.of(design), Population.of(design))
    return replace(effects, design=summarised_design)
