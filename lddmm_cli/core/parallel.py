"""Spread chunks of work over workers, with random numbers that do not depend on who does the work.

Work is cut into chunks of a size that the problem alone decides. Each chunk draws from a *stream* of its own, which
follows from the run's seed, the purpose of the numbers and a key. So any number of workers gives the same result.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Integers, Mask

Item = TypeVar("Item")
Output = TypeVar("Output")

# Is told of progress: a label for the work, how many of its items are finished, and how many there are.
Progress = Callable[[str, int, int], None]


class Purpose(IntEnum):
    """Name what random numbers are for, which keeps the streams of one seed apart.

    Add a new purpose at the end, since the members' values decide the random numbers.
    """

    SIMULATE = auto()
    BRIDGE = auto()
    EM = auto()
    MOMENTS = auto()
    CHECK = auto()
    STEPS = auto()
    HOLD_OUT = auto()
    FOLDS = auto()
    AUDIT = auto()
    PERMUTE = auto()
    COVARIATES = auto()
    WARP = auto()
    BLUR = auto()


def random_stream(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """Return a new random generator whose numbers depend only on the seed, the purpose and the key.

    The `key` tells apart streams of one purpose, such as those of different chunks, shapes or iterations.
    """
    seed_sequence = np.random.SeedSequence(seed, spawn_key=(purpose, *key))
    return np.random.Generator(np.random.SFC64(seed_sequence))


def stream_key(*arrays: Array | Mask | Integers) -> int:
    """Return a 64-bit key that depends only on the numbers in some arrays, for the stream of one shape or subject."""
    digest = hashlib.blake2b(digest_size=8)
    for array in arrays:
        if array.dtype.kind == "f":
            # NaN and zero each have several bit patterns. Adding 0.0 turns -0.0 into 0.0.
            array = np.where(np.isnan(array), np.inf, array + 0.0)
        digest.update(array.tobytes())
    return int.from_bytes(digest.digest())


def stream_keys(shapes: Array) -> NDArray[np.uint64]:
    """Return a `stream_key` for each of the shapes, which are along the first axis."""
    keys = [stream_key(shape) for shape in shapes]
    return np.array(keys, np.uint64)


def split_into_chunks(total: int, size: int) -> list[range]:
    """Cut the indices below `total` into consecutive ranges of `size` items. The last range may be shorter."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def chunks_overlapping(items: range, total: int, size: int) -> list[range]:
    """Cut the indices below `total` into ranges of `size`, and return the whole ranges that hold any of the `items`."""
    overlapping = []
    for chunk in split_into_chunks(total, size):
        overlap_start = max(chunk.start, items.start)
        overlap_stop = min(chunk.stop, items.stop)
        if overlap_start < overlap_stop:
            overlapping.append(chunk)
    return overlapping


@dataclass(frozen=True)
class Pool:
    """Represent the workers to which a computation may hand its chunks, and whom to tell of its progress."""

    executor: Executor | None = None  # Threads or a cluster. With None, the calling thread does the work.
    # How many chunks may be under way at once, or a function that says so. This bounds the memory that results take.
    backlog: int | Callable[[], int] = 8
    progress: Progress | None = None

    def map(self, work: Callable[[Item], Output], items: Sequence[Item], what: str = "") -> Iterator[Output]:
        """Yield `work(item)` for each item, in the items' order. Nothing starts until the first result is asked for.

        `what` labels the work in reports of its progress. Without a label, there are no reports.
        """
        for finished_count, result in enumerate(self._run(work, items), 1):
            if what:
                self.report_progress(what, finished_count, len(items))
            yield result

    def on_this_machine(self) -> "Pool":
        """Return a pool that works on this machine: this one if it has threads, and otherwise a serial one.

        Use it for work whose data would take longer to send to a cluster than to use.
        """
        if isinstance(self.executor, ThreadPoolExecutor):
            return self
        return Pool(progress=self.progress)

    def report_progress(self, what: str, finished_count: int, total: int) -> None:
        """Tell the listener to progress, if any, how many of the `total` items of the work `what` are finished."""
        if self.progress:
            self.progress(what, finished_count, total)

    def _run(self, work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        if self.executor:
            return self._run_on(self.executor, work, items)
        return map(work, items)

    def _run_on(self, executor: Executor, work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        """Yield the results in order, with no more under way than the backlog. Stopping early cancels the rest."""
        pending: deque[Future[Output]] = deque()
        try:
            for item in items:
                pending.append(executor.submit(work, item))
                while len(pending) >= self._current_backlog():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def _current_backlog(self) -> int:
        if callable(self.backlog):
            return self.backlog()
        return self.backlog


SERIAL = Pool()  # Does all the work in the calling thread, and reports nothing
