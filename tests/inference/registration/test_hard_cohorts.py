"""Large deformations, true volumes, sides and visits, on made-up organs whose truth is known."""

import numpy as np
import pytest
import trimesh
from organs import Organ, circle, surface_of

from lddmm_cli.core.parallel import SERIAL
from lddmm_cli.inference.registration.groupwise import register_cohort
from lddmm_cli.inference.registration.matching import Matcher, Target
from lddmm_cli.inference.registration.prior import DeformationBasis, build_prior_model, path_flow
from lddmm_cli.inference.registration.rounds import RoundRunner
from lddmm_cli.inference.registration.sides import SideRule, has_handedness
from lddmm_cli.inference.registration.visits import match_visits
from lddmm_cli.shapes.alignment.motion import Motion
from lddmm_cli.shapes.surfaces.cleaning import orient_outwards
from lddmm_cli.shapes.surfaces.comparison import find_nearest_points
from lddmm_cli.shapes.surfaces.descriptors import enclosed_volumes
from lddmm_cli.shapes.surfaces.masks import make_outline
from lddmm_cli.shapes.surfaces.surface import Surface, unit_vectors

TURNS = np.linspace(0, 2 * np.pi, 400, endpoint=False)
UNMOVED = Motion.of(np.eye(2))


def standardised(surface):
    return surface.transform(surface.standardising_motion)


def outline(points):
    return orient_outwards(make_outline(points, closed=True))


def target_of(surface):
    return Target(surface.sample(2000), enclosed_volumes(surface))


def matcher_for(mesh, amplitude, sd):
    basis = DeformationBasis.of(build_prior_model(mesh.points, amplitude), mesh.sample(300))
    return Matcher(basis, sd, mesh=mesh)


def matched(matcher, match):
    points = path_flow(matcher.basis.model, match.increments)(matcher.mesh.points)
    return matcher.mesh.with_points(match.pose(points))


def heart(cavity_radius, step=1):
    """A wall round a cavity, and the blood that fills it."""
    ellipse = circle(TURNS[::step]) * [1.3, 1]
    blood = outline(cavity_radius * ellipse)
    wall = Surface.of_parts([outline(ellipse), blood.reverse_orientation()])
    return Surface.of_parts([Surface.of(wall.points, wall.cells), blood])


def test_the_flow_follows_a_cavity_that_shrinks_to_a_ninth():
    matcher = matcher_for(heart(0.75, step=8), amplitude=0.15, sd=0.01)
    patient = heart(0.25)
    found = matched(matcher, matcher.refine(target_of(patient), UNMOVED))
    for part, true_part in zip(found.split_parts(), patient.split_parts(), strict=True):
        assert find_nearest_points(part.points, true_part).distances.max() < 0.03  # The wall has moved by 0.5.


def test_each_part_of_a_coarse_mesh_gets_the_true_volume_but_an_absurd_one_is_ignored():
    # Twenty points on an ellipse enclose 1.6% too little.
    matcher = matcher_for(heart(0.7, step=20), amplitude=0.1, sd=0.02)
    target = target_of(heart(0.6))
    true_volumes = 1.3 * np.pi * np.array([1 - 0.6**2, 0.6**2])
    found = matched(matcher, matcher.refine(target, UNMOVED))
    np.testing.assert_allclose(enclosed_volumes(found), true_volumes, rtol=0.002)

    found = matched(matcher, matcher.refine(target._replace(volumes=3 * true_volumes), UNMOVED))
    np.testing.assert_allclose(enclosed_volumes(found), true_volumes, rtol=0.05)


def swollen(side, rng):
    """A symmetric outline with a swelling on one side."""
    radii = 1 + 0.5 * np.exp(8 * (np.sin(TURNS) - 1)) + 0.2 * np.exp(3 * (-np.sin(TURNS) - 1))
    radii += 0.35 * np.exp(30 * (side * np.cos(TURNS) - 1)) + rng.normal(0, 0.003) * np.cos(3 * TURNS + rng.normal())
    return standardised(outline(radii[:, None] * circle(TURNS) * [0.8, 1.2]))


def test_an_organ_has_a_handedness_only_if_most_of_it_is_asymmetric():
    rng = np.random.default_rng(0)
    assert has_handedness(standardised(orient_outwards(surface_of(Organ.random(rng).mesh(rng)))))

    ball = trimesh.creation.icosphere(3)
    bumps = np.exp(8 * (ball.vertices @ unit_vectors(np.array([[0, 1, -0.3], [0, -0.3, 1], [1, 0.1, 0.2]])).T - 1))
    points = ball.vertices * (1 + bumps @ [0.45, 0.3, 0.35])[:, None] * [14, 22, 17]
    assert not has_handedness(standardised(Surface.of(points, ball.faces)))


@pytest.mark.parametrize("is_right", [None, np.arange(4) >= 2], ids=["no column", "a column of sides"])
def test_a_swelling_is_not_mirrored_away_and_a_column_of_sides_is_followed(is_right):
    rng = np.random.default_rng(1)
    surfaces = [swollen(side, rng) for side in (1, -1, 1, -1)]
    found = register_cohort(
        surfaces[0],
        [target_of(surface) for surface in surfaces],
        points=60,
        side_rule=SideRule(may_reflect=True, is_right=is_right),
        subjects=None,
        runner=RoundRunner(SERIAL, lambda state: None, []),
    )
    assert found.is_symmetric
    assert not found.is_other_side.any()
    assert [match.is_mirrored for match in found.matches] == [False, False, *[is_right is not None] * 2]


def test_a_side_goes_with_its_majority_and_a_dissenter_is_marked():
    is_right = np.arange(7) >= 4
    sides = SideRule(is_right=is_right).choose(np.array([0, 0, 0, 1, 1, 1, 1], bool))
    np.testing.assert_array_equal(sides.is_mirrored, is_right)
    assert np.flatnonzero(sides.is_other_side).tolist() == [3]

    # The user has mirrored the right ones already.
    assert not SideRule(is_right=is_right).choose(np.zeros(7, bool)).is_mirrored.any()


def test_visits_by_way_of_their_mean_measure_change_better_in_any_order():
    rng = np.random.default_rng(2)
    organs = [Organ.random(rng, 2, size=1)._replace(linear=np.eye(2), offset=np.zeros(2)) for _ in range(4)]
    matcher = matcher_for(outline(organs[0].at(circle(TURNS[::4]))), amplitude=0.1, sd=0.01)

    def change(points):
        return 0.02 * np.sin(points @ [[1.0, 0.5], [-0.7, 1.2]])

    def error(matches):
        before, after = (matched(matcher, match).points for match in matches)
        return np.mean((after - before - change(before)) ** 2)

    errors = []
    for organ in organs[1:]:
        points = organ.at(circle(TURNS[::2]))
        scans = [outline(x + rng.normal(0, 0.008, x.shape)) for x in (points, points + change(points))]
        targets = [target_of(scan) for scan in scans]
        visits = [(target, matcher.refine(target, UNMOVED)) for target in targets]
        matches = match_visits(matcher, visits)
        errors.append([error([first for _, first in visits]), error(matches)])
    apart, together = np.sqrt(np.mean(errors, axis=0))
    assert together < 2 / 3 * apart

    for match, again in zip(matches, match_visits(matcher, visits[::-1])[::-1], strict=True):
        np.testing.assert_allclose(match.increments, again.increments, atol=1e-9)
    (alone,) = match_visits(matcher, visits[:1])
    np.testing.assert_allclose(matched(matcher, alone).points, matched(matcher, visits[0][1]).points)
