"""Match a template to one specimen: its pose, then a linearised deformation, and then the flow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.comparison import crossing, folded
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .icp import ClosestPoints, Unknowns
from .pose import candidate_poses
from .prior import Basis, flow_of

# The residuals' standard deviation is annealed, in units of the template's radius.
_COARSE_SD = np.geomspace(0.3, 0.08, 5)
_FINE_STEPS = 6
_COARSE_TARGET = 700  # Points
_CORRECTIONS = 4  # The most times that the flow is found, to correct its linearisation
_RELAXATIONS = 4  # The most times that a match is loosened, to undo a fold


class Match(NamedTuple):
    """Hold a deformation of the template, and then a pose that takes it to the specimen's standardised surface."""

    linear: Array
    offset: Array
    noise: Array  # (fields, d)
    cost: float  # Of the coarse match, by which poses are compared
    residuals: Array  # (sites, d): from each to the specimen. Zero after a coarse match
    sd: float  # Of the residuals along the normals

    @property
    def pose(self) -> Motion:
        return Motion.of(self.linear, self.offset)

    @property
    def mirrored(self) -> bool:
        return self.pose.determinant < 0


@dataclass(frozen=True, eq=False)
class Matcher:
    """Hold one round's template. Without an `sd` its matches are coarse, and without a `mesh` they stay linearised."""

    basis: Basis
    sd: float | None = None
    mesh: Surface | None = None
    partial: bool = False  # Whether the targets lack a part. They are then in the template's units already.

    @cached_property
    def crossed(self) -> Mask:
        assert self.mesh
        return crossing(self.mesh)

    def search(self, target: OrientedPoints, sides: tuple[bool, ...], modes: Array | None = None) -> list[Match]:
        """Find the best coarse match for each side, which is True for the mirror image."""
        coarse = self._closest_points(self.basis.coarse, modes, target.thinned(_COARSE_TARGET))
        poses = (candidate_poses(self.basis.sites, coarse.target, side, self.partial) for side in sides)
        return [min((self._coarse(coarse, x)[1] for x in each), key=lambda x: x.cost) for each in poses]

    def refine(self, target: OrientedPoints, pose: Motion, modes: Array | None = None) -> Match:
        """Match from a known pose, with the cohort's `modes` `(count, rank, d)` in the prior."""
        assert self.sd
        fit, coarse = self._coarse(self._closest_points(self.basis.coarse, modes, target.thinned(_COARSE_TARGET)), pose)
        icp = self._closest_points(self.basis, modes, target)
        fit = icp.start(fit.pose, fit)
        for sd in np.geomspace(_COARSE_SD[-1], self.sd, _FINE_STEPS):
            fit = icp.step(fit, sd)
        if self.mesh:
            icp, fit = self._flowed(icp, fit, self.sd)
        pairs = icp.pairs(icp.deformed(fit), fit.pose)
        return _match(icp, fit, coarse.cost, pairs.residuals, float(np.sqrt(pairs.shares @ pairs.heights**2)))

    def _closest_points(self, basis: Basis, modes: Array | None, target: OrientedPoints) -> ClosestPoints:
        modes = np.zeros((0, *basis.slopes.shape[:0:-1])) if modes is None else modes
        return ClosestPoints.of(basis, modes, target, self.partial)

    def _coarse(self, icp: ClosestPoints, pose: Motion) -> tuple[Unknowns, Match]:
        fit = icp.start(pose)
        for sd in _COARSE_SD:
            fit = icp.step(fit, sd)
        cost = icp.cost(fit, icp.pairs(icp.deformed(fit), fit.pose), _COARSE_SD[-1])
        return fit, _match(icp, fit, cost, 0 * self.basis.sites.points, 0.0)

    def _flowed(self, icp: ClosestPoints, fit: Unknowns, sd: float) -> tuple[ClosestPoints, Unknowns]:
        """Correct the fit for what the flow does beyond its linearisation. Loosen it if the mesh would fold."""
        assert self.mesh
        for _ in range(_CORRECTIONS):
            before = icp.correction
            icp = self._corrected(icp, fit)[0]
            fit = icp.step(icp.step(fit, sd), sd)
            if np.sqrt(np.mean(np.square(icp.correction - before))) < sd / 2:
                break
        tight = icp, fit
        for relaxation in range(0 if self.crossed.any() else _RELAXATIONS):
            icp, points = self._corrected(icp, fit, self.mesh.points)
            if not folded(self.mesh, points, self.crossed).any():
                return icp, fit
            for _ in range(3):
                fit = icp.step(fit, sd * 2 ** (relaxation + 1))
        return tight

    def _corrected(self, icp: ClosestPoints, fit: Unknowns, more: Array | None = None) -> tuple[ClosestPoints, Array]:
        sites = self.basis.sites.points
        flow = flow_of(self.basis.model, self.basis.rotation @ icp.coefficients(fit))
        flowed = flow(sites if more is None else np.vstack([sites, more]))
        return icp.corrected(fit, flowed[: len(sites)]), flowed[len(sites) :]


def _match(icp: ClosestPoints, fit: Unknowns, cost: float, residuals: Array, sd: float) -> Match:
    offset = fit.pose(np.zeros(len(fit.pose.linear)))
    return Match(fit.pose.linear, offset, icp.basis.rotation @ icp.coefficients(fit), cost, residuals, sd)
