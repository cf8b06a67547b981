"""Assign shapes to groups, and find out by leaving subjects out how often that is right."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..inference.discriminant import Classifier, Labelled
from ..io.atomic import write_text
from ..io.landmarks import Landmarks, listing
from ..io.lookup import column_named
from ..jobs.blind_model import blind_model, filled
from ..jobs.job import Job
from ..model_setup.layers import conformed
from ..notices import muted, note, warn
from ..outputs.lineage import named_inputs
from ..prepare.covariates.join import joined
from ..prepare.covariates.table import with_name_parts
from ..prepare.covariates.terms import require_covered
from ..prepare.data import PreparedData
from ..prepare.quality import check_quality, with_one_handedness
from ..prepare.reading import load_data
from ..prepare.requirements import require_alignable
from ..prepare.steps import Align
from ..stats.anova import Row
from ..stats.design import Design, levels_of
from ..stats.regression import beyond, span, with_intercept
from ..values import BadKey
from ..views.outcomes import Classification, classification_destination

KEY = "classify.by"
_NO_GROUP = 99  # The percentile of the distance to the nearest group, beyond which a shape fits none
_FEWEST = 2  # Subjects in a group
_OWN_COLUMNS = "shape", "known", "predicted", "percentile", "fits_no_group"


def run_classify(job: Job, new: Any = None, covariates: Any = None) -> Classification:
    """`new` is some paths, or shapes in memory. Shapes of the config that have no group are assigned too."""
    data = job.data
    section = job.settings.classify
    if not (by := section.by):
        raise BadKey(KEY, "is needed: name the column of groups, as in --by species")
    cells = np.array(data.raw.covariates[by := column_named(by, data.raw.covariates, KEY)])
    known = cells != ""
    groups = _groups(cells, data.sample.subjects, by)
    design = _unconfounded(_without(data.design, [by]), cells, by)
    others = [] if new is None else [_read_new(job, new, covariates)]
    if design and others:
        design = _known_of(others[0], design)

    gapped = np.isnan(data.sample.shapes).any()
    blind = blind_model(job, "gaps are filled crudely") if gapped else None
    y = filled(data.sample, blind, "That is for learning the groups only").reshape(len(cells), -1)
    numbers = np.array([groups.index(x) for x in cells[known]])
    priors = (
        np.bincount(numbers) / len(numbers) if section.priors == "sample" else np.full(len(groups), 1 / len(groups))
    )
    subjects = np.unique(data.sample.subjects[known], return_inverse=True)[1]
    sample = Labelled(y[known], _rows_of(design, data.aligned)[known], numbers, subjects, priors)
    classifier = Classifier.of(sample, data.aligner if data.aligner.ignored else None, job.seed, job.pool)

    own = data.aligned.take(np.flatnonzero(known))
    probabilities = classifier.left_out(own.shapes.reshape(len(numbers), -1))
    left_out = _rows(own.names, groups, probabilities, known=cells[known])
    confusion = np.zeros((len(groups), len(groups)), int)
    np.add.at(confusion, (numbers, probabilities.argmax(1)), 1)
    assigned = []
    for some in others + ([] if known.all() else [data.aligned.take(np.flatnonzero(~known))]):
        probabilities, ranks = classifier.assign(some.shapes.reshape(len(some.names), -1), _rows_of(design, some))
        assigned += _rows(some.names, groups, probabilities, percentile=ranks, fits_no_group=ranks > _NO_GROUP)
    if strangers := [row["shape"] for row in assigned if row["fits_no_group"]]:
        warn(f"these shapes fit no group, so their probabilities mean little: {listing(strangers, 10)}")
    accuracy = float(confusion.trace() / confusion.sum())
    given = list(design.terms if design else ())
    inputs = _input_files(job, new)
    return Classification(by, given, groups, confusion.tolist(), accuracy, left_out, assigned, job.warnings, inputs)


def classify_into(output: Path, job: Job, new: tuple[str, ...] | None, force: bool) -> Classification:
    """Classify, and write the rows as CSV. An output that would be refused is refused before the work."""
    with classification_destination(output, _input_files(job, new), force).writing():
        classification = run_classify(job, new)
        write_text(output, classification.as_csv())
    return classification


def _input_files(job: Job, new: Any) -> list[Path]:
    if not _are_paths(new):
        return job.inputs.files
    settings = replace(job.settings, data=replace(job.settings.data, path=new))
    return [*job.inputs.files, *named_inputs(settings).files]


def _are_paths(new: Any) -> bool:
    return isinstance(new, tuple) and isinstance(new[0], str)


def _groups(cells: np.ndarray, subjects: np.ndarray, by: str) -> list[str]:
    groups = levels_of(cells.tolist())
    if len(groups) < 2:
        raise BadKey(KEY, f"is {by}, which has {len(groups)} group. It takes two or more")
    if lone := [x for x in groups if len(set(subjects[cells == x])) < _FEWEST]:
        raise BadKey(
            KEY,
            f"is {by}, whose groups {listing(map(repr, lone))} have one subject each, who cannot be left out. Name a "
            "column of groups, or choose some in data.select",
        )
    if taken := set(groups) & set(_OWN_COLUMNS):
        raise BadKey(KEY, f"is {by}, whose group {min(taken)!r} has the name of a column of the output. Rename it")
    return groups


def _without(design: Design | None, titles: Sequence[str]) -> Design | None:
    """Keep the terms that read none of these columns."""
    if not design:
        return None
    return design.keeping(
        x for i, x in enumerate(design.terms) if not any(v.column in titles for v in design.factors(i))
    )


def _unconfounded(design: Design | None, cells: np.ndarray, by: str) -> Design | None:
    """Drop the terms that would take a difference between the groups with them, as genus would for families."""
    if not design:
        return None
    x = design.matrix(design.covariates)[cells != ""]
    members = np.equal.outer(cells[cells != ""], levels_of(cells.tolist()))
    kept = list[int]()
    dropped = list[int]()
    for term in range(len(design.terms)):
        given = span(with_intercept(x[:, np.isin(design.owners, [*kept, term])]))
        apart = beyond(given, members.astype(float)).shape[1] == members.shape[1] - 1
        (kept if apart and not any(design.contains(term, other) for other in dropped) else dropped).append(term)
    if dropped:
        note(f"{listing(design.terms[i] for i in dropped)} is confounded with {by}, and so is not allowed for")
    return design.keeping(design.terms[i] for i in kept)


def _known_of(new: Landmarks, design: Design) -> Design | None:
    """Keep the terms whose covariates the new shapes have."""
    if lacking := [x for x in design.needs if x not in new.covariates]:
        warn(
            f"the new shapes have no {listing(lacking)}, so that is not allowed for. --new-covariates gives their table"
        )
    if kept := _without(design, lacking):
        require_covered(kept, new.covariates, new.names, "classify.covariates")
    return kept


def _rows_of(design: Design | None, data: Landmarks) -> Array:
    return design.matrix(data.covariates) if design else np.zeros((len(data.names), 0))


def _read_new(job: Job, new: Any, covariates: Any) -> Landmarks:
    """Prepare new shapes as the known ones were, in their frame."""
    own = job.plan.data
    template = job.data.template
    paths = _are_paths(new)
    table = job.settings.classify.covariates if covariates is None else None
    spec = replace(own, path=new if paths else (), shapes=None, exclude=None, select=None, covariates=table, time=None)
    spec = spec if spec.reflect == "auto" else replace(spec, reflect=None)
    if spec.joins_sides:
        raise BadKey("data.part", "joins each subject's sides, so put the new shapes in data.path, with no group")
    spec = replace(spec, side=None, reflect="auto") if spec.side else spec
    raw = load_data(replace(spec, from_names=None), None if paths else new, covariates)
    with suppress(InputError), muted():  # A shape of unknown group need not be named as the others are.
        raw = replace(raw, covariates={**with_name_parts(raw, own.from_names).covariates, **raw.covariates})
    by_name = own.covariates and own.covariates.match != "position"
    if by_name and not table and covariates is None and set(raw.names).isdisjoint(job.data.raw.names):
        with suppress(InputError), muted():  # The known shapes' table may have rows for these too.
            raw = joined(raw, own, raw)
    raw = with_one_handedness(conformed(raw, template, "NEW", "data.path", job.plan.by_label), spec, template)
    require_alignable(raw, spec)
    check_quality(raw, spec.align, template)
    aligned = Align(job.plan).apply(replace(PreparedData.of(raw), alignment=job.data.aligner)).aligned
    return replace(aligned, shapes=job.data.aligner.take_part(aligned.shapes))


def _rows(names: Sequence[str], groups: list[str], probabilities: Array, **others: np.ndarray) -> list[Row]:
    columns = {"shape": np.array(names), "predicted": np.array(groups)[probabilities.argmax(1)]}
    columns |= dict(zip(groups, probabilities.T, strict=True)) | others
    return [dict(zip(columns, row, strict=True)) for row in zip(*(x.tolist() for x in columns.values()), strict=True)]
