from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support import NOISE, PARTS, jacobian, mixed, pentagon, with_parts

from lddmm_cli.core.model import KERNELS, Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.batches import innovations
from lddmm_cli.inference.bridges.filtered import FilteredGuide
from lddmm_cli.inference.bridges.grid import bridge_steps
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.em.e_step import e_step
from lddmm_cli.inference.linear.linearised import Linearised
from lddmm_cli.inference.parameters.vector import NAMES, Parameters, keys


@pytest.mark.parametrize(
    "model",
    [mixed(k) for k in KERNELS]
    + [mixed(d=3), mixed(moving=False), replace(mixed(), observation_sd=0)]
    + [with_parts(mixed(), parts) for parts in PARTS if parts != "similarity"]
    + [with_parts(pentagon(0.07), "similarity"), with_parts(replace(mixed(d=3), observation_sd=0), PARTS[-1])],
)
def test_the_gradient_matches_finite_differences(model):
    names = [x for x in NAMES if (model.moving or x != "momentum") and (model.observation_sd or x != "observation_sd")]
    parameters, dt = Parameters(model, keys(model, names), 0.2, None), bridge_steps(model.time, 4)
    theta, y = parameters.vector(model), simulate(model, 2, 10).reshape(2, -1)
    y[1, : model.template.shape[1]] = np.nan
    integrator = parameters.integrator(theta)
    guide = FilteredGuide.aimed(integrator, Linearised.of(integrator, dt), y, dt)
    rngs = [np.random.default_rng(i) for i in range(2)]
    fixed = *innovations(rngs, integrator, dt, 16), guide.factors(rngs, 16)

    def proposal(guide):
        """The log density with which a guide would have drawn the factors."""
        if np.isinf(model.tails):
            return 0
        shape, scale = (model.tails + np.array([guide.first.dimensions, guide.first.squared])[..., None]) / 2
        return stats.invgamma(shape, scale=scale).logpdf(fixed[2])

    def log_likelihood(theta):
        moved, path = parameters.integrator(theta), guide.reference
        path = replace(path, G=path.Phi_mid @ moved.linearise(path.midpoints)[2])
        other = FilteredGuide(moved, path, y)
        return logsumexp(other.sweep(*fixed).log_weight + proposal(other) - proposal(guide), axis=1).sum()

    sweep = guide.sweep(*fixed)
    gradient = parameters.gradient(theta, guide.gradient(sweep, softmax(sweep.log_weight, axis=1)))
    np.testing.assert_allclose(gradient, jacobian(log_likelihood, theta), atol=2e-6, rtol=1e-5)


def test_the_gradient_is_that_of_the_likelihood_itself(pool):
    """The differences are of separate estimates, under noise so nonlinear that unweighted bridges would fail."""
    layer = Layer(np.array([[0.4, 0.25], [0.2, 0.45]]), 0.4)
    model = Model(np.array([[0.0, 0.0], [0.4, 0.1]]), np.zeros((2, 2)), (layer,), 0.12)
    parameters, shapes = Parameters(model, keys(model, NOISE), 0.2, None), simulate(model, 6, 10)
    theta, dt, options = parameters.vector(model), bridge_steps(1, 6), BridgeOptions(bridges=4096, steps=6, paths=0)

    def gap(seed):
        slope = e_step(parameters, theta, shapes.reshape(6, -1), dt, 4096, (seed, 0), pool).gradient
        return slope - jacobian(lambda x: score(parameters.model(x), shapes, options, seed).log_likelihood.sum(), theta)

    gaps = np.array([gap(seed) for seed in range(12)])
    error = gaps.std(0, ddof=1) / np.sqrt(12)
    assert (np.abs(gaps.mean(0)) < 4.5 * error).all() and error.max() < 0.1
