"""Measure matches against the specimens' own files, and give them as landmarks. `register` and `bridge` share this.

A match is found between standardised surfaces, which have a radius of 1. It has a *path* of noise, which drives the
model's flow, and a *pose*, which is the motion that follows the flow. Here both are brought to the data's units. There
are n specimens, and the template has N points in d dimensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Array, Indices, Mask
from ..core.parallel import Pool
from ..inference.registration.assessment import Atlas, MatchMeasures, measure_match
from ..inference.registration.matching import Match, Target
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning, WarningEntry
from ..io.results.records import Registration
from ..notices import Check, defer_notices, warn
from ..prepare.covariates.table import number_subjects
from ..prepare.sides import right_side_mask
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.masks import LabelRegion
from .cohort import Cohort, SampledSpecimen
from .parts import labels_of_parts
from .specimens import SpecimenSource

# The most specimens that a warning names. Chosen for looks.
MAX_NAMES_SHOWN = 20
# A mask's surface lies about this share of a voxel from the true one. The matches of real hippocampi miss by 0.21.
_ROUGHNESS_PER_VOXEL = 0.25


def target_of(specimen: SampledSpecimen) -> Target:
    """Return what a match sees of a whole specimen: its sample, and the volume of each of the cohort's parts."""
    volumes = np.full(len(specimen.has_parts), np.nan)
    volumes[np.array(specimen.has_parts)] = specimen.descriptors.volumes
    roughness = _ROUGHNESS_PER_VOXEL * min(specimen.voxel_edges) / specimen.radius
    return Target(specimen.target, volumes, roughness)


def right_sides(table: Landmarks, spec: DataSpec) -> Mask | None:
    """Return `(specimens,)`: which are right organs, by the column of `data.side`. Return None without that key."""
    return right_side_mask(table, spec) if spec.side else None


def number_organs(table: Landmarks, spec: DataSpec) -> Indices | None:
    """Return `(specimens,)`: a number that the scans of one subject's organ share, or None without `data.subject`.

    A subject's left and right organs are two.
    """
    if not spec.subject:
        return None
    subjects = number_subjects(table, spec)
    is_right = right_sides(table, spec)
    return subjects if is_right is None else 2 * subjects + is_right


def warn_of_field_of_view(names: Sequence[str], specimens: Sequence[SampledSpecimen]) -> None:
    """Warn of the `specimens` whose organs run out of their scans, although they are matched as whole."""
    cut_names = [name for name, specimen in zip(names, specimens, strict=True) if specimen.at_edge]
    if cut_names:
        before = "these organs reach the edge of their scans and end abruptly there, so they may be cut off: "
        after = ". Their shapes and volumes are those of what was scanned. Check that it is the same region in all"
        warn(SpecimenWarning.of(before, cut_names, after, max_shown=MAX_NAMES_SHOWN))


def poses_in_own_coordinates(matches: Sequence[Match], specimens: Sequence[SampledSpecimen]) -> list[Motion]:
    """Return for each match the motion from the deformed, standardised template to its specimen's own coordinates."""
    poses = []
    for match, specimen in zip(matches, specimens, strict=True):
        to_file = specimen.standardising_motion.inverse()
        poses.append(match.pose.then(to_file))
    return poses


class _MeasuringTask(NamedTuple):
    """What a worker needs, besides the atlas, to measure one match."""

    source: SpecimenSource
    has_parts: tuple[bool, ...]  # For each of the cohort's parts, whether the specimen has it
    increments: Array  # (steps, fields, d)
    pose: Motion


@dataclass(frozen=True)
class CohortMatches:
    """A template in the data's units, with the deformation and the pose that lay it on each specimen of a cohort."""

    cohort: Cohort  # The specimens' names, covariates and files
    specimens: list[SampledSpecimen]  # What was kept of each specimen for matching
    atlas: Atlas  # The template in the data's units, with the model that deforms it
    increments: Array  # (n, steps, fields, d): of the noise that drives the flow of the atlas's model
    poses: list[Motion]  # From the deformed template to each specimen's own coordinates

    @classmethod
    def of(
        cls, cohort: Cohort, specimens: list[SampledSpecimen], matches: Sequence[Match], atlas: Atlas, placing: Motion
    ) -> "CohortMatches":
        """Restate the `matches` of a standardised template to the `specimens` as matches of the `atlas`.

        The atlas is that template, moved into the data's units by the similarity `placing`. So the noise turns with
        the template, and each pose starts by undoing `placing`.
        """
        standardised_increments = np.array([match.increments for match in matches])
        increments = standardised_increments @ placing.linear / placing.scale_factor
        poses = [placing.inverse().then(pose) for pose in poses_in_own_coordinates(matches, specimens)]
        return cls(cohort=cohort, specimens=specimens, atlas=atlas, increments=increments, poses=poses)

    @property
    def radii(self) -> Array:
        """Return `(n,)`: each specimen's radius, in its own units."""
        return np.array([specimen.radius for specimen in self.specimens])

    def measure(self, pool: Pool) -> list[MatchMeasures]:
        """Read each specimen's file again, and return how closely the matched template lies on its whole surface."""
        tasks = []
        for source, specimen, increments, pose in zip(
            self.cohort.sources, self.specimens, self.increments, self.poses, strict=True
        ):
            tasks.append(_MeasuringTask(source, specimen.has_parts, increments, pose))
        return list(pool.map(partial(_measure_one_match, self.atlas), tasks, "measuring"))

    def to_record(self, measures: list[MatchMeasures], failure_by_specimen: list[str]) -> Registration:
        """Return the section of a result that stores the matches and their `measures`.

        `failure_by_specimen` has the reason why each match failed, or "" for one that did not.
        """
        unmeasured_dice = np.full(len(self.specimens[0].labels), np.nan)  # For a mesh among masks
        return Registration(
            noise=self.increments.sum(axis=1),
            increments=self.increments,
            linear=np.array([pose.linear for pose in self.poses]),
            offset=np.array([pose(0 * pose.origin) for pose in self.poses]),
            radius=self.radii,
            failure=failure_by_specimen,
            part=self.atlas.template.parts,
            labels=labels_of_parts(self.specimens[0]),
            to_specimen=np.array([match.to_specimen for match in measures]),
            from_specimen=np.array([match.from_specimen for match in measures]),
            worst=np.array([match.worst for match in measures]),
            point_distances=np.array([match.point_distances for match in measures]),
            sample=np.array([match.sample for match in measures]),
            sample_distances=np.array([match.sample_distances for match in measures]),
            dice=np.array([match.dice if len(match.dice) else unmeasured_dice for match in measures]),
            volume=np.array([match.volume for match in measures]),
            own_volume=np.array([match.own_volume for match in measures]),
            voxel_size=np.array([match.voxel_size for match in measures]),
            deformation=np.array([match.deformation for match in measures]),
            folded=np.array([match.folded for match in measures]),
        )

    def to_landmarks(self, measures: list[MatchMeasures]) -> Landmarks:
        """Return the registered points `(n, N, d)` of the `measures` as landmarks, with the cohort's covariates.

        A specimen that was matched as a mirror image is reflected, so that all have the template's handedness. The
        landmarks have a coordinate system only if all the specimens share it.
        """
        systems = {specimen.system for specimen in self.specimens}
        shared_system = systems.pop() if len(systems) == 1 else None
        data = replace(
            self.cohort.table,
            shapes=np.array([match.points for match in measures]),
            mirrored_names=frozenset(),
            topology=self.atlas.template.topology,
            coordinate_system=shared_system,
        )

        mirrored_rows = [row for row, pose in enumerate(self.poses) if pose.determinant < 0]
        return data.reflect_shapes(mirrored_rows)


def _measure_one_match(atlas: Atlas, task: _MeasuringTask) -> MatchMeasures:
    """Read one specimen's surface again, without its notices, and measure how well the matched atlas fits it."""
    is_partial = task.source.cap_limit is not None

    # The file's notices were given when it was first read.
    with defer_notices(), task.source.open(oriented=is_partial) as specimen:
        regions = _regions_by_cohort_part(specimen.regions, task.has_parts)
        return measure_match(atlas, task.increments, task.pose, specimen.surface, regions, partial=is_partial)


def _regions_by_cohort_part(regions: Sequence[LabelRegion], has_parts: tuple[bool, ...]) -> list[LabelRegion | None]:
    """Return a specimen's regions, with None in the place of each part that it lacks. Empty if it is no label map."""
    if not regions:
        return []
    remaining_regions = iter(regions)
    return [next(remaining_regions) if has_part else None for has_part in has_parts]


def check_matches(names: list[str], record: Registration, remedy: str) -> Check:
    """Return the check "matches", which fails if any match in the `record` did, and warn of those that did.

    `names` are the specimens'. The warning ends with the sentence `remedy`.
    """
    distances = record.relative_distance.tolist()
    entries = []
    for row, (name, failure) in enumerate(zip(names, record.failure, strict=True)):
        unmatched_parts = [record.labels[part] for part in np.flatnonzero(record.dice[row] == 0)]
        if failure and unmatched_parts:
            failure += f": {format_list(unmatched_parts)}"
        if failure:
            entries.append(WarningEntry(name, f"{name} ({failure})", distances[row]))
    if not entries:
        return Check.from_problem("matches", "")

    problem = SpecimenWarning.of("these matches have failed: ", entries, f". {remedy}", max_shown=MAX_NAMES_SHOWN)
    warn(problem)
    return Check.from_problem("matches", problem)
