"""Gather what a figure is drawn from: a result, a config's starting model and data, or landmarks alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from matplotlib.figure import Figure

from ..config.loader import has_config_ending, load_config
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.cross_validation.tuning import TuningOptions
from ..inference.families import family_of
from ..io.memory import require_memory
from ..io.receipts import Invocation
from ..io.results.file import ResultFile, open_result
from ..jobs.ranking import atypicality_of
from ..outputs.destination import Destination
from ..outputs.lineage import inputs_named_in_config
from ..plots.kinds import resolve_kind
from ..plots.output import draw_figure, require_format, write_figure
from ..plots.scene import MORPHOSPACE_KINDS, Scene, Style
from ..prepare.covariates.request import ColumnRequest, read_stored_shapes
from ..prepare.pipeline import set_up_data_and_model
from ..prepare.sources import holds_result, load_shapes_to_show, output_stem
from ..runtime.memory import workload_of
from ..runtime.workers import open_pool, report_linear_algebra_errors
from ..warping.lent import LentMesh, load_lent_surface
from .tasks import plan_for_inspection

# Round limits, beyond which more would not change the picture
_MOST_SHAPES = 20_000  # Of a simulation
_MOST_VERTICES = 20_000  # Of a lent mesh


@dataclass(frozen=True)
class FigureRequest:
    """Say which figure is wanted, and how it is to be drawn."""

    kind: str | None = None  # None for the default of what is drawn
    shape: str | None = None  # The name or the position of the one shape to draw
    style: Style = field(default_factory=Style)
    lending: LentMesh = field(default_factory=LentMesh)
    table: ColumnRequest = field(default_factory=ColumnRequest)  # Where to find covariates, and any other `--set`

    @property
    def columns(self) -> ColumnRequest:
        """Return the request for the covariate that colours the shapes, if there is one.

        A figure of effects asks for none, since there the style's `by` chooses among the model's own effects.
        """
        titles = []
        if self.style.by and self.kind != "effects":
            titles.append(self.style.by)
        return self.table._replace(titles=titles)


def run_plot(file: Path, request: FigureRequest, output: Path | None, *, truth: Path | None, force: bool) -> Path:
    """Draw a result, a config or a landmark file, and return the file that was written.

    Without an `output`, the figure is named after the `file` and the kind. `truth` is the file from which the style's
    true model was read, which must not be replaced. `force` lets the output replace any file.
    """
    if output:
        require_format(output, request.kind)
    invocation = Invocation("plot", (file,))
    destination = Destination.of(output, _default_output(file, request.kind), invocation, force)

    with open_pool(None) as pool, report_linear_algebra_errors(), _open_scene(file, request) as (scene, inputs):
        destination = destination.with_inputs([truth, *request.lending.files, *inputs])
        with destination.writing():
            scene = _complete(scene, request, pool)
            write_figure(scene, request.kind, destination.path)
    return destination.path


def draw_result(result: ResultFile, request: FigureRequest) -> Figure:
    """Return a matplotlib figure of a result."""
    with open_pool(None) as pool, report_linear_algebra_errors():
        scene = _complete(_result_scene(result, request), request, pool)
        return draw_figure(scene, request.kind)


def animate_result(result: ResultFile, request: FigureRequest, destination: Destination) -> None:
    """Write a result's kept paths, or its trend, as a GIF."""
    require_format(destination.path, "animation")
    with open_pool(None) as pool, report_linear_algebra_errors(), destination.writing():
        scene = _complete(_result_scene(result, request), request, pool)
        write_figure(scene, "animation", destination.path)


def _default_output(file: Path, kind: str | None) -> Path:
    """Return a figure's default path in the current folder: the `file`'s stem, any `kind`, and .png or .gif."""
    stem = file.stem if file.is_file() else output_stem(file)
    ending = ".gif" if kind == "animation" else ".png"
    if kind:
        return Path(f"{stem}.{kind}{ending}")
    return Path(f"{stem}{ending}")


@contextmanager
def _open_scene(file: Path, request: FigureRequest) -> Iterator[tuple[Scene, list[Path]]]:
    """Yield the scene of any file that `plot` takes, and the other files that were read for it."""
    if holds_result(file, request.table.overrides):
        with open_result(file) as result:
            yield _result_scene(result, request), request.table.files
    elif has_config_ending(file) and request.kind not in ("data", *MORPHOSPACE_KINDS):
        yield _config_scene(file, request)
    else:
        yield _landmark_scene(file, request)


def _result_scene(result: ResultFile, request: FigureRequest) -> Scene:
    """Return the scene to draw from a result, with its stored shapes. Those of a simulation are limited in number."""
    most_shapes = _MOST_SHAPES if result.samples else None
    shapes = read_stored_shapes(result, request.columns, most_shapes)
    return Scene.from_result(result, shapes, request.shape)


def _config_scene(file: Path, request: FigureRequest) -> tuple[Scene, list[Path]]:
    """Return the scene of the model that a config starts from, with its `auto` values chosen; and the files read."""
    config = load_config(file, request.table.overrides)
    with config.locate_key_errors():
        data, setup = set_up_data_and_model(plan_for_inspection(config))
    require_memory(
        workload_of(config.settings, data, setup, jobs=1).starting_bytes(),
        f"choosing the model's auto values for {len(setup.model.template)} landmarks",
        "--kind data draws the shapes without a model",
    )
    untuned = replace(setup, tuning=TuningOptions())
    model = family_of(setup.model).resolve(untuned, data.training).model
    shapes = data.aligned_landmarks if data.raw.names else None
    scene = Scene("config", model.template, data.raw.links, model, shapes)
    return scene, inputs_named_in_config(config.settings).files


def _landmark_scene(file: Path, request: FigureRequest) -> tuple[Scene, list[Path]]:
    """Return the scene of a landmark file's shapes or a config's, without any model; and the files read."""
    superimposed = request.kind in MORPHOSPACE_KINDS[1:]
    shapes, template, inputs = load_shapes_to_show(file, request.table.overrides, superimposed, request.columns)
    source = "config" if has_config_ending(file) else "landmarks"
    return Scene(source, template, shapes.links, None, shapes), inputs


def _complete(scene: Scene, request: FigureRequest, pool: Pool) -> Scene:
    """Style a scene, and add what its result does not store: a lent mesh, and the percentiles of a fit's shapes."""
    scene = scene.with_style(request.style)
    if not scene.stored_result:
        if request.lending.mesh:
            raise InputError("--surface needs a result, whose flow carries the mesh")
        return scene

    scene = replace(scene, lent_surface=load_lent_surface(scene.stored_result, request.lending, _MOST_VERTICES))
    if request.kind == "departure":
        resolve_kind(scene, request.kind)
        scene = replace(scene, atypicality=atypicality_of(scene.result, pool))
    return scene
