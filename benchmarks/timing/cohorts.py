"""Time the fits on real anatomy, as a user runs them. It needs SLDDMM_DATA.

Arguments choose among `linear` and `test`.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.helpers.dense_shapes import ellipsoids
from benchmarks.helpers.real_data import data_folder
from benchmarks.helpers.running import timed
from benchmarks.helpers.script import chosen_names
from benchmarks.validation.series import drawn, truth
from lddmm_cli import api


def show(name, *runs):
    print(f"{name:44}", *(f"{seconds:7.1f} s {megabytes:5.0f} MB" for seconds, megabytes in runs), flush=True)


def show_fit(name, *runs):
    show(name, *runs)
    if not api.open_result("fit.h5").attrs["converged"]:
        print("  NOT converged")


def linear(name, data, *options):
    show_fit(name, timed("fit-linear", data, *options, "-o", "fit.h5"), timed("bridge", "fit.h5", "-o", "scores.h5"))


def dense_hippocampi(folder, count, points):
    """Shapes from the model of the real ones, at points that are spread over their faces, with a little error."""
    fit = api.fit_linear(None, api.recipe(folder / "more/hippocampi.csv") | {"fit_linear": {"pilot": False}})
    faces = np.loadtxt(folder / "more/hippocampi.faces.csv", int, delimiter=",", skiprows=1) - 1
    rng = np.random.default_rng(0)
    corners = faces[np.arange(points) * len(faces) // points]
    shares = rng.dirichlet([3, 3, 3], points)
    return np.einsum("ik,sika->sia", shares, api.simulate(fit, count)[:, corners]) + rng.normal(
        0, 0.1, (count, points, 3)
    )


def linear_fits(folder):
    print(f"{'':44} {'fit-linear':>18} {'bridge on it':>18}")
    for table in sorted(
        x for x in folder.glob("*/*.csv") if x.parent.name in ("sets", "more") and len(x.suffixes) == 1
    ):
        linear("{}, {} x {} in {}-D".format(table.stem, *api.read_landmarks(table).shapes.shape), table)
    linear("turtle_skulls, by similarity", folder / "more/turtle_skulls.csv", "--align", "similarity")
    for points in 500, 1000, 2000:
        np.save("dense.npy", dense_hippocampi(folder, 260, points))
        linear(f"260 hippocampi of {points} points", "dense.npy")
    linear("rats, as series", folder / "sets/rats.csv", "--covariates", folder / "sets/rats.meta.csv", "--time", "age")
    _, shapes, table = drawn(truth("wander", rng := np.random.default_rng(0), 50), 60, rng)
    np.save("series.npy", shapes)
    rows = (f"{i + 1},s{who},{age}\n" for i, (who, age) in enumerate(zip(*table.values(), strict=True)))
    Path("visits.csv").write_text("shape,subject,age\n" + "".join(rows))
    linear("60 subjects, 4 visits, 50 landmarks", "series.npy", "--covariates", "visits.csv", "--time", "age")
    show(
        "test on the hippocampi",
        timed("test", folder / "more/hippocampi.csv", "--covariates", folder / "more/hippocampi.meta.csv"),
    )


def tests(folder):
    rng = np.random.default_rng(0)
    np.save("ellipsoids.npy", ellipsoids(430, 55))
    rows = (
        f"{i + 1},{rng.choice(list('fm'))},{rng.uniform(20, 70):.1f},{rng.choice(list('abc'))}\n" for i in range(430)
    )
    Path("t.csv").write_text("shape,sex,age,site\n" + "".join(rows))
    study = "ellipsoids.npy", "--covariates", "t.csv", "--align", "similarity", "--effects", "sex + age + site"
    show("test with three terms, 430 x 55 in 3-D", timed("test", *study))


if __name__ == "__main__":
    parts = {"linear": linear_fits, "test": tests}
    names = chosen_names(__doc__, parts)
    folder = data_folder()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in "apes", "brains":  # These fill the compile cache.
            timed("fit-linear", folder / f"sets/{name}.csv")
        for name in names:
            parts[name](folder)
