"""Test each term of `model.effects`: by Procrustes ANOVA, in the model's own metric, and landmark by landmark.

This is the command `test`. There are n shapes of N landmarks in d dimensions, and y `(n, N d)` holds their coordinates
for the ANOVA. "Tests" in docs/methods/inference.md defines each column of the table.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.effects import whiten_residuals
from ..jobs.blind_model import fill_gaps, fit_blind_model
from ..jobs.job import Job
from ..jobs.symmetry_table import symmetry_table
from ..notices import note, warn
from ..shapes.alignment.methods import METHODS
from ..shapes.surfaces.regions import describe_effect_regions, landmark_surface
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Anova, Row, SumsOfSquares, effect_size
from ..stats.design import Design
from ..stats.hypotheses import Hypotheses, Hypothesis
from ..stats.pairwise import PairwiseTests
from ..stats.permutation import SIGNIFICANCE_LEVEL, PermutationTest, combined_p_value, landmark_p_values, p_values
from ..stats.regression import basis_beyond
from ..stats.sample import Sample
from ..values import ConfigKeyError
from .fit_linear import writing_linear_fit

_MIN_UNITS = 8  # With fewer subjects or nested groups, there are too few rearrangements for a small p. A judgement.
_MAX_PAIRWISE_GROUPS = 20  # The most groups that are compared two by two. A round number, not tuned.

# The classical test is doubted if the robust variance is this many times the classical one, with so small a p value.
# Both are judgements.
_UNEQUAL_VARIANCE_RATIO = 1.15
_UNEQUAL_VARIANCE_P = 0.02

_MAX_SIZE_SHARE = 0.5  # If size makes up more of a sum of squares than this, it is most of it, and the run warns.


def run_test(job: Job) -> Anova:
    """Test the effects of the job's covariates, and any asymmetry of its shapes, and return the tables.

    No result is written: `write_test_result` does that. A config with neither effects nor sides is refused.
    """
    data = job.data
    section = job.settings.test
    design = data.tested_design
    if not (design or data.whole_data):
        raise ConfigKeyError("model.effects", 'is needed: give the terms to test, as in --effects "sex + age"')

    anova = Anova(
        type=section.type,
        alignment=data.aligner.method,
        shapes=len(data.sample.shapes),
        subjects=int(data.sample.subjects.max()) + 1,
        subject_column=job.plan.data.subject or "",
        permutations=section.permutations,
        warnings=job.warnings,
        coordinate_system=data.raw.coordinate_system or "",
        unit=data.raw.unit or "",
        slide=data.aligner.criterion or "",
        part=job.plan.data.part or data.aligner.part,
        symmetry=symmetry_table(job),
    )
    if not design:
        return anova
    return _add_effect_tables(anova, job, design)


def write_test_result(job: Job, anova: Anova) -> None:
    """Write the result of `test`: a linear fit with the same effects, which holds the tables of the `anova` too."""
    with writing_linear_fit(job, with_pilot=False) as result:
        result.anova = anova


def _add_effect_tables(anova: Anova, job: Job, design: Design) -> Anova:
    """Return the `anova` with the tests of the design's terms: as wholes, by landmark, by pair and by region."""
    data = job.data
    section = job.settings.test
    labels = data.raw.landmark_names
    hypotheses = Hypotheses(design, data.sample.subjects, section.type)
    permutations = PermutationTest(section.permutations, job.seed, job.pool)

    model = fit_blind_model(job, "there is no p_model")
    shapes = fill_gaps(data.sample, model, "The sums of squares are then somewhat too small")
    y = data.anova_coordinates(shapes)

    sums = SumsOfSquares(hypotheses, y, job.settings.data.subject or "subject")
    term_rows = []
    for term in range(len(design.terms)):
        f_columns = sums.f_test(term)
        p_columns = term_p_values(hypotheses, term, y, shapes, model=model, permutations=permutations)
        term_rows.append(f_columns | p_columns)
    if not METHODS[data.aligner.method].scales:
        _warn_of_size(term_rows, sums, shapes)

    # Landmarks and pairs are judged after the other terms, whatever the type of the table.
    marginal = replace(hypotheses, type="II")
    landmark_p = landmark_p_values(marginal, shapes, permutations)
    pairwise_tests = {}
    for term, name in enumerate(design.terms):
        if _has_pairs(design, term):
            pairwise_tests[name] = PairwiseTests(marginal, term, permutations)

    p_by_label = {}
    for name, term_p in zip(design.terms, landmark_p.tolist(), strict=True):
        p_by_label[name] = dict(zip(labels, term_p, strict=True))

    anova = replace(
        anova,
        terms=term_rows,
        residual=sums.table_row(sums.residual),
        total=sums.table_row(sums.total),
        strata=sums.stratum_rows(),
        landmarks=p_by_label,
        pairwise={name: tests.compare_means(y, shapes, labels) for name, tests in pairwise_tests.items()},
        disparity={name: tests.compare_disparity(y) for name, tests in pairwise_tests.items()},
    )

    surface = landmark_surface(shapes.mean(0), data.raw.topology)
    if not surface:
        return anova
    return _add_regions(anova, surface, design, shapes=shapes, landmark_p=landmark_p, labels=labels)


def _add_regions(
    anova: Anova, surface: Surface, design: Design, *, shapes: Array, landmark_p: Array, labels: list[str]
) -> Anova:
    """Return the `anova` with the regions of the mean `surface` in which each term acts.

    Each pair of groups also gets the share of the surface's area in which the two differ. `landmark_p` is `(terms, N)`.
    """
    design_matrix = design.matrix(design.covariates)
    sample = replace(Sample.from_shapes(shapes), x=design_matrix).with_fitted_effects()
    steps = np.array([column.step for column in design.columns])
    displacements = sample.effects * steps[:, None, None]

    regions = {}
    for term, name in enumerate(design.terms):
        is_significant = landmark_p[term] <= SIGNIFICANCE_LEVEL
        regions[name] = describe_effect_regions(
            surface, is_significant, displacements[design.column_terms == term], labels
        )

    pairwise = {}
    for name, pair_rows in anova.pairwise.items():
        pairwise[name] = [_with_area_share(row, surface, labels) for row in pair_rows]
    return replace(anova, regions=regions, pairwise=pairwise)


def _with_area_share(pair_row: Row, surface: Surface, labels: list[str]) -> Row:
    """Return a pair's row with the share of the surface's area that belongs to its significant landmarks."""
    is_significant = np.isin(labels, pair_row["where"])
    share = surface.point_areas[is_significant].sum() / surface.areas.sum()
    return pair_row | {"share": float(share)}


def term_p_values(
    hypotheses: Hypotheses, term: int, y: Array, shapes: Array, model: Model | None, permutations: PermutationTest
) -> Row:
    """Test one term, and return its effect size and its p values. Warn if they are not to be trusted.

    Parameters
    ----------
    hypotheses, term
        The null hypotheses of a design, and the index of the term to test.
    y
        `(n, N d)`: the coordinates of the Procrustes ANOVA.
    shapes
        `(n, N, d)`: the same shapes in the model's frame, without gaps.
    model
        A model that has seen no covariate, whose Mahalanobis distance is a second metric; or None.
    permutations
        Makes the trials.

    Returns
    -------
    A row with these columns:

    - z: the effect size, as in RRPP (Collyer and Adams, 2018).
    - p: from the classical F ratio, by permuting the reduced model's residuals (Freedman and Lane, 1983). If the
      rows cannot change places, it is from the robust ratio instead.
    - p_model: from the robust F ratio in the model's metric, or NaN if there is no model.
    - p_combined: the lesser of the robust p values in the two metrics, judged by the same trials.
    """
    hypothesis = hypotheses.for_term(term)
    name = hypotheses.design.terms[term]

    model_residuals = []
    if model:
        residuals = hypothesis.residuals(shapes.reshape(len(y), -1))
        model_residuals.append(whiten_residuals(residuals, model))
    robust_f = permutations.robust_ratios(hypothesis, hypothesis.residuals(y), *model_residuals)
    classical_f = permutations.classical_ratios(hypothesis, y)
    later_basis = _basis_of_later_terms(hypotheses, hypothesis)

    p = float(p_values(classical_f)[0])
    p_model = np.nan
    if model:
        p_model = float(p_values(robust_f[:, 1])[0])

    unit_count = hypothesis.units.max() + 1
    if unit_count < min(_MIN_UNITS, len(y)):
        warn(f"{name} rests on {unit_count} subjects or nested groups, which are too few for a small p")
    if hypothesis.is_exchangeable:
        _warn_of_unequal_variances(name, hypothesis, y, permutations)

    if later_basis is None:
        z = effect_size(classical_f)
    else:
        z = effect_size(permutations.classical_ratios(hypothesis, y, later_basis))
    return {"z": z, "p": p, "p_model": p_model, "p_combined": combined_p_value(robust_f)}


def _warn_of_unequal_variances(name: str, hypothesis: Hypothesis, y: Array, permutations: PermutationTest) -> None:
    """Warn if the shapes that weigh most in the term of this `name` vary clearly more than the others."""
    ratio, p = permutations.compare_variances(hypothesis, y)
    if ratio > _UNEQUAL_VARIANCE_RATIO and p <= _UNEQUAL_VARIANCE_P:
        warn(
            f"the shapes that weigh most in {name}, such as a small group's, vary more than the others, which "
            f"makes its f about {ratio:.2g} times too large and its p too small. Go by p_combined"
        )


def _basis_of_later_terms(hypotheses: Hypotheses, hypothesis: Hypothesis) -> Array | None:
    """Return an orthonormal basis of what the whole design adds to a hypothesis's reduced model and its term.

    Z is that of the table's F, which divides by the whole model's residual, and so needs this basis. Return None if the
    term is tested on the units' means, or if its rows cannot change places.
    """
    is_tested_on_means = len(hypothesis.row_of_shape) > len(hypothesis.units)
    if is_tested_on_means or not hypothesis.is_exchangeable:
        return None
    basis_so_far = np.hstack([hypothesis.reduced_basis, hypothesis.term_basis])
    return basis_beyond(basis_so_far, hypotheses.design_matrix)


def _has_pairs(design: Design, term: int) -> bool:
    """Tell whether a term is one factor whose groups are compared two by two. Give a note if they are too many."""
    variable, *other_variables = design.variables_of(term)
    if other_variables or not variable.levels:
        return False
    if len(variable.levels) > _MAX_PAIRWISE_GROUPS:
        note(
            f"{variable.name} has over {_MAX_PAIRWISE_GROUPS} groups, so its pairs are not compared. "
            "data.select can choose"
        )
        return False
    return True


def _warn_of_size(term_rows: list[Row], sums: SumsOfSquares, shapes: Array) -> None:
    """Warn if most of a significant effect, or of all the variation, is a plain scaling of the mean shape.

    Size is measured by each shape's component along the centred mean shape. Its share of a term, or of the total, is
    its own sum of squares over that of all the coordinates, which `sums` has.
    """
    centred_mean = shapes.mean(0) - shapes.mean((0, 1))
    scaling_direction = centred_mean / (np.linalg.norm(centred_mean) or 1)
    sizes = np.tensordot(shapes, scaling_direction)
    size_sums = SumsOfSquares(sums.hypotheses, sizes[:, None])

    effect_shares = []
    for row, of_size, of_all in zip(term_rows, size_sums.terms, sums.terms, strict=True):
        if row["p"] <= SIGNIFICANCE_LEVEL:
            effect_shares.append(of_size.ss / of_all.ss)
    total_share = size_sums.total.ss / sums.total.ss

    if max([*effect_shares, total_share]) > _MAX_SIZE_SHARE:
        of_effects = ""
        if effect_shares:
            of_effects = f", and up to {max(effect_shares):.0%} of a significant effect"
        warn(
            f"size is still in the shapes, and drives this table: it is {total_share:.0%} of their "
            f"variation{of_effects}. To test shape alone, give --align similarity, or set data.align: similarity"
        )
