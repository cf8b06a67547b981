"""Write a linearised model's covariance as a weighted sum of variance components, and turn weights back into a model.

    C(w) = sum_c w_c C_c

Cross-validation chooses the weights w. The components' kinds are in kinds.py, and the method is in
docs/methods/inference.md, "Modes and tails".

A shape has N landmarks in d dimensions, and n = N d coordinates. A layer has J fields. The layers' m scalar Brownian
motions are the *driving noise*, and G `(n, m)` says how the shape responds to it. A mode is a direction in the driving
noise, and all the components share one basis of k such directions.
"""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.integrator import Integrator
from ...core.model import Layer, Model
from ...shapes.alignment.mirror import WHOLE, Mirror
from ...shapes.alignment.procrustes import Alignment
from ..covariance.density import precision_residuals
from ..covariance.eigen import leading_eigenpairs
from ..covariance.linalg import diagonal_view
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import field_covariances
from ..linear.linearised import linearise_model
from ..parameters.kind import Key
from .covariances import Covariances, FullCovariances, LowRankCovariances
from .kinds import VarianceComponent, even_noise, layer_noise, sample_modes, white_error

# A mode with no more than this share of the strongest mode's variance is left out of the model. A round number.
_NEGLIGIBLE_MODE_VARIANCE = 1e-6
# A direction with no more than this share of the strongest one's variance is taken for rounding error. A round number.
_RANK_TOLERANCE = 1e-10

# The kinds of variance component, in the order of their weights. A kind that is added here is tuned by both families.
COMPONENTS = [layer_noise, even_noise, sample_modes, white_error]


class VarianceComponents:
    """The variance components of a model of layers, with modes that are learned from some shapes.

    Parameters
    ----------
    model
        A model of layers, without modes.
    residuals
        `(shapes, n)`: the training shapes less their mean, with NaN for a missing coordinate.
    most_modes
        The most modes that there may be. With 0, no component has modes.

    Attributes
    ----------
    linear
        The model's linearisation.
    components
        The components, in the order of their weights. Their driving noise has been moved into the next two attributes.
    mode_basis
        `(m, k)`: orthonormal directions in the driving noise, which span the modes.
    mode_covariances
        `(components, k, k)`: each component's covariance of the driving noise, in that basis.
    """

    def __init__(self, model: Model, residuals: Array, most_modes: int) -> None:
        self.model = model
        self.linear = linearise_model(Integrator(model))
        components = self._build_components(residuals, most_modes)

        no_noise = np.zeros((model.noise_size, 0))
        roots = [no_noise if component.noise_root is None else component.noise_root for component in components]
        self.mode_basis = _leading_eigenvectors(np.hstack(roots), most_modes)

        roots_in_basis = [self.mode_basis.T @ root for root in roots]
        self.mode_covariances = np.array([root @ root.T for root in roots_in_basis])
        self.components = [component._replace(noise_root=None) for component in components]

    @property
    def fitted_weights(self) -> Array:
        """Return `(components,)`: the weights that give back the model of layers, as it was fitted."""
        return np.array([component.fitted_weight for component in self.components])

    @property
    def has_modes(self) -> Mask:
        """Return `(components,)`: which of the components are made of modes."""
        return np.array([covariance.any() for covariance in self.mode_covariances])

    def take(self, selection: Mask) -> "VarianceComponents":
        """Return a copy with only the components for which `selection` is true."""
        subset = copy(self)
        subset.components = list(compress(self.components, selection))
        subset.mode_covariances = self.mode_covariances[selection]
        return subset

    def with_mode_components(self, mode_covariances: Array) -> "VarianceComponents":
        """Return a copy in which new components replace all those that are made of modes.

        There is one for each of the `mode_covariances` `(count, k, k)`, which are in the modes' basis. They come last.
        """
        result = self.take(~self.has_modes)
        result.components += [VarianceComponent(f"modes {index}") for index in range(len(mode_covariances))]
        result.mode_covariances = np.concatenate([result.mode_covariances, mode_covariances])
        return result

    def adjustable_mask(self, estimated: Collection[Key], reweighs: bool, adds: bool) -> Mask:
        """Return `(components,)`: which components' weights may change.

        A weight may change only if all the parameters that it would alter are `estimated`. Beyond that, the components
        of the fitted model need `reweighs`, and the further ones, such as the modes, need `adds`.
        """
        is_free = []
        for component in self.components:
            is_allowed = reweighs if component.fitted_weight else adds
            is_free.append(is_allowed and set(component.parameters) <= set(estimated))
        return np.array(is_free)

    def covariances(self) -> Covariances:
        """Return each component's covariance C_c of the linearised shape, in low rank if the shape is dense.

            C_c = sum over the time steps of dt (U F_c U^T + G B M_c B^T G^T)  +  e_c I

        U is the shape's response to a unit vector of each field, and F_c the block diagonal covariance of those
        vectors. B is the modes' basis, M_c the component's covariance in it, and e_c its variance of the error.
        """
        mode_responses = self.linear.push(self.mode_basis) * np.sqrt(self.linear.dt)[:, None, None]  # (steps, n, k)
        error_variances = np.array([component.error_variance for component in self.components])
        if self.linear.is_low_rank:
            return self._low_rank_covariances(mode_responses, error_variances)
        return self._full_covariances(mode_responses, error_variances)

    def build_model(self, weights: Array) -> Model:
        """Return the model whose linearised covariance is sum_c weights[c] C_c.

        It has new amplitudes, modes and `observation_sd`. All else is as in the model of layers.
        """
        terms = list(zip(weights, self.components, strict=True))
        model_with_modes = self.model.with_modes(self._weighted_modes(weights))

        layers = []
        for index, layer in enumerate(model_with_modes.layers):
            contributions = []
            for weight, component in terms:
                if index in component.fields:
                    contributions.append(weight * component.fields[index])
            layers.append(_reweigh_layer(layer, np.sum(contributions, axis=0)))

        error_variance = sum(weight * component.error_variance for weight, component in terms)
        return replace(self.model, layers=tuple(layers), observation_sd=float(np.sqrt(error_variance)))

    def _build_components(self, residuals: Array, most_modes: int) -> list[VarianceComponent]:
        """Return the components of every kind, and for a whole shape with paired landmarks one of symmetric modes."""
        model = self.model
        z = np.zeros((0, model.noise_size))
        if most_modes:
            z = self._most_likely_noise(residuals)

        components: list[VarianceComponent] = []
        for kind in COMPONENTS:
            components.extend(kind(model, z))

        pose = model.pose
        if most_modes and isinstance(pose, Alignment) and pose.mirror and pose.part == WHOLE:
            symmetric_modes = self._symmetric_modes(pose.mirror, most_modes)
            symmetric_noise = self._most_likely_noise(symmetric_modes)
            components.append(VarianceComponent("symmetric", noise_root=symmetric_noise.T))
        return components

    def _most_likely_noise(self, residuals: Array) -> Array:
        """Return z `(shapes, m)`: the most likely driving noise of each residual r, in standard deviations.

            z = sum over the time steps of dt G^T C^-1 r / sqrt(T)

        C is the linearised model's covariance of what is observed, and T is the model's time.
        """
        pose = self.model.pose
        C = self.linear.covariance
        zero_mean = np.zeros(residuals.shape[1])
        forces = precision_residuals(residuals, zero_mean, C, pose)

        if pose and pose.removed_pose:
            # A mode that also turned or stretched the whole shape would bend it, once it is aligned again. So fill the
            # residuals' gaps, take out their pose, and explain them again with nothing but translation left free.
            completed = ObservedSubspace.of_complete_shape(self.model).project(C @ forces.T).T
            translation = Alignment("translation", pose.reference)
            forces = precision_residuals(completed, zero_mean, C, translation)

        noise_rates = self.linear.pull(forces)
        return np.tensordot(self.linear.dt, noise_rates, 1) / np.sqrt(self.model.time)

    def _symmetric_modes(self, mirror: Mirror, most_modes: int) -> Array:
        """Return `(modes, n)`: the leading principal components of the symmetric part of the layers' covariance.

        Each is one standard deviation long. They tie each landmark to its partner on the other side.
        """
        subspace = ObservedSubspace.of_complete_shape(self.model)
        N, d = self.model.template.shape

        def symmetric_part(columns: Array) -> Array:
            moves = columns.T.reshape(-1, N, d)
            mirror_images = mirror.reflect_displacements(moves).reshape(-1, N * d).T
            return subspace.project(columns + mirror_images) / 2

        def times_symmetric_covariance(columns: Array) -> Array:
            return symmetric_part(self.linear.covariance @ symmetric_part(columns))

        variances, axes = leading_eigenpairs(times_symmetric_covariance, N * d, most_modes)
        return (axes * np.sqrt(variances)).T

    def _field_covariances(self, layer_index: int) -> Array:
        """Return `(components, J, d, d)`: the covariance that each component gives each field of one layer."""
        zeros = 0 * field_covariances(self.model.layers[layer_index])
        return np.array([component.fields.get(layer_index, zeros) for component in self.components])

    def _low_rank_covariances(self, mode_responses: Array, error_variances: Array) -> LowRankCovariances:
        """Return the `covariances` of a dense shape. It is at rest, and so has a single time step."""
        N, d = self.model.template.shape
        time = self.model.time

        pointwise_blocks = []
        kernels = [np.zeros((N, 0))]
        smooth_covariances = [np.zeros((len(self.components), 0, d, d))]
        for index, layer in enumerate(self.model.layers):
            covariances = self._field_covariances(index)
            if layer.is_pointwise:
                pointwise_blocks.append(layer.kernel_peak**2 * time * covariances)
            else:
                layer_kernels, _ = self.linear.kernels(index)
                kernels.append(layer_kernels)
                smooth_covariances.append(time * covariances)

        landmark_blocks = np.multiply.outer(error_variances, np.tile(np.eye(d), (N, 1, 1)))
        landmark_blocks += sum(pointwise_blocks)
        return LowRankCovariances(
            own=landmark_blocks,
            kernels=np.hstack(kernels),
            smooth=np.hstack(smooth_covariances),
            directions=mode_responses[0],
            modes=self.mode_covariances,
        )

    def _full_covariances(self, mode_responses: Array, error_variances: Array) -> FullCovariances:
        """Return the `covariances` as plain matrices: the modes' and the error's part, and then each layer's."""
        N, d = self.model.template.shape
        mode_terms = (response @ self.mode_covariances @ response.T for response in mode_responses)
        totals = sum(mode_terms) + np.multiply.outer(error_variances, np.eye(N * d))

        for layer_index in range(len(self.model.layers)):
            covariances = self._field_covariances(layer_index)
            J = covariances.shape[1]
            U = self.linear.unit_noise(layer_index)  # (steps, n, J d)
            U_by_field = U.reshape(-1, J, d).swapaxes(0, 1)  # (J, steps n, d)

            for component_index in np.flatnonzero(covariances.any((1, 2, 3))):
                UF = (U_by_field @ covariances[component_index]).swapaxes(0, 1).reshape(U.shape)
                totals[component_index] += (UF @ U.mT).sum(0)
        return FullCovariances(totals)

    def _weighted_modes(self, weights: Array) -> Array:
        """Return `(modes, m)`: the principal components of the driving noise under these weights, the largest first.

        Each is one standard deviation long.
        """
        variances, directions = np.linalg.eigh(np.tensordot(weights, self.mode_covariances, 1))
        leading = _largest_first(variances, _NEGLIGIBLE_MODE_VARIANCE)
        modes = (self.mode_basis @ directions[:, leading] * np.sqrt(variances[leading])).T
        modes *= np.sign(modes.sum(1, keepdims=True))  # An eigenvector's sign is arbitrary.
        return modes


def _largest_first(eigenvalues: Array, least_share: float) -> Indices:
    """Return the positions of those ascending `eigenvalues` that exceed a share of the largest, the largest first."""
    threshold = least_share * eigenvalues.max(initial=0)
    return np.flatnonzero(eigenvalues > threshold)[::-1]


def _leading_eigenvectors(root: Array, most: int) -> Array:
    """Return up to `most` leading eigenvectors of `root @ root.T` as columns, by way of the smaller Gram matrix."""
    rows, columns = root.shape
    is_wide = columns > rows
    gram = root @ root.T if is_wide else root.T @ root

    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    leading = _largest_first(eigenvalues, _RANK_TOLERANCE)[:most]
    if is_wide:
        return eigenvectors[:, leading]
    return root @ eigenvectors[:, leading] / np.sqrt(eigenvalues[leading])


def _reweigh_layer(layer: Layer, covariances: Array) -> Layer:
    """Return the layer with these `covariances` `(J, d, d)` of its fields, and with modes that act as they did.

    A mode is held as weights on the layer's Brownian motions, so it must be restated in terms of the new amplitudes.
    """
    new_layer = _with_field_covariances(layer, covariances)
    if layer.modes is None:
        return new_layer

    old_in_terms_of_new = layer.loadings @ np.linalg.pinv(new_layer.loadings)
    return replace(new_layer, modes=np.einsum("kjr,jrs->kjs", layer.modes, old_in_terms_of_new))


def _with_field_covariances(layer: Layer, covariances: Array) -> Layer:
    """Return the layer with the amplitudes whose `field_covariances` are these `(J, d, d)`.

    An Eulerian layer keeps the directions of its amplitudes, and only their lengths change.
    """
    old_covariances = field_covariances(layer)
    if np.array_equal(covariances, old_covariances):
        return layer

    is_eulerian = layer.centres is not None
    if is_eulerian:
        old_variances = np.maximum(diagonal_view(old_covariances).sum(1), 1e-300)
        variance_ratios = diagonal_view(covariances).sum(1) / old_variances
        amplitudes = np.sqrt(variance_ratios)[:, None] * layer.amplitudes
    elif layer.is_oriented:
        variances, axes = np.linalg.eigh(covariances)
        amplitudes = (axes * np.sqrt(np.abs(variances))[:, None]) @ axes.mT
    else:
        amplitudes = np.sqrt(diagonal_view(covariances))
    return replace(layer, amplitudes=amplitudes)
