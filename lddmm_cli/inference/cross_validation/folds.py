"""Linearised models that have each not seen some of the shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.model import Array, Mask
from ...core.parallel import Purpose, stream
from ...shapes.sample import Sample
from ..linear.fit import fit_gaussian
from ..linear.linearised import linearised
from ..linear.sensitivity import sensitivity
from ..parameters.vector import Parameters
from .components import VarianceComponents

FOLDS = 10
_REFIT_STEPS = 3  # Of Fisher scoring: from the fit to all the shapes, enough to forget a tenth of them.


@dataclass(frozen=True)
class Fold:
    mean: Array  # (n,)
    covariances: Sequence[Any]  # One for each weight
    left_out: Array  # (shapes, n): less these effects
    effects: Array  # (k, N, d)


def assign_folds(subjects: np.ndarray, seed: int) -> np.ndarray:
    """A subject's shapes stay together."""
    return stream(seed, Purpose.FOLDS).permutation(subjects.max() + 1)[subjects] % FOLDS


class Refits:
    """How a fit of `parameters` to a sample would have changed without some of its shapes.

    The change is that of the linearised fit, which stands in for the nonlinear one.
    """

    def __init__(self, parameters: Parameters, sample: Sample, most_modes: int) -> None:
        self.parameters, self.sample, self.most_modes = parameters, sample, most_modes
        self.fitted = parameters.vector(parameters.base)
        self.linear = fit_gaussian(parameters, self.fitted, sample.adjusted.reshape(len(sample.shapes), -1))
        self.information = sensitivity(parameters, self.linear).information()

    def mean(self, theta: Array) -> Array:
        return linearised(self.parameters.integrator(theta)).endpoint

    def fold(self, left_out: Mask) -> Fold:
        effects = self.sample.take(~left_out).regressed().effects
        y = replace(self.sample, effects=effects).adjusted.reshape(len(left_out), -1)
        parameters, kept = self.parameters, y[~left_out]
        theta = fit_gaussian(parameters, self.linear, kept, _REFIT_STEPS, self.information)
        model = parameters.model(np.clip(self.fitted + theta - self.linear, parameters.lower, parameters.upper))
        mean = self.mean(theta)
        return Fold(mean, VarianceComponents(model, kept - mean, self.most_modes).covariances(), y[left_out], effects)
