"""How shapes and their bridges are cut into pieces of work, and the random numbers of each."""

from collections.abc import Sequence

import numpy as np

from ...core.integrator import Integrator, padded
from ...core.model import Array
from ...core.parallel import chunks

_CHUNK_NUMBERS = 2**19  # In one of a chunk's larger arrays.


def batch_size(integrator: Integrator, steps: int, bridges: int) -> int:
    """How many of a shape's bridges to draw at a time."""
    largest = 4 * _CHUNK_NUMBERS // (steps * max(integrator.D, integrator.m))
    return padded(int(np.clip(largest, 1, min(bridges, 1024))))


def shape_chunks(integrator: Integrator, y: Array, steps: int, bridges: int) -> list[tuple[range, Array]]:
    """Shapes y `(shapes, n)` with their indices, in groups small enough to stay in cache."""
    numbers = steps * max(integrator.D, integrator.m) * (integrator.D + bridges)
    size = int(np.clip(_CHUNK_NUMBERS // numbers, 1, 64))
    return [(part, y[part.start : part.stop]) for part in chunks(len(y), size)]


def innovations(
    rngs: Sequence[np.random.Generator], integrator: Integrator, dt: Array, bridges: int
) -> tuple[Array, Array]:
    """Increments Z `(K, shapes, m, bridges)` and standard errors `(shapes, n, bridges)`, a stream to a shape."""
    Z = np.concatenate([integrator.increments(rng, dt, 1, bridges) for rng in rngs], axis=1)
    return Z, np.stack([rng.standard_normal((integrator.n, bridges)) for rng in rngs])
