"""Results, pages, figures and exports hold no more of the subjects than they must."""

import csv
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from organs import write_masks
from support import DATA, read, ring, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.export.names import EXPORT_PARTS

pytestmark = pytest.mark.slow

COUNT = 24
# Markers
COLUMN = "Qzcolumn"
FOLDER = "Qzfolder"
STUDY = Path(f"my {FOLDER}/{FOLDER}.v2")
# The recipe with one layer of a known scale. It keeps the modes and the calibration, which are made from subjects.
ONE_LAYER = "--set", "model.noise={scale: 1}"
QUICK = *ONE_LAYER, "--set", "test.permutations=19", "--set", "fit_linear.pilot=false"
AGES = np.round(np.random.default_rng(5).uniform(20, 70, COUNT), 4)


def write_table(path, names, **more):
    rows = np.arange(len(names))
    columns = {
        "shape": names,
        "sex": np.where(rows % 2, "m", "f"),
        "age": np.resize(AGES, len(names)),
        "full name": [f"{COLUMN} {row}" for row in rows],
        "status": [f"{COLUMN}{row // 2 % 2}" for row in rows],
        f"{COLUMN} title": rows % 3,
    }
    pd.DataFrame(columns | more).to_csv(path, index=False)


def write_study(folder=STUDY, **more):
    """Write landmarks that have a column of their own, and a table. Return the arguments that name them."""
    folder.mkdir(parents=True, exist_ok=True)
    shapes = ring(5) + np.random.default_rng(0).normal(0, 0.05, (COUNT, 5, 2))
    write_shapes(folder / "lm.csv", shapes)
    table = pd.read_csv(folder / "lm.csv", dtype=str)
    table["shape"] = "fitted-" + table["shape"]
    table["ward"] = [f"{COLUMN}-ward{code % 2}" for code in pd.factorize(table["shape"])[0] // 3]
    table.to_csv(folder / "lm.csv", index=False)
    write_table(folder / "table.csv", table["shape"].unique(), **more)
    return folder / "lm.csv", "--covariates", folder / "table.csv"


def write_patient():
    write_shapes("new.csv", ring(5)[None] + np.random.default_rng(1).normal(0, 0.05, (1, 5, 2)))
    Path("patient.csv").write_text(f"shape,sex,age\n{api.read_landmarks('new.csv').names[0]},f,33\n")
    return "new.csv", "--covariates", "patient.csv"


def columns_of(path):
    with open(path) as file:
        return {title: cells for title, *cells in zip(*csv.reader(file), strict=True)}


def write_everything(run, result):
    """Write the page, each kind of figure and each part that a result has. Figures are SVG, whose text is plain."""
    stem = f"out/{Path(result).stem}"
    attempts = [("report", result, "-o", f"{stem}.html")]
    attempts += [("export", result, "--what", part, "-o", f"{stem}.{part}.csv") for part in EXPORT_PARTS]
    attempts += [("export", result, "-o", f"{stem}{ending}") for ending in (".tps", ".mrk.json", ".ply")]
    attempts += [("plot", result, "--kind", kind, "-o", f"{stem}.{kind}.svg") for kind in ("components", "allometry")]
    attempts += [("plot", result, "-o", f"{stem}.svg")]
    for words in attempts:
        run(*words, status=(0, 2))


def assert_no_marker(least):
    outputs = list(Path("out").iterdir())
    assert len(outputs) >= least
    for path in outputs:
        assert COLUMN.encode() not in path.read_bytes(), path
        assert path.suffix == ".h5" or FOLDER.encode() not in path.read_bytes(), path


def test_no_marker_reaches_what_is_made_from_landmarks(run):
    study = *write_study(), "--effects", "sex + age"
    Path("out").mkdir()
    run("init", *study, "-o", STUDY / "c.yaml")
    run("test", *study, *QUICK, "-o", "out/tested.h5")
    run("fit-moments", STUDY / "c.yaml", *ONE_LAYER, "--set", "fit_moments.max_iterations=2", "-o", "out/moments.h5")
    run("bridge", "out/tested.h5", study[0], "-o", "out/ranked.h5")
    run("simulate", "out/tested.h5", "--samples", 20, "-o", "out/drawn.h5")
    run("classify", *study, *ONE_LAYER, "--by", "sex", "-o", "out/classes.csv")
    run("export", STUDY / "c.yaml", "--what", "table", "-o", "out/of-config.csv")
    for name in "tested", "ranked", "drawn":
        write_everything(run, f"out/{name}.h5")
    assert_no_marker(least=45)
    assert "path: lm.csv" in Path("out/tested.html").read_text().replace("[", "")


def test_no_marker_reaches_what_is_made_from_scans_and_a_scans_result_has_no_cohort(run):
    write_masks(6)
    STUDY.parent.mkdir()
    os.rename("masks", STUDY)
    scans = sorted(STUDY.iterdir())
    write_table(STUDY.parent / "table.csv", [path.name.partition(".")[0] for path in scans])
    new = shutil.move(scans[-1], f"new{''.join(scans[-1].suffixes)}")
    Path("out").mkdir()
    run("register", STUDY, "--covariates", STUDY.parent / "table.csv", "--set", "register.points=60", "-o", "out/r.h5")
    run("fit-linear", "out/r.h5", "--effects", "none", *QUICK, "--set", "model.noise.scale=20", "-o", "out/fit.h5")
    run("bridge", "out/fit.h5", new, "-o", "out/one.h5")
    run("report", "out/fit.h5", "-o", "out/fit.html")
    write_everything(run, "out/one.h5")
    run("export", "out/r.h5", "--what", "table", "-o", "out/r.csv")
    run("plot", "out/one.h5", "--kind", "matches", "-o", "out/matches.svg")
    assert_no_marker(least=15)

    assert not [name for name in ("noise", "radii") if read("out/one.h5", f"matching/{name}").size]
    assert not [path for path in scans if path.name.encode() in Path("out/one.h5").read_bytes()]
    run("bridge", "out/one.h5", new, "-o", "again.h5")
    np.testing.assert_array_equal(read("again.h5", "data/shapes"), read("out/one.h5", "data/shapes"))
    run("export", "out/fit.h5", "--what", "table", "--columns", "full name", "-o", "asked.csv")
    assert columns_of("asked.csv")["full name"] == [f"{COLUMN} {row}" for row in range(5)]


def test_a_page_hides_the_folders_in_warnings_and_the_columns_that_an_earlier_release_stored(run):
    shutil.copy(DATA / "format2/fit-em.h5", "old.h5")
    with h5py.File("old.h5", "r+") as file:
        file["data/covariates/status"] = [f"{COLUMN}{row % 2}" for row in range(len(file["data/names"]))]
        file.attrs["config"] = f"data: {{path: ['C:\\my {FOLDER}\\lm.csv', /my {FOLDER}/{FOLDER}]}}"
        del file["warnings"]
        file["warnings"] = [f"C:\\my {FOLDER}\\lm.csv has a gap", f"in /my {FOLDER}/{FOLDER}, a.txt is passed over"]
    run("report", "old.h5")
    page = Path("old.html").read_text()
    assert COLUMN not in page
    assert FOLDER not in page
    assert " lm.csv has a gap" in page
    assert "in (a folder), a.txt" in page
    run("report", "old.h5", "--by", "status")
    assert f"{COLUMN}1" in Path("old.html").read_text()


def assert_holds_no_fitted_subject(path, fit):
    content = Path(path).read_bytes()
    assert b"fitted-" not in content
    assert not [age for age in AGES if str(age).encode() + b"\0" in content or f"{age},".encode() in content]
    shapes = np.concatenate([read(fit, "data/shapes"), read(fit, "data/unaligned")])
    assert not [shape for shape in shapes if shape[0].tobytes() in content]
    with h5py.File(path) as file:
        lengths = []
        file.visititems(lambda name, item: lengths.append(getattr(item, "shape", ())[:1]))
    assert (COUNT,) not in lengths


def test_results_about_other_shapes_hold_no_fitted_subject_and_still_serve_as_models(run):
    study = *write_study(), "--effects", "sex*age", "--set", "data.reflect=[fitted-s1]"
    run("init", *study[:5], "-o", "c.yaml")
    run("fit-linear", *study, *QUICK, "-o", "fit.h5")
    run("bridge", "fit.h5", *write_patient(), "-o", "one.h5")
    run("simulate", "fit.h5", "--samples", 50, "-o", "drawn.h5")
    run("simulate", "c.yaml", *ONE_LAYER, "--samples", 50, "-o", "learned.h5")
    for path in "one.h5", "drawn.h5", "learned.h5":
        assert_holds_no_fitted_subject(path, "fit.h5")
    assert f"how {COUNT} shapes fared" in str(api.open_result("one.h5"))

    run("bridge", "one.h5", *write_patient(), "-o", "again.h5")
    for name in "atypicality/percentile", "log_likelihood":
        np.testing.assert_allclose(read("again.h5", name), read("one.h5", name))
    points = ring(3)
    from_fit, from_one = (api.open_result(x).warp(points, at={"age": 60}) for x in ("fit.h5", "one.h5"))
    np.testing.assert_allclose(from_one, from_fit)

    run("fit-linear", *study, *QUICK, "--set", "data.exclude=2", "-o", "fit.h5")
    assert "Give the fit itself" in run("bridge", "one.h5", *write_patient(), status=2).stderr
    run("simulate", "one.h5", "--samples", 50, "-o", "redrawn.h5")
    np.testing.assert_allclose(read("redrawn.h5", "shapes"), read("drawn.h5", "shapes"), atol=1e-12)


def test_one_chosen_target_has_only_its_own_asymmetry(run):
    write_shapes("lm.csv", ring(4) + np.random.default_rng(0).normal(0, 0.05, (COUNT, 4, 2)))
    run("fit-linear", "lm.csv", "--set", "data.pairs=[[2, 4]]", *QUICK, "-o", "fit.h5")
    run("bridge", "fit.h5", "--set", "bridge.target=3", "-o", "one.h5")
    np.testing.assert_allclose(read("one.h5", "asymmetry/differences"), read("fit.h5", "asymmetry/differences")[2:3])


@pytest.mark.parametrize("column", ["status", "ward"])
def test_a_later_command_reads_a_column_that_was_not_stored(column, run):
    study = write_study(Path("study"))
    run("fit-linear", *study, "--effects", "sex", "--set", "data.exclude=[2, 5]", *QUICK, "-o", "study/first.h5")
    run("fit-linear", "study/first.h5", *QUICK, "-o", "study/fit.h5")
    direct = run("test", *study, "--effects", column, "--set", "data.exclude=[2, 5]", *QUICK, "--json")
    os.rename("study", "moved")

    later = run("test", "moved/fit.h5", "--effects", column, *QUICK, "--json")
    (expected,), (term,) = (json.loads(x.stdout)["terms"] for x in (direct, later))
    assert term["ss"] == pytest.approx(expected["ss"])
    run("plot", "moved/fit.h5", "--kind", "components", "--by", column, "-o", "a.svg")
    assert COLUMN in Path("a.svg").read_text()
    run("export", "moved/fit.h5", "--what", "group-means", "--by", column, "-o", "means.csv")
    assert len(set(columns_of("means.csv")["shape"])) == 2
    assert json.loads(run("classify", "moved/fit.h5", *QUICK, "--by", column, "--json").stdout)["by"] == column
    run("test", "moved/fit.h5", "--select", "age=..60", *QUICK)
    assert "Did you mean status" in run("plot", "moved/fit.h5", "--by", "statsu", status=2).stderr


def test_a_table_that_is_gone_is_named_and_another_serves(run):
    study = write_study(Path("study"))
    run("fit-linear", *study, "--effects", "sex", *QUICK, "-o", "fit.h5")
    os.remove("study/lm.csv")
    run("export", "fit.h5", "--what", "table", "--columns", "all", "-o", "all.csv")
    assert {"age", "status", "full name"} <= columns_of("all.csv").keys()

    os.rename("study/table.csv", "elsewhere.csv")
    run("test", "fit.h5", *QUICK)
    for words in ("test", "fit.h5", "--effects", "status", *QUICK), ("report", "fit.h5", "--by", "status"):
        message = run(*words, status=2).stderr
        assert "table.csv" in message
        assert "--covariates" in message
        run(*words, "--covariates", "elsewhere.csv")
    page = Path("fit.html").read_text()
    assert f"{COLUMN}1" in page
    assert f"{COLUMN} 1" not in page
    for table in "elsewhere.csv", pd.read_csv("elsewhere.csv").iloc[::-1]:
        api.open_result("fit.h5").export("some.csv", "table", columns="status", covariates=table)
        assert columns_of("some.csv")["status"] == columns_of("all.csv")["status"]
        assert "age" not in columns_of("some.csv")


def test_a_table_in_row_order_is_read_again_in_that_order_and_a_change_is_noticed(run):
    landmarks, *_ = write_study(Path("study"))
    table = pd.read_csv("study/table.csv").drop(columns="shape")
    table.to_csv("rows.csv", index=False)
    data = {"path": str(landmarks), "covariates": {"path": "rows.csv", "match": "position"}, "exclude": [1]}
    run("fit-linear", write_config(data=data), *QUICK, "-o", "fit.h5")
    asking = "export", "fit.h5", "--what", "table", "--columns", "age", "-o", "a.csv"
    assert "has changed" not in run(*asking).stderr
    np.testing.assert_array_equal(np.array(columns_of("a.csv")["age"], float), AGES[1:])
    table.sort_values("age").to_csv("rows.csv", index=False)
    assert "may have been sorted" in run(*asking, status=2).stderr


def test_a_forecast_takes_its_subjects_unstored_column(run):
    rows = np.arange(COUNT)
    study = write_study(Path("study"), subject=rows // 3, visit=rows % 3, arm=np.where(rows // 3 % 2, "x", "y"))
    run("fit-linear", *study, "--time", "visit", "--effects", "none", *QUICK, "-o", "fit.h5")
    run("bridge", "fit.h5", "--forecast", 3, "-o", "later.h5")
    assert "changed" not in run("export", "later.h5", "--what", "table", "--columns", "arm", "-o", "a.csv").stderr
    assert columns_of("a.csv")["arm"][COUNT:] == ["y", "x"] * 4


def test_a_result_in_memory_still_has_the_columns_of_its_data_frame(run):
    landmarks, *_ = write_study(Path("study"))
    frame = pd.read_csv("study/table.csv")
    config = {"data": {"exclude": [1]}, "model": {"noise": {"scale": 1}}, "fit_linear": {"pilot": False}}
    fit = api.fit_linear(api.read_landmarks(landmarks).shapes, config, covariates=frame)
    fit.export("a.csv", "table", columns="status")
    assert columns_of("a.csv")["status"] == frame["status"].tolist()[1:]
    fit.save("fit.h5")
    assert COLUMN.encode() not in Path("fit.h5").read_bytes()


def test_a_table_of_everyone_puts_no_fitted_name_into_a_patients_result(run):
    run("fit-linear", *write_study(Path("study")), "--effects", "sex", *QUICK, "-o", "fit.h5")
    new, *_ = write_patient()
    with open("study/table.csv", "a") as table:
        table.write("s1,f,33,,,\n")
    assert "fitted-s1" in run("bridge", "fit.h5", new, "-o", "one.h5").stderr
    assert_holds_no_fitted_subject("one.h5", "fit.h5")


def test_record_numbers_and_birth_dates_get_no_effect_unasked(run):
    numbers = np.random.default_rng(0).integers(10**6, 10**7, (3, COUNT))
    born = 19500101 + 10000 * (numbers[0] % 40)
    study = write_study(Path("study"), MRN=numbers[0], hospital_no=numbers[1], DOB=born, icv=numbers[2])
    table = pd.read_csv("study/table.csv")
    table[["shape", "MRN", "hospital_no", "DOB", "icv"]].to_csv("study/table.csv", index=False)
    assert api.recipe(study[0], covariates=study[2])["model"]["effects"] == ["ward", "icv"]


def test_a_photographs_folder_is_no_part_of_a_name(run):
    Path("a.tps").write_text("".join(f"LM=2\n1 2\n3 {i}\nIMAGE=C:\\{FOLDER}\\{i}.png\n" for i in (4, 5)))
    assert api.read_landmarks("a.tps").names == ["4.png", "5.png"]


def test_a_stored_warning_names_no_specimen_that_the_result_lacks(run):
    shapes = ring(5) + np.random.default_rng(0).normal(0, 0.05, (COUNT, 5, 2))
    shapes[16] = shapes[15]
    write_shapes("lm.csv", shapes)
    config = write_config(data={"path": "lm.csv"}, model={"noise": {"scale": 1}}, simulate={"samples": 2})
    for command, *more in ("simulate",), ("bridge", "--set", "bridge.target=1"):
        assert "s16 and s17" in run(command, config, *more, "-o", "a.h5").stderr
        assert b"s17" not in Path("a.h5").read_bytes()
        assert any("named other specimens" in text for text in api.open_result("a.h5").warnings)
    run("fit-linear", config, *QUICK, "-o", "fit.h5")
    assert any("s16 and s17" in text for text in api.open_result("fit.h5").warnings)


def test_columns_reach_the_right_shapes_of_results_whose_names_clash(run):
    for site, result in ("a", "10:30.h5"), ("b", "11:30.h5"):
        run("fit-linear", *write_study(Path(site)), "--effects", "sex", *QUICK, "-o", result)
    config = write_config(data={"path": ["10:30.h5", "11:30.h5"]}, model={"effects": "age"})
    run("export", config, "--what", "table", "-o", "both.csv")
    np.testing.assert_array_equal(np.array(columns_of("both.csv")["age"], float), np.tile(AGES, 2))
