"""Define the types of the config's values that are more than a word or a number, such as a file with its options.

The fields' names are config keys. The rest of the package takes these types from `schema`, with the sections.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.arrays import Array
from ..io.landmarks import ReadOptions

Choice = tuple[str | int, ...]  # Some shapes or landmarks: by name, by pattern, or by position counted from 1
Selection = Mapping[str, tuple[str, ...]]  # For each column's title, the values that are wanted of it
Labels = tuple[int | str, ...]  # The labels that are joined into one part of a specimen, by number or by name
ChosenParts = tuple[Labels, ...] | dict[str, Labels]  # The labels of each part, which a mapping also gives a name

ANY_LABEL = "any"  # The choice of labels that joins all but the background into one part


@dataclass(frozen=True)
class FileSpec(ReadOptions):
    """Name some files, together with the options for reading them."""

    path: tuple[str, ...] = ()


@dataclass(frozen=True)
class CovariateFile(FileSpec):
    """Name a table of covariates, together with the options for reading it and for joining it to the shapes."""

    # The title of the column that has the shapes' names, or the titles of those that make the names together.
    # None leaves it to be found.
    column: str | tuple[str, ...] | None = None


@dataclass(frozen=True)
class TimeSpec:
    """Hold data.time: the covariate that makes each subject a series, and how to read it."""

    column: str = ""  # The title of the covariate
    log: bool | None = None  # Whether time runs evenly in its logarithm
    since: str | None = None  # Whether it counts from each subject's "first" visit or a "common" start. None is auto.
    format: str | None = None  # Of dates, for strptime


@dataclass(frozen=True)
class Lattice:
    """Place the centres of an Eulerian layer: either on some of the landmarks, or on a regular grid."""

    every: int | None = None  # With k, there is a centre on every k-th landmark.
    grid: tuple[int, ...] | None = None  # The number of centres along each axis
    bounds: Array | None = None  # (d, 2): the grid's low and high end on each axis


PointsSpec = str | FileSpec | Array  # A word such as "auto", a file, or the numbers themselves
