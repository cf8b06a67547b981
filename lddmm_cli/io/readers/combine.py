"""Join the shapes of several files into one set, with one unit, one coordinate system and one order of landmarks.

A "part" is one of the `Landmarks` to be joined: usually a file's, but also a specimen of a TPS file or an item of an R
list. A part's "columns" say where each of its landmarks stands among those of the whole set.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ...errors import InputError
from ...notices import note, warn
from ...shapes.topology import Topology
from ...stats.design import Table
from ..labels import require_matching_landmarks, unify_label_spellings
from ..landmarks import (
    Landmarks,
    Links,
    NoCorrespondenceError,
    NoLandmarksError,
    ReadOptions,
    allocate_shapes,
    format_list,
    look_like_outlines,
    renumber_links,
)
from ..origins import Origin
from ..units import MILLIMETRES_PER_UNIT
from .curves import DIFFERING_CURVES_ADVICE


def combine(parts: Sequence[Landmarks], options: ReadOptions) -> Landmarks:
    """Return the shapes of all the `parts`, in their order, as one set.

    Landmarks are matched by label if every part has labels and `data.match` allows it, and otherwise by position. The
    set is in the commonest unit, and in the coordinate system of the first part that names one. A part with no
    landmarks keeps its place, as shapes with all of them missing.

    Raise `NoLandmarksError` if every part is empty, and `InputError` if the parts' landmarks cannot be matched.
    """
    parts = _convert_to_common_unit(parts)
    filled_positions = [i for i, part in enumerate(parts) if not np.isnan(part.shapes).all()]
    if not filled_positions:
        raise NoLandmarksError
    if len(parts) == 1:
        return parts[0]

    filled_parts = [parts[i] for i in filled_positions]
    d = _common_dimension(filled_parts)
    system = _first_stated(part.coordinate_system for part in filled_parts)
    labels, columns_by_part = _match_landmarks(filled_parts, options)

    # Part i has the shapes from starts[i] up to starts[i + 1].
    shape_counts = [len(part.names) for part in parts]
    starts = np.cumsum([0, *shape_counts])
    N = 1 + max(max(columns) for columns in columns_by_part)
    shapes = allocate_shapes(starts[-1], N, d)
    for i, columns in zip(filled_positions, columns_by_part, strict=True):
        shapes[starts[i] : starts[i + 1], columns] = parts[i].in_system(system).shapes

    names: list[str] = []
    origins: dict[str, Origin] = {}
    for part in parts:
        names += part.names
        origins.update(part.origins)

    return Landmarks(
        shapes,
        names,
        labels=labels,
        coordinate_system=system,
        links=_first_links(filled_parts, columns_by_part),
        covariates=_join_covariates(parts),
        topology=_join_topologies(filled_parts, columns_by_part, has_labels=bool(labels)),
        unit=_first_stated(part.unit for part in parts),
        origins=origins,
        has_unread_curves=any(part.has_unread_curves for part in parts),
    )


def _first_stated(values: Iterable[str | None]) -> str | None:
    return next((value for value in values if value), None)


def _common_dimension(parts: list[Landmarks]) -> int:
    """Return the dimension d, and refuse parts that differ in it."""
    first = parts[0]
    d = first.shapes.shape[2]
    for part in parts[1:]:
        if part.shapes.shape[2] != d:
            raise InputError(f"shape {part.names[0]} is {part.shapes.shape[2]}-D, but {first.names[0]} is {d}-D")
    return d


def _convert_to_common_unit(parts: Sequence[Landmarks]) -> Sequence[Landmarks]:
    """Convert the parts to the commonest of the units that they name. A part that names none is left as it is."""
    unit_counts = Counter(part.unit for part in parts if part.unit)
    if not unit_counts:
        return parts
    unit = unit_counts.most_common(1)[0][0]

    unitless_names = [part.names[0] for part in parts if not part.unit and part.shapes.size]
    if unitless_names:
        warn(f"these shapes name no unit, and are taken to be in {unit} like the others: {format_list(unitless_names)}")

    differing_parts = [part for part in parts if part.unit not in (None, unit)]
    inconvertible_parts = [
        part for part in differing_parts if unit not in MILLIMETRES_PER_UNIT or part.unit not in MILLIMETRES_PER_UNIT
    ]
    if inconvertible_parts:
        culprits = _list_with_units(inconvertible_parts)
        raise InputError(f"most shapes are in {unit}, and these cannot be converted to it: {culprits}. Correct that")
    if differing_parts:
        note(f"most shapes are in {unit}, and these are converted to it: {_list_with_units(differing_parts)}")

    return [part.in_unit(unit) for part in parts]


def _list_with_units(parts: list[Landmarks]) -> str:
    return format_list(f"{part.names[0]} ({part.unit})" for part in parts)


def _match_landmarks(parts: list[Landmarks], options: ReadOptions) -> tuple[list[str] | None, list[list[int]]]:
    """Return the labels of the whole set, and each part's columns. There are no labels if the match is by position."""
    label_lists: Sequence[Sequence[str]] = []
    if options.match == "label":
        label_lists = [part.labels for part in parts if part.labels]
    if label_lists:
        label_lists = unify_label_spellings(label_lists)

    if len(label_lists) == len(parts):
        return _match_by_label(parts, label_lists, options)

    # An unlabelled part can go by position only if the labelled ones all have the same order.
    distinct_lists = {tuple(labels) for labels in label_lists}
    if len(distinct_lists) > 1:
        unlabelled = next(part for part in parts if not part.labels)
        raise InputError(
            f"shape {unlabelled.names[0]} has no usable landmark labels, and the others differ in theirs. "
            "Label it, or set data.match: position"
        )

    _require_equal_counts(parts, options)
    columns_by_part = [list(range(part.shapes.shape[1])) for part in parts]
    return None, columns_by_part


def _match_by_label(
    parts: list[Landmarks], label_lists: Sequence[Sequence[str]], options: ReadOptions
) -> tuple[list[str], list[list[int]]]:
    """Return the labels of the whole set, and each part's columns. `label_lists` has each part's, in one spelling.

    The first of the longest lists sets the order. Labels that it lacks follow as they appear.
    """
    longest_list = max(label_lists, key=len)
    column_by_label: dict[str, int] = {}
    for part_labels in (longest_list, *label_lists):
        for label in part_labels:
            column_by_label.setdefault(label, len(column_by_label))
    labels = list(column_by_label)

    columns_by_part = []
    is_listed = np.zeros((len(parts), len(labels)), bool)
    for i, part_labels in enumerate(label_lists):
        columns = [column_by_label[label] for label in part_labels]
        columns_by_part.append(columns)
        is_listed[i, columns] = True

    curves_remedy = ""
    if any(part.topology.curves for part in parts):
        curves_remedy = f"if the curves differ, {DIFFERING_CURVES_ADVICE}"
    part_names = [part.names[0] for part in parts]
    require_matching_landmarks(is_listed, part_names, labels, labelled=True, options=options, for_curves=curves_remedy)

    return labels, columns_by_part


def _require_equal_counts(parts: list[Landmarks], options: ReadOptions) -> None:
    """Refuse parts that differ in their number of landmarks, unless resampling will even that out."""
    if options.ragged:
        return

    frequencies = Counter(part.shapes.shape[1] for part in parts)
    usual_count = frequencies.most_common(1)[0][0]
    for part in parts:
        count = part.shapes.shape[1]
        if count == usual_count:
            continue

        message = (
            f"shape {part.names[0]} has {count} landmarks, but most have {usual_count}. Mark each "
            "missing landmark with NA, or set data.resample for outlines of different lengths"
        )
        if part.topology.curves:
            message += f". If the curves differ, {DIFFERING_CURVES_ADVICE}"
        if look_like_outlines(frequencies):
            raise NoCorrespondenceError(message)
        raise InputError(message)


def _first_links(parts: list[Landmarks], columns_by_part: list[list[int]]) -> Links:
    """Return the links of the first part that has any, renumbered for the whole set."""
    links: Links = ()
    for part, columns in zip(parts, columns_by_part, strict=True):
        if part.links and not links:
            links = renumber_links(part.links, dict(enumerate(columns)))
    return links


def _join_covariates(parts: Sequence[Landmarks]) -> Table:
    """Return every covariate of any part, with empty cells for the shapes of the parts that lack it."""
    titles = dict.fromkeys(title for part in parts for title in part.covariates)

    covariates = {}
    for title in titles:
        cells: list[str] = []
        for part in parts:
            empty_cells = [""] * len(part.names)
            cells += part.covariates.get(title, empty_cells)
        covariates[title] = cells
    return covariates


def _join_topologies(parts: list[Landmarks], columns_by_part: list[list[int]], *, has_labels: bool) -> Topology:
    """Return the topology that all parts share; else the curves of the fullest part, if labels place them."""
    topologies = {part.topology for part in parts}
    has_one_order = all(columns == columns_by_part[0] for columns in columns_by_part)
    if len(topologies) == 1 and has_one_order:
        return topologies.pop()
    if not has_labels:
        return Topology()

    # Labels tell where the curves lie, even if some specimens lack one.
    columns = max(columns_by_part, key=len)
    fullest_part = parts[columns_by_part.index(columns)]
    curves = []
    for curve in fullest_part.topology.curves:
        curves.append(tuple(columns[landmark] for landmark in curve))
    return Topology(tuple(curves))
