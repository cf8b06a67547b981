"""Define what a command may ask of a model, whichever family the model belongs to.

A *row* is one shape of the data. A *unit* is what has a log-likelihood: a shape, or a subject with all its visits.
Shapes have N landmarks in d dimensions, and a sample has n rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.procrustes import Alignment
from ...stats.sample import Sample
from ..bridges.grid import StepTrials
from ..bridges.scores import BridgeOptions
from ..bridges.weighted_moments import Scores
from ..cross_validation.tuning import TuningOptions
from ..diagnostics.atypicality import Atypicality, Prediction
from ..diagnostics.measures import Measures
from ..diagnostics.model_check import ModelCheck
from ..em.fit import EMFit, EMOptions, SaveState
from ..em.state import EMState
from ..endpoints import Endpoints
from ..fit_result import Fit
from ..linear.fit import LinearOptions
from ..longitudinal.prediction import OneStepPrediction
from ..parameters.kind import Key
from ..setup import Estimate, ModelSetup

SIZE_PARAMETERS = "amplitudes", "observation_sd"  # The parameters that say how large the noise is


class Ranking(NamedTuple):
    """Hold how unusual each row of a sample is, and what was found on the way."""

    atypicality: Atypicality
    fitted: Mask | None  # (n,), if the model is calibrated: which rows the fit saw
    scores: Scores | None  # The scores that were given to `rank`, with calibrated regions
    expected: Prediction | None = None  # Of each visit, from its subject's earlier visits
    one_step: OneStepPrediction | None = None  # The same prediction, before calibration


class FitDiagnostics(NamedTuple):
    """Hold how a fitted model compares with its data. Each family fills in the parts that it has."""

    variance_ratio: Array  # (N,): each landmark's variance under the model, over its variance in the data
    check: ModelCheck | None = None  # The means and covariances of both
    measures: Measures | None = None  # Compactness, generalisation and specificity
    ranking: Ranking | None = None


class ModelFamily(ABC):
    """Fit, score, rank and check one kind of model. A family holds no state."""

    unit: ClassVar[str]  # The word for a unit
    observation: ClassVar[str]  # The word for a row
    fewest_units: ClassVar[int]  # With a smaller `sample_size`, a fit is not to be trusted.
    step_trials: ClassVar[type[StepTrials]]  # Finds the error of a grid of time steps
    has_trend: ClassVar[bool]  # Whether its mean shape changes with time, so that rows with gaps are aligned to that
    has_rivals: ClassVar[bool]  # Whether there are linear models to set against it on held-out units
    separates_momentum: ClassVar[bool]  # Whether its data can tell the momentum from the template
    allows_for_nesting: ClassVar[bool]  # Whether its effects' standard errors allow for nested groups
    can_start_at_shape: ClassVar[bool]  # Whether bridges may start at one of the shapes, and not at the template

    @abstractmethod
    def units(self, subjects: Indices) -> Indices:
        """Return `(n,)`: each row's place among the log-likelihoods, given each row's subject."""

    @abstractmethod
    def whole_units(self, rows: list[int], subjects: Indices) -> list[int]:
        """Return the rows that must be scored so that these `rows` are: all the rows of their units."""

    @abstractmethod
    def sample_size(self, training: Sample) -> int:
        """Count the units from which the noise can be estimated."""

    @abstractmethod
    def small_sample_caveat(self, count: int, tuning: TuningOptions) -> str:
        """Say, in sentences for a warning, what cannot be trusted or learned with a `sample_size` of only `count`."""

    @abstractmethod
    def tested_rows(self, fitted: Mask) -> Mask:
        """Return `(n,)`: the rows on which effects are tested, given the rows to which the model was fitted."""

    @abstractmethod
    def resolve(self, setup: ModelSetup, training: Sample, seed: int = 0, pool: Pool = SERIAL) -> Estimate:
        """Choose what the config leaves open, such as `auto` values and modes, under the linearised model.

        This is for commands that use a model and do not fit it.
        """

    @abstractmethod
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
        """Fit the linearised model by Fisher scoring, and then add modes and tails by cross-validation.

        The parameters in `names` are estimated, or else the family's usual ones. Return the optimiser's result, and
        the final model with its effects and calibration.
        """

    @abstractmethod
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
        """Fit the nonlinear model by Monte Carlo EM, and then add modes and tails by cross-validation.

        `names` and what is returned are as for `fit_linear`. The run goes on from a checkpoint's `state` if there is
        one, and calls `save` after each iteration.
        """

    @abstractmethod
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
        """Return the standard errors of a fit's parameters. An infinite one says that no error bar would hold.

        `model` is what cross-validation made of the fit's own. `clusters` `(n,)` gives one number to the rows that
        are not independent, and `prior_sd` is the width of the fit's prior on the log amplitudes.
        """

    @abstractmethod
    def effect_errors(self, estimate: Estimate, training: Sample, clusters: Indices) -> Array | None:
        """Return the standard errors `(k, N, d)` of the k effects, or None if there are no effects."""

    @abstractmethod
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
        """Compare a fitted model with the `fitted` rows of a sample. `simulated` holds shapes drawn from the model."""

    @abstractmethod
    def noise_beside_error(self, model: Model) -> Model | None:
        """Return the part of a model whose layers could take the place of `observation_sd`.

        Return None if the model has an error term of its own, so that `observation_sd` need be no more than a floor.
        """

    @abstractmethod
    def score(self, model: Model, sample: Sample, options: BridgeOptions, seed: int, pool: Pool) -> Iterator[Scores]:
        """Yield the log-likelihoods of a sample, a few units at a time, with their paths and missing landmarks.

        Paths and landmarks come in the frame of the data.
        """

    @abstractmethod
    def calibrate_scores(self, estimate: Estimate, sample: Sample, alignment: Alignment, scores: Scores) -> Scores:
        """Return the scores with the predictions of missing landmarks calibrated, if the model is calibrated."""

    @abstractmethod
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
        """Give each row a percentile: among left-out rows if the model is calibrated, and else among the model's own.

        `simulated` holds shapes drawn from the model. Any `scores` come back calibrated, as `calibrate_scores` has it.
        """

    @abstractmethod
    def complete_shapes(self, model: Model, sample: Sample) -> Array:
        """Return the shapes `(n, N, d)` on which effects are tested, with gaps filled and any trend taken out."""

    @abstractmethod
    def path_times(self, model: Model, sample: Sample, steps: int) -> Array:
        """Return the times of the nodes of the paths that `score` keeps."""

    @abstractmethod
    def trend(self, model: Model, sample: Sample) -> tuple[Array, Array, Array] | None:
        """Return the trend over a sample's span, as times, shapes and variances; or None if the family has no trend."""
