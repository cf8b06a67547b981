"""Implement the model family of series, in which all of a subject's visits lie on one path."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...errors import InputError
from ...shapes.alignment.procrustes import Alignment
from ...stats.sample import Sample
from ..bridges.scores import BridgeOptions
from ..bridges.weighted_moments import Scores
from ..cross_validation.tuning import FEWEST_SHAPES_TO_TUNE, TuningOptions
from ..diagnostics.atypicality import Prediction
from ..em.fit import EMFit, EMOptions, SaveState
from ..em.state import EMState
from ..endpoints import Endpoints, align_like_data
from ..fit_result import Fit
from ..layer_order import sort_layers_by_scale
from ..linear.fit import LinearOptions, fit_from_ascent
from ..linear.scoring import Ascent
from ..longitudinal.bridging import SeriesStepTrials, score_series, series_of
from ..longitudinal.cohort import count_followed_subjects, path_times, times_of
from ..longitudinal.display import describe_course, paths_for_display
from ..longitudinal.distribution import SeriesDistribution
from ..longitudinal.em import SeriesObservations, fit_series_by_em
from ..longitudinal.linear_fit import LinearFit, effect_errors
from ..longitudinal.prediction import VisitCalibration, one_step_prediction
from ..longitudinal.ranking import rank_visits
from ..longitudinal.start import fit_mixed_model, guess_auto_layers
from ..longitudinal.trend import Trend
from ..longitudinal.tuning import tune_mixed_model
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.start import BENDS, MOMENTUM
from ..robust_errors import infinite_error_like, withhold_wide_scale_errors
from ..setup import Estimate, ModelSetup
from .interface import FitDiagnostics, ModelFamily, Ranking

_USUAL_PARAMETERS = "template", "momentum", "amplitudes"


class Longitudinal(ModelFamily):
    """Treat each subject, with all its visits, as one unit. `ModelFamily` describes the methods."""

    unit = "subject"
    observation = "visit"
    fewest_units = 12  # With fewer subjects that change in time, two standard errors are no 95% interval.
    step_trials = SeriesStepTrials
    has_trend = True
    has_rivals = False
    separates_momentum = True
    allows_for_nesting = False
    can_start_at_shape = False

    def units(self, subjects: Indices) -> Indices:
        """Return each visit's subject, since a subject's visits have one log-likelihood."""
        return subjects

    def whole_units(self, rows: list[int], subjects: Indices) -> list[int]:
        """Return every visit of the subjects that have a visit among the `rows`."""
        return np.flatnonzero(np.isin(subjects, subjects[rows])).tolist()

    def sample_size(self, training: Sample) -> int:
        """Count the subjects that were seen at two times or more."""
        return count_followed_subjects(training)

    def small_sample_caveat(self, count: int, tuning: TuningOptions) -> str:
        """Say which estimates so few subjects put in doubt, and whether the comparison of courses was left out."""
        caveat = (
            f"only {count} subjects were seen at two times or more. That is too few to trust the noise in time, the "
            "regions of forecasts or the comparison of courses."
        )
        if count < FEWEST_SHAPES_TO_TUNE:
            caveat += f" The comparison takes {FEWEST_SHAPES_TO_TUNE}, and is left out."
        return caveat

    def tested_rows(self, fitted: Mask) -> Mask:
        """Select only the fitted visits, since the trend that the tests take out was fitted to those."""
        return fitted

    def resolve(self, setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
        """Choose what the config leaves open under the linear mixed model, or roughly if there are no data."""
        if not (len(training.shapes) and (setup.learns_from_data or setup.free_parameters)):
            return Estimate(guess_auto_layers(setup.model, setup), training.effects, setup.calibration)
        _require_digitising_error(setup.model, setup.auto)
        model, linear, _ = fit_mixed_model(setup, training, setup.free_parameters, LinearOptions(), pool)
        if setup.tuning:
            return tune_mixed_model(model, linear, setup.tuning, seed)
        return Estimate(model, linear.sample.effects)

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
        """Fit the linear mixed model. The usual parameters are the trend, the amplitudes and those that are `auto`."""
        model, linear, ascent = _fit_mixed_model(setup, training, names, options, pool)
        subjects = SeriesObservations(linear.parameters(model), series_of(linear.sample), linear)
        theta = subjects.parameters.vector(model)
        information = subjects.information(theta, rough=False)
        fit = fit_from_ascent(subjects.parameters, ascent._replace(theta=theta), information, len(subjects.y))
        fit = sort_layers_by_scale(fit, setup.auto_hosts)
        return fit, _cross_validate(fit.model, linear, setup, seed)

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
        """Fit the linear mixed model, and go on from it by Monte Carlo EM with bridges through each series."""
        linear_options = LinearOptions(amplitude_prior=options.amplitude_prior)
        model, linear, _ = _fit_mixed_model(setup, training, names, linear_options, pool)
        fit = fit_series_by_em(model, linear, options, seed, pool, state, save)
        fit = sort_layers_by_scale(fit, setup.auto_hosts)
        return fit, _cross_validate(fit.model, linear, setup, seed)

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
        """Return the standard errors from the fit's Fisher information, with none for the layers' scales.

        Series are not resampled, and the information alone understates a scale's error severalfold.
        """
        errors = fit.standard_errors
        errors = errors | {key: infinite_error_like(error) for key, error in errors.items() if key.name == "scale"}
        return withhold_wide_scale_errors(errors, fit.model)

    def effect_errors(self, estimate: Estimate, training: Sample, clusters: Indices) -> Array | None:
        """Return the effects' standard errors under the linear mixed model, which come with the estimate."""
        return estimate.effect_errors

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
        """Predict each visit from its subject's earlier ones, and compare the misses with their predicted variance."""
        ranking = self.rank(estimate, sample, alignment, simulated=simulated, scores=None, seed=seed, pool=pool)
        assert ranking.one_step
        return FitDiagnostics(ranking.one_step.variance_ratio(fitted), ranking=ranking)

    def noise_beside_error(self, model: Model) -> Model | None:
        """Return the noise in time, or None if each visit has an error with a pattern of its own."""
        assert model.course
        if model.course.error is not None:
            return None
        return model.in_time_part()

    def score(self, model: Model, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Iterator[Scores]:
        """Yield all the subjects' scores at once: by bridges through their visits, or exactly if linearised."""
        _require_digitising_error(model)
        if model.linearised:
            distribution = SeriesDistribution(model, times_of(sample))
            scores = distribution.score(sample, options.steps, options.paths, seed, pool)
        elif options.scheme == "filtered":
            scores = score_series(model, sample, options, seed, pool)
        else:
            raise InputError("bridge.scheme must be filtered for series")

        forecasts = np.isnan(sample.shapes).all((1, 2))
        scores.conditional_mean[forecasts] = align_like_data(model, scores.conditional_mean[forecasts])
        yield replace(scores, paths=paths_for_display(model, sample, scores.paths))

    def calibrate_scores(self, estimate: Estimate, sample: Sample, alignment: Alignment, scores: Scores) -> Scores:
        """Widen the covariances of forecasts and of missing landmarks by the factors that left-out subjects needed."""
        calibration = estimate.calibration
        if not isinstance(calibration, VisitCalibration):
            return scores
        forecasts = np.isnan(sample.shapes[..., None]).all((1, 2, 3), keepdims=True)
        factors = np.where(forecasts, calibration.inflation, calibration.gap_inflation)
        return replace(scores, conditional_covariance=factors * scores.conditional_covariance)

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
        """Give each visit a percentile, by its Mahalanobis distance from what its subject's earlier visits predict.

        A first visit is set against the trend. Any `scores` come back calibrated, and `simulated` is not needed.
        """
        calibration = estimate.calibration if isinstance(estimate.calibration, VisitCalibration) else None
        one_step = one_step_prediction(estimate.model, sample, pool)
        ranks, fitted = rank_visits(estimate.model, sample, one_step, calibration, seed, pool)
        inflation = calibration.inflation if calibration else 1.0
        expected = Prediction(sample.shapes - one_step.miss, inflation * one_step.covariance)
        if scores:
            scores = self.calibrate_scores(estimate, sample, alignment, scores)
        return Ranking(ranks, fitted if calibration else None, scores, expected, one_step)

    def complete_shapes(self, model: Model, sample: Sample) -> Array:
        """Return the visits `(n, N, d)` less the trend. A missing landmark counts as lying on the trend."""
        residuals = Trend(model, times_of(sample)).residuals_without_pose(sample)
        return np.nan_to_num(residuals).reshape(sample.shapes.shape) + sample.covariate_shift

    def path_times(self, model: Model, sample: Sample, steps: int) -> Array:
        """Return the times of the nodes of each subject's path, which include its visits."""
        return path_times(sample, steps)

    def trend(self, model: Model, sample: Sample) -> tuple[Array, Array, Array] | None:
        """Return the trend's times and shapes over the span of the visits, and each kind of noise's variances."""
        return describe_course(model, times_of(sample))


def _fit_mixed_model(
    setup: ModelSetup, training: Sample, names: Sequence[str] | None, options: LinearOptions, pool: Pool
) -> tuple[Model, LinearFit, Ascent]:
    """Fit the linear mixed model, and return the model, the problem that it solves and the course of the search."""
    estimated = set(setup.parameters_to_estimate(names, _USUAL_PARAMETERS))
    if not names:
        estimated.update(setup.free_parameters)
    if MOMENTUM in estimated:
        estimated.add(BENDS)
    _require_digitising_error(setup.model, setup.auto)
    model, linear, ascent = fit_mixed_model(setup, training, estimated, options, pool)
    return model, replace(linear, estimated=estimated), ascent


def _cross_validate(model: Model, linear: LinearFit, setup: ModelSetup, seed: int) -> Estimate:
    """Add modes, slopes, tails and calibration by leaving subjects out, and give the effects their errors."""
    estimate = tune_mixed_model(model, linear, setup.tuning, seed)
    if not len(estimate.effects):
        return replace(estimate, effect_errors=None)
    return replace(estimate, effect_errors=effect_errors(linear, estimate.model))


def _require_digitising_error(model: Model, auto: Collection[Key] = ()) -> None:
    """Raise `InputError` if the model's observation_sd is 0 and is not among the keys to be estimated, `auto`."""
    if not model.observation_sd and OBSERVATION_SD not in auto:
        raise InputError("model.observation_sd is 0, but bridges through a series need some error. Set it to auto")
