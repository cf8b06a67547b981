import numpy as np
import pytest

from benchmarks.validation import calibration


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit-em", "fit-moments"])
def test_intervals_cover(method, pool):
    covered = np.concatenate(list(calibration.coverage(method, 15, pool).values()), axis=1)
    # Intervals within a data set are correlated, so the error comes from the scatter between data sets.
    by_set = np.nanmean(covered, axis=1)
    assert np.isnan(covered).mean() < 0.1
    assert abs(by_set.mean() - 0.95) < 3 * max(by_set.std(ddof=1), 0.05) / np.sqrt(15)
