"""Define the steps of preparation, in their one order."""

from dataclasses import replace

import numpy as np

from ..io.lookup import SIZES
from ..io.results.file import ResultFile
from ..model_setup.plan import Plan
from ..notices import note, warn
from ..values import BadKey
from .alignment import fitted_alignment, keys_as_read
from .covariates.columns import used_columns
from .covariates.plausibility import warn_of_dependence, warn_of_numbers, warn_of_strays
from .covariates.table import subjects_of, with_sizes
from .covariates.terms import beside_the_trend, build_design, require_covered, require_seen_throughout, takes_log_of
from .covariates.visits import columns_of, new_clock, realigned, timed, warn_if_far, with_carried_sizes
from .data import PreparedData
from .quality import check_quality, is_simulated, with_one_handedness
from .replicates import find_replicates
from .requirements import hold_out, require_alignable, require_enough, require_variation
from .sides import warn_of_pairs
from .symmetry import PairedOrgans, asymmetry_of, of_these_shapes


class Step:
    """`fit` learns from the training shapes or takes from the source fit, and `apply` changes all the shapes."""

    for_model = True  # Else it is also taken where the shapes are only drawn or exported.

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.spec = plan.data
        self.source = plan.source

    def fit(self, data: PreparedData) -> PreparedData:
        return data

    def apply(self, data: PreparedData) -> PreparedData:
        return data

    def store(self, data: PreparedData, result: ResultFile) -> None:
        """Write what a later command needs of this step."""


class Split(Step):
    """Tell the subjects apart, and hold some out."""

    def apply(self, data: PreparedData) -> PreparedData:
        subjects = subjects_of(data.raw, self.spec)
        held_out = hold_out(subjects, self.plan.needs.holdout or 0, self.plan.seed)
        require_alignable(data.raw, self.spec)
        if self.plan.estimates or not data.given_template:
            require_enough(data.raw, held_out, self.plan.estimates)
        return replace(data, held_out=held_out).with_sample(subjects=subjects)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        result.data_subjects = data.sample.subjects if self.spec.subject else None
        result.split = None if self.plan.needs.holdout is None else data.held_out


class Screen(Step):
    """Undo mirror images if the config asks, and warn of each fault that is left."""

    for_model = False

    def apply(self, data: PreparedData) -> PreparedData:
        if self.plan.given.screened:
            return data
        raw = with_one_handedness(data.raw, self.spec, data.given_template)
        earlier = self.source.alignment
        if not is_simulated(self.spec):
            if earlier and earlier.removes and self.spec.align == "none":
                warn(f"model.from was fitted with data.align: {earlier.method}, but these shapes are not aligned")
            else:
                check_quality(raw, self.spec.align, data.given_template)
        return replace(data, raw=raw)


class Align(Step):
    for_model = False

    def fit(self, data: PreparedData) -> PreparedData:
        training = data.raw.take(np.flatnonzero(~data.held_out))
        return replace(data, alignment=fitted_alignment(self.plan, training, data.given_template))

    def apply(self, data: PreparedData) -> PreparedData:
        slid = replace(data.raw, shapes=data.aligner.slide(data.raw.shapes))
        raw = replace(with_sizes(slid, data.aligner.reference), shapes=data.raw.shapes)
        keys = keys_as_read(data.raw, data.aligner.reference)
        return replace(data, raw=raw).with_sample(shapes=data.aligner.transform(slid.shapes), keys_as_read=keys)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        result.data_names = data.raw.names
        result.data_covariates = used_columns(data, self.plan)
        result.data_shapes.write(data.sample.shapes)
        result.data_origins = [data.raw.origin(name) for name in data.raw.names]
        result.unaligned.write(data.raw.as_read().shapes)


class TakePart(Step):
    """Keep the symmetric or the asymmetric part of shapes that have sides."""

    for_model = False

    def apply(self, data: PreparedData) -> PreparedData:
        if not (data.aligner.mirror or self.spec.side):
            return data
        warn_of_pairs(data.raw, data.sample.shapes, data.aligner)
        if self.spec.joins_sides:
            return replace(PairedOrgans(data, self.spec).part(), whole=data)
        return replace(data, whole=data).with_sample(shapes=data.aligner.take_part(data.sample.shapes))

    def store(self, data: PreparedData, result: ResultFile) -> None:
        if data.whole and (asymmetry := asymmetry_of(data.whole, self.spec)):
            result.asymmetry = asymmetry if self.plan.needs.fitting else of_these_shapes(asymmetry, data, self.spec)


class SetClock(Step):
    def fit(self, data: PreparedData) -> PreparedData:
        if not (time := self.spec.time):
            return data
        if not self.spec.subject:
            raise BadKey("data.time", "needs data.subject, the column that tells whose visit each shape is")
        column, subject = columns_of(data.raw.covariates, data.raw.names, time.column, self.spec.subject)
        if time.log is None and takes_log_of(column, self.plan.model.effects or ()):
            time = replace(time, log=True)
        span = self.plan.model.span
        shapes = data.sample.shapes
        clock = self.source.clock or new_clock(time, data.raw, column, subject, shapes, ~data.held_out, span)
        return replace(data, clock=replace(clock, column=column, subject=subject))

    def apply(self, data: PreparedData) -> PreparedData:
        if not data.clock:
            return data
        clock = data.clock
        names = data.raw.names
        times, table = timed(clock, data.raw.covariates, names, self.source.firsts)
        raw = replace(data.raw, covariates=table)
        if known := len(self.source.firsts.keys() & table[clock.subject]):
            note(f"{known} subjects are named as in the fit, so their time counts from their first visit there")
        if self.plan.needs.fitting:
            warn_of_strays(clock.column, table[clock.column], times, names)
            warn_if_far(clock, times, names, ". For a span that suits them, fit without model.from and model.span")
        if set(SIZES) & set(self.source.effects.design.needs if self.source.effects else ()):
            raw = with_carried_sizes(raw, data.sample.subjects, times)
        return replace(data, raw=raw).with_sample(times=times if self.plan.longitudinal else None)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        if data.sample.times is not None:
            result.data_times = data.sample.times
            result.subject_names = data.unit_names


class BuildDesign(Step):
    def fit(self, data: PreparedData) -> PreparedData:
        if not (terms := self.plan.model.effects):
            return data
        if self.source.effects and not self.plan.estimates:
            require_covered(self.source.effects.design, data.raw.covariates, data.raw.names, "data.covariates")
            return replace(data, design=self.source.effects.design)
        design = build_design(terms, data.raw, data.sample.subjects, ~data.held_out, data.clock)
        warn_of_numbers(design, data.raw.names, data.clock.title if data.clock else None)
        kept = beside_the_trend(design, data.clock) if data.clock and self.plan.longitudinal else design
        if not (kept and kept.nested):
            return replace(data, design=kept)
        fixed = kept.keeping(x for term, x in enumerate(kept.terms) if term not in kept.nested)
        return replace(data, design=fixed, nested_design=kept)

    def apply(self, data: PreparedData) -> PreparedData:
        return data.with_sample(x=data.design.matrix(data.raw.covariates)) if data.design else data


class FindReplicates(Step):
    def fit(self, data: PreparedData) -> PreparedData:
        if not self.plan.estimates:
            return data
        # The error is that of the whole shape, of which the model then sees a part.
        whole = data.whole if data.whole and data.aligner.mirror else data
        shapes = replace(data.raw, shapes=whole.sample.shapes) if data.aligner.reshapes else data.raw
        originals, found = find_replicates(
            shapes, data.sample.subjects, data.design, data.aligner.motion_only, self.spec, ~data.held_out
        )
        return replace(data, replicates=found).with_sample(originals=originals)

    def store(self, data: PreparedData, result: ResultFile) -> None:
        result.replicates = data.replicates if self.plan.needs.fitting else None


class FitEffects(Step):
    def fit(self, data: PreparedData) -> PreparedData:
        if not self.plan.estimates:
            return data.with_sample(effects=self.source.effects.moves) if data.design and self.source.effects else data
        if data.design:
            require_seen_throughout(data.design, data.raw, ~data.held_out)
        data = data.with_sample(effects=data.sample.take(~data.held_out).regressed().effects)
        require_variation(data.sample, data.held_out)
        if not self.plan.given.screened:
            warn_of_dependence(data.aligned, data.sample.adjusted, bool(self.spec.subject or data.nested_design))
        return data

    def store(self, data: PreparedData, result: ResultFile) -> None:
        result.shift = data.sample.shift if data.design else None


class RealignVisits(Step):
    def apply(self, data: PreparedData) -> PreparedData:
        if data.sample.times is None:
            return data
        return replace(data, sample=realigned(data.sample, data.aligner, self.source, ~data.held_out))


STEPS = Split, Screen, Align, TakePart, SetClock, BuildDesign, FindReplicates, FitEffects, RealignVisits
