"""Summary rows for subjects that are followed through time."""

from typing import NamedTuple

import numpy as np

from ..core.model import Array
from ..io.results import ResultFile
from ..shapes.clock import Clock
from .goodness_of_fit import mean_and_error
from .summary import Rows, counted, joined

COURSES = {"wander": "noise in time", "slope": "a random slope", "none": "no course", "both": "both"}
_VERDICTS = {
    "wander": "subjects wander: noise in time describes them best",
    "slope": "each subject keeps a smooth course of its own: a random slope describes them best",
    "both": "each subject has a smooth course of its own, and wanders about it: both together describe them best",
    "none": "no course of their own shows clearly: subjects may just keep their distance from the trend",
}
_TRIFLE = 0.1  # Nats a subject


class Gain(NamedTuple):
    """In nats a subject."""

    mean: float
    error: float

    @classmethod
    def of(cls, differences: Array) -> "Gain":
        return cls(differences.mean(), differences.std(ddof=1) / np.sqrt(len(differences)))

    @property
    def clear(self) -> bool:
        return self.mean > max(2 * self.error, _TRIFLE)

    def __str__(self) -> str:
        return f"{self.mean:.2f} +- {self.error:.2f}"


def gain(result: ResultFile, course: str, over: str) -> Gain:
    return Gain.of(result[f"courses/{course}"] - result[f"courses/{over}"])


def best_course(result: ResultFile) -> tuple[str, bool]:
    """A richer course must clearly beat a plainer one. Also whether the verdict is clear."""
    better, worse = ("wander", "slope") if gain(result, "wander", "slope").mean > 0 else ("slope", "wander")
    if gain(result, "both", better).clear and gain(result, "both", "none").clear:
        return "both", True
    return (better, gain(result, better, worse).clear) if gain(result, better, "none").clear else ("none", True)


def course_rows(result: ResultFile) -> Rows:
    if "courses" not in result:
        return []
    (best, clear), count = best_course(result), result.shape("courses/none")[0]
    verdict = _VERDICTS[best]
    if not clear:
        verdict = f"subjects have courses of their own. {COURSES[best].capitalize()} does best, but not clearly"
    rows = [
        ("course", verdict),
        ("noise in time", f"gains {gain(result, 'wander', 'none')} nats a subject over no course of its own"),
        ("random slope", f"gains {gain(result, 'slope', 'none')}"),
        ("difference", f"{gain(result, 'wander', 'slope')} for noise in time, over {count} subjects, each left out"),
        ("both", f"noise in time adds {gain(result, 'both', 'slope')} to a random slope"),
    ]
    course = result.model().course
    if best in ("slope", "both") and course and course.slopes is None:
        rows.append(("", "this model has no slopes. For forecasts that follow them, set model.modes: auto"))
    return rows


def _clock(result: ResultFile) -> Clock:
    clock = result.clock()
    assert clock
    return clock


def span_words(clock: Clock) -> str:
    return f"{clock.label} from {clock.words(0)} to {clock.words(1)}{', on a log scale' * clock.log}"


def trend_rows(result: ResultFile) -> Rows:
    clock, labels, knots = _clock(result), result.landmark_names(), result["model/course/knots"]
    moves = np.linalg.norm(np.subtract(*result.trend_at(np.array([1.0, 0.0]))), axis=1)
    most = f"most at {labels[moves.argmax()]}: {moves.max():.3g}"
    bends = f"It bends at {joined([clock.words(x) for x in knots])}" if len(knots) else "It does not bend"
    baseline, wander, slope, error = np.sqrt(result["variances"].mean(1))
    return [
        ("time", span_words(clock)),
        ("trend", f"over that time, it moves a landmark by {np.sqrt(np.mean(moves**2)):.3g}, and {most}. {bends}"),
        ("baseline", f"a subject's landmark starts about {baseline:.3g} from the template's"),
        ("own change", f"over the whole time, its distance from the trend changes by {np.hypot(wander, slope):.3g}"),
        ("each visit", f"has an error of {error:.3g}, which does not last"),
    ]


def skill_rows(result: ResultFile) -> Rows:
    rows: Rows = []
    if "left_out/error" in result:
        error, unaided, coverage = (result[f"left_out/{x}"] for x in ("error", "trend_error", "coverage"))
        mended = "; calibration makes that 95%" * ("calibration" in result)
        miss = f"a left-out subject's next visit is missed by {error:.3g}, or {error / unaided:.2f} of the trend's miss"
        rows += [("forecasts", miss), ("regions", f"those of 95% held {coverage:.0%} of its landmarks{mended}")]
    if (held := result.unseen_scores()).any():
        score = mean_and_error(result["log_likelihood"][held], np.flatnonzero(held))
        rows.append(("held out", f"{score} nats a subject, on {held.sum()} subjects that the fit did not see"))
    return rows


def forecast_rows(result: ResultFile) -> Rows:
    if not (empty := np.isnan(result["data/shapes"]).all((1, 2))).any():
        return []
    doubt = np.sqrt(np.trace(result["conditional_covariance"][empty], axis1=-2, axis2=-1).mean())
    which = f"{counted(empty.sum(), 'visit')} of {counted(len(set(result.subjects()[empty])), 'subject')}"
    return [("forecast", f"{which}, to within about {doubt:.2g}. `export --what completed` writes them")]
