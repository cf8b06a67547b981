"""Define the null hypotheses of a design's terms, each with the units that are independent under it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from .design import Design
from .regression import beyond, group_means, span, with_intercept

TYPES = "I", "II", "III"  # Of sums of squares


def is_constant_within(groups: np.ndarray, x: Array) -> bool:
    return bool(np.abs(x - group_means(x, groups)[groups]).max() <= 1e-9 * np.abs(x).max())


@dataclass(frozen=True)
class Hypothesis:
    """The null hypothesis is that a term adds nothing to some others. Both are held as orthonormal columns.

    A term that is constant within each unit is tested on the units' means, and its rows are then the units.
    """

    others: Array  # (rows, k), with the intercept
    term: Array  # (rows, df)
    units: np.ndarray  # (rows,)
    rows: np.ndarray  # (shapes,): the row that each is averaged into

    @classmethod
    def of(cls, given: Array, own: Array, units: np.ndarray) -> "Hypothesis":
        """Test a term's `own` columns after those `given`."""
        if is_constant_within(units, own):
            means = cls(given, own, np.arange(units.max() + 1), units)._orthonormal()
            if means.df and means.residual_df:
                return means
        return cls(given, own, units, np.arange(len(units)))._orthonormal()

    def _orthonormal(self) -> "Hypothesis":
        others = span(self.averaged(with_intercept(self.others)), like=with_intercept(self.others))
        return replace(self, others=others, term=beyond(others, self.averaged(self.term)))

    @property
    def df(self) -> int:
        return self.term.shape[1]

    @property
    def residual_df(self) -> int:
        return len(self.term) - self.others.shape[1] - self.df

    @property
    def clustered(self) -> bool:
        """Tell whether some rows depend on one another."""
        return bool(self.units.max() + 1 < len(self.units))

    @property
    def exchangeable(self) -> bool:
        """Tell whether the rows are independent, and are means of equally many shapes."""
        return not (self.clustered or np.ptp(np.bincount(self.rows)))

    @property
    def effective_units(self) -> float:
        """Count the units that the term rests on, by Kish's formula. Beside a large group, a small one's count."""
        weights = np.bincount(self.units, np.sum(self.term**2, axis=1))
        return float(weights.sum() ** 2 / np.sum(weights**2))

    def averaged(self, y: Array) -> Array:
        return group_means(y, self.rows)

    def residuals(self, y: Array) -> Array:
        """Return the rows' residuals under the reduced model, given y `(shapes, ...)`."""
        y = self.averaged(y)
        return y - np.tensordot(self.others, np.tensordot(self.others.T, y, 1), 1)


@dataclass(frozen=True)
class Hypotheses:
    """Represent a design's terms, on its own sample, under one `type` of sums of squares."""

    design: Design
    subjects: np.ndarray
    type: str = "II"

    @cached_property
    def x(self) -> Array:
        return self.design.matrix(self.design.covariates, balanced=self.type == "III")

    def columns(self, terms: list[int]) -> Array:
        return self.x[:, np.isin(self.design.owners, terms)]

    def given(self, term: int) -> list[int]:
        """List the terms that one is tested after."""
        others = [other for other in range(term if self.type == "I" else len(self.design.terms)) if other != term]
        return others if self.type == "III" else [other for other in others if not self.design.contains(other, term)]

    def error_term(self, term: int) -> int | None:
        """Find the coarsest nested term within whose groups this one is constant."""
        nested = (x for x in self.design.nested if not self.design.contains(term, x))
        return next((x for x in nested if is_constant_within(self.design.cells(x), self.columns([term]))), None)

    def units(self, term: int) -> np.ndarray:
        """Shapes of one nested group depend on one another, unless that group's effect is `given`."""
        design = self.design
        given = self.given(term)
        for nested in (x for x in design.nested if not design.contains(term, x)):
            if nested == self.error_term(term) or nested not in given:
                return design.cells(nested)
        are_subjects = term in design.nested and design.cells(term).max() >= self.subjects.max()
        return np.arange(len(self.subjects)) if are_subjects else self.subjects

    def known(self, term: int) -> Array:
        """Return the columns of the terms that are `given`, but for those that make up this one's error."""
        error = self.error_term(term)
        return self.columns([x for x in self.given(term) if error is None or not self.design.contains(x, error)])

    def of(self, term: int) -> Hypothesis:
        return Hypothesis.of(self.known(term), self.columns([term]), self.units(term))
