"""Find the specimens that stand out from their cohort in some positive measure, such as the cost of their match."""

import numpy as np

from ...core.arrays import Array, Mask

# An outlier lies so many robust standard deviations above the median (Iglewicz and Hoaglin, 1993).
_OUTLIER_DEVIATIONS = 3.5
# A Gaussian's standard deviation, over its median absolute deviation.
_SD_PER_MEDIAN_DEVIATION = 1.4826
# The least standard deviation of the logarithms. With it, a uniform cohort flags nothing under 1.5 times its median.
_LEAST_LOG_SD = 0.12


def is_unusually_large(values: Array) -> Mask:
    """Flag those positive `values` that are outliers above their median."""
    return values > outlier_limit(values)


def outlier_limit(values: Array) -> float:
    """Return the limit above which a value is an outlier, beside a cohort of positive `values`.

    This is the modified z-score of Iglewicz and Hoaglin (1993), on logarithms. For a cohort of n, the limit has

        log(limit) = median + 3.5 (1 + (4 / n)^2) sd,

    where the median and the robust standard deviation sd, which has a floor, are those of the cohort's logarithms.
    """
    logs = np.log(np.maximum(values, 1e-12))
    median = np.median(logs)
    median_deviation = float(np.median(np.abs(logs - median)))
    sd = max(_SD_PER_MEDIAN_DEVIATION * median_deviation, _LEAST_LOG_SD)

    # The spread of a few values is often far too small. This keeps false alarms near 1% for a normal sample.
    small_sample_factor = 1 + (4 / len(logs)) ** 2
    return float(np.exp(median + _OUTLIER_DEVIATIONS * small_sample_factor * sd))
