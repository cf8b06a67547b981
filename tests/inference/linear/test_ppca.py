import numpy as np
from scipy import stats

from lddmm_cli.inference.linear.ppca import ppca_scores


def test_ppca_finds_the_rank_and_the_density():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(20, 3))
    law = stats.multivariate_normal(np.zeros(20), loadings @ loadings.T + 0.01 * np.eye(20))
    training, fresh = law.rvs(3000, rng), law.rvs(500, rng)
    scores, rank = ppca_scores(training.reshape(-1, 10, 2), fresh.reshape(-1, 10, 2))
    gap = scores - law.logpdf(fresh)
    # Estimating 78 parameters from 3000 shapes costs about 78 / 6000 nats a shape.
    assert rank == 3 and abs(gap.mean() + 78 / 6000) < 4 * gap.std() / np.sqrt(500) + 0.01
