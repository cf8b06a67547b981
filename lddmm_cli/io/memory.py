"""Refuse work that cannot fit in memory, before any of it is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .cgroups import memory_limits


def memory_limit() -> float:
    """Return bytes that this process may use: the least of the machine's, its control groups' and its own limit."""
    limits = [float("inf"), *memory_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its own size first, and the physical memory second
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def read_whole(path: Path, what: str, remedy: str) -> bytes:
    """Return a file's bytes, if there is room to parse them too."""
    require_memory(25.0 * path.stat().st_size, what, remedy)
    return path.read_bytes()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size < 1e15 else f"{size / 1e9:.1e} GB"


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > 1e8 and size > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {gigabytes(size)} of memory, and {gigabytes(limit)} is allowed here. {remedy}"
        )
