"""Limits, signals and full streams. The last two need real processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, pentagon, small_study, wait_until

from lddmm_cli import api
from lddmm_cli.io import memory

COUNTS = {
    "data": "resample points_per_shape",
    "model": "modes",
    "simulate": "samples steps paths",
    "bridge": "bridges max_bridges steps paths",
    "fit_em": "bridges score_bridges steps max_iterations",
    "fit_moments": "steps every starts population generations max_iterations",
}


@pytest.mark.parametrize("key", [f"{section}.{key}" for section, keys in COUNTS.items() for key in keys.split()])
def test_every_count_has_a_limit(key, run):
    count = "1e9" if key.endswith("steps") else "1e12"
    assert f"{key} must be at most" in run("fit-em", small_study(), "--set", f"{key}={count}", status=2).stderr


def test_counts_within_their_limits_must_still_fit_in_memory(run, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e8)
    assert "GB of memory" in run("simulate", small_study(simulate={"steps": 10**6}), status=2).stderr


def test_the_limits_hold_in_python():
    with pytest.raises(api.InputError, match="at most"):
        api.simulate(pentagon(), 10, steps=10**9)
    with pytest.raises(api.InputError, match="at most"):
        api.score(pentagon(), pentagon().template[None], api.BridgeOptions(bridges=10**12))


# Stands in for any call that does not come back to Python: a compiled loop, or LAPACK.
DEAF = """
import pathlib, signal, time
from lddmm_cli.cli import main
from lddmm_cli.core.integrator import Integrator

def deaf(*arguments, **keywords):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    pathlib.Path("busy").touch()
    time.sleep(600)

Integrator.run_loop = deaf
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "jobs", "stop"), [("simulate", "2", signal.SIGINT), ("fit-moments", "1", signal.SIGTERM)]
)
def test_a_run_stops_in_the_midst_of_a_long_call(command, jobs, stop, run):
    config = small_study(model={"noise": {"amplitudes": 0.1, "scale": 1}, "observation_sd": 0.02})
    arguments = [sys.executable, "-c", DEAF, command, config, "--jobs", jobs]
    listen = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, **listen) as process:
        try:
            wait_until(Path("busy").exists)
            process.send_signal(stop)
            message = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 128 + stop
    assert message.count("stopped") == 1
    assert ("--resume" in message) == (command != "simulate")
    assert sorted(os.listdir()) == ["busy", "c.yaml", "shapes.csv"]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_full_streams(run):
    config = small_study(model={"noise": {"amplitudes": 0.1, "scale": 1}, "observation_sd": 0.02})
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "simulate", config], stdout=full, stderr=subprocess.PIPE, text=True)
        assert done.returncode == 1
        assert "standard output cannot be written" in done.stderr
        assert "Traceback" not in done.stderr
        assert "Exception" not in done.stderr
        assert Path("c.simulate.h5").exists()
        done = subprocess.run([*COMMAND, "info", config], stdout=subprocess.PIPE, stderr=full, text=True)
        assert done.returncode == 0
        assert "can run" in done.stdout
