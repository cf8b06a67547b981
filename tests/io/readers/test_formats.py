"""The field's formats, each in the variants that its writers have."""

import json
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import DATA, FIELD, FIELD_CASES, VOLES, joined

from lddmm_cli.errors import InputError
from lddmm_cli.io.landmarks import ReadOptions
from lddmm_cli.io.readers import read_landmarks
from lddmm_cli.notices import collect_warnings
from lddmm_cli.prepare.reading import read_without_config

NAMES = [f"vole{i}" for i in range(7, 13)]
LABELS = ["tip", "brow", "crown", "nape", "chin"]
ROWS = VOLES.reshape(6, -1).tolist()
GAPPED = VOLES.copy()
GAPPED[1, 1] = np.nan


@pytest.mark.parametrize("name", FIELD_CASES)
def test_files_from_the_field(name):
    case = FIELD_CASES[name]
    overrides = [f"data.{key}={value}" for key, value in case.get("data", {}).items()]
    if "error" in case:
        with pytest.raises(InputError) as error:
            read_without_config(FIELD / name, overrides)
        assert case["error"] in str(error.value).replace(name, "")
        return
    with collect_warnings() as warnings:
        data = read_without_config(FIELD / name, overrides)[1]
    if "shapes" in case:
        np.testing.assert_allclose(data.shapes, np.array(case["shapes"], float))
    assert case["warning"] in " ".join(warnings) if "warning" in case else not warnings


TITLES = [f"{axis}{i + 1}" for i in range(5) for axis in "xyz"]
SPACED = [name.replace("vole", "vole no ") for name in NAMES]
NUMBERS = [str(i) for i in range(7, 13)]
NTS = {
    "a list": ("1 6L 15 0 DIM=3", [NAMES, *ROWS], NAMES),
    "a list of numbers": ("1 6L 15 0 dim=3", [NUMBERS, *ROWS], NUMBERS),
    "a name to a line": ("1 6L 15 1 9999 Dim=3", [*([x] for x in SPACED), *VOLES.reshape(-1, 3)], SPACED),
    "at the beginning": ("1 6B 15 0", [[x, *row] for x, row in zip(NUMBERS, ROWS, strict=True)], NUMBERS),
    "at the end": ("1 6E 15 0", [[*row, x] for x, row in zip(NUMBERS, ROWS, strict=True)], NUMBERS),
    "at the beginning, called a list": ("1 6L 15 0", [[x, *row] for x, row in zip(NAMES, ROWS, strict=True)], NAMES),
    "undeclared": ("1 6 15 0", [[x, *row] for x, row in zip(NAMES, ROWS, strict=True)], NAMES),
    "columns too": ("1 6l 15l 0", [NAMES, TITLES, *ROWS], NAMES),
    "columns by axis": ("1 6L 15L 0", [NAMES, sorted(TITLES), *VOLES.mT.reshape(6, -1)], NAMES),
    "columns alone": ("1 6 15L 0 dim=3", [[f"V{i}" for i in range(15)], *ROWS], list("123456")),
}


@pytest.mark.parametrize("placement", NTS)
def test_nts_labels(placement, reading):
    header, rows, names = NTS[placement]
    text = f'" a remark\n{header}\n{joined(rows, " ")}'
    read = reading(text, "a.nts")
    np.testing.assert_array_equal(read.shapes, VOLES)
    assert read.names == names
    with pytest.raises(InputError, match="cut short"):
        reading(text.rsplit(" ", 1)[0], "a.nts")


def test_nts_gaps_dimension_and_single_specimens(reading):
    gapped = joined(np.nan_to_num(GAPPED, nan=-7).reshape(6, -1), " ")
    np.testing.assert_array_equal(reading("1 6 15 1 -7 dim=3\n" + gapped, "a.txt").shapes, GAPPED)
    np.testing.assert_array_equal(
        reading("1 6 15 0\n" + gapped.replace("-7.0 " * 3, "9999 " * 3), "a.dta").shapes, GAPPED
    )
    np.testing.assert_array_equal(reading("1 5 3 0\n" + joined(VOLES[0], " "), "a.nts").shapes, VOLES[:1])
    with pytest.raises(InputError, match=r"data\.dim"):
        reading("1 1 6 0\n1 2 3 4 5 6", "a.nts")


@pytest.mark.parametrize(
    "text",
    [
        "Version 1.0\n5\n" + joined([[f"S00{i}", *point] for i, point in enumerate(GAPPED[1])], "  "),
        "version: 1\nn_points: 5\n{\n" + joined(GAPPED[1], " ") + "}",
        joined(GAPPED[1], " "),
    ],
)
def test_9999_is_missing_in_each_pts_dialect(text, reading):
    np.testing.assert_array_equal(reading(text.replace("nan", "9.9990000e+003"), "a.pts").shapes[0], GAPPED[1])


@pytest.mark.parametrize(
    "name",
    [
        *["morphologika.txt", "landmark_editor.dta", "idav_pts/vole7.pts", "ibug_pts/vole7.pts", "meshlab/vole7.pp"],
        *["amira/vole7.landmarkAscii", "stereomorph/vole7.txt", "deformetrica/vole7.vtk"],
    ],
)
def test_a_file_that_lost_its_last_lines_is_refused(name, reading):
    lines = (FIELD / name).read_text().splitlines()
    with pytest.raises(InputError):
        reading("\n".join(lines[: int(0.5 * len(lines))]), Path(name).name)


def test_wireframes_are_kept():
    assert read_landmarks(FIELD / "morphologika_wireframe.txt").links == ((0, 1), (1, 2))
    assert read_landmarks(FIELD / "deformetrica").take_landmarks([4, 3, 0, 1]).links == ((2, 3), (1, 0))


@pytest.mark.parametrize("name", ["ascii42", "ascii51", "binary42", "binary51"])
def test_files_that_vtk_wrote(name):
    read = read_landmarks(DATA / f"vtk/{name}.vtk")
    np.testing.assert_array_equal(read.shapes, [[(0, 0.5, 1), (2, 3, -4.25), (5, 6, 7), (10, 1, 8)]])
    assert (read.links, read.coordinate_system) == (((0, 1), (1, 3)), "LPS")


@pytest.mark.parametrize("name", ["array.rds", "bare.rds", "named.rds", "matrix.rds", "frame.rds", "geomorph.rda"])
def test_files_that_r_wrote(name):
    read = read_landmarks(DATA / "r" / name)
    np.testing.assert_array_equal(read.shapes, GAPPED)
    assert read.names == (list("123456") if name == "bare.rds" else NAMES)
    assert (read.labels == LABELS) == (name == "array.rds")
    assert read.links == (((0, 1), (1, 4)) if name == "geomorph.rda" else ())


def test_r_workspaces_and_the_extra(monkeypatch):
    path = DATA / "r/workspace.RData"
    with pytest.raises(InputError, match=r"gpa/coords.*data\.dataset"):
        read_landmarks(path)
    np.testing.assert_array_equal(read_landmarks(path, ReadOptions(dataset="gpa$coords")).shapes, GAPPED)
    with pytest.raises(InputError, match="GB of memory"):
        read_landmarks(DATA / "r/sequence.rds")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match="`r` extra"):
        read_landmarks(path)


def test_points_that_were_never_placed(reading):
    picked = (FIELD / "meshlab/vole8.pp").read_text().replace('name="brow"', 'name="brow" active="0"')
    np.testing.assert_array_equal(reading(picked, "a.pp").shapes[0], GAPPED[1])
    table = (FIELD / "slicer_table_unplaced/vole8.csv").read_text().replace("l,p,s", "r,a,s").replace(",", "\t")
    np.testing.assert_array_equal(reading(table, "a.tsv").shapes[0], GAPPED[1])


def test_amira_with_two_sets_and_stereomorph_without_a_scale(reading, caplog):
    fields = "Markers { float[3] Coordinates } @1\nMarkers { byte Type } @2\nMarkers { float[3] Coordinates2 } @3"
    text = (
        f"# HyperMesh 3D ASCII 1.0\nnMarkers 5\n{fields}\n@1\n{joined(VOLES[0], ' ')}@2\n1\n@3\n{joined(VOLES[1], ' ')}"
    )
    np.testing.assert_array_equal(reading(text, "a.am").shapes, VOLES[:2])
    assert "2 sets" in caplog.text
    scaled = (FIELD / "stereomorph/vole7.txt").read_text()
    for text, options in (scaled, {"use_scale": False}), (scaled.replace("landmarks.scaled", "other"), {}):
        assert "pixels" not in caplog.text
        np.testing.assert_allclose(reading(text, "a.txt", **options).shapes[0], 100 * VOLES[0, :, :2])
    assert "pixels" in caplog.text


def test_deeplabcut_with_animals_and_likelihoods(reading):
    columns = [(x, label, axis) for x in "ab" for label in LABELS for axis in ("x", "y", "likelihood")]
    levels = zip(["individuals", "bodyparts", "coords"], zip(*columns, strict=True), strict=True)
    rows = [["scorer", "", "", *["net"] * 30], *([level, "", "", *cells] for level, cells in levels)]
    read = reading(joined(rows + [["data", "day", f"{i}.png", *x] for i, x in enumerate(VOLES.reshape(3, -1))]))
    np.testing.assert_array_equal(read.shapes, VOLES[..., :2])
    assert (read.names[1], read.labels) == ("data/day/0.png:b", LABELS)


def test_deeplabcut_under_a_blank_line(reading):
    read = reading("\n" + (FIELD / "deeplabcut.csv").read_text())
    np.testing.assert_array_equal(read.shapes, np.array(FIELD_CASES["deeplabcut.csv"]["shapes"], float))


def workbook(path, rows, stored=None):
    """`stored` is the XML of each formula's value."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    if stored:
        rewrite(path, lambda text: re.sub(r"><f>1\+1</f><v( ?/|></v)>", stored, text))
    return path


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, change(text) if name.endswith("sheet1.xml") else text)


@pytest.mark.parametrize(
    "rows",
    [
        [["x", "y", "z"], *([x, y, "=1+1"] for x, y, _ in VOLES[0])],
        [["x", "y"], ["=1+1", "=1+1"], *VOLES[0, :, :2].tolist()],
        [["=1+1", "=1+1"], *VOLES[0, :, :2].tolist()],
        [[x, y, "=1+1"] for x, y, _ in VOLES[0]],
        [["shape", "x", "y"], *(["=1+1", x, y] for x, y, _ in VOLES[0])],
    ],
)
def test_formulas_count_only_if_their_values_are_stored(rows, tmp_path):
    for stored in None, "><f>1+1</f><v>0</v>":
        with pytest.raises(InputError, match="formula with no stored value"):
            read_landmarks(workbook(tmp_path / "a.xlsx", rows, stored))
    assert not np.isnan(read_landmarks(workbook(tmp_path / "a.xlsx", rows, "><f>1+1</f><v>2</v>")).shapes).any()


def test_formulas_that_do_not_matter_or_give_a_blank(tmp_path):
    rows = [["x", "y", "size"], *([x, y, "=1+1"] for x, y, _ in VOLES[0])]
    np.testing.assert_array_equal(read_landmarks(workbook(tmp_path / "a.xlsx", rows)).shapes, VOLES[:1, :, :2])
    blank = workbook(tmp_path / "a.xlsx", [["x", "y"], [1, 2], [3, "=1+1"]], ' t="str"><f>1+1</f><v></v>')
    assert np.isnan(read_landmarks(blank).shapes[0, 1]).all()


ENTITIES = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))


@pytest.mark.parametrize(
    ("xml", "message"),
    [(f'<!DOCTYPE a [<!ENTITY e0 "lol">{ENTITIES}]><a>&e12;</a>', "defines entities"), ("<a>" * 10**6, "is nested")],
    ids=["entities", "nesting"],
)
def test_xml_cannot_exhaust_memory(xml, message, reading, tmp_path):
    with pytest.raises(InputError, match=message):
        reading(xml, "a.pp")
    rewrite(workbook(tmp_path / "a.xlsx", [[1, 2]]), lambda _: xml)
    with pytest.raises(InputError, match=message):
        read_landmarks(tmp_path / "a.xlsx")


def test_an_unknown_format_is_called_that(reading, tmp_path):
    for content, name in (b"GIF89a\0\1" + bytes(range(256)), "a.gif"), ("<?xml version='1.0'?>\n<svg/>", "a.svg"):
        with pytest.raises(InputError, match=rf"format \{Path(name).suffix} is unknown.*Morphologika.*\.rds"):
            reading(content, name)
    with pytest.raises(InputError, match=r"known format: \.gif, \.svg.*\.tps"):
        read_landmarks(tmp_path)
    np.testing.assert_array_equal(reading(joined(VOLES[0]), "a.lmk").shapes, VOLES[:1])


def test_a_folder_passes_over_meshes_and_twins(tmp_path, caplog):
    for folder in "shapeworks", "deformetrica":
        shutil.copytree(FIELD / folder, tmp_path, dirs_exist_ok=True)
    for name in NAMES:
        (tmp_path / f"{name}_local.particles").write_text("1 2 3\n")
    np.testing.assert_array_equal(read_landmarks(tmp_path).shapes, VOLES)
    shutil.copytree(FIELD / "ants", tmp_path, dirs_exist_ok=True)
    assert "passed over" not in caplog.text
    assert read_landmarks(tmp_path).names == NAMES
    assert "*.particles" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.fcsv", "# CoordinateSystem = RAS\n"),
        ("a.mrk.json", json.dumps({"markups": [{"controlPoints": []}]})),
        ("a.csv", "x,y,z\n"),
        ("a.csv", "x,y\nNA,NA\nNA,NA\n"),
        ("a.tps", "LM=0\nID=a\n"),
        ("a.txt", ""),
    ],
)
def test_a_specimen_with_no_landmarks_is_left_out(name, content, tmp_path, caplog):
    shutil.copytree(FIELD / "ants", tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(content)
    np.testing.assert_array_equal(read_landmarks(tmp_path).shapes, VOLES)
    assert "left out: a" in caplog.text
    caplog.clear()
    # Positions count it, and a config may exclude it.
    assert read_without_config(tmp_path, ["data.exclude=[a, 2]"])[1].names == NAMES[1:]
    assert "left out" not in caplog.text
    with pytest.raises(InputError, match="no landmarks"):
        read_landmarks(tmp_path / name)
