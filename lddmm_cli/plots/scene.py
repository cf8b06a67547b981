"""Define what a figure is drawn from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..config.choice import wireframe
from ..config.loader import Overrides, is_config, load_config
from ..core.arrays import Array
from ..core.model import Model
from ..errors import InputError
from ..inference.cross_validation.tuning import TuningOptions
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.diagnostics.model_check import ModelCheck
from ..inference.families import family_of
from ..inference.parameters.kind import Key
from ..io.landmarks import Landmarks, Links, numbered
from ..io.memory import require_memory
from ..io.results.file import ResultFile, open_result
from ..outputs.lineage import named_inputs
from ..prepare.covariates.request import ColumnRequest, stored_shapes
from ..prepare.covariates.table import column_named
from ..prepare.own_frame import chosen_row
from ..prepare.pipeline import set_up
from ..prepare.sources import holds_result, shapes_of
from ..report.summary import Coordinates
from ..runtime.memory import Workload
from ..runtime.workers import one_blas_thread, solving, workers
from ..shapes.outlines import curves_of
from ..stats.descriptive import Allometry, PrincipalComponents
from ..stats.design import Table
from ..views.atypicality import atypicality_of
from ..views.surfaces import ShownSurface
from ..views.timeline import Timeline
from ..views.variance import VarianceParts, strongest_modes
from ..warping.lent import Lending
from ..workflows.tasks import first_plan

_MOST_SHAPES = 20_000  # Of a simulation; more would not change the picture.
_MOST_VERTICES = 20_000  # Of a lent mesh
_MOST_MAGNIFIED = 1000
_DRAWN_MODES = 2
MORPHOSPACES = ["components", "allometry", "canonical"]  # The kinds that need aligned shapes, and no model

T = TypeVar("T")


def present(part: T | None) -> T:
    """A kind of figure is offered only if its parts should be there."""
    if part is None:
        raise InputError("the result lacks a part that this figure needs, so it is damaged")
    return part


@dataclass(frozen=True)
class Scene:
    source: str  # A command, "config" or "landmarks"
    template: Array  # NaN where no shape has the landmark
    links: Links
    drawn_model: Model | None  # None where only the data are drawn
    data: Landmarks | None
    stored: ResultFile | None
    row: int | None  # The shape whose bridges, or whose subject's visits, are drawn
    truth: Model | None
    flip_y: bool
    by: str | None = None  # The covariate that colours the shapes, or whose effects are drawn
    labels: bool = False  # Whether every landmark is named
    units: str | None = None
    chosen_axes: tuple[int, int] | None = None  # Components or canonical variates, counted from 0
    magnify: float | None = None
    upright: bool = False  # Whether shapes are turned to the template's principal axes
    lending: Lending | None = None
    shape_chosen: bool = False  # Whether the `row` was asked for
    inputs: Sequence[Path] = ()  # The files that were read, beside a result

    def __post_init__(self) -> None:
        if self.truth and self.truth.template.shape != self.template.shape:
            raise InputError("--truth must be a result with the same landmarks")

    @classmethod
    def of(
        cls,
        result: ResultFile,
        shape: str | None,
        truth: Model | None,
        flip_y: bool,
        request: ColumnRequest | None = None,
    ) -> "Scene":
        request = request or ColumnRequest()
        data = stored_shapes(result, request, _MOST_SHAPES if result.samples else None)
        row = None
        if shape:
            judged = result.clock or result.completed or result.registration or result.fit
            result.need(judged, "--shape", "bridge, register or the fits")
            subjects = list(data.covariates[result.clock.subject]) if result.clock else []
            row = subjects.index(shape) if shape in subjects else chosen_row(data.names, shape)
        elif result.atypicality:
            row = int(result.atypicality.ranking[0])
        scene = cls(result.command, result.model.template, data.links, result.model, data, result, row, truth, flip_y)
        return replace(scene, shape_chosen=bool(shape), inputs=request.files)

    def styled(
        self,
        by: str | None,
        labels: bool,
        links: Any,
        units: str | None,
        axes: Sequence[int] | None = None,
        magnify: float | None = None,
        upright: bool = False,
        lending: Lending | None = None,
    ) -> "Scene":
        if axes is not None and (len(axes) != 2 or min(axes) < 1 or axes[0] == axes[1]):
            raise InputError("--axes takes two different numbers from 1, such as 2,3")
        if magnify is not None and not 0 < magnify <= _MOST_MAGNIFIED:
            raise InputError(f"--magnify must be above 0, and at most {_MOST_MAGNIFIED}")
        if lending and lending.mesh and not self.stored:
            raise InputError("--surface needs a result, whose flow carries the mesh")
        chosen = self.links if links is None else wireframe(links, self.landmark_names)
        styled = replace(self, by=by, labels=labels, links=chosen, units=units, magnify=magnify, upright=upright)
        return replace(styled, chosen_axes=(axes[0] - 1, axes[1] - 1) if axes else None, lending=lending)

    def turned(self, points: Array) -> Array:
        """Give points `(..., d)` as they are drawn. An `upright` scene is centred and turned, but never reflected."""
        if not self.upright:
            return points
        centre = np.nanmean(self.template, axis=0)
        axes = np.linalg.svd(np.nan_to_num(self.template - centre))[2]
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])[:, None]
        axes[-1] *= np.sign(np.linalg.det(axes))
        return (points - centre) @ axes.T

    @cached_property
    def surface(self) -> ShownSurface | None:
        return ShownSurface.of(self.stored, self.lending, _MOST_VERTICES) if self.stored else None

    @cached_property
    def unusual(self) -> Atypicality:
        with workers(None) as pool, solving():
            return present(atypicality_of(self.result, pool))

    @cached_property
    def variance_parts(self) -> VarianceParts:
        """Split the variance of the model's shapes, or in a series that of its baseline."""
        if self.model.course:
            return VarianceParts.of_role(self.model, in_time=False)
        return VarianceParts.of(self.model)

    @cached_property
    def strongest_modes(self) -> Array:
        return strongest_modes(self.model.baseline(), _DRAWN_MODES)

    @cached_property
    def components(self) -> PrincipalComponents:
        return PrincipalComponents.of(self.shapes)

    @cached_property
    def allometry(self) -> Allometry:
        return Allometry.of(self.shapes, self.covariates)

    @property
    def subjects(self) -> np.ndarray:
        return self.stored.subjects[: len(self.shapes)] if self.stored else np.arange(len(self.shapes))

    @property
    def model(self) -> Model:
        return present(self.drawn_model)

    @property
    def result(self) -> ResultFile:
        return present(self.stored)

    @property
    def check(self) -> ModelCheck:
        return present(self.result.check)

    @property
    def standard_errors(self) -> dict[Key, Array]:
        return self.stored.standard_errors if self.stored else {}

    @property
    def shapes(self) -> Array:
        if not self.data:
            raise InputError("the config names no data to draw; try --kind model")
        return self.data.shapes

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.result)

    @property
    def subject(self) -> int:
        return int(self.timeline.subjects[self.row or 0])

    @property
    def covariates(self) -> Table:
        return self.data.covariates if self.data else {}

    @property
    def landmark_names(self) -> list[str]:
        return self.data.landmark_names if self.data else numbered(len(self.template))

    @property
    def axes(self) -> Coordinates:
        system, unit = (self.data.coordinate_system, self.data.unit) if self.data else (None, None)
        found = Coordinates.of(system, self.units or unit)
        return (
            found._replace(names=[f"principal axis {i} ({found.units})" for i in (1, 2, 3)]) if self.upright else found
        )

    @property
    def colouring(self) -> str | None:
        """Return `by`, or else the first covariate that has an effect."""
        if self.by:
            return column_named(self.by, self.covariates, "--by")
        return self.stored.effects.design.needs[0] if self.stored and self.stored.effects else None

    def paths(self) -> Array:
        """Return the stored paths `(kept, steps + 1, N, d)`."""
        paths = self.result.paths.read(slice(30) if self.row is None else self.row)
        if not len(paths):
            raise InputError(f"{self.result.name} kept no paths. Run it again with {self.source}.paths of 1 or more")
        return paths

    @cached_property
    def curves(self) -> list[np.ndarray]:
        """Return runs of landmarks that are joined by a line, unless there are links."""
        return [] if self.links else curves_of(self.template, self.data.topology.curves if self.data else ())


def colouring_request(by: str | None, kind: str | None) -> ColumnRequest:
    """Ask for the column that colours the shapes. In a figure of effects, `by` chooses among the model's own."""
    return ColumnRequest([by] if by and kind != "effects" else [])


@contextmanager
def open_scene(
    file: Path,
    overrides: Overrides,
    kind: str | None,
    shape: str | None,
    truth: Model | None,
    flip_y: bool,
    by: str | None = None,
) -> Iterator[Scene]:
    """Open a result, a config's starting model and data, or landmarks alone."""
    request = colouring_request(by, kind)._replace(overrides=overrides)
    if holds_result(file, overrides):
        with open_result(file) as result:
            yield Scene.of(result, shape, truth, flip_y, request)
    elif is_config(file) and kind not in ("data", *MORPHOSPACES):
        with (config := load_config(file, overrides)).blame():
            prepared, setup = set_up(first_plan(config))
        what = f"choosing the model's auto values for {len(setup.model.template)} landmarks"
        memory = Workload(config.settings, prepared, setup, 1).starting()
        require_memory(memory, what, "--kind data draws the shapes without a model")
        model = family_of(setup.model).resolve(replace(setup, tuning=TuningOptions()), prepared.training).model
        shapes = prepared.aligned if prepared.raw.names else None
        scene = Scene("config", model.template, prepared.raw.links, model, shapes, None, None, truth, flip_y)
        yield replace(scene, inputs=named_inputs(config.settings).files)
    else:
        with one_blas_thread():
            data, template, inputs = shapes_of(file, overrides, kind in MORPHOSPACES[1:], request)
        source = "config" if is_config(file) else "landmarks"
        yield Scene(source, template, data.links, None, data, None, None, truth, flip_y, inputs=inputs)
