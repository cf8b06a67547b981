"""Linearised models that have each not seen some of the shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.model import Array, Mask
from ...core.parallel import Purpose, stream
from ..linear.fit import fit_gaussian
from ..linear.linearised import linearised
from ..linear.sensitivity import sensitivity
from ..parameters.vector import Parameters
from .ingredients import Ingredients

FOLDS = 10
_REFIT_STEPS = 3  # Of Fisher scoring: from the fit to all the shapes, enough to forget a tenth of them.


@dataclass(frozen=True)
class Fold:
    mean: Array  # (n,)
    covariances: Sequence[Any]  # One for each weight
    left_out: Array  # (shapes, n)


def assign_folds(count: int, seed: int) -> np.ndarray:
    return stream(seed, Purpose.FOLDS).permutation(count) % FOLDS


class Refits:
    """How a fit of `parameters` to shapes y `(shapes, n)` would have changed without some of them.

    The change is that of the linearised fit, which stands in for the nonlinear one.
    """

    def __init__(self, parameters: Parameters, y: Array, most_modes: int) -> None:
        self.parameters, self.y, self.most_modes = parameters, y, most_modes
        self.fitted = parameters.vector(parameters.base)
        self.linear = fit_gaussian(parameters, self.fitted, y)
        self.information = sensitivity(parameters, self.linear).information()

    def mean(self, theta: Array) -> Array:
        return linearised(self.parameters.integrator(theta)).endpoint

    def fold(self, left_out: Mask) -> Fold:
        parameters, kept = self.parameters, self.y[~left_out]
        theta = fit_gaussian(parameters, self.linear, kept, _REFIT_STEPS, self.information)
        model = parameters.model(np.clip(self.fitted + theta - self.linear, parameters.lower, parameters.upper))
        mean = self.mean(theta)
        return Fold(mean, Ingredients(model, kept - mean, self.most_modes).covariances(), self.y[left_out])
