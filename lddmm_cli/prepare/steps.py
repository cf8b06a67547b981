"""Define the steps that take shapes from their files' coordinates to a sample for a model, in their one order.

Each step takes `PreparedData` and returns a copy with more filled in. The *training* shapes are those that are not
held out, and the *source fit* is the result that `model.from` names, if any. `STEPS`, at the end, has the order.
"""

from dataclasses import replace

import numpy as np

from ..io.lookup import SIZE_TITLES
from ..io.results.file import ResultFile
from ..model_setup.plan import Plan
from ..notices import note, warn
from ..stats.design import Design
from ..values import ConfigKeyError
from .alignment import fit_alignment, stream_keys_as_read
from .covariates.columns import select_used_columns
from .covariates.plausibility import warn_of_dependence, warn_of_outlying_value, warn_of_suspect_numbers
from .covariates.table import add_size_columns, number_subjects
from .covariates.terms import (
    build_design,
    drop_time_terms,
    require_design_covariates,
    require_estimable_at_each_landmark,
    takes_log_of,
)
from .covariates.visits import (
    apply_clock,
    build_clock,
    fill_sizes_of_empty_visits,
    find_time_and_subject_columns,
    realign_incomplete_visits,
    warn_if_outside_span,
)
from .data import PreparedData
from .quality import check_quality, is_simulated, unify_handedness
from .replicates import find_replicates
from .requirements import choose_held_out, require_alignable, require_enough_shapes, require_variation
from .sides import warn_of_faulty_pairs
from .symmetry import PairedOrgans, measure_asymmetry, restrict_asymmetry


class Step:
    """Represent one step of preparation, which is fitted, then applied, and at last stored in a result.

    A step overrides only the methods that it needs. Those of this class do nothing.
    """

    # Whether only a model needs the step. Otherwise it is also taken to draw or export shapes.
    is_only_for_model = True

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.spec = plan.data
        self.source = plan.source

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with this step's own findings attached, such as an alignment, for `apply` to use.

        They are learned from the training shapes, or taken from the fit in `model.from`. By default there are none.
        """
        return data

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with this step applied to all the shapes, whether held out or not."""
        return data

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write into the `result` what a later command needs of this step."""


class SplitSubjects(Step):
    """Tell the subjects apart, and hold some out."""

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with each shape's subject and the mask of held-out shapes. Refuse too few to go on with."""
        subjects = number_subjects(data.raw, self.spec)
        held_out = choose_held_out(subjects, share=self.plan.needs.holdout or 0, seed=self.plan.seed)

        require_alignable(data.raw, self.spec)
        if self.plan.estimates_from_data or not data.given_template:
            require_enough_shapes(data.raw, held_out, estimating=self.plan.estimates_from_data)

        data = replace(data, held_out=held_out)
        return data.with_sample(subjects=subjects)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write the subjects if the config names any, and the held-out shapes' mask if the task can hold any out."""
        result.data_subjects = data.sample.subjects if self.spec.subject else None
        result.split = None if self.plan.needs.holdout is None else data.held_out


class ScreenShapes(Step):
    """Undo mirror images if the config asks, and warn of each fault that is left."""

    is_only_for_model = False

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with their raw shapes reflected as the config asks, unless they came screened already."""
        if self.plan.given.screened:
            return data

        raw = unify_handedness(data.raw, self.spec, data.given_template)
        if not is_simulated(self.spec):
            source_alignment = self.source.alignment
            if source_alignment and source_alignment.removed_pose and self.spec.align == "none":
                method = source_alignment.method
                warn(f"model.from was fitted with data.align: {method}, but these shapes are not aligned")
            else:
                check_quality(raw, self.spec.align, data.given_template)
        return replace(data, raw=raw)


class AlignShapes(Step):
    """Slide any semilandmarks, and superimpose the shapes on one reference."""

    is_only_for_model = False

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with their alignment, which the held-out shapes have no part in finding."""
        training = data.raw.take_shapes(np.flatnonzero(~data.held_out))
        alignment = fit_alignment(self.plan, training, data.given_template)
        return replace(data, alignment=alignment)

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with the slid and aligned shapes in their sample, and the keys of their random streams.

        The raw shapes keep their coordinates, and gain covariates for their sizes, which are measured after sliding.
        """
        alignment = data.aligner
        slid = replace(data.raw, shapes=alignment.slide(data.raw.shapes))
        slid_with_sizes = add_size_columns(slid, alignment.reference)
        raw = replace(slid_with_sizes, shapes=data.raw.shapes)

        keys = stream_keys_as_read(data.raw, alignment.reference)
        data = replace(data, raw=raw)
        return data.with_sample(shapes=alignment.transform(slid.shapes), keys_as_read=keys)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write the shapes, both aligned and as they were read, with their names, origins and used covariates."""
        result.data_names = data.raw.names
        result.data_covariates = select_used_columns(data, self.plan)
        result.data_shapes.write(data.sample.shapes)
        result.data_origins = [data.raw.origin(name) for name in data.raw.names]
        result.unaligned.write(data.raw.undo_reflections().shapes)


class TakePart(Step):
    """Keep the part that `data.part` names of shapes that have sides: the whole, the symmetric or the asymmetric."""

    is_only_for_model = False

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with only the kept part in their sample, and as they were in `whole`, if they have sides.

        For the symmetric or the asymmetric part of paired organs, each individual's two sides become one shape.
        """
        if not data.aligner.mirror and not self.spec.side:
            return data

        warn_of_faulty_pairs(data.raw, data.sample.shapes, data.aligner)
        if self.spec.joins_sides:
            part = PairedOrgans(data, self.spec).join_sides()
        else:
            part = data.with_sample(shapes=data.aligner.take_part(data.sample.shapes))
        return replace(part, whole_data=data)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write each specimen's asymmetry. Unless the task is a fit, write only that of specimens still in the data."""
        if not data.whole_data:
            return
        asymmetry = measure_asymmetry(data.whole_data, self.spec)
        if not asymmetry:
            return

        if self.plan.needs.fitting:
            result.asymmetry = asymmetry
        else:
            result.asymmetry = restrict_asymmetry(asymmetry, data, self.spec)


class SetClock(Step):
    """Put each visit on a clock that runs from 0 to 1, if the config has `data.time`."""

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with their clock: the source fit's, or a new one for `model.span` or the training visits."""
        time = self.spec.time
        if not time:
            return data
        if not self.spec.subject:
            raise ConfigKeyError("data.time", "needs data.subject, the column that tells whose visit each shape is")

        time_title, subject_title = find_time_and_subject_columns(
            data.raw.covariates, data.raw.names, time.column, self.spec.subject
        )
        if time.log is None and takes_log_of(time_title, self.plan.model.effects or ()):
            time = replace(time, log=True)

        clock = self.source.clock
        if not clock:
            clock = build_clock(
                time,
                data.raw,
                time_title=time_title,
                subject_title=subject_title,
                aligned=data.sample.shapes,
                is_fitted=~data.held_out,
                span=self.plan.model.span,
            )
        clock = replace(clock, column=time_title, subject=subject_title)
        return replace(data, clock=clock)

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with the clock's covariate, and for a model of series with each visit's time in the sample.

        If an inherited effect needs the size, an empty visit gets that of its subject's nearest visit.
        """
        clock = data.clock
        if not clock:
            return data

        names = data.raw.names
        times, table = apply_clock(clock, data.raw.covariates, names, self.source.first_visits)
        raw = replace(data.raw, covariates=table)

        known_subjects = self.source.first_visits.keys() & table[clock.subject]
        if known_subjects:
            note(
                f"{len(known_subjects)} subjects are named as in the fit, so their time counts from their first visit "
                "there"
            )
        if self.plan.needs.fitting:
            warn_of_outlying_value(clock.column, table[clock.column], times, names)
            warn_if_outside_span(
                clock, times, names, ". For a span that suits them, fit without model.from and model.span"
            )

        source_effects = self.source.effects
        if source_effects and any(title in SIZE_TITLES for title in source_effects.design.covariate_titles):
            raw = fill_sizes_of_empty_visits(raw, data.sample.subjects, times)

        data = replace(data, raw=raw)
        return data.with_sample(times=times if self.plan.is_longitudinal else None)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write the visits' times and the subjects' names, for a model of series."""
        if data.sample.times is not None:
            result.data_times = data.sample.times
            result.subject_names = data.unit_names


class BuildDesign(Step):
    """Turn the terms of `model.effects` into a design, and give each shape its row of the design matrix."""

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with their design: the source fit's if nothing is estimated, and otherwise a new one.

        A model of series drops the terms of time alone, for which it has its trend. Nested terms are kept only in the
        `nested_design`.
        """
        terms = self.plan.model.effects
        if not terms:
            return data

        if self.source.effects and not self.plan.estimates_from_data:
            source_design = self.source.effects.design
            require_design_covariates(source_design, data.raw.covariates, data.raw.names, "data.covariates")
            return replace(data, design=source_design)

        clock = data.clock
        full_design = build_design(terms, data.raw, data.sample.subjects, is_fitted=~data.held_out, clock=clock)
        warn_of_suspect_numbers(full_design, data.raw.names, clock.covariate_title if clock else None)

        design: Design | None = full_design
        if clock and self.plan.is_longitudinal:
            design = drop_time_terms(full_design, clock)
        if not design or not design.nested_terms:
            return replace(data, design=design)

        fixed_terms = [term for index, term in enumerate(design.terms) if index not in design.nested_terms]
        return replace(data, design=design.with_terms(fixed_terms), nested_design=design)

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with the design matrix in their sample, if they have a design."""
        if not data.design:
            return data
        return data.with_sample(x=data.design.matrix(data.raw.covariates))


class FindReplicates(Step):
    """Find the shapes that are repeated digitisings of one true shape, and measure their error."""

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with each shape's original and what the replicates show, if anything is to be estimated."""
        if not self.plan.estimates_from_data:
            return data

        digitisings = data.raw
        if data.aligner.changes_shape:
            # The error is that of the whole shape once it has slid, of which the model may then see only a part.
            whole_data = data.whole_data if data.whole_data and data.aligner.mirror else data
            digitisings = replace(data.raw, shapes=whole_data.sample.shapes)

        originals, replicates = find_replicates(
            digitisings,
            data.sample.subjects,
            design=data.design,
            alignment=data.aligner.motion_only,
            spec=self.spec,
            is_training=~data.held_out,
        )
        data = replace(data, replicates=replicates)
        return data.with_sample(originals=originals)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write what the replicates show, if the task is a fit."""
        result.replicates = data.replicates if self.plan.needs.fitting else None


class FitEffects(Step):
    """Find how far the covariates move the landmarks, and check that the shapes vary beyond that."""

    def fit(self, data: PreparedData) -> PreparedData:
        """Return the data with the effects in their sample, fitted to the training shapes by least squares.

        If nothing is to be estimated, the effects are the source fit's.
        """
        if not self.plan.estimates_from_data:
            if data.design and self.source.effects:
                return data.with_sample(effects=self.source.effects.coefficients)
            return data

        is_training = ~data.held_out
        if data.design:
            require_estimable_at_each_landmark(data.design, data.raw, is_training)
        training = data.sample.take(is_training)
        data = data.with_sample(effects=training.with_fitted_effects().effects)

        require_variation(data.sample, data.held_out)
        if not self.plan.given.screened:
            has_subjects = bool(self.spec.subject or data.nested_design)
            warn_of_dependence(data.aligned_landmarks, data.sample.adjusted_shapes, has_subjects)
        return data

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write how far its covariates move each shape, if there is a design."""
        result.shift = data.sample.covariate_shift if data.design else None


class RealignVisits(Step):
    """Align each visit with gaps again, to the mean shape at its own time. The mean of all would skew it."""

    def apply(self, data: PreparedData) -> PreparedData:
        """Return the data with the visits that have gaps realigned in their sample, or unchanged unless of series."""
        if data.sample.times is None:
            return data
        sample = realign_incomplete_visits(data.sample, data.aligner, self.source, ~data.held_out)
        return replace(data, sample=sample)


# Each step may rely on what those before it have filled in.
STEPS = (
    SplitSubjects,
    ScreenShapes,
    AlignShapes,
    TakePart,
    SetClock,
    BuildDesign,
    FindReplicates,
    FitEffects,
    RealignVisits,
)
