import csv
from pathlib import Path

import numpy as np
import pytest
from support import pentagon, read, write_config, write_shapes

from lddmm_cli.api import read_landmarks, simulate


@pytest.mark.slow
def test_export(run):
    shapes = simulate(pentagon(), 20, 20)
    shapes[4, 2], shapes[9, 0] = np.nan, shapes[9, 0] + 1
    write_shapes("shapes.csv", shapes)
    run("bridge", write_config(data={"path": "shapes.csv"}, model={"noise": {"scale": 0.9, "amplitudes": 0.15}}))
    run("export", "c.bridge.h5", "--rank")
    first = next(csv.DictReader(Path("c.bridge.scores.csv").read_text().splitlines()))
    assert first["shape"] == "s10"
    assert float(first["log_likelihood"]) == read("c.bridge.h5", "log_likelihood")[9]
    assert first["departing_landmarks"].startswith("1 |")
    for what, name, path in [
        ("shapes", "a.tps", "data/shapes"),
        ("scores", "b.tps", "data/shapes"),
        ("completed", "a.csv", "conditional_mean"),
        ("template", "a.mrk.json", "model/template"),
    ]:
        run("export", "c.bridge.h5", "--what", what, "-o", name)
        np.testing.assert_array_equal(read_landmarks(name).shapes[..., :2].squeeze(), read("c.bridge.h5", path))
