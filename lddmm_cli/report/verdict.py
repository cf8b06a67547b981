"""Whether to trust a result, and what to do next, in plain words."""

import shlex
from typing import NamedTuple

import numpy as np

from ..io.results import ResultFile
from .goodness_of_fit import against
from .summary import counted, joined


class Trust(NamedTuple):
    level: str  # good, careful or bad
    headline: str
    reasons: list[str]


class Step(NamedTuple):
    purpose: str
    command: str = ""


def subject_of(result: ResultFile) -> str:
    n, N, d = result.shape("shapes" if result.command == "simulate" else "data/shapes")
    alignment = result.alignment() if result.command != "simulate" else None
    aligned = f", aligned ({alignment.method})" if alignment and alignment.method != "none" else ""
    if result.is_series:
        subjects = result["visits/subject" if result.command == "simulate" else "data/subject"].max() + 1
        return f"{counted(n, 'visit')} of {counted(subjects, 'subject')}, with {N} landmarks in {d}-D{aligned}"
    return f"{counted(n, 'shape')} of {N} landmarks in {d}-D{aligned}"


def what_was_done(result: ResultFile) -> str:
    shapes, effects = subject_of(result), result.effects()
    given = f", given {joined(effects.design.needs)}" if effects else ""
    if result.command == "simulate":
        return f"A model drew {shapes}{given}. Nothing was fitted."
    if result.is_series:
        model = f"A trend, and a model of how subjects depart from it{given},"
        return f"{model} were {'used to score and forecast' if result.command == 'bridge' else 'fitted to'} {shapes}."
    if result.command == "bridge":
        return f"A model of how shapes vary was used to score and rank {shapes}{given}."
    return f"An average shape, and a model of how specimens vary about it{given}, were fitted to {shapes}."


def trust(result: ResultFile) -> Trust:
    warnings = result.get("warnings", [])
    tested = against(result, "blend") if "blend" in result else None
    reasons = {
        1: "On shapes that it had not seen, the model did better than the best linear model.",
        0: "On shapes that it had not seen, the model did about as well as the best linear model.",
        -1: "On shapes that it had not seen, the model did worse than the best linear model.",
    }
    found = [] if tested is None else [reasons[tested]]
    if "check" in result:
        ratio, overlap = np.median(result["check/variance_ratio"]), result["check/mode_overlap"]
        found.append(
            f"Its landmarks' variances are {ratio:.2f} times the data's, and its main ways of varying agree "
            f"{overlap:.0%} with theirs."
        )
    if "left_out/error" in result:
        ratio = result["left_out/error"] / result["left_out/trend_error"]
        found.append(f"For subjects that it had not seen, its forecasts missed by {ratio:.2f} of what the trend's did.")
    if not result.attribute("converged", True):
        return Trust("bad", "NOT YET: the fit did not converge, so its numbers may still change", found)
    doubts = [f"the run gave {counted(len(warnings), 'warning')}"] * bool(len(warnings))
    doubts += ["a linear model describes these shapes better"] * (tested == -1)
    if doubts:
        return Trust("careful", f"with care: {', and '.join(doubts)}", found)
    if "check" in result and not result.held_out().any():
        return Trust("good", "yes, every check passed, on the shapes that were fitted; none were held out", found)
    return Trust("good", "yes, every check passed", found)


def next_steps(result: ResultFile, file: str) -> list[Step]:
    """For a result that is stored as `file`."""
    name, source = shlex.quote(file), shlex.quote("model={from: " + file + "}")
    steps = [Step("Follow the advice in the warnings above, and run it again.")] * bool(len(result.get("warnings", [])))
    if not result.attribute("converged", True):
        return steps or [Step("Fit again, with more iterations.")]
    if result.command == "simulate":
        return [*steps, Step("Write the shapes as text.", f"slddmm export {name} -o shapes.csv")]
    if result.command == "bridge":
        steps.append(Step("Look at the most unusual specimens below, and check their landmarks for slips."))
        steps.append(Step("Write the ranking as a table.", f"slddmm export {name} --rank -o ranked.csv"))
    elif result.is_series:
        purpose = "Forecast each subject at later times."
        steps.append(Step(purpose, f"slddmm bridge CONFIG --set {source} --set bridge.forecast=TIME"))
    elif not result.held_out().any():
        purpose = "Test the model on shapes that it has not seen, beside linear models."
        steps.append(Step(purpose, "slddmm fit-em CONFIG --set fit_em.holdout=0.2"))
    if result.command != "bridge":
        purpose = "Rank new specimens, and fill in their missing landmarks."
        steps.append(Step(purpose, f"slddmm bridge CONFIG --set {source} --set data.path=NEW"))
        steps += [Step("Test each effect.", "slddmm test CONFIG")] * ("effects" in result)
    purpose = "Deform a specimen's picture or mesh to the template."
    return [*steps, Step(purpose, f"slddmm warp {name} OBJECT --from SPECIMEN --template")]
