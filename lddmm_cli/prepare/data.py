"""Define the shapes of a study as they are when ready for a model. There are n, of N landmarks in d dimensions."""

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
    """Hold a study's shapes, with what each step of preparation found. If no data were read, n is 0."""

    raw: Landmarks  # The shapes in their own coordinates, but for reflections, with their names and covariates
    sample: Sample  # The same shapes aligned, with their subjects, times and rows of the design
    held_out: Mask  # (n,): the shapes that are kept from the fit, to test it on
    given_template: Landmarks | None = None  # From the config or from `model.from`. None if the mean is to serve.
    alignment: Alignment | None = None
    clock: Clock | None = None  # If the shapes have times
    design: Design | None = None  # Of the covariates' effects, if the model has any
    replicates: Replicates | None = None  # What repeated digitisings show, if there are any
    nested_design: Design | None = None  # With the nested terms too, which only tests allow for
    whole_data: "PreparedData | None" = None  # If the shapes have sides: as they were aligned, before a part was taken

    @classmethod
    def from_landmarks(cls, raw: Landmarks, template: Landmarks | None = None) -> "PreparedData":
        """Return the data before any step of preparation: not aligned, each shape its own subject, none held out."""
        return cls(
            raw=raw,
            sample=Sample.from_shapes(raw.shapes),
            held_out=np.zeros(len(raw.names), bool),
            given_template=template,
        )

    def take(self, rows: list[int]) -> "PreparedData":
        """Return the data of only the shapes at `rows`. The alignment, the design and all else stay as they are."""
        return replace(
            self, raw=self.raw.take_shapes(rows), sample=self.sample.take(rows), held_out=self.held_out[rows]
        )

    def with_sample(self, **changes: Any) -> "PreparedData":
        """Return a copy in which the fields of the `sample` that are named by keyword have new values."""
        return replace(self, sample=replace(self.sample, **changes))

    @property
    def aligned_landmarks(self) -> Landmarks:
        """Return the aligned shapes, with the names, labels and covariates of the raw ones."""
        return replace(self.raw, shapes=self.sample.shapes)

    @property
    def aligner(self) -> Alignment:
        """Return the `alignment`, asserting that there is one, as there is for any data that were read and prepared."""
        assert self.alignment
        return self.alignment

    def anova_coordinates(self, shapes: Array) -> Array:
        """Return the coordinates `(n, N d)` on which a Procrustes ANOVA works.

        `shapes` `(n, N, d)` are these data's aligned shapes, with any gaps filled. If the alignment removes size, they
        are projected onto the tangent plane at their mean. Otherwise they are only flattened.
        """
        if not METHODS[self.aligner.method].scales:
            return shapes.reshape(len(shapes), -1)

        sizes = centroid_sizes(self.raw.shapes, self.aligner.reference)
        return tangent_coordinates(shapes, sizes)

    @property
    def training_mask(self) -> Mask:
        """Return a mask `(n,)` of the shapes that a fit uses: neither held out, nor in a series to be forecast."""
        if self.sample.times is None:
            return ~self.held_out
        return ~self.held_out & ~self.raw.empty_shape_mask

    @property
    def training(self) -> Sample:
        """Return the sample of the aligned shapes that a fit uses."""
        return self.sample.take(self.training_mask)

    @property
    def template(self) -> Landmarks:
        """Return the model's template, with the data's labels and coordinate system.

        It is the given template, or else the mean of the shapes that are not held out, less their covariates' effects.
        """
        if self.given_template:
            shapes = self.given_template.shapes
        else:
            shapes = np.nanmean(self.sample.adjusted_shapes[~self.held_out], axis=0)[None]
        return replace(self.raw, shapes=shapes, names=["template"], covariates={})

    @property
    def tested_design(self) -> Design | None:
        """Return the design that tests of the effects use, which includes any nested terms. None without effects."""
        return self.nested_design or self.design

    @property
    def effects(self) -> Effects | None:
        """Return the design with its coefficients, or None if the model has no effects of covariates."""
        if not self.design:
            return None
        return Effects(self.design, self.sample.effects)

    @property
    def unit_names(self) -> list[str]:
        """Return the names of the units that each have a log-likelihood: a series' subjects, and else the shapes."""
        if self.clock and self.sample.times is not None:
            subject_of_each_visit = self.raw.covariates[self.clock.subject]
            return list(dict.fromkeys(subject_of_each_visit))
        return self.raw.names
