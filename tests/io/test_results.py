"""`data/format1` holds a result of each kind in format version 1. They stand for users' files: never rewrite them."""

import json
import shutil

import h5py
import numpy as np
import pytest
from support import DATA, ROOT, attribute, read, write_config

from lddmm_cli.api import load_model
from lddmm_cli.io.results import open_result

RESULTS = DATA / "format1"
every_kind = pytest.mark.parametrize("kind", ["simulate", "bridge", "fit-em", "fit-moments"])


@every_kind
def test_a_stored_result_opens_whole_and_feeds_a_command(kind, run):
    path = RESULTS / f"{kind}.h5"
    facts = json.loads(run("info", path, "--json").stdout)
    assert (facts["command"], facts["format_version"], facts["landmarks"]) == (kind, 1, 3)
    with open_result(path) as result:
        for name in facts["datasets"]:
            np.testing.assert_array_equal(result[name], read(path, name))
    run("export", path)
    run("simulate", write_config(model={"from": str(path)}))
    for old, new in zip(load_model(path).layers, load_model("c.simulate.h5").layers, strict=True):
        np.testing.assert_array_equal(old.amplitudes, new.amplitudes)


@every_kind
def test_its_config_still_runs_and_offers_every_path(kind, run):
    shutil.copytree(RESULTS, ".", dirs_exist_ok=True)
    with open("again.yaml", "w") as file:
        file.write(attribute(f"{kind}.h5", "config"))
    run(kind, "again.yaml", "-o", "new.h5")
    with open_result(f"{kind}.h5") as old, open_result("new.h5") as new:
        assert set(old.datasets()) <= set(new.datasets()) and set(old.attributes()) <= set(new.attributes())
        text = (ROOT / "docs/results.md").read_text()
        assert not [name for name in new.datasets() if name.rpartition("/")[2] + "`" not in text]


def test_a_later_or_damaged_result_is_refused(run):
    shutil.copy(RESULTS / "fit-em.h5", "a.h5")
    with h5py.File("a.h5", "r+") as file:
        del file["model/template"]
    assert "damaged" in run("plot", "a.h5", status=2).stderr
    with h5py.File("a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in run("info", "a.h5", status=2).stderr
