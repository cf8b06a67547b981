"""Join the datasets of the parts of a run, a block of rows at a time.

A *part* is the result of one shard, and the *whole* is the merged result. A dataset either has rows that differ from
part to part, which go to their places in the whole, or is the same in every part and is copied once.
"""

from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

import h5py
import numpy as np

from ...core.arrays import Indices
from ..lookup import REGISTRATION_TITLE
from ..origins import Origin
from .file import ResultFile
from .marks import GOOD_MATCH
from .parts import report_damage

# The most bytes that are copied at once, unless one row is larger. A round number, not tuned.
_BLOCK_BYTES = 2**24
# The most rows that are copied at once, since HDF5 is slow to select very many scattered rows. A round number.
_BLOCK_ROWS = 2**12


class Axis(Enum):
    """What each row of a dataset stands for."""

    SHAPES = auto()  # A shape, which in a series is a visit
    UNITS = auto()  # What has a log-likelihood: a subject of a series, and else a shape
    PATHS = auto()  # The units that have paths, which are the first
    ASYMMETRIES = auto()  # The specimens that have an asymmetry


# The datasets that have a row for each item of an axis, as glob patterns between spaces. Any dataset that is in none of
# these tables is the same in every part.
_PATTERNS_BY_AXIS = {
    Axis.SHAPES: "data/* shapes covariates/* visits/* conditional_* atypicality/* expected/* registration/*",
    Axis.UNITS: "log_likelihood* ess bridges rung miss guide/* subjects",
    Axis.PATHS: "paths",
    Axis.ASYMMETRIES: "asymmetry/names asymmetry/differences",
}
# These fit a pattern above, but are the same in every part.
_SHARED_PATHS = ("registration/part", "registration/labels")
# These are not copied, since `merge` writes them anew or leaves them out.
_SKIPPED_PATHS = ("inputs", "shard", "checks", "warnings", "trend", "variances")
# These hold subjects' numbers, which differ between a part and the whole.
_SUBJECT_NUMBER_PATHS = ("data/subject", "visits/subject")
# These groups are tables, so the order of their datasets counts.
_TABLE_PATHS = ("data/covariates", "covariates")
# The value in the rows of a part that lacks the dataset. Other real numbers are NaN there, and text is empty.
_FILL_VALUES = {"data/photograph/pixel_size": Origin().pixel_size, f"data/covariates/{REGISTRATION_TITLE}": GOOD_MATCH}


class Placement(NamedTuple):
    """Where one part's rows go in the whole."""

    rows: dict[Axis, Indices]  # For each axis, the places of the part's rows, in increasing order
    totals: dict[Axis, int]  # For each axis, the number of rows in the whole
    subjects: Indices  # The number in the whole of each of the part's subjects


def add_part(whole: ResultFile, part: ResultFile, placement: Placement) -> None:
    """Copy a part's rows to their `placement` in the `whole`, and whatever else of the part the whole still lacks."""
    _add_group(whole.file.hdf5, part.file.hdf5, part, placement)


def _add_group(target: h5py.Group, source: h5py.Group, part: ResultFile, placement: Placement) -> None:
    """Add the attributes, datasets and subgroups of a part's group `source` to the same group of the whole."""
    with report_damage(part.name):
        attributes = dict(source.attrs)
        items = {name: source[name] for name in source}

    # The whole has a command line of its own.
    new_attributes = attributes.keys() - {*target.attrs, "command_line"}
    for name in new_attributes:
        target.attrs[name] = attributes[name]

    for name, item in items.items():
        path = _path_of(item)
        if path in _SKIPPED_PATHS:
            continue
        if isinstance(item, h5py.Group):
            if name not in target:
                target.create_group(name, track_order=path in _TABLE_PATHS)
            _add_group(target[name], item, part, placement)
            continue

        axis = _axis_of(path, is_series=bool(part.clock))
        if axis is not None:
            if name not in target:
                _create_whole_dataset(target, name, like=item, row_count=placement.totals[axis])
            _add_rows(target[name], item, placement.rows[axis], part_name=part.name, subjects=placement.subjects)
        elif name not in target:
            target.copy(item, name)


def _path_of(item: h5py.HLObject) -> str:
    """Return an HDF5 item's path within its file, without the leading slash."""
    return item.name.removeprefix("/")


def _axis_of(path: str, *, is_series: bool) -> Axis | None:
    """Return what the rows of the dataset at `path` stand for, or None if it is the same in every part."""
    if path in _SHARED_PATHS:
        return None
    if path == "times" and is_series:  # Each subject's paths have their own times.
        return Axis.PATHS
    for axis, patterns in _PATTERNS_BY_AXIS.items():
        if any(fnmatchcase(path, pattern) for pattern in patterns.split()):
            return axis
    return None


def _create_whole_dataset(group: h5py.Group, name: str, *, like: h5py.Dataset, row_count: int) -> None:
    """Create a dataset that is `like` a part's, but has room for the rows of all the parts."""
    usual_fill_value = np.nan if like.dtype.kind == "f" else None
    fill_value = _FILL_VALUES.get(_path_of(like), usual_fill_value)
    group.create_dataset(name, shape=(row_count, *like.shape[1:]), dtype=like.dtype, fillvalue=fill_value)


def _add_rows(
    target: h5py.Dataset, source: h5py.Dataset, places: Indices, *, part_name: str, subjects: Indices
) -> None:
    """Copy the rows of a part's dataset `source` to these `places` in the whole's `target`, a block at a time.

    If the dataset holds subjects' numbers, each is replaced by its number in the whole, which `subjects` gives.
    """
    if source.size == 0:
        return
    rows_that_fit = _BLOCK_BYTES * len(source) // source.nbytes
    rows_per_block = int(np.clip(rows_that_fit, 1, _BLOCK_ROWS))
    holds_subjects = _path_of(source) in _SUBJECT_NUMBER_PATHS

    for start in range(0, len(places), rows_per_block):
        block = slice(start, start + rows_per_block)
        with report_damage(part_name):
            values = source[block]
        if holds_subjects:
            values = subjects[values]
        target[_as_slice_if_consecutive(places[block])] = values


def _as_slice_if_consecutive(places: Indices) -> slice | Indices:
    """Return increasing `places` as a slice if they have no gap, since that is much quicker to write."""
    first = places[0]
    last = places[-1]
    if last - first < len(places):
        return slice(first, last + 1)
    return places
