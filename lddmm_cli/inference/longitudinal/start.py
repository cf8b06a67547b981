"""Find starting values for a model of series, and the choice of its knots and its kernel."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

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
from ..parameters.lengths import FLOOR, OBSERVATION_SD
from ..parameters.start import BENDS, MOMENTUM
from ..setup import ModelSetup
from ..starting import rough_model
from .cohort import batches_of, contrasts, rms, times_of
from .linear_fit import LinearFit, TrendFit
from .mixed_model import Component, ComponentCovariances, component_covariances
from .trend import Trend

MOST_KNOTS = 6
_VISITS_EACH = 8  # The fewest for each knot that is tried
_FIRST_ITERATIONS = 4  # For the noise under which the knots and the kernel are chosen
_KERNELS = 1 / 4, 1 / 2, 1.0  # Of the template's radius
_STRETCHES = 4  # Of a grid on which each kernel's trend comes near its best, before it meets the data
_PRIOR = 2.0  # The width of the prior on the momentum, over the root mean square of the landmarks' own velocities


def spaced_knots(times: Array, count: int) -> Array:
    """Place knots at even ranks among the distinct times, so that each stretch has data. There may be too few."""
    distinct = np.unique(times)
    ranks = np.linspace(0, len(distinct) - 1, min(count + 2, len(distinct))).round().astype(int)
    return distinct[ranks[1:-1]][distinct[ranks[1:-1]] > 0]


def with_knots(model: Model, knots: Array) -> Model:
    """Give the model these knots, with bends of zero."""
    course = replace(model.course, knots=knots) if model.course else Course(knots)
    return replace(model, course=course, bends=np.zeros((len(knots), *model.template.shape)))


def start_series(
    setup: ModelSetup, sample: Sample, estimated: Collection[Key], options: LinearOptions, pool: Pool = SERIAL
) -> tuple[Model, LinearFit, Ascent]:
    """Fit the layers, trend and effects of the linear mixed model. The sample has no empty visit."""
    model = setup.model.layers_only()
    estimated = {*estimated, *setup.auto}
    times = times_of(sample)
    scale = model.kernel_scale
    free = MOMENTUM in estimated
    if free:  # Until the kernel is chosen, each landmark has a trend of its own.
        model = replace(model, kernel_scale=0.0, momentum=0 * model.momentum)
        most = spaced_knots(times, min(MOST_KNOTS, len(times) // _VISITS_EACH))
        model = with_knots(model, most if setup.free_knots else Trend(model, times).knots)
    model, fit = _first_trend(model, sample, estimated, options.amplitude_prior, pool)
    model, _ = fit.fit_noise(_rough_noise(model, fit, setup), replace(options, max_iterations=_FIRST_ITERATIONS))
    best = fit.fit_trend(model)
    if free and setup.free_knots:
        best = fit.fit_trend(_fewer_knots(best, fit))
    if free:
        scales = radius(model.template) * np.array([0, *_KERNELS]) if setup.free_kernel else np.array([scale])
        best = _best_kernel(best.model, replace(fit, sample=best.sample), scales)
    fit = replace(fit, sample=best.sample)
    model, ascent = fit.fit_noise(best.model, options)
    best = fit.fit_trend(model)
    return best.model, replace(fit, sample=best.sample), ascent


def _first_trend(
    model: Model, sample: Sample, estimated: Collection[Key], prior_sd: float | None, pool: Pool
) -> tuple[Model, LinearFit]:
    """Fit the trend under isotropic noise. Its residuals give the units of the fit, and its floor."""
    size = rms(sample.shapes - np.nanmean(sample.shapes, axis=0))
    fit = LinearFit(sample, batches_of(sample, model.pose), estimated, size, prior_sd, 0.0, pool)
    plain = ComponentCovariances(np.multiply.outer([size**2, 0, 0, size**2], np.eye(model.template.size)))
    model, sample, *_ = fit.fit_trend(model, plain)
    residuals = fit.trend(model).posed_residuals(sample)
    spread = max(rms(residuals), 1e-6 * size)
    # Subjects may differ by far more than any changes, so the floor goes by the changes.
    change = max(rms(contrasts(sample, residuals)[Component.ERROR][0]) / np.sqrt(2), 1e-3 * spread)
    floor = min(FLOOR * change, model.observation_sd or np.inf)
    return model, replace(fit, sample=sample, spread=spread, floor=floor)


def _rough_noise(model: Model, fit: LinearFit, setup: ModelSetup) -> Model:
    if OBSERVATION_SD in setup.auto:
        model = replace(model, observation_sd=fit.floor / FLOOR / 2)
    found = contrasts(fit.sample, fit.trend(model).posed_residuals(fit.sample))
    shapes = [model.template + np.nan_to_num(x).reshape(-1, *model.template.shape) for x, _ in found[: Component.SLOPE]]
    return rough_layers(model, setup, shapes)


def rough_layers(model: Model, setup: ModelSetup, shapes: list[Array] | None = None) -> Model:
    """Apply `rough_model`, for the baseline and for the noise in time. `shapes` show each of them."""
    parts = [replace(part, momentum=0 * model.momentum) for part in (model.baseline(), model.wandering())]
    for in_time, part in enumerate(parts):
        own = [index for index, layer in enumerate(model.layers) if layer.in_time == in_time]
        auto_hosts = [own.index(index) for index in setup.auto_hosts if index in own]
        if auto := [Key(name, own.index(index)) for name, index in setup.auto if index in own]:
            parts[in_time] = rough_model(part, auto, shapes[in_time] if shapes else None, auto_hosts)
    return model.with_parts(*parts)


def _fewer_knots(full: TrendFit, fit: LinearFit) -> Model:
    """Drop the weakest bend, for as long as Akaike's criterion gains by it. The trend has no kernel, so is linear."""
    model = full.model
    parameters = fit.parameters(full.model, of_trend=True)
    if BENDS not in parameters:
        return model
    knots = fit.trend(model).knots
    part = parameters.slices[BENDS]
    n = model.template.size
    bends = parameters.vector(model)[part]
    covariance = np.linalg.inv(full.curvature)[part, part]
    # A bend costs its numbers, and the choice of its place.
    cost = ObservedSubspace.complete(model).dimensions + np.log(len(knots))
    while len(knots):
        rows = np.arange(len(bends)).reshape(-1, n)
        losses = [bends[x] @ np.linalg.solve(covariance[np.ix_(x, x)], bends[x]) / 2 for x in rows]
        if min(losses) > cost:
            break
        gone = rows[weakest := np.argmin(losses)]
        kept = np.delete(rows, weakest, axis=0).ravel()
        gain = np.linalg.solve(covariance[np.ix_(gone, gone)], covariance[np.ix_(gone, kept)]).T
        knots = np.delete(knots, weakest)
        bends = bends[kept] - gain @ bends[gone]
        covariance = covariance[np.ix_(kept, kept)] - gain @ covariance[np.ix_(gone, kept)]
    return with_knots(model, knots)


def _best_kernel(model: Model, fit: LinearFit, scales: Array) -> TrendFit:
    """Choose the kernel by marginal likelihood. A broad one carries subjects along, but may miss a rough trend."""
    assert model.course
    assert model.bends is not None
    width = _PRIOR * max(rms(np.array([model.momentum, *model.bends])), fit.floor)
    structure = component_covariances(model, fit.trend(model))
    course = replace(model.course, momentum_prior=width)
    resting = replace(model, course=course, momentum=0 * model.momentum, bends=0 * model.bends)
    grid = fit.on_grid(model, structure, _STRETCHES)

    def attempt(scale: float) -> TrendFit | None:
        with suppress(ComputationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            near = fit.fit_trend(replace(resting, kernel_scale=float(scale)), grid)
            return replace(fit, sample=near.sample, pool=SERIAL).fit_trend(near.model, structure, rounds=1)
        return None

    if not (
        fits := [x for x in fit.pool.nearby().map(attempt, scales.tolist()[::-1]) if x and np.isfinite(x.evidence)]
    ):
        raise ComputationError("no momentum follows the trend under this kernel. Set model.kernel.scale to auto")
    return max(fits, key=lambda x: x.evidence)
