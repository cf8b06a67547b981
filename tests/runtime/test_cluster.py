"""Running on other machines. These use real processes, on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import distributed
import pytest
from organs import write_masks
from support import (
    COMMAND,
    FEW_STARTS,
    RECIPE,
    ROOT,
    ROUGH_ERRORS,
    UNTUNED_RIVALS,
    assert_same_numbers,
    patched,
    ring,
    small_study,
    started,
    wait_until,
    write_config,
)

from lddmm_cli.core.parallel import Pool
from lddmm_cli.runtime import cluster

DASK = [sys.executable, "-m", "dask"]
PLACE = ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
PLACE += ["--dashboard-address", "127.0.0.1:0"]
REMOTE = ["--scheduler", "scheduler.json"]
GIVEN = {"noise": {"scale": 0.9, "amplitudes": 0.15}, "observation_sd": 0.02, "calibrate": False}
# EM stops as soon as it may, but still goes through every stage that sends work to the cluster.
HASTY_EM = {"bridges": 4, "steps": 4, "tolerance": 100, "score_bridges": 16}


@pytest.fixture(autouse=True)
def short_local_stages():
    """The workers' constants cannot be changed from here, so only stages that stay on this machine are shortened."""
    with patched(FEW_STARTS | ROUGH_ERRORS | UNTUNED_RIVALS):
        yield


@pytest.fixture
def dask(run, tmp_path):
    """A scheduler, a client, and a way to add workers."""
    with ExitStack() as stack:
        scheduler = stack.enter_context(started(*DASK, "scheduler", *PLACE, "--port", 0))
        wait_until(Path("scheduler.json").exists)
        client = stack.enter_context(distributed.Client(scheduler_file="scheduler.json", set_as_default=False))

        def add_worker(**options):
            count = len(client.nthreads())
            own = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "work"]
            worker = stack.enter_context(started(*DASK, "worker", *PLACE, *own, **options))
            client.wait_for_workers(count + 1, 120)
            return worker

        def bridging(dask_worker):
            return os.getpid(), any("_score_chunk" in str(task.key) for task in dask_worker.state.executing)

        def await_work(worker):
            wait_until(lambda: (worker.pid, True) in client.run(bridging).values())

        yield SimpleNamespace(scheduler=scheduler, client=client, add_worker=add_worker, await_work=await_work)


@pytest.mark.slow
def test_dask_gives_the_local_numbers_even_when_a_worker_dies(dask, run):
    victim = dask.add_worker()
    _ = dask.add_worker()
    small_study(24, model=GIVEN, simulate={"samples": 5000}, bridge={"bridges": 4096})
    data = {"path": "shapes.csv", "align": "rigid"}
    model = RECIPE["model"] | {"noise": RECIPE["model"]["noise"][1:]}
    write_config("recipe.yaml", data=data, model=model, fit_em=HASTY_EM | {"holdout": 0.5})
    visits = {"template": ring(4).tolist(), "span": [0, 1], "observation_sd": 0.01}
    run(
        "simulate",
        write_config("visits.yaml", model=visits, simulate={"samples": 6, "times": [0, 1]}),
        "-o",
        "visits.h5",
    )
    write_config("series.yaml", data={"path": "visits.h5", "subject": "subject", "time": "time"}, fit_em=HASTY_EM)
    write_masks(2)
    write_config("masks.yaml", data={"path": "masks"}, register={"points": 30})
    runs = ("simulate", "c.yaml"), ("fit-em", "recipe.yaml"), ("fit-em", "series.yaml"), ("register", "masks.yaml")
    for command, config in runs:
        run(command, config, "-o", "local.h5")
        run(command, config, "-o", "remote.h5", *REMOTE)
        assert_same_numbers("local.h5", "remote.h5")

    run("bridge", "c.yaml", "-o", "local.h5")
    with started(
        *COMMAND, "bridge", "c.yaml", "-o", "remote.h5", "--scheduler", dask.client.scheduler.address
    ) as process:
        dask.await_work(victim)
        victim.kill()
        assert process.wait() == 0
        assert len(dask.client.nthreads()) == 1
    assert_same_numbers("local.h5", "remote.h5")


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(dask, run, tmp_path):
    other = shutil.copytree(ROOT / "lddmm_cli", tmp_path / "other/lddmm_cli")
    source = other / "core/simulation.py"
    source.write_text(source.read_text() + "CHANGED = True\n")
    (other / "runtime/cluster.py").write_text("")  # As in a release that knew of no such check
    dask.add_worker(env=os.environ | {"PYTHONPATH": str(other.parent)})
    assert "a worker has slddmm" in run("simulate", small_study(model=GIVEN), *REMOTE, status=1).stderr
    assert not Path("c.simulate.h5").exists()


@pytest.mark.slow
def test_losing_every_worker_and_then_the_scheduler(dask):
    worker = dask.add_worker()
    command = [*COMMAND, "bridge", small_study(200, model=GIVEN, bridge={"bridges": 10**5}), *REMOTE]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        overdue = threading.Timer(120, process.kill)
        overdue.start()
        dask.await_work(worker)
        worker.kill()
        assert any("no workers left" in line for line in process.stderr)
        dask.client.close()
        dask.scheduler.kill()
        rest = process.stderr.read()
        overdue.cancel()
    assert process.returncode == 1
    assert re.fullmatch(r"error: the connection to the Dask scheduler.*lost.*\n", rest)


@pytest.mark.slow
def test_the_wait_for_a_worker_ends(dask, run, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0)
    assert "has no workers yet. Start some" in run("simulate", small_study(model=GIVEN), *REMOTE, status=1).stderr


def test_the_backlog_grows_with_the_workers(monkeypatch):
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", -1)
    threads = {"first": 1}
    submitted = []
    remote = cluster.Cluster(SimpleNamespace(nthreads=lambda **_: threads), "a scheduler")
    with ThreadPoolExecutor(1) as executor:
        noting = SimpleNamespace(submit=lambda work, item: submitted.append(item) or executor.submit(work, item))
        results = Pool(noting, remote.backlog).map(abs, range(1000))
        assert (next(results), len(submitted)) == (0, 32)
        threads["second"] = 99
        assert (next(results), len(submitted)) == (1, 401)
        threads.pop("second")
        assert list(results) == list(range(2, 1000))


@pytest.mark.slow
def test_an_unreachable_scheduler_is_a_clear_error(run, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*ours.getsockname())
        assert (
            "no Dask scheduler answers"
            in run("simulate", small_study(model=GIVEN), "--scheduler", address, status=2).stderr
        )
    assert "scheduler file" in run("simulate", "c.yaml", "--scheduler", "absent.json", status=2).stderr
