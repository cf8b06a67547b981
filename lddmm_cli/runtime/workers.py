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
from .cluster import connect_to_cluster

# The most threads that may be asked for. A round bound, to catch a slip of the keyboard.
MAX_JOBS = 4096

# How many chunks of work may be under way for each thread, so that none waits for its next. A round number.
_CHUNKS_PER_THREAD = 4

# The numbers by which glibc's mallopt knows its parameters, from malloc.h
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_MEBIBYTE = 2**20

_blas_limit_lock = threading.RLock()


def allowed_cores() -> int:
    """Return how many cores this process may use: the least that its affinity, its CPU quotas and Slurm allow."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1

    for quota in cpu_quotas():
        cores = min(cores, math.ceil(quota))

    slurm_cores = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if slurm_cores.isdecimal() and int(slurm_cores) > 0:
        cores = min(cores, int(slurm_cores))
    return cores


def thread_count(jobs: int | None) -> int:
    """Return the number of threads to use: `jobs`, once it is checked, or with None one for each allowed core."""
    if jobs is None:
        return allowed_cores()
    if not (isinstance(jobs, int | np.integer) and 0 < jobs <= MAX_JOBS):
        raise InputError(f"jobs must be a whole number from 1 to {MAX_JOBS}, not {jobs!r}")
    return int(jobs)


def keep_freed_memory(shared: bool = False) -> None:
    """Have glibc keep freed memory for this process to use again. With another C library, nothing is done.

    Each chunk of work frees megabytes that the next needs. Left alone, glibc returns them to the kernel, which zeroes
    them anew. If `shared`, all threads draw on one heap, so that those which take turns with a large mesh use the same
    memory and do not each keep their own.
    """
    # The sizes are round numbers, not tuned.
    parameters = {
        _M_TRIM_THRESHOLD: 256 * _MEBIBYTE,  # Less free memory than this is not returned.
        _M_TOP_PAD: 64 * _MEBIBYTE,  # The heap grows by this much more than is needed.
        _M_MMAP_THRESHOLD: 32 * _MEBIBYTE,  # Smaller blocks come from the heap.
        _M_ARENA_MAX: 1 if shared else 0,  # The most heaps, where 0 leaves that to glibc
    }
    with suppress(AttributeError, OSError, TypeError):
        libc = ctypes.CDLL(None)
        for parameter, value in parameters.items():
            libc.mallopt(parameter, value)


@cache
def _blas_controller() -> ThreadpoolController:
    """Return a controller of the thread pools of the loaded BLAS libraries."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the linear algebra libraries to one thread within the block.

    The pool of workers has the cores. BLAS's own threads would fight it, and make the numbers depend on the machine's
    size. Blocks in different threads take turns, or else the first to end would lift the limit for the rest.
    """
    with _blas_limit_lock, _blas_controller().limit(limits=1):
        yield


@contextmanager
def report_linear_algebra_errors(remedy: str = "Check the landmarks and their units") -> Iterator[None]:
    """Turn a failure of linear algebra within the block into a `ComputationError` that ends with the `remedy`."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ComputationError(f"the linear algebra failed ({error}). {remedy}") from None


@contextmanager
def open_pool(jobs: int | None, scheduler: str | None = None, progress: Progress | None = None) -> Iterator[Pool]:
    """Yield a pool of workers for the block, and close it afterwards.

    Parameters
    ----------
    jobs
        The number of local threads, or None for one on each allowed core. With 1, the calling thread does the work.
    scheduler
        The address or the file of a Dask scheduler, whose workers then take the place of the threads.
    progress
        What the pool reports its progress to.
    """
    jobs = thread_count(jobs)
    if scheduler:
        with connect_to_cluster(scheduler) as cluster:
            yield Pool(cluster, cluster.backlog, progress)
        return

    # Some builds of BLAS keep a limit for each thread.
    limit_blas = partial(_blas_controller().limit, limits=1)
    with one_blas_thread(), ThreadPoolExecutor(jobs, initializer=limit_blas) as threads:
        executor = threads if jobs > 1 else None
        yield Pool(executor, _CHUNKS_PER_THREAD * jobs, progress)
