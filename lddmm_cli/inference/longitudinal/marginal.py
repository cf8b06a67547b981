"""Compute the marginal distribution of series under the linear mixed model, at a cost that is linear in their visits.

A batch has S subjects, with V visits of n coordinates each. Arrays are (subject, visit, coordinate, column). For one
subject, r is the residual of its stacked visits and C their covariance, which `mixed_model` defines. P is the precision
of what is observed: the inverse of C, with the poses and the gaps integrated out. The vector f = P r is called the
precision residual.

P is never formed. A change of coordinates makes the error white and the wandering diagonal. Another, among a subject's
visits, makes the Brownian kernel diagonal too. These two and a scaling make the whitening W, under which error plus
wandering is white noise. Woodbury's identity then adds the baseline and the slope, and the poses and the gaps as
effects of infinite variance:

    P = W^T (I - L L^T) W,    L L^T = Z (D + Z^T Z)^-1 Z^T.

The columns of Z are the whitened directions of those effects. D is diagonal and holds their prior precisions, which are
0 for a pose or a gap, and 1 for the others.
"""

from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ..covariance.density import Distances
from ..covariance.linalg import diagonal_view, inverse_cholesky
from .changes import Changes
from .cohort import SubjectBatch
from .mixed_model import Component, ComponentCovariances
from .trend import Trend


class MarginalGaussian:
    """The Gaussian distribution of a batch of series about the trend, with the random effects integrated out.

    Attributes
    ----------
    axes : (n, n)
        The coordinates in which the error is white and the wandering diagonal.
    baseline_jacobians : (S, V, n, n)
        A(t) at each visit: how the shape there responds to the baseline shape.
    levers : (S, V, 1)
        t - pivot at each visit, by which the subject's slope is multiplied.
    brownian_kernel : (S, V, V)
        The Brownian kernel: for how long the subject has wandered by the earlier of two visits.
    log_det : (S,)
        The log determinant of the covariance of what is observed.
    """

    def __init__(self, batch: SubjectBatch, trend: Trend, structure: ComponentCovariances) -> None:
        V = batch.times.shape[1]
        times = batch.times[..., None]
        wander_start = np.minimum(times[:, :1], 0)

        self.batch = batch
        self.structure = structure
        self.axes = structure.diagonal_form.axes
        self.baseline_jacobians = trend.baseline_jacobian(batch.times)
        self.levers = times - structure.pivot
        self.brownian_kernel = np.minimum(times, times.mT) - wander_start

        # The eigenvalues (S, V) and eigenvectors (S, V, V) of the Brownian kernel complete the whitening W.
        durations, self._visit_rotation = np.linalg.eigh(self.brownian_kernel)
        self._durations = np.maximum(durations, 0)
        variances = 1 + self._durations[..., None] * structure.diagonal_form.wander_variances
        self._inverse_sds = variances[..., None] ** -0.5  # (S, V, n, 1)
        self._white_carry = self._whiten(self.baseline_jacobians)

        self._correction, capacitance_log_det = self._woodbury_correction()
        self.log_det = (
            capacitance_log_det + V * structure.diagonal_form.error_log_det + np.log(variances).sum(axis=(1, 2))
        )

    def _whiten(self, x: Array) -> Array:
        """Return W x as `(S, V n, columns)`, for x `(S, V, n, columns)`."""
        S, V, n, k = x.shape
        white = self._visit_rotation.mT @ (self.axes.T @ x).reshape(S, V, n * k)
        white = white.reshape(x.shape)
        white *= self._inverse_sds
        return white.reshape(S, V * n, k)

    def _woodbury_correction(self) -> tuple[Array, Array]:
        """Return L `(S, V n, effects)`, and the log determinant `(S,)` of the capacitance matrix D + Z^T Z."""
        S, V, n, _ = self.baseline_jacobians.shape
        form = self.structure.diagonal_form
        unobserved, is_direction = self.batch.unobserved_directions()

        rotated_levers = self._visit_rotation.mT @ self.levers
        white_slope = self._inverse_sds * rotated_levers[..., None] * (self.axes.T @ form.slope_root)
        white_baseline = self._white_carry @ form.baseline_root
        Z = np.concatenate([self._whiten(unobserved), white_baseline, white_slope.reshape(S, V * n, -1)], axis=-1)

        # A column that is only padding gets a prior precision of 1 too, with which it changes nothing.
        prior_precisions = np.ones((S, Z.shape[-1]))
        prior_precisions[:, : is_direction.shape[1]] = ~is_direction
        capacitance = Z.mT @ Z
        diagonal_view(capacitance)[:] += prior_precisions

        inverse_root, log_det = inverse_cholesky(capacitance)
        return Z @ inverse_root.mT, log_det

    def solve(self, x: Array) -> Array:
        """Return P x, where P is the precision of what is observed. Both x and the result are `(S, V, n, columns)`."""
        S, V, n, k = x.shape
        L = self._correction
        white = self._whiten(x)
        white = white - L @ (L.mT @ white)

        # Apply the transpose of the whitening.
        scaled = self._inverse_sds * white.reshape(x.shape)
        rotated = self._visit_rotation @ scaled.reshape(S, V, n * k)
        return self.axes @ rotated.reshape(x.shape)

    def gram(self, x: Array) -> Array:
        """Return `(columns, columns)`: the sum over subjects of x^T P x, for x `(S, V, n, columns)` and precision P."""
        white = self._whiten(x)
        return _sum_of_grams(white) - _sum_of_grams(self._correction.mT @ white)

    def kronecker_gram(self, x: Array) -> Array:
        """Return `(k n, k n)`: the sum over subjects of X^T P X, for the design X = kron(x, I) and the precision P.

        x `(S, V, k)` holds k regressors for each visit, each of which has a coefficient for every coordinate. The
        result is that of `gram`, but X is never formed.
        """
        S, V, k = x.shape
        n = len(self.axes)
        rotated = self._visit_rotation.mT @ x

        # X^T W^T L L^T W X
        scaled_correction = self._inverse_sds * self._correction.reshape(S, V, n, -1)
        along_axes = (rotated.mT @ scaled_correction.reshape(S, V, -1)).reshape(S, k, n, -1)
        correction_gram = _sum_of_grams((self.axes @ along_axes).reshape(S, k * n, -1).mT)

        # X^T W^T W X, whose block for each pair of regressors is diagonal along the axes
        precisions = self._inverse_sds[..., 0] ** 2
        block_diagonals = np.einsum("sva,svb,svi->abi", rotated, rotated, precisions)
        white_blocks = (self.axes * block_diagonals[:, :, None]) @ self.axes.T  # (k, k, n, n)
        white_gram = white_blocks.swapaxes(1, 2).reshape(k * n, k * n)

        return white_gram - correction_gram

    @cached_property
    def covariance(self) -> Array:
        """Return `(S, V n, V n)`: the covariance C of each subject's stacked visits, gaps and poses included."""
        S, V, n, _ = self.baseline_jacobians.shape
        baseline, wander, slope, error = self.structure.covariances
        A = self.baseline_jacobians.reshape(S, V * n, n)

        # Every component but the baseline adds the Kronecker product of a kernel between visits and its covariance.
        kernels = np.array(np.broadcast_arrays(self.brownian_kernel, self.levers * self.levers.mT, np.eye(V)))
        products = np.tensordot(kernels, np.array([wander, slope, error]), axes=(0, 0)).swapaxes(2, 3)
        return A @ baseline @ A.mT + products.reshape(S, V * n, V * n)

    def measure_residuals(self, residuals: Array) -> tuple[Distances, Array]:
        """Measure this batch's series against the distribution, given the whole sample's `residuals` `(rows, n)`.

        Returns
        -------
        distances : Distances
            Each subject's squared Mahalanobis distance r^T P r, with all else that its density needs.
        precision_residuals : (S, V, n)
            P r, where r is the subject's residual and P the precision of what is observed.
        """
        r = np.nan_to_num(residuals[self.batch.rows])
        precision_residuals = self.solve(r[..., None])[..., 0]
        squared_distances = np.maximum(np.sum(precision_residuals * r, axis=(1, 2)), 0)
        dimensions = self.batch.visit_subspaces.dimensions.sum(axis=1)
        return Distances(squared_distances, self.log_det, dimensions), precision_residuals

    def gradient(self, precision_residuals: Array) -> Array:
        """Return `(5, n, n)`: the gradient of the batch's log-likelihood in four covariances, and a fifth matrix.

        The four are those of the baseline, the wandering, the slope and the error. The fifth is for the pivot, which is
        the time about which slopes turn: its elementwise product with the slope's covariance sums to the derivative in
        the pivot. There are S subjects of V visits, each with precision P and residuals r.

        With f = P r the `precision_residuals` `(S, V, n)`, the gradient in a subject's whole covariance is
        (f f^T - P) / 2. Each of the five is a weighted sum of that matrix's (n, n) blocks.
        """
        baseline = self._baseline_block_sum(precision_residuals)
        later_components = self._kernel_block_sums(precision_residuals)
        return np.array([baseline, *later_components]) / 2

    def _baseline_block_sum(self, precision_residuals: Array) -> Array:
        """Return `(n, n)`: the sum over subjects of A^T (f f^T - P) A."""
        at_baseline = self._pull_back_to_baseline(precision_residuals)[:, 0]
        correction = self._correction.mT @ self._white_carry
        return _sum_of_grams(at_baseline) + _sum_of_grams(correction) - _sum_of_grams(self._white_carry)

    def _kernel_block_sums(self, precision_residuals: Array) -> Array:
        """Return `(4, n, n)`: the sum of K[v, w] (f f^T - P)[v, w] over subjects and pairs of visits, for four K.

        With l the levers, the kernels K between visits are the Brownian one for the wandering, l l^T for the slope, the
        identity for the error, and -(l 1^T + 1 l^T) for the pivot.
        """
        S, V, n = precision_residuals.shape
        rotation = self._visit_rotation

        # Along the axes, and among the rotated visits, f f^T - P is E E^T - diag(precisions).
        scaled_correction = self._inverse_sds * self._correction.reshape(S, V, n, -1)
        rotated_residuals = rotation.mT @ precision_residuals @ self.structure.diagonal_form.inverse_axes.T
        E = np.concatenate([scaled_correction, rotated_residuals[..., None]], axis=-1)
        precisions = self._inverse_sds[..., 0] ** 2

        # The vectors l and 1 among the rotated visits, and the sums of E over the visits with those weights
        levers = (rotation.mT @ self.levers)[..., 0]
        ones = rotation.sum(axis=1)
        levered_sum = (levers[:, None] @ E.reshape(S, V, -1)).reshape(S, n, -1)
        plain_sum = (ones[:, None] @ E.reshape(S, V, -1)).reshape(S, n, -1)

        # The part of E E^T
        visit_outers = E @ E.mT
        cross_outer = (levered_sum @ plain_sum.mT).sum(axis=0)
        wander_sum = np.tensordot(self._durations, visit_outers, axes=2)
        slope_sum = (levered_sum @ levered_sum.mT).sum(axis=0)
        error_sum = visit_outers.sum(axis=(0, 1))
        pivot_sum = -cross_outer - cross_outer.T
        sums = np.array([wander_sum, slope_sum, error_sum, pivot_sum])

        # The part of diag(precisions), which meets only the diagonal of each kernel
        kernel_diagonals = np.array([self._durations, levers**2, np.ones((S, V)), -2 * levers * ones])
        diagonal_view(sums)[:] -= np.tensordot(kernel_diagonals, precisions, axes=2)

        return self.axes @ sums @ self.axes.T

    def _pull_back_to_baseline(self, precision_residuals: Array) -> Array:
        """Return `(S, 1, n)`: the sum over each subject's visits of A(t)^T f(t)."""
        S, V, n = precision_residuals.shape
        return precision_residuals.reshape(S, 1, -1) @ self.baseline_jacobians.reshape(S, V * n, n)

    def information(self, precision_residuals: Array, changes: Changes, degrees: Array) -> Array:
        """Return `(numbers, numbers)`: the batch's average information in the numbers that have these `changes`.

        It averages the observed and the expected information (Gilmour, Thompson and Cullis, 1995). Let f = P r be a
        subject's `precision_residuals` `(S, V, n)`, and C_i the derivative of its whole covariance in number i. Then

            information[i, j] = sum over subjects of (f^T C_i P C_j f - (f^T C_i f) (f^T C_j f) / degrees) / 2.

        `degrees` `(S,)` is Student's degrees of freedom plus the subject's dimensions, and infinite for a Gaussian.
        """
        S, V, n = precision_residuals.shape
        levers = self.levers

        # What the change of each component, and lastly of the pivot, is to multiply
        kernels = [self.brownian_kernel, levers * levers.mT, np.eye(V), -levers - levers.mT]
        operands = [self._pull_back_to_baseline(precision_residuals)]
        operands += [kernel @ precision_residuals for kernel in kernels]

        columns = [np.empty((S, V, n, 0))]
        for change in changes:
            column = change.multiply(operands[change.component])
            if change.component == Component.BASELINE:
                column = self.baseline_jacobians @ column
            columns.append(column)
        products = np.concatenate(columns, axis=-1)  # C_i f, for each number i

        stacked_products = products.reshape(S, V * n, products.shape[-1])
        quadratic_forms = (precision_residuals.reshape(S, 1, -1) @ stacked_products)[:, 0]  # f^T C_i f
        return (self.gram(products) - (quadratic_forms.T / degrees) @ quadratic_forms) / 2


def _sum_of_grams(x: Array) -> Array:
    """Return `(k, k)`: the sum of v v^T over all the vectors v along the last axis of x `(..., k)`."""
    rows = x.reshape(np.prod(x.shape[:-1]), x.shape[-1])
    return rows.T @ rows
