"""Find paths of a model to carry points along: the likeliest to a shape, bridges to it, and random ones."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.flow import Flow
from ...core.integrator import Integrator
from ...core.model import Layer, Model, radius
from ...core.route import Route, bridge_steps
from ...core.simulation import draw_factors, uniform_steps
from ...errors import ComputationError
from ..bridges.batches import innovations
from ..bridges.grid import StepTrials
from ..bridges.proposals import ProposalFamily, Rung
from ..covariance.density import precision_residuals
from ..hosts import hosts_for
from ..linear.linearised import linearised

TOLERANCE = 0.002  # Of `Flow.error`
_AIM = 0.005  # Of the landmarks' motion
_STEPS = 6, 12, 24, 48, 96
_MOST_STEPS = 640  # Of a random path
# More error, as a share of the largest variance. Where a close match would tear space, a looser one is tried.
_SLACKS = 1e-8, 1e-6, 1e-4, 1e-2
_SPLINE_ERROR = 0.02  # Of the finest field of a spline. Landmarks that all but coincide must not tear space.


def likeliest(model: Model, shape: Array) -> Flow:
    """Return the path that ends at a shape `(N, d)`, but for its gaps, pose and error, with about the least noise."""
    model = model.with_smooth_modes()
    for slack, steps in product(_SLACKS, _STEPS):
        flow, miss = _steered(model, shape, steps, slack)
        if miss <= _AIM * radius(flow.landmarks - model.template) and flow.error <= TOLERANCE:
            break
    return flow


def drift(model: Model, start: Array, move: Array) -> Flow:
    """Find an effect's flow, in which the landmarks go straight from `start` by `move`, both `(N, d)`."""
    return likeliest(replace(model, template=start, momentum=0 * start, pose=None), start + move)


def spline(start: Array, goal: Array) -> Flow:
    """Return a path that owes nothing to a fit. Its fields come in four widths, and the wider are the stronger."""
    gaps = cdist(start, start)
    size = radius(start) or 1.0
    spacing = np.median(np.min(gaps, axis=1, where=gaps > 0, initial=size))
    scales = np.geomspace(spacing / 2, 2 * size, 4)
    layers = []
    for scale in scales:
        hosts = hosts_for(start, scale) if scale > scales[0] else None
        overlap = np.exp(-((gaps[:, slice(None) if hosts is None else hosts] / scale) ** 2)).sum(1).mean()
        count = len(start if hosts is None else hosts)
        layers.append(Layer(np.full((count, start.shape[1]), scale / np.sqrt(overlap)), scale, hosts=hosts))
    return likeliest(Model(start, 0 * start, tuple(layers), _SPLINE_ERROR * scales[0]), goal)


def _steered(model: Model, shape: Array, steps: int, slack: float) -> tuple[Flow, float]:
    """Each step takes the mean of the noise, given the shape, under the model linearised from where it stands.

    Later steps make up for what that gets wrong. The number is the farthest that the last one misses its aim.
    """
    integrator = Integrator(model)
    dt = uniform_steps(model.time, steps)
    state = integrator.start
    dW = np.empty((steps, integrator.m))
    last_move = np.zeros(model.template.shape)
    for k in range(steps):
        q, *p = state.reshape(-1, *model.template.shape)
        # At rest the fields are taken half a step ahead. With momentum, `linearised` sees to that itself.
        place = {"template": q, "momentum": p[0]} if p else {"template": q + last_move / 2}
        ahead = linearised(Integrator(replace(model, time=dt[k:].sum(), **place)))
        end = ahead.endpoint.reshape(q.shape) if p else q
        goal = shape
        pose = None
        if model.pose:
            goal = model.pose.onto(end).transform(shape)
            pose = model.pose.onto(ahead.endpoint.reshape(q.shape))
        jitter = slack * ahead.covariance.diagonal().max() or 1.0
        force = precision_residuals(goal.reshape(1, -1), end.ravel(), ahead.covariance.plus_diagonal(jitter), pose)
        dW[k] = dt[k] * ahead.pull(force)[0, 0]
        state = Flow(integrator, state, dW[k : k + 1], dt[k : k + 1]).end
        last_move = state[: integrator.n].reshape(q.shape) - q
    miss = state[: integrator.n] - end.ravel() - (force @ ahead.covariance - model.observation_sd**2 * force)
    return Flow(integrator, integrator.start, dW, dt), max(np.abs(miss).max() - 1e-12 * np.abs(state).max(), 0)


def _refined(flow: Flow) -> Flow:
    while flow.error > TOLERANCE and 2 * len(flow.dt) <= _MOST_STEPS:
        flow = flow.halved()
    return flow


def random_path(trials: StepTrials, rng: np.random.Generator) -> Flow:
    model = trials.model
    integrator = Integrator(model)
    dt = uniform_steps(model.time, trials.enough())
    dW = np.sqrt(draw_factors(rng, model.tails, 1)) * integrator.increments(rng, dt, 1, 1)[:, 0, :, 0]
    return _refined(Flow(integrator, integrator.start, dW, dt))


def bridges(model: Model, shape: Array, count: int, rng: np.random.Generator) -> tuple[list[Flow], float]:
    """Draw paths to a shape by importance resampling from WIDTH times as many, and give their effective size."""
    integrator = Integrator(model)
    dt = bridge_steps(model.time, StepTrials(model).enough())
    proposals = ProposalFamily(Route(integrator, dt))
    y = shape.reshape(1, -1)
    proposals.prior.require_reach(y)
    guide = proposals.guide(Rung.IMPROVED, y)
    noise = []
    log_weights = []
    for _ in range(count):
        with np.errstate(all="ignore"):
            sweep = guide.sweep(innovations([rng], proposals.route, WIDTH))
        noise += list(np.moveaxis(np.array(sweep.dW)[:, 0], -1, 0))
        log_weights += list(sweep.log_weight[0])
    if not np.isfinite(log_weights).all():
        raise ComputationError("a bridge's weight overflowed. Ask for --bridges 0, or fit with a larger observation_sd")
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    # Evenly spaced draws repeat a bridge only if it has more than its share of the weight.
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)
    return [_refined(Flow(integrator, integrator.start, noise[i], dt)) for i in chosen], float(1 / np.sum(weights**2))
