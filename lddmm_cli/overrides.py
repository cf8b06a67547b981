"""Define a config key that an option of the command line sets."""

from typing import Any, NamedTuple


class Override(NamedTuple):
    key: str
    value: Any
    option: str
