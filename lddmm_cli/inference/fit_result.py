"""Define what every estimator of the layers returns: the fitted model, its standard errors, and how the search went."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..core.arrays import Array
from ..core.model import Model
from .parameters.kind import Key


class FitTrace(NamedTuple):
    """Hold the progress of a fit, as columns `(iterations,)`. A column that an estimator does not have is None.

    A fit of moments has only the cost, and a linear fit only the log-likelihood. EM has everything but the cost.
    Results store the columns under these same names.
    """

    cost: Array | None = None  # The least cost so far
    log_likelihood: Array | None = None  # The mean over the shapes, or over the subjects of series
    log_likelihood_se: Array | None = None  # The Monte Carlo error of that mean
    ess: Array | None = None  # The median effective sample size of a shape's bridges
    distance: Array | None = None  # From the averaged iterates to their Newton target, in standard errors
    monte_carlo_error: Array | None = None  # Of that target, in standard errors
    objective: Array | None = None  # The log-likelihood of all the data, plus the log prior
    rise: Array | None = None  # The nats that the objective gains in an iteration

    @property
    def iterations(self) -> int:
        """Return the number of recorded iterations, which is the length of the longest column."""
        return max(len(column) for column in self if column is not None)


@dataclass(frozen=True)
class Fit:
    """Hold the outcome of fitting a model's layers, before any modes or tails are added."""

    model: Model
    converged: bool
    steps: int  # The number of time steps with which the model was integrated
    floor: float  # The least value that an estimated observation_sd could take
    # For each estimated parameter, in its own units and shape. An infinite error marks a poorly determined value.
    standard_errors: dict[Key, Array]
    trace: FitTrace
    # The maxima that the linearised model reached from its several starts, the highest first
    maxima: Sequence[Model] = field(default=(), kw_only=True)
