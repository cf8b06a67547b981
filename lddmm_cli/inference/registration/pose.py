"""Implement rigid iterative closest points, from many turns of the principal axes at once."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.arrays import Array
from ...shapes.alignment.methods import METHODS
from ...shapes.alignment.motion import Motion, x_reflection
from ...shapes.surfaces.surface import OrientedPoints

_NORMAL_WEIGHT = 0.3
_STAGES = (100, 6, 4), (200, 5, 2)  # Points, iterations, and the most poses that are kept
_PARTIAL_STAGES = (100, 8, 16), (200, 6, 6)  # A part fits in more places than a whole.
_PARTS = 0.3, 0.65  # Shares of the template, from either end of each axis, on which a partial target is first laid
_DISTINCT = 0.5  # Between poses, as matrices: about 20 degrees, or half a radius
_RIVAL = 1.5  # Times the least cost: a pose that a deformation could still make the best


def candidate_poses(template: OrientedPoints, target: OrientedPoints, mirrored: bool, partial: bool) -> list[Motion]:
    """Find motions of the template onto the target, the best first. Both are centred, and a whole has a radius of 1."""
    d = target.points.shape[1]
    target = target.moved(hand := x_reflection(d, mirrored))
    parts = [template.points, *(_ends(template.points) if partial else ())]
    turns = np.vstack([_principal_axes(x) @ _turns(d) @ _principal_axes(target.points).T for x in parts])
    centres = np.array([np.zeros(d), *(x.mean(0) for x in parts[1:])])
    shifts = -np.repeat(centres, len(_turns(d)), axis=0)[:, None] @ turns
    for points, iterations, most in _PARTIAL_STAGES if partial else _STAGES:
        own, other = (x.thinned(points).features(_NORMAL_WEIGHT) for x in (template, target))
        for _ in range(iterations):
            turns, shifts, costs = _iterate(own, other, turns, shifts, partial)
        kept = _distinct(np.hstack([turns, shifts]), costs)[:most]
        turns = turns[kept]
        shifts = shifts[kept]
    return [Motion.of(turn, shift[0]).then(hand) for turn, shift in zip(turns, shifts, strict=True)]


def _ends(points: Array) -> list[Array]:
    orders = (order for x in (points @ _principal_axes(points)).T for order in (x.argsort(), (-x).argsort()))
    return [points[order[: int(share * len(points))]] for order in orders for share in _PARTS]


def _principal_axes(points: Array) -> Array:
    axes = np.linalg.eigh(np.cov(points.T))[1]
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    return axes


@cache
def _turns(d: int) -> Array:
    if d == 3:
        return Rotation.create_group("O").as_matrix()
    return Rotation.create_group("C12").as_matrix()[:, :2, :2]


def _iterate(own: Array, other: Array, turns: Array, shifts: Array, one_way: bool) -> tuple[Array, Array, Array]:
    """Pair points under each pose, and fit it again. The rows are `OrientedPoints.features`."""
    count, d = turns.shape[:2]
    own_each = np.tile(own, (count, 1, 1))
    other_each = np.tile(other, (count, 1, 1))
    moved = np.concatenate([own[:, :d] @ turns + shifts, own[:, d:-1] @ turns, own_each[..., -1:]], axis=2)
    backward = _nearest(other_each, moved)
    gaps = np.take_along_axis(moved, backward[..., None], 1) - other
    x = own[backward]
    y = other_each
    if not one_way:
        forward = other[_nearest(moved, other_each)]
        gaps = np.hstack([moved - forward, gaps])
        x = np.hstack([own_each, x])
        y = np.hstack([forward, y])
    origin = x[..., :d].mean(1, keepdims=True)
    centre = y[..., :d].mean(1, keepdims=True)
    x = np.hstack([x[..., :d] - origin, x[..., d:-1]])
    y = np.hstack([y[..., :d] - centre, y[..., d:-1]])
    turns = METHODS["rigid"].linear(x, y, False)
    return turns, centre - origin @ turns, np.einsum("kpf,kpf->k", gaps, gaps)


def _nearest(points: Array, others: Array) -> np.ndarray:
    """Search by one product of matrices, which for so few points is quicker than a tree."""
    left = np.concatenate([points, np.ones_like(points[..., :1])], axis=2, dtype=np.float32)
    right = np.concatenate([-2 * others, np.vecdot(others, others)[..., None]], axis=2, dtype=np.float32)
    return (left @ right.mT).argmin(2)


def _distinct(poses: Array, costs: Array) -> list[int]:
    kept: list[int] = []
    for k in np.argsort(costs, kind="stable"):
        if costs[k] <= _RIVAL * costs.min() and all(np.linalg.norm(poses[k] - poses[x]) > _DISTINCT for x in kept):
            kept.append(k)
    return kept
