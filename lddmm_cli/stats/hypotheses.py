"""Define the null hypotheses of a design's terms, each with the units that are independent under it.

A term is tested *after* some others, which with the intercept make up the *reduced model*. A *unit* is a set of shapes
that may depend on one another but not on any other shape: a subject's shapes, a nested group, or one shape alone.
See "Tests" in docs/methods/inference.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Array, Indices
from .design import Design
from .regression import basis_beyond, column_space_basis, group_means, with_intercept

SUMS_OF_SQUARES_TYPES = ("I", "II", "III")  # The types of sums of squares

# Values that differ by less than this share of the largest differ only by rounding. A round number, not tuned.
_CONSTANCY_TOLERANCE = 1e-9


def is_constant_within(groups: Indices, x: Array) -> bool:
    """Tell whether every column of x `(n, k)` is constant within each of the `groups` `(n,)`, but for rounding."""
    deviations = x - group_means(x, groups)[groups]
    return bool(np.abs(deviations).max() <= _CONSTANCY_TOLERANCE * np.abs(x).max())


@dataclass(frozen=True)
class Hypothesis:
    """Represent the null hypothesis that a term adds nothing to a reduced model.

    The test is made on *rows*. Those are the shapes themselves; but a term that is constant within each unit is tested
    on the units' means, and its rows are then the units.
    """

    reduced_basis: Array  # (rows, k): orthonormal columns that span the reduced model, with the intercept
    term_basis: Array  # (rows, df): orthonormal columns that span what the term adds to the reduced model
    units: Indices  # (rows,): the unit of each row
    row_of_shape: Indices  # (shapes,): the row that each shape is averaged into

    @classmethod
    def of(cls, reduced_columns: Array, term_columns: Array, units: Indices) -> "Hypothesis":
        """Return the hypothesis that `term_columns` add nothing to `reduced_columns` and an intercept.

        Both have a row for each shape, and `units` `(shapes,)` numbers each shape's unit from 0. The test is on the
        units' means if the term is constant within units, and that leaves both it and the residual a degree of freedom.
        """
        if is_constant_within(units, term_columns):
            unit_of_mean = np.arange(units.max() + 1)
            on_means = cls._from_columns(reduced_columns, term_columns, unit_of_row=unit_of_mean, row_of_shape=units)
            if on_means.df and on_means.residual_df:
                return on_means
        return cls._from_columns(reduced_columns, term_columns, unit_of_row=units, row_of_shape=np.arange(len(units)))

    @classmethod
    def _from_columns(
        cls, reduced_columns: Array, term_columns: Array, *, unit_of_row: Indices, row_of_shape: Indices
    ) -> "Hypothesis":
        """Return the hypothesis that a term adds nothing to a reduced model, from the design's columns for each.

        The columns have an entry for each shape. Shapes with the same `row_of_shape` are averaged into one row, and
        the columns are then made orthonormal. Rows with the same `unit_of_row`, such as a subject's, are dependent.
        """
        reduced_model = with_intercept(reduced_columns)
        reduced_basis = column_space_basis(group_means(reduced_model, row_of_shape), original=reduced_model)
        term_basis = basis_beyond(reduced_basis, group_means(term_columns, row_of_shape))
        return cls(reduced_basis, term_basis, unit_of_row, row_of_shape)

    @property
    def df(self) -> int:
        """Return the term's degrees of freedom: how many independent columns it adds to the reduced model."""
        return self.term_basis.shape[1]

    @property
    def residual_df(self) -> int:
        """Return the degrees of freedom that the rows have left after the reduced model and the term."""
        return len(self.term_basis) - self.reduced_basis.shape[1] - self.df

    @property
    def is_clustered(self) -> bool:
        """Tell whether some unit has several rows, which then depend on one another."""
        unit_count = self.units.max() + 1
        return bool(unit_count < len(self.units))

    @property
    def is_exchangeable(self) -> bool:
        """Tell whether the rows may be permuted: they are independent, and are means of equally many shapes."""
        if self.is_clustered:
            return False
        shapes_per_row = np.bincount(self.row_of_shape)
        return bool(np.ptp(shapes_per_row) == 0)

    @property
    def effective_unit_count(self) -> float:
        """Return the effective number of units that the term rests on, by Kish's formula (sum w)^2 / sum w^2.

        A unit's weight w is the sum of squares of its rows in the term's basis. So where a small group is set
        against a large one, the result is about the small group's count.
        """
        row_weights = np.sum(self.term_basis**2, axis=1)
        unit_weights = np.bincount(self.units, weights=row_weights)
        return float(unit_weights.sum() ** 2 / np.sum(unit_weights**2))

    def average_into_rows(self, y: Array) -> Array:
        """Return the mean `(rows, ...)` of the shapes' values y `(shapes, ...)` in each row of the test."""
        return group_means(y, self.row_of_shape)

    def residuals(self, y: Array) -> Array:
        """Average y `(shapes, ...)` into the test's rows, and return what the reduced model leaves, `(rows, ...)`."""
        row_values = self.average_into_rows(y)
        coefficients = np.tensordot(self.reduced_basis.T, row_values, axes=1)
        return row_values - np.tensordot(self.reduced_basis, coefficients, axes=1)


@dataclass(frozen=True)
class Hypotheses:
    """Represent the null hypotheses of all a design's terms, on its own sample, under one type of sums of squares.

    The methods take a term as its index in the design.
    """

    design: Design
    subjects: Indices  # (shapes,): numbered from 0
    type: str = "II"  # One of `SUMS_OF_SQUARES_TYPES`

    @cached_property
    def design_matrix(self) -> Array:
        """Return the design matrix `(shapes, columns)`, without an intercept. Type III has sum contrasts."""
        return self.design.matrix(self.design.covariates, balanced=self.type == "III")

    def columns_of(self, terms: list[int]) -> Array:
        """Return those columns of the design matrix that belong to some `terms`, in the design's order."""
        return self.design_matrix[:, np.isin(self.design.column_terms, terms)]

    def adjusting_terms(self, term: int) -> list[int]:
        """Return the terms that a term is tested after.

        Type III takes all the others. Type II takes those that do not contain the term, and type I those of them that
        come before it.
        """
        other_terms = [index for index in range(len(self.design.terms)) if index != term]
        if self.type == "III":
            return other_terms
        if self.type == "I":
            other_terms = other_terms[:term]
        return [index for index in other_terms if not self.design.contains(index, term)]

    def _nested_terms_outside(self, term: int) -> list[int]:
        """Return the nested terms that a term does not contain."""
        return [nested for nested in self.design.nested_terms if not self.design.contains(term, nested)]

    def error_term(self, term: int) -> int | None:
        """Return the nested term that a term is tested against, as a treatment is against its families, or None.

        That is the first, and so the coarsest, other nested term within whose groups this term is constant.
        """
        for nested in self._nested_terms_outside(term):
            if is_constant_within(self.design.groups_of(nested), self.columns_of([term])):
                return nested
        return None

    def units_of(self, term: int) -> Indices:
        """Return each shape's independent unit `(shapes,)` in the test of a term, numbered from 0.

        The shapes of a nested group depend on one another, so those groups are the units if they are the term's error
        or are not allowed for. Otherwise the units are the subjects. But a nested term with a group for each subject
        is itself a test of the subjects, and its units are single shapes.
        """
        adjusting_terms = self.adjusting_terms(term)
        for nested in self._nested_terms_outside(term):
            if nested == self.error_term(term) or nested not in adjusting_terms:
                return self.design.groups_of(nested)

        groups_are_subjects = (
            term in self.design.nested_terms and self.design.groups_of(term).max() >= self.subjects.max()
        )
        if groups_are_subjects:
            return np.arange(len(self.subjects))
        return self.subjects

    def reduced_columns(self, term: int) -> Array:
        """Return the columns `(shapes, k)` of a term's reduced model, without the intercept.

        They are those of the terms that it is tested after, but for any that contain its error term.
        """
        terms = self.adjusting_terms(term)
        error_term = self.error_term(term)
        if error_term is not None:
            terms = [index for index in terms if not self.design.contains(index, error_term)]
        return self.columns_of(terms)

    def for_term(self, term: int) -> Hypothesis:
        """Return the null hypothesis that one term has no effect."""
        return Hypothesis.of(self.reduced_columns(term), self.columns_of([term]), self.units_of(term))
