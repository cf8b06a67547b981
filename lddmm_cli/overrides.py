"""Define how an option of the command line sets a key of the config.

This module imports nothing heavy, so that the commands can use it without slowing `--help`.
"""

from typing import Any, NamedTuple

# The one option that does not simply replace its key. Its value lists conditions, which join those that the config has
# on other columns.
SELECT = "--select"


class Override(NamedTuple):
    """Hold a value that takes the place of what the config has for one key."""

    key: str  # Dotted, such as "data.align"
    value: Any  # As YAML would give it: a number, text, a list or a mapping
    option: str  # Where the value came from, such as "--set", for the message if it is refused
