"""Implement non-rigid iterative closest points: Gauss-Newton steps to the mode of a deformation's posterior.

Points are paired both ways, by position and normal, or from the target alone if that is partial. A pair's residual is
mostly its distance along their mean normal (Rusinkiewicz 2019), and has Cauchy's distribution. Lengths are in units of
the template's radius.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from ...core.arrays import Array
from ...shapes.alignment.methods import rotation_generators
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.surface import OrientedPoints, sums_by, unit
from .prior import Basis

_NORMAL_WEIGHT = 0.15  # In the search for a point's pair
_PLAIN = 0.05  # The weight of the whole squared distance, beside that along the normal
_TURNED = 0.05**2  # In a comparison of matches: the weight of the squared difference of normals
_OBSERVATIONS = 1000  # What a surface counts as, however it is sampled
_CAUCHY = 2.0  # Standard deviations, at which a pair's weight is a half
_SLACK = 0.3  # By this share a pair may be further apart than the nearest, which halves the search
_CG_ITERATIONS = 8


class Unknowns(NamedTuple):
    """Hold the unknowns of one match."""

    pose: Motion  # From the deformed template to the target
    own: Array  # (rank, d): coefficients of the basis, beyond what the modes give
    scores: Array  # (modes,)


class Pairs(NamedTuple):
    sites: np.ndarray
    gaps: Array
    normals: Array  # The mean of the two
    target_normals: Array
    turns: Array  # The squared difference between the two normals
    shares: Array  # The directions have equal totals, which add up to 1.

    @property
    def heights(self) -> Array:
        return np.einsum("pi,pi->p", self.gaps, self.normals)

    @property
    def residuals(self) -> Array:
        """Return `(sites, d)`: the mean step to the target's tangent plane.

        Steps along a site's own normal could cross.
        """
        normals = self.target_normals
        counts = np.bincount(self.sites).clip(1)
        return sums_by(self.sites, np.vecdot(self.gaps, normals)[:, None] * normals, len(counts)) / counts[:, None]

    @property
    def squares(self) -> Array:
        return self.heights**2 + _PLAIN * np.einsum("pi,pi->p", self.gaps, self.gaps)


@dataclass(frozen=True, eq=False)
class ClosestPoints:
    basis: Basis
    modes: Array  # (modes, rank d): more variance in the coefficients, from the cohort
    tree: KDTree  # Of the target
    target: OrientedPoints
    searching: slice  # Those of the target's points that look for a pair
    partial: bool = False  # Whether the target lacks a part, so that the sites must not look for pairs
    correction: Array | float = 0.0  # The flow less its linearisation, where that was last found

    @classmethod
    def of(cls, basis: Basis, modes: Array, target: OrientedPoints, partial: bool = False) -> "ClosestPoints":
        rank = basis.values.shape[1]
        d = target.points.shape[1]
        tree = KDTree(target.features(_NORMAL_WEIGHT), balanced_tree=False)
        searching = target.thinning(4 * len(basis.values) // 3)
        return cls(basis, modes[:, :rank].reshape(len(modes), rank * d), tree, target, searching, partial)

    def start(self, pose: Motion, coarser: Unknowns | None = None) -> Unknowns:
        own = np.zeros((self.basis.values.shape[1], len(pose.linear)))
        if coarser:
            own[: len(coarser.own)] = coarser.own
        return Unknowns(pose, own, coarser.scores if coarser else np.zeros(len(self.modes)))

    def coefficients(self, fit: Unknowns) -> Array:
        return fit.own + (fit.scores @ self.modes).reshape(fit.own.shape)

    def corrected(self, fit: Unknowns, flowed: Array) -> "ClosestPoints":
        """Take the sites to lie where the flow of this fit takes them."""
        return replace(self, correction=flowed - self.basis.sites.points - self.basis.values @ self.coefficients(fit))

    def deformed(self, fit: Unknowns) -> OrientedPoints:
        linear = self.basis.deformed(self.coefficients(fit))
        return linear._replace(points=linear.points + self.correction)

    def pairs(self, moved: OrientedPoints, pose: Motion) -> Pairs:
        own = moved.moved(pose).features(_NORMAL_WEIGHT)
        forward = self.tree.query(own[:0] if self.partial else own, eps=_SLACK)[1]
        backward = KDTree(own, balanced_tree=False).query(self.tree.data[self.searching], eps=_SLACK)[1]
        sites = np.append(np.arange(len(forward)), backward)
        others = np.append(forward, np.arange(self.tree.n)[self.searching])
        target = self.target.take(others).moved(pose.inverse())
        normals = moved.normals[sites]
        counts = np.array([len(x) for x in (forward, backward) if len(x)])
        shares = np.repeat(1 / len(counts) / counts, counts)
        turns = 2 - 2 * np.einsum("pi,pi->p", normals, target.normals)
        gaps = target.points - moved.points[sites]
        return Pairs(sites, gaps, unit(normals + target.normals), target.normals, turns, shares)

    def cost(self, fit: Unknowns, pairs: Pairs, sd: float) -> float:
        """Return twice the negative log-posterior, with the difference of normals as more evidence."""
        squares = (pairs.squares + _TURNED * pairs.turns) / (_CAUCHY * sd) ** 2
        misfit = _OBSERVATIONS * _CAUCHY**2 * pairs.shares @ np.log1p(squares)
        return float(misfit + np.sum(fit.own**2) + np.sum(fit.scores**2))

    def step(self, fit: Unknowns, sd: float) -> Unknowns:
        """Pair the points, and update the deformation and the pose together."""
        moved = self.deformed(fit)
        forces, blocks = _normal_equations(self.pairs(moved, fit.pose), sd, len(moved.points))
        design = _Design(self.basis, self.modes, _pose_directions(moved.points))
        values = np.concatenate([fit.own.ravel(), fit.scores])
        prior = np.pad(np.ones(len(values)), (0, len(design.poses)))
        size = (len(values) + len(design.poses),) * 2

        def hessian(x: Array) -> Array:
            return prior * x + design.pull(np.einsum("pij,pj->pi", blocks, design.push(x)))

        change = cg(
            LinearOperator(size, hessian, dtype=float),
            design.pull(forces) - np.pad(values, (0, len(design.poses))),
            maxiter=_CG_ITERATIONS,
            M=LinearOperator(size, design.preconditioner(np.einsum("pii->", blocks) / forces.size), dtype=float),
        )[0]
        own, scores, turn, shift = np.split(change, [fit.own.size, len(values), -forces.shape[1]])
        pose = Motion.of(expm(np.tensordot(turn, rotation_generators(len(shift)), 1)), shift).then(fit.pose)
        return Unknowns(pose, fit.own + own.reshape(fit.own.shape), fit.scores + scores)


def _normal_equations(pairs: Pairs, sd: float, count: int) -> tuple[Array, Array]:
    """Give each site's share of the gradient `(P, d)` and of the Hessian `(P, d, d)`."""
    d = pairs.gaps.shape[1]
    weights = (_OBSERVATIONS * pairs.shares / (sd**2 + pairs.squares / _CAUCHY**2))[:, None]
    forces = sums_by(pairs.sites, weights * (pairs.heights[:, None] * pairs.normals + _PLAIN * pairs.gaps), count)
    blocks = pairs.normals[:, :, None] * pairs.normals[:, None] + _PLAIN * np.eye(d)
    return forces, sums_by(pairs.sites, weights * blocks.reshape(-1, d * d), count).reshape(count, d, d)


def _pose_directions(points: Array) -> Array:
    """A pose is rigid, since a free scale would let the deformation shrink the template, to cost less."""
    d = points.shape[1]
    return np.vstack([(points @ rotation_generators(d)).reshape(-1, points.size), np.tile(np.eye(d), len(points))])


class _Design(NamedTuple):
    """Say how the sites move with the own coefficients, the scores and the pose, in that order."""

    basis: Basis
    modes: Array
    poses: Array  # (directions, P d)

    def push(self, x: Array) -> Array:
        size = self.modes.shape[1]
        count = len(self.modes)
        coefficients = (x[:size] + x[size : size + count] @ self.modes).astype(np.float32)
        moves = self.basis.values @ coefficients.reshape(self.basis.values.shape[1], -1)
        return moves + (x[size + count :] @ self.poses).reshape(moves.shape)

    def pull(self, forces: Array) -> Array:
        coefficients = (self.basis.values.T @ forces.astype(np.float32)).ravel()
        return np.concatenate([coefficients, self.modes @ coefficients, self.poses @ forces.ravel()])

    def preconditioner(self, weight: float) -> Callable[[Array], Array]:
        """Invert the Hessian as if all coordinates had one `weight`. The basis' block of that is diagonal."""
        values = self.basis.values
        modes = self.modes
        poses = self.poses
        squares = weight * np.repeat(self.basis.squared_norms, poses.shape[1] // len(values))
        mixed = weight * (values.T @ poses.astype(np.float32).reshape(len(poses), len(values), -1))
        side = np.vstack([modes * squares, mixed.reshape(len(poses), -1)])
        size = len(squares)
        left = side @ modes.T + np.eye(len(side), len(modes))
        corner = np.hstack([left, np.vstack([left[len(modes) :].T, weight * poses @ poses.T])])
        schur = np.linalg.inv(corner - (side / (1 + squares)) @ side.T)

        def solve(x: Array) -> Array:
            rest = schur @ (x[size:] - side @ (x[:size] / (1 + squares)))
            return np.concatenate([(x[:size] - rest @ side) / (1 + squares), rest])

        return solve
