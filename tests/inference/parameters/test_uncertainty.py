import importlib.util

import numpy as np
import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit-em", "fit-moments"])
def test_intervals_cover(method, pool):
    spec = importlib.util.spec_from_file_location("calibration", ROOT / "benchmarks/calibration.py")
    study = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(study)
    covered = np.concatenate(list(study.coverage(method, 15, pool).values()), axis=1)
    # Intervals within a data set are correlated, so the error comes from the scatter between data sets.
    by_set = np.nanmean(covered, axis=1)
    assert np.isnan(covered).mean() < 0.1
    assert abs(by_set.mean() - 0.95) < 3 * max(by_set.std(ddof=1), 0.05) / np.sqrt(15)
