import os
import subprocess
from pathlib import Path

import pytest
from support import COMMAND, DATA, assert_same_numbers, attribute

pytestmark = pytest.mark.slow


def simulation(output, **environment):
    arguments = [*COMMAND, "simulate", DATA / "reference/lagrangian_2d.yaml", "-o", output]
    return subprocess.Popen(
        arguments, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def test_many_processes_share_a_cold_cache(run, tmp_path):
    processes = [simulation(f"{i}.h5", SLDDMM_CACHE=str(tmp_path / "cache")) for i in range(2)]
    assert any("compiling" in output for output in [process.communicate()[0] for process in processes])
    assert "compiling" not in simulation("warm.h5", SLDDMM_CACHE=str(tmp_path / "cache")).communicate()[0]
    for entry in Path("cache").rglob("*.nbc"):
        entry.write_bytes(b"damaged")
    simulation("2.h5", SLDDMM_CACHE=str(tmp_path / "cache")).communicate()
    for i in range(3):
        assert_same_numbers("warm.h5", f"{i}.h5")


def test_it_runs_with_nowhere_to_cache(run, tmp_path):
    nowhere = f"{os.devnull}/x"
    Path(f"slddmm-{os.getuid()}").write_text("in the way")
    process = simulation("a.h5", SLDDMM_CACHE=nowhere, XDG_CACHE_HOME=nowhere, HOME=nowhere, TMPDIR=str(tmp_path))
    assert "not kept" in process.communicate()[0]
    assert attribute("a.h5", "command") == "simulate"
