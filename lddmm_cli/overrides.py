"""Define a config key that an option of the command line sets."""

from typing import Any, NamedTuple

SELECT = "--select"  # Its value lists conditions, which join those that the config has on other columns.


class Override(NamedTuple):
    key: str
    value: Any
    option: str
