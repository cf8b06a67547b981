"""Show notes, warnings and progress on standard error, and summaries on standard output."""

import json
import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NoReturn

import click

from ..notices import collect_warnings

if TYPE_CHECKING:
    from tqdm import tqdm

_LOG_INTERVAL = 15.0  # Seconds between progress lines, where standard error is not a terminal.


def say(text: str) -> None:
    """Write to standard error. A log that is full is no reason to lose a run."""
    with suppress(OSError):
        click.echo(text, err=True)


class Console(logging.Handler):
    """Show what the package logs, and the progress of its work."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__()
        self.quiet = quiet
        self._bar: tqdm[NoReturn] | None = None
        self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        """Print a warning, or unless the console is quiet a note."""
        warning = record.levelno >= logging.WARNING
        if warning or not self.quiet:
            self.clear()
            say(f"{'warning' if warning else 'note'}: {record.getMessage()}")

    def clear(self) -> None:
        """Remove any progress bar, so that a line can be printed."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def progress(self, what: str, done: int, total: int) -> None:
        """Show that `done` of `total` pieces of some work are done: as a bar on a terminal, and else now and then."""
        if self.quiet:
            return
        if sys.stderr.isatty():
            from tqdm import tqdm

            if self._bar is None or self._bar.desc != what:
                self.clear()
                self._bar = tqdm(desc=what, total=total, initial=done, leave=False)
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._last_line > _LOG_INTERVAL:
            self._last_line = time.monotonic()
            say(f"{what}: {done} of {total}")


@contextmanager
def show_notices(quiet: bool = False) -> Iterator[Console]:
    """Print the package's notes and warnings within the block, each once, and yield the console that does so."""
    logger = logging.getLogger("lddmm_cli")
    console = Console(quiet)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(console)
    try:
        with collect_warnings():
            yield console
    finally:
        logger.removeHandler(console)
        logger.setLevel(level)
        console.clear()


def print_json(facts: dict[str, Any]) -> None:
    """Print a mapping as JSON on standard output, with null for any number that is not finite."""
    click.echo(json.dumps(_with_nulls(facts), indent=2))


def _with_nulls(value: Any) -> Any:
    """Return nested lists and mappings with None for each NaN or infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
