"""Define panels that show a fit's estimates with their 95% intervals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..report.summary import POORLY_DETERMINED
from .charts import counting
from .scene import Scene
from .view import AXIS_MARKS, BLUE, GREY

_Z = 1.96


def length_rows(scene: Scene) -> list[tuple[str, float, float]]:
    """List the names, values and standard errors of the estimated scales and `observation_sd`."""
    scales = [Key("scale", index) for index in range(len(scene.model.layers))]
    rows = []
    for key in [*scales, OBSERVATION_SD]:
        errors = scene.standard_errors.get(key)
        if errors is not None:
            name = key.name if key.layer is None else f"noise {key.layer}: {key.name}"
            rows.append((name, float(np.median(key.value(scene.model))), float(np.median(errors))))
    return rows


def lengths(ax: Axes, scene: Scene) -> str:
    """Draw the lengths. They are fitted by their logarithms, so their intervals reach farther up than down."""
    rows = length_rows(scene)
    for place, (_, value, error) in enumerate(rows):
        if np.isfinite(error) and value > 0:
            low, high = value * np.exp(np.array([-_Z, _Z]) * min(error / value, 10))
            ax.errorbar(value, place, xerr=[[value - low], [high - value]], fmt="o", color=BLUE, markersize=4)
            text = f"{value:.3g} ({low:.3g} to {high:.3g})"
        else:
            ax.plot(value, place, "o", color=BLUE, markersize=4, markerfacecolor="none")
            text = f"{value:.3g} ({POORLY_DETERMINED})"
        ax.text(0.01, place - 0.15, text, transform=ax.get_yaxis_transform(), fontsize=7)
    ax.set_yticks(range(len(rows)), [name for name, _, _ in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.7))
    ax.set_xlabel(f"length ({scene.axes.units})", parse_math=False)
    ax.set_xlim(0, 1.15 * ax.dataLim.x1 or 1)
    return _title("Lengths", np.array([error for _, _, error in rows]))


def amplitudes(index: int, ax: Axes, scene: Scene) -> str:
    """Draw a layer's amplitudes along each axis. One that is poorly determined has an open mark and no interval."""
    layer = scene.model.layers[index]
    values = layer.amplitudes
    errors = scene.standard_errors[Key("amplitudes", index)]
    if layer.oriented:
        values = np.diagonal(values, axis1=1, axis2=2)
        errors = np.diagonal(errors, axis1=1, axis2=2)
    count, d = values.shape
    for axis, (colour, marker) in enumerate(AXIS_MARKS[:d]):
        places = np.arange(count) + 0.5 + (axis + 0.5) / d
        known = np.isfinite(errors[:, axis])
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3 if count < 40 else 2, "ls": ""}
        ax.errorbar(places[known], values[known, axis], _Z * errors[known, axis], elinewidth=0.6, **style)
        ax.plot(places[~known], values[~known, axis], markerfacecolor="none", markeredgewidth=0.5, **style)
        ax.plot([], [], label=f"along {'xyz'[axis]}", **style)
    if not np.isfinite(errors).all():
        ax.plot([], [], "o", color=GREY, markersize=3, markerfacecolor="none", label=f"open: {POORLY_DETERMINED}")
    counting(ax, "landmark" if layer.centres is None and layer.hosts is None else "field")
    ax.set(ylabel="amplitude", xlim=(0.5, count + 0.5))
    ax.set_ylim(bottom=min(ax.get_ylim()[0], 0), top=max(ax.get_ylim()[1], 1.1 * values.max()))
    return _title(f"Amplitudes of noise {index}", errors)


def _title(what: str, errors: Array) -> str:
    return f"{what}, with 95% intervals" if np.isfinite(errors).any() else f"{what}, all {POORLY_DETERMINED}"
