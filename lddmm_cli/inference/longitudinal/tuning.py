"""Leave subjects out: to compare kinds of course, to learn modes, slopes and tails, and to calibrate."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.folds import LeftOut, assign_folds
from ..cross_validation.tuning import FEWEST_SHAPES, MOST_MODES, TuningOptions
from ..cross_validation.weights import best_weights
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..setup import Estimate
from .cohort import batches_of, followed
from .components import MixedModelComponents, SubjectFold
from .linear_fit import LinearFit, Normal, one_block
from .mixed_model import Component
from .prediction import PredictedBatch, predict_one_step

# Each kind of course, with the variance components that it lacks
_WANDER = Component.WANDER
_SLOPE = Component.SLOPE
COURSES = {"wander": [_SLOPE], "slope": [_WANDER], "none": [_WANDER, _SLOPE], "both": []}
_MOST = 10.0  # Times the variance about the trend: more can only be pose.
_LEAST = 1e-3  # Of the floor's variance. Modes are made of a layer's fields, so it must not vanish.
_PIVOTS = -1.0, 2.0


def tune_mixed_model(model: Model, fit: LinearFit, tuning: TuningOptions, seed: int = 0) -> Estimate:
    """`model` is the layers and the trend that were fitted to the sample."""
    sample = fit.sample
    pool = fit.pool
    if sample.subjects.max() + 1 < FEWEST_SHAPES:
        return Estimate(replace(model, tails=tuning.tails or np.inf), sample.effects)
    most = tuning.modes or MOST_MODES
    trend = fit.trend(model)
    folds = _folds(model, fit, most, seed)
    components = MixedModelComponents(model, trend, sample, trend.posed_residuals(sample), most)
    subjects = np.concatenate([sample.subjects[x.rows[:, 0]] for fold in folds for x in fold.left_out])
    fitted = components.fitted()
    free = _bounds(components, fit)

    courses = {}
    best = [(-np.inf, fitted)]
    for done, (name, lacking) in enumerate(COURSES.items()):
        pool.report("comparing courses", done, len(COURSES) + 1)
        start = max(best, key=itemgetter(0))[1]
        start, bounds = _without(components, start, free, lacking) if lacking else (start, free)
        values, tails, found = best_weights(folds, start, bounds, None, pool)
        # The weights were tuned on these very subjects, which is worth a nat for each that is free (Akaike).
        tuned = np.sum((bounds[0] < values) & (values < bounds[1]))
        courses[name] = found.log_density(tails)[np.argsort(subjects)] - tuned / len(subjects)
        best.append((found.log_density(tails).sum(), values))

    pool.report("comparing courses", len(COURSES), len(COURSES) + 1)
    bounds = np.where(_held(components, fit, tuning), fitted, free)
    if tuning.tails or not np.array_equal(bounds, free):  # Else it is the last course again.
        values, tails, _ = best_weights(folds, max(best, key=itemgetter(0))[1], bounds, tuning.tails, pool)
    if tuning.reweighs:
        model = replace(components.mixed(values), tails=tails)
        model = _whitest(model) if OBSERVATION_SD in fit.estimated else model
    structures = [fold.components.structure(values) for fold in folds]
    parts = [
        PredictedBatch(x, fold.trend, own, fold.residuals)
        for fold, own in zip(folds, structures, strict=True)
        for x in fold.left_out
    ]
    prediction = predict_one_step(sample, parts, tails, pool)
    calibration = prediction.calibration(sample) if tuning.calibrate else None
    rows = [
        np.isin(np.arange(len(sample.shapes)), np.concatenate([x.rows for x in fold.left_out], axis=None))
        for fold in folds
    ]
    left_out = [
        LeftOut(replace(x.components.mixed(values), tails=tails), own, sample.effects)
        for x, own in zip(folds, rows, strict=True)
    ]
    compared = courses if followed(sample) >= FEWEST_SHAPES else None
    return Estimate(
        model, sample.effects, calibration, courses=compared, forecast_skill=prediction.skill(sample), folds=left_out
    )


def _whitest(model: Model) -> Model:
    """Move the isotropic part of a visit's error into observation_sd, which leaves the distribution as it is."""
    if not model.course or model.course.error is None:
        return model
    subspace = ObservedSubspace.complete(model)
    error = subspace.covariance(model.course.error)
    white = max(np.linalg.eigvalsh(error)[subspace.pose_dimensions], 0)
    course = replace(model.course, error=error - white * subspace.projector())
    return replace(model, course=course, observation_sd=np.sqrt(model.observation_sd**2 + white))


def _folds(model: Model, fit: LinearFit, most: int, seed: int) -> list[SubjectFold]:
    fold = assign_folds(fit.sample.subjects, seed)
    rows = [fold == index for index in np.unique(fold)]
    parts = [replace(fit, batches=batches_of(fit.sample, model.pose, x), pool=SERIAL) for x in rows]
    normals = list(fit.pool.nearby().map(lambda part: part.normal(model), parts))
    noise = fit.parameters(model, of_trend=False)
    information = fit.noise_derivatives(
        noise, noise.vector(model), fit.trend(model), fit.share_for(noise, rough=True)
    ).information
    tasks = [(part, rows[i], Normal.sum(normals[:i] + normals[i + 1 :])) for i, part in enumerate(parts)]
    return list(fit.pool.nearby().map(partial(_fold, model, information, most), tasks, "leaving out"))


def _fold(model: Model, information: Array, most: int, task: tuple[LinearFit, Mask, Normal]) -> SubjectFold:
    """One step of Newton's method forgets the left-out subjects: for the noise, and then for the trend and effects."""
    part, left_out, others = task
    if (noise := part.parameters(model, of_trend=False)).size:
        theta = noise.vector(model)
        lost = part.noise_derivatives(noise, theta, part.trend(model), share=0).gradient
        model = noise.model(
            theta + noise.newton(theta, -lost, one_block(np.mean(~left_out) * information) + noise.prior)
        )
    model, sample, _ = part.stepped(part.parameters(model, of_trend=True), model, others)
    residuals = (trend := part.trend(model)).posed_residuals(sample)
    components = MixedModelComponents(model, trend, sample.take(~left_out), residuals[~left_out], most)
    return SubjectFold(components, trend, residuals, part.batches)


def _bounds(components: MixedModelComponents, fit: LinearFit) -> Array:
    """Return `(2, values)`, with all free but an observation_sd that was given."""
    fitted = components.fitted()
    bounds = np.array([np.where(fitted, _LEAST * fit.floor**2, 0), np.maximum(_MOST * fit.spread**2, 2 * fitted)])
    bounds[:, -2] = (fit.floor**2, bounds[1, -2]) if OBSERVATION_SD in fit.estimated else fitted[-2]
    bounds[:, -1] = _PIVOTS
    return bounds


def _without(
    components: MixedModelComponents, values: Array, free: Array, lacking: list[Component]
) -> tuple[Array, Array]:
    """Return a course's bounds, and a start near the `values`. What it lacks goes to the next component that it has."""
    start = values.copy()
    bounds = free.copy()
    weights = components.split(start)
    heir = min(component for component in Component if component and component not in lacking)
    for component in lacking:
        # Over a span, a Brownian motion scatters about its own mean by a sixth of its variance.
        weights[heir][: len(weights[component])] += weights[component] / (6 if heir == Component.ERROR else 1)
    for component in lacking:
        for bound in bounds:
            components.split(bound)[component][:] = 0
    if Component.SLOPE in lacking:
        bounds[:, -1] = 0
    return start, bounds


def _held(components: MixedModelComponents, fit: LinearFit, tuning: TuningOptions) -> Mask:
    """Find the values that the model must keep. Slopes, and errors that are not white, come with the modes."""
    held = np.full(len(components.fitted()), not tuning.modes)
    for in_time, own in enumerate(components.split(held)[: Component.SLOPE]):
        layers = [i for i, layer in enumerate(components.model.layers) if layer.in_time == in_time]
        estimated = [Key("amplitudes", k) for k, i in enumerate(layers) if Key("amplitudes", i) in fit.estimated]
        own[:] = ~components.parts[in_time].free(estimated, tuning.reweighs, adds=bool(tuning.modes))
    held[-2] = not tuning.reweighs
    return held
