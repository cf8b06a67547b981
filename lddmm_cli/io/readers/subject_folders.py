"""Find the meshes and images of a study that has a folder for each subject, or say which glob would find them.

A file's *pattern* is its path below its subject's folder, with a star for whatever names that subject or its visit.
So `sub-01/anat/sub-01_dseg.nii.gz` has the pattern `anat/*_dseg.nii.gz`.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path, PurePosixPath

from ...errors import InputError
from ...notices import note
from ..objects.files import file_ending
from .foreign import refuse_foreign_formats
from .path_names import has_digit

# The deepest folders that are searched. BIDS needs five levels, for derivatives/tool/sub-01/ses-1/anat.
_MAX_DEPTH = 5
# The most files that are looked at. A round bound: FreeSurfer writes about 350 for each subject.
_MAX_FILES = 300_000
# With fewer folders of several files each, they are more likely groups, sides or raters than subjects. A judgement.
_MIN_SUBJECT_FOLDERS = 3
# The most globs that an error offers. Chosen for looks.
_MAX_GLOBS_SHOWN = 3

_AVERAGE_SUBJECT = re.compile(r"fsaverage\w*|cvs_avg35\w*|[lr]h\.EC_average")  # FreeSurfer's atlases
_SEGMENTATION_WORD = re.compile(r"seg|mask|label|aparc", re.IGNORECASE)
_FREESURFER_LABEL_MAP = "aseg.mgz"
# Where FreeSurfer, BIDS and TotalSegmentator put their label maps. A star stands for folders too.
_USUAL_LABEL_MAPS = (f"*mri/{_FREESURFER_LABEL_MAP}", "*_dseg.nii*", "*segmentations/*")


def drop_average_subjects(files: list[Path]) -> list[Path]:
    """Leave out the files of FreeSurfer's atlases, such as fsaverage, unless they are all there is."""
    own_files = [file for file in files if not any(map(_AVERAGE_SUBJECT.fullmatch, file.parts))]
    if not own_files or len(own_files) == len(files):
        return files
    note("FreeSurfer's average subjects, such as fsaverage, are left out")
    return own_files


def find_in_subject_folders(folder: Path, is_wanted: Callable[[Path], object]) -> list[Path]:
    """Return the meshes and images in the folders within a `folder`, which are the files that `is_wanted` takes.

    They must all be of one kind: one file of each subject, or several side by side that may be its parts. Among several
    kinds, the label maps of FreeSurfer, BIDS or TotalSegmentator are taken. Otherwise the folder is refused, with globs
    that would each find one kind.
    """
    all_files = list(islice(_walk(folder), _MAX_FILES))
    if len(all_files) == _MAX_FILES:
        raise InputError(f"{folder} has too many files to search. Give a glob, such as '{folder}/*/mask.nii.gz'")

    files = drop_average_subjects([file for file in all_files if is_wanted(file)])
    if not files:
        refuse_foreign_formats(all_files)
        return []

    relative_paths = [PurePosixPath(file.relative_to(folder).as_posix()) for file in files]
    if _are_of_one_kind(relative_paths):
        return files

    for pattern in _USUAL_LABEL_MAPS:
        label_maps = [path for path in relative_paths if fnmatchcase(str(path), pattern)]
        if label_maps and _are_of_one_kind(label_maps, are_masks=True):
            note(f"of the files in {folder}, those like {pattern} are read. For any others, give a glob")
            return [folder / path for path in label_maps]

    globs = " or ".join(f"'{folder / pattern}'" for pattern in _suggest_globs(relative_paths))
    raise InputError(
        f"the folders in {folder} hold meshes or images that may be of several kinds. Choose the specimens with a "
        f"glob, in quotes, such as {globs}"
    )


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files in the folders within a folder, but for hidden ones and those that lie too deep."""
    for root, folder_names, file_names in os.walk(folder, followlinks=True):
        depth = len(Path(root).relative_to(folder).parts)
        folder_names[:] = sorted(name for name in folder_names if not name.startswith(".") and depth < _MAX_DEPTH)
        if depth:
            yield from (Path(root, name) for name in file_names if not name.startswith((".", "~")))


def _pattern_of(path: PurePosixPath) -> PurePosixPath:
    """Return the pattern of a file whose `path` starts with its subject's folder."""
    subject, *inner_folders, name = path.parts
    for folder in (subject, *filter(has_digit, inner_folders)):
        name = re.sub(rf"(?<![^\W_]){re.escape(folder)}(?![^\W_])", "*", name)
    return PurePosixPath(*("*" if has_digit(folder) else folder for folder in inner_folders), name)


def _are_of_one_kind(paths: list[PurePosixPath], *, are_masks: bool = False) -> bool:
    """Tell whether some files are each subject's only one, or lie side by side in the same place in each subject.

    Files that `are_masks` for certain may also lie side by side in a folder that is called so, however few there are.
    """
    patterns = {_pattern_of(path) for path in paths}
    if len({pattern.parent for pattern in patterns}) > 1:
        return False

    if are_masks:
        return len(patterns) == 1 or all(_SEGMENTATION_WORD.search(path.parent.name) for path in paths)

    subjects = {path.parts[0] for path in paths}
    if len(patterns) == 1:  # Each subject has one such file, or one for each visit.
        return True
    if len(subjects) == len(paths):  # Two folders may well hold one specimen's scan and its mask.
        return len(subjects) >= _MIN_SUBJECT_FOLDERS or all(map(has_digit, subjects))

    are_subjects = len(subjects) >= _MIN_SUBJECT_FOLDERS and all(map(has_digit, subjects))
    is_segmentation = {bool(_SEGMENTATION_WORD.search(pattern.name)) for pattern in patterns}
    is_freesurfers = any(pattern.name == _FREESURFER_LABEL_MAP for pattern in patterns)
    return are_subjects and len(is_segmentation) == 1 and not is_freesurfers


def _suggest_globs(paths: list[PurePosixPath]) -> list[str]:
    """Return a few globs that each find some of the `paths`, with the likeliest to be segmentations first.

    A glob has either one pattern that several files share, or all the files of one ending in one place.
    """
    paths_by_pattern: defaultdict[PurePosixPath, list[PurePosixPath]] = defaultdict(list)
    for path in paths:
        pattern = _pattern_of(path)
        paths_by_pattern[pattern].append(path)
        whole_folder = pattern.with_name(f"*{path.name[len(path.name) - len(file_ending(Path(path))) :]}")
        if whole_folder != pattern:
            paths_by_pattern[whole_folder].append(path)

    merits = {}
    for pattern, found in paths_by_pattern.items():
        folders = {path.parts[0] for path in found}
        heads = [folder for folder in folders if _SEGMENTATION_WORD.search(folder) and not has_digit(folder)]
        heads.append(found[0].parts[0] if len(folders) == 1 else "*")
        for head in heads:
            merits[f"{head}/{pattern}"] = (
                pattern.name == _FREESURFER_LABEL_MAP,
                len(found) > 1,
                bool(_SEGMENTATION_WORD.search(f"{head}/{pattern}")),
                len(found),
                len(pattern.name),
            )
    return sorted(sorted(merits), key=merits.__getitem__, reverse=True)[:_MAX_GLOBS_SHOWN]
