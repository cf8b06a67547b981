"""Leave subjects out in folds, to compare kinds of course, to learn modes, slopes and tails, and to calibrate.

A kind of course says how a subject departs from the trend in time: by wandering, by a slope of its own, by both, or not
at all. What is tuned is the vector of values that `components` defines. Its bounds are an array (2, values), with the
lower bounds first. See docs/methods/inference.md, "Series".
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.folds import FoldModel, assign_folds
from ..cross_validation.tuning import FEWEST_SHAPES_TO_TUNE, MOST_MODES, TuningOptions
from ..cross_validation.weights import best_weights
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..setup import Estimate
from .cohort import batch_by_visit_count, count_followed_subjects
from .components import MixedModelComponents, SubjectFold
from .linear_fit import LinearFit, as_single_block
from .mixed_model import LAYER_COMPONENTS, Component, layers_of_component
from .normal_equations import NormalEquations
from .prediction import BatchWithModel, OneStepPrediction, predict_batches

# Each kind of course, with the components that it lacks. Each is tuned from the best of those before it.
COURSE_KINDS = {
    "wander": [Component.SLOPE],
    "slope": [Component.WANDER],
    "none": [Component.WANDER, Component.SLOPE],
    "both": [],
}

# The greatest weight, as a multiple of the variance about the trend. More can only be pose. A round number, not tuned.
_MAX_WEIGHT = 10.0

# The least weight of a fitted layer, as a share of the floor's variance. Modes are made of a layer's fields, so it must
# not vanish. A round number, not tuned.
_MIN_LAYER_WEIGHT = 1e-3

# The earliest pivot, which is one span before the study starts. A bound, not tuned.
_MIN_PIVOT = -1.0

# The latest pivot, which is one span after the study ends.
_MAX_PIVOT = 2.0


class _CourseFit(NamedTuple):
    """One kind of course, tuned to the left-out subjects."""

    values: Array  # The tuned vector
    tails: float  # The tuned degrees of freedom
    log_likelihood: float  # Of all the left-out subjects
    subject_scores: Array  # (subjects,): each one's log-likelihood, less its share of the charge for tuning


def tune_mixed_model(model: Model, fit: LinearFit, tuning: TuningOptions, seed: int = 0) -> Estimate:
    """Cross-validate a fitted model of series over its subjects, and return it with what `tuning` asks to learn.

    Parameters
    ----------
    model : Model
        The layers and the trend that were fitted to the sample.
    fit : LinearFit
        The sample with its effects, and which parameters were estimated.
    tuning : TuningOptions
        Whether to learn modes (which bring slopes and a patterned error), tails and a calibration.
    seed : int
        It decides how the subjects are dealt into folds.

    Returns
    -------
    Estimate
        The tuned model with its calibration, its skill at forecasting, each fold's model, and each subject's left-out
        score under each kind of course. With too few subjects nothing is learned, and only given tails are set.
    """
    sample = fit.sample
    subject_count = sample.subjects.max() + 1
    if subject_count < FEWEST_SHAPES_TO_TUNE:
        tails = np.inf if tuning.tails is None else tuning.tails
        return Estimate(replace(model, tails=tails), sample.effects)

    # Courses are compared with modes, even if the model is to have none.
    max_modes = tuning.modes or MOST_MODES
    trend = fit.trend(model)
    folds = _make_folds(model, fit, max_modes=max_modes, seed=seed)
    components = MixedModelComponents(model, trend, sample, trend.residuals_without_pose(sample), max_modes)

    course_fits = _compare_courses(folds, components, fit)
    values, tails = _tune_final_values(folds, components, fit, tuning=tuning, course_fits=course_fits)
    if tuning.changes_model:
        model = replace(components.to_model(values), tails=tails)
        if OBSERVATION_SD in fit.estimated:
            model = _move_white_error_to_observation_sd(model)

    prediction = _predict_left_out(sample, folds, values, tails=tails, pool=fit.pool)
    calibration = prediction.calibration(sample) if tuning.calibrate else None
    fold_models = [_fold_model(fold, sample, values, tails) for fold in folds]

    course_scores = None
    if count_followed_subjects(sample) >= FEWEST_SHAPES_TO_TUNE:
        course_scores = {name: course_fit.subject_scores for name, course_fit in course_fits.items()}

    return Estimate(
        model,
        sample.effects,
        calibration,
        courses=course_scores,
        forecast_skill=prediction.skill(sample),
        folds=fold_models,
    )


class _FoldTask(NamedTuple):
    """What it takes to forget the subjects of one fold."""

    left_out_fit: LinearFit  # With the batches of those subjects alone
    is_left_out: Mask  # (rows,)
    training_equations: NormalEquations  # Of all the other subjects


def _make_folds(model: Model, fit: LinearFit, *, max_modes: int, seed: int) -> list[SubjectFold]:
    """Deal the subjects into folds, and find what the fit would have been without each fold."""
    pool = fit.pool.on_this_machine()
    row_folds = assign_folds(fit.sample.subjects, seed)
    fold_masks = [row_folds == fold for fold in np.unique(row_folds)]

    fold_fits = []
    for is_left_out in fold_masks:
        batches = batch_by_visit_count(fit.sample, model.pose, is_left_out)
        fold_fits.append(replace(fit, batches=batches, pool=SERIAL))
    fold_equations = list(pool.map(lambda fold_fit: fold_fit.normal_equations(model), fold_fits))

    noise = fit.parameters(model, of_trend=False)
    share = fit.information_share(noise, rough=True)
    derivatives = fit.noise_derivatives(noise, noise.vector(model), fit.trend(model), share)

    tasks = []
    for index, fold_fit in enumerate(fold_fits):
        training_equations = NormalEquations.sum(fold_equations[:index] + fold_equations[index + 1 :])
        tasks.append(_FoldTask(fold_fit, fold_masks[index], training_equations))

    refit = partial(_refit_without_fold, model=model, noise_information=derivatives.information, max_modes=max_modes)
    return list(pool.map(refit, tasks, "leaving out"))


def _refit_without_fold(task: _FoldTask, *, model: Model, noise_information: Array, max_modes: int) -> SubjectFold:
    """Forget one fold's subjects by one Newton step in the noise, and then one in the trend and the effects.

    `model` was fitted to all the subjects, and `noise_information` is that of them all in its noise parameters.
    """
    fit = task.left_out_fit
    is_training = ~task.is_left_out

    noise = fit.parameters(model, of_trend=False)
    if noise.size:
        # The whole gradient is zero at the maximum, so what is left of it is minus that of the left-out subjects.
        theta = noise.vector(model)
        left_out_gradient = fit.noise_derivatives(noise, theta, fit.trend(model), share=0).gradient
        curvature = as_single_block(np.mean(is_training) * noise_information) + noise.prior
        model = noise.model(theta + noise.newton_step(theta, -left_out_gradient, curvature))

    model, sample, _ = fit.gauss_newton_step(fit.parameters(model, of_trend=True), model, task.training_equations)
    trend = fit.trend(model)
    residuals = trend.residuals_without_pose(sample)
    components = MixedModelComponents(model, trend, sample.take(is_training), residuals[is_training], max_modes)
    return SubjectFold(components, trend, residuals, fit.batches)


def _compare_courses(
    folds: Sequence[SubjectFold], components: MixedModelComponents, fit: LinearFit
) -> dict[str, _CourseFit]:
    """Tune the values and the tails for each kind of course, and score every left-out subject under each."""
    batch_subjects = []
    for fold in folds:
        batch_subjects += [fit.sample.subjects[batch.rows[:, 0]] for batch in fold.left_out]
    subject_order = np.argsort(np.concatenate(batch_subjects))

    widest_bounds = _widest_bounds(components, fit)
    course_fits: dict[str, _CourseFit] = {}
    for name, lacking in COURSE_KINDS.items():
        _report_progress(fit.pool, finished=len(course_fits))
        start = _most_likely_values(course_fits.values(), default=components.fitted_values())
        start = _pass_on_variance(components, start, lacking)
        bounds = _bounds_without(components, widest_bounds, lacking)
        values, tails, distances = best_weights(folds, start, bounds, tails=None, pool=fit.pool)

        # The values were tuned on these very subjects, which is worth a nat for each that is free (Akaike).
        lower, upper = bounds
        free_count = np.sum((lower < values) & (values < upper))
        log_likelihoods = distances.log_density(tails)
        subject_scores = log_likelihoods[subject_order] - free_count / len(subject_order)
        course_fits[name] = _CourseFit(values, tails, log_likelihoods.sum(), subject_scores)

    _report_progress(fit.pool, finished=len(course_fits))
    return course_fits


def _report_progress(pool: Pool, *, finished: int) -> None:
    """Report how many kinds of course are tuned. Tuning the final values counts as one more."""
    pool.report_progress("comparing courses", finished, len(COURSE_KINDS) + 1)


def _most_likely_values(course_fits: Iterable[_CourseFit], *, default: Array) -> Array:
    """Return the values of the course with the highest log-likelihood, or the `default` if there is none yet."""
    best_values = default
    best_log_likelihood = -np.inf
    for course_fit in course_fits:
        if course_fit.log_likelihood > best_log_likelihood:
            best_values = course_fit.values
            best_log_likelihood = course_fit.log_likelihood
    return best_values


def _widest_bounds(components: MixedModelComponents, fit: LinearFit) -> Array:
    """Return the bounds `(2, values)` that leave every value free, except an observation_sd that was given."""
    fitted_values = components.fitted_values()
    lower = components.unpack(np.where(fitted_values != 0, _MIN_LAYER_WEIGHT * fit.floor**2, 0))
    upper = components.unpack(np.maximum(_MAX_WEIGHT * fit.spread**2, 2 * fitted_values))

    if OBSERVATION_SD in fit.estimated:
        lower = lower._replace(error_variance=fit.floor**2)
    else:
        given_variance = components.unpack(fitted_values).error_variance
        lower = lower._replace(error_variance=given_variance)
        upper = upper._replace(error_variance=given_variance)

    lower = lower._replace(pivot=_MIN_PIVOT)
    upper = upper._replace(pivot=_MAX_PIVOT)
    return np.array([lower.to_vector(), upper.to_vector()])


def _bounds_without(components: MixedModelComponents, bounds: Array, lacking: list[Component]) -> Array:
    """Return the `bounds`, with the weights of the `lacking` components held at 0. Without a slope, so is the pivot."""
    new_bounds = []
    for bound in bounds:
        mixture = components.unpack(bound)
        for component in lacking:
            mixture.weights[component][:] = 0
        if Component.SLOPE in lacking:
            mixture = mixture._replace(pivot=0.0)
        new_bounds.append(mixture.to_vector())
    return np.array(new_bounds)


def _pass_on_variance(components: MixedModelComponents, values: Array, lacking: list[Component]) -> Array:
    """Return a start near the `values` for a course that is `lacking` some components.

    Their weights are added to those of the first component after the baseline that the course has. They are not set to
    zero themselves, since the course's bounds do that.
    """
    candidates = [Component.WANDER, Component.SLOPE, Component.ERROR]
    heir = next(component for component in candidates if component not in lacking)

    # Over a span, a Brownian motion scatters about its own mean by a sixth of its variance.
    divisor = 6 if heir == Component.ERROR else 1

    mixture = components.unpack(values)
    for component in lacking:
        weights = mixture.weights[component]
        mixture.weights[heir][: len(weights)] += weights / divisor
    return mixture.to_vector()


def _tune_final_values(
    folds: Sequence[SubjectFold],
    components: MixedModelComponents,
    fit: LinearFit,
    *,
    tuning: TuningOptions,
    course_fits: dict[str, _CourseFit],
) -> tuple[Array, float]:
    """Return the values and the tails of the final model, in which only what `tuning` allows has changed."""
    fitted_values = components.fitted_values()
    widest_bounds = _widest_bounds(components, fit)
    bounds = np.where(_find_held_values(components, fit, tuning), fitted_values, widest_bounds)

    if tuning.tails is None and np.array_equal(bounds, widest_bounds):
        # Nothing is held, so this is the course that lacks nothing, which is tuned already.
        full_course = course_fits["both"]
        return full_course.values, full_course.tails

    start = _most_likely_values(course_fits.values(), default=fitted_values)
    values, tails, _ = best_weights(folds, start, bounds, tails=tuning.tails, pool=fit.pool)
    return values, tails


def _find_held_values(components: MixedModelComponents, fit: LinearFit, tuning: TuningOptions) -> Mask:
    """Return `(values,)`: whether the final model must keep each value as it was fitted.

    Slopes, their pivot, and errors that are not white are learned only along with the modes.
    """
    adds_modes = bool(tuning.modes)

    free_weights = []
    for component, terms in zip(Component, components.terms, strict=True):
        if component in LAYER_COMPONENTS:
            amplitude_keys = _estimated_amplitudes(components.model, component, fit)
            free_weights.append(terms.adjustable_mask(amplitude_keys, tuning.changes_model, adds=adds_modes))
        else:
            free_weights.append(np.full(len(terms.components), adds_modes))

    is_error_variance_free = tuning.changes_model
    is_pivot_free = adds_modes
    return ~np.concatenate([*free_weights, [is_error_variance_free, is_pivot_free]])


def _estimated_amplitudes(model: Model, component: Component, fit: LinearFit) -> list[Key]:
    """Return the keys of a component's estimated amplitudes, with its layers counted among themselves."""
    amplitude_keys = []
    for position, layer_index in enumerate(layers_of_component(model, component)):
        if Key("amplitudes", layer_index) in fit.estimated:
            amplitude_keys.append(Key("amplitudes", position))
    return amplitude_keys


def _move_white_error_to_observation_sd(model: Model) -> Model:
    """Move the isotropic part of a visit's patterned error into observation_sd, which leaves the distribution as it is.

    That part is the least eigenvalue of the error's covariance, once the pose is projected out.
    """
    if not model.course or model.course.error is None:
        return model

    subspace = ObservedSubspace.of_complete_shape(model)
    error = subspace.project_covariance(model.course.error)
    eigenvalues = np.linalg.eigvalsh(error)  # Those of the pose come first, and are zero.
    white_variance = max(eigenvalues[subspace.pose_dimensions], 0)

    course = replace(model.course, error=error - white_variance * subspace.projector())
    observation_sd = np.sqrt(model.observation_sd**2 + white_variance)
    return replace(model, course=course, observation_sd=observation_sd)


def _predict_left_out(
    sample: Sample, folds: Sequence[SubjectFold], values: Array, *, tails: float, pool: Pool
) -> OneStepPrediction:
    """Predict each visit from its subject's earlier ones, under the model of the fold that left the subject out."""
    batches = []
    for fold in folds:
        structure = fold.components.structure(values)
        for batch in fold.left_out:
            batches.append(BatchWithModel(batch, fold.trend, structure, fold.residuals))
    return predict_batches(sample, batches, tails, pool)


def _fold_model(fold: SubjectFold, sample: Sample, values: Array, tails: float) -> FoldModel:
    """Return a fold's model under the tuned values and tails, with the rows that the fold left out."""
    is_left_out = np.zeros(len(sample.shapes), bool)
    for batch in fold.left_out:
        is_left_out[batch.rows] = True

    model = replace(fold.components.to_model(values), tails=tails)
    return FoldModel(model, is_left_out, sample.effects)
