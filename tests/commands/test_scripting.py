"""What a Makefile relies on: `--strict`, `--seed`, and a result's record of how it was made."""

import hashlib
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, ROOT, attribute, pentagon, read, ring, small_study, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.cli import slddmm

pytestmark = pytest.mark.slow

MODEL = {"noise": {"scale": 0.9}, "observation_sd": 0.02, "calibrate": False}
QUICK = {
    "simulate": {"samples": 5, "steps": 4},
    "bridge": {"bridges": 8, "max_bridges": 8, "steps": 4},
    "fit_em": {"max_iterations": 1, "bridges": 4, "score_bridges": 4},
    "fit_moments": {"max_iterations": 2},
    "fit_linear": {"pilot": False},
}
WITH_CHECKS = {"register", "simulate", "fit-moments", "fit-linear", "fit-em", "bridge", "test", "merge"}


def commands_with(option):
    return {name for name, command in slddmm.commands.items() if option in [x.name for x in command.params]}


def digests(path):
    return json.loads(read(path, "inputs")[0])["digests"]


def sha256_of(*files):
    return {str(Path(file).resolve()): hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files}


def test_every_task_has_the_options():
    assert commands_with("strict") == WITH_CHECKS
    assert commands_with("seed") == WITH_CHECKS - {"merge"} | {"classify", "warp"}


@pytest.mark.parametrize("command", ["fit-linear", "fit-moments", "fit-em"])
def test_a_strict_fit_of_too_few_shapes_is_written_and_exits_with_3(command, run):
    config = small_study(10, model=MODEL, **QUICK)
    found = run(command, config, "--strict", "-o", "fit.h5", status=3)
    assert found.stdout.endswith("wrote fit.h5\n")
    assert found.stderr.splitlines()[-1].startswith("error: --strict")
    assert "sample size" in found.stderr.splitlines()[-1]
    assert "failed" in read("fit.h5", "checks/status")


def test_strict_counts_inherited_failures_and_not_checks_that_did_not_run(run):
    run("fit-linear", small_study(10, model=MODEL, **QUICK), "-o", "fit.h5")
    for command in "simulate", "bridge":
        run(command, "fit.h5")
        assert "the source fit's sample size" in run(command, "fit.h5", "--strict", status=3).stderr.splitlines()[-1]
    run("bridge", small_study(30, model=MODEL), "--strict", "-o", "b.h5")
    assert "not run" in read("b.h5", "checks/status")


def test_a_strict_test_holds_its_fit_to_the_checks(run):
    config = small_study(10, model=MODEL | {"effects": "log_size"}, test={"permutations": 19})
    assert "needs -o" in run("test", config, "--strict", status=2).stderr
    found = run("test", config, "--strict", "--json", "-o", "t.h5", status=3)
    assert json.loads(found.stdout)["terms"]
    assert "sample size" in found.stderr.splitlines()[-1]


def test_the_seed_is_that_of_the_config_key(run):
    config = small_study(model=MODEL, **QUICK)
    run("simulate", config, "--seed", 7, "-o", "flag.h5")
    run("simulate", config, "--set", "seed=7", "-o", "key.h5")
    run("simulate", "key.h5", "--seed", 8, "-o", "other.h5")
    np.testing.assert_array_equal(read("flag.h5", "shapes"), read("key.h5", "shapes"))
    assert not np.allclose(read("other.h5", "shapes"), read("key.h5", "shapes"))
    assert "with --seed: seed must be" in run("simulate", config, "--seed", -1, status=2).stderr


def test_a_result_records_its_command_line_and_a_hash_of_each_of_its_own_inputs(run):
    words = ["fit-linear", small_study(model=MODEL, **QUICK), "--set", "data.exclude=[1, 2]", "-o", "my fit.h5"]
    run(*words)
    assert shlex.split(attribute("my fit.h5", "command_line")) == ["slddmm", *words]
    assert digests("my fit.h5") == sha256_of("c.yaml", "shapes.csv")
    Path("new").mkdir()
    for name in "ab":
        write_shapes(f"new/{name}.csv", ring(5)[None] + ord(name) / 1000)
    run("bridge", "my fit.h5", "new", "-o", "b.h5")
    assert digests("b.h5") == sha256_of("my fit.h5", "new/a.csv", "new/b.csv")


def test_a_registration_records_them_too(run):
    write_shapes("outlines.csv", ring(30) * np.random.default_rng(0).normal([2, 1], 0.05, (2, 1, 2)))
    config = write_config(data={"path": "outlines.csv", "closed": True}, register={"points": 30})
    run("register", config, "--strict", "-o", "r.h5")
    assert attribute("r.h5", "command_line") == "slddmm register c.yaml --strict -o r.h5"
    assert digests("r.h5") == sha256_of(config, "outlines.csv")


def test_a_simulation_records_no_specimen(run):
    Path("new").mkdir()
    for name in "Qzfirst", "Qzsecond":
        write_shapes(f"new/{name}.csv", ring(5)[None] + len(name) / 1000)
    model = {"template": ring(5).tolist(), "observation_sd": 0.02, "noise": {"scale": 1, "amplitudes": 0.05}}
    config = write_config(data={"path": "new"}, model=model, **QUICK)
    run("simulate", config, "--set", "data.exclude=Qzfirst", "--set=bridge.target=Qzsecond", "-o", "a.h5")
    assert not [name for name in (b"Qzfirst", b"Qzsecond") if name in Path("a.h5").read_bytes()]
    assert "--set data.exclude=... --set=bridge.target=... -o a.h5" in attribute("a.h5", "command_line")


@pytest.mark.skipif(not shutil.which("make"), reason="Make is not installed")
def test_the_guides_makefile_keeps_a_failed_fit_from_its_target(run):
    (text,) = re.findall(r"```make\n(.*?)```", (ROOT / "docs/guide/cluster.md").read_text(), re.DOTALL)
    text = text.replace("fit-linear ", "fit-linear --set 'model.noise={scale: 0.9}' --set fit_linear.pilot=false ")
    Path("Makefile").write_text(text.replace("slddmm ", f"{shlex.join(COMMAND)} ").replace("1 2 3 4", "1 2"))
    shapes = api.simulate(pentagon(), 34, 10)
    write_shapes("patients.csv", shapes[30:])

    def make():
        return subprocess.run(["make"], capture_output=True, text=True, check=False)

    write_shapes("controls.csv", shapes[:8])
    assert "Error 3" in make().stderr
    assert [path.name for path in Path().glob("*.h5")] == ["fit.unchecked.h5"]
    write_shapes("controls.csv", shapes[:30])
    assert make().returncode == 0
    assert len(read("scores.h5", "log_likelihood")) == 4
