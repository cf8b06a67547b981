"""Expand the folders and globs in a config into the files that hold specimens.

A study's folder often holds more than its specimens: covariates, notes, textures, or the same shapes in a second
format. This module decides which files are meant. A "surface" here is a mesh or an image, as opposed to a landmark
file. A "side table" is a table that describes the specimens or holds notes, and has no landmarks.
"""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from ...errors import InputError
from ...notices import mute_notices, note, warn
from ..landmarks import ReadOptions, find_repeats, format_list, natural_sort_key
from ..objects.files import file_ending
from ..objects.images import IMAGE_CLASSES, Picture
from ..objects.meshes import MESH_CLASSES, FreeSurfer
from ..receipts import read_receipt
from ..text import decode_text
from . import excel
from .arrays import is_hdf5
from .foreign import refuse_foreign_formats
from .formats import EXCEL, FORMAT_BY_ENDING, KNOWN_FORMATS_SENTENCE, TABLE, Rank, recognise_format
from .path_names import name_by_paths, split_words
from .subject_folders import drop_average_subjects, find_in_subject_folders
from .tables.body import NoTableError

# Takes a folder and the files in it, and returns those to be read.
_FolderChooser = Callable[[Path, list[Path]], list[Path]]

# How much of a table is read to tell whether it is a side table. A round number, not tuned.
_PREVIEW_BYTES = 2**16

# About how many of a folder's files have their names looked for in a table. A round number, not tuned.
_SAMPLED_FILE_COUNT = 8

# With this many pictures to each mesh, or more, the pictures are the specimens, and no textures. A judgement.
_IMAGES_PER_MESH = 4

# The name of a mask that is its image's name and a further word
_MASK_OF_IMAGE = re.compile(r"(.+?)[_.-](cp_masks|masks?|seg|segmentation|labels?|gt)", re.IGNORECASE)

# With more surfaces than this to each possible landmark file, the surfaces may be the specimens. Also a judgement.
_SURFACES_PER_LANDMARK_FILE = 2


def find_files(paths: Sequence[str | Path], options: ReadOptions) -> list[Path]:
    """Return the files from which to read landmarks, for a list of files, folders and globs.

    The files of each path are in natural order. A folder gives only those that hold specimens, and a warning says what
    is passed over. Neither a folder nor a glob gives `options.auxiliary_files` or slddmm's own outputs, unless nothing
    else is there. A path that gives no file, or a file that is listed twice, is refused.
    """
    excluded = {Path(file).resolve() for file in options.auxiliary_files}
    return _expand_paths(paths, excluded, partial(_choose_landmark_files, options=options))


def find_surfaces(paths: Sequence[str | Path]) -> list[Path]:
    """Return the meshes and images that a list of files, folders and globs names, each path's in natural order.

    A folder may hold the files themselves, or a folder for each subject. The list is empty if the paths name landmark
    files alone.
    """
    files = _expand_paths(paths, excluded=set(), choose_in_folder=_choose_surfaces)
    refuse_foreign_formats(files)
    surfaces = drop_average_subjects([file for file in files if surface_kind(file)])
    kept = set(_keep_one_file_of_each_specimen(surfaces, by_loose_names=False))
    return [file for file in surfaces if file in kept]


def surface_kind(path: Path) -> str | None:
    """Return "mesh" or "image" if the file is one, by its ending or else by its first bytes; and otherwise None."""
    ending = file_ending(path)
    if ending in IMAGE_CLASSES:
        return "image"
    if ending in MESH_CLASSES:
        return "mesh"
    if path.suffix.lower() in FORMAT_BY_ENDING:
        return None

    with suppress(OSError):
        if path.is_file() and FreeSurfer.is_surface_file(path):
            return "mesh"
    return None


def surface_name(path: Path) -> str:
    """Return the name of the specimen in a mesh or an image: the file's name without its ending.

    FreeSurfer's files, such as `lh.pial`, have no ending to take off.
    """
    ending = file_ending(path)
    if ending in IMAGE_CLASSES or ending in MESH_CLASSES:
        return path.name[: -len(ending)]
    return path.name


def surface_names(files: Sequence[Path]) -> list[str]:
    """Return a distinct name for the specimen in each mesh or image.

    That is the file's name without its ending or, if any of those repeat, whatever tells the paths apart. Files that
    differ only in their endings are refused.
    """
    bare_paths = [file.with_name(surface_name(file)) for file in files]
    clashing_paths = find_repeats(map(os.path.abspath, bare_paths))
    if clashing_paths:
        names = format_list(dict.fromkeys(Path(path).name for path in clashing_paths))
        raise InputError(f"more than one file is named {names}. Choose one format with a glob, such as *.ply")
    return name_by_paths(bare_paths)


def landmark_file_stem(path: Path) -> str:
    """Return a landmark file's name without its ending. Slicer's `.mrk.json` counts as one ending."""
    if path.stem.lower().endswith(".mrk"):
        return path.stem[: -len(".mrk")]
    return path.stem


def _expand_paths(paths: Sequence[str | Path], excluded: set[Path], choose_in_folder: _FolderChooser) -> list[Path]:
    """Return the files of each path in natural order. Folders and globs do not give the `excluded` ones."""
    files: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            candidates = _drop_non_specimens(_list_folder(path), excluded)
            matches = choose_in_folder(path, candidates)
        elif path.exists():
            matches = [path]
        else:
            matches = _drop_non_specimens(_match_glob(path), excluded)

        matches = [match for match in matches if not match.is_dir()]
        if not matches:
            raise InputError(f"{path} does not exist. Paths in a config are relative to that config")
        files += sorted(matches, key=lambda file: (natural_sort_key(str(file)), str(file)))

    repeated_files = find_repeats(str(file.resolve()) for file in files)
    if repeated_files:
        raise InputError(f"{repeated_files[0]} is listed twice")
    return files


def _list_folder(folder: Path) -> list[Path]:
    """Return a folder's files, but for hidden ones and the lock files of office programs, which start with a tilde."""
    return [entry for entry in folder.iterdir() if not entry.name.startswith((".", "~")) and not entry.is_dir()]


def _match_glob(path: Path) -> list[Path]:
    """Return the absolute paths that match a glob.

    Only the part of the path that does not exist is a pattern, since a real folder may have brackets in its name.
    """
    absolute_path = path.absolute()
    for root in absolute_path.parents:
        if root.is_dir():
            pattern = str(absolute_path.relative_to(root))
            return [root / match for match in glob.glob(pattern, root_dir=root, recursive=True)]
    return []


def _drop_non_specimens(files: list[Path], excluded: set[Path]) -> list[Path]:
    """Leave out the `excluded` files and then slddmm's own outputs, each unless they are all that is left."""
    return _drop_own_outputs(_drop_excluded(files, excluded))


def _drop_excluded(files: list[Path], excluded: set[Path]) -> list[Path]:
    """Leave out the `excluded` files, unless they are all there is: one of them may hold the landmarks too."""
    if not excluded:
        return files
    remaining_files = [file for file in files if file.resolve() not in excluded]
    return remaining_files or files


def _drop_own_outputs(files: list[Path]) -> list[Path]:
    """Leave out what slddmm made from a folder or a glob and wrote into it, unless that is all there is."""
    outputs = set()
    for file in files:
        receipt = read_receipt(file)
        if receipt and receipt.is_among_inputs:
            outputs.add(file)

    if not outputs or len(outputs) == len(files):
        return files

    output_names = sorted(file.name for file in outputs)
    note(f"these are slddmm's own outputs, and are not read as specimens: {format_list(output_names)}")
    return [file for file in files if file not in outputs]


def _choose_surfaces(folder: Path, files: list[Path]) -> list[Path]:
    """Return the meshes and images that are a folder's specimens, or else all its `files`. Refuse an empty folder."""
    refuse_foreign_formats(files)
    surfaces = [file for file in files if surface_kind(file)]
    if not surfaces:
        surfaces = _find_subjects_surfaces(folder, files, surface_kind)
    if surfaces:
        return _keep_one_file_of_each_specimen(surfaces, by_loose_names=True)
    if not files:
        raise InputError(f"{folder} holds no files, and its folders hold no meshes or images")
    return files


def _find_subjects_surfaces(folder: Path, files: list[Path], is_wanted: Callable[[Path], object]) -> list[Path]:
    """Return the wanted meshes and images in a folder's folders, unless its own `files` may hold the shapes."""
    for file in files:
        is_metadata = file_ending(file) == ".json"  # Such as the description of a BIDS data set
        could_hold_shapes = file.suffix.lower() in FORMAT_BY_ENDING and not is_metadata and not is_hdf5(file)
        if could_hold_shapes and not _is_side_table_of_surfaces(file, ReadOptions()):
            return []
    return find_in_subject_folders(folder, is_wanted)


def _is_picture(file: Path) -> bool:
    """Tell whether a file's ending is that of a 2-D picture, such as PNG."""
    return file_ending(file) in Picture.endings


def _keep_one_file_of_each_specimen(surfaces: list[Path], *, by_loose_names: bool) -> list[Path]:
    """Return some `surfaces` without textures, and without a second copy of any specimen.

    Pictures beside meshes are their textures, unless they far outnumber them. A mesh and a volume are one specimen if
    they have one name or, with `by_loose_names`, if their names differ only as all the others' do.
    """
    surfaces = _drop_images_beside_their_masks(surfaces)
    meshes = [file for file in surfaces if surface_kind(file) == "mesh"]
    pictures = [file for file in surfaces if _is_picture(file)]
    volumes = [file for file in surfaces if surface_kind(file) == "image" and not _is_picture(file)]
    if not meshes:
        return surfaces

    if len(pictures) >= _IMAGES_PER_MESH * len(meshes):
        note(f"{len(pictures)} pictures are read, and the {len(meshes)} meshes beside them are passed over")
        return pictures + volumes
    if pictures:
        note(f"{len(meshes)} meshes are read, and the {len(pictures)} pictures beside them are passed over as textures")
    if not volumes:
        return meshes

    kept, rivals = (volumes, meshes) if len(volumes) > len(meshes) else (meshes, volumes)
    copies = _find_copies(rivals, kept, by_loose_names=by_loose_names)
    if copies:
        warn(
            "some specimens are there both as meshes and as volumes, so these are passed over: "
            f"{format_list(sorted(file.name for file in copies), 3)}. To choose the files, give a glob"
        )
    else:
        note("both meshes and volumes are read as specimens. For only one kind, give a glob")
    return kept + [file for file in rivals if file not in copies]


def _drop_images_beside_their_masks(surfaces: list[Path]) -> list[Path]:
    """Leave out each image whose mask lies beside it under its own name, as `f1.tif` has `f1_cp_masks.png`."""
    images = [file for file in surfaces if surface_kind(file) == "image"]
    masked_paths = set()
    for file in images:
        match = _MASK_OF_IMAGE.fullmatch(surface_name(file))
        if match:
            masked_paths.add(file.with_name(match[1]))

    originals = {file for file in images if file.with_name(surface_name(file)) in masked_paths}
    if originals:
        note(f"these images have masks beside them, and are passed over: {format_list(sorted(originals), 3)}")
    return [file for file in surfaces if file not in originals]


def _find_copies(files: list[Path], originals: list[Path], *, by_loose_names: bool) -> set[Path]:
    """Return those of some `files` that are named as one of the `originals` in the same folder.

    With `by_loose_names`, the words that all the names of one kind have do not count: `s1_mesh` is named as `s1_seg`.
    """

    def identities(group: list[Path]) -> dict[Path, set[tuple[Path, tuple[str, ...]]]]:
        words_by_file = {file: split_words(surface_name(file)) for file in group}
        shared_words = set.intersection(*map(set, words_by_file.values())) if by_loose_names else set()
        shared_words = {word for word in shared_words if len(group) > 1 or word.isalpha()}
        return {
            file: {(file.parent, tuple(words)), (file.parent, tuple(x for x in words if x not in shared_words))}
            for file, words in words_by_file.items()
        }

    taken = {identity for found in identities(originals).values() for identity in found if identity[1]}
    return {file for file, found in identities(files).items() if found & taken}


def _choose_landmark_files(folder: Path, files: list[Path], options: ReadOptions) -> list[Path]:
    """Choose those of a folder's files that hold its specimens.

    They are the landmark files of the lowest rank, without side tables. In a folder of surfaces with only a few side
    tables beside them, they are the surfaces.
    """
    landmark_files = [file for file in files if file.suffix.lower() in FORMAT_BY_ENDING]
    surfaces = [file for file in files if file.suffix.lower() not in FORMAT_BY_ENDING and surface_kind(file)]

    is_mostly_surfaces = len(surfaces) > _SURFACES_PER_LANDMARK_FILE * len(landmark_files)
    if is_mostly_surfaces and all(_is_side_table_of_surfaces(file, options) for file in landmark_files):
        return _choose_meshes(folder, surfaces)

    if not surfaces:
        # Pictures in further folders are more likely the photographs of landmarks than specimens.
        subjects_surfaces = _find_subjects_surfaces(folder, files, lambda x: surface_kind(x) and not _is_picture(x))
        if subjects_surfaces:
            return subjects_surfaces
    if not landmark_files:
        raise _no_landmark_files_error(folder, files)

    landmark_files = _drop_side_tables(folder, landmark_files, options)
    landmark_files = _keep_lowest_rank(folder, landmark_files)
    return _drop_local_particles(folder, landmark_files)


def _choose_meshes(folder: Path, surfaces: list[Path]) -> list[Path]:
    """Return a folder's meshes, whose vertices may be landmarks, unless its images far outnumber them."""
    meshes = [file for file in surfaces if surface_kind(file) == "mesh"]
    images = [file for file in surfaces if surface_kind(file) == "image"]
    if meshes and images:
        note(f"{folder} holds {len(meshes)} meshes and {len(images)} images. For the others, give a glob")
    return meshes if _IMAGES_PER_MESH * len(meshes) > len(images) else images


def _no_landmark_files_error(folder: Path, files: list[Path]) -> InputError:
    """Return the error for a folder without landmark files, which lists the endings of the `files` that it has."""
    message = f"{folder} holds no landmark files"
    endings = sorted({file.suffix or file.name for file in files})
    if endings:
        message += f" of a known format: {format_list(endings)}. {KNOWN_FORMATS_SENTENCE}"
    return InputError(message)


def _keep_lowest_rank(folder: Path, files: list[Path]) -> list[Path]:
    """Keep the files whose formats have the lowest rank, and warn if that may lose specimens."""
    ranks = {file: FORMAT_BY_ENDING[file.suffix.lower()].rank for file in files}
    lowest_rank = min(ranks.values())
    preferred_files = [file for file in files if ranks[file] == lowest_rank]
    if lowest_rank != Rank.COMMON:
        return preferred_files

    # A file with the stem of one that is read is the same specimen again. Meshes and workspaces need no warning.
    stems = {landmark_file_stem(file) for file in preferred_files}
    lost_files = sorted(file for file in files if ranks[file] == Rank.SPECIALISED and file.stem not in stems)
    if lost_files:
        names = format_list([file.name for file in lost_files], 3)
        pattern = folder / f"*{lost_files[0].suffix}"
        warn(f"{folder} holds files of several formats, and these are passed over: {names}. For them, name {pattern}")
    return preferred_files


def _drop_local_particles(folder: Path, files: list[Path]) -> list[Path]:
    """Leave out ShapeWorks' local particles where the world ones are there too.

    ShapeWorks writes each shape twice: where it was (local), and aligned (world).
    """
    all_files = set(files)
    local_files = set()
    for file in files:
        world_file = _world_particle_file(file)
        if world_file != file and world_file in all_files:
            local_files.add(file)

    if local_files:
        note(f"{folder} has ShapeWorks' local and world particles; the world ones are read")
    return list(all_files - local_files)


def _world_particle_file(path: Path) -> Path:
    """Return the path of the world particles that go with a file of local ones. Any other path stays as it is."""
    name = re.sub(r"local\.particles$", "world.particles", path.name)
    name = re.sub(r"\.lpts$", ".wpts", name)
    return path.with_name(name)


def _drop_side_tables(folder: Path, files: list[Path], options: ReadOptions) -> list[Path]:
    """Leave out, with a warning, the tables that hold no landmarks (side tables), unless they are all there is."""
    side_tables = _find_side_tables(sorted(files), options)
    if not side_tables or len(side_tables) == len(files):
        return files

    names = format_list(file.name for file in side_tables)
    warn(f"in {folder}, these hold no landmarks and are passed over: {names}")
    return [file for file in files if file not in side_tables]


def _find_side_tables(files: list[Path], options: ReadOptions) -> list[Path]:
    """Return a folder's side tables: text tables or workbooks that hold no landmarks, such as a list of covariates.

    A specimen's own damaged file must still be refused, not passed over. So a side table must also mention the names of
    the files beside it, or have a rare ending: a file extension that no other file has, or that is less than half as
    frequent as the commonest.
    """
    if len(files) <= 1:
        return []

    ending_counts = Counter(file.suffix.lower() for file in files)
    commonest_count = max(ending_counts.values())
    step = max(len(files) // _SAMPLED_FILE_COUNT, 1)
    sampled_files = files[::step]

    side_tables = []
    for file in files:
        count = ending_counts[file.suffix.lower()]
        has_rare_ending = count == 1 or count < commonest_count / 2
        specimen_stems = [landmark_file_stem(neighbour).casefold() for neighbour in sampled_files if neighbour != file]
        with suppress(InputError, OSError):
            if _is_side_table(file, specimen_stems, options, has_rare_ending=has_rare_ending):
                side_tables.append(file)
    return side_tables


def _is_side_table_of_surfaces(file: Path, options: ReadOptions) -> bool:
    """Tell whether a file in a folder of surfaces is a table with no landmarks. One that cannot be read is not."""
    try:
        return _is_side_table(file, specimen_stems=[], options=options, has_rare_ending=True)
    except (InputError, OSError):
        return False


def _is_side_table(file: Path, specimen_stems: list[str], options: ReadOptions, *, has_rare_ending: bool) -> bool:
    """Tell whether a file is a side table: one of something other than landmarks, as `_find_side_tables` defines.

    `specimen_stems` are the stems of some files beside it, in folded case. `has_rare_ending` says that few of the
    folder's files share its extension.
    """
    file_format = FORMAT_BY_ENDING[file.suffix.lower()]
    if file_format is EXCEL:
        return has_rare_ending and not excel.has_landmarks(file, options)
    if file_format is not TABLE or not file.is_file():
        return False

    text = _read_preview(file, options)
    names_specimens = _mentions_most(text, specimen_stems)
    if not has_rare_ending and not names_specimens:
        return False
    if recognise_format(text):
        return False

    try:
        with mute_notices():
            landmarks = TABLE.read(text, "", options)
    except NoTableError:
        return True

    # Specimens' names with two or three numbers each pass for the labelled points of one shape.
    return names_specimens and len(landmarks.names) == 1


def _read_preview(file: Path, options: ReadOptions) -> str:
    """Return the first lines of a text file, without one that would be cut short."""
    with file.open("rb") as stream:
        raw = stream.read(_PREVIEW_BYTES)
    with mute_notices():
        text = decode_text(raw, file, options.encoding)

    if len(raw) < _PREVIEW_BYTES:
        return text
    return text.rpartition("\n")[0]


def _mentions_most(text: str, stems: list[str]) -> bool:
    """Tell whether the text has over half of the `stems`, and at least two. A stem that is a number never counts."""
    folded_text = text.casefold()
    mention_count = sum(stem in folded_text for stem in stems if not stem.isdecimal())
    return mention_count > max(len(stems) / 2, 1)
