"""The report, as a browser with no network shows it."""

import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from scipy.special import chdtri
from support import DATA, RECIPE, ring, write_config

from lddmm_cli import api
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.io.landmarks import Landmarks

pytestmark = pytest.mark.slow

RESULTS = DATA / "format1"
MARKUP = "</script><img src=x onerror=alert(1)><b>&amp;{{ 1 }}%{x}"
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@contextmanager
def opened(browser, path):
    """The page, which must raise no error and ask for nothing."""
    address, faults = Path(path).absolute().as_uri(), []
    with browser.new_context(offline=True, viewport={"width": 1000, "height": 800}) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda x: x.url.startswith((address, "data:", "blob:")) or faults.append(x.url))
        page.goto(address)
        yield page
        assert page.locator(".js-plotly-plot").count() == page.locator(".plot").count() > 1
        assert not page.locator(".no-webgl, img").count()
    assert not faults


def drawn(page, figure, name):
    """The points of one trace."""
    found = page.evaluate("([id, name]) => document.getElementById(id).data.find(x => x.name == name)", [figure, name])
    return np.array([found[axis] for axis in "xyz" if axis in found], float).T


def column(page, index):
    return page.locator(f"#specimens td:nth-child({index})").all_text_contents()


def study(d):
    """Landmark 3 differs by group. The shape in row 7 has landmark 5 misplaced, and that in row 2 has a gap."""
    rng, base = np.random.default_rng(d), np.column_stack([ring(6), np.arange(6) % 3 / 2])[:, :d]
    shapes = base @ (np.eye(d) + 0.04 * rng.normal(size=(40, d, d))) + 0.01 * rng.normal(size=(40, 6, d))
    shapes[::2, 2, 0] += 0.2
    shapes[7, 4, 1] += 0.25
    shapes[2, 0] = np.nan
    names, labels = [f"s{i}" for i in range(40)], [f"p{i}" for i in range(6)]
    names[7], labels[4] = MARKUP, "<i>p4"
    data = Landmarks(shapes, names, labels, covariates={"group": ("<u>a", "b") * 20})
    return data, {"data": {"align": "rigid"}, "model": RECIPE["model"] | {"effects": ["group"]}}


@pytest.mark.parametrize("d", [2, 3])
def test_the_sliders_the_table_and_the_views_work_and_names_stay_text(d, browser, tmp_path):
    fit = api.fit_moments(*study(d))
    fit.report(tmp_path / "report.html", links=[[1, 2, 3]])
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("h2").all_text_contents() == [
            "Verdict", "The data", "How the shapes vary", "Effects", "Checks", "Unusual specimens", "Methods", "Words",
        ]  # fmt: skip
        mean, mode = drawn(page, "modes-plot", "mean"), fit["check/model/modes"][0]
        page.fill("#modes-slider", "-3")
        # The check's mode comes from 4000 simulated shapes: five of its standard errors, for variances twofold apart
        np.testing.assert_allclose(drawn(page, "modes-plot", "moved"), mean - 3 * mode, atol=0.33 * np.abs(mode).max())
        page.select_option("#modes-choice", index=1)
        assert abs(np.sum((drawn(page, "modes-plot", "moved") - mean) * mode)) < 0.3 * np.sum(mode**2)
        page.fill("#effects-slider", "1")
        np.testing.assert_allclose(drawn(page, "effects-plot", "moved"), mean + fit["model/effects"][0], atol=1e-4)

        assert column(page, 1)[0] == MARKUP and column(page, 4)[0].startswith("<i>p4")
        pairs = dict(zip(column(page, 1), column(page, 2), strict=True))
        for title, index, falling in ("Percentile", 2, False), ("Distance", 3, True):
            page.get_by_role("button", name=title).click()
            values = list(map(float, column(page, index)))
            assert values == sorted(values, reverse=falling)
        page.get_by_role("button", name="Specimen", exact=True).click()
        assert column(page, 1) == [MARKUP, *(f"s{i}" for i in range(40) if i != 7)]
        assert dict(zip(column(page, 1), column(page, 2), strict=True)) == pairs
        page.get_by_role("button", name="s2", exact=True).click()
        np.testing.assert_allclose(drawn(page, "specimen-plot", "specimen"), fit["data/shapes"][2], atol=1e-4)

        assert "<u>a" in page.locator("#components-plot .legendtext").all_text_contents()
        page.check("#modes-labels")
        if d == 2:
            assert "<i>p4" in page.locator("#modes-plot .textpoint").all_text_contents()
        else:
            assert_it_turns_and_stays_turned(page)


def assert_it_turns_and_stays_turned(page):
    eye = "Object.values(document.getElementById('modes-plot')._fullLayout.scene.camera.eye)"
    before, plot = page.evaluate(eye), page.locator("#modes-plot")
    for _ in range(10):  # Plotly drops a drag that comes before a slow redraw has ended.
        plot.hover(position={"x": 300, "y": 300})
        page.mouse.down()
        page.mouse.move(450, plot.bounding_box()["y"] + 300, steps=3)
        page.wait_for_timeout(300)
        page.mouse.up()
        if not np.allclose(page.evaluate(eye), before):
            break
    page.fill("#modes-slider", "1")
    assert np.linalg.norm(np.subtract(page.evaluate(eye), before)) > 0.1


@pytest.mark.parametrize("command", ["simulate", "bridge", "fit-em"])
def test_results_of_the_first_release_get_a_report(command, browser, run):
    assert run("report", RESULTS / f"{command}.h5").stdout == f"wrote {command}.html\n"
    with opened(browser, f"{command}.html") as page:
        assert "slddmm 1.0.0, with the seed 0" in page.inner_text("#methods")
        stored = api.open_result(RESULTS / f"{command}.h5")
        assert page.text_content("#methods pre") == stored.attrs["config"]
        assert all(warning in page.inner_text("#verdict") for warning in stored.warnings)
        assert len(column(page, 1)) == (0 if command == "simulate" else len(stored["data/names"]))


def test_a_refusal_leaves_an_earlier_report(run, monkeypatch):
    result = RESULTS / "fit-moments.h5"
    assert "must end in .html" in run("report", result, "-o", "a.pdf", status=2).stderr
    assert "not an slddmm result" in run("report", RESULTS / "shapes.csv", status=2).stderr
    run("report", result, "-o", "a.html")
    before = Path("a.html").read_bytes()
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert 'pip install ".[report]"' in run("report", result, "-o", "a.html", status=2).stderr
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


@pytest.mark.parametrize("d", [2, 3])
def test_a_series_plays_and_shows_each_subjects_forecast(d, browser, run):
    template = np.column_stack([ring(5), np.arange(5) % 2])[:, :d]
    model = {"template": template.tolist(), "momentum": (0.2 * template).tolist(), "observation_sd": 0.01}
    model["span"] = ["2020-01-01", "2021-01-01"] if d == 2 else [1, 9]
    run("simulate", write_config(model=model, simulate={"samples": 3, "steps": 4}), "-o", "a.h5")
    keys = {"data": {"path": "a.h5"}, "model": {"from": "a.h5"}, "bridge": {"forecast": [400 if d == 2 else 10]}}
    run("bridge", write_config(**keys), "-o", "b.h5")
    result = api.open_result("b.h5")
    result.report("report.html")
    with opened(browser, "report.html") as page:
        page.select_option("#series-choice", label="subject2")
        np.testing.assert_allclose(drawn(page, "series-plot", "trend"), result["trend/shapes"][-1], atol=1e-4)
        ring_points = drawn(page, "series-plot", "forecast: 95%")[:32] - result["conditional_mean"][16, 0]
        distances = mahalanobis(ring_points, result["conditional_covariance"][16, 0])
        np.testing.assert_allclose(distances**2, chdtri(d, 0.05), rtol=0.01)
        page.fill("#series-slider", "0")
        np.testing.assert_allclose(drawn(page, "series-plot", "subject2"), result["data/shapes"][5], atol=1e-4)
        page.click("#series-play")
        expect(page.locator("#series-slider")).not_to_have_value("0", timeout=120_000)
        assert len(column(page, 1)) == 15
