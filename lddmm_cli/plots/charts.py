"""These panels chart a fit's progress, its checks and the shapes' scores.

Each draws on one pair of axes, and returns its title. "sd" is a standard deviation.
"""

from collections.abc import Sized

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core.arrays import Array, Integers
from ..inference.bridges.weighted_moments import MIN_RELIABLE_ESS
from ..inference.fit_result import FitTrace
from ..inference.parameters.kind import Key
from ..views.atypicality import UNUSUAL_PERCENTILE
from ..views.wording import wording_of
from .scene import Scene, require_part
from .view import AXIS_MARKS, BLACK, BLUE, GREY, ORANGE, RED, SKY, layer_colour

# For each measure of a shape model: the label of its axis, with a place for the unit of length; and its title
MEASURE_LABELS = {
    "compactness": ("share of the variance", "Compactness: higher is better"),
    "generalisation": ("left-out error ({})", "Generalisation: lower is better"),
    "specificity": ("to the nearest shape ({})", "Specificity: lower is better"),
}

# Judgements of what fits in a panel
_MAX_RANKED_SHAPES = 12
_MAX_NAME_CHARACTERS = 30


def label_integer_axis(ax: Axes, label: str) -> None:
    """Label the x axis, and put its ticks at whole numbers only."""
    ax.set_xlabel(label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _count_from_one(values: Sized) -> Integers:
    """Return the numbers 1, 2, ..., one for each of the `values`."""
    return np.arange(len(values)) + 1


def draw_objective(ax: Axes, scene: Scene) -> str:
    """Chart what the fit optimised, by iteration: a cost, EM's objective or a log-likelihood. Return the title."""
    fit = require_part(scene.result.fit)
    label_integer_axis(ax, "iteration")
    if fit.trace.cost is not None:
        _draw_cost(ax, fit.trace.cost)
    elif fit.trace.objective is not None:
        _draw_em_objective(ax, fit.trace, unit_count=len(require_part(scene.result.e_step).rung))
    else:
        _draw_log_likelihood(ax, fit.trace, unit_name=scene.result.family.unit)
    return f"Progress of the fit: {'converged' if fit.converged else 'not converged'}"


def _draw_cost(ax: Axes, cost: Array) -> None:
    """Plot a fit's least `cost` so far at each step, on a log scale if it is positive and spans over a factor of 10."""
    ax.plot(_count_from_one(cost), cost, color=BLUE, label="least cost so far")
    spans_a_decade = cost.max() > 10 * cost.min() > 0
    ax.set(ylabel="cost", yscale="log" if spans_a_decade else "linear")


def _draw_em_objective(ax: Axes, trace: FitTrace, unit_count: int) -> None:
    """Draw each E-step's noisy estimate of the objective, and the level of the later half of them.

    The objective is a sum over `unit_count` shapes or subjects, whereas the trace has the error of a mean over them.
    """
    values = require_part(trace.objective)
    iterations = _count_from_one(values)
    errors = 2 * unit_count * require_part(trace.log_likelihood_se)
    label = "estimate, with 2 Monte Carlo errors"
    ax.errorbar(iterations, values, errors, color=BLUE, marker="o", markersize=3, linestyle="none", label=label)

    halfway = len(values) // 2
    ax.hlines(values[halfway:].mean(), iterations[halfway], iterations[-1], color=GREY, label="mean of the later half")
    ax.set_ylabel("log-likelihood + log prior (nats)")


def _draw_log_likelihood(ax: Axes, trace: FitTrace, unit_name: str) -> None:
    """Plot a fit's log-likelihood at each iteration, with bars of two standard errors if the `trace` has them."""
    values = require_part(trace.log_likelihood)
    if trace.log_likelihood_se is None:
        errors = None
        label = "of the layers, before modes and tails"
    else:
        errors = 2 * trace.log_likelihood_se
        label = "E-step estimate, with 2 standard errors"
    ax.errorbar(_count_from_one(values), values, errors, color=BLUE, marker="o", markersize=3, label=label)
    ax.set_ylabel(f"log-likelihood (nats a {unit_name})")


def draw_amplitude_trace(ax: Axes, scene: Scene) -> str:
    """Chart every estimated amplitude by iteration, or the eigenvalues of one that is a matrix. Return the title."""
    for index, layer in enumerate(scene.model.layers):
        iterates = scene.result.iterates.get(Key("amplitudes", index))
        if iterates is None:
            continue
        amplitudes = np.linalg.eigvalsh(iterates) if layer.is_oriented else iterates
        values = amplitudes.reshape(len(iterates), -1)
        lines = ax.plot(_count_from_one(values), values, color=layer_colour(index), linewidth=0.5, alpha=0.6)
        lines[0].set_label(f"noise {index}")
    label_integer_axis(ax, "iteration")
    ax.set_ylabel("amplitude")
    return "Every amplitude by iteration"


def draw_landmark_sds(ax: Axes, scene: Scene) -> str:
    """Chart each coordinate's standard deviation in the model against that in the data. Return the title."""
    observed = _coordinate_sds(scene.check.data.landmark_covariance)
    predicted = _coordinate_sds(scene.check.model.landmark_covariance)
    for axis, (colour, marker) in enumerate(AXIS_MARKS[: observed.shape[1]]):
        ax.plot(observed[:, axis], predicted[:, axis], marker, color=colour, markersize=3, label=f"along {'xyz'[axis]}")

    top = 1.05 * max(observed.max(), predicted.max())
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, label="equal")
    ax.set(
        xlabel="sd of a landmark in the data",
        ylabel="sd in the model",
        xlim=(0, top),
        ylim=(0, top),
        aspect="equal",
    )
    return f"A typical landmark's scatter is {np.median(scene.check.block_error):.0%} off"


def _coordinate_sds(covariances: Array) -> Array:
    """Return the standard deviations `(N, d)` on the diagonals of covariances `(N, d, d)`."""
    return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def draw_spectrum(ax: Axes, scene: Scene) -> str:
    """Chart the standard deviation along each principal mode, of the data and of the model. Return the title."""
    observed = scene.check.data.spectrum
    predicted = scene.check.model.spectrum
    ax.bar(_count_from_one(observed), observed, color=SKY, width=0.7, label="data")
    ax.plot(_count_from_one(predicted), predicted, "o", color=BLACK, markersize=3.5, label="model")
    label_integer_axis(ax, "mode")
    ax.set_ylabel("sd along it")
    return "How far the shapes vary along each mode"


def draw_measure(name: str, ax: Axes, scene: Scene) -> str:
    """Chart the measure `name` of `MEASURE_LABELS` by number of modes, beside plain PCA's. Return the title."""
    of_model, of_pca = getattr(require_part(scene.result.measures), name)
    ax.plot(_count_from_one(of_model), of_model, "o-", color=BLUE, markersize=3, label="model")
    ax.plot(_count_from_one(of_pca), of_pca, "s--", color=ORANGE, markersize=3, label="plain PCA")

    label, title = MEASURE_LABELS[name]
    label_integer_axis(ax, "modes")
    ax.set(ylabel=label.format(scene.coordinates.units), ylim=(0, None))
    return title


def draw_likelihoods(ax: Axes, scene: Scene) -> str:
    """Chart the log-likelihood of each shape or subject, the least likely first. Return the title.

    Those that were held out of the fit, and those with too few effective bridges, have marks of their own.
    """
    scores = require_part(scene.result.likelihoods)
    values = scores.log_likelihood
    is_held_out = scene.result.held_out_units
    unit_name = scene.result.family.unit
    ranks = np.argsort(np.argsort(values)) + 1

    usual_label = f"{unit_name}s"
    if not scene.model.linearised:
        usual_label += ", with 2 standard errors"
    for in_group, colour, marker, label in (
        (~is_held_out, BLUE, "o", usual_label),
        (is_held_out, ORANGE, "s", "held out"),
        (scores.ess < MIN_RELIABLE_ESS, RED, "x", f"under {MIN_RELIABLE_ESS} effective bridges"),
    ):
        if in_group.any():
            errors = 2 * scores.log_likelihood_se[in_group]
            ax.errorbar(ranks[in_group], values[in_group], errors, fmt=marker, color=colour, markersize=3, label=label)

    label_integer_axis(ax, f"{unit_name}s, least likely first")
    ax.set_ylabel("log-likelihood (nats)")
    return f"Mean log-likelihood {values.mean():.2f}"


def draw_ranking(ax: Axes, scene: Scene) -> str:
    """Chart the atypicality percentiles of the most unusual shapes, as named bars. Return the title."""
    atypicality = require_part(scene.result.atypicality)
    rows = atypicality.ranking[:_MAX_RANKED_SHAPES]
    positions = range(len(rows))
    percentiles = atypicality.greater_percentile[rows]

    colours = np.where(percentiles > UNUSUAL_PERCENTILE, RED, BLUE)
    bars = ax.barh(positions, np.nan_to_num(percentiles), color=colours, height=0.65)
    bar_labels = ["unranked" if np.isnan(percentile) else f"{percentile:.1f}" for percentile in percentiles]
    ax.bar_label(bars, bar_labels, padding=3, fontsize=7)

    if atypicality.patch_percentile is None:
        per_cent_by_chance = f"{100 - UNUSUAL_PERCENTILE}"
        axis_label = f"percentile of the distance from the {wording_of(scene.model).centre}"
    else:
        # A shape has two chances to be beyond the limit.
        per_cent_by_chance = f"up to {2 * (100 - UNUSUAL_PERCENTILE)}"
        axis_label = "the greater percentile: of the whole, or of its worst patch"
    ax.plot(
        [], [], "s", color=RED, label=f"beyond {UNUSUAL_PERCENTILE}, as {per_cent_by_chance}% of ordinary shapes are"
    )

    names = [scene.result.names[row][:_MAX_NAME_CHARACTERS] for row in rows]
    ax.set_yticks(positions, names, parse_math=False)
    ax.set(xlabel=axis_label, xlim=(0, 110), xticks=range(0, 101, 20))
    ax.invert_yaxis()
    return "The most unusual shapes"
