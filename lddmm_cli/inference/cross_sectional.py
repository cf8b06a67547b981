"""Implement estimation on independent shapes: starting values, a fit of the layers, and then cross-validation."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model, radius
from ..core.parallel import SERIAL, Pool
from ..notices import note, warn
from ..stats.descriptive import mean_shape, spread
from ..stats.sample import Sample
from .cross_validation.tuning import tune_covariance
from .effects import completed
from .layer_order import AnyFit, in_scale_order
from .parameters.kind import Key
from .parameters.lengths import FLOOR, OBSERVATION_SD
from .parameters.start import MOMENTUM, TEMPLATE
from .parameters.vector import AT_BOUND
from .setup import Estimate, ModelSetup
from .starting import match_momentum, rough_model, settle

_WIDE_MISS = 0.02  # Of the template's radius: about the spread of a real sample.


def starting_model(
    setup: ModelSetup, training: Sample, estimated: Collection[Key] = (), prior_sd: float | None = 0.5
) -> Model:
    """Choose every value of the layers. Those that a fit will estimate need only be rough."""
    model = setup.model.layers_only()
    shapes = training.adjusted if len(training.shapes) else None
    from_rest = MOMENTUM in estimated and TEMPLATE not in estimated and not model.moving
    if shapes is not None and (setup.match_momentum or from_rest):
        model = with_matched_momentum(model, shapes)
    model = rough_model(model, setup.auto, shapes, setup.auto_hosts) if setup.auto else model
    if shapes is None or setup.auto <= set(estimated):
        return model
    model = settle(model, setup.auto, shapes, prior_sd)
    chosen_sd = OBSERVATION_SD in setup.auto - set(estimated) and not setup.tuning.reweighs
    if chosen_sd and model.observation_sd < (1 + AT_BOUND) * FLOOR * spread(shapes):
        warn("the auto observation_sd is at its floor, a tenth of the spread. Give it if you know it")
    return model


def with_matched_momentum(model: Model, shapes: Array) -> Model:
    """Give the model the momentum that shoots its template to the mean of the shapes."""
    model, miss = match_momentum(model, mean_shape(shapes))
    note(f"the matched momentum misses the mean shape by {miss:.3g} (root mean square)")
    if miss > _WIDE_MISS * radius(model.template) > 0:
        warn(f"the template cannot be shot closer than {miss:.3g} to the mean shape; lower model.kernel.scale")
    return model


def with_gls_effects(setup: ModelSetup, training: Sample) -> Sample:
    """Refit the effects by generalised least squares, which differs from ordinary only where landmarks are missing."""
    if not (setup.estimating and len(training.effects) and np.isnan(training.shapes).any()):
        return training
    model = settle(starting_model(setup, training, setup.auto), setup.auto, training.adjusted)
    return replace(training, effects=completed(training, model).effects)


def resolve_shapes(setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
    training = with_gls_effects(setup, training)
    model = starting_model(setup, training)
    calibration = setup.calibration
    if setup.tuning:
        model, calibration, _ = tune_covariance(model, training, setup.free, setup.tuning, seed=seed, pool=pool)
    else:
        model = model.with_modes(setup.model.modes)
        model = replace(model, tails=setup.model.tails, straight_modes=setup.model.straight_modes)
    return Estimate(model, training.effects, calibration)


def true_shapes(training: Sample) -> Sample:
    """Return what the layers are fitted to: the mean of each true shape's digitisings, less its effects.

    With n shapes, k fitted effects take up k of the n - 1 degrees of freedom. What they leave is enlarged to match.
    """
    repeated = training.originals.max() + 1 < len(training.shapes)
    shapes = training.merged().shapes if repeated else training.adjusted
    degrees = len(shapes) - 1
    if not 0 < len(training.effects) < degrees:
        return Sample.plain(shapes)
    mean = mean_shape(shapes)
    return Sample.plain(mean + (shapes - mean) * np.sqrt(degrees / (degrees - len(training.effects))))


def fit_shapes(
    setup: ModelSetup,
    training: Sample,
    estimated: Collection[Key],
    also_tuned: Collection[Key],
    prior_sd: float | None,
    optimiser: Callable[[Model, Array], AnyFit],
    seed: int,
    pool: Pool,
) -> tuple[AnyFit, Estimate]:
    """Fit the layers to each true shape once, as the mean of its digitisings; then tune them on all the shapes."""
    training = with_gls_effects(setup, training)
    merged = true_shapes(training)
    averaging = float(np.sqrt(np.mean(1 / np.bincount(training.originals))))
    start = starting_model(replace(setup, model=setup.model.with_error_times(averaging)), merged, estimated, prior_sd)
    fit = in_scale_order(optimiser(start, merged.shapes), setup.auto_hosts)
    layers = fit.model.with_error_times(1 / averaging)
    tuned = {*estimated, *also_tuned}
    linear_layers = fit.maxima[0].with_error_times(1 / averaging) if fit.maxima else None
    model, calibration, folds = tune_covariance(
        layers, training, tuned, setup.tuning, prior_sd, fit.floor, seed, pool, linear_layers
    )
    return fit, Estimate(model, training.effects, calibration, folds=folds)
