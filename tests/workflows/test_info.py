import json
from pathlib import Path

from support import COMPUTING, DATA, small_study

from lddmm_cli.prepare import reading as dataset
from lddmm_cli.shapes.alignment.procrustes import Alignment


def test_info_and_init(run):
    facts = json.loads(run("info", DATA / "inputs/gaps.tps", "--json").stdout)
    assert [facts[key] for key in ("shapes", "landmarks", "dimension", "missing_landmarks")] == [6, 5, 2, 2]
    Path("odd name.csv").write_text((DATA / "inputs/clean.csv").read_text().replace("shape,", "Tier,"))
    run("init", "odd name.csv", "--set", "data.columns.shape=Tier", "-o", "sub/c.yaml")
    facts = json.loads(run("info", "sub/c.yaml", "--json").stdout)
    assert facts["shapes"] == 6
    assert sorted(facts["can_run"]) == sorted([*COMPUTING, "fit-linear"])
    assert [layer["oriented"] for layer in facts["noise"]] == [True, True, True]
    assert "--force" in run("init", DATA / "inputs/clean.csv", "-o", "sub/c.yaml", status=2).stderr


def test_a_config_is_read_and_aligned_once_and_says_what_cannot_run(run, monkeypatch):
    calls = []
    for module, name in (dataset, "read_including_empty"), (Alignment, "fit"):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, real=function: calls.append(real) or real(*x))
    config = small_study(2, data={"path": "shapes.csv", "align": "rigid"}, fit_em={"holdout": 0.5})
    facts = json.loads(run("info", config, "--json").stdout)
    assert len(calls) == 2
    assert list(facts["cannot_run"]) == ["fit-linear", "fit-em"]
    assert "2 or more" in facts["cannot_run"]["fit-em"]
