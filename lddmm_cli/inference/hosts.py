"""Find which landmarks of a dense shape carry a layer's fields.

Fields much nearer together than their scale add nothing.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ..core.arrays import Array

SPARSE = 80  # Landmarks: up to so many, each carries a field.
MOST_HOSTS = 128
_FEWEST_HOSTS = 8  # Even a very broad layer needs some, to vary from place to place.
_REACH = 0.85  # Of the scale: the farthest that a landmark may be from a host


def farthest_first(shape: Array) -> Iterator[tuple[int, float]]:
    """Yield the landmark that is farthest from those before, and how far the farthest then is."""
    gaps = np.linalg.norm(shape - shape.mean(0), axis=1)
    for taken in count():
        # Rounding settles ties in the same way, whatever the units and the pose.
        host = int(np.argmax(gaps > (1 - 1e-9) * gaps.max()))
        gaps = np.minimum(gaps if taken else np.inf, np.linalg.norm(shape - shape[host], axis=1))
        yield host, gaps.max()


def well_spread(shape: Array, reach: float, most: int = MOST_HOSTS) -> np.ndarray:
    """Take landmarks, the farthest first, until all are within `reach` of one or the `most` are taken."""
    hosts: list[int] = []
    for host, gap in farthest_first(shape):
        hosts.append(host)
        if len(hosts) >= _FEWEST_HOSTS and (gap <= reach or len(hosts) >= most):
            break
    return np.unique(hosts)


def hosts_for(template: Array, scale: float) -> np.ndarray | None:
    """Choose the hosts that a layer of this scale needs, or None for all. Over two thirds would save little."""
    if len(template) <= SPARSE:
        return None
    hosts = well_spread(template, _REACH * scale)
    return hosts if 3 * len(hosts) <= 2 * len(template) else None
