from dataclasses import replace

import numba
import numpy as np
import pytest
from support import increment, jacobian, mixed, with_parts

from lddmm_cli.core.compiled.lanes import SCALAR, WIDTH, exp2, load, store
from lddmm_cli.core.fields import FrozenFields
from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.model import KERNELS, Layer, Model
from lddmm_cli.errors import InputError

every_system = pytest.mark.parametrize(
    "model",
    [mixed(k, d, moving) for k in KERNELS for d in (2, 3) for moving in (False, True)]
    + [
        with_parts(mixed(*x), "hosts pointwise")
        for x in [("gaussian", 2, False), ("gaussian", 3, True), ("bspline", 3, False)]
    ],
)
with_modes = [with_parts(mixed(d=d, moving=d == 3), "pointwise modes") for d in (2, 3)]
with_modes += [with_parts(mixed(d=d, moving=d == 3), "modes straight") for d in (2, 3)]
every_system_and_modes = pytest.mark.parametrize("model", [*every_system.args[1], *with_modes])


def whole(integrator, x):
    return np.concatenate([x, np.zeros(2 * integrator.n - integrator.D)])


def lanes(x):
    return np.tile(x[:, None], (1, 1, WIDTH))


@pytest.mark.slow
def test_fast_exp_is_accurate():
    @numba.njit
    def both(x, vector, scalar):
        for i in range(len(x) // WIDTH):
            store(vector, i, exp2(load(x, i, SCALAR)))
        for i in range(len(x)):
            scalar[i] = exp2(x[i])

    x = np.concatenate([np.linspace(-1000, 1000, 10**6), -np.logspace(-20, 1, 10**5)])
    results = np.empty((2, len(x)))
    both(x, *results)
    assert np.abs(results / np.exp2(x) - 1).max() < 1e-13


@every_system_and_modes
def test_a_step_is_heun_on_the_defining_equations(model):
    integrator = Integrator(model)
    rng = np.random.default_rng(0)
    x = integrator.initial_states(2, 2 * WIDTH) + 0.3 * rng.normal(size=(2, integrator.D, 2 * WIDTH))
    dW = 0.3 * rng.normal(size=(2, integrator.m, 2 * WIDTH))
    stepped = integrator.step(x, dW, 0.1)
    for group, path in (0, 0), (1, WIDTH + 5):
        start = whole(integrator, x[group, :, path])
        noise = dW[group, :, path]
        first = increment(model, start, noise, 0.1)
        expected = start + (first + increment(model, start + first, noise, 0.1)) / 2
        np.testing.assert_allclose(stepped[group, :, path], expected[: integrator.D], atol=1e-12)


@every_system_and_modes
def test_the_adjoint_is_the_transposed_jacobian(model):
    integrator = Integrator(model)
    rng = np.random.default_rng(1)
    x = integrator.start
    dW = 0.3 * rng.normal(size=integrator.m)
    seed = rng.normal(size=integrator.D)

    def value(z):
        return seed @ integrator.step(lanes(z[: len(x)]), lanes(z[len(x) :]), 0.1)[0, :, 0]

    gradients = integrator.adjoint().step(lanes(x), lanes(dW), 0.1, lanes(seed))
    expected = jacobian(value, np.concatenate([x, dW]))
    np.testing.assert_allclose(np.concatenate(gradients, axis=1)[0, :, 0], expected, atol=1e-6)


@pytest.mark.slow
@every_system
def test_linearisation_against_finite_differences(model):
    integrator = Integrator(model)
    rng = np.random.default_rng(2)
    D = integrator.D
    m = integrator.m
    x = integrator.start + 0.05 * rng.normal(size=D)
    dW = rng.normal(size=m)

    def plain(x, dW, dt):
        return increment(model, whole(integrator, x), dW, dt)[:D]

    correction, A, S = integrator.linearise(x, dW, 0.7)
    np.testing.assert_allclose(S, np.transpose([plain(x, e, 0) for e in np.eye(m)]), atol=1e-12)
    along_itself = [plain(x + 1e-5 * s, e, 0) - plain(x - 1e-5 * s, e, 0) for s, e in zip(S.T, np.eye(m), strict=True)]
    np.testing.assert_allclose(correction, np.sum(along_itself, axis=0) / 4e-5, atol=1e-8)
    np.testing.assert_allclose(
        A, jacobian(lambda z: plain(z, dW, 0.7) + 0.7 * integrator.linearise(z)[0], x), atol=1e-7
    )


@pytest.mark.parametrize("model", with_modes)
def test_modes_are_columns_of_the_noise_and_have_their_part_in_the_correction(model):
    integrator = Integrator(model)
    x = integrator.start
    units = np.eye(integrator.m)

    def plain(x, dW):
        return increment(model, whole(integrator, x), dW, 0)[: integrator.D]

    correction, _, S = integrator.linearise(x)
    np.testing.assert_allclose(S, np.transpose([plain(x, e) for e in units]), atol=1e-12)
    along_itself = [(plain(x + 1e-5 * s, e) - plain(x - 1e-5 * s, e)) / 4e-5 for s, e in zip(S.T, units, strict=True)]
    # The modes' part is a one-sided difference, over a thousandth of a mode.
    np.testing.assert_allclose(correction, np.sum(along_itself, axis=0), atol=3e-3 * np.abs(along_itself[-2:]).max())


@pytest.mark.parametrize("model", [x for x in every_system_and_modes.args[1] if not x.has_momentum])
def test_fields_at_rest_are_the_noise_matrix_and_its_correction(model):
    integrator = Integrator(model)
    rng = np.random.default_rng(3)
    q = integrator.start + 0.1 * rng.normal(size=(2, integrator.n))
    fields = FrozenFields(integrator, q)
    (correction, _, S) = integrator.linearise(q)
    dW, force = (rng.normal(size=(2, rows, 2 * WIDTH)) for rows in (integrator.m, integrator.n))
    np.testing.assert_allclose(fields.push(dW), S @ dW, atol=1e-12)
    np.testing.assert_allclose(fields.pull(force), S.mT @ force, atol=1e-12)
    np.testing.assert_allclose(fields.take([1]).push(dW), S[1] @ dW, atol=1e-12)
    np.testing.assert_allclose(fields.correction, correction, atol=1e-9)


def test_energy_is_conserved_without_noise():
    model = mixed()
    flow = Integrator(model).without_noise()

    def energy(x):
        q, p = x.reshape(2, 3, 2)
        return np.sum(p @ p.T * np.exp(-np.sum((q[:, None] - q) ** 2, -1) / (2 * model.kernel_scale**2))) / 2

    end = flow.advance(flow.initial_states(1, WIDTH), np.zeros((1000, 1, 1, WIDTH)), np.full(1000, 1e-3))[0, :, 0]
    assert np.abs(end - flow.start).max() > 0.1
    assert energy(end) == pytest.approx(energy(flow.start), rel=1e-6)


def test_the_flow_of_fixed_eulerian_noise_is_symplectic():
    integrator = Integrator(replace(mixed(), layers=mixed().layers[2:]))
    # A piecewise linear Brownian path, so that the flow is smooth and Heun's error is negligible.
    dW = np.repeat(np.random.default_rng(3).normal(size=(10, 1, integrator.m, 1)) * 0.1**0.5 / 200, 200, axis=0)
    dW = np.repeat(dW, WIDTH, axis=3)
    dt = np.full(2000, 5e-4)
    J = jacobian(lambda x: integrator.advance(lanes(x), dW, dt)[0, :, 0], integrator.start)
    form = np.kron([[0, 1], [-1, 0]], np.eye(6))
    assert np.abs(J - np.eye(12)).max() > 0.3
    np.testing.assert_allclose(J.T @ form @ J, form, atol=1e-5)


def test_momentum_is_not_carried_when_it_is_zero():
    assert (Integrator(mixed(moving=False)).D, Integrator(mixed()).D) == (6, 12)


def test_arrays_that_do_not_fit_never_reach_the_compiled_loops():
    with pytest.raises(InputError, match="layer 0"):
        Model(np.ones((3, 2)), np.zeros((3, 2)), (Layer(np.ones((4, 2)), 1.0),))


def test_increments_are_numpys_normal_variates():
    integrator = Integrator(mixed())
    dt = np.array([0.25, 4.0])
    expected = np.random.default_rng(0).standard_normal((2, 3, integrator.m, WIDTH)) * dt[:, None, None, None] ** 0.5
    np.testing.assert_allclose(integrator.draw_increments(np.random.default_rng(0), dt, 3, WIDTH), expected)
