"""The short summary fits a screen and hides no failure, and no summary hides a poorly determined value."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.quiver import Quiver
from support import DATA, RECIPE, anatomy, read

from lddmm_cli import api
from lddmm_cli.io.results.file import open_result
from lddmm_cli.report.findings import summarise

MOST_LINES = 24  # With the blank lines, and the last, which names the file


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("brief") / "fit.h5"
    shapes = api.simulate(anatomy(), 40, 20)
    api.fit_linear(shapes, RECIPE | {"fit_linear": {"holdout": 0.2, "pilot": False}}).save(path)
    return path


def words(result):
    return " ".join(result.stdout.split())


def short_summary(path):
    with open_result(path) as result:
        return str(summarise(result, verbose=False))


def test_a_command_prints_about_twenty_lines_and_says_where_the_rest_is(fit, run):
    commands = {
        "bridged.h5": ["bridge", fit],
        "drawn.h5": ["simulate", fit, "--samples", 10],
        "refitted.h5": ["fit-linear", fit, "--holdout", 0.2, "--effects", "log_size"],
    }
    for output, command in commands.items():
        lines = run(*command, "-o", output).stdout.splitlines()
        assert len(lines) <= MOST_LINES
        assert lines[-3] == f"For the rest, add --verbose or run: slddmm info {output}"
        assert any(re.match(r" +modes +\d+% ", line) for line in lines)


def test_info_prints_all_that_verbose_does(fit, run):
    verbose = run("bridge", fit, "--verbose", "-o", "a.h5")
    assert "The computation" in verbose.stdout
    assert words(verbose).removesuffix("wrote a.h5") in words(run("info", "a.h5"))
    assert "The computation" not in run("bridge", fit, "-o", "a.h5").stdout


def test_the_short_summary_shows_every_failure_and_loss(tmp_path):
    path = shutil.copy(DATA / "format1/fit-em.h5", tmp_path)
    with h5py.File(path, "r+") as stored:
        stored.attrs["converged"] = False
        for rival in "blend", "linearised":
            stored[f"{rival}/log_likelihood"] = stored["log_likelihood"][:] + 3
    text = short_summary(path)
    assert re.search(r"failed +convergence", text)
    assert "LOSES to the best linear rival" in text
    assert "LOSES to its own linearisation" in text


def test_the_range_of_the_amplitudes_has_the_poorly_determined_ones_in_it_and_they_are_counted(fit, run):
    shutil.copy(fit, "a.h5")
    with h5py.File("a.h5", "r+") as stored:
        stored["standard_error/noise/2/amplitudes"][...] = np.inf
        stored["standard_error/noise/2/amplitudes"][3] = 0.001
    sizes = np.linalg.eigvalsh(read("a.h5", "model/noise/2/amplitudes"))
    assert f"amplitudes {sizes.min():.3g} to {sizes.max():.3g} (18 of 20 poorly determined)" in short_summary("a.h5")
    assert "18 of 20 in noise 2" in words(run("info", "a.h5"))


def test_values_with_no_error_bar_are_still_shown_everywhere(fit, run):
    shutil.copy(fit, "a.h5")
    with h5py.File("a.h5", "r+") as stored:
        names = []
        stored["standard_error"].visit(names.append)
        for errors in map(stored["standard_error"].get, names):
            if isinstance(errors, h5py.Dataset):
                errors[...] = np.inf
    result = api.open_result("a.h5")
    scale = result.model.layers[0].scale
    for text in short_summary("a.h5"), words(run("info", "a.h5")):
        assert f"scale {scale:.4g} (poorly determined)" in text
        assert f"digitising error: {result.model.observation_sd:.3g} (poorly determined)" in text
        assert "+- inf" not in text
    figure = result.plot("errors")
    assert f"{scale:.3g} (poorly determined)" in [text.get_text() for ax in figure.axes for text in ax.texts]
    run("report", "a.h5")
    assert f"scale {scale:.3g}, poorly determined" in Path("a.html").read_text()


def test_the_figure_of_a_model_with_modes_draws_them_and_gives_their_share(fit):
    result = api.open_result(fit)
    share = dict(result.summary.rows)["variance"].split()[0]
    figure = result.plot("model")
    assert figure.subfigs[0].get_suptitle().endswith(f"{share} in the modes")
    strongest = next(x for x in figure.axes[0].collections if isinstance(x, Quiver))
    arrows = np.column_stack([strongest.U, strongest.V])
    leading = read(fit, "check/data/modes")[0]
    assert abs(np.vdot(arrows, leading)) > 0.95 * np.linalg.norm(arrows) * np.linalg.norm(leading)
