from lddmm_cli.io import writers


def test_no_exported_cell_is_a_formula():
    text = writers.scores_csv(["=cmd()", "+1", "-2", "@x", "plain"], {"score": [-1.5] * 5})
    assert [line[0] for line in text.splitlines()[1:]] == ["'", "'", "'", "'", "p"]
    assert text.count(",-1.5") == 5
