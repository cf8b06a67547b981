from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import DATA, damaged

from lddmm_cli.api import InputError, read_landmarks
from lddmm_cli.io.landmarks import ReadOptions
from lddmm_cli.io.readers.covariates import read_covariates

TABLE = {"id": ["007", "b 2", "c"], "sex": ["f", "", "none"], "age": ["1.5", "", "-30"]}
PLAIN = "id,sex,age\n007,f,1.5\nb 2,NA,\nc,none,-30\n"


def read(path, **options):
    return read_covariates(Path(path), ReadOptions(**options))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        b"sep=,\nMy specimens,,\n\n# Aged in years\n id , sex,age,\n007,f,1.5,\nb 2\n,,\nc,none,-30,\n",
        b'"id" "sex" "age"\n"1" "007" "f" 1.5\n"2" "b 2" NA NA\n"3" "c" "none" -30\n',
    ],
)
def test_however_it_was_saved(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    assert read(tmp_path / "t.csv").items() >= TABLE.items()


def test_one_column_shows_the_decimal_mark_of_another(tmp_path):
    (tmp_path / "t.csv").write_text("id;age;mass;born\na;1,5;1.337;1.2.2020\nb;2;980;3.4.2021\n")
    assert read(tmp_path / "t.csv").items() >= {"mass": ["1337", "980"], "born": ["1.2.2020", "3.4.2021"]}.items()
    (tmp_path / "t.csv").write_text("id;mass\na;1.337\nb;980\nc;977\n")
    with pytest.raises(InputError, match=r"line 2.*thousands"):
        read(tmp_path / "t.csv")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["id", "sex", "age"], ["007", "f", 1.5], ["b 2"], ["c", "none", -30]:
        book.active.append(row)
    book.create_sheet("Notes").append(["Measured twice"])
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx", sheet="Sheet") == TABLE
    with pytest.raises(InputError, match="sheets Sheet, Notes"):
        read(tmp_path / "t.xlsx")


@pytest.mark.slow
def test_damage_gives_a_clear_error_or_a_whole_table(tmp_path):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        (tmp_path / "t.csv").write_bytes(damaged(PLAIN.encode(), rng))
        try:
            assert len(set(map(len, read(tmp_path / "t.csv").values()))) == 1
        except InputError:
            refused += 1
    assert 0 < refused < 300


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("shape,landmark,x,y,sex,note\na,1,0,0,f,u\na,2,1,0,,v\nb,1,0,1,m,u\nb,2,1,2,m,u\n", {}),
        ("shape,sex,x1,y1,x2,y2\na,f,0,0,1,0\nb,m,0,1,1,2\n", {}),
        ("id,sex,V1,V2,V3,V4\na,f,0,0,1,0\nb,m,0,1,1,2\n", {"layout": "xyxy"}),
    ],
)
def test_a_landmark_table_keeps_the_columns_that_describe_whole_shapes(text, options, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert read_landmarks(tmp_path / "t.csv", ReadOptions(**options)).covariates == {"sex": ["f", "m"]}


def test_morphologika_labels_and_groups(tmp_path, caplog):
    text = (DATA / "field_inputs/morphologika_wireframe.txt").read_text()
    (tmp_path / "a.txt").write_text(text.replace("[labels]", "[groups]\nyoung 2 old 4\n[labels]"))
    found = read_landmarks(tmp_path / "a.txt").covariates
    assert found == {"Sex": ["Female", "Male"] * 3, "group": ["young"] * 2 + ["old"] * 4}
    (tmp_path / "b.txt").write_text(text.replace("Sex", "Sex Age"))
    assert read_landmarks([tmp_path / "a.txt", tmp_path / "b.txt"]).covariates["group"][5:7] == ["old", ""]
    assert "[labelvalues] are skipped" in caplog.text
