"""These panels show a fit's estimates with their 95% intervals.

An estimate without a finite standard error is poorly determined. It has an open mark, and no interval.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..report.summary import POORLY_DETERMINED
from .charts import label_integer_axis
from .scene import Scene
from .view import AXIS_MARKS, BLUE, GREY

_Z_95 = 1.96  # Standard errors in half of a normal 95% interval
_MAX_LOG_ERROR = 10  # A round bound on the standard error of a length's logarithm, which keeps its interval finite


class LengthEstimate(NamedTuple):
    """Hold an estimated length. Where each field of a layer has its own, the numbers are medians over the fields."""

    name: str
    value: float
    standard_error: float


def length_estimates(scene: Scene) -> list[LengthEstimate]:
    """List the lengths that have standard errors, among the layers' scales and the observation sd."""
    scale_keys = [Key("scale", index) for index in range(len(scene.model.layers))]
    estimates = []
    for key in [*scale_keys, OBSERVATION_SD]:
        errors = scene.standard_errors.get(key)
        if errors is None:
            continue
        name = key.name if key.layer is None else f"noise {key.layer}: {key.name}"
        value = np.median(key.value(scene.model))
        estimates.append(LengthEstimate(name, float(value), float(np.median(errors))))
    return estimates


def draw_lengths(ax: Axes, scene: Scene) -> str:
    """Chart the estimated lengths with their 95% intervals, one to a row. Return the title."""
    estimates = length_estimates(scene)
    for position, estimate in enumerate(estimates):
        _draw_length(ax, position, estimate)

    ax.set_yticks(range(len(estimates)), [estimate.name for estimate in estimates])
    ax.set(ylim=(len(estimates) - 0.5, -0.7))
    ax.set_xlabel(f"length ({scene.coordinates.units})", parse_math=False)
    right_limit = 1.15 * ax.dataLim.x1
    ax.set_xlim(0, right_limit if right_limit else 1)
    return _title("Lengths", np.array([estimate.standard_error for estimate in estimates]))


def _draw_length(ax: Axes, position: int, estimate: LengthEstimate) -> None:
    """Draw one length in the row at `position`, with the interval value * exp(+-1.96 standard_error / value).

    Lengths are fitted by their logarithms, so their intervals reach farther up than down.
    """
    value = estimate.value
    if np.isfinite(estimate.standard_error) and value > 0:
        log_error = min(estimate.standard_error / value, _MAX_LOG_ERROR)
        low, high = value * np.exp(np.array([-_Z_95, _Z_95]) * log_error)
        ax.errorbar(value, position, xerr=[[value - low], [high - value]], fmt="o", color=BLUE, markersize=4)
        text = f"{value:.3g} ({low:.3g} to {high:.3g})"
    else:
        ax.plot(value, position, "o", color=BLUE, markersize=4, markerfacecolor="none")
        text = f"{value:.3g} ({POORLY_DETERMINED})"
    ax.text(0.01, position - 0.15, text, transform=ax.get_yaxis_transform(), fontsize=7)


def draw_amplitude_intervals(index: int, ax: Axes, scene: Scene) -> str:
    """Chart the amplitudes of the noise layer at `index` along each axis, with 95% intervals. Return the title.

    Of an amplitude that is a whole matrix, the diagonal is shown.
    """
    layer = scene.model.layers[index]
    values = layer.amplitudes
    errors = scene.standard_errors[Key("amplitudes", index)]
    if layer.is_oriented:
        values = np.diagonal(values, axis1=1, axis2=2)
        errors = np.diagonal(errors, axis1=1, axis2=2)

    field_count, d = values.shape
    marker_size = 3 if field_count < 40 else 2
    for axis, (colour, marker) in enumerate(AXIS_MARKS[:d]):
        positions = np.arange(field_count) + 0.5 + (axis + 0.5) / d  # Side by side, about each field's number
        is_known = np.isfinite(errors[:, axis])
        half_widths = _Z_95 * errors[is_known, axis]
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": marker_size, "ls": ""}
        ax.errorbar(positions[is_known], values[is_known, axis], half_widths, elinewidth=0.6, **style)
        ax.plot(positions[~is_known], values[~is_known, axis], markerfacecolor="none", markeredgewidth=0.5, **style)
        ax.plot([], [], label=f"along {'xyz'[axis]}", **style)
    if not np.isfinite(errors).all():
        ax.plot([], [], "o", color=GREY, markersize=3, markerfacecolor="none", label=f"open: {POORLY_DETERMINED}")

    has_field_per_landmark = layer.centres is None and layer.hosts is None
    label_integer_axis(ax, "landmark" if has_field_per_landmark else "field")
    ax.set(ylabel="amplitude", xlim=(0.5, field_count + 0.5))
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom=min(bottom, 0), top=max(top, 1.1 * values.max()))
    return _title(f"Amplitudes of noise {index}", errors)


def _title(estimates_name: str, errors: Array) -> str:
    """Title a chart of estimates: as having 95% intervals, or as all poorly determined if no error is finite."""
    if np.isfinite(errors).any():
        return f"{estimates_name}, with 95% intervals"
    return f"{estimates_name}, all {POORLY_DETERMINED}"
