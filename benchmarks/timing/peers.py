"""Time slddmm beside JAX, Diffrax and NumPy: same equations, steps and float64, on all allowed cores.

Each peer is first tried in each way of writing the sums, chunk size and number of threads, and timed in its
best. "Plain" is the formula as it reads, on all paths at once. Every result is checked against slddmm's.

Arguments choose the cases whose names have those words. It needs the `bench` extra.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from scipy.special import softmax

from benchmarks.helpers.cases import ROOT, cloud, model_of
from benchmarks.helpers.equations import (
    Dynamics,
    guide_path,
    in_chunks,
    log_weights,
    paths_last,
    plain,
    products,
    python_scan,
)
from benchmarks.helpers.script import chosen_names, stop_without_extra
from lddmm_cli.core.integrator import Integrator, round_up_to_lanes
from lddmm_cli.core.model import Layer
from lddmm_cli.core.route import Route, bridge_steps
from lddmm_cli.core.simulation import simulate, uniform_steps
from lddmm_cli.inference.bridges.innovations import draw_innovations
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.em.e_step import e_step
from lddmm_cli.inference.em.sampling import SamplerBudget, SamplerState
from lddmm_cli.inference.linear.sensitivity import sensitivity
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys
from lddmm_cli.runtime.workers import allowed_cores, keep_freed_memory, open_pool

try:
    import diffrax
    import jax
    import jax.numpy as jnp
except ImportError as error:
    stop_without_extra(__doc__, error)

jax.config.update("jax_enable_x64", True)
CORES = allowed_cores()
SHAPES = 16
PEERS = ["JAX, tuned", "Diffrax, tuned", "NumPy, tuned", "JAX, plain"]


class Term(diffrax.AbstractTerm):
    """Drift and noise as one term that never forms the noise matrix, driven by increments drawn beforehand."""

    increment: object
    dW: jax.Array
    dt: jax.Array

    def vf(self, t, y, args):
        return y

    def contr(self, t0, t1, **kwargs):
        return self.dW[jnp.round(t0).astype(int)], self.dt

    def prod(self, vf, control):
        return self.increment(vf, *control)

    def is_vf_expensive(self, t0, t1, y, args):
        return True


def diffrax_step(dynamics, x, dW, dt):
    return diffrax.Heun().step(Term(dynamics.increment, dW[None], dt), 0.0, 1.0, x, None, None, False)[0]


def integrate(peer, dynamics, dW):
    """Endpoints `(paths, N, d)` from increments `(steps, paths, m)`."""
    steps = len(dW)
    start = dynamics.start(dW.shape[1])
    dt = dynamics.model.time / steps
    if "Diffrax" in peer:
        term = Term(dynamics.increment, dW, jnp.array(dt))
        solution = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, steps, 1, start, max_steps=steps, adjoint=diffrax.ForwardMode(), throw=False
        )
        return dynamics.laid_out(solution.ys[0][0])
    scan = python_scan if "NumPy" in peer else jax.lax.scan
    return dynamics.laid_out(scan(lambda x, row: (dynamics.heun(x, row[0], dt), None), start, (dW,))[0][0])


def library(peer):
    """The array module, the compiler, and a source of normal variates."""
    if "NumPy" in peer:
        return np, lambda f: f, lambda seed, shape: np.random.Generator(np.random.SFC64(seed)).standard_normal(shape)
    return jnp, jax.jit, lambda seed, shape: jax.random.normal(jax.random.key(seed), shape)


def timed(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def spread(work, count, threads):
    with ThreadPoolExecutor(threads) as executor:
        list(executor.map(lambda i: jax.block_until_ready(work(i)), range(count)))


def best(settings, pace):
    """The setting with the least `pace`; a lone one needs no trial."""
    return min(settings, key=pace) if len(settings) > 1 else settings[0]


def simulation(model, steps, paths, pool, peers=PEERS):
    integrator = Integrator(model)
    dW = np.random.default_rng(0).normal(size=(steps, 1, integrator.m, 16)) / np.sqrt(steps)
    ours = integrator.advance(integrator.initial_states(1, 16), dW, uniform_steps(1, steps))[0, : integrator.n].T
    yield "slddmm", timed(lambda: simulate(model, paths, steps, pool=pool), 3), None, ""
    for peer in peers:
        xp, jit, normal = library(peer)

        @cache
        def drawer(push, chunk, steps, peer=peer, xp=xp, jit=jit, normal=normal):
            dynamics = Dynamics(xp, model, push)
            shape = (steps, chunk, integrator.m)
            return jit(lambda seed: integrate(peer, dynamics, normal(seed, shape) / np.sqrt(steps)))

        def pace(setting, drawer=drawer):
            push, chunk, threads = setting
            draw = drawer(push, chunk, steps // 10)
            count = max(2 * threads, paths // chunk // 16)
            return timed(lambda: spread(draw, count, threads), 3) / count / chunk  # The first of the three compiles.

        chunks = [x for x in (1, 4, 16, 64, 256, 1024) if x * CORES <= paths and 300 < x * integrator.N**2 < 5e6]
        tuned = list(itertools.product([products, paths_last], chunks, {1, CORES}))
        push, chunk, threads = best([(plain, paths, 1)] if "plain" in peer else tuned, pace)
        theirs = jit(partial(integrate, peer, Dynamics(xp, model, push)))(dW[:, 0].mT)
        np.testing.assert_allclose(np.reshape(theirs, ours.shape), ours, atol=1e-8)

        draw = drawer(push, chunk, steps)
        compiling = None
        if xp is jnp:
            start = time.perf_counter()
            draw = draw.lower(0).compile()
            compiling = time.perf_counter() - start
        count = -(-paths // chunk)
        seconds = timed(partial(spread, draw, count, threads), 1 if "plain" in peer else 2) * paths / (count * chunk)
        yield peer, seconds, compiling, f"{push.__name__}, {chunk} paths, {threads} threads"


def guided(peer, model, push, chunk, dt, gradient):
    """For one shape: the bridges' log weights, or the gradient of their weighted sum."""
    xp = library(peer)[0]
    scan = python_scan if "NumPy" in peer else jax.lax.scan

    def weights(parameters, path, Z, error):
        layer = SimpleNamespace(amplitudes=parameters[1], scale=xp.exp(parameters[2]), centres=None)
        moved = SimpleNamespace(**vars(model) | {"template": parameters[0], "layers": [layer], "has_momentum": False})
        dynamics = Dynamics(xp, moved, push)
        step = partial(diffrax_step, dynamics) if "Diffrax" in peer else dynamics.heun
        step = partial(in_chunks, scan, step, chunk) if chunk < Z.shape[2] else step
        return log_weights(dynamics, scan, step, path, Z, error, dt)

    def work(y, likely, Z, error):
        path = guide_path(Dynamics(xp, model, push), scan, y, likely, dt)
        parameters = model.template, model.layers[0].amplitudes, np.log(model.layers[0].scale)
        if not gradient:
            return weights(parameters, path, Z, error)
        return jax.grad(lambda x: jax.nn.logsumexp(weights(x, path, Z, error)))(parameters)[1]

    return work


def likelihoods(model, shapes, steps, pool, rung, bridges):
    """A run on one rung, and its Monte Carlo variance."""

    def run(seed=0):
        with patch.multiple(
            ProposalFamily, lowest_rungs=lambda _, y: np.full(len(y), rung), scatter_limit=lambda *_: np.inf
        ):
            return score(model, shapes, BridgeOptions(bridges=bridges, steps=steps, min_ess=0), seed, pool)

    return run, np.mean([run(seed).log_likelihood_se ** 2 for seed in range(3)])


def gradients(model, shapes, steps, pool, rung, bridges):
    """Likewise, with the variance in standard errors."""
    parameters = Parameters(model, parameter_keys(model, ["template", "amplitudes", "scale"]), 1.0, 0.5)
    theta = parameters.vector(model)
    y = shapes.reshape(SHAPES, -1)
    dt = bridge_steps(1, steps)

    def run(seed=0):
        proposals = ProposalFamily(Route(parameters.integrator(theta), dt))
        samplers = [SamplerState(rung)] * SHAPES
        return e_step(parameters, theta, y, proposals, SamplerBudget.of(bridges), samplers, (seed, 0), pool).gradient

    noise = np.array([run(seed) for seed in range(12)])
    noise -= noise.mean(0)
    information = SHAPES * sensitivity(parameters, theta).information() + parameters.prior
    return run, np.vdot(noise.T, information.solve(noise.T))


def by_rung(method, bridges):
    """slddmm with the peers' guide, and then with cheaper ones and as many bridges as give no larger an error."""
    run, goal = method(ProposalLevel.OWN, bridges)
    yield "slddmm, own guide", timed(run, 5), None, f"{bridges} bridges, as the peers"
    for rung in ProposalLevel.FROZEN, ProposalLevel.SHARED:
        count = 0
        variance = np.inf
        while variance > goal:
            count = round_up_to_lanes(int(count * variance / goal) + 1) if count else bridges
            run, variance = method(rung, count)
        yield f"slddmm, {rung.name.lower()}", timed(run, 5), None, f"{count} bridges"


def bridging(model, steps, bridges, gradient, pool):
    integrator = Integrator(model)
    dt = bridge_steps(1, steps)
    shapes = simulate(model, SHAPES)
    y = shapes.reshape(SHAPES, -1)
    proposals = ProposalFamily(Route(integrator, dt))
    likely = dt[:, None, None] * proposals.mean_noise_rate(y)
    guide = proposals.build_guide(ProposalLevel.OWN, y[:1])
    sweep = guide.sweep(draw_innovations([np.random.default_rng(0)], proposals.route, bridges))
    Z = np.array(sweep.Z)
    error = sweep.error
    ours = sweep.log_weight[0]
    if gradient:
        ours = np.diagonal(guide.gradient(sweep, softmax(sweep.log_weight, axis=1)).loadings[0], axis1=1, axis2=2)
    rows = by_rung(partial(gradients if gradient else likelihoods, model, shapes, steps, pool), bridges)
    yield from sorted(rows, key=lambda row: row[1])
    for peer in PEERS:
        xp, jit, normal = library(peer)
        if gradient and xp is np:
            continue  # It has no automatic differentiation.
        runs = {}
        tuned = {(paths_last, bridges), (products, 4), (products, 16), (products, min(bridges, 64))}
        for way in [(plain, bridges)] if "plain" in peer else tuned:
            work = guided(peer, model, *way, dt, gradient)
            np.testing.assert_allclose(jit(work)(y[0], likely[:, 0], Z[:, 0], error[0]), ours, atol=1e-6)

            def one(i, work=work, normal=normal, xp=xp):
                noise = normal(i, (steps + 1, integrator.m, bridges))
                return work(
                    xp.asarray(y)[i], xp.asarray(likely)[:, i], noise[1:] * np.sqrt(dt)[:, None, None], noise[0]
                )

            start = time.perf_counter()
            runs[way] = (jit(one).lower(0).compile(), time.perf_counter() - start) if xp is jnp else (one, None)
        settings = list(itertools.product(runs, {1} if "plain" in peer else {1, CORES}))
        way, threads = best(settings, lambda x, runs=runs: timed(lambda: spread(runs[x[0]][0], 2, x[1])))
        seconds = timed(partial(spread, runs[way][0], SHAPES, threads))
        yield peer, seconds, runs[way][1], f"{way[0].__name__}, {way[1]} bridges, {threads} threads"


def main():
    wanted = chosen_names(__doc__)
    outline = model_of(ROOT / "sample_data/generate.yaml")
    rng = np.random.default_rng(0)
    template = outline.template
    fields = Layer(rng.normal(size=(16, 2)), 10.0, centres=template[::5])
    moving = replace(outline, momentum=0.3 * rng.normal(size=(77, 2)), layers=(fields,), kernel_scale=10.0)
    resting = replace(outline, layers=outline.layers[:1])
    cases = {
        "ellipses: 5 landmarks, 16 fields, momentum, 1000 steps, 5000 paths": partial(
            simulation, model_of(ROOT / "configs/paper/ellipses.yaml"), 1000, 5000
        ),
        "77 landmarks, 16 fields, momentum, 100 steps, 1024 paths": partial(
            simulation, moving, 100, 1024, peers=[*PEERS, "NumPy, plain"]
        ),
        "500 landmarks in 3-D, Lagrangian, 20 steps, 128 paths": partial(simulation, cloud(500), 20, 128),
        "likelihood of 16 shapes of 77 landmarks: 256 bridges, 20 steps": partial(bridging, resting, 20, 256, False),
        "EM gradient on the same: 16 bridges, 10 steps": partial(bridging, resting, 10, 16, True),
    }
    keep_freed_memory()
    with open_pool(CORES) as pool:
        for name, case in cases.items():
            if wanted and not any(word in name for word in wanted):
                continue
            print(f"\n{name}")
            rows = list(case(pool))
            for who, seconds, compiling, setting in rows:
                compiled = f"; compiled in {compiling:.1f} s" if compiling else ""
                print(f"  {who:18} {seconds:7.2f} s {seconds / rows[0][1]:6.1f} x   {setting}{compiled}", flush=True)


if __name__ == "__main__":
    main()
