"""Find the weights of the variance components and the tails under which left-out shapes or subjects are most likely.

They are found by Newton's method with the average information (Gilmour, Thompson and Cullis, 1995), within bounds.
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

TAILS_RANGE = 4.0, 1000.0  # With heavier tails a sample covariance does not settle; lighter are as good as none.
_FIRST_TAILS = 20.0
_ITERATIONS = 40
_HALVINGS = 5
_NO_GAIN = 0.05  # Nats in all: the weights are then within a third of a standard error of their best.
_NO_GAIN_EACH = 3e-5  # Or so many for each dimension: 0.003 nat for a shape of 100
_ROUGH = 20
_DAMPING = 1e-4  # Of a weight's own information, since components are much alike


class Derivatives(NamedTuple):
    """Hold a log-likelihood's derivatives, in some numbers that change the covariance."""

    distances: Distances
    gradient: Array
    information: Array  # Empty, unless it was asked for

    @classmethod
    def sum(cls, parts: Iterable["Derivatives"]) -> "Derivatives":
        distances, gradients, informations = zip(*parts, strict=True)
        return cls(Distances.join(distances), reduce(add, gradients), reduce(add, informations))


class Fold(Protocol):
    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        """Differentiate the log-likelihood of what was left out."""


def average_information(weighed: Array, pushed: Array, solved: Array, degrees: Array) -> Array:
    """Average the observed and the expected information, which needs no trace.

    `weighed` `(units, n)` are the precision residuals, `pushed` `(units, n, k)` each derivative of the covariance
    times those, and `solved` the precision times that. Finite `degrees` of freedom leave the overall size vague.
    """
    along = (weighed[:, None] @ pushed)[:, 0]
    flat = (weighed.size, pushed.shape[-1])
    return (pushed.reshape(flat).T @ solved.reshape(flat) - (along.T / degrees) @ along) / 2


def best_weights(
    folds: Sequence[Fold], weights: Array, bounds: Array, tails: float | None, pool: Pool = SERIAL, rough: bool = False
) -> tuple[Array, float, Distances]:
    """Climb from these weights, within `bounds` `(2, weights)`. The `tails` are chosen too, if None.

    A `rough` answer need only start another search.
    """

    def evaluate(weights: Array, tails: float) -> tuple[float, Derivatives]:
        found = Derivatives.sum(pool.nearby().map(lambda fold: fold.derivatives(weights, tails), folds))
        return found.distances.log_density(tails).sum(), found

    weights = np.clip(weights, *bounds)
    degrees = tails or _FIRST_TAILS
    value, found = evaluate(weights, degrees)
    enough = max(_NO_GAIN, _NO_GAIN_EACH * found.distances.dimensions.sum()) * (_ROUGH if rough else 1)
    for _ in range(_ITERATIONS):
        step = _newton(found, bounds - weights)
        degrees = tails or found.distances.best_tails(TAILS_RANGE)
        before = value
        value = found.distances.log_density(degrees).sum()
        if found.gradient @ step / 2 + abs(value - before) < enough:
            break
        if better := backtrack(partial(evaluate, tails=degrees), weights, step, value, halvings=_HALVINGS):
            weights, gain, found = better
            weights = _snapped(weights, bounds)
            value = value + gain
        elif abs(value - before) < enough:
            break
        else:  # The step was for other tails.
            value, found = evaluate(weights, degrees)
    return weights, degrees, found.distances


def _newton(found: Derivatives, room: Array) -> Array:
    """Return the best step within `room` `(2, values)`.

    In the weights themselves, it can take one to nothing at once.
    """
    free = (room[1] > room[0]) & (found.information.diagonal() > 0)
    unit = found.information.diagonal()[free] ** -0.5
    step = np.zeros(len(free))
    if free.any():
        scaled = found.information[np.ix_(free, free)] * np.outer(unit, unit)
        root = np.linalg.cholesky(scaled + _DAMPING * np.eye(len(unit)))
        goal = np.linalg.solve(root, unit * found.gradient[free])
        step[free] = unit * lsq_linear(root.T, goal, tuple(room[:, free] / unit), "bvls").x
    return np.clip(step, *room)


def _snapped(values: Array, bounds: Array) -> Array:
    """Put a weight on its bound, if only rounding keeps it off."""
    near = np.abs(values - bounds) <= 1e-12 * (bounds[1] - bounds[0])
    return np.select(list(near), list(bounds), values)
