import gc
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats
from support import DATA, pentagon, reference, ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate, simulate_chunks, step_error, uniform_steps
from lddmm_cli.errors import ComputationError


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (DATA / "reference").glob("*.json")))
def test_reference_cases(name, pool):
    model, answers = reference(name)
    y = simulate(model, 100_000, int(answers["steps"]), pool=pool).reshape(100_000, -1)
    centred = y - y.mean(0)
    # Both sides are Monte Carlo estimates. Of some 200 entries in all, none should be 4.5 standard errors off.
    both = np.sqrt(1 / len(y) + 1 / answers["samples"])
    products_sd = np.sqrt((centred**2).T @ centred**2 / len(y) - np.cov(y.T) ** 2)
    assert (np.abs(y.mean(0) - answers["mean"].ravel()) < 4.5 * both * y.std(0)).all()
    assert (np.abs(np.cov(y.T) - answers["covariance"]) < 4.5 * both * products_sd).all()


def test_a_field_of_huge_scale_is_a_rigid_brownian_translation():
    layer = Layer(np.array([[0.3, 0.4]]), 1e7, centres=np.zeros((1, 2)))
    moves = simulate(Model(ring(4), np.zeros((4, 2)), (layer,), time=2.0), 5000, 10) - ring(4)
    np.testing.assert_allclose(moves, moves[:, :1, :1] / 0.3 * np.tile([0.3, 0.4], (4, 1)), atol=1e-10)
    assert stats.kstest(moves[:, 0, 0] / (0.3 * np.sqrt(2)), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_the_calculus_is_stratonovich(pool):
    """The integral of dx / sigma(x) is exactly Brownian. Ito's calculus would shift it by 40 standard errors."""
    layer = Layer(np.array([[0.6, 0.0]]), 1.0, centres=np.zeros((1, 2)))
    x = simulate(Model(np.array([[0.8, 0.0]]), np.zeros((1, 2)), (layer,)), 50_000, 200, pool=pool)[:, 0, 0]
    integral = np.sqrt(np.pi / 2) / 0.6 * (special.erfi(x / np.sqrt(2)) - special.erfi(0.8 / np.sqrt(2)))
    assert stats.kstest(integral, "norm").pvalue > 1e-3


def test_layers_add_their_variances():
    local = Layer(np.full((5, 2), 3e-4), 0.01)
    broad = Layer(np.array([[4e-4, 0]]), 1e6, centres=np.zeros((1, 2)))
    y = simulate(Model(ring(5), np.zeros((5, 2)), (local, broad)), 20_000, 2)
    np.testing.assert_allclose(y.std(0), np.tile([5e-4, 3e-4], (5, 1)), rtol=4 / np.sqrt(2 * 20_000))


def test_samples_do_not_depend_on_threads_or_on_how_many_are_drawn_or_kept(pool):
    model = pentagon(sd=0)
    many = simulate(model, 3000, 30, seed=4, pool=pool)
    (few,) = simulate_chunks(model, 5, 30, paths=3, seed=4)
    np.testing.assert_array_equal(many, simulate(model, 3000, 30, seed=4))
    np.testing.assert_array_equal(few.shapes, many[:5])
    np.testing.assert_array_equal(few.paths[:, -1], many[:3])
    assert len(np.unique(many[:, 0, 0])) == 3000
    assert not np.array_equal(many, simulate(model, 3000, 30, seed=5))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        for _ in simulate_chunks(pentagon(), samples, 4):
            gc.collect(1)  # Each chunk's generator is a reference cycle, and when those are freed is chance.
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    simulate(pentagon(), 1)
    assert peak(200_000) < 1.2 * peak(10_000)


def test_a_path_that_blows_up_is_an_error_with_a_remedy():
    layer = Layer(np.full((5, 2), 1e15), 1.0)
    wild = Model(ring(5), ring(5)[::-1], (layer,))
    with pytest.raises(ComputationError, match="more steps"):
        simulate(wild, 16, 5)


def test_step_error_tells_coarse_grids_from_fine():
    model, _ = reference("ellipse")
    errors = [step_error(model, uniform_steps(1, steps)) for steps in (2, 20, 200)]
    assert errors[0] > 0.4 > errors[1] > errors[2]


def test_tails_give_students_law_and_coincident_landmarks_of_scale_zero_move_apart():
    model = Model(np.zeros((3, 2)), np.zeros((3, 2)), (Layer(np.full((3, 2), 0.4), 0.0),), 0.3, tails=5.0)
    squared = np.sum(simulate(model, 20_000, 3) ** 2, axis=(1, 2)) / 0.5**2
    assert stats.kstest(squared / 6, stats.f(6, 5).cdf).pvalue > 1e-3
