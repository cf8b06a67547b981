import os

import pytest

from lddmm_cli.io import cgroups
from lddmm_cli.io.memory import memory_limit
from lddmm_cli.runtime import workers


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Six cores, and control groups made of the files given."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP_FILE", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)

    def groups(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return groups


def test_default_jobs_follow_affinity_and_slurm(groups, monkeypatch):
    for granted, expected in ("", 6), ("4", 4), ("64", 6), ("many", 6):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
        assert workers.allowed_cores() == expected


V1 = {"own": "3:cpu,cpuacct:/job\n2:memory:/job", "cpu/job/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"own": "0::/job/step", "job/step/cpu.max": "max 100000"}, 6),
        ({"own": "0::/job/step", "job/step/cpu.max": "400000 100000", "job/cpu.max": "150000 100000"}, 2),
        ({"own": "0::/seen/from/outside", "cpu.max": "20000 100000"}, 1),
        (V1 | {"cpu/job/cpu.cfs_quota_us": "-1"}, 6),
        (V1 | {"cpu/job/cpu.cfs_quota_us": "300000"}, 3),
    ],
)
def test_default_jobs_follow_a_cpu_quota(files, cores, groups):
    groups(files)
    assert workers.allowed_cores() == cores


@pytest.mark.parametrize(
    "files", [{"own": "0::/job", "job/memory.max": "123456"}, V1 | {"memory/job/memory.limit_in_bytes": "123456"}]
)
def test_memory_follows_a_control_group(files, groups):
    groups(files)
    assert memory_limit() == 123456
