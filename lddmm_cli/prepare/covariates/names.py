"""Match the shapes' names to the cells of a column, where the two differ only as people write them.

A name is compared in ever looser forms. For "Sub-007_Left.JPG" they are:

    stem     sub-007_left             without capitals or a file's ending
    fields   sub, 007, left           the stem's runs of letters and digits
    key      7left                    the fields joined, without leading zeros or a prefix such as "sub"
    parts    sub, 7, 7left, left      the key of each run of adjacent fields
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from ...io.labels import normalise_label
from ...io.objects.images import IMAGE_CLASSES
from ...io.objects.meshes import MESH_CLASSES
from ...io.readers.formats import FORMAT_BY_ENDING
from ...io.readers.tables.extras import normalise_cell
from ...stats.design import is_numeral

MatchedRows = list[list[int]]  # For each name, the rows that match it

_ENDINGS = [".mrk.json", *IMAGE_CLASSES, *MESH_CLASSES, *FORMAT_BY_ENDING]
_ANY_ENDING = "|".join(re.escape(ending) for ending in _ENDINGS)
_FINAL_ENDING = re.compile(f"(?:{_ANY_ENDING})$", re.IGNORECASE)

# Parts are made of only so many of a name's first fields, since their number grows with the square. A round bound.
_MAX_FIELDS = 16

# How far above a file its subject's folder is looked for. BIDS has it three levels up, as sub-01/ses-1/anat.
_MAX_FOLDER_LEVELS = 3


class Rule(NamedTuple):
    """Hold one way to compare names with cells. A name matches the cells that are filed under a text it looks up."""

    file_under: Callable[[str], Iterable[str]]  # Gives the texts under which a cell is filed
    look_up: Callable[[int, Collection[str]], Iterable[str]]  # Takes a name's position, and all the texts on file


def strip_file_ending(name: str) -> str:
    """Return a name without its file ending, if that is the ending of a landmark file, a picture, a mesh or a scan."""
    return _FINAL_ENDING.sub("", name)


def list_folder_names(files: Sequence[str]) -> list[list[str]]:
    """List the ways to name some `files` by their folders: as `folder/name`, and by the folder at each level above.

    A level at which all have one folder is left out.
    """
    paths = [Path(file).absolute() for file in files]
    namings = []
    if len({path.parent for path in paths}) > 1:
        namings.append([f"{path.parent.name}/{strip_file_ending(path.name)}" for path in paths])

    level_count = min(_MAX_FOLDER_LEVELS, *(len(path.parents) for path in paths))
    for level in range(level_count):
        folders = [path.parents[level].name for path in paths]
        if len(set(folders)) > 1:
            namings.append(folders)
    return namings


@lru_cache(2**12)  # Most columns of words have few different ones.
def stem_of(name: str) -> str:
    """Return a name without capitals or a file's ending: "Ape07.JPG" gives "ape07".

    A whole number also loses the zeros that a spreadsheet takes off or adds, so "007" and "7.0" both give "7".
    """
    bare_name = strip_file_ending(normalise_label(normalise_cell(name)))
    return re.sub(r"^0*([0-9]+)(\.0)?$", r"\1", bare_name)


def key_of(name: str) -> str:
    """Return a name's `stem` without separators, leading zeros, or "sub" or "x" before a number at its start.

    So "Ape_07.jpg" gives "ape7". Two numbers stay apart, by a space: "sub-01_02" gives "1 2".
    """
    return _join_fields(_split_fields(name))


def _split_fields(name: str) -> list[str]:
    """Split a name, without its file ending, into its runs of letters and digits."""
    return re.findall(r"[^\W_]+", stem_of(name))


def _join_fields(fields: Iterable[str]) -> str:
    """Return the key of some fields, as `key_of` describes it."""
    text = " ".join(fields)
    text = re.sub(r"(?<![0-9])0+(?=[0-9])", "", text)  # Leading zeros
    text = re.sub(r"(?<![0-9]) | (?![0-9])", "", text)  # Spaces, except between two digits
    return re.sub(r"^(sub|x)(?=[0-9])", "", text)  # BIDS puts "sub" before a number, and R puts "X".


def _has_letters(text: str) -> bool:
    """Tell whether `text` has at least one letter in it."""
    return any(map(str.isalpha, text))


def _find_parts(name: str, *, allow_number: bool = True) -> dict[str, set[int]]:
    """Map the key of each run of a name's adjacent fields to the positions of those fields.

    A run without any letter counts only if it starts the name, and only with `allow_number`.
    """
    fields = _split_fields(name)[:_MAX_FIELDS]
    parts = {}
    for stop in range(1, len(fields) + 1):
        for start in range(stop):
            run = fields[start:stop]
            if (allow_number and start == 0) or _has_letters("".join(run)):
                parts[_join_fields(run)] = set(range(start, stop))
    return parts


class NameMatcher:
    """Find the rows that match each of some shapes' `names`, in any column of a table.

    If `strict`, a name matches only a cell that has the same `stem`. Otherwise keys and parts of names are tried too.
    """

    def __init__(self, names: Sequence[str], strict: bool = False) -> None:
        self.names = names
        self.stems = [stem_of(name) for name in names]
        self.strict = strict
        self.all_have_letters = all(_has_letters(name_stem) for name_stem in self.stems)

    @cached_property
    def keys(self) -> list[str]:
        """Return each name's key, or "" if names with different stems share that key."""
        keys = [key_of(name) for name in self.names]
        distinct_pairs = set(zip(keys, self.stems, strict=True))
        stem_counts = Counter(key for key, _ in distinct_pairs)
        return [key if stem_counts[key] == 1 else "" for key in keys]

    @cached_property
    def parts(self) -> list[dict[str, set[int]]]:
        """Return, for each name, the keys of its parts with the positions of their fields.

        A name whose own key is empty has no parts.
        """
        return [_find_parts(name) if key else {} for name, key in zip(self.names, self.keys, strict=True)]

    def match_rows(self, cells: Sequence[str], of_names: bool) -> MatchedRows:
        """Return, for each name, the positions of the `cells` that match it: none, one or several.

        The rules are tried from the strictest to the loosest. A name or a row that one rule has matched is not offered
        to the next. `of_names` says that the column is known to hold names. Only then may a bare number match loosely.
        """
        matched_rows: MatchedRows = [[] for _ in self.names]
        if self.all_have_letters and not of_names and all(is_numeral(cell) for cell in cells if cell):
            return matched_rows

        for rule in self._rules(of_names):
            rows_by_text = _file_free_rows(cells, matched_rows, rule)
            for position, rows in enumerate(matched_rows):
                if rows:
                    continue
                for text in rule.look_up(position, rows_by_text):
                    rows.extend(rows_by_text.get(text, ()))
            if all(matched_rows):
                break
        return matched_rows

    def _rules(self, of_names: bool) -> Iterator[Rule]:
        """Yield the ways to compare these names with cells, from the strictest to the loosest."""

        def whole_cell(cell: str) -> list[str]:
            return [cell]

        def whole_name(position: int, _: Collection[str]) -> list[str]:
            return [self.names[position]]

        def cell_stem(cell: str) -> list[str]:
            return [stem_of(cell)]

        def name_stem(position: int, _: Collection[str]) -> list[str]:
            return [self.stems[position]]

        def cell_key(cell: str) -> list[str]:
            if of_names or _has_letters(stem_of(cell)):
                return [key_of(cell)]
            return []

        def name_key(position: int, _: Collection[str]) -> list[str]:
            if of_names or _has_letters(self.stems[position]):
                return [self.keys[position]]
            return []

        yield Rule(whole_cell, whole_name)
        yield Rule(cell_stem, name_stem)
        if not self.strict:
            cell_parts = partial(_find_parts, allow_number=of_names)
            yield Rule(cell_key, name_key)
            yield Rule(cell_key, self._longest_parts)
            yield Rule(cell_parts, name_key)

    def _longest_parts(self, position: int, cell_keys: Collection[str]) -> list[str]:
        """List the parts of the name at a `position` that are among the `cell_keys`, and within no other such part."""
        runs = {key: run for key, run in self.parts[position].items() if key in cell_keys}
        longest_keys = []
        for key, run in runs.items():
            if not any(run < longer_run for longer_run in runs.values()):
                longest_keys.append(key)
        return longest_keys


def _file_free_rows(cells: Sequence[str], matched_rows: MatchedRows, rule: Rule) -> dict[str, list[int]]:
    """Map each text that a `rule` files a cell under to the rows of such cells. Rows that are matched are left out."""
    taken_rows = {row for rows in matched_rows for row in rows}
    rows_by_text = defaultdict(list)
    for row, cell in enumerate(cells):
        if row in taken_rows:
            continue
        for text in rule.file_under(cell):
            if text:
                rows_by_text[text].append(row)
    return rows_by_text
