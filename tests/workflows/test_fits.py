import numpy as np
import pytest
from support import pentagon, read, write_config, write_shapes

from lddmm_cli.api import load_model, simulate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]


@pytest.mark.parametrize("command", ["fit-em", "fit-moments"])
def test_other_units_and_another_origin_give_the_same_fit(command, run):
    shapes = simulate(pentagon(), 60, 20)
    write_config(data={"path": "shapes.csv"})
    for name, moved in ("a.h5", shapes), ("b.h5", 250 * shapes + [1e4, -3e3]):
        write_shapes("shapes.csv", moved)
        run(command, "c.yaml", "-o", name)
    a = load_model("a.h5")
    b = load_model("b.h5")
    np.testing.assert_allclose((b.template - [1e4, -3e3]) / 250, a.template, atol=1e-5)
    for pair in zip(*([x.layers[0].amplitudes, x.layers[0].scale, x.observation_sd] for x in (a, b)), strict=True):
        np.testing.assert_allclose(pair[1], 250 * pair[0], rtol=1e-4)
    if command == "fit-em":
        np.testing.assert_allclose(
            read("b.h5", "log_likelihood"), read("a.h5", "log_likelihood") - 10 * np.log(250), atol=1e-4
        )


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("d", "noise"),
    [
        (2, {"type": "eulerian", "kernel": "bspline", "centres": {"every": 1}}),
        (3, {"kernel": "bspline-squared", "oriented": True}),
        (2, [{"scale": [0.4, 0.5, 0.6, 0.7]}, {"type": "eulerian", "centres": {"grid": [2, 1]}}]),
    ],
)
def test_every_method_takes_every_kind_of_model(d, noise, moving, run):
    rng = np.random.default_rng(0)
    model = {"template": rng.normal(size=(4, d)).tolist(), "noise": noise, "observation_sd": 0.03}
    model["momentum"] = (0.2 * moving * rng.normal(size=(4, d))).tolist()
    few = {"max_iterations": 12, "estimate": ["amplitudes", "scale"] + ["momentum"] * moving}
    data = {"path": "c.simulate.h5"}
    write_config(model=model, data=data, simulate={"samples": 40}, fit_em=few, fit_moments={**few, "starts": 2})
    run("simulate", "c.yaml")
    run("bridge", "c.yaml", "--set", "model={from: c.simulate.h5}", "-o", "truth.h5")
    run("fit-moments", "c.yaml")
    run("fit-em", "c.yaml", "--set", "model={from: c.fit-moments.h5}")
    run(
        "bridge",
        "c.yaml",
        "--set",
        "model={from: c.fit-em.h5}",
        "--set",
        "bridge={scheme: gradient-flow, bridges: 32, min_ess: 0}",
    )
    # A maximum likelihood fit beats the truth on its own data, by about half the number of parameters.
    assert 0 < read("c.fit-em.h5", "log_likelihood").sum() - read("truth.h5", "log_likelihood").sum() < 50
    assert read("c.bridge.h5", "paths").shape == (40, 4, 21, 4, d)
    assert read("c.fit-moments.h5", "predicted/landmark_covariance").shape == (4, d, d)


@pytest.mark.parametrize("command", ["fit-em", "fit-moments"])
def test_coincident_landmarks_do_not_break_a_fit(command, run):
    write_shapes("shapes.csv", simulate(pentagon(), 60, 20)[:, [0, 1, 1, 2, 3, 4]])
    run(command, write_config(data={"path": "shapes.csv", "align": "rigid"}))
    assert 0.5 < np.median(read(f"c.{command}.h5", "check/variance_ratio")) < 2
