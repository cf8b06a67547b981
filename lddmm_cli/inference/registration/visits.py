"""Match the visits of one subject by way of that subject's own mean, so that the change between them is precise.

Where a point lies within a surface is guessed and not measured, and each match guesses anew. So two scans that are
matched apart differ by those guesses, however little the organ changed. Here the template first goes to the mean of the
subject's matches. From there it goes to each visit, under a prior that is only as wide as the visits differ. No visit
is a baseline, so their order does not matter, as Reuter et al. (2012) advise.

Lengths are in units of the template's radius.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.arrays import Array, Indices
from .matching import Match, Matcher, Target
from .prior import DeformationBasis
from .rounds import RoundRunner

# The prior of a visit moves the surface by this share of what the subject's first matches differ by, since some of that
# is their error. On hippocampi with known changes, 0.5 suited those of 0.5 mm best, and 1 those of 0.9 mm.
_WIDTH_PER_DIFFERENCE = 0.7
# The limits of that prior's amplitude, over the cohort's. The lower only keeps identical scans well posed.
_AMPLITUDE_RANGE = 0.01, 1.0


def match_by_subject(
    runner: RoundRunner, matcher: Matcher, targets: Sequence[Target], first_matches: Sequence[Match], subjects: Indices
) -> list[Match]:
    """Match each of the `targets` again, by way of the mean of its subject's `first_matches`.

    `subjects` `(targets,)` has a number that the visits of one organ share. The first matches must be the `matcher`'s.
    """
    rows_by_subject = [np.flatnonzero(subjects == subject).tolist() for subject in np.unique(subjects)]
    items = []
    for rows in rows_by_subject:
        items.append([(targets[row], first_matches[row]) for row in rows])

    match_counts = [len(rows) for rows in rows_by_subject]
    matches_by_subject = runner.run(partial(match_visits, matcher), items, match_counts=match_counts, label="visits")

    matches = list(first_matches)
    for rows, subject_matches in zip(rows_by_subject, matches_by_subject, strict=True):
        for row, match in zip(rows, subject_matches, strict=True):
            matches[row] = match
    return matches


def match_visits(matcher: Matcher, visits: Sequence[tuple[Target, Match]]) -> list[Match]:
    """Return a match to each of one subject's `visits`, whose path goes through the mean of their first matches.

    A visit is a target, with the match that the `matcher` first found for it. The new matches have twice as many steps.
    A single visit is its own mean, and so takes no further move.
    """
    assert matcher.mesh
    first_matches = [match for _, match in visits]
    mean_increments = np.mean([match.increments for match in first_matches], axis=0)
    if len(first_matches) == 1:
        return [_after(mean_increments, first_matches[0]._replace(increments=0 * mean_increments))]

    # The sites take on the subject's details, which the flow cannot follow. Else each visit would chase them anew.
    basis = matcher.basis.follow(mean_increments)
    details = np.mean([match.residuals for match in first_matches], axis=0)
    basis = replace(basis, sites=basis.sites._replace(points=basis.sites.points + details))

    basis = basis.scale_amplitude(_relative_amplitude(basis, first_matches))
    subject_matcher = replace(matcher, basis=basis, mesh=matcher.mesh.with_points(basis.model.template))

    matches = []
    for target, first_match in visits:
        match = subject_matcher.refine(target, first_match.pose)
        matches.append(_after(mean_increments, match._replace(cost=first_match.cost)))
    return matches


def _after(increments: Array, match: Match) -> Match:
    """Return the match with these `increments` `(steps, fields, d)` before its own."""
    return match._replace(increments=np.concatenate([increments, match.increments]))


def _relative_amplitude(basis: DeformationBasis, matches: Sequence[Match]) -> float:
    """Return the amplitude of the prior for a subject's visits, as a share of that of the `basis`.

    It goes by how far the `matches` differ along the normals, since that much is measured.
    """
    noise = np.array([match.noise for match in matches])
    displacements = basis.field_values @ noise
    heights = np.vecdot(displacements, basis.sites.normals)
    visit_variance = heights.var(axis=0, ddof=1).mean()
    prior_variance = np.square(basis.field_values).sum(axis=1).mean()
    amplitude = _WIDTH_PER_DIFFERENCE * np.sqrt(visit_variance / prior_variance)
    return float(np.clip(amplitude, *_AMPLITUDE_RANGE))
