"""Define panels that show a fit's estimates with their 95% intervals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from .charts import counting
from .scene import Scene
from .view import AXIS_MARKS, BLUE

_Z = 1.96
_BAND = "0.9"


def length_rows(scene: Scene) -> list[tuple[str, float, float]]:
    """List names, values and standard errors. Amplitudes are here only if none of a layer's is determined."""
    lengths = [Key(name, index) for index in range(len(scene.model.layers)) for name in ("scale", "amplitudes")]
    rows = []
    for key in [*lengths, OBSERVATION_SD]:
        errors = scene.standard_errors.get(key)
        if errors is not None and (key.name != "amplitudes" or np.isinf(errors).all()):
            name = key.name if key.layer is None else f"noise {key.layer}: {key.name}"
            rows.append((name, float(np.median(np.abs(key.value(scene.model)))), float(np.median(errors))))
    return rows


def lengths(ax: Axes, scene: Scene) -> str:
    """Lengths are fitted by their logarithms, so their intervals reach farther up than down."""
    rows = length_rows(scene)
    for place, (name, value, error) in enumerate(rows):
        if np.isfinite(error) and value > 0:
            low, high = value * np.exp(np.array([-_Z, _Z]) * min(error / value, 10))
            ax.errorbar(value, place, xerr=[[value - low], [high - value]], fmt="o", color=BLUE, markersize=4)
            text = f"{value:.3g} ({low:.3g} to {high:.3g})"
            ax.text(0.01, place - 0.15, text, transform=ax.get_yaxis_transform(), fontsize=7)
        else:
            words = "not determined singly" if name.endswith("amplitudes") else "undetermined, or at a bound"
            ax.axhspan(place - 0.3, place + 0.3, color=_BAND, linewidth=0)
            ax.text(0.5, place, words, transform=ax.get_yaxis_transform(), ha="center", va="center", fontsize=7)
    ax.set_yticks(range(len(rows)), [name for name, _, _ in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.7))
    if ax.containers:
        ax.set_xlabel(f"length ({scene.axes.units})", parse_math=False)
        ax.set_xlim(0, 1.15 * ax.dataLim.x1)
    else:
        ax.set_xticks([])
    return "Lengths, with 95% intervals"


def amplitudes(index: int, ax: Axes, scene: Scene) -> str:
    layer, errors = scene.model.layers[index], scene.standard_errors[Key("amplitudes", index)]
    values, errors = (np.diagonal(x, axis1=1, axis2=2) if layer.oriented else x for x in (layer.amplitudes, errors))
    count, d = values.shape
    for axis, (colour, marker) in enumerate(AXIS_MARKS[:d]):
        starts, known = np.arange(count) + 0.5 + axis / d, np.isfinite(errors[:, axis])
        ax.errorbar(
            starts[known] + 0.5 / d, values[known, axis], _Z * errors[known, axis], color=colour, marker=marker,
            markersize=3 if count < 40 else 2, linestyle="", elinewidth=0.6, label=f"along {'xyz'[axis]}",
        )  # fmt: skip
        if not known.all():
            bands = [(start, 1 / d) for start in starts[~known]]
            style: dict[str, Any] = {"color": _BAND, "linewidth": 0, "antialiased": False, "zorder": 0}
            ax.broken_barh(bands, (0, 1), transform=ax.get_xaxis_transform(), label="not determined singly", **style)
    counting(ax, "landmark" if layer.centres is None and layer.hosts is None else "field")
    ax.set(ylabel="amplitude", xlim=(0.5, count + 0.5))
    return f"Amplitudes of noise {index}, with 95% intervals"
