"""Turn what goes wrong in reading a file into an `InputError` that names the cause.

A reader's own complaints call the file "it", as in "it has no triangles". `name_file_in_errors` then puts the path in
front.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

# How many characters of another library's message are quoted. A round number, not tuned: about one line.
MAX_CAUSE_LENGTH = 100


def unreadable_file_error(path: Path, error: OSError) -> InputError:
    """Return, without raising it, the error that says that `path` cannot be read, and gives the system's reason."""
    return InputError(f"{path} cannot be read: {error.strerror or error}")


@contextmanager
def damage_as_error(description: str) -> Iterator[None]:
    """Turn any exception in the block into an `InputError` that says that the file is damaged.

    Other people's parsers raise all manner of things at a damaged file. Python's warnings are silenced in the block,
    and an `InputError` passes as it is. `description` says what the file should have been, such as "a mesh in PLY".
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error)[:MAX_CAUSE_LENGTH]
        if not cause:
            cause = type(error).__name__
        raise InputError(f"it is damaged, or is not {description} ({cause})") from None


@contextmanager
def name_file_in_errors(path: Path) -> Iterator[None]:
    """Put `path` before the message of any `InputError` in the block, and turn an `OSError` into such an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise unreadable_file_error(path, error) from None
