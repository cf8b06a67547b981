"""Read what this process's control groups allow it. Containers and batch systems set their limits there."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """List the folders of this process's control groups and all above them, in both versions of the interface."""
    with suppress(OSError):
        for line in _OWN.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                root = _ROOT / (controller if controllers else "")
                yield from (root / folder for folder in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Read a file's numbers. None if it is not there, or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def memory_limits() -> list[int]:
    names = "memory.max", "memory.limit_in_bytes"
    return [limit for folder in _folders("memory") for name in names for limit in _numbers(folder, name)]


def cpu_quotas() -> list[float]:
    """List the limits on processor time, in cores."""
    files = ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    found = (_numbers(folder, *names) for folder in _folders("cpu") for names in files)
    return [pair[0] / pair[1] for pair in found if len(pair) == 2]
