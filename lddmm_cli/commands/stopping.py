"""End within seconds of SIGINT or SIGTERM, and leave nothing half written."""

import os
import signal
import socket
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

from .console import say

_GRACE_SECONDS = 2.0
_SIGNALS = signal.SIGINT, signal.SIGTERM


@dataclass
class _Run:
    command: str | None = None
    reported: bool = False


_run = _Run()


def begin(command: str | None) -> None:
    _run.command = command
    _run.reported = False


def report_stop() -> None:
    if not _run.reported:
        _run.reported = True
        resumable = _run.command in ("fit-em", "fit-moments", "register")
        say("error: stopped; no result was written" + (". It goes on with --resume" if resumable else ""))


def listen() -> None:
    signal.signal(signal.SIGTERM, _stop)
    sys.unraisablehook = _stop_again
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_enforce, args=[reader], daemon=True).start()


def _stop(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def _stop_again(unraisable: Any) -> None:
    """Python drops an exception raised in a finaliser, and h5py runs many. A stop must not be lost that way."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.02, signal.raise_signal, unraisable.exc_value.args or [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


def _enforce(signals: socket.socket) -> None:
    """Python runs no handler during a compiled loop, and at exit waits for its threads. This one hears at once."""
    while (number := signals.recv(1)[0]) not in _SIGNALS:
        pass
    time.sleep(_GRACE_SECONDS)
    from ..io.atomic import abandon  # Late, so that --help stays quick.

    abandon()
    report_stop()
    os._exit(128 + number)
