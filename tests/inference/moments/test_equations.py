from dataclasses import replace

import numpy as np
import pytest
from support import kernel, mixed, pentagon, reference, ring

from lddmm_cli.core.model import KERNELS, Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.moments.equations import predict_moments
from lddmm_cli.stats.descriptive import sample_covariance


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def test_the_closure_holds_on_the_ellipses():
    model, answers = reference("ellipse")
    assert relative(predict_moments(model).covariance, answers["covariance"]) < 0.04


def test_exact_in_the_linear_limit():
    amplitudes = 1e-6 * pentagon().layers[0].amplitudes
    model = Model(ring(5), np.zeros((5, 2)), (Layer(amplitudes, 0.9),), 1e-7, time=2.0)
    S = np.kron(kernel("gaussian", ring(5)[:, None] - ring(5), 0.9), np.eye(2)) * amplitudes.ravel()
    assert relative(predict_moments(model).covariance, 2 * S @ S.T + 1e-14 * np.eye(10)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("name", "d"), [(name, d) for name in KERNELS for d in (2, 3)])
def test_weak_noise_with_momentum_against_simulation(name, d, pool, stored):
    model = mixed(name, d)
    model = replace(
        model, observation_sd=0, layers=tuple(replace(x, amplitudes=x.amplitudes / 100) for x in model.layers)
    )

    def simulated_moments():
        shapes = simulate(model, 20_000, 200, pool=pool)
        return shapes.mean(0), sample_covariance(shapes)

    mean, covariance = stored(f"weak noise {name} {d}-D", simulated_moments)
    moments = predict_moments(model)
    sd = np.sqrt(np.diag(moments.covariance))
    assert (np.abs(moments.covariance - covariance) < 4.5 * np.outer(sd, sd) * np.sqrt(2 / 20_000)).all()
    assert (np.abs(moments.mean - mean).ravel() < 4.5 * sd / np.sqrt(20_000)).all()


def test_decoupled_landmarks_give_the_same_blocks():
    model = replace(mixed(moving=False), layers=mixed().layers[2:])
    apart = predict_moments(model, between_landmarks=False)
    together = predict_moments(model)
    np.testing.assert_allclose(apart.blocks, together.blocks, atol=1e-14)
    np.testing.assert_allclose(apart.mean, together.mean, atol=1e-14)
