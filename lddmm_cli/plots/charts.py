"""Define panels that show numbers. Each draws on one pair of axes, and returns its title."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inference.bridges.weighted_moments import COLLAPSED
from ..inference.fit_result import FitTrace
from ..inference.parameters.kind import Key
from ..views.atypicality import UNUSUAL
from ..views.wording import wording_of
from .scene import Scene, present
from .view import AXIS_MARKS, BLACK, BLUE, GREY, LAYER_COLOURS, ORANGE, RED, SKY

MEASURES = {
    "compactness": ("share of the variance", "Compactness: higher is better"),
    "generalisation": ("left-out error ({})", "Generalisation: lower is better"),
    "specificity": ("to the nearest shape ({})", "Specificity: lower is better"),
}


def counting(ax: Axes, what: str) -> None:
    ax.set_xlabel(what)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def objective(ax: Axes, scene: Scene) -> str:
    fit = present(scene.result.fit)
    counting(ax, "iteration")
    if (cost := fit.trace.cost) is not None:
        ax.plot(np.arange(len(cost)) + 1, cost, color=BLUE, label="least cost so far")
        ax.set(ylabel="cost", yscale="log" if cost.max() > 10 * cost.min() > 0 else "linear")
    elif fit.trace.objective is not None:
        _em_objective(ax, fit.trace, units=len(present(scene.result.e_step).rung))
    else:
        values = present(fit.trace.log_likelihood)
        errors = None
        label = "of the layers, before modes and tails"
        if fit.trace.log_likelihood_se is not None:
            errors = 2 * fit.trace.log_likelihood_se
            label = "E-step estimate, with 2 standard errors"
        ax.errorbar(np.arange(len(values)) + 1, values, errors, color=BLUE, marker="o", markersize=3, label=label)
        ax.set_ylabel(f"log-likelihood (nats a {scene.result.family.unit})")
    return f"Progress of the fit: {'converged' if fit.converged else 'not converged'}"


def _em_objective(ax: Axes, trace: FitTrace, units: int) -> None:
    """Draw each E-step's noisy estimate of the objective, and the level of the later half of them."""
    values = present(trace.objective)
    iterations = np.arange(len(values)) + 1
    errors = 2 * units * present(trace.log_likelihood_se)
    label = "estimate, with 2 Monte Carlo errors"
    ax.errorbar(iterations, values, errors, color=BLUE, marker="o", markersize=3, linestyle="none", label=label)
    later = slice(len(values) // 2, None)
    ax.hlines(values[later].mean(), iterations[later][0], iterations[-1], color=GREY, label="mean of the later half")
    ax.set_ylabel("log-likelihood + log prior (nats)")


def amplitude_trace(ax: Axes, scene: Scene) -> str:
    for index, layer in enumerate(scene.model.layers):
        if (trace := scene.result.iterates.get(Key("amplitudes", index))) is None:
            continue
        values = (np.linalg.eigvalsh(trace) if layer.oriented else trace).reshape(len(trace), -1)
        colour = LAYER_COLOURS[index % len(LAYER_COLOURS)]
        lines = ax.plot(np.arange(len(values)) + 1, values, color=colour, linewidth=0.5, alpha=0.6)
        lines[0].set_label(f"noise {index}")
    counting(ax, "iteration")
    ax.set_ylabel("amplitude")
    return "Every amplitude by iteration"


def landmark_sds(ax: Axes, scene: Scene) -> str:
    observed, predicted = (
        np.sqrt(np.diagonal(x.landmark_covariance, axis1=1, axis2=2)) for x in (scene.check.data, scene.check.model)
    )
    for axis, (colour, marker) in enumerate(AXIS_MARKS[: observed.shape[1]]):
        ax.plot(observed[:, axis], predicted[:, axis], marker, color=colour, markersize=3, label=f"along {'xyz'[axis]}")
    top = 1.05 * max(observed.max(), predicted.max())
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, label="equal")
    ax.set(
        xlabel="sd of a landmark in the data", ylabel="sd in the model", xlim=(0, top), ylim=(0, top), aspect="equal"
    )
    return f"A typical landmark's scatter is {np.median(scene.check.block_error):.0%} off"


def spectrum(ax: Axes, scene: Scene) -> str:
    observed = scene.check.data.spectrum
    predicted = scene.check.model.spectrum
    ax.bar(np.arange(len(observed)) + 1, observed, color=SKY, width=0.7, label="data")
    ax.plot(np.arange(len(predicted)) + 1, predicted, "o", color=BLACK, markersize=3.5, label="model")
    counting(ax, "mode")
    ax.set_ylabel("sd along it")
    return "How far the shapes vary along each mode"


def measure(name: str, ax: Axes, scene: Scene) -> str:
    values = getattr(present(scene.result.measures), name)
    (label, title) = MEASURES[name]
    for row, style, colour, who in zip(values, ("o-", "s--"), (BLUE, ORANGE), ("model", "plain PCA"), strict=True):
        ax.plot(np.arange(len(row)) + 1, row, style, color=colour, markersize=3, label=who)
    counting(ax, "modes")
    ax.set(ylabel=label.format(scene.axes.units), ylim=(0, None))
    return title


def likelihoods(ax: Axes, scene: Scene) -> str:
    values, errors, ess, *_ = present(scene.result.likelihoods)
    held = scene.result.held_out_units
    unit = scene.result.family.unit
    rank = np.argsort(np.argsort(values)) + 1
    for rows, colour, marker, label in (
        (~held, BLUE, "o", f"{unit}s" if scene.model.linearised else f"{unit}s, with 2 standard errors"),
        (held, ORANGE, "s", "held out"),
        (ess < COLLAPSED, RED, "x", f"under {COLLAPSED} effective bridges"),
    ):
        if rows.any():
            ax.errorbar(rank[rows], values[rows], 2 * errors[rows], fmt=marker, color=colour, markersize=3, label=label)
    counting(ax, f"{unit}s, least likely first")
    ax.set_ylabel("log-likelihood (nats)")
    return f"Mean log-likelihood {values.mean():.2f}"


def ranking(ax: Axes, scene: Scene) -> str:
    found = present(scene.result.atypicality)
    rows = found.ranking[:12]
    places = range(len(rows))
    percentiles = found.greater_percentile[rows]
    bars = ax.barh(places, np.nan_to_num(percentiles), color=np.where(percentiles > UNUSUAL, RED, BLUE), height=0.65)
    ax.bar_label(bars, ["unranked" if np.isnan(x) else f"{x:.1f}" for x in percentiles], padding=3, fontsize=7)
    either = found.patch_percentile is not None
    chance = f"up to {2 * (100 - UNUSUAL)}" if either else 100 - UNUSUAL
    ax.plot([], [], "s", color=RED, label=f"beyond {UNUSUAL}, as {chance}% of ordinary shapes are")
    label = f"percentile of the distance from the {wording_of(scene.model).centre}"
    ax.set_yticks(places, [scene.result.names[row][:30] for row in rows], parse_math=False)
    ax.set(
        xlabel="the greater percentile: of the whole, or of its worst patch" if either else label,
        xlim=(0, 110),
        xticks=range(0, 101, 20),
    )
    ax.invert_yaxis()
    return "The most unusual shapes"
