"""Fit the linear mixed model from scratch, and choose the knots and the kernel of its trend on the way.

The result is what `fit-linear` reports for series, and what EM starts from (docs/methods/inference.md, "Series").
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Course, Model, radius
from ...core.parallel import SERIAL, Pool
from ...errors import ComputationError
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace
from ..linear.fit import LinearOptions
from ..linear.scoring import Ascent
from ..parameters.kind import Key
from ..parameters.lengths import NOISE_FLOOR_SHARE, OBSERVATION_SD
from ..parameters.start import BENDS, MOMENTUM
from ..setup import ModelSetup
from ..starting import rough_model
from .cohort import batch_by_visit_count, component_contrasts, nan_rms, times_of
from .linear_fit import LinearFit, TrendFit
from .mixed_model import LAYER_COMPONENTS, Component, ComponentCovariances, component_covariances, layers_of_component
from .noise_fit import fit_noise
from .normal_equations import GridEquations

# The most knots that are tried, before Akaike's criterion thins them. A bound, not tuned.
MAX_KNOTS = 6

# The fewest visits in the sample for each knot that is tried. A judgement, not measured.
_MIN_VISITS_PER_KNOT = 8

# The iterations for the rough noise under which the knots and the kernel are chosen. A judgement, not measured.
_ROUGH_NOISE_ITERATIONS = 4

# The kernel scales that are tried, as shares of the template's radius. Round numbers, not tuned. With a scale of 0,
# each landmark has a trend of its own.
_KERNEL_SCALES = (0.0, 0.25, 0.5, 1.0)

# The stretches of the grid on which each kernel's trend comes near its best, before it meets the data. Not tuned.
_GRID_STRETCHES = 4

# The standard deviation of the prior on the momentum, over the root mean square of the landmarks' own velocities. A
# round number, not tuned.
_MOMENTUM_PRIOR_FACTOR = 2.0

# The least spread about the trend, as a share of that about the mean. It only keeps data without noise from giving 0.
_MIN_RELATIVE_SPREAD = 1e-6

# The least noise of a visit, as a share of the spread about the trend. It likewise keeps the floor above 0.
_MIN_RELATIVE_VISIT_SD = 1e-3


class SeriesStart(NamedTuple):
    """A fitted linear mixed model."""

    model: Model  # With its layers and its trend, but no modes, tails or slopes
    fit: LinearFit  # The problem that was solved. Its sample has the fitted effects.
    ascent: Ascent  # The record of the last climb in the noise parameters


def spaced_knots(times: Array, count: int) -> Array:
    """Return up to `count` knots, at evenly spaced ranks among the distinct `times`, so that each stretch has data.

    No knot is the first or the last time, and all are after time 0. So there may be fewer than `count`.
    """
    distinct_times = np.unique(times)
    count_with_ends = min(count + 2, len(distinct_times))
    ranks = np.linspace(0, len(distinct_times) - 1, count_with_ends).round().astype(int)
    knots = distinct_times[ranks[1:-1]]
    return knots[knots > 0]


def with_knots(model: Model, knots: Array) -> Model:
    """Return the model with these knots and with bends of zero. A model that has no course is given one."""
    course = replace(model.course, knots=knots) if model.course else Course(knots)
    bends = np.zeros((len(knots), *model.template.shape))
    return replace(model, course=course, bends=bends)


def fit_mixed_model(
    setup: ModelSetup, sample: Sample, estimated: Collection[Key], options: LinearOptions, pool: Pool = SERIAL
) -> SeriesStart:
    """Fit the layers, the trend and the effects of the linear mixed model to a sample that has no empty visit.

    The parameters that the `setup` has as `auto` are fitted beside the `estimated` ones. If the momentum is among them,
    the knots and the kernel's scale are chosen too, unless the setup fixes those.

    Return the fitted model, the `LinearFit` whose sample has the fitted effects, and the last ascent of the noise.
    """
    model = setup.model.layers_only()
    estimated = {*estimated, *setup.auto}
    fits_momentum = MOMENTUM in estimated
    if fits_momentum:
        model = _with_piecewise_linear_trend(model, times_of(sample), has_free_knots=setup.free_knots)

    # A first trend, rough noise about it, and the trend again under that noise
    model, fit = _fit_first_trend(model, sample, estimated, prior_sd=options.amplitude_prior, pool=pool)
    model = _guess_noise(model, fit, setup)
    model, _ = fit_noise(fit, model, replace(options, max_iterations=_ROUGH_NOISE_ITERATIONS))
    trend_fit = fit.fit_trend(model)

    # The form of the trend
    if fits_momentum:
        if setup.free_knots:
            trend_fit = fit.fit_trend(_prune_knots(trend_fit, fit))
        scales = np.array([setup.model.kernel_scale])
        if setup.free_kernel:
            scales = radius(model.template) * np.array(_KERNEL_SCALES)
        trend_fit = _choose_kernel(trend_fit.model, replace(fit, sample=trend_fit.sample), scales)

    # The noise in full, and the trend once more
    fit = replace(fit, sample=trend_fit.sample)
    model, ascent = fit_noise(fit, trend_fit.model, options)
    trend_fit = fit.fit_trend(model)
    return SeriesStart(trend_fit.model, replace(fit, sample=trend_fit.sample), ascent)


def _with_piecewise_linear_trend(model: Model, times: Array, *, has_free_knots: bool) -> Model:
    """Return the model at rest and without a kernel, so that each landmark can be given a trend of its own.

    If it `has_free_knots`, it gets as many as the visits at these `times` allow. Otherwise it keeps its own.
    """
    assert model.course
    knots = model.course.knots
    if has_free_knots:
        knot_count = min(MAX_KNOTS, len(times) // _MIN_VISITS_PER_KNOT)
        knots = spaced_knots(times, knot_count)

    model = replace(model, kernel_scale=0.0, momentum=0 * model.momentum)
    return with_knots(model, knots)


def _fit_first_trend(
    model: Model, sample: Sample, estimated: Collection[Key], *, prior_sd: float | None, pool: Pool
) -> tuple[Model, LinearFit]:
    """Fit the trend and the effects under isotropic noise, with the same variance for the baseline and the error.

    Return the model with that trend, and a `LinearFit` whose spread and floor come from the trend's residuals.
    """
    total_spread = nan_rms(sample.shapes - np.nanmean(sample.shapes, axis=0))
    batches = batch_by_visit_count(sample, model.pose)
    fit = LinearFit(sample, batches, estimated, spread=total_spread, prior_sd=prior_sd, floor=0.0, pool=pool)

    variances = np.zeros(len(Component))
    variances[Component.BASELINE] = total_spread**2
    variances[Component.ERROR] = total_spread**2
    isotropic = ComponentCovariances(np.multiply.outer(variances, np.eye(model.template.size)))
    trend_fit = fit.fit_trend(model, isotropic)
    model = trend_fit.model
    sample = trend_fit.sample

    residuals = fit.trend(model).residuals_without_pose(sample)
    spread = max(nan_rms(residuals), _MIN_RELATIVE_SPREAD * total_spread)

    # Subjects may differ by far more than any of them changes, so the floor goes by the changes between visits.
    visit_changes = component_contrasts(sample, residuals)[Component.ERROR].values
    visit_sd = max(nan_rms(visit_changes) / np.sqrt(2), _MIN_RELATIVE_VISIT_SD * spread)
    floor = NOISE_FLOOR_SHARE * visit_sd
    if model.observation_sd:
        floor = min(floor, model.observation_sd)
    return model, replace(fit, sample=sample, spread=spread, floor=floor)


def _guess_noise(model: Model, fit: LinearFit, setup: ModelSetup) -> Model:
    """Give the `auto` noise parameters starting values, from contrasts of the residuals about the model's trend."""
    if OBSERVATION_SD in setup.auto:
        visit_sd = fit.floor / NOISE_FLOOR_SHARE
        model = replace(model, observation_sd=visit_sd / 2)

    residuals = fit.trend(model).residuals_without_pose(fit.sample)
    all_contrasts = component_contrasts(fit.sample, residuals)
    shapes = []
    for component in LAYER_COMPONENTS:
        moves = np.nan_to_num(all_contrasts[component].values)
        shapes.append(model.template + moves.reshape(-1, *model.template.shape))
    return guess_auto_layers(model, setup, shapes)


def guess_auto_layers(model: Model, setup: ModelSetup, shapes: list[Array] | None = None) -> Model:
    """Return a model of series with rough values for the parameters of its layers that the `setup` has as `auto`.

    `rough_model` chooses them, separately for the baseline's layers and for those that act in time. `shapes` has an
    array `(shapes, N, d)` for each of the two, whose scatter is like that of its noise. Without, no data are used.
    """
    submodels = []
    for component, submodel in zip(LAYER_COMPONENTS, (model.baseline_part(), model.in_time_part()), strict=True):
        submodel = replace(submodel, momentum=0 * model.momentum)

        # The submodel counts its layers among themselves.
        layer_indices = layers_of_component(model, component)
        auto_hosts = [layer_indices.index(index) for index in setup.auto_hosts if index in layer_indices]
        auto_keys = [Key(name, layer_indices.index(index)) for name, index in setup.auto if index in layer_indices]

        if auto_keys:
            component_shapes = shapes[component] if shapes else None
            submodel = rough_model(submodel, auto_keys, component_shapes, auto_hosts)
        submodels.append(submodel)
    return model.with_parts(*submodels)


def _prune_knots(trend_fit: TrendFit, fit: LinearFit) -> Model:
    """Drop the knot with the weakest bend, for as long as Akaike's criterion gains by it.

    The trend has no kernel, so it is linear in its bends. Holding a bend b of covariance C at zero then loses
    b^T C^-1 b / 2 nats, and the other bends follow by conditioning on that. The model that is returned has the knots
    that are left, with bends of zero.
    """
    model = trend_fit.model
    parameters = fit.parameters(model, of_trend=True)
    if BENDS not in parameters:
        return model

    n = model.template.size
    knots = fit.trend(model).knots
    bends_slice = parameters.slices[BENDS]
    bends = parameters.vector(model)[bends_slice]
    covariance = np.linalg.inv(trend_fit.curvature)[bends_slice, bends_slice]

    # A bend costs a nat for each of its numbers, and more for the choice of its place.
    cost = ObservedSubspace.of_complete_shape(model).dimensions + np.log(len(knots))

    while len(knots):
        knot_rows = np.arange(len(bends)).reshape(-1, n)
        losses = []
        for rows in knot_rows:
            bend = bends[rows]
            losses.append(bend @ np.linalg.solve(covariance[np.ix_(rows, rows)], bend) / 2)
        if min(losses) > cost:
            break

        weakest = np.argmin(losses)
        knots = np.delete(knots, weakest)
        dropped = knot_rows[weakest]
        remaining = np.delete(knot_rows, weakest, axis=0).ravel()

        cross_covariance = covariance[np.ix_(dropped, remaining)]
        regression = np.linalg.solve(covariance[np.ix_(dropped, dropped)], cross_covariance).T
        bends = bends[remaining] - regression @ bends[dropped]
        covariance = covariance[np.ix_(remaining, remaining)] - regression @ cross_covariance

    return with_knots(model, knots)


def _choose_kernel(model: Model, fit: LinearFit, scales: Array) -> TrendFit:
    """Fit the trend under each of the kernel `scales`, and return the fit with the highest marginal likelihood.

    A broad kernel carries subjects along with the trend, but may miss a trend that is rough. The `model` has no kernel
    yet, so its momentum and bends are the landmarks' own velocities. They set the width of the prior on the momentum.
    """
    assert model.course
    assert model.bends is not None
    typical_velocity = nan_rms(np.array([model.momentum, *model.bends]))
    prior_sd = _MOMENTUM_PRIOR_FACTOR * max(typical_velocity, fit.floor)
    course = replace(model.course, momentum_prior=prior_sd)
    start = replace(model, course=course, momentum=0 * model.momentum, bends=0 * model.bends)

    structure = component_covariances(model, fit.trend(model))
    grid = fit.grid_equations(model, structure, stretches=_GRID_STRETCHES)
    try_scale = partial(_try_kernel, start=start, fit=fit, grid=grid, structure=structure)

    trend_fits = []
    for trend_fit in fit.pool.on_this_machine().map(try_scale, scales.tolist()[::-1]):
        if trend_fit is not None and np.isfinite(trend_fit.evidence):
            trend_fits.append(trend_fit)
    if not trend_fits:
        raise ComputationError("no momentum follows the trend under this kernel. Set model.kernel.scale to auto")
    return max(trend_fits, key=lambda trend_fit: trend_fit.evidence)


def _try_kernel(
    scale: float, *, start: Model, fit: LinearFit, grid: GridEquations, structure: ComponentCovariances
) -> TrendFit | None:
    """Fit the trend under one kernel scale: first to the grid, then by one step to the data. Return None on failure."""
    try:
        with np.errstate(all="ignore"):
            grid_fit = fit.fit_trend(replace(start, kernel_scale=float(scale)), grid)
            serial_fit = replace(fit, sample=grid_fit.sample, pool=SERIAL)
            return serial_fit.fit_trend(grid_fit.model, structure, max_steps=1)
    except (ComputationError, np.linalg.LinAlgError):
        return None
