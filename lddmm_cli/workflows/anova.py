"""Test each term of `model.effects`: by Procrustes ANOVA, in the model's own metric, and landmark by landmark."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.effects import whitened
from ..jobs.blind_model import blind_model, filled
from ..jobs.job import Job
from ..jobs.symmetry_table import symmetry_table
from ..notices import note, warn
from ..shapes.alignment.methods import METHODS
from ..shapes.surfaces.regions import effect_regions, spanned
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Anova, Row, SumsOfSquares, effect_size
from ..stats.design import Design
from ..stats.hypotheses import Hypotheses, Hypothesis
from ..stats.pairwise import PairwiseTests
from ..stats.permutation import SIGNIFICANCE, PermutationTest, combined_p, landmark_p_values, p_values
from ..stats.regression import beyond
from ..stats.sample import Sample
from ..values import BadKey
from .fit_linear import writing_linear_fit

_FEW_UNITS = 8  # With fewer subjects or nested groups, there are too few rearrangements for a small p.
_MOST_GROUPS = 20  # That are compared two by two
_UNEQUAL = 1.15, 0.02  # The robust variance over the classical one, and its p, at which the classical test is doubted


def run_test(job: Job) -> Anova:
    data = job.data
    section = job.settings.test
    design = job.data.tested_design
    if not (design or data.whole):
        raise BadKey("model.effects", 'is needed: give the terms to test, as in --effects "sex + age"')
    found = Anova(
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
    return _with_effects(found, job, design) if design else found


def _with_effects(found: Anova, job: Job, design: Design) -> Anova:
    data = job.data
    section = job.settings.test
    labels = job.data.raw.landmark_names
    tests = Hypotheses(design, data.sample.subjects, section.type)
    permutations = PermutationTest(section.permutations, job.seed, job.pool)
    terms = range(len(design.terms))
    model = blind_model(job, "there is no p_model")
    shapes = filled(data.sample, model, "The sums of squares are then somewhat too small")
    y = data.coordinates(shapes)
    sums = SumsOfSquares(tests, y, job.settings.data.subject or "subject")
    rows = [sums.f_test(term) | term_p_values(tests, term, y, shapes, model, permutations) for term in terms]
    if not METHODS[data.aligner.method].scales:
        _warn_of_size(rows, sums, shapes)

    marginal = replace(tests, type="II")
    p = landmark_p_values(marginal, shapes, permutations)
    groups = {
        design.terms[term]: PairwiseTests(marginal, term, permutations) for term in terms if _has_pairs(tests, term)
    }
    found = replace(
        found,
        terms=rows,
        residual=sums.row(sums.residual),
        total=sums.row(sums.total),
        strata=sums.strata(),
        landmarks={term: dict(zip(labels, x, strict=True)) for term, x in zip(design.terms, p.tolist(), strict=True)},
        pairwise={term: x.differences(y, shapes, labels) for term, x in groups.items()},
        disparity={term: x.disparity(y) for term, x in groups.items()},
    )
    surface = spanned(shapes.mean(0), data.raw.topology)
    return _with_regions(found, surface, design, shapes, p, labels) if surface else found


def _with_regions(found: Anova, surface: Surface, design: Design, shapes: Array, p: Array, labels: list[str]) -> Anova:
    """Say in which regions of the mean surface each term acts, and how much of it differs between two groups."""
    sample = replace(Sample.plain(shapes), x=design.matrix(design.covariates)).regressed()
    moves = sample.effects * np.array([x.step for x in design.columns])[:, None, None]
    regions = {
        term: effect_regions(surface, p[i] <= SIGNIFICANCE, moves[design.owners == i], labels)
        for i, term in enumerate(design.terms)
    }

    def with_share(row: Row) -> Row:
        return row | {"share": float(surface.point_areas[np.isin(labels, row["where"])].sum() / surface.areas.sum())}

    pairwise = {term: list(map(with_share, rows)) for term, rows in found.pairwise.items()}
    return replace(found, regions=regions, pairwise=pairwise)


def write_test(job: Job, found: Anova) -> None:
    """The result is a linear fit with the same effects, which has the tables too."""
    with writing_linear_fit(job, pilot=False) as result:
        result.anova = found


def term_p_values(
    tests: Hypotheses, term: int, y: Array, shapes: Array, model: Model | None, permutations: PermutationTest
) -> Row:
    test = tests.of(term)
    name = tests.design.terms[term]
    metrics = [whitened(test.residuals(shapes.reshape(len(y), -1)), model)] if model else []
    robust = permutations.robust(test, test.residuals(y), *metrics)
    classical = permutations.classical(test, y)
    later = _later(tests, test)
    p = float(p_values(classical)[0])
    p_model = float(p_values(robust[:, 1])[0]) if model else np.nan
    if (units := test.units.max() + 1) < min(_FEW_UNITS, len(y)):
        warn(f"{name} rests on {units} subjects or nested groups, which are too few for a small p")
    if test.exchangeable:
        ratio, chance = permutations.unequal_spread(test, y)
        if ratio > _UNEQUAL[0] and chance <= _UNEQUAL[1]:
            warn(
                f"the shapes that weigh most in {name}, such as a small group's, vary more than the others, which "
                f"makes its f about {ratio:.2g} times too large and its p too small. Go by p_combined"
            )
    z = effect_size(classical if later is None else permutations.classical(test, y, later))
    return {"z": z, "p": p, "p_model": p_model, "p_combined": combined_p(robust)}


def _later(tests: Hypotheses, test: Hypothesis) -> Array | None:
    """Z is that of F, which divides by what the whole model leaves."""
    if len(test.rows) > len(test.units) or not test.exchangeable:
        return None
    return beyond(np.hstack([test.others, test.term]), tests.x)


def _has_pairs(tests: Hypotheses, term: int) -> bool:
    first, *others = tests.design.factors(term)
    if others or not first.levels:
        return False
    if len(first.levels) > _MOST_GROUPS:
        note(f"{first.name} has over {_MOST_GROUPS} groups, so its pairs are not compared. data.select can choose")
    return len(first.levels) <= _MOST_GROUPS


def _warn_of_size(rows: list[Row], whole: SumsOfSquares, shapes: Array) -> None:
    """Warn if most of some finding, or of all the variation, is a plain scaling of the mean shape."""
    mean = shapes.mean(0) - shapes.mean((0, 1))
    size = SumsOfSquares(whole.tests, np.tensordot(shapes, mean / (np.linalg.norm(mean) or 1))[:, None])
    found = [
        part.ss / x.ss for row, part, x in zip(rows, size.terms, whole.terms, strict=True) if row["p"] <= SIGNIFICANCE
    ]
    if max([*found, overall := size.total.ss / whole.total.ss]) > 1 / 2:
        most = f", and up to {max(found):.0%} of a significant effect" if found else ""
        warn(
            f"size is still in the shapes, and drives this table: it is {overall:.0%} of their variation{most}. To "
            "test shape alone, give --align similarity, or set data.align: similarity"
        )
