"""Resolve a config against its source fit, before any data are read."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..config.loader import with_defaults
from ..config.schema import Data, Kernel, ModelSpec, Settings
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..notices import Notice
from ..values import BadKey
from .longitudinal import as_series, without_series
from .source import SourceFit, inherit


class Needs(NamedTuple):
    """Say what a task wants of a config."""

    data: bool = False  # Else they are read only if the model needs them.
    fitting: bool = False
    holdout: float | None = None
    forecast: tuple[str, ...] | None = None
    longitudinal: bool = True  # Else time is just a covariate.
    replicates: bool = True
    linearised: bool = False  # Whether a fit is of the linearised model
    columns: tuple[str, ...] = ()  # Covariates, beside those that the data and the model name

    @property
    def fits_moments(self) -> bool:
        """Tell whether the task is the one fit that has no likelihood, by which to score held-out shapes."""
        return self.fitting and self.holdout is None and not self.linearised


class ReadShapes(NamedTuple):
    """Hold the shapes of `data.path` as the readers gave them, so that a recipe and its run read the files once."""

    landmarks: Landmarks
    notices: list[Notice]  # The notes and warnings of the readers, which have not been said yet
    align: str  # The `data.align` for which they were read, since that decides whether their scales may differ


class Given(NamedTuple):
    """Hold what is in memory already, and stands in for a file."""

    shapes: Any = None  # For `data.path`: an array, or `Landmarks`
    result: ResultFile | None = None  # For `model.from`
    screened: Landmarks | None = None  # For all of `data` but `align`: shapes that were read and checked
    covariates: Any = None  # Columns, in the order of the shapes
    read: ReadShapes | None = None  # For the files of `data.path`


FROM_FILES = Given()
MODEL_ALONE = Needs()


@dataclass(frozen=True)
class Plan:
    data: Data
    model: ModelSpec  # With every default filled in
    written: ModelSpec  # As the config has it
    source: SourceFit
    longitudinal: bool
    calibrates: bool  # Whether a model that is estimated from the data is calibrated on them too
    seed: int
    needs: Needs
    given: Given

    @classmethod
    def of(cls, settings: Settings, needs: Needs = MODEL_ALONE, given: Given = FROM_FILES) -> "Plan":
        written = settings.model
        source = inherit(settings.model, given.result)
        longitudinal = needs.longitudinal and bool(settings.data.time or source.clock or written.span)
        settings, source = (
            as_series(settings, source, needs.fitting) if longitudinal else without_series(settings, source)
        )
        model = with_defaults(settings.model, source.defaults)
        data = replace(settings.data, align=_method(settings, model, source, needs.fitting))
        data = data if needs.replicates else replace(data, replicates=False)
        calibrates = _calibrates(settings, model, source, needs)
        return cls(data, model, written, source, longitudinal, calibrates, settings.seed, needs, given)

    @property
    def asked(self) -> tuple[str, ...]:
        """Return the terms and the titles of the covariates that the model and the task need."""
        return *(self.model.effects or ()), *self.needs.columns

    @property
    def by_label(self) -> bool:
        return self.data.match == "label"

    @property
    def linearised(self) -> bool:
        """A fit says which law it is of. Other commands keep that of the source fit."""
        return self.needs.linearised if self.needs.fitting else bool(self.source.model and self.source.model.linearised)

    @property
    def matches_momentum(self) -> bool:
        return isinstance(self.model.momentum, str) and self.model.momentum == "match"

    @property
    def auto(self) -> frozenset[Key]:
        values: dict[Key, object] = {OBSERVATION_SD: self.model.observation_sd}
        for index, layer in enumerate(self.model.noise or ()):
            values |= {Key("scale", index): layer.scale, Key("amplitudes", index): layer.amplitudes}
        return frozenset(key for key, value in values.items() if isinstance(value, str))

    @property
    def learns(self) -> bool:
        """Tell whether the config asks for modes, tails, a calibration or effects that the source fit does not give."""
        model = self.model
        source = self.source
        effects = model.effects and model.effects != source.defaults.effects
        calibration = self.calibrates and model.calibrate and not source.calibration
        return bool(model.modes or model.tails == "auto" or calibration or effects)

    @property
    def estimates(self) -> bool:
        """Tell whether any data are used for more than their mean."""
        return bool(self.needs.fitting or self.auto or self.learns)

    @property
    def keeps_source(self) -> bool:
        """Tell whether no key beside `model.from` changes its model."""
        others = (x for name, x in vars(self.written).items() if name not in ("from_", "calibrate", "kernel"))
        return self.written.kernel == Kernel() and all(value is None for value in others)

    def reads_data(self) -> bool:
        needed = self.needs.data or isinstance(self.model.template, str) or self.matches_momentum
        if self.given.screened or self.given.shapes is not None or (self.data.path and (needed or self.estimates)):
            return True
        if self.learns and not self.needs.data:
            raise BadKey("data.path", "is needed to learn model.modes, model.tails or model.effects from")
        if needed:
            unless = "" if self.needs.data else ", unless model.template and model.momentum are given"
            raise BadKey("data.path", f"is needed{unless}")
        return False


def _calibrates(settings: Settings, model: ModelSpec, source: SourceFit, needs: Needs) -> bool:
    """Tell whether a calibration is wanted, and the task has a use for one.

    A simulation ranks no shapes. Bridges from `bridge.source` start at another shape than a calibration is made for.
    Moments can be fitted without any error, even if the covariance is then singular, which a calibration cannot invert.
    """
    if not needs.data:
        return False
    if settings.bridge.source is not None and not needs.fitting:
        return False
    if model.calibrate is not None:
        return model.calibrate
    if needs.fits_moments and model.observation_sd == 0:
        return False
    return not source.calibration_off


def _method(settings: Settings, spec: ModelSpec, source: SourceFit, fitting: bool) -> str:
    """A model that integrates out a pose knows no shapes but those aligned in its own way."""
    method = settings.data.align
    pose = source.model.pose if source.model else None
    if not (pose and pose.removes) or spec.pose != "integrated":
        return method
    if method not in ("none", pose.method) and not fitting:
        raise BadKey(
            "data.align", f"is {method}, but model.from is a model of shapes aligned by {pose.method}. Use that"
        )
    return pose.method if method == "none" else method
