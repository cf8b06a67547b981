"""Find the weights of the variance components and the tails under which left-out shapes or subjects are most likely.

The covariance is C = sum_c weights[c] C_c, and the density is Student's with `tails` degrees of freedom, or Gaussian if
those are infinite. The weights are found by Newton's method with the average information (Gilmour, Thompson and Cullis,
1995), within bounds.

`bounds` is always `(2, weights)`: the lower limits, and then the upper. A weight whose two limits are equal is held.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import lsq_linear

from ...core.arrays import Array
from ...core.parallel import SERIAL, Pool
from ..covariance.density import Distances
from ..parameters.newton import backtrack

# The least and the most degrees of freedom. With heavier tails a sample covariance does not settle, and lighter ones
# are as good as none.
TAILS_RANGE = 4.0, 1000.0
# The degrees of freedom from which their search starts. A round number within that range.
_INITIAL_TAILS = 20.0
# A bound on the Newton steps. A round number, not tuned.
_MOST_ITERATIONS = 40
# A bound on the lengths that are tried for one step, each half the last. A round number, not tuned.
_MOST_HALVINGS = 5
# The search stops at a gain under so many nats in all. The weights are then within a third of a standard error of their
# best.
_TOTAL_TOLERANCE = 0.05
# It also stops at a gain under so many nats for each observed dimension: 0.003 nat for a shape of 100. A judgement.
_TOLERANCE_PER_DIMENSION = 3e-5
# A rough search stops at a gain that is so many times larger. A round number, not tuned.
_ROUGH_TOLERANCE_FACTOR = 20
# This share of each weight's own information is added to it, since the components are much alike. A round number.
_DAMPING = 1e-4
# A weight within this share of its range from a bound is kept off that bound only by rounding.
_BOUND_TOLERANCE = 1e-12


class Derivatives(NamedTuple):
    """A log-likelihood's derivatives in k numbers that change the covariance, such as the components' weights."""

    distances: Distances  # Of each shape or subject, from which the log-likelihood itself follows
    gradient: Array  # (k,)
    information: Array  # (k, k): stands for minus the Hessian. It is empty unless it was asked for.

    @classmethod
    def sum(cls, parts: Iterable["Derivatives"]) -> "Derivatives":
        """Combine the derivatives of independent data: join their distances in order, and add up the rest."""
        distances, gradients, informations = zip(*parts, strict=True)
        return cls(Distances.concatenate(distances), reduce(add, gradients), reduce(add, informations))


class Fold(Protocol):
    """A model with open weights, and some shapes or subjects that it has not seen."""

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        """Differentiate the left-out log-likelihood in the `weights`, with `tails` degrees of freedom."""


class BestWeights(NamedTuple):
    """The maximum of the left-out likelihood."""

    weights: Array  # (components,)
    tails: float  # The degrees of freedom, whether they were given or learned
    distances: Distances  # Of each left-out shape or subject under those weights, fold by fold


def average_information(a: Array, Ca: Array, PCa: Array, degrees: Array) -> Array:
    """Return `(k, k)`: the average of the observed and the expected information, which needs no trace.

    With the precision P, and the derivative C_i of the covariance in the i-th of k numbers,

        information_ij = 1/2 sum over the shapes of (a^T C_i P C_j a - (a^T C_i a) (a^T C_j a) / degrees).

    The first term is that of Gilmour, Thompson and Cullis (1995). The second is for Student's density, whose finite
    degrees of freedom leave the covariance's overall size vague.

    Parameters
    ----------
    a
        `(shapes, n)`: the precision residuals.
    Ca
        `(shapes, n, k)`: each C_i times a.
    PCa
        `(shapes, n, k)`: P times each C_i a.
    degrees
        `(shapes,)`: the degrees of freedom of the tails plus each shape's dimensions. Infinite for a Gaussian.
    """
    stacked = (a.size, Ca.shape[-1])
    gaussian_term = Ca.reshape(stacked).T @ PCa.reshape(stacked)

    aCa = (a[:, None] @ Ca)[:, 0]
    tails_term = (aCa.T / degrees) @ aCa
    return (gaussian_term - tails_term) / 2


def best_weights(
    folds: Sequence[Fold], weights: Array, bounds: Array, tails: float | None, pool: Pool = SERIAL, rough: bool = False
) -> BestWeights:
    """Maximise the log-likelihood of what the folds left out, over the weights and perhaps the tails.

    Each iteration chooses the tails for the present weights, and takes a bounded Newton step in the weights. Return
    the best weights, the tails, and the left-out distances there.

    Parameters
    ----------
    folds
        The folds, which all get the same weights.
    weights
        Where the search starts. They are first clipped to the bounds.
    bounds
        `(2, weights)`: the lower and the upper limits.
    tails
        The degrees of freedom to hold, or None to learn them.
    pool
        The workers that share the folds.
    rough
        Whether to stop early, since the answer need only start another search.
    """

    def evaluate(weights: Array, tails: float) -> tuple[float, Derivatives]:
        """Return the log-likelihood of all the folds, and its derivatives."""
        by_fold = pool.on_this_machine().map(lambda fold: fold.derivatives(weights, tails), folds)
        derivatives = Derivatives.sum(by_fold)
        return derivatives.distances.log_density(tails).sum(), derivatives

    weights = np.clip(weights, *bounds)
    current_tails = tails or _INITIAL_TAILS
    log_likelihood, derivatives = evaluate(weights, current_tails)

    tolerance = max(_TOTAL_TOLERANCE, _TOLERANCE_PER_DIMENSION * derivatives.distances.dimensions.sum())
    if rough:
        tolerance *= _ROUGH_TOLERANCE_FACTOR

    for _ in range(_MOST_ITERATIONS):
        step = _bounded_newton_step(derivatives, bounds - weights)
        expected_gain = derivatives.gradient @ step / 2

        if not tails:
            current_tails = derivatives.distances.best_tails(TAILS_RANGE)
        previous_log_likelihood = log_likelihood
        log_likelihood = derivatives.distances.log_density(current_tails).sum()
        change_by_tails = abs(log_likelihood - previous_log_likelihood)

        if expected_gain + change_by_tails < tolerance:
            break

        evaluate_weights = partial(evaluate, tails=current_tails)
        improvement = backtrack(evaluate_weights, weights, step, log_likelihood, halvings=_MOST_HALVINGS)
        if improvement:
            weights, gain, derivatives = improvement
            weights = _snap_to_bounds(weights, bounds)
            log_likelihood = log_likelihood + gain
        elif change_by_tails < tolerance:
            break
        else:
            # The step failed, but it was found for other tails. Differentiate again with the new ones.
            log_likelihood, derivatives = evaluate(weights, current_tails)

    return BestWeights(weights, current_tails, derivatives.distances)


def _bounded_newton_step(derivatives: Derivatives, step_bounds: Array) -> Array:
    """Return the step s that maximises gradient^T s - s^T information s / 2, within `step_bounds` `(2, weights)`.

    The step is in the weights themselves and not in their logarithms, so it can take one to nothing at once. With the
    information scaled to a unit diagonal, damped and factored as L L^T, this is bounded least squares: minimise
    |L^T s - L^-1 gradient|.
    """
    lower, upper = step_bounds
    curvatures = derivatives.information.diagonal()
    is_free = (upper > lower) & (curvatures > 0)

    step = np.zeros(len(is_free))
    if is_free.any():
        units = curvatures[is_free] ** -0.5
        scaled_information = derivatives.information[np.ix_(is_free, is_free)] * np.outer(units, units)
        scaled_gradient = units * derivatives.gradient[is_free]
        scaled_bounds = tuple(step_bounds[:, is_free] / units)

        L = np.linalg.cholesky(scaled_information + _DAMPING * np.eye(len(units)))
        solution = lsq_linear(L.T, np.linalg.solve(L, scaled_gradient), bounds=scaled_bounds, method="bvls")
        step[is_free] = units * solution.x
    return np.clip(step, lower, upper)


def _snap_to_bounds(weights: Array, bounds: Array) -> Array:
    """Return the weights, with each put exactly on its bound if only rounding keeps it off."""
    lower, upper = bounds
    at_lower, at_upper = np.abs(weights - bounds) <= _BOUND_TOLERANCE * (upper - lower)
    return np.select([at_lower, at_upper], [lower, upper], weights)
