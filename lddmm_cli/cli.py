"""Define the `slddmm` command. Subcommands import the numerical libraries only when they run."""

import errno
import os
import shlex
import signal
import sys
from typing import Any, TextIO

import click

from . import __version__
from .commands import init, merge, options, plot, results, stopping, tasks, warp
from .commands.console import say
from .errors import ChecksFailed, ComputationError, InputError

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Group(click.Group):
    """Record the command line for results to store, and turn each kind of failure into a message and a status."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Keep the whole command line as text in the context's `meta`, and then parse the arguments as usual."""
        # A file's name may have bytes that are not text, which a result could not store.
        command_line = shlex.join(["slddmm", *args])
        ctx.meta[options.COMMAND_LINE] = command_line.encode(errors="backslashreplace").decode()
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, and turn an expected failure into a message and an exit status.

        The status is 1 for a failed computation or lack of memory, 2 for bad input, 3 for failed checks, and 128 plus
        the signal's number for an interruption.
        """
        try:
            return super().invoke(ctx)
        except (InputError, ComputationError) as error:
            message = str(error)
            status = 2 if isinstance(error, InputError) else 1
        except ChecksFailed as error:
            message = str(error)
            status = 3
        except MemoryError:
            message = "the run ran out of memory. Lower --jobs, or use fewer landmarks"
            status = 1
        except KeyboardInterrupt as stop:
            stopping.report_stop()
            signal_number = stop.args[0] if stop.args else signal.SIGINT
            ctx.exit(128 + signal_number)
        say(f"error: {message}")
        ctx.exit(status)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="slddmm")
@click.pass_context
def slddmm(ctx: click.Context) -> None:
    """Stochastic shape analysis of landmarks: a template, and a model of how shapes vary about it.

    Start with `slddmm fit-linear LANDMARK_FILE`, or with `slddmm init --example`. For meshes or masks,
    start with `slddmm init FOLDER`.
    """
    stopping.record_command(ctx.invoked_subcommand)


for _command in *tasks.COMMANDS, *results.COMMANDS, init.init, merge.merge, plot.plot, warp.warp:
    slddmm.add_command(_command)


def main() -> None:
    """Run the command as a program: with one BLAS thread, handlers for signals, and streams that cannot fail it."""
    # A job holds BLAS to one thread. Set before it loads, that also spares it starting the others.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    stopping.handle_signals()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A name must not fail in an ASCII log.
    try:
        # On Windows, click would expand a glob that was quoted for the reader's sake.
        slddmm(prog_name="slddmm", windows_expand_args=False)
    except OSError as error:
        # A file that cannot be written has been reported by now, with its name.
        if error.filename or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO):
            raise
        say(f"error: standard output cannot be written: {error.strerror}. Any result is complete")
        sys.exit(1)
    finally:
        _flush_or_discard(sys.stdout, sys.stderr)


def _flush_or_discard(*streams: TextIO | None) -> None:
    """Flush the streams, and point any that is full at the null device.

    Python would otherwise try it again as it exits, and change the status.
    """
    for stream in filter(None, streams):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
