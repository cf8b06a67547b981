"""Choose the hosts of a layer on a dense shape, which are the landmarks that carry its fields.

Fields that lie much nearer together than their scale add nothing, so a few well-spread hosts will do. See "Dense
shapes" in docs/methods/inference.md.
"""

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Array, Indices

# On a shape with at most this many landmarks, every landmark carries a field. A round number, not tuned.
MOST_LANDMARKS_OF_SPARSE_SHAPE = 80

# The most hosts that a layer gets. A bound on the cost of a fit, not tuned.
MOST_HOSTS = 128

# The fewest hosts that a layer gets. A judgement: even a very broad layer needs some, to vary from place to place.
_FEWEST_HOSTS = 8

# The farthest that a landmark may be from a host, as a share of the layer's scale. tests/inference/test_hosts.py checks
# on a circle that this changes no correlation between landmarks by as much as 0.05.
_REACH_IN_SCALES = 0.85

# Distances that differ by less than this share count as equal. A bound on rounding error, not tuned.
_TIE_TOLERANCE = 1e-9


def sample_farthest_points(shape: Array) -> Iterator[tuple[int, float]]:
    """Pick landmarks of a shape `(N, d)` by farthest-point sampling, without end.

    The first is the farthest from the centroid, and each later one is the farthest from all those before.

    Yields
    ------
    index
        The landmark that is picked.
    covering_radius
        The greatest distance that is then left between any landmark and its nearest picked one.
    """
    index = _index_of_farthest(np.linalg.norm(shape - shape.mean(0), axis=1))
    distances = np.linalg.norm(shape - shape[index], axis=1)
    while True:
        yield index, distances.max()
        index = _index_of_farthest(distances)
        distances = np.minimum(distances, np.linalg.norm(shape - shape[index], axis=1))


def _index_of_farthest(distances: Array) -> int:
    """Return the first index whose distance is the greatest, but for rounding.

    Ties are thus settled in the same way, whatever the units and the pose.
    """
    is_farthest = distances > (1 - _TIE_TOLERANCE) * distances.max()
    return int(np.argmax(is_farthest))


def choose_spread_landmarks(shape: Array, reach: float, most: int = MOST_HOSTS) -> Indices:
    """Return the sorted indices of some landmarks of a shape `(N, d)`, such that all lie within `reach` of one of them.

    They are picked by farthest-point sampling. That goes on for at least eight picks, and otherwise stops after `most`,
    even if some landmarks are still out of reach.
    """
    hosts: list[int] = []
    for host, covering_radius in sample_farthest_points(shape):
        hosts.append(host)
        may_stop = covering_radius <= reach or len(hosts) >= most
        if may_stop and len(hosts) >= _FEWEST_HOSTS:
            break
    return np.unique(hosts)


def choose_hosts(template: Array, scale: float) -> Indices | None:
    """Return the landmarks of a template `(N, d)` that a layer of this scale needs as hosts, or None for all of them.

    All of them serve on a shape with few landmarks, and wherever over two thirds would be needed, which saves little.
    """
    if len(template) <= MOST_LANDMARKS_OF_SPARSE_SHAPE:
        return None

    hosts = choose_spread_landmarks(template, reach=_REACH_IN_SCALES * scale)
    if 3 * len(hosts) > 2 * len(template):
        return None
    return hosts
