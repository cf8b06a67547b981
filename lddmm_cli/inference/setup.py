"""Define what an estimator starts from, and what it ends with."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..core.arrays import Array
from ..core.model import Model
from .cross_validation.calibration import Calibration
from .cross_validation.folds import LeftOut
from .cross_validation.tuning import TuningOptions
from .longitudinal.prediction import ForecastSkill, VisitCalibration
from .parameters.kind import Key
from .parameters.start import BENDS, MOMENTUM, TEMPLATE
from .parameters.vector import keys


@dataclass(frozen=True)
class ModelSetup:
    """Hold a checked model, in which ones stand in for the `auto` parameters, and what is left to the data."""

    model: Model
    auto: frozenset[Key] = frozenset()
    auto_hosts: frozenset[int] = frozenset()  # The layers whose hosts are `auto`
    match_momentum: bool = False  # Whether the momentum is to be found by shooting
    free_template: bool = False
    free_knots: bool = False  # This and the next two are for longitudinal models.
    free_kernel: bool = False
    free_trend: bool = False
    estimating: bool = False  # Whether anything is taken from the data, beyond their mean
    tuning: TuningOptions = field(default_factory=TuningOptions)
    calibration: Calibration | VisitCalibration | None = None  # An inherited one that still holds

    @property
    def free(self) -> set[Key]:
        """Return the parameters that the config leaves to the data."""
        flags = {TEMPLATE: self.free_template, MOMENTUM: self.free_trend, BENDS: self.free_trend}
        return {*self.auto, *(key for key, free in flags.items() if free)}

    def estimated(self, names: Sequence[str] | None, usual: Sequence[str]) -> list[Key]:
        """List the parameters that are named, or else the usual ones and those that are `auto`."""
        return [key for key in keys(self.model) if key.name in (names or usual) or (key in self.auto and not names)]


@dataclass(frozen=True)
class Estimate:
    """Hold a model with every value chosen, and what cross-validation found on the way."""

    model: Model
    effects: Array  # (k, N, d)
    calibration: Calibration | VisitCalibration | None = None
    effect_errors: Array | None = None
    courses: dict[str, Array] | None = None  # Each subject's left-out log-likelihood under each kind of course
    forecast_skill: ForecastSkill | None = None
    folds: Sequence[LeftOut] = ()
    registered: bool = False  # Whether the landmarks are a registration's, so that shapes with gaps are partial scans
