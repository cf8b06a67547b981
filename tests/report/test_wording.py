"""What the page says and lists, read from its source."""

import json
import re

import h5py
import numpy as np
import pytest
from support import pentagon

from lddmm_cli import api


def page_of(result, tmp_path):
    result.report(tmp_path / "page.html")
    source = (tmp_path / "page.html").read_text()
    numbers = json.loads(re.search(r'id="numbers">(.*?)</script>', source)[1])
    return " ".join(source.split("</main>")[0].split()), numbers


@pytest.fixture(scope="module")
def shapes():
    return api.simulate(pentagon(), 60)


def test_held_out_shapes_are_not_called_fitted_nor_an_open_scale_a_fact(shapes, tmp_path):
    fit = api.fit_linear(shapes, {"fit_linear": {"holdout": 0.25, "pilot": False}})
    text, numbers = page_of(fit, tmp_path)
    assert "were fitted to 45 shapes" in text
    assert "Another 15 were held out" in text
    assert "Look first" not in text
    assert re.search(r"kernel, scale \d", text)
    assert sum(bool(x["rings"]) for x in numbers["specimens"]) <= 8
    fit.save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "a") as file:
        file["standard_error/noise/0/scale"][...] = np.inf
    text, _ = page_of(api.open_result(tmp_path / "fit.h5"), tmp_path)
    assert re.search(r"kernel, scale [\d.]+, poorly determined", text)
    assert not re.search(r"kernel, scale [\d.]+\)", text)


@pytest.mark.slow
def test_the_modes_shares_are_the_checks(shapes, tmp_path):
    fit = api.fit_moments(shapes, {"model": {"noise": {"scale": 0.9}, "calibrate": False}})
    variances = fit["check/model/variances"]
    titles = [x["title"] for x in page_of(fit, tmp_path)[1]["modes"]]
    assert [x.split()[2] for x in titles] == [f"{x:.0%}" for x in variances[:5] / variances.sum()]


@pytest.mark.slow
def test_a_significant_contrast_is_shown_however_late_it_comes(shapes, tmp_path, caplog):
    shapes = shapes.copy()
    table = {"site": list("abcdefghijkl") * 5, "sex": ["f"] * 30 + ["m"] * 30}
    shapes[30:, 2] += 4 * shapes.std(0).max()
    config = {"model": {"noise": {"scale": 0.9}, "effects": ["site", "sex"]}, "fit_linear": {"pilot": False}}
    fit = api.fit_linear(shapes, config, covariates=table)
    effects = page_of(fit, tmp_path)[1]["effects"]
    assert len(effects) == 12
    assert effects[-1]["rings"] == [2]
    assert effects[-1]["grids"]
    assert "sex: m against f" in fit.plot("effects").subfigs[-1].get_suptitle()
    assert "only 8 of the 12 contrasts" in caplog.text
