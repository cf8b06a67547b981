import pytest
from support import read, small_study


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
