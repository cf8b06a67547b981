"""Compile the loops on first use, and keep them in a cache that many processes can share.

Numba's own cache misses edits to a callee in another file, and its index is unsafe when processes add
different entries at once. So each source version, processor and dimension has a folder of its own, in which
a function has one signature: whoever wins a race has written the same thing.
"""

import hashlib
import logging
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

Loop = Callable[..., None]  # A function that writes its results into some of its arguments
Signature = tuple[numba.types.Type, ...]  # The types of a loop's arguments

_OPTIONS = {
    "nogil": True,  # Threads can run loops side by side.
    "error_model": "numpy",  # Dividing by zero gives infinity or NaN, and is not tested for.
    "fastmath": {"contract"},  # Allows fused multiply-add, and no other liberty.
    "no_cfunc_wrapper": True,  # Nothing calls the loops from C, so no entry is compiled for that.
}

_compile_lock = threading.Lock()
_compiled_loops: dict[tuple[Loop, int], Loop] = {}  # By the Python function and the dimension


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a helper of the compiled loops that is copied into each caller, so that constant flags fold away.

    Only compiled code can call the result.
    """
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a helper of the compiled loops that is too large to copy into each caller.

    Only compiled code can call the result.
    """
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def run_compiled(function: Loop, dim: int, *args: object) -> None:
    """Call the compiled form of `function(axes, *args)`, for points of `dim` dimensions.

    `axes` is a tuple of that length. A tuple's length is part of its type, so the compiler knows the dimension.
    The first call for a function and a dimension compiles it, or loads it from the cache. Later calls must give
    arguments of the same types.
    """
    axes = (0,) * dim
    arguments = (axes, *args)
    key = (function, dim)
    if key not in _compiled_loops:
        with _compile_lock:
            if key not in _compiled_loops:  # Another thread may have compiled it in the meantime.
                signature = tuple(numba.typeof(argument) for argument in arguments)
                _compiled_loops[key] = _compile(function, dim, signature)
    _compiled_loops[key](*arguments)


def _compile(function: Loop, dim: int, signature: Signature) -> Loop:
    """Return a loop compiled for one signature. The cache is read and written, if there is one that works."""
    cache_folder = _cache_folder()
    if cache_folder is None:
        _announce_compiling(None)
        return numba.njit(signature, **_OPTIONS)(function)

    # Numba keeps compiled code in files *.nbc, and their index in *.nbi.
    loop_folder = cache_folder / f"{function.__name__}-{dim}d"
    if not any(loop_folder.rglob("*.nbc")):
        _announce_compiling(cache_folder)

    previous_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(loop_folder)
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except Exception:  # A damaged cache or a full disk must not stop a run; a real fault recurs below.
        for entry in loop_folder.rglob("*.nb?"):
            with suppress(OSError):
                entry.unlink()
    finally:
        numba.config.CACHE_DIR = previous_setting
    return numba.njit(signature, **_OPTIONS)(function)


@cache
def _announce_compiling(cache_folder: Path | None) -> None:
    """Tell the user, once in a process, that compiling will take a while, and where its result is kept."""
    if cache_folder:
        whereabouts = f"kept in {cache_folder.parent}"
    else:
        whereabouts = "not kept; set SLDDMM_CACHE to a writable folder"
    logging.getLogger(__name__).info("compiling the numerical core, which takes some seconds (%s)", whereabouts)


@cache
def _cache_folder() -> Path | None:
    """Make and return a writable folder for this build of the loops, or return None if there can be none."""
    fingerprint = _build_fingerprint()
    for root in _cache_roots():
        with suppress(OSError):
            folder = root / fingerprint
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # This fails unless the folder is writable.
            return folder
    return None


def _build_fingerprint() -> str:
    """Return a short hash of what compiled code depends on: Python, numba, the processor, and these source files."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {__file__}".encode())
    digest.update(_describe_processor().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _describe_processor() -> str:
    """Return the processor's name and features, and whether numba is allowed to use those of AVX."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # On some platforms LLVM cannot tell.
        features = ""
    return f"{llvm.get_host_cpu_name()} {features} {bool(numba.config.ENABLE_AVX)}"


def _cache_roots() -> Iterator[Path]:
    """Yield the places for a cache, the best first: SLDDMM_CACHE, the user's cache folder, and a temporary one."""
    requested_root = os.environ.get("SLDDMM_CACHE")
    if requested_root:
        yield Path(requested_root)

    with suppress(RuntimeError):  # The user may have no home.
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(user_cache) / "slddmm"

    with suppress(OSError, AttributeError):  # Windows has no `os.getuid`.
        temporary_root = Path(tempfile.gettempdir()) / f"slddmm-{os.getuid()}"
        temporary_root.mkdir(mode=0o700, exist_ok=True)
        # A cache holds code, so one that someone else could have written is not used.
        if _is_writable_only_by_user(temporary_root):
            yield temporary_root


def _is_writable_only_by_user(folder: Path) -> bool:
    status = folder.lstat()
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write
