"""Write summary rows for subjects that are followed through time."""

from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array
from ..io.results.file import ResultFile
from ..stats.clock import Clock
from ..stats.regression import MeanEstimate
from .summary import SummaryRows, joined

COURSES = {"wander": "noise in time", "slope": "a random slope", "none": "no course", "both": "both"}
_VERDICTS = {
    "wander": "subjects wander: noise in time describes them best",
    "slope": "each subject keeps a smooth course of its own: a random slope describes them best",
    "both": "each subject has a smooth course of its own, and wanders about it: both together describe them best",
    "none": "no course of their own shows clearly: subjects may just keep their distance from the trend",
}


def gain(courses: Mapping[str, Array], course: str, over: str) -> MeanEstimate:
    return MeanEstimate.of(courses[course] - courses[over])


def best_course(courses: Mapping[str, Array]) -> tuple[str, bool]:
    """A richer course must clearly beat a plainer one. Also whether the verdict is clear."""
    better, worse = ("wander", "slope") if gain(courses, "wander", "slope").mean > 0 else ("slope", "wander")
    if gain(courses, "both", better).sign > 0 and gain(courses, "both", "none").sign > 0:
        return "both", True
    return (better, gain(courses, better, worse).sign > 0) if gain(courses, better, "none").sign > 0 else ("none", True)


def course_rows(result: ResultFile) -> SummaryRows:
    if not (courses := result.courses):
        return []
    (best, clear) = best_course(courses)
    count = len(courses["none"])
    verdict = _VERDICTS[best]
    if not clear:
        verdict = f"subjects have courses of their own. {COURSES[best].capitalize()} does best, but not clearly"
    rows = [
        ("course", verdict),
        ("noise in time", f"gains {gain(courses, 'wander', 'none')} nats a subject over no course of its own"),
        ("random slope", f"gains {gain(courses, 'slope', 'none')}"),
        ("difference", f"{gain(courses, 'wander', 'slope')} for noise in time, over {count} subjects, each left out"),
        ("both", f"noise in time adds {gain(courses, 'both', 'slope')} to a random slope"),
    ]
    return rows + missing_slope_rows(result)


def missing_slope_rows(result: ResultFile) -> SummaryRows:
    """Say so if the subjects have slopes of their own, and the model has none."""
    course = result.model.course
    if not (result.courses and course and course.slopes is None):
        return []
    if best_course(result.courses)[0] not in ("slope", "both"):
        return []
    return [("", "this model has no slopes. For forecasts that follow them, set model.modes: auto")]


def span_words(clock: Clock) -> str:
    return f"{clock.label} from {clock.words(0)} to {clock.words(1)}{', on a log scale' if clock.log else ''}"


def trend_rows(result: ResultFile) -> SummaryRows:
    if not ((clock := result.clock) and result.trend and result.model.course):
        return []
    labels = result.landmark_names
    knots = result.model.course.knots
    moves = np.linalg.norm(np.subtract(*result.trend.at(np.array([1.0, 0.0]))), axis=1)
    most = f"most at {labels[moves.argmax()]}: {moves.max():.3g}"
    bends = f"It bends at {joined([clock.words(x) for x in knots])}" if len(knots) else "It does not bend"
    baseline, wander, slope, error = np.sqrt(result.trend.variances.mean(1))
    return [
        ("time", span_words(clock)),
        ("trend", f"over that time, it moves a landmark by {np.sqrt(np.mean(moves**2)):.3g}, and {most}. {bends}"),
        ("baseline", f"a subject's landmark starts about {baseline:.3g} from the template's"),
        ("own change", f"over the whole time, its distance from the trend changes by {np.hypot(wander, slope):.3g}"),
        ("each visit", f"has an error of {error:.3g}, which does not last"),
    ]


def skill_rows(result: ResultFile) -> SummaryRows:
    if not result.forecast_skill:
        return []
    error, unaided, coverage = result.forecast_skill
    mended = "; calibration makes that 95%" if result.calibrated else ""
    miss = f"a left-out subject's next visit is missed by {error:.3g}, or {error / unaided:.2f} of the trend's miss"
    return [("forecasts", miss), ("regions", f"those of 95% held {coverage:.0%} of its landmarks{mended}")]
