"""The commands that take landmarks with no model: `export`, `plot`, `info` and `init`."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, FIELD, FIELD_CASES, VOLES, read, ring, write_config, write_shapes

from lddmm_cli import api


@pytest.mark.parametrize("ending", [".csv", ".tps", ".mrk.json"])
@pytest.mark.parametrize("name", ["landmark_editor.dta", "meshlab", "amira/*"])
def test_export_converts(name, ending, run):
    run("export", FIELD / name, "-o", f"a{ending}")
    original = api.read_landmarks(FIELD / name)
    back = api.read_landmarks(f"a{ending}")
    np.testing.assert_array_equal(back.shapes, np.array(FIELD_CASES[name.strip("/*")]["shapes"], float))
    assert back.names == original.names
    assert ending == ".tps" or back.landmark_names == original.landmark_names


def test_conversion_loses_nothing(run):
    closed = VOLES[:, [0, 1, 2, 3, 4, 0]]
    write_shapes("a.csv", closed)
    run("export", "a.csv")
    assert Path("a.shapes.csv").read_text() == Path("a.csv").read_text()
    assert "also an input" in run("export", ".", "-o", "a.csv", status=2).stderr
    assert "needs a result" in run("export", "a.csv", "--what", "scores", status=2).stderr


@pytest.mark.slow
def test_export_of_a_config_gives_the_shapes_that_a_fit_sees(run):
    config = write_config(data={"path": str(FIELD / "landmark_editor.dta"), "align": "similarity", "exclude": "vole9"})
    run("export", config, "-o", "a.tps")
    run("fit-moments", config, "-o", "a.h5")
    np.testing.assert_array_equal(api.read_landmarks("a.tps").shapes, read("a.h5", "data/shapes"))


def test_rank_is_never_ignored(run):
    assert "--rank needs" in run("export", DATA / "format1/fit-em.h5", "--rank", status=2).stderr
    assert "--rank" in run("export", DATA / "format1/bridge.h5", "--rank", "--what", "template", status=2).stderr
    assert not list(Path().iterdir())


def test_set_is_not_ignored_in_silence(run):
    assert "--set is ignored" in run("export", DATA / "format1/fit-em.h5", "--set", "data.align=rigid").stderr


def test_a_note_on_a_folder_is_given_once(run):
    shutil.copytree(FIELD / "shapeworks", "study")
    shutil.copy("study/vole7_world.particles", "study/vole7_local.particles")
    assert run("export", "study").stderr.count("the world ones are read") == 1


@pytest.mark.slow
def test_a_figure_is_named_after_its_file_even_if_that_looks_like_a_glob(run):
    shutil.copy(DATA / "format1/simulate.h5", "run[1].h5")
    assert run("plot", "run[1].h5").stdout == "wrote run[1].png\n"


def without(*place):
    shapes = VOLES.copy()
    shapes[place] = np.nan
    return shapes


UNFIT = {
    "takes 2 or more": lambda: VOLES[:1],
    "do not vary": lambda: VOLES[:1] + np.arange(5.0)[:, None, None],
    "under 2 shapes show: 3": lambda: without(slice(None), 2),
    "under 3 landmarks: s2": lambda: without(1, slice(3)),
    "GB of memory": lambda: ring(20_000) + 0.01 * np.random.default_rng(0).normal(size=(3, 1, 2)) * ring(20_000),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", UNFIT)
@pytest.mark.usefixtures("hasty")
def test_data_that_cannot_be_fitted_are_drawn_and_called_so(reason, run):
    write_shapes("a.csv", UNFIT[reason]())
    for command in "info", "init":
        assert reason in run(command, "a.csv").stderr.partition("fit-em would refuse")[2]
    assert reason in run("fit-em", "a.yaml", status=2).stderr
    run("plot", "a.csv")
    run("plot", "a.yaml", "--kind", "data")
    assert Path("a.png").stat().st_size
    assert Path("a.data.png").stat().st_size
    if "memory" not in reason:  # The linearised model has room.
        assert reason in run("plot", "a.yaml", status=2).stderr


@pytest.mark.parametrize("name", ["my voles; it's.yaml", "-a.yaml"])
def test_the_next_command_can_be_pasted(name, run):
    write_shapes("a.csv", VOLES)
    _, command, config = shlex.split(run("init", "a.csv", "-o", name).stdout.partition("next: ")[2])
    assert command in run("info", config).stdout
