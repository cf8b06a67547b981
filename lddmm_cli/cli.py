"""The `slddmm` command. Subcommands import the numerical libraries only when they run."""

import os
import signal
import sys
import threading
from typing import Any

import click

from . import __version__
from .commands import bridge, compare, export, fit_em, fit_moments, info, init, plot, simulate
from .errors import ComputationError, InputError

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, ComputationError) as error:
            message, status = str(error), 2 if isinstance(error, InputError) else 1
        except MemoryError:
            message, status = "the run ran out of memory. Lower --jobs, or use fewer landmarks", 1
        except KeyboardInterrupt as stop:
            message, status = ("stopped; no result was written. A fit goes on with --resume", 128 + (*stop.args, 2)[0])
        click.echo(f"error: {message}", err=True)
        ctx.exit(status)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="slddmm")
def slddmm() -> None:
    """Stochastic shape analysis of landmarks: a template, and a model of how shapes vary about it.

    Start with `slddmm init LANDMARK_FILE`, or with `slddmm init --example`.
    """


for _module in (simulate, fit_moments, fit_em, bridge, plot, info, init, export, compare):
    slddmm.add_command(_module.command)


def _stop(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def _stop_again(unraisable: Any) -> None:
    """Python drops an exception raised in a finaliser, and h5py runs many. A stop must not be lost that way."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.02, signal.raise_signal, unraisable.exc_value.args or [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


def main() -> None:
    # A job holds BLAS to one thread. Set before it loads, that also spares it starting the others.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    signal.signal(signal.SIGTERM, _stop)
    sys.unraisablehook = _stop_again
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A name must not fail in an ASCII log.
    slddmm(prog_name="slddmm")
