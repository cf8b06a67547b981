"""Define what the guide of a bridge needs from a linearised model.

A path has K steps of lengths dt, and node k is the state before step k. What is seen of the path is a shape at its
end, or a subject's shapes at its visits. In a linearised model, the part that is still to be seen from node k is

    offset[k] + Phi[k] x + sum over j >= k of G[j] dW[j],

where x is the state at that node and dW[j] is the noise of step j. Observed with errors of standard deviation sd, that
part has the covariance

    H[k] = sd^2 I + sum over j >= k of G[j] G[j]^T dt[j].

Arrays have the axes (shape, row, bridge), and lists run over the steps. A name that ends in _bar is the gradient, in
that quantity, of the weighted sum of the bridges' log weights.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ...core.arrays import Array
from ...core.integrator import Adjoint
from ...core.model import Rows
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace


class Conditioning(NamedTuple):
    """Hold the inverse of the covariance H[k] for every step, within the observed subspace."""

    # H[k]^-1, which is zero in every direction that is not observed. The first is a `Matrix`. The later ones may be
    # anything that can be applied with @ and, where each shape has its own, be indexed by shape.
    precision: Sequence[Any]
    # (shapes,), or (1,) if one serves all the shapes: the log determinant of H[0]
    log_det: Array


class ReversePassRecord(NamedTuple):
    """Hold what a reverse pass through guided bridges leaves for the gradient in the noise matrices G.

    `bridges.filtered` derives the symbols. In short, r[k] is the residual at step k, and eta[k] is what the unguided
    noise from that step on would still add to what is seen.
    """

    weight: Array  # (shapes,): the sum of the bridges' weights
    precision: Matrix  # H[0]^-1
    start: Array  # (shapes, n, bridges): H[0]^-1 eta[0]
    start_bar: Array  # The same, times each bridge's weight over its factor
    Z: list[Array]  # (shapes, m, bridges): the unguided increments
    dW: list[Array]  # (shapes, m, bridges): the guided increments, Z + dt G^T pull
    dW_bar: list[Array]  # The gradient in dW[k]
    pull: list[Array]  # (shapes, n, bridges): H[k]^-1 (r[k] - eta[k])
    pull_bar: list[Array]  # The gradient in r[k]


class Response(Protocol):
    """Say how what is seen of a path responds to the state and to the noise: for each shape, or once for them all."""

    @property
    def dt(self) -> Array:
        """Return `(K,)`: the lengths of the steps."""

    def take(self, shapes: Rows) -> "Response":
        """Return the response of only the shapes in these rows."""

    def predict(self, k: int, x: Array) -> Array:
        """Return the mean of what is still to be seen, offset[k] + Phi[k] x, from the states x at node k."""

    def carry_back(self, k: int, force: Array) -> Array:
        """Return Phi[k]^T force, which turns a gradient in what is seen into one in the state at node k."""

    def push(self, k: int, dW: Array) -> Array:
        """Return G[k] dW, which is how far the noise dW at step k moves what is seen."""

    def pull(self, k: int, force: Array) -> Array:
        """Return G[k]^T force, which turns a gradient in what is seen into one in the noise of step k."""

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        """Invert every step's covariance H[k] within the observed subspace, for errors of standard deviation `sd`."""

    def differentiate(self, adjoints: Sequence[Adjoint], trace: ReversePassRecord) -> None:
        """Add to each step's adjoint the gradient that flows through the noise matrix S in G = Phi S.

        Phi, and the place at which S is evaluated, are held still.
        """
