"""Refuse work that cannot fit in memory, before any of it is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .cgroups import memory_limits

# Work of up to so many bytes is allowed without a look at the limits. A round number, not tuned.
_ALWAYS_ALLOWED_BYTES = 1e8

# The memory that parsing a file is taken to need, as a multiple of the file's size. A round allowance, not tuned.
_PARSING_OVERHEAD = 25.0


def memory_limit() -> float:
    """Return the bytes of memory that this process may use, or infinity if no limit can be found.

    That is the least of the machine's physical memory, its control groups' limits, and its limit on address space.
    """
    limits = [float("inf"), *memory_limits()]

    with suppress(AttributeError, ValueError, OSError):  # Not every system has `sysconf`, or these two names.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))

    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its own size first, and the physical memory second
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])

    with suppress(ImportError):  # Windows has no `resource`.
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        limits.append(soft_limit)

    return min(limit for limit in limits if limit > 0)  # -1 stands for no limit.


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if that is more memory than this process may use.

    The error begins with `what`, which names the work, and ends with the sentence `remedy`.
    """
    if size > _ALWAYS_ALLOWED_BYTES:
        limit = memory_limit()
        if size > limit:
            raise InputError(
                f"{what} needs about {format_gigabytes(size)} of memory, and {format_gigabytes(limit)} is allowed "
                f"here. {remedy}"
            )


def read_whole_file(path: Path, what: str, remedy: str) -> bytes:
    """Return all of a file's bytes, or refuse the file if there is no memory to parse them too.

    `what` and `remedy` word the refusal, as in `require_memory`.
    """
    require_memory(_PARSING_OVERHEAD * path.stat().st_size, what, remedy)
    return path.read_bytes()


def format_gigabytes(size: float) -> str:
    """Format a `size` in bytes as text such as "1,234.5 GB", with an exponent from a million gigabytes on."""
    if size < 1e15:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e9:.1e} GB"
