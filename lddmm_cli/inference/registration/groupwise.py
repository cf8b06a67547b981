"""Register a cohort: find its mean surface, and the match of that template to each specimen.

Each round matches every specimen, and all but the last move the template to their mean (Guimond, Meunier and Thirion,
2000). There are three stages, as in docs/methods/inference.md, "Registration":

1. Coarse matches find each specimen's pose, and its *side*: whether it fits as it is or as a mirror image.
2. Fine matches refine the mean surface.
3. That surface is remeshed as the template, and matched by the flow, with the cohort's own modes in the prior.
   If subjects have several visits, those are then matched again by way of each subject's mean.

The targets are *standardised*, to a centroid of 0 and a radius of 1. Lengths are in units of that radius.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...shapes.alignment.motion import Motion, x_reflection
from ...shapes.surfaces.fairing import centre_on_surface, move_and_untangle, taubin_smooth
from ...shapes.surfaces.remeshing import remesh, subdivide
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .matching import Match, Matcher, Target
from .modes import Deformations, typical_indices, typical_noise
from .prior import DeformationBasis, build_prior_model, steady_flow
from .rounds import RoundRunner
from .sides import SideRule, Sides, has_handedness, mirror_gains, sides_fit_alike
from .visits import match_by_subject

# The number of sites at which the template is matched, however many points it ends with. A round number.
_SITES = 1000
# The most points of the surface that is averaged, unless the template needs more. A round number that bounds the cost.
_MOST_SURFACE_POINTS = 16_000
# That surface may always have so many times the template's points. A judgement.
_SURFACE_POINTS_PER_TEMPLATE_POINT = 8
# The prior's amplitude while the poses are looked for. A first guess.
_INITIAL_AMPLITUDE = 0.1
# The limits of the amplitude that the cohort may then choose. A judgement.
_AMPLITUDE_RANGE = (0.03, 0.15)
# In the last round, every layer may move the surface by so many times what the earlier matches missed it by. It lets
# the thin walls of real hearts be followed.
_AMPLITUDE_PER_RESIDUAL = 2.5
# But that gives no layer over this share of the widest one's amplitude. Skulls vary little, and what their matches miss
# is detail that no template has.
_MOST_FINE_SHARE = 0.5
# The residuals' standard deviation while the mean is refined. A first guess.
_INITIAL_SD = 0.02
# The limits of the standard deviation that the cohort may choose for the last round. A judgement.
_SD_RANGE = (0.01, 0.05)
# The most rounds in which the poses are looked for. A bound on the cost.
_MOST_POSE_ROUNDS = 3
# A move of the template, as a root mean square, that is too small to change the poses. A judgement.
_SETTLED_MOVE = 0.08
# The most rounds of fine matches that move the template. The second removes what is left of the first specimen.
_MOST_MEAN_ROUNDS = 2
# Each point of the surface takes its residual from so many of the nearest sites. A judgement.
_NEAREST_SITES = 4


class Correspondence(NamedTuple):
    """A registered cohort: its template, and the match to each specimen's standardised surface."""

    basis: DeformationBasis  # The prior of the last round. Its model's template has a radius of about 1.
    template: Surface  # The cohort's mean surface
    sd: float  # The residuals' standard deviation in the last round
    previous_deformations: Deformations  # The deformations of the round before, which gave the last round its modes
    matches: list[Match]  # One for each specimen, from the last round
    is_other_side: Mask  # (specimens,): those that fit better on the side that they were not allowed to take
    is_symmetric: bool  # Whether the organ has no handedness, so that no specimen was reflected for its shape


class _CohortMean(NamedTuple):
    """Where a round leaves the registration."""

    surface: Surface  # The new mean surface, standardised
    poses: list[Motion]  # The pose of that surface in each specimen
    move: float  # The root mean square displacement by which the mean deformation moved the old surface
    basis: DeformationBasis  # The round's prior, which is on the old surface
    matches: list[Match]  # The round's matches, which are of the old surface


class _Refinement(NamedTuple):
    """What a worker needs to refine one specimen's match."""

    target: Target
    pose: Motion  # Where the match starts
    modes: Array | None  # (modes, rank, d): the cohort's modes for this specimen, if any


def register_cohort(
    start: Surface,
    targets: Sequence[Target],
    *,
    points: int,
    side_rule: SideRule,
    subjects: Indices | None,
    runner: RoundRunner,
) -> Correspondence:
    """Find a cohort's mean surface, and match that template to each specimen.

    Parameters
    ----------
    start
        The standardised surface from which the mean is sought. The template keeps its topology, and nothing else of it.
    targets
        Each specimen's surface, standardised to a centroid of 0 and a radius of 1.
    points
        The number of points that the template is to have.
    side_rule
        Says which specimens may be matched as mirror images.
    subjects
        `(specimens,)`: a number that the visits of one organ share, or None if the specimens are unrelated.
    runner
        Runs each round on the workers, and keeps the checkpoint.
    """
    surface = _working_surface(start, points)
    mean, is_other_side, is_symmetric = _find_poses(runner, surface, targets, side_rule, is_symmetric=False)
    mean = _refine_mean(runner, mean, targets)

    # Only the mean is smooth enough to show that the sides differed by no more than something local.
    if not is_symmetric and not has_handedness(mean.surface):
        is_symmetric = True
        is_other_side = np.zeros(len(targets), bool)
        is_mirrored = [pose.determinant < 0 for pose in mean.poses]
        if not np.array_equal(is_mirrored, side_rule.when_symmetric(len(targets))):
            mean, _, _ = _find_poses(runner, surface, targets, side_rule, is_symmetric=True)
            mean = _refine_mean(runner, mean, targets)

    template = centre_on_surface(remesh(mean.surface, points), mean.surface)
    model = _last_prior(template, mean, targets)
    basis = DeformationBasis.of(model, mean.surface.sample(_SITES))
    sd = float(np.clip(_median_sd(mean.matches), *_SD_RANGE))

    deformations = Deformations.of(mean.basis, mean.matches, basis)
    modes = deformations.left_out_modes(basis)
    matcher = Matcher(basis, sd, mesh=template)
    matches = _refine_all(runner, matcher, targets, mean.poses, modes, label="deformations")
    if subjects is not None:
        matches = match_by_subject(runner, matcher, targets, matches, subjects)

    return Correspondence(
        basis=basis,
        template=template,
        sd=sd,
        previous_deformations=deformations,
        matches=matches,
        is_other_side=is_other_side,
        is_symmetric=is_symmetric,
    )


def _refine_all(
    runner: RoundRunner,
    matcher: Matcher,
    targets: Sequence[Target],
    poses: Sequence[Motion],
    modes: Sequence[Array | None],
    *,
    label: str,
) -> list[Match]:
    """Run a round of fine matches: one to each target, from its pose and with its modes."""
    items = [_Refinement(*item) for item in zip(targets, poses, modes, strict=True)]
    matches_by_item = runner.run(partial(_refine_one, matcher), items, match_counts=[1] * len(items), label=label)
    return [match for (match,) in matches_by_item]


def _refine_one(matcher: Matcher, item: _Refinement) -> list[Match]:
    """Refine the match to one target from the item's pose and with its modes, and return it as a list of one."""
    return [matcher.refine(item.target, item.pose, item.modes)]


def _search_one(matcher: Matcher, item: tuple[Target, tuple[bool, ...]]) -> list[Match]:
    """Search for the pose of the item's target, and return a coarse match for each of the item's sides."""
    target, sides = item
    return matcher.search(target, sides)


def _working_surface(start: Surface, template_points: int) -> Surface:
    """Return a standardised surface with enough points to be deformed smoothly, and not so many as to be slow."""
    most_points = max(_MOST_SURFACE_POINTS, _SURFACE_POINTS_PER_TEMPLATE_POINT * template_points)
    if len(start.points) > most_points:
        start = remesh(start, most_points, lloyd_steps=2)
    longest_edge = 2 * start.spacing(_SITES)
    return subdivide(start, longest_edge)


def _find_poses(
    runner: RoundRunner, surface: Surface, targets: Sequence[Target], side_rule: SideRule, *, is_symmetric: bool
) -> tuple[_CohortMean, Mask, bool]:
    """Search for each specimen's pose and side by coarse matches, in rounds, until the mean surface settles.

    If the organ `is_symmetric`, or turns out to be, its shape has no say in the sides.

    Returns
    -------
    mean
        The mean surface after the last round, with its poses.
    is_other_side
        `(specimens,)`: those that would fit better on the side that the `side_rule` does not give them.
    is_symmetric
        Whether the organ was given as symmetric, or the two sides fit alike.
    """
    count = len(targets)
    symmetric_sides = Sides(side_rule.when_symmetric(count), mirror_template=False, is_other_side=np.zeros(count, bool))

    for round_number in range(1, _MOST_POSE_ROUNDS + 1):
        basis = _basis_on(surface, _INITIAL_AMPLITUDE)
        tried_sides = [(bool(side),) if is_symmetric else (False, True) for side in symmetric_sides.is_mirrored]
        candidates = runner.run(
            partial(_search_one, Matcher(basis)),
            list(zip(targets, tried_sides, strict=True)),
            match_counts=[len(sides) for sides in tried_sides],
            label=f"poses, round {round_number}",
        )

        is_symmetric = is_symmetric or sides_fit_alike(mirror_gains(candidates))
        sides = symmetric_sides if is_symmetric else side_rule.choose(mirror_gains(candidates) > 0)
        matches = []
        for by_side, is_mirrored in zip(candidates, sides.is_mirrored, strict=True):
            matches.append(by_side[-1] if is_mirrored else by_side[0])

        mean = _move_to_mean(surface, basis, matches, mirror=sides.mirror_template)
        surface = mean.surface
        if mean.move < _SETTLED_MOVE:
            break
    return mean, sides.is_other_side, is_symmetric


def _refine_mean(runner: RoundRunner, mean: _CohortMean, targets: Sequence[Target]) -> _CohortMean:
    """Improve the mean surface by rounds of fine matches, until it has no features that the cohort lacks."""
    no_modes = [None] * len(targets)
    for round_number in range(1, _MOST_MEAN_ROUNDS + 1):
        basis = _basis_on(mean.surface, _cohort_amplitude(mean.basis, mean.matches))
        matcher = Matcher(basis, _INITIAL_SD)
        matches = _refine_all(runner, matcher, targets, mean.poses, no_modes, label=f"mean shape, round {round_number}")
        mean = _move_to_mean(mean.surface, basis, matches)
        if not _is_template_biased(matches):
            break
    return mean


def _last_prior(template: Surface, mean: _CohortMean, targets: Sequence[Target]) -> Model:
    """Return the prior of the last round, whose fine layers are strong enough for what the `mean`'s matches missed.

    The roughness of voxels does not count as missed, since to follow it would only add noise to the points. Nor is
    anything added where the matches were close already, which made the completion of real femora worse.
    """
    amplitude = _cohort_amplitude(mean.basis, mean.matches)
    residual_sd = _median_sd(mean.matches)
    if residual_sd <= _SD_RANGE[0]:
        return build_prior_model(template.points, amplitude)

    roughness = np.median([target.roughness for target in targets])
    missed_variance = max(residual_sd**2 - roughness**2, 0.0)
    least_amplitude = min(_AMPLITUDE_PER_RESIDUAL * np.sqrt(missed_variance), _MOST_FINE_SHARE * amplitude)
    return build_prior_model(template.points, amplitude, least_amplitude)


def _basis_on(surface: Surface, amplitude: float) -> DeformationBasis:
    """Return the linearised prior with this `amplitude`, at evenly spread sites of the surface."""
    sites = surface.sample(_SITES)
    return DeformationBasis.of(build_prior_model(sites.points, amplitude), sites)


def _cohort_amplitude(basis: DeformationBasis, matches: list[Match]) -> float:
    """Return the prior's amplitude: the typical matches' median RMS displacement from their mean, within its limits."""
    noise = typical_noise(matches)
    displacements = basis.rms_displacements(noise - noise.mean(0))
    return float(np.clip(np.median(displacements), *_AMPLITUDE_RANGE))


def _median_sd(matches: list[Match]) -> float:
    """Return the median over the matches of their residuals' standard deviation."""
    return float(np.median([match.sd for match in matches]))


def _median_residuals(matches: list[Match]) -> Array:
    """Return `(sites, d)`: the median over the typical matches of each site's residual."""
    return np.median([matches[index].residuals for index in typical_indices(matches)], axis=0)


def _is_template_biased(matches: list[Match]) -> bool:
    """Tell whether the median residual is over twice its standard error, so that the template had its own features.

    The median of n Gaussian residuals has the standard error sd sqrt(pi / (2 n)).
    """
    standard_error = _median_sd(matches) * np.sqrt(np.pi / 2 / len(matches))
    squared_lengths = np.sum(_median_residuals(matches) ** 2, axis=1)
    return bool(np.sqrt(squared_lengths.mean()) > 2 * standard_error)


def _move_to_mean(
    surface: Surface, basis: DeformationBasis, matches: list[Match], *, mirror: bool = False
) -> _CohortMean:
    """Return a better template: the `surface`, moved to the mean of its `matches`, with each match's pose for it.

    The mean deformation removes the template's bias towards the specimen that it came from, and the median residual
    removes that specimen's finer features. The surface is then smoothed, put in its standard position and size, and
    reflected if `mirror` is set.
    """
    mean_noise = typical_noise(matches).mean(0)
    details = _interpolate_from_sites(surface, basis.sites, _median_residuals(matches))

    surface = move_and_untangle(surface, surface.points + details)
    mean_flow = steady_flow(basis.model, mean_noise)
    surface = taubin_smooth(surface.with_points(mean_flow(surface.points)), passes=2)

    motion = surface.standardising_motion.then(x_reflection(surface.dimension, mirror))
    return _CohortMean(
        surface=surface.transform(motion),
        poses=[motion.inverse().then(match.pose) for match in matches],
        move=float(basis.rms_displacements(mean_noise)),
        basis=basis,
        matches=matches,
    )


def _interpolate_from_sites(surface: Surface, sites: OrientedPoints, site_vectors: Array) -> Array:
    """Return `(points, d)`: at each of the surface's points, a weighted mean of the nearest sites' vectors.

    The weights are exp(-(distance / spacing)^2), for the sites' spacing. The distance counts normals and parts too, so
    that a point takes nothing from the far side of a thin wall.
    """
    spacing = surface.spacing(_SITES)
    point_features = OrientedPoints(surface.points, surface.normals, surface.parts).pairing_features(spacing)
    distances, nearest_sites = KDTree(sites.pairing_features(spacing)).query(point_features, k=_NEAREST_SITES)

    # Relative to the nearest site's, so that they cannot all underflow.
    weights = np.exp(-(distances**2 - distances[:, :1] ** 2) / spacing**2)
    weights = weights / weights.sum(1, keepdims=True)
    return np.einsum("pk,pkd->pd", weights, site_vectors[nearest_sites])
