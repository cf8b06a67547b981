"""Fit the mean of the linear mixed model by generalised least squares, and differentiate its likelihood in the noise.

The mean is the trend plus the covariates' effects. Its coefficients are the trend's part of theta (the template, the
momentum and the bends, as far as they are estimated), and then the effects. Each of these has n numbers, one for each
coordinate. `noise_fit` climbs in the noise parameters, and `start` alternates between the two.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.sample import Sample
from ..covariance.linalg import diagonal_view, invert_positive_definite, landmark_block_view
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.weights import Derivatives
from ..linear.scoring import CONVERGED_GAIN_PER_ENTRY
from ..parameters.kind import Key
from ..parameters.start import BENDS, MOMENTUM, TEMPLATE
from ..parameters.vector import Parameters, parameter_keys
from .changes import apply_chain_rule, noise_changes
from .cohort import SubjectBatch, times_of
from .marginal import MarginalGaussian
from .mixed_model import ComponentCovariances, component_covariances
from .normal_equations import GridEquations, NormalEquations
from .trend import Trend, interpolate_in_time

# The parameters of the trend. All the others are those of the noise.
TREND_KEYS = (TEMPLATE, MOMENTUM, BENDS)

# The most Gauss-Newton steps for a trend. A bound, not tuned.
_MAX_TREND_STEPS = 8

# The steps stop at a gain of so many nats, or more if there are many coefficients. A round number, not tuned.
_MIN_TREND_GAIN = 0.5

# A ridge, as a share of the mean information in a block of n coefficients. It holds at zero what the data say nothing
# of, such as the pose. A small number, not tuned.
_RELATIVE_RIDGE = 1e-9


class _InformationNeed(NamedTuple):
    """How much of the data it takes to estimate the information in the noise parameters."""

    subjects: int
    coordinates_per_parameter: int


# Enough for a Newton step, which need only go roughly the right way. A judgement, not measured.
_NEED_FOR_STEP = _InformationNeed(subjects=12, coordinates_per_parameter=4)

# Enough for standard errors, which then come out some 4% too large.
_NEED_FOR_STANDARD_ERRORS = _InformationNeed(subjects=30, coordinates_per_parameter=13)


class TrendStep(NamedTuple):
    """Where one Gauss-Newton step in the trend and the effects leads."""

    model: Model  # With the new trend
    sample: Sample  # With the new effects
    gain: float  # The rise in the log posterior that the step promises, in nats


class TrendFit(NamedTuple):
    """A fitted trend and effects."""

    model: Model  # With the fitted trend
    sample: Sample  # With the fitted effects
    curvature: Array  # (coefficients, coefficients): of the log posterior, in the trend's theta and then the effects
    evidence: float  # The log-likelihood with the coefficients integrated out by Laplace's method, up to a constant


@dataclass(frozen=True)
class LinearFit:
    """The problem of fitting a linear mixed model: the data, and which parameters are to be estimated.

    It holds the current effects, in its sample. The current model is passed to each method.
    """

    sample: Sample
    batches: Sequence[SubjectBatch]  # The subjects that count, who may be only some of the sample's
    estimated: Collection[Key]
    spread: float  # The typical size of a residual, which is the unit of theta
    prior_sd: float | None  # Of the prior on the amplitudes; None turns it off
    floor: float  # The least value of an estimated observation_sd
    pool: Pool = SERIAL
    _last_trend: list[Trend | None] = field(default_factory=lambda: [None])  # A cache of one, which copies share

    def parameters(self, model: Model, of_trend: bool | None = None) -> Parameters:
        """Return the model's estimated parameters.

        With `of_trend` true, only those of the trend are taken. With it false, only those of the noise are.
        """
        estimated_keys = [key for key in parameter_keys(model) if key in self.estimated]
        if of_trend is not None:
            estimated_keys = [key for key in estimated_keys if (key in TREND_KEYS) == of_trend]

        parameters = Parameters(model, estimated_keys, self.spread, self.prior_sd)
        parameters.set_floor(self.floor)
        return parameters

    def trend(self, model: Model) -> Trend:
        """Return the model's trend over the times of the sample.

        Successive steps ask for the same trend under other noise, so the last one is kept.
        """
        trend = self._last_trend[0]
        if trend is None or not trend.is_trend_of(model):
            trend = Trend(model, times_of(self.sample))
            self._last_trend[0] = trend
        return trend

    def normal_equations(self, model: Model, structure: ComponentCovariances | None = None) -> NormalEquations:
        """Return the normal equations of the trend's theta and the effects, about the model's trend.

        The residuals are weighted by the covariance `structure`, which is the model's own unless another is given.
        """
        trend = self.trend(model)
        if structure is None:
            structure = component_covariances(model, trend)

        if not model.kernel_scale:
            # The trend is then straight between its knots, so that a grid of the knots loses nothing.
            grid = self.grid_equations(model, structure, stretches=1)
            return self.equations_from_grid(grid, model)

        residuals = trend.residuals(self.sample)
        identity = np.eye(trend.n)

        def batch_equations(batch: SubjectBatch) -> NormalEquations:
            trend_design = self._trend_design(trend, batch.times)
            effect_designs = [np.multiply.outer(covariate[batch.rows], identity) for covariate in self.sample.x.T]
            no_columns = np.empty((*batch.rows.shape, trend.n, 0))
            design = np.concatenate([no_columns, *trend_design, *effect_designs], axis=-1)

            marginal = MarginalGaussian(batch, trend, structure)
            distances, precision_residuals = marginal.measure_residuals(residuals)
            return NormalEquations(
                information=marginal.gram(design),
                gradient=np.tensordot(precision_residuals, design, axes=3),
                log_likelihood=distances.log_density().sum(),
            )

        return NormalEquations.sum(self.pool.on_this_machine().map(batch_equations, self.batches))

    def _trend_design(self, trend: Trend, times: Array) -> list[Array]:
        """Return the Jacobian `(..., n, n)` of the mean shape at the `times` in each estimated block of theta."""
        block_keys = [TEMPLATE, MOMENTUM] + [BENDS] * len(trend.knots)
        jacobians = []
        for key, jacobian in zip(block_keys, trend.parameter_jacobians(times), strict=True):
            if key in self.estimated:
                jacobians.append(self.spread * jacobian)
        return jacobians

    def grid_equations(self, model: Model, structure: ComponentCovariances, *, stretches: int) -> GridEquations:
        """Sum up the data as the normal equations of a trend that is straight between the times of a grid.

        The grid has the model's knots, and the ends of so many equal `stretches` of time. The residuals are those about
        the model's trend, and are weighted by the covariance `structure`.
        """
        trend = self.trend(model)
        residuals = trend.residuals(self.sample)
        stretch_ends = np.linspace(trend.clock[0], trend.clock[-1], stretches + 1)
        grid_times = np.union1d(stretch_ends, trend.knots)

        def batch_equations(batch: SubjectBatch) -> NormalEquations:
            node_weights = interpolate_in_time(grid_times, np.eye(len(grid_times)), batch.times)
            regressors = np.concatenate([node_weights, self.sample.x[batch.rows]], axis=-1)

            marginal = MarginalGaussian(batch, trend, structure)
            distances, precision_residuals = marginal.measure_residuals(residuals)
            return NormalEquations(
                information=marginal.kronecker_gram(regressors),
                gradient=np.tensordot(regressors, precision_residuals, axes=((0, 1), (0, 1))).ravel(),
                log_likelihood=distances.log_density().sum(),
            )

        coefficients = self._grid_coefficients(trend, grid_times)
        equations = NormalEquations.sum(self.pool.on_this_machine().map(batch_equations, self.batches))
        return GridEquations(grid_times, coefficients, equations)

    def _grid_coefficients(self, trend: Trend, grid_times: Array) -> Array:
        """Return the trend's shapes at the times of a grid, and then the effects, as one vector."""
        return np.concatenate([trend.mean(grid_times), self.sample.effects], axis=None)

    def equations_from_grid(self, grid: GridEquations, model: Model) -> NormalEquations:
        """Return the normal equations of the trend's theta and the effects from a `grid`, without reading the data.

        The grid's log-likelihood is quadratic in its coefficients. So it is moved to where this model's trend puts
        them, and taken to theta by the chain rule. The result is approximate if the trend curves between grid times.
        """
        trend = self.trend(model)
        information, old_gradient, old_log_likelihood = grid.equations

        move = self._grid_coefficients(trend, grid.times) - grid.coefficients
        gradient = old_gradient - information @ move
        log_likelihood = old_log_likelihood + float((old_gradient + gradient) @ move) / 2

        no_columns = np.empty((len(grid.times), trend.n, 0))
        node_jacobians = np.concatenate([no_columns, *self._trend_design(trend, grid.times)], axis=-1)
        jacobian = block_diag(np.concatenate(node_jacobians), np.eye(self.sample.effects.size))
        return NormalEquations(jacobian.T @ information @ jacobian, gradient @ jacobian, log_likelihood)

    def curvature(self, parameters: Parameters, equations: NormalEquations) -> Array:
        """Return the curvature of the log posterior in the trend's theta and the effects, as a square matrix.

        It is the information of the `equations`, plus the prior precision of the trend's `parameters`, plus a tiny
        ridge that makes it invertible.
        """
        n = parameters.base.template.size
        block_levels = equations.information.diagonal().reshape(-1, n).mean(axis=1)
        block_ridges = _RELATIVE_RIDGE * np.where(block_levels == 0, 1, block_levels)

        curvature = equations.information + np.diag(np.repeat(block_ridges, n))
        curvature[: parameters.size, : parameters.size] += parameters.prior.to_array()
        return curvature

    def gauss_newton_step(self, parameters: Parameters, model: Model, equations: NormalEquations) -> TrendStep:
        """Take one Gauss-Newton step in the trend's `parameters` and the effects, from the normal `equations`.

        Return the new model, the sample with its new effects, and the gain in nats that the step promises.
        """
        theta = parameters.vector(model)
        gradient = equations.gradient.copy()
        gradient[: len(theta)] -= parameters.prior @ theta

        step = np.linalg.solve(self.curvature(parameters, equations), gradient)
        theta_step = step[: len(theta)]
        effects_step = step[len(theta) :].reshape(self.sample.effects.shape)
        return TrendStep(
            model=parameters.model(theta + theta_step),
            sample=replace(self.sample, effects=self.sample.effects + effects_step),
            gain=float(step @ gradient) / 2,
        )

    def fit_trend(
        self,
        model: Model,
        source: ComponentCovariances | GridEquations | None = None,
        *,
        max_steps: int = _MAX_TREND_STEPS,
    ) -> TrendFit:
        """Fit the trend and the effects by Gauss-Newton steps from `model`, while the noise is held.

        `source` says where the normal equations come from. A covariance structure weights the data, and None stands for
        that of the starting model. A grid takes the place of the data.
        """
        parameters = self.parameters(model, of_trend=True)
        if source is None:
            source = component_covariances(model, self.trend(model))

        fit = self
        for _ in range(max_steps):
            if isinstance(source, GridEquations):
                equations = fit.equations_from_grid(source, model)
            else:
                equations = fit.normal_equations(model, source)
            log_posterior = equations.log_likelihood - parameters.penalty(parameters.vector(model))

            model, sample, gain = fit.gauss_newton_step(parameters, model, equations)
            fit = replace(fit, sample=sample)

            # Without a kernel, the trend is linear in all its parameters, and one step is exact.
            min_gain = max(_MIN_TREND_GAIN, CONVERGED_GAIN_PER_ENTRY * len(equations.gradient) / 4)
            if gain < min_gain or not model.kernel_scale:
                break

        curvature = self.curvature(parameters, equations)
        _, log_det = np.linalg.slogdet(curvature)
        evidence = log_posterior + gain - log_det / 2
        return TrendFit(model, fit.sample, curvature, evidence)

    def noise_derivatives(self, parameters: Parameters, theta: Array, trend: Trend, share: float = 1.0) -> Derivatives:
        """Return the subjects' distances, and the Gaussian log-likelihood's gradient and average information in theta.

        theta is that of the noise `parameters`, and the `trend` is held. The information costs more than all the rest,
        so it is taken from about this `share` of the subjects and scaled up. With a share of 0, it is an empty array.
        """
        residuals = trend.residuals(self.sample)
        structure = component_covariances(parameters.model(theta), trend)
        changes = noise_changes(parameters, theta, trend)
        gives_information = _choose_batches(len(self.batches), share)

        def batch_derivatives(index: int) -> Derivatives:
            marginal = MarginalGaussian(self.batches[index], trend, structure)
            distances, precision_residuals = marginal.measure_residuals(residuals)
            information = np.zeros(())
            if gives_information[index]:
                gaussian_degrees = np.full(len(distances.squared), np.inf)
                information = marginal.information(precision_residuals, changes, gaussian_degrees)
            return Derivatives(distances, marginal.gradient(precision_residuals), information)

        total = Derivatives.sum(self.pool.on_this_machine().map(batch_derivatives, range(len(self.batches))))

        information = np.zeros((0, 0))
        if share:
            visit_counts = np.array([batch.rows.size for batch in self.batches])
            information = total.information * visit_counts.sum() / visit_counts[gives_information].sum()
        return Derivatives(total.distances, apply_chain_rule(total.gradient, changes), information)

    def information_share(self, parameters: Parameters, *, rough: bool) -> float:
        """Return the share of the subjects that is enough to estimate the information in the noise `parameters`.

        A `rough` information need only serve a Newton step; otherwise it must serve standard errors. A share of 1 or
        more means all the subjects.
        """
        need = _NEED_FOR_STEP if rough else _NEED_FOR_STANDARD_ERRORS
        subject_count = self.sample.subjects.max() + 1
        share_for_subjects = need.subjects / subject_count
        share_for_coordinates = need.coordinates_per_parameter * parameters.size / self.sample.shapes.size
        return max(share_for_subjects, share_for_coordinates)


def _choose_batches(batch_count: int, share: float) -> Mask:
    """Mark a `share` of the batches, at even intervals. Unless the share is 0, the first batch is among them."""
    marked_so_far = np.ceil(min(share, 1) * np.arange(batch_count + 1))
    return np.diff(marked_so_far) > 0


def as_single_block(information: Array) -> BlockPlusLowRank:
    """Return a dense square matrix as a `BlockPlusLowRank` of a single block, which is the form that solvers take."""
    return BlockPlusLowRank.from_blocks(information[None])


def effect_errors(fit: LinearFit, model: Model) -> Array:
    """Return `(effects, N, d)`: the standard errors of the covariates' effects under the linear mixed model.

    They come from the inverse curvature in the trend and the effects together, so they allow for the trend being
    estimated too. The pose is projected out, and the variances are multiplied by the mean factor of the tails.
    """
    parameters = fit.parameters(model, of_trend=True)
    curvature = fit.curvature(parameters, fit.normal_equations(model))
    joint_covariance, _ = invert_positive_definite(curvature)

    effects_covariance = joint_covariance[parameters.size :, parameters.size :]
    effect_blocks = landmark_block_view(effects_covariance, model.template.size)
    variances = diagonal_view(ObservedSubspace.of_complete_shape(model).project_covariance(effect_blocks))
    return np.sqrt(variances * model.mean_factor).reshape(fit.sample.effects.shape)
