"""Match a template to one specimen: first its pose, then a linearised deformation, and then the flow.

A *coarse* match uses the prior's leading fields at a few sites, and serves to compare poses. A *fine* one goes on from
that with all the fields and sites. Both anneal `sd`, the standard deviation of the residuals, so that early steps are
stiff and later ones follow detail. Lengths are in units of the template's radius.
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
from .prior import DeformationBasis, steady_flow

# The residuals' standard deviation at each step of a coarse match. A judgement.
_COARSE_SDS = np.geomspace(0.3, 0.08, 5)
# The steps in which a fine match goes on from the last of those to its own. A judgement.
_FINE_STEPS = 6
# The most points of the target that a coarse match uses. A round number that bounds the cost.
_COARSE_TARGET_POINTS = 700
# The most times that the flow is found, to correct its linearisation. A bound on the cost.
_MOST_CORRECTIONS = 4
# The steps that follow each correction. A judgement.
_STEPS_PER_CORRECTION = 2
# The most times that a match is loosened, to undo a fold. A bound on the cost.
_MOST_RELAXATIONS = 4
# The steps that are taken at each looser standard deviation. A judgement.
_STEPS_PER_RELAXATION = 3


class Match(NamedTuple):
    """A deformation of the template, and then a pose that takes it to the specimen's standardised surface."""

    linear: Array  # (d, d): the pose takes a row vector v to v @ linear + offset
    offset: Array  # (d,)
    noise: Array  # (fields, d): drives the flow of the prior's model
    cost: float  # Twice the negative log-posterior of the coarse match, by which poses are compared
    residuals: Array  # (sites, d): from each deformed site to the specimen. Zero after a coarse match
    sd: float  # The root mean square of the residuals along the normals. Zero after a coarse match

    @property
    def pose(self) -> Motion:
        """Return the motion from the deformed template to the specimen's standardised surface."""
        return Motion.of(self.linear, self.offset)

    @property
    def is_mirrored(self) -> bool:
        """Tell whether the pose includes a reflection."""
        return self.pose.determinant < 0


@dataclass(frozen=True, eq=False)
class Matcher:
    """One round's template, ready to be matched to any target."""

    basis: DeformationBasis  # The template's sites, and the prior on their displacements
    sd: float | None = None  # The residuals' standard deviation in a fine match. Without it, matches are only coarse.
    mesh: Surface | None = None  # The template's mesh. With it, fine matches go by the flow and are not linearised.
    partial: bool = False  # Whether the targets lack a part. They are then in the template's units already.

    @cached_property
    def crossing_cells(self) -> Mask:
        """Return `(cells,)`: the mesh's cells that cut through others before any deformation."""
        assert self.mesh
        return self_crossing_faces(self.mesh)

    def search(self, target: OrientedPoints, sides: tuple[bool, ...], modes: Array | None = None) -> list[Match]:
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

    def refine(self, target: OrientedPoints, pose: Motion, modes: Array | None = None) -> Match:
        """Return the fine match to the `target`, starting from a `pose` that is known roughly.

        Any `modes` `(modes, rank, d)` of the cohort are added to the prior. The matcher must have an `sd`.
        """
        assert self.sd
        coarse_fit, coarse_match = self._match_coarsely(self._coarse_problem(target, modes), pose)

        problem = self._problem(self.basis, target, modes)
        fit = problem.initial_fit(coarse_fit.pose, coarser=coarse_fit)
        for sd in np.geomspace(_COARSE_SDS[-1], self.sd, _FINE_STEPS):
            fit = problem.step(fit, sd)

        if self.mesh:
            problem, fit = self._fit_flow(problem, fit, self.sd)
            problem, fit = self._loosen_until_unfolded(problem, fit, self.sd)

        pairs = problem.find_pairs(problem.deform_sites(fit), fit.pose)
        rms_height = float(np.sqrt(pairs.shares @ pairs.heights**2))
        return _as_match(problem, fit, cost=coarse_match.cost, residuals=pairs.site_residuals, sd=rms_height)

    def _problem(self, basis: DeformationBasis, target: OrientedPoints, modes: Array | None) -> IcpProblem:
        """Set up the match of a basis' sites to the target, with or without the cohort's modes."""
        if modes is None:
            _, d, rank = basis.gradients.shape
            modes = np.zeros((0, rank, d))
        return IcpProblem.of(basis, modes, target, self.partial)

    def _coarse_problem(self, target: OrientedPoints, modes: Array | None) -> IcpProblem:
        """Set up a match with the leading fields, a few sites and a few of the target's points."""
        return self._problem(self.basis.coarse, target.subsample(_COARSE_TARGET_POINTS), modes)

    def _match_coarsely(self, problem: IcpProblem, pose: Motion) -> tuple[MatchParameters, Match]:
        """Solve a coarse `problem` from this `pose`. Return the fit, and the same as a `Match` with its cost."""
        fit = problem.initial_fit(pose)
        for sd in _COARSE_SDS:
            fit = problem.step(fit, sd)

        pairs = problem.find_pairs(problem.deform_sites(fit), fit.pose)
        cost = problem.cost(fit, pairs, _COARSE_SDS[-1])
        no_residuals = 0 * self.basis.sites.points
        return fit, _as_match(problem, fit, cost=cost, residuals=no_residuals, sd=0.0)

    def _fit_flow(self, problem: IcpProblem, fit: MatchParameters, sd: float) -> tuple[IcpProblem, MatchParameters]:
        """Correct a linearised fit for what the flow does beyond its linearisation. Return the problem and the fit.

        Corrections and steps alternate until the correction changes by less than half of `sd`.
        """
        for _ in range(_MOST_CORRECTIONS):
            previous_correction = problem.correction
            problem, _ = self._correct_by_flow(problem, fit)
            for _ in range(_STEPS_PER_CORRECTION):
                fit = problem.step(fit, sd)

            rms_change = np.sqrt(np.mean(np.square(problem.correction - previous_correction)))
            if rms_change < sd / 2:
                break
        return problem, fit

    def _loosen_until_unfolded(
        self, problem: IcpProblem, fit: MatchParameters, sd: float
    ) -> tuple[IcpProblem, MatchParameters]:
        """Double `sd` and fit again for as long as the flow folds the mesh. Return the problem and the fit.

        If loosening does not help, or the mesh crosses itself from the start, they are returned as they came.
        """
        assert self.mesh
        if self.crossing_cells.any():
            return problem, fit

        loose_problem = problem
        loose_fit = fit
        for doublings in range(1, _MOST_RELAXATIONS + 1):
            loose_problem, mesh_points = self._correct_by_flow(loose_problem, loose_fit, self.mesh.points)
            if not flipped_or_crossing_faces(self.mesh, mesh_points, self.crossing_cells).any():
                return loose_problem, loose_fit
            for _ in range(_STEPS_PER_RELAXATION):
                loose_fit = loose_problem.step(loose_fit, sd * 2**doublings)
        return problem, fit

    def _correct_by_flow(
        self, problem: IcpProblem, fit: MatchParameters, other_points: Array | None = None
    ) -> tuple[IcpProblem, Array]:
        """Run the fit's flow. Return the problem, corrected to agree with it, and where it takes any `other_points`."""
        sites = self.basis.sites.points
        points = sites if other_points is None else np.vstack([sites, other_points])

        noise = self.basis.rotation @ problem.coefficients(fit)
        flowed = steady_flow(self.basis.model, noise)(points)
        return problem.with_flow_correction(fit, flowed[: len(sites)]), flowed[len(sites) :]


def _as_match(problem: IcpProblem, fit: MatchParameters, *, cost: float, residuals: Array, sd: float) -> Match:
    """Return a fit as a `Match`, whose deformation is noise of the model and no longer coefficients of a basis."""
    origin = np.zeros(len(fit.pose.linear))
    return Match(
        linear=fit.pose.linear,
        offset=fit.pose(origin),
        noise=problem.basis.rotation @ problem.coefficients(fit),
        cost=cost,
        residuals=residuals,
        sd=sd,
    )
