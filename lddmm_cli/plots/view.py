"""Draw marks in space, seen along one axis. A 3-D shape is drawn as three such views.

Sizes of markers and widths of lines are in points. They, and the limits here, are judgements of what looks clear.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter

from ..core.arrays import Array, Indices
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

# A colour and a marker: for each of x, y and z, and for each group of shapes
AXIS_MARKS = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^")
GROUP_MARKS = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), (RED, "v"), (SKY, "P"), (BLACK, "X"), (GREY, "*")

_MAX_CLOUD_POINTS = 500_000  # More add time, and nothing to see.
_MAX_CLOUD_OUTLINES = 300  # Shapes in a cloud, if their landmarks are joined into curves
_MAX_CLOUD_SHAPES = 1000  # Shapes in a cloud of loose points
_MAX_FULL_SIZE_MARKERS = 500  # Markers shrink on a shape that has more landmarks.
_ELLIPSE_POINTS = 49  # Round an ellipse, with the first repeated
_DENSITY_CELLS = 300  # Along the longer side of a histogram
_POINTS_PER_INCH = 72


def layer_colour(index: int) -> str:
    """Return the colour of the noise layer at `index`. The colours repeat if there are many layers."""
    return LAYER_COLOURS[index % len(LAYER_COLOURS)]


def _marker_size(full_size: float, landmark_count: int) -> float:
    """Return a marker's size, reduced so that thousands of them do not make one blot."""
    shrinkage = np.sqrt(_MAX_FULL_SIZE_MARKERS / max(landmark_count, 1))
    return full_size * float(np.clip(shrinkage, 0.2, 1))


@dataclass(frozen=True)
class View:
    """Draw points in d dimensions on one pair of axes, by keeping two of their coordinates.

    A method that is given a `label` adds an entry to the legend. Any further `style` goes to matplotlib.
    """

    ax: Axes
    plane: list[int]  # The two coordinates that run across and up
    curves: list[Indices]  # Runs of landmarks that are joined by a line
    links: Indices  # (links, 2): pairs of landmarks that are joined by a line
    name_labels: NameLabels  # The artist that places the names of landmarks

    def add_legend_entry(self, label: str | None, **style: Any) -> None:
        """Add an entry to the legend, with a line or marker in this `style`. An empty label adds nothing."""
        if label:
            self.ax.plot([], [], label=label, **style)

    def draw_lines(
        self, lines: Array, colour: str, label: str | None = None, *, width: float = 0.8, **style: Any
    ) -> None:
        """Draw polylines `(lines, points, d)`."""
        collection = LineCollection(list(lines[..., self.plane]), colors=colour, linewidths=width, **style)
        self.ax.add_collection(collection)
        self.add_legend_entry(
            label,
            color=colour,
            linewidth=max(width, 1),
            linestyle=style.get("linestyles", "-"),
            alpha=style.get("alpha"),
        )

    def draw_points(
        self, points: Array, colour: str, label: str | None = None, *, size: float = 3, **style: Any
    ) -> None:
        """Draw a marker at each of the `points` `(..., d)`."""
        across, up = points[..., self.plane].reshape(-1, 2).T
        style = {"marker": "o", "linestyle": "", "color": colour, "markeredgewidth": 0, **style}
        self.ax.plot(across, up, markersize=size, **style)

        legend_style = style | {"alpha": 1, "markersize": min(max(size, 3), 7)}
        self.add_legend_entry(label, **legend_style)

    def draw_wireframe(self, shape: Array, colour: str, **style: Any) -> None:
        """Draw the curves and links that join the landmarks of a shape `(N, d)`, without the landmarks."""
        for curve in self.curves:
            self.draw_lines(shape[None, curve], colour, **style)
        if len(self.links):
            self.draw_lines(shape[self.links], colour, **style)

    def draw_shape(self, shape: Array, colour: str, label: str | None = None) -> None:
        """Draw the landmarks of a shape `(N, d)`, with the curves and links that join them."""
        self.draw_wireframe(shape, colour, width=1, zorder=3)
        full_size = 2.5 if len(shape) > 20 else 4.5
        self.draw_points(shape, colour, label, size=_marker_size(full_size, len(shape)), zorder=3)

    def draw_cloud(self, shapes: Array, colour: str, label: str) -> None:
        """Draw many `shapes` `(n, N, d)` faintly. Of very many only the first are drawn, and the legend says so."""
        landmark_count = shapes.shape[1]
        max_shapes = _MAX_CLOUD_OUTLINES if self.curves else _MAX_CLOUD_SHAPES
        max_shapes = min(max_shapes, max(_MAX_CLOUD_POINTS // landmark_count, 1))
        drawn_shapes = shapes[:max_shapes]
        alpha = float(np.clip(3 / np.sqrt(len(drawn_shapes)), 0.1, 0.7))

        for curve in self.curves:
            self.draw_lines(drawn_shapes[:, curve], colour, width=0.5, alpha=alpha)
        loose_landmarks = np.setdiff1d(np.arange(landmark_count), np.concatenate([[], *self.curves]))
        size = _marker_size(2.2, len(loose_landmarks))
        self.draw_points(drawn_shapes[:, loose_landmarks], colour, size=size, alpha=min(1.6 * alpha, 1))

        if len(drawn_shapes) == len(shapes):
            label = f"{label} ({len(shapes)})"
        else:
            label = f"{label} (first {len(drawn_shapes)})"
        if self.curves:
            self.add_legend_entry(label, color=colour, linestyle="-", marker="")
        else:
            self.add_legend_entry(label, color=colour, linestyle="", marker=".")

    def draw_ellipses(self, centres: Array, covariances: Array, colour: str, label: str | None, **style: Any) -> None:
        """Draw the contours of one standard deviation about `centres` `(N, d)`, for `covariances` `(N, d, d)`.

        With V diag(w) V^T the 2 by 2 block of a covariance in this view's plane, the contour is
        centre + V diag(sqrt(w)) (cos t, sin t).
        """
        variances, directions = np.linalg.eigh(covariances[:, self.plane][:, :, self.plane])
        half_axes = directions * np.sqrt(np.abs(variances))[:, None]
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
        rings = np.zeros((len(centres), len(angles), centres.shape[1]))
        rings[..., self.plane] = (half_axes @ [np.cos(angles), np.sin(angles)]).mT

        style = {"width": 0.9, "zorder": 2.5, **style}
        self.draw_lines(centres[:, None] + rings, colour, label, **style)

    def draw_arrows(
        self,
        tails: Array,
        vectors: Array,
        colour: str,
        label: str | None = None,
        *,
        width: float = 0.9,
        alpha: float = 1,
    ) -> None:
        """Draw an arrow from each of the `tails` `(n, d)` along its vector `(n, d)`, in the units of the axes."""
        if not len(tails):
            return
        self.ax.quiver(
            *tails[:, self.plane].T,
            *vectors[:, self.plane].T,
            color=colour,
            angles="xy",
            scale_units="xy",
            scale=1,
            units="inches",
            width=width / _POINTS_PER_INCH,
            alpha=alpha,
            headwidth=3.5,
            headlength=4,
            headaxislength=3.6,
            minlength=0,
            zorder=4,
        )
        self.ax.update_datalim((tails + vectors)[:, self.plane])
        self.add_legend_entry(
            label,
            color=colour,
            linestyle="",
            marker="$\N{RIGHTWARDS ARROW}$",
            markersize=10,
            markeredgewidth=0,
            alpha=alpha,
        )

    def draw_density(self, shapes: Array, label: str) -> None:
        """Draw a smoothed histogram of all the landmarks of `shapes` `(n, N, d)`.

        The smoothing is Gaussian, with a bandwidth of 1.3 s n^(-1/6) that is kept between 1 and 20 cells. Here s is
        the root mean square of the coordinates' standard deviations.
        """
        points = shapes[..., self.plane].reshape(-1, 2)
        points = points[~np.isnan(points[:, 0])]
        lows, highs = np.percentile(points, [0.05, 99.95], axis=0)
        cell_size = (highs - lows).max() / _DENSITY_CELLS
        if cell_size == 0:
            cell_size = 1.0

        typical_sd = np.sqrt(np.nanvar(shapes, axis=0).mean())
        bandwidth = 1.3 * typical_sd * len(shapes) ** (-1 / 6)
        blur_in_cells = np.clip(bandwidth / cell_size, 1, 20)
        margin = 3 * blur_in_cells * cell_size
        edges = [np.arange(low - margin, high + margin, cell_size) for low, high in zip(lows, highs, strict=True)]
        counts = np.histogram2d(points[:, 0], points[:, 1], edges)[0]
        counts = gaussian_filter(counts, blur_in_cells, mode="constant")

        # A power below 1 keeps the thinly filled cells visible.
        shades = LinearSegmentedColormap.from_list("density", ["white", SKY])
        extent = (edges[0][0], edges[0][-1], edges[1][0], edges[1][-1])
        image = self.ax.imshow(counts.T**0.7, shades, origin="lower", extent=extent, interpolation="bilinear")

        # An image would otherwise fix the limits of the axes at its own edges.
        image.sticky_edges.x[:] = []
        image.sticky_edges.y[:] = []
        self.ax.set_autoscale_on(True)
        self.add_legend_entry(label, color=SKY, linestyle="", marker="s", markersize=8, alpha=0.6)

    def add_names(self, points: Array, names: list[str]) -> None:
        """Write a name beside each of the `points` `(n, d)`, where there is room for it."""
        self.name_labels.add(points[:, self.plane], names)
