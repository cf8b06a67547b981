"""Draw marks in space, seen along one axis. A 3-D shape is drawn as three such views."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter

from ..core.arrays import Array
from .names import NameLabels

# Okabe and Ito's colours, which stay apart under colour blindness.
BLACK = "#000000"
GREY = "#8a8a8a"
BLUE = "#0072b2"
SKY = "#56b4e9"
ORANGE = "#e69f00"
RED = "#d55e00"
GREEN = "#009e73"
PINK = "#cc79a7"
LAYER_COLOURS = (RED, GREEN, PINK, ORANGE)
AXIS_MARKS = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^")
GROUP_MARKS = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), (RED, "v"), (SKY, "P"), (BLACK, "X"), (GREY, "*")
_MOST_POINTS = 500_000  # In a cloud. More add time, and nothing to see.


def _shrunk(size: float, landmarks: int) -> float:
    """Return a marker's size, so that thousands of them do not make one blot."""
    return size * float(np.clip(np.sqrt(500 / max(landmarks, 1)), 0.2, 1))


@dataclass(frozen=True)
class View:
    ax: Axes
    axes: list[int]  # The coordinates that run across and up
    curves: list[np.ndarray]
    links: np.ndarray  # (links, 2)
    names: NameLabels

    def key(self, label: str | None, **style: Any) -> None:
        """Add an entry for the legend."""
        if label:
            self.ax.plot([], [], label=label, **style)

    def lines(self, lines: Array, colour: str, label: str | None = None, width: float = 0.8, **style: Any) -> None:
        """Draw polylines `(lines, points, d)`."""
        self.ax.add_collection(LineCollection(list(lines[..., self.axes]), colors=colour, linewidths=width, **style))
        self.key(
            label,
            color=colour,
            linewidth=max(width, 1),
            linestyle=style.get("linestyles", "-"),
            alpha=style.get("alpha"),
        )

    def points(self, points: Array, colour: str, label: str | None = None, size: float = 3, **style: Any) -> None:
        across, up = points[..., self.axes].reshape(-1, 2).T
        style = {"marker": "o", "linestyle": "", "color": colour, "markeredgewidth": 0, **style}
        self.ax.plot(across, up, markersize=size, **style)
        self.key(label, **style | {"alpha": 1, "markersize": min(max(size, 3), 7)})

    def wires(self, shape: Array, colour: str, **style: Any) -> None:
        for run in self.curves:
            self.lines(shape[None, run], colour, **style)
        if len(self.links):
            self.lines(shape[self.links], colour, **style)

    def shape(self, shape: Array, colour: str, label: str | None = None) -> None:
        self.wires(shape, colour, width=1, zorder=3)
        self.points(shape, colour, label, _shrunk(2.5 if len(shape) > 20 else 4.5, len(shape)), zorder=3)

    def cloud(self, shapes: Array, colour: str, label: str) -> None:
        """Draw many shapes, faintly."""
        loose = np.setdiff1d(np.arange(shapes.shape[1]), np.concatenate([[], *self.curves]))
        shown = shapes[: min(300 if self.curves else 1000, max(_MOST_POINTS // shapes.shape[1], 1))]
        alpha = float(np.clip(3 / np.sqrt(len(shown)), 0.1, 0.7))
        for run in self.curves:
            self.lines(shown[:, run], colour, width=0.5, alpha=alpha)
        self.points(shown[:, loose], colour, size=_shrunk(2.2, len(loose)), alpha=min(1.6 * alpha, 1))
        count = len(shown) if len(shown) == len(shapes) else f"first {len(shown)}"
        self.key(
            f"{label} ({count})", color=colour, linestyle="-" if self.curves else "", marker="" if self.curves else "."
        )

    def ellipses(self, centres: Array, covariances: Array, colour: str, label: str | None, **style: Any) -> None:
        """Draw the contours of one standard deviation, for covariances `(N, d, d)`."""
        values, vectors = np.linalg.eigh(covariances[:, self.axes][:, :, self.axes])
        turn = np.linspace(0, 2 * np.pi, 49)
        rings = np.zeros((len(centres), len(turn), centres.shape[1]))
        rings[..., self.axes] = ((vectors * np.sqrt(np.abs(values))[:, None]) @ [np.cos(turn), np.sin(turn)]).mT
        self.lines(centres[:, None] + rings, colour, label, **{"width": 0.9, "zorder": 2.5} | style)

    def arrows(
        self, tails: Array, vectors: Array, colour: str, label: str | None = None, width: float = 0.9, alpha: float = 1
    ) -> None:
        if len(tails):
            self.ax.quiver(
                *tails[:, self.axes].T,
                *vectors[:, self.axes].T,
                color=colour,
                angles="xy",
                scale_units="xy",
                scale=1,
                units="inches",
                width=width / 72,
                alpha=alpha,
                headwidth=3.5,
                headlength=4,
                headaxislength=3.6,
                minlength=0,
                zorder=4,
            )
            self.ax.update_datalim((tails + vectors)[:, self.axes])
            self.key(
                label,
                color=colour,
                linestyle="",
                marker="$\N{RIGHTWARDS ARROW}$",
                markersize=10,
                markeredgewidth=0,
                alpha=alpha,
            )

    def density(self, shapes: Array, label: str) -> None:
        """Draw a smoothed histogram of all the landmarks."""
        points = shapes[..., self.axes].reshape(-1, 2)
        points = points[~np.isnan(points[:, 0])]
        low, high = np.percentile(points, [0.05, 99.95], axis=0)
        cell = (high - low).max() / 300 or 1.0
        blur = np.clip(1.3 * np.sqrt(np.nanvar(shapes, axis=0).mean()) * len(shapes) ** (-1 / 6) / cell, 1, 20)
        edges = [np.arange(a - 3 * blur * cell, b + 3 * blur * cell, cell) for a, b in zip(low, high, strict=True)]
        counts = gaussian_filter(np.histogram2d(points[:, 0], points[:, 1], edges)[0], blur, mode="constant")
        shades = LinearSegmentedColormap.from_list("density", ["white", SKY])
        extent = (edges[0][0], edges[0][-1], edges[1][0], edges[1][-1])
        image = self.ax.imshow(counts.T**0.7, shades, origin="lower", extent=extent, interpolation="bilinear")
        image.sticky_edges.x[:] = image.sticky_edges.y[:] = []
        self.ax.set_autoscale_on(True)
        self.key(label, color=SKY, linestyle="", marker="s", markersize=8, alpha=0.6)

    def name(self, points: Array, names: list[str]) -> None:
        self.names.add(points[:, self.axes], names)
