"""Draw a surface shaded, by the painter's algorithm, or an outline filled."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from ..core.arrays import Array
from ..shapes.surfaces.surface import Surface, unit

_LIGHT = unit(np.array([-0.3, 0.4, 0.87]))
_FILL = "#e6e8eb"
_EDGE = "#555555"


def principal_view(surface: Surface) -> Array:
    """Find the rotation that lays a surface's longest axis across, and its shortest towards the side that it faces."""
    if surface.dimension == 2:
        return np.eye(2)
    axes = np.linalg.eigh(np.cov(surface.points.T))[1][:, ::-1].copy()
    axes *= np.sign(axes[np.abs(axes).argmax(0), range(3)])
    axes[:, 2] *= -1 if surface.area_vectors.sum(0) @ axes[:, 2] < -1e-6 * surface.areas.sum() else 1
    axes[:, 1] *= np.sign(np.linalg.det(axes))
    return axes


def draw_surface(ax: Axes, surface: Surface, colours: Array, filled: bool = True) -> None:
    """Look down the z axis, with an RGBA colour for each point."""
    if not len(surface.cells):
        return
    ax.update_datalim(surface.points[:, :2])
    if surface.dimension == 2:
        return _draw_outline(ax, surface, colours, filled)
    normals = surface.summed_area_vectors()
    shaded = colours[:, :3] * (0.42 + 0.58 * np.abs(unit(normals) @ _LIGHT))[:, None]
    farthest_first = surface.cells[np.argsort(surface.centres[:, 2])]
    mesh = TriMesh(
        Triangulation(surface.points[:, 0], surface.points[:, 1], farthest_first), facecolors=shaded, rasterized=True
    )
    ax.add_collection(mesh, autolim=False)


def _draw_outline(ax: Axes, outline: Surface, colours: Array, filled: bool) -> None:
    closed = [Path(outline.points[list(x)], closed=True) for x in outline.topology.curves if x[0] == x[-1]]
    if filled and closed:
        ax.add_patch(PathPatch(Path.make_compound_path(*closed), facecolor=_FILL, linewidth=0))
    segments = list(outline.points[outline.cells])
    width = 4.0 if filled else 1.8
    ax.add_collection(LineCollection(segments, colors=_EDGE, linewidths=width + 1, capstyle="round"))
    ax.add_collection(
        LineCollection(segments, colors=colours[outline.cells].mean(1), linewidths=width, capstyle="round")
    )
