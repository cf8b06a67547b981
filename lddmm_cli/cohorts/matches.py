"""Measure matches against the specimens' own files, and give them as landmarks. `register` and `bridge` share this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.parallel import Pool
from ..inference.registration.assessment import Atlas, MatchMeasures, measure_match
from ..inference.registration.matching import Match
from ..io.landmarks import Landmarks
from ..io.listed import Entry, Listed
from ..io.results.records import Registration
from ..notices import Check, deferred, warn
from ..shapes.alignment.motion import Motion
from .cohort import Cohort, Sampled
from .specimens import SpecimenSource

_MEASURES = "to_specimen from_specimen worst point_distances sample sample_distances dice deformation folded"


def poses_in_files(matches: Sequence[Match], sampled: Sequence[Sampled]) -> list[Motion]:
    return [match.pose.then(x.standardising.inverse()) for match, x in zip(matches, sampled, strict=True)]


class _Item(NamedTuple):
    source: SpecimenSource
    has_parts: tuple[bool, ...]
    noise: Array
    pose: Motion


@dataclass(frozen=True)
class Matches:
    """Hold a template in the data's units, and its deformation and pose in each specimen's own coordinates."""

    cohort: Cohort
    sampled: list[Sampled]
    atlas: Atlas
    noise: Array
    poses: list[Motion]

    @classmethod
    def of(
        cls, cohort: Cohort, sampled: list[Sampled], matches: Sequence[Match], atlas: Atlas, placing: Motion
    ) -> "Matches":
        """The `atlas` is the matches' template, moved by `placing`."""
        noise = np.array([x.noise for x in matches]) @ placing.linear / placing.size
        return cls(cohort, sampled, atlas, noise, [placing.inverse().then(x) for x in poses_in_files(matches, sampled)])

    @property
    def radii(self) -> Array:
        return np.array([x.radius for x in self.sampled])

    def assessed(self, pool: Pool) -> list[MatchMeasures]:
        items = list(map(_Item, self.cohort.sources, [x.has_parts for x in self.sampled], self.noise, self.poses))
        return list(pool.map(partial(_assess, self.atlas), items, "measuring"))

    def record(self, found: list[MatchMeasures], failures: list[str]) -> Registration:
        return Registration(
            noise=self.noise,
            linear=np.array([x.linear for x in self.poses]),
            offset=np.array([x(0 * x.origin) for x in self.poses]),
            radius=self.radii,
            failure=failures,
            part=self.atlas.template.parts,
            labels=["+".join(map(str, part)) for part in self.sampled[0].labels],
            **{name: np.array([getattr(x, name) for x in found]) for name in _MEASURES.split()},
        )

    def landmarks(self, found: list[MatchMeasures]) -> Landmarks:
        """Give the registered points as any other landmarks, all with the template's handedness."""
        systems = {x.system for x in self.sampled}
        data = replace(
            self.cohort.table,
            shapes=np.array([x.points for x in found]),
            mirrored=frozenset(),
            topology=self.atlas.template.topology,
            coordinate_system=systems.pop() if len(systems) == 1 else None,
        )
        return data.reflected([row for row, pose in enumerate(self.poses) if pose.determinant < 0])


def _assess(atlas: Atlas, item: _Item) -> MatchMeasures:
    cut = item.source.cap_limit is not None
    with deferred(), item.source.opened(oriented=cut) as specimen:
        present = iter(specimen.regions)
        regions = [next(present) if has else None for has in item.has_parts] if specimen.regions else []
        return measure_match(atlas, item.noise, item.pose, specimen.surface, regions, cut)


def check_matches(names: list[str], record: Registration, remedy: str) -> Check:
    """Warn of the matches that failed."""
    rows = zip(names, record.failure, record.relative_distance.tolist(), strict=True)
    failed = [Entry(name, f"{name} ({failure})", distance) for name, failure, distance in rows if failure]
    if not failed:
        return Check.of("matches", "")
    problem = Listed.of("these matches have failed: ", failed, f". {remedy}", max_shown=20)
    warn(problem)
    return Check.of("matches", problem)
