"""Define the workers of a Dask scheduler, as an executor that notices when they go, come or differ."""

import hashlib
import importlib
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import ComputationError, InputError
from ..extras import extra
from ..notices import warn

_CONNECT_SECONDS = 10
_ANSWER_SECONDS = 60  # For a scheduler that has answered before
_WORKER_SECONDS = 3600  # Workers may be in a queue of their own.
_RETURN_SECONDS = 300  # For one to come back, once all have gone
_LOOK_SECONDS = 1.0


def _travelling() -> tuple[str, Callable[[bytes], Any]]:
    """Return this release, and a function that runs a pickled task on a worker only if it has the same.

    Inner functions travel as code. One that was named would crash a worker whose release lacks it.
    """
    name = __name__.partition(".")[0]

    def release() -> str:
        package = importlib.import_module(name)
        if "_digest" not in vars(package):  # Checkouts that differ can carry one version number.
            sources = sorted(Path(package.__path__[0]).rglob("*.py"), key=lambda path: path.as_posix())
            text = b"".join(path.read_bytes() for path in sources).replace(b"\r\n", b"\n")
            vars(package)["_digest"] = hashlib.sha256(text).hexdigest()[:8]
        return f"{package.__version__} ({vars(package)['_digest']})"

    ours = release()

    def run(task: bytes) -> Any:
        if release() != ours:  # For each task, since a worker can join at any time
            raise ImportError(f"a worker has slddmm {release()}")
        work, arguments = pickle.loads(task)
        return work(*arguments)

    return ours, run


class Cluster(Executor):
    def __init__(self, client: Any, name: str) -> None:
        self.client = client
        self.name = name
        self._release, self._run = _travelling()
        self._threads = 0
        self._looked = -float("inf")

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        import cloudpickle  # Comes with Dask.
        from dask.utils import funcname

        assert not keywords
        task = cloudpickle.dumps((work, arguments))
        key = f"{funcname(work)}-{uuid.uuid4()}"
        with self.failure_as_error():
            return _Task(self, self.client.submit(self._run, task, key=key))

    def backlog(self) -> int:
        return max(4 * self.threads(), 32)

    def threads(self) -> int:
        if time.monotonic() > self._looked + _LOOK_SECONDS:
            with self.failure_as_error():
                self._threads = sum(self.client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
            self._looked = time.monotonic()
        return self._threads

    def await_worker(self, state: str, seconds: int) -> None:
        if not self.threads():
            warn(f"the scheduler has {state}; waiting up to {seconds // 60} minutes for one")
        deadline = time.monotonic() + seconds
        while not self.threads():
            if time.monotonic() > deadline:
                raise ComputationError(f"the Dask scheduler at {self.name} has {state}. Start some, and run again")
            time.sleep(_LOOK_SECONDS / 4)

    @contextmanager
    def failure_as_error(self) -> Iterator[None]:
        """Dask raises all manner of things when a connection goes."""
        try:
            yield
        except (ComputationError, InputError, MemoryError):
            raise
        except Exception as error:
            if self.client.status == "running" and isinstance(error, ArithmeticError | AssertionError | ValueError):
                raise  # The work's own, which a local run would raise too
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            if self.client.status != "running" or isinstance(error, CancelledError | OSError):
                raise ComputationError(
                    f"the connection to the Dask scheduler at {self.name} was lost. Start it, and run again"
                ) from None
            raise ComputationError(
                f"the Dask cluster at {self.name} failed ({cause}). Every worker needs enough "
                f"memory, and this very release of slddmm, {self._release}"
            ) from None


class _Task(Future[Any]):
    def __init__(self, cluster: Cluster, remote: Any) -> None:
        super().__init__()
        self._cluster = cluster
        self._remote = remote

    def result(self, timeout: float | None = None) -> Any:
        with self._cluster.failure_as_error():
            while not self._remote.done():
                with suppress(TimeoutError):
                    self._remote.exception(_LOOK_SECONDS)  # Waits, and fetches nothing that could take long.
                self._cluster.await_worker("no workers left", _RETURN_SECONDS)
            return self._remote.result()

    def cancel(self) -> bool:
        self._remote.release()
        return super().cancel()


@contextmanager
def connected(scheduler: str) -> Iterator[Cluster]:
    distributed = extra("distributed", "cluster", "--scheduler")
    for name in list(logging.root.manager.loggerDict):  # Each would log a failure's traceback.
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    client = _connect(distributed, scheduler)
    try:
        cluster = Cluster(client, scheduler)
        cluster.await_worker("no workers yet", _WORKER_SECONDS)
        yield cluster
    finally:
        with suppress(OSError):
            client.close(_CONNECT_SECONDS)


def _connect(distributed: Any, scheduler: str) -> Any:
    place = {"address": scheduler}
    if ":" not in scheduler or Path(scheduler).is_file():
        # A scheduler started by the same script may not have written its file yet. Dask would wait for ever.
        place = {"scheduler_file": scheduler}
        deadline = time.monotonic() + _CONNECT_SECONDS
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
