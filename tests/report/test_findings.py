import numpy as np
from support import ring

from lddmm_cli import api


def test_the_summary_tells_a_bound_from_an_estimate_and_a_choice():
    affine = np.eye(2) + 0.03 * np.random.default_rng(0).normal(size=(20, 2, 2))
    fit = api.fit_em(ring(8) @ affine, {"fit_em": {"max_iterations": 4}})
    assert dict(fit.summary.rows)["observation_sd"].endswith("held at its floor")
    fit = api.fit_moments(ring(8) @ affine, {"fit_moments": {"estimate": "amplitudes"}})
    assert dict(fit.summary.rows)["observation_sd"].endswith("(auto)")
