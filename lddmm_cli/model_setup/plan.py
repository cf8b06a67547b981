"""Resolve a config against its source fit and the needs of a task, before any data are read.

The *source fit* is the result that `model.from` names, if any. A *task* is what a command does with a config, such as
a fit or a simulation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from numpy.typing import ArrayLike

from ..config.loader import with_defaults
from ..config.schema import DataSpec, KernelSpec, ModelSpec, Settings
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..notices import Notice
from ..values import ConfigKeyError
from .longitudinal import adapt_to_series, adapt_to_single_shapes
from .source import SourceFit, load_source_fit


class TaskNeeds(NamedTuple):
    """Say what a task requires of a config: whether it reads shapes, fits a model, holds shapes out, and so on."""

    data: bool = False  # Whether the task itself needs shapes. Otherwise they are read only if the model needs them.
    fitting: bool = False  # Whether the task fits a model to the shapes
    holdout: float | None = None  # The share of the subjects to hold out, or None if the task has no such key
    forecast: tuple[str, ...] | None = None  # The times at which every subject gets an empty visit
    longitudinal: bool = True  # Whether the task can take a model of series. Otherwise time is just a covariate.
    replicates: bool = True  # Whether repeated digitisings are looked for
    linearised: bool = False  # Whether a fit is of the linearised model
    columns: tuple[str, ...] = ()  # Covariates, beside those that the data and the model name

    @property
    def fits_moments(self) -> bool:
        """Tell whether the task is the fit of moments: the one fit with no likelihood to score held-out shapes by."""
        return self.fitting and self.holdout is None and not self.linearised


class CachedShapes(NamedTuple):
    """Hold the shapes of `data.path` as the readers gave them, so that a recipe and its run read the files once."""

    landmarks: Landmarks
    notices: list[Notice]  # The notes and warnings of the readers, which have not been said yet
    align: str  # The `data.align` for which they were read, since that decides whether their scales may differ


class InMemoryInputs(NamedTuple):
    """Hold the inputs that are in memory already. Each stands in for a file that a config would name."""

    shapes: ArrayLike | Landmarks | None = None  # For `data.path`. An array is (n, N, d).
    result: ResultFile | None = None  # For `model.from`
    screened: Landmarks | None = None  # For all of `data` but `align`: shapes that were read and checked
    covariates: object = None  # For `data.covariates`: the columns of a mapping or a data frame, or None
    read: CachedShapes | None = None  # For the files of `data.path`


FROM_FILES = InMemoryInputs()  # Nothing is in memory.
MODEL_ALONE = TaskNeeds()  # The task needs only the model.


@dataclass(frozen=True)
class Plan:
    """Hold a config as one task will use it, with all that the config inherits or leaves to defaults filled in."""

    data: DataSpec  # The section `data`, adapted to the source fit and to the task
    model: ModelSpec  # The section `model`, with every default filled in
    written_model: ModelSpec  # The section `model` as the config has it
    source: SourceFit  # What `model.from` offers. Without that key, it has only the defaults.
    is_longitudinal: bool  # Whether the model is one of series
    calibrates: bool  # Whether a model that is estimated from the data is calibrated on them too
    seed: int
    needs: TaskNeeds  # What the task requires
    given: InMemoryInputs  # What is in memory already

    @classmethod
    def of(cls, settings: Settings, needs: TaskNeeds = MODEL_ALONE, given: InMemoryInputs = FROM_FILES) -> "Plan":
        """Return the plan for a config's `settings`, for a task with these `needs` and with `given` inputs in memory.

        The result in `model.from` is opened, but no shapes are read.
        """
        written_model = settings.model
        source = load_source_fit(written_model, given.result)

        has_times = bool(settings.data.time or source.clock or written_model.span)
        is_longitudinal = needs.longitudinal and has_times
        if is_longitudinal:
            settings, source = adapt_to_series(settings, source, fitting=needs.fitting)
        else:
            settings, source = adapt_to_single_shapes(settings, source)

        model = with_defaults(settings.model, source.defaults)
        method = _alignment_method(settings, model, source, fitting=needs.fitting)
        data = replace(settings.data, align=method)
        if not needs.replicates:
            data = replace(data, replicates=False)

        return cls(
            data=data,
            model=model,
            written_model=written_model,
            source=source,
            is_longitudinal=is_longitudinal,
            calibrates=_should_calibrate(settings, model, source, needs),
            seed=settings.seed,
            needs=needs,
            given=given,
        )

    @property
    def needed_covariates(self) -> tuple[str, ...]:
        """Return the terms of the model's effects, and then the titles of the covariates that the task needs."""
        terms = self.model.effects or ()
        return (*terms, *self.needs.columns)

    @property
    def matches_by_label(self) -> bool:
        """Tell whether the landmarks of different files are paired by their labels, and not by their order."""
        return self.data.match == "label"

    @property
    def is_linearised(self) -> bool:
        """Tell whether the model is the linearised one. A fit decides that, and other tasks follow the source fit."""
        if self.needs.fitting:
            return self.needs.linearised
        return bool(self.source.model and self.source.model.linearised)

    @property
    def matches_momentum(self) -> bool:
        """Tell whether the config has `momentum: match`, which leaves the momentum to be found from the data."""
        return isinstance(self.model.momentum, str) and self.model.momentum == "match"

    @property
    def auto_keys(self) -> frozenset[Key]:
        """Return the keys of the values that are `auto`, among observation_sd and each layer's scale and amplitudes."""
        values: dict[Key, object] = {OBSERVATION_SD: self.model.observation_sd}
        for index, layer in enumerate(self.model.noise or ()):
            values[Key("scale", index)] = layer.scale
            values[Key("amplitudes", index)] = layer.amplitudes
        return frozenset(key for key, value in values.items() if isinstance(value, str))

    @property
    def learns_beyond_layers(self) -> bool:
        """Tell whether the config asks for modes, tails, a calibration or effects that the source fit does not give."""
        model = self.model
        has_new_effects = model.effects and model.effects != self.source.defaults.effects
        needs_new_calibration = self.calibrates and model.calibrate and not self.source.calibration
        return bool(model.modes or model.tails == "auto" or needs_new_calibration or has_new_effects)

    @property
    def estimates_from_data(self) -> bool:
        """Tell whether more than a mean is estimated from the data: by a fit, or for keys that are left to the data."""
        return bool(self.needs.fitting or self.auto_keys or self.learns_beyond_layers)

    @property
    def keeps_source_model(self) -> bool:
        """Tell whether the config leaves the model of `model.from` as it is, by setting no key that would change it."""
        if self.written_model.kernel != KernelSpec():
            return False

        for name, value in vars(self.written_model).items():
            if name not in ("from_", "calibrate", "kernel") and value is not None:
                return False
        return True

    def reads_data(self) -> bool:
        """Tell whether there are shapes to prepare, and refuse a config that needs shapes but names none.

        Shapes in memory are always prepared. Those of `data.path` are read only if the task or the model uses them.
        """
        if self.given.screened or self.given.shapes is not None:
            return True

        has_mean_template = isinstance(self.model.template, str)
        needs_shapes = self.needs.data or has_mean_template or self.matches_momentum
        if self.data.path and (needs_shapes or self.estimates_from_data):
            return True

        if self.needs.data:
            raise ConfigKeyError("data.path", "is needed")
        if self.learns_beyond_layers:
            raise ConfigKeyError("data.path", "is needed to learn model.modes, model.tails or model.effects from")
        if needs_shapes:
            raise ConfigKeyError("data.path", "is needed, unless model.template and model.momentum are given")
        return False


def _should_calibrate(settings: Settings, model: ModelSpec, source: SourceFit, needs: TaskNeeds) -> bool:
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
    return not source.is_calibration_off


def _alignment_method(settings: Settings, spec: ModelSpec, source: SourceFit, *, fitting: bool) -> str:
    """Return the method by which the shapes are aligned: that of `data.align`, or the source fit's in place of "none".

    The source fit has a say only if its pose is still integrated out. Such a model knows no shapes but those aligned
    in its own way, so another method is refused unless the task is `fitting` the model again.
    """
    method = settings.data.align
    pose = source.model.pose if source.model else None
    if not pose or not pose.removed_pose or spec.pose != "integrated":
        return method

    if method == "none":
        return pose.method
    if method != pose.method and not fitting:
        raise ConfigKeyError(
            "data.align", f"is {method}, but model.from is a model of shapes aligned by {pose.method}. Use that"
        )
    return method
