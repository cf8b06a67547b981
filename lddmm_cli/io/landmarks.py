"""Define what every reader takes and gives."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..notices import warn
from ..shapes.topology import Topology
from ..stats.design import Table
from .memory import require_memory
from .origins import Origin, Position
from .units import MILLIMETRES

Links = tuple[tuple[int, int], ...]  # Pairs of landmarks, counted from 0, that a figure joins
ColumnChoices = Mapping[str, str | int | tuple[str | int, ...]]
OUTLINE = 20  # Points, from which shapes of many different lengths are taken for outlines
REGISTER = "`slddmm register` brings such specimens into correspondence, and its result serves as landmarks"


class NoLandmarks(InputError):
    """Report a sound file with nothing in it. Among others, it is a specimen that was skipped."""

    def __init__(self, message: str = "it holds no landmarks") -> None:
        super().__init__(message)


class NoCorrespondence(InputError):
    """Report sound specimens, whose points do not correspond."""

    def __init__(self, message: str) -> None:
        super().__init__(message if REGISTER in message else f"{message}. {REGISTER}")


@dataclass(frozen=True)
class ReadOptions:
    """Hold the keys under `data` that say how to read a file. None means: tell from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    columns: ColumnChoices | None = None
    layout: str | None = None
    dim: int | None = None
    dataset: str | None = None
    axes: Sequence[str] | None = None
    missing: float | None = None
    curves: bool | tuple[int, ...] = True  # Or how many points each is to have
    use_scale: bool = True
    match: str = "label"
    allow_absent: bool = False
    unaligned: bool = False  # Of a result: its shapes as they were read
    mixed_scales: bool = False  # Whether alignment will remove size.
    ragged: bool = False  # Whether resampling will even out the numbers of points.
    points_per_shape: int | None = None
    needed: Callable[[list[str]], list[int]] | None = None  # Chooses, from the labels, the landmarks that will be used.

    @property
    def other_files(self) -> tuple[str, ...]:
        """These have another use, so a folder or a glob does not give them."""
        return ()


@dataclass(frozen=True)
class Landmarks:
    shapes: Array  # (n, N, d), NaN where missing
    names: list[str]
    labels: list[str] | None = None  # None where only their order identifies the landmarks
    coordinate_system: str | None = None  # RAS or LPS, where the file says
    links: Links = ()
    covariates: Table = field(default_factory=dict)
    mirrored: frozenset[str] = frozenset()  # The names of the shapes that were reflected after they were read
    swapped: frozenset[str] = frozenset()  # Of those, the ones whose paired landmarks then changed places
    topology: Topology = field(default_factory=Topology)
    unit: str | None = None  # Of length, where the file says
    origins: Mapping[str, Origin] = field(default_factory=dict)  # By the shape's name
    unread_curves: bool = False  # Whether the files have curves that only counts in `data.curves` would read

    @property
    def landmark_names(self) -> list[str]:
        return self.labels or numbered(self.shapes.shape[1])

    @property
    def empty(self) -> np.ndarray:
        """Tell which shapes have no landmark at all."""
        return np.asarray(np.isnan(self.shapes).all((1, 2)))

    def in_system(self, system: str | None) -> "Landmarks":
        if not system or self.coordinate_system in (None, system):
            return self
        flip = np.array([-1, -1, 1])[: self.shapes.shape[2]]
        return replace(self, shapes=self.shapes * flip, coordinate_system=system)

    def in_unit(self, unit: str | None) -> "Landmarks":
        if unit not in MILLIMETRES or self.unit not in MILLIMETRES or unit == self.unit:
            return self
        factor = MILLIMETRES[self.unit] / MILLIMETRES[unit]
        origins = {name: x.scaled(factor) for name, x in self.origins.items()}
        return replace(self, shapes=factor * self.shapes, unit=unit, origins=origins)

    def origin(self, name: str) -> Origin:
        return self.origins.get(name, Origin())

    def renamed(self, names: list[str]) -> "Landmarks":
        return replace(self, names=names, origins=dict(zip(names, map(self.origin, self.names), strict=True)))

    def reflected(self, rows: Sequence[int] | np.ndarray) -> "Landmarks":
        """Change the sign of x in some shapes."""
        shapes = self.shapes.copy()
        shapes[np.asarray(rows, int), :, 0] *= -1
        return replace(self, shapes=shapes, mirrored=self.mirrored ^ {self.names[row] for row in rows})

    def relabelled(self, names: frozenset[str]) -> "Landmarks":
        """Swap the paired landmarks of some shapes."""
        rows = np.isin(self.names, list(names))
        partners = self.topology.partners(self.shapes.shape[1])
        shapes = np.where(rows[:, None, None], self.shapes[:, partners], self.shapes)
        return replace(self, shapes=shapes, swapped=self.swapped ^ names)

    def as_read(self) -> "Landmarks":
        """Undo every reflection."""
        rows = [row for row, name in enumerate(self.names) if name in self.mirrored]
        return self.reflected(rows).relabelled(self.swapped)

    def take(self, rows: Sequence[int] | np.ndarray) -> "Landmarks":
        names = [self.names[i] for i in rows]
        covariates = rows_of(self.covariates, rows)
        return replace(self, shapes=self.shapes[np.asarray(rows, int)], names=names, covariates=covariates)

    def take_landmarks(self, columns: Sequence[int]) -> "Landmarks":
        names = self.landmark_names
        links = renumbered(self.links, {old: new for new, old in enumerate(columns)})
        labels = [names[i] for i in columns]
        topology = self.topology.take(columns)
        return replace(self, shapes=self.shapes[:, list(columns)], labels=labels, links=links, topology=topology)


def look_like_outlines(counts: Iterable[int]) -> bool:
    """Tell outlines, by their numbers of points, from landmarks of which a few are missing."""
    lengths = set(counts)
    return len(lengths) > 2 and min(lengths) >= OUTLINE


def rows_of(table: Table, rows: Sequence[int] | np.ndarray) -> Table:
    return {title: [cells[i] for i in rows] for title, cells in table.items()}


def renumbered(links: Links, places: Mapping[int, int]) -> Links:
    """Return the links whose ends both have a new place."""
    return tuple((places[a], places[b]) for a, b in links if a in places and b in places)


def numbered(count: int) -> list[str]:
    return [str(i + 1) for i in range(count)]


def shape_names(count: int, stem: str) -> list[str]:
    """Name the shapes of a file that gives no names."""
    return [stem] if count == 1 else list(map(Position, numbered(count)))


def distinct_names(names: list[str], stem: str) -> list[str]:
    """Put its position before each name, if they are not all given and distinct."""
    if usable(names):
        return names
    if any(names):
        warn(f"the names in {stem} are not all given and distinct, so each starts with its position")
    return [f"{n}:{name}" if name else n for n, name in zip(shape_names(len(names), stem), names, strict=True)]


def usable(labels: list[str]) -> list[str] | None:
    """Return the labels, if they tell the landmarks apart."""
    return labels if labels and all(labels) and not repeated(labels) else None


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts `case9` before `case10`."""
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (0, part)
        for part in re.split(r"([0-9]+)", text.casefold())
    ]


def listing(items: Iterable[object], most: int = 5) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def repeated(items: Iterable[str]) -> list[str]:
    return [item for item, count in Counter(items).items() if count > 1]


def blank(shapes: int, landmarks: int, d: int) -> Array:
    what = f"an array of {shapes} shapes by {landmarks} distinct landmarks"
    require_memory(32.0 * shapes * landmarks * d, what, "Check that all shapes use the same landmark labels")
    return np.full((shapes, landmarks, d), np.nan)
