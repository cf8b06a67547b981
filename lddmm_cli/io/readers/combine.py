"""Decide how the shapes of several files become one set."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...notices import note, warn
from ...shapes.topology import Topology
from ..labels import require_matching, unified
from ..landmarks import (
    Landmarks,
    NoCorrespondence,
    NoLandmarks,
    ReadOptions,
    blank,
    listing,
    look_like_outlines,
    renumbered,
)
from ..units import MILLIMETRES
from .curves import DIFFERING


def combine(parts: Sequence[Landmarks], options: ReadOptions) -> Landmarks:
    """Return one set, in the coordinate system of the first part that names one. Labels are matched, if all have them.

    A part with no landmarks keeps its place, as shapes with all of them missing.
    """
    parts = _in_one_unit(parts)
    filled = {i: part for i, part in enumerate(parts) if not np.isnan(part.shapes).all()}
    if not filled:
        raise NoLandmarks
    if len(parts) == 1:
        return parts[0]
    first, *others = filled.values()
    d = first.shapes.shape[2]
    if odd := next((part for part in others if part.shapes.shape[2] != d), None):
        raise InputError(f"shape {odd.names[0]} is {odd.shapes.shape[2]}-D, but {first.names[0]} is {d}-D")
    system = next((part.coordinate_system for part in filled.values() if part.coordinate_system), None)
    labels, places = _places(list(filled.values()), options)
    starts = np.cumsum([0, *(len(part.names) for part in parts)])
    whole = Landmarks(blank(starts[-1], 1 + max(map(max, places)), d), [x for part in parts for x in part.names])
    for (index, part), columns in zip(filled.items(), places, strict=True):
        whole.shapes[starts[index] : starts[index + 1], columns] = part.in_system(system).shapes
        if part.links and not whole.links:
            whole = replace(whole, links=renumbered(part.links, dict(enumerate(columns))))
    titles = dict.fromkeys(title for part in parts for title in part.covariates)
    covariates = {t: [x for part in parts for x in part.covariates.get(t, [""] * len(part.names))] for t in titles}
    whole = replace(whole, labels=labels, coordinate_system=system, covariates=covariates)
    if len(topologies := {part.topology for part in filled.values()}) == 1 and places.count(places[0]) == len(places):
        whole = replace(whole, topology=topologies.pop())
    elif labels:  # Labels tell where the curves lie, even if some specimens lack one.
        fullest, columns = max(zip(filled.values(), places, strict=True), key=lambda x: len(x[1]))
        curves = tuple(tuple(columns[i] for i in curve) for curve in fullest.topology.curves)
        whole = replace(whole, topology=Topology(curves))
    whole = replace(whole, unread_curves=any(part.unread_curves for part in parts))
    origins = {name: origin for part in parts for name, origin in part.origins.items()}
    return replace(whole, unit=next((part.unit for part in parts if part.unit), None), origins=origins)


def _in_one_unit(parts: Sequence[Landmarks]) -> Sequence[Landmarks]:
    """Convert to the commonest of the units that the parts name."""
    units = Counter(part.unit for part in parts if part.unit)
    if not units:
        return parts
    usual = units.most_common(1)[0][0]
    if silent := [x.names[0] for x in parts if not x.unit and x.shapes.size]:
        warn(f"these shapes name no unit, and are taken to be in {usual} like the others: {listing(silent)}")
    if others := [x for x in parts if x.unit not in (None, usual)]:
        strange = [x for x in others if not {usual, x.unit} <= MILLIMETRES.keys()]
        which = listing(f"{x.names[0]} ({x.unit})" for x in strange or others)
        if strange:
            raise InputError(f"most shapes are in {usual}, and these cannot be converted to it: {which}. Correct that")
        note(f"most shapes are in {usual}, and these are converted to it: {which}")
    return [part.in_unit(usual) for part in parts]


def _places(parts: list[Landmarks], options: ReadOptions) -> tuple[list[str] | None, list[list[int]]]:
    """Return the labels of the whole, and where each part's landmarks stand among them."""
    lists = [part.labels for part in parts if part.labels] if options.match == "label" else []
    spelt = unified(lists) if lists else []
    if len(spelt) < len(parts):
        if len(set(map(tuple, spelt))) > 1:
            unlabelled = next(part for part in parts if not part.labels)
            raise InputError(
                f"shape {unlabelled.names[0]} has no usable landmark labels, and the others differ in theirs. "
                "Label it, or set data.match: position"
            )
        _require_equal_counts(parts, options)
        return None, [list(range(part.shapes.shape[1])) for part in parts]
    labels = list(dict.fromkeys(label for own in (max(spelt, key=len), *spelt) for label in own))
    place = {label: i for i, label in enumerate(labels)}
    places = [[place[label] for label in own] for own in spelt]
    listed = np.zeros((len(parts), len(labels)), bool)
    for row, columns in zip(listed, places, strict=True):
        row[columns] = True
    for_curves = f"if the curves differ, {DIFFERING}" * any(part.topology.curves for part in parts)
    require_matching(listed, [part.names[0] for part in parts], labels, True, options, for_curves)
    return labels, places


def _require_equal_counts(parts: list[Landmarks], options: ReadOptions) -> None:
    counts = Counter(part.shapes.shape[1] for part in parts)
    usual = counts.most_common(1)[0][0]
    for part in parts:
        if part.shapes.shape[1] != usual and not options.ragged:
            raise (NoCorrespondence if look_like_outlines(counts) else InputError)(
                f"shape {part.names[0]} has {part.shapes.shape[1]} landmarks, but most have {usual}. Mark each "
                "missing landmark with NA, or set data.resample for outlines of different lengths"
                + f". If the curves differ, {DIFFERING}"
                * bool(part.topology.curves)
            )
