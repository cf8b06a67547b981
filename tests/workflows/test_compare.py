import json

import numpy as np
import pytest
from support import read, small_study, write_shapes

from lddmm_cli.api import read_landmarks


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_held_out_scores_and_their_comparison(run):
    assert "PPCA baseline" in run("fit-em", small_study(80, fit_em={"holdout": 0.25}), "--verbose", "-o", "a.h5").stdout
    run("fit-em", "c.yaml", "--set", "model.noise.scale=0.1", "-o", "b.h5")
    held = read("a.h5", "data/held_out")
    gaps = (read("a.h5", "log_likelihood") - read("b.h5", "log_likelihood"))[held]
    facts = json.loads(run("compare", "a.h5", "b.h5", "--json").stdout)
    assert facts["shapes"] == 20
    assert facts["difference"] == pytest.approx(gaps.mean())
    assert gaps.mean() > 0
    assert facts["standard_error"] == pytest.approx(gaps.std(ddof=1) / np.sqrt(20))

    shapes = read_landmarks("shapes.csv").shapes
    shapes[held] = shapes[held][:, ::-1]
    write_shapes("other.csv", shapes)
    few_bridges = "--set", "fit_em.score_bridges=4"
    brief = "--set", "fit_em.max_iterations=1", *few_bridges
    for overrides, message in [
        (["data.align=rigid", *brief], "different frames"),
        (["seed=1", *brief], "held out different"),
        (["data.exclude=s2", *brief], "different data"),
        (["data.path=other.csv", *few_bridges], "different data"),
    ]:
        run("fit-em", "c.yaml", "--set", *overrides, "-o", "b.h5")
        assert message in run("compare", "a.h5", "b.h5", status=2).stderr
    # The last fit had other held-out shapes, and nothing else.
    np.testing.assert_array_equal(*(read(x, "model/noise/0/amplitudes") for x in ("a.h5", "b.h5")))
