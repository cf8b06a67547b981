"""Landmark files in the forms that public collections have them."""

import logging

import h5py
import numpy as np
import pytest
from support import DATA, VOLES

from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.errors import InputError
from lddmm_cli.io.readers import read_landmarks
from lddmm_cli.model_setup.layers import conform_landmarks
from lddmm_cli.prepare.reading import load_data

LABELS = ["tip", "brow", "crown", "nape", "chin"]
NAMES = list("abcdef")


def table(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def wide(title):
    header = [
        "ID",
        "sex",
        *(title.format(label=x, axis=axis, AXIS=axis.upper()) for x in LABELS for axis in "xyz"),
        "year",
    ]
    return [header, *([name, "f", *shape.ravel(), 1990] for name, shape in zip(NAMES, VOLES, strict=True))]


def assert_voles(found):
    np.testing.assert_array_equal(found.shapes, VOLES)
    assert (found.names, found.labels) == (NAMES, LABELS)


@pytest.mark.parametrize("title", ["{AXIS}{label}", "{axis}{label}", "{label}{AXIS}", "{AXIS} {label}"])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_axis_may_be_joined_to_the_label_and_the_specimens_be_columns(title, transposed, reading):
    found = reading(table(zip(*wide(title), strict=True) if transposed else wide(title)))
    assert_voles(found)
    assert found.covariates == {"sex": ["f"] * 6, "year": ["1990"] * 6}


def test_a_joined_title_without_its_partner_is_an_error(reading):
    with pytest.raises(InputError, match="no y column for landmark brow"):
        reading("Xtip,Ytip,Xbrow,Xchin,Ychin\n1,2,3,4,5\n")
    with pytest.raises(InputError, match=r"seem to be columns.*no x column for landmark tip"):
        reading(table(x for x in zip(*wide("{AXIS} {label}"), strict=True) if x[0] != "X tip"))


def test_rows_may_be_landmarks_with_columns_for_each_specimen(reading):
    rows = [[x * (axis == 0), "XYZ"[axis], *VOLES[:, i, axis]] for i, x in enumerate(LABELS) for axis in range(3)]
    assert_voles(reading(table([["landmark", "axis", *NAMES], *rows], "\t")))
    header = ["landmark", *(f"{name}_{axis}" for name in NAMES for axis in "xyz")]
    assert_voles(reading(table([header, *([x, *VOLES[:, i].ravel()] for i, x in enumerate(LABELS))])))


@pytest.mark.parametrize(("style", "factor"), [("{:8.5f}", -0.01), ("{:8.4f}", 10), ("{:.4E}", -1)])
def test_numbers_may_fill_their_columns(style, factor, reading):
    shapes = factor * (np.abs(VOLES) + 10)
    rows = table(([style.format(x) for x in shape.ravel()] for shape in shapes), "")
    found = reading("1 6L 15 0 dim=3\n1.2.3 b c d e f\n" + rows, "a.nts")
    np.testing.assert_allclose(found.shapes, shapes, 1e-4)
    assert found.names[0] == "1.2.3"
    points = table(([style.format(x) for x in point] for point in shapes[0]), "")
    for name, text in ("a.txt", points), ("a.tps", f"LM3=5\n{points}"):
        np.testing.assert_allclose(reading(text, name).shapes[0], shapes[0], 1e-4)


def stereomorph(shape, unit, more=""):
    rows = table(([x, *point] for x, point in zip(LABELS, shape, strict=True)), "\t")
    units = f"<scaling.units type=vector >{unit}</scaling.units>"
    return f"<shapes type=list>\n{units}\n<landmarks.scaled type=matrix >\n{rows}</landmarks.scaled>\n{more}</shapes>"


def test_stereomorphs_units_are_made_one_and_its_curves_are_noted(reading, caplog):
    caplog.set_level(logging.INFO, "lddmm_cli")
    units = {"mm": 1, "MM": 1, "cm": 10, "inches": 25.4}
    curves = "<curves.scaled type=list>\n</curves.scaled>\n"
    files = {f"{i}.txt": stereomorph(VOLES[i, :, :2] / size, x, curves) for i, (x, size) in enumerate(units.items())}
    np.testing.assert_allclose((found := reading(files)).shapes, VOLES[:4, :, :2])
    assert "2 (cm), 3 (in)" in caplog.text
    assert "curves are left out" in caplog.text
    alone = reading(files["2.txt"], "new.txt")
    np.testing.assert_allclose(alone.shapes[0], VOLES[2, :, :2] / 10)
    np.testing.assert_allclose(conform_landmarks(alone, found, "new", "the fit").shapes[0], VOLES[2, :, :2])
    with pytest.raises(InputError, match=r"cannot be converted to it: 4 \(squares\)"):
        reading(files | {"4.txt": stereomorph(VOLES[4, :, :2], "squares")})


@pytest.mark.parametrize("keys", [{"landmarks": ["S.*"]}, {"landmarks": ["1..5"]}, {"curves": False}])
def test_fixed_landmarks_are_read_beside_curves_of_uneven_length(keys, tmp_path):
    def write(i, fixed):
        rows = [*([f"S.{j + 1}", *VOLES[i, j]] for j in fixed), *([f"C.1.{j + 1}", j, j, 1] for j in range(2 + i))]
        (tmp_path / f"{i}.pts").write_text(f"Version 1.0\n{len(rows)}\n" + table(rows, " "))

    def load(**keys):
        return load_data(config_from_mapping({"data": {"path": tmp_path, **keys}}).settings.data)

    for i in range(6):
        write(i, range(5))
    np.testing.assert_array_equal(load(**keys).shapes, VOLES)
    with pytest.raises(InputError, match=r"name them in data\.landmarks"):
        load()
    write(1, range(4))
    with pytest.raises(InputError, match=r"lacks S\.5"):
        load(**keys)


@pytest.mark.parametrize("name", ["repeated_list.rds", "repeated_array.rds"])
def test_shapes_of_one_name_in_r_are_all_kept(name):
    found = read_landmarks(DATA / "r" / name)
    np.testing.assert_array_equal(found.shapes, read_landmarks(DATA / "r/array.rds").shapes)
    assert found.names[:3] == ["1:bank", "2:field", "3:bank"]
    assert found.labels == LABELS


def test_deeplabcuts_hdf5_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["df_with_missing/block0_values"] = np.ones((3, 8))
        file["df_with_missing"].attrs["pandas_type"] = "frame"
    with pytest.raises(InputError, match="CSV that DeepLabCut writes"):
        read_landmarks(tmp_path / "a.h5")
