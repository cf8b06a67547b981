"""Find which specimens stand out from their cohort."""

import numpy as np

from ...core.arrays import Array, Mask

_DEVIATIONS = 3.5  # Robust ones (Iglewicz and Hoaglin 1993)
_LEAST_SPREAD = 0.12  # Of a logarithm, so that a uniform cohort flags nothing under 1.5 times its median


def unusually_large(values: Array, cohort: Array | None = None) -> Mask:
    """Flag positive values whose logarithms lie far above their median, or above that of another `cohort`."""
    logs, others = (np.log(np.maximum(x, 1e-12)) for x in (values, values if cohort is None else cohort))
    spread = 1.4826 * float(np.median(np.abs(others - np.median(others))))
    # The spread of a few values is often far too small. This keeps false alarms near 1% for a normal sample.
    deviations = _DEVIATIONS * (1 + (4 / len(others)) ** 2)
    return logs - np.median(others) > deviations * max(spread, _LEAST_SPREAD)
