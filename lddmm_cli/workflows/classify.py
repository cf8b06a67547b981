"""Assign shapes to groups, and find out by leaving subjects out how often that is right.

*Known* shapes have a group in the column `classify.by`, and *new* shapes are given apart, to be assigned. The method is
linear discriminant analysis, with the other effects removed: see "Classification" in docs/methods/inference.md.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..cohorts.scans import find_matching_record
from ..config.schema import DataSpec
from ..core.arrays import Array, Indices, Integers, Mask
from ..errors import InputError
from ..inference.discriminant import Classifier, LabelledSample
from ..io.atomic import write_text
from ..io.landmarks import Landmarks, format_list
from ..io.lookup import resolve_column_title
from ..jobs.blind_model import fill_gaps, fit_blind_model
from ..jobs.job import Job
from ..model_setup.layers import conform_landmarks
from ..notices import mute_notices, note, warn
from ..outputs.lineage import inputs_named_in_config
from ..prepare.covariates.join import join_covariate_file
from ..prepare.covariates.table import add_columns_from_names
from ..prepare.covariates.terms import require_design_covariates
from ..prepare.data import PreparedData
from ..prepare.pooling import find_registered_results, require_template
from ..prepare.quality import check_quality, unify_handedness
from ..prepare.reading import load_data
from ..prepare.requirements import require_alignable
from ..prepare.steps import AlignShapes
from ..stats.anova import Row
from ..stats.design import Design, list_levels
from ..stats.regression import basis_beyond, column_space_basis, with_intercept
from ..values import ConfigKeyError
from ..views.outcomes import Classification, classification_destination

_Cells = NDArray[np.str_]  # (n,): each shape's group by its name, or "" if that is not known

_BY_KEY = "classify.by"
_OUTPUT_COLUMNS = ("shape", "known", "predicted", "percentile", "fits_no_group")  # Beside one for each group

# A shape fits no group if its distance to the nearest is beyond this percentile of the left-out shapes'. A convention.
_NO_GROUP_PERCENTILE = 99
_MIN_SUBJECTS_IN_GROUP = 2  # So that one can be left out
_MAX_NAMES_SHOWN = 10  # In the warning about shapes that fit no group. A round number.

NewShapes = tuple[str, ...] | ArrayLike | Landmarks  # Paths, or the shapes themselves


def run_classify(job: Job, new: NewShapes | None = None, new_covariates: object = None) -> Classification:
    """Learn the groups of `classify.by`, cross-validate that, and assign the shapes whose group is not known.

    `new` is a tuple of paths, or shapes in memory, to be assigned; and `new_covariates` is their table, if it is in
    memory. Shapes of the config that have no group are assigned too. Nothing is written.
    """
    data = job.data
    asked_title = job.settings.classify.by
    if not asked_title:
        raise ConfigKeyError(_BY_KEY, "is needed: name the column of groups, as in --by species")
    by = resolve_column_title(asked_title, data.raw.covariates, _BY_KEY)
    cells = np.array(data.raw.covariates[by])
    is_known = cells != ""
    groups = _list_groups(cells, data.sample.subjects, by)

    design = _drop_terms_reading(data.design, [by])
    design = _drop_confounded_terms(design, cells, by)
    to_assign = []
    if new is not None:
        new_shapes = _read_new_shapes(job, new, new_covariates)
        to_assign.append(new_shapes)
        if design:
            design = _drop_unavailable_terms(design, new_shapes)

    group_numbers = np.array([groups.index(cell) for cell in cells[is_known]])
    classifier = _train(job, design, is_known, group_numbers, group_count=len(groups))

    known_shapes = data.aligned_landmarks.take_shapes(np.flatnonzero(is_known))
    probabilities = classifier.left_out_probabilities(_flatten(known_shapes))
    left_out_rows = _table_rows(known_shapes.names, groups, probabilities, known=cells[is_known])
    confusion = np.zeros((len(groups), len(groups)), int)
    np.add.at(confusion, (group_numbers, probabilities.argmax(1)), 1)

    if not is_known.all():
        to_assign.append(data.aligned_landmarks.take_shapes(np.flatnonzero(~is_known)))
    assigned_rows = _assign(classifier, to_assign, design, groups)

    return Classification(
        by=by,
        given=list(design.terms) if design else [],
        groups=groups,
        confusion=confusion.tolist(),
        accuracy=float(confusion.trace() / confusion.sum()),
        left_out=left_out_rows,
        new=assigned_rows,
        warnings=job.warnings,
        inputs=_input_files(job, new),
    )


def classify_to_csv(output: Path, job: Job, new: tuple[str, ...] | None, force: bool) -> Classification:
    """Classify as `run_classify` does, write the rows to the `output` as CSV, and return the classification.

    `new` has the paths of any new shapes, and `force` lets the output replace any file. An output that would be refused
    is refused before the work.
    """
    destination = classification_destination(output, _input_files(job, new), force)
    with destination.writing():
        classification = run_classify(job, new)
        write_text(output, classification.as_csv())
    return classification


def _train(job: Job, design: Design | None, is_known: Mask, group_numbers: Integers, *, group_count: int) -> Classifier:
    """Fit the classifier to the known shapes, with their gaps filled. `group_numbers` has the group of each of them."""
    data = job.data
    model = None
    if np.isnan(data.sample.shapes).any():
        model = fit_blind_model(job, "gaps are filled crudely")
    shapes = fill_gaps(data.sample, model, "That is for learning the groups only")
    y = shapes.reshape(len(is_known), -1)

    if job.settings.classify.priors == "sample":
        priors = np.bincount(group_numbers) / len(group_numbers)
    else:
        priors = np.full(group_count, 1 / group_count)

    _, subjects = np.unique(data.sample.subjects[is_known], return_inverse=True)
    x = _design_matrix(design, data.aligned_landmarks)
    sample = LabelledSample(y=y[is_known], x=x[is_known], groups=group_numbers, subjects=subjects, priors=priors)
    pose = data.aligner if data.aligner.nuisance_description else None
    return Classifier.fit(sample, pose, job.seed, job.pool)


def _assign(classifier: Classifier, batches: list[Landmarks], design: Design | None, groups: list[str]) -> list[Row]:
    """Return a row for each shape of the `batches`, with its likeliest group. Warn of shapes that fit no group."""
    rows = []
    for batch in batches:
        probabilities, percentiles = classifier.assign(_flatten(batch), _design_matrix(design, batch))
        fits_no_group = percentiles > _NO_GROUP_PERCENTILE
        rows += _table_rows(batch.names, groups, probabilities, percentile=percentiles, fits_no_group=fits_no_group)

    outliers = [row["shape"] for row in rows if row["fits_no_group"]]
    if outliers:
        warn(
            f"these shapes fit no group, so their probabilities mean little: {format_list(outliers, _MAX_NAMES_SHOWN)}"
        )
    return rows


def _table_rows(
    names: Sequence[str], groups: list[str], probabilities: Array, **further_columns: NDArray[np.generic]
) -> list[Row]:
    """Return a row for each shape: its name, its likeliest group, each group's probability, and any further columns."""
    columns = {"shape": np.array(names), "predicted": np.array(groups)[probabilities.argmax(1)]}
    columns.update(zip(groups, probabilities.T, strict=True))
    columns.update(further_columns)

    cells_by_column = [column.tolist() for column in columns.values()]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*cells_by_column, strict=True)]


def _flatten(data: Landmarks) -> Array:
    """Return the shapes as an array `(shapes, N * d)`, with one row of coordinates for each."""
    return data.shapes.reshape(len(data.names), -1)


def _design_matrix(design: Design | None, data: Landmarks) -> Array:
    """Return the design's columns `(n, k)` for the data's covariates. Without a design, k is 0."""
    if not design:
        return np.zeros((len(data.names), 0))
    return design.matrix(data.covariates)


def _list_groups(cells: _Cells, subjects: Indices, by: str) -> list[str]:
    """Return the groups in the column `by`. Refuse too few groups, too small a group, or a name that the output has."""
    groups = list_levels(cells.tolist())
    if len(groups) < 2:
        raise ConfigKeyError(_BY_KEY, f"is {by}, which has {len(groups)} group. It takes two or more")

    small_groups = [group for group in groups if len(set(subjects[cells == group])) < _MIN_SUBJECTS_IN_GROUP]
    if small_groups:
        raise ConfigKeyError(
            _BY_KEY,
            f"is {by}, whose groups {format_list(map(repr, small_groups))} have one subject each, who cannot be left "
            "out. Name a column of groups, or choose some in data.select",
        )

    clashes = set(groups) & set(_OUTPUT_COLUMNS)
    if clashes:
        raise ConfigKeyError(
            _BY_KEY, f"is {by}, whose group {min(clashes)!r} has the name of a column of the output. Rename it"
        )
    return groups


def _drop_terms_reading(design: Design | None, titles: Sequence[str]) -> Design | None:
    """Return the design without the terms that read any of these columns, or None if no term is left."""
    if not design:
        return None
    remaining_terms = []
    for term, name in enumerate(design.terms):
        if not any(variable.covariate in titles for variable in design.variables_of(term)):
            remaining_terms.append(name)
    return design.with_terms(remaining_terms)


def _drop_confounded_terms(design: Design | None, cells: _Cells, by: str) -> Design | None:
    """Return the design without the terms that would take a difference between the groups with them.

    Genus would do so, for families. The terms are tried in order. One stays if the indicators of the G groups still add
    G - 1 dimensions to it and the terms before it, and if it contains no term that was dropped.
    """
    if not design:
        return None
    is_known = cells != ""
    x = design.matrix(design.covariates)[is_known]
    indicators = np.equal.outer(cells[is_known], list_levels(cells.tolist()))
    contrast_count = indicators.shape[1] - 1

    kept_terms: list[int] = []
    dropped_terms: list[int] = []
    for term in range(len(design.terms)):
        columns = np.isin(design.column_terms, [*kept_terms, term])
        basis = column_space_basis(with_intercept(x[:, columns]))
        remaining_contrasts = basis_beyond(basis, indicators.astype(float))
        keeps_groups_apart = remaining_contrasts.shape[1] == contrast_count
        if keeps_groups_apart and not any(design.contains(term, dropped) for dropped in dropped_terms):
            kept_terms.append(term)
        else:
            dropped_terms.append(term)

    if dropped_terms:
        names = format_list(design.terms[term] for term in dropped_terms)
        note(f"{names} is confounded with {by}, and so is not allowed for")
    return design.with_terms(design.terms[term] for term in kept_terms)


def _drop_unavailable_terms(design: Design, new_shapes: Landmarks) -> Design | None:
    """Return the design without the terms whose covariates the new shapes lack, and warn of those."""
    lacking = [title for title in design.covariate_titles if title not in new_shapes.covariates]
    if lacking:
        warn(
            f"the new shapes have no {format_list(lacking)}, so that is not allowed for. --new-covariates gives their "
            "table"
        )
    remaining = _drop_terms_reading(design, lacking)
    if remaining:
        require_design_covariates(remaining, new_shapes.covariates, new_shapes.names, "classify.covariates")
    return remaining


def _read_new_shapes(job: Job, new: NewShapes | None, new_covariates: object) -> Landmarks:
    """Read and check the new shapes, and return them prepared as the known ones were, in their frame."""
    template = job.data.template
    spec = _spec_for_new_shapes(job, new, has_covariates=new_covariates is not None)
    shapes_in_memory = None if _are_paths(new) else new
    matching = find_matching_record(job.plan, job.data.raw)
    if matching:
        require_template(find_registered_results(spec), matching, "the known shapes")
    raw = load_data(replace(spec, from_names=None), shapes_in_memory, new_covariates)

    has_own_table = bool(spec.covariates) or new_covariates is not None
    raw = _borrow_covariates(job, raw, has_own_table=has_own_table)

    raw = conform_landmarks(raw, template, "NEW", "data.path", by_label=job.plan.matches_by_label)
    raw = unify_handedness(raw, spec, template)
    require_alignable(raw, spec)
    check_quality(raw, spec.align, template)

    alignment = job.data.aligner
    unaligned = replace(PreparedData.from_landmarks(raw), alignment=alignment)
    aligned = AlignShapes(job.plan).apply(unaligned).aligned_landmarks
    return replace(aligned, shapes=alignment.take_part(aligned.shapes))


def _spec_for_new_shapes(job: Job, new: NewShapes | None, *, has_covariates: bool) -> DataSpec:
    """Return the config's section `data` for reading the new shapes, without the keys that name known ones."""
    spec = replace(
        job.plan.data,
        path=new if _are_paths(new) else (),
        shapes=None,
        exclude=None,
        select=None,
        covariates=None if has_covariates else job.settings.classify.covariates,
        time=None,
    )
    if spec.reflect != "auto":
        spec = replace(spec, reflect=None)
    if spec.joins_sides:
        raise ConfigKeyError(
            "data.part", "joins each subject's sides, so put the new shapes in data.path, with no group"
        )
    if spec.side:
        spec = replace(spec, side=None, reflect="auto")
    return spec


def _borrow_covariates(job: Job, raw: Landmarks, *, has_own_table: bool) -> Landmarks:
    """Return the new shapes with any covariates that can be found for them in the same way as the known shapes'."""
    known_spec = job.plan.data
    with suppress(InputError), mute_notices():  # A shape of unknown group need not be named as the others are.
        from_names = add_columns_from_names(raw, known_spec.from_names).covariates
        raw = replace(raw, covariates={**from_names, **raw.covariates})

    is_joined_by_name = known_spec.covariates and known_spec.covariates.match != "position"
    if is_joined_by_name and not has_own_table and set(raw.names).isdisjoint(job.data.raw.names):
        with suppress(InputError), mute_notices():  # The known shapes' table may have rows for these too.
            raw = join_covariate_file(raw, known_spec, raw)
    return raw


def _input_files(job: Job, new: NewShapes | None) -> list[Path]:
    """List the files that no output may replace: the job's own inputs, and those of the new shapes."""
    if not _are_paths(new):
        return job.inputs.files
    settings = replace(job.settings, data=replace(job.settings.data, path=new))
    return [*job.inputs.files, *inputs_named_in_config(settings).files]


def _are_paths(new: NewShapes | None) -> TypeGuard[tuple[str, ...]]:
    """Tell whether the new shapes are given as a tuple of paths."""
    return isinstance(new, tuple) and isinstance(new[0], str)
