"""Define a layer's amplitudes, as k numbers for each of its J fields, in units of the data's spread."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..linear.linearised import Linearised
from .kind import Effect, Key, LayerParameter, Parameter, Prior

_LEAST = 1e-4  # A smaller Lagrangian amplitude starts from this, since zero has no logarithm.
_EULERIAN_WIDTH = 4  # Times `prior_sd`: this prior has only to hold the fields that reach no landmark.
_INFORMED = 0.8  # The data must narrow the prior to this share for an amplitude to count as determined.


class Amplitudes(LayerParameter):
    name = "amplitudes"
    scatter = 0.5

    @classmethod
    def variant(cls, key: Key, base: Model) -> type[Parameter]:
        layer = base.layers[key.layer or 0]
        if layer.centres is not None:
            return EulerianAmplitudes
        return OrientedAmplitudes if layer.oriented else DiagonalAmplitudes

    @property
    def unit(self) -> float:
        return self.spread / np.sqrt(self.base.time)

    def grouped(self, theta: np.ndarray) -> np.ndarray:
        return theta.reshape(len(self.layer.amplitudes), -1)

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return `(J, k, rank, d)`: the derivative of each field's loadings in its own numbers."""

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        return np.einsum("jkra,jra->jk", self.jacobian(theta), gradient.loadings[self.index]).ravel()

    def effect(self, theta: Array, linear: Linearised) -> Effect:
        half = linear.integrator.model.layers[self.index].loadings.mT[:, None] @ self.jacobian(theta)
        return Effect(fields=half + half.mT)

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        jacobian = self.jacobian(theta)
        variance = np.abs(np.einsum("jkra,jkl,jlra->jra", jacobian, covariance, jacobian))
        variance[np.einsum("jkra,jk->jra", jacobian != 0, self.grouped(vague))] = np.inf
        return np.sqrt(variance if self.layer.oriented else variance.sum(1))


class EulerianAmplitudes(Amplitudes):
    """theta is the vectors themselves, with a prior about zero."""

    signed = True

    def encode(self, model: Model) -> Array:
        return self.key.value(model) / self.unit

    def decode(self, theta: Array) -> Array:
        return self.unit * self.grouped(theta)

    def jacobian(self, theta: Array) -> Array:
        J, d = self.layer.amplitudes.shape
        return self.unit * np.tile(np.eye(d)[:, None], (J, 1, 1, 1))

    def prior(self) -> Prior:
        return Prior((_EULERIAN_WIDTH * self.prior_sd) ** -2 if self.prior_sd else 0.0)


class LagrangianAmplitudes(Amplitudes):
    """theta is the matrix logarithms, with a prior about the layer's common level."""

    @property
    @abstractmethod
    def basis(self) -> Array:
        """Return `(k, d, d)`, orthonormal: what each number adds to a field's logarithm."""

    def encode(self, model: Model) -> Array:
        values, vectors = np.linalg.eigh(model.layers[self.index].loadings / self.unit)
        logarithm = (vectors * np.log(np.maximum(np.abs(values), _LEAST))[:, None]) @ vectors.mT
        return np.einsum("jab,kab->jk", logarithm, self.basis)

    def prior(self) -> Prior:
        if not self.prior_sd:
            return Prior()
        J, d = self.layer.amplitudes.shape[:2]
        common = np.tile(np.trace(self.basis, axis1=1, axis2=2), J)
        return Prior(self.prior_sd**-2, -(self.prior_sd**-2), common[:, None] / np.sqrt(J * d))

    def prior_limit(self) -> float | None:
        """Neighbouring fields can stand in for one another, so each is judged with the prior on the rest."""
        return _INFORMED * self.prior_sd if self.prior_sd else None


class DiagonalAmplitudes(LagrangianAmplitudes):
    @property
    def basis(self) -> Array:
        eye = np.eye(self.layer.amplitudes.shape[-1])
        return eye[:, None] * eye[:, :, None]

    def decode(self, theta: Array) -> Array:
        return self.unit * np.exp(self.grouped(theta))

    def jacobian(self, theta: Array) -> Array:
        return self.decode(theta)[..., None, None] * self.basis


class OrientedAmplitudes(LagrangianAmplitudes):
    @cached_property
    def basis(self) -> Array:
        eye = np.eye(self.layer.amplitudes.shape[-1])
        pairs = np.transpose(np.triu_indices(len(eye)))
        basis = np.array([np.outer(eye[a], eye[b]) + np.outer(eye[b], eye[a]) for a, b in pairs])
        return basis / np.linalg.matrix_norm(basis, keepdims=True)

    def _eigen(self, theta: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(np.tensordot(self.grouped(theta), self.basis, 1))

    def decode(self, theta: Array) -> Array:
        values, vectors = self._eigen(theta)
        return self.unit * (vectors * np.exp(values)[:, None]) @ vectors.mT

    def jacobian(self, theta: Array) -> Array:
        # In the eigenbasis, the derivative of exp scales each entry by a divided difference.
        values, vectors = self._eigen(theta)
        half = np.maximum(np.abs(values[:, :, None] - values[:, None]) / 2, 1e-12)
        differences = np.exp((values[:, :, None] + values[:, None]) / 2) * np.sinh(half) / half
        V = vectors[:, None]
        return self.unit * V @ (differences[:, None] * (V.mT @ self.basis @ V)) @ V.mT
