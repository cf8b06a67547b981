"""Warnings, which are logged and also kept as data, so that no logging setting can keep one out of a result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Say what cannot be trusted, and what to do about it. Within one `collecting`, a repeat is dropped."""
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    logging.getLogger("lddmm_cli").warning("%s", message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings that this thread gives within the block."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
