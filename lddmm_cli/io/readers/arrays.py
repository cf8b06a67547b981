"""Read landmarks that are stored as an array, in .npy, .npz, MATLAB and HDF5 files.

A file may hold several arrays, which are called datasets here whatever the format. Their shapes are read first, so that
only the one with the landmarks is loaded, and only if it fits in memory. Nothing here loads a pickle.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO

import h5py
import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array
from ...errors import InputError
from ...notices import warn
from ..faults import damage_as_error
from ..hdf5 import open_hdf5
from ..landmarks import Landmarks, ReadOptions, default_shape_names, format_list
from ..memory import require_memory
from ..results.file import is_result, open_result

AXES = ("shape", "landmark", "coordinate")  # The order of the axes in `Landmarks`, in the words of `data.axes`
SHAPES_LAST_AXES = ("landmark", "coordinate", "shape")  # The order that MATLAB and R use

_NUMERIC_KINDS = "fiu"  # NumPy's codes for floats, integers and unsigned integers
_MATLAB_NUMERIC_CLASSES = ("double", "single", "int", "uint")  # How their names start, as in `uint16`

# The memory to allow for each value that is read: four float64 copies. A rough bound, not measured.
_BYTES_PER_VALUE = 32.0

is_hdf5 = h5py.is_hdf5


def read_npy(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read the array in a .npy file as shapes. The `stem` names a shape that is alone."""
    with damage_as_error("a .npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
    _require_memory_for(array.shape)
    return landmarks_from_array(array, stem, options)


def read_npz(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read shapes from a .npz file: from the array that `data.dataset` names, or the only one that could hold them."""
    dataset_shapes = {}
    with (
        damage_as_error("a .npz file of numbers"),
        np.lib.npyio.NpzFile(path.open("rb"), own_fid=True) as archive,
    ):
        assert archive.zip
        for name in archive.files:
            with archive.zip.open(name + ".npy") as member:
                shape, dtype = _read_npy_header(member)
            if dtype.kind in _NUMERIC_KINDS:
                dataset_shapes[name] = shape

        array = archive[choose_dataset(dataset_shapes, options)]
    return landmarks_from_array(array, stem, options)


def _read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type of the array in an open .npy file, without reading its values."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def read_mat(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read shapes from a MATLAB file: from the array that `data.dataset` names, or the only one that could hold them.

    The array is expected to be `(N, d, n)`, with the shapes last.
    """
    from scipy.io import loadmat, whosmat

    with damage_as_error("a MATLAB file"):
        if is_hdf5(path):  # Version 7.3, which stores the axes in reverse
            array = _read_hdf5_dataset(path, options).T
        else:
            dataset_shapes = {}
            for name, shape, matlab_class in whosmat(path):
                if matlab_class.startswith(_MATLAB_NUMERIC_CLASSES):
                    dataset_shapes[name] = shape

            dataset = choose_dataset(dataset_shapes, options)
            array = loadmat(path, variable_names=[dataset])[dataset]
    return landmarks_from_array(array, stem, options, is_matlab=True)


def read_hdf5(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read shapes from an HDF5 file.

    They come from the dataset that `data.dataset` names. Without that key, a result of slddmm gives its own shapes, and
    any other file gives the only dataset that could hold landmarks.
    """
    with damage_as_error("an HDF5 file"):
        if is_result(path) and not options.dataset:
            return _read_result(path, options)
        array = _read_hdf5_dataset(path, options)
    return landmarks_from_array(array, stem, options)


def _read_result(path: Path, options: ReadOptions) -> Landmarks:
    """Read the shapes of a result. With `data.unaligned`, observed shapes are as they were before alignment."""
    with open_result(path) as result:
        landmarks = result.read_landmarks()
        if options.unaligned and result.unaligned and not result.samples:
            return replace(landmarks, shapes=result.unaligned.read(), origins=result.origins)
        return landmarks


def _read_hdf5_dataset(path: Path, options: ReadOptions) -> NDArray[np.generic]:
    """Return the values of the dataset that holds the landmarks, with its axes as they are stored."""
    dataset_shapes = {}

    def record_shape(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in _NUMERIC_KINDS:
            dataset_shapes[name] = item.shape or ()  # An empty dataset's shape is None.

    with open_hdf5(path) as file:
        if not options.dataset and any(_is_from_pandas(item) for item in file.values()):
            raise InputError(
                "it is a table that pandas saved, as DeepLabCut's are. Give the CSV that DeepLabCut writes beside it, "
                "or make one with pandas.read_hdf(...).to_csv(...)"
            )
        file.visititems(record_shape)

        if options.dataset:  # The names that h5py visits have no leading slash.
            options = replace(options, dataset=options.dataset.lstrip("/"))
        dataset = choose_dataset(dataset_shapes, options)
        return file[dataset][()]


def _is_from_pandas(item: object) -> bool:
    if not isinstance(item, h5py.Group):
        return False
    return "pandas_type" in item.attrs or "_i_table" in item


def choose_dataset(dataset_shapes: Mapping[str, tuple[int, ...]], options: ReadOptions) -> str:
    """Return the name of the array that holds the landmarks, given the shape of each array in a file by its name.

    That is `data.dataset` if it is set. Otherwise it is the only array with three axes, or failing that with two, that
    has an axis of length 2 or 3. Raise `InputError` if there is not just one, or if it would not fit in memory.
    """
    if options.dataset:
        candidates = [name for name in dataset_shapes if name == options.dataset]
    else:
        candidates = _likely_datasets(dataset_shapes)

    if len(candidates) != 1:
        descriptions = [f"{name} {shape}" for name, shape in dataset_shapes.items()]
        contents = format_list(descriptions, 10) or "no array of numbers"
        raise InputError(f"it holds {contents}. Name the one with the landmarks in data.dataset")

    dataset = candidates[0]
    _require_memory_for(dataset_shapes[dataset])
    return dataset


def _likely_datasets(dataset_shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Return the names of the arrays that could be a stack of shapes; or, if there are none, a single shape."""
    stacks = []
    matrices = []
    for name, shape in dataset_shapes.items():
        has_coordinate_axis = 2 in shape or 3 in shape
        if has_coordinate_axis and len(shape) == 3:
            stacks.append(name)
        elif has_coordinate_axis and len(shape) == 2:
            matrices.append(name)
    return stacks or matrices


def _require_memory_for(shape: tuple[int, ...]) -> None:
    require_memory(_BYTES_PER_VALUE * math.prod(shape), f"an array of shape {shape}", "Save fewer shapes")


def landmarks_from_array(
    array: NDArray[np.generic], stem: str, options: ReadOptions, *, is_matlab: bool = False
) -> Landmarks:
    """Return an array of numbers as `Landmarks`, whose shapes are a copy of it in floats, `(n, N, d)`.

    Parameters
    ----------
    array
        One shape, as `(N, d)` or `(d, N)`, or a stack of shapes. A stack's axes are in the order of `data.axes`.
        Without that key it is `(n, N, d)`, or `(N, d, n)` if only its middle axis can be the coordinates.
    stem
        The name of the shape if there is only one, and of the array in a warning. Several shapes are numbered.
    options
        The keys for reading, of which only `axes` is used.
    is_matlab
        Whether the array is MATLAB's, where `(N, d, n)` is the custom. That order then gets no warning, and a stack
        that fits both orders is refused.
    """
    stored_shape = array.shape
    if array.dtype.kind not in _NUMERIC_KINDS or array.ndim not in (2, 3) or not array.size:
        raise InputError(f"it holds {array.dtype} of shape {stored_shape}, not numbers of shape (shapes, N, d)")

    with np.errstate(all="ignore"):
        shapes: Array = np.array(array, float)

    last_could_be_d = stored_shape[-1] in (2, 3)
    middle_could_be_d = stored_shape[-2] in (2, 3)
    is_ambiguous = False
    if shapes.ndim == 2:
        if not last_could_be_d:
            shapes = shapes.T
        shapes = shapes[None]
    elif options.axes:
        stored_axes = list(options.axes)
        shapes = shapes.transpose([stored_axes.index(axis) for axis in AXES])
    elif middle_could_be_d and last_could_be_d:
        is_ambiguous = is_matlab
    elif middle_could_be_d:
        shapes = shapes.transpose(2, 0, 1)
        if not is_matlab:
            warn(f"{stem} {stored_shape} is read as (N, d, shapes), as R has it. If it is not, set data.axes")

    if is_ambiguous or shapes.shape[2] not in (2, 3):
        raise InputError(
            f"the axes of an array of shape {stored_shape} are not clear. Name them in data.axes, such as "
            f"[{', '.join(SHAPES_LAST_AXES)}]; the coordinate axis has length 2 or 3"
        )
    return Landmarks(np.ascontiguousarray(shapes), default_shape_names(len(shapes), stem))
