"""Split the covariance structure of the linear mixed model into terms, whose weights left-out subjects can choose.

Each `Component` is a weighted sum of terms. Its terms are a `VarianceComponents` of its own: the model's layers, and
the modes of a contrast that shows the component. Every term is scaled to a mean variance of 1 for a coordinate, so its
weight is a variance. The error has white noise as one more term.

Cross-validation tunes one vector of values: the weights of each component in turn, then the variance of the white
error, and lastly the pivot. `Mixture` names these parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...stats.sample import Sample
from ..cross_validation.components import VarianceComponents
from ..cross_validation.weights import Derivatives
from ..linear.linearised import linearise_model
from .changes import PIVOT, MatrixChanges, apply_chain_rule
from .cohort import Contrast, SubjectBatch, component_contrasts, nan_rms
from .marginal import MarginalGaussian
from .mixed_model import LAYER_COMPONENTS, Component, ComponentCovariances, resting_model
from .trend import Trend

# The least error that is filtered out of a contrast before its modes are found, as a share of the layers' standard
# deviation. A round number, not tuned.
_MIN_ERROR_SHARE = 0.1

# The most error that is filtered out, as the same share. A round number, not tuned.
_MAX_ERROR_SHARE = 1.0


class Mixture(NamedTuple):
    """The values that cross-validation tunes, by name."""

    weights: list[Array]  # For each `Component`, the weights of its terms, without that of the white error
    error_variance: float  # The weight of the white error, which is the square of observation_sd
    pivot: float  # The time at which a subject's slope adds nothing to its shape

    def to_vector(self) -> Array:
        """Return all the values as one vector, in the order of the fields."""
        return np.concatenate([*self.weights, [self.error_variance, self.pivot]])


class MixedModelComponents:
    """The terms that each `Component` of a linear mixed model can be made of.

    Parameters
    ----------
    model, trend
        A fitted model of layers alone, and its trend.
    sample, residuals
        The subjects that the modes are learned from, and their residuals `(rows, n)` without the pose.
    max_modes : int
        The most modes that a component may have.

    Attributes
    ----------
    terms : list of VarianceComponents
        For each component, its terms as fields and modes. The white error is not among them.
    covariances : list of (terms, n, n)
        For each component, the scaled covariance of each term. The white error is the last term of the last component.
    mean_variances : list of (terms,)
        The mean variance of a coordinate that each of those terms had before it was scaled.
    """

    def __init__(self, model: Model, trend: Trend, sample: Sample, residuals: Array, max_modes: int) -> None:
        self.model = model
        self.terms: list[VarianceComponents] = []
        self.covariances: list[Array] = []
        self.mean_variances: list[Array] = []

        for component, contrast in zip(Component, component_contrasts(sample, residuals), strict=True):
            terms = _learn_terms(model, trend, component, contrast, max_modes=max_modes)
            matrices = _term_covariances(terms)
            if component == Component.ERROR:
                matrices.append(np.eye(trend.n))

            covariances = np.array(matrices)
            mean_variances = np.trace(covariances, axis1=1, axis2=2) / trend.n
            covariances /= np.where(mean_variances == 0, 1, mean_variances)[:, None, None]

            self.terms.append(terms)
            self.covariances.append(covariances)
            self.mean_variances.append(mean_variances)

    def _split_weights(self, values: Array) -> list[Array]:
        """Return each component's weights, as views of a vector of `values`. The error's include the white error."""
        term_counts = [len(mean_variances) for mean_variances in self.mean_variances]
        weights_without_pivot = values[:-1]
        return np.split(weights_without_pivot, np.cumsum(term_counts)[:-1])

    def unpack(self, values: Array) -> Mixture:
        """Name the parts of a vector of `values`. The result shares no memory with the vector."""
        weights = self._split_weights(values.copy())
        error_weights = weights[Component.ERROR]
        weights[Component.ERROR] = error_weights[:-1]
        return Mixture(weights, error_variance=error_weights[-1], pivot=values[-1])

    def structure(self, values: Array) -> ComponentCovariances:
        """Return the covariance structure in which each component is the sum of its terms, weighted by the `values`."""
        covariances = []
        for weights, term_covariances in zip(self._split_weights(values), self.covariances, strict=True):
            covariances.append(np.tensordot(weights, term_covariances, axes=1))
        return ComponentCovariances(np.array(covariances), self.unpack(values).pivot)

    def fitted_values(self) -> Array:
        """Return the vector of values that gives back the model as it was fitted: its layers, and its white error."""
        weights = [np.zeros(len(terms.components)) for terms in self.terms]
        for component in LAYER_COMPONENTS:
            weights[component] = self.mean_variances[component] * self.terms[component].fitted_weights
        return Mixture(weights, error_variance=self.model.observation_sd**2, pivot=0.0).to_vector()

    def to_model(self, values: Array) -> Model:
        """Return the model of series whose covariance structure is that of these `values`.

        The baseline and the wandering become layers and modes. The slope and the patterned error become matrices of the
        course, or None if all their weights are zero.
        """
        assert self.model.course
        mixture = self.unpack(values)
        covariances = self.structure(values).covariances

        baseline = self._mix_layers(Component.BASELINE, mixture)
        wandering = self._mix_layers(Component.WANDER, mixture)
        model = self.model.with_parts(baseline, wandering)

        slopes = None
        if mixture.weights[Component.SLOPE].any():
            slopes = covariances[Component.SLOPE]

        patterned_error = None
        if mixture.weights[Component.ERROR].any():
            white_error = mixture.error_variance * np.eye(model.template.size)
            patterned_error = covariances[Component.ERROR] - white_error

        course = replace(self.model.course, slopes=slopes, pivot=float(mixture.pivot), error=patterned_error)
        return replace(model, course=course, observation_sd=np.sqrt(mixture.error_variance))

    def _mix_layers(self, component: Component, mixture: Mixture) -> Model:
        """Return the model of single shapes whose layers and modes make the baseline, or the wandering."""
        mean_variances = self.mean_variances[component]
        unscaled_weights = mixture.weights[component] / np.where(mean_variances == 0, np.inf, mean_variances)
        return self.terms[component].build_model(unscaled_weights)


def _learn_terms(
    model: Model, trend: Trend, component: Component, contrast: Contrast, *, max_modes: int
) -> VarianceComponents:
    """Return one component's terms: the layers, and the modes that they find in the `contrast`, without white error.

    The baseline has layers of its own. The other components are all made of the layers that act in time.
    """
    submodel = model.baseline_part() if component == Component.BASELINE else model.in_time_part()
    submodel = resting_model(submodel, trend, component)

    # The share of the contrast's root mean square that is error. In the error's own contrast, that is the signal.
    error_share = 0.0
    contrast_size = nan_rms(contrast.values)
    if component != Component.ERROR and contrast_size:
        error_share = np.sqrt(contrast.error_multiple) * model.observation_sd / contrast_size
    error_share = np.clip(error_share, _MIN_ERROR_SHARE, _MAX_ERROR_SHARE)

    # The submodel gets the same share of error beside its layers, and so filters that out of the modes.
    layer_variances = linearise_model(Integrator(submodel)).covariance.diagonal()
    layer_sd = np.sqrt(layer_variances.mean())
    if layer_sd == 0:
        layer_sd = 1.0
    submodel = replace(submodel, observation_sd=float(layer_sd * error_share))

    terms = VarianceComponents(submodel, contrast.values, max_modes)
    is_white_error = np.array([bool(term.error_variance) for term in terms.components])
    return terms.take(~is_white_error)


def _term_covariances(terms: VarianceComponents) -> list[Array]:
    """Return the covariance `(n, n)` of each term by itself."""
    covariances = terms.covariances()
    return [covariances.weighted_sum(weights).to_array() for weights in np.eye(len(terms.components))]


@dataclass(frozen=True)
class SubjectFold:
    """One fold of cross-validation: some left-out subjects, and what the fit would have been without them."""

    components: MixedModelComponents  # Learned from the other subjects
    trend: Trend  # Fitted to the other subjects
    residuals: Array  # (rows, n): of the whole sample, about that trend
    left_out: Sequence[SubjectBatch]

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        """Return the left-out subjects' distances, and their log-likelihood's gradient and average information.

        The derivatives are in the vector of tuned values, `weights`, whose last is the pivot. The likelihood is
        Student's, with `tails` degrees of freedom.
        """
        structure = self.components.structure(weights)
        changes = [MatrixChanges(component, terms) for component, terms in enumerate(self.components.covariances)]
        changes.append(MatrixChanges(PIVOT, structure.covariances[Component.SLOPE][None]))

        batch_derivatives = []
        for batch in self.left_out:
            marginal = MarginalGaussian(batch, self.trend, structure)
            distances, precision_residuals = marginal.measure_residuals(self.residuals)

            # Student's gradient is the Gaussian one, with each subject's squares weighted by its mean of 1 / factor.
            precision_residuals *= np.sqrt(distances.precision_factor(tails))[:, None, None]
            gradient = apply_chain_rule(marginal.gradient(precision_residuals), changes)
            information = marginal.information(precision_residuals, changes, tails + distances.dimensions)
            batch_derivatives.append(Derivatives(distances, gradient, information))
        return Derivatives.sum(batch_derivatives)
