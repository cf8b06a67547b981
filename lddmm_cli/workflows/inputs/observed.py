"""From the shapes as they were read to a study: held out, screened, aligned, timed and given their effects."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...config.choice import with_links
from ...config.schema import Settings
from ...core.model import Array, Mask
from ...io.landmarks import Landmarks
from ...shapes.alignment.procrustes import Alignment
from ...shapes.clock import Clock
from ...shapes.sample import Sample
from .course import as_visits
from .covariates import subjects_of, with_sizes
from .inherited import SourceFit
from .sample import hold_out, require_alignable, require_enough, require_variation, screened
from .study import Study, new_study, under_effects
from .terms import beside_the_trend, build_design
from .visits import on_the_clock
from .written import alignment_for


class Needs(NamedTuple):
    """What a job wants of a config."""

    data: bool = False  # Else they are read only if the model needs them.
    fitting: bool = False
    holdout: float = 0.0
    forecast: tuple[str, ...] | None = None
    series: bool = True  # Else time is just a covariate.


@dataclass(frozen=True)
class Observed:
    """The fields of a `Problem` that its data decide."""

    template: Landmarks
    alignment: Alignment | None
    study: Study
    clock: Clock | None
    data: Landmarks | None = None
    held_out: Mask = field(default_factory=lambda: np.zeros(0, bool))
    unaligned: dict[str, Array] = field(default_factory=dict)

    @property
    def fitted_times(self) -> Array:
        times = self.study.sample.times
        return times[~self.held_out & ~self.data.empty] if self.data and times is not None else np.zeros(0)


def without_data(template: Landmarks, settings: Settings, earlier: SourceFit) -> Observed:
    source, spec, alignment = settings.data, settings.model, earlier.alignment
    if spec.pose == "integrated":
        alignment = alignment_for(source, spec, alignment, template, np.empty(0))
    study = under_effects(Sample.plain(template.shapes[:0]), None, earlier.effects if spec.effects else None)
    return Observed(template if source.path else with_links(template, source.links), alignment, study, earlier.clock)


def observed(
    data: Landmarks, template: Landmarks | None, settings: Settings, earlier: SourceFit,
    needs: Needs, estimating: bool, looked_over: bool,
) -> Observed:  # fmt: skip
    source, spec, subjects = settings.data, settings.model, subjects_of(data, settings.data)
    held_out = hold_out(subjects, needs.holdout, settings.seed)
    require_alignable(data, source)
    if estimating or not template:
        require_enough(data, held_out, estimating)
    data = data if looked_over else screened(data, source, earlier.alignment, template)
    alignment = alignment_for(source, spec, earlier.alignment, template, data.shapes[~held_out])
    data = with_sizes(data, alignment.reference)
    data, clock, times = on_the_clock(data, alignment, source, spec.span, earlier.clock, ~held_out)
    if estimating:
        design = build_design(spec.effects, data, subjects, ~held_out, clock) if spec.effects else None
        design = beside_the_trend(design, clock) if design and clock and needs.series else design
        study = new_study(data, alignment, subjects, held_out, design, source)
        require_variation(study.sample, held_out)
    else:
        sample = replace(Sample.plain(alignment.transform(data.shapes)), subjects=subjects)
        study = under_effects(sample, data, earlier.effects if spec.effects else None)
    if needs.series and times is not None:
        study = replace(study, sample=as_visits(study.sample, times, alignment, earlier, ~held_out))
    unaligned = dict(zip(data.names, data.as_read().shapes, strict=True))
    shape = template.shapes if template else np.nanmean(study.sample.adjusted[~held_out], axis=0)[None]
    template = replace(data, shapes=shape, names=["template"], covariates={})
    return Observed(template, alignment, study, clock, replace(data, shapes=study.sample.shapes), held_out, unaligned)
