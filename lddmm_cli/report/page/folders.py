"""Keep folders out of a page. A page is made to be shared, and a path may name a user, a hospital or a patient."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...config import yaml_text
from ...config.loader import parse_stored_keys
from ...io.results.file import ResultFile

# Stands for a path that ends in a folder.
_PLACEHOLDER = "(a folder)"

# A result may have been written on any system, so these accept both kinds of slash.
_ABSOLUTE_START = re.compile(r"/|[A-Za-z]:[\\/]|\\\\")  # A root, a drive or a network share
_SEPARATOR = re.compile(r"[\\/]")

# Pieces of the pattern that finds a known folder in a text.
_START_OF_PATH = r"(?<![\w.])"
_FOLDERS_BELOW = r"[\\/](?:[^\s\\/]+[\\/])*"  # Up to the name of a file
_END_OF_PATH = r"(?![\w-]|\.\w)"
_NEVER_MATCHES = "(?!)"


@dataclass(frozen=True)
class FolderRedactor:
    """Remove from texts the folders that a result knows of, from its config and from its record of inputs."""

    config_tree: dict[str, Any]  # The result's config, as a tree
    pattern: re.Pattern[str]  # Finds a known folder. Its group "below" has what follows, up to a file's name.

    @classmethod
    def of(cls, result: ResultFile) -> "FolderRedactor":
        """Gather every absolute folder that lies on a path in a result's config, or on the path of an input."""
        keys = parse_stored_keys(result.config)
        paths = {text for text in _texts_in(keys) if _ABSOLUTE_START.match(text)}
        if result.inputs:
            paths.update(str(file) for file in result.inputs.files)

        longest_first = sorted(_absolute_folders_on(paths), key=len, reverse=True)
        if longest_first:
            any_folder = "|".join(re.escape(folder) for folder in longest_first)
        else:
            any_folder = _NEVER_MATCHES

        pattern = re.compile(rf"{_START_OF_PATH}(?:{any_folder})(?:(?P<below>{_FOLDERS_BELOW})|{_END_OF_PATH})")
        return cls(keys, pattern)

    @property
    def redacted_config(self) -> str:
        """Return the result's config as YAML, with the folders removed from its paths."""
        return yaml_text.dump(self._remove_from_tree(self.config_tree))

    def _remove_from_tree(self, tree: object) -> Any:
        """Return a copy of nested dicts and lists in which every value has had its folders redacted."""
        if isinstance(tree, dict):
            return {key: self._remove_from_tree(value) for key, value in tree.items()}
        if isinstance(tree, list):
            return [self._remove_from_tree(value) for value in tree]
        return self.redact(tree)

    def redact(self, value: object) -> object:
        """Return a text with each path below a known folder cut to its last name, and "(a folder)" for such a folder.

        A `value` that is not text is returned unchanged, and so are the page's own markup and scripts.
        """
        is_markup = hasattr(value, "__html__")
        if not isinstance(value, str) or is_markup:
            return value
        return self.pattern.sub(_replacement_for, value)


def _replacement_for(match: re.Match[str]) -> str:
    """Return the text that replaces a private folder, which a search of a page's text has matched.

    That is nothing if a file's name follows, as the group `below` shows, and otherwise the words "(a folder)".
    """
    return "" if match["below"] else _PLACEHOLDER


def _texts_in(tree: object) -> Iterator[str]:
    """Yield every string among the values of nested dicts and lists."""
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, dict):
        for value in tree.values():
            yield from _texts_in(value)
    elif isinstance(tree, list):
        for value in tree:
            yield from _texts_in(value)


def _absolute_folders_on(paths: set[str]) -> set[str]:
    """Return the absolute folders above each of the `paths`, and the paths that are such folders themselves."""
    folders = set()
    for path in paths:
        for separator in _SEPARATOR.finditer(path):
            folders.add(path[: separator.start()])
        if _is_folder(path):
            folders.add(path)
    return {folder for folder in folders if _ABSOLUTE_START.match(folder)}


def _is_folder(path: str) -> bool:
    """Tell a folder from a file or a glob. A path that is gone counts as a folder unless it has an ending or a star."""
    if os.path.exists(path):
        return os.path.isdir(path)
    return not Path(path).suffix and "*" not in Path(path).name
