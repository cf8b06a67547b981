"""Adding scans to a registered cohort, in one run or in shards, and what is said of its parts and its losses."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from organs import Organ, circle
from PIL import Image
from scipy.spatial import KDTree
from support import joined, read, ring, write_config

from lddmm_cli import api
from lddmm_cli.commands.options import _all_labels
from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.results.file import open_result
from lddmm_cli.notices import collect_warnings
from lddmm_cli.prepare.covariates.losses import warn_of_uneven_failures
from lddmm_cli.prepare.reading import load_data
from lddmm_cli.report.registration import _part_rows

ORGANS = {
    name: Organ.random(np.random.default_rng(seed), 2, mirrored=name in ("old2", "new1"), size=40)
    for seed, name in enumerate([*(f"old{i}" for i in range(6)), *(f"new{i}" for i in range(4))])
}
# The two stars are no organs, and fail. They are all the new scans of the group b.
ROWS = [
    ("id", "group", "subject", "full name"),
    *((f"old{i}", "ab"[i % 2], f"o{i}", f"Zelda {i}") for i in range(6)),
    *((f"new{i}", "a", subject, f"Yorick {i}") for i, subject in enumerate("pqpq")),
    *((f"x{i}", "b", subject, f"Xena {i}") for i, subject in enumerate("rs")),
]
QUICK = "--set", "model.noise={scale: 20}", "--set", "fit_linear.pilot=false", "--jobs", 1


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with a registration `old.h5`, and `new.h5` with six further scans that were matched to it."""
    folder = tmp_path_factory.mktemp("study")
    for part in "old", "new":
        (folder / part).mkdir()
    for name, organ in ORGANS.items():
        Image.fromarray(organ.mask()).save(folder / name[:3] / f"{name}.png")
    rows, columns = np.indices((200, 200)) - 100
    for i, arms in enumerate([13, 14]):
        star = np.hypot(rows, columns) < 55 + 35 * np.cos(arms * np.arctan2(rows, columns))
        Image.fromarray(star).save(folder / f"new/x{i}.png")
    table = folder / "table.csv"
    table.write_text(joined(ROWS))

    api.register(folder / "old", covariates=table, points=60, align="similarity", jobs=1).save(folder / "old.h5")
    api.register(folder / "new", covariates=table, template=folder / "old.h5", jobs=1).save(folder / "new.h5")
    return folder


def signed_areas(path, name):
    x, y = read(path, name)[:, read(path, "topology/curves/0")].T
    return np.sum(x[:-1] * y[1:] - x[1:] * y[:-1], axis=0) / 2


def contents(path):
    with h5py.File(path) as file:
        names = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        return {name: file[name][()] for name in names if name != "inputs"}


@pytest.mark.slow
def test_the_new_points_lie_where_the_old_ones_do_on_their_organs(study):
    directions = circle(np.linspace(0, 2 * np.pi, 2000))
    places = {}
    for result in study / "old.h5", study / "new.h5":
        for name, points in zip(read(result, "data/names"), read(result, "data/unaligned"), strict=True):
            if name in ORGANS:
                places[name] = directions[KDTree(ORGANS[name].at(directions)).query(points)[1]]
    usual = np.mean([places[f"old{i}"] for i in range(6)], axis=0)
    for i in range(4):
        assert np.linalg.norm(places[f"new{i}"] - usual, axis=1).mean() < 2 * np.pi / 60  # The points' own spacing

    new = api.open_result(study / "new.h5")
    assert new.names == ["new0", "new1", "new2", "new3", "x0", "x1"]
    np.testing.assert_array_equal(new["frame/reference"], read(study / "old.h5", "frame/reference"))
    assert "aligned (similarity)" in new.summary.title
    assert len([warning for warning in new.warnings if "matches have failed" in warning]) == 1
    assert [warning for warning in new.warnings if "'group': 2 of 2 in b, 0 of 4 in a" in warning]


@pytest.mark.slow
def test_a_result_has_the_columns_of_its_effects_and_nothing_of_other_people(study):
    assert read(study / "old.h5", "data/covariates/group") == list("ababab")
    assert b"Zelda" not in (study / "old.h5").read_bytes()
    content = (study / "new.h5").read_bytes()
    assert not [word for word in (b"Zelda", b"Yorick", b"old0", b"old5") if word in content]
    assert read(study / "old.h5", "matching/noise")[0].tobytes() not in content


@pytest.mark.slow
def test_merged_shards_are_the_whole_run(study, run):
    scans = *sorted((study / "new").iterdir()), "--covariates", study / "table.csv", "--template", study / "old.h5"
    for number in range(1, 6):
        done = run("register", *scans, "--shard", f"{number}/5", "--jobs", 1)
        assert "unevenly" not in done.stderr
    assert "which is empty" in done.stdout
    parts = sorted(Path().glob("shapes.register.?of5.h5"))
    assert read(parts[0], "data/names") == ["new0", "new2"]
    run("merge", *parts[::-1], "-o", "all.h5")

    merged, whole = contents("all.h5"), contents(study / "new.h5")
    assert merged.keys() == whole.keys()
    for name, values in whole.items():
        if np.asarray(values).dtype == object:
            np.testing.assert_array_equal(merged[name], values, err_msg=name)
        else:
            np.testing.assert_allclose(merged[name], values, atol=1e-9, err_msg=name)
    assert str(api.open_result("all.h5")) == str(api.open_result(study / "new.h5"))


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_old_and_new_are_fitted_together_and_the_fit_matches_further_scans(study, run):
    both = study / "old.h5", study / "new.h5"
    keys = "--select", "registration=good", "--set", "data.subject=null"
    run("fit-linear", *both, *keys, *QUICK, "-o", "fit.h5")
    assert read("fit.h5", "data/names") == list(ORGANS)
    assert read("fit.h5", "data/covariates/group") == list("abababaaaa")
    unaligned = np.concatenate([read(result, "data/unaligned") for result in both])
    np.testing.assert_array_equal(read("fit.h5", "data/unaligned"), unaligned[:10])
    assert len(set(np.sign(signed_areas("fit.h5", "data/shapes")))) == 1  # The mirror images stay undone.

    for template in "fit.h5", study / "new.h5":
        visits = study / "new/new1.png", study / "new/new3.png", "--covariates", study / "table.csv"
        run(
            "register",
            *visits,
            "--set",
            "data.subject=subject",
            "--template",
            template,
            "--label",
            1,
            "--jobs",
            1,
            "-o",
            "one.h5",
        )
        np.testing.assert_allclose(read("one.h5", "data/unaligned"), read(both[1], "data/unaligned")[[1, 3]])
    assert "mirrored" not in run("bridge", "fit.h5", "one.h5", "--covariates", study / "table.csv").stderr

    # Only the new result stores the subjects, so the old one's are read from its table.
    facts = run("info", write_config(data={"path": list(map(str, both)), "subject": "subject"}), "--json")
    assert json.loads(facts.stdout)["subjects"] == 10
    assert "Look at them first" in facts.stderr

    assert "they count twice" in run("info", write_config(data={"path": [str(both[1]), "one.h5"]})).stderr

    shutil.copy(both[0], "other.h5")
    with h5py.File("other.h5", "r+") as file:
        file["matching/model/template"][0] += 0.01
    for words in ("test", both[1], "other.h5"), ("bridge", "fit.h5", "other.h5"):
        assert "different templates" in run(*words, status=2).stderr
    assert "different templates" in run("classify", both[0], "other.h5", "--by", "group", *QUICK, status=2).stderr


@pytest.mark.slow
def test_what_cannot_apply_is_refused(study, run):
    template = "--template", study / "old.h5"
    for words, message in [
        ((*template, "--set", "register.points=1000"), "has 60 points"),
        ((*template, "--set", "register.start=new0"), "register.start chooses where"),
        ((*template, "--set", "register.landmarks=a.csv"), "register.landmarks cannot be carried"),
        ((*template, "-o", study / "old.h5"), "an input"),
        ((*template, "--label", 7), "no label 7"),
        (("--template", study / "table.csv"), "is no result"),
        (("--set", "model.from=later.h5"), "--set model.from=null"),
        (("--shard", "1/2"), "Register a sample"),
        (("--partial",), "need --template"),
        (("--label", "any,3"), "`any` alone"),
        (("c.yaml",), "a config must be given alone"),
    ]:
        assert message in run("register", study / "new", *words, "--jobs", 1, status=2).stderr
    assert not list(Path().glob("*.h5"))


def test_labels_are_given_repeated_or_with_commas():
    assert _all_labels(["17, Left-Thalamus", "10+49"]) == [17, "Left-Thalamus", "10+49"]
    assert _all_labels(["any"]) == "any"


@pytest.mark.slow
def test_the_summary_gives_each_parts_size_over_its_masks(study):
    ratios = abs(signed_areas(study / "old.h5", "data/unaligned")) / [ORGANS[f"old{i}"].mask().sum() for i in range(6)]
    expected = f"area {np.median(ratios):.1%} of the mask's (median; range {min(ratios):.1%} to {max(ratios):.1%})"
    assert expected in dict(api.open_result(study / "old.h5").summary.rows)["each part"]

    with open_result(study / "old.h5") as result:
        record = result.registration._replace(
            labels=["Left-Hippocampus", "10+49"],
            offset=np.zeros((3, 3)),
            dice=np.array([[0.9, 0.8], [0.7, 0], [np.nan, np.nan]]),
            volume=np.array([[9.0, 11], [10, 5], [np.nan, np.nan]]),
            own_volume=np.array([[10.0, 10], [10, 0], [4, 4]]),
        )
    assert [text for _, text in _part_rows(record)] == [
        "Left-Hippocampus: median Dice 0.800; registered volume 95.0% of the mask's (median; range 90.0% to 100.0%)",
        "labels 10+49: median Dice 0.400; registered volume 110.0% of the mask's",
    ]
    assert _part_rows(record._replace(volume=None, own_volume=None))[0][1] == "Left-Hippocampus: median Dice 0.800"


def table_of(*groups):
    """A table whose groups each have so many failed matches, of so many."""
    marks = ["failed" if row < failed else "good" for failed, size in groups for row in range(size)]
    return {"registration": marks, "group": [f"g{i}" for i, (_, size) in enumerate(groups) for _ in range(size)]}


@pytest.mark.parametrize(
    "groups, is_told",
    [
        ([(0, 6), (2, 6)], True),
        ([(0, 20), (7, 20)], True),
        ([(1, 200), (12, 200)], True),
        ([(0, 30), (1, 30), (8, 30)], True),
        ([(0, 97), (1, 3)], False),
        ([(0, 50), (2, 50)], False),
        ([(5, 20), (7, 20)], False),
        ([(2, 5), *[(1, 5)] * 3, *[(0, 5)] * 6], False),
    ],
)
def test_failures_are_told_only_if_they_differ_between_groups(groups, is_told):
    with collect_warnings() as warnings:
        warn_of_uneven_failures(table_of(*groups), ["Group*log(size)"])
    assert len(warnings) == is_told


@pytest.mark.parametrize("keys", [{"exclude": ["s8", "s9", "s10"]}, {"select": {"registration": "good"}}])
def test_exclusions_that_differ_between_groups_are_told_with_their_counts(keys):
    shapes = Landmarks(np.tile(ring(4), (17, 1, 1)), [f"s{i}" for i in range(17)], covariates=table_of((0, 8), (3, 9)))
    with collect_warnings() as warnings:
        load_data(config_from_mapping({"data": keys}).settings.data, shapes, needed_covariates=["group"])
        load_data(config_from_mapping({"data": {"select": {"group": "g0"}}}).settings.data, shapes, None, ["group"])
    (warning,) = warnings
    assert "left out are spread unevenly over the column 'group': 3 of 9 in g1, 0 of 8 in g0" in warning
    assert "can bias" in warning
