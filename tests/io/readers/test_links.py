"""Test that links and sliders are read from the NTSYS matrices of tpsUtil."""

import pytest

from lddmm_cli.errors import InputError
from lddmm_cli.io.readers.links import read_links


@pytest.mark.parametrize(
    ("name", "text", "rows"),
    [
        ("links.nts", '" Links of 12 landmarks\r\n1 2 2 0\r\n7 8\r\n8 9\r\n', ((7, 8), (8, 9))),
        ("links.txt", "1 2 2 0\n7 8 8 9\n", ((7, 8), (8, 9))),
        ("sliders.NTS", "' Sliders\n1 2 3L 0\nbefore slide after\n1 2 3\n2 3 4\n", ((1, 2, 3), (2, 3, 4))),
        ("links.nts", "1 2B 2 0 dim=2\njaw 7 8\nnose 8 9\n", ((7, 8), (8, 9))),
        ("plain.nts", "1 2 3\n2 3 4\n3 4 5\n", ((1, 2, 3), (2, 3, 4), (3, 4, 5))),
        ("chains.txt", "1 2 3 1\n2 3 4\n3 4 5\n", ((1, 2, 3, 1), (2, 3, 4), (3, 4, 5))),
    ],
)
def test_the_line_of_counts_is_no_link(tmp_path, name, text, rows):
    (tmp_path / name).write_bytes(text.encode())
    assert read_links(tmp_path / name, labels=[]) == rows


def test_a_matrix_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "links.nts").write_text("1 3 2 0\n7 8\n8 9\n")
    with pytest.raises(InputError, match=r"links\.nts.*promises 3 rows"):
        read_links(tmp_path / "links.nts", labels=[])
