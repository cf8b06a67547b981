import json
from pathlib import Path

from support import COMPUTING, DATA


def test_info_and_init(run):
    facts = json.loads(run("info", DATA / "inputs/gaps.tps", "--json").stdout)
    assert [facts[key] for key in ("shapes", "landmarks", "dimension", "missing_landmarks")] == [6, 5, 2, 2]
    Path("odd name.csv").write_text((DATA / "inputs/clean.csv").read_text().replace("shape,", "Tier,"))
    run("init", "odd name.csv", "--set", "data.columns.shape=Tier", "-o", "sub/c.yaml")
    facts = json.loads(run("info", "sub/c.yaml", "--json").stdout)
    assert facts["shapes"] == 6 and sorted(facts["can_run"]) == sorted(COMPUTING)
    assert [layer["oriented"] for layer in facts["noise"]] == [True, True]
    assert "--force" in run("init", DATA / "inputs/clean.csv", "-o", "sub/c.yaml", status=2).stderr
