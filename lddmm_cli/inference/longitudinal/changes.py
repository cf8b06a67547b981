"""Hold the derivatives of the components' covariances in the numbers that are estimated.

A change is one such derivative, dC / dtheta_k, where C is the (n, n) covariance of one `Component`. Changes are kept
either as whole matrices, or in the far smaller form that a layer's J fields give them in d dimensions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ..linear.linearised import linearise_model
from ..parameters.vector import Parameters
from .mixed_model import LAYER_COMPONENTS, Component, resting_model
from .trend import Trend

# The pivot counts as one more component, after the others. Its one change is the slope's covariance.
PIVOT = len(Component)


class MatrixChanges(NamedTuple):
    """The derivatives of one component's covariance in some numbers, as whole matrices."""

    component: int  # A `Component`, or `PIVOT`
    matrices: Array  # (numbers, n, n)

    def multiply(self, vectors: Array) -> Array:
        """Return `(..., n, numbers)`: each derivative times each of the vectors `(..., n)`."""
        return np.tensordot(vectors, self.matrices, axes=(-1, -1)).mT

    def inner_products(self, matrix: Array) -> Array:
        """Return `(numbers,)`: the sum of the elementwise product of each derivative with a matrix `(n, n)`."""
        return np.tensordot(self.matrices, matrix, axes=2)


class FieldChanges(NamedTuple):
    """The derivatives of one component's covariance in the numbers of a layer's fields, k for each field.

    The derivative in number i of field j is U[j] fields[j, i] U[j]^T. The J k numbers are in order of field.
    """

    component: int  # A `Component`
    U: Array  # (J, n, d): how the shape moves with the vector of each field
    fields: Array  # (J, k, d, d): the derivatives of that vector's covariance

    def multiply(self, vectors: Array) -> Array:
        """Return `(..., n, J k)`: each derivative times each of the vectors `(..., n)`."""
        J, n, d = self.U.shape
        rows = vectors.reshape(-1, vectors.shape[-1])

        at_fields = (rows @ self.U).mT  # (J, d, rows)
        changed = (self.fields @ at_fields[:, None]).transpose(0, 2, 3, 1)  # (J, d, rows, k)
        products = (self.U @ changed.reshape(J, d, -1)).reshape(J, n, len(rows), -1)  # (J, n, rows, k)
        return products.transpose(2, 1, 0, 3).reshape(*vectors.shape, -1)

    def inner_products(self, matrix: Array) -> Array:
        """Return `(J k,)`: the sum of the elementwise product of each derivative with a matrix `(n, n)`."""
        at_fields = self.U.mT @ matrix @ self.U
        return np.einsum("jkab,jab->jk", self.fields, at_fields).ravel()


Changes = Sequence[MatrixChanges | FieldChanges]


def noise_changes(parameters: Parameters, theta: Array, trend: Trend) -> Changes:
    """Return the derivatives of the components' covariances in the noise `parameters` at theta, in theta's order."""
    model = parameters.model(theta)
    linearisations = [
        linearise_model(Integrator(resting_model(model, trend, component))) for component in LAYER_COMPONENTS
    ]

    changes: list[MatrixChanges | FieldChanges] = []
    for parameter, theta_slice in parameters:
        if parameter.key.layer is None:
            # This is observation_sd, for which the linearisation of any layer serves.
            layer_index = 0
            component = Component.ERROR
        else:
            layer_index = parameter.key.layer
            component = LAYER_COMPONENTS[model.layers[layer_index].in_time]

        linearisation = linearisations[model.layers[layer_index].in_time]
        effect = parameter.linearised_derivative(theta[theta_slice], linearisation)
        if effect.fields is not None:
            field_count = len(effect.fields)
            U = linearisation.unit_noise(layer_index)[0].reshape(trend.n, field_count, -1)
            changes.append(FieldChanges(component, U.swapaxes(0, 1).copy(), effect.fields))
        if effect.covariance is not None:
            changes.append(MatrixChanges(component, effect.covariance[None]))
    return changes


def apply_chain_rule(covariance_gradients: Array, changes: Changes) -> Array:
    """Return `(numbers,)`: the gradient in the numbers that have these `changes`, by the chain rule.

    `covariance_gradients` `(5, n, n)` is the gradient in each component's covariance, with the pivot's last.
    """
    gradients = [change.inner_products(covariance_gradients[change.component]) for change in changes]
    return np.concatenate([np.empty(0), *gradients])
