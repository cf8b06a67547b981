"""Find likely poses of the template on a target, by rigid iterative closest points from many starts at once.

The starts lay the template's principal axes on the target's in every way: 24 in 3-D, and in 2-D 12 even turns. A pose
takes a row vector v to v @ rotation + shift. Points are paired by their *features*, which are the rows of
`OrientedPoints.pairing_features`: d coordinates, d weighted components of the normal, and last a number for the part.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.arrays import Array, Indices
from ...shapes.alignment.methods import METHODS
from ...shapes.alignment.motion import Motion, x_reflection
from ...shapes.surfaces.surface import OrientedPoints


class _Stage(NamedTuple):
    """One stage of the search, which improves all the poses and then drops the worse ones."""

    points: int  # The most points that are taken from each surface
    iterations: int
    most_poses: int  # The most poses that go on from this stage


class _Poses(NamedTuple):
    """Several rigid motions, which are improved together."""

    rotations: Array  # (poses, d, d)
    shifts: Array  # (poses, 1, d)


# In pairing points and in fitting a pose, a unit of difference between normals counts as this distance. A judgement.
_NORMAL_WEIGHT = 0.3
# The stages for a whole target. A judgement: many poses on few points, and then few poses on more.
_WHOLE_STAGES = (
    _Stage(points=100, iterations=6, most_poses=4),
    _Stage(points=200, iterations=5, most_poses=2),
)
# The stages for a partial target keep more poses, since a part fits in more places than a whole.
_PARTIAL_STAGES = (
    _Stage(points=100, iterations=8, most_poses=16),
    _Stage(points=200, iterations=6, most_poses=6),
)
# The shares of the template, from either end of each axis, on which a partial target is first laid. A judgement.
_END_SHARES = 0.3, 0.65
# Poses are distinct if they differ by more than this, as matrices: about 20 degrees, or half a radius. A judgement.
_DISTINCT_POSE_DISTANCE = 0.5
# A pose within this factor of the least cost is kept, since a deformation could still make it the best. A judgement.
_RIVAL_COST_FACTOR = 1.5


def candidate_poses(template: OrientedPoints, target: OrientedPoints, mirrored: bool, partial: bool) -> list[Motion]:
    """Return a few distinct rigid motions that lay the template on the target, the best first.

    Both must be centred, and a whole surface must have a radius of 1. If `mirrored`, every motion includes a
    reflection, and otherwise none does. A `partial` target lacks a part, so it is tried on the template's ends too.
    """
    d = target.points.shape[1]
    reflection = x_reflection(d, mirrored)
    target = target.transform(reflection)

    poses = _initial_poses(template.points, target.points, partial=partial)
    stages = _PARTIAL_STAGES if partial else _WHOLE_STAGES
    for stage in stages:
        template_features = template.subsample(stage.points).pairing_features(_NORMAL_WEIGHT)
        target_features = target.subsample(stage.points).pairing_features(_NORMAL_WEIGHT)
        for _ in range(stage.iterations):
            poses, costs = _improve_poses(template_features, target_features, poses, partial=partial)

        best = _best_distinct_poses(poses, costs)[: stage.most_poses]
        poses = _Poses(poses.rotations[best], poses.shifts[best])

    motions = []
    for rotation, shift in zip(poses.rotations, poses.shifts, strict=True):
        motions.append(Motion.of(rotation, shift[0]).then(reflection))
    return motions


def _initial_poses(template_points: Array, target_points: Array, *, partial: bool) -> _Poses:
    """Return the poses that lay the principal axes of the template, or of one of its ends, on those of the target."""
    d = target_points.shape[1]
    pieces = [template_points]
    centres = [np.zeros(d)]
    if partial:
        for end in _ends(template_points):
            pieces.append(end)
            centres.append(end.mean(0))

    turns = _axis_turns(d)
    target_axes = _principal_axes(target_points)
    rotations = np.vstack([_principal_axes(piece) @ turns @ target_axes.T for piece in pieces])

    # Each piece's centre goes to the target's, which is the origin.
    centre_of_pose = np.repeat(np.array(centres), len(turns), axis=0)
    return _Poses(rotations, -centre_of_pose[:, None] @ rotations)


def _ends(points: Array) -> list[Array]:
    """Return subsets of the points: each of the `_END_SHARES`, from both ends of each principal axis."""
    ends = []
    for coordinates in (points @ _principal_axes(points)).T:
        ascending = coordinates.argsort()
        descending = (-coordinates).argsort()
        for order in (ascending, descending):
            for share in _END_SHARES:
                count = int(share * len(points))
                ends.append(points[order[:count]])
    return ends


def _principal_axes(points: Array) -> Array:
    """Return the points' principal axes, as the columns of a rotation matrix `(d, d)`."""
    _, axes = np.linalg.eigh(np.cov(points.T))
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    return axes


@cache
def _axis_turns(d: int) -> Array:
    """Return `(turns, d, d)`: the 24 rotations of a cube onto itself, or in 2-D 12 turns, 30 degrees apart."""
    if d == 3:
        return Rotation.create_group("O").as_matrix()
    return Rotation.create_group("C12").as_matrix()[:, :2, :2]


def _improve_poses(template: Array, target: Array, poses: _Poses, *, partial: bool) -> tuple[_Poses, Array]:
    """Move the template by each pose, pair its points with the target's, and fit the pose again to those pairs.

    `template` and `target` are `(points, 2 d + 1)`: each point's position, weighted normal and part. Each of the
    target's points looks for the nearest of the template's, and the other way round too unless the target is `partial`.
    The fit is by least squares on positions and normals. Return the new poses, and the cost `(poses,)` of each old one:
    the sum of the squared differences between its pairs' rows.
    """
    count, d = poses.rotations.shape[:2]
    position = slice(d)
    normal = slice(d, -1)
    part = slice(-1, None)

    templates = np.tile(template, (count, 1, 1))
    targets = np.tile(target, (count, 1, 1))
    moved_positions = template[:, position] @ poses.rotations + poses.shifts
    moved_normals = template[:, normal] @ poses.rotations
    moved_templates = np.concatenate([moved_positions, moved_normals, templates[..., part]], axis=2)

    nearest_in_template = _nearest_rows(targets, moved_templates)
    gaps = np.take_along_axis(moved_templates, nearest_in_template[..., None], 1) - target
    sources = template[nearest_in_template]
    goals = targets
    if not partial:
        nearest_targets = target[_nearest_rows(moved_templates, targets)]
        gaps = np.hstack([moved_templates - nearest_targets, gaps])
        sources = np.hstack([templates, sources])
        goals = np.hstack([nearest_targets, goals])
    costs = np.einsum("kpf,kpf->k", gaps, gaps)

    # The rotation is Procrustes', with the normals as further vectors that need no centring.
    source_centres = sources[..., position].mean(1, keepdims=True)
    goal_centres = goals[..., position].mean(1, keepdims=True)
    source_vectors = np.hstack([sources[..., position] - source_centres, sources[..., normal]])
    goal_vectors = np.hstack([goals[..., position] - goal_centres, goals[..., normal]])
    reflect = False
    rotations = METHODS["rigid"].find_linear_maps(source_vectors, goal_vectors, reflect)
    return _Poses(rotations, goal_centres - source_centres @ rotations), costs


def _nearest_rows(queries: Array, candidates: Array) -> Indices:
    """Return `(poses, queries)`: the nearest of the `candidates` to each query. Both are `(poses, rows, features)`.

    The candidate c nearest to q has the least |c|^2 - 2 q . c. That is one product of matrices, which for so few points
    is quicker than a tree.
    """
    ones = np.ones_like(queries[..., :1])
    squared_norms = np.vecdot(candidates, candidates)[..., None]
    left = np.concatenate([queries, ones], axis=2, dtype=np.float32)
    right = np.concatenate([-2 * candidates, squared_norms], axis=2, dtype=np.float32)
    return (left @ right.mT).argmin(2)


def _best_distinct_poses(poses: _Poses, costs: Array) -> list[int]:
    """Return the positions of the poses that rival the best and differ from every better one kept, by rising cost."""
    matrices = np.hstack([poses.rotations, poses.shifts])
    most_cost = _RIVAL_COST_FACTOR * costs.min()

    best: list[int] = []
    for index in np.argsort(costs, kind="stable"):
        is_rival = costs[index] <= most_cost
        distances = (np.linalg.norm(matrices[index] - matrices[better]) for better in best)
        if is_rival and all(distance > _DISTINCT_POSE_DISTANCE for distance in distances):
            best.append(index)
    return best
