"""Turn new masks, meshes or outlines into landmarks, for a fit whose own shapes came from `register`."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.choice import positions
from ..config.schema import Register, Settings
from ..core.arrays import Mask
from ..core.parallel import Pool
from ..core.shard import Shard
from ..errors import InputError
from ..inference.registration.assessment import MIRRORED, Atlas, first_reasons, signs_of_misfit
from ..inference.registration.matching import Match
from ..inference.registration.scans import ScanMatcher
from ..io.landmarks import Landmarks, NoCorrespondence, listing
from ..io.listed import Listed
from ..io.readers import read_all
from ..io.readers.files import find_surfaces, surface_kind
from ..io.results.file import is_result, open_result
from ..io.results.records import Inputs, MatchingRecord, Registration
from ..model_setup.plan import Plan
from ..model_setup.source import matching_behind
from ..notices import Check, deferred, muted, warn
from ..prepare.covariates.table import subjects_of
from ..prepare.symmetry import groups_with_a_pair
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.surface import OrientedPoints, libigl
from ..shapes.topology import Topology
from ..values import BadKey
from .cohort import Cohort, Sampled, warn_of_oddities
from .matches import Matches, check_matches
from .specimens import ANY, Labels, SpecimenSource

_LEAST_SEEN = 0.05  # Of the template's points
_REMEDY = (
    "Their percentiles and maps are of the match, and not quite of the scan. Look at them with `slddmm plot --kind "
    "matches`. If a part is missing, give --partial; if they are of the other side, --set data.reflect=auto"
)


class MatchedScans(NamedTuple):
    landmarks: Landmarks
    record: Registration
    check: Check

    def record_of(self, names: list[str]) -> Registration | None:
        """Keep the rows of these shapes. There is no record if some are visits that are only forecast."""
        rows = {name: row for row, name in enumerate(self.landmarks.names)}
        return self.record.take([rows[x] for x in names]) if rows.keys() >= set(names) else None


class ScanList(NamedTuple):
    """Hold all the scans of a run, unread, and say which of them this job matches."""

    whole: Cohort
    rows: list[int]

    @property
    def own(self) -> Cohort:
        return Cohort(self.whole.table.take(self.rows), [self.whole.sources[row] for row in self.rows])

    def without_others(self, inputs: Inputs) -> Inputs:
        """Drop the files that only other shards read."""
        others = {os.path.realpath(file) for file in set(self.whole.files) - set(self.own.files)}
        return replace(inputs, private=[path for path in inputs.private if path not in others])


def matching_for(plan: Plan, data: Landmarks) -> MatchingRecord | None:
    """Find how the shapes of a job were registered, if further scans would give shapes just like them."""
    found = plan.source.matching
    paths = plan.data.path
    if not found and len(paths) == 1 and is_result(paths[0]):
        with open_result(paths[0]) as result:
            # Shapes that were read aligned have lost what that alignment removes, and new ones must lose it too.
            alike = plan.data.unaligned or (result.alignment and plan.data.align == result.alignment.method)
            found = matching_behind(result) if alike else None
    return (
        found
        if found and found.matcher.template.topology == Topology(data.topology.curves, faces=data.topology.faces)
        else None
    )


def are_scans(plan: Plan) -> bool:
    """Tell whether the data are still to be matched to the source fit's template."""
    spec = plan.data
    template = plan.source.template
    if not (template and plan.needs.data and spec.path) or plan.given.shapes is not None or plan.given.screened:
        return False
    files = []
    with muted(), suppress(InputError):
        files = find_surfaces(spec.path)
    if not plan.source.matching:
        if files and all(surface_kind(x) == "image" for x in files) and not _are_landmarks(plan, files):
            raise InputError(
                f"{listing(spec.path, 2)} holds scans, which only a fit to the whole result of `slddmm register` can "
                "take. This one was fitted to other landmarks"
            )
        return False
    return not _are_landmarks(plan, files) and bool(files or template.shapes.shape[2] == 2)


def _are_landmarks(plan: Plan, surfaces: list[Path]) -> bool:
    """Meshes count as landmarks if they have the template's faces, and tables unless each shape could be an outline."""
    template = plan.source.template
    assert template
    try:
        with muted():
            found = read_all(plan.data.path, plan.data)
    except NoCorrespondence:
        return False
    except InputError:
        return not surfaces
    if found.topology.faces:
        return {*map(frozenset, found.topology.faces)} == {*map(frozenset, template.topology.faces)}
    if not plan.source.matching or is_result(plan.data.path[0]):
        return True
    # Raw outlines may well have as many points as the template. To match its own points again does no harm.
    one_outline = len(template.topology.curves) == 1 and not np.isnan(found.shapes).any()
    return found.shapes.shape[1] == template.shapes.shape[1] and not one_outline


def list_scans(plan: Plan, settings: Settings, shard: Shard | None = None) -> ScanList:
    """Find the scans and their covariates, and choose those of a `shard`."""
    matching = plan.source.matching
    assert matching
    if not matching.has_cohort:
        raise InputError(
            "scans are matched with the cohort's deformations, which a result of `bridge` leaves in its fit. That fit "
            "is gone or has changed. Give the fit itself"
        )
    section = Register(label=_labels(settings, matching))
    cohort = Cohort.of(plan.data, section, plan.given.covariates, fewest=1)
    if not shard:
        return ScanList(cohort, list(range(len(cohort.names))))
    _require_separable(plan, settings)
    grouped = groups_with_a_pair if plan.data.joins_sides else subjects_of
    return ScanList(cohort, shard.rows_of(grouped(cohort.table, plan.data)))


def _require_separable(plan: Plan, settings: Settings) -> None:
    """Refuse what would need the scans of other shards, which this one does not match."""
    if plan.estimates or plan.matches_momentum or isinstance(plan.model.template, str):
        raise BadKey("model", "is to be learned from all the scans, of which a shard matches only some. Give a fit")
    for key in "source", "target":
        if getattr(settings.bridge, key) is not None:
            raise BadKey(f"bridge.{key}", "cannot go with shards of raw scans. Choose the scans in data.shapes")


def match_scans(plan: Plan, settings: Settings, scan_list: ScanList, pool: Pool) -> MatchedScans:
    """Match a job's own scans to the template of its source fit."""
    matching = plan.source.matching
    assert matching
    assert plan.source.template
    libigl()
    cohort, sampled, cut = _read(scan_list, settings, matching, pool)
    work = partial(_match, matching.matcher, matching.reflect or plan.data.reflect == "auto")
    items = [(x.target, None if is_cut else x.radius) for x, is_cut in zip(sampled, cut, strict=True)]
    found, other_side = zip(*pool.map(work, items, "matching"), strict=True)
    atlas = Atlas.of(matching.matcher.model, matching.matcher.template, matching.placing)
    matches = Matches.of(cohort, sampled, found, atlas, matching.placing)
    measured = matches.assessed(pool)
    shares = [np.mean(~np.isnan(x.point_distances)) for x in measured]
    if lost := [name for name, share in zip(cohort.names, shares, strict=True) if share < _LEAST_SEEN]:
        raise InputError(
            f"hardly any of the template could be matched to {listing(lost)}. A partial scan must be of the same "
            "organ as the cohort's, and in the same units. Correct that, or name it in data.exclude"
        )
    signs = {MIRRORED: np.array(other_side), **signs_of_misfit(measured, matches.radii, matching.misfits)}
    record = matches.record(measured, first_reasons(signs))._replace(partial=cut)
    landmarks = _in_system(matches.landmarks(measured), sampled, plan.source.template.coordinate_system)
    return MatchedScans(landmarks, record, check_matches(cohort.names, record, _REMEDY))


def _in_system(matched: Landmarks, sampled: list[Sampled], system: str | None) -> Landmarks:
    """Convert each scan's points to the fit's coordinate `system`, whichever systems the other scans are in."""
    if not system:
        return matched
    each = [replace(matched.take([row]), coordinate_system=scan.system) for row, scan in enumerate(sampled)]
    shapes = np.concatenate([one.in_system(system).shapes for one in each])
    return replace(matched, shapes=shapes, coordinate_system=system)


def _read(
    scan_list: ScanList, settings: Settings, matching: MatchingRecord, pool: Pool
) -> tuple[Cohort, list[Sampled], Mask]:
    """Sample the scans, and tell which are partial."""
    labels = _labels(settings, matching)
    cohort = scan_list.own
    names = cohort.names
    size = matching.placing.size
    sampled = [_like_the_cohort(*pair, matching, labels) for pair in zip(names, cohort.read(pool), strict=True)]
    cut = _partial(settings, matching, scan_list, sampled)
    whole = np.flatnonzero(~cut)
    rows = np.flatnonzero(cut)
    warn_of_oddities([names[i] for i in whole], [sampled[i] for i in whole], size)
    sources = [x._replace(cap_limit=matching.limits.flat_end) if cut[i] else x for i, x in enumerate(cohort.sources)]
    opened = pool.map(partial(_sample_partial, size), [(sources[i], sampled[i].labels) for i in rows], "reading")
    for row, each in zip(rows, opened, strict=True):
        sampled[row] = each.reflected(names[row] in cohort.table.mirrored)
    return replace(cohort, sources=sources), sampled, cut


def _labels(settings: Settings, matching: MatchingRecord) -> Labels | str | None:
    if settings.register.label:
        return settings.register.label
    if matching.labels == [ANY]:
        return ANY
    return tuple(tuple(map(int, part.split("+"))) for part in matching.labels) or None


def _like_the_cohort(name: str, scan: Sampled, matching: MatchingRecord, labels: Labels | str | None) -> Sampled:
    d = len(matching.linear)
    parts = matching.matcher.parts.max() + 1
    if (own := scan.target.points.shape[1]) != d:
        raise InputError(f"{name} is {own}-D, and the fit is {d}-D")
    if parts == 1 and not scan.labels[1:]:
        return scan
    if isinstance(labels, tuple) and len(labels) == parts and scan.labels:
        return scan.with_parts(labels)
    has = f"the labels {listing(x for (x, *_) in scan.labels)}" if scan.labels else "no labels"
    raise InputError(
        f"{name} has {has}, but the cohort's scans had {parts} labelled part{'s' if parts > 1 else ''}. Give label "
        "maps, and choose or join their labels with --set register.label, which may be `any`"
    )


def _partial(settings: Settings, matching: MatchingRecord, scan_list: ScanList, sampled: list[Sampled]) -> Mask:
    choice = settings.bridge.partial
    if not isinstance(choice, str):
        return np.isin(scan_list.rows, positions(choice, scan_list.whole.names, "bridge.partial"))
    found = np.zeros(len(sampled), bool)
    if choice == "all":
        return ~found
    found[:] = [matching.limits.exceeded(x.descriptors, x.at_edge) or not all(x.has_parts) for x in sampled]
    if found.any():
        before = (
            "these scans are open, end in a plane, reach their image's edge or lack a label, so they are taken as "
            "partial: "
        )
        after = ". What they lack is predicted, and is not judged. To settle it, give --partial or --whole"
        warn(Listed.of(before, np.array(scan_list.own.names)[found], after, max_shown=10))
    return found


def _sample_partial(size: float, item: tuple[SpecimenSource, Labels]) -> Sampled:
    """A partial scan's own radius says little, so the cohort's `size` is its unit."""
    source, labels = item
    with deferred(), source.opened() as specimen:
        found = Sampled.of(specimen)
    found = found.moved(Motion.of(np.eye(len(found.standardising.linear)) * found.radius / size))._replace(radius=size)
    return found.with_parts(labels) if labels else found


def _match(matcher: ScanMatcher, reflect: bool, item: tuple[OrientedPoints, float | None]) -> tuple[Match, bool]:
    return matcher.match(*item, reflect)


def with_scans(plan: Plan, scans: MatchedScans) -> Plan:
    return replace(plan, given=plan.given._replace(screened=scans.landmarks))
