"""Estimate a model from independent shapes: choose starting values, fit the layers, and then cross-validate.

The layers are the model's noise fields. They are fitted first, by whichever optimiser the command brings. Modes, tails
and a calibration are added afterwards, by cross-validation. A true shape is a specimen, which may have been digitised
more than once.
"""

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
from .effects import impute_and_fit_effects
from .layer_order import AnyFit, sort_layers_by_scale
from .linear.fit import DEFAULT_AMPLITUDE_PRIOR
from .parameters.kind import Key
from .parameters.lengths import NOISE_FLOOR_SHARE, OBSERVATION_SD
from .parameters.start import MOMENTUM, TEMPLATE
from .parameters.vector import BOUND_TOLERANCE
from .setup import Estimate, ModelSetup
from .starting import fit_auto_parameters, match_momentum, rough_model

# A matched momentum that misses the mean shape by more than this share of the template's radius gets a warning.
# A round number: it is about the spread of a real sample.
_LARGEST_QUIET_MISS = 0.02


def starting_model(
    setup: ModelSetup,
    training: Sample,
    estimated: Collection[Key] = (),
    prior_sd: float | None = DEFAULT_AMPLITUDE_PRIOR,
) -> Model:
    """Return the setup's model of layers, without modes or tails, with a value for everything that is left to the data.

    Parameters
    ----------
    setup
        The model, and which of its values are `auto` or to be matched.
    training
        The shapes that choose those values. Without any, the values follow the size of the template.
    estimated
        The parameters that a fit will go on to estimate. If they include all that are `auto`, rough values will do.
        Otherwise the `auto` ones are fitted here, in the linearised model.
    prior_sd
        The width of the prior on the amplitudes in that fit, or None for no prior.
    """
    model = setup.model.layers_only()
    shapes = training.adjusted_shapes if len(training.shapes) else None

    momentum_must_find_mean = MOMENTUM in estimated and TEMPLATE not in estimated and not model.has_momentum
    if shapes is not None and (setup.match_momentum or momentum_must_find_mean):
        model = with_matched_momentum(model, shapes)

    if setup.auto:
        model = rough_model(model, setup.auto, shapes, setup.auto_hosts)

    auto_not_estimated = setup.auto - set(estimated)
    if shapes is None or not auto_not_estimated:
        return model
    model = fit_auto_parameters(model, setup.auto, shapes, prior_sd)

    sd_is_final = OBSERVATION_SD in auto_not_estimated and not setup.tuning.changes_model
    if sd_is_final and model.observation_sd < (1 + BOUND_TOLERANCE) * NOISE_FLOOR_SHARE * spread(shapes):
        warn("the auto observation_sd is at its floor, a tenth of the spread. Give it if you know it")
    return model


def with_matched_momentum(model: Model, shapes: Array) -> Model:
    """Return the model with the momentum that shoots its template to the mean of the shapes `(count, N, d)`.

    The distance by which it misses that mean is noted, and a wide miss gets a warning.
    """
    model, miss = match_momentum(model, mean_shape(shapes))
    note(f"the matched momentum misses the mean shape by {miss:.3g} (root mean square)")
    if miss > _LARGEST_QUIET_MISS * radius(model.template) > 0:
        warn(f"the template cannot be shot closer than {miss:.3g} to the mean shape; lower model.kernel.scale")
    return model


def with_gls_effects(setup: ModelSetup, training: Sample) -> Sample:
    """Return the sample with its covariates' effects refitted by generalised least squares, under a linearised fit.

    That differs from ordinary least squares only where landmarks are missing. So a sample without gaps or without
    effects is returned as it is, and so is any sample if the setup estimates nothing.
    """
    if not setup.learns_from_data or not len(training.effects):
        return training
    if not np.isnan(training.shapes).any():
        return training

    start = starting_model(setup, training, estimated=setup.auto)
    model = fit_auto_parameters(start, setup.auto, training.adjusted_shapes)
    return replace(training, effects=impute_and_fit_effects(training, model).effects)


def resolve_cross_sectional_model(setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
    """Give every open value of the setup's model a number, for a command that uses a model without fitting it.

    The `auto` parameters get their most likely values in the linearised model. Modes, tails and a calibration are
    learned from the `training` shapes if the setup asks for that, and are otherwise the setup's own.
    """
    training = with_gls_effects(setup, training)
    model = starting_model(setup, training)

    if setup.tuning:
        model, calibration, _ = tune_covariance(
            model, training, setup.free_parameters, setup.tuning, seed=seed, pool=pool
        )
        return Estimate(model, training.effects, calibration)

    model = model.with_modes(setup.model.modes)
    model = replace(model, tails=setup.model.tails, straight_modes=setup.model.straight_modes)
    return Estimate(model, training.effects, setup.calibration)


def sample_for_layer_fit(training: Sample) -> Sample:
    """Return the plain sample that the layers are fitted to: each true shape's mean digitising, less its effects.

    With n shapes, k fitted effects take up k of the n - 1 degrees of freedom. So the residuals from the mean shape are
    enlarged by sqrt((n - 1) / (n - 1 - k)); see "Effects" in docs/methods/inference.md.
    """
    has_replicates = training.originals.max() + 1 < len(training.shapes)
    shapes = training.average_replicates().shapes if has_replicates else training.adjusted_shapes

    degrees_of_freedom = len(shapes) - 1
    effect_count = len(training.effects)
    if not 0 < effect_count < degrees_of_freedom:
        return Sample.from_shapes(shapes)

    mean = mean_shape(shapes)
    enlargement = np.sqrt(degrees_of_freedom / (degrees_of_freedom - effect_count))
    return Sample.from_shapes(mean + (shapes - mean) * enlargement)


def fit_cross_sectional_model(
    setup: ModelSetup,
    training: Sample,
    estimated: Collection[Key],
    also_tuned: Collection[Key],
    prior_sd: float | None,
    optimiser: Callable[[Model, Array], AnyFit],
    seed: int,
    pool: Pool,
) -> tuple[AnyFit, Estimate]:
    """Fit a model of independent shapes: its layers of noise by an optimiser, and the rest by cross-validation.

    The optimiser sees the mean of each specimen's repeated digitisings as one shape. Cross-validation uses them all.

    Parameters
    ----------
    setup
        The model, what is left open in it, and what cross-validation is to learn.
    training
        The shapes, with their covariates and replicates.
    estimated
        The parameters that the optimiser estimates.
    also_tuned
        Further parameters that cross-validation may change.
    prior_sd
        The width of the prior on the amplitudes, or None for no prior.
    optimiser
        Fits the layers, given a starting model and shapes `(count, N, d)`.
    seed, pool
        The seed and the workers of the cross-validation.

    Returns
    -------
    fit
        The optimiser's fit, with its layers in the order of their scales. Its digitising error is that of a mean of
        digitisings.
    estimate
        The final model of single digitisings, with any modes and tails, and the effects and the calibration.
    """
    training = with_gls_effects(setup, training)
    layer_sample = sample_for_layer_fit(training)

    # A mean of several digitisings has a smaller error. One typical factor serves for all the true shapes.
    digitising_counts = np.bincount(training.originals)
    error_factor = float(np.sqrt(np.mean(1 / digitising_counts)))
    setup_for_means = replace(setup, model=setup.model.with_scaled_error(error_factor))

    start = starting_model(setup_for_means, layer_sample, estimated, prior_sd)
    fit = optimiser(start, layer_sample.shapes)
    fit = sort_layers_by_scale(fit, setup.auto_hosts)

    layers = fit.model.with_scaled_error(1 / error_factor)
    linear_layers = None
    if fit.maxima:
        linear_layers = fit.maxima[0].with_scaled_error(1 / error_factor)

    model, calibration, folds = tune_covariance(
        layers,
        training,
        {*estimated, *also_tuned},
        setup.tuning,
        prior_sd=prior_sd,
        floor=fit.floor,
        seed=seed,
        pool=pool,
        linear_layers=linear_layers,
    )
    return fit, Estimate(model, training.effects, calibration, folds=folds)
