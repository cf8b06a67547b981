"""Find the shapes and landmarks that a config names."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.labels import folded
from ..io.landmarks import Landmarks, Links, listing
from ..io.readers.links import read_links
from ..notices import warn
from ..values import BadKey, suggestion
from . import yaml_text
from .loader import mapping_config
from .schema import Choice


def positions(choice: Choice, names: list[str], key: str) -> list[int]:
    """Return where the chosen stand among `names`. Text is a name, a pattern with *, or a range `3..9` of positions."""
    return list(dict.fromkeys(i for found in _each(choice, names, key) for i in found))


def _each(choice: Iterable[str | int], names: list[str], key: str) -> Iterator[Sequence[int]]:
    """Return the places of each item in turn."""
    place = {name: i for i, name in enumerate(names)}
    for item in choice:
        if item in place:
            yield [place[str(item)]]
        elif span := re.fullmatch(r"(\d{1,18})(?:\.\.(\d{1,18}))?", str(item)):
            first = int(span[1])
            last = int(span[2] or span[1])
            if not (1 <= first <= last <= len(names) and (span[2] or isinstance(item, int))):
                hint = " To choose by name, put it in quotes" if str(item) in place else ""
                raise BadKey(key, f"has {item!r}, which is no name, nor a position from 1 to {len(names)}.{hint}")
            if place.get(str(item), first - 1) != first - 1:
                warn(f"{key}: {item} is taken as a position. For the one of that name, put it in quotes")
            yield range(first - 1, last)
        elif matches := [i for i, name in enumerate(names) if fnmatchcase(name, str(item))]:
            yield matches
        elif len(alike := [i for i, name in enumerate(names) if folded(name) == folded(str(item))]) == 1:
            yield alike
        else:
            raise BadKey(key, f"has {item!r}, which is not among {listing(names)}.{suggestion(item, names[:2000])}")


def with_links(data: Landmarks, chains: str | tuple[Choice, ...] | None) -> Landmarks:
    """Return `data.links`, or the file that it names, in place of any that came with the shapes."""
    return data if chains is None else replace(data, links=_links(chains, data.landmark_names))


LinksLike = str | os.PathLike[str] | Sequence[Sequence[str | int]]  # A file, YAML text, or runs of landmarks


def wireframe(given: Any, labels: list[str]) -> Links:
    """Parse `--links`, which takes what `data.links` does: a file's name, or lists of landmarks, perhaps as YAML."""
    try:
        if isinstance(given, str) and given.lstrip().startswith("["):
            given = yaml_text.parse(given)[0]
        return _links(mapping_config({"data": {"links": given}}).settings.data.links or (), labels)
    except InputError as error:
        raise InputError("--links " + re.sub(r"^(config: )?data\.links\S* ", "", str(error))) from None


def landmark_lists(given: str | tuple[Choice, ...], labels: list[str], key: str) -> list[list[int]]:
    """Find the landmarks of each list that a key gives, or of each line of the file that it names."""
    try:
        rows = read_links(Path(given), labels, key.removeprefix("data.")) if isinstance(given, str) else given
    except InputError as error:
        raise BadKey(key, f"names a file that cannot be used. {error}") from None
    items = _each((item for row in rows for item in row), labels, key)
    return [[i for found in islice(items, len(row)) for i in found] for row in rows]


def _links(chains: str | tuple[Choice, ...], labels: list[str]) -> Links:
    places = landmark_lists(chains, labels, "data.links")
    if any(len(chain) < 2 for chain in places):
        raise BadKey("data.links", "must be lists of two or more landmarks, such as [[1, 2], [2, 5, 3]]")
    return tuple(link for chain in places for link in pairwise(chain))
