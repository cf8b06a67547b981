"""Deal a sample into folds, and fit the linearised model again without each fold's shapes.

A fold's *left-out* shapes are the ones that its model has not seen, and its *training* shapes are the rest. A shape has
N landmarks in d dimensions, and n = N d coordinates. The design of the covariates has k columns. `weights` are those of
the variance components, so that a fold's covariance is C = sum_c weights[c] C_c.

See docs/methods/inference.md, "Modes and tails".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import Purpose, random_stream
from ...core.pose import Pose
from ...stats.sample import Sample
from ..covariance.density import ConditionalGaussian, Distances, white_noise_deficit
from ..covariance.linalg import group_by_gaps
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import linearise_model
from ..linear.posterior import LinearPosterior
from ..linear.refits import Refitter
from ..linear.scoring import ROUGH_LEAST_GAIN, fisher_scoring
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters
from .components import VarianceComponents
from .covariances import Covariances
from .weights import Derivatives, average_information

# The number of folds: the conventional ten.
FOLD_COUNT = 10
# Quasi-Newton steps in a fold's fit. From the fit to all the shapes, these are enough to forget a tenth of them.
_REFIT_STEPS = 5
# A bound on the iterations of the linearised fit to all the shapes. A round number, not tuned.
_MOST_SCORING_ITERATIONS = 60


class ResidualGroup(NamedTuple):
    """Those of a fold's left-out shapes that lack the same coordinates, measured under the fold's model."""

    rows: Indices  # (shapes,): their positions among the fold's left-out shapes
    precision: Matrix  # (n, n): P, the precision of the coordinates that they have, and zero elsewhere
    precision_residuals: Array  # (shapes, n): P (y - mean)
    distances: Distances  # What their densities need


@dataclass(frozen=True)
class ShapeFold:
    """One fold's linearised model, whose weights are still open, and the shapes that it has not seen."""

    mean: Array  # (n,): the mean shape, at the average covariates
    covariances: Covariances  # The covariance C_c of each variance component
    left_out: Array  # (shapes, n): the left-out shapes less the fold's effects, with NaN for a missing coordinate
    effects: Array  # (k, N, d): the covariates' effects, as fitted to the training shapes
    pose: Pose | None  # What is integrated out of every density

    @cached_property
    def subspace(self) -> ObservedSubspace:
        """Return the space in which a shape without gaps is observed: all its coordinates, less the pose."""
        all_present = np.ones(len(self.mean), bool)
        return ObservedSubspace.of(all_present, self.pose)

    def precision(self, weights: Array) -> tuple[Matrix, float]:
        """Return the precision of a shape without gaps under these weights, and its covariance's log determinant.

        The pose is integrated out of both, so the precision is zero along it.
        """
        covariance = self.covariances.weighted_sum(weights)
        return covariance.observed_precision(self.subspace)

    def residual_groups(self, weights: Array) -> Iterator[ResidualGroup]:
        """Yield the left-out shapes' precision residuals and distances under these weights, by pattern of gaps."""
        complete_precision, complete_log_det = self.precision(weights)
        for present, rows in group_by_gaps(self.left_out):
            missing_part = ConditionalGaussian(complete_precision, ~present, self.pose)
            precision = missing_part.marginal_precision()
            log_det = complete_log_det - missing_part.log_det
            dimensions = self.subspace.dimensions - missing_part.dimensions

            residuals = np.nan_to_num(self.left_out[rows] - self.mean)
            precision_residuals = residuals @ precision
            squared_distances = np.vecdot(precision_residuals, residuals)

            ones = np.ones(len(rows))
            distances = Distances(squared_distances, ones * log_det, ones * dimensions)
            yield ResidualGroup(rows, precision, precision_residuals, distances)

    def noise_deficit_sums(self, weights: Array, noise: Array) -> Array:
        """Return two sums whose ratio is the variance of the white noise that the left-out shapes lack, by the model.

        The first is trace(P) - |P r|^2, summed over the shapes' residuals r. The second is the sum of |P e|^2 over the
        rows e of the standard normal `noise` `(shapes, n)`, and estimates the sum of trace(P^2).
        """
        sums = []
        for group in self.residual_groups(weights):
            sums.append(white_noise_deficit(group.precision, group.precision_residuals, noise[group.rows]))
        return np.sum(sums, 0)

    def scores_along(self, axes: Array, weights: Array) -> Array:
        """Return `(shapes, columns)`: the coordinates of the left-out shapes' residuals on the `axes` `(n, columns)`.

        If any shape has gaps, each residual r is imputed as C P r. C is the covariance under these `weights` of the
        variance components, and P the precision of what the shape has. The rows then come grouped by their pattern of
        gaps, and not in the shapes' order.
        """
        residuals = self.left_out - self.mean
        if np.isnan(residuals).any():
            covariance = self.covariances.weighted_sum(weights)
            precision_residuals = np.vstack([group.precision_residuals for group in self.residual_groups(weights)])
            residuals = precision_residuals @ covariance
        return residuals @ axes

    def derivatives(self, weights: Array, tails: float) -> Derivatives:
        """Return the gradient and the average information of the left-out shapes' log-likelihood, in the weights.

        The density is Student's, with `tails` degrees of freedom. For a shape with residual r and precision P, let
        a = sqrt(u) P r, where u is the mean of 1 / (the shape's factor for heavy tails), given the shape. Then

            gradient_c = 1/2 sum over the shapes of (a^T C_c a - trace(P C_c)).

        The information is that of `average_information` (Gilmour, Thompson and Cullis, 1995).
        """
        return Derivatives.sum([self._group_derivatives(group, tails) for group in self.residual_groups(weights)])

    def _group_derivatives(self, group: ResidualGroup, tails: float) -> Derivatives:
        """Return the `derivatives` for the shapes with one pattern of gaps, in the notation of that method."""
        count, n = group.precision_residuals.shape
        u = group.distances.precision_factor(tails)
        a = np.sqrt(u)[:, None] * group.precision_residuals
        Ca = self.covariances.times(a)  # (shapes, n, components)

        quadratic_terms = np.tensordot(a, Ca, 2)
        trace_terms = count * self.covariances.frobenius_products(group.precision)
        gradient = (quadratic_terms - trace_terms) / 2

        # The precision multiplies rows, so the components' axis goes first and then back again.
        PCa = np.moveaxis(Ca, 2, 0).reshape(-1, n) @ group.precision
        PCa = np.moveaxis(PCa.reshape(-1, count, n), 0, 2)
        information = average_information(a, Ca, PCa, tails + group.distances.dimensions)
        return Derivatives(group.distances, gradient, information)


class FoldModel(NamedTuple):
    """A model as it would have been fitted without some of a sample's shapes or subjects."""

    model: Model
    rows: Mask  # (shapes,): which of the sample's shapes were left out
    effects: Array  # (k, N, d): the covariates' effects that go with this model


def assign_folds(subjects: Indices, seed: int) -> Indices:
    """Return `(shapes,)`: a random fold for each shape, below `FOLD_COUNT`, so that a subject's shapes share one.

    `subjects` numbers each shape's subject from 0. The subjects are dealt out evenly, in an order that the seed fixes.
    """
    rng = random_stream(seed, Purpose.FOLDS)
    place_of_subject = rng.permutation(subjects.max() + 1)
    return place_of_subject[subjects] % FOLD_COUNT


class FoldFitter:
    """A fit of some `parameters` to a `sample`, from which to find how it would have changed without some shapes.

    The change is that of the linearised fit, which stands in for the nonlinear one. Each fold's variance components
    have up to `most_modes` modes.

    Attributes
    ----------
    linear_theta
        The parameter vector theta of the linearised fit to all the shapes.
    centred_theta
        The fitted model's theta, but with the linearised fit's template if that is estimated. The fields then lie
        where the shapes do, and not short of them by the drift of the noise.
    """

    def __init__(self, parameters: Parameters, sample: Sample, most_modes: int) -> None:
        self.parameters = parameters
        self.sample = sample
        self.most_modes = most_modes

        y = sample.adjusted_shapes.reshape(len(sample.shapes), -1)
        posterior = LinearPosterior(parameters, y)
        self.centred_theta = parameters.vector(parameters.base)
        self.linear_theta = fisher_scoring(
            posterior, self.centred_theta, _MOST_SCORING_ITERATIONS, ROUGH_LEAST_GAIN
        ).theta

        template_entries = parameters.slices.get(TEMPLATE)
        if template_entries:
            self.centred_theta[template_entries] = self.linear_theta[template_entries]
        self._refitter = Refitter(posterior, self.linear_theta)

    def mean_at(self, theta: Array) -> Array:
        """Return `(n,)`: the linearised model's mean shape at the parameters theta, where its noise-free path ends."""
        return linearise_model(self.parameters.integrator(theta)).endpoint

    def fit_without(self, left_out: Mask) -> tuple[VarianceComponents, ShapeFold]:
        """Fit the effects, the layers, the mean and the modes again, without the shapes that `left_out` marks.

        Return the variance components of that fit, and the fold on which their weights can be judged.
        """
        parameters = self.parameters
        effects = self.sample.take(~left_out).with_fitted_effects().effects
        y = replace(self.sample, effects=effects).adjusted_shapes.reshape(len(left_out), -1)
        training_shapes = y[~left_out]

        linear_theta = self._refitter.refit(training_shapes, _REFIT_STEPS)
        theta = self.centred_theta + linear_theta - self.linear_theta
        model = parameters.model(np.clip(theta, parameters.lower, parameters.upper))
        mean = self.mean_at(linear_theta)

        components = VarianceComponents(model, training_shapes - mean, self.most_modes)
        fold = ShapeFold(
            mean=mean,
            covariances=components.covariances(),
            left_out=y[left_out],
            effects=effects,
            pose=model.pose,
        )
        return components, fold
