"""Define what a guide needs of a linearised model. Arrays are (shape, row, bridge), and lists run over the steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ...core.arrays import Array
from ...core.integrator import Adjoint
from ...core.model import Rows
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace


class Conditioning(NamedTuple):
    """H[k] = sd^2 I + the sum of G G^T dt over the steps from k on is inverted within the observed subspace."""

    precision: Sequence[Any]  # H[k]^-1, which is zero in all the others
    log_det: Array  # Of H[0]


class Trace(NamedTuple):
    """Hold what a reverse pass through guided bridges leaves for the gradient in G. `filtered` has the symbols."""

    weight: Array  # (shapes,): the sum of the bridges' weights
    precision: Matrix  # H[0]^-1
    start: Array  # H[0]^-1 eta[0]
    start_bar: Array  # The same, weighted
    Z: list[Array]
    dW: list[Array]
    dW_bar: list[Array]
    pull: list[Array]
    pull_bar: list[Array]  # The gradient in r[k]


class Response(Protocol):
    """Say how what is seen responds to the state and to the noise: for each shape, or once for all of them."""

    @property
    def dt(self) -> Array: ...

    def take(self, shapes: Rows) -> "Response": ...

    def predict(self, k: int, x: Array) -> Array:
        """Return the mean of what is still to be seen, from states x at node k."""

    def carry_back(self, k: int, force: Array) -> Array:
        """Return Phi[k]^T force."""

    def push(self, k: int, dW: Array) -> Array:
        """Return G[k] dW."""

    def pull(self, k: int, force: Array) -> Array:
        """Return G[k]^T force."""

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning: ...

    def differentiate(self, adjoints: Sequence[Adjoint], trace: Trace) -> None:
        """Add the gradient that flows through the noise matrix in each step's G. Its place and Phi stay put."""
