"""Prepare the specimens that `register` is given. All are read and checked before any is matched.

A specimen's *radius* is the root mean square distance of its surface from its centroid. To *standardise* a specimen is
to move its centroid to 0 and to scale its radius to 1.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import DataSpec, RegisterSection
from ..core.arrays import Array
from ..core.parallel import Pool
from ..errors import InputError
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning, WarningEntry
from ..io.origins import Origin
from ..io.readers import read_including_empty
from ..io.readers.files import find_surfaces, surface_names
from ..io.readers.tidy import drop_empty_shapes
from ..notices import Notice, defer_notices, note, warn
from ..prepare.covariates.join import join_columns_in_memory
from ..prepare.covariates.table import choose_shapes
from ..prepare.reading import with_covariates
from ..shapes.alignment.motion import Motion, x_reflection
from ..shapes.surfaces.descriptors import Descriptors, oddness_scores
from ..shapes.surfaces.masks import runs_out_of_image
from ..shapes.surfaces.surface import OrientedPoints, Surface
from ..values import ConfigKeyError
from .specimens import LabelChoice, OpenSpecimen, PartLabels, SpecimenSource, flatten_labels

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
# An outline looks closed if the gap between its ends is at most so many times its longest step. A judgement.
_CLOSING_GAP_IN_STEPS = 2
# It also looks closed if that gap is at most this share of its length. A judgement.
_CLOSING_GAP_SHARE = 0.05
# The most unusable specimens that an error describes. Chosen for looks.
_MAX_ERRORS_SHOWN = 20
# The most labels that an error lists for one specimen. Chosen for looks.
_MAX_LABELS_SHOWN = 10


class SampledSpecimen(NamedTuple):
    """The little that is kept of a specimen while the cohort is matched: a sample of its surface, and a few facts."""

    target: OrientedPoints  # Points and normals on the standardised surface, to which the template is matched
    standardising_motion: Motion  # From the specimen's own coordinates to those of `target`
    radius: float  # In the specimen's own units
    descriptors: Descriptors  # Measures of its shape, by which ordinary and cut specimens are recognised
    at_edge: bool  # Whether it is a label map that reaches the edge of its image
    labels: PartLabels  # Of each part. Empty unless it is a label map
    system: str | None  # "RAS" or "LPS", if its file says
    stray_share: float  # The share of its area that was in stray pieces, which were removed
    has_parts: tuple[bool, ...] = (True,)  # For each of the cohort's parts, whether this specimen has it

    @classmethod
    def of(cls, specimen: OpenSpecimen) -> "SampledSpecimen":
        """Sample points evenly from a specimen's surface, and standardise them."""
        surface = specimen.surface
        target = surface.sample(_SAMPLE_POINTS).transform(surface.standardising_motion)
        return cls(
            target=target,
            standardising_motion=surface.standardising_motion,
            radius=surface.radius,
            descriptors=Descriptors.of(surface, target.points),
            at_edge=runs_out_of_image(specimen.regions),
            labels=specimen.labels,
            system=specimen.system,
            stray_share=specimen.stray_share,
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

        The specimen may lack some of the cohort's parts, and the copy's `has_parts` says which it has.
        """
        has_parts = tuple(part_labels in self.labels for part_labels in cohort_labels)
        number_in_cohort = np.flatnonzero(has_parts)
        target = self.target._replace(parts=number_in_cohort[self.target.parts])
        return self._replace(target=target, labels=cohort_labels, has_parts=has_parts)


@dataclass(frozen=True)
class Cohort:
    """The specimens of a run, with their names and covariates. Their surfaces are read only when they are needed."""

    table: Landmarks  # The names and the covariates. Its shapes are placeholders, since they are still to be found.
    sources: list[SpecimenSource]  # Where each specimen comes from, in the order of the table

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
            Its register section, which chooses the labels of label maps.
        covariates
            Any further columns, as a mapping or a data frame.
        fewest
            A cohort with fewer specimens than this is refused.
        """
        _require_surface_data(spec)
        sources = _find_sources(spec, section.label)

        names = [source.name for source in sources]
        origins = {source.name: Origin(str(source.path)) for source in sources}
        placeholder_shapes = np.zeros((len(sources), 1, 2))
        whole_table = Landmarks(placeholder_shapes, names, origins=origins)
        if covariates is not None:
            whole_table = join_columns_in_memory(whole_table, covariates)

        table = with_covariates(choose_shapes(whole_table, spec), spec, whole_table)
        if len(table.names) < fewest:
            raise ConfigKeyError(
                "data.path", f"gives only {format_list(table.names)}, and a cohort needs at least two specimens"
            )

        source_by_name = {source.name: source for source in sources}
        return cls(table, [source_by_name[name] for name in table.names])

    @property
    def names(self) -> list[str]:
        """Return the specimens' names, in order."""
        return self.table.names

    @property
    def files(self) -> list[Path]:
        """Return the files that the specimens come from, in order and each only once."""
        return list(dict.fromkeys(source.path for source in self.sources))

    def sample_and_check(self, pool: Pool) -> tuple["Cohort", list[SampledSpecimen]]:
        """Return the cohort and a sample of every specimen, once it is checked that they can be registered together.

        They must agree in their dimension and in their parts, which are then numbered alike. Odd sizes and large stray
        pieces are warned of.
        """
        specimens = self.sample_specimens(pool)

        dimensions = [f"{specimen.dimension}-D" for specimen in specimens]
        _require_one_kind(self.names, dimensions, verb="are", remedy="Name")
        specimens = _number_parts_alike(self.names, specimens, self.sources[0].labels)

        median_radius = float(np.median([specimen.radius for specimen in specimens]))
        warn_of_oddities(self.names, specimens, median_radius)
        return self, specimens

    def sample_specimens(self, pool: Pool) -> list[SampledSpecimen]:
        """Read and sample every specimen, and reflect those that the config says to. They are not compared.

        If some cannot be used, one error reports them together.
        """
        specimens = []
        errors = []
        for outcome, notices in pool.map(_try_to_sample, self.sources, "reading"):
            for emit, message in notices:
                emit(message)
            if isinstance(outcome, str):
                errors.append(outcome)
            else:
                specimens.append(outcome)
        if errors:
            raise _unusable_specimens_error(errors)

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


def _find_sources(spec: DataSpec, labels: LabelChoice) -> list[SpecimenSource]:
    """Return a source for each mesh or image in the data's path, or if there are none for each outline in it."""
    files = find_surfaces(spec.path)
    if not files:
        return _read_outlines(spec)
    names = surface_names(files)
    return [SpecimenSource(name, file, labels) for name, file in zip(names, files, strict=True)]


def _read_outlines(spec: DataSpec) -> list[SpecimenSource]:
    """Read the shapes of landmark files as 2-D outlines, which may differ in their numbers of points."""
    lenient_spec = replace(spec, ragged=True, match="position", mixed_scales=True)
    data = drop_empty_shapes(read_including_empty(spec.path, lenient_spec))
    if data.shapes.shape[2] != 2:
        raise InputError(
            f"{format_list(spec.path, 2)} has points in 3-D but no faces. register takes meshes, label maps, and "
            "outlines in 2-D. If the points lie in a plane, set data.dim: 2"
        )
    outlines = [shape[~np.isnan(shape[:, 0])] for shape in data.shapes]

    closed = spec.closed
    if closed is None:
        closed_share = np.mean([_looks_closed(points) for points in outlines])
        closed = bool(closed_share > 0.5)
        note(f"the outlines are taken as {'closed' if closed else 'open'}. If they are not, set data.closed")

    sources = []
    for name, points in zip(data.names, outlines, strict=True):
        file = Path(data.origin(name).file)
        sources.append(SpecimenSource(name, file, points=points, is_closed=closed))
    return sources


def _looks_closed(points: Array) -> bool:
    """Tell whether an outline `(P, 2)` ends near its start, beside its longest step or its whole length."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    gap = np.linalg.norm(points[-1] - points[0])
    widest_gap = max(_CLOSING_GAP_IN_STEPS * steps.max(initial=0), _CLOSING_GAP_SHARE * steps.sum())
    return bool(gap <= widest_gap)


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
    """Return one error that lists the distinct messages among `errors`, or the first few of them."""
    distinct_errors = list(dict.fromkeys(errors))
    lines = distinct_errors[:_MAX_ERRORS_SHOWN]
    if len(distinct_errors) > _MAX_ERRORS_SHOWN:
        lines.append(f"and {len(distinct_errors) - _MAX_ERRORS_SHOWN} more")
    details = "".join(f"\n  {line}" for line in lines)
    return InputError(f"some specimens cannot be used. Correct them, or name them in data.exclude:{details}")


def _require_one_kind(names: list[str], kinds: list[str], *, verb: str, remedy: str) -> None:
    """Refuse the specimens whose kind, such as "3-D", is not the commonest. `verb` and `remedy` word the error."""
    usual_kind, _ = Counter(kinds).most_common(1)[0]
    exceptions = [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True) if kind != usual_kind]
    if exceptions:
        raise InputError(
            f"most specimens {verb} {usual_kind}, but not {format_list(exceptions)}. {remedy} them in data.exclude"
        )


def _number_parts_alike(
    names: list[str], specimens: list[SampledSpecimen], choice: LabelChoice
) -> list[SampledSpecimen]:
    """Return the specimens with their parts numbered as most of them have them. Refuse any that has other parts.

    A specimen may lack some of the parts. Where there is only one part, its label may have any value. `choice` is the
    user's choice of labels.
    """
    usual_parts = _commonest_parts(specimens)
    if isinstance(choice, tuple) and len(choice) > 1 and usual_parts != choice:
        absent_parts = []
        for part_labels in choice:
            if any(part_labels not in specimen.labels for specimen in specimens):
                absent_parts.append(part_labels)
        raise ConfigKeyError(
            "register.label", f"names {format_list(flatten_labels(absent_parts))}, which many specimens lack"
        )

    kinds = []
    for specimen in specimens:
        lacks_some_parts = bool(specimen.labels) and set(specimen.labels) < set(usual_parts)
        kinds.append(_describe_parts(usual_parts if lacks_some_parts else specimen.labels))
    _require_one_kind(names, kinds, verb="have", remedy="Choose with register.label, or name")

    if not usual_parts:
        return specimens
    return [specimen.renumber_parts(usual_parts) for specimen in specimens]


def _commonest_parts(specimens: list[SampledSpecimen]) -> PartLabels:
    """Return the parts that most specimens have. All those with a single part count together, as the empty tuple."""
    counts: Counter[PartLabels] = Counter()
    for specimen in specimens:
        parts = specimen.labels if len(specimen.labels) > 1 else ()
        counts[parts] += 1
    commonest, _ = counts.most_common(1)[0]
    return commonest


def _describe_parts(parts: PartLabels) -> str:
    """Return "one part", or else words that list the first label of each of several parts."""
    if len(parts) <= 1:
        return "one part"
    first_labels = [part_labels[0] for part_labels in parts]
    return f"the labels {format_list(first_labels, _MAX_LABELS_SHOWN)}"


def warn_of_oddities(names: list[str], specimens: list[SampledSpecimen], usual_radius: float) -> None:
    """Warn of specimens whose radius is far from `usual_radius`, or that lost much of their surface as stray pieces.

    Smaller losses get only a note, as does a mixture of RAS and LPS coordinates.
    """
    _warn_of_odd_sizes(names, specimens, usual_radius)
    _warn_of_stray_pieces(names, specimens)

    stated_systems = {specimen.system for specimen in specimens} - {None}
    if len(stated_systems) > 1:
        note("some specimens are in RAS and others in LPS. Each keeps its own coordinates")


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
