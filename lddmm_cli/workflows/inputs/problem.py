"""A model and its data, and the starting values of what the config leaves to be chosen."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.model import Array, Mask, Model, radius
from ...core.parallel import SERIAL, Pool
from ...inference.cross_validation.calibration import Calibration
from ...inference.cross_validation.tuning import TuningOptions, tune_covariance
from ...inference.effects.gaps import completed
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import FLOOR, OBSERVATION_SD
from ...inference.parameters.start import MOMENTUM, TEMPLATE
from ...inference.parameters.vector import AT_BOUND, keys
from ...inference.starting import match_momentum, rough_model, settle
from ...io.landmarks import Landmarks
from ...notices import warn
from ...shapes.alignment.procrustes import Alignment
from ...shapes.sample import Sample
from ...shapes.statistics import mean_shape, spread
from ..diagnostics import warn_of_few_shapes
from .course import Timing
from .study import Study

log = logging.getLogger(__name__)

_WIDE_MISS = 0.02  # Of the template's radius: about the spread of a real sample.


@dataclass(frozen=True)
class Problem:
    """A checked model, in which ones stand in for the `auto` parameters, and the aligned data if any were read."""

    model: Model
    auto: frozenset[Key]
    thin: frozenset[int]  # The layers whose hosts are `auto`
    match: bool  # Whether the momentum is still to be found by shooting
    template_from_data: bool
    tuning: TuningOptions
    calibration: Calibration | None  # An inherited one that still holds
    template: Landmarks  # Carries the labels and the coordinate system
    alignment: Alignment | None
    data: Landmarks | None
    unaligned: dict[str, Array]  # Each shape in its own coordinates, by name
    study: Study
    estimating: bool  # Whether anything is taken from the data, beyond their mean
    held_out: Mask
    inputs: list[Path]
    timing: Timing | None = None

    @property
    def fitted(self) -> Sample:
        return self.study.sample.take(~self.held_out)

    @property
    def fitted_visits(self) -> Mask:
        """Those of a series that have landmarks, and are not held out."""
        assert self.data
        return ~self.held_out & ~self.data.empty

    @property
    def training(self) -> Array | None:
        """The shapes that are fitted, less their covariates' effects."""
        return self.fitted.adjusted if self.data else None

    @property
    def averaging(self) -> float:
        """The factor on the digitising error of a true shape's mean. Where their counts differ, it is a typical one."""
        return float(np.sqrt(np.mean(1 / np.bincount(self.fitted.originals))))

    def merged(self) -> "Problem":
        """What the layers are fitted to: each true shape once, as the mean of its digitisings."""
        if not self.study.replicates:
            return self
        sample, model = self.fitted.merged(), self.model.with_error_times(self.averaging)
        return replace(self, model=model, study=Study(sample), held_out=np.zeros(len(sample.shapes), bool))

    def unmerged(self, model: Model) -> Model:
        """A model of `merged` shapes, for single digitisings."""
        return model.with_error_times(1 / self.averaging) if self.study.replicates else model

    def with_gaps_weighed(self) -> "Problem":
        """Where landmarks are missing, the noise model has a say in the effects: their neighbours tell of them."""
        if self.timing or not (self.estimating and self.study.design and np.isnan(self.fitted.shapes).any()):
            return self
        model = settle(self.start(self.auto), self.auto, self.fitted.adjusted)
        sample = replace(self.study.sample, effects=completed(self.fitted, model).effects)
        return replace(self, study=replace(self.study, sample=sample))

    @property
    def chosen(self) -> set[Key]:
        """The parameters that the config leaves to the data."""
        return {*self.auto, TEMPLATE} if self.template_from_data else set(self.auto)

    def estimated(self, names: Sequence[str] | None, usual: Sequence[str]) -> list[Key]:
        """The parameters named; or else the usual ones and those that are `auto`."""
        return [key for key in keys(self.model) if key.name in (names or usual) or (key in self.auto and not names)]

    def start(self, estimated: Collection[Key] = (), prior_sd: float | None = 0.5) -> Model:
        """The layers, with every value chosen. Those that a fit will estimate need only be rough."""
        model, shapes = self.model.layers_only(), self.training
        from_rest = MOMENTUM in estimated and TEMPLATE not in estimated and not model.moving
        if shapes is not None and (self.match or from_rest):
            model = matched(model, shapes)
        model = rough_model(model, self.auto, shapes, self.thin) if self.auto else model
        if shapes is None or self.auto <= set(estimated):
            return model
        model = settle(model, self.auto, shapes, prior_sd)
        chosen_sd = OBSERVATION_SD in self.auto - set(estimated) and not self.tuning.reweighs
        if chosen_sd and model.observation_sd < (1 + AT_BOUND) * FLOOR * spread(shapes):
            warn("the auto observation_sd is at its floor, a tenth of the spread. Give it if you know it")
        return model

    def whole(self, seed: int = 0, pool: Pool = SERIAL) -> tuple[Model, Calibration | None]:
        """The model for a job that fits nothing, and its calibration."""
        model = self.start()
        if self.tuning and self.data:
            warn_of_few_shapes(len(self.fitted.shapes), self.tuning)
            return tune_covariance(model, self.fitted, self.chosen, self.tuning, seed=seed, pool=pool)
        return replace(model.with_modes(self.model.modes), tails=self.model.tails), self.calibration


def matched(model: Model, shapes: Array) -> Model:
    """The model with the momentum that shoots its template to the mean of the shapes."""
    model, miss = match_momentum(model, mean_shape(shapes))
    log.info("the matched momentum misses the mean shape by %.3g (root mean square)", miss)
    if miss > _WIDE_MISS * radius(model.template) > 0:
        warn(f"the template cannot be shot closer than {miss:.3g} to the mean shape; lower model.kernel.scale")
    return model
