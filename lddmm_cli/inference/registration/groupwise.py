"""Register a cohort: find its mean surface, and the match of that template to each specimen.

Each round matches every specimen, and all but the last move the template to their mean (Guimond, Meunier and Thirion,
2000). There are three stages, as in docs/methods/inference.md, "Registration":

1. Coarse matches find each specimen's pose, and its *side*: whether it fits as it is or as a mirror image.
2. Fine matches refine the mean surface.
3. That surface is remeshed as the template, and matched by the flow, with the cohort's own modes in the prior.

The targets are *standardised*, to a centroid of 0 and a radius of 1. Lengths are in units of that radius.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array, Mask
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.motion import Motion, x_reflection
from ...shapes.surfaces.fairing import centre_on_surface, move_and_untangle, separate_parts, taubin_smooth
from ...shapes.surfaces.remeshing import remesh, subdivide
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .matching import Match, Matcher
from .modes import Deformations, typical_indices, typical_noise
from .prior import DeformationBasis, build_prior_model, steady_flow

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
# A cohort is symmetric if the median gap between its two sides' log costs is under this. Mouse skulls have 0.03, and
# teeth 0.5.
_SYMMETRIC_LOG_COST_GAP = 0.15
# Each point of the surface takes its residual from so many of the nearest sites. A judgement.
_NEAREST_SITES = 4
# The checkpoint is saved after each round, and within a round after so many seconds. A round number.
_SAVE_SECONDS = 30.0

Item = TypeVar("Item")


@dataclass(frozen=True)
class RegistrationState:
    """What a checkpoint holds of a registration. All else is found again from this."""

    matches: tuple[Match, ...]  # Those of all the rounds so far, in the order in which they were asked for


class Correspondence(NamedTuple):
    """A registered cohort: its template, and the match to each specimen's standardised surface."""

    basis: DeformationBasis  # The prior of the last round. Its model's template has a radius of about 1.
    template: Surface  # The cohort's mean surface
    sd: float  # The residuals' standard deviation in the last round
    previous_deformations: Deformations  # The deformations of the round before, which gave the last round its modes
    matches: list[Match]  # One for each specimen, from the last round
    is_other_side: Mask  # (specimens,): those that fit better as mirror images, but were not allowed to be reflected
    is_symmetric: bool  # Whether the two sides fit so alike that no specimen was reflected


class _CohortMean(NamedTuple):
    """Where a round leaves the registration."""

    surface: Surface  # The new mean surface, standardised
    poses: list[Motion]  # The pose of that surface in each specimen
    move: float  # The root mean square displacement by which the mean deformation moved the old surface
    basis: DeformationBasis  # The round's prior, which is on the old surface
    matches: list[Match]  # The round's matches, which are of the old surface


class _Refinement(NamedTuple):
    """What a worker needs to refine one specimen's match."""

    target: OrientedPoints
    pose: Motion  # Where the match starts
    modes: Array | None  # (modes, rank, d): the cohort's modes for this specimen, if any


@dataclass
class _RoundRunner:
    """Run the matches of one round after another, skipping those that a checkpoint holds, and saving the rest."""

    pool: Pool
    save: Callable[[RegistrationState], None]
    matches: list[Match]  # Those of all the rounds, which at first are the checkpoint's
    requested: int = 0  # How many matches the rounds so far have asked for
    last_saved: float = field(default_factory=time.monotonic)

    def run(
        self, work: Callable[[Item], list[Match]], items: Sequence[Item], *, matches_per_item: int, label: str
    ) -> list[list[Match]]:
        """Return the matches that `work` gives for each item. `label` names the round in reports of progress."""
        first = self.requested
        self.requested += matches_per_item * len(items)
        finished_items = (len(self.matches) - first) // matches_per_item

        for new_matches in self.pool.map(work, items[finished_items:], label):
            self.matches += new_matches
            is_round_complete = len(self.matches) == self.requested
            if is_round_complete or time.monotonic() > self.last_saved + _SAVE_SECONDS:
                self.save(RegistrationState(tuple(self.matches)))
                self.last_saved = time.monotonic()

        starts = range(first, self.requested, matches_per_item)
        return [self.matches[start : start + matches_per_item] for start in starts]

    def refine(
        self,
        matcher: Matcher,
        targets: Sequence[OrientedPoints],
        poses: Sequence[Motion],
        modes: Sequence[Array | None],
        *,
        label: str,
    ) -> list[Match]:
        """Run a round of fine matches: one to each target, from its pose and with its modes."""
        items = [_Refinement(*item) for item in zip(targets, poses, modes, strict=True)]
        matches_by_item = self.run(partial(_refine_one, matcher), items, matches_per_item=1, label=label)
        return [match for (match,) in matches_by_item]


def _refine_one(matcher: Matcher, item: _Refinement) -> list[Match]:
    """Refine the match to one target from the item's pose and with its modes, and return it as a list of one."""
    return [matcher.refine(item.target, item.pose, item.modes)]


def register_cohort(
    start: Surface,
    targets: Sequence[OrientedPoints],
    points: int,
    reflect: bool,
    pool: Pool = SERIAL,
    state: RegistrationState | None = None,
    save: Callable[[RegistrationState], None] = lambda state: None,
) -> Correspondence:
    """Find a cohort's mean surface, and match that template to each specimen.

    Parameters
    ----------
    start
        The standardised surface from which the mean is sought. The template keeps its topology, and nothing else of it.
    targets
        A sample of each specimen's surface, standardised to a centroid of 0 and a radius of 1.
    points
        The number of points that the template is to have.
    reflect
        Whether a specimen may be matched as a mirror image.
    pool
        The workers that share the specimens.
    state
        A checkpoint of the same run to go on from, if there is one.
    save
        Is called with a new checkpoint from time to time.
    """
    runner = _RoundRunner(pool, save, matches=list(state.matches) if state else [])

    mean, is_other_side, is_symmetric = _find_poses(runner, _working_surface(start, points), targets, reflect=reflect)
    mean = _refine_mean(runner, mean, targets)

    template = remesh(mean.surface, points)
    template = separate_parts(centre_on_surface(template, mean.surface))
    model = build_prior_model(template.points, _cohort_amplitude(mean.basis, mean.matches))
    basis = DeformationBasis.of(model, mean.surface.sample(_SITES))
    sd = float(np.clip(_median_sd(mean.matches), *_SD_RANGE))

    deformations = Deformations.of(mean.basis, mean.matches, basis)
    modes = deformations.left_out_modes(basis)
    matcher = Matcher(basis, sd, mesh=template)
    matches = runner.refine(matcher, targets, mean.poses, modes, label="deformations")
    return Correspondence(
        basis=basis,
        template=template,
        sd=sd,
        previous_deformations=deformations,
        matches=matches,
        is_other_side=is_other_side & (not reflect),
        is_symmetric=is_symmetric,
    )


def _working_surface(start: Surface, template_points: int) -> Surface:
    """Return a standardised surface with enough points to be deformed smoothly, and not so many as to be slow."""
    most_points = max(_MOST_SURFACE_POINTS, _SURFACE_POINTS_PER_TEMPLATE_POINT * template_points)
    if len(start.points) > most_points:
        start = remesh(start, most_points, lloyd_steps=2)
    longest_edge = 2 * start.spacing(_SITES)
    return subdivide(start, longest_edge)


def _find_poses(
    runner: _RoundRunner, surface: Surface, targets: Sequence[OrientedPoints], *, reflect: bool
) -> tuple[_CohortMean, Mask, bool]:
    """Search for each specimen's pose and side by coarse matches, in rounds, until the mean surface settles.

    Returns
    -------
    mean
        The mean surface after the last round, with its poses.
    is_other_side
        `(specimens,)`: those whose better side is not the mean surface's, whether or not they may `reflect`.
    is_symmetric
        Whether the two sides fit alike. If so, no specimen is reflected.
    """
    is_symmetric = False
    for round_number in range(1, _MOST_POSE_ROUNDS + 1):
        basis = _basis_on(surface, _INITIAL_AMPLITUDE)
        sides = (False,) if is_symmetric else (False, True)
        search = partial(Matcher(basis).search, sides=sides)
        candidates = runner.run(search, targets, matches_per_item=len(sides), label=f"poses, round {round_number}")

        # A gain is above 0 where the mirror image fits better.
        mirror_gains = np.array([np.log(by_side[0].cost / by_side[-1].cost) for by_side in candidates])
        if np.median(np.abs(mirror_gains)) < _SYMMETRIC_LOG_COST_GAP:
            is_symmetric = True
            mirror_gains = 0 * mirror_gains
        prefers_mirror = mirror_gains > 0

        # The template takes the side that most specimens have, whichever the first had.
        mirror_template = bool(np.mean(prefers_mirror) > 0.5)
        is_other_side = prefers_mirror != mirror_template
        matches = []
        for by_side, own_side in zip(candidates, prefers_mirror, strict=True):
            side = own_side if reflect else mirror_template
            matches.append(by_side[int(side)])

        mean = _move_to_mean(surface, basis, matches, mirror=mirror_template)
        surface = mean.surface
        if mean.move < _SETTLED_MOVE:
            break
    return mean, is_other_side, is_symmetric


def _refine_mean(runner: _RoundRunner, mean: _CohortMean, targets: Sequence[OrientedPoints]) -> _CohortMean:
    """Improve the mean surface by rounds of fine matches, until it has no features that the cohort lacks."""
    no_modes = [None] * len(targets)
    for round_number in range(1, _MOST_MEAN_ROUNDS + 1):
        basis = _basis_on(mean.surface, _cohort_amplitude(mean.basis, mean.matches))
        matcher = Matcher(basis, _INITIAL_SD)
        matches = runner.refine(matcher, targets, mean.poses, no_modes, label=f"mean shape, round {round_number}")
        mean = _move_to_mean(mean.surface, basis, matches)
        if not _is_template_biased(matches):
            break
    return mean


def _basis_on(surface: Surface, amplitude: float) -> DeformationBasis:
    """Return the linearised prior with this `amplitude`, at evenly spread sites of the surface."""
    sites = surface.sample(_SITES)
    return DeformationBasis.of(build_prior_model(sites.points, amplitude), sites)


def _rms_displacements(basis: DeformationBasis, noise: Array) -> Array:
    """Return `(...)`: the sites' root mean square displacement under each `noise` `(..., fields, d)`, linearised.

    The basis' fields are orthogonal over the sites, so their squared displacements add up.
    """
    coefficients = basis.rotation.T @ noise
    sum_of_squares = np.sum(coefficients**2, axis=-1) @ basis.squared_norms
    return np.sqrt(sum_of_squares / len(basis.values))


def _cohort_amplitude(basis: DeformationBasis, matches: list[Match]) -> float:
    """Return the prior's amplitude: the typical matches' median RMS displacement from their mean, within its limits."""
    noise = typical_noise(matches)
    displacements = _rms_displacements(basis, noise - noise.mean(0))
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
        move=float(_rms_displacements(basis, mean_noise)),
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
