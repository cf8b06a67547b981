"""Define what EM needs to know of its data, whether they are single shapes or series."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array
from ...core.route import Route, bridge_steps
from ..bridges.proposals import ProposalFactory, ProposalFamily
from ..covariance.matrices import BlockPlusLowRank
from ..linear.sensitivity import Sensitivity, sensitivity
from ..parameters.vector import Parameters

_MOST_DIFFERENCED = 64  # Coordinates, up to which a cost of n^4 is bearable.


class Observations(Protocol):
    @property
    def parameters(self) -> Parameters: ...

    @property
    def y(self) -> np.ndarray:
        """Return an entry for each independent shape or series."""

    def factory(self, theta: Array, steps: int) -> ProposalFactory: ...

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """Return the Fisher information of all the data under a linear model. A `rough` one need only serve a step."""


@dataclass(frozen=True)
class Shapes:
    parameters: Parameters
    y: Array  # (shapes, n)

    def factory(self, theta: Array, steps: int) -> ProposalFamily:
        return ProposalFamily(Route(self.parameters.integrator(theta), bridge_steps(self.parameters.base.time, steps)))

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """A rough one overlooks the gaps."""
        found = self._sensitivity(theta)
        return len(self.y) * found.information() if rough else found.total_information(self.y)

    def _sensitivity(self, theta: Array) -> Sensitivity:
        """Momentum makes the covariance depend on the path, so that it holds information about the start too."""
        integrator = self.parameters.integrator(theta)
        return sensitivity(self.parameters, theta, with_path=integrator.moving and integrator.n <= _MOST_DIFFERENCED)
