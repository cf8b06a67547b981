"""Define what every reader of landmarks takes, `ReadOptions`, and what it returns, `Landmarks`.

There are n shapes, each of N landmarks in d dimensions. A shape has a name, and a landmark has a label. Below the two
classes are the small functions on names and labels that the readers and their callers share.

RAS and LPS are the two coordinate systems of medical images. In RAS, x, y and z point to the patient's right, anterior
and superior. In LPS, x and y point the other way.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..errors import InputError
from ..notices import warn
from ..shapes.topology import Topology
from ..stats.design import Table
from .memory import require_memory
from .origins import Origin, PositionalName
from .units import MILLIMETRES_PER_UNIT

Links = tuple[tuple[int, int], ...]  # Pairs of landmarks, counted from 0, that a figure joins
ColumnChoices = Mapping[str, str | int | tuple[str | int, ...]]  # A table's columns, by title or number, for each role

# Shapes of differing lengths are taken for outlines if they have at least this many points. A round number, not
# tuned: it decides whether their refusal points to `slddmm register`.
MIN_OUTLINE_POINTS = 20

# The memory that is asked for each coordinate that is read. An allowance, not tuned: four copies in double precision.
_BYTES_PER_COORDINATE = 32.0

REGISTER_ADVICE = "`slddmm register` brings such specimens into correspondence, and its result serves as landmarks"


class NoLandmarksError(InputError):
    """Report a sound file that holds no landmarks. Among other files, it counts as a specimen that was skipped."""

    def __init__(self, message: str = "it holds no landmarks") -> None:
        super().__init__(message)


class NoCorrespondenceError(InputError):
    """Report sound specimens whose points do not correspond. The message gains the advice to use `slddmm register`."""

    def __init__(self, message: str) -> None:
        if REGISTER_ADVICE not in message:
            message = f"{message}. {REGISTER_ADVICE}"
        super().__init__(message)


@dataclass(frozen=True)
class ReadOptions:
    """Hold the config's keys under `data` that say how to read a file. None means: tell from the file.

    docs/reference/files.md describes the keys. `mixed_scales`, `ragged` and `needed` are not among them: the caller
    sets those, to say what will be done with the shapes.
    """

    encoding: str | None = None  # Of text, such as cp1250
    delimiter: str | None = None  # The character between a table's cells
    decimal: str | None = None  # The decimal mark, "." or ","
    sheet: str | None = None  # The name of a workbook's sheet
    columns: ColumnChoices | None = None  # Which columns hold the shape, the landmark, x, y and z
    layout: str | None = None  # Of a wide table without a header: xyxy or xxyy
    dim: int | None = None  # 2 or 3. With 2, a constant axis is dropped.
    dataset: str | None = None  # The name of the array to take from a file that has several
    axes: Sequence[str] | None = None  # The order of that array's axes: shape, landmark and coordinate
    missing: float | None = None  # A value that marks a missing landmark
    curves: bool | tuple[int, ...] = True  # Whether to read curves, or how many points each is to have
    use_scale: bool = True  # Whether to apply the scale in a TPS or StereoMorph file
    match: str = "label"  # What identifies a landmark across shapes: its label or its position
    allow_absent: bool = False  # Whether a label that a shape does not list is a missing landmark
    unaligned: bool = False  # Whether to take a result's shapes as they were read
    mixed_scales: bool = False  # Whether alignment will remove size, so that only some shapes need have a scale
    ragged: bool = False  # Whether resampling will even out the numbers of points, so that they may differ
    points_per_shape: int | None = None  # For a table in which the shapes are stacked
    needed: Callable[[list[str]], list[int]] | None = None  # Chooses, from the labels, the landmarks that will be used

    @property
    def auxiliary_files(self) -> tuple[str, ...]:
        """Return the paths of files with another use, such as covariates, which a folder or a glob must not give.

        There are none here. The config's `data` section, a subclass, names its own.
        """
        return ()


@dataclass(frozen=True)
class Landmarks:
    """Hold n shapes of N landmarks in d dimensions, with what their files say about them.

    The object is never changed. A method that converts, reflects or selects shapes returns a copy, or the object itself
    if there is nothing to do.
    """

    shapes: Array  # (n, N, d), NaN where missing
    names: list[str]  # One for each shape
    labels: list[str] | None = None  # One for each landmark, or None where only their order identifies them
    coordinate_system: str | None = None  # RAS or LPS, where the file says
    links: Links = ()  # The wireframe that figures draw
    covariates: Table = field(default_factory=dict)  # Columns of text, with a cell for each shape
    mirrored_names: frozenset[str] = frozenset()  # The names of the shapes that were reflected after they were read
    swapped_names: frozenset[str] = frozenset()  # Of those, the ones whose paired landmarks then changed places
    topology: Topology = field(default_factory=Topology)  # Which landmarks form curves, pairs and faces
    unit: str | None = None  # Of length, where the file says
    origins: Mapping[str, Origin] = field(default_factory=dict)  # Each shape's file and photograph, by the shape's name
    has_unread_curves: bool = False  # Whether the files have curves that only counts in `data.curves` would read

    @property
    def landmark_names(self) -> list[str]:
        """Return the landmarks' labels, or "1", "2" and so on if they have none."""
        if self.labels:
            return self.labels
        return number_labels(self.shapes.shape[1])

    @property
    def empty_shape_mask(self) -> Mask:
        """Return a mask `(n,)` of the shapes in which every landmark is missing."""
        return np.asarray(np.isnan(self.shapes).all(axis=(1, 2)))

    def in_system(self, system: str | None) -> "Landmarks":
        """Return the landmarks in the coordinate `system` RAS or LPS, by changing the signs of x and y if need be.

        Nothing is converted if `system` is None, or if the landmarks' own system is not known.
        """
        if not system or self.coordinate_system in (None, system):
            return self
        d = self.shapes.shape[2]
        signs = np.array([-1, -1, 1])[:d]
        return replace(self, shapes=self.shapes * signs, coordinate_system=system)

    def in_unit(self, unit: str | None) -> "Landmarks":
        """Return the landmarks, and the pixel sizes of their photographs, converted to a `unit` of length such as mm.

        Nothing is converted unless both that unit and the landmarks' own are known ones.
        """
        if unit not in MILLIMETRES_PER_UNIT or self.unit not in MILLIMETRES_PER_UNIT or unit == self.unit:
            return self
        factor = MILLIMETRES_PER_UNIT[self.unit] / MILLIMETRES_PER_UNIT[unit]
        origins = {name: origin.scale_pixel_size(factor) for name, origin in self.origins.items()}
        return replace(self, shapes=factor * self.shapes, unit=unit, origins=origins)

    def origin(self, name: str) -> Origin:
        """Return the file and photograph of the shape with this `name`, or a blank `Origin` if none is recorded."""
        return self.origins.get(name, Origin())

    def with_names(self, names: list[str]) -> "Landmarks":
        """Return a copy whose shapes have these `names`, in order. Each shape keeps its origin."""
        origins = {}
        for new_name, old_name in zip(names, self.names, strict=True):
            origins[new_name] = self.origin(old_name)
        return replace(self, names=names, origins=origins)

    def reflect_shapes(self, rows: Sequence[int] | Indices) -> "Landmarks":
        """Return a copy in which x has the other sign in the shapes at `rows`.

        The copy records which shapes are now mirror images of what was read, so a second reflection undoes the first.
        """
        shapes = self.shapes.copy()
        shapes[np.asarray(rows, int), :, 0] *= -1
        names = {self.names[row] for row in rows}
        return replace(self, shapes=shapes, mirrored_names=self.mirrored_names ^ names)

    def swap_pairs(self, names: frozenset[str]) -> "Landmarks":
        """Return a copy in which the left and right landmark of each pair change places, in the shapes of `names`.

        The copy records which shapes are now swapped, so a second swap undoes the first.
        """
        is_named = np.isin(self.names, list(names))
        partners = self.topology.partners(self.shapes.shape[1])
        shapes = np.where(is_named[:, None, None], self.shapes[:, partners], self.shapes)
        return replace(self, shapes=shapes, swapped_names=self.swapped_names ^ names)

    def undo_reflections(self) -> "Landmarks":
        """Return a copy in which every reflection, and every swap of paired landmarks, since reading is undone."""
        mirrored_rows = [row for row, name in enumerate(self.names) if name in self.mirrored_names]
        return self.reflect_shapes(mirrored_rows).swap_pairs(self.swapped_names)

    def take_shapes(self, rows: Sequence[int] | Indices) -> "Landmarks":
        """Return only the shapes at `rows`, in that order, with their names and covariates."""
        names = [self.names[row] for row in rows]
        covariates = take_table_rows(self.covariates, rows)
        shapes = self.shapes[np.asarray(rows, int)]
        return replace(self, shapes=shapes, names=names, covariates=covariates)

    def take_landmarks(self, columns: Sequence[int]) -> "Landmarks":
        """Return every shape with only the landmarks at the positions `columns`, in that order.

        The links and the topology are renumbered. Landmarks without labels get their old numbers as labels.
        """
        old_labels = self.landmark_names
        new_positions = {old: new for new, old in enumerate(columns)}
        return replace(
            self,
            links=renumber_links(self.links, new_positions),
            labels=[old_labels[column] for column in columns],
            topology=self.topology.take(columns),
            shapes=self.shapes[:, list(columns)],
        )


def allocate_shapes(shape_count: int, landmark_count: int, d: int) -> Array:
    """Return an array `(shape_count, landmark_count, d)` of NaN for a reader to fill, if there is memory for it.

    Shapes whose labels disagree can make a huge array, since each label has a place in every shape.
    """
    require_memory(
        _BYTES_PER_COORDINATE * shape_count * landmark_count * d,
        f"an array of {shape_count} shapes by {landmark_count} distinct landmarks",
        "Check that all shapes use the same landmark labels",
    )
    return np.full((shape_count, landmark_count, d), np.nan)


def look_like_outlines(point_counts: Iterable[int]) -> bool:
    """Tell whether shapes with these numbers of points are outlines, and not landmarks of which a few are missing.

    They are taken for outlines if the numbers have three or more different values, and none is below
    `MIN_OUTLINE_POINTS`.
    """
    distinct_counts = set(point_counts)
    return len(distinct_counts) > 2 and min(distinct_counts) >= MIN_OUTLINE_POINTS


def take_table_rows(table: Table, rows: Sequence[int] | Indices) -> Table:
    """Return a table of covariates with only its cells at `rows`, in that order."""
    columns = {}
    for title, cells in table.items():
        columns[title] = [cells[row] for row in rows]
    return columns


def renumber_links(links: Links, new_positions: Mapping[int, int]) -> Links:
    """Return the `links` with each landmark's old position replaced by its new one.

    A link is dropped if either of its ends is not in `new_positions`.
    """
    new_links = []
    for start, end in links:
        if start in new_positions and end in new_positions:
            new_links.append((new_positions[start], new_positions[end]))
    return tuple(new_links)


def number_labels(count: int) -> list[str]:
    """Return the labels "1", "2" and so on, up to `count`."""
    return [str(number) for number in range(1, count + 1)]


def default_shape_names(count: int, stem: str) -> list[str]:
    """Return names for the `count` shapes of a file that gives none.

    A single shape takes the `stem` of the file's name. Several are numbered from 1, each with a `PositionalName`.
    """
    if count == 1:
        return [stem]
    return [PositionalName(number) for number in number_labels(count)]


def make_names_distinct(names: list[str], stem: str) -> list[str]:
    """Return the `names` of a file's shapes if all are given and distinct, and otherwise make them so.

    Each name then gets its position in front, as in "3:ape", with a warning, and an empty name becomes the one that
    `default_shape_names` gives. `stem` is that of the file's name.
    """
    if labels_if_distinct(names):
        return names
    if any(names):
        warn(f"the names in {stem} are not all given and distinct, so each starts with its position")

    new_names = []
    for position, name in zip(default_shape_names(len(names), stem), names, strict=True):
        if name:
            new_names.append(f"{position}:{name}")
        else:
            new_names.append(position)
    return new_names


def labels_if_distinct(labels: list[str]) -> list[str] | None:
    """Return the `labels` if they tell their items apart, or None if there are none, one is empty or one repeats."""
    if labels and all(labels) and not find_repeats(labels):
        return labels
    return None


def find_repeats(items: Iterable[str]) -> list[str]:
    """List, once each, the items that occur more than once, in the order in which they first occur."""
    return [item for item, count in Counter(items).items() if count > 1]


def natural_sort_key(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts text without regard to case, and numbers in it by value: `case9` before `case10`."""
    key = []
    for part in re.split(r"([0-9]+)", text.casefold()):
        if part.isdigit():
            digits = part.lstrip("0")
            key.append((len(digits), digits))  # Of two numbers, the one with fewer digits is the smaller.
        else:
            key.append((0, part))
    return key


def format_list(items: Iterable[object], max_shown: int = 5) -> str:
    """Join the first `max_shown` items with commas for a message, and count the rest, as in "a, b and 3 more"."""
    names = [str(item) for item in items]
    text = ", ".join(names[:max_shown])
    if len(names) > max_shown:
        text += f" and {len(names) - max_shown} more"
    return text
