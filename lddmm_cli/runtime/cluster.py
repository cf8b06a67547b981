"""Run tasks on the workers of a Dask scheduler, and notice when those workers come, go or have another release.

Dask is an optional extra, so it is imported only once a scheduler is asked for.
"""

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
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ..errors import ComputationError, InputError
from ..extras import import_extra
from ..notices import warn

if TYPE_CHECKING:
    from distributed import Client
    from distributed import Future as DaskFuture

# How long to wait, in seconds. All are round numbers, not tuned.
_CONNECT_SECONDS = 10  # For a scheduler's file to appear, and for a connection to open or close
_ANSWER_SECONDS = 60  # For an answer from a scheduler that has answered before
_WORKER_SECONDS = 3600  # For the first worker, which may be in a queue of its own
_RETURN_SECONDS = 300  # For a worker to come back, once all have gone
_LOOK_SECONDS = 1.0  # Between two counts of the workers
_FILE_POLL_SECONDS = 0.2  # Between two looks for a scheduler's file

# How many tasks may be under way: so many for each thread of the workers, and at least so many. Round numbers.
_TASKS_PER_THREAD = 4
_MIN_BACKLOG = 32

# A message quotes only so many characters of Dask's own error. A round number.
_MAX_QUOTED_LENGTH = 200

# The packages that would each log the traceback of a failure, which is reported once as an error instead
_NOISY_PACKAGES = "distributed", "tornado", "asyncio"


def _make_task_runner() -> tuple[str, Callable[[bytes], Any]]:
    """Return this release of slddmm, and a function that runs a pickled task only on a worker with the same release.

    The functions are inner ones because those are sent to a worker as code. One at the module's level is sent by name,
    and would crash a worker whose release lacks it. So they must call nothing else of this package.
    """
    package_name = __name__.partition(".")[0]

    def find_release() -> str:
        """Return the version with a digest of the source, since checkouts that differ can carry one version."""
        package = importlib.import_module(package_name)
        namespace = vars(package)
        if "_digest" not in namespace:
            folder = Path(package.__path__[0])
            paths = sorted(folder.rglob("*.py"), key=lambda path: path.as_posix())
            source = b"".join(path.read_bytes() for path in paths).replace(b"\r\n", b"\n")
            namespace["_digest"] = hashlib.sha256(source).hexdigest()[:8]
        return f"{package.__version__} ({namespace['_digest']})"

    client_release = find_release()

    def run(task: bytes) -> Any:
        # This is checked for each task, since a worker can join at any time.
        worker_release = find_release()
        if worker_release != client_release:
            raise ImportError(f"a worker has slddmm {worker_release}")
        work, arguments = pickle.loads(task)
        return work(*arguments)

    return client_release, run


class Cluster(Executor):
    """Serve as an executor whose tasks run on the workers of a Dask scheduler.

    `client` is connected to that scheduler, and `name` is its address or file as the user gave it, for messages.
    """

    def __init__(self, client: "Client", name: str) -> None:
        self.client = client
        self.name = name
        self._release, self._run_task = _make_task_runner()
        self._thread_count = 0
        self._counted_at = -float("inf")  # On the monotonic clock

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        """Start `work(*arguments)` on some worker, and return a future of its result. Keywords are not supported."""
        import cloudpickle  # Comes with Dask.
        from dask.utils import funcname

        assert not keywords
        task = cloudpickle.dumps((work, arguments))
        key = f"{funcname(work)}-{uuid.uuid4()}"
        with self.report_failures():
            remote = self.client.submit(self._run_task, task, key=key)
            return _RemoteFuture(self, remote)

    def backlog(self) -> int:
        """Return how many tasks should be under way at once, to keep busy the workers that there now are."""
        return max(_TASKS_PER_THREAD * self.count_threads(), _MIN_BACKLOG)

    def count_threads(self) -> int:
        """Return how many threads all the workers have together. The scheduler is asked at most once a second."""
        if time.monotonic() > self._counted_at + _LOOK_SECONDS:
            with self.report_failures():
                threads_by_worker = self.client.nthreads(callback_timeout=_ANSWER_SECONDS)
                self._thread_count = sum(threads_by_worker.values())
            self._counted_at = time.monotonic()
        return self._thread_count

    def await_worker(self, state: str, seconds: int) -> None:
        """Return once the scheduler has a worker, or raise a `ComputationError` if none comes in so many `seconds`.

        `state` says what the scheduler has meanwhile, such as "no workers yet", for a warning and for the error.
        """
        if not self.count_threads():
            warn(f"the scheduler has {state}; waiting up to {seconds // 60} minutes for one")

        deadline = time.monotonic() + seconds
        while not self.count_threads():
            if time.monotonic() > deadline:
                raise ComputationError(f"the Dask scheduler at {self.name} has {state}. Start some, and run again")
            time.sleep(_LOOK_SECONDS / 4)

    @contextmanager
    def report_failures(self) -> Iterator[None]:
        """Turn a failure of the cluster within the block into a `ComputationError` that says what to do.

        Dask raises all manner of things when a connection goes. An error of the work's own, which a local run would
        raise too, passes unchanged.
        """
        try:
            yield
        except (ComputationError, InputError, MemoryError):
            raise
        except Exception as error:
            is_connected = self.client.status == "running"
            if is_connected and isinstance(error, ArithmeticError | AssertionError | ValueError):
                raise
            if not is_connected or isinstance(error, CancelledError | OSError):
                raise ComputationError(
                    f"the connection to the Dask scheduler at {self.name} was lost. Start it, and run again"
                ) from None

            one_line = " ".join(str(error).split())
            cause = one_line[:_MAX_QUOTED_LENGTH] or type(error).__name__
            raise ComputationError(
                f"the Dask cluster at {self.name} failed ({cause}). Every worker needs enough "
                f"memory, and this very release of slddmm, {self._release}"
            ) from None


class _RemoteFuture(Future[Any]):
    """Stand for a task on a cluster, as a standard future that does not wait for ever if all the workers go."""

    def __init__(self, cluster: Cluster, remote: "DaskFuture") -> None:
        super().__init__()
        self._cluster = cluster
        self._remote = remote

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the task and return its result, for as long as the cluster has workers. `timeout` is ignored."""
        with self._cluster.report_failures():
            while not self._remote.done():
                with suppress(TimeoutError):
                    self._remote.exception(_LOOK_SECONDS)  # This waits, and fetches nothing that could take long.
                self._cluster.await_worker("no workers left", _RETURN_SECONDS)
            return self._remote.result()

    def cancel(self) -> bool:
        """Tell the scheduler that the result is not needed, and return whether this future could be cancelled."""
        self._remote.release()
        return super().cancel()


@contextmanager
def connect_to_cluster(scheduler: str) -> Iterator[Cluster]:
    """Connect to a Dask scheduler, yield its cluster once that has a worker, and disconnect after the block.

    `scheduler` is an address such as HOST:PORT, or the path of a scheduler file.
    """
    distributed = import_extra("distributed", "cluster", "--scheduler")
    _silence_loggers()
    client = _open_client(distributed, scheduler)
    try:
        cluster = Cluster(client, scheduler)
        cluster.await_worker("no workers yet", _WORKER_SECONDS)
        yield cluster
    finally:
        with suppress(OSError):
            client.close(_CONNECT_SECONDS)


def _silence_loggers() -> None:
    """Make every existing logger of the noisy packages report only critical messages."""
    for logger_name in list(logging.root.manager.loggerDict):
        package_name = logger_name.partition(".")[0]
        if package_name in _NOISY_PACKAGES:
            logging.getLogger(logger_name).setLevel(logging.CRITICAL)


def _open_client(distributed: ModuleType, scheduler: str) -> "Client":
    """Return a Dask client of the scheduler at an address or in a file, or raise an `InputError` if none answers."""
    if ":" not in scheduler or Path(scheduler).is_file():
        _await_scheduler_file(scheduler)
        location = {"scheduler_file": scheduler}
    else:
        location = {"address": scheduler}

    try:
        return distributed.Client(**location, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = str(error)[:_MAX_QUOTED_LENGTH]
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({cause}). Start one, or leave out --scheduler"
        ) from None


def _await_scheduler_file(path: str) -> None:
    """Wait a short while for a scheduler's file, and raise an `InputError` if it does not appear.

    A scheduler that the same script has started may not have written its file yet. Dask itself would wait for ever.
    """
    deadline = time.monotonic() + _CONNECT_SECONDS
    while not Path(path).is_file():
        if time.monotonic() > deadline:
            raise InputError(f"--scheduler {path} is neither HOST:PORT nor a scheduler file that exists")
        time.sleep(_FILE_POLL_SECONDS)
