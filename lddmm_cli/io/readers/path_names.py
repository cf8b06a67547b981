"""Name specimens by the parts of their paths that tell them apart, such as `k01` in `subjects/k01/mri/aseg`."""

import os
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from ..landmarks import find_repeats

# The words of a name that says what a file or a folder holds, and not whose it is
_GENERIC_WORDS = re.compile(
    r"(a|d|synth)?seg|segs|segmentations?|masks?|labels?|labelmaps?|aparc|wmparc|a2009s|dktatlas|deep|auto"
    r"|[lr]h|pial|white|mesh(es)?|surf|surfaces?|mri|anat"
)
# The folders that FreeSurfer, BIDS and TotalSegmentator put within each subject's own
_INNER_FOLDERS = ("mri", "surf", "anat", "segmentations")


def split_words(name: str) -> list[str]:
    """Return a name's runs of letters and digits, without capitals: "Sub-01_seg" gives sub, 01 and seg."""
    return re.findall(r"[^\W_]+", name.casefold())


def has_digit(name: str) -> bool:
    """Tell whether a name has a digit, as those of subjects and visits nearly always do."""
    return any(map(str.isdecimal, name))


def name_by_paths(bare_paths: Sequence[Path]) -> list[str]:
    """Return a name for each of some different files, whose paths are given without their endings.

    The files' own names serve if they are distinct. A single file whose name is nobody's is named after its folder.
    """
    names = [path.name for path in bare_paths]
    if find_repeats(names):
        return name_by_differences(bare_paths)

    if len(bare_paths) == 1:
        path = Path(os.path.abspath(bare_paths[0]))
        is_inner_file = path.parent.name in _INNER_FOLDERS and not has_digit(path.name)
        if _is_generic(path.name) or is_inner_file:
            return name_by_differences([path.parent])
    return names


def name_by_differences(paths: Sequence[Path]) -> list[str]:
    """Return each of some different paths without the components that all of them have in one place.

    Places are counted from either end. A single path gives its last component that may be a subject's name.
    """
    rows = [Path(os.path.abspath(path)).parts for path in paths]
    if len(rows) == 1:
        return [_name_of_subject(rows[0])]

    # Every path keeps at least its last component.
    folder_columns = zip(*(row[:-1] for row in rows), strict=False)
    shared_count = len(list(takewhile(lambda column: len(set(column)) == 1, folder_columns)))
    backward_rows = [row[shared_count:][::-1] for row in rows]
    constant_places = {place for place, column in enumerate(zip(*backward_rows, strict=False)) if len(set(column)) == 1}

    names = []
    for row in backward_rows:
        components = [component for place, component in enumerate(row) if place not in constant_places]
        names.append("/".join(reversed(components)) or row[0])
    return names


def _is_generic(name: str) -> bool:
    """Tell whether a name, such as `aparc+aseg` or `mask`, only says what kind of thing a file or a folder holds."""
    return all(_GENERIC_WORDS.fullmatch(word) for word in split_words(name))


def _name_of_subject(components: Sequence[str]) -> str:
    """Return the last of a path's components that is not generic. A session of BIDS comes after its subject."""
    names = [component for component in components if not _is_generic(component)]
    if len(names) > 1 and names[-1].startswith("ses-"):
        return "/".join(names[-2:])
    return names[-1] if names else components[-1]
