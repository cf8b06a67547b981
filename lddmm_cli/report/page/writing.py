"""Put the page together from its template, its words and its numbers."""

import base64
import hashlib
import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from types import ModuleType

from ... import __version__
from ...extras import import_extra
from ...inference.diagnostics.atypicality import Atypicality
from ...io.landmarks import Landmarks, Links
from ...io.results.file import ResultFile
from ...shapes.surfaces.surface import Surface
from ...views.surfaces import DisplaySurface
from ...views.variation import compute_report_data
from ..findings import summary_sections
from ..summary import AxisLabels
from ..tables import anova_notes, anova_tables
from ..verdict import assess_trust, check_status_rows, describe_gross_outliers, describe_run, suggest_next_steps
from .drawings import Json, gather_figure_data
from .folders import FolderRedactor
from .methods import methods_paragraph
from .specimens import build_specimen_table

# The page's own scripts in `templates/`, in the order in which they run.
_SCRIPTS = ("figures.js", "shapes.js", "tables.js", "report.js")


@dataclass(frozen=True)
class PageContent:
    """Hold a result, with what its page shows that the result does not store."""

    result: ResultFile
    shapes: Landmarks  # With the stored covariates, and any others that were asked for
    asked_titles: list[str]  # The covariates that were asked for, by which the specimens can be coloured
    atypicality: Atypicality | None  # None for a simulation
    lent_surface: Surface | None  # A specimen's mesh, carried to the template


def require_libraries() -> tuple[ModuleType, ModuleType]:
    """Return the modules `jinja2` and `plotly.offline`, or raise an error that says how to install them."""
    jinja2 = import_extra("jinja2", "report", "a report")
    plotly = import_extra("plotly.offline", "report", "a report")
    return jinja2, plotly


def page_html(content: PageContent, *, links: Links | None, units: str | None, flip_y: bool) -> str:
    """Return the HTML of the page that explains a result, with its scripts, its style and its numbers inside it.

    Parameters
    ----------
    content
        The result, with the shapes and the ranking to show.
    links
        The pairs of landmarks that the figures join, or None for the result's own.
    units
        The name of the unit of length, or None for the result's own.
    flip_y
        Whether the figures' y axis points down.
    """
    jinja2, plotly = require_libraries()
    result = content.result
    surface = DisplaySurface.of(result, content.lent_surface)
    variation = compute_report_data(result, content.atypicality)
    axes = AxisLabels.of(result.coordinate_system, units or result.unit)

    table = None
    if content.atypicality:
        table = build_specimen_table(result, content.atypicality, surface)

    figure_data = gather_figure_data(
        result,
        variation,
        surface,
        specimen_rows=table.drawn if table else [],
        links=links,
        data=content.shapes,
        asked_titles=content.asked_titles,
    )
    figure_data |= {"axes": axes.titles, "units": axes.units, "towards": axes.positive_sides, "flipY": flip_y}

    scripts = [plotly.get_plotlyjs(), *map(_read_asset, _SCRIPTS)]
    file_name = Path(result.name).name if result.path else "result.h5"

    # Every value that the template writes passes through `finalize`.
    folders = FolderRedactor.of(result)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=folders.redact,
    )
    template = environment.from_string(_read_asset("report.html"))
    return template.render(
        name=file_name,
        version=__version__,
        what=describe_run(result),
        trust=assess_trust(result),
        checked=check_status_rows(result),
        outliers=describe_gross_outliers(result, content.atypicality),
        warnings=result.warnings,
        steps=suggest_next_steps(result, file_name),
        rows=list(summary_sections(result).values()),
        units=axes.units,
        numbers=figure_data,
        table=table,
        methods=methods_paragraph(result),
        tests=anova_tables(result.anova) if result.anova else [],
        test_notes=anova_notes(result.anova) if result.anova else [],
        config=folders.redacted_config,
        data=_json_for_script(figure_data),
        style=_read_asset("report.css"),
        scripts=scripts,
        hashes=" ".join(map(_script_hash, scripts)),
    )


def _read_asset(name: str) -> str:
    """Return the text of the file `name` in the package's folder `templates`."""
    return (files("lddmm_cli") / "templates" / name).read_text(encoding="utf-8")


def _json_for_script(figure_data: Json) -> str:
    """Return compact JSON that is safe within a script element, which only a "<" could end."""
    text = json.dumps(figure_data, separators=(",", ":"), allow_nan=False)
    return text.replace("<", "\\u003c")


def _script_hash(script: str) -> str:
    """Return a script's entry in the page's content security policy, under which a browser runs no other script."""
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
