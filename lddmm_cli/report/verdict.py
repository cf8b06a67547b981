"""Say whether to trust a result, and what to do next, in plain words."""

import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Mask
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.registration.outliers import unusually_large
from ..io.landmarks import listing
from ..io.results.file import ResultFile
from ..notices import CONVERGENCE, FAILED, NOT_RUN, PASSED
from .summary import SummaryRows, counted, joined

_GROSS = 2.5  # Times the median distance, of a shape or of its farthest landmark
_FEWEST_RANKED = 6


class Trust(NamedTuple):
    level: str  # good, careful or bad
    headline: str
    reasons: list[str]


class NextStep(NamedTuple):
    purpose: str
    command: str = ""


def subject_of(result: ResultFile, rows: Mask | None = None) -> str:
    """Describe all the shapes, or some `rows` of them."""
    (n, N, d) = result.shapes.shape
    alignment = None if result.samples else result.alignment
    n, subjects = (n, result.subjects) if rows is None else (rows.sum(), result.subjects[rows])
    aligned = f", aligned ({alignment.method})" if alignment and alignment.removes else ""
    whose = f"{counted(len(np.unique(subjects)), 'subject')}, with " if result.clock else ""
    return f"{counted(n, result.family.observation)} of {whose}{N} landmarks in {d}-D{aligned}"


def what_was_done(result: ResultFile) -> str:
    shapes = subject_of(result, _fitted(result) if result.fit else None)
    effects = result.effects
    given = f", given {joined(effects.design.needs)}" if effects else ""
    if result.samples:
        return f"A model drew {shapes}{given}. Nothing was fitted."
    more = (
        f" Another {held} {'was' if held == 1 else 'were'} held out, to judge it."
        if (held := result.held_out.sum())
        else ""
    )
    if result.clock:
        model = f"A trend, and a model of how subjects depart from it{given},"
        return f"{model} were {'fitted to' if result.fit else 'used to score and forecast'} {shapes}.{more}"
    if not result.fit:
        return f"A model of how shapes vary was used to score and rank {shapes}{given}."
    return f"An average shape, and a model of how specimens vary about it{given}, were fitted to {shapes}.{more}"


def _fitted(result: ResultFile) -> Mask:
    return ~result.held_out & ~result.landmarks().empty


def outlier_words(result: ResultFile, found: Atypicality | None) -> str:
    """Name the shapes that lie so far beyond the others that they may be mistakes."""
    if not found or len(ranked := np.flatnonzero(found.distance > 0)) < _FEWEST_RANKED:
        return ""
    farthest = np.fmax.reduce(found.greater_departure[ranked], axis=1)
    measures = found.distance[ranked], np.nan_to_num(farthest)
    gross = np.any([unusually_large(x) & (x > _GROSS * np.median(x)) for x in measures], axis=0)
    if not (names := [result.names[row] for row in found.ranking if row in ranked[gross]]):
        return ""
    fitted = ", which would distort the fit" if result.fit else ""
    lies, its = ("lie", "their") if names[1:] else ("lies", "its")
    return f"{listing(names)} {lies} far beyond the other shapes. Check {its} landmarks for a mistake{fitted}."


def trust(result: ResultFile) -> Trust:
    """Only checks that ran and passed earn a yes."""
    checks = result.checks
    reasons = _evidence(result)
    failed = [check for check in checks if check.failed]
    if unconverged := [check for check in failed if check.name == CONVERGENCE and not (check.inherited and result.fit)]:
        fit = "the fit that its model comes from" if unconverged[0].inherited else "the fit"
        return Trust("bad", f"NOT YET: {fit} did not converge, so its numbers may still change", reasons)
    doubts = [f"the run gave {counted(len(result.warnings), 'warning')}"] if result.warnings else []
    if _against_blend(result) == -1:
        doubts.append("a linear model describes these shapes better")
    if doubts or failed:
        return Trust("careful", f"with care: {', and '.join(doubts) or 'a check failed'}", reasons)
    if all(check.status == PASSED for check in checks):
        return Trust("good", "yes, every check passed", reasons)
    return Trust("good", "yes, as far as it was checked", reasons)


def check_lists(result: ResultFile) -> SummaryRows:
    """List the names of the checks by their status, with the reason for each that did not run."""
    names: dict[str, list[str]] = {FAILED: [], PASSED: [], NOT_RUN: []}
    for x in sorted(result.checks, key=lambda x: x.inherited):
        names[x.status].append(f"{x.title} ({x.detail})" if x.status == NOT_RUN else x.title)
    return [(status, ", ".join(found)) for status, found in names.items() if found]


def trust_rows(result: ResultFile) -> SummaryRows:
    rows = [("trust", trust(result).headline), *check_lists(result)]
    if fit := result.fit:
        iterations = counted(fit.trace.iterations, "iteration")
        rows.append(("converged", f"{'yes' if fit.converged else 'NO'}, after {iterations}"))
    return rows


def _against_blend(result: ResultFile) -> int | None:
    return result.gain_over(result.rivals.blend).sign if result.rivals and result.rivals.blend is not None else None


def _evidence(result: ResultFile) -> list[str]:
    found = []
    if (sign := _against_blend(result)) is not None:
        how = ("about as well as", "better than", "worse than")[sign]
        found.append(f"On shapes that it had not seen, the model did {how} the best linear model.")
    if check := result.check:
        found.append(
            f"Its landmarks' variances are {np.median(check.variance_ratio):.2f} times the data's, and its main ways "
            f"of varying agree {check.mode_overlap:.0%} with theirs."
        )
    if skill := result.forecast_skill:
        ratio = skill.error / skill.trend_error
        found.append(f"For subjects that it had not seen, its forecasts missed by {ratio:.2f} of what the trend's did.")
    return found


def next_steps(result: ResultFile, file: str) -> list[NextStep]:
    """Suggest commands for a result that is stored as `file`. Capitals stand for what the reader must fill in."""
    name = shlex.quote(file)
    stem = shlex.quote(Path(file).stem)
    steps = [NextStep("Follow the advice in the warnings above, and run it again.")] if result.warnings else []
    if result.fit and not result.fit.converged:
        return steps or [NextStep("Fit again, with more iterations.")]
    if result.samples:
        return [*steps, NextStep("Write the shapes as text.", f"slddmm export {name}")]
    if not result.fit:
        steps.append(NextStep("Look at the most unusual specimens below, and check their landmarks for slips."))
        steps.append(NextStep("Write the ranking as a table.", f"slddmm export {name} --rank -o ranked.csv"))
    else:
        if result.clock:
            steps.append(NextStep("Forecast each subject at later times.", f"slddmm bridge {name} --forecast TIME"))
        elif not result.held_out.any():
            purpose = "Test the model on shapes that it has not seen, beside linear models."
            fit = "fit-linear" if result.model.linearised else "fit-em"
            steps.append(NextStep(purpose, f"slddmm {fit} {name} --holdout 0.2 -o {stem}.held-out.h5"))
        if result.pilot and result.pilot.promising:
            steps.append(NextStep("Fit the nonlinear model, which is likely to gain.", f"slddmm fit-em {name}"))
        table = " --covariates TABLE" if result.effects or result.clock else ""
        purpose = (
            "Judge new scans, as they are."
            if result.matching
            else "Rank new specimens, and fill in their missing landmarks."
        )
        steps.append(NextStep(purpose, f"slddmm bridge {name} NEW{table}"))
        if result.anova:
            steps.append(NextStep("Write the table of tests for a paper.", f"slddmm export {name} -o anova.csv"))
        elif result.effects:
            steps.append(NextStep("Test each effect.", f"slddmm test {name}"))
    if result.topology.faces:
        part = "departures" if not result.fit else "effects" if result.effects else "template"
        command = f"slddmm export {name} --what {part} -o {part}.ply"
        steps.append(NextStep("Write the coloured surface for 3D Slicer or ParaView.", command))
    purpose = "Deform a specimen's picture or mesh to the template."
    return [*steps, NextStep(purpose, f"slddmm warp {name} OBJECT --from SPECIMEN --template")]
