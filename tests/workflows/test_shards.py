"""The merged parts of a run are the whole run, and nothing else is merged."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from organs import Organ, write_masks
from PIL import Image
from support import HASTY, ROOT, attribute, patched, pentagon, read, ring, small_study, write_config, write_shapes
from visits import followed, growing

from lddmm_cli import api
from lddmm_cli.core.shard import Shard
from lddmm_cli.io.results import merging
from lddmm_cli.io.results.file import open_result

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

QUICK = {
    "simulate": {"samples": 7, "steps": 4, "paths": 4},
    "bridge": {"bridges": 16, "max_bridges": 16, "steps": 4, "paths": 2},
    "fit_linear": {"pilot": False},
    "fit_em": {"max_iterations": 1, "bridges": 4, "steps": 4, "score_bridges": 4},
    "test": {"permutations": 19},
}
GIVEN = {"template": ring(5).tolist(), "observation_sd": 0.02, "noise": {"scale": 0.9, "amplitudes": 0.15}}


def write_parts(run, *words, total=3):
    parts = [f"part{number}.h5" for number in range(1, total + 1)]
    for number, part in enumerate(parts, 1):
        run(*words, "--shard", f"{number}/{total}", "-o", part)
    return parts


def attributes_of(path):
    with h5py.File(path) as file:
        groups = ["/"]
        file.visit(groups.append)
        found = {(group, name): value for group in groups for name, value in file[group].attrs.items()}
    return {key: value for key, value in found.items() if not key[1].endswith("command_line")}


def arrays_of(path):
    """Read every array of a result in one pass, with text as lists."""
    arrays = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset):
            arrays[name] = np.asarray(item.asstr()[()]).tolist() if item.dtype == object else item[()]

    with h5py.File(path) as file:
        file.visititems(keep)
    return arrays


def assert_same_result(merged_path, whole_path, order=list):
    """Compare all that two results hold. Their warnings are first put in some `order`."""
    merged_result = api.open_result(merged_path)
    whole_result = api.open_result(whole_path)
    assert order(merged_result.warnings) == order(whole_result.warnings)
    assert str(merged_result.summary) == str(whole_result.summary)

    merged = arrays_of(merged_path)
    whole = arrays_of(whole_path)
    assert sorted(merged) == sorted(whole)
    for name in set(whole) - {"inputs", "warnings"}:
        if isinstance(whole[name], list | str):
            assert merged[name] == whole[name], name
        else:
            assert merged[name].dtype == whole[name].dtype, name
            np.testing.assert_allclose(merged[name], whole[name], rtol=1e-7, atol=1e-8, err_msg=name)


def merged_like_the_whole(run, *words, total=3, order=list):
    """Run a command whole and in shards, compare all that the two results hold, and return the merged one."""
    run(*words, "-o", "whole.h5")
    parts = write_parts(run, *words, total=total)
    run("merge", *parts[1:], parts[0], "-o", "merged.h5")
    assert_same_result("merged.h5", "whole.h5", order)
    assert attributes_of("merged.h5") == attributes_of("whole.h5")
    with open_result("merged.h5") as ours, open_result("whole.h5") as theirs:
        assert list(ours.read_landmarks().covariates) == list(theirs.read_landmarks().covariates)
        assert ours.inputs.digests.items() >= theirs.inputs.digests.items()
    return api.open_result("merged.h5")


def write_table(names, path="table.csv", **columns):
    pd.DataFrame({"shape": names, **columns}).to_csv(path, index=False)
    return path


def write_study(count=24, **data):
    """Write shapes with gaps, of subjects whose rows are scattered, and a config with effects and a calibration."""
    shapes = api.simulate(pentagon(), count, 10, seed=1)
    shapes[[2, 20], 1] = np.nan
    write_shapes("shapes.csv", shapes)
    rows = np.arange(count)
    table = write_table([f"s{row + 1}" for row in rows], who=rows % 12, age=20 + rows % 12, side=rows // 12)
    data = {"path": "shapes.csv", "covariates": table, "align": "rigid", "replicates": False, **data}
    return write_config(data=data, model={"observation_sd": 0.02, "effects": "age", "calibrate": True}, **QUICK)


def write_series():
    """Write a series whose rows go visit by visit, and not subject by subject."""
    times = np.sort(np.random.default_rng(0).uniform(0, 1, (13, 3)).round(2))
    sample = followed(growing(0.3), times).take(np.arange(39).reshape(13, 3).T.ravel())
    sample.shapes[5, 0] = np.nan
    write_shapes("shapes.csv", sample.shapes)
    names = [f"s{row + 1}" for row in range(39)]
    table = write_table(
        names, who=sample.subjects, age=20 + 10 * sample.times, arm=np.array([*"ab"])[sample.subjects % 2]
    )
    data = {"path": "shapes.csv", "covariates": table, "subject": "who", "time": "age"}
    return write_config(data=data, model={"effects": "arm", "kernel": {"scale": 1}}, **QUICK)


@pytest.mark.parametrize("count", [1, 7, 12])
@pytest.mark.parametrize("total", [1, 4, 9])
def test_the_shares_cover_every_item_once_and_evenly(count, total):
    shares = [Shard(number, total).share_of(count) for number in range(1, total + 1)]
    assert [item for share in shares for item in share] == list(range(count))
    assert len(shares[0]) - len(shares[-1]) == (count % total > 0)


@pytest.mark.parametrize("fit", ["fit-linear", "fit-em"])
def test_shapes_with_gaps_and_effects(fit, run, monkeypatch):
    monkeypatch.setattr(merging, "_BLOCK_ROWS", 3)
    run(fit, write_study(subject="who"), "-o", "fit.h5")
    merged = merged_like_the_whole(run, "bridge", "fit.h5", "shapes.csv")
    assert np.isfinite(merged["conditional_mean"]).all()
    assert read("part2.h5", "data/names") == [f"s{row}" for row in (5, 6, 7, 8, 17, 18, 19, 20)]
    merged_like_the_whole(run, "simulate", "fit.h5")


def test_samples_beyond_the_first_chunk(run):
    config = write_config(model=GIVEN, simulate={"samples": 2500, "steps": 4, "paths": 1100})
    merged_like_the_whole(run, "simulate", config)
    np.testing.assert_array_equal(read("merged.h5", "paths"), read("whole.h5", "paths"))


@pytest.mark.parametrize(
    "keys",
    [
        ["bridge.target=[20, 3, 11, 4]", "bridge.source=1", "bridge.scheme=gradient-flow"],
        ["data.pairs=[[2, 5], [3, 4]]", "bridge.target=[20, 3, 11, 4]"],
        ["data.subject=who", "data.side=side"],
        ["data.subject=who", "data.side=side", "data.part=symmetric"],
    ],
    ids=["targets", "symmetric object", "paired organs", "joined sides"],
)
def test_a_config_that_learns_its_model_from_all_the_shapes(keys, run):
    merged_like_the_whole(run, "bridge", write_study(), *(f"--set={key}" for key in keys))


@pytest.mark.parametrize("fit", ["fit-linear", "fit-em"])
def test_series_are_split_by_subject(fit, run):
    run(fit, write_series(), "-o", "fit.h5")
    merged = merged_like_the_whole(run, "bridge", "fit.h5", "--forecast", "31,36")
    assert len(merged["data/names"]) == 13 * 5
    assert read("part3.h5", "subjects") == ["9", "10", "11", "12"]
    merged_like_the_whole(run, "simulate", "fit.h5")
    merged_like_the_whole(run, "simulate", "fit.h5", "--set", "simulate.covariates=table.csv")


def test_checks_are_those_of_the_whole_and_strict_holds_the_merged_result_to_them(run):
    shapes = api.simulate(pentagon(), 9, 10, seed=1)
    shapes[6:] *= 10
    shapes[1] *= 4
    write_shapes("shapes.csv", shapes)
    config = write_config(data={"path": "shapes.csv"}, model=GIVEN, **QUICK)
    merged = merged_like_the_whole(run, "bridge", config)
    statuses = dict(zip(merged["checks/name"], merged["checks/status"], strict=True))
    assert (statuses["units"], statuses["bridges"]) == ("passed", "failed")
    assert read("part3.h5", "checks/status")[merged["checks/name"].index("units")] == "failed"
    found = run("merge", *Path().glob("part?.h5"), "--strict", "-o", "strict.h5", status=3)
    assert found.stderr.splitlines()[-1].endswith("failed: bridges")
    assert Path("strict.h5").exists()


def test_only_some_shapes_have_photographs(run):
    records = [
        f"LM=5\n{pd.DataFrame(x).to_csv(sep=' ', header=False, index=False)}" for x in api.simulate(pentagon(), 3)
    ]
    Path("new").mkdir()
    write_shapes("new/a.csv", ring(5)[None])
    Path("b.tps").write_text("".join(f"{record}IMAGE={row}.png\nSCALE=1.1\n" for row, record in enumerate(records)))
    config = write_config(data={"path": ["new/a.csv", "b.tps"]}, model=GIVEN, **QUICK)
    merged = merged_like_the_whole(run, "bridge", config, total=4)
    assert merged["data/photograph/image"] == ["", "0.png", "1.png", "2.png"]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """A fit to registered masks, and new ones. Two are in other units, and two are cut off."""
    folder = tmp_path_factory.mktemp("scans")
    write_masks(8, folder / "cohort")
    api.register(folder / "cohort", {"register": {"points": 50}}).save(folder / "register.h5")
    with patched(HASTY):
        api.fit_linear(None, api.recipe(folder / "register.h5") | QUICK).save(folder / "fit.h5")
    (folder / "new").mkdir()
    for index in range(5):
        mask = Organ.random(np.random.default_rng(100 + index), 2, size=40).mask(7)
        if index in (0, 3):
            mask = mask.repeat(3, axis=0).repeat(3, axis=1)
        if index in (1, 4):
            mask = mask[:, : 2 * mask.shape[1] // 3]
        Image.fromarray(mask).save(folder / f"new/Qz{index}.png")
    return folder


def test_a_shard_reads_only_its_own_raw_scans(scans, run):
    shutil.copytree(scans / "new", "new")
    merged = merged_like_the_whole(run, "bridge", scans / "fit.h5", "new")
    assert any("partial: Qz1, Qz4." in warning for warning in merged.warnings)
    assert any("Qz0 (" in warning and "Qz3 (" in warning for warning in merged.warnings)
    assert not [name for name in (b"Qz0.png", b"Qz1.png", b"Qz4.png") if name in Path("part2.h5").read_bytes()]

    Path("new/Qz0.png").write_text("damaged")
    run("bridge", scans / "fit.h5", "new", "--shard", "2/3", "--set", "bridge.partial=[1, 4]", "-o", "again.h5")
    assert read("again.h5", "registration/partial").tolist() == [False, True]
    for key, cause in ("bridge.target=1", "data.shapes"), ("model.modes=2", "Give a fit"):
        assert cause in run("bridge", scans / "fit.h5", "new", "--shard", "2/3", "--set", key, status=2).stderr


def test_the_raw_scans_of_a_subject_stay_together(scans, run):
    table = write_table([f"Qz{index}" for index in range(5)], who=[*"abcab"], side=[*"LRLRL"])
    words = "bridge", scans / "fit.h5", scans / "new", "--covariates", table, "--set", "data.subject=who"
    # No part has both the warning of odd sizes and that of partial scans, so nothing tells which comes first.
    merged_like_the_whole(run, *words, "--set", "data.side=side", total=4, order=sorted)
    assert read("part1.h5", "data/names") == ["Qz0", "Qz3"]
    assert read("part4.h5", "data/names") == []
    merged_like_the_whole(run, *words, "--set", "data.side=side", "--set", "data.part=symmetric", order=sorted)


@pytest.mark.parametrize("command", ["simulate", "bridge"])
def test_shards_beyond_the_work_write_empty_parts_that_are_still_needed(command, run):
    config = small_study(2, model=GIVEN, **QUICK | {"simulate": {"samples": 2, "steps": 4}})
    merged_like_the_whole(run, command, config, total=4)
    assert "which is empty" in run(command, config, "--shard", "4/4", "--strict", "-o", "part4.h5").stdout
    assert json.loads(run("info", "part4.h5", "--json").stdout)["shapes"] == 0
    for reader in "plot", "report", "export", "simulate", "bridge", "fit-linear":
        assert "is empty" in run(reader, "part4.h5", status=2).stderr
    assert "missing: 4/4" in run("merge", "part1.h5", "part2.h5", "part3.h5", "-o", "a.h5", status=2).stderr


def test_a_merged_result_serves_every_reader_once_its_study_has_moved(run):
    Path("study").mkdir()
    os.chdir("study")
    run("fit-linear", write_study(), "-o", "fit.h5")
    parts = write_parts(run, "bridge", "fit.h5", "shapes.csv")
    os.chdir("..")
    os.rename("study", "moved")
    Path("moved/out").mkdir()
    os.chdir("moved/out")
    run("merge", *(f"../{part}" for part in parts), "-o", "all.h5")
    for part in parts:
        os.remove(f"../{part}")
    assert "comes from" in run("export", "all.h5", "-o", "../shapes.csv", status=2).stderr
    for reader in "info", "plot", "report":
        run(reader, "all.h5")
    run("export", "all.h5", "--what", "table", "--columns", "side", "-o", "a.csv")
    assert pd.read_csv("a.csv")["side"].tolist() == [0] * 12 + [1] * 12
    assert attribute("all.h5", "command_line").startswith("slddmm merge ../part1.h5")
    assert attribute("all.h5", "shard_command_line") == "slddmm bridge fit.h5 shapes.csv --shard 1/3 -o part1.h5"


def test_what_is_no_part_of_the_run_is_refused_with_the_cause(run):
    config = small_study(6, model=GIVEN, **QUICK)
    first, second = write_parts(run, "bridge", config, total=2)

    def refusal(*parts):
        message = run("merge", *parts, "-o", "all.h5", status=2).stderr
        assert not Path("all.h5").exists()
        return message

    def refusal_of(*words):
        run(*words, "-o", "other.h5", "--force")
        return refusal(first, "other.h5")

    assert "missing: 2/2" in refusal(first)
    assert "1/2 is given 2 times" in refusal(first, second, first)
    assert "does not exist" in refusal(first, "absent.h5")
    assert "not an slddmm result" in refusal(first, "shapes.csv")
    assert "not a part" in refusal_of("bridge", config)
    assert "from bridge and from simulate" in refusal_of("simulate", config, "--shard", "2/2")
    assert "N differ" in refusal_of("bridge", config, "--shard", "2/3")
    assert "seeds are 0 and 5" in refusal_of("bridge", config, "--shard", "2/2", "--seed", 5)
    assert "differ in bridge.steps" in refusal_of("bridge", config, "--shard", "2/2", "--set", "bridge.steps=5")
    shutil.copy(second, "other.h5")
    with h5py.File("other.h5", "r+") as file:
        file["model/template"][0, 0] += 0.01
    assert "models differ" in refusal(first, "other.h5")
    with h5py.File("other.h5", "r+") as file:
        file.attrs["version"] = "9.9"
    assert "and 9.9 of slddmm" in refusal(first, "other.h5")
    write_shapes("shapes.csv", api.simulate(pentagon(), 6, seed=9))
    assert "shapes.csv changed" in refusal_of("bridge", config, "--shard", "2/2")
    assert "is also an input" in run("merge", first, second, "-o", second, status=2).stderr


@pytest.mark.parametrize("shard", ["0/4", "5/4", "3", "/4", "1/0", "-1/4", "a/b", "1/2/3", "1.5/4", "1/9999999"])
def test_a_bad_shard_is_refused_before_anything_is_read(shard, run):
    assert "Invalid value for '--shard'" in run("bridge", "absent.h5", "--shard", shard, status=2).stderr


def test_shards_have_names_of_their_own_and_do_not_replace_each_other(run):
    config = small_study(6, model=GIVEN, **QUICK)
    for shard in "2/12", "2/12", "11/12":
        run("simulate", config, "--shard", shard)
    run("simulate", config, "--shard", "1/2", "--set", "simulate.output=named.h5")
    assert {path.name for path in Path().glob("*.h5")} == {
        "c.simulate.02of12.h5",
        "c.simulate.11of12.h5",
        "named.1of2.h5",
    }
    assert "holds the part 1/2" in run("simulate", config, "--shard", "2/2", "-o", "named.1of2.h5", status=2).stderr
    run("simulate", config, "--shard", "2/3", "-o", "named.1of2.h5")

    text = (ROOT / "docs/reference/results.md").read_text()
    assert not [name for name in api.open_result("named.1of2.h5") if f"{name.rpartition('/')[2]}`" not in text]


def test_a_config_may_simulate_its_own_data_in_shards_again_and_again(run):
    simulate = {"samples": 4, "steps": 4, "output": "drawn.h5"}
    config = write_config(data={"path": "drawn.h5"}, model=GIVEN, simulate=simulate)
    for _ in range(2):
        run("merge", *write_parts(run, "simulate", config, total=2), "-o", "drawn.h5")
    assert len(read("drawn.h5", "shapes")) == 4


def test_merging_holds_only_a_block_of_a_large_array(run, monkeypatch):
    monkeypatch.setattr(merging, "_BLOCK_BYTES", 2**17)
    config = write_config(model=GIVEN, simulate={"samples": 2000, "steps": 100, "paths": 2000})
    parts = write_parts(run, "simulate", config, total=2)
    tracemalloc.start()
    try:
        run("merge", *parts, "-o", "all.h5")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Path(parts[0]).stat().st_size / 3


def test_parts_and_their_merged_result_hold_no_fitted_subject(run):
    run("fit-linear", write_study(), "-o", "fit.h5")
    np.save("new.npy", api.simulate(pentagon(), 2, seed=5))
    table = write_table([1, 2], "new.csv", age=[25, 26], Qzcolumn=["Qzcolumn1", "Qzcolumn2"])
    fitted = [shape[0].tobytes() for shape in read("fit.h5", "data/shapes")]
    for words in ("bridge", "fit.h5", "new.npy", "--covariates", table), ("simulate", "fit.h5"):
        parts = write_parts(run, *words, total=2)
        run("merge", *parts, "-o", "all.h5")
        for path in *parts, "all.h5":
            content = Path(path).read_bytes()
            assert not [marker for marker in (b"Qzcolumn", *fitted) if marker in content]


def test_python_merges_parts_in_memory(tmp_path):
    shapes = api.simulate(pentagon(), 30, 10)
    fit = api.fit_linear(shapes[:24], api.recipe() | QUICK)
    table = {"ward": [*"abcdef"]}
    parts = [api.bridge(fit, shapes[24:], covariates=table, shard=shard) for shard in ("2/2", "1/2")]
    merged = api.merge(parts)
    merged.save(tmp_path / "merged.h5")
    api.bridge(fit, shapes[24:], covariates=table).save(tmp_path / "whole.h5")
    assert_same_result(tmp_path / "merged.h5", tmp_path / "whole.h5")
    merged.export(tmp_path / "a.csv", "table", columns="ward")
    assert pd.read_csv(tmp_path / "a.csv")["ward"].tolist() == table["ward"]
    with pytest.raises(api.InputError, match=r"parts\[1\] and parts\[0\] .* different shapes"):
        api.merge([parts[0], api.bridge(fit, shapes[:6], covariates=table, shard="1/2")])
    with pytest.raises(api.InputError, match="K must be"):
        api.bridge(fit, shapes, shard="3/2")
