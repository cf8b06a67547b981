"""Decide which specimens are matched as mirror images of the template.

An organ has a *handedness* if its left and its right form differ all over, as those of a hippocampus or a femur do.
Only then can its shape tell its side. An organ that is symmetric but for a swelling has none: to mirror it would move
the swelling to the other side, and so hide a finding. Lengths are in units of the template's radius.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...shapes.surfaces.surface import Surface
from .icp import IcpProblem
from .matching import Match
from .pose import candidate_poses
from .prior import DeformationBasis, build_prior_model

# The two sides fit alike if the median gap between their log costs is under this. Mouse skulls have 0.03, and teeth
# 0.5.
_SYMMETRIC_LOG_COST_GAP = 0.15
# The least `asymmetry` of a mean surface that has a handedness. Real paired organs have from 0.05 (thalami) to 0.15
# (caudate nuclei), and a made-up symmetric one with a large swelling has 0.01.
_LEAST_ASYMMETRY = 0.02
# The sites at which a surface is compared with its mirror image, and the points of that image. Round numbers.
_MIRROR_SITES = 500
_MIRROR_POINTS = 8000
# The residuals' standard deviation at each step of that comparison. It ends so low that a swelling has no say.
_MIRROR_SDS = np.geomspace(0.1, 0.004, 10)
# A prior with this amplitude allows no deformation to speak of.
_RIGID_AMPLITUDE = 1e-4


class Sides(NamedTuple):
    """Which side each specimen takes, beside the surface that was matched to it."""

    is_mirrored: Mask  # (specimens,): those that are to be matched as mirror images of that surface
    mirror_template: bool  # Whether the surface should itself be mirrored, to have the side of most specimens
    is_other_side: Mask  # (specimens,): those that would fit better on the side that they were not given


class SideRule(NamedTuple):
    """What the user has said about the specimens' sides."""

    may_reflect: bool = False  # Whether each specimen may take the side that fits it better
    is_right: Mask | None = None  # (specimens,): the right organs, if a column tells. A side is treated as one.

    def when_symmetric(self, count: int) -> Mask:
        """Return `(count,)`: the specimens to mirror where shape cannot tell. They are the right ones, or none."""
        if self.is_right is None or self.is_right.all():
            return np.zeros(count, bool)
        return self.is_right

    def choose(self, prefers_mirror: Mask) -> Sides:
        """Choose the sides for an organ that has a handedness, given which specimens fit its mirror image better."""
        if self.is_right is not None:
            is_mirrored = prefers_mirror.copy()
            for on_side in (self.is_right, ~self.is_right):
                is_mirrored[on_side] = _is_majority(prefers_mirror[on_side])
        elif self.may_reflect:
            is_mirrored = prefers_mirror
        else:
            is_mirrored = np.full(len(prefers_mirror), _is_majority(prefers_mirror))
        return Sides(is_mirrored, _is_majority(is_mirrored), is_other_side=prefers_mirror != is_mirrored)


def _is_majority(flags: Mask) -> bool:
    """Tell whether over half of the flags are set."""
    return bool(flags.sum() > len(flags) / 2)


def mirror_gains(matches_by_side: Sequence[Sequence[Match]]) -> Array:
    """Return `(specimens,)`: log(direct match's cost / mirrored match's cost). Above 0 favours the mirror image."""
    return np.array([np.log(direct.cost / mirrored.cost) for direct, mirrored in matches_by_side])


def sides_fit_alike(gains: Array) -> bool:
    """Tell whether a typical specimen fits the template and its mirror image about equally, by the `mirror_gains`."""
    return bool(np.median(np.abs(gains)) < _SYMMETRIC_LOG_COST_GAP)


def has_handedness(surface: Surface) -> bool:
    """Tell whether most of a standardised surface differs from its own mirror image."""
    return asymmetry(surface) > _LEAST_ASYMMETRY


def asymmetry(surface: Surface) -> float:
    """Return the median distance of a standardised surface from its mirror image, over the organ's depth.

    The mirror image is laid on by a robust rigid fit. The depth is d volume / area, which for a ball is its radius.
    """
    d = surface.dimension
    sites = surface.sample(_MIRROR_SITES)
    target = surface.sample(_MIRROR_POINTS)
    basis = DeformationBasis.of(build_prior_model(sites.points, _RIGID_AMPLITUDE), sites).coarse
    no_modes = np.zeros((0, basis.rotation.shape[1], d))
    problem = IcpProblem.of(basis, no_modes, target)

    distances = []
    for pose in candidate_poses(sites, target, mirrored=True, partial=False):
        fit = problem.initial_fit(pose)
        for sd in _MIRROR_SDS:
            fit = problem.step(fit, sd)
        pairs = problem.find_pairs(problem.deform_sites(fit), fit.pose)
        distances.append(np.median(np.abs(pairs.heights)))

    depth = d * abs(surface.volume) / surface.areas.sum()
    return float(min(distances) / max(depth, np.finfo(float).eps))
