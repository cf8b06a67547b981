"""Read what this process's Linux control groups allow it. Containers and batch systems set their limits there.

A control group is a folder of small text files, and the limits of every group above it apply too. Version 1 of the
interface has a tree of groups for each controller, such as `memory` or `cpu`. Version 2 has one tree for all.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP_FILE = Path("/proc/self/cgroup")  # Names this process's groups, in lines `ID:CONTROLLERS:GROUP`
_ROOT = Path("/sys/fs/cgroup")


def memory_limits() -> list[int]:
    """List the limits on memory, in bytes, of this process's control groups. The list is empty if there are none."""
    limits = []
    for folder in _group_folders("memory"):
        limits += _read_limit(folder, "memory.max")  # Version 2
        limits += _read_limit(folder, "memory.limit_in_bytes")  # Version 1
    return limits


def cpu_quotas() -> list[float]:
    """List the limits on processor time, in cores, of this process's control groups.

    A group may use a quota of processor time in each period, which amounts to quota / period cores.
    """
    core_counts = []
    for folder in _group_folders("cpu"):
        version_2 = _read_limit(folder, "cpu.max")
        version_1 = _read_limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for numbers in (version_2, version_1):
            if len(numbers) == 2:
                quota, period = numbers
                core_counts.append(quota / period)
    return core_counts


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups for a `controller`, and of all groups above them, in both versions."""
    with suppress(OSError):
        for line in _MEMBERSHIP_FILE.read_text().splitlines():
            _, controllers, group_name = line.split(":", 2)
            if not controllers:  # Version 2
                tree = _ROOT
            elif controller in controllers.split(","):
                tree = _ROOT / controller
            else:
                continue

            group = Path(group_name.lstrip("/"))
            for folder in (group, *group.parents):
                yield tree / folder


def _read_limit(folder: Path, *file_names: str) -> list[int]:
    """Return the numbers in these files of a group's `folder`, in order.

    The list is empty if a file is not there, or says that there is no limit, as `max` and -1 do.
    """
    with suppress(OSError, ValueError):
        numbers = []
        for file_name in file_names:
            words = (folder / file_name).read_text().split()
            numbers += [int(word) for word in words]
        if min(numbers) > 0:
            return numbers
    return []
