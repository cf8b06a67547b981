"""Build the design matrix of a regression from a table of covariates and terms such as `sex:log(age)`.

A *covariate* is a column of the table, with a *title* and a *cell* of text for each shape. A *variable* is a covariate
as a term names it: `age`, `log(age)` or `factor(site)`. A *factor* is a variable whose values, its *levels*, name
groups. A *term* is one variable, or a product of several, and has one or more *columns* in the design matrix.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices

Table = Mapping[str, Sequence[str]]  # Each covariate's cells by its title, one for each shape. An empty cell is "".

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FUNCTION_CALL = re.compile(r"(log|factor)\((.+)\)")


def is_numeral(cell: str) -> bool:
    """Tell whether a cell is a decimal number such as -3, .5 or 2e-3. An empty cell, "nan" and "inf" are not."""
    return bool(_NUMBER.fullmatch(cell))


def cells_as_numbers(cells: Sequence[str]) -> Array | None:
    """Return the cells as numbers, with NaN for an empty cell; or None if any other cell is no number."""
    if not all(is_numeral(cell) for cell in cells if cell):
        return None
    return np.array([float(cell) if cell else np.nan for cell in cells])


def list_levels(cells: Sequence[str]) -> list[str]:
    """Return a factor's levels, which are its distinct cells that are not empty. The first is the reference level.

    They are sorted by value if all are numbers, and otherwise alphabetically, whatever their case.
    """
    levels = sorted(set(cells) - {""})
    if cells_as_numbers(levels) is None:
        return sorted(levels, key=str.casefold)
    return sorted(levels, key=float)


def encode_groups(cells: Sequence[object]) -> Indices:
    """Return a number for each cell: the same for equal cells, and counted from 0 in order of first appearance."""
    distinct_cells = dict.fromkeys(cells)
    code_of = {cell: code for code, cell in enumerate(distinct_cells)}
    return np.array([code_of[cell] for cell in cells], np.intp)


def varies_within_subjects(subjects: Iterable[object], cells: Sequence[str]) -> bool:
    """Tell whether some subject has two different cells. Both arguments have an item for each shape."""
    distinct_pairs = set(zip(subjects, cells, strict=True))
    distinct_subjects = {subject for subject, _ in distinct_pairs}
    return len(distinct_pairs) > len(distinct_subjects)


def split_term(term: str, table: Table) -> list[str]:
    """Return the names of the variables that a term multiplies: "sex:age" gives "sex" and "age".

    A term that is itself a title in the `table` is one variable, even if it has a colon.
    """
    if term in table:
        return [term]
    return [name.strip() for name in term.split(":")]


def parse_variable(variable: str, table: Table) -> tuple[str, str]:
    """Return the title of the covariate behind a variable, and the function applied to it: "log", "factor" or "".

    So "log(age)" gives "age" and "log", unless "log(age)" is itself a title in the `table`.
    """
    call = _FUNCTION_CALL.fullmatch(variable)
    if variable in table or call is None:
        return variable, ""
    function, title = call.groups()
    return title.strip(), function


@dataclass(frozen=True)
class Variable:
    """Represent a covariate as a term uses it: as a number, as its logarithm, or as a factor."""

    name: str  # As it is written in a term, such as "log(age)"
    covariate: str  # The title of its covariate, such as "age"
    is_logarithmic: bool
    levels: list[str] | None  # A factor's groups, with the reference level first. None for a number.

    @classmethod
    def of(cls, name: str, table: Table) -> "Variable":
        """Return the variable of that `name`. It is a factor if the name says so, or if its covariate has words."""
        title, function = parse_variable(name, table)
        is_factor = function == "factor" or cells_as_numbers(table[title]) is None
        levels = list_levels(table[title]) if is_factor else None
        return cls(name, title, is_logarithmic=function == "log", levels=levels)

    @property
    def labels(self) -> list[str]:
        """Return a label for each of its columns: a number's name, or "sex[m]" for each level but the first."""
        if self.levels:
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        return [self.name]

    def encode(self, table: Table) -> Array:
        """Return this variable's columns `(shapes, columns)` for the shapes of a `table`, before any centring.

        A factor has a column of 0 and 1 for each level but the first. A number, or its logarithm, has one column.
        """
        cells = table[self.covariate]
        if self.levels:
            is_at_level = np.array(cells, str)[:, None] == np.array(self.levels[1:], str)
            return is_at_level.astype(float)

        values = np.array([float(cell) for cell in cells]).reshape(-1, 1)
        return np.log(values) if self.is_logarithmic else values


VariableColumn = tuple[Variable, int]  # A variable, and the index of one of its columns


class DesignColumn(NamedTuple):
    """Describe a column of a design. Its coefficient times `step` is the change in shape that `contrast` names."""

    label: str  # Such as "sex[m]:log(age)"
    term: int  # The index of its term
    step: float  # 1 for a group, and about two standard deviations for a number. An interaction has their product.
    contrast: str  # Such as "m against f", or "age higher by 12"


class _Contrast(NamedTuple):
    """Describe one column of one variable. A column of the design multiplies one or more of these."""

    label: str
    step: float
    description: str


@dataclass(frozen=True)
class Design:
    """Represent the terms of a regression, together with the covariates of the sample that it is fitted to.

    Every variable is taken about that sample's mean, and so is every product. So the template is the mean shape, and
    a term that is also in an interaction has its average effect. A product of factors whose last is no term of its
    own is *nested*: it sets that factor's levels against one another within each group of the others.

    The methods take a term as its index.
    """

    terms: tuple[str, ...]  # Such as ("sex", "log(age)", "sex:log(age)")
    covariates: Table  # Of the fitted sample

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Return the variables of all the terms by name, in order of first appearance."""
        variables = {}
        for term in self.terms:
            for name in split_term(term, self.covariates):
                if name not in variables:
                    variables[name] = self._make_variable(name)
        return variables

    def _make_variable(self, name: str) -> Variable:
        """Return the `Variable` that a name in a term stands for, as the fitted sample's covariates define it."""
        return Variable.of(name, self.covariates)

    @property
    def covariate_titles(self) -> list[str]:
        """Return the titles of the covariates that the terms read, each once."""
        titles = [variable.covariate for variable in self.variables.values()]
        return list(dict.fromkeys(titles))

    def variables_of(self, term: int) -> list[Variable]:
        """Return the variables that a term multiplies, in the order in which it names them."""
        names = split_term(self.terms[term], self.covariates)
        return [self.variables[name] for name in names]

    def contains(self, term: int, inner_term: int) -> bool:
        """Tell whether `term` has all the variables of `inner_term`, as "sex:age" has those of "age" and of itself."""
        names = Counter(variable.name for variable in self.variables_of(term))
        inner_names = Counter(variable.name for variable in self.variables_of(inner_term))
        return inner_names <= names

    @cached_property
    def nested_terms(self) -> list[int]:
        """Return the indices of the nested terms: the products of factors whose last is no term of its own."""
        nested_terms = []
        for term in range(len(self.terms)):
            variables = self.variables_of(term)
            multiplies_factors = len(variables) > 1 and all(variable.levels for variable in variables)
            if multiplies_factors and variables[-1].name not in self.terms:
                nested_terms.append(term)
        return nested_terms

    def groups_of(self, term: int) -> Indices:
        """Return the group `(shapes,)` of each fitted shape, from 0. A group shares all of the term's covariates."""
        return self._group_by(self.variables_of(term))

    def _group_by(self, variables: list[Variable]) -> Indices:
        """Return each fitted shape's group number, with a group for each combination of these variables' covariates."""
        covariates = [self.covariates[variable.covariate] for variable in variables]
        return encode_groups(list(zip(*covariates, strict=True)))

    @cached_property
    def columns(self) -> list[DesignColumn]:
        """Return a description of each column of the design matrix, in order."""
        columns = []
        for term in range(len(self.terms)):
            columns += self._describe_columns(term)
        return columns

    def _describe_columns(self, term: int) -> list[DesignColumn]:
        """Return the label, step and description of each of a term's columns. A nested term's all bear its name."""
        if term in self.nested_terms:
            name = self.terms[term]
            count = self._nested_columns(term, balanced=False).shape[1]
            return [DesignColumn(label=name, term=term, step=1.0, contrast=name)] * count

        columns = []
        contrasts_by_variable = [self._contrasts(variable) for variable in self.variables_of(term)]
        for contrasts in product(*contrasts_by_variable):
            label = ":".join(contrast.label for contrast in contrasts)
            step = float(np.prod([contrast.step for contrast in contrasts]))
            description = ", by ".join(contrast.description for contrast in contrasts)
            columns.append(DesignColumn(label, term, step, description))
        return columns

    def _contrasts(self, variable: Variable) -> list[_Contrast]:
        """Describe each of a variable's columns."""
        if variable.levels:
            reference_level, *other_levels = variable.levels
            return [
                _Contrast(label, step=1.0, description=f"{level} against {reference_level}")
                for label, level in zip(variable.labels, other_levels, strict=True)
            ]

        # Two standard deviations are to a number what one group against another is. They are rounded to two figures.
        step = float(f"{2 * self.spread_of(variable):.2g}")
        return [_Contrast(variable.name, step, f"{variable.name} higher by {step:g}")]

    def effect_title(self, column: DesignColumn) -> str:
        """Return a heading for a column's effect that names its term: "sex: m against f", or "age higher by 12"."""
        term = self.terms[column.term]
        if column.contrast.startswith(term):
            return column.contrast
        return f"{term}: {column.contrast}"

    @cached_property
    def column_terms(self) -> Indices:
        """Return the index of the term that each column belongs to, `(columns,)`."""
        return np.array([column.term for column in self.columns], int)

    def means_of(self, variable: Variable) -> Array:
        """Return the fitted sample's mean of each of a variable's columns. For a factor, those are groups' shares."""
        return variable.encode(self.covariates).mean(0)

    def spread_of(self, variable: Variable) -> float:
        """Return the fitted sample's standard deviation of a number, or of its logarithm if the variable is that."""
        return float(variable.encode(self.covariates).std())

    def range_of(self, variable: Variable) -> tuple[float, float]:
        """Return the fitted sample's least and greatest value of a number, or of its logarithm if that is used."""
        values = variable.encode(self.covariates)
        return float(values.min()), float(values.max())

    def product_mean(self, variable_columns: Sequence[VariableColumn]) -> float:
        """Return the fitted sample's mean of the product of some variables' centred columns. That of none is 1."""
        centred_columns = [self._centre(variable, self.covariates)[:, index] for variable, index in variable_columns]
        return float(np.prod(centred_columns, axis=0).mean())

    @property
    def column_products(self) -> list[tuple[VariableColumn, ...]]:
        """Return, for each column of the design, the variables' columns that it multiplies. No term may be nested."""
        products: list[tuple[VariableColumn, ...]] = []
        for term in range(len(self.terms)):
            columns_by_variable = []
            for variable in self.variables_of(term):
                columns_by_variable.append([(variable, index) for index in range(len(variable.labels))])
            products.extend(product(*columns_by_variable))
        return products

    def mean_row(self, fixed: Table) -> Array:
        """Return the mean row `(columns,)` that the fitted sample would have, were some covariates set for all.

        `fixed` has one cell for each of those covariates; the others keep their values. No term may be nested.
        """
        row = []
        for variable_columns in self.column_products:
            fixed_values = []
            free_columns = []
            for variable, index in variable_columns:
                if variable.covariate in fixed:
                    fixed_values.append(self._centre(variable, fixed)[0, index])
                else:
                    free_columns.append((variable, index))

            mean_when_fixed = np.prod(fixed_values) * self.product_mean(free_columns)
            row.append(mean_when_fixed - self.product_mean(variable_columns))
        return np.array(row)

    def matrix(self, table: Table, balanced: bool = False) -> Array:
        """Return the design matrix `(shapes, columns)`, without an intercept, for the covariates in a `table`.

        A column is the product of its variables' centred columns, less the mean of that product. All those means are
        the fitted sample's, so the table may be of any other sample too, unless a term is nested. If `balanced`, a
        factor is centred as if its groups were equally large, which gives the sum contrasts of type III.
        """
        return self._multiply_variables(table, balanced) - self._column_means(balanced)

    def _column_means(self, balanced: bool) -> Array:
        """Return the fitted sample's mean `(columns,)` of each product of centred variables."""
        return self._multiply_variables(self.covariates, balanced).mean(0)

    def _centre(self, variable: Variable, table: Table, balanced: bool = False) -> Array:
        """Encode a variable for the shapes in a `table`, and return its centred columns `(shapes, columns)`.

        Each column's mean in the fitted sample is subtracted. But if `balanced`, a factor's indicator columns have 1 /
        (its number of levels) subtracted instead, which would be their mean if its groups were equally large.
        """
        if balanced and variable.levels:
            return variable.encode(table) - 1 / len(variable.levels)
        return variable.encode(table) - self.means_of(variable)

    def _multiply_variables(self, table: Table, balanced: bool) -> Array:
        """Return the design's columns as products of centred variables, before the products are centred in turn."""
        columns = []
        for term in range(len(self.terms)):
            if term in self.nested_terms:
                columns.append(self._nested_columns(term, balanced))
                continue

            columns_by_variable = [self._centre(variable, table, balanced).T for variable in self.variables_of(term)]
            for combination in product(*columns_by_variable):
                columns.append(np.prod(combination, axis=0))
        return np.column_stack(columns)

    def _nested_columns(self, term: int, balanced: bool) -> Array:
        """Return a nested term's columns `(shapes, columns)`, which only the fitted sample has.

        Within each outer group, every inner group but the first has an indicator, centred within the outer group. If
        `balanced`, the centring counts the inner groups equally, and otherwise by their numbers of shapes.
        """
        outer_groups = self._group_by(self.variables_of(term)[:-1])
        inner_groups = self.groups_of(term)

        columns = []
        for outer_group in np.unique(outer_groups):
            in_outer_group = outer_groups == outer_group
            subgroups = np.unique(inner_groups[in_outer_group])
            for subgroup in subgroups[1:]:
                in_subgroup = inner_groups == subgroup
                share = 1 / len(subgroups) if balanced else in_subgroup[in_outer_group].mean()
                columns.append(in_subgroup - in_outer_group * share)
        return np.reshape(columns, (-1, len(inner_groups))).T

    def with_terms(self, terms: Iterable[str]) -> "Design | None":
        """Return the design of the named `terms` alone, with only the covariates that they read. None without terms."""
        terms = tuple(terms)
        if not terms:
            return None
        titles = Design(terms, self.covariates).covariate_titles
        return Design(terms, {title: self.covariates[title] for title in titles})


@dataclass(frozen=True)
class Effects:
    """Hold a design with its fitted coefficients, which say how the covariates change the shape."""

    design: Design
    coefficients: Array  # (columns, N, d): how far a unit of each column moves the landmarks
