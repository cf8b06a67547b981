"""Prepare the specimens that `register` is given. All are read and checked before any is matched."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..config.choice import positions
from ..config.schema import Data, Register
from ..core.arrays import Array
from ..core.parallel import Pool
from ..errors import InputError
from ..io.landmarks import Landmarks, listing
from ..io.listed import Entry, Listed
from ..io.origins import Origin
from ..io.readers import read_all
from ..io.readers.files import find_surfaces, surface_names
from ..io.readers.tidy import without_empty
from ..notices import Notice, deferred, note, warn
from ..prepare.covariates.join import with_columns
from ..prepare.covariates.table import chosen
from ..prepare.reading import with_covariates
from ..shapes.alignment.motion import Motion, x_reflection
from ..shapes.surfaces.descriptors import Descriptors, oddness
from ..shapes.surfaces.surface import OrientedPoints, Surface
from ..values import BadKey
from .specimens import Labels, OpenSpecimen, SpecimenSource

FEWEST_SPECIMENS = 2
_SAMPLED = 8000  # Points of each surface. The thin walls of a skull need so many.
_OTHER_UNITS = 2.3  # Times the median size: a little under an inch to a centimetre
_NOTABLE = 0.05  # The share of a surface, from which dropping it is warned of


class Sampled(NamedTuple):
    """Hold what is kept of a specimen while the cohort is matched."""

    target: OrientedPoints  # Standardised
    standardising: Motion
    radius: float
    descriptors: Descriptors
    at_edge: bool
    labels: Labels
    system: str | None
    dropped: float
    has_parts: tuple[bool, ...] = (True,)  # Which of the cohort's

    @classmethod
    def of(cls, specimen: OpenSpecimen) -> "Sampled":
        surface, dropped, system, labels, regions = specimen
        target = surface.sample(_SAMPLED).moved(surface.standardising)
        described = surface.radius, Descriptors.of(surface, target.points), any(x.at_edge.any() for x in regions)
        return cls(target, surface.standardising, *described, labels, system, dropped)

    def reflected(self, mirrored: bool) -> "Sampled":
        return self.moved(x_reflection(len(self.standardising.linear), mirrored))

    def moved(self, motion: Motion) -> "Sampled":
        return self._replace(target=self.target.moved(motion), standardising=self.standardising.then(motion))

    def with_parts(self, labels: Labels) -> "Sampled":
        """Number its parts as in a cohort whose parts have these labels."""
        has_parts = tuple(part in self.labels for part in labels)
        target = self.target._replace(parts=np.flatnonzero(has_parts)[self.target.parts])
        return self._replace(target=target, labels=labels, has_parts=has_parts)


@dataclass(frozen=True)
class Cohort:
    table: Landmarks  # The names and the covariates. Its shapes are still to be found.
    sources: list[SpecimenSource]

    @classmethod
    def of(cls, spec: Data, section: Register, covariates: Any = None, fewest: int = FEWEST_SPECIMENS) -> "Cohort":
        for key in ("landmarks", "links", "faces", "resample"):
            if getattr(spec, key):
                raise BadKey(
                    f"data.{key}", "is for landmarks, which these specimens have only once they are registered"
                )
        if not spec.path:
            raise BadKey("data.path", "is needed")
        files = find_surfaces(spec.path)
        sources = _named(files, section.label) if files else _outlines(spec)
        origins = {x.name: Origin(str(x.path)) for x in sources}
        whole = Landmarks(np.zeros((len(sources), 1, 2)), [x.name for x in sources], origins=origins)
        if covariates is not None:
            whole = with_columns(whole, covariates)
        table = with_covariates(chosen(whole, spec), spec, whole)
        if len(table.names) < fewest:
            raise BadKey("data.path", f"gives only {listing(table.names)}, and a cohort needs at least two specimens")
        by_name = {x.name: x for x in sources}
        return cls(table, [by_name[name] for name in table.names])

    @property
    def names(self) -> list[str]:
        return self.table.names

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(x.path for x in self.sources))

    def sampled(self, pool: Pool) -> list[Sampled]:
        """Read every specimen, and set each beside the others."""
        found = self.read(pool)
        _require_one_kind(self.names, [f"{x.target.points.shape[1]}-D" for x in found], "are", "Name")
        found = _with_shared_parts(self.names, found, self.sources[0].labels)
        warn_of_oddities(self.names, found, float(np.median([x.radius for x in found])))
        return found

    def read(self, pool: Pool) -> list[Sampled]:
        """Read every specimen, and name all that cannot be used."""
        found = []
        errors = []
        for result, notices in pool.map(_sample, self.sources, "reading"):
            for say, message in notices:
                say(message)
            if isinstance(result, str):
                errors.append(result)
            else:
                found.append(result)
        if errors := list(dict.fromkeys(errors)):
            more = [f"and {len(errors) - 20} more"] if len(errors) > 20 else []
            lines = "".join(f"\n  {x}" for x in [*errors[:20], *more])
            raise InputError(f"some specimens cannot be used. Correct them, or name them in data.exclude:{lines}")
        return [x.reflected(name in self.table.mirrored) for name, x in zip(self.names, found, strict=True)]

    def start(self, sampled: Sequence[Sampled], choice: str | int | None) -> Surface:
        """Return the standardised surface of the chosen specimen, or else of the most ordinary one."""
        odd = np.where([all(x.has_parts) for x in sampled], oddness([x.descriptors for x in sampled]), np.inf)
        row = positions((choice,), self.names, "register.start")[0] if choice else int(odd.argmin())
        if np.isinf(odd[row]):
            raise BadKey("register.start", f"names {self.names[row]}, which lacks a label")
        with deferred(), self.sources[row].opened() as specimen:
            return specimen.surface.moved(sampled[row].standardising)


def _named(files: list[Path], labels: Labels | str | None) -> list[SpecimenSource]:
    return [SpecimenSource(name, file, labels) for name, file in zip(surface_names(files), files, strict=True)]


def _outlines(spec: Data) -> list[SpecimenSource]:
    data = without_empty(read_all(spec.path, replace(spec, ragged=True, match="position", mixed_scales=True)))
    if data.shapes.shape[2] != 2:
        raise InputError(
            f"{listing(spec.path, 2)} has points in 3-D but no faces. register takes meshes, label maps, and outlines "
            "in 2-D. If the points lie in a plane, set data.dim: 2"
        )
    outlines = [x[~np.isnan(x[:, 0])] for x in data.shapes]
    closed = spec.closed
    if closed is None:
        closed = bool(np.mean(list(map(_closes, outlines))) > 0.5)
        note(f"the outlines are taken as {'closed' if closed else 'open'}. If they are not, set data.closed")
    rows = zip(data.names, outlines, strict=True)
    return [SpecimenSource(name, Path(data.origin(name).file), None, points, closed) for name, points in rows]


def _closes(points: Array) -> bool:
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return bool(np.linalg.norm(points[-1] - points[0]) <= max(2 * steps.max(initial=0), 0.05 * steps.sum()))


def _sample(source: SpecimenSource) -> tuple[Sampled | str, list[Notice]]:
    """Sample a specimen, or say why it cannot be. A worker's notices come back with it."""
    with deferred() as notices:
        try:
            with source.opened() as specimen:
                return Sampled.of(specimen), notices
        except InputError as error:
            return str(error), notices


def _require_one_kind(names: list[str], kinds: list[str], verb: str, remedy: str) -> None:
    usual = Counter(kinds).most_common(1)[0][0]
    if odd := [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True) if kind != usual]:
        raise InputError(f"most specimens {verb} {usual}, but not {listing(odd)}. {remedy} them in data.exclude")


def _with_shared_parts(names: list[str], found: list[Sampled], wanted: Labels | str | None) -> list[Sampled]:
    """Number the parts as most specimens have them. A single label may have any value, and a scan may lack some."""
    usual = Counter(x.labels if x.labels[1:] else () for x in found).most_common(1)[0][0]
    if isinstance(wanted, tuple) and wanted[1:] and usual != wanted:
        absent = [part for part in wanted if any(part not in x.labels for x in found)]
        raise BadKey(
            "register.label", f"names {listing(x for part in absent for x in part)}, which many specimens lack"
        )
    labels = [usual if x.labels and set(x.labels) < set(usual) else x.labels for x in found]
    kinds = [f"the labels {listing((x for (x, *_) in each), 10)}" if each[1:] else "one part" for each in labels]
    _require_one_kind(names, kinds, "have", "Choose with register.label, or name")
    return [x.with_parts(usual) for x in found] if usual else found


def warn_of_oddities(names: list[str], found: list[Sampled], usual_radius: float) -> None:
    ratios = np.array([x.radius for x in found]) / usual_radius
    far = np.flatnonzero(abs(np.log(ratios)) > np.log(_OTHER_UNITS))
    if odd := [Entry(names[i], f"{names[i]} ({ratios[i]:.2g} times)") for i in far]:
        remedy = (
            ". Matching ignores size. If theirs is wrong, correct it, or remove size from the analysis with "
            "--align similarity"
        )
        warn(Listed.of("these specimens are far from the usual size, so their units may differ: ", odd, remedy))
    named = zip(names, found, strict=True)
    if strays := [Entry(name, f"{name} ({x.dropped:.0%})") for name, x in named if x.dropped > _NOTABLE]:
        warn(Listed.of("much of these surfaces is in small, distant pieces, which are ignored: ", strays))
    elif count := sum(x.dropped > 1e-9 for x in found):
        note(f"stray pieces are ignored in {count} of the specimens")
    if len({x.system for x in found} - {None}) > 1:
        note("some specimens are in RAS and others in LPS. Each keeps its own coordinates")
