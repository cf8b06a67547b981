"""Match specimens' names that differ only as people write them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial

from ...io.labels import folded
from ...io.readers.formats import BY_ENDING
from ...io.readers.tables.extras import plain_text
from ...stats.design import is_numeral

MatchedRows = list[list[int]]  # For each name, the rows that match it
# The keys that a cell is filed under, and those that the name at some place looks up among all that are filed
Rule = tuple[Callable[[str], Iterable[str]], Callable[[int, Collection[str]], Iterable[str]]]

_SCANS = ".jpg .jpeg .png .tif .tiff .bmp .ply .stl .obj .vtp .gii .nii .nii.gz .seg.nrrd .nrrd .mha .mgz"
_ENDING = re.compile(f"(?:{'|'.join(map(re.escape, ['.mrk.json', *_SCANS.split(), *BY_ENDING]))})$", re.IGNORECASE)
_MOST_FIELDS = 16


def without_ending(name: str) -> str:
    return _ENDING.sub("", name)


@lru_cache(2**12)  # Most columns of words have few of them.
def stem(name: str) -> str:
    """Strip letter case, a file's ending, and the zeros that a spreadsheet takes off a number."""
    return re.sub(r"^0*([0-9]+)(\.0)?$", r"\1", without_ending(folded(plain_text(name))))


def key_of(name: str) -> str:
    """Strip separators and leading zeros too, but keep two numbers apart."""
    return _key(_fields(name))


def _fields(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", stem(name))


def _key(fields: Iterable[str]) -> str:
    text = re.sub(r"(?<![0-9])0+(?=[0-9])", "", " ".join(fields))
    # BIDS puts `sub` before a number, and R puts `X`.
    return re.sub(r"^(sub|x)(?=[0-9])", "", re.sub(r"(?<![0-9]) | (?![0-9])", "", text))


def _has_letters(text: str) -> bool:
    return any(map(str.isalpha, text))


def _parts(name: str, numbers: bool = True) -> dict[str, set[int]]:
    """Give the key and the places of each run of a name's fields. Bare `numbers` may count only at the start."""
    fields = _fields(name)[:_MOST_FIELDS]
    runs = ((start, stop) for stop in range(1, len(fields) + 1) for start in range(stop))
    runs = ((a, b) for a, b in runs if (numbers and not a) or _has_letters("".join(fields[a:b])))
    return {_key(fields[a:b]): set(range(a, b)) for a, b in runs}


class Names:
    """Some shapes' names find their rows in any column. If `strict`, only their stems are compared."""

    def __init__(self, names: Sequence[str], strict: bool = False) -> None:
        self.names = names
        self.stems = list(map(stem, names))
        self.strict = strict
        self.worded = all(map(_has_letters, self.stems))

    @cached_property
    def keys(self) -> list[str]:
        """A key that two different names share is left empty."""
        keys = list(map(key_of, self.names))
        counts = Counter(key for key, _ in set(zip(keys, self.stems, strict=True)))
        return [key if counts[key] == 1 else "" for key in keys]

    @cached_property
    def parts(self) -> list[dict[str, set[int]]]:
        return [_parts(name) if key else {} for name, key in zip(self.names, self.keys, strict=True)]

    def rows_in(self, cells: Sequence[str], of_names: bool) -> MatchedRows:
        """Match by ever looser rules. A row that one rule has matched is not offered to the next.

        A bare number matches loosely only in a column `of_names`.
        """
        found: MatchedRows = [[] for _ in self.names]
        if self.worded and not of_names and all(map(is_numeral, filter(None, cells))):
            return found
        for filed_under, looked_up in self._rules(of_names):
            taken = {row for rows in found for row in rows}
            index = defaultdict(list)
            for row, cell in enumerate(cells):
                for key in filter(None, filed_under(cell)) if row not in taken else ():
                    index[key].append(row)
            for place in (i for i, rows in enumerate(found) if not rows):
                found[place] = [row for key in looked_up(place, index) for row in index.get(key, ())]
            if all(found):
                break
        return found

    def _rules(self, of_names: bool) -> Iterator[Rule]:
        def cell_key(cell: str) -> list[str]:
            return [key_of(cell)] if of_names or _has_letters(stem(cell)) else []

        def name_key(place: int, _: Collection[str]) -> list[str]:
            return [self.keys[place]] if of_names or _has_letters(self.stems[place]) else []

        def longest_parts(place: int, filed: Collection[str]) -> list[str]:
            runs = {key: run for key, run in self.parts[place].items() if key in filed}
            return [key for key, run in runs.items() if not any(run < other for other in runs.values())]

        yield (lambda cell: [cell]), (lambda place, _: [self.names[place]])
        yield (lambda cell: [stem(cell)]), (lambda place, _: [self.stems[place]])
        if not self.strict:
            yield cell_key, name_key
            yield cell_key, longest_parts
            yield partial(_parts, numbers=of_names), name_key
