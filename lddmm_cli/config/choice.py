"""Find the shapes and landmarks that a config names.

A *choice* is a list of items. Each is a name, a pattern such as "ctrl*", a position counted from 1, or a range of
positions such as "3..9". The functions here turn those into indices, which are counted from 0.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice, pairwise
from pathlib import Path

from ..errors import InputError
from ..io.labels import normalise_label
from ..io.landmarks import Landmarks, Links, format_list
from ..io.readers.links import read_links
from ..notices import warn
from ..values import ConfigKeyError, did_you_mean
from . import yaml_text
from .loader import config_from_mapping
from .schema import Choice

LinksLike = str | os.PathLike[str] | Sequence[Sequence[str | int]]  # A file, YAML text, or lists of landmarks

_POSITION_OR_RANGE = re.compile(r"(?P<first>\d{1,18})(?:\.\.(?P<last>\d{1,18}))?")

# Only so many names are searched for one to suggest, since that is slow. A round number.
_MAX_NAMES_TO_SUGGEST_FROM = 2000


def resolve_choice(choice: Choice, names: list[str], key: str) -> list[int]:
    """Return the indices, from 0, of the `names` that a choice picks: each once, in the order of the choice.

    An item of the choice is a name, a pattern with *, a position from 1, or a range of positions such as "3..9". One
    that picks nothing is refused, and the error blames the config's `key`.
    """
    indices: list[int] = []
    for item_indices in _resolve_items(choice, names, key):
        indices += item_indices
    return list(dict.fromkeys(indices))


def _resolve_items(items: Iterable[str | int], names: list[str], key: str) -> Iterator[Sequence[int]]:
    """Yield, for each item of a choice in turn, the indices of the names that it picks."""
    index_by_name = {name: index for index, name in enumerate(names)}
    for item in items:
        if item in index_by_name:
            yield [index_by_name[str(item)]]
            continue

        span = _POSITION_OR_RANGE.fullmatch(str(item))
        if span:
            yield _resolve_positions(item, span, index_by_name, name_count=len(names), key=key)
        else:
            yield _resolve_pattern(item, names, key)


def _resolve_positions(
    item: str | int, span: re.Match[str], index_by_name: dict[str, int], *, name_count: int, key: str
) -> range:
    """Return the indices for an item that is a position or a range, as its match `span` has taken it apart."""
    first = int(span["first"])
    last = int(span["last"] or span["first"])
    namesake_index = index_by_name.get(str(item))

    # A single number in quotes is a name, and no position.
    means_positions = span["last"] or isinstance(item, int)
    if not (means_positions and 1 <= first <= last <= name_count):
        hint = "" if namesake_index is None else " To choose by name, put it in quotes"
        raise ConfigKeyError(key, f"has {item!r}, which is no name, nor a position from 1 to {name_count}.{hint}")

    if namesake_index is not None and namesake_index != first - 1:
        warn(f"{key}: {item} is taken as a position. For the one of that name, put it in quotes")
    return range(first - 1, last)


def _resolve_pattern(item: str | int, names: list[str], key: str) -> list[int]:
    """Return the indices of the names that fit an item as a pattern, or else of the one that differs in capitals."""
    pattern = str(item)
    indices = [index for index, name in enumerate(names) if fnmatchcase(name, pattern)]
    if indices:
        return indices

    indices = [index for index, name in enumerate(names) if normalise_label(name) == normalise_label(pattern)]
    if len(indices) == 1:
        return indices

    hint = did_you_mean(pattern, names[:_MAX_NAMES_TO_SUGGEST_FROM])
    raise ConfigKeyError(key, f"has {item!r}, which is not among {format_list(names)}.{hint}")


def resolve_landmark_lists(lists_or_path: str | tuple[Choice, ...], labels: list[str], key: str) -> list[list[int]]:
    """Return the indices, from 0, of the landmarks in each list that a config's `key` gives.

    `lists_or_path` has the lists, or the path of a file with one on each line. `labels` are the landmarks' names. A
    landmark may come more than once in a list.
    """
    if isinstance(lists_or_path, str):
        try:
            rows = read_links(Path(lists_or_path), labels, key.removeprefix("data."))
        except InputError as error:
            raise ConfigKeyError(key, f"names a file that cannot be used. {error}") from None
    else:
        rows = lists_or_path

    # The items of all rows are resolved in one pass, so that the labels are indexed only once.
    all_items = (item for row in rows for item in row)
    resolved_items = _resolve_items(all_items, labels, key)

    lists = []
    for row in rows:
        indices: list[int] = []
        for item_indices in islice(resolved_items, len(row)):
            indices += item_indices
        lists.append(indices)
    return lists


def with_links(data: Landmarks, chains: str | tuple[Choice, ...] | None) -> Landmarks:
    """Return the shapes with the links of the config's data.links in place of any that they came with.

    `chains` is that key's value: lists of landmarks to join in turn, or the path of a file of them. With None, the
    shapes are returned as they are.
    """
    if chains is None:
        return data
    return replace(data, links=_link_chains(chains, data.landmark_names))


def parse_links_option(value: object, labels: list[str]) -> Links:
    """Parse the option --links, and return each link as a pair of indices into the landmarks' `labels`.

    The option takes what data.links does: a file's name, or lists of landmarks, which may be written as YAML text.
    """
    try:
        if isinstance(value, str) and value.lstrip().startswith("["):
            value, _ = yaml_text.parse(value)
        config = config_from_mapping({"data": {"links": value}})
        return _link_chains(config.settings.data.links or (), labels)
    except InputError as error:
        problem = re.sub(r"^(config: )?data\.links\S* ", "", str(error))
        raise InputError(f"--links {problem}") from None


def _link_chains(chains: str | tuple[Choice, ...], labels: list[str]) -> Links:
    """Return a link, as a pair of indices, between each two landmarks that follow one another in a chain."""
    links: list[tuple[int, int]] = []
    for chain in resolve_landmark_lists(chains, labels, "data.links"):
        if len(chain) < 2:
            raise ConfigKeyError("data.links", "must be lists of two or more landmarks, such as [[1, 2], [2, 5, 3]]")
        links += pairwise(chain)
    return tuple(links)
