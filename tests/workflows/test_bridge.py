import numpy as np
import pytest
from support import read, small_study

from lddmm_cli.api import load_model, read_landmarks
from lddmm_cli.inference.starting import shoot


@pytest.mark.slow
def test_a_bridge_from_one_shape_to_another(run):
    model = {"observation_sd": 0, "momentum": "match", "noise": {"scale": 0.7, "amplitudes": 0.1}}
    run("bridge", small_study(model=model, bridge={"source": "s3", "target": 5}))
    shapes = read_landmarks("shapes.csv").shapes
    paths = read("c.bridge.h5", "paths")
    assert read("c.bridge.h5", "data/names") == ["s5"]
    np.testing.assert_array_equal(paths[0, :, [0, -1]], np.repeat(shapes[[2, 4], None], 4, axis=1))
    np.testing.assert_allclose(shoot(load_model("c.bridge.h5")), shapes[4], atol=1e-4)
    assert "rank" in run("bridge", "c.yaml", "--set", "model.noise.type=eulerian", status=2).stderr
