"""The cache of compiled loops. Where it starts cold, one small loop stands in for the core, to save time."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, DATA, assert_same_numbers

from lddmm_cli.core.compiled import build
from lddmm_cli.core.integrator import Integrator

pytestmark = pytest.mark.slow

CONFIG = DATA / "reference/lagrangian_2d.yaml"
SCRIPT = """
import logging
import numpy as np
from lddmm_cli.core.compiled import build

def count_axes(axes, counts):
    counts[0] = len(axes)

logging.basicConfig(level=logging.INFO)
counts = np.zeros(1)
build.run_compiled(count_axes, 3, counts)
assert counts[0] == 3
"""


@pytest.fixture
def start_loop(tmp_path):
    """Start a process that runs the small loop and checks its answer, with some variables of its environment set."""
    script = tmp_path / "loop.py"
    script.write_text(SCRIPT)

    def start_loop(**variables):
        environment = os.environ | variables
        return subprocess.Popen([sys.executable, script], env=environment, stderr=subprocess.PIPE, text=True)

    return start_loop


def messages_of(process):
    """Wait for a process, which must succeed."""
    _, messages = process.communicate()
    assert process.returncode == 0, messages
    return messages


def test_many_processes_share_a_cold_cache(start_loop, tmp_path):
    cache = tmp_path / "cache"
    processes = [start_loop(SLDDMM_CACHE=str(cache)) for _ in range(2)]
    assert "compiling" in "".join(map(messages_of, processes))
    assert "compiling" not in messages_of(start_loop(SLDDMM_CACHE=str(cache)))

    (entry,) = cache.rglob("*.nbc")
    entry.write_bytes(b"damaged")
    messages_of(start_loop(SLDDMM_CACHE=str(cache)))


def test_it_runs_with_nowhere_to_cache(start_loop, tmp_path):
    nowhere = f"{os.devnull}/x"
    Path(tmp_path, f"slddmm-{os.getuid()}").write_text("in the way")
    process = start_loop(SLDDMM_CACHE=nowhere, XDG_CACHE_HOME=nowhere, HOME=nowhere, TMPDIR=str(tmp_path))
    assert "not kept" in messages_of(process)


def test_the_real_core_is_kept_for_the_next_process_and_gives_it_the_same_numbers(run):
    run("simulate", CONFIG, "-o", "first.h5")
    process = subprocess.Popen([*COMMAND, "simulate", CONFIG, "-o", "next.h5"], stderr=subprocess.PIPE, text=True)
    assert "compiling" not in messages_of(process)
    assert_same_numbers("first.h5", "next.h5")


def test_a_command_shows_that_it_is_compiling(run, tmp_path, monkeypatch):
    run_loop = Integrator.run_loop

    def as_if_cold(*arguments, **keywords):
        build._announce_compiling(tmp_path / "cache")
        return run_loop(*arguments, **keywords)

    monkeypatch.setattr(Integrator, "run_loop", as_if_cold)
    assert "compiling" in run("simulate", CONFIG, "--samples", 2).stderr
