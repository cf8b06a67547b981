"""Tables that could be misread without a word."""

import re

import numpy as np
import pytest
import yaml
from support import VOLES, joined

from lddmm_cli.errors import InputError

NAMES = [f"vole{i}" for i in range(7, 13)]
LABELS = ["tip", "brow", "crown", "nape", "chin"]
FLAT = VOLES[..., :2]
SIZES = [41.5, 40.2, 39.9, 42.3, 41.1, 40.7]
AGES = [3, 1, 4, 1, 5, 9]


def wide(shapes, *before, after=()):
    columns = zip(*before, shapes.reshape(6, -1), *after, strict=True)
    return [[x for cell in row for x in np.ravel(cell).tolist()] for row in columns]


HEADERS = {
    "merged numbers": [["", *(x for i in range(5) for x in (i + 1, "", ""))]],
    "merged names": [["id", *(x for label in LABELS for x in (label, "", ""))]],
    "merged, and cut short": [["id", *(x for label in LABELS for x in (label, "", ""))][:-2]],
    "merged, of chosen landmarks": [["", *(x for i in (2, 3, 5, 8, 13) for x in (i, "", ""))]],
    "repeated": [["", *np.repeat(range(1, 6), 3)]],
    "above the axes": [["id", *(x for label in LABELS for x in (label, "", ""))], ["", *"XYZ" * 5]],
    "repeated above the axes": [["", *np.repeat(LABELS, 3)], ["specimen", *"xyz" * 5]],
    "the axes alone": [["specimen", *"xyz" * 5]],
    "MorphoJ's": [["Id", *(f"RawCoord{i + 1}" for i in range(15))]],
}


@pytest.mark.parametrize("options", [{}, {"layout": "xyxy", "dim": 3}])
@pytest.mark.parametrize("header", HEADERS)
def test_a_header_is_never_a_shape(header, options, reading):
    read = reading(joined([*HEADERS[header], *wide(VOLES, NAMES)]), **options)
    np.testing.assert_array_equal(read.shapes, VOLES)
    assert read.names == NAMES


@pytest.mark.parametrize("header", [["", *range(10)], ["id", *range(1, 11)], [f"V{i + 1}" for i in range(10)]])
def test_numbered_columns_are_no_shape(header, reading):
    read = reading(joined([header, *wide(FLAT, NAMES)]), layout="xyxy")
    np.testing.assert_array_equal(read.shapes, FLAT)
    assert read.names == NAMES


@pytest.mark.parametrize("names", [(), (NAMES,)])
def test_coordinates_that_happen_to_count_are_a_shape(names, reading):
    shapes = np.arange(60).reshape(6, 5, 2)
    np.testing.assert_array_equal(reading(joined(wide(shapes, *names)), layout="xyxy").shapes, shapes)


def test_titles_that_only_resemble_those_of_a_wide_table(reading):
    for titles in "Coord1,Coord2,Coord3\n", "Voles,,May,,left\n":
        np.testing.assert_array_equal(reading(titles + joined(VOLES[0])).shapes, VOLES[:1])
    with pytest.raises(InputError, match="several columns could be x"):
        reading(joined([["X (px)", "Y (px)", "X (mm)", "Y (mm)"], *np.hstack([FLAT[0], FLAT[0] / 10])]))


SERIES = [f"c{i + 1}" for i in range(10)]
SIDES = [f"{label} {way}" for label in LABELS for way in ("across", "up")]


@pytest.mark.parametrize(
    "rows",
    [
        [["id", "size", "age", *SERIES], *wide(FLAT, NAMES, SIZES, AGES)],
        [["id", "girth", "litter", *SERIES], *wide(FLAT, NAMES, SIZES, AGES)],
        [["id", *SERIES, "girth", "litter"], *wide(FLAT, NAMES, after=[SIZES, AGES])],
        [["id", "Centroid size", "Age (y)", *SIDES], *wide(FLAT, NAMES, SIZES, AGES)],
        [
            ["id", "girth", *(x for label in LABELS for x in (label, "")), "litter"],
            *wide(FLAT, NAMES, SIZES, after=[AGES]),
        ],
        wide(FLAT, NAMES, list("fmfmfm")),
    ],
)
def test_covariates_are_no_landmark(rows, reading, caplog):
    read = reading(joined(rows), layout="xyxy")
    np.testing.assert_array_equal(read.shapes, FLAT)
    assert read.names == NAMES
    assert not caplog.text


def test_covariates_without_titles_are_noticed(reading, caplog):
    table = joined(wide(FLAT, NAMES, SIZES, AGES))
    np.testing.assert_array_equal(reading(table, layout="xyxy", columns={"first": 4}).shapes, FLAT)
    assert not caplog.text
    reading(table, layout="xyxy", dim=2)
    assert "data.columns.first" in caplog.text


def test_a_dimension_or_a_series_that_is_not_clear(reading, caplog):
    six = VOLES[:, :4]
    reading(joined(wide(six)), layout="xyxy")
    assert "data.dim" in caplog.text
    titles = [f"{kind}Coord{i + 1}" for kind in ("Raw", "Proc") for i in range(12)]
    table = joined([["Id", *titles], *wide(np.hstack([six, 2 * six]), NAMES)], "\t")
    with pytest.raises(InputError, match=r"data\.columns\.first"):
        reading(table)
    with pytest.raises(InputError, match=r"data\.dim"):
        reading(table, columns={"first": "ProcCoord1"})
    np.testing.assert_array_equal(reading(table, columns={"first": "ProcCoord1"}, dim=3).shapes, 2 * six)


def test_a_short_series_is_not_taken_for_the_coordinates(reading):
    table = joined([["id", *SIDES, "PC1", "PC2", "PC3", "PC4"], *wide(FLAT, NAMES, after=[SIZES] * 4)])
    with pytest.raises(InputError, match=r"PC1 to PC4.*data\.columns\.first"):
        reading(table, layout="xyxy")
    np.testing.assert_array_equal(reading(table, layout="xyxy", columns={"first": 2, "last": "chin up"}).shapes, FLAT)


@pytest.mark.parametrize("header", HEADERS)
def test_a_first_specimen_with_empty_cells(header, reading, caplog):
    read = reading(joined([*HEADERS[header], ["lost", *[""] * 15], *wide(VOLES, NAMES)]))
    np.testing.assert_array_equal(read.shapes, VOLES)
    assert "left out: lost" in caplog.text


STACKS = {
    "bare": FLAT.reshape(-1, 2),
    "headed": [["x", "y"], *FLAT.reshape(-1, 2)],
    "blank lines": [row for shape in FLAT for row in (*shape, [])],
    "named": [row for name, shape in zip(NAMES, FLAT, strict=True) for row in ([name], *shape)],
    "labelled": [[label, *point] for shape in FLAT for label, point in zip(LABELS, shape, strict=True)],
    "numbered": [["landmark", "x", "y"], *([i, *point] for shape in FLAT for i, point in enumerate(shape))],
}


@pytest.mark.parametrize("stack", STACKS)
def test_stacked_shapes(stack, reading):
    read = reading(joined(STACKS[stack]), points_per_shape=5)
    np.testing.assert_array_equal(read.shapes, FLAT)
    assert read.names == (NAMES if stack == "named" else list("123456"))
    with pytest.raises(InputError):
        reading(joined(STACKS[stack]), points_per_shape=4)


def advised(message):
    """The first key that a message says to set, as options."""
    key, value = re.search(r"set data\.([\w.]+): (\[.*?\]|[^\s;]+)", str(message)).groups()
    value = yaml.safe_load(value)
    value = tuple(value) if isinstance(value, list) else value
    return {"columns": {"shape": value}} if key == "columns.shape" else {key: value}


TWICE = np.stack([FLAT, FLAT + 0.25], axis=1)
LONG = [[NAMES[i], "AB"[k], j + 1, *TWICE[i, k, j]] for i, k, j in np.ndindex(6, 2, 5)]


@pytest.mark.parametrize(
    "rows",
    [
        [["subject", "who", "x", "y"], *(row[:2] + row[3:] for row in LONG)],
        [["subject", "who", "x", "y"], *(row[:2] + row[3:] for row in sorted(LONG, key=lambda row: row[2]))],
        [["subject", "who", "landmark", "x", "y"], *LONG],
        [["subject", "who", "row", "x", "y"], *([*row[:2], i % 10, *row[3:]] for i, row in enumerate(LONG))],
        [["subject", "who", *(f"{a}{i}" for i in range(5) for a in "xy")]]
        + [[NAMES[i], "AB"[k], *TWICE[i, k].ravel()] for i, k in np.ndindex(6, 2)],
    ],
)
def test_two_raters_are_refused_and_the_advice_parts_them(rows, reading):
    with pytest.raises(InputError, match="who") as error:
        reading(joined(rows))
    read = reading(joined(rows), **advised(error.value), match="position")
    np.testing.assert_array_equal(read.shapes, TWICE.reshape(12, 5, 2))
    assert read.names[:2] == ["vole7:A", "vole7:B"]


def test_parts_that_lie_apart(reading, caplog):
    rows = [[name, k, x + 100 * (k == "B"), y] for name, k, _, x, y in LONG]
    with pytest.raises(InputError, match="session"):
        reading(joined([["subject", "session", "x", "y"], *rows]))
    table = joined([["subject", "side", "x", "y"], *rows])
    assert reading(table, columns={"shape": "subject"}).shapes.shape == (6, 10, 2)
    assert not caplog.text
    assert reading(table).shapes.shape == (6, 10, 2)
    assert "[subject, side]" in caplog.text


def labelled(lists):
    rows = [[f"s{i}", label, *FLAT[i, j]] for i, own in enumerate(lists) for j, label in enumerate(own) if label]
    return [["shape", "landmark", "x", "y"], *rows]


def in_a_table(lists, reading, **options):
    return reading(joined(labelled(lists)), **options)


def in_files(lists, reading, **options):
    rows = labelled(lists)
    files = {f"s{i}.csv": joined(row[1:] for row in rows if row[0] in ("shape", f"s{i}")) for i in range(len(lists))}
    return reading(files, **options)


def style(pattern, first=1):
    return [pattern.format(i + first) for i in range(5)]


@pytest.mark.parametrize("read", [in_a_table, in_files])
class TestLabels:
    @pytest.mark.parametrize(
        "lists",
        [
            [["tip", "crête", "Maß", "a", "b"], ["TIP", "CRE\N{COMBINING CIRCUMFLEX ACCENT}TE", "MASS", "A", "b"]],
            [style("LM{}"), style("vole8_LM1-{}"), style("F_{:02}"), style("{}")],
            [["tip", *style("F-{}")[1:]], ["Tip", *style("G-{}")[1:]]],
        ],
    )
    def test_spellings_of_one_label(self, lists, read, reading):
        found = read(lists, reading)
        np.testing.assert_array_equal(found.shapes, FLAT[: len(lists)])
        assert found.labels == lists[0]

    def test_labels_that_one_shape_tells_apart_stay_apart(self, read, reading):
        found = read(
            [["N", "n", "L1", "R1", ""], ["n", "N", "", "R1", "L1"], ["", "n", "", "", "x"]], reading, allow_absent=True
        )
        assert found.labels == ["N", "n", "L1", "R1", "x"]
        np.testing.assert_array_equal(found.shapes[1, :3], FLAT[1, [1, 0, 4]])

    @pytest.mark.parametrize("other", [LABELS, style("S{:03}", 0), ["LM1", "LM2", *LABELS[2:]]])
    def test_the_first_advice_for_other_labels_works(self, other, read, reading):
        with pytest.raises(InputError) as error:
            read([style("LM{}"), other], reading)
        np.testing.assert_array_equal(read([style("LM{}"), other], reading, **advised(error.value)).shapes, FLAT[:2])

    def test_allow_absent_is_advised_for_gaps_and_invents_no_landmarks(self, read, reading):
        lists = [LABELS, ["", *LABELS[1:]]]
        with pytest.raises(InputError) as error:
            read(lists, reading)
        assert "position" not in str(error.value)
        assert np.isnan(read(lists, reading, **advised(error.value)).shapes).sum() == 2
        for other in LABELS, style("S{:03}", 0):
            with pytest.raises(InputError, match="no label in common"):
                read([other, style("LM{}")], reading, allow_absent=True)


def test_allow_absent_is_not_advised_without_labels(reading):
    with pytest.raises(InputError) as error:
        reading(joined([row[0], *row[2:]] for row in labelled([LABELS, LABELS[1:]])))
    assert "data.allow_absent" not in str(error.value)


@pytest.mark.parametrize("mark", [-999, 9999, -1, 0, -99.9, 1e6])
@pytest.mark.parametrize("ending", ["csv", "tps"])
def test_a_mark_for_missing_landmarks_is_noticed(mark, ending, reading, caplog):
    shapes = FLAT.copy()
    shapes[1, 1] = shapes[4, 3] = np.nan
    marked = np.nan_to_num(shapes, nan=mark)
    text = joined([["shape", "x", "y"], *([i, *point] for i, shape in enumerate(marked) for point in shape)])
    scales = np.ones(6)
    if ending == "tps":
        scales += np.arange(6) / 7
        text = "".join(f"LM=5\n{joined(shape, ' ')}SCALE={x}\n" for shape, x in zip(marked, scales, strict=True))
    read = reading(text, f"a.{ending}")
    if (mark, ending) != (-1, "tps"):
        read = reading(text, f"a.{ending}", **advised(caplog.messages[0]))
    np.testing.assert_array_equal(read.shapes, shapes * scales[:, None, None])


def test_round_coordinates_that_are_in_place_are_no_marks(reading, caplog):
    bookstein = (FLAT - FLAT[:, :1]).round()
    reading(joined(wide(bookstein)), layout="xyxy")
    reading(joined(wide(bookstein + 999)), layout="xyxy")
    assert "data.missing" not in caplog.text
