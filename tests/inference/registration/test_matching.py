"""The parts of a registration, against finite differences, dense algebra and known poses."""

import numpy as np
import pytest
from organs import Organ, surface_of
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import jacobian

from lddmm_cli.inference.registration import icp
from lddmm_cli.inference.registration.assessment import MatchMeasures, failure_reasons
from lddmm_cli.inference.registration.matching import Match, Matcher, Target
from lddmm_cli.inference.registration.modes import Deformations
from lddmm_cli.inference.registration.outliers import is_unusually_large
from lddmm_cli.inference.registration.pose import candidate_poses
from lddmm_cli.inference.registration.prior import DeformationBasis, build_prior_model, path_flow, steady_flow
from lddmm_cli.shapes.alignment.motion import Motion, x_reflection
from lddmm_cli.shapes.surfaces.cleaning import orient_outwards
from lddmm_cli.shapes.surfaces.masks import make_outline
from lddmm_cli.shapes.surfaces.surface import unit_vectors


def organ(d):
    rng = np.random.default_rng(0)
    own = Organ.random(rng, d)
    surface = orient_outwards(surface_of(own.mesh(rng)) if d == 3 else make_outline(own.outline(rng), closed=True))
    return surface.transform(surface.standardising_motion)


def basis_of(d, count=120):
    sites = organ(d).sample(count)
    return DeformationBasis.of(build_prior_model(sites.points, 0.1), sites)


def exact_fields(model, points):
    columns = []
    for layer in model.layers:
        squared_distances = cdist(points, model.template[layer.hosts], "sqeuclidean")
        columns.append(layer.amplitudes[:, 0] * np.exp(-squared_distances / 2 / layer.scale**2))
    return np.hstack(columns)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("steps_taken", [0, 2])
def test_the_basis_is_the_derivative_of_the_flow(d, steps_taken):
    rng = np.random.default_rng(1)
    start = basis_of(d)
    path = rng.normal(size=(steps_taken, len(start.rotation), d))
    basis = start.follow(path)
    h = 1e-5
    coefficients = rng.normal(size=(len(basis.rotation), d))
    ahead, behind = (
        path_flow(start.model, np.array([*path, x * basis.rotation @ coefficients]))(start.sites.points)
        for x in (h, -h)
    )
    moved = basis.deform_sites(coefficients)
    np.testing.assert_allclose(moved.points - basis.sites.points, (ahead - behind) / (2 * h), atol=1e-5)

    def linear(point):
        return point + exact_fields(basis.model, point[None])[0] @ basis.rotation @ coefficients

    for point, normal, turned in zip(*basis.sites[:2], moved.normals, strict=True):
        slope = jacobian(linear, point)
        np.testing.assert_allclose(
            turned, unit_vectors(np.linalg.det(slope) * np.linalg.solve(slope.T, normal)), atol=1e-4
        )


def test_the_flow_does_not_fold_where_its_linearisation_does():
    basis = basis_of(2)
    points = organ(2).sample_points(300)
    noise = 5 * np.random.default_rng(2).normal(size=(len(basis.rotation), 2))

    def least_determinant(warp):
        return np.linalg.det(np.stack([warp(points + 1e-6 * x) - warp(points) for x in np.eye(2)], axis=1)).min()

    assert least_determinant(lambda x: x + exact_fields(basis.model, x) @ noise) < 0
    assert least_determinant(steady_flow(basis.model, noise)) > 0


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_pose_and_the_side_are_found_from_any_start(d, mirrored):
    surface = organ(d)
    rng = np.random.default_rng(3)
    for _ in range(3):
        turn = Rotation.random(rng=rng) if d == 3 else Rotation.from_euler("z", rng.uniform(0, 7))
        truth = x_reflection(d, mirrored).then(Motion.of(turn.as_matrix()[:d, :d], np.zeros(d)))
        target = surface.transform(truth).sample(900)
        assert (
            np.abs(candidate_poses(surface.sample(700), target, mirrored, False)[0].linear - truth.linear).max() < 0.1
        )
    plain, other = Matcher(basis_of(d, 500)).search(Target(target, np.full(1, np.nan)), (False, True))
    assert (other.cost < plain.cost) == mirrored
    assert other.is_mirrored
    assert not plain.is_mirrored


def test_a_step_solves_the_dense_least_squares_problem(monkeypatch):
    monkeypatch.setattr(icp, "_CG_ITERATIONS", 500)
    basis = basis_of(3, 40)
    rng = np.random.default_rng(4)
    sd = 0.1
    modes = rng.normal(size=(2, len(basis.rotation), 3))
    target = organ(3).sample(300)
    problem = icp.IcpProblem.of(basis, modes, target._replace(points=target.points * [1.1, 0.9, 1]))
    fit = problem.initial_fit(x_reflection(3, False))._replace(scores=np.array([0.1, -0.2]))
    fit = fit._replace(own_coefficients=0.2 * rng.normal(size=fit.own_coefficients.shape))
    moved = problem.deform_sites(fit)
    pairs = problem.find_pairs(moved, fit.pose)

    fields = np.kron(basis.values.astype(float), np.eye(3))
    rigid = [np.cross(axis, moved.points).ravel() for axis in np.eye(3)] + list(np.tile(np.eye(3), 40))
    design = np.column_stack([fields, fields @ modes.reshape(2, -1).T, *rigid])
    rows = design.reshape(40, 3, -1)[pairs.sites]
    metric = pairs.normals[:, :, None] * pairs.normals[:, None] + icp._POINT_TO_POINT_WEIGHT * np.eye(3)
    squares = np.einsum("pi,pij,pj->p", pairs.gaps, metric, pairs.gaps)
    metric *= (icp.EFFECTIVE_OBSERVATIONS * pairs.shares / sd**2 / (1 + squares / (icp._CAUCHY_SCALE * sd) ** 2))[
        :, None, None
    ]
    before = np.r_[fit.own_coefficients.ravel(), fit.scores, np.zeros(6)]
    prior = np.arange(design.shape[1]) < design.shape[1] - 6
    gradient = np.einsum("pia,pij,pj->a", rows, metric, pairs.gaps) - before
    wanted = before + np.linalg.solve(np.sum(rows.mT @ metric @ rows, axis=0) + np.diag(prior), gradient)
    found = problem.step(fit, sd)
    np.testing.assert_allclose(np.r_[found.own_coefficients.ravel(), found.scores], wanted[:-6], atol=2e-3)
    np.testing.assert_allclose(found.pose(np.zeros(3)), wanted[-3:], atol=1e-3)

    solve = icp._Design(basis, problem.modes, np.array(rigid)).preconditioner(7.0)
    np.testing.assert_allclose(solve((7 * design.T @ design + np.diag(prior)) @ wanted), wanted, atol=2e-3)


def test_a_specimens_modes_know_nothing_of_it_nor_of_its_place_in_the_list():
    basis = basis_of(2)
    rng = np.random.default_rng(5)
    noise = rng.normal(size=(24, len(basis.rotation), 2))
    costs = rng.uniform(1, 1.2, 24)

    def modes(noise, costs):
        matches = [
            Match(np.eye(2), np.zeros(2), *x, np.zeros(120), 0.0) for x in zip(noise[:, None], costs, strict=True)
        ]
        return [np.einsum("kra,ksa->rs", x, x) for x in Deformations.of(basis, matches, basis).left_out_modes(basis)]

    before = modes(noise, costs)
    after = modes(noise * np.where(np.arange(24) == 7, 3, 1)[:, None, None], costs)
    unchanged = [np.allclose(*pair) for pair in zip(before, after, strict=True)]
    assert unchanged[7]
    assert sum(unchanged) <= 3
    order = rng.permutation(24)
    np.testing.assert_allclose(modes(noise[order], costs[order]), np.array(before)[order], atol=1e-6)


@pytest.mark.parametrize("count", [3, 5, 8, 20])
def test_few_of_a_small_ordinary_cohort_stand_out(count):
    values = np.random.default_rng(6).lognormal(0, 0.5, (2000, count))
    assert np.mean(list(map(is_unusually_large, values))) < 0.02


SOUND_MATCH = MatchMeasures(*[None] * len(MatchMeasures._fields))._replace(
    to_specimen=0.02, from_specimen=0.02, worst=0.07, dice=np.full(2, 0.9), resolution=0.01, deformation=0.1
)


def reasons_for(matches, is_cut=False, is_other_side=False):
    count = len(matches)
    flags = {"is_cut": np.full(count, is_cut), "is_other_side": np.full(count, is_other_side)}
    return failure_reasons(matches, np.ones(count), **flags)


@pytest.mark.parametrize(
    "fault, word",
    [
        ({"from_specimen": 0.05}, "far"),
        ({"worst": 0.3}, "unmatched in places"),
        ({"dice": np.array([0.9, 0])}, "label missing"),
        ({"dice": np.array([0.9, 0.24])}, "overlaps little"),
    ],
)
def test_a_bad_match_fails_even_if_all_are_as_bad(fault, word):
    assert all(word in reason for reason in reasons_for([SOUND_MATCH._replace(**fault)] * 12))


def test_a_match_does_not_fail_for_being_unusual_or_for_its_coarse_voxels():
    close = SOUND_MATCH._replace(to_specimen=0.002, from_specimen=0.002, worst=0.007)
    patient = SOUND_MATCH._replace(deformation=0.6)
    coarse = SOUND_MATCH._replace(from_specimen=0.08, worst=0.3, resolution=0.2)
    assert not any(reasons_for([close] * 12 + [patient, coarse]))
    assert reasons_for([close], is_cut=True) == ["is cut off"]
    assert "mirror" in reasons_for([close], is_other_side=True)[0]
