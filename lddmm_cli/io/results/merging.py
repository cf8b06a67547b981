"""Join the datasets of the parts of a run, a block of rows at a time."""

from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

import h5py
import numpy as np

from ..origins import Origin
from .file import ResultFile
from .parts import reporting_damage

_BLOCK_BYTES = 2**24
_BLOCK_ROWS = 2**12  # HDF5 is slow to select very many scattered rows at once.


class Axis(Enum):
    """Say what the rows of a dataset are."""

    SHAPES = auto()
    UNITS = auto()  # What has a log-likelihood: a subject of a series, and else a shape
    PATHS = auto()  # The units that have paths, which are the first
    ASYMMETRIES = auto()


# Any dataset that is in none of these tables is the same in every part.
_AXES = {
    Axis.SHAPES: "data/* shapes covariates/* visits/* conditional_* atypicality/* expected/* registration/*",
    Axis.UNITS: "log_likelihood* ess bridges rung miss guide/* subjects",
    Axis.PATHS: "paths",
    Axis.ASYMMETRIES: "asymmetry/names asymmetry/differences",
}
_SHARED = "registration/part", "registration/labels"
_WRITTEN_ANEW = "inputs", "shard", "checks", "warnings", "trend", "variances"
_SUBJECT_NUMBERS = "data/subject", "visits/subject"
_TABLES = "data/covariates", "covariates"  # The order of their columns counts.
_WHERE_A_PART_HAS_NONE = {"data/photograph/pixel_size": Origin().pixel_size}  # Else NaN, or empty text


class Placement(NamedTuple):
    """Say where one part's rows go in the whole."""

    rows: dict[Axis, np.ndarray]  # Their places, in increasing order
    totals: dict[Axis, int]
    subjects: np.ndarray  # The number in the whole of each of the part's subjects


def add_part(whole: ResultFile, part: ResultFile, placement: Placement) -> None:
    """Copy a part's rows into the whole, and whatever else of it the whole still lacks."""
    _add_group(whole.file.hdf5, part.file.hdf5, part, placement)


def _add_group(target: h5py.Group, source: h5py.Group, part: ResultFile, placement: Placement) -> None:
    with reporting_damage(part.name):
        attributes = dict(source.attrs)
        items = {name: source[name] for name in source}
    for name in attributes.keys() - {*target.attrs, "command_line"}:
        target.attrs[name] = attributes[name]
    for name, item in items.items():
        path = item.name.removeprefix("/")
        if path in _WRITTEN_ANEW:
            continue
        if isinstance(item, h5py.Group):
            group = target[name] if name in target else target.create_group(name, track_order=path in _TABLES)
            _add_group(group, item, part, placement)
        elif axis := _axis_of(path, is_series=bool(part.clock)):
            if name not in target:
                _create(target, name, item, placement.totals[axis])
            _add_rows(target[name], item, placement.rows[axis], part, placement)
        elif name not in target:
            target.copy(item, name)


def _axis_of(path: str, is_series: bool) -> Axis | None:
    if path in _SHARED:
        return None
    if path == "times" and is_series:
        return Axis.PATHS
    return next((axis for axis, patterns in _AXES.items() if any(fnmatchcase(path, x) for x in patterns.split())), None)


def _create(target: h5py.Group, name: str, like: h5py.Dataset, total: int) -> None:
    fill = _WHERE_A_PART_HAS_NONE.get(like.name.removeprefix("/"), np.nan) if like.dtype.kind == "f" else None
    target.create_dataset(name, (total, *like.shape[1:]), like.dtype, fillvalue=fill)


def _add_rows(
    target: h5py.Dataset, source: h5py.Dataset, places: np.ndarray, part: ResultFile, placement: Placement
) -> None:
    if not source.size:
        return
    rows_in_a_block = int(np.clip(_BLOCK_BYTES * len(source) // source.nbytes, 1, _BLOCK_ROWS))
    for start in range(0, len(places), rows_in_a_block):
        block = slice(start, start + rows_in_a_block)
        with reporting_damage(part.name):
            values = source[block]
        if source.name.removeprefix("/") in _SUBJECT_NUMBERS:
            values = placement.subjects[values]
        target[_selection(places[block])] = values


def _selection(places: np.ndarray) -> slice | np.ndarray:
    """Return a slice if the places follow one another, since that is much quicker to write."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places
