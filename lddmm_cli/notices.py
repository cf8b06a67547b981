"""Give notes and warnings to the user, and define the checks that a result records.

A *note* says how something was understood, and a *warning* what cannot be trusted. Both go to the logger `lddmm_cli`.
Warnings are also kept as data, so that no logging setting can keep one out of a result. What is being collected or
held back is kept in context variables, and so belongs to one thread.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

# The statuses of a check, as a result stores them
PASSED = "passed"
FAILED = "failed"
NOT_RUN = "not run"

# The names of the checks of a model, as a result stores them. A result inherits these from the fit of its model.
CONVERGENCE_CHECK = "convergence"
SAMPLE_SIZE_CHECK = "sample size"
VARIANCES_CHECK = "variances"
CLOSURE_CHECK = "closure"
HELD_OUT_CHECK = "held-out comparison"
CHECKS_OF_MODEL = (CONVERGENCE_CHECK, SAMPLE_SIZE_CHECK, VARIANCES_CHECK, CLOSURE_CHECK, HELD_OUT_CHECK)


class Notice(NamedTuple):
    """Hold a note or a warning that was held back. `say(message)` gives it."""

    say: Callable[[str], None]  # `note` or `warn`
    message: str


_logger = logging.getLogger("lddmm_cli")

# Each is None outside the block that sets it: the first two are set by `collect_warnings`, and the last by
# `defer_notices`.
_collected_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_noted_topics: ContextVar[set[str] | None] = ContextVar("notes", default=None)
_deferred_notices: ContextVar[list[Notice] | None] = ContextVar("deferred", default=None)


def note(message: str, topic: str | None = None) -> None:
    """Tell the user how something was understood, by logging the `message` as information.

    Within one block of `collect_warnings`, only the first note on each `topic` is logged. A note without a topic is its
    own, so only its exact repeats are dropped.
    """
    deferred_notices = _deferred_notices.get()
    if deferred_notices is not None:
        deferred_notices.append(Notice(partial(note, topic=topic), message))
        return

    noted_topics = _noted_topics.get()
    if noted_topics is not None:
        if not topic:
            topic = message
        if topic in noted_topics:
            return
        noted_topics.add(topic)
    _logger.info("%s", message)


def warn(message: str) -> None:
    """Tell the user what cannot be trusted and what to do about it, by logging the `message` as a warning.

    Within a block of `collect_warnings`, the message is added to that block's list too, and a repeat is dropped.
    """
    deferred_notices = _deferred_notices.get()
    if deferred_notices is not None:
        deferred_notices.append(Notice(warn, message))
        return

    collected_warnings = _collected_warnings.get()
    if collected_warnings is not None:
        if message in collected_warnings:
            return
        collected_warnings.append(message)
    _logger.warning("%s", message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Collect the warnings that this thread gives within a `with` block, in the list that is yielded.

    They are still logged. Within the block, a repeated note or warning is dropped.
    """
    warnings: list[str] = []
    warnings_token = _collected_warnings.set(warnings)
    topics_token = _noted_topics.set(set())
    try:
        yield warnings
    finally:
        _collected_warnings.reset(warnings_token)
        _noted_topics.reset(topics_token)


@contextmanager
def defer_notices() -> Iterator[list[Notice]]:
    """Hold back the notes and warnings that this thread gives within a `with` block, in the list that is yielded.

    They are neither logged nor collected, so that a worker can hand them back for its caller to give.
    """
    notices: list[Notice] = []
    token = _deferred_notices.set(notices)
    try:
        yield notices
    finally:
        _deferred_notices.reset(token)


@contextmanager
def mute_notices() -> Iterator[None]:
    """Drop the notes and warnings that this thread gives within a `with` block, for work that will be done again.

    The settings of logging are left as they are.
    """
    with defer_notices():
        yield


class Check(NamedTuple):
    """Hold the outcome of a named test of whether a result can be trusted."""

    name: str  # Such as "convergence"
    status: str  # PASSED, FAILED or NOT_RUN
    detail: str = ""  # What is wrong and what to do about it, or why the check did not run
    inherited: bool = False  # Whether it is a check of the fit that the model came from

    @classmethod
    def from_problem(cls, name: str, problem: str) -> "Check":
        """Return a check that has failed, with the `problem` as its detail, or that has passed if that is empty."""
        status = FAILED if problem else PASSED
        return cls(name, status, problem)

    @property
    def title(self) -> str:
        """Return the check's name as it is shown, which begins with "the source fit's" if the check is inherited."""
        if self.inherited:
            return f"the source fit's {self.name}"
        return self.name

    @property
    def has_failed(self) -> bool:
        """Tell whether the check failed. One that was not run has not."""
        return self.status == FAILED


def warn_of_source_failures(checks: Iterable[Check]) -> None:
    """Warn of each of a source fit's `checks` that failed and that concerns its model."""
    for check in checks:
        if check.has_failed and check.name in CHECKS_OF_MODEL:
            warn(f"the model comes from a fit that failed its check of {check.name}: {check.detail}")
