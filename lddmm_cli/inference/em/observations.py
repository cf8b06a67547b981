"""What EM needs to know of its data, whether they are single shapes or series."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.model import Array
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
        """An entry for each independent shape or series."""

    def factory(self, theta: Array, steps: int) -> ProposalFactory: ...

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """In all the data, under a linear model. A `rough` one need only serve for a step."""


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
        """With momentum, where the path runs shapes the covariance, and so the covariance tells of the path."""
        integrator = self.parameters.integrator(theta)
        return sensitivity(self.parameters, theta, with_path=integrator.moving and integrator.n <= _MOST_DIFFERENCED)
