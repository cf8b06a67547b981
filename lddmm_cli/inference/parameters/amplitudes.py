"""Define how a layer's amplitudes are estimated: as k entries of theta for each of its J fields.

A field's loadings L `(rank, d)` are the vectors by which its Brownian motions move its centre, so that the field's
vector has the covariance L^T L for a unit of time. Amplitudes are measured in the unit spread / sqrt(T), where T is
the model's time. The priors are described in docs/methods/inference.md, under "The prior".
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..linear.linearised import LinearisedModel
from .kind import Key, LayerParameter, LinearisedDerivative, Parameter, Prior, Scalar

# A smaller Lagrangian amplitude starts from this, since zero has no logarithm. A round number, not tuned.
_LEAST_AMPLITUDE = 1e-4

# The width of the prior on Eulerian amplitudes, as a multiple of `prior_sd`. A judgement: this prior has only to hold
# the fields that reach no landmark, so it can be wide.
_EULERIAN_PRIOR_WIDTH = 4

# The data must narrow the prior to this share of its width for an amplitude to count as determined. A judgement.
_DETERMINED_SHARE_OF_PRIOR = 0.8

# The least x at which sinh(x) / x is evaluated. It only keeps equal eigenvalues from giving 0 / 0.
_LEAST_HALF_GAP = 1e-12


class Amplitudes(LayerParameter):
    """Represent the amplitudes of all the fields in one layer. Each type of layer has its own subclass."""

    name = "amplitudes"
    scatter = 0.5

    @classmethod
    def concrete_class(cls, key: Key, base: Model) -> type[Parameter]:
        """Return the subclass for the layer that `key` names: Eulerian, oriented or diagonal."""
        layer = base.layers[key.layer or 0]
        if layer.centres is not None:
            return EulerianAmplitudes
        if layer.is_oriented:
            return OrientedAmplitudes
        return DiagonalAmplitudes

    @property
    def unit(self) -> float:
        """Return spread / sqrt(T): the amplitude of a Brownian motion that has the data's spread at time T."""
        return self.spread / np.sqrt(self.base.time)

    def split_into_groups(self, entries: NDArray[Scalar]) -> NDArray[Scalar]:
        """Reshape an item for each entry of theta to `(J, k)`, with a row for each field."""
        return entries.reshape(len(self.layer.amplitudes), -1)

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return `(J, k, rank, d)`: the derivative of each field's loadings in its own k entries of theta."""

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        """Convert the gradient in this layer's loadings to a flat gradient in theta, by the chain rule."""
        loadings_gradient = gradient.loadings[self.index]
        return np.einsum("jkra,jra->jk", self.jacobian(theta), loadings_gradient).ravel()

    def linearised_derivative(self, theta: Array, linear: LinearisedModel) -> LinearisedDerivative:
        """Return the derivative of each field's covariance L^T L in its own entries, which is L^T dL + dL^T L."""
        loadings = linear.integrator.model.layers[self.index].loadings
        half_derivative = loadings.mT[:, None] @ self.jacobian(theta)
        return LinearisedDerivative(fields=half_derivative + half_derivative.mT)

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        """Return the amplitudes' standard errors by the delta method, from theta's `covariance` `(J, k, k)`.

        An amplitude that depends on a `vague` entry of theta has an infinite error.
        """
        jacobian = self.jacobian(theta)
        variance = np.abs(np.einsum("jkra,jkl,jlra->jra", jacobian, covariance, jacobian))

        depends_on_vague = np.einsum("jkra,jk->jra", jacobian != 0, self.split_into_groups(vague))
        variance[depends_on_vague] = np.inf

        if self.layer.is_oriented:
            return np.sqrt(variance)
        # Each column of these loadings holds just one amplitude, so the sum picks that amplitude's variance.
        return np.sqrt(variance.sum(1))


class EulerianAmplitudes(Amplitudes):
    """Represent the vectors of fields that are fixed in space: vector = unit * theta, with a prior about zero."""

    signed = True

    def encode(self, model: Model) -> Array:
        """Return theta for a model: this layer's field vectors, divided by the unit."""
        return self.key.value(model) / self.unit

    def decode(self, theta: Array) -> Array:
        """Return the fields' vectors `(J, d)`, which are theta times the unit."""
        return self.unit * self.split_into_groups(theta)

    def jacobian(self, theta: Array) -> Array:
        """Return `(J, d, 1, d)`: the derivative of each field's vector in its theta, the unit times the identity."""
        J, d = self.layer.amplitudes.shape
        return self.unit * np.tile(np.eye(d)[:, None], (J, 1, 1, 1))

    def prior(self) -> Prior:
        """Return a wide prior about zero on every entry, or a flat one if the prior is turned off."""
        if not self.prior_sd:
            return Prior()
        width = _EULERIAN_PRIOR_WIDTH * self.prior_sd
        return Prior(diagonal=width**-2)


class LagrangianAmplitudes(Amplitudes):
    """Represent the amplitudes of fields that ride on landmarks, by their matrix logarithms.

    Field j has the loadings unit * expm(sum over i of theta[j, i] basis[i]). The prior draws the logarithms towards
    the layer's common level.
    """

    @property
    @abstractmethod
    def basis(self) -> Array:
        """Return `(k, d, d)`: the orthonormal matrices that a field's k entries of theta add to its logarithm."""

    def encode(self, model: Model) -> Array:
        """Return theta `(J, k)` for a model: the matrix logarithm of each field's loadings / unit, in the `basis`."""
        loadings = model.layers[self.index].loadings
        eigenvalues, eigenvectors = np.linalg.eigh(loadings / self.unit)
        log_eigenvalues = np.log(np.maximum(np.abs(eigenvalues), _LEAST_AMPLITUDE))
        logarithm = (eigenvectors * log_eigenvalues[:, None]) @ eigenvectors.mT
        return np.einsum("jab,kab->jk", logarithm, self.basis)

    def prior(self) -> Prior:
        """Return a prior on the log amplitudes about their common mean, or a flat one if the prior is turned off.

        Its precision is (I - u u^T) / prior_sd^2. The unit vector u multiplies all the layer's amplitudes by one
        factor, so the layer's level is left free.
        """
        if not self.prior_sd:
            return Prior()

        J, d = self.layer.amplitudes.shape[:2]
        identity_entries = np.trace(self.basis, axis1=1, axis2=2)
        level_direction = np.tile(identity_entries, J)[:, None] / np.sqrt(J * d)
        precision = self.prior_sd**-2
        return Prior(diagonal=precision, along=-precision, directions=level_direction)

    def error_limit_from_prior(self) -> float | None:
        """Return the largest standard error at which a log amplitude counts as determined, or None without a prior.

        It is a fixed share of the prior's width. The error to compare with it is one that includes the prior, since
        neighbouring fields can stand in for one another.
        """
        if not self.prior_sd:
            return None
        return _DETERMINED_SHARE_OF_PRIOR * self.prior_sd


class DiagonalAmplitudes(LagrangianAmplitudes):
    """Represent Lagrangian fields that have one amplitude along each axis: amplitude = unit * exp(theta)."""

    @property
    def basis(self) -> Array:
        """Return `(d, d, d)`: for each axis, the matrix whose only entry is a 1 at that place on the diagonal."""
        identity = np.eye(self.layer.amplitudes.shape[-1])
        return identity[:, None] * identity[:, :, None]

    def decode(self, theta: Array) -> Array:
        """Return each field's amplitudes along the axes, which are unit * exp(theta)."""
        return self.unit * np.exp(self.split_into_groups(theta))

    def jacobian(self, theta: Array) -> Array:
        """Return `(J, k, d, d)`: the derivative of each field's loadings in its theta, amplitude times basis matrix."""
        return self.decode(theta)[..., None, None] * self.basis


class OrientedAmplitudes(LagrangianAmplitudes):
    """Represent Lagrangian fields whose amplitudes are symmetric, positive definite matrices."""

    @cached_property
    def basis(self) -> Array:
        """Return `(d (d + 1) / 2, d, d)`: an orthonormal basis of the symmetric matrices."""
        d = self.layer.amplitudes.shape[-1]
        identity = np.eye(d)
        matrices = []
        for row, column in zip(*np.triu_indices(d), strict=True):
            single_entry = np.outer(identity[row], identity[column])
            matrices.append(single_entry + single_entry.T)

        basis = np.array(matrices)
        return basis / np.linalg.matrix_norm(basis, keepdims=True)

    def _decompose_logarithms(self, theta: Array) -> tuple[Array, Array]:
        """Return the eigenvalues `(J, d)` and the eigenvectors `(J, d, d)` of the fields' matrix logarithms."""
        logarithms = np.tensordot(self.split_into_groups(theta), self.basis, 1)
        return np.linalg.eigh(logarithms)

    def decode(self, theta: Array) -> Array:
        """Return each field's amplitude matrix `(J, d, d)`: the unit times expm of the logarithm in theta."""
        eigenvalues, eigenvectors = self._decompose_logarithms(theta)
        stretched_vectors = eigenvectors * np.exp(eigenvalues)[:, None]
        return (self.unit * stretched_vectors) @ eigenvectors.mT

    def jacobian(self, theta: Array) -> Array:
        """Return `(J, k, d, d)`: the derivative of each field's matrix in its own k entries of theta.

        In the eigenbasis V of the logarithm, the derivative of the exponential scales each entry by a divided
        difference of the eigenvalues w. Along the basis matrix B it is V (F * (V^T B V)) V^T, where

            F[a, b] = (exp(w[a]) - exp(w[b])) / (w[a] - w[b])
                    = exp((w[a] + w[b]) / 2) sinh(h) / h,        h = |w[a] - w[b]| / 2.

        The second form loses no digits where the eigenvalues are close.
        """
        eigenvalues, eigenvectors = self._decompose_logarithms(theta)
        row_values = eigenvalues[:, :, None]
        column_values = eigenvalues[:, None]
        h = np.maximum(np.abs(row_values - column_values) / 2, _LEAST_HALF_GAP)
        F = np.exp((row_values + column_values) / 2) * np.sinh(h) / h

        V = eigenvectors[:, None]
        in_eigenbasis = F[:, None] * (V.mT @ self.basis @ V)
        return (self.unit * V) @ in_eigenbasis @ V.mT
