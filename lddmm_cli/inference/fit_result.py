"""Define what every estimator returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..core.arrays import Array
from ..core.model import Model
from .parameters.kind import Key


class FitTrace(NamedTuple):
    """Hold a value for each iteration.

    Moments have the cost, a linear fit the log-likelihood, and EM that and the rest.
    """

    cost: Array | None = None
    log_likelihood: Array | None = None
    log_likelihood_se: Array | None = None
    ess: Array | None = None
    distance: Array | None = None
    monte_carlo_error: Array | None = None
    objective: Array | None = None
    rise: Array | None = None

    @property
    def iterations(self) -> int:
        return max(len(column) for column in self if column is not None)


@dataclass(frozen=True)
class Fit:
    model: Model
    converged: bool
    steps: int
    floor: float  # Of an estimated observation_sd
    standard_errors: dict[Key, Array]
    trace: FitTrace
    # The maxima that the linearised model reached from its several starts, the highest first
    maxima: Sequence[Model] = field(default=(), kw_only=True)
