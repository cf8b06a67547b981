"""Each shape gets its own row of covariates, or none does. The column `truth` has the shape's position."""

import logging
from pathlib import Path

import numpy as np
import pytest
from support import DATA, ring

from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.errors import InputError
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import columns_csv, landmarks_csv
from lddmm_cli.prepare.reading import load_data

SHAPES = ring(5) + 0.05 * np.random.default_rng(0).normal(size=(6, 5, 2))
TRUTH = list("012345")
SHUFFLED = [3, 0, 5, 1, 2, 4]
COUNT = list("123456")
WORDS = [f"vole_{x}" for x in "abcdef"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "lddmm_cli")


def loaded(**data):
    return load_data(config_from_mapping({"data": data}).settings.data)


def join(names, columns, order=range(6), images=None, data=None, **file):
    """The shapes have no `names` if those are None, and come from TPS if they have `images`."""
    if names is None:
        np.save(path := "a.npy", SHAPES)
    elif images:
        blocks = ("LM=5\n" + "".join(f"{x} {y}\n" for x, y in shape) for shape in SHAPES)
        text = "".join(f"{x}IMAGE={image}\nID={name}\n" for x, image, name in zip(blocks, images, names, strict=True))
        Path(path := "a.tps").write_text(text)
    else:
        Path(path := "a.csv").write_text(landmarks_csv(Landmarks(SHAPES, names)))
    if isinstance(columns, dict):  # R's row numbers count the rows as they are written.
        rows = {title: cells if not title else [cells[i] for i in order] for title, cells in columns.items()}
        columns = columns_csv(rows | {"truth": [f"t{i}" for i in order]})
    Path("t.csv").write_text(columns)
    return loaded(path=path, covariates={"path": "t.csv", **file}, **data or {}).covariates


def assert_right(found):
    assert found["truth"] == [f"t{i}" for i in range(6)]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("sub-0{}_ses-1_space-T1w_points", "sub-0{}"),
        ("sub-0{}_hemi-L", "{}"),
        ("sub-0{}", "sub-0{}_T1w.nii.gz"),
        ("AMNH {}7", "amnh_0{}7"),
        ("AMNH{}7.mrk.json", "amnh-{}7.ply"),
        ("landmarks_rat{}_final", "Rat {}"),
        ("rat{}", "C:\\photos\\rat{}.JPG"),
        ("X10{}", "10{}"),
    ],
)
def test_names_match_as_people_write_them_and_the_column_is_said(name, cell, caplog):
    assert_right(
        join([name.format(i) for i in COUNT], {"mass": COUNT, "id": [cell.format(i) for i in COUNT]}, SHUFFLED)
    )
    assert "t.csv is joined by its column 'id'" in caplog.text
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("names", "cells", "lost"),
    [
        ([f"sub-{i}0_x" for i in COUNT], [f"sub-{i}" for i in COUNT], "sub-10_x"),
        ([f"a1-1{i}" for i in COUNT], [f"a11-{i}" for i in COUNT], "a1-11"),
        (["a-1", "a_01", *WORDS[2:]], ["A 1", "other", *WORDS[2:]], "a-1, a_01"),
        (["vole", "vole_2", *WORDS[2:]], ["vole", "other", *WORDS[2:]], "vole_2"),
    ],
)
def test_names_that_may_be_of_other_specimens_do_not_match(names, cells, lost):
    with pytest.raises(InputError, match=f"no row for {lost}"):
        join(names, {"id": cells})


def test_an_odd_partial_match_is_warned_of(caplog):
    join([*WORDS[:5], "vole_f_redo"], {"id": WORDS})
    assert "only a part of the name: vole_f to vole_f_redo" in caplog.text


def test_sessions_share_their_participants_row_or_have_their_own():
    people = [f"sub-0{i // 2}" for i in range(6)]
    sessions = ["ses-1", "ses-2"] * 3
    names = [f"{a}_{b}_points" for a, b in zip(people, sessions, strict=True)]
    found = join(names, {"participant_id": people}, [4, 0, 2])
    assert found == {"participant_id": people, "truth": ["t0", "t0", "t2", "t2", "t4", "t4"]}
    assert_right(join(names, {"participant_id": people, "session_id": sessions}, SHUFFLED))
    assert_right(join(names, {"who": people, "when": sessions}, SHUFFLED, column=["who", "when"]))
    with pytest.raises(InputError, match="more than one row"):
        join(names, {"who": people})


@pytest.mark.parametrize(
    ("names", "columns", "words"),
    [
        (None, {"id": WORDS, "drawer": list("345612")}, "'drawer', which may be chance: the shapes have no names"),
        (None, {"id": WORDS}, "no names"),
        (None, {"": TRUTH, "id": WORDS}, "counts from 0"),
        (COUNT, {"id": WORDS, "drawer": list("345612")}, "may be chance"),
        (TRUTH, {"": COUNT, "who": WORDS}, "counts from 1"),
        (TRUTH, {"id": COUNT}, "counts from 1"),
    ],
)
@pytest.mark.parametrize("data", [{}, {"exclude": [1]}])
def test_numbers_that_only_count_are_not_joined_by_chance_and_row_order_is_offered(names, columns, words, data):
    with pytest.raises(InputError, match=f"{words}.*match: position") as caught:
        join(names, columns, data=data)
    assert "data.exclude" not in str(caught.value)
    assert join(names, columns, data=data, match="position")["truth"] == [f"t{i}" for i in range(len(data), 6)]


def test_numbers_are_joined_where_the_column_is_meant_for_them(caplog):
    assert_right(join(COUNT, {"drawer": list("345612"), "specimen": COUNT}, SHUFFLED))
    assert_right(join(None, {"shape": COUNT}, SHUFFLED))
    assert_right(join(None, {"age": TRUTH, "drawer": COUNT}, SHUFFLED, column="drawer"))
    assert "WARNING" not in caplog.text
    assert_right(join(None, {"id": COUNT}, SHUFFLED))
    assert_right(join(None, {"": COUNT}))
    assert "gets the row in which 'id' is 1" in caplog.text
    assert "nothing confirms the join" in caplog.text


def test_specimen_numbers_are_not_taken_for_row_numbers():
    with pytest.raises(InputError, match="may be chance"):
        join(list("235789"), "".join([",who\n", *(f"{i},w{i}\n" for i in range(1, 10))]))


@pytest.mark.parametrize("ids", [TRUTH, COUNT])
def test_a_tps_file_is_joined_by_its_photographs_before_its_numbers(ids, caplog):
    images = [f"photos\\{x}.JPG" for x in WORDS]
    assert_right(join(ids, {"": COUNT, "photo": WORDS}, SHUFFLED, images))
    assert "'photo' to the shapes' photographs" in caplog.text
    with pytest.raises(InputError, match=f"no row for {ids[5]} in its column 'photo'"):
        join(ids, {"": COUNT, "photo": [*WORDS[:5], "mistyped"]}, SHUFFLED, images)


def test_row_order_takes_a_row_for_each_shape_and_is_checked_against_names(caplog):
    with pytest.raises(InputError, match=r"has 5 rows.*lack a header"):
        join(None, {"id": WORDS}, range(5), match="position")
    join(WORDS, {"id": WORDS}, SHUFFLED, match="position")
    assert "'id' has the shapes' names in another order" in caplog.text


ROWS = "".join(f"{name},{'fm'[i % 2]},{i}.5\n" for i, name in enumerate(WORDS))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ROWS, "no header: its first row is that of shape vole_a"),
        (ROWS.replace("\n", ",0,0\n"), "no header"),
        ("Specimen,Biology,\nid,sex,age\n" + ROWS, "two rows"),
        ("Specimen,Biology,Biology\nid,sex,age\n" + ROWS, "two rows"),
    ],
)
def test_a_missing_or_double_header_is_named(text, words):
    with pytest.raises(InputError, match=words):
        join(WORDS, text)


def test_a_row_of_units_is_skipped_and_a_word_among_numbers_is_named(caplog, run):
    rows = ROWS.replace(",", ";").replace(".", ",")
    assert join(WORDS, "id;sex;age\n;;years\n" + rows)["age"][0] == "0.5"
    assert "two rows of header" in caplog.text
    join(
        WORDS,
        "id,dose\n" + "".join(f"{a},{b}\n" for a, b in zip(WORDS, ["1", "1", "2", "2", "n.d.", "n.d."], strict=True)),
    )
    assert "dose is not taken as numbers, since it has 'n.d.' for vole_e" in caplog.text
    said = run("test", "a.csv", "--covariates", "t.csv", "--effects", "dose", "--quiet").stderr
    assert "taken as groups and not as numbers, since it has 'n.d.' for vole_e" in said


def test_a_title_that_looks_like_a_formula_is_guarded_and_reads_back(run):
    join(WORDS, {"id": WORDS, "=cmd|x": list("aabbcc")})
    run(
        "export",
        "a.csv",
        "--set",
        "data.covariates=t.csv",
        "--set",
        "data.covariates.column=id",
        "--what",
        "table",
        "-o",
        "b.csv",
    )
    assert Path("b.csv").read_text().startswith("shape,'=cmd|x,")
    assert loaded(path="a.csv", covariates="b.csv").covariates["=cmd|x"] == list("aabbcc")


def one_file_each(names, ending=".csv"):
    for name, shape in zip(names, SHAPES, strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        text = "".join(f"{x} {y}\n" for x, y in shape)
        Path(name + ending).write_text(f"version: 1\nn_points: 5\n{text}" if ending == ".pts" else text)


@pytest.mark.parametrize("ending", [".csv", ".pts"])
@pytest.mark.parametrize("columns", [{"sex": list("fmfmfm")}, {"age": COUNT, "mass": TRUTH}])
def test_a_table_in_the_landmarks_folder_is_not_landmarks(ending, columns, caplog):
    one_file_each([f"all/{x}" for x in WORDS], ending)
    Path("all/facts.csv").write_text(columns_csv({"id": WORDS, **columns}))
    for path in "all", "all/*":
        assert loaded(path=path, covariates="all/facts.csv").covariates == columns
    assert "WARNING" not in caplog.text
    Path("all/README.txt").write_text("Digitised in May.\n")
    assert loaded(path="all").names == WORDS
    assert "passed over: README.txt, facts.csv" in caplog.text


def test_a_specimens_damaged_file_is_not_passed_over():
    one_file_each([f"all/{x}" for x in WORDS])
    Path("all/vole_c.csv").write_text("no,numbers\nat,all\n")
    with pytest.raises(InputError, match=r"vole_c\.csv"):
        loaded(path="all")


def test_groups_come_from_names_and_folders_by_a_pattern():
    one_file_each([f"{'old' if i < 2 else 'new'}/Mus_{'fm'[i // 3]}_0{i}_v.2" for i in range(6)])
    found = loaded(path=["old", "new"], from_names="{era}/mus_{sex}_{number}_*").covariates
    assert found == {"era": ["old"] * 2 + ["new"] * 4, "sex": list("fffmmm"), "number": [f"0{i}" for i in range(6)]}
    assert join(COUNT, {"id": COUNT}, images=[f"{x}.jpg" for x in WORDS], data={"from_names": "*_{x}"})["x"] == list(
        "abcdef"
    )
    with pytest.raises(InputError, match="does not fit Mus_m_03"):
        loaded(path="new", from_names="{genus}_f_*")


FACTS = {
    "sex": ["f", "m", "", "m", "f", "m"],
    "age": ["1.5", "2", "", "4", "5", "6"],
    "litter": ["1", "1", "2", "", "3", "3"],
    "tame": ["TRUE", "FALSE", "", "TRUE", "TRUE", "FALSE"],
    "place": ["Åre", "", "Oslo", "Oslo", "Bodø", "Åre"],
    "born": ["2024-01-31", *(f"2024-02-0{i}" for i in range(1, 6))],
    "seen": [f"2024-06-0{i}T09:05:00+02:00" for i in COUNT],
}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"path": "array.rds", "covariates": "facts.rds"}, FACTS),
        ({"path": "array.rds", "covariates": {"path": "momocs.rda", "dataset": "outlines$fac"}}, FACTS),
        ({"path": "momocs.rda", "dataset": "momocs$coo"}, FACTS),
        ({"path": "momocs.rda", "dataset": "outlines$coo"}, FACTS),  # Its rows are named, and in reverse.
        ({"path": "geomorph.rda"}, {"sex": list("fmfmfm")}),
        ({"path": "array.rds", "covariates": "geomorph.rda"}, {"sex": list("fmfmfm")}),
        ({"path": "functions.RData"}, {"age": COUNT}),
    ],
)
def test_covariates_come_from_files_that_r_wrote(data, expected, monkeypatch):
    monkeypatch.chdir(DATA / "r")
    found = loaded(**data)
    assert found.covariates == expected
    np.testing.assert_array_equal(found.shapes, loaded(path="array.rds").shapes)


@pytest.mark.slow
def test_a_pattern_serves_the_short_commands_and_new_shapes(run):
    shapes = ring(5) + 0.05 * np.random.default_rng(0).normal(size=(16, 5, 2))
    Path("a.csv").write_text(landmarks_csv(Landmarks(shapes, [f"{'fm'[i % 2]}_{i}" for i in range(16)])))
    for name in "m_99", "unknown":
        np.savetxt(f"{name}.txt", shapes[0] + 0.01 * shapes[1])
    run("fit-linear", "a.csv", "--from-names", "{sex}_*", "-o", "fit.h5")
    run("bridge", "fit.h5", "m_99.txt", "-o", "new.h5")
    assert loaded(path="new.h5").covariates["sex"] == ["m"]
    assert "unknown" in run("classify", "a.csv", "unknown.txt", "--from-names", "{sex}_*", "--by", "sex").stdout
