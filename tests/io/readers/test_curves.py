"""Each file has three fixed landmarks, and a straight curve that is traced unevenly."""

import json

import numpy as np
import pytest
from support import joined

from lddmm_cli.errors import InputError
from lddmm_cli.io.readers.links import read_links

FIXED = np.array([[1.0, 5, 2], [4, 6, 0], [3, 9, 1]])


def traced(count):
    return np.outer(np.linspace(0, 1, count) ** 2, [6, 3, 0]) + 1


def tps(curve):
    return f"LM3=3\n{joined(FIXED, ' ')}CURVES=1\nPOINTS={len(curve)}\n{joined(curve, ' ')}"


def checkpoint(curve):
    rows = [*([f"S.{i}", *x] for i, x in enumerate(FIXED)), *([f"C.1.{i}", *x] for i, x in enumerate(curve))]
    return f"Version 1.0\n{len(rows)}\n{joined(rows, ' ')}"


def slicer(curve, kind="Curve"):
    parts = {"Fiducial": FIXED, kind: curve}
    return json.dumps(
        {"markups": [{"type": k, "controlPoints": [{"position": p} for p in x.tolist()]} for k, x in parts.items()]}
    )


def stereomorph(curve):
    landmarks = joined(([f"P{i}", *x] for i, x in enumerate(FIXED)), "\t")
    points = joined(curve, "\t")
    return (
        f"<shapes type=list>\n<landmarks type=matrix rownames=TRUE>\n{landmarks}</landmarks>\n"
        f"<curves type=list>\n<edge type=matrix rownames=FALSE>\n{points}</edge>\n</curves>\n</shapes>\n"
    )


WRITERS = {"tps": tps, "pts": checkpoint, "mrk.json": slicer, "txt": stereomorph}


@pytest.mark.parametrize("ending", WRITERS)
def test_curves_of_uneven_length_are_resampled(ending, reading):
    files = {f"{count}.{ending}": WRITERS[ending](traced(count)) for count in (5, 8)}
    data = reading(files, curves=(4,))
    np.testing.assert_allclose(data.shapes, [[*FIXED, *np.linspace([1, 1, 1], [7, 4, 1], 4)]] * 2, atol=1e-12)
    assert data.topology.curves == ((3, 4, 5, 6),)
    with pytest.raises(InputError, match=r"1 curves, but data\.curves has 2"):
        reading(files, curves=(4, 4))


@pytest.mark.parametrize("ending", ["tps", "pts", "mrk.json"])
def test_curves_are_kept_as_they_are_or_the_error_names_the_key(ending, reading):
    files = {f"{count}.{ending}": WRITERS[ending](traced(count)) for count in (5, 8)}
    assert reading(files[f"5.{ending}"], f"a.{ending}").topology.curves == ((3, 4, 5, 6, 7),)
    with pytest.raises(InputError, match=r"data\.curves"):
        reading(files)


@pytest.mark.parametrize(
    "text",
    [
        '"","before","slide","after"\n"1",1,2,3\n"2",2,3,4\n',
        '"before" "slide" "after"\n"1" 1 2 3\n"2" 2 3 4\n',
        "Sliders\nslide;before;after;remark\n2;1;3;good\n3;2;4;\n;;;\n",
        "1.000e+00 2.000e+00 3.000e+00\n2.0 3.0 4.0\n",
    ],
)
def test_a_table_of_sliders_as_r_a_spreadsheet_and_numpy_write_it(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert read_links(tmp_path / "a.csv", list("1234")) == ((1, 2, 3), (2, 3, 4))


def test_slicers_closed_curve_is_resampled_all_round(reading):
    square = np.array([[0.0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0]])
    data = reading(slicer(square, "ClosedCurve"), "a.mrk.json", curves=(8,))
    np.testing.assert_allclose(data.shapes[0, [3, 4, 10]], [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    assert data.topology.curves == ((*range(3, 11), 3),)
