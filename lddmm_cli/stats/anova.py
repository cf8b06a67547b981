"""Compute the table of a Procrustes ANOVA: sums of squares, each term's error stratum, F and the effect size Z.

The data y `(shapes, columns)` are the shapes' coordinates, and a sum of squares runs over all the columns. A *stratum*
is a part of the variation that a term can be tested against: the residual, a nested term, or the residual's part
between or within subjects. See "Tests" in docs/methods/inference.md.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox

from ..core.arrays import Array, Indices
from .hypotheses import Hypotheses, is_constant_within
from .regression import basis_beyond, column_space_basis, group_means, group_sum_matrix, with_intercept

Row = dict[str, Any]  # A row of a table as it goes into JSON, with numbers, text or lists by their columns' names

RESIDUAL = "residual"  # The name of the residual in a table

# A term with less than this share in one stratum lies wholly in the other. A round number, not tuned.
_NEGLIGIBLE_SHARE = 0.01

# What a subject has left of a column is rounding error below this share of the column's sum of squares. Not tuned.
_RANK_TOLERANCE = 1e-12

# The powers among which the Box-Cox transformation is sought. The range is a convention.
_BOX_COX_POWERS = (-2, 2)


@dataclass(frozen=True, kw_only=True)
class Anova:
    """Hold the fields of `slddmm test --json`, which `docs/reference/commands.md` describes."""

    # Without effects, these first seven are empty.
    terms: list[Row] = field(default_factory=list)  # Each term's sums of squares, F, Z and p values
    residual: Row = field(default_factory=dict)
    total: Row = field(default_factory=dict)
    strata: list[Row] = field(default_factory=list)  # The parts of the residual that serve as an error
    landmarks: dict[str, dict[str, float]] = field(default_factory=dict)  # An adjusted p, by term and landmark
    pairwise: dict[str, list[Row]] = field(default_factory=dict)  # By factor, a row for each two groups
    disparity: dict[str, Row] = field(default_factory=dict)  # By factor, how much each group varies

    type: str  # Of the sums of squares: I, II or III
    alignment: str  # The method
    shapes: int  # How many there are
    subjects: int  # Likewise
    permutations: int  # The number of trials in each test
    warnings: list[str]
    regions: dict[str, list[Row]] = field(default_factory=dict)  # Where each term acts, if the landmarks span a surface
    subject_column: str = ""  # The title of the covariate that names the subjects
    coordinate_system: str = ""
    unit: str = ""  # Of length
    slide: str = ""  # The criterion, if there are semilandmarks
    part: str = "whole"  # Of shapes with sides: whole, symmetric or asymmetric
    symmetry: list[Row] = field(default_factory=list)  # The ANOVA of symmetry, if the shapes have sides


class VariationSource(NamedTuple):
    """Hold one source of variation in an ANOVA. The fields' names are JSON keys."""

    term: str  # The source's name
    df: int  # Degrees of freedom
    ss: float  # Sum of squares

    @property
    def ms(self) -> float:
        """Return the mean square ss / df, or NaN if there are no degrees of freedom."""
        return self.ss / self.df if self.df else np.nan

    def subtract(self, part: "VariationSource", name: str) -> "VariationSource":
        """Return the source, called `name`, that is left once a `part` of this one is taken out."""
        return VariationSource(name, df=self.df - part.df, ss=max(self.ss - part.ss, 0))


class ErrorStratum(NamedTuple):
    """Hold a stratum that a term is tested against."""

    share: float  # Of the term that lies in this stratum
    source: VariationSource


class SumsOfSquares:
    """Divide the variation in some data among a design's terms, and find the F ratio of each.

    A term's sum of squares is |T^T y|^2, where T is an orthonormal basis of what it adds to the terms that it is
    tested after. The methods take a term as its index in the design.
    """

    hypotheses: Hypotheses
    y: Array  # (shapes, columns): the data, less their mean
    subject_title: str  # The title of the subjects' covariate
    term_bases: list[Array]  # Each term's T, (shapes, df)
    terms: list[VariationSource]
    residual: VariationSource  # What all the terms together leave
    total: VariationSource

    def __init__(self, hypotheses: Hypotheses, y: Array, subject_title: str = "subject") -> None:
        """Compute the sums of squares of y `(shapes, columns)`. The subjects' strata are named by `subject_title`."""
        self.hypotheses = hypotheses
        self.y = y - y.mean(0)
        self.subject_title = subject_title

        self.term_bases = []
        self.terms = []
        for term, name in enumerate(hypotheses.design.terms):
            reduced_model = with_intercept(hypotheses.columns_of(hypotheses.adjusting_terms(term)))
            basis = basis_beyond(column_space_basis(reduced_model), hypotheses.columns_of([term]))
            self.term_bases.append(basis)
            self.terms.append(VariationSource(name, df=basis.shape[1], ss=_sum_of_squares(basis.T @ self.y)))

        model_basis = column_space_basis(with_intercept(hypotheses.design_matrix))
        residuals = self.y - model_basis @ (model_basis.T @ self.y)
        self.residual = VariationSource(RESIDUAL, df=len(y) - model_basis.shape[1], ss=_sum_of_squares(residuals))
        self.total = VariationSource("total", df=len(y) - 1, ss=_sum_of_squares(self.y))

    def table_row(self, source: VariationSource) -> Row:
        """Return a source as a row with the keys term, df, ss, ms and r2, which is its share of the total."""
        return {**source._asdict(), "ms": source.ms, "r2": source.ss / self.total.ss}

    def error_strata(self, term: int) -> list[ErrorStratum]:
        """Return the one or two strata that a term is tested against, with shares that add up to 1.

        Were the term to have no effect, its mean square would be about that of the strata, mixed in those shares.
        """
        error_term = self.hypotheses.error_term(term)
        if error_term is not None:
            return [ErrorStratum(share=1, source=self.terms[error_term])]

        within = self._residual_within_subjects([])
        between = self.residual.subtract(within, self.subject_title)
        if between.df == 0 or within.df == 0:
            return [ErrorStratum(share=1, source=self.residual)]

        subjects = self.hypotheses.subjects
        basis = self.term_bases[term]
        between_share = _sum_of_squares(group_means(basis, subjects)[subjects]) / basis.shape[1]
        if between_share > 1 - _NEGLIGIBLE_SHARE or is_constant_within(subjects, self.hypotheses.columns_of([term])):
            return [ErrorStratum(share=1, source=between)]

        # What changes within subjects is tested against the subjects' own slopes, if the data can show those.
        slopes = self._subject_interaction(term)
        if slopes.df:
            within = slopes
        if between_share < _NEGLIGIBLE_SHARE:
            return [ErrorStratum(share=1, source=within)]
        return [ErrorStratum(between_share, between), ErrorStratum(1 - between_share, within)]

    def f_test(self, term: int) -> Row:
        """Return a term's row of the table, with the keys term, df, ss, ms, r2, f, error and error_df, but no p.

        f is the term's mean square over its error's. A term that lies in two strata, with shares a_i, gets a quasi-F
        with Satterthwaite's degrees of freedom:

            error ms = sum a_i ms_i,    error df = (error ms)^2 / sum ((a_i ms_i)^2 / df_i)
        """
        error_strata = self.error_strata(term)
        error_ms = sum(share * source.ms for share, source in error_strata)
        denominator = sum((share * source.ms) ** 2 / source.df for share, source in error_strata)
        error_df: float = error_strata[0].source.df
        if len(error_strata) > 1 and denominator:
            error_df = error_ms**2 / denominator

        term_source = self.terms[term]
        return self.table_row(term_source) | {
            "f": term_source.ms / error_ms if error_ms else np.inf,
            "error": " and ".join(stratum.source.term for stratum in error_strata),
            "error_df": error_df,
        }

    def stratum_rows(self) -> list[Row]:
        """Return a row for each part of the residual, between or within subjects, that some term is tested against."""
        sources: list[VariationSource] = []
        for term in range(len(self.terms)):
            for _, source in self.error_strata(term):
                has_row = source == self.residual or source in self.terms or source in sources
                if not has_row:
                    sources.append(source)
        return [self.table_row(source) for source in sources]

    def _subject_interaction(self, term: int) -> VariationSource:
        """Return the interaction of the subjects with those of a term's variables that change within subjects."""
        design = self.hypotheses.design
        changing_names = []
        for variable in design.variables_of(term):
            if not is_constant_within(self.hypotheses.subjects, variable.encode(design.covariates)):
                changing_names.append(variable.name)

        # The subjects' interactions with terms of only some of those variables come first.
        lower_terms = []
        for index in range(len(self.terms)):
            names = {variable.name for variable in design.variables_of(index)}
            if names < set(changing_names):
                lower_terms.append(index)

        before = self._residual_within_subjects(lower_terms)
        after = self._residual_within_subjects([*lower_terms, term])
        return before.subtract(after, ":".join([self.subject_title, *changing_names]))

    def _residual_within_subjects(self, terms: list[int]) -> VariationSource:
        """Return what the design leaves once each subject has a mean of its own, and its own effects of `terms`."""
        x = self.hypotheses.design_matrix
        subject_columns = with_intercept(self.hypotheses.columns_of(terms))
        remainder, subject_df = _project_out_within_subjects(subject_columns, [x, self.y], self.hypotheses.subjects)
        remaining_x, remaining_y = np.hsplit(remainder, [x.shape[1]])

        basis = column_space_basis(remaining_x, original=x)
        residuals = remaining_y - basis @ (basis.T @ remaining_y)
        df = len(residuals) - subject_df - basis.shape[1]
        return VariationSource(f"within {self.subject_title}", df=df, ss=_sum_of_squares(residuals))


def _project_out_within_subjects(predictors: Array, targets: list[Array], subjects: Indices) -> tuple[Array, int]:
    """Regress the `targets` on the `predictors` for each subject on its own. All have a row for each shape.

    Return the targets' residuals side by side, and the degrees of freedom that all the regressions take. This is
    Gram and Schmidt's orthogonalisation, within every subject at once.
    """
    sum_by_subject = group_sum_matrix(subjects)
    remainder = np.hstack([predictors, *targets])
    df = 0
    for index, column_squares in enumerate(np.sum(predictors**2, axis=0)):
        subject_squares = sum_by_subject @ remainder[:, index] ** 2
        has_direction = subject_squares > _RANK_TOLERANCE * column_squares
        df += int(has_direction.sum())

        # An infinite length gives zeros to a subject who has nothing left of this column.
        lengths = np.sqrt(np.where(has_direction, subject_squares, np.inf))
        unit_column = remainder[:, index, None] / lengths[subjects, None]
        coefficients = sum_by_subject @ (unit_column * remainder)
        remainder = remainder - unit_column * coefficients[subjects]
    return remainder[:, predictors.shape[1] :], df


def _sum_of_squares(values: Array) -> float:
    return float(np.sum(values**2))


def effect_size(ratios: Array) -> float:
    """Return the effect size Z, from F ratios `(1 + trials,)` with the data's first. NaN if the trials do not vary.

    Z is the data's ratio as a standard deviate among all the ratios, under the Box-Cox transformation that is most
    likely for the trials, as in RRPP (Collyer and Adams, 2018).
    """
    trials_vary = np.ptp(ratios[1:]) > 0
    if not trials_vary:
        return np.nan

    # The transformation takes positive values. At a geometric mean of 1, its most likely power has the least variance.
    scaled = np.maximum(ratios, 1e-12 * ratios[1:].max())
    scaled /= np.exp(np.log(scaled[1:]).mean())

    def variance_of_trials(power: float) -> float:
        return np.var(boxcox(scaled[1:], power))

    best_power = minimize_scalar(variance_of_trials, bounds=_BOX_COX_POWERS).x
    transformed = boxcox(scaled, best_power)
    return float((transformed[0] - transformed.mean()) / transformed.std())
