"""Find the specimens that stand out from their cohort in some positive measure, such as the cost of their match."""

import numpy as np

from ...core.arrays import Array, Mask

# An outlier lies so many robust standard deviations above the median (Iglewicz and Hoaglin, 1993).
_OUTLIER_DEVIATIONS = 3.5
# A Gaussian's standard deviation, over its median absolute deviation.
_SD_PER_MEDIAN_DEVIATION = 1.4826
# The least standard deviation of the logarithms. With it, a uniform cohort flags nothing under 1.5 times its median.
_LEAST_LOG_SD = 0.12


def is_unusually_large(values: Array, cohort: Array | None = None) -> Mask:
    """Flag those positive `values` that are outliers above their own median, or above that of another `cohort`.

    This is the modified z-score of Iglewicz and Hoaglin (1993), on logarithms. For a cohort of n, a value is flagged if

        log(value) - median > 3.5 (1 + (4 / n)^2) sd,

    where the median and the robust standard deviation sd, which has a floor, are those of the cohort's logarithms.
    """
    logs = _safe_log(values)
    cohort_logs = logs if cohort is None else _safe_log(cohort)

    median = np.median(cohort_logs)
    median_deviation = float(np.median(np.abs(cohort_logs - median)))
    sd = max(_SD_PER_MEDIAN_DEVIATION * median_deviation, _LEAST_LOG_SD)

    # The spread of a few values is often far too small. This keeps false alarms near 1% for a normal sample.
    small_sample_factor = 1 + (4 / len(cohort_logs)) ** 2
    return logs - median > _OUTLIER_DEVIATIONS * small_sample_factor * sd


def _safe_log(values: Array) -> Array:
    """Return the logarithms, with a finite one for zero."""
    return np.log(np.maximum(values, 1e-12))
