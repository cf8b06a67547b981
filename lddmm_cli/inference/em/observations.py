"""Define what EM needs to know of its data, whether they are single shapes or series.

`ShapeObservations` supplies that for single shapes. Its counterpart for series is in `longitudinal/`.
"""

from dataclasses import dataclass
from typing import Protocol

from ...core.arrays import Array
from ...core.route import Route, bridge_steps
from ..bridges.proposals import ObservedUnits, ProposalFactory, ProposalFamily
from ..covariance.matrices import BlockPlusLowRank
from ..linear.sensitivity import Sensitivity, sensitivity
from ..parameters.vector import Parameters

# The most coordinates n for which the information allows for the covariance's dependence on the path. That costs n^4,
# which is bearable up to here. A round number, not tuned.
_MAX_COORDINATES_WITH_PATH = 64


class Observations(Protocol):
    """Represent the data of an EM run, with the parameters that are fitted to them."""

    @property
    def parameters(self) -> Parameters:
        """Return the estimated parameters, which turn a vector theta `(P,)` into a model."""

    @property
    def y(self) -> ObservedUnits:
        """Return the data, with an entry for each independent shape or series."""

    def factory(self, theta: Array, steps: int) -> ProposalFactory:
        """Return the proposals of the model at theta, for bridges of so many time `steps`."""

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """Return the Fisher information `(P, P)` of all the data at theta, under a linearised model.

        With `rough`, it may be a cheaper approximation, which is good enough for a Newton step but not for standard
        errors.
        """


@dataclass(frozen=True)
class ShapeObservations:
    """Represent independent shapes as the `Observations` of an EM run."""

    parameters: Parameters  # The estimated parameters
    y: Array  # (shapes, n): the flattened shapes, which are NaN where missing

    def factory(self, theta: Array, steps: int) -> ProposalFamily:
        """Return the proposals of the model at theta, for bridges of so many time `steps`."""
        integrator = self.parameters.integrator(theta)
        dt = bridge_steps(self.parameters.base.time, steps)
        return ProposalFamily(Route(integrator, dt))

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """Return the Fisher information `(P, P)` of all the shapes at theta, under the linearised model.

        With `rough`, every shape counts as complete, even if some of its landmarks are missing.
        """
        derivatives = self._sensitivity(theta)
        if rough:
            return len(self.y) * derivatives.information()
        return derivatives.total_information(self.y)

    def _sensitivity(self, theta: Array) -> Sensitivity:
        """Return the derivatives of the linearised model's mean and covariance in the parameters.

        Momentum makes the covariance depend on the path, so that it holds information about the start too.
        """
        integrator = self.parameters.integrator(theta)
        with_path = integrator.carries_momentum and integrator.n <= _MAX_COORDINATES_WITH_PATH
        return sensitivity(self.parameters, theta, with_path=with_path)
