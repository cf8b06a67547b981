"""Implement groupwise registration.

Each round matches every specimen, and moves the template to their mean (Guimond 2000).
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from ...core.parallel import SERIAL, Pool
from ...shapes.alignment.motion import Motion, x_reflection
from ...shapes.surfaces.fairing import centred_on, separated, smoothed, untangled
from ...shapes.surfaces.remeshing import remeshed, subdivided
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .matching import Match, Matcher
from .modes import Deformations, typical, typical_noise
from .prior import Basis, flow_of, prior_for

_SITES = 1000  # At which the template is matched, however many points it ends with
_DENSE = 16_000  # The most points of the surface that is averaged, unless the template has more
# In units of the radius: the first guess, and the limits of what the cohort may choose
_AMPLITUDE = 0.1
_AMPLITUDES = (0.03, 0.15)
_SD = 0.02
_SDS = (0.01, 0.05)
_SEARCHES = 3  # The most rounds in which the poses are looked for
_SETTLED = 0.08  # A move of the template that no longer changes them
_AVERAGINGS = 2  # The most rounds of fine matches that move the template
_SYMMETRIC = 0.15  # The median gap between the two sides' log costs. Mouse skulls have 0.03, and teeth 0.5.
_SAVE_SECONDS = 30.0


@dataclass(frozen=True)
class RegistrationState:
    """Hold the matches so far, in the order in which they were asked for. All else is found again from them."""

    matches: tuple[Match, ...]


class Correspondence(NamedTuple):
    basis: Basis  # Of the last round. Its model's template has a radius of about 1.
    template: Surface
    sd: float
    earlier: Deformations  # Those of the round before, which gave the modes
    matches: list[Match]
    other_side: np.ndarray  # Which specimens fit better as mirror images, but were not allowed to be
    symmetric: bool


@dataclass
class _Rounds:
    """Run each round's matches, but for those that a checkpoint holds."""

    pool: Pool
    save: Callable[[RegistrationState], None]
    matches: list[Match]
    used: int = 0
    saved: float = field(default_factory=time.monotonic)

    def run(self, work: Callable[[Any], list[Match]], items: Sequence[Any], each: int, what: str) -> list[list[Match]]:
        first = self.used
        self.used = self.used + each * len(items)
        pending = items[(len(self.matches) - first) // each :]
        for found in self.pool.map(work, pending, what):
            self.matches += found
            if len(self.matches) == self.used or time.monotonic() > self.saved + _SAVE_SECONDS:
                self.save(RegistrationState(tuple(self.matches)))
                self.saved = time.monotonic()
        return [self.matches[start : start + each] for start in range(first, self.used, each)]


def register_cohort(
    start: Surface,
    targets: Sequence[OrientedPoints],
    points: int,
    reflect: bool,
    pool: Pool = SERIAL,
    state: RegistrationState | None = None,
    save: Callable[[RegistrationState], None] = lambda state: None,
) -> Correspondence:
    """Register standardised `targets`. The template has the topology of `start`, and nothing else of it."""
    rounds = _Rounds(pool, save, list(state.matches) if state else [])
    surface = _dense(start, points)
    sides: tuple[bool, ...] = False, True
    for number in range(_SEARCHES):
        matcher = Matcher(_basis(surface, _AMPLITUDE))
        found = rounds.run(partial(matcher.search, sides=sides), targets, len(sides), f"poses, round {number + 1}")
        gaps = np.array([np.log(each[0].cost / each[-1].cost) for each in found])
        if np.median(np.abs(gaps)) < _SYMMETRIC:
            sides = (False,)
            gaps = 0 * gaps
        # The template takes the side that most specimens have, whichever the first had.
        turned = bool(np.mean(gaps > 0) > 0.5)
        other_side = (gaps > 0) != turned
        matches = [each[int(gap > 0 if reflect else turned)] for each, gap in zip(found, gaps, strict=True)]
        surface, poses, move = _averaged(surface, matcher.basis, matches, turned)
        if move < _SETTLED:
            break

    basis = matcher.basis
    no_modes = [None] * len(targets)
    for number in range(_AVERAGINGS):
        basis = _basis(surface, _amplitude(basis, matches))
        matches = _refined(rounds, Matcher(basis, _SD), targets, poses, no_modes, f"mean shape, round {number + 1}")
        surface, poses, _ = _averaged(surface, basis, matches)
        if not _is_biased(matches):
            break

    template = separated(centred_on(remeshed(surface, points), surface))
    last = Basis.of(prior_for(template.points, _amplitude(basis, matches)), surface.sample(_SITES))
    sd = float(np.clip(np.median([x.sd for x in matches]), *_SDS))
    earlier = Deformations.of(basis, matches, last)
    matcher = Matcher(last, sd, template)
    matches = _refined(rounds, matcher, targets, poses, earlier.left_out_modes(last), "deformations")
    return Correspondence(last, template, sd, earlier, matches, other_side & (not reflect), len(sides) == 1)


def _dense(start: Surface, points: int) -> Surface:
    """Give a standardised surface enough points to be deformed smoothly, and not so many as to be slow."""
    if len(start.points) > (most := max(_DENSE, 8 * points)):
        start = remeshed(start, most, lloyd_steps=2)
    return subdivided(start, 2 * start.spacing(_SITES))


def _basis(surface: Surface, amplitude: float) -> Basis:
    sites = surface.sample(_SITES)
    return Basis.of(prior_for(sites.points, amplitude), sites)


def _refined(
    rounds: _Rounds,
    matcher: Matcher,
    targets: Sequence[OrientedPoints],
    poses: list[Motion],
    modes: Sequence[Array | None],
    what: str,
) -> list[Match]:
    items = list(zip(targets, poses, modes, strict=True))
    return [match for (match,) in rounds.run(partial(_refine, matcher), items, 1, what)]


def _refine(matcher: Matcher, item: tuple[OrientedPoints, Motion, Array | None]) -> list[Match]:
    return [matcher.refine(*item)]


def _sizes(basis: Basis, noise: Array) -> Array:
    """Find the root mean square displacement of the sites under each `noise` `(..., fields, d)`."""
    return np.sqrt(np.sum((basis.rotation.T @ noise) ** 2, axis=-1) @ basis.squared_norms / len(basis.values))


def _amplitude(basis: Basis, matches: list[Match]) -> float:
    """Let the prior vary as much as a typical specimen does."""
    noise = typical_noise(matches)
    return float(np.clip(np.median(_sizes(basis, noise - noise.mean(0))), *_AMPLITUDES))


def _residuals(matches: list[Match]) -> Array:
    return np.median([matches[i].residuals for i in typical(matches)], axis=0)


def _is_biased(matches: list[Match]) -> bool:
    """Tell whether the median residual is over twice its standard error, so that the template had its own features."""
    standard_error = np.median([x.sd for x in matches]) * np.sqrt(np.pi / 2 / len(matches))
    return bool(np.sqrt(np.sum(_residuals(matches) ** 2, axis=1).mean()) > 2 * standard_error)


def _averaged(
    surface: Surface, basis: Basis, matches: list[Match], turned: bool = False
) -> tuple[Surface, list[Motion], float]:
    """Return the cohort's mean surface, its pose in each specimen, and how far it moved. `turned` mirrors it.

    The mean deformation removes the old surface's shape, and the median residual its finer features.
    """
    mean = typical_noise(matches).mean(0)
    residuals = _residuals(matches)
    sites = basis.sites
    own = OrientedPoints(surface.points, surface.normals, surface.parts).features(spacing := surface.spacing(_SITES))
    distances, near = KDTree(sites.features(spacing)).query(own, 4)
    weights = np.exp(-(distances**2 - distances[:, :1] ** 2) / spacing**2)
    details = np.einsum("pk,pkd->pd", weights / weights.sum(1, keepdims=True), residuals[near])
    surface = untangled(surface, surface.points + details)
    surface = smoothed(surface.at(flow_of(basis.model, mean)(surface.points)), 2)
    motion = surface.standardising.then(x_reflection(surface.dimension, turned))
    return surface.moved(motion), [motion.inverse().then(x.pose) for x in matches], float(_sizes(basis, mean))
