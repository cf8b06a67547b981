"""Find paths of a model to carry points along: the likeliest to a shape, bridges to it, and random ones.

Each path is a `Flow`. The flow itself cannot fold space, but its time steps could. So the steps are doubled until
`Flow.step_error`, the miss of points that go there and back, is small. See "Warps" in docs/methods/inference.md.
"""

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
from ..bridges.grid import StepTrials
from ..bridges.innovations import draw_innovations
from ..bridges.proposals import ProposalFamily, ProposalLevel
from ..covariance.density import precision_residuals
from ..hosts import choose_hosts
from ..linear.linearised import LinearisedModel, linearise_model

# These values are judgements. "Warps", in docs/methods/validation.md, measures the warps that they give together.

# The most `Flow.step_error` that will do, which is a share of the points' motion.
MAX_FLOW_ERROR = 0.002
# The most by which a steered path may miss its aim, as a share of the landmarks' motion.
_MISS_TOLERANCE = 0.005
# The numbers of steps that a steered path tries in turn.
_STEP_COUNTS = (6, 12, 24, 48, 96)
# The extra observation errors that it tries in turn, as shares of the largest variance. Where a close match would tear
# space, a looser one is tried.
_SLACKS = (1e-8, 1e-6, 1e-4, 1e-2)
# A miss within this share of the largest coordinate is only rounding.
_ROUNDING = 1e-12
# The most steps to which a random path or a bridge is refined.
_MAX_STEPS = 640
# The number of layers in a spline.
_SPLINE_LAYERS = 4
# A spline's observation error, as a share of its finest scale. Landmarks that all but coincide must not tear space.
_SPLINE_ERROR = 0.02


def likeliest_path(model: Model, shape: Array) -> Flow:
    """Return the model's path from its template to a shape `(N, d)` that takes about the least noise.

    The path ends at the shape but for its missing landmarks, its pose if the model integrates that out, and what the
    model puts down to observation error. Ever more steps are tried, and then ever looser matches, until the path is
    accurate. If none is, the last is returned.
    """
    model = model.with_smooth_modes()
    for slack, steps in product(_SLACKS, _STEP_COUNTS):
        flow, miss = _steer_to_shape(model, shape, steps=steps, slack=slack)
        landmark_motion = radius(flow.end_landmarks - model.template)
        if miss <= _MISS_TOLERANCE * landmark_motion and flow.step_error <= MAX_FLOW_ERROR:
            break
    return flow


def effect_path(model: Model, start: Array, displacement: Array) -> Flow:
    """Return the flow of an effect: the likeliest path that moves landmarks from `start` by `displacement`.

    Both are `(N, d)`. The path uses the model's noise fields, but no momentum and no freedom of pose, and the landmarks
    go about straight.
    """
    model_at_start = replace(model, template=start, momentum=0 * start, pose=None)
    return likeliest_path(model_at_start, start + displacement)


def spline_path(start: Array, goal: Array) -> Flow:
    """Return a smooth flow that takes the landmarks `start` to `goal`, both `(N, d)`, and owes nothing to any fit.

    It is the likeliest path under generic layers in four widths, from half the landmarks' spacing to twice their
    radius. The wider layers are the stronger.
    """
    size = radius(start)
    if size == 0:
        size = 1.0
    distances = cdist(start, start)
    nearest_neighbour = np.min(distances, axis=1, where=distances > 0, initial=size)
    spacing = np.median(nearest_neighbour)
    scales = np.geomspace(spacing / 2, 2 * size, _SPLINE_LAYERS)

    layers = []
    for scale in scales:
        # The finest layer has a field on every landmark. A wider one may need fewer.
        hosts = choose_hosts(start, scale) if scale > scales[0] else None
        host_distances = distances if hosts is None else distances[:, hosts]

        # This amplitude moves a typical landmark by the layer's scale, however many fields overlap there.
        squared_kernels = np.exp(-((host_distances / scale) ** 2))
        overlap = squared_kernels.sum(1).mean()
        amplitudes = np.full((host_distances.shape[1], start.shape[1]), scale / np.sqrt(overlap))
        layers.append(Layer(amplitudes, scale, hosts=hosts))

    model = Model(start, momentum=0 * start, layers=tuple(layers), observation_sd=_SPLINE_ERROR * scales[0])
    return likeliest_path(model, goal)


def _steer_to_shape(model: Model, shape: Array, *, steps: int, slack: float) -> tuple[Flow, float]:
    """Steer a path to a shape `(N, d)` in so many equal steps. Return it, and the most that its end misses its aim.

    Each step takes the mean of the noise given the shape, under the model linearised from where the path stands:

        dW = dt G^T (C + jitter I)^-1 (shape - endpoint without more noise).

    C is the covariance that is still to come, with the observation error, and the jitter is `slack` times its largest
    variance. Later steps make up for what the linearisation gets wrong.
    """
    integrator = Integrator(model)
    n = integrator.n
    dt = uniform_steps(model.time, steps)
    dW = np.empty((steps, integrator.m))

    state = integrator.start
    last_move = np.zeros(shape.shape)
    for k in range(steps):
        q = state[:n].reshape(shape.shape)
        rest_of_path = _linearise_rest_of_path(integrator, state, last_move, time_left=dt[k:].sum())
        linear_endpoint = rest_of_path.endpoint.reshape(shape.shape)
        # At rest, the landmarks would stay where they are, and not at the place half a step ahead.
        noise_free_end = linear_endpoint if integrator.carries_momentum else q

        goal = shape
        pose = None
        if model.pose:
            goal = model.pose.with_reference(noise_free_end).transform(shape)
            pose = model.pose.with_reference(linear_endpoint)

        jitter = slack * rest_of_path.covariance.diagonal().max()
        if jitter == 0:
            jitter = 1.0
        covariance = rest_of_path.covariance.plus_diagonal(jitter)
        force = precision_residuals(goal.reshape(1, -1), noise_free_end.ravel(), covariance, pose)
        dW[k] = dt[k] * rest_of_path.pull(force)[0, 0]

        state = Flow(integrator, state, dW[k : k + 1], dt[k : k + 1]).end
        last_move = state[:n].reshape(shape.shape) - q

    # The last step aimed to move the end by (C - sd^2 I) force, and to leave the rest to observation error.
    aimed_move = force @ rest_of_path.covariance - model.observation_sd**2 * force
    misses = state[:n] - noise_free_end.ravel() - aimed_move
    worst_miss = max(np.abs(misses).max() - _ROUNDING * np.abs(state).max(), 0)
    return Flow(integrator, integrator.start, dW, dt), worst_miss


def _linearise_rest_of_path(
    integrator: Integrator, state: Array, last_move: Array, time_left: float
) -> LinearisedModel:
    """Linearise the model over the time that is left, from a `state` `(D,)` whose landmarks just made `last_move`."""
    model = integrator.model
    q = state[: integrator.n].reshape(model.template.shape)
    if integrator.carries_momentum:
        p = state[integrator.n :].reshape(model.template.shape)
        model = replace(model, time=time_left, template=q, momentum=p)
    else:
        # At rest the fields are taken half a step ahead. With momentum, the linearisation sees to that itself.
        model = replace(model, time=time_left, template=q + last_move / 2)
    return linearise_model(Integrator(model))


def _refine_steps(flow: Flow) -> Flow:
    """Halve a flow's steps, on the same Brownian path, until its error is small or its steps are too many."""
    while flow.step_error > MAX_FLOW_ERROR and 2 * len(flow.dt) <= _MAX_STEPS:
        flow = flow.with_halved_steps()
    return flow


def random_path(trials: StepTrials, rng: np.random.Generator) -> Flow:
    """Draw one unguided path of `trials.model`, in at least as many time steps as the `trials` find it to need."""
    model = trials.model
    integrator = Integrator(model)
    dt = uniform_steps(model.time, trials.steps_needed())

    factor = draw_factors(rng, model.tails, 1)
    increments = integrator.draw_increments(rng, dt, groups=1, paths=1)
    dW = np.sqrt(factor) * increments[:, 0, :, 0]
    return _refine_steps(Flow(integrator, integrator.start, dW, dt))


def sample_bridges(model: Model, shape: Array, count: int, rng: np.random.Generator) -> tuple[list[Flow], float]:
    """Draw `count` random paths of the model that lead to a shape `(N, d)`, by importance resampling.

    Returns
    -------
    flows
        The paths, which are drawn by weight from `WIDTH` times as many guided bridges. One may appear more than once.
    ess
        The effective sample size of all those bridges.
    """
    integrator = Integrator(model)
    dt = bridge_steps(model.time, StepTrials(model).steps_needed())
    proposals = ProposalFamily(Route(integrator, dt))
    y = shape.reshape(1, -1)
    proposals.linear_model.require_reachable(y)
    guide = proposals.build_guide(ProposalLevel.IMPROVED, y)

    noise_by_bridge: list[Array] = []
    log_weights: list[float] = []
    for _ in range(count):
        z = draw_innovations([rng], proposals.route, WIDTH)
        with np.errstate(all="ignore"):
            sweep = guide.sweep(z)
        dW = np.array(sweep.dW)[:, 0]  # (steps, m, bridges)
        noise_by_bridge.extend(np.moveaxis(dW, -1, 0))
        log_weights.extend(sweep.log_weight[0])
    if not np.isfinite(log_weights).all():
        raise ComputationError("a bridge's weight overflowed. Ask for --bridges 0, or fit with a larger observation_sd")

    weights = np.exp(np.array(log_weights) - np.max(log_weights))
    weights /= weights.sum()
    ess = float(1 / np.sum(weights**2))

    # Evenly spaced draws repeat a bridge only if it has more than its share of the weight.
    quantiles = (np.arange(count) + rng.random()) / count
    flows = []
    for bridge in np.searchsorted(np.cumsum(weights)[:-1], quantiles):
        flow = Flow(integrator, integrator.start, noise_by_bridge[bridge], dt)
        flows.append(_refine_steps(flow))
    return flows, ess
