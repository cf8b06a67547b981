"""Define the marginal distribution of series under the linear mixed model, at a cost that is linear in their visits.

A change of coordinates makes the error white and the wandering diagonal; another, of a subject's visits, makes the
Brownian kernel diagonal too. Woodbury's identity then adds the baseline and the slope, and the pose and the gaps as
effects of infinite variance. Arrays are (subject, visit, coordinate, column).
"""

from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ..covariance.density import Distances
from ..covariance.linalg import diagonal, whitening
from .changes import Changes
from .cohort import Batch
from .mixed_model import ComponentCovariances
from .trend import Trend


class MarginalGaussian:
    """Represent the distribution of a batch of series, with the random effects integrated out."""

    def __init__(self, batch: Batch, trend: Trend, structure: ComponentCovariances) -> None:
        self.batch = batch
        self.structure = structure
        self.axes = structure.diagonalised.axes
        (S, V) = batch.times.shape
        times = batch.times[..., None]
        found = structure.diagonalised
        self.carry = trend.carry(batch.times)
        self.levers = times - structure.pivot
        self.wander = np.minimum(times, times.mT) - np.minimum(times[:, :1], 0)  # (S, V, V)
        durations, self._turn = np.linalg.eigh(self.wander)
        self._durations = np.maximum(durations, 0)
        variances = 1 + self._durations[..., None] * found.wander
        self._scales = variances[..., None] ** -0.5

        self._carry = self._whitened(self.carry)
        unseen, used = batch.unseen()
        slope = self._scales * (self._turn.mT @ self.levers)[..., None] * (self.axes.T @ found.slope)
        parts = self._whitened(unseen), self._carry @ found.baseline, slope.reshape(S, V * trend.n, -1)
        columns = np.concatenate(parts, axis=-1)
        capacitance = columns.mT @ columns
        diagonal(capacitance)[:] += np.pad(
            ~used, [(0, 0), (0, columns.shape[-1] - used.shape[1])], constant_values=True
        )
        root, log_det = whitening(capacitance)
        self._lost = columns @ root.mT  # The whitened precision is the identity, less the outer product of these.
        self.log_det = log_det + V * found.log_det + np.log(variances).sum((1, 2))

    def _whitened(self, x: Array) -> Array:
        """Take x `(S, V, n, columns)` to `(S, V n, columns)`, in which the error and the wandering are white noise."""
        S, V, n, k = x.shape
        turned = (self._turn.mT @ (self.axes.T @ x).reshape(S, V, n * k)).reshape(x.shape)
        turned *= self._scales
        return turned.reshape(S, V * n, k)

    def solve(self, x: Array) -> Array:
        """Multiply x `(S, V, n, columns)` by the precision of what is seen."""
        white = self._whitened(x)
        (S, V, n, k) = x.shape
        scaled = self._scales * (white - self._lost @ (self._lost.mT @ white)).reshape(x.shape)
        return self.axes @ (self._turn @ scaled.reshape(S, V, n * k)).reshape(x.shape)

    def gram(self, x: Array) -> Array:
        """Sum x^T precision x over the subjects, for x `(S, V, n, columns)`."""
        return _gram(white := self._whitened(x)) - _gram(self._lost.mT @ white)

    def gram_of_scalars(self, x: Array) -> Array:
        """Do what `gram` does, for a design whose blocks are the numbers x `(S, V, k)` times the identity."""
        (S, V, k) = x.shape
        n = len(self.axes)
        turned = self._turn.mT @ x
        lost = (turned.mT @ (self._scales * self._lost.reshape(S, V, n, -1)).reshape(S, V, -1)).reshape(S, k, n, -1)
        result = -_gram((self.axes @ lost).reshape(S, k * n, -1).mT)
        variances = np.einsum("sva,svb,svi->abi", turned, turned, self._scales[..., 0] ** 2)
        return result + ((self.axes * variances[:, :, None]) @ self.axes.T).swapaxes(1, 2).reshape(result.shape)

    @cached_property
    def covariance(self) -> Array:
        """Return each series' covariance `(S, V n, V n)`, before anything is hidden."""
        (S, V, n, _) = self.carry.shape
        (baseline, *others) = self.structure.covariances
        carry = self.carry.reshape(S, V * n, n)
        kernels = np.array(np.broadcast_arrays(self.wander, self.levers * self.levers.mT, np.eye(V)))
        in_time = np.tensordot(kernels, np.array(others), (0, 0)).swapaxes(2, 3)
        return carry @ baseline @ carry.mT + in_time.reshape(S, V * n, V * n)

    def weighed(self, residuals: Array) -> tuple[Distances, Array]:
        """Return the distances, and the precision residuals `(S, V, n)`, given the residuals of all the rows."""
        gap = np.nan_to_num(residuals[self.batch.rows])
        forces = self.solve(gap[..., None])[..., 0]
        dimensions = self.batch.per_visit.dimensions.sum(1)
        return Distances(np.maximum(np.sum(forces * gap, axis=(1, 2)), 0), self.log_det, dimensions), forces

    def gradient(self, forces: Array) -> Array:
        """Return `(5, n, n)`: the gradient of the log-likelihood in each `Component`'s covariance.

        The last, times the slope's covariance, sums to that in the pivot. The `forces` are the precision residuals.
        """
        (S, V, n) = forces.shape
        turn = self._turn
        lost = self._scales * self._lost.reshape(S, V, n, -1)
        variances = self._scales[..., 0] ** 2
        # In the diagonal coordinates, forces forces^T - precision is excess excess^T - diag(variances).
        excess = np.concatenate([lost, (turn.mT @ forces @ self.structure.diagonalised.inverse.T)[..., None]], axis=-1)
        levers = (turn.mT @ self.levers)[..., 0]
        ones = turn.sum(1)
        levered, summed = ((x[:, None] @ excess.reshape(S, V, -1)).reshape(S, n, -1) for x in (levers, ones))
        across = (levered @ summed.mT).sum(0)
        each = excess @ excess.mT
        outers = [np.tensordot(self._durations, each, 2), (levered @ levered.mT).sum(0), each.sum((0, 1))]
        kernels = [self._durations, levers**2, np.ones((S, V)), -2 * levers * ones]
        bars = np.array([*outers, -across - across.T])
        diagonal(bars)[:] -= np.tensordot(np.array(kernels), variances, 2)
        carried = (forces.reshape(S, 1, -1) @ self.carry.reshape(S, V * n, n))[:, 0]
        baseline = _gram(carried) + _gram(self._lost.mT @ self._carry) - _gram(self._carry)
        return np.array([baseline, *(self.axes @ bars @ self.axes.T)]) / 2

    def information(self, forces: Array, changes: Changes, degrees: Array) -> Array:
        """Return the average information in the numbers that have these `changes`."""
        (S, V, n) = forces.shape
        levers = self.levers
        carried = forces.reshape(S, 1, -1) @ self.carry.reshape(S, V * n, n)
        in_time = self.wander, levers * levers.mT, np.eye(V), -levers - levers.mT
        spread = [carried, *(kernel @ forces for kernel in in_time)]
        # Each derivative of the joint covariance, times the precision residuals
        columns = [x.times(spread[x.component]) for x in changes]
        columns = [part if x.component else self.carry @ part for x, part in zip(changes, columns, strict=True)]
        pushed = np.concatenate([np.empty((S, V, n, 0)), *columns], axis=-1)
        along = (forces.reshape(S, 1, -1) @ pushed.reshape(S, V * n, pushed.shape[-1]))[:, 0]
        return (self.gram(pushed) - (along.T / degrees) @ along) / 2


def _gram(x: Array) -> Array:
    """Sum x^T x over all the axes but the last."""
    rows = x.reshape(np.prod(x.shape[:-1]), x.shape[-1])
    return rows.T @ rows
