"""Fit a deformation and a pose by non-rigid iterative closest points: Gauss-Newton steps to the posterior's mode.

The template's P sites and the target's points are paired both ways, by position and normal, or from the target alone
if that is partial. A pair's residual is mostly its distance along their mean normal (Rusinkiewicz, 2019). With the gap
g from the site to the target's point, and that normal v, the squared residual is

    s = (g . v)^2 + _POINT_TO_POINT_WEIGHT |g|^2.

It has Cauchy's distribution, on the scale `sd`. The unknowns are the pose, the coefficients a `(rank, d)` of the
prior's basis, and the scores b of the cohort's modes. Both a and b are standard normal under the prior, so twice the
negative log-posterior is

    EFFECTIVE_OBSERVATIONS c^2 sum over the pairs of (share * log(1 + s / (c sd)^2))  +  |a|^2 + |b|^2,  with c =
    _CAUCHY_SCALE.

Lengths are in units of the template's radius, and d is the number of dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from ...core.arrays import Array, Indices
from ...shapes.alignment.methods import rotation_generators
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.surface import OrientedPoints, sum_rows_by_group, unit_vectors
from .prior import DeformationBasis

# In the search for a point's pair, a unit of difference between normals counts as this distance. A judgement.
_NORMAL_WEIGHT = 0.15
# The weight of a pair's whole squared distance, beside that along the normal. A judgement.
_POINT_TO_POINT_WEIGHT = 0.05
# In a comparison of matches, the weight of the squared difference between a pair's normals. A judgement.
_NORMAL_DIFFERENCE_WEIGHT = 0.05**2
# The number of observations that a surface counts as, however it is sampled. A round number.
EFFECTIVE_OBSERVATIONS = 1000
# The residual, in standard deviations, at which a pair's weight is a half. A judgement.
_CAUCHY_SCALE = 2.0
# By this share a pair may be further apart than the nearest would be, which halves the search.
_SEARCH_SLACK = 0.3
# The most iterations of conjugate gradients in a step. A judgement: the next step pairs the points anew in any case.
_CG_ITERATIONS = 8


class MatchParameters(NamedTuple):
    """The values that are fitted in one match."""

    pose: Motion  # From the deformed template to the target
    own_coefficients: Array  # (rank, d): the coefficients of the basis, beyond what the modes give
    scores: Array  # (modes,): how far the specimen lies along each of the cohort's modes, in standard deviations


class PointPairs(NamedTuple):
    """Sites of the deformed template, each with a point of the target. All vectors are in the template's frame."""

    sites: Indices  # (pairs,): the site of each pair. A site may be in several.
    gaps: Array  # (pairs, d): from the site to the target's point
    normals: Array  # (pairs, d): the mean of their two normals, as a unit vector
    target_normals: Array  # (pairs, d): the unit normal at the target's point
    squared_normal_differences: Array  # (pairs,): the squared difference between the two normals
    shares: Array  # (pairs,): weights that add up to 1, with equal totals for the two directions of search

    @property
    def heights(self) -> Array:
        """Return `(pairs,)`: each gap's signed length along the pair's mean normal."""
        return np.einsum("pi,pi->p", self.gaps, self.normals)

    @property
    def site_residuals(self) -> Array:
        """Return `(sites, d)`: for each site, the mean of its steps to the tangent planes at its paired target points.

        Steps along the sites' own normals could cross. A site with no pair gets zero, and the rows end with the last
        site that has one.
        """
        normals = self.target_normals
        steps = np.vecdot(self.gaps, normals)[:, None] * normals
        pairs_per_site = np.bincount(self.sites).clip(1)
        return sum_rows_by_group(self.sites, steps, len(pairs_per_site)) / pairs_per_site[:, None]

    @property
    def squared_residuals(self) -> Array:
        """Return `(pairs,)`: each squared residual, which is the squared height plus a little of the squared gap."""
        squared_gaps = np.einsum("pi,pi->p", self.gaps, self.gaps)
        return self.heights**2 + _POINT_TO_POINT_WEIGHT * squared_gaps


@dataclass(frozen=True, eq=False)
class IcpProblem:
    """The problem of matching a basis' sites to one target. Its methods take and return the `MatchParameters`."""

    basis: DeformationBasis  # The sites, and the linearised prior on their displacements
    modes: Array  # (modes, rank d): the cohort's modes, which add variance to the coefficients
    tree: KDTree  # Of the target's positions, normals and parts
    target: OrientedPoints
    searching_rows: slice  # Those of the target's points that look for a pair
    partial: bool = False  # Whether the target lacks a part, so that the sites must not look for pairs
    travelled: Array | float = 0.0  # (rank, d): the share of the coefficients that the basis has already followed

    @classmethod
    def of(cls, basis: DeformationBasis, modes: Array, target: OrientedPoints, partial: bool = False) -> "IcpProblem":
        """Set up the match of a basis' sites to a `target`, which lacks a part if it is `partial`.

        The `modes` are coefficients `(modes, rank or more, d)`. Those beyond the basis' rank are dropped.
        """
        site_count, rank = basis.values.shape
        d = target.points.shape[1]
        return cls(
            basis=basis,
            modes=modes[:, :rank].reshape(len(modes), rank * d),
            tree=KDTree(target.pairing_features(_NORMAL_WEIGHT), balanced_tree=False),
            target=target,
            searching_rows=target.subsample_slice(4 * site_count // 3),  # Roughly as many as there are sites
            partial=partial,
        )

    def initial_fit(self, pose: Motion, coarser: MatchParameters | None = None) -> MatchParameters:
        """Return the unknowns from which a match starts: this `pose`, and no deformation or that of a `coarser` fit.

        A coarser fit has only the leading coefficients of the basis, so the rest start at zero.
        """
        rank = self.basis.values.shape[1]
        coefficients = np.zeros((rank, len(pose.linear)))
        if coarser is None:
            return MatchParameters(pose, coefficients, np.zeros(len(self.modes)))

        coefficients[: len(coarser.own_coefficients)] = coarser.own_coefficients
        return MatchParameters(pose, coefficients, coarser.scores)

    def coefficients(self, fit: MatchParameters) -> Array:
        """Return `(rank, d)`: a fit's whole coefficients of the basis, which are its own plus those of its modes."""
        from_modes = fit.scores @ self.modes
        return fit.own_coefficients + from_modes.reshape(fit.own_coefficients.shape)

    def remainder(self, fit: MatchParameters) -> Array:
        """Return `(rank, d)`: the coefficients of what is left of a fit's deformation, which the flow has not taken."""
        return self.coefficients(fit) - self.travelled

    def advance(self, fit: MatchParameters, share: float) -> tuple["IcpProblem", Array]:
        """Let the flow take one step, over this `share` of what is left of a fit's deformation.

        Return the problem, linearised again where the step ends, and the step's increment `(fields, d)` of the noise.
        """
        step = share * self.remainder(fit)
        increment = self.basis.rotation @ step
        return replace(self, basis=self.basis.follow(increment[None]), travelled=self.travelled + step), increment

    def deform_sites(self, fit: MatchParameters) -> OrientedPoints:
        """Return the sites and their normals after what is left of a fit's deformation, but before its pose."""
        return self.basis.deform_sites(self.remainder(fit))

    def find_pairs(self, deformed_sites: OrientedPoints, pose: Motion) -> PointPairs:
        """Pair the `deformed_sites`, placed by the `pose`, with near points of the target that face the same way.

        First each site looks for a point of the target, unless that is partial. Then some of the target's points each
        look for a site.
        """
        site_features = deformed_sites.transform(pose).pairing_features(_NORMAL_WEIGHT)
        searching_sites = site_features[:0] if self.partial else site_features
        _, nearest_targets = self.tree.query(searching_sites, eps=_SEARCH_SLACK)

        site_tree = KDTree(site_features, balanced_tree=False)
        _, nearest_sites = site_tree.query(self.tree.data[self.searching_rows], eps=_SEARCH_SLACK)

        site_rows = np.append(np.arange(len(nearest_targets)), nearest_sites)
        target_rows = np.append(nearest_targets, np.arange(self.tree.n)[self.searching_rows])
        pairs_by_direction = np.array([len(nearest) for nearest in (nearest_targets, nearest_sites) if len(nearest)])
        shares = np.repeat(1 / len(pairs_by_direction) / pairs_by_direction, pairs_by_direction)

        target = self.target.take(target_rows).transform(pose.inverse())
        site_normals = deformed_sites.normals[site_rows]
        cosines = np.einsum("pi,pi->p", site_normals, target.normals)
        return PointPairs(
            sites=site_rows,
            gaps=target.points - deformed_sites.points[site_rows],
            normals=unit_vectors(site_normals + target.normals),
            target_normals=target.normals,
            squared_normal_differences=2 - 2 * cosines,
            shares=shares,
        )

    def cost(self, fit: MatchParameters, pairs: PointPairs, sd: float) -> float:
        """Return twice the negative log-posterior of a `fit` with its `pairs`, for residuals on the scale `sd`.

        Matches are compared by this, so the difference between each pair's normals is added to its residual as more
        evidence.
        """
        squares = pairs.squared_residuals + _NORMAL_DIFFERENCE_WEIGHT * pairs.squared_normal_differences
        losses = np.log1p(squares / (_CAUCHY_SCALE * sd) ** 2)
        weights = EFFECTIVE_OBSERVATIONS * _CAUCHY_SCALE**2 * pairs.shares
        return float(weights @ losses + np.sum(fit.own_coefficients**2) + np.sum(fit.scores**2))

    def step(self, fit: MatchParameters, sd: float) -> MatchParameters:
        """Pair the points anew, and return the `fit` after one Gauss-Newton step in its deformation and its pose.

        The residuals have the scale `sd`. With the design J, which says how the sites move with the unknowns x, the
        sites' forces f and stiffnesses W, and the prior's precision D, which is 1 but for the pose's 0,

            (D + J^T W J) change = J^T f - D x.

        A few iterations of preconditioned conjugate gradients solve this.
        """
        sites = self.deform_sites(fit)
        site_count, d = sites.points.shape
        forces, stiffnesses = _forces_and_stiffnesses(self.find_pairs(sites, fit.pose), sd, site_count)
        design = _Design(self.basis, self.modes, _pose_directions(sites.points))

        deformation_values = np.concatenate([fit.own_coefficients.ravel(), fit.scores])
        zeros_for_pose = (0, len(design.poses))
        prior_precision = np.pad(np.ones(len(deformation_values)), zeros_for_pose)
        right_side = design.pull(forces) - np.pad(deformation_values, zeros_for_pose)

        def times_hessian(x: Array) -> Array:
            restoring_forces = np.einsum("pij,pj->pi", stiffnesses, design.push(x))
            return prior_precision * x + design.pull(restoring_forces)

        matrix_shape = (len(right_side), len(right_side))
        mean_stiffness = np.einsum("pii->", stiffnesses) / forces.size
        hessian = LinearOperator(matrix_shape, times_hessian, dtype=float)
        preconditioner = LinearOperator(matrix_shape, design.preconditioner(mean_stiffness), dtype=float)
        change, _ = cg(hessian, right_side, maxiter=_CG_ITERATIONS, M=preconditioner)

        coefficient_change, score_change, angles, shift = np.split(
            change, [fit.own_coefficients.size, len(deformation_values), -d]
        )
        rotation = expm(np.tensordot(angles, rotation_generators(d), 1))
        return MatchParameters(
            Motion.of(rotation, shift).then(fit.pose),
            fit.own_coefficients + coefficient_change.reshape(fit.own_coefficients.shape),
            fit.scores + score_change,
        )


def _forces_and_stiffnesses(pairs: PointPairs, sd: float, site_count: int) -> tuple[Array, Array]:
    """Return each site's share of the log-likelihood's gradient `(P, d)`, and of minus its Hessian `(P, d, d)`.

    A pair with the gap g, the normal v and the squared residual s adds w M g to the first and w M to the second, where

        M = v v^T + _POINT_TO_POINT_WEIGHT I,    w = EFFECTIVE_OBSERVATIONS share / (sd^2 + s / _CAUCHY_SCALE^2).

    The weights w are those of iteratively reweighted least squares for Cauchy's distribution.
    """
    d = pairs.gaps.shape[1]
    weights = EFFECTIVE_OBSERVATIONS * pairs.shares / (sd**2 + pairs.squared_residuals / _CAUCHY_SCALE**2)
    weights = weights[:, None]

    pulls = pairs.heights[:, None] * pairs.normals + _POINT_TO_POINT_WEIGHT * pairs.gaps
    forces = sum_rows_by_group(pairs.sites, weights * pulls, site_count)

    metrics = pairs.normals[:, :, None] * pairs.normals[:, None] + _POINT_TO_POINT_WEIGHT * np.eye(d)
    stiffnesses = sum_rows_by_group(pairs.sites, weights * metrics.reshape(-1, d * d), site_count)
    return forces, stiffnesses.reshape(site_count, d, d)


def _pose_directions(points: Array) -> Array:
    """Return `(directions, P d)`: how the points `(P, d)` move with each rotation, and then with each translation.

    A pose is rigid, since a free scale would let the deformation shrink the template, to cost less.
    """
    count, d = points.shape
    rotations = (points @ rotation_generators(d)).reshape(-1, points.size)
    translations = np.tile(np.eye(d), count)
    return np.vstack([rotations, translations])


class _Design(NamedTuple):
    """The linear map J from a change x of the unknowns to the sites' moves.

    The vector x holds the own coefficients, the modes' scores and the pose, in that order. Products with the basis are
    in single precision, as the basis is.
    """

    basis: DeformationBasis
    modes: Array  # (modes, rank d)
    poses: Array  # (directions, P d): how the sites move with each direction of the pose

    def push(self, x: Array) -> Array:
        """Return J x `(P, d)`: how the sites move with the change x of the unknowns."""
        mode_count, coefficient_count = self.modes.shape
        first_pose = coefficient_count + mode_count
        own_coefficients = x[:coefficient_count]
        scores = x[coefficient_count:first_pose]
        pose = x[first_pose:]

        rank = self.basis.values.shape[1]
        coefficients = (own_coefficients + scores @ self.modes).astype(np.float32)
        moves = self.basis.values @ coefficients.reshape(rank, -1)
        return moves + (pose @ self.poses).reshape(moves.shape)

    def pull(self, forces: Array) -> Array:
        """Return J^T f: the gradient in the unknowns, for the `forces` f `(P, d)` on the sites."""
        on_coefficients = (self.basis.values.T @ forces.astype(np.float32)).ravel()
        on_scores = self.modes @ on_coefficients
        on_pose = self.poses @ forces.ravel()
        return np.concatenate([on_coefficients, on_scores, on_pose])

    def preconditioner(self, stiffness: float) -> Callable[[Array], Array]:
        """Return a function that solves against the Hessian as it would be if all coordinates had one `stiffness`.

        That Hessian is D + stiffness J^T J, for the prior's precision D. It has the blocks

            [ A  B^T ]
            [ B  E   ]

        where A, for the own coefficients, is diagonal since the basis is orthogonal. E is for the few scores and
        directions of the pose. So only the small Schur complement E - B A^-1 B^T has to be inverted.
        """
        values = self.basis.values
        modes = self.modes
        poses = self.poses
        site_count = len(values)
        d = poses.shape[1] // site_count

        field_stiffnesses = stiffness * np.repeat(self.basis.squared_norms, d)
        A = 1 + field_stiffnesses

        pose_moves = poses.astype(np.float32).reshape(len(poses), site_count, -1)
        pose_by_field = stiffness * (values.T @ pose_moves)
        B = np.vstack([modes * field_stiffnesses, pose_by_field.reshape(len(poses), -1)])

        score_columns = B @ modes.T + np.eye(len(B), len(modes))
        score_by_pose = score_columns[len(modes) :].T
        pose_columns = np.vstack([score_by_pose, stiffness * poses @ poses.T])
        E = np.hstack([score_columns, pose_columns])
        inverse_schur = np.linalg.inv(E - (B / A) @ B.T)

        def solve(x: Array) -> Array:
            x_coefficients = x[: len(A)]
            x_rest = x[len(A) :]
            scores_and_pose = inverse_schur @ (x_rest - B @ (x_coefficients / A))
            coefficients = (x_coefficients - scores_and_pose @ B) / A
            return np.concatenate([coefficients, scores_and_pose])

        return solve
