"""Compile the loops on first use, and keep them in a cache that many processes can share.

Numba's own cache misses edits to a callee in another file, and its index is unsafe when processes add
different entries at once. So each source version, processor and dimension has a folder of its own, in which
a function has one signature: whoever wins a race has written the same thing.
"""

import hashlib
import logging
import os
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

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_lock = threading.Lock()
_loaded: dict[tuple[Callable[..., Any], int], Any] = {}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper of the compiled loops. Inlining lets constant flags fold away."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a helper too large to copy into each caller."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def run(function: Callable[..., Any], dim: int, *args: Any) -> None:
    """Call `function(axes, *args)`, compiled. `axes` is a tuple whose length is the dimension."""
    args = ((0,) * dim, *args)
    if (function, dim) not in _loaded:
        with _lock:
            if (function, dim) not in _loaded:
                _loaded[function, dim] = _compile(function, dim, tuple(map(numba.typeof, args)))
    _loaded[function, dim](*args)


def _compile(function: Callable[..., Any], dim: int, signature: tuple[Any, ...]) -> Any:
    root = _cache_folder()
    folder = root / f"{function.__name__}-{dim}d" if root else None
    if not (folder and any(folder.rglob("*.nbc"))):
        _announce(root)
    if folder:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:  # A damaged cache or a full disk must not stop a run; a real fault recurs below.
            for entry in folder.rglob("*.nb?"):
                with suppress(OSError):
                    entry.unlink()
        finally:
            numba.config.CACHE_DIR = previous
    return numba.njit(signature, **_OPTIONS)(function)


@cache
def _announce(folder: Path | None) -> None:
    kept = f"kept in {folder.parent}" if folder else "not kept; set SLDDMM_CACHE to a writable folder"
    logging.getLogger(__name__).info("compiling the numerical core, which takes some seconds (%s)", kept)


@cache
def _cache_folder() -> Path | None:
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {__file__}".encode())
    digest.update(f"{llvm.get_host_cpu_name()} {numba.core.codegen.get_host_cpu_features()}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for root in _cache_roots():
        with suppress(OSError):
            folder = root / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("SLDDMM_CACHE"):
        yield Path(chosen)
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "slddmm"
    with suppress(OSError, AttributeError):
        shared = Path(tempfile.gettempdir()) / f"slddmm-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        # A cache holds code, so one that someone else could have written is not used.
        if shared.lstat().st_uid == os.getuid() and not shared.lstat().st_mode & 0o022:
            yield shared
