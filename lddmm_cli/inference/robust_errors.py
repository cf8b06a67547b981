"""Give a fit standard errors that hold on real shapes, which no model describes exactly.

The Fisher information assumes that the model is right and that the shapes are independent. On real samples it makes a
scale's error up to eight times too small. So the errors are found again by resampling the independent units, which are
subjects or nested groups:

- The template and the effects are means, and get the jackknife.
- The noise parameters are fitted again to random halves of the units, each counted twice. Such a fit differs from the
  whole sample's as much as that differs from the truth (Shao and Wu, 1989). The linearised fit stands in for EM's.
- A scale gets no error at all if the data do not rule out one that is far from it, since it may then jump between
  maxima from one sample to the next.

Each error is widened by Student's t for the few values that it rests on, so that 1.96 of them make a 95% interval.
An error that would not hold is stored as infinity. See "Standard errors" in docs/methods/inference.md.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..core.arrays import Array, Integers, Mask
from ..core.integrator import Integrator
from ..core.model import Model
from ..core.parallel import Pool, Purpose, random_stream
from ..stats.descriptive import spread
from ..stats.regression import jackknife_errors, with_intercept
from ..stats.sample import Sample
from .covariance.density import measure_distances
from .covariance.subspace import ObservedSubspace
from .fit_result import Fit
from .linear.linearised import linearise_model
from .linear.posterior import LinearPosterior
from .linear.refits import Refitter
from .parameters.kind import Key
from .parameters.lengths import OBSERVATION_SD
from .parameters.start import TEMPLATE
from .parameters.vector import Parameters

# The quantile at the upper end of a 95% interval.
_UPPER_QUANTILE = 0.975

# How many random halves are refitted. A judgement of cost; Student's t allows for their being so few.
_HALF_COUNT = 8

# The quasi-Newton steps of a refit. Thirty moved the error of a well-determined scale by under a tenth.
_REFIT_STEPS = 12

# The fewest units that can be resampled. A bound: each half then has two.
_FEWEST_UNITS = 4

# The largest error that is given for a scale, as a share of it. On real samples, wider intervals often failed,
# because other samples had their maximum elsewhere.
_LARGEST_SCALE_ERROR = 0.05

# The data must rule out a scale that is this many times as large, and one as many times as small. A judgement.
_RIVAL_SCALE_RATIO = 1.5

# The standard errors by which a rival's objective must be lower, for the rival to be ruled out. A judgement: two would
# favour the best start.
_DECISIVE_STANDARD_ERRORS = 3


def student_factor(degrees: int) -> float:
    """Return how many times wider a 95% interval is under Student's t than under the normal distribution.

    `degrees` is t's degrees of freedom. Without any, the factor is infinite.
    """
    if degrees <= 0:
        return np.inf
    return float(stdtrit(degrees, _UPPER_QUANTILE) / ndtri(_UPPER_QUANTILE))


def regression_errors(sample: Sample, units: Integers) -> Array:
    """Return `(1 + k, N, d)`: the standard errors of a sample's mean shape and of its k effects, by the jackknife.

    `units` numbers each shape's independent unit from 0, and each unit is left out in turn. The errors are widened by
    Student's t, and are infinite if there is only one unit.
    """
    errors = jackknife_errors(with_intercept(sample.x), sample.shapes, sample.weights, units)
    degrees_of_freedom = units.max()
    if not degrees_of_freedom:
        return infinite_error_like(errors)
    return errors * student_factor(degrees_of_freedom)


def infinite_error_like(error: Array) -> Array:
    """Return what is stored in the place of an error that would not hold: infinity, in the same shape."""
    return np.full(np.shape(error), np.inf)


def withhold_wide_scale_errors(errors: dict[Key, Array], model: Model) -> dict[Key, Array]:
    """Return a copy of the errors, with infinity for each of the model's scales whose error exceeds 5% of it.

    No interval holds for such a scale. The error of observation_sd then becomes infinite too, since that parameter
    takes up the detail that the layers leave.
    """
    unreliable_keys = []
    for key, error in errors.items():
        if key.name == "scale" and np.any(error > _LARGEST_SCALE_ERROR * key.value(model)):
            unreliable_keys.append(key)
    if unreliable_keys and OBSERVATION_SD in errors:
        unreliable_keys.append(OBSERVATION_SD)

    return errors | {key: infinite_error_like(errors[key]) for key in unreliable_keys}


def resampled_errors(
    fit: Fit, shapes: Array, units: Integers, prior_sd: float | None, seed: int, pool: Pool
) -> dict[Key, Array]:
    """Return the standard error of each parameter of a likelihood fit, from refits to random halves of its data.

    An error is the root mean square change of the parameter over the refits, widened by Student's t (Shao and Wu,
    1989). It stays that of the Fisher information where the refits give a smaller one. A poorly determined scale gets
    an infinite error, and with fewer than four units every parameter does.

    Parameters
    ----------
    fit
        A linear or an EM fit, with the maxima of its linearised model.
    shapes
        `(count, N, d)`: the shapes that it was fitted to.
    units
        `(count,)`: each shape's independent unit, numbered from 0. A unit's shapes stay together.
    prior_sd
        The width of the fit's prior on the amplitudes, or None for no prior.
    seed, pool
        The seed of the random halves, and the workers that refit them.
    """
    unit_count = units.max() + 1
    if unit_count < _FEWEST_UNITS:
        return {key: infinite_error_like(error) for key, error in fit.standard_errors.items()}

    parameters = Parameters(fit.model, fit.standard_errors.keys(), spread(shapes), prior_sd)
    parameters.set_floor(fit.floor)
    posterior = LinearPosterior(parameters, shapes.reshape(len(shapes), -1))
    resampling = _Resampling(posterior, units, fit)

    rng = random_stream(seed, Purpose.FOLDS, 1)
    halves = [_draw_half(rng, units) for _ in range(_HALF_COUNT)]
    refits = list(pool.on_this_machine().map(resampling.fit_to_half, halves, "resampling"))

    widening = student_factor(min(_HALF_COUNT, unit_count - 1))
    errors = {}
    for key, fisher_error in fit.standard_errors.items():
        deviations = np.array([key.value(refit) for refit in refits]) - key.value(fit.model)
        resampled_error = widening * np.sqrt(np.mean(deviations**2, axis=0))
        errors[key] = np.maximum(fisher_error, resampled_error)

    errors = withhold_wide_scale_errors(errors, fit.model)
    for key, error in errors.items():
        if key.name == "scale" and np.isfinite(error).all():
            relative_error = float(np.mean(error / key.value(fit.model)))
            if resampling.allows_another_scale(key, relative_error):
                errors[key] = infinite_error_like(error)
    return errors


def _draw_half(rng: np.random.Generator, units: Integers) -> Mask:
    """Mark the shapes that belong to a random half of the units."""
    rank_of_unit = rng.permutation(units.max() + 1)
    return rank_of_unit[units] % 2 == 1


def _first_order_drift(model: Model) -> Array:
    """Return `(N, d)`: how far the noise moves the mean shape, to first order. A linearised model has no drift."""
    linear = linearise_model(Integrator(model))
    drift = linear.mean - linear.endpoint
    drift_without_pose = ObservedSubspace.of_complete_shape(model).project(drift[:, None])
    return drift_without_pose.reshape(model.template.shape)


class _Resampling:
    """Test how firmly the data hold a fit, by refitting the linearised `posterior` from its highest maximum."""

    def __init__(self, posterior: LinearPosterior, units: Integers, fit: Fit) -> None:
        self.posterior = posterior
        self.units = units
        self.fit = fit
        self._refitter = Refitter(posterior, posterior.parameters.vector(fit.maxima[0]))
        self._fitted_drift = _first_order_drift(fit.model)

    def fit_to_half(self, in_half: Mask) -> Model:
        """Return the fitted model, changed as the linearised fit changes when it is given only the marked shapes.

        A flow's template lies short of the mean shape by the drift of its noise, so it changes with the noise too.
        """
        parameters = self.posterior.parameters
        y = self.posterior.y
        half_theta = self._refitter.refit(y[in_half], steps=_REFIT_STEPS, weight=len(y) / in_half.sum())
        change = half_theta - self._refitter.theta

        theta = parameters.vector(self.fit.model) + change
        model = parameters.model(np.clip(theta, parameters.lower, parameters.upper))
        if TEMPLATE not in parameters or model.has_momentum:
            return model
        return replace(model, template=model.template - _first_order_drift(model) + self._fitted_drift)

    def allows_another_scale(self, key: Key, relative_error: float) -> bool:
        """Tell whether a model with the scale `key` outside its interval is about as likely as the best one.

        The interval reaches twice the `relative_error` either way. A rival is ruled out only if its loss of objective,
        summed over the units, is several times the standard error of that sum (Vuong, 1989).
        """
        best = self.fit.maxima[0]
        best_objectives = self._objective_by_unit(best)

        for rival in self._rival_models(key):
            scale_ratio = np.mean(key.value(rival) / key.value(best))
            is_outside_interval = abs(np.log(scale_ratio)) > 2 * relative_error
            if not is_outside_interval:
                continue

            losses = best_objectives - self._objective_by_unit(rival)
            decisive_loss = _DECISIVE_STANDARD_ERRORS * losses.std(ddof=1) * np.sqrt(len(losses))
            if losses.sum() < decisive_loss:
                return True
        return False

    def _rival_models(self, key: Key) -> Iterator[Model]:
        """Yield the other maxima, and then the best models that have the scale `key` much larger and much smaller."""
        yield from self.fit.maxima[1:]

        parameters = self.posterior.parameters
        position = parameters.slices[key].start
        log_ratio = np.log(_RIVAL_SCALE_RATIO)
        for move in (log_ratio, -log_ratio):
            theta = self._refitter.profile(position, move, steps=2 * _REFIT_STEPS)
            yield parameters.model(theta)

    def _objective_by_unit(self, model: Model) -> Array:
        """Return each unit's log-likelihood under the linearised model, plus an equal share of the log prior."""
        linear = linearise_model(Integrator(model))
        log_likelihoods = measure_distances(
            self.posterior.y, linear.endpoint, linear.covariance, model.pose
        ).log_density()
        by_unit = np.bincount(self.units, weights=log_likelihoods)

        # The model gets its own parameters, since its layers may have other hosts than the fit's.
        fitted = self.posterior.parameters
        parameters = Parameters(model, fitted.slices.keys(), fitted.spread, fitted.prior_sd)
        penalty = parameters.penalty(parameters.vector(model))
        return np.asarray(by_unit - penalty / len(by_unit), float)
