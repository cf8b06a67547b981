"""Who does the work: threads on this machine, or the workers of a Dask scheduler."""

import ctypes
import logging
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (Its BLAS can be limited only once it is loaded.)
from threadpoolctl import ThreadpoolController

from ..core.parallel import Pool, Progress
from ..errors import ComputationError, InputError
from ..notices import warn

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 3600  # Workers may be in a queue of their own.
_turn = threading.RLock()


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(granted) or cores) if granted.isdecimal() else cores


def thread_count(jobs: int | None) -> int:
    if jobs is not None and not (isinstance(jobs, int | np.integer) and jobs > 0):
        raise InputError(f"jobs must be a whole number, 1 or more, not {jobs!r}")
    return int(jobs or allowed_cores())


def keep_freed_memory() -> None:
    """Each chunk frees megabytes that the next needs again. Left alone, glibc has the kernel zero them anew."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    with suppress(AttributeError, OSError, TypeError):
        for setting, size in (trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25):
            ctypes.CDLL(None).mallopt(setting, size)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The pool has the cores. BLAS threads would fight it, and make the numbers depend on the machine's size.

    Calls from several threads take turns, or the first to end would lift the limit for the rest.
    """
    with _turn, _blas().limit(limits=1):
        yield


@contextmanager
def workers(jobs: int | None, scheduler: str | None = None, progress: Progress | None = None) -> Iterator[Pool]:
    jobs = thread_count(jobs)
    if scheduler:
        with _cluster(scheduler, progress) as pool:
            yield pool
    else:
        # Some builds of BLAS keep a limit for each thread.
        with one_blas_thread(), ThreadPoolExecutor(jobs, initializer=partial(_blas().limit, limits=1)) as executor:
            yield Pool(executor if jobs > 1 else None, 4 * jobs, progress)


@contextmanager
def _cluster(scheduler: str, progress: Progress | None) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install slddmm's `cluster` extra") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with _connect(distributed, scheduler) as client:
        try:
            if not client.nthreads():
                warn("the scheduler has no workers yet; waiting for one")
                client.wait_for_workers(1, _WORKER_SECONDS)
            backlog = max(4 * sum(client.nthreads().values()), 32)
            yield Pool(client.get_executor(pure=False), backlog, progress)
        except (CancelledError, ImportError, OSError, distributed.KilledWorker) as error:
            raise ComputationError(
                f"the Dask cluster at {scheduler} failed ({str(error)[:200] or type(error).__name__}). "
                "Check that it is running, with this version of slddmm on every worker"
            ) from None


def _connect(distributed: Any, scheduler: str) -> Any:
    place = {"address": scheduler}
    if ":" not in scheduler or Path(scheduler).is_file():
        # A scheduler started by the same script may not have written its file yet. Dask would wait for ever.
        place, deadline = {"scheduler_file": scheduler}, time.monotonic() + _CONNECT_SECONDS
        while not Path(scheduler).is_file():
            if time.monotonic() > deadline:
                raise InputError(f"--scheduler {scheduler} is neither HOST:PORT nor a scheduler file that exists")
            time.sleep(0.2)
    try:
        return distributed.Client(**place, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({str(error)[:200]}). Start one, or leave out --scheduler"
        ) from None
