"""What a figure is drawn from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..config.choice import wireframe
from ..config.loader import is_config, load_config
from ..core.model import Array, Model
from ..errors import InputError
from ..inference.cross_validation.tuning import TuningOptions
from ..io.landmarks import Landmarks, Links, listing, numbered
from ..io.results import ResultFile, open_result
from ..report.summary import Coordinates
from ..report.views.timeline import Timeline
from ..shapes.design import Effects, Table
from ..shapes.outlines import curves_of
from ..workflows.inputs.covariates import column_named
from ..workflows.inputs.needs import first_problem
from ..workflows.inputs.sources import holds_result, shapes_of
from ..workflows.series.model import settled
from ..workflows.sizes import check_start
from ..workflows.warping.specimen import row_of

_MOST_SHAPES = 20_000  # Of a simulation; more would not change the picture.


@dataclass(frozen=True)
class Scene:
    source: str  # A command, "config" or "landmarks"
    template: Array  # NaN where no shape has the landmark
    links: Links
    drawn_model: Model | None  # None where only the data are drawn
    data: Landmarks | None
    result: ResultFile | None
    row: int | None  # The shape whose bridges, or whose subject's visits, are drawn
    truth: Model | None
    flip_y: bool
    by: str | None = None  # The covariate that colours the shapes, or whose effects are drawn
    labels: bool = False  # Whether every landmark is named
    units: str | None = None

    def __post_init__(self) -> None:
        if self.truth and self.truth.template.shape != self.template.shape:
            raise InputError("--truth must be a result with the same landmarks")

    @classmethod
    def of(cls, result: ResultFile, shape: str | None, truth: Model | None, flip_y: bool) -> "Scene":
        data, row = result.landmarks(_MOST_SHAPES if result.command == "simulate" else None), None
        if shape:
            clock = result.clock()
            result.require([result.command if clock else "bridge"], "--shape")
            subjects = list(data.covariates[clock.subject]) if clock else []
            if (row := subjects.index(shape) if shape in subjects else row_of(data.names, shape)) is None:
                raise InputError(f"--shape {shape} is neither a position nor one of {listing(data.names)}")
        elif "atypicality" in result:
            row = int(result.ranking()[0])
        model = result.model()
        return cls(result.command, model.template, data.links, model, data, result, row, truth, flip_y)

    def styled(self, by: str | None, labels: bool, links: Any, units: str | None) -> "Scene":
        chosen = self.links if links is None else wireframe(links, self.landmark_names)
        return replace(self, by=by, labels=labels, links=chosen, units=units)

    @property
    def model(self) -> Model:
        assert self.drawn_model
        return self.drawn_model

    @property
    def shapes(self) -> Array:
        if not self.data:
            raise InputError("the config names no data to draw; try --kind model")
        return self.data.shapes

    @cached_property
    def effects(self) -> Effects | None:
        return self.result.effects() if self.result else None

    @property
    def is_series(self) -> bool:
        return self.result is not None and self.result.is_series

    @cached_property
    def timeline(self) -> Timeline:
        assert self.result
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
        return Coordinates.of(self.data.coordinate_system if self.data else None, self.units)

    @property
    def colouring(self) -> str | None:
        """`by`, or else the first covariate that has an effect."""
        if self.by:
            return column_named(self.by, self.covariates, "--by")
        return self.effects.design.needs[0] if self.effects else None

    def __contains__(self, name: str) -> bool:
        return self.result is not None and name in self.result

    def __getitem__(self, name: str) -> Any:
        assert self.result
        return self.result[name]

    def chosen(self, name: str) -> Any:
        """The chosen shape's row of a dataset."""
        assert self.result and self.row is not None
        return self.result.row(name, self.row)

    def paths(self) -> Array:
        """`(kept, steps + 1, N, d)`."""
        assert self.result
        paths = self.chosen("paths") if self.source == "bridge" else self.result.head("paths", 30)
        if not len(paths):
            raise InputError(f"{self.result.name} kept no paths. Run it again with {self.source}.paths of 1 or more")
        return paths

    @cached_property
    def curves(self) -> list[np.ndarray]:
        """Runs of landmarks that are joined by a line, unless there are links."""
        return [] if self.links else curves_of(self.template)


@contextmanager
def open_scene(
    file: Path, overrides: Sequence[str], kind: str | None, shape: str | None, truth: Model | None, flip_y: bool
) -> Iterator[Scene]:
    """Of a result, of a config's starting model and data, or of landmarks alone."""
    if holds_result(file, overrides):
        with open_result(file) as result:
            yield Scene.of(result, shape, truth, flip_y)
    elif is_config(file) and kind not in ("data", "components"):
        problem = first_problem(load_config(file, overrides))
        check_start(problem, "--kind data draws the shapes without a model")
        model = settled(replace(problem, tuning=TuningOptions()))[1].model if problem.timing else problem.start()
        yield Scene("config", model.template, problem.template.links, model, problem.data, None, None, truth, flip_y)
    else:
        data, template, _ = shapes_of(file, overrides)
        yield Scene(
            "config" if is_config(file) else "landmarks", template, data.links, None, data, None, None, truth, flip_y
        )
