"""Draw a contact sheet of a registration, with a tile for each specimen, the worst first.

A specimen's match is the template, deformed to fit it. A tile shows the match, coloured by its distance from the
specimen, and dots on the parts of the specimen that the match misses.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..core.arrays import Array
from ..io.results.records import Registration
from ..report.registration import overlap_suffix
from ..shapes.surfaces.surface import Surface
from .fonts import supply_missing_glyphs
from .layout import new_figure
from .scene import Scene, require_part
from .shading import draw_surface, principal_rotation

# Judgements of what looks clear
_MAX_TILES = 30
_MAX_COLUMNS = 6
_MIN_TILE_WIDTH = 1.9  # Inches
_MIN_SHEET_WIDTH = 6  # Inches
_FULL_COLOUR_DISTANCE = 0.08  # Of the specimen's radius: the distance with the strongest colour
_MISSED_DISTANCE = _FULL_COLOUR_DISTANCE / 2  # A point of the specimen that is farther from the match gets a dot.

_MISSED_COLOUR = "#0b3c78"
_FAILURE_COLOUR = "#b00020"


def draw_contact_sheet(scene: Scene) -> Figure:
    """Return a grid of tiles, each a specimen's registered surface, coloured by its distance from that specimen.

    The worst matches come first. If the user chose a specimen, its tile is the only one.
    """
    registration = require_part(scene.result.registration)
    matched_shapes = scene.result.unaligned.read()
    if scene.is_shape_chosen:
        rows = np.array([scene.row])
    else:
        rows = registration.rows_worst_first[:_MAX_TILES]

    matching = require_part(scene.result.matching)
    template = matching.matcher.template.transform(matching.placing_motion)
    rotation = principal_rotation(template)
    figure, tiles = _new_sheet(len(rows), template.points @ rotation)
    colour_scale = ScalarMappable(Normalize(0, 100 * _FULL_COLOUR_DISTANCE), "OrRd")

    for ax, row in zip(tiles, rows, strict=False):
        # Undoing each specimen's pose lets all the tiles look from the same side.
        to_template_frame = registration.pose(row).inverse()
        match = template.with_points(to_template_frame(matched_shapes[row]) @ rotation)
        specimen_points = to_template_frame(registration.sample[row]) @ rotation
        _draw_match(ax, match, registration.point_distances[row] / registration.radius[row], colour_scale)

        is_missed = registration.sample_distances[row] > _MISSED_DISTANCE * registration.radius[row]
        ax.plot(*specimen_points[is_missed, :2].T, ".", color=_MISSED_COLOUR, markersize=2.5)
        ax.set_aspect("equal", "datalim")
        ax.autoscale_view()
        ax.yaxis.set_inverted(scene.flip_y and template.dimension == 2)
        _set_tile_title(ax, scene.result.names[row], registration, row)

    figure.colorbar(
        colour_scale,
        ax=tiles,
        location="bottom",
        shrink=0.4,
        aspect=40,
        pad=0.01,
        extend="max",
        label="distance from the specimen, in per cent of its radius",
    )
    if scene.is_shape_chosen:
        title = "One match"
    elif len(rows) < len(matched_shapes):
        title = f"The {len(rows)} worst matches of {len(matched_shapes)}"
    else:
        title = "The matches, worst first"
    figure.suptitle(f"{title}. Blue dots are parts of a specimen that its match misses", x=0.02, ha="left", size=9.5)
    supply_missing_glyphs(figure)
    return figure


def _new_sheet(tile_count: int, template_points: Array) -> tuple[Figure, list[Axes]]:
    """Return a figure and its blank tiles, row by row, in proportions that suit `template_points` `(P, d)`.

    The last row is filled up, so there can be more tiles than `tile_count`.
    """
    column_count = min(_MAX_COLUMNS, tile_count)
    row_count = math.ceil(tile_count / column_count)
    spans = np.ptp(template_points, axis=0)
    aspect = np.clip(spans[1] / spans[0], 0.4, 1.3)

    # What is added to the heights is for the titles and the colour bar.
    tile_width = max(_MIN_TILE_WIDTH, _MIN_SHEET_WIDTH / column_count)
    tile_height = 0.9 * tile_width * aspect + 0.5
    figure = new_figure(tile_width * column_count, row_count * tile_height + 1.1)

    tiles = list(figure.subplots(row_count, column_count, squeeze=False).flat)
    for ax in tiles:
        ax.set_axis_off()
    return figure, tiles


def _draw_match(ax: Axes, match: Surface, relative_distances: Array, colour_scale: ScalarMappable) -> None:
    """Draw a match, coloured by each point's distance `(P,)` in radii. Cells that touch a NaN are left out."""
    is_matched = ~np.isnan(relative_distances[match.cells]).any(1)
    matched_points = np.unique(match.cells[is_matched])
    colours = colour_scale.to_rgba(100 * relative_distances[matched_points])
    draw_surface(ax, match.take(is_matched), colours, filled=False)


def _set_tile_title(ax: Axes, name: str, registration: Registration, row: int) -> None:
    """Title a tile with its specimen's name, over the match's measures or the reason why it failed."""
    if len(name) > 30:
        name = f"{name[:14]}…{name[-15:]}"
    failure = registration.failure[row]
    if failure:
        ax.set_title(f"{name}\n{failure}", fontsize=7.5, parse_math=False, color=_FAILURE_COLOUR, fontweight="bold")
    else:
        measures = f"distance {registration.relative_distance[row]:.1%}{overlap_suffix(registration, row)}"
        ax.set_title(f"{name}\n{measures}", fontsize=7.5, parse_math=False)
