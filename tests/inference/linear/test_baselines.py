import numpy as np
import pytest
from scipy import stats
from support import anatomy, ring, unposed, with_parts

from lddmm_cli.core.integrator import Integrator
from lddmm_cli.inference.linear.baselines import Baselines, linearised_log_likelihoods
from lddmm_cli.inference.linear.linearised import linearise_model

pytestmark = pytest.mark.slow


def test_ppca_finds_the_rank_and_the_density():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(20, 3))
    law = stats.multivariate_normal(np.zeros(20), loadings @ loadings.T + 0.01 * np.eye(20))
    training = law.rvs(3000, rng)
    fresh = law.rvs(500, rng)
    scores, rank = Baselines(training.reshape(-1, 10, 2)).score_ppca(fresh.reshape(-1, 10, 2))
    gap = scores - law.logpdf(fresh)
    # Estimating 78 parameters from 3000 shapes costs about 78 / 6000 nats a shape.
    assert rank == 3
    assert abs(gap.mean() + 78 / 6000) < 4 * gap.std() / np.sqrt(500) + 0.01


def test_the_blend_nears_the_true_law_in_the_space_that_is_seen(pool):
    model = with_parts(anatomy(6), "rigid")
    C = linearise_model(Integrator(model)).covariance.to_array()
    basis = unposed(ring(6), "rigid")
    rows = stats.multivariate_t(ring(6).ravel(), C, 8).rvs(2500, np.random.default_rng(0))
    true = stats.multivariate_t(shape=basis.T @ C @ basis, df=8).logpdf((rows[2000:] - ring(6).ravel()) @ basis)
    shapes = rows.reshape(-1, 6, 2)
    np.testing.assert_allclose(linearised_log_likelihoods(model, shapes[2000:], ring(6)), true, atol=1e-4)
    gap = Baselines(shapes[:2000], model.pose, pool=pool).score_blend(shapes[2000:]) - true
    # Estimating 54 parameters from 2000 shapes costs about 54 / 4000 nats a shape.
    assert abs(gap.mean() + 54 / 4000) < 4 * gap.std() / np.sqrt(500) + 0.01


def test_threads_tune_the_rivals_as_one_does(pool):
    shapes = ring(4) + np.random.default_rng(0).normal(size=(20, 4, 2)) * [0.1, 0.02]
    alone = Baselines(shapes)
    threaded = Baselines(shapes, pool=pool)
    np.testing.assert_array_equal(threaded.score_blend(shapes), alone.score_blend(shapes))
    np.testing.assert_equal(threaded.score_ppca(shapes), alone.score_ppca(shapes))


def test_no_rival_is_narrower_than_the_floor():
    shapes = ring(6) + np.random.default_rng(0).normal(size=(60, 1, 1)) * ring(6)[::-1]
    free = Baselines(shapes[:40])
    floored = Baselines(shapes[:40], floor=0.1)
    # No law that is as wide as the floor has a higher density than the one with the heaviest tails, at its centre.
    peak = stats.multivariate_t(shape=0.1**2 * np.eye(12), df=2.5).logpdf(np.zeros(12))
    assert floored.score_ppca(shapes[40:])[0].max() < peak < free.score_ppca(shapes[40:])[0].mean()
    assert floored.score_blend(shapes[40:]).max() < peak < free.score_blend(shapes[40:]).mean()
