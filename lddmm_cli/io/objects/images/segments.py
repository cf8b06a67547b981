"""Find names for the structures of a label map whose own file gives none: in a table beside it, or as FreeSurfer's.

The tables are those of BIDS, the Brain Imaging Data Structure. Each is separated by tabs, and has the columns `index`
and `name`.
"""

import csv
import os
import re
from pathlib import Path

from ....notices import warn
from ...faults import damage_as_error, name_file_in_errors
from ...memory import read_whole_file
from ...text import decode_text
from ..files import StoredArray, file_ending
from .image import Segment

# The names and numbers below are from FreeSurferColorLUT.txt, in FreeSurfer (Fischl, 2012).
_PAIRED_STRUCTURES = {  # The left one's label, and the right one's
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
}
_SINGLE_STRUCTURES = {
    "3rd-Ventricle": 14,
    "4th-Ventricle": 15,
    "Brain-Stem": 16,
    "CSF": 24,
    "5th-Ventricle": 72,
    "WM-hypointensities": 77,
    "non-WM-hypointensities": 80,
    "Optic-Chiasm": 85,
    "CC_Posterior": 251,
    "CC_Mid_Posterior": 252,
    "CC_Central": 253,
    "CC_Mid_Anterior": 254,
    "CC_Anterior": 255,
}
_CURRENT_LABELS = {
    **{f"Left-{name}": left for name, (left, _) in _PAIRED_STRUCTURES.items()},
    **{f"Right-{name}": right for name, (_, right) in _PAIRED_STRUCTURES.items()},
    **_SINGLE_STRUCTURES,
}

# FreeSurfer's label for each of its common structures, by name. The thalami have their names before version 7 too.
FREESURFER_LABELS: dict[str, int] = {**_CURRENT_LABELS, "Left-Thalamus-Proper": 10, "Right-Thalamus-Proper": 49}

# The words in a file's name that mark it as one of FreeSurfer's label maps, and those that mark a mask made from one
_FREESURFER_WORDS = {"aseg", "aparcaseg", "wmparc", "synthseg"}
_MASK_WORDS = {"mask", "bin", "binary"}

_BIDS_SUFFIX = "dseg"  # The last part of the name of a label map, or of its table


def find_segments(path: Path, values: StoredArray) -> tuple[Segment, ...]:
    """Return the named structures of the image at `path`: from its table, or as FreeSurfer's, or else none."""
    stem = path.name[: -len(file_ending(path))]
    for table in [path.with_name(f"{stem}.tsv"), *_inherited_tables(path, stem)]:
        segments = _read_table(table) if table.is_file() else ()
        if segments:
            return segments

    if _is_freesurfers(stem, values):
        segments = tuple(Segment(name, label) for name, label in _CURRENT_LABELS.items())
        return tuple(sorted(segments, key=lambda segment: segment.label))
    return ()


def _is_freesurfers(stem: str, values: StoredArray) -> bool:
    """Tell whether an image is named as one of FreeSurfer's label maps, and has not been given other numbers.

    FreeSurfer does not use label 1, with which nearly every other numbering starts.
    """
    words = set(re.findall("[a-z]+", stem.lower()))
    if not words & _FREESURFER_WORDS or words & _MASK_WORDS:
        return False
    return not (values == 1).any()


def _inherited_tables(path: Path, stem: str) -> list[Path]:
    """List the tables that apply to an image by the inheritance of BIDS, the nearest and the most specific first.

    A table applies if the image's name has every part that the table's has: `desc-aseg_dseg.tsv` applies to
    `sub-01_desc-aseg_dseg.nii.gz`. An image that is not named as in BIDS need not end in `dseg`.
    """
    name_parts = set(stem.split("_"))
    if not stem.startswith("sub-"):
        name_parts.add(_BIDS_SUFFIX)

    tables = []
    for folder in _dataset_folders(path):
        candidates = sorted(folder.glob(f"*{_BIDS_SUFFIX}.tsv"), key=lambda table: (-table.name.count("_"), table))
        tables += [table for table in candidates if name_parts.issuperset(table.stem.split("_"))]
    return tables


def _dataset_folders(path: Path) -> list[Path]:
    """List the folders from an image's own up to the top of its BIDS dataset, or its own alone if it is in none."""
    # Links are not followed, since DataLad keeps a dataset's files elsewhere and links to them.
    folders = list(Path(os.path.abspath(path)).parents)
    for depth, folder in enumerate(folders):
        if os.path.isfile(folder / "dataset_description.json"):
            return folders[: depth + 1]
        if folder.name.startswith("sub-"):
            return folders[: depth + 2]
    return folders[:1]


def _read_table(table: Path) -> tuple[Segment, ...]:
    """Return the structures that a table names, other than the background, or none if it is a table of other things."""
    with name_file_in_errors(table), damage_as_error("a table of labels"):
        content = read_whole_file(table, "reading it", "If it is no table of labels, give it another name")
        lines = decode_text(content, table).splitlines()
        rows = csv.DictReader(lines, delimiter="\t", restval="")
        rows.fieldnames = [title.strip().lower() for title in rows.fieldnames or ()]
        if not {"index", "name"}.issubset(rows.fieldnames):
            if table.stem.endswith(_BIDS_SUFFIX):
                warn(f"{table} names no labels, since it lacks the columns index and name, separated by tabs")
            return ()
        segments = [Segment(row["name"].strip(), int(row["index"])) for row in rows if row["index"].strip()]
    return tuple(segment for segment in segments if segment.label != 0 and segment.name not in ("", "n/a"))
