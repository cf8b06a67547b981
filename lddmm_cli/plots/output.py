"""Hand a figure over: as an object, or as a file."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..errors import InputError
from ..io.atomic import replacing
from .animation import animate
from .kinds import checked_kind, panels_of
from .layout import STYLE, compose
from .matches import contact_sheet
from .scene import Scene

# Without a date, the same result gives the same file.
_UNDATED: dict[str, Any] = {".png": None, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def figure_of(scene: Scene, kind: str | None) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = _composed(scene, checked_kind(scene, kind))
        figure.draw_without_rendering()  # Ticks are made when first drawn, and take the style that holds then.
    return figure


def _composed(scene: Scene, kind: str) -> Figure:
    return contact_sheet(scene) if kind == "matches" else compose(scene, panels_of(scene, kind))


def require_format(output: Path, kind: str | None) -> None:
    """Refuse an output whose ending does not suit the kind of figure."""
    suffix = output.suffix.lower()
    if kind == "animation" and suffix != ".gif":
        raise InputError(f"the output {output} must end in .gif")
    if kind != "animation" and suffix not in _UNDATED and (kind or suffix != ".gif"):
        raise InputError(f"the output {output} must end in .png, .pdf or .svg")


def write_figure(scene: Scene, kind: str | None, output: Path) -> None:
    suffix = output.suffix.lower()
    kind = checked_kind(scene, "animation" if suffix == ".gif" else kind)
    with matplotlib.rc_context(STYLE), replacing(output) as file:
        if kind == "animation":
            animate(scene, file)
        else:
            _composed(scene, kind).savefig(file, format=suffix[1:], metadata=_UNDATED[suffix])
