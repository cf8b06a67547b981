"""Leave subjects out: to compare kinds of course, to learn modes, slopes and tails, and to calibrate."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from ...core.model import Array, Mask, Model
from ...core.parallel import SERIAL
from ..left_out.folds import assign_folds
from ..left_out.learn import FEWEST_SHAPES, MOST_MODES, Lessons
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..sight import Sight
from .cohort import batches_of
from .foresight import Foresight, SeriesCalibration, foresee
from .law import Way
from .linear_fit import LinearFit, Normal, whole
from .mixture import Fold, Mixture, best_values

# Each kind of course, with the ways of varying that it lacks
COURSES = {"wander": [Way.SLOPE], "slope": [Way.WANDER], "none": [Way.WANDER, Way.SLOPE], "both": []}
_MOST = 10.0  # Times the variance about the trend: more can only be pose.
_LEAST = 1e-3  # Of the floor's variance. Modes are made of a layer's fields, so it must not vanish.
_PIVOTS = -1.0, 2.0


@dataclass(frozen=True)
class Learned:
    model: Model
    calibration: SeriesCalibration | None = None
    courses: dict[str, Array] | None = None  # Each subject's log-likelihood, when left out, under each kind
    foresight: Foresight | None = None  # Of the subjects when left out


def learn_series(model: Model, fit: LinearFit, lessons: Lessons, seed: int = 0) -> Learned:
    """`model` is the layers and the trend that were fitted to the sample."""
    sample, pool = fit.sample, fit.pool
    if sample.subjects.max() + 1 < FEWEST_SHAPES:
        return Learned(replace(model, tails=lessons.tails or np.inf))
    most, trend = lessons.modes or MOST_MODES, fit.trend(model)
    folds, mixture = _folds(model, fit, most, seed), Mixture(model, trend, sample, trend.posed_residuals(sample), most)
    subjects = np.concatenate([sample.subjects[x.rows[:, 0]] for fold in folds for x in fold.left_out])
    fitted, free = mixture.fitted(), _bounds(mixture, fit)

    courses, best = {}, [(-np.inf, fitted)]
    for done, (name, lacking) in enumerate(COURSES.items()):
        pool.report("comparing courses", done, len(COURSES) + 1)
        start, bounds = _without(mixture, fitted, free, lacking) if lacking else (max(best, key=itemgetter(0))[1], free)
        values, tails, found = best_values(folds, start, bounds, None, pool)
        # The weights were tuned on these very subjects, which is worth a nat for each that is free (Akaike).
        tuned = np.sum((bounds[0] < values) & (values < bounds[1]))
        courses[name] = found.log_density(tails)[np.argsort(subjects)] - tuned / len(subjects)
        best.append((found.log_density(tails).sum(), values))

    pool.report("comparing courses", len(COURSES), len(COURSES) + 1)
    bounds = np.where(_held(mixture, fit, lessons), fitted, free)
    values, tails, _ = best_values(folds, max(best, key=itemgetter(0))[1], bounds, lessons.tails, pool)
    if lessons.reweighs:
        model = replace(mixture.mixed(values), tails=tails)
        model = _whitest(model) if OBSERVATION_SD in fit.estimated else model
    foresight = foresee(sample, ((law, fold.residuals) for fold in folds for law in fold.laws(values)), tails)
    return Learned(model, foresight.calibration(sample) if lessons.calibrate else None, courses, foresight)


def _whitest(model: Model) -> Model:
    """The same law, with all of a visit's error that is alike in every direction counted in observation_sd."""
    if not model.course or model.course.error is None:
        return model
    sight = Sight.whole(model)
    error = sight.covariance(model.course.error)
    white = max(np.linalg.eigvalsh(error)[sight.pose_dimensions], 0)
    course = replace(model.course, error=error - white * sight.projector())
    return replace(model, course=course, observation_sd=np.sqrt(model.observation_sd**2 + white))


def _folds(model: Model, fit: LinearFit, most: int, seed: int) -> list[Fold]:
    fold = assign_folds(fit.sample.subjects, seed)
    rows = [fold == index for index in np.unique(fold)]
    parts = [replace(fit, batches=batches_of(fit.sample, model.pose, x), pool=SERIAL) for x in rows]
    normals = list(fit.pool.nearby().map(lambda part: part.normal(model), parts))
    noise = fit.parameters(model, of_trend=False)
    information = fit.noise_slopes(noise, noise.vector(model), fit.trend(model)).information
    tasks = [(part, rows[i], Normal.sum(normals[:i] + normals[i + 1 :])) for i, part in enumerate(parts)]
    return list(fit.pool.nearby().map(partial(_fold, model, information, most), tasks, "leaving out"))


def _fold(model: Model, information: Array, most: int, task: tuple[LinearFit, Mask, Normal]) -> Fold:
    """One step of Newton's method forgets the left-out subjects: for the noise, and then for the trend and effects."""
    part, left_out, others = task
    if (noise := part.parameters(model, of_trend=False)).size:
        theta = noise.vector(model)
        lost = part.noise_slopes(noise, theta, part.trend(model), curved=False).gradient
        model = noise.model(theta + noise.newton(theta, -lost, whole(np.mean(~left_out) * information) + noise.prior))
    model, sample, _ = part.stepped(part.parameters(model, of_trend=True), model, others)
    residuals = (trend := part.trend(model)).posed_residuals(sample)
    mixture = Mixture(model, trend, sample.take(~left_out), residuals[~left_out], most)
    return Fold(mixture, trend, residuals, part.batches)


def _bounds(mixture: Mixture, fit: LinearFit) -> Array:
    """`(2, values)`, with all free but an observation_sd that was given."""
    fitted = mixture.fitted()
    bounds = np.array([np.where(fitted, _LEAST * fit.floor**2, 0), np.maximum(_MOST * fit.spread**2, 2 * fitted)])
    bounds[:, -2] = (fit.floor**2, bounds[1, -2]) if OBSERVATION_SD in fit.estimated else fitted[-2]
    bounds[:, -1] = _PIVOTS
    return bounds


def _without(mixture: Mixture, fitted: Array, free: Array, lacking: list[Way]) -> tuple[Array, Array]:
    """Where a course starts, and its bounds. What it lacks of the noise in time goes to the next way that it has."""
    start, bounds = fitted.copy(), free.copy()
    weights, heir = mixture.split(start), min(way for way in Way if way and way not in lacking)
    weights[heir][: len(weights[Way.WANDER])] = weights[Way.WANDER]
    for way in lacking:
        for bound in bounds:
            mixture.split(bound)[way][:] = 0
    if Way.SLOPE in lacking:
        bounds[:, -1] = 0
    return start, bounds


def _held(mixture: Mixture, fit: LinearFit, lessons: Lessons) -> Mask:
    """The values that the model must keep. Slopes, and errors that are not white, come with the modes."""
    held = np.full(len(mixture.fitted()), not lessons.modes)
    for in_time, own in enumerate(mixture.split(held)[: Way.SLOPE]):
        layers = [i for i, layer in enumerate(mixture.model.layers) if layer.in_time == in_time]
        own[: len(layers)] = [not lessons.reweighs or Key("amplitudes", i) not in fit.estimated for i in layers]
        own[len(layers)] |= own[: len(layers)].any()  # The even part
    held[-2] = not lessons.reweighs
    return held
