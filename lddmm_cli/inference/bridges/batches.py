"""Decide how shapes and their bridges are cut into pieces of work.

A *chunk* is a few shapes that one worker takes. Within a chunk, a *batch* is the bridges that are drawn at one time.
"""

import math

import numpy as np

from ...core.integrator import Integrator, round_up_to_lanes
from ...core.parallel import split_into_chunks
from ...core.route import Route
from ..linear.frozen import is_low_rank

# These sizes are round numbers, not tuned.

# How many numbers the larger arrays of a piece of work should hold, which is 8 MB. With fewer, threads spend their
# time in handing the interpreter to each other.
_TARGET_ARRAY_SIZE = 2**20
# Even a small cohort is cut into about this many chunks, so that several workers can share it.
_MIN_CHUNKS = 6
# The most shapes in a chunk.
_MAX_SHAPES_PER_CHUNK = 128
# The most bridges to one shape in a batch.
_MAX_BRIDGES_PER_BATCH = 1024


def plan_batches(route: Route, shapes: list[int], bridges: int) -> list[tuple[list[int], int]]:
    """Plan the batches that give each of the numbered `shapes` a total of so many bridges along a route.

    Each batch is a pair: the shapes that are drawn together, and how many bridges each of them gets in that batch.
    A shape that needs more bridges than one batch holds appears in several.
    """
    rows = max(route.integrator.D, route.m, route.observed_size)
    numbers_per_bridge = len(route.dt) * rows
    capacity = round_up_to_lanes(max(_TARGET_ARRAY_SIZE // numbers_per_bridge, 1))

    shapes_per_batch = max(capacity // round_up_to_lanes(bridges), 1)
    bridges_per_batch = min(capacity, _MAX_BRIDGES_PER_BATCH)

    plan = []
    for shape_range in split_into_chunks(len(shapes), shapes_per_batch):
        batch_shapes = shapes[shape_range.start : shape_range.stop]
        for bridge_range in split_into_chunks(bridges, bridges_per_batch):
            plan.append((batch_shapes, len(bridge_range)))
    return plan


def shapes_per_chunk(integrator: Integrator, *, shapes: int, steps: int, bridges: int, has_path: bool) -> int:
    """Return how many shapes one worker should take together, so that its arrays are of a convenient size.

    Parameters
    ----------
    integrator
        The model's integrator, which gives the sizes of the state and of the noise.
    shapes
        How many shapes there are in all.
    steps, bridges
        How many time steps a bridge takes, and how many bridges each shape gets at a time.
    has_path
        Whether each shape's guide is linearised along its own path, and so keeps matrices for every step.
    """
    rows = max(integrator.D, integrator.m)
    numbers_per_step = rows * bridges
    if has_path:
        numbers_per_step += rows * integrator.D // 2
    else:
        numbers_per_step += integrator.n * integrator.n // steps
    numbers_per_shape = steps * numbers_per_step

    if is_low_rank(integrator.model, integrator.carries_momentum):
        max_shapes = 1
    else:
        max_shapes = min(math.ceil(shapes / _MIN_CHUNKS), _MAX_SHAPES_PER_CHUNK)
    return int(np.clip(_TARGET_ARRAY_SIZE // numbers_per_shape, 1, max_shapes))
