"""Compute the table of a Procrustes ANOVA: sums of squares, each term's error stratum, F and the effect size Z."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox

from ..core.arrays import Array
from .hypotheses import Hypotheses, is_constant_within
from .regression import beyond, group_means, span, summing, with_intercept

Row = dict[str, Any]

RESIDUAL = "residual"
_NEGLIGIBLE = 0.01  # Of a term: with less in one stratum, it lies in the other.


@dataclass(frozen=True, kw_only=True)
class Anova:
    """Hold the fields of `slddmm test --json`, which `docs/reference/commands.md` describes."""

    terms: list[Row] = field(default_factory=list)  # Without effects, these seven are empty.
    residual: Row = field(default_factory=dict)
    total: Row = field(default_factory=dict)
    strata: list[Row] = field(default_factory=list)
    landmarks: dict[str, dict[str, float]] = field(default_factory=dict)
    pairwise: dict[str, list[Row]] = field(default_factory=dict)
    disparity: dict[str, Row] = field(default_factory=dict)
    type: str
    alignment: str
    shapes: int
    subjects: int
    permutations: int
    warnings: list[str]
    regions: dict[str, list[Row]] = field(default_factory=dict)  # If the landmarks span a surface
    subject_column: str = ""
    coordinate_system: str = ""
    unit: str = ""
    slide: str = ""  # The criterion, if there are semilandmarks
    part: str = "whole"
    symmetry: list[Row] = field(default_factory=list)  # If the shapes have sides


class VariationSource(NamedTuple):
    """Hold a source of variation."""

    term: str
    df: int
    ss: float

    @property
    def ms(self) -> float:
        return self.ss / self.df if self.df else np.nan

    def less(self, other: "VariationSource", term: str) -> "VariationSource":
        return VariationSource(term, self.df - other.df, max(self.ss - other.ss, 0))


class SumsOfSquares:
    """Hold the sources of variation in y `(shapes, columns)`. `subject` is the title of the subjects' column."""

    def __init__(self, tests: Hypotheses, y: Array, subject: str = "subject") -> None:
        self.tests = tests
        self.y = y - y.mean(0)
        self.subject = subject
        names = tests.design.terms
        model = span(with_intercept(tests.x))
        self.bases = [
            beyond(span(with_intercept(tests.columns(tests.given(i)))), tests.columns([i])) for i in range(len(names))
        ]
        self.terms = [
            VariationSource(name, x.shape[1], _squares(x.T @ self.y)) for name, x in zip(names, self.bases, strict=True)
        ]
        self.total = VariationSource("total", len(y) - 1, _squares(self.y))
        self.residual = VariationSource(
            RESIDUAL, len(y) - model.shape[1], _squares(self.y - model @ (model.T @ self.y))
        )

    def row(self, source: VariationSource) -> Row:
        return {**source._asdict(), "ms": source.ms, "r2": source.ss / self.total.ss}

    def errors(self, term: int) -> list[tuple[float, VariationSource]]:
        """Return the strata whose mean squares, in these shares, a term's has when it has no effect."""
        subjects = self.tests.subjects
        basis = self.bases[term]
        if (nested := self.tests.error_term(term)) is not None:
            return [(1, self.terms[nested])]
        within = self._within_subjects([])
        if not (between := self.residual.less(within, self.subject)).df or not within.df:
            return [(1, self.residual)]
        share = _squares(group_means(basis, subjects)[subjects]) / basis.shape[1]
        if share > 1 - _NEGLIGIBLE or is_constant_within(subjects, self.tests.columns([term])):
            return [(1, between)]
        own = self._own_effects(term)
        within = own if own.df else within
        return [(1, within)] if share < _NEGLIGIBLE else [(share, between), (1 - share, within)]

    def f_test(self, term: int) -> Row:
        """A term that lies in two strata gets a quasi-F, with Satterthwaite's degrees of freedom."""
        strata = self.errors(term)
        ms = sum(a * x.ms for a, x in strata)
        doubt = sum((a * x.ms) ** 2 / x.df for a, x in strata)
        return self.row(self.terms[term]) | {
            "f": self.terms[term].ms / ms if ms else np.inf,
            "error": " and ".join(x.term for _, x in strata),
            "error_df": ms**2 / doubt if len(strata) > 1 and doubt else strata[0][1].df,
        }

    def strata(self) -> list[Row]:
        """List the parts of the residual that some term is tested against."""
        used = dict.fromkeys(x for term in range(len(self.terms)) for _, x in self.errors(term))
        return [self.row(x) for x in used if x != self.residual and x not in self.terms]

    def _own_effects(self, term: int) -> VariationSource:
        """Return the interaction of the subjects with those of a term's variables that change within them."""
        design = self.tests.design
        subjects = self.tests.subjects
        changing = [x for x in design.factors(term) if not is_constant_within(subjects, x.values(design.covariates))]
        names = [x.name for x in changing]
        lower = [i for i in range(len(self.terms)) if {x.name for x in design.factors(i)} < set(names)]
        return self._within_subjects(lower).less(
            self._within_subjects([*lower, term]), ":".join([self.subject, *names])
        )

    def _within_subjects(self, terms: list[int]) -> VariationSource:
        """Return what is left once each subject has a mean of its own, and its own effects of some terms."""
        subjects = self.tests.subjects
        x = self.tests.x
        columns = with_intercept(self.tests.columns(terms))
        add = summing(subjects)
        spent = 0
        left = np.hstack([columns, x, self.y])
        for index, size in enumerate(np.sum(columns**2, axis=0)):  # Gram and Schmidt, within every subject at once
            squares = add @ left[:, index] ** 2
            kept = squares > 1e-12 * size
            unit = left[:, index, None] / np.sqrt(np.where(kept, squares, np.inf))[subjects, None]
            left = left - unit * (add @ (unit * left))[subjects]
            spent = spent + int(kept.sum())
        design, y = np.hsplit(left[:, columns.shape[1] :], [x.shape[1]])
        basis = span(design, like=x)
        return VariationSource(
            f"within {self.subject}", len(y) - spent - basis.shape[1], _squares(y - basis @ (basis.T @ y))
        )


def _squares(values: Array) -> float:
    return float(np.sum(values**2))


def effect_size(ratios: Array) -> float:
    """Return Z: the first ratio as a standard deviate among them all, under the others' Box-Cox transformation."""
    if not np.ptp(ratios[1:]) > 0:
        return np.nan
    scaled = np.maximum(ratios, 1e-12 * ratios[1:].max())
    scaled /= np.exp(np.log(scaled[1:]).mean())  # The most likely power is then that of the least variance.
    normal = boxcox(scaled, minimize_scalar(lambda x: np.var(boxcox(scaled[1:], x)), bounds=(-2, 2)).x)
    return float((normal[0] - normal.mean()) / normal.std())
