"""Read arrays in .npy, .npz, MATLAB and HDF5 files. Nothing here loads a pickle."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ...errors import InputError
from ...notices import warn
from ..faults import damage_as_error
from ..hdf5 import reading_hdf5
from ..landmarks import Landmarks, ReadOptions, listing, shape_names
from ..memory import require_memory
from ..results.file import is_result, open_result

AXES = ("shape", "landmark", "coordinate")
SHAPES_LAST = ("landmark", "coordinate", "shape")  # As MATLAB and R have them
_MATLAB_NUMBERS = ("double", "single", "int", "uint")

is_hdf5 = h5py.is_hdf5


def _require_room(shape: tuple[int, ...]) -> None:
    require_memory(32.0 * math.prod(shape), f"an array of shape {shape}", "Save fewer shapes")


def read_npy(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    with damage_as_error("a .npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
    _require_room(array.shape)
    return from_array(array, stem, options)


def read_npz(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    shapes = {}
    with damage_as_error("a .npz file of numbers"), np.lib.npyio.NpzFile(path.open("rb"), own_fid=True) as file:
        assert file.zip
        for name in file.files:
            with file.zip.open(name + ".npy") as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(member)
            if dtype.kind in "fiu":
                shapes[name] = shape
        array = file[choose(shapes, options)]
    return from_array(array, stem, options)


def read_mat(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    from scipy.io import loadmat, whosmat

    with damage_as_error("a MATLAB file"):
        if is_hdf5(path):  # Version 7.3, which stores the axes in reverse.
            array = _dataset(path, options).T
        else:
            name = choose({x: shape for x, shape, kind in whosmat(path) if kind.startswith(_MATLAB_NUMBERS)}, options)
            array = loadmat(path, variable_names=[name])[name]
    return from_array(array, stem, options, matlab=True)


def read_hdf5(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    with damage_as_error("an HDF5 file"):
        if is_result(path) and not options.dataset:
            with open_result(path) as result:
                found = result.landmarks()
                as_read = options.unaligned and result.unaligned and not result.samples
                return replace(found, shapes=result.unaligned.read(), origins=result.origins) if as_read else found
        array = _dataset(path, options)
    return from_array(array, stem, options)


def _dataset(path: Path, options: ReadOptions) -> np.ndarray:
    shapes = {}

    def note(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu":
            shapes[name] = item.shape or ()

    with reading_hdf5(path) as file:
        if not options.dataset and any(_is_from_pandas(item) for item in file.values()):
            raise InputError(
                "it is a table that pandas saved, as DeepLabCut's are. Give the CSV that DeepLabCut writes beside it, "
                "or make one with pandas.read_hdf(...).to_csv(...)"
            )
        file.visititems(note)
        return file[choose(shapes, replace(options, dataset=(options.dataset or "").lstrip("/")))][()]


def _is_from_pandas(item: object) -> bool:
    return isinstance(item, h5py.Group) and ("pandas_type" in item.attrs or "_i_table" in item)


def choose(shapes: Mapping[str, tuple[int, ...]], options: ReadOptions) -> str:
    """Return the array that holds the landmarks."""
    fitting = [name for name, shape in shapes.items() if len(shape) in (2, 3) and {2, 3} & set(shape)]
    names = [name for name in fitting if len(shapes[name]) == 3] or fitting
    if options.dataset:
        names = [options.dataset] if options.dataset in shapes else []
    if len(names) != 1:
        held = listing((f"{name} {shape}" for name, shape in shapes.items()), 10) or "no array of numbers"
        raise InputError(f"it holds {held}. Name the one with the landmarks in data.dataset")
    _require_room(shapes[names[0]])
    return names[0]


def from_array(array: np.ndarray, stem: str, options: ReadOptions, matlab: bool = False) -> Landmarks:
    shape = array.shape
    if array.dtype.kind not in "fiu" or array.ndim not in (2, 3) or not array.size:
        raise InputError(f"it holds {array.dtype} of shape {shape}, not numbers of shape (shapes, N, d)")
    with np.errstate(all="ignore"):
        array = np.array(array, float)
    last = shape[-1] in (2, 3)
    middle = shape[-2] in (2, 3)
    if array.ndim == 2:
        array = (array if last else array.T)[None]
    elif options.axes:
        array = array.transpose([list(options.axes).index(axis) for axis in AXES])
    elif middle and not last:
        array = array.transpose(2, 0, 1)
        if not matlab:
            warn(f"{stem} {shape} is read as (N, d, shapes), as R has it. If it is not, set data.axes")
    if array.shape[2] not in (2, 3) or (matlab and len(shape) == 3 and last and middle and not options.axes):
        raise InputError(
            f"the axes of an array of shape {shape} are not clear. Name them in data.axes, such as "
            f"[{', '.join(SHAPES_LAST)}]; the coordinate axis has length 2 or 3"
        )
    return Landmarks(np.ascontiguousarray(array), shape_names(len(array), stem))
