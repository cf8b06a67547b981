"""Draw a surface shaded, or a 2-D outline filled.

Surfaces are drawn by the painter's algorithm: the farthest faces come first, and nearer ones cover them.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from ..core.arrays import Array
from ..shapes.surfaces.surface import Surface, unit_vectors

# The lighting was chosen by eye.
_LIGHT_DIRECTION = unit_vectors(np.array([-0.3, 0.4, 0.87]))  # Towards a lamp above and to the left of the viewer
_AMBIENT_LIGHT = 0.42  # The brightness of a face that the lamp only grazes
_DIRECT_LIGHT = 0.58  # What the lamp adds to a face that is square to it
_FILL_COLOUR = "#e6e8eb"
_EDGE_COLOUR = "#555555"

_FACING_TOLERANCE = 1e-6  # Of the area. A closed surface's area vectors cancel but for rounding, so it faces no side.


def principal_rotation(surface: Surface) -> Array:
    """Return the rotation R `(d, d)` that gives points @ R their longest principal axis in x, and shortest in z.

    An open surface then faces the viewer, who looks from +z. In 2-D, R is the identity.
    """
    if surface.dimension == 2:
        return np.eye(2)
    _, shortest_first = np.linalg.eigh(np.cov(surface.points.T))
    axes = shortest_first[:, ::-1].copy()

    # Each axis's sign is arbitrary. Make its largest entry positive, face the viewer, and then undo any reflection.
    largest_entries = axes[np.abs(axes).argmax(0), range(3)]
    axes *= np.sign(largest_entries)
    area_towards_viewer = surface.area_vectors.sum(0) @ axes[:, 2]
    if area_towards_viewer < -_FACING_TOLERANCE * surface.areas.sum():
        axes[:, 2] *= -1
    axes[:, 1] *= np.sign(np.linalg.det(axes))
    return axes


def draw_surface(ax: Axes, surface: Surface, colours: Array, *, filled: bool = True) -> None:
    """Draw a surface as seen from +z, with an RGBA colour `(P, 4)` for each point.

    In 2-D it is an outline, whose closed curves get a grey inside if `filled`.
    """
    if not len(surface.cells):
        return
    ax.update_datalim(surface.points[:, :2])
    if surface.dimension == 2:
        _draw_outline(ax, surface, colours, filled=filled)
    else:
        _draw_triangles(ax, surface, colours)


def _draw_triangles(ax: Axes, surface: Surface, colours: Array) -> None:
    """Draw a 3-D surface, with the brightness ambient + direct * |n . light| at a point whose normal is n."""
    normals = unit_vectors(surface.summed_area_vectors())
    brightness = _AMBIENT_LIGHT + _DIRECT_LIGHT * np.abs(normals @ _LIGHT_DIRECTION)
    shaded_colours = colours[:, :3] * brightness[:, None]

    farthest_first = surface.cells[np.argsort(surface.centres[:, 2])]
    triangulation = Triangulation(surface.points[:, 0], surface.points[:, 1], farthest_first)
    mesh = TriMesh(triangulation, facecolors=shaded_colours, rasterized=True)
    ax.add_collection(mesh, autolim=False)


def _draw_outline(ax: Axes, outline: Surface, colours: Array, *, filled: bool) -> None:
    """Draw an outline's segments in their points' colours, over a slightly wider dark edge."""
    closed_curves = [curve for curve in outline.topology.curves if curve[0] == curve[-1]]
    if filled and closed_curves:
        loops = [Path(outline.points[list(curve)], closed=True) for curve in closed_curves]
        ax.add_patch(PathPatch(Path.make_compound_path(*loops), facecolor=_FILL_COLOUR, linewidth=0))

    segments = list(outline.points[outline.cells])
    segment_colours = colours[outline.cells].mean(1)
    width = 4.0 if filled else 1.8
    ax.add_collection(LineCollection(segments, colors=_EDGE_COLOUR, linewidths=width + 1, capstyle="round"))
    ax.add_collection(LineCollection(segments, colors=segment_colours, linewidths=width, capstyle="round"))
