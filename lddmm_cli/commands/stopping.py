"""End within seconds of SIGINT or SIGTERM, and leave nothing half written."""

import os
import signal
import socket
import sys
import threading
import time
from dataclasses import dataclass
from types import FrameType

from .console import say

_GRACE_SECONDS = 2.0  # For the run to clean up after itself. A judgement: a batch system waits longer than this.
_SIGNALS = signal.SIGINT, signal.SIGTERM


@dataclass
class _Run:
    """Hold what a signal handler must know: which command runs, and whether its stop has been reported."""

    command: str | None = None
    reported: bool = False


_run = _Run()


def record_command(command: str | None) -> None:
    """Record which subcommand is starting, so that a stop can say whether it can be resumed."""
    _run.command = command
    _run.reported = False


def report_stop() -> None:
    """Say once, on standard error, that the run was stopped and wrote no result."""
    if not _run.reported:
        _run.reported = True
        resumable = _run.command in ("fit-em", "fit-moments", "register")
        say("error: stopped; no result was written" + (". It goes on with --resume" if resumable else ""))


def handle_signals() -> None:
    """Make SIGTERM act as Ctrl-C does, and start the thread that ends the process if either is not obeyed."""
    signal.signal(signal.SIGTERM, _stop)
    sys.unraisablehook = _stop_again
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_enforce, args=[reader], daemon=True).start()


def _stop(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising a `KeyboardInterrupt` that carries the signal's number."""
    raise KeyboardInterrupt(number)


def _stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Send a stop signal again if its exception was raised in a finaliser, where Python drops it.

    h5py runs many finalisers, so a stop would otherwise often be lost.
    """
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.02, signal.raise_signal, unraisable.exc_value.args or [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


def _enforce(signals: socket.socket) -> None:
    """Wait for a stop signal, and after a grace period remove unfinished files and end the process.

    Python runs no handler during a compiled loop, and at exit waits for its threads. This thread hears at once.
    """
    while (number := signals.recv(1)[0]) not in _SIGNALS:
        pass
    time.sleep(_GRACE_SECONDS)
    from ..io.atomic import remove_temporary_files  # Late, so that --help stays quick.

    remove_temporary_files()
    report_stop()
    os._exit(128 + number)
