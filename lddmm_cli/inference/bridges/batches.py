"""Decide how shapes and their bridges are cut into pieces of work, and the random numbers of each."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from ...core.arrays import Array
from ...core.integrator import Integrator, padded
from ...core.parallel import chunks
from ...core.route import Route
from ..linear.frozen import is_low_rank

# In a chunk's larger arrays. With fewer, threads spend their time in handing the interpreter to each other.
_CHUNK_NUMBERS = 2**20
_FEWEST_CHUNKS = 6
_FAR = 8  # Standard deviations: beyond them, the normal distribution function rounds to 1.


def batches(route: Route, shapes: list[int], bridges: int) -> list[tuple[list[int], int]]:
    """Plan which shapes are drawn together, and how many bridges to each, until all have had their number."""
    lanes = padded(_CHUNK_NUMBERS // (len(route.dt) * max(route.integrator.D, route.m, route.size)) or 1)
    groups = chunks(len(shapes), max(lanes // padded(bridges), 1))
    return [(shapes[x.start : x.stop], len(part)) for x in groups for part in chunks(bridges, min(lanes, 1024))]


def chunk_size(integrator: Integrator, shapes: int, steps: int, bridges: int, own: bool) -> int:
    """Return how many shapes to work on together, with or without a linearisation of their `own` for each step."""
    n = integrator.n
    rows = max(integrator.D, integrator.m)
    numbers = steps * (rows * bridges + (rows * integrator.D // 2 if own else n * n // steps))
    most = 1 if is_low_rank(integrator.model, integrator.moving) else min(-(-shapes // _FEWEST_CHUNKS), 128)
    return int(np.clip(_CHUNK_NUMBERS // numbers, 1, most))


def innovations(rngs: Sequence[np.random.Generator], route: Route, bridges: int) -> Array:
    """Return standard normal `(shapes, rows, bridges)`, from a stream for each shape."""
    result = np.empty((len(rngs), route.innovations, bridges))
    for rng, part in zip(rngs, result, strict=True):
        route.integrator.draw(rng, part)
    return result


def unpacked(innovations: Array, route: Route, factor: Array) -> tuple[list[Array], Array]:
    """Return the increments Z and the error e, both with the factor on their variance."""
    m = route.m
    dt = route.dt
    root = np.sqrt(factor[:, None]) if np.isfinite(route.integrator.model.tails) else 1.0
    Z = [innovations[:, k * m : (k + 1) * m] * (root * np.sqrt(step)) for k, step in enumerate(dt)]
    return Z, innovations[:, len(dt) * m : -1] * root


def chi_square(degrees: Array | float, normal: Array) -> Array:
    """Return the variates that have the same ranks as the `normal` ones."""
    return 2 * gammaincinv(degrees / 2, ndtr(np.clip(normal, -_FAR, _FAR)))


def normal_score(degrees: Array | float, variate: Array) -> Array:
    """Return the inverse of `chi_square`."""
    return np.clip(ndtri(gammainc(degrees / 2, variate / 2)), -_FAR, _FAR)
