import numpy as np
import pytest
from support import pentagon, read, ring, small_study

from lddmm_cli import api
from lddmm_cli.core.simulation import simulate


@pytest.mark.parametrize(
    ("command", "override", "warning"),
    [
        ("bridge", "bridge={scheme: gradient-flow, gain: 1e-3, max_bridges: 256}", "collapsed"),
        ("fit-em", "fit_em.max_iterations=2", "did not converge"),
        ("fit-em", "fit_em={estimate: [template, momentum], max_iterations: 2}", "cannot both be told"),
        ("fit-em", "fit_em.estimate=[template] model.noise.amplitudes=0.5 model.noise.scale=3", "far from the data"),
        (
            "fit-moments",
            "fit_moments.estimate=[template] model.noise.amplitudes=1.5 model.noise.scale=0.8",
            "part ways",
        ),
        ("simulate", "simulate.steps=1 model.momentum=[[-2,0],[0,0],[2,0],[0,0],[0,0]]", "too coarse"),
    ],
)
def test_a_run_that_cannot_be_trusted_says_so(command, override, warning, run):
    settings = [x for part in override.replace(" model", "\nmodel").split("\n") for x in ("--set", part)]
    assert warning in run(command, small_study(12), "--quiet", *settings).stderr
    assert any(warning in text for text in read(f"c.{command}.h5", "warnings"))


@pytest.mark.parametrize("command", ["fit-em", "fit-moments"])
@pytest.mark.parametrize(("count", "warning"), [(3, "were not learned"), (12, "percentiles beyond 92")])
def test_a_fit_on_too_few_shapes_says_what_cannot_be_trusted(command, count, warning, run):
    small_study(count)
    run("init", "shapes.csv")
    said = run(command, "shapes.yaml").stderr
    assert f"{count} shapes are too few" in said and warning in said


def test_shapes_in_a_subspace_are_noticed_and_others_are_not():
    rng, once = np.random.default_rng(0), {"fit_em": {"max_iterations": 1}, "data": {"align": "translation"}}
    shapes = ring(8) + 0.02 * np.tensordot(rng.normal(size=(30, 4)), rng.normal(size=(4, 8, 2)), 1)
    assert "only 4 of their 14 directions" in api.fit_em(shapes, once).warnings[0]
    assert "directions" not in str(api.fit_em(shapes + 0.005 * rng.normal(size=shapes.shape), once).warnings)


def test_shapes_in_other_units_are_told_so():
    shapes = simulate(pentagon(), 30, 20)
    fit, few = api.fit_em(shapes, {"data": {"align": "rigid"}}), {"bridge": {"max_bridges": 256}}
    shapes[0, 1] = np.nan
    assert "units" not in str(api.bridge(fit, 1.1 * shapes, few).warnings)
    for factor, hint in (10, "larger than the model's. Are they in other units, such as cm and mm"), (1e-3, "microns"):
        said = " ".join(api.bridge(fit, factor * shapes, few).warnings)
        assert hint in said and "observation_sd" not in said
