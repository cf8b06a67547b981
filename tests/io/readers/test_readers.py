import json
import os
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import DATA, joined, write_config

from lddmm_cli.config.schema import DataSpec
from lddmm_cli.errors import InputError
from lddmm_cli.io.landmarks import ReadOptions
from lddmm_cli.io.readers import read_landmarks
from lddmm_cli.prepare.reading import load_data

INPUTS = DATA / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())
CLEAN = np.array(EXPECTED["clean.csv"]["shapes"])
TABLE = (INPUTS / "clean.csv").read_text()
ROWS = [line.split(",") for line in TABLE.splitlines()]


@pytest.mark.parametrize("name", EXPECTED)
def test_files_as_users_bring_them(name, caplog):
    expected = EXPECTED[name]
    spec = DataSpec(path=(str(INPUTS / name),))
    if "error" in expected:
        with pytest.raises(InputError, match=expected["error"]):
            load_data(spec)
    else:
        np.testing.assert_allclose(load_data(spec).shapes, np.array(expected["shapes"], float))
        assert expected["warning"] in caplog.text if "warning" in expected else not caplog.text


SAME = {
    **{code: TABLE.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "old Mac": TABLE.replace("\n", "\r"),
    "spaces": joined(ROWS, "   "),
    "pipes": joined(ROWS, " | "),
    "quoted": joined([[f'"{x}"' for x in row] for row in ROWS]),
    "quoted decimal commas": joined([[f'"{x.replace(".", ",")}"' for x in row] for row in ROWS]),
    "tabs and decimal commas": joined(ROWS, "\t").replace(".", ","),
    "Excel's hint": "sep=;\n" + joined(ROWS, ";"),
    "other words": joined([["Specimen ID", "LM no.", "X (mm)", "Y_coord"], *ROWS[1:]]),
    "other order": joined([row[::-1] for row in ROWS]),
    "extra columns": joined([[i or "", *row, "sex" if i == 0 else "f", ""] for i, row in enumerate(ROWS)]),
    "no landmark column": joined([[row[0], *row[2:]] for row in ROWS]),
    "ImageJ results": joined([[" ", "Label", "X", "Y"], *([i, r[0], *r[2:]] for i, r in enumerate(ROWS[1:], 1))]),
    "R row names": joined([ROWS[0], *([f'"{i}"', *row] for i, row in enumerate(ROWS[1:], 1))], " "),
    "titles, blanks, remarks": "Study 4, 2021\n\n" + TABLE.replace("s3,1", "\n,,,\n# checked\ns3,1") + "\n\n",
    "units and totals": TABLE.replace("x,y\n", "x,y\n,,mm,mm\n") + "Total,90,1188.2,903.7\n",
    "joined files": TABLE.replace("s4,1", "shape,landmark,x,y\ns4,1"),
    "shuffled landmarks": joined([ROWS[0], *sorted(ROWS[1:], key=lambda row: (row[0], row[3]))]),
    "shuffled under another heading": joined(
        [["shape", "Punkt", "x", "y"], *sorted(ROWS[1:], key=lambda r: (r[0], r[3]))]
    ),
    "empty z": joined([[*row, "z" if row is ROWS[0] else ""] for row in ROWS]),
    "wide, with suffixes": joined(
        [["id", *(f"LM{i}_{a}" for i in range(5) for a in "XY")], *([i, *x.ravel()] for i, x in enumerate(CLEAN))]
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_an_ordinary_table_reads_as_a_clean_one(variant, reading):
    np.testing.assert_array_equal(reading(SAME[variant]).shapes, CLEAN)


def test_numbers_as_spreadsheets_show_them(reading):
    table = "shape;landmark;x;y\na;1;1.234,5;\N{MINUS SIGN}2,5\na;2;1\N{NO-BREAK SPACE}000,25;1,5E+02\na;3;#N/A;n/a\n"
    np.testing.assert_array_equal(reading(table).shapes, [[[1234.5, -2.5], [1000.25, 150], [np.nan, np.nan]]])


@pytest.mark.parametrize(
    ("content", "key", "options", "first"),
    [
        ('x,y\n"1,234",5\n6,7\n', "data.decimal", {"decimal": "."}, [1234, 5]),
        ("x;y\n1.234;5\n6;7\n", "data.decimal", {"decimal": "."}, [1.234, 5]),
        ("1 5 6\n2 7 8\n3 9 9\n", "data.dim", {"dim": 2}, [5, 6]),
        ("1,2,3,4,5,6\n7,8,9,1,2,3\n", "data.layout", {"layout": "xxyy"}, [1, 4]),
        ("specimen,subject,x,y\na,p,1,2\na,p,3,4\n", "data.columns.shape", {"columns": {"shape": "Subject"}}, [1, 2]),
        ("Tier,x,y\na,1,2\na,3,4\nb,5,6\nb,7,8\n", "data.columns", {"columns": {"shape": "Tier"}}, [1, 2]),
        ("a,1,5,6\na,2,7,8\n", "data.columns", {"columns": {"shape": 1, "landmark": 2, "x": 3, "y": 4}}, [5, 6]),
        (TABLE.replace("s2,3,25.19,36.39\n", ""), "data.allow_absent", {"allow_absent": True}, CLEAN[0, 0]),
        (TABLE.replace("s2,3,", "s2,three,"), "data.match", {"match": "position"}, CLEAN[0, 0]),
    ],
)
def test_an_ambiguous_table_names_the_key_that_settles_it(content, key, options, first, reading):
    with pytest.raises(InputError, match=key):
        reading(content)
    np.testing.assert_array_equal(reading(content, **options).shapes[0, 0], first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("60.13", "60,13"), "line 2 has 5 cells"),
        (TABLE.replace("60.13", "6_0"), "6_0"),
        (TABLE.replace("60.13", "inf"), "infinite"),
        (TABLE.replace("s1,2", ",2"), "line 3 names no shape"),
        ("#DIV/0! 29.8\n46.2 40.8\n25.1 38.0\n", "#DIV/0!"),
        ("6O.1 29.8\n46.2 40.8\n25.1 38.0\n", "6O.1"),
        ("id,x1,y1,x2\na,1,2,3\n", "no y column for landmark 2"),
    ],
)
def test_damage_is_named(content, message, reading):
    with pytest.raises(InputError, match=message):
        reading(content)


def test_a_value_can_mark_missing_landmarks(reading):
    assert np.isnan(reading(TABLE.replace("60.13,29.87", "9999,9999"), missing=9999).shapes).sum() == 2


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    for name in "first", "second":
        sheet = book.create_sheet(name)
        for row in [["A title"], [], ROWS[0], *([r[0], int(r[1]), float(r[2]), float(r[3])] for r in ROWS[1:])]:
            sheet.append([None, *row])
        book.save(tmp_path / f"{name}.xlsx")
    np.testing.assert_array_equal(read_landmarks(tmp_path / "first.xlsx").shapes, CLEAN)
    with pytest.raises(InputError, match=r"data\.sheet"):
        read_landmarks(tmp_path / "second.xlsx")
    np.testing.assert_array_equal(read_landmarks(tmp_path / "second.xlsx", ReadOptions(sheet="second")).shapes, CLEAN)


def test_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", CLEAN)
    np.save("r.npy", CLEAN.transpose(1, 2, 0))
    np.savez("a.npz", shapes=CLEAN, ages=np.arange(6))
    savemat("few.mat", {"X": CLEAN[:3].transpose(1, 2, 0)})
    with h5py.File("a.h5", "w") as file, h5py.File("new.mat", "w", userblock_size=512) as matlab:
        file["study/a"] = CLEAN
        file["study/b"] = 2 * CLEAN
        matlab["X"] = CLEAN.transpose(1, 2, 0).T
    for name in "a.npy", "r.npy", "a.npz", "new.mat":
        np.testing.assert_array_equal(read_landmarks(name).shapes, CLEAN)
    for name, key, options in [
        ("a.h5", "data.dataset", ReadOptions(dataset="/study/a")),
        ("few.mat", "data.axes", ReadOptions(axes=["landmark", "coordinate", "shape"])),
    ]:
        with pytest.raises(InputError, match=key):
            read_landmarks(name)
        np.testing.assert_array_equal(read_landmarks(name, options).shapes[:3], CLEAN[:3])


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_pickles_and_vast_arrays_are_not_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.array([MakesFolder()]))
    np.savez("a.npz", np.full((2, 2, 2), MakesFolder()))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("shapes", (10**9, 1000, 3), float, chunks=(1, 10, 3))
    for name, message in ("a.npy", "numbers"), ("a.npz", "no array of numbers"), ("a.h5", "GB of memory"):
        with pytest.raises(InputError, match=message):
            read_landmarks(name)
    assert not Path("unpickled").exists()


def markups(points, **keys):
    controls = [{"label": label, "position": position, **more} for label, position, more in points]
    return json.dumps({"markups": [{"type": "Fiducial", "controlPoints": controls, **keys}]})


def test_slicer_labels_status_units_and_systems(tmp_path):
    (tmp_path / "a.mrk.json").write_text(
        markups([("nose", [1, 2, 3], {}), ("ear", [4, 5, 6], {})], coordinateSystem="RAS")
    )
    points = [("ear", [0, 0, 0], {"positionStatus": "undefined"}), ("nose", [-1000, -2000, 3000], {})]
    (tmp_path / "b.mrk.json").write_text(markups(points, coordinateUnits="um"))
    rows = "0,-4,-5,6,0,0,0,1,1,1,0,ear,,,2,0\n1,0,0,0,0,0,0,1,1,1,0,nose,,,0,0\n"
    (tmp_path / "c.fcsv").write_text("# CoordinateSystem = LPS\n" + rows)
    read = read_landmarks(tmp_path)
    gap = [np.nan] * 3
    np.testing.assert_array_equal(read.shapes, [[[1, 2, 3], [4, 5, 6]], [[1, 2, 3], gap], [gap, [4, 5, 6]]])
    assert (read.labels, read.coordinate_system) == (["nose", "ear"], "RAS")


def test_folders_globs_and_lists(tmp_path):
    assert read_landmarks(INPUTS / "imagej").names == [f"case{i}" for i in range(7, 13)]
    assert read_landmarks([INPUTS / "imagej/case1*.txt", INPUTS / "imagej/case7.txt"]).names[::3] == ["case10", "case7"]
    with pytest.raises(InputError, match="case7 is 3-D"):
        read_landmarks([INPUTS / "imagej/case8.txt", INPUTS / "slicer_fcsv/case7.fcsv"])


def test_mixed_scales_are_harmless_under_similarity():
    shapes = load_data(DataSpec(path=(str(INPUTS / "mixed_scale.tps"),), align="similarity")).shapes
    np.testing.assert_allclose(shapes.std(1), CLEAN.std(1) / 100, rtol=0.05)


def test_choosing_and_resampling(run):
    Path("ragged.csv").write_text("shape,x,y\na,0,0\na,4,0\nb,0,1\nb,1,1\nb,4,1\n")
    ragged = load_data(DataSpec(path=("ragged.csv",), resample=3, closed=False))
    np.testing.assert_array_equal(ragged.shapes, [[[0, 0], [2, 0], [4, 0]], [[0, 1], [2, 1], [4, 1]]])
    chosen = load_data(
        DataSpec(path=(str(INPUTS / "clean.csv"),), shapes=("s*",), exclude=("s2", 6), landmarks=("2..4", 1))
    )
    np.testing.assert_array_equal(chosen.shapes, CLEAN[[0, 2, 3, 4]][:, [1, 2, 3, 0]])
    assert "data.closed" in run("info", write_config(data={"path": "ragged.csv", "resample": 3}), status=2).stderr


def test_files_whose_names_tie_in_natural_order_still_have_one_order(tmp_path):
    names = ["a0001", "a001", "a01", "a1"]
    for index, name in enumerate(names):
        np.savetxt(tmp_path / f"{name}.txt", CLEAN[0] + index + 0.5)
    assert read_landmarks(tmp_path).names == names


def test_a_layout_without_any_column_of_coordinates_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("id,size\n1,2\n2,3\n")
    with pytest.raises(InputError, match="coordinates do not make 2-D points"):
        load_data(DataSpec(path=(str(tmp_path / "a.csv"),), layout="xyxy"))
