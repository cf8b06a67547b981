"""Define what a figure is drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..config.choice import LinksLike, wireframe
from ..core.arrays import Array
from ..core.model import Model
from ..errors import InputError
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.diagnostics.model_check import ModelCheck
from ..inference.parameters.kind import Key
from ..io.landmarks import Landmarks, Links, numbered
from ..io.lookup import chosen_row, column_named
from ..io.results.file import ResultFile
from ..report.summary import Coordinates
from ..shapes.outlines import curves_of
from ..shapes.surfaces.surface import Surface
from ..stats.descriptive import Allometry, PrincipalComponents
from ..stats.design import Table
from ..views.surfaces import ShownSurface
from ..views.timeline import Timeline
from ..views.variance import VarianceParts, strongest_modes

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
class Style:
    """Hold the options that say how a figure is drawn, as the user gave them."""

    truth: Model | None = None  # A model whose amplitudes are drawn for comparison
    flip_y: bool = False
    by: str | None = None
    labels: bool = False
    links: LinksLike | None = None
    units: str | None = None
    axes: Sequence[int] | None = None  # Two components or canonical variates, counted from 1
    magnify: float | None = None
    upright: bool = False


@dataclass(frozen=True)
class Scene:
    source: str  # A command, "config" or "landmarks"
    template: Array  # NaN where no shape has the landmark
    links: Links
    drawn_model: Model | None  # None where only the data are drawn
    data: Landmarks | None
    stored: ResultFile | None = None
    row: int | None = None  # The shape whose bridges, or whose subject's visits, are drawn
    truth: Model | None = None
    flip_y: bool = False
    by: str | None = None  # The covariate that colours the shapes, or whose effects are drawn
    labels: bool = False  # Whether every landmark is named
    units: str | None = None
    chosen_axes: tuple[int, int] | None = None  # Components or canonical variates, counted from 0
    magnify: float | None = None
    upright: bool = False  # Whether shapes are turned to the template's principal axes
    lent_surface: Surface | None = None  # A specimen's mesh, carried to the template
    atypicality: Atypicality | None = None  # The stored one, or one that was computed for a fit
    shape_chosen: bool = False  # Whether the `row` was asked for

    def __post_init__(self) -> None:
        if self.truth and self.truth.template.shape != self.template.shape:
            raise InputError("--truth must be a result with the same landmarks")

    @classmethod
    def of(cls, result: ResultFile, data: Landmarks, shape: str | None = None) -> "Scene":
        """Return the scene of a result, whose shapes and covariates are `data`. `shape` names the one to draw."""
        row = None
        if shape:
            judged = result.clock or result.completed or result.registration or result.fit
            result.need(judged, "--shape", "bridge, register or the fits")
            subjects = list(data.covariates[result.clock.subject]) if result.clock else []
            row = subjects.index(shape) if shape in subjects else chosen_row(data.names, shape)
        elif result.atypicality:
            row = int(result.atypicality.ranking[0])
        model = result.model
        scene = cls(result.command, model.template, data.links, model, data, result, row)
        return replace(scene, shape_chosen=bool(shape), atypicality=result.atypicality)

    def styled(self, style: Style) -> "Scene":
        """Return the scene with a figure's options applied, once they are checked."""
        axes = style.axes
        magnify = style.magnify
        if axes is not None and (len(axes) != 2 or min(axes) < 1 or axes[0] == axes[1]):
            raise InputError("--axes takes two different numbers from 1, such as 2,3")
        if magnify is not None and not 0 < magnify <= _MOST_MAGNIFIED:
            raise InputError(f"--magnify must be above 0, and at most {_MOST_MAGNIFIED}")
        return replace(
            self,
            truth=style.truth,
            flip_y=style.flip_y,
            by=style.by,
            labels=style.labels,
            links=self.links if style.links is None else wireframe(style.links, self.landmark_names),
            units=style.units,
            chosen_axes=(axes[0] - 1, axes[1] - 1) if axes else None,
            magnify=magnify,
            upright=style.upright,
        )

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
        return ShownSurface.of(self.stored, self.lent_surface) if self.stored else None

    @property
    def unusual(self) -> Atypicality:
        return present(self.atypicality)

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
