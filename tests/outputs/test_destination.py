"""Every command and function that writes honours the one rule on outputs."""

import os
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
from click.testing import CliRunner
from organs import write_masks
from PIL import Image
from support import DATA, ring, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.cli import slddmm
from lddmm_cli.io.receipts import RECEIPT_FOLDER

pytestmark = pytest.mark.slow

COUNT = 16
MODEL = {"observation_sd": 0.02, "noise": {"scale": 1}, "calibrate": False}
# What shortens the recipe that a landmark file gets
QUICK_FIT = "--set", "model.noise={scale: 1}", "--set", "model.calibrate=false", "--set", "fit_linear.pilot=false"
QUICK = {
    "simulate": {"samples": 3, "steps": 4},
    "bridge": {"bridges": 8, "max_bridges": 8, "steps": 4},
    "fit_em": {"max_iterations": 1, "bridges": 4, "score_bridges": 4},
    "fit_moments": {"max_iterations": 2},
    "fit_linear": {"pilot": False},
    "test": {"permutations": 19},
    "classify": {"by": "sex"},
    "register": {"points": 30},
}
# The arguments of each command that writes, where SITE is a folder; the ending of its output; and its default name
WRITERS = {
    "register": (["SITE/outlines.yaml"], ".h5", "outlines.register.h5"),
    "simulate": (["SITE/fit.h5"], ".h5", "fit.simulate.h5"),
    "fit-moments": (["SITE/c.yaml"], ".h5", "c.fit-moments.h5"),
    "fit-linear": (["SITE/c.yaml"], ".h5", "c.fit-linear.h5"),
    "fit-em": (["SITE/c.yaml"], ".h5", "c.fit-em.h5"),
    "bridge": (["SITE/fit.h5"], ".h5", "fit.bridge.h5"),
    "merge": (["SITE/part.h5"], ".h5", None),
    "test": (["SITE/c.yaml"], ".h5", None),
    "classify": (["SITE/fit.h5", "--by", "sex"], ".csv", None),
    "report": (["SITE/fit.h5"], ".html", "fit.html"),
    "export": (["SITE/fit.h5"], ".csv", "fit.template.csv"),
    "plot": (["SITE/fit.h5", "--kind", "data"], ".png", "fit.data.png"),
    "warp": (["SITE/fit.h5", "SITE/points.npy", "--shape", "1"], ".npy", "points.warped.npy"),
    "init": (["SITE/lm.csv", "--covariates", "SITE/table.csv"], ".yaml", "lm.yaml"),
}


def write_site(folder, seed=0):
    """Write a small study and its fit."""
    Path(folder).mkdir()
    rng = np.random.default_rng(seed)
    write_shapes(f"{folder}/lm.csv", ring(4) + rng.normal(0, 0.05, (COUNT, 4, 2)))
    names = api.read_landmarks(f"{folder}/lm.csv").names
    Path(folder, "table.csv").write_text("shape,sex\n" + "".join(f"{x},{'fm'[i % 2]}\n" for i, x in enumerate(names)))
    data = {"path": "lm.csv", "covariates": "table.csv", "align": "rigid"}
    write_config(f"{folder}/c.yaml", data=data, model=MODEL | {"effects": "sex"}, **QUICK)
    write_shapes(f"{folder}/outlines.csv", ring(30) * rng.normal([2, 1], 0.05, (2, 1, 2)))
    write_config(f"{folder}/outlines.yaml", data={"path": "outlines.csv", "closed": True}, **QUICK)
    np.save(f"{folder}/points.npy", ring(3))


@pytest.fixture(scope="module")
def fitted_sites(tmp_path_factory):
    """Return the folder in which two sites were fitted, and a copy of it."""
    folder = tmp_path_factory.mktemp("sites")
    with chdir(folder):
        for seed, site in enumerate("ab"):
            write_site(site, seed)
            fitting = f"fit-linear {site}/c.yaml -o {site}/fit.h5"
            scoring = f"bridge {site}/fit.h5 --shard 1/1 -o {site}/part.h5"
            for line in fitting, scoring:
                result = CliRunner().invoke(slddmm, line, catch_exceptions=False)
                assert result.exit_code == 0, result.output
    return folder, shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "sites")


@pytest.fixture
def sites(fitted_sites, run, monkeypatch):
    """Work among two fresh sites. They lie where they were fitted, since a result records where its inputs are."""
    folder, copy = fitted_sites
    shutil.rmtree(folder)
    shutil.copytree(copy, folder)
    monkeypatch.chdir(folder)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(run, *arguments, because):
    before = contents()
    message = run(*arguments, status=2).stderr
    assert because in message
    assert "--force" in message
    assert contents() == before


def test_every_command_with_an_output_is_listed_and_can_be_forced():
    options = {name: {x.name for x in command.params} for name, command in slddmm.commands.items()}
    assert {name for name in options if "output" in options[name]} == set(WRITERS)
    assert {name for name in options if "force" in options[name]} == set(WRITERS)


@pytest.mark.parametrize("command", WRITERS)
def test_each_command_honours_the_rule(command, run, sites):
    words, ending, default = WRITERS[command]
    first, second = ([command, *(x.replace("SITE", site) for x in words)] for site in "ab")

    for ancestor in ["outlines.csv"] if command == "register" else ["lm.csv", "table.csv"]:
        os.link(f"a/{ancestor}", f"alias{ending}")
        assert_refused(run, *first, "-o", f"alias{ending}", because="an input")
        os.remove(f"alias{ending}")

    if ending == ".h5":
        Path("notes.h5").write_text("not a result")
        assert_refused(run, *first, "-o", "notes.h5", because="not a result")

    for _ in range(2):
        run(*first, "-o", f"chosen{ending}")

    if default:
        Path(default).write_text("the user's own")
        assert_refused(run, *first, because="exists")
        run(*first, "--force")
        assert Path(default).read_bytes() != b"the user's own"
        run(*first)
        assert_refused(run, *second, because="exists")


def test_a_default_name_follows_a_refit_but_spares_an_edited_file(run, sites):
    run("export", "a/fit.h5")
    earlier = Path("fit.template.csv").read_text()
    run("fit-linear", "a/c.yaml", "--set", "data.exclude=1", "-o", "a/fit.h5")
    run("export", "a/fit.h5")
    assert Path("fit.template.csv").read_text() != earlier
    Path("fit.template.csv").write_text(earlier + "a remark")
    assert_refused(run, "export", "a/fit.h5", because="exists")


def test_an_export_that_has_since_been_fitted_is_an_input(run, sites):
    run("export", "a/fit.h5", "--what", "shapes")
    run("fit-linear", "fit.shapes.csv", *QUICK_FIT, "-o", "a/fit.h5")
    assert_refused(run, "export", "a/fit.h5", "--what", "shapes", because="comes from")


def test_a_default_name_tells_data_and_models_apart(run, sites):
    run("fit-linear", "a/c.yaml")
    run("fit-linear", "a/c.yaml", "--set", "seed=1")
    assert_refused(run, "fit-linear", "a/c.yaml", "--set", "data.path=b/lm.csv", because="exists")
    run("bridge", "a/fit.h5", "b/lm.csv")
    assert_refused(run, "bridge", "b/fit.h5", "b/lm.csv", because="exists")


def test_the_data_are_safe_from_a_distant_descendant_even_once_the_fit_is_gone(run, sites):
    run("simulate", "a/fit.h5", "--samples", 20, "-o", "drawn.h5")
    run("fit-linear", "drawn.h5", *QUICK_FIT, "-o", "again.h5")
    assert_refused(run, "simulate", "again.h5", "-o", "a/fit.h5", because="comes from")
    os.remove("a/fit.h5")
    os.remove("drawn.h5")
    assert_refused(run, "export", "again.h5", "-o", "a/table.csv", because="comes from")
    run("export", "again.h5", "-o", "a/table.csv", "--force")


def test_a_study_that_is_moved_keeps_its_protection_and_runs_again(run, monkeypatch):
    write_site("old")
    monkeypatch.chdir("old")
    lines = ("fit-linear", "c.yaml"), ("export", "c.fit-linear.h5")
    for line in lines:
        run(*line)
    os.rename("../old", "../new")
    monkeypatch.chdir("../new")
    assert_refused(run, "export", "c.fit-linear.h5", "-o", "lm.csv", because="comes from")
    for line in lines:
        run(*line)


def test_a_result_that_was_sent_alone_may_export_twice_under_its_datas_name(run, sites):
    Path("sent").mkdir()
    shutil.copy("a/fit.h5", "sent")
    for _ in range(2):
        run("export", "sent/fit.h5", "--what", "shapes", "-o", "sent/lm.csv")


def test_an_earlier_releases_result_protects_its_data_too(run):
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    assert_refused(run, "export", "fit-em.h5", "-o", "study.csv", because="comes from")


@pytest.mark.parametrize("written", ["fish 1.png", "FISH 1.PNG", r"C:\Users\me\fish 1.png"])
def test_a_photograph_is_safe_from_its_file_and_from_the_fit(written, run):
    shapes = 50 + 30 * ring(4) + np.random.default_rng(0).normal(size=(COUNT, 4, 2))
    images = [written, *(f"other{i}.png" for i in range(1, COUNT))]
    blocks = (
        "LM=4\n" + "".join(f"{x} {y}\n" for x, y in s) + f"IMAGE={i}\n" for s, i in zip(shapes, images, strict=True)
    )
    Path("fish 1.tps").write_text("".join(blocks))
    Image.new("L", (100, 100)).save("fish 1.png")
    assert_refused(run, "plot", "fish 1.tps", because="names")
    run("fit-linear", "fish 1.tps", "--set", "data.exclude=1", *QUICK_FIT, "-o", "fit.h5")
    assert_refused(run, "plot", "fit.h5", "-o", "fish 1.png", because="names")
    Path("figures").mkdir()
    for output in "figures/fish 1.png", "other1.png":  # Neither is a photograph.
        for _ in range(2):
            run("plot", "fit.h5", "--kind", "data", "-o", output)


@pytest.mark.parametrize(("ending", "voxels"), [(".mhd", ".zraw"), (".nhdr", ".raw.gz")])
def test_the_voxels_of_a_header_are_safe(ending, voxels, run, sites):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.ones((4, 4), np.uint8)), f"first{ending}", True)
    os.rename(f"first{ending}", f"renamed{ending}")
    assert Path(f"first{voxels}").exists()
    warp = "warp", "a/fit.h5", f"renamed{ending}", "--shape", 1, "-o"
    assert_refused(run, *warp, f"first{ending}", because="names")
    run(*warp, f"second{ending}")
    assert Path(f"second{voxels}").exists()


def test_python_honours_the_rule(run, sites):
    fit = api.fit_linear(api.read_landmarks("a/lm.csv"), {"model": MODEL, "fit_linear": {"pilot": False}})
    ranked = api.bridge(api.open_result("a/fit.h5"), None, "b/c.yaml")
    os.link("a/lm.csv", "alias.html")
    os.link("a/lm.csv", "alias.gif")
    Path("notes.txt").write_text("not a result")
    writes = [
        (fit.export, "a/lm.csv"),
        (fit.save, "notes.txt"),
        (ranked.save, "a/fit.h5"),
        (ranked.export, "a/table.csv"),
        (ranked.report, "alias.html"),
        (ranked.animate, "alias.gif"),
        (api.classify(None, "a/c.yaml").export, "a/table.csv"),
    ]
    before = contents()
    for write, path in writes:
        with pytest.raises(api.InputError, match="force"):
            write(path)
    assert contents() == before
    fit.save("notes.txt", force=True)
    api.open_result("notes.txt").save("notes.txt")


def test_only_default_names_of_other_formats_leave_receipts(run, sites):
    Path("empty.h5").touch()
    run("simulate", "a/fit.h5", "-o", "empty.h5")
    run("simulate", "a/fit.h5")
    run("export", "a/fit.h5", "-o", "chosen.csv")
    assert not list(Path().rglob(RECEIPT_FOLDER))


@pytest.mark.parametrize("pattern", [".", "*.csv", "**/*.csv"])
def test_outputs_among_the_specimens_are_not_read_as_specimens(pattern, run):
    for index, shape in enumerate(ring(4) + np.random.default_rng(0).normal(0, 0.05, (COUNT, 4, 2))):
        np.savetxt(f"s{index}.csv", shape, delimiter=",")
    for _ in range(2):
        run("fit-linear", pattern, *QUICK_FIT, "-o", "fit.h5")
        assert len(api.open_result("fit.h5")["data/names"]) == COUNT
        run("export", "fit.h5")
        run("export", "fit.h5", "--what", "table", "-o", "table.csv")
        run("export", pattern, "-o", "all.csv")
    assert_refused(run, "export", "fit.h5", "-o", "s1.csv", because="comes from")


def test_masks_are_safe_beside_landmarks_and_beside_their_own_result(run):
    write_masks(3)
    Path("masks/m0.tps").write_text("LM=3\n100 100\n110 100\n100 110\n")
    for _ in range(2):
        run("register", "masks", "--set", "register.points=30", "-o", "masks/r.h5")
        run("plot", "masks/r.h5", "-o", "masks/matches.png")
    assert api.open_result("masks/r.h5")["data/names"] == ["m0", "m1", "m2"]
    assert_refused(run, "plot", "masks/r.h5", "-o", "masks/m1.png", because="comes from")


def test_an_output_below_a_globs_folder_is_an_ordinary_specimen(run):
    Path("clean").mkdir()
    write_shapes("first.csv", ring(4)[None])
    write_shapes("clean/second.csv", 2 * ring(4)[None])
    run("export", "*.csv", "-o", "clean/first.csv")
    assert len(api.read_landmarks("clean").names) == 2
