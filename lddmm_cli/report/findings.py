"""Write the summary of a result: whether to trust it, what the shapes show, and then the model and its computation."""

from ..io.results.file import ResultFile
from .brief import brief_rows
from .computation import closure_rows, path_rows, score_rows
from .effects import effect_rows, replicate_rows
from .estimates import model_rows
from .goodness_of_fit import calibration_rows, held_out_rows, measure_rows, model_check_rows, pilot_rows
from .registration import registration_sections, scan_rows
from .series import course_rows, forecast_skill_rows, trend_rows
from .shapes import filled_in_rows, subject_rows, unusual_rows, variation_rows
from .summary import Summary, SummaryRows
from .variance import variance_rows
from .verdict import describe_shapes, trust_rows


def summarise(result: ResultFile, verbose: bool = True) -> Summary:
    """Return a result's whole summary if `verbose`, and else its short one.

    A registration has only the whole summary, which is short as it is.
    """
    title = f"{result.command}: {describe_shapes(result)}"
    if result.shard:
        title += f". This is part {result.shard} of a run; `slddmm merge` joins the parts"

    if not (verbose or result.is_registration):
        return Summary(title, brief_rows(result))

    rows = trust_rows(result)
    for heading, section_rows in summary_sections(result).items():
        if section_rows:
            rows.append((heading, ""))
            rows += section_rows
    return Summary(title, rows)


def summary_sections(result: ResultFile) -> dict[str, SummaryRows]:
    """Return the rows of a result's whole summary, apart from the verdict, by their headings and in order.

    A section is empty if the result holds nothing that it describes. The page relies on the number and the order of
    the sections.
    """
    if result.registration and result.is_registration:
        return registration_sections(result, result.registration)

    # A trend and effects are findings if this run estimated them, and else they are part of the given model.
    trend_and_effects = [*trend_rows(result), *effect_rows(result)]
    estimated_rows = trend_and_effects if result.fit else []
    given_rows = [] if result.fit else trend_and_effects

    return {
        "What the shapes show": [
            *variation_rows(result),
            *estimated_rows,
            *replicate_rows(result),
            *course_rows(result),
            *unusual_rows(result),
            *filled_in_rows(result),
        ],
        "How well the model describes them": [
            *model_check_rows(result),
            *measure_rows(result),
            *forecast_skill_rows(result),
            *held_out_rows(result),
            *pilot_rows(result),
        ],
        "The model": [
            *subject_rows(result),
            *given_rows,
            *model_rows(result),
            *variance_rows(result),
            *calibration_rows(result),
        ],
        "The computation": [
            *scan_rows(result),
            *score_rows(result),
            *closure_rows(result),
            *path_rows(result),
        ],
    }
