"""A small model of series, and a Kalman filter to check its linear limit against."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from support import increment, kernel, ring, unposed, with_parts

from lddmm_cli.core.model import Course, Layer, Model
from lddmm_cli.inference.longitudinal.simulation import simulate_series
from lddmm_cli.stats.sample import Sample

TIMES = [[0.1, 0.3, 0.55, 0.55, 0.8, 1.2], [0.0], [-0.2, 0.4, 0.9]]


def noise_covariance(model):
    """Of a plain model at rest, from the definition."""
    model = replace(model, kernel_scale=1.0)
    x = np.concatenate([model.template, 0 * model.template], axis=None)
    S = np.transpose([increment(model, x, dW, 0)[: len(x) // 2] for dW in np.eye(model.noise_size)])
    return S @ S.T


def kalman(model, times, shapes):
    """The log-likelihood and each visit's forecast, where nothing moves far. The state is a shape and its slope."""
    course = model.course
    d = model.template.shape[1]
    n = model.template.size
    K = kernel("gaussian", model.template[:, None] - model.template, model.kernel_scale or 1e-9)
    slopes, error = (np.zeros((n, n)) if x is None else x for x in (course.slopes, course.error))
    state = np.zeros(2 * n)
    P = block_diag(noise_covariance(model.baseline_part()), slopes)
    now = min(times[0], 0)
    total = 0
    forecasts = []
    for t, shape in zip(times, shapes, strict=True):
        P[:n, :n] += (t - now) * noise_covariance(model.in_time_part())
        now = t
        H = np.hstack([np.eye(n), (t - course.pivot) * np.eye(n)])
        trend = model.template + K @ (t * model.momentum + max(t - course.knots[0], 0) * model.bends[0])
        mean = trend.ravel() + H @ state
        C = H @ P @ H.T + error + model.observation_sd**2 * np.eye(n)
        forecasts.append((mean, C))
        if not (seen := ~np.isnan(shape[:, 0])).any():
            continue
        Q = np.eye(n)[seen.repeat(d)]
        Q = unposed(model.pose.reference, model.pose.method, seen).T @ Q if model.pose else Q
        gap = Q @ np.nan_to_num(shape.ravel() - mean)
        C = Q @ C @ Q.T
        total += stats.multivariate_normal(cov=C).logpdf(gap)
        gain = P @ H.T @ Q.T @ np.linalg.inv(C)
        state = state + gain @ gap
        P = P - gain @ Q @ H @ P
    return total, forecasts


def growing(size=1.0, parts="", kernel_scale=0.8, d=2):
    """A model of series on four landmarks, with one knot. `size` is a factor on all that moves them."""
    rng = np.random.default_rng(4)
    template = np.column_stack([ring(4), rng.normal(size=4)])[:, :d]
    (momentum, bend) = rng.normal(size=(2, 4, d))
    roots = 0.25 * rng.normal(size=(4, d, d))
    layers = (
        Layer(size * (roots @ roots.mT + 0.04 * np.eye(d)), 0.9, in_time=True),
        Layer(size * rng.uniform(0.1, 0.2, (4, d)), 1.2),
        Layer(size * rng.uniform(0.03, 0.06, (4, d)), 0.0),
    )
    slopes, error = (size**2 * x @ x.T if "slopes" in parts else None for x in 0.04 * rng.normal(size=(2, 4 * d, 3)))
    course = Course(np.array([0.4]), slopes, 0.3, error)
    model = Model(template, 0.3 * size * momentum, layers, 0.06 * size, kernel_scale=kernel_scale)
    if "modes" in parts:
        own = np.arange(model.noise_size) < layers[0].noise_size
        model = model.with_modes(0.6 * rng.normal(size=(3, model.noise_size)) * [own, ~own, own])
    model = with_parts(model, parts.replace("modes", ""))
    return replace(model, course=course, bends=0.3 * size * bend[None])


def followed(model, times, seed=0, steps=20):
    """A sample of simulated series, given each subject's times."""
    subjects = np.repeat(np.arange(len(times)), [len(x) for x in times])
    plan = Sample.from_shapes(np.zeros((len(subjects), *model.template.shape)))
    plan = replace(plan, subjects=subjects, times=np.concatenate(times, dtype=float))
    return replace(plan, shapes=simulate_series(model, plan, steps, seed=seed)[0])
