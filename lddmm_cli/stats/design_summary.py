"""Stand in for a design in a result that must not hold the fitted subjects' covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..core.arrays import Array
from .design import Design, Effects, Factor, Variable, parts_of, source_of
from .population import Population, rounded_outwards


@dataclass(frozen=True)
class DesignSummary:
    """Hold all that a design needs of its sample. The first four are by variable, such as `sex` or `log(age)`."""

    levels: dict[str, list[str]]
    means: dict[str, list[float]]
    spreads: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    product_means: dict[str, float]  # By the labels of the centred columns that are multiplied
    covariates: list[str]  # Their titles

    @classmethod
    def of(cls, design: Design) -> "DesignSummary":
        variables = design.variables.values()
        numbers = [variable for variable in variables if not variable.levels]
        products = [
            some
            for factors in design.products
            for size in range(len(factors) + 1)
            for some in combinations(factors, size)
        ]
        return cls(
            levels={variable.name: variable.levels for variable in variables if variable.levels},
            means={variable.name: design.means_of(variable).tolist() for variable in variables},
            spreads={variable.name: design.spread_of(variable) for variable in numbers},
            ranges={variable.name: rounded_outwards(*design.range_of(variable)) for variable in numbers},
            product_means={_label(factors): design.product_mean(factors) for factors in products},
            covariates=design.needs,
        )


@dataclass(frozen=True)
class SummarisedDesign(Design):
    """Give other shapes the rows that the whole design would. Its own `covariates` have titles, but no cells."""

    summary: DesignSummary
    population: Population

    @classmethod
    def of(cls, terms: Sequence[str], summary: DesignSummary, population: Population) -> "SummarisedDesign":
        return cls(tuple(terms), dict.fromkeys(summary.covariates, ()), summary, population)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        variables = {}
        for name in (name for term in self.terms for name in parts_of(term, self.covariates)):
            column, function = source_of(name, self.covariates)
            variables[name] = Variable(name, column, function == "log", self.summary.levels.get(name))
        return variables

    def means_of(self, variable: Variable) -> Array:
        return np.array(self.summary.means[variable.name])

    def spread_of(self, variable: Variable) -> float:
        return self.summary.spreads[variable.name]

    def range_of(self, variable: Variable) -> tuple[float, float]:
        return self.summary.ranges[variable.name]

    def product_mean(self, factors: Sequence[Factor]) -> float:
        return self.summary.product_means[_label(factors)]

    def _column_means(self, balanced: bool) -> Array:
        return np.array([self.product_mean(factors) for factors in self.products])


def _label(factors: Sequence[Factor]) -> str:
    return ":".join(variable.labels[index] for variable, index in factors)


def population_of(design: Design) -> Population:
    return design.population if isinstance(design, SummarisedDesign) else Population.of(design)


def without_subjects(effects: Effects) -> Effects:
    """Replace the covariates of the fitted subjects by their summaries."""
    design = effects.design
    if isinstance(design, SummarisedDesign):
        return effects
    return replace(effects, design=SummarisedDesign.of(design.terms, DesignSummary.of(design), Population.of(design)))
