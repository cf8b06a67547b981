"""Which landmarks of a dense shape carry a layer's fields. Fields much nearer together than their scale add nothing."""

import numpy as np

from ..core.model import Array

SPARSE = 80  # Landmarks: up to so many, each carries a field.
MOST_HOSTS = 128
_FEWEST_HOSTS = 8  # Even a very broad layer needs some, to vary from place to place.
_REACH = 0.85  # Of the scale: the farthest that a landmark may be from a host


def well_spread(shape: Array, reach: float) -> np.ndarray:
    """Landmarks in order, each taken when farthest from those before, until all are within `reach` or enough taken."""
    hosts: list[int] = []
    gaps = np.linalg.norm(shape - shape.mean(0), axis=1)
    while len(hosts) < _FEWEST_HOSTS or (gaps.max() > reach and len(hosts) < MOST_HOSTS):
        # Rounding settles ties in the same way, whatever the units and the pose.
        host = int(np.argmax(gaps > (1 - 1e-9) * gaps.max()))
        gaps = np.minimum(gaps if hosts else np.inf, np.linalg.norm(shape - shape[host], axis=1))
        hosts.append(host)
    return np.unique(hosts)


def hosts_for(template: Array, scale: float) -> np.ndarray | None:
    """Choose the hosts that a layer of this scale needs, or None for all. Over two thirds would save little."""
    if len(template) <= SPARSE:
        return None
    hosts = well_spread(template, _REACH * scale)
    return hosts if 3 * len(hosts) <= 2 * len(template) else None
