"""Define the shapes of a study, ready for a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array, Mask
from ..io.landmarks import Landmarks
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.procrustes import Alignment, tangent_coordinates
from ..stats.clock import Clock
from ..stats.descriptive import centroid_sizes
from ..stats.design import Design, Effects
from ..stats.replicates import Replicates
from ..stats.sample import Sample


@dataclass(frozen=True)
class PreparedData:
    """A study's shapes come with what each step of preparation found. There are none if none were read."""

    raw: Landmarks  # In their own coordinates, but for reflections
    sample: Sample  # Aligned
    held_out: Mask
    given_template: Landmarks | None = None
    alignment: Alignment | None = None
    clock: Clock | None = None
    design: Design | None = None
    replicates: Replicates | None = None
    nested_design: Design | None = None  # With the nested terms too, which only tests allow for
    whole: "PreparedData | None" = None  # If the shapes have sides: as they were aligned, before a part was taken

    @classmethod
    def of(cls, raw: Landmarks, template: Landmarks | None = None) -> "PreparedData":
        return cls(raw, Sample.plain(raw.shapes), np.zeros(len(raw.names), bool), template)

    def take(self, rows: list[int]) -> "PreparedData":
        return replace(self, raw=self.raw.take(rows), sample=self.sample.take(rows), held_out=self.held_out[rows])

    def with_sample(self, **changes: Any) -> "PreparedData":
        return replace(self, sample=replace(self.sample, **changes))

    @property
    def aligned(self) -> Landmarks:
        return replace(self.raw, shapes=self.sample.shapes)

    @property
    def aligner(self) -> Alignment:
        """Return the alignment, which any data that were read have."""
        assert self.alignment
        return self.alignment

    def coordinates(self, shapes: Array) -> Array:
        """Return the coordinates of a Procrustes ANOVA, for these shapes with any gaps filled."""
        if not METHODS[self.aligner.method].scales:
            return shapes.reshape(len(shapes), -1)
        return tangent_coordinates(shapes, centroid_sizes(self.raw.shapes, self.aligner.reference))

    @property
    def fitted(self) -> Mask:
        """Return the rows that are not held out, and in a series are not to be forecast."""
        return ~self.held_out if self.sample.times is None else ~self.held_out & ~self.raw.empty

    @property
    def training(self) -> Sample:
        return self.sample.take(self.fitted)

    @property
    def template(self) -> Landmarks:
        """Return the given one or the mean shape, with the data's labels and coordinate system."""
        given = self.given_template
        shapes = given.shapes if given else np.nanmean(self.sample.adjusted[~self.held_out], axis=0)[None]
        return replace(self.raw, shapes=shapes, names=["template"], covariates={})

    @property
    def tested_design(self) -> Design | None:
        return self.nested_design or self.design

    @property
    def effects(self) -> Effects | None:
        return Effects(self.design, self.sample.effects) if self.design else None

    @property
    def unit_names(self) -> list[str]:
        """Return the names of what has a log-likelihood: the subjects of a series, and else the shapes."""
        if self.clock and self.sample.times is not None:
            return list(dict.fromkeys(self.raw.covariates[self.clock.subject]))
        return self.raw.names
