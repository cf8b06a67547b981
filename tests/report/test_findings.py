from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import DATA, pentagon, ring

from lddmm_cli import api


@pytest.mark.slow
def test_the_summary_tells_a_bound_from_an_estimate_and_a_choice():
    affine = np.eye(2) + 0.03 * np.random.default_rng(0).normal(size=(20, 2, 2))
    fit = api.fit_em(ring(8) @ affine, {"fit_em": {"max_iterations": 4}})
    assert dict(fit.summary.rows)["observation_sd"].endswith("held at its floor")
    fit = api.fit_moments(ring(8) @ affine, {"fit_moments": {"estimate": "amplitudes"}})
    assert dict(fit.summary.rows)["observation_sd"].endswith("(auto)")


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "verdict"), [(0.1, "gains nothing over"), (2.2, "beats")])
@pytest.mark.usefixtures("thorough", "one_start", "rough_errors")
def test_the_verdict_says_whether_nonlinearity_gains(strength, verdict):
    layer = replace(pentagon().layers[0], amplitudes=strength * pentagon().layers[0].amplitudes)
    shapes = api.simulate(replace(pentagon(0.025 * strength), layers=(layer,)), 300, 40)
    rows = dict(api.fit_em(shapes, {"fit_em": {"holdout": 0.5}}).summary.rows)
    assert rows[""] == f"the nonlinear fit {verdict} its own linearisation"
    assert all("the model gains" in rows[x] for x in ("blend baseline", "PPCA baseline", "linearised"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, "yes"),
        ({"converged": False}, "NOT YET"),
        ({"warnings": ["a warning"]}, "with care: the run gave 1 warning"),
        ({"gain": -3}, "with care: a linear model"),
    ],
)
def test_trust_follows_convergence_warnings_and_the_rival(change, words, tmp_path):
    (file := tmp_path / "a.h5").write_bytes((DATA / "format1/fit-em.h5").read_bytes())
    with h5py.File(file, "r+") as stored:
        stored.attrs["converged"] = change.get("converged", True)
        del stored["warnings"]
        stored.create_dataset("warnings", data=change.get("warnings", []), dtype=h5py.string_dtype())
        for rival in "blend", "linearised":
            stored[f"{rival}/log_likelihood"] = stored["log_likelihood"][:] - change.get("gain", 3)
    assert dict(api.open_result(file).summary.rows)["trust"].startswith(words)
