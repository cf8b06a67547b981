"""Match a template to one specimen: first its pose, then a linearised deformation, and then the flow.

A *coarse* match uses the prior's leading fields at a few sites, and serves to compare poses. A *fine* one goes on from
that with all the fields and sites. Both anneal `sd`, the standard deviation of the residuals, so that early steps are
stiff and later ones follow detail. The flow then goes to the fine match in steps, and the match is linearised and
fitted again after each. So it ends on the specimen however large the deformation is. Lengths are in units of the
template's radius.
"""

from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.comparison import flipped_or_crossing_faces, self_crossing_faces
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .icp import IcpProblem, MatchParameters
from .pose import candidate_poses
from .prior import DeformationBasis
from .volumes import volume_correction

# The residuals' standard deviation at each step of a coarse match. A judgement.
_COARSE_SDS = np.geomspace(0.3, 0.08, 5)
# The steps in which a fine match goes on from the last of those to its own. A judgement.
_FINE_STEPS = 4
# The most points of the target that a coarse match uses. A round number that bounds the cost.
_COARSE_TARGET_POINTS = 700
# The share of the remaining deformation that each step of the flow covers: three equal steps, and a last one that
# mends what the third missed. A fifth step raised the Dice coefficients of real hearts by under 0.01.
_STEP_SHARES = (1 / 3, 1 / 2, 1, 1)
# After a step of the flow, the residuals' standard deviation is doubled at most so often. A bound on the cost.
_MOST_DOUBLINGS = 3
# The most times that a match is loosened, to undo a fold. A bound on the cost.
_MOST_RELAXATIONS = 3
# The steps that are taken at each looser standard deviation. A judgement.
_STEPS_PER_RELAXATION = 3


class Target(NamedTuple):
    """A specimen's standardised surface, as a match sees it."""

    sample: OrientedPoints
    volumes: Array  # (parts,): the volume that each part encloses, or NaN if the part is open or absent
    roughness: float = 0.0  # The standard deviation of the steps that voxels leave on the surface, which are no shape


class Match(NamedTuple):
    """A deformation of the template, and then a pose that takes it to the specimen's standardised surface."""

    linear: Array  # (d, d): the pose takes a row vector v to v @ linear + offset
    offset: Array  # (d,)
    increments: Array  # (steps, fields, d): of the noise that drives the flow. A linearised match has one step.
    cost: float  # Twice the negative log-posterior of the coarse match, by which poses are compared
    residuals: Array  # (sites, d): from each deformed site to the specimen. Zero after a coarse match
    sd: float  # The root mean square of the residuals along the normals. Zero after a coarse match

    @property
    def pose(self) -> Motion:
        """Return the motion from the deformed template to the specimen's standardised surface."""
        return Motion.of(self.linear, self.offset)

    @property
    def noise(self) -> Array:
        """Return `(fields, d)`: where the noise ends, which is the sum of its increments."""
        return self.increments.sum(axis=0)

    @property
    def is_mirrored(self) -> bool:
        """Tell whether the pose includes a reflection."""
        return self.pose.determinant < 0


class _Path(NamedTuple):
    """A fit, with the steps by which the flow reaches it."""

    problem: IcpProblem  # Linearised where the last step ends
    fit: MatchParameters
    increments: Array  # (steps, fields, d)


@dataclass(frozen=True, eq=False)
class Matcher:
    """One round's template, ready to be matched to any target."""

    basis: DeformationBasis  # The template's sites, and the prior on their displacements
    sd: float | None = None  # The residuals' standard deviation in a fine match. Without it, matches are only coarse.
    # The mesh on the points of the basis's model. With it, fine matches go by the flow and are not linearised.
    mesh: Surface | None = None
    partial: bool = False  # Whether the targets lack a part. They are then in the template's units already.

    @cached_property
    def crossing_cells(self) -> Mask:
        """Return `(cells,)`: the mesh's cells that cut through others before any deformation."""
        assert self.mesh
        return self_crossing_faces(self.mesh)

    def search(self, target: Target, sides: tuple[bool, ...], modes: Array | None = None) -> list[Match]:
        """Search all poses for the `target`, and return the coarse match of least cost for each of the `sides`.

        A side is True for the template's mirror image, and False for the template as it is. Any `modes`
        `(modes, rank, d)` of the cohort are added to the prior.
        """
        problem = self._coarse_problem(target, modes)

        best_matches = []
        for mirrored in sides:
            matches = []
            for pose in candidate_poses(self.basis.sites, problem.target, mirrored, self.partial):
                _, match = self._match_coarsely(problem, pose)
                matches.append(match)
            best_matches.append(min(matches, key=attrgetter("cost")))
        return best_matches

    def refine(self, target: Target, pose: Motion, modes: Array | None = None) -> Match:
        """Return the fine match to the `target`, starting from a `pose` that is known roughly.

        Any `modes` `(modes, rank, d)` of the cohort are added to the prior. The matcher must have an `sd`.
        """
        assert self.sd
        coarse_fit, coarse_match = self._match_coarsely(self._coarse_problem(target, modes), pose)

        problem = self._problem(self.basis, target.sample, modes)
        fit = problem.initial_fit(coarse_fit.pose, coarser=coarse_fit)
        for sd in np.geomspace(_COARSE_SDS[-1], self.sd, _FINE_STEPS):
            fit = problem.step(fit, sd)

        if self.mesh:
            path = self._follow_without_folding(problem, fit, target.volumes, self.sd)
        else:
            path = _linearised_path(problem, fit)

        pairs = path.problem.find_pairs(path.problem.deform_sites(path.fit), path.fit.pose)
        rms_height = float(np.sqrt(pairs.shares @ pairs.heights**2))
        return _as_match(path, cost=coarse_match.cost, residuals=pairs.site_residuals, sd=rms_height)

    def _problem(self, basis: DeformationBasis, sample: OrientedPoints, modes: Array | None) -> IcpProblem:
        """Set up the match of a basis' sites to a target's `sample`, with or without the cohort's modes."""
        if modes is None:
            rank = basis.rotation.shape[1]
            modes = np.zeros((0, rank, sample.points.shape[1]))
        return IcpProblem.of(basis, modes, sample, self.partial)

    def _coarse_problem(self, target: Target, modes: Array | None) -> IcpProblem:
        """Set up a match with the leading fields, a few sites and a few of the target's points."""
        return self._problem(self.basis.coarse, target.sample.subsample(_COARSE_TARGET_POINTS), modes)

    def _match_coarsely(self, problem: IcpProblem, pose: Motion) -> tuple[MatchParameters, Match]:
        """Solve a coarse `problem` from this `pose`. Return the fit, and the same as a `Match` with its cost."""
        fit = problem.initial_fit(pose)
        for sd in _COARSE_SDS:
            fit = problem.step(fit, sd)

        pairs = problem.find_pairs(problem.deform_sites(fit), fit.pose)
        cost = problem.cost(fit, pairs, _COARSE_SDS[-1])
        no_residuals = 0 * self.basis.sites.points
        return fit, _as_match(_linearised_path(problem, fit), cost=cost, residuals=no_residuals, sd=0.0)

    def _follow_without_folding(self, problem: IcpProblem, fit: MatchParameters, volumes: Array, sd: float) -> _Path:
        """Take the flow to a linearised `fit`. For as long as that folds the mesh, double `sd` and try again.

        If loosening does not help, the first path is returned.
        """
        first_path = self._follow(problem, fit, volumes, sd)
        if not self._folds(first_path):
            return first_path

        for doublings in range(1, _MOST_RELAXATIONS + 1):
            loose_sd = sd * 2**doublings
            for _ in range(_STEPS_PER_RELAXATION):
                fit = problem.step(fit, loose_sd)
            path = self._follow(problem, fit, volumes, loose_sd)
            if not self._folds(path):
                return path
        return first_path

    def _follow(self, problem: IcpProblem, fit: MatchParameters, volumes: Array, sd: float) -> _Path:
        """Take the flow to a linearised `fit` in steps, and improve the fit about the end of each but the last.

        The last step also gives each part the target's volume, from `volumes` `(parts,)`.
        """
        assert self.mesh
        *early_shares, last_share = _STEP_SHARES

        increments = []
        for share in early_shares:
            old_goal = problem.deform_sites(fit).points
            problem, increment = problem.advance(fit, share)
            increments.append(increment)

            # The same coefficients now aim elsewhere. The further off that is, the more gently they are brought back.
            drift = np.sqrt(np.mean(np.square(problem.deform_sites(fit).points - old_goal)))
            doublings = int(np.clip(np.log2(1 + 2 * drift / sd), 0, _MOST_DOUBLINGS))
            for doubling in range(doublings, -1, -1):
                fit = problem.step(fit, sd * 2**doubling)

        unposed_volumes = volumes / abs(fit.pose.determinant)
        correction = volume_correction(problem.basis, self.mesh, problem.remainder(fit), unposed_volumes, sd)
        fit = fit._replace(own_coefficients=fit.own_coefficients + correction)
        problem, increment = problem.advance(fit, last_share)
        return _Path(problem, fit, np.array([*increments, increment]))

    def _folds(self, path: _Path) -> bool:
        """Tell whether the flow along a `path` turns over any of the mesh's cells, or makes them cross."""
        assert self.mesh
        deformed_points = path.problem.basis.model.template
        return bool(flipped_or_crossing_faces(self.mesh, deformed_points, self.crossing_cells).any())


def _linearised_path(problem: IcpProblem, fit: MatchParameters) -> _Path:
    """Return a fit as a path of one step, which the flow has not taken."""
    noise = problem.basis.rotation @ problem.coefficients(fit)
    return _Path(problem, fit, noise[None])


def _as_match(path: _Path, *, cost: float, residuals: Array, sd: float) -> Match:
    """Return the `Match` that has a path's pose and increments, with these measures."""
    pose = path.fit.pose
    origin = np.zeros(len(pose.linear))
    return Match(pose.linear, pose(origin), path.increments, cost=cost, residuals=residuals, sd=sd)
