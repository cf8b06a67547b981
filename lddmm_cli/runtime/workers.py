"""Decide who does the work: threads on this machine, or the workers of a Dask scheduler."""

import ctypes
import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial

import numpy as np
import scipy.linalg  # noqa: F401  (Its BLAS can be limited only once it is loaded.)
from threadpoolctl import ThreadpoolController

from ..core.parallel import Pool, Progress
from ..errors import ComputationError, InputError
from ..io.cgroups import cpu_quotas
from .cluster import connected

MOST_JOBS = 4096
_turn = threading.RLock()


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min([cores, *map(math.ceil, cpu_quotas())])
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(granted) or cores) if granted.isdecimal() else cores


def thread_count(jobs: int | None) -> int:
    if jobs is not None and not (isinstance(jobs, int | np.integer) and 0 < jobs <= MOST_JOBS):
        raise InputError(f"jobs must be a whole number from 1 to {MOST_JOBS}, not {jobs!r}")
    return int(jobs or allowed_cores())


def keep_freed_memory(shared: bool = False) -> None:
    """Each chunk frees megabytes that the next needs again. Left alone, glibc has the kernel zero them anew.

    If it is `shared`, threads that take turns with a large mesh use the same memory, and do not each keep their own.
    """
    trim_threshold = -1
    top_pad = -2
    mmap_threshold = -3
    arenas = -8
    with suppress(AttributeError, OSError, TypeError):
        for setting, size in (trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25), (arenas, shared):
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
def solving(remedy: str = "Check the landmarks and their units") -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ComputationError(f"the linear algebra failed ({error}). {remedy}") from None


@contextmanager
def workers(jobs: int | None, scheduler: str | None = None, progress: Progress | None = None) -> Iterator[Pool]:
    jobs = thread_count(jobs)
    if scheduler:
        with connected(scheduler) as cluster:
            yield Pool(cluster, cluster.backlog, progress)
    else:
        # Some builds of BLAS keep a limit for each thread.
        with one_blas_thread(), ThreadPoolExecutor(jobs, initializer=partial(_blas().limit, limits=1)) as executor:
            yield Pool(executor if jobs > 1 else None, 4 * jobs, progress)
