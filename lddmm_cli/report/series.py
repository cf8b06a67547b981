"""Write the summary's rows that exist only for series, in which subjects are followed through time.

The *trend* is the path of an average subject. A subject's *course* is how it departs from the trend as time passes:
by noise in time ("wander"), by a random slope ("slope"), by "both", or by "none". A fit compares these four kinds by
each subject's log-likelihood when that subject is left out.
"""

from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array, Mask
from ..io.results.file import ResultFile
from ..stats.clock import Clock
from ..stats.regression import MeanEstimate
from ..views.variance import VarianceParts, format_share
from .estimates import describe_scale
from .summary import SummaryRows, format_count, join_with_and
from .variance import LAYER_ROLES, idle_layer_rows

# What a reader is told that each kind of course is.
COURSE_TITLES = {
    "wander": "noise in time",
    "slope": "a random slope",
    "none": "no course",
    "both": "both",
}
# What a reader is told when that kind is clearly the best.
_VERDICTS = {
    "wander": "subjects wander: noise in time describes them best",
    "slope": "each subject keeps a smooth course of its own: a random slope describes them best",
    "both": "each subject has a smooth course of its own, and wanders about it: both together describe them best",
    "none": "no course of their own shows clearly: subjects may just keep their distance from the trend",
}


def course_gain(courses: Mapping[str, Array], course: str, over: str) -> MeanEstimate:
    """Return the mean gain in log-likelihood of one kind of `course` `over` another kind, in nats a subject.

    `courses` holds the left-out subjects' log-likelihoods `(subjects,)` under each kind.
    """
    return MeanEstimate.of(courses[course] - courses[over])


def best_course(courses: Mapping[str, Array]) -> tuple[str, bool]:
    """Return the kind of course that describes the subjects best, and whether that verdict is clear.

    `courses` holds the left-out subjects' log-likelihoods `(subjects,)` under each kind. A richer kind is chosen only
    if it clearly beats the plainer ones. The verdict is unclear only between "wander" and "slope".
    """

    def clearly_beats(course: str, rival: str) -> bool:
        return course_gain(courses, course, over=rival).significant_sign > 0

    if course_gain(courses, "wander", over="slope").mean > 0:
        better = "wander"
        worse = "slope"
    else:
        better = "slope"
        worse = "wander"

    if clearly_beats("both", better) and clearly_beats("both", "none"):
        return "both", True
    if clearly_beats(better, "none"):
        return better, clearly_beats(better, worse)
    return "none", True


def course_rows(result: ResultFile) -> SummaryRows:
    """Return rows that say which kind of course describes the subjects best, and what each kind gains."""
    courses = result.courses
    if not courses:
        return []

    best, is_clear = best_course(courses)
    if is_clear:
        conclusion = _VERDICTS[best]
    else:
        conclusion = (
            f"subjects have courses of their own. {COURSE_TITLES[best].capitalize()} does best, but not clearly"
        )

    subject_count = len(courses["none"])
    wander_over_none = course_gain(courses, "wander", over="none")
    slope_over_none = course_gain(courses, "slope", over="none")
    wander_over_slope = course_gain(courses, "wander", over="slope")
    both_over_slope = course_gain(courses, "both", over="slope")
    return [
        ("course", conclusion),
        ("noise in time", f"gains {wander_over_none} nats a subject over no course of its own"),
        ("random slope", f"gains {slope_over_none}"),
        ("difference", f"{wander_over_slope} for noise in time, over {subject_count} subjects, each left out"),
        ("both", f"noise in time adds {both_over_slope} to a random slope"),
        *missing_slope_rows(result),
    ]


def missing_slope_rows(result: ResultFile) -> SummaryRows:
    """Return a row of advice if the subjects have slopes of their own, and the model has none."""
    course = result.model.course
    if not (result.courses and course and course.slopes is None):
        return []
    best, _ = best_course(result.courses)
    if best not in ("slope", "both"):
        return []
    return [("", "this model has no slopes. For forecasts that follow them, set model.modes: auto")]


def describe_time_span(clock: Clock) -> str:
    """Return the span of time that a model covers, in the data's units, as in "age from 7 to 150, on a log scale"."""
    text = f"{clock.label} from {clock.format_time(0)} to {clock.format_time(1)}"
    if clock.log:
        text += ", on a log scale"
    return text


def trend_rows(result: ResultFile) -> SummaryRows:
    """Return rows on the span of time, on how far the trend moves the landmarks, and on how subjects vary about it."""
    clock = result.clock
    trend = result.trend
    course = result.model.course
    if not (clock and trend and course):
        return []

    end, start = trend.shapes_at(np.array([1.0, 0.0]))
    distances = np.linalg.norm(end - start, axis=1)
    rms_distance = np.sqrt(np.mean(distances**2))
    farthest = f"{result.landmark_names[distances.argmax()]}: {distances.max():.3g}"

    if len(course.knots):
        knot_times = [clock.format_time(knot) for knot in course.knots]
        bends = f"It bends at {join_with_and(knot_times)}"
    else:
        bends = "It does not bend"

    baseline_sd, wander_sd, slope_sd, error_sd = np.sqrt(trend.variances.mean(axis=1))
    change_sd = np.hypot(wander_sd, slope_sd)
    return [
        ("time", describe_time_span(clock)),
        ("trend", f"over that time, it moves a landmark by {rms_distance:.3g}, and most at {farthest}. {bends}"),
        ("baseline", f"a subject's landmark starts about {baseline_sd:.3g} from the template's"),
        ("own change", f"over the whole time, its distance from the trend changes by {change_sd:.3g}"),
        ("each visit", f"has an error of {error_sd:.3g}, which does not last"),
    ]


def role_rows(result: ResultFile) -> SummaryRows:
    """Return a row for the baseline of a model of series, and a row for its noise in time.

    Each gives the scales of its layers, and the share of its variance that any learned modes hold.
    """
    model = result.model
    rows: SummaryRows = []
    for role, in_time in LAYER_ROLES.items():
        parts = VarianceParts.of_role(model, in_time)
        scales = [describe_scale(result, index) for index in parts.layers]
        text = f"random pushes of scale {join_with_and(scales)}"
        if parts.modes.any():
            mode_share = format_share(parts.share(parts.modes))
            text = f"learned modes hold {mode_share} of the variance, beside {text}"
        rows.append((role, text))
        rows += idle_layer_rows(model, parts)
    return rows


def forecast_skill_rows(result: ResultFile) -> SummaryRows:
    """Return rows on how well the visits of left-out subjects were forecast, and how often the regions held them."""
    skill = result.forecast_skill
    if not skill:
        return []

    ratio = skill.error / skill.trend_error
    miss_text = f"a left-out subject's next visit is missed by {skill.error:.3g}, or {ratio:.2f} of the trend's miss"
    coverage_text = f"those of 95% held {skill.coverage:.0%} of its landmarks"
    if result.calibrated_shape_count:
        coverage_text += "; calibration makes that 95%"
    return [("forecasts", miss_text), ("regions", coverage_text)]


def forecast_rows(result: ResultFile, is_empty: Mask, variances: Array) -> SummaryRows:
    """Return a row that counts the visits that were forecast, if any were, and says how precisely.

    `is_empty` `(n,)` marks the visits that have no landmarks. `variances` `(n, N)` holds the total variance of each
    landmark's prediction.
    """
    if not is_empty.any():
        return []
    visits = format_count(is_empty.sum(), "visit")
    subjects = format_count(len(set(result.subjects[is_empty])), "subject")
    sd = np.sqrt(variances[is_empty].mean())
    return [("forecast", f"{visits} of {subjects}, to within about {sd:.2g}. `export --what completed` writes them")]
