"""Read landmark files of every known format into one `Landmarks`.

Reading has four steps, which is also the order in which to read the modules:

1. `files` expands folders and globs into a list of files. `subject_folders` searches the folders of subjects, and
   `path_names` names specimens by their paths.
2. `formats` chooses a reader for each file, by its ending or by its first lines. Most formats have a module of their
   own, such as `tps` or `slicer`. Text tables (`delimited`), workbooks (`excel`) and R's data frames (`r`) are only cut
   into cells there, and the `tables` package works out what the cells mean.
3. `combine` joins the files' shapes into one set, and matches their landmarks by label.
4. `tidy` makes the checks that all shapes must pass.

The readers share `io.text` (encodings), `numerals` (numbers), `gaps` (numbers that mark a missing landmark),
`curves` and `xml`. Two modules read other files that a config may name: `covariates` and `links`. `foreign` names
the formats that cannot be read, such as DICOM.

Every format's reader takes the file's text or path, its `stem` and the `ReadOptions`. The stem is the file's name
without its ending. It names the shape of a file that has only one, and stands for the file in warnings. A reader's
errors call the file "it", since this module puts the path before them.

Throughout, n is the number of shapes, N that of landmarks and d the dimension. docs/reference/files.md describes the
formats.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from ...shapes.topology import LandmarkGroups, Topology
from ..faults import damage_as_error, unreadable_file_error
from ..landmarks import Landmarks, NoCorrespondenceError, NoLandmarksError, ReadOptions, find_repeats, format_list
from ..memory import read_whole_file
from ..objects.meshes import read_mesh
from ..origins import Origin
from ..text import NotTextError, decode_text
from . import arrays
from .combine import combine
from .curves import declare_outlines
from .files import find_files, landmark_file_stem, surface_kind, surface_name
from .foreign import describe_foreign_format
from .formats import FORMAT_BY_ENDING, HDF5, KNOWN_FORMATS_SENTENCE, TABLE, Format, recognise_format
from .gaps import blank_marked_points
from .tables.body import NoTableError
from .tidy import check_and_clean, drop_empty_shapes


def read_landmarks(paths: str | Path | Sequence[str | Path], options: ReadOptions | None = None) -> Landmarks:
    r"""Read the landmarks in a file, a folder or a glob, or in a list of them.

    The format of each file is told from its ending and its content. Nothing is aligned. A shape that has no landmarks
    at all is left out, with a warning.

    Parameters
    ----------
    paths : str, Path, or a list of them
        Files, folders or globs. The files of a folder or a glob are read in natural order, so `case9` comes before
        `case10`. docs/reference/files.md lists the formats.
    options : ReadOptions, optional
        How to read a file that is ambiguous. Its fields include the keys for reading under `data` in a config, such as
        `delimiter`, `columns` and `missing`. By default, everything is told from the files.

    Returns
    -------
    Landmarks
        The n shapes, each with N landmarks in d = 2 or 3 dimensions. The main attributes are:

        - `shapes`: the coordinates, as an array `(n, N, d)` with NaN where a landmark is missing.
        - `names`: the name of each shape.
        - `labels`: the label of each landmark, or None if only their order identifies the landmarks.
        - `links`: the pairs of landmarks, counted from 0, that the files' wireframe joins.
        - `covariates`: the files' other columns by title, each with one cell of text for each shape.

    Raises
    ------
    InputError
        If a file is absent, damaged or ambiguous, or if the shapes do not have the same landmarks.

    Examples
    --------
    Write a table of two triangles, of which the second lacks a landmark, and read it:

    >>> lines = [
    ...     "shape,landmark,x,y,sex",
    ...     "vole1,nose,1.0,4.0,f",
    ...     "vole1,eye,3.0,5.5,f",
    ...     "vole1,ear,6.0,4.5,f",
    ...     "vole2,nose,1.2,3.9,m",
    ...     "vole2,eye,NA,NA,m",
    ...     "vole2,ear,6.3,4.4,m",
    ... ]
    >>> _ = Path("voles.csv").write_text("\n".join(lines))
    >>> voles = api.read_landmarks("voles.csv")
    >>> voles.shapes.shape
    (2, 3, 2)
    >>> voles.names
    ['vole1', 'vole2']
    >>> voles.labels
    ['nose', 'eye', 'ear']
    >>> voles.shapes[1]
    array([[1.2, 3.9],
           [nan, nan],
           [6.3, 4.4]])
    >>> voles.covariates
    {'sex': ['f', 'm']}
    """
    if isinstance(paths, str | Path):
        paths = [paths]
    if options is None:
        options = ReadOptions()

    return drop_empty_shapes(read_including_empty(paths, options))


def read_including_empty(paths: Sequence[str | Path], options: ReadOptions) -> Landmarks:
    """Read a list of files, folders and globs as one set of shapes, keeping those that have no landmarks.

    Such a shape is all NaN. It is kept so that the shapes' positions count as they do in the files.
    """
    files = find_files(paths, options)
    parts = _read_files(files, paths, options)

    if find_repeats(name for part in parts for name in part.names):
        parts = _prefix_names_with_files(parts, files)

    try:
        return check_and_clean(combine(parts, options), options)
    except NoCorrespondenceError as error:
        raise NoCorrespondenceError(f"{format_list(paths, 2)}: {error}") from None
    except InputError as error:
        raise InputError(f"{format_list(paths, 2)}: {error}") from None


def as_landmarks(shapes: Landmarks | ArrayLike, options: ReadOptions) -> Landmarks:
    """Return shapes that are in memory already as `Landmarks`, after the checks that a file's shapes would get.

    `shapes` is an array `(n, N, d)`, in which a masked value is a missing one, or `Landmarks`, which keep their names,
    labels and all else.
    """
    try:
        if isinstance(shapes, Landmarks):
            array = _fill_masked_with_nan(shapes.shapes)
            converted = arrays.landmarks_from_array(array, "the array", replace(options, axes=arrays.AXES))
            landmarks = replace(shapes, shapes=converted.shapes)
        else:
            array = _fill_masked_with_nan(shapes)
            landmarks = arrays.landmarks_from_array(array, "the array", options)
        return check_and_clean(landmarks, options)
    except InputError as error:
        raise InputError(f"shapes: {error}") from None


def _fill_masked_with_nan(shapes: ArrayLike) -> NDArray[np.generic]:
    """Return the shapes as a plain array, with NaN for any masked entries."""
    with damage_as_error("an array of numbers (shapes, N, d)"):
        masked: np.ma.MaskedArray = np.ma.asarray(shapes)
        if np.ma.is_masked(masked):
            return np.where(masked.mask, np.nan, masked.data)
        return masked.data


def _read_files(files: list[Path], paths: Sequence[str | Path], options: ReadOptions) -> list[Landmarks]:
    """Return the shapes of each of the `files`. Errors name the file, or the `paths` that were expanded to them."""
    parts = []
    for file in files:
        try:
            part = _read_file(file, options)
            part = replace(part, shapes=blank_marked_points(part.shapes, options.missing))
            parts.append(_record_file(part, file))
            _require_same_faces(parts[0], part, options)
        except NoCorrespondenceError as error:
            raise NoCorrespondenceError(f"{format_list(paths, 2)}: {error}") from None
        except InputError as error:
            is_skipped_specimen = isinstance(error, NoLandmarksError) and len(files) > 1
            if not is_skipped_specimen:
                raise _error_in_file(error, file, paths) from None
            parts.append(_empty_shape(file))
        except OSError as error:
            raise unreadable_file_error(file, error) from None
    return parts


def _record_file(part: Landmarks, file: Path) -> Landmarks:
    """Return the shapes with the `file` entered in the origin of each."""
    origins = {name: part.origin(name)._replace(file=str(file)) for name in part.names}
    return replace(part, origins=origins)


def _empty_shape(file: Path) -> Landmarks:
    """Return one shape with no landmarks, which holds the place of a specimen whose file is empty."""
    name = landmark_file_stem(file)
    return Landmarks(np.empty((1, 0, 2)), [name], origins={name: Origin(str(file))})


def _error_in_file(error: InputError, file: Path, paths: Sequence[str | Path]) -> InputError:
    """Return the error with the file's path before it, and with advice if one of the `paths` is the file's folder."""
    message = f"{file}: {error}"
    if file.parent in map(Path, paths):
        message += ". To read only some of a folder's files, give a glob"
    return InputError(message)


def _read_file(path: Path, options: ReadOptions) -> Landmarks:
    """Read one file, with the reader that its ending or its content calls for."""
    foreign_format = describe_foreign_format(path)
    if foreign_format:
        raise InputError(f"it {foreign_format}")

    file_format = FORMAT_BY_ENDING.get(path.suffix.lower())

    if file_format is None:
        kind = surface_kind(path)
        if kind == "image":
            raise NoCorrespondenceError(f"{path.name} is an image or a label map, which has no landmarks")
        if kind == "mesh":
            return _read_mesh_vertices(path, options)
        if path.is_file() and arrays.is_hdf5(path):
            file_format = HDF5

    if file_format and file_format.is_binary:
        return file_format.read(path, landmark_file_stem(path), options)
    return _read_text_file(path, file_format, options)


def _read_text_file(path: Path, file_format: Format | None, options: ReadOptions) -> Landmarks:
    """Read a text file in the format that its first lines show, else in its ending's `file_format`, else as a table."""
    raw = read_whole_file(path, "reading it", "Save the shapes as .npy or HDF5")
    try:
        text = decode_text(raw, path, options.encoding, remedy="set data.encoding")
        file_format = recognise_format(text) or file_format
        if file_format is None:
            return TABLE.read(text, landmark_file_stem(path), options)
        return file_format.read(text, landmark_file_stem(path), options)
    except (NoTableError, NotTextError) as error:
        if file_format:
            raise InputError(f"{error}. Or is it in a format of its own? {KNOWN_FORMATS_SENTENCE}") from None
        ending = path.suffix or "of a file with no ending"
        raise InputError(f"the format {ending} is unknown. {KNOWN_FORMATS_SENTENCE}. As a table: {error}") from None


def _read_mesh_vertices(path: Path, options: ReadOptions) -> Landmarks:
    """Read a mesh as one shape, whose landmarks are its vertices, and whose outlines are curves."""
    mesh = read_mesh(path)
    faces = tuple(tuple(face) for face in mesh.faces.tolist())
    landmarks = Landmarks(
        mesh.points[None],
        [surface_name(path)],
        coordinate_system=mesh.system,
        topology=Topology(faces=faces),
    )
    return declare_outlines(landmarks, mesh.lines, options)


def _require_same_faces(first: Landmarks, later: Landmarks, options: ReadOptions) -> None:
    """Refuse two meshes whose faces differ, unless `data.match` is `position`.

    Meshes that are one template deformed have its faces. Equally many vertices prove nothing.
    """
    first_faces = first.topology.faces
    later_faces = later.topology.faces
    if not first_faces or not later_faces:
        return
    if first_faces == later_faces or options.match == "position":
        return

    if _unordered_faces(first_faces) != _unordered_faces(later_faces):
        raise NoCorrespondenceError(
            f"the meshes {first.names[0]} and {later.names[0]} have different faces, so their vertices cannot be "
            "taken to correspond. If you know that they do, set data.match: position"
        )


def _unordered_faces(faces: LandmarkGroups) -> frozenset[frozenset[int]]:
    """Return the faces as a set of sets of landmarks, so that neither their order nor their corners' order counts."""
    return frozenset(frozenset(face) for face in faces)


def _prefix_names_with_files(parts: list[Landmarks], files: list[Path]) -> list[Landmarks]:
    """Put its file's name before each shape's, and the folder's too if the files' names repeat.

    A shape that is alone in its file is named by that prefix only.
    """
    prefixes = [file.name for file in files]
    if find_repeats(prefixes):
        prefixes = [f"{file.parent.name}/{file.name}" for file in files]

    prefixed_parts = []
    for part, prefix in zip(parts, prefixes, strict=True):
        if len(part.names) == 1:
            prefixed_parts.append(part.with_names([prefix]))
        else:
            names = [f"{prefix}:{name}" for name in part.names]
            prefixed_parts.append(part.with_names(names))
    return prefixed_parts
