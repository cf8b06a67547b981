"""Running on other cores and machines. These use real processes."""

import os
import socket
import sys
from pathlib import Path

import distributed
import pytest
from support import COMMAND, RECIPE, assert_same_numbers, small_study, started, wait_until, write_config

from lddmm_cli.workflows import cluster as dask_cluster
from lddmm_cli.workflows import workers


def test_default_jobs_follow_affinity_and_slurm(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    for granted, expected in ("", 6), ("4", 4), ("64", 6), ("many", 6):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
        assert workers.allowed_cores() == expected


@pytest.fixture
def cluster(run, tmp_path):
    """A scheduler and two worker processes, on loopback."""
    dask, place = [sys.executable, "-m", "dask"], ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1"]
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", *place, *quiet, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "work"]
    with started(*dask, "scheduler", *place, *quiet, "--port", 0), started(*worker) as first, started(*worker):
        wait_until(Path("scheduler.json").exists)
        with distributed.Client(scheduler_file="scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, 120)
            yield client, first


def test_dask_gives_the_local_numbers_even_when_a_worker_dies(cluster, run):
    client, victim = cluster
    small_study(200, simulate={"samples": 20_000}, bridge={"bridges": 4096})
    write_config("recipe.yaml", **RECIPE | {"data": {"path": "shapes.csv", "align": "rigid"}}, fit_em={"holdout": 0.7})
    for command, config in ("simulate", "c.yaml"), ("fit-em", "recipe.yaml"):
        run(command, config, "-o", "local.h5")
        run(command, config, "-o", "remote.h5", "--scheduler", "scheduler.json")
        assert_same_numbers("local.h5", "remote.h5")

    def bridging(dask_worker):
        return os.getpid(), any("_score_chunk" in str(task.key) for task in dask_worker.state.executing)

    run("bridge", "c.yaml", "-o", "local.h5")
    with started(*COMMAND, "bridge", "c.yaml", "-o", "remote.h5", "--scheduler", client.scheduler.address) as process:
        wait_until(lambda: (victim.pid, True) in client.run(bridging).values())
        victim.kill()
        assert process.wait() == 0 and len(client.nthreads()) == 1
    assert_same_numbers("local.h5", "remote.h5")


def test_an_unreachable_scheduler_is_a_clear_error(run, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*ours.getsockname())
        assert "no Dask scheduler answers" in run("simulate", small_study(), "--scheduler", address, status=2).stderr
    assert "scheduler file" in run("simulate", "c.yaml", "--scheduler", "absent.json", status=2).stderr
