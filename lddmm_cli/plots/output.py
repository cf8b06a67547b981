"""Hand a figure over: as a matplotlib object, or as a file."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from ..errors import InputError
from ..io.atomic import open_atomically
from .animation import write_animation
from .kinds import panels_of, resolve_kind
from .layout import MATPLOTLIB_STYLE, compose_figure
from .matches import draw_contact_sheet
from .scene import Scene

# The formats of a still figure, each with the metadata that leave out the date, so that a result always gives one file
_METADATA_BY_ENDING: dict[str, dict[str, None] | None] = {
    ".png": None,
    ".pdf": {"CreationDate": None},
    ".svg": {"Date": None},
}


def draw_figure(scene: Scene, kind: str | None) -> Figure:
    """Return a still figure of a scene: of this `kind`, or of the scene's default kind if that is None."""
    with matplotlib.rc_context(MATPLOTLIB_STYLE):
        figure = _build_figure(scene, resolve_kind(scene, kind))
        figure.draw_without_rendering()  # Ticks are made when first drawn, and take the style that holds then.
    return figure


def require_format(output: Path, kind: str | None) -> None:
    """Refuse an output whose ending does not suit the kind of figure. With no `kind`, .gif asks for an animation."""
    suffix = output.suffix.lower()
    is_animation = kind == "animation" or (not kind and suffix == ".gif")
    if is_animation and suffix != ".gif":
        raise InputError(f"the output {output} must end in .gif")
    if not is_animation and suffix not in _METADATA_BY_ENDING:
        raise InputError(f"the output {output} must end in .png, .pdf or .svg")


def write_figure(scene: Scene, kind: str | None, output: Path) -> None:
    """Write a figure of this `kind`, or of the default one, in the format of the output's ending.

    An output that ends in .gif gets the animation.
    """
    suffix = output.suffix.lower()
    if suffix == ".gif":
        kind = "animation"
    kind = resolve_kind(scene, kind)

    with matplotlib.rc_context(MATPLOTLIB_STYLE), open_atomically(output) as file:
        if kind == "animation":
            write_animation(scene, file)
        else:
            figure = _build_figure(scene, kind)
            figure.savefig(file, format=suffix[1:], metadata=_METADATA_BY_ENDING[suffix])


def _build_figure(scene: Scene, kind: str) -> Figure:
    """Draw the figure of this `kind`: a contact sheet for "matches", and otherwise the kind's panels put together."""
    if kind == "matches":
        return draw_contact_sheet(scene)
    return compose_figure(scene, panels_of(scene, kind))
