"""Panels that show numbers. Each draws on one pair of axes, and returns its title."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inference.bridges.tally import COLLAPSED
from .scene import Scene
from .view import BLACK, BLUE, GREEN, GREY, LAYER_COLOURS, ORANGE, RED

_AXES = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^")]


def _counting(ax: Axes, what: str) -> None:
    ax.set_xlabel(what)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def objective(ax: Axes, scene: Scene) -> str:
    assert scene.result
    _counting(ax, "iteration")
    if "trace/cost" in scene:
        cost = scene["trace/cost"]
        ax.plot(np.arange(len(cost)) + 1, cost, color=BLUE, label="least cost so far")
        ax.set(ylabel="cost", yscale="log" if cost.max() > 10 * cost.min() > 0 else "linear")
    else:
        values, errors = scene["trace/log_likelihood"], scene["trace/log_likelihood_se"]
        label = "E-step estimate, with 2 standard errors"
        ax.errorbar(np.arange(len(values)) + 1, values, 2 * errors, color=BLUE, marker="o", markersize=3, label=label)
        ax.set_ylabel("log-likelihood (nats a shape)")
    return f"Progress of the fit: {'converged' if scene.result.attribute('converged') else 'not converged'}"


def amplitude_trace(ax: Axes, scene: Scene) -> str:
    for index, layer in enumerate(scene.model.layers):
        if layer.measured:
            continue
        values = scene[f"trace/noise/{index}/amplitudes"]
        values = (np.linalg.eigvalsh(values) if layer.oriented else values).reshape(len(values), -1)
        colour = LAYER_COLOURS[index % len(LAYER_COLOURS)]
        lines = ax.plot(np.arange(len(values)) + 1, values, color=colour, linewidth=0.5, alpha=0.6)
        lines[0].set_label(f"noise {index}")
    _counting(ax, "iteration")
    ax.set_ylabel("amplitude")
    return "Every amplitude by iteration"


def amplitude_errors(index: int, ax: Axes, scene: Scene) -> str:
    layer, errors = scene.model.layers[index], scene[f"standard_error/noise/{index}/amplitudes"]
    values, errors = (np.diagonal(x, axis1=1, axis2=2) if layer.oriented else x for x in (layer.amplitudes, errors))
    for axis, (colour, marker) in enumerate(_AXES[: values.shape[1]]):
        places, known = np.arange(len(values)) + 0.85 + 0.25 * axis, np.isfinite(errors[:, axis])
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3, "linestyle": ""}
        label = f"along {'xyz'[axis]}, 95% interval"
        ax.errorbar(
            places[known], values[known, axis], 1.96 * errors[known, axis], elinewidth=0.7, label=label, **style
        )
        if not known.all():
            style |= {"markerfacecolor": "none", "transform": ax.get_xaxis_transform()}
            ax.plot(places[~known], np.full((~known).sum(), 0.97), label=f"along {'xyz'[axis]}, undetermined", **style)
    _counting(ax, "landmark" if layer.centres is None and layer.hosts is None else "field")
    ax.set(ylabel="amplitude", ymargin=0.12, xlim=(0, len(values) + 1))
    path = f"standard_error/noise/{index}/scale"
    error = np.mean(scene[path]) if path in scene else 0
    scale = f"{np.mean(layer.scale):.3g}" + (f" \N{PLUS-MINUS SIGN} {error:.2g}" if error else "")
    return f"Noise {index}: scale {scale if np.isfinite(error) else 'undetermined'}"


def landmark_sds(ax: Axes, scene: Scene) -> str:
    observed, predicted = (
        np.sqrt(np.diagonal(scene[f"check/{whose}/landmark_covariance"], axis1=1, axis2=2))
        for whose in ("data", "model")
    )
    for axis, (colour, marker) in enumerate(_AXES[: observed.shape[1]]):
        ax.plot(observed[:, axis], predicted[:, axis], marker, color=colour, markersize=3, label=f"along {'xyz'[axis]}")
    top = 1.05 * max(observed.max(), predicted.max())
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, label="equal")
    ax.set(
        xlabel="sd of a landmark in the data", ylabel="sd in the model", xlim=(0, top), ylim=(0, top), aspect="equal"
    )
    return f"Median block error {np.median(scene['check/block_error']):.2f}"


def likelihoods(ax: Axes, scene: Scene) -> str:
    values, errors, ess = scene["log_likelihood"], scene["log_likelihood_se"], scene["ess"]
    held = scene["data/held_out"] if "data/held_out" in scene else np.zeros(len(values), bool)
    rank = np.argsort(np.argsort(values)) + 1
    for rows, colour, marker, label in (
        (~held, BLUE, "o", "shapes, with 2 standard errors"),
        (held, ORANGE, "s", "held out"),
        (ess < COLLAPSED, RED, "x", f"under {COLLAPSED} effective bridges"),
    ):
        if rows.any():
            ax.errorbar(rank[rows], values[rows], 2 * errors[rows], fmt=marker, color=colour, markersize=3, label=label)
    _counting(ax, "shapes, least likely first")
    ax.set_ylabel("log-likelihood (nats)")
    return f"Mean log-likelihood {values.mean():.2f}"


def ranking(ax: Axes, scene: Scene) -> str:
    assert scene.data and scene.result
    rows = scene.result.ranking()[:12]
    bars = ax.barh(range(len(rows)), scene["atypicality/distance"][rows], color=BLUE, height=0.65)
    labels = [f"{percentile:.1f}" for percentile in scene["atypicality/percentile"][rows]]
    ax.bar_label(bars, labels, padding=3, fontsize=7, color=BLACK)
    ax.set_yticks(range(len(rows)), [scene.data.names[row][:30] for row in rows], parse_math=False)
    ax.set(xlabel="Mahalanobis distance, and its percentile under the model", xmargin=0.12)
    ax.invert_yaxis()
    return "The most unusual shapes"
