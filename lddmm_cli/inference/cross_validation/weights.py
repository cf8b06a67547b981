"""The weights of the ingredients, and the tails, under which the left-out shapes are most likely."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool
from ..covariance.density import Distances, marginal_precision, seen_precision
from ..covariance.linalg import patterns
from ..covariance.matrices import inner, plus_outer, squared, trace, weighted_sum
from ..covariance.subspace import ObservedSubspace
from .components import Weights
from .folds import Fold

_WEIGHT_RANGE = 1e-3, 10.0  # Less does nothing, and more would undo the fit.
_MOST_ERROR = 100.0  # The observation noise may grow tenfold, since it starts at a floor.
TAILS_RANGE = 4.0, 1000.0  # With heavier tails a sample covariance does not settle; lighter are as good as none.
_FIRST_WEIGHT, _FIRST_TAILS = 0.3, 20.0
_LEVEL = 1e-3  # Nats a shape, for a factor of e or for a step: a gain that is as good as none
_PATIENCE = 3  # Steps


def best_weights(
    folds: Sequence[Fold], model: Model, held: Array, least_error: float, tails: float | None, pool: Pool = SERIAL
) -> tuple[Weights, float]:
    """Those that are NaN in `held`, and the `tails` if None. The weight of the error is `least_error` or more.

    Shapes that are smoother than the least error are taken as blurred up to it. Otherwise heavy tails would undo
    that floor, by a tiny factor for every shape on a model that is far too wide.
    """
    ranges = np.array([*[_WEIGHT_RANGE] * (len(held) - 1), (least_error, _MOST_ERROR), TAILS_RANGE])
    first = np.array([*[_FIRST_WEIGHT] * (len(held) - 1), 1.0, _FIRST_TAILS])
    best = _maximise(folds, model, np.append(held, np.inf), first, ranges, 0.0, pool)
    if tails != np.inf:
        blur = _shortfall(folds, model, best[:-1]) if model.observation_sd else 0.0
        best = _maximise(
            folds, model, np.append(held, tails or np.nan), np.append(best[:-1], first[-1]), ranges, blur, pool
        )
    return Weights.of(best[:-1]), float(best[-1])


def _seen(fold: Fold, model: Model, weights: Array) -> Iterator[tuple[Any, Array, Distances]]:
    """For each group of left-out shapes with the same gaps: its precision, forces and distances."""
    whole = ObservedSubspace.complete(model)
    precision, log_det = seen_precision(weighted_sum(weights, fold.covariances), whole)
    for present, rows in patterns(fold.left_out):
        seen, change = marginal_precision(precision, ~present)
        gap = np.nan_to_num(fold.left_out[rows] - fold.mean)
        force, p = gap @ seen, np.full(len(rows), whole.dimensions - np.sum(~present))
        yield seen, force, Distances(np.vecdot(force, gap), np.full(len(rows), log_det + change), p)


def log_likelihood(fold: Fold, model: Model, values: Array, blur: float = 0.0) -> tuple[float, Array]:
    """Of the left-out shapes, up to a constant, and its slopes in the logs of `values`: the weights, then the tails.

    Each distance gains what white noise of variance `blur` would add to it, on average.
    """
    weights, tails = values[:-1], values[-1]
    value, tails_slope, slopes = 0.0, 0.0, np.zeros(len(weights))
    for precision, force, found in _seen(fold, model, weights):
        found = found._replace(squared=found.squared + blur * trace(precision))
        value += found.log_density(tails).sum()
        tails_slope += found.tails_slope(tails).sum()
        trust = found.precision_factor(tails)
        slopes += inner(fold.covariances, plus_outer(-len(force) * precision, force.T, np.diag(trust)))
        if blur:
            slopes += blur * trust.sum() * inner(fold.covariances, squared(precision))
    return value, np.append(weights * slopes / 2, tails_slope)


def _shortfall(folds: Sequence[Fold], model: Model, weights: Array) -> float:
    """The variance of white noise that the shapes lack, for the Gaussian law to want no smaller error."""
    lacking, response = 0.0, 0.0
    for fold in folds:
        for precision, force, _ in _seen(fold, model, weights):
            lacking += len(force) * float(trace(precision)) - np.sum(force**2)
            response += len(force) * float(trace(squared(precision)))
    return max(lacking / response, 0.0)


def _maximise(
    folds: Sequence[Fold], model: Model, held: Array, first: Array, ranges: Array, blur: float, pool: Pool
) -> Array:
    free, values, count = np.isnan(held), held.copy(), sum(len(fold.left_out) for fold in folds)
    if not free.any():
        return values

    def cost(logs: Array) -> tuple[float, Array]:
        values[free] = np.exp(logs)
        work = partial(log_likelihood, model=model, values=values, blur=blur)
        parts, slopes = zip(*pool.nearby().map(work, folds), strict=True)
        return -sum(parts) / count, -np.sum(slopes, axis=0)[free] / count

    costs: list[float] = []

    def stop_if_level(intermediate_result: OptimizeResult) -> None:
        """In the place of the solver's own test, which is relative, where the cost depends on the units."""
        costs.append(intermediate_result.fun)
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _LEVEL * _PATIENCE:
            raise StopIteration

    bounds, options = np.log(ranges[free]), {"gtol": _LEVEL, "ftol": 0}
    best = minimize(cost, np.log(first[free]), jac=True, bounds=bounds, options=options, callback=stop_if_level)
    values[free] = np.exp(best.x)
    return values
