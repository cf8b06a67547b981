"""Implement the model family of independent shapes, each of which is the end of one path from the template."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...core.route import bridge_steps
from ...shapes.alignment.procrustes import Alignment
from ...stats.design import encode_groups
from ...stats.sample import Sample
from ..bridges.grid import StepTrials
from ..bridges.scores import BridgeOptions, score_chunks
from ..bridges.weighted_moments import Scores
from ..covariance.subspace import observed_part
from ..cross_sectional import fit_cross_sectional_model, resolve_cross_sectional_model, sample_for_layer_fit
from ..cross_validation.assessment import assess_shapes
from ..cross_validation.calibration import Calibration
from ..cross_validation.tuning import FEWEST_SHAPES_TO_TUNE, TuningOptions
from ..diagnostics.atypicality import exact_atypicality, simulated_atypicality
from ..diagnostics.measures import compute_measures
from ..diagnostics.model_check import check_model
from ..effects import impute_and_fit_effects
from ..em.fit import EMFit, EMOptions, SaveState, fit_em
from ..em.state import EMState
from ..endpoints import Endpoints
from ..fit_result import Fit
from ..linear.distribution import ShapeDistribution
from ..linear.fit import LinearOptions, fit_linear
from ..parameters.kind import Key
from ..parameters.start import TEMPLATE
from ..robust_errors import infinite_error_like, regression_errors, resampled_errors, withhold_wide_scale_errors
from ..setup import Estimate, ModelSetup
from .interface import SIZE_PARAMETERS, FitDiagnostics, ModelFamily, Ranking

_USUAL_PARAMETERS = "template", "amplitudes"
# Independent units for each number that a fit to moments estimates. With fewer, its sandwich formula held the
# amplitudes of real samples as seldom as half the time.
_UNITS_PER_PARAMETER = 10


class CrossSectional(ModelFamily):
    """Treat each shape as a unit of its own. `ModelFamily` describes the methods."""

    unit = "shape"
    observation = "shape"
    fewest_units = 20  # With fewer shapes, none is expected beyond percentile 95.
    step_trials = StepTrials
    has_trend = False
    has_rivals = True
    separates_momentum = False
    allows_for_nesting = True
    can_start_at_shape = True

    def units(self, subjects: Indices) -> Indices:
        """Return each row's place among the log-likelihoods: 0, 1, 2 and so on, since every row has its own."""
        return np.arange(len(subjects))

    def whole_units(self, rows: list[int], subjects: Indices) -> list[int]:
        """Return the rows as they are, since each is a whole unit."""
        return rows

    def sample_size(self, training: Sample) -> int:
        """Count the shapes, with repeated digitisings of one shape as one."""
        return len(set(training.originals))

    def small_sample_caveat(self, count: int, tuning: TuningOptions) -> str:
        """Say which estimates so few shapes put in doubt, and whether cross-validation was left out."""
        caveat = (
            f"{count} shapes are too few to trust the noise model, its standard errors, percentiles beyond "
            f"{100 * count / (count + 1):.0f} or the regions of missing landmarks, even if the fit converges."
        )
        if tuning and count < FEWEST_SHAPES_TO_TUNE:
            caveat += f" Modes, tails and calibration take {FEWEST_SHAPES_TO_TUNE} or more, and were not learned."
        return caveat

    def tested_rows(self, fitted: Mask) -> Mask:
        """Select every row, held out or not, as `slddmm test` does."""
        return np.ones(len(fitted), bool)

    def resolve(self, setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
        """Choose what the config leaves open, by fitting those values to the shapes under the linearised model."""
        return resolve_cross_sectional_model(setup, training, seed, pool)

    def fit_linear(
        self,
        setup: ModelSetup,
        training: Sample,
        *,
        names: Sequence[str] | None,
        options: LinearOptions,
        seed: int,
        pool: Pool,
    ) -> tuple[Fit, Estimate]:
        """Fit by Fisher scoring. The usual parameters are the template, the amplitudes and those that are `auto`."""
        estimated = setup.parameters_to_estimate(names, _USUAL_PARAMETERS)
        tuned = () if names else setup.free_parameters
        optimiser = partial(fit_linear, estimated=estimated, options=options, pool=pool)
        return fit_cross_sectional_model(
            setup, training, estimated, tuned, options.amplitude_prior, optimiser, seed, pool
        )

    def fit_em(
        self,
        setup: ModelSetup,
        training: Sample,
        *,
        names: Sequence[str] | None,
        options: EMOptions,
        seed: int,
        pool: Pool,
        state: EMState | None,
        save: SaveState,
    ) -> tuple[EMFit, Estimate]:
        """Fit by Monte Carlo EM. The usual parameters are the template, the amplitudes and those that are `auto`."""
        estimated = setup.parameters_to_estimate(names, _USUAL_PARAMETERS)
        tuned = () if names else setup.free_parameters
        optimiser = partial(
            fit_em, estimated=estimated, options=options, seed=seed, pool=pool, state=state, checkpoint=save
        )
        return fit_cross_sectional_model(
            setup, training, estimated, tuned, options.amplitude_prior, optimiser, seed, pool
        )

    def parameter_errors(
        self,
        fit: Fit,
        model: Model,
        training: Sample,
        *,
        clusters: Indices,
        prior_sd: float | None,
        seed: int,
        pool: Pool,
    ) -> dict[Key, Array]:
        """Return standard errors by resampling the clusters, or for a fit to moments by its sandwich formula.

        The template of a model at rest gets the error of a mean shape, which needs no model.
        """
        errors = fit.standard_errors
        parameter_count = sum(error.size for error in errors.values())
        if fit.maxima:
            shape_clusters = clusters_of_true_shapes(training, clusters)
            errors = resampled_errors(fit, sample_for_layer_fit(training).shapes, shape_clusters, prior_sd, seed, pool)
        elif clusters.max() + 1 < _UNITS_PER_PARAMETER * parameter_count:
            errors = errors | {
                key: infinite_error_like(error) for key, error in errors.items() if key.name in SIZE_PARAMETERS
            }
        errors = withhold_wide_scale_errors(errors, fit.model)

        if TEMPLATE in errors and not model.has_momentum:
            mean_error = regression_errors(training, clusters)[0]
            noise_moves_mean = not model.linearised and model.straight_modes is None
            errors[TEMPLATE] = np.maximum(errors[TEMPLATE], mean_error) if noise_moves_mean else mean_error
        return errors

    def effect_errors(self, estimate: Estimate, training: Sample, clusters: Indices) -> Array | None:
        """Return the effects' cluster-robust standard errors from a regression, or None if there are no effects."""
        if not len(estimate.effects):
            return None
        return regression_errors(training, clusters)[1:]

    def diagnose(
        self,
        estimate: Estimate,
        sample: Sample,
        alignment: Alignment,
        *,
        fitted: Mask,
        simulated: Endpoints,
        seed: int,
        pool: Pool,
    ) -> FitDiagnostics:
        """Compare the means and covariances of the simulated shapes and the fitted ones, and measure left-out fits."""
        model = estimate.model
        training = sample.take(fitted)
        observed = observed_part(training.adjusted_shapes, simulated.model.pose)
        check = check_model(simulated.second_order(), observed)
        if not estimate.folds:
            return FitDiagnostics(check.variance_ratio, check)

        complete = self.complete_shapes(model, Sample.from_shapes(training.adjusted_shapes)) + training.covariate_shift
        measures = compute_measures(model, replace(training, shapes=complete), estimate.folds, seed, pool)
        return FitDiagnostics(check.variance_ratio, check, measures)

    def noise_beside_error(self, model: Model) -> Model | None:
        """Return the whole model, since any of its layers could take the place of `observation_sd`."""
        return model

    def score(self, model: Model, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Iterator[Scores]:
        """Yield scores by importance sampling with bridges, or exactly if the model is linearised."""
        if model.linearised:
            distribution = ShapeDistribution(model)
            chunks = distribution.score_chunks(
                sample.adjusted_shapes, options.steps, options.paths, seed, pool, sample.random_keys
            )
        else:
            chunks = score_chunks(model, sample.adjusted_shapes, options, seed, pool, sample.random_keys)

        # The shapes were scored without their effects, which the paths and the predictions get back.
        dt = bridge_steps(model.time, options.steps)
        remaining_shifts = sample.covariate_shift
        for chunk in chunks:
            shifts, remaining_shifts = np.split(remaining_shifts, [len(chunk.ess)])
            yield chunk.with_shift(shifts, dt)

    def calibrate_scores(self, estimate: Estimate, sample: Sample, alignment: Alignment, scores: Scores) -> Scores:
        """Predict missing landmarks again by cross-validation, if there are any and the model is calibrated."""
        if not (isinstance(estimate.calibration, Calibration) and np.isnan(sample.shapes).any()):
            return scores
        assessment = assess_shapes(estimate.calibration, estimate.model, alignment, sample, estimate.is_registered)
        return assessment.blend_imputations(scores)

    def rank(
        self,
        estimate: Estimate,
        sample: Sample,
        alignment: Alignment,
        *,
        simulated: Endpoints,
        scores: Scores | None,
        seed: int,
        pool: Pool,
    ) -> Ranking:
        """Rank each shape by its distance from the mean shape that its covariates predict."""
        shapes = alignment.transform(sample.adjusted_shapes) if len(sample.effects) else sample.shapes
        if estimate.model.linearised:
            under_model = exact_atypicality(shapes, estimate.model)
        else:
            under_model = simulated_atypicality(shapes, simulated, alignment, seed)
        if not isinstance(estimate.calibration, Calibration):
            return Ranking(under_model, None, scores)

        assessment = assess_shapes(
            estimate.calibration, estimate.model, alignment, sample, estimate.is_registered, pool
        )
        calibrated = assessment.calibrate_atypicality(under_model)
        if scores:
            scores = assessment.blend_imputations(scores)
        return Ranking(calibrated, assessment.is_fitted, scores)

    def complete_shapes(self, model: Model, sample: Sample) -> Array:
        """Return the shapes `(n, N, d)`, with each missing landmark at its conditional mean under the model."""
        if not np.isnan(sample.shapes).any():
            return sample.shapes
        return impute_and_fit_effects(Sample.from_shapes(sample.shapes), model).shapes

    def path_times(self, model: Model, sample: Sample, steps: int) -> Array:
        """Return the `steps + 1` times of a bridge's nodes, from 0 to the model's time."""
        return np.cumsum([0, *bridge_steps(model.time, steps)])

    def trend(self, model: Model, sample: Sample) -> tuple[Array, Array, Array] | None:
        """Return None, since independent shapes have no trend."""
        return None


def clusters_of_true_shapes(training: Sample, clusters: Indices) -> Indices:
    """Return the cluster of each true shape, given that of each row. Repeated digitisings are one true shape."""
    first_digitisings = np.unique(training.originals, return_index=True)[1]
    return encode_groups(clusters[first_digitisings].tolist())
