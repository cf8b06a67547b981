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
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Model
from ..core.parallel import Pool, Purpose, stream
from ..stats.descriptive import spread
from ..stats.regression import jackknife_errors, with_intercept
from ..stats.sample import Sample
from .covariance.density import distances
from .covariance.subspace import ObservedSubspace
from .fit_result import Fit
from .linear.linearised import linearised
from .linear.posterior import LinearPosterior
from .linear.refits import Refitter
from .parameters.kind import Key
from .parameters.lengths import OBSERVATION_SD
from .parameters.start import TEMPLATE
from .parameters.vector import Parameters

_HALVES = 8
_STEPS = 12  # Of a refit. Thirty moved the error of a well-determined scale by under a tenth.
_FEWEST_UNITS = 4
# The largest error that is given for a scale, as a share of it. On real samples, wider intervals often failed,
# because other samples had their maximum elsewhere.
_WIDEST = 0.05
_FAR = 1.5  # The data must rule out a scale that is this many times as large, and one as many times as small.
_SURE = 3  # Standard errors, by which a rival's objective must be lower. Two would favour the best start.


def student_factor(degrees: int) -> float:
    """Return how much wider a 95% interval is under Student's t than under the normal distribution."""
    return float(stdtrit(degrees, 0.975) / ndtri(0.975)) if degrees > 0 else np.inf


def regression_errors(sample: Sample, units: np.ndarray) -> Array:
    """Return `(1 + k, N, d)`: the errors of the mean shape and of the effects, from leaving out each unit in turn."""
    errors = jackknife_errors(with_intercept(sample.x), sample.shapes, sample.weights, units)
    return errors * student_factor(units.max()) if units.max() else no_error_bar(errors)


def no_error_bar(error: Array) -> Array:
    """Return what is stored in the place of an error that would not hold: infinity, in the same shape."""
    return np.full(np.shape(error), np.inf)


def without_wide_scales(errors: dict[Key, Array], model: Model) -> dict[Key, Array]:
    """Make infinite the error of each scale that is known too poorly for an interval to hold.

    The error of observation_sd then becomes infinite too, since that parameter takes up the detail that layers leave.
    """
    wide = [key for key in errors if key.name == "scale" and np.any(errors[key] > _WIDEST * key.value(model))]
    if wide and OBSERVATION_SD in errors:
        wide.append(OBSERVATION_SD)
    return errors | {key: no_error_bar(errors[key]) for key in wide}


def resampled_errors(
    fit: Fit, shapes: Array, units: np.ndarray, prior_sd: float | None, seed: int, pool: Pool
) -> dict[Key, Array]:
    """Return the errors of a likelihood fit to shapes `(n, N, d)`, from refits to halves of their `units` `(n,)`.

    An error stays that of the Fisher information where the refits give a smaller one.
    """
    if units.max() + 1 < _FEWEST_UNITS:
        return {key: no_error_bar(error) for key, error in fit.standard_errors.items()}
    parameters = Parameters(fit.model, fit.standard_errors, spread(shapes), prior_sd)
    parameters.set_floor(fit.floor)
    resampling = _Resampling(LinearPosterior(parameters, shapes.reshape(len(shapes), -1)), units, fit)
    rng = stream(seed, Purpose.FOLDS, 1)
    halves = [rng.permutation(units.max() + 1)[units] % 2 == 1 for _ in range(_HALVES)]
    models = list(pool.nearby().map(resampling.fit_to_half, halves, "resampling"))
    factor = student_factor(min(_HALVES, units.max()))
    errors = {}
    for key, error in fit.standard_errors.items():
        deviations = np.array([key.value(model) for model in models]) - key.value(fit.model)
        errors[key] = np.maximum(error, factor * np.sqrt(np.mean(deviations**2, axis=0)))
    errors = without_wide_scales(errors, fit.model)
    for key, error in errors.items():
        if key.name == "scale" and np.isfinite(error).all():
            relative_error = float(np.mean(error / key.value(fit.model)))
            if resampling.allows_another_scale(key, relative_error):
                errors[key] = no_error_bar(error)
    return errors


def _drift(model: Model) -> Array:
    """Return `(N, d)`: how far the noise moves the mean shape, to first order. A linearised model has no drift."""
    linear = linearised(Integrator(model))
    shift = ObservedSubspace.complete(model).project((linear.mean - linear.endpoint)[:, None])
    return shift.reshape(model.template.shape)


class _Resampling:
    """Hold a fit, and the linearised posterior about whose highest maximum it is tried again."""

    def __init__(self, posterior: LinearPosterior, units: np.ndarray, fit: Fit) -> None:
        self.posterior = posterior
        self.units = units
        self.fit = fit
        self._refitter = Refitter(posterior, posterior.parameters.vector(fit.maxima[0]))
        self._drift = _drift(fit.model)

    def fit_to_half(self, half: np.ndarray) -> Model:
        """Return the fitted model, changed as the linearised fit is when it is given only these rows.

        A flow's template lies short of the mean shape by the drift of its noise, so it changes with the noise too.
        """
        parameters = self.posterior.parameters
        y = self.posterior.y
        change = self._refitter.refit(y[half], _STEPS, weight=len(y) / half.sum()) - self._refitter.theta
        theta = parameters.vector(self.fit.model) + change
        model = parameters.model(np.clip(theta, parameters.lower, parameters.upper))
        if TEMPLATE not in parameters or model.moving:
            return model
        return replace(model, template=model.template - _drift(model) + self._drift)

    def allows_another_scale(self, key: Key, relative_error: float) -> bool:
        """Tell whether a model with this scale outside its interval is about as likely as the best (Vuong, 1989)."""
        best = self.fit.maxima[0]
        best_terms = self._objective_by_unit(best)
        for rival in self._rivals(key):
            if abs(np.log(np.mean(key.value(rival) / key.value(best)))) > 2 * relative_error:
                losses = best_terms - self._objective_by_unit(rival)
                if losses.sum() < _SURE * losses.std(ddof=1) * np.sqrt(len(losses)):
                    return True
        return False

    def _rivals(self, key: Key) -> Iterator[Model]:
        """Yield the other maxima, and the best models that have this scale much larger and much smaller."""
        yield from self.fit.maxima[1:]
        parameters = self.posterior.parameters
        for move in np.log(_FAR), -np.log(_FAR):
            yield parameters.model(self._refitter.profile(parameters.slices[key].start, move, 2 * _STEPS))

    def _objective_by_unit(self, model: Model) -> Array:
        """Return each unit's log-likelihood under the linearised model, plus an equal share of the log prior."""
        given = self.posterior.parameters
        own = Parameters(model, given.slices, given.spread, given.prior_sd)  # Its layers may have other hosts.
        linear = linearised(Integrator(model))
        log_likelihoods = distances(self.posterior.y, linear.endpoint, linear.covariance, model.pose).log_density()
        terms = np.bincount(self.units, log_likelihoods)
        return np.asarray(terms - own.penalty(own.vector(model)) / len(terms), float)
