"""Match a scan that may lack a piece of its organ, and find out whether it does.

A *partial* scan is matched only where it has surface, and the template fills in the rest. A flat end or an open rim
only suggests that a scan was cut. The evidence is a piece of the matched template that lies well beyond the scan.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..inference.registration.matching import Match, Target
from ..inference.registration.prior import path_flow
from ..inference.registration.scans import ScanMatcher
from ..io.results.records import MatchingRecord
from ..notices import defer_notices
from ..shapes.alignment.motion import Motion
from .cohort import SampledSpecimen
from .specimens import SpecimenSource

# A point of the template lies beyond a scan if it is further from it than so many voxels, and than this share of the
# cohort's radius. A judgement: a whole organ whose last slice is opened grows by about one voxel.
_BEYOND_VOXELS = 1.5
_BEYOND_RADIUS_SHARE = 0.1
# A scan lacks a piece if more than this share of the template's points lie beyond it. Whole hippocampi have at most
# 0.01, and those that lost a fifth of their length at least 0.09.
_MIN_MISSING_SHARE = 0.02
# A template of the scan's own size rules out that the organ is whole and small, if it costs so many times as much. A
# judgement: for hippocampi that were only shrunk, it costs up to 1.5 times as much.
_RULED_OUT_COST_FACTOR = 2.0
# Voxels seldom give a whole organ a flat end with more than this share of its area. Real hippocampi have up to 0.03.
LARGE_FLAT_END = 0.04
# An organ with at least this share of the cohort's radius is not wasted. A judgement.
_ORDINARY_RADIUS_SHARE = 0.9


class Scan(NamedTuple):
    """One scan, as a worker needs it for a match."""

    source: SpecimenSource
    specimen: SampledSpecimen
    is_right: bool | None  # Whether it is a right organ, if a column tells


class PartialMatch(NamedTuple):
    """The match of a scan that was taken as partial."""

    scan: Scan  # Its source leaves the cuts open, and its sample is in units of the cohort's radius.
    match: Match
    is_other_side: bool  # Whether it would fit better on the side that it was not allowed to take
    missing_share: float  # The share of the template's points that lie beyond the scan


class PartialMatcher(NamedTuple):
    """Matches a cohort's template to scans that are taken as partial."""

    matcher: ScanMatcher
    cohort_radius: float  # In the data's units. A partial scan's own radius says little of the whole organ's.
    cap_limit: float  # A flat end with more than this share of the area closes a cut, and is removed.
    may_reflect: bool  # Whether a scan may take the side that fits it better

    @classmethod
    def of(cls, matching: MatchingRecord, *, may_reflect: bool) -> "PartialMatcher":
        """Make the matcher for the cohort whose `matching` a result has."""
        return cls(matching.matcher, matching.placing_motion.scale_factor, matching.limits.flat_end, may_reflect)

    def match_if_cut(self, whole: Scan) -> PartialMatch | None:
        """Return the match of a scan that was sampled as `whole`, if the scan proves to be partial, and else None.

        A piece of the template must lie beyond the scan. An organ that is whole but wasted would show that too. So a
        template as small as the scan must also have such a piece, or else fit far worse. That is not asked of a scan
        that has a large flat end and is hardly smaller than usual.
        """
        found = self.match(whole)
        if found.missing_share <= _MIN_MISSING_SHARE:
            return None

        has_large_flat_end = whole.specimen.descriptors.flat_end > LARGE_FLAT_END
        least_radius_share = _ORDINARY_RADIUS_SHARE if has_large_flat_end else 1.0
        if whole.specimen.radius >= least_radius_share * self.cohort_radius:
            return found

        at_own_size = self._replace(cohort_radius=whole.specimen.radius).match(whole)
        still_lacks_a_piece = at_own_size.missing_share > _MIN_MISSING_SHARE / 2
        fits_far_worse = at_own_size.match.cost > _RULED_OUT_COST_FACTOR * found.match.cost
        if still_lacks_a_piece or fits_far_worse:
            return found
        return None

    def match(self, whole: Scan) -> PartialMatch:
        """Read a scan that was sampled as `whole` again, with its cuts left open, and match the template to it."""
        source = whole.source._replace(cap_limit=self.cap_limit)
        with defer_notices(), source.open() as opened:  # The file's notices were given when it was first read.
            specimen = SampledSpecimen.of(opened)
        specimen = self._like_whole_sample(specimen, whole.specimen)

        unknown_volumes = np.full(len(specimen.has_parts), np.nan)
        target = Target(specimen.target, unknown_volumes)
        match, is_other_side = self.matcher.match(target, None, may_reflect=self.may_reflect, is_right=whole.is_right)

        # The whole sample has the flat ends, so a template that ends where they do is not beyond the scan.
        model = self.matcher.model
        to_file = match.pose.then(specimen.standardising_motion.inverse())
        matched_points = to_file(path_flow(model, match.increments)(model.template))
        scan_points = whole.specimen.standardising_motion.inverse()(whole.specimen.target.points)
        distances, _ = KDTree(scan_points).query(matched_points)
        reach = max(_BEYOND_VOXELS * max(specimen.voxel_edges), _BEYOND_RADIUS_SHARE * self.cohort_radius)

        scan = Scan(source, specimen, whole.is_right)
        return PartialMatch(scan, match, is_other_side, missing_share=float(np.mean(distances > reach)))

    def _like_whole_sample(self, specimen: SampledSpecimen, whole: SampledSpecimen) -> SampledSpecimen:
        """Return a partial sample in units of the cohort's radius, with the parts and the side of the `whole` one."""
        rescaling = Motion.of(np.eye(specimen.dimension) * specimen.radius / self.cohort_radius)
        specimen = specimen.transform(rescaling)._replace(radius=self.cohort_radius)
        if len(whole.has_parts) > 1:
            specimen = specimen.renumber_parts(whole.labels)
        return specimen.reflect_if(whole.standardising_motion.determinant < 0)
