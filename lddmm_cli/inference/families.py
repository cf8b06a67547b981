"""Define the model families. A command chooses one once, and calls the same methods on either.

A single shape is not a series of one visit: as one, it would lose the shared proposal and the low-rank algebra.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import Model
from ..core.parallel import SERIAL, Pool
from ..core.route import bridge_steps
from ..errors import InputError
from ..shapes.alignment.procrustes import Alignment
from ..stats.sample import Sample
from .bridges.grid import StepTrials
from .bridges.scores import BridgeOptions, score_chunks
from .bridges.weighted_moments import Scores
from .cross_sectional import fit_shapes, resolve_shapes
from .cross_validation.assessment import assess
from .cross_validation.calibration import Calibration
from .diagnostics.atypicality import Atypicality, Prediction, atypicality, exact_atypicality
from .effects import completed
from .em.fit import EMFit, EMOptions, SaveState, fit_em
from .em.state import EMState
from .endpoints import Endpoints, as_seen
from .fit_result import Fit
from .layer_order import in_scale_order
from .linear.distribution import ShapeDistribution
from .linear.fit import LinearOptions, concluded, fit_linear
from .linear.scoring import Ascent
from .longitudinal.bridging import SeriesTrials, score_series, series_of
from .longitudinal.cohort import path_times, times_of
from .longitudinal.display import shown_paths
from .longitudinal.distribution import SeriesDistribution
from .longitudinal.em import Subjects, fit_series
from .longitudinal.linear_fit import LinearFit, effect_errors
from .longitudinal.prediction import OneStepPrediction, VisitCalibration, one_step_prediction
from .longitudinal.ranking import rank_visits
from .longitudinal.start import rough_layers, start_series
from .longitudinal.trend import Trend
from .longitudinal.tuning import tune_mixed_model
from .parameters.kind import Key
from .parameters.lengths import OBSERVATION_SD
from .parameters.start import BENDS, MOMENTUM
from .setup import Estimate, ModelSetup


class Ranking(NamedTuple):
    atypicality: Atypicality
    fitted: Mask | None  # If calibrated: which shapes the fit saw
    scores: Scores | None  # Those that were given, with calibrated regions
    expected: Prediction | None = None  # Of each visit, from the earlier ones
    one_step: OneStepPrediction | None = None  # The same, before calibration


class CrossSectional:
    # What has a log-likelihood, and what a row of the data is
    unit = "shape"
    observation = "shape"
    step_trials = StepTrials

    def units(self, subjects: np.ndarray) -> np.ndarray:
        """Give each row's place among the log-likelihoods."""
        return np.arange(len(subjects))

    def resolve(self, setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
        """Choose what the config leaves open, under the linearised model."""
        return resolve_shapes(setup, training, seed, pool)

    def fit_linear(
        self,
        setup: ModelSetup,
        training: Sample,
        names: Sequence[str] | None,
        options: LinearOptions,
        seed: int,
        pool: Pool,
    ) -> tuple[Fit, Estimate]:
        """Estimate the named parameters, or else the usual ones, by Fisher scoring and cross-validation."""
        estimated = setup.estimated(names, ["template", "amplitudes"])
        tuned = () if names else setup.free
        scoring = partial(fit_linear, estimated=estimated, options=options, pool=pool)
        return fit_shapes(setup, training, estimated, tuned, options.amplitude_prior, scoring, seed, pool)

    def fit_em(
        self,
        setup: ModelSetup,
        training: Sample,
        names: Sequence[str] | None,
        options: EMOptions,
        seed: int,
        pool: Pool,
        state: EMState | None,
        save: SaveState,
    ) -> tuple[EMFit, Estimate]:
        """Estimate the named parameters, or else the usual ones, by Monte Carlo EM and cross-validation."""
        estimated = setup.estimated(names, ["template", "amplitudes"])
        em = partial(fit_em, estimated=estimated, options=options, seed=seed, pool=pool, state=state, checkpoint=save)
        return fit_shapes(
            setup, training, estimated, () if names else setup.free, options.amplitude_prior, em, seed, pool
        )

    def score(self, model: Model, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Iterator[Scores]:
        """Bridge to a few units at a time. Paths and missing landmarks come in the frame of the data."""
        shift = sample.shift
        dt = bridge_steps(model.time, options.steps)
        if model.linearised:
            distribution = ShapeDistribution(model)
            parts = distribution.score_chunks(sample.adjusted, options.steps, options.paths, seed, pool, sample.keys)
        else:
            parts = score_chunks(model, sample.adjusted, options, seed, pool, sample.keys)
        for part in parts:
            own, shift = np.split(shift, [len(part.ess)])
            yield part.shifted(own, dt)

    def calibrated(self, estimate: Estimate, sample: Sample, alignment: Alignment, scores: Scores) -> Scores:
        """Calibrate the predictions of missing landmarks."""
        if not (isinstance(estimate.calibration, Calibration) and np.isnan(sample.shapes).any()):
            return scores
        return assess(estimate.calibration, estimate.model, alignment, sample, estimate.registered).of_scores(scores)

    def rank(
        self,
        estimate: Estimate,
        sample: Sample,
        alignment: Alignment,
        simulated: Endpoints,
        scores: Scores | None,
        seed: int,
        pool: Pool,
    ) -> Ranking:
        """Rank each row among the left-out ones if the model is calibrated, and else among simulated ones."""
        adjusted = alignment.transform(sample.adjusted) if len(sample.effects) else sample.shapes
        if estimate.model.linearised:
            unusual = exact_atypicality(adjusted, estimate.model)
        else:
            unusual = atypicality(adjusted, simulated, alignment, seed)
        if not isinstance(estimate.calibration, Calibration):
            return Ranking(unusual, None, scores)
        found = assess(estimate.calibration, estimate.model, alignment, sample, estimate.registered, pool)
        return Ranking(found.of_atypicality(unusual), found.fitted, scores and found.of_scores(scores))

    def complete_shapes(self, model: Model, sample: Sample) -> Array:
        """Return the shapes on which effects are tested, with no gaps and no trend."""
        return completed(Sample.plain(sample.shapes), model).shapes if np.isnan(sample.shapes).any() else sample.shapes

    def path_times(self, model: Model, sample: Sample, steps: int) -> Array:
        """Give the times of the nodes of the bridges that `score` keeps."""
        return np.cumsum([0, *bridge_steps(model.time, steps)])


class Longitudinal:
    unit = "subject"
    observation = "visit"
    step_trials = SeriesTrials

    def units(self, subjects: np.ndarray) -> np.ndarray:
        return subjects

    def resolve(self, setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
        if not (len(training.shapes) and (setup.estimating or setup.free)):
            return Estimate(rough_layers(setup.model, setup), training.effects, setup.calibration)
        _require_error(setup.model, setup.auto)
        model, linear, _ = start_series(setup, training, setup.free, LinearOptions(), pool)
        if setup.tuning:
            return tune_mixed_model(model, linear, setup.tuning, seed)
        return Estimate(model, linear.sample.effects)

    def fit_linear(
        self,
        setup: ModelSetup,
        training: Sample,
        names: Sequence[str] | None,
        options: LinearOptions,
        seed: int,
        pool: Pool,
    ) -> tuple[Fit, Estimate]:
        model, linear, ascent = self._start(setup, training, names, options, pool)
        subjects = Subjects(linear.parameters(model), series_of(linear.sample), linear)
        theta = subjects.parameters.vector(model)
        information = subjects.information(theta, rough=False)
        fit = concluded(subjects.parameters, ascent._replace(theta=theta), information, len(subjects.y))
        fit = in_scale_order(fit, setup.auto_hosts)
        return fit, self._tuned(fit.model, linear, setup, seed)

    def fit_em(
        self,
        setup: ModelSetup,
        training: Sample,
        names: Sequence[str] | None,
        options: EMOptions,
        seed: int,
        pool: Pool,
        state: EMState | None,
        save: SaveState,
    ) -> tuple[EMFit, Estimate]:
        model, linear, _ = self._start(
            setup, training, names, LinearOptions(amplitude_prior=options.amplitude_prior), pool
        )
        fit = in_scale_order(fit_series(model, linear, options, seed, pool, state, save), setup.auto_hosts)
        return fit, self._tuned(fit.model, linear, setup, seed)

    def _start(
        self, setup: ModelSetup, training: Sample, names: Sequence[str] | None, options: LinearOptions, pool: Pool
    ) -> tuple[Model, LinearFit, Ascent]:
        estimated = {*setup.estimated(names, ["template", "momentum", "amplitudes"]), *(() if names else setup.free)}
        if MOMENTUM in estimated:
            estimated.add(BENDS)
        _require_error(setup.model, setup.auto)
        model, linear, ascent = start_series(setup, training, estimated, options, pool)
        return model, replace(linear, estimated=estimated), ascent

    def _tuned(self, model: Model, linear: LinearFit, setup: ModelSetup, seed: int) -> Estimate:
        found = tune_mixed_model(model, linear, setup.tuning, seed)
        return replace(found, effect_errors=effect_errors(linear, found.model) if len(found.effects) else None)

    def score(self, model: Model, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Iterator[Scores]:
        _require_error(model)
        if model.linearised:
            scores = SeriesDistribution(model, times_of(sample)).score(sample, options.steps, options.paths, seed, pool)
        elif options.scheme == "filtered":
            scores = score_series(model, sample, options, seed, pool)
        else:
            raise InputError("bridge.scheme must be filtered for series")
        empty = np.isnan(sample.shapes).all((1, 2))
        scores.conditional_mean[empty] = as_seen(model, scores.conditional_mean[empty])
        yield replace(scores, paths=shown_paths(model, sample, scores.paths))

    def calibrated(self, estimate: Estimate, sample: Sample, alignment: Alignment, scores: Scores) -> Scores:
        if not isinstance(calibration := estimate.calibration, VisitCalibration):
            return scores
        empty = np.isnan(sample.shapes[..., None]).all((1, 2, 3), keepdims=True)
        factors = np.where(empty, calibration.inflation, calibration.gap_inflation)
        return replace(scores, conditional_covariance=factors * scores.conditional_covariance)

    def rank(
        self,
        estimate: Estimate,
        sample: Sample,
        alignment: Alignment,
        simulated: Endpoints,
        scores: Scores | None,
        seed: int,
        pool: Pool,
    ) -> Ranking:
        calibration = estimate.calibration if isinstance(estimate.calibration, VisitCalibration) else None
        found = one_step_prediction(estimate.model, sample, pool)
        unusual, fitted = rank_visits(estimate.model, sample, found, calibration, seed, pool)
        expected = Prediction(
            sample.shapes - found.miss, (calibration.inflation if calibration else 1.0) * found.covariance
        )
        scores = scores and self.calibrated(estimate, sample, alignment, scores)
        return Ranking(unusual, fitted if calibration else None, scores, expected, found)

    def complete_shapes(self, model: Model, sample: Sample) -> Array:
        """A missing landmark counts as lying on the trend."""
        residuals = Trend(model, times_of(sample)).posed_residuals(sample)
        return np.nan_to_num(residuals).reshape(sample.shapes.shape) + sample.shift

    def path_times(self, model: Model, sample: Sample, steps: int) -> Array:
        return path_times(sample, steps)


ModelFamily = CrossSectional | Longitudinal


def _require_error(model: Model, auto: Collection[Key] = ()) -> None:
    if not model.observation_sd and OBSERVATION_SD not in auto:
        raise InputError("model.observation_sd is 0, but bridges through a series need some error. Set it to auto")


def family_of(model: Model) -> ModelFamily:
    return Longitudinal() if model.course else CrossSectional()
