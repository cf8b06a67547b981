"""Keep folders out of a page. It is made to be shared, and a path may name a user, a hospital or a patient."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...config import yaml_text
from ...config.loader import stored_keys
from ...io.results.file import ResultFile

_FOLDER = "(a folder)"
_ABSOLUTE = re.compile(r"/|[A-Za-z]:[\\/]|\\\\")
_SEPARATOR = re.compile(r"[\\/]")
_FOLDERS_BELOW = r"[\\/](?:[^\s\\/]+[\\/])*"  # Up to the name of a file
_END_OF_PATH = r"(?![\w-]|\.\w)"


@dataclass(frozen=True)
class Folders:
    """Hold the folders that a result knows of, which may have been written on any system."""

    keys: dict[str, Any]  # Its config
    pattern: re.Pattern[str]  # Finds one of them, with any folders below it

    @classmethod
    def of(cls, result: ResultFile) -> "Folders":
        keys = stored_keys(result.config)
        recorded = map(str, result.inputs.files) if result.inputs else ()
        paths = {*filter(_ABSOLUTE.match, _texts_in(keys)), *recorded}
        folders = {path[: match.start()] for path in paths for match in _SEPARATOR.finditer(path)}
        folders |= set(filter(_is_folder, paths))
        longest_first = sorted(filter(_ABSOLUTE.match, folders), key=len, reverse=True)
        known = "|".join(map(re.escape, longest_first)) or "(?!)"
        return cls(keys, re.compile(rf"(?<![\w.])(?:{known})(?:(?P<below>{_FOLDERS_BELOW})|{_END_OF_PATH})"))

    @property
    def config(self) -> str:
        return yaml_text.dump(self._within(self.keys))

    def _within(self, tree: Any) -> Any:
        if isinstance(tree, dict):
            return {key: self._within(value) for key, value in tree.items()}
        return [self._within(value) for value in tree] if isinstance(tree, list) else self.removed_from(tree)

    def removed_from(self, value: Any) -> Any:
        """Leave only the file's name of each path in a text. The page's own markup and scripts pass unchanged."""
        if not isinstance(value, str) or hasattr(value, "__html__"):
            return value
        return self.pattern.sub(lambda match: "" if match["below"] else _FOLDER, value)


def _texts_in(tree: Any) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, dict | list):
        for value in tree.values() if isinstance(tree, dict) else tree:
            yield from _texts_in(value)


def _is_folder(path: str) -> bool:
    """Tell a folder from a file or a glob. One that is gone counts as a folder unless it has an ending."""
    return os.path.isdir(path) or not (os.path.exists(path) or Path(path).suffix or "*" in Path(path).name)
