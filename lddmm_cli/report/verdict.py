"""Say in plain words what a run did, whether to trust its result, and what to do next."""

import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Mask
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.registration.outliers import is_unusually_large
from ..io.landmarks import format_list
from ..io.results.file import ResultFile
from ..notices import CONVERGENCE_CHECK, FAILED, NOT_RUN, PASSED
from ..views.wording import wording_of
from .summary import SummaryRows, format_count, join_with_and

# A gross outlier's distance, or its farthest landmark's, is more than this many times the median. A judgement.
_GROSS_OUTLIER_FACTOR = 2.5
# Among fewer shapes than this, none is called a gross outlier. A judgement.
_MIN_SHAPES_FOR_OUTLIERS = 6

# How the model did beside the best linear one, by the sign of its gain. The sign is 0 if the gain is not clear.
_COMPARISON_WITH_BLEND = {1: "better than", 0: "about as well as", -1: "worse than"}


class Trust(NamedTuple):
    """Hold the answer to whether a result can be trusted."""

    level: str  # "good", "careful" or "bad", which the page uses as a class of its style
    headline: str  # The answer, in a line
    reasons: list[str]  # Sentences on how well the model did


class NextStep(NamedTuple):
    """Hold a suggestion of what to do with a result."""

    purpose: str  # A sentence
    command: str = ""  # The command line that does it, if there is one


def describe_shapes(result: ResultFile, rows: Mask | None = None) -> str:
    """Return text such as "30 shapes of 12 landmarks in 2-D, aligned (similarity)" for a result's shapes.

    If a mask of `rows` is given, only those shapes are counted. For series, the subjects are counted too.
    """
    shape_count, N, d = result.shapes.shape
    subjects = result.subjects
    if rows is not None:
        shape_count = int(rows.sum())
        subjects = subjects[rows]

    text = wording_of(result.model).data_description.format(
        rows=format_count(shape_count, result.family.observation),
        subjects=format_count(len(np.unique(subjects)), "subject"),
        landmarks=f"{N} landmarks in {d}-D",
    )

    alignment = None if result.samples else result.alignment
    if alignment and alignment.removed_pose:
        text += f", aligned ({alignment.method})"
    return text


def describe_run(result: ResultFile) -> str:
    """Return a sentence or two that say what the run did, whether simulating, fitting or scoring, and to which data."""
    if result.fit:
        is_fitted = ~result.held_out & ~result.read_landmarks().empty_shape_mask
        shapes = describe_shapes(result, is_fitted)
    else:
        shapes = describe_shapes(result)

    covariate_clause = ""
    if result.effects:
        covariate_clause = f", given {join_with_and(result.effects.design.covariate_titles)}"
    if result.samples:
        return f"A model drew {shapes}{covariate_clause}. Nothing was fitted."

    held_out_count = result.held_out.sum()
    held_out_sentence = ""
    if held_out_count:
        verb = "was" if held_out_count == 1 else "were"
        held_out_sentence = f" Another {held_out_count} {verb} held out, to judge it."

    wording = wording_of(result.model)
    pattern = wording.fit_sentence if result.fit else wording.scoring_sentence
    return pattern.format(shapes=shapes, given=covariate_clause, held_out=held_out_sentence)


def describe_gross_outliers(result: ResultFile, atypicality: Atypicality | None) -> str:
    """Return a warning that names the shapes that lie so far beyond the others that they may be mistakes.

    A shape is judged by its Mahalanobis distance, and by that of its farthest landmark. The text is empty if no shape
    is so far out, or if too few shapes were ranked to tell.
    """
    if not atypicality:
        return ""
    ranked_rows = np.flatnonzero(atypicality.distance > 0)
    if len(ranked_rows) < _MIN_SHAPES_FOR_OUTLIERS:
        return ""

    shape_distances = atypicality.distance[ranked_rows]
    landmark_distances = np.fmax.reduce(atypicality.greater_departure[ranked_rows], axis=1)
    is_outlier = _is_gross_outlier(shape_distances) | _is_gross_outlier(np.nan_to_num(landmark_distances))
    outlier_rows = ranked_rows[is_outlier]
    names = [result.names[row] for row in atypicality.ranking if row in outlier_rows]
    if not names:
        return ""

    verb = "lie" if len(names) > 1 else "lies"
    pronoun = "their" if len(names) > 1 else "its"
    harm = ", which would distort the fit" if result.fit else ""
    return f"{format_list(names)} {verb} far beyond the other shapes. Check {pronoun} landmarks for a mistake{harm}."


def _is_gross_outlier(distances: Array) -> Mask:
    """Flag the `distances` that are both statistical outliers and several times the median."""
    return is_unusually_large(distances) & (distances > _GROSS_OUTLIER_FACTOR * np.median(distances))


def assess_trust(result: ResultFile) -> Trust:
    """Judge whether a result can be trusted, from its checks, its warnings and its held-out comparison.

    The level is "bad" if the fit did not converge. It is "careful" after a warning, a failed check, or a loss to the
    best linear rival. Otherwise it is "good", and the headline says whether every check ran.
    """
    reasons = _evidence_sentences(result)
    failed_checks = [check for check in result.checks if check.has_failed]

    for check in failed_checks:
        # A new fit does not depend on whether the fit that it started from had converged.
        is_superseded = check.inherited and result.fit
        if check.name == CONVERGENCE_CHECK and not is_superseded:
            fit = "the fit that its model comes from" if check.inherited else "the fit"
            return Trust("bad", f"NOT YET: {fit} did not converge, so its numbers may still change", reasons)

    doubts = []
    if result.warnings:
        doubts.append(f"the run gave {format_count(len(result.warnings), 'warning')}")
    if _sign_of_gain_over_blend(result) == -1:
        doubts.append("a linear model describes these shapes better")
    if failed_checks and not doubts:
        doubts.append("a check failed")
    if doubts:
        return Trust("careful", f"with care: {', and '.join(doubts)}", reasons)

    if all(check.status == PASSED for check in result.checks):
        return Trust("good", "yes, every check passed", reasons)
    return Trust("good", "yes, as far as it was checked", reasons)


def check_status_rows(result: ResultFile) -> SummaryRows:
    """Return a row for each status that some check has: failed, passed or not run.

    A row names its checks, the result's own before the inherited ones, and gives the reason for each that did not run.
    """
    titles_by_status: dict[str, list[str]] = {FAILED: [], PASSED: [], NOT_RUN: []}
    for check in sorted(result.checks, key=lambda check: check.inherited):
        title = check.title
        if check.status == NOT_RUN:
            title += f" ({check.detail})"
        titles_by_status[check.status].append(title)
    return [(status, ", ".join(titles)) for status, titles in titles_by_status.items() if titles]


def trust_rows(result: ResultFile) -> SummaryRows:
    """Return the rows that open a summary: whether to trust the result, its checks, and whether a fit converged."""
    rows = [("trust", assess_trust(result).headline), *check_status_rows(result)]
    if result.fit:
        answer = "yes" if result.fit.converged else "NO"
        iterations = format_count(result.fit.trace.iterations, "iteration")
        rows.append(("converged", f"{answer}, after {iterations}"))
    return rows


def _sign_of_gain_over_blend(result: ResultFile) -> int | None:
    """Return 1 if the model clearly beats the best linear rival, -1 if it clearly loses, 0 if neither, or None."""
    if not result.rivals or result.rivals.blend is None:
        return None
    return result.held_out_gain_over(result.rivals.blend).significant_sign


def _evidence_sentences(result: ResultFile) -> list[str]:
    """Say how well the model did: against its best rival, beside the data's variances, and in its forecasts."""
    sentences = []
    sign = _sign_of_gain_over_blend(result)
    if sign is not None:
        comparison = _COMPARISON_WITH_BLEND[sign]
        sentences.append(f"On shapes that it had not seen, the model did {comparison} the best linear model.")

    check = result.check
    if check:
        sentences.append(
            f"Its landmarks' variances are {np.median(check.variance_ratio):.2f} times the data's, and its main ways "
            f"of varying agree {check.mode_overlap:.0%} with theirs."
        )

    skill = result.forecast_skill
    if skill:
        ratio = skill.error / skill.trend_error
        sentences.append(
            f"For subjects that it had not seen, its forecasts missed by {ratio:.2f} of what the trend's did."
        )
    return sentences


def suggest_next_steps(result: ResultFile, file: str) -> list[NextStep]:
    """Return suggestions of what to do with a result that is stored as `file`, the most pressing first.

    In a command, words in capitals stand for what the reader must fill in.
    """
    name = shlex.quote(file)
    steps = []
    if result.warnings:
        steps.append(NextStep("Follow the advice in the warnings above, and run it again."))

    if result.fit and not result.fit.converged:
        if not steps:
            steps.append(NextStep("Fit again, with more iterations."))
        return steps

    if result.samples:
        steps.append(NextStep("Write the shapes as text.", f"slddmm export {name}"))
        return steps

    if result.fit:
        steps += _steps_after_fit(result, file)
    else:
        steps.append(NextStep("Look at the most unusual specimens below, and check their landmarks for slips."))
        steps.append(NextStep("Write the ranking as a table.", f"slddmm export {name} --rank -o ranked.csv"))

    if result.topology.faces:
        part = _surface_part_to_export(result)
        command = f"slddmm export {name} --what {part} -o {part}.ply"
        steps.append(NextStep("Write the coloured surface for 3D Slicer or ParaView.", command))

    command = f"slddmm warp {name} OBJECT --from SPECIMEN --template"
    steps.append(NextStep("Deform a specimen's picture or mesh to the template.", command))
    return steps


def _steps_after_fit(result: ResultFile, file: str) -> list[NextStep]:
    """Suggest how to test, improve and use a fit that has converged."""
    name = shlex.quote(file)
    steps = []

    if result.clock:
        steps.append(NextStep("Forecast each subject at later times.", f"slddmm bridge {name} --forecast TIME"))
    elif not result.held_out.any():
        fit_command = "fit-linear" if result.model.linearised else "fit-em"
        stem = shlex.quote(Path(file).stem)
        command = f"slddmm {fit_command} {name} --holdout 0.2 -o {stem}.held-out.h5"
        steps.append(NextStep("Test the model on shapes that it has not seen, beside linear models.", command))

    if result.pilot and result.pilot.is_promising:
        steps.append(NextStep("Fit the nonlinear model, which is likely to gain.", f"slddmm fit-em {name}"))

    command = f"slddmm bridge {name} NEW"
    if result.effects or result.clock:
        command += " --covariates TABLE"
    if result.matching:
        steps.append(NextStep("Judge new scans, as they are.", command))
    else:
        steps.append(NextStep("Rank new specimens, and fill in their missing landmarks.", command))

    if result.anova:
        steps.append(NextStep("Write the table of tests for a paper.", f"slddmm export {name} -o anova.csv"))
    elif result.effects:
        steps.append(NextStep("Test each effect.", f"slddmm test {name}"))
    return steps


def _surface_part_to_export(result: ResultFile) -> str:
    """Return the value of `export --what` that shows a result's main finding on its surface."""
    if not result.fit:
        return "departures"
    if result.effects:
        return "effects"
    return "template"
