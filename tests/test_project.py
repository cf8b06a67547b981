"""The examples and the docs."""

import csv
import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, read

from lddmm_cli import api
from lddmm_cli.config import schema
from lddmm_cli.datasets import landmarks as example


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda x: x.name)
def test_the_example_configs_are_valid(config, run):
    assert "can run" in run("info", config).stdout


@pytest.mark.slow
def test_the_sample_data_are_what_their_config_generates(run):
    run("init", "--example")
    for name in "fit.yaml", "generate.yaml":
        assert Path("example", name).read_text() == (ROOT / "sample_data" / name).read_text()
    run("simulate", ROOT / "sample_data/generate.yaml", "-o", "a.h5")
    for folder in ROOT / "sample_data", Path("example"):
        shapes = api.read_landmarks(folder / "synthetic_callosa.csv").shapes
        assert shapes.shape == (65, 77, 2)
        np.testing.assert_allclose(shapes, read("a.h5", "shapes"), atol=5.001e-4)


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def follow(page, run):
    """What its commands print."""
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    assert {program for program, *_ in commands} == {"slddmm"}
    return "".join(run(*arguments).stdout for _, *arguments in commands)


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_the_study_page(run):
    printed = follow("guide/study.md", run)
    # p_model rests on an optimiser, so another processor may give it another last digit.
    shown = [line[:66] for line in "".join(code_blocks("guide/study.md", "text")).splitlines()]
    assert all(line in printed for line in shown)
    assert "B differs from A" in printed
    assert float(re.search(r"\n  sex .* (\S+)  subject\n", printed)[1]) < 0.02
    digitised, slid, _ = map(float, re.findall(r"\n  lab .* (\S+)  subject\n", printed))
    assert digitised < 0.01
    assert slid > 0.05
    assert set(api.read_landmarks("new.h5").covariates["age"]) == {"30", "70"}


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_the_register_page(run):
    printed = follow("guide/register.md", run)
    group, age = (float(re.search(rf"\n  {term} .* (\S+)\n", printed)[1]) for term in ("group", "age"))
    assert group < 0.01 < age
    assert "every check passed" in printed
    assert Path("test.html").stat().st_size < 15e6
    place = re.search(r"inward: area \S+ mm²; by up to 1\.\d mm, at superior\S*, \((.+?)\)", printed)[1]
    # The dent was planted here, 1.6 mm deep, and the template's points are 1.9 mm apart.
    assert np.linalg.norm(np.array(place.split(","), float) - [17.5, 32.5, 23.5]) < 1.9


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_the_series_page(run):
    printed = follow("guide/series.md", run)
    shown = [line[:60] for line in code_blocks("guide/series.md", "text")[0].splitlines()]
    assert all(re.sub(r"[\d.]+", "", line[:-5]) in re.sub(r"[\d.]+", "", printed) for line in shown)
    assert next(csv.DictReader(Path("visits.csv").read_text().splitlines()))["shape"].startswith("c07")
    forecast = api.read_landmarks("forecast.csv")
    assert forecast.names[-1] == "c24@13"
    assert np.isfinite(forecast.shapes).all()
    assert Image.open("c03.gif").n_frames == 40


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_the_tutorial(run, monkeypatch):
    # A part of the example, which keeps the missing landmark. `make demo` fits the whole.
    whole = example.make_outlines()
    (damaged, picture) = example.make_damaged_specimen()
    thirds = range(0, 77, 3)
    monkeypatch.setattr(example, "make_outlines", lambda: whole.take_shapes(range(15)).take_landmarks(thirds))
    monkeypatch.setattr(example, "make_damaged_specimen", lambda: (damaged.take_landmarks(thirds), picture))
    follow("guide/tutorial.md", run)
    assert "--set" not in (ROOT / "docs/guide/tutorial.md").read_text()
    percentiles = [float(row["percentile"]) for row in csv.DictReader(Path("ranked.csv").read_text().splitlines())]
    assert len(percentiles) == 15
    assert percentiles == sorted(percentiles, reverse=True)
    assert np.isfinite(api.read_landmarks("completed.csv").shapes).all()
    assert "Verdict" in Path("fit.html").read_text()
    # The picture lies where its landmarks say, to two pixels.
    (shape,) = damaged.shapes
    np.testing.assert_array_equal(api.read_landmarks("example/damaged.csv").shapes[0], shape[thirds])
    rows, columns = np.nonzero(np.ptp(np.asarray(Image.open("example/damaged.png")), axis=2)[::-1] > 60)
    np.testing.assert_allclose(0.2 * np.array([columns.min(), rows.min()]), np.nanmin(shape, axis=0), atol=0.4)


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_the_python_page(run):
    names = {}
    exec("".join(code_blocks("reference/python.md", "python")), names)
    assert names["scores"].log_likelihood.shape == names["percentiles"].shape == (20,)
    assert np.isfinite(names["completed"]).all()
    assert Path("check.png").exists()
    public = [*api.__all__, *(name for name in dir(api.Result) if not name.startswith("_"))]
    assert not [name for name in public if f"`{name}" not in (ROOT / "docs/reference/python.md").read_text()]


def test_links_in_the_docs_lead_somewhere():
    for page in ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md"):
        for link, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text()):
            target = page.parent / (link or page.name)
            assert target.exists(), (page, link)
            headings = re.findall("(?m)^#+ (.*)", target.read_text()) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (page, anchor)


def test_every_key_is_in_the_docs():
    text = (ROOT / "docs/reference/config.md").read_text() + (ROOT / "docs/reference/files.md").read_text()
    sections = [
        schema.Settings,
        schema.DataSpec,
        schema.ModelSpec,
        schema.LayerSpec,
        schema.TimeSpec,
        schema.SimulateSection,
        schema.BridgeSection,
    ]
    keys = {
        x.name.rstrip("_")
        for section in (
            *sections,
            schema.FitEMSection,
            schema.FitMomentsSection,
            schema.TestSection,
            schema.ClassifySection,
            schema.RegisterSection,
        )
        for x in fields(section)
    }
    assert {key for key in keys if f"`{key}`" not in text} == {"mixed_scales", "ragged", "needed"}  # Not keys
