"""Write the summary of a result: whether to trust it, what the shapes show, and then the model and its computation."""

from ..io.results.file import ResultFile
from .brief import brief_rows
from .effects import effect_rows, replicate_rows
from .estimates import model_rows
from .goodness_of_fit import (
    calibration_rows,
    check_rows,
    closure_rows,
    held_out_rows,
    measure_rows,
    path_rows,
    pilot_rows,
    score_rows,
)
from .registration import registration_sections, scan_rows
from .series import course_rows, skill_rows, trend_rows
from .shapes import filled_in_rows, subject_rows, unusual_rows, variation_rows
from .summary import Summary, SummaryRows
from .variance import variance_rows
from .verdict import subject_of, trust_rows


def summarise(result: ResultFile, verbose: bool = True) -> Summary:
    """Return the whole summary, or unless `verbose` the short one. That of a registration is short as it is."""
    title = f"{result.command}: {subject_of(result)}"
    if result.shard:
        title += f". This is part {result.shard} of a run; `slddmm merge` joins the parts"
    if not (verbose or result.is_registration):
        return Summary(title, brief_rows(result))
    rows = trust_rows(result)
    for heading, part in sections(result).items():
        if part:
            rows += [(heading, ""), *part]
    return Summary(title, rows)


def sections(result: ResultFile) -> dict[str, SummaryRows]:
    """Each part has rows only if the result holds what it describes. Estimates are findings; given values are not."""
    if result.registration and result.is_registration:
        return registration_sections(result, result.registration)
    found, given = ([trend_rows, effect_rows], []) if result.fit else ([], [trend_rows, effect_rows])
    parts = {
        "What the shapes show": [variation_rows, *found, replicate_rows, course_rows, unusual_rows, filled_in_rows],
        "How well the model describes them": [check_rows, measure_rows, skill_rows, held_out_rows, pilot_rows],
        "The model": [subject_rows, *given, model_rows, variance_rows, calibration_rows],
        "The computation": [scan_rows, score_rows, closure_rows, path_rows],
    }
    return {heading: [row for part in chosen for row in part(result)] for heading, chosen in parts.items()}
