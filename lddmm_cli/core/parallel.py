"""Spread chunks of work over workers. How work is cut up and seeded never depends on who runs it."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Output = TypeVar("Output")
Progress = Callable[[str, int, int], None]  # (what, done, total)


class Purpose(IntEnum):
    """Keep the random streams of one seed apart. Add to the end: the values decide the numbers."""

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


def stream(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(purpose, *key))))


def stream_key(*arrays: np.ndarray) -> int:
    """Return a 64-bit key that depends only on the numbers in some arrays, for the stream of one shape or subject."""
    digest = hashlib.blake2b(digest_size=8)
    for array in arrays:
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.inf, array + 0.0)  # NaN and zero each have several bit patterns.
        digest.update(array.tobytes())
    return int.from_bytes(digest.digest())


def stream_keys(shapes: np.ndarray) -> np.ndarray:
    """Return a `stream_key` for each of the shapes, which are along the first axis."""
    return np.array([stream_key(shape) for shape in shapes], np.uint64)


def chunks(total: int, size: int) -> list[range]:
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def chunks_over(wanted: range, total: int, size: int) -> list[range]:
    """Return those of the `chunks` that have some of the `wanted` items."""
    return [chunk for chunk in chunks(total, size) if max(chunk.start, wanted.start) < min(chunk.stop, wanted.stop)]


@dataclass(frozen=True)
class Pool:
    """Represent any `concurrent.futures` executor, or none to work in the calling thread."""

    executor: Executor | None = None
    backlog: int | Callable[[], int] = 8  # Chunks under way at once. This bounds the memory that results take.
    progress: Progress | None = None

    def map(self, work: Callable[[Item], Output], items: Sequence[Item], what: str = "") -> Iterator[Output]:
        """Yield the results in order."""
        results = self._submit(self.executor, work, items) if self.executor else map(work, items)
        for done, result in enumerate(results, 1):
            if what:
                self.report(what, done, len(items))
            yield result

    def nearby(self) -> "Pool":
        """Keep work on this machine, where its data would take longer to send than to use."""
        return self if isinstance(self.executor, ThreadPoolExecutor) else Pool(progress=self.progress)

    def report(self, what: str, done: int, total: int) -> None:
        if self.progress:
            self.progress(what, done, total)

    def _submit(self, executor: Executor, work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        pending: deque[Future[Output]] = deque()
        try:
            for item in items:
                pending.append(executor.submit(work, item))
                while len(pending) >= (self.backlog() if callable(self.backlog) else self.backlog):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


SERIAL = Pool()
