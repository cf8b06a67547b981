import os
import resource
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import (
    COMMAND,
    COMPUTING,
    DATA,
    FEW_FOLDS,
    ROUGH_ERRORS,
    assert_same_numbers,
    attribute,
    large_deformation,
    patched,
    small_study,
    started,
    wait_until,
)

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.proposals import ProposalLevel
from lddmm_cli.inference.em.fit import EMOptions, fit_em
from lddmm_cli.inference.em.state import EMState
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.io.atomic import claim_output
from lddmm_cli.io.checkpoint import Checkpoint

pytestmark = pytest.mark.slow

# For the tests that only need some result to be written
BRIEF = {
    "model": {"observation_sd": 0.02, "noise": {"scale": 0.9}, "calibrate": False},
    "fit_em": {"max_iterations": 2, "bridges": 4, "steps": 4, "score_bridges": 4},
}


@pytest.mark.parametrize("command", COMPUTING)
@pytest.mark.usefixtures("hasty", "few_starts")
def test_the_stored_config_gives_the_same_numbers_on_any_number_of_threads(command, run):
    run(command, small_study(150), "--jobs", 1, "--set", "seed=7")
    Path("elsewhere").mkdir()
    Path("elsewhere/again.yaml").write_text(attribute(f"c.{command}.h5", "config"))
    run(command, "elsewhere/again.yaml", "--jobs", 3)
    assert_same_numbers(f"c.{command}.h5", f"again.{command}.h5")
    assert attribute(f"c.{command}.h5", "command") == command


SLOW = {
    "fit-em": {"fit_em": {"bridges": 64, "tolerance": 0.02, "max_iterations": 8, "score_bridges": 8}},
    "fit-moments": {
        "fit_moments": {"optimiser": "differential-evolution", "generations": 36, "steps": 16, "population": 8}
    },
}


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("command", SLOW)
def test_resuming_after_each_signal_gives_the_undisturbed_numbers(command, run):
    # The other processes are stopped before they come to the stages that this shortens.
    quick_finish = FEW_FOLDS | ROUGH_ERRORS
    with patched(quick_finish):
        run(command, small_study(200, **SLOW[command]), "--resume", "-o", "whole.h5")
    checkpoint = Path("cut.h5.checkpoint")
    for stop in signal.SIGTERM, signal.SIGINT, signal.SIGKILL:
        before = checkpoint.read_bytes() if checkpoint.exists() else b""
        # A shell starts background jobs deaf to SIGINT, and the tests may be one.
        listen = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        with started(*COMMAND, command, "c.yaml", "--resume", "-o", "cut.h5", **listen) as process:
            wait_until(lambda before=before: checkpoint.exists() and len(checkpoint.read_bytes()) > len(before))
            process.send_signal(stop)
            assert process.wait() == (-stop if stop == signal.SIGKILL else 128 + stop)
        assert not Path("cut.h5").exists()
    with patched(quick_finish):
        assert "resuming" in run(command, "c.yaml", "--resume", "-o", "cut.h5", "--jobs", 1).stderr
    assert_same_numbers("whole.h5", "cut.h5")
    assert listing() == ["c.yaml", "cut.h5", "shapes.csv", "whole.h5"]


@pytest.mark.usefixtures("rough_errors")
def test_a_checkpoint_of_another_run_is_refused(run, monkeypatch):
    monkeypatch.setattr(Checkpoint, "discard", lambda self: None)
    run("fit-em", small_study(**BRIEF))
    assert "different config" in run("fit-em", "c.yaml", "--resume", "--set", "seed=1", status=2).stderr
    small_study(41, **BRIEF)
    assert "different data" in run("fit-em", "c.yaml", "--resume", status=2).stderr
    Path("c.fit-em.h5.checkpoint").write_bytes(b"junk")
    assert "damaged" in run("fit-em", "c.yaml", "--resume", status=2).stderr


@pytest.mark.parametrize("command", ["simulate", "fit-em"])
@pytest.mark.parametrize("room", [3_000, 60_000])
@pytest.mark.usefixtures("hasty")
def test_a_full_disk_loses_no_earlier_result(command, room, run):
    run(command, small_study(**BRIEF), "-o", "a.h5")
    earlier = Path("a.h5").read_bytes()
    failed = subprocess.run(
        [*COMMAND, command, "c.yaml", "-o", "a.h5", "--set", "seed=1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # Python would leave bytecode that is cut short.
        capture_output=True,
        text=True,
    )
    assert failed.returncode == 1
    assert "could not be written" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert Path("a.h5").read_bytes() == earlier
    assert not list(Path().glob(".*"))


def test_a_failed_run_leaves_the_earlier_result(run):
    run("simulate", DATA / "reference/lagrangian_2d.yaml", "-o", "a.h5")
    earlier = Path("a.h5").read_bytes()
    failed = run(
        "simulate",
        DATA / "reference/lagrangian_2d.yaml",
        "-o",
        "a.h5",
        "--set",
        "model.noise.amplitudes=1e15",
        status=1,
    )
    assert "blew up" in failed.stderr
    assert Path("a.h5").read_bytes() == earlier
    assert listing() == ["a.h5"]


@pytest.mark.usefixtures("rough_errors")
def test_bad_outputs_are_found_before_the_work(run):
    small_study(**BRIEF)
    Path("link.h5").symlink_to("shapes.csv")
    for output, message in (
        ("link.h5", "also an input"),
        ("c.yaml", "also an input"),
        ("c.yaml/a.h5", "cannot be written"),
        ("absent/a.h5", "no folder"),
    ):
        assert message in run("fit-em", "c.yaml", "-o", output, status=2).stderr
    with claim_output(Path("a.h5")):
        assert "another run" in run("fit-em", "c.yaml", "-o", "a.h5", status=2).stderr
        run("fit-em", "c.yaml", "-o", "b.h5")


@pytest.mark.parametrize("chains", [False, True])
def test_kept_bridges_and_chains_resume_exactly(chains, pool, tmp_path):
    model = large_deformation()
    options = EMOptions(max_iterations=3, steps=4)
    weak = replace(model, layers=(replace(model.layers[0], amplitudes=np.full((20, 2), 0.02)),))
    model = model if chains else weak
    arguments = model, simulate(model, 4 if chains else 20), parameter_keys(model, ["amplitudes"]), options
    checkpoint = Checkpoint(tmp_path / "state", {})
    whole = fit_em(*arguments, checkpoint=lambda state, model: len(state.history) == 1 and checkpoint.save(state))
    again = fit_em(*arguments, pool=pool, state=checkpoint.load(EMState))
    assert (whole.rungs.max() == ProposalLevel.TEMPERED) == chains
    np.testing.assert_array_equal(again.model.layers[0].amplitudes, whole.model.layers[0].amplitudes)
