"""What a study knows beside the shapes: the design and its effects, the subjects, and the replicates."""

from dataclasses import dataclass, replace

import numpy as np

from ...config.schema import Data
from ...core.model import Array, Mask
from ...io.landmarks import Landmarks
from ...shapes.alignment.procrustes import Alignment
from ...shapes.design import Design, Effects
from ...shapes.replicates import Replicates
from ...shapes.sample import Sample
from ...shapes.statistics import centroid_sizes
from .repeats import find_replicates
from .terms import note_coded_groups, require_covered


@dataclass(frozen=True)
class Study:
    sample: Sample  # It has no shapes if no data were read.
    design: Design | None = None
    replicates: Replicates | None = None
    sizes: Array | None = None  # Of the shapes before they were aligned, whatever a column of that name says

    @property
    def effects(self) -> Effects | None:
        return Effects(self.design, self.sample.effects) if self.design else None


def new_study(
    raw: Landmarks, alignment: Alignment, subjects: np.ndarray, held_out: Mask, design: Design | None, spec: Data
) -> Study:
    """For a job that estimates: the effects are fitted to the shapes that are not held out, once aligned."""
    originals, replicates = find_replicates(raw, subjects, design, alignment, spec, ~held_out)
    sample = replace(Sample.plain(alignment.transform(raw.shapes)), subjects=subjects, originals=originals)
    if design:
        note_coded_groups(design)
        sample = replace(sample, x=design.matrix(raw.covariates))
        sample = replace(sample, effects=sample.take(~held_out).regressed().effects)
    return Study(sample, design, replicates, centroid_sizes(raw.shapes, alignment.reference))


def under_effects(sample: Sample, data: Landmarks | None, effects: Effects | None) -> Study:
    """For a job that takes the effects, if there are any, from an earlier one."""
    if not effects:
        return Study(sample)
    x = np.zeros((0, len(effects.moves)))
    if data:
        require_covered(effects.design, data.covariates, data.names, "data.covariates")
        x = effects.design.matrix(data.covariates)
    return Study(replace(sample, x=x, effects=effects.moves), effects.design)
