"""Draw a contact sheet of a registration: each specimen over its registered surface, the worst first."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..io.results.records import Registration
from ..report.registration import overlap_words
from .fonts import make_legible
from .layout import new_figure
from .scene import Scene, present
from .shading import draw_surface, principal_view

# Specimens; and the inches of each
_MOST = 30
_COLUMNS = 6
_WIDTH = 1.9
_FULL = 0.08  # Of the radius: the distance with the strongest colour
_MISSED = "#0b3c78"


def contact_sheet(scene: Scene) -> Figure:
    found = present(scene.result.registration)
    own = scene.result.unaligned.read()
    rows = np.array([scene.row]) if scene.shape_chosen else found.ranking[:_MOST]
    matching = present(scene.result.matching)
    template = matching.matcher.template.moved(matching.placing)
    columns = min(_COLUMNS, len(rows))
    lines = -(-len(rows) // columns)
    width = max(_WIDTH, 6 / columns)
    view = principal_view(template)
    aspect = np.clip(np.divide(*np.ptp(template.points @ view, axis=0)[1::-1]), 0.4, 1.3)
    figure = new_figure(width * columns, lines * (0.9 * width * aspect + 0.5) + 1.1)
    colours = ScalarMappable(Normalize(0, 100 * _FULL), "OrRd")
    axes = figure.subplots(lines, columns, squeeze=False)
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, row in zip(axes.flat, rows, strict=False):
        points, sample = (found.pose(row).inverse()(x) @ view for x in (own[row], found.sample[row]))
        shares = found.point_distances[row] / found.radius[row]
        seen = template.at(points).take(matched := ~np.isnan(shares[template.cells]).any(1))
        draw_surface(ax, seen, colours.to_rgba(100 * shares[np.unique(template.cells[matched])]), filled=False)
        missed = found.sample_distances[row] > _FULL / 2 * found.radius[row]
        ax.plot(*sample[missed, :2].T, ".", color=_MISSED, markersize=2.5)
        ax.set_aspect("equal", "datalim")
        ax.autoscale_view()
        ax.yaxis.set_inverted(scene.flip_y and template.dimension == 2)
        style = {"color": "#b00020", "fontweight": "bold"} if found.failure[row] else {}
        ax.set_title(_title(scene.result.names[row], found, row), fontsize=7.5, parse_math=False, **style)
    label = "distance from the specimen, in per cent of its radius"
    figure.colorbar(colours, ax=axes, location="bottom", shrink=0.4, aspect=40, pad=0.01, extend="max", label=label)
    which = f"The {len(rows)} worst matches of {len(own)}" if len(rows) < len(own) else "The matches, worst first"
    title = "One match" if scene.shape_chosen else which
    figure.suptitle(f"{title}. Blue dots are parts of a specimen that its match misses", x=0.02, ha="left", size=9.5)
    make_legible(figure)
    return figure


def _title(name: str, found: Registration, row: int) -> str:
    measures = f"distance {found.relative_distance[row]:.1%}{overlap_words(found, row)}"
    return "\n".join([name if len(name) <= 30 else f"{name[:14]}…{name[-15:]}", found.failure[row] or measures])
