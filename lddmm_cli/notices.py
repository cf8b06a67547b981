"""Handle warnings and checks. They are kept as data, so that no logging setting can keep one out of a result."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

PASSED = "passed"
FAILED = "failed"
NOT_RUN = "not run"
CONVERGENCE = "convergence"

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_noted: ContextVar[set[str] | None] = ContextVar("notes", default=None)
Notice = tuple[Callable[[str], None], str]  # How to say it, and what
_deferred: ContextVar[list[Notice] | None] = ContextVar("deferred", default=None)


def note(message: str, topic: str | None = None) -> None:
    """Say how something was understood. Within one `collecting`, a repeat is dropped, as is a second on one `topic`."""
    if (later := _deferred.get()) is not None:
        return later.append((note, message))
    noted = _noted.get()
    topic = topic or message
    if noted is None or topic not in noted:
        logging.getLogger("lddmm_cli").info("%s", message)
    if noted is not None:
        noted.add(topic)


def warn(message: str) -> None:
    """Say what cannot be trusted, and what to do about it. Within one `collecting`, a repeat is dropped."""
    if (later := _deferred.get()) is not None:
        return later.append((warn, message))
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    logging.getLogger("lddmm_cli").warning("%s", message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Return the warnings that this thread gives within the block."""
    collected: list[str] = []
    token = _collected.set(collected)
    notes = _noted.set(set())
    try:
        yield collected
    finally:
        _collected.reset(token)
        _noted.reset(notes)


@contextmanager
def deferred() -> Iterator[list[Notice]]:
    """Keep this thread's notes and warnings unsaid, so that a worker can hand them back."""
    notices: list[Notice] = []
    token = _deferred.set(notices)
    try:
        yield notices
    finally:
        _deferred.reset(token)


class Check(NamedTuple):
    """Hold a named test of whether a result can be trusted."""

    name: str
    status: str
    detail: str = ""  # What is wrong and what to do about it, or why it did not run
    inherited: bool = False  # Whether it is a check of the fit that the model came from

    @classmethod
    def of(cls, name: str, problem: str) -> "Check":
        return cls(name, FAILED if problem else PASSED, problem)

    @property
    def title(self) -> str:
        """Return the check's name, and say so if it is a check of the source fit."""
        return f"the source fit's {self.name}" if self.inherited else self.name

    @property
    def failed(self) -> bool:
        return self.status == FAILED


@contextmanager
def muted() -> Iterator[None]:
    """Drop this thread's notes and warnings, for work that will be done again. Logging is left as it is."""
    with deferred():
        yield
