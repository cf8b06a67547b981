"""Put the page together from its template, its words and its numbers."""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path
from typing import Any

from ... import __version__
from ...config.choice import wireframe
from ...errors import InputError
from ...extras import extra
from ...io.atomic import write_text
from ...io.results.file import ResultFile
from ...outputs.destination import Destination
from ...prepare.covariates.request import ColumnRequest
from ...views.surfaces import ShownSurface
from ...views.variation import report_data
from ...warping.lent import Lending
from ..findings import sections
from ..summary import Coordinates
from ..tables import anova_notes, anova_tables
from ..verdict import check_lists, next_steps, outlier_words, trust, what_was_done
from .drawings import drawings
from .folders import Folders
from .methods import methods
from .specimens import specimens

_SCRIPTS = "figures.js", "shapes.js", "tables.js", "report.js"
_MOST_VERTICES = 5000  # Of a lent mesh


def write_report(
    result: ResultFile,
    destination: Destination,
    links: Any = None,
    units: str | None = None,
    flip_y: bool = False,
    jobs: int | None = None,
    lending: Lending | None = None,
    request: ColumnRequest | None = None,
) -> None:
    """Write the web page that explains a result."""
    if destination.path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the output {destination.path} must end in .html")
    result.require_model()
    request = request or ColumnRequest()
    lending = lending or Lending()
    with destination.reading([*lending.files, *request.files]).writing():
        write_text(destination.path, _page(result, links, units, flip_y, jobs, lending, request))


def _page(
    result: ResultFile,
    links: Any,
    units: str | None,
    flip_y: bool,
    jobs: int | None,
    lending: Lending,
    request: ColumnRequest,
) -> str:
    jinja2, plotly = (extra(module, "report", "a report") for module in ("jinja2", "plotly.offline"))
    chosen = None if links is None else wireframe(links, result.landmark_names)
    surface = ShownSurface.of(result, lending, _MOST_VERTICES)
    shown = report_data(result, jobs)
    axes = Coordinates.of(result.coordinate_system, units or result.unit)
    table = specimens(result, shown.unusual, surface) if shown.unusual else None
    numbers = drawings(result, shown, surface, table.drawn if table else [], chosen, request)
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
