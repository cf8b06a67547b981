"""The report, as a browser with no network shows it."""

import io
import os
import shutil
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypdfium2
import pytest
from balls import CONFIG, DENT, NORTH, balls
from PIL import Image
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
    "--disable-gpu-compositing",  # An emulated graphics card is slow at it.
    "--disable-quic",
    "--disable-sync",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card
    "--no-first-run",
    "--webgl-antialiasing-mode=none",  # Smoothing is slow without a card.
    "--webgl-msaa-sample-count=0",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture(scope="module")
def desktop(browser):
    """One window for all the pages, since a new one is slow to open."""
    with browser.new_context(offline=True, viewport={"width": 1000, "height": 800}) as context:
        context.new_page()  # The window would close with its last tab.
        yield context


@pytest.fixture
def phone(browser):
    screen = {"width": 390, "height": 700}
    with browser.new_context(offline=True, viewport=screen, has_touch=True, is_mobile=True) as context:
        yield context


@contextmanager
def opened(device, path):
    """The page, which must raise no error and ask for nothing."""
    address = Path(path).absolute().as_uri()
    faults = []
    with device.new_page() as page:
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
    rng = np.random.default_rng(d)
    base = np.column_stack([ring(6), np.arange(6) % 3 / 2])[:, :d]
    shapes = base @ (np.eye(d) + 0.04 * rng.normal(size=(40, d, d))) + 0.01 * rng.normal(size=(40, 6, d))
    shapes[::2, 2, 0] += 0.2
    shapes[7, 4, 1] += 0.25
    shapes[2, 0] = np.nan
    names = [f"s{i}" for i in range(40)]
    labels = [f"p{i}" for i in range(6)]
    names[7] = MARKUP
    labels[4] = "<i>p4"
    data = Landmarks(shapes, names, labels, covariates={"group": ("<u>a", "b") * 20})
    layers = [{"oriented": True, "scale": 1.5}]
    model = RECIPE["model"] | {"noise": layers, "effects": ["group"]}
    return data, {"data": {"align": "rigid"}, "model": model, "fit_moments": {"max_iterations": 5, "steps": 4}}


@pytest.mark.parametrize("d", [2, 3])
def test_the_sliders_the_table_and_the_views_work_and_names_stay_text(d, desktop, tmp_path):
    fit = api.fit_moments(*study(d))
    fit.report(tmp_path / "report.html", links=[[1, 2, 3]])
    with opened(desktop, tmp_path / "report.html") as page:
        assert page.locator("h2").all_text_contents() == [
            "Verdict",
            "The data",
            "How the shapes vary",
            "Effects",
            "Checks",
            "Unusual specimens",
            "Methods",
            "Words",
        ]
        mean = drawn(page, "modes-plot", "mean")
        mode = fit["check/model/modes"][0]
        page.fill("#modes-slider", "-3")
        # The check's mode comes from 4000 simulated shapes: five of its standard errors, for variances twofold apart
        np.testing.assert_allclose(drawn(page, "modes-plot", "moved"), mean - 3 * mode, atol=0.33 * np.abs(mode).max())
        page.select_option("#modes-choice", index=1)
        assert abs(np.sum((drawn(page, "modes-plot", "moved") - mean) * mode)) < 0.3 * np.sum(mode**2)
        page.fill("#effects-slider", "1")
        np.testing.assert_allclose(drawn(page, "effects-plot", "moved"), mean + fit["model/effects"][0], atol=1e-4)

        assert column(page, 1)[0] == MARKUP
        assert column(page, 4)[0].startswith("<i>p4")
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
        expect(page.locator("#modes-plot .annotation-text", has_text="p4")).to_have_text("<i>p4")
        assert "stands out" not in page.text_content("#specimen-plot")
        assert MARKUP in page.inner_text("#verdict").split("Look first:")[1]
        (assert_it_stays_zoomed if d == 2 else assert_it_turns_and_stays_turned)(page)


def assert_it_stays_zoomed(page):
    span = "document.getElementById('modes-plot')._fullLayout.xaxis.range"
    before = page.evaluate(span)
    plot = page.locator("#modes-plot")
    plot.hover(position={"x": 400, "y": 120})
    page.mouse.down()
    page.mouse.move(600, plot.bounding_box()["y"] + 220, steps=3)
    page.mouse.up()
    page.wait_for_function(f"{span}[0] > {before[0]}")
    zoomed = page.evaluate(span)
    page.fill("#modes-slider", "1")
    np.testing.assert_allclose(page.evaluate(span), zoomed)
    plot.press("0")
    np.testing.assert_allclose(page.evaluate(span), before, rtol=0.02)


def assert_it_turns_and_stays_turned(page):
    eye = "Object.values(document.getElementById('modes-plot')._fullLayout.scene.camera.eye)"
    before = page.evaluate(eye)
    plot = page.locator("#modes-plot")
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
def test_results_of_the_first_release_get_a_report(command, desktop, run):
    assert run("report", RESULTS / f"{command}.h5").stdout == f"wrote {command}.html\n"
    with opened(desktop, f"{command}.html") as page:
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
def test_a_series_plays_and_shows_each_subjects_forecast(d, desktop, run):
    template = np.column_stack([ring(5), np.arange(5) % 2])[:, :d]
    model = {"template": template.tolist(), "momentum": (0.2 * template).tolist(), "observation_sd": 0.01}
    model["span"] = ["2020-01-01", "2021-01-01"] if d == 2 else [1, 9]
    run("simulate", write_config(model=model, simulate={"samples": 3, "steps": 4}), "-o", "a.h5")
    keys = {"data": {"path": "a.h5"}, "model": {"from": "a.h5"}, "bridge": {"forecast": [400 if d == 2 else 10]}}
    run("bridge", write_config(**keys), "-o", "b.h5")
    result = api.open_result("b.h5")
    result.report("report.html")
    with opened(desktop, "report.html") as page:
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
        assert "The data were 15 shapes of 5 landmarks" in (text := page.inner_text("#methods"))
        assert "missing" not in text
        assert "trend at the start" in page.text_content("#data-plot")


@pytest.fixture(scope="module")
def surface_page(tmp_path_factory):
    """Its names are far too long for a page, and have nowhere to break."""
    data = balls()
    path = tmp_path_factory.mktemp("page") / "report.html"
    result = api.fit_linear(replace(data, names=[f"{name}_{'x' * 120}" for name in data.names]), CONFIG)
    result.report(path)
    return path


def test_a_surface_is_coloured_and_after_back_the_controls_and_the_figures_agree(desktop, surface_page):
    def moved(figure):
        return page.evaluate("id => document.getElementById(id).data.find(x => x.name == 'moved')", figure)

    with opened(desktop, surface_page) as page:
        np.testing.assert_allclose(moved("effects-plot")["intensity"], -DENT, atol=0.25)
        assert np.nanmin(drawn(page, "effects-plot", "significant within")[:, 2]) > 3
        page.check("#effects-mask")
        assert NORTH in moved("effects-plot")["i"] + moved("effects-plot")["j"] + moved("effects-plot")["k"]
        assert len(moved("effects-plot")["i"]) < 80

        first = moved("modes-plot")["x"]
        rows = page.locator("#specimens tbody button")
        page.select_option("#modes-choice", index=2)
        page.fill("#modes-slider", "-1")
        rows.first.press("ArrowDown")
        assert page.text_content("#specimen-name") == rows.nth(1).text_content()
        assert page.locator("#specimens tbody button[tabindex='0']").count() == 1
        page.goto("data:text/html,elsewhere")
        page.go_back()
        page.wait_for_timeout(300)  # A browser restores the controls after the scripts have run.
        state = (
            page.input_value("#modes-choice")[:6],
            page.input_value("#modes-slider"),
            moved("modes-plot")["x"] == first,
        )
        assert state in [("Mode 1", "2", True), ("Mode 3", "-1", False)]
        assert page.is_checked("#effects-mask") == (len(moved("effects-plot")["i"]) < 80)


def test_a_printed_page_has_its_figures_all_its_columns_and_its_closed_sections(desktop, surface_page):
    with opened(desktop, surface_page) as page:
        titles = page.locator("#specimens th").all_text_contents()
        pages = list(pypdfium2.PdfDocument(page.pdf(format="A4", margin=dict.fromkeys(["left", "right"], "1cm"))))
        assert not page.locator("details[open]").count()
    texts = [" ".join(x.get_textpage().get_text_bounded().split()) for x in pages]
    assert "calibrate: true" in " ".join(texts)
    table = next(text for text in texts if "Departs most" in text)
    assert all(word in table for title in titles for word in title.split())
    assert " patient" in table

    # The mean is the only thing on its page that is yellow or brown, but for its narrow colour bar.
    (number,) = (i for i, text in enumerate(texts) if "sd inward and outward" in text)
    red, _, blue = np.moveaxis(pages[number].render(rev_byteorder=True).to_numpy()[..., :3].astype(int), 2, 0)
    warm = red - blue > 70
    assert warm.sum(1).max() > 100
    assert np.sum(warm.sum(1) > 50) > 80


def test_on_a_phone_a_swipe_scrolls_until_a_tap_and_the_view_is_whole_and_kept(phone, surface_page):
    camera = "Object.values(document.getElementById('modes-plot')._fullLayout.scene._scene.getCamera().eye)"
    with opened(phone, surface_page) as page:
        session = page.context.new_cdp_session(page)
        plot = page.locator("#modes-plot")

        def swipe():
            plot.evaluate("x => x.scrollIntoView({block: 'center'})")
            before = page.evaluate("scrollY")
            for kind, y in ("Start", 380), ("Move", 350), ("Move", 320), ("Move", 290), ("Move", 290), ("End", 0):
                points = [{"x": 195, "y": y}] if y else []
                session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
                page.wait_for_timeout(100)
            return page.evaluate("scrollY") - before

        start = page.evaluate(camera)
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert not page.locator(".modebar-btn").count()
        assert swipe() > 30
        assert page.evaluate(camera) == start
        picture = np.array(Image.open(io.BytesIO(plot.screenshot())).convert("L"))[:-70]
        assert (picture[:, [0, 12, -13, -1]] > 120).all()
        assert np.mean(picture < 245) > 0.1
        page.locator("#modes figure").tap()
        assert swipe() == 0
        page.wait_for_timeout(300)
        turned = page.evaluate(camera)
        assert not np.allclose(turned, start, atol=0.1)
        page.fill("#modes-slider", "1")
        np.testing.assert_allclose(page.evaluate(camera), turned, atol=0.02)
        plot.press("ArrowLeft")
        np.testing.assert_allclose(np.hypot(*page.evaluate(camera)[:2]), np.hypot(*turned[:2]), atol=0.02)
        assert not np.allclose(page.evaluate(camera), turned, atol=0.01)
