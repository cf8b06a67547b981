import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import anatomy

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.cross_validation.folds import FoldModel
from lddmm_cli.inference.diagnostics.measures import compute_measures
from lddmm_cli.inference.linear.distribution import ShapeDistribution
from lddmm_cli.stats.sample import Sample


@pytest.mark.slow
def test_the_measures_are_those_of_plain_reconstructions_and_draws():
    model = anatomy()
    k = 3
    sample = Sample.from_shapes(simulate(model, 30, 10))
    rng = np.random.default_rng(0)
    y = sample.shapes.reshape(30, -1)
    folds = [FoldModel(model, np.arange(30) % 3 == i, sample.effects) for i in range(3)]
    found = compute_measures(model, sample, folds, 0)
    own = ShapeDistribution(model).covariance.to_array()
    for row, covariance in enumerate([lambda rows: own, lambda rows: np.cov(rows.T)]):
        misses = []
        for fold in folds:
            axes = np.linalg.eigh(covariance(y[~fold.rows]))[1][:, -k:]
            gaps = y[fold.rows] - y[~fold.rows].mean(0)
            misses += list(np.linalg.norm(gaps - gaps @ axes @ axes.T, axis=1) / np.sqrt(10))
        values, axes = np.linalg.eigh(covariance(y))
        factors = 1 if row else np.sqrt(6 / rng.chisquare(8, (20_000, 1)))
        drawn = y.mean(0) + factors * rng.normal(size=(20_000, k)) * np.sqrt(values[-k:]) @ axes[:, -k:].T
        nearest = cdist(drawn, y).min(1) / np.sqrt(10)
        assert found.compactness[row, k - 1] == pytest.approx(values[-k:].sum() / values.sum())
        assert found.generalisation[row, k - 1] == pytest.approx(np.mean(misses))
        assert found.specificity[row, k - 1] == pytest.approx(nearest.mean(), abs=4 * nearest.std() / np.sqrt(1000))
