"""Build the design matrix of a regression from a table of covariates and terms such as `sex:log(age)`."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array

Table = Mapping[str, Sequence[str]]  # Each column's cells, one for each shape. An empty cell is "".

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")


def is_numeral(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def numbers(cells: Sequence[str]) -> Array | None:
    """Parse numbers, with NaN for an empty cell. None if any is a word."""
    return np.array([float(cell or "nan") for cell in cells]) if all(map(is_numeral, filter(None, cells))) else None


def levels_of(cells: Sequence[str]) -> list[str]:
    """Sort a factor's levels. The first is the reference level."""
    distinct = sorted(set(cells) - {""})
    return sorted(distinct, key=str.casefold if numbers(distinct) is None else float)


def codes(cells: Sequence[object]) -> np.ndarray:
    """Equal cells get equal numbers, counted from 0 in order of appearance."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def changes_within(subjects: Iterable[object], cells: Sequence[str]) -> bool:
    """Tell whether some subject has more than one value."""
    pairs = set(zip(subjects, cells, strict=True))
    return len(pairs) > len({subject for subject, _ in pairs})


def parts_of(term: str, table: Table) -> list[str]:
    """Return the variables that a term multiplies."""
    return [term] if term in table else [part.strip() for part in term.split(":")]


def source_of(variable: str, table: Table) -> tuple[str, str]:
    """Return the column behind a variable, and what is done to it: `log`, `factor` or nothing."""
    match = None if variable in table else re.fullmatch(r"(log|factor)\((.+)\)", variable)
    return (match[2].strip(), match[1]) if match else (variable, "")


@dataclass(frozen=True)
class Variable:
    """Represent a number or its logarithm; or, with `levels`, a set of groups."""

    name: str
    column: str
    logarithmic: bool
    levels: list[str] | None

    @classmethod
    def of(cls, name: str, table: Table) -> "Variable":
        column, function = source_of(name, table)
        grouped = function == "factor" or numbers(table[column]) is None
        return cls(name, column, function == "log", levels_of(table[column]) if grouped else None)

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] if self.levels else [self.name]

    def values(self, table: Table) -> Array:
        """Return its columns of the design, `(shapes, labels)`."""
        if self.levels:
            return (np.array(table[self.column], str)[:, None] == np.array(self.levels[1:], str)).astype(float)
        values = np.array([float(cell) for cell in table[self.column]]).reshape(-1, 1)
        return np.log(values) if self.logarithmic else values


Factor = tuple[Variable, int]  # One of a variable's columns


class Column(NamedTuple):
    """A design column's coefficient times `step` is the change in shape that `contrast` puts in words."""

    label: str
    term: int
    step: float
    contrast: str


@dataclass(frozen=True)
class Design:
    """Represent the `terms`, for a sample with these `covariates`.

    Every variable is taken about that sample's mean, and so is every product. So the template is the mean shape, and
    a term that is also in an interaction has its average effect. A product of factors whose last is no term of its
    own is `nested`: it sets that factor's levels against one another within each group of the others.
    """

    terms: tuple[str, ...]
    covariates: Table

    @cached_property
    def variables(self) -> dict[str, Variable]:
        names = dict.fromkeys(name for term in self.terms for name in parts_of(term, self.covariates))
        return {name: Variable.of(name, self.covariates) for name in names}

    @property
    def needs(self) -> list[str]:
        """Return the covariates that it reads."""
        return list(dict.fromkeys(variable.column for variable in self.variables.values()))

    def factors(self, term: int) -> list[Variable]:
        return [self.variables[name] for name in parts_of(self.terms[term], self.covariates)]

    def contains(self, term: int, other: int) -> bool:
        """Tell whether the first term has all the variables of the other."""
        outer, inner = (Counter(x.name for x in self.factors(i)) for i in (term, other))
        return inner <= outer

    @cached_property
    def nested(self) -> list[int]:
        products = [(term, x) for term in range(len(self.terms)) if len(x := self.factors(term)) > 1]
        return [term for term, x in products if all(v.levels for v in x) and x[-1].name not in self.terms]

    def cells(self, term: int) -> np.ndarray:
        """Number the sample's shapes by their values of all a term's variables."""
        return codes(list(zip(*(self.covariates[x.column] for x in self.factors(term)), strict=True)))

    def _nested_columns(self, term: int, balanced: bool) -> Array:
        """Only the design's own sample has these."""
        outer = codes(list(zip(*(self.covariates[x.column] for x in self.factors(term)[:-1]), strict=True)))
        cells = self.cells(term)
        columns = []
        for inside in np.equal.outer(np.unique(outer), outer):
            members = np.equal.outer(np.unique(cells[inside])[1:], cells)
            columns += [x - inside * (1 / (len(members) + 1) if balanced else x[inside].mean()) for x in members]
        return np.reshape(columns, (-1, len(cells))).T

    @cached_property
    def columns(self) -> list[Column]:
        found = []
        for term, name in enumerate(self.terms):
            if term in self.nested:
                found += [Column(name, term, 1.0, name)] * self._nested_columns(term, False).shape[1]
                continue
            for parts in product(*map(self._contrasts, self.factors(term))):
                labels, steps, words = zip(*parts, strict=True)
                found.append(Column(":".join(labels), term, float(np.prod(steps)), ", by ".join(words)))
        return found

    def title(self, column: Column) -> str:
        term = self.terms[column.term]
        return column.contrast if column.contrast.startswith(term) else f"{term}: {column.contrast}"

    def _contrasts(self, variable: Variable) -> list[tuple[str, float, str]]:
        if variable.levels:
            first, *others = variable.levels
            return [(x, 1.0, f"{level} against {first}") for x, level in zip(variable.labels, others, strict=True)]
        # Two standard deviations are to a number what one group against another is.
        step = float(f"{2 * self.spread_of(variable):.2g}")
        return [(variable.name, step, f"{variable.name} higher by {step:g}")]

    def means_of(self, variable: Variable) -> Array:
        """Return the sample's mean of each of a variable's columns."""
        return variable.values(self.covariates).mean(0)

    def spread_of(self, variable: Variable) -> float:
        return float(variable.values(self.covariates).std())

    def range_of(self, variable: Variable) -> tuple[float, float]:
        """Return the least and the greatest value of a number, or of its logarithm."""
        values = variable.values(self.covariates)
        return float(values.min()), float(values.max())

    def product_mean(self, factors: Sequence[Factor]) -> float:
        """Return the sample's mean of the product of some centred columns."""
        centred = [self._centred(variable, self.covariates)[:, index] for variable, index in factors]
        return float(np.prod(centred, axis=0).mean())

    @property
    def products(self) -> list[tuple[Factor, ...]]:
        """List what each column multiplies. This and `mean_row` are for a design without nested terms."""
        return [
            factors
            for term in range(len(self.terms))
            for factors in product(*([(x, index) for index in range(len(x.labels))] for x in self.factors(term)))
        ]

    def mean_row(self, fixed: Table) -> Array:
        """Return the sample's mean row of the design, once some covariates are `fixed` at one value each."""
        row = []
        for factors in self.products:
            given = [self._centred(x, fixed)[0, index] for x, index in factors if x.column in fixed]
            free = [(x, index) for x, index in factors if x.column not in fixed]
            row.append(np.prod(given) * self.product_mean(free) - self.product_mean(factors))
        return np.array(row)

    @cached_property
    def owners(self) -> np.ndarray:
        """Return `(columns,)`: the term of each."""
        return np.array([column.term for column in self.columns], int)

    def matrix(self, table: Table, balanced: bool = False) -> Array:
        """Return the design matrix `(shapes, columns)`, for the fitted sample or any other.

        If `balanced`, all a factor's groups weigh alike.
        """
        return self._products(table, balanced) - self._column_means(balanced)

    def _column_means(self, balanced: bool) -> Array:
        return self._products(self.covariates, balanced).mean(0)

    def _centred(self, variable: Variable, table: Table, balanced: bool = False) -> Array:
        centre = 1 / len(variable.levels) if balanced and variable.levels else self.means_of(variable)
        return variable.values(table) - centre

    def _products(self, table: Table, balanced: bool) -> Array:
        columns = []
        for term in range(len(self.terms)):
            if term in self.nested:
                columns.append(self._nested_columns(term, balanced))
            else:
                centred = [self._centred(x, table, balanced).T for x in self.factors(term)]
                columns += [np.prod(parts, axis=0) for parts in product(*centred)]
        return np.column_stack(columns)

    def keeping(self, terms: Iterable[str]) -> "Design | None":
        """Return the design of some of the terms, if there are any."""
        needs = Design(kept := tuple(terms), self.covariates).needs
        return Design(kept, {title: self.covariates[title] for title in needs}) if kept else None


@dataclass(frozen=True)
class Effects:
    design: Design
    moves: Array  # (columns, N, d): how far a unit of each column moves the landmarks
