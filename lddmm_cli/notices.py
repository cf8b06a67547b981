"""Warnings, which are logged and also kept as data, so that no logging setting can keep one out of a result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[tuple[list[str], bool] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Say what cannot be trusted, and what to do about it. Within one `collecting`, a repeat is dropped."""
    collected, aloud = _collected.get() or ([], True)
    if message not in collected:
        collected.append(message)
        if aloud:
            logging.getLogger("lddmm_cli").warning("%s", message)


@contextmanager
def collecting(aloud: bool = True) -> Iterator[list[str]]:
    """The warnings that this thread gives within the block."""
    collected: list[str] = []
    token = _collected.set((collected, aloud))
    try:
        yield collected
    finally:
        _collected.reset(token)
