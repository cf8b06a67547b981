"""Gather what the page of a result shows beyond what the result stores, and write the page."""

from ..config.choice import LinksLike, parse_links_option
from ..errors import InputError
from ..io.atomic import write_text
from ..io.results.file import ResultFile
from ..jobs.ranking import atypicality_of
from ..outputs.destination import Destination
from ..prepare.covariates.request import ColumnRequest, read_stored_shapes
from ..report.page.writing import PageContent, page_html, require_libraries
from ..runtime.workers import open_pool, report_linear_algebra_errors
from ..warping.lent import LentMesh, load_lent_surface

# Round limits that keep a page small enough to open at once
_MOST_SHAPES = 5000  # Whose components are drawn
_MOST_VERTICES = 5000  # Of a lent mesh


def run_report(
    result: ResultFile,
    destination: Destination,
    *,
    columns: ColumnRequest,
    lending: LentMesh,
    links: LinksLike | None = None,
    units: str | None = None,
    flip_y: bool = False,
    jobs: int | None = None,
) -> None:
    """Write the web page that explains a result, as one HTML file.

    Parameters
    ----------
    columns
        Covariates to show beside those that the result used, and where to find them.
    lending
        Any borrowed mesh, on which the shapes are drawn.
    links
        The pairs of landmarks to join by lines, if not the result's own.
    units
        The name of the unit of length, for the page's labels.
    flip_y
        Whether y grows downwards, as in an image.
    jobs
        The number of threads, or None for all the allowed cores.
    """
    if destination.path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the output {destination.path} must end in .html")
    result.require_model()

    destination = destination.with_inputs([*lending.files, *columns.files])
    with destination.writing(), open_pool(jobs) as pool, report_linear_algebra_errors():
        require_libraries()
        chosen_links = None if links is None else parse_links_option(links, result.landmark_names)
        surface = load_lent_surface(result, lending, _MOST_VERTICES)
        shapes = read_stored_shapes(result, columns, _MOST_SHAPES)
        content = PageContent(
            result,
            shapes,
            asked_titles=list(columns.select_columns({}, shapes.covariates)),
            atypicality=atypicality_of(result, pool),
            lent_surface=surface,
        )
        write_text(destination.path, page_html(content, links=chosen_links, units=units, flip_y=flip_y))
