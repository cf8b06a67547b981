"""Put the page together from its template, its words and its numbers."""

import base64
import hashlib
import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from ... import __version__
from ...extras import extra
from ...inference.diagnostics.atypicality import Atypicality
from ...io.landmarks import Landmarks, Links
from ...io.results.file import ResultFile
from ...shapes.surfaces.surface import Surface
from ...views.surfaces import ShownSurface
from ...views.variation import report_data
from ..findings import sections
from ..summary import Coordinates
from ..tables import anova_notes, anova_tables
from ..verdict import check_lists, next_steps, outlier_words, trust, what_was_done
from .drawings import drawings
from .folders import Folders
from .methods import methods
from .specimens import specimens

_SCRIPTS = "figures.js", "shapes.js", "tables.js", "report.js"


@dataclass(frozen=True)
class PageContent:
    """Hold a result, and what its page shows that it does not store."""

    result: ResultFile
    shapes: Landmarks  # With the stored covariates, and any others that were asked for
    asked_titles: list[str]  # The covariates that were asked for, by which the specimens can be coloured
    atypicality: Atypicality | None  # None for a simulation
    lent_surface: Surface | None  # A specimen's mesh, carried to the template


def require_libraries() -> tuple[Any, Any]:
    """Return the modules `jinja2` and `plotly.offline`, or say how to install them."""
    return extra("jinja2", "report", "a report"), extra("plotly.offline", "report", "a report")


def page_html(content: PageContent, *, links: Links | None, units: str | None, flip_y: bool) -> str:
    """Return the web page that explains a result. `links` and `units` replace the result's own."""
    jinja2, plotly = require_libraries()
    result = content.result
    surface = ShownSurface.of(result, content.lent_surface)
    shown = report_data(result, content.atypicality)
    axes = Coordinates.of(result.coordinate_system, units or result.unit)
    table = specimens(result, shown.unusual, surface) if shown.unusual else None
    numbers = drawings(
        result, shown, surface, table.drawn if table else [], links, content.shapes, content.asked_titles
    )
    numbers |= {"axes": axes.names, "units": axes.units, "towards": axes.towards, "flipY": flip_y}
    scripts = [plotly.get_plotlyjs(), *map(_asset, _SCRIPTS)]
    name = Path(result.name).name if result.path else "result.h5"

    folders = Folders.of(result)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=folders.removed_from
    )
    return environment.from_string(_asset("report.html")).render(
        name=name,
        version=__version__,
        what=what_was_done(result),
        trust=trust(result),
        checked=check_lists(result),
        outliers=outlier_words(result, shown.unusual),
        warnings=result.warnings,
        steps=next_steps(result, name),
        rows=list(sections(result).values()),
        units=axes.units,
        numbers=numbers,
        table=table,
        methods=methods(result),
        tests=anova_tables(result.anova) if result.anova else [],
        test_notes=anova_notes(result.anova) if result.anova else [],
        config=folders.config,
        # Within a script, only `<` could end it.
        data=json.dumps(numbers, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=_asset("report.css"),
        scripts=scripts,
        hashes=" ".join(map(_fingerprint, scripts)),
    )


def _asset(name: str) -> str:
    return (files("lddmm_cli") / "templates" / name).read_text(encoding="utf-8")


def _fingerprint(script: str) -> str:
    """Hash a script for the page's policy, so that a browser runs no other."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
