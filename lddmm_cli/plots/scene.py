"""A scene holds everything that a figure is drawn from: shapes, a model, a result and the user's options."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..config.choice import LinksLike, parse_links_option
from ..core.arrays import Array, Indices
from ..core.model import Model
from ..errors import InputError
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.diagnostics.model_check import ModelCheck
from ..inference.parameters.kind import Key
from ..io.landmarks import Landmarks, Links, number_labels
from ..io.lookup import resolve_column_title, resolve_shape_option
from ..io.results.file import ResultFile
from ..report.summary import AxisLabels
from ..shapes.outlines import find_curves
from ..shapes.surfaces.surface import Surface
from ..stats.descriptive import Allometry, PrincipalComponents
from ..stats.design import Table
from ..views.surfaces import DisplaySurface
from ..views.timeline import Timeline
from ..views.variance import VarianceParts, strongest_modes

# Round limits, not tuned
_MAX_MAGNIFICATION = 1000  # That --magnify takes
_DRAWN_MODES = 2  # Drawn as arrows over the model's variance
_MAX_SAMPLE_PATHS = 30  # Of a simulation, in one figure

MORPHOSPACE_KINDS = ["components", "allometry", "canonical"]  # The kinds that need aligned shapes, and no model

T = TypeVar("T")


def require_part(part: T | None) -> T:
    """Return a part of a result, or refuse the result as damaged if the part is None.

    A kind of figure is offered only if its parts should be there.
    """
    if part is None:
        raise InputError("the result lacks a part that this figure needs, so it is damaged")
    return part


@dataclass(frozen=True)
class Style:
    """Hold the options that say how a figure is drawn, as the user gave them."""

    truth: Model | None = None  # A model whose amplitudes are drawn for comparison
    flip_y: bool = False  # Whether y runs down the page, as in an image
    by: str | None = None  # The covariate that colours the shapes, or whose effects are drawn
    labels: bool = False  # Whether every landmark is named
    links: LinksLike | None = None  # Pairs of landmarks to join, in place of the data's own
    units: str | None = None  # The unit of length to write on the axes, in place of the data's own
    axes: Sequence[int] | None = None  # Two components or canonical variates, counted from 1
    magnify: float | None = None  # The factor by which displacements are drawn, if the user chose one
    upright: bool = False  # Whether shapes are turned to the template's principal axes


@dataclass(frozen=True)
class Scene:
    """Hold what a figure is drawn from, and compute what several panels share.

    The scene of a config has no result, and that of a landmark file no model either. The properties that need such a
    part raise `InputError` without it.
    """

    source: str  # The command that wrote the result; or "config", or "landmarks"
    template: Array  # (N, d): the model's template, or the shapes' mean. NaN where no shape has the landmark
    links: Links  # Pairs of landmarks that are joined by a line
    drawn_model: Model | None  # None where only the data are drawn
    data: Landmarks | None  # None for a config that names no data
    stored_result: ResultFile | None = None  # The result, if it is one that is drawn
    row: int | None = None  # The shape whose bridges, or whose subject's visits, are drawn
    truth: Model | None = None  # A model whose amplitudes are drawn for comparison
    flip_y: bool = False  # Whether y runs down the page
    by: str | None = None  # The covariate that colours the shapes, or whose effects are drawn
    labels: bool = False  # Whether every landmark is named
    units: str | None = None  # The unit of length that the user gave
    chosen_axes: tuple[int, int] | None = None  # Components or canonical variates, counted from 0
    magnify: float | None = None  # The factor by which displacements are drawn, if the user chose one
    upright: bool = False  # Whether shapes are turned to the template's principal axes
    lent_surface: Surface | None = None  # A specimen's mesh, carried to the template
    atypicality: Atypicality | None = None  # The stored one, or one that was computed for a fit
    is_shape_chosen: bool = False  # Whether the user asked for the shape in `row`

    def __post_init__(self) -> None:
        if self.truth and self.truth.template.shape != self.template.shape:
            raise InputError("--truth must be a result with the same landmarks")

    @classmethod
    def from_result(cls, result: ResultFile, data: Landmarks, shape: str | None = None) -> "Scene":
        """Return the scene of a result, whose shapes and covariates are `data`.

        `shape` is the name or position of the shape to single out, or the name of a subject. Without it, the most
        unusual shape is singled out, if the result ranks its shapes.
        """
        row = None
        if shape:
            row = _find_row(result, data, shape)
        elif result.atypicality:
            row = int(result.atypicality.ranking[0])

        model = result.model
        return cls(
            source=result.command,
            template=model.template,
            links=data.links,
            drawn_model=model,
            data=data,
            stored_result=result,
            row=row,
            atypicality=result.atypicality,
            is_shape_chosen=bool(shape),
        )

    def with_style(self, style: Style) -> "Scene":
        """Return the scene with a figure's options applied, once they are checked."""
        chosen_axes = None
        if style.axes is not None:
            if len(style.axes) != 2 or min(style.axes) < 1 or style.axes[0] == style.axes[1]:
                raise InputError("--axes takes two different numbers from 1, such as 2,3")
            chosen_axes = (style.axes[0] - 1, style.axes[1] - 1)

        if style.magnify is not None and not 0 < style.magnify <= _MAX_MAGNIFICATION:
            raise InputError(f"--magnify must be above 0, and at most {_MAX_MAGNIFICATION}")

        links = self.links
        if style.links is not None:
            links = parse_links_option(style.links, self.landmark_names)

        return replace(
            self,
            truth=style.truth,
            flip_y=style.flip_y,
            by=style.by,
            labels=style.labels,
            links=links,
            units=style.units,
            chosen_axes=chosen_axes,
            magnify=style.magnify,
            upright=style.upright,
        )

    def orient(self, points: Array) -> Array:
        """Return points `(..., d)` in the frame in which they are drawn.

        An `upright` scene is centred on the template and turned to its principal axes, but never reflected. Any other
        scene leaves the points as they are.
        """
        if not self.upright:
            return points
        centre = np.nanmean(self.template, axis=0)
        _, _, directions = np.linalg.svd(np.nan_to_num(self.template - centre))

        # Each direction's sign is arbitrary. Make its largest entry positive, and then the whole a rotation.
        largest_entries = directions[np.arange(len(directions)), np.abs(directions).argmax(1)]
        directions *= np.sign(largest_entries)[:, None]
        directions[-1] *= np.sign(np.linalg.det(directions))
        return (points - centre) @ directions.T

    @cached_property
    def surface(self) -> DisplaySurface | None:
        """Return the surface on the result's template, or None if there is no result or no surface."""
        if not self.stored_result:
            return None
        return DisplaySurface.of(self.stored_result, self.lent_surface)

    @property
    def known_atypicality(self) -> Atypicality:
        """Return how atypical each shape is, or refuse a scene that does not know."""
        return require_part(self.atypicality)

    @cached_property
    def variance_parts(self) -> VarianceParts:
        """Return the model's variance split among its layers, modes and error; for a series, that of its baseline."""
        if self.model.course:
            return VarianceParts.of_role(self.model, in_time=False)
        return VarianceParts.of(self.model)

    @cached_property
    def strongest_modes(self) -> Array:
        """Return `(modes, N, d)`: up to two principal components of what the model's modes add, each one sd long."""
        return strongest_modes(self.model.baseline_part(), _DRAWN_MODES)

    @cached_property
    def components(self) -> PrincipalComponents:
        """Return the principal components of the shapes."""
        return PrincipalComponents.of(self.shapes)

    @cached_property
    def allometry(self) -> Allometry:
        """Return the regression of the shapes on the logarithm of their size."""
        return Allometry.of(self.shapes, self.covariates)

    @property
    def subjects(self) -> Indices:
        """Return `(n,)`: the number of each shape's subject. Without a result, each shape is a subject of its own."""
        if not self.stored_result:
            return np.arange(len(self.shapes))
        return self.stored_result.subjects[: len(self.shapes)]

    @property
    def model(self) -> Model:
        """Return the model, or refuse a scene that has none."""
        return require_part(self.drawn_model)

    @property
    def result(self) -> ResultFile:
        """Return the result, or refuse a scene that has none."""
        return require_part(self.stored_result)

    @property
    def check(self) -> ModelCheck:
        """Return the fit's comparison of the model's moments with the data's, or refuse a result that has none."""
        return require_part(self.result.check)

    @property
    def standard_errors(self) -> dict[Key, Array]:
        """Return the standard errors of each estimated parameter. There are none without a result."""
        return self.stored_result.standard_errors if self.stored_result else {}

    @property
    def shapes(self) -> Array:
        """Return the shapes `(n, N, d)`, or refuse a config that names no data."""
        if not self.data:
            raise InputError("the config names no data to draw; try --kind model")
        return self.data.shapes

    @cached_property
    def timeline(self) -> Timeline:
        """Return the visits and the trend of a result whose subjects are followed through time."""
        return Timeline.of(self.result)

    @property
    def chosen_subject(self) -> int:
        """Return the number of the subject that is singled out: that of the shape in `row`, or of the first shape."""
        row = 0 if self.row is None else self.row
        return int(self.timeline.subjects[row])

    @property
    def covariates(self) -> Table:
        """Return the shapes' covariates by title. There are none without data."""
        return self.data.covariates if self.data else {}

    @property
    def landmark_names(self) -> list[str]:
        """Return the name of each landmark. Without data, the landmarks are numbered."""
        if not self.data:
            return number_labels(len(self.template))
        return self.data.landmark_names

    def names_of_landmarks(self, landmarks: Iterable[int]) -> list[str]:
        """Return the names of the landmarks that have these indices."""
        names = self.landmark_names
        return [names[landmark] for landmark in landmarks]

    @property
    def coordinates(self) -> AxisLabels:
        """Return the unit of length, and the label of each spatial axis as it is drawn."""
        system = self.data.coordinate_system if self.data else None
        data_unit = self.data.unit if self.data else None
        coordinates = AxisLabels.of(system, self.units or data_unit)
        if not self.upright:
            return coordinates
        names = [f"principal axis {number} ({coordinates.units})" for number in (1, 2, 3)]
        return coordinates._replace(titles=names)

    @property
    def colouring_covariate(self) -> str | None:
        """Return the title of the covariate that colours the shapes: `by`, else the first with an effect, else None."""
        if self.by:
            return resolve_column_title(self.by, self.covariates, "--by")
        if self.stored_result and self.stored_result.effects:
            return self.stored_result.effects.design.covariate_titles[0]
        return None

    def read_paths(self) -> Array:
        """Read stored paths `(paths, steps + 1, N, d)`, or refuse a result that kept none.

        They are the bridges to the shape in `row`, or without a row the first paths of a simulation.
        """
        selection = slice(_MAX_SAMPLE_PATHS) if self.row is None else self.row
        paths = self.result.paths.read(selection)
        if not len(paths):
            raise InputError(f"{self.result.name} kept no paths. Run it again with {self.source}.paths of 1 or more")
        return paths

    @cached_property
    def curves(self) -> list[Indices]:
        """Return the runs of landmarks that are joined by a line. There are none if the scene has links."""
        if self.links:
            return []
        declared_curves = self.data.topology.curves if self.data else ()
        return find_curves(self.template, declared_curves)


def _find_row(result: ResultFile, data: Landmarks, shape: str) -> int:
    """Return the row that --shape names. A subject's name stands for the first of that subject's rows."""
    section_by_shape = result.clock or result.completed or result.registration or result.fit
    result.require_section(section_by_shape, "--shape", "bridge, register or the fits")
    if result.clock:
        subjects = list(data.covariates[result.clock.subject])
        if shape in subjects:
            return subjects.index(shape)
    return resolve_shape_option(data.names, shape)
