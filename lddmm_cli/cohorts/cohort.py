"""Prepare the specimens that `register` is given. All are read and checked before any is matched.

A specimen's *radius* is the root mean square distance of its surface from its centroid. To *standardise* a specimen is
to move its centroid to 0 and to scale its radius to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import DataSpec, RegisterSection
from ..core.arrays import Mask
from ..core.parallel import Pool
from ..errors import InputError
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning, WarningEntry
from ..io.readers.files import surface_kind
from ..notices import Notice, defer_notices, mute_notices, note, warn
from ..shapes.alignment.motion import Motion, x_reflection
from ..shapes.surfaces.cavities import BUBBLE_SHARE, find_lining_parts, is_hollow
from ..shapes.surfaces.descriptors import Descriptors, oddness_scores
from ..shapes.surfaces.masks import runs_out_of_image
from ..shapes.surfaces.surface import OrientedPoints, Surface
from ..values import ConfigKeyError
from .agreement import require_one_kind, settle_parts
from .file_notices import give_once, merge_alike
from .finding import find_specimens
from .label_maps import OBJECTS_ADVICE
from .labels import PartLabels
from .objects import look_like_objects
from .specimens import OpenSpecimen, SpecimenSource

# The smallest cohort that has a mean to be found.
MIN_SPECIMENS = 2
# The points that are sampled from each surface. The thin walls of a skull need so many.
_SAMPLE_POINTS = 8000
# A specimen that is so many times larger or smaller than usual may be in other units. It is a little under the ratio
# of an inch to a centimetre.
_OTHER_UNITS_RATIO = 2.3
# To drop more than this share of a surface as stray pieces is warned of. A round number, not tuned.
_NOTABLE_STRAY_SHARE = 0.05
# A share no larger than this is only rounding.
_NEGLIGIBLE_STRAY_SHARE = 1e-9
# An error describes no further unusable specimens once it has so many characters. Chosen for looks.
_MAX_ERROR_LENGTH = 2000


class SampledSpecimen(NamedTuple):
    """The little that is kept of a specimen while the cohort is matched: a sample of its surface, and a few facts."""

    target: OrientedPoints  # Points and normals on the standardised surface, to which the template is matched
    standardising_motion: Motion  # From the specimen's own coordinates to those of `target`
    radius: float  # In the specimen's own units
    descriptors: Descriptors  # Measures of its shape, by which ordinary and cut specimens are recognised
    at_edge: bool  # Whether it is a label map whose organ runs out of its image
    labels: PartLabels  # Its parts. Empty if it is just one mesh or outline
    system: str | None  # "RAS" or "LPS", if its file says
    stray_share: float  # The share of its area that was in stray pieces, which were removed
    has_parts: tuple[bool, ...] = (True,)  # For each of the cohort's parts, whether this specimen has it
    structures: PartLabels = ()  # All that its label map has, whether or not they were chosen
    has_cavity: tuple[bool, ...] = (False,)  # For each part that it has, whether that has a cavity or lines another
    filled_share: float = 0.0  # The greatest share of any part's volume that is in cavities which were filled
    voxel_edges: tuple[float, ...] = (0.0,)  # The lengths of a voxel's edges, in its own units. A mesh has just 0.
    is_in_pixels: bool | None = None  # For a picture: whether its unit is the pixel, and not the millimetre

    @classmethod
    def of(cls, specimen: OpenSpecimen) -> "SampledSpecimen":
        """Sample points evenly from a specimen's surface, and standardise them."""
        surface = specimen.surface
        sample = surface.sample(_SAMPLE_POINTS)
        target = sample.transform(surface.standardising_motion)
        is_lining = np.zeros(len(specimen.has_cavity), bool)  # A partial scan may have lost its last part with a cap.
        is_lining[: surface.parts.max() + 1] = find_lining_parts(surface, sample)
        return cls(
            target=target,
            standardising_motion=surface.standardising_motion,
            radius=surface.radius,
            descriptors=Descriptors.of(surface, target.points),
            at_edge=runs_out_of_image(specimen.regions),
            labels=specimen.labels,
            system=specimen.system,
            stray_share=specimen.stray_share,
            structures=specimen.structures,
            has_cavity=tuple(map(bool, specimen.has_cavity | is_lining)),
            filled_share=specimen.filled_share,
            voxel_edges=tuple(specimen.regions[0].voxel_size) if specimen.regions else (0.0,),
            is_in_pixels=specimen.frame.is_in_pixels,
        )

    @property
    def dimension(self) -> int:
        """Return the number of coordinates of each point: 2 for an outline, and 3 for a surface."""
        return self.target.points.shape[1]

    def reflect_if(self, mirrored: bool) -> "SampledSpecimen":
        """Return a copy whose sample has the sign of x changed if `mirrored`, and is otherwise the same."""
        return self.transform(x_reflection(self.dimension, mirrored))

    def transform(self, motion: Motion) -> "SampledSpecimen":
        """Return a copy whose sample is moved by `motion`, and whose standardising motion ends with that too."""
        return self._replace(
            target=self.target.transform(motion), standardising_motion=self.standardising_motion.then(motion)
        )

    def renumber_parts(self, cohort_labels: PartLabels) -> "SampledSpecimen":
        """Return a copy whose parts are numbered as in a cohort with the parts `cohort_labels`.

        The specimen's parts must be in the cohort's order. It may lack some, and the copy's `has_parts` says which it
        has. A cohort's only part is the specimen's too, whatever its label.
        """
        own_labels = {part.labels for part in self.labels}
        has_parts = tuple(len(cohort_labels) == 1 or part.labels in own_labels for part in cohort_labels)
        number_in_cohort = np.flatnonzero(has_parts)
        target = self.target._replace(parts=number_in_cohort[self.target.parts])
        return self._replace(target=target, labels=cohort_labels, has_parts=has_parts)


@dataclass(frozen=True)
class Cohort:
    """The specimens of a run, with their names and covariates. Their surfaces are read only when they are needed."""

    table: Landmarks  # The names and the covariates. Its shapes are placeholders, since they are still to be found.
    sources: list[SpecimenSource]  # Where each specimen comes from, in the order of the table
    may_hold_objects: bool = False  # Whether the config leaves open what the labels of an image are

    @classmethod
    def from_config(
        cls, spec: DataSpec, section: RegisterSection, covariates: object = None, *, fewest: int = MIN_SPECIMENS
    ) -> "Cohort":
        """Find the specimens that a config names, choose among them as it says, and join their covariates.

        Parameters
        ----------
        spec
            The config's data section.
        section
            Its register section, which says how files are read, and what their labels are.
        covariates
            Any further columns, as a mapping or a data frame.
        fewest
            A cohort with fewer specimens than this is refused.
        """
        _require_surface_data(spec)
        table, sources = find_specimens(spec, section, covariates)
        may_hold_objects = section.objects is None and not (section.label or section.sides)

        if len(table.names) < fewest:
            problem = f"gives only {format_list(table.names)}, and a cohort needs at least two specimens"
            if may_hold_objects and surface_kind(sources[0].path) == "image":
                problem += f". If that image holds many objects, {OBJECTS_ADVICE}"
            raise ConfigKeyError("data.path", problem)
        return cls(table, sources, may_hold_objects)

    @property
    def names(self) -> list[str]:
        """Return the specimens' names, in order."""
        return self.table.names

    @property
    def files(self) -> list[Path]:
        """Return the files that the specimens come from, in order and each only once."""
        return list(dict.fromkeys(file for source in self.sources for file in source.files))

    def in_system(self, system: str | None) -> "Cohort":
        """Return the cohort whose specimens are converted to the `system` RAS or LPS as they are read.

        With None, each keeps its file's system. So does one whose file states none.
        """
        return replace(self, sources=[source._replace(system=system) for source in self.sources])

    def with_cavities_of(self, template: Surface) -> "Cohort":
        """Return the cohort whose specimens keep the cavities of those parts that are hollow in a `template`.

        A part that lines another counts as hollow, even if it is open like a cup.
        """
        is_lining = find_lining_parts(template, template.sample(_SAMPLE_POINTS))
        return self._with_hollow_parts(is_lining | [is_hollow(part) for part in template.split_parts()])

    def _with_hollow_parts(self, is_hollow_by_part: Sequence[bool] | Mask) -> "Cohort":
        """Return the cohort whose specimens keep their cavities in some of the parts, and are filled in the others."""
        hollow_parts = frozenset(np.flatnonzero(is_hollow_by_part).tolist())
        return replace(self, sources=[source._replace(hollow_parts=hollow_parts) for source in self.sources])

    def sample_and_check(self, pool: Pool) -> tuple["Cohort", list[SampledSpecimen]]:
        """Check that the specimens can be registered together, and return a cohort that reads all alike, with samples.

        They must agree in their dimension, their unit and their parts. In the cohort that is returned, they also have
        their parts in one order, one coordinate system, and cavities only where all have them. Odd sizes, large stray
        pieces and filled cavities are warned of.
        """
        specimens = self.sample_specimens(pool)
        self._require_comparable(specimens)

        own_parts = [specimen.labels for specimen in specimens]
        structures = [specimen.structures for specimen in specimens]
        parts, settled_parts = settle_parts(self.names, own_parts, structures, self.sources[0].labels)
        positions = [_positions_among(parts, own) for own in settled_parts]

        system = _choose_system(specimens)
        is_hollow_by_part = _find_hollow_parts(specimens, positions)
        cohort = self._with_parts(parts).in_system(system)._with_hollow_parts(is_hollow_by_part)

        stale_rows = []
        for row, specimen in enumerate(specimens):
            specimens[row] = specimen._replace(labels=settled_parts[row])
            is_converted = specimen.system not in (None, system)
            regains_cavity = any(is_hollow_by_part) and specimen.filled_share >= BUBBLE_SHARE
            if is_converted or regains_cavity or positions[row] != sorted(positions[row]):
                stale_rows.append(row)
        for row, specimen in zip(stale_rows, cohort._sample_again(stale_rows, pool), strict=True):
            specimens[row] = specimen

        if parts:
            specimens = [specimen.renumber_parts(parts) for specimen in specimens]
        median_radius = float(np.median([specimen.radius for specimen in specimens]))
        warn_of_oddities(self.names, specimens, median_radius)
        return cohort, specimens

    def _require_comparable(self, specimens: list[SampledSpecimen]) -> None:
        """Refuse specimens of different dimensions or units, and images whose labels look like separate objects."""
        dimensions = [f"{specimen.dimension}-D" for specimen in specimens]
        require_one_kind(self.names, dimensions, verb="are", remedy="Name")

        picture_rows = [row for row, specimen in enumerate(specimens) if specimen.is_in_pixels is not None]
        if picture_rows:
            require_one_kind(
                [self.names[row] for row in picture_rows],
                ["no pixel size" if specimens[row].is_in_pixels else "a pixel size" for row in picture_rows],
                verb="have",
                remedy="To measure all in pixels, set register.use_pixel_size: false. Or name",
            )

        labels = [specimen.labels for specimen in specimens]
        if self.may_hold_objects and look_like_objects(labels, [specimen.target for specimen in specimens]):
            raise InputError(
                "the labels of these images look like separate objects, since they are alike in size and do not keep "
                f"their places from one image to the next. If so, {OBJECTS_ADVICE}. If they are the parts of one "
                "specimen, set it to false"
            )

    def _with_parts(self, parts: PartLabels) -> "Cohort":
        """Return the cohort whose specimens give just these `parts`, in this order, if they are several."""
        if len(parts) <= 1 or isinstance(self.sources[0].labels, dict):
            return self
        labels = tuple(part.labels for part in parts)
        return replace(self, sources=[source._replace(labels=labels) for source in self.sources])

    def _sample_again(self, rows: list[int], pool: Pool) -> list[SampledSpecimen]:
        """Sample the specimens at some `rows` a second time, without the notices that their files gave the first."""
        if not rows:
            return []
        with mute_notices():
            return Cohort(self.table.take_shapes(rows), [self.sources[row] for row in rows]).sample_specimens(pool)

    def sample_specimens(self, pool: Pool) -> list[SampledSpecimen]:
        """Read and sample every specimen, and reflect those that the config says to. They are not compared.

        If some cannot be used, one error reports them together.
        """
        specimens = []
        errors = []
        notices_by_specimen = []
        for source, (outcome, notices) in zip(
            self.sources, pool.map(_try_to_sample, self.sources, "reading"), strict=True
        ):
            notices_by_specimen.append((source.files, notices))
            if isinstance(outcome, str):
                errors.append(([*source.files, source.path], outcome))
            else:
                specimens.append(outcome)

        give_once(notices_by_specimen)
        if errors:
            raise _unusable_specimens_error(list(merge_alike(errors).values()))

        return [
            specimen.reflect_if(name in self.table.mirrored_names)
            for name, specimen in zip(self.names, specimens, strict=True)
        ]

    def starting_surface(self, specimens: Sequence[SampledSpecimen], choice: str | int | None) -> Surface:
        """Return the standardised surface of the specimen that serves as the first template.

        `specimens` are the samples of the whole cohort. `choice` is a specimen's name, or its position from 1. Without
        one, the most ordinary specimen is taken. Either way it must have all the parts.
        """
        has_all_parts = [all(specimen.has_parts) for specimen in specimens]
        scores = oddness_scores([specimen.descriptors for specimen in specimens])
        scores = np.where(has_all_parts, scores, np.inf)

        if choice:
            row = resolve_choice((choice,), self.names, "register.start")[0]
        else:
            row = int(scores.argmin())
        if np.isinf(scores[row]):
            raise ConfigKeyError("register.start", f"names {self.names[row]}, which lacks a label")

        # The file's notices were given when it was first read.
        with defer_notices(), self.sources[row].open() as specimen:
            return specimen.surface.transform(specimens[row].standardising_motion)


def _require_surface_data(spec: DataSpec) -> None:
    """Refuse a data section that has keys which only landmarks can use, or that has no path."""
    for key in ("landmarks", "links", "faces", "resample"):
        if getattr(spec, key):
            raise ConfigKeyError(
                f"data.{key}", "is for landmarks, which these specimens have only once they are registered"
            )
    if not spec.path:
        raise ConfigKeyError("data.path", "is needed")


def _positions_among(cohort_parts: PartLabels, own_parts: PartLabels) -> list[int]:
    """Return the position among a cohort's parts of each part that one specimen has."""
    if len(cohort_parts) <= 1:
        return [0]
    cohort_labels = [part.labels for part in cohort_parts]
    return [cohort_labels.index(part.labels) for part in own_parts]


def _choose_system(specimens: list[SampledSpecimen]) -> str | None:
    """Return the coordinate system that the specimens' files state, if any, or RAS if they differ."""
    systems = {specimen.system for specimen in specimens} - {None}
    if len(systems) > 1:
        note("some specimens are in RAS and others in LPS, so all are converted to RAS")
        return "RAS"
    return systems.pop() if systems else None


def _find_hollow_parts(specimens: list[SampledSpecimen], positions: list[list[int]]) -> list[bool]:
    """Tell for each of a cohort's parts whether it has a cavity, or lines another, in every specimen that has it.

    `positions` has, for each specimen, the positions of its parts among the cohort's.
    """
    is_hollow_by_part = [True] * (1 + max(map(max, positions)))
    for specimen, own_positions in zip(specimens, positions, strict=True):
        for position, has_cavity in zip(own_positions, specimen.has_cavity, strict=True):
            is_hollow_by_part[position] &= has_cavity
    return is_hollow_by_part


def _try_to_sample(source: SpecimenSource) -> tuple[SampledSpecimen | str, list[Notice]]:
    """Return a specimen's sample, or else the reason why it cannot be used; and the notices that reading it gave.

    This runs in a worker, so the notices are left for the caller to give.
    """
    with defer_notices() as notices:
        try:
            with source.open() as specimen:
                return SampledSpecimen.of(specimen), notices
        except InputError as error:
            return str(error), notices


def _unusable_specimens_error(errors: list[str]) -> InputError:
    """Return one error that lists the messages `errors`, or the first few of them."""
    total_lengths = np.cumsum([len(error) for error in errors])
    lines = errors[: 1 + np.searchsorted(total_lengths, _MAX_ERROR_LENGTH)]
    if len(errors) > len(lines):
        lines.append(f"and {len(errors) - len(lines)} more")
    details = "".join(f"\n  {line}" for line in lines)
    return InputError(f"some specimens cannot be used. Correct them, or name them in data.exclude:{details}")


def warn_of_oddities(names: list[str], specimens: list[SampledSpecimen], usual_radius: float) -> None:
    """Warn of specimens whose radius is far from `usual_radius`, or that lost large stray pieces or cavities."""
    _warn_of_odd_sizes(names, specimens, usual_radius)
    _warn_of_stray_pieces(names, specimens)
    _warn_of_filled_cavities(names, specimens)


def _warn_of_filled_cavities(names: list[str], specimens: list[SampledSpecimen]) -> None:
    """Warn of specimens in which more than a few bubbles were filled, with the share of the volume that this adds."""
    entries = []
    for name, specimen in zip(names, specimens, strict=True):
        if specimen.filled_share >= BUBBLE_SHARE:
            entries.append(WarningEntry(name, f"{name} ({specimen.filled_share:.0%})", specimen.filled_share))
    if entries:
        before = (
            "cavities are filled, since only those that every specimen has can correspond. They make up this much "
            "of the volume in "
        )
        warn(SpecimenWarning.of(before, entries, ". The registered surfaces enclose them"))


def _warn_of_odd_sizes(names: list[str], specimens: list[SampledSpecimen], usual_radius: float) -> None:
    """Warn of specimens whose radius is so far above or below `usual_radius` that their units may differ."""
    ratios = np.array([specimen.radius for specimen in specimens]) / usual_radius
    odd_rows = np.flatnonzero(abs(np.log(ratios)) > np.log(_OTHER_UNITS_RATIO))
    entries = [WarningEntry(names[row], f"{names[row]} ({ratios[row]:.2g} times)") for row in odd_rows]
    if entries:
        remedy = (
            ". Matching ignores size. If theirs is wrong, correct it, or remove size from the analysis with "
            "--align similarity"
        )
        warn(
            SpecimenWarning.of(
                "these specimens are far from the usual size, so their units may differ: ", entries, remedy
            )
        )


def _warn_of_stray_pieces(names: list[str], specimens: list[SampledSpecimen]) -> None:
    """Warn of specimens with much of their surface in small, distant pieces, which are ignored.

    If none has much, a note counts those that have more than a negligible share.
    """
    entries = []
    for name, specimen in zip(names, specimens, strict=True):
        if specimen.stray_share > _NOTABLE_STRAY_SHARE:
            entries.append(WarningEntry(name, f"{name} ({specimen.stray_share:.0%})"))
    if entries:
        warn(SpecimenWarning.of("much of these surfaces is in small, distant pieces, which are ignored: ", entries))
        return

    count = sum(specimen.stray_share > _NEGLIGIBLE_STRAY_SHARE for specimen in specimens)
    if count:
        note(f"stray pieces are ignored in {count} of the specimens")
