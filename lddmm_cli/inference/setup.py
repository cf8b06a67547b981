"""Define what an estimator starts from, which is a model with some values left open, and what it ends with."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..core.arrays import Array
from ..core.model import Model
from .cross_validation.calibration import Calibration
from .cross_validation.folds import FoldModel
from .cross_validation.tuning import TuningOptions
from .longitudinal.prediction import ForecastSkill, VisitCalibration
from .parameters.kind import Key
from .parameters.start import BENDS, MOMENTUM, TEMPLATE
from .parameters.vector import parameter_keys


@dataclass(frozen=True)
class ModelSetup:
    """Hold a config's checked model, and say which of its values are left to the data."""

    # The model, in which ones stand in for the values that are `auto`.
    model: Model
    # The parameters that the config gives as `auto`.
    auto: frozenset[Key] = frozenset()
    # The indices of the layers whose hosts are `auto`.
    auto_hosts: frozenset[int] = frozenset()
    # Whether the momentum is to be found by shooting the template to the mean shape.
    match_momentum: bool = False
    # Whether the template is left to the data.
    free_template: bool = False
    # For a model of series: whether the trend's knots are left to the data.
    free_knots: bool = False
    # For a model of series: whether the scale of the Hamiltonian's kernel is left to the data.
    free_kernel: bool = False
    # For a model of series: whether the trend's momentum and bends are left to the data.
    free_trend: bool = False
    # Whether anything is taken from the data, beyond their mean.
    learns_from_data: bool = False
    # What cross-validation is to learn: modes, tails and a calibration.
    tuning: TuningOptions = field(default_factory=TuningOptions)
    # A calibration that is inherited from an earlier fit, and still holds.
    calibration: Calibration | VisitCalibration | None = None

    @property
    def free_parameters(self) -> set[Key]:
        """Return the parameters that the config leaves to the data: the `auto` ones, and any free template or trend."""
        free_keys = {*self.auto}
        if self.free_template:
            free_keys.add(TEMPLATE)
        if self.free_trend:
            free_keys.add(MOMENTUM)
            free_keys.add(BENDS)
        return free_keys

    def parameters_to_estimate(self, names: Sequence[str] | None, default_names: Sequence[str]) -> list[Key]:
        """List the keys of the parameters that a fit is to estimate, in their order within theta.

        If the user gave any `names`, such as "amplitudes", those alone are estimated, in every layer. Otherwise the
        parameters with the command's `default_names` are, along with all that are `auto`.
        """
        model_keys = parameter_keys(self.model)
        if names:
            return [key for key in model_keys if key.name in names]
        return [key for key in model_keys if key.name in default_names or key in self.auto]


@dataclass(frozen=True)
class Estimate:
    """Hold a model with every value chosen, and what cross-validation found on the way."""

    model: Model
    # (k, N, d): how far a unit of each column of the design moves the landmarks.
    effects: Array
    # How left-out shapes or visits fared, by which new ones are ranked.
    calibration: Calibration | VisitCalibration | None = None
    # For series: the standard errors `(k, N, d)` of the effects.
    effect_errors: Array | None = None
    # For series: each subject's left-out log-likelihood under each kind of course.
    courses: dict[str, Array] | None = None
    # For series: how well the next visits of left-out subjects were forecast.
    forecast_skill: ForecastSkill | None = None
    # Each fold's model, with the shapes that it has not seen.
    folds: Sequence[FoldModel] = ()
    # Whether the landmarks come from a registration, so that shapes with gaps are partial scans.
    is_registered: bool = False
