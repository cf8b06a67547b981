"""Seeded: what is written reads back, and what is damaged is read or refused."""

import os
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import DATA, FIELD, FIELD_CASES, VOLES, damaged

from lddmm_cli.errors import InputError
from lddmm_cli.io import writers
from lddmm_cli.io.landmarks import Landmarks


@pytest.mark.parametrize("seed", range(25))
def test_what_is_written_reads_back(seed, reading):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    N = rng.integers(2, 9)
    d = rng.integers(2, 4)
    shapes = rng.normal(size=(n, N, d)) * 10.0 ** rng.integers(-8, 9)
    shapes[:, 1:][rng.random((n, N - 1)) < 0.2] = np.nan
    awkward = ["=1+1", "a,b", 'say "x"', "-3", "ü $x^2$", "@home", "#7", "a;b", "'quoted", "007", "x", "X", "NA"]
    names, labels = (rng.permutation(awkward)[:count].tolist() for count in (n, N))
    written = Landmarks(shapes, names, labels, "RAS")
    for name, write in (
        ("a.csv", writers.landmarks_csv),
        ("a.tps", writers.landmarks_tps),
        ("a.mrk.json", writers.landmarks_markups),
    ):
        back = reading(write(written), name, dim=d)
        np.testing.assert_array_equal(back.shapes, shapes)
        assert back.names == (["a"] if n == 1 and name == "a.mrk.json" else names)  # Slicer goes by the file's name.
        assert back.labels == (None if name == "a.tps" else labels)


def test_tps_gaps_are_na():
    gapped = Landmarks(np.array([[[1, 2], [np.nan, np.nan]]]), ["a"])
    assert writers.landmarks_tps(gapped) == "LM=2\n1.0 2.0\nNA NA\nID=a\n"


SAMPLES = [
    path
    for folder in ("inputs", "field_inputs", "r", "vtk")
    for path in sorted((DATA / folder).rglob("*.*"))
    if (path.parent.name == folder or path.name.startswith(("case7", "vole8")))
    and path.stem not in ("expected", "make", "sequence")
]


@pytest.fixture(scope="module")
def made_samples(tmp_path_factory):
    """Return a folder with files of the formats that `data` has no sample of."""
    folder = tmp_path_factory.mktemp("samples")
    np.save(folder / "a.npy", VOLES)
    np.savez(folder / "a.npz", VOLES)
    book = openpyxl.Workbook()
    for row in ["x", "y", "z"], *VOLES[0].tolist():
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("sample", [*SAMPLES, "a.npy", "a.npz", "a.xlsx"], ids=lambda x: "/".join(Path(x).parts[-2:]))
def test_a_damaged_file_gives_shapes_or_a_clear_error(sample, reading, made_samples):
    content = (made_samples / sample).read_bytes()
    name = Path(sample).name
    rng = np.random.default_rng(0)
    options = FIELD_CASES.get(name, {}).get("data", {}) if Path(sample).parent == FIELD else {}
    for _ in range(int(os.environ.get("SLDDMM_FUZZ", 50))):
        try:
            read = reading(damaged(content, rng), name, **options)
        except InputError as error:
            assert name in str(error)
        else:
            (n, N, d) = read.shapes.shape
            ends = np.ravel(read.links)
            assert n == len(read.names)
            assert N == len(read.landmark_names)
            assert d in (2, 3)
            assert not np.isinf(read.shapes).any()
            assert ((0 <= ends) & (ends < N)).all()
