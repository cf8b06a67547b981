"""Turn what goes wrong in reading a file into an error that names the cause."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be read: {error.strerror or error}")


@contextmanager
def damage_as_error(kind: str) -> Iterator[None]:
    """Other people's parsers raise all manner of things at a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is damaged, or is not {kind} ({str(error)[:100] or type(error).__name__})") from None


@contextmanager
def blaming_file(path: Path) -> Iterator[None]:
    """Put a file's name before any complaint that arises in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None
