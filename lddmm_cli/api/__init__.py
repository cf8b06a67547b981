"""Define the public Python surface. `docs/reference/python.md` describes it; every other module may change."""

import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import values as v
from ..config.loader import mapping_config, with_overrides
from ..core.arrays import Array
from ..core.model import Layer, Model
from ..core.parallel import Pool
from ..core.shard import Shard
from ..errors import ComputationError, InputError
from ..export.parts import Wanted, usual_part
from ..export.surfaces import export
from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.families import family_of
from ..io.atomic import replacing, require_writable
from ..io.landmarks import Landmarks
from ..io.memory import require_memory
from ..io.readers import read_landmarks
from ..io.receipts import Invocation
from ..io.results.file import ResultFile, load_model
from ..io.results.file import open_result as open_stored
from ..jobs.checks import warn_of_source
from ..jobs.job import Run
from ..jobs.parts import PartFile
from ..outputs.destination import Destination
from ..overrides import Override
from ..prepare.covariates.request import ColumnRequest
from ..prepare.covariates.scenario import RowTable, planned_visits, scenario
from ..prepare.covariates.table import as_table
from ..prepare.covariates.titles import note_subject_column, subject_column
from ..recipes.landmarks import recipe_keys
from ..report.findings import summarise
from ..report.page.writing import write_report
from ..report.summary import Summary
from ..runtime.workers import workers
from ..stats.anova import Anova
from ..stats.sample import Sample
from ..values import suggestion
from ..warping.lent import Lending
from ..warping.request import WarpRequest
from ..workflows.anova import run_test, write_test
from ..workflows.bridge import run_score
from ..workflows.classify import Classification, run_classify
from ..workflows.compare import Comparison, run_compare
from ..workflows.merge import run_merge
from ..workflows.register import run_register
from ..workflows.simulate import drawn, drawn_series
from ..workflows.tasks import TASKS, run_task, working
from ..workflows.warp import warp_points
from .arguments import ConfigLike, PathLike, ShapesLike, as_they_are, configure, paths_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.scene import Scene

__all__ = [
    "BridgeOptions",
    "ComputationError",
    "InputError",
    "Layer",
    "Model",
    "Result",
    "anova",
    "anova_result",
    "bridge",
    "classify",
    "compare",
    "fit_em",
    "fit_linear",
    "fit_moments",
    "load_model",
    "merge",
    "open_result",
    "read_landmarks",
    "recipe",
    "register",
    "score",
    "simulate",
]

_UNNAMED = "the result"  # What errors call one that was not read from a file


class Result:
    """Hold in memory what a command would have written. `result["log_likelihood"]` gives a stored array."""

    def __init__(
        self, content: bytes, name: str = _UNNAMED, fit: "Result | None" = None, data: Landmarks | None = None
    ) -> None:
        """`fit` and `data` have what the result does not store: its source's calibration, and all the covariates."""
        self._content = content
        self._name = name
        self._fit = fit
        self._data = data

    @contextmanager
    def _open(self) -> Iterator[ResultFile]:
        with (
            open_stored(io.BytesIO(self._content), self._name) as file,
            self._fit._open() if self._fit else nullcontext() as fit,
        ):
            file.fit_in_memory = fit
            file.data_in_memory = self._data
            yield file

    def _as_part(self, index: int) -> PartFile:
        name = f"parts[{index}]" if self._name == _UNNAMED else self._name
        return PartFile(io.BytesIO(self._content), name)

    @property
    def model(self) -> Model:
        with self._open() as file:
            return file.model

    @property
    def attrs(self) -> dict[str, Any]:
        """Return the root attributes, such as `command`, `config` and `converged`."""
        with self._open() as file:
            return file.attributes()

    @property
    def warnings(self) -> list[str]:
        with self._open() as file:
            return list(file.warnings)

    @property
    def summary(self) -> Summary:
        """Return what the command prints, as a `title` and `rows`."""
        with self._open() as file:
            return summarise(file)

    @property
    def anova(self) -> Anova | None:
        """Return the tables, if this is the result of a test."""
        with self._open() as file:
            return file.anova

    def keys(self) -> list[str]:
        """Return the paths of the stored arrays."""
        with self._open() as file:
            return list(file.datasets())

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, path: str) -> bool:
        return path.lstrip("/") in self.keys()

    def __getitem__(self, path: str) -> Any:
        if path not in self:
            raise KeyError(f"the result has no array {path!r}.{suggestion(path, self.keys())} `keys()` lists them")
        with self._open() as file:
            return file.file.get(path)

    def __repr__(self) -> str:
        return "\n".join([str(self.summary), *(f"warning: {text}" for text in self.warnings)])

    def _destination(self, file: ResultFile, path: PathLike, command: str, force: bool) -> Destination:
        return Destination(Path(path), Invocation(command), force).after(file).reading([file.path])

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the HDF5 file that the commands read, whole or not at all."""
        with self._open() as file:
            destination = Destination(Path(path), Invocation("save"), force).after(file)
        require_writable(destination.path, len(self._content))
        with destination.writing_result(), replacing(destination.path) as output:
            output.write(self._content)

    def export(
        self,
        path: PathLike,
        what: str | None = None,
        *,
        rank: bool = False,
        wide: bool = False,
        by: str | None = None,
        shape: str | int | None = None,
        surface: PathLike | None = None,
        source: str | int | PathLike | None = None,
        columns: str | Sequence[str] = (),
        covariates: Any = None,
        force: bool = False,
    ) -> None:
        """Write a part of the result as text or as a mesh, as `slddmm export` does."""
        with self._open() as file:
            request = _request(columns, covariates)
            wanted = Wanted(what or usual_part(file, Path(path)), rank, wide, by, _text(shape), request)
            export(file, self._destination(file, path, "export", force), wanted, _lending(surface, source))

    def plot(
        self,
        kind: str | None = None,
        *,
        shape: str | int | None = None,
        truth: "Model | Result | None" = None,
        flip_y: bool = False,
        by: str | None = None,
        labels: bool = False,
        links: Any = None,
        units: str | None = None,
        axes: Sequence[int] | None = None,
        magnify: float | None = None,
        principal_axes: bool = False,
        surface: PathLike | None = None,
        source: str | int | PathLike | None = None,
        covariates: Any = None,
    ) -> "Figure":
        """Draw a figure, of the kinds and with the options of `slddmm plot`."""
        from ..plots.output import figure_of
        from ..plots.scene import colouring_request

        if kind == "animation":
            raise InputError("an animation is a file, not a figure. Write it with `animate(path)`")
        with self._open() as file:
            request = _request(colouring_request(by, kind).titles, covariates)
            scene = _scene(file, shape, truth, flip_y, request)
            lending = _lending(surface, source)
            return figure_of(scene.styled(by, labels, links, units, axes, magnify, principal_axes, lending), kind)

    def animate(
        self, path: PathLike, *, shape: str | int | None = None, flip_y: bool = False, force: bool = False
    ) -> None:
        """Write the kept paths as a GIF."""
        from ..plots.output import figure_path, write_figure

        output = figure_path(Path(path), "animation", Path(path))
        with self._open() as file, self._destination(file, output, "plot", force).writing():
            write_figure(_scene(file, shape, None, flip_y, ColumnRequest()), "animation", output)

    def report(
        self,
        path: PathLike,
        *,
        links: Any = None,
        units: str | None = None,
        flip_y: bool = False,
        jobs: int | None = None,
        surface: PathLike | None = None,
        source: str | int | PathLike | None = None,
        by: str | Sequence[str] = (),
        covariates: Any = None,
        force: bool = False,
    ) -> None:
        """Write the web page that `slddmm report` does."""
        with self._open() as file:
            destination = self._destination(file, path, "report", force)
            write_report(
                file, destination, links, units, flip_y, jobs, _lending(surface, source), _request(by, covariates)
            )

    def warp(
        self,
        points: Any,
        *,
        source: str | int | PathLike | None = None,
        shape: str | int | PathLike | None = None,
        template: bool = False,
        mode: int | None = None,
        sd: float | None = None,
        at: Mapping[str, Any] | None = None,
        samples: int | None = None,
        seed: int = 0,
        inverse: bool = False,
        exact: bool = False,
        keep_pose: bool = False,
        jobs: int | None = None,
    ) -> Array:
        """Carry points `(..., d)`, as `slddmm warp` does. `source` is its `--from`."""
        values = {title: str(value) for title, value in (at or {}).items()}
        request = WarpRequest(
            _text(source), _text(shape), template, mode, sd, values, samples, seed, inverse, exact, keep_pose
        )
        with self._open() as file:
            return warp_points(file, np.asarray(points), request, jobs)


def open_result(path: PathLike) -> Result:
    """Read a result of any command and any release into memory."""
    with open_stored(path := Path(path)):
        require_memory(path.stat().st_size, f"the result {path}", "Read parts of it with h5py")
        return Result(path.read_bytes(), str(path))


def recipe(
    path: PathLike | None = None,
    *,
    covariates: Any = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    holdout: float | None = None,
) -> dict[str, Any]:
    """Return the config that `slddmm init` would write, as a mapping. Without a `path`, it suits any shapes."""
    if hasattr(covariates, "keys"):  # A config cannot hold a table in memory, so it only shows the subjects.
        if not subject:
            columns = as_table(covariates)
            subject = subject_column(columns)
            note_subject_column(columns)
        covariates = None
    table = covariates and os.path.abspath(covariates)
    values = {"covariates.path": table, "align": align, "subject": subject, "time": time}
    keys = {f"data.{key}": x for key, x in values.items()} | {"model.effects": effects, "fit_em.holdout": holdout}
    overrides = [Override(key, x, key) for key, x in json.loads(json.dumps(keys)).items() if x is not None]
    return json.loads(json.dumps(with_overrides(recipe_keys(Path(path) if path else None, overrides), overrides)))


def register(
    specimens: PathLike | Sequence[PathLike] | None,
    config: ConfigLike = None,
    *,
    covariates: Any = None,
    jobs: int | None = None,
) -> Result:
    """Bring files of meshes, masks or outlines into correspondence, as `slddmm register` does."""
    if specimens is not None and not paths_of(specimens):
        raise InputError("specimens must be a folder, a glob or a list of files")
    loaded, _ = configure(specimens, config, None, covariates)
    place, table = run_register(loaded, Run(jobs=jobs), covariates)
    assert isinstance(place, io.BytesIO)
    return Result(place.getvalue(), data=table)


def fit_linear(
    shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None
) -> Result:
    """Fit the linearised model by maximum likelihood, as `slddmm fit-linear` does."""
    return _result_of("fit-linear", shapes, config, covariates, jobs)


def fit_em(shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None) -> Result:
    """Fit a template and a noise model by maximum likelihood, as `slddmm fit-em` does."""
    return _result_of("fit-em", shapes, config, covariates, jobs)


def fit_moments(
    shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None
) -> Result:
    """Fit a noise model to the landmarks' means and covariances, as `slddmm fit-moments` does."""
    return _result_of("fit-moments", shapes, config, covariates, jobs)


def bridge(
    result: Result,
    shapes: ShapesLike,
    config: ConfigLike = None,
    *,
    covariates: Any = None,
    jobs: int | None = None,
    shard: str | None = None,
) -> Result:
    """Align shapes to a result's frame, and score, rank and complete them, as `slddmm bridge` does.

    With a `shard`, such as "3/8", it gives only that part, for `merge`.
    """
    share = None if shard is None else Shard.parse(str(shard))
    return _result_of("bridge", shapes, config, covariates, jobs, _require_result(result), share)


def merge(parts: Iterable[Result]) -> Result:
    """Join all the parts of one run, in any order, as `slddmm merge` does."""
    results = list(map(_require_result, parts))
    place = run_merge([part._as_part(index) for index, part in enumerate(results)], Run())
    assert isinstance(place, io.BytesIO)
    # A shard of landmarks has read all the shapes' covariates, but one of raw scans only its own.
    with open_stored(place) as merged:
        names = set(merged.names)
    data = next((part._data for part in results if part._data and names <= set(part._data.names)), None)
    return Result(place.getvalue(), fit=results[0]._fit, data=data)


def anova(shapes: ShapesLike, config: ConfigLike, *, covariates: Any = None, jobs: int | None = None) -> Anova:
    """Test each term of `model.effects`, as `slddmm test` does."""
    loaded, given = configure(shapes, config, None, covariates)
    return run_task("test", loaded, Run(jobs=jobs), given)


def anova_result(shapes: ShapesLike, config: ConfigLike, *, covariates: Any = None, jobs: int | None = None) -> Result:
    """Test each term, and keep the tables in a linear fit, as `slddmm test -o` does."""
    loaded, given = configure(shapes, config, None, covariates)
    with working("test", loaded, Run(jobs=jobs), given) as job:
        write_test(job, run_test(job))
    assert isinstance(job.place, io.BytesIO)
    return Result(job.place.getvalue(), data=job.data.raw)


def classify(
    shapes: ShapesLike,
    config: ConfigLike = None,
    new: ShapesLike = None,
    *,
    by: str | None = None,
    covariates: Any = None,
    new_covariates: Any = None,
    jobs: int | None = None,
) -> Classification:
    """Learn the groups of the column `by`, and assign `new` shapes to them, as `slddmm classify` does."""
    loaded, given = configure(shapes, config, None, covariates)
    section = replace(loaded.settings.classify, by=by or loaded.settings.classify.by)
    loaded = replace(loaded, settings=replace(loaded.settings, classify=section))
    with working("classify", loaded, Run(jobs=jobs), given) as job:
        return run_classify(job, None if new is None else paths_of(new) or new, new_covariates)


def compare(first: Result, second: Result) -> Comparison:
    """Return the paired difference in log-likelihood, as `slddmm compare` gives it."""
    with _require_result(first)._open() as a, _require_result(second)._open() as b:
        return run_compare(a, b)


def simulate(
    model: Model | Result,
    samples: int,
    steps: int = 100,
    seed: int = 0,
    pool: Pool | None = None,
    *,
    covariates: Any = None,
    times: Any = None,
    jobs: int | None = None,
) -> Array:
    """Draw shapes `(samples, N, d)` as they would be observed; for series, `(samples, times, N, d)`.

    `covariates` and `times` are as in a config's `simulate`.
    """
    if isinstance(model, Result):
        with model._open() as file:
            warn_of_source(file.checks)
            model = file.model
            effects = file.effects
            clock = file.clock
    else:
        model = _single(model)
        effects = None
        clock = None
    if times is not None and not clock:
        raise InputError("times are for the result of a fit to series")
    samples = v.checked(samples, v.integer(1), "samples")
    steps = v.checked(steps, v.steps, "steps")
    seed = v.checked(seed, v.seed, "seed")
    rows = RowTable(as_table(covariates)) if hasattr(covariates, "columns") else None
    config = mapping_config({"simulate": {"covariates": None if rows else covariates, "times": times, "paths": 0}})
    section = config.settings.simulate
    section = replace(section, samples=samples, steps=steps, covariates=rows or section.covariates)
    with workers(jobs) as own, config.blame():
        if clock:
            plan = planned_visits(model, clock, effects, section, seed, listed=False)[1]
            return drawn_series(model, plan, section, seed, pool or own)[0].reshape(samples, -1, *model.template.shape)
        table = scenario(section.covariates, effects.design if effects else None, samples, seed)
        return np.concatenate([chunk.shapes for chunk in drawn(model, effects, table, section, seed, pool or own)])


def score(
    model: Model | Result,
    shapes: ShapesLike,
    options: BridgeOptions | None = None,
    seed: int = 0,
    pool: Pool | None = None,
    *,
    covariates: Any = None,
    jobs: int | None = None,
) -> Scores:
    """Return each shape's log-likelihood. Shapes are aligned to a `Result`'s frame; a bare `Model` has none."""
    seed = v.checked(seed, v.seed, "seed")
    with workers(jobs) as own:
        if isinstance(model, Result):
            with model._open() as file:
                return run_score(
                    *configure(shapes, None, file, covariates), options or BridgeOptions(), seed, pool or own
                )
        if covariates is not None:
            raise InputError("a bare Model has no effects. Pass the Result, to score shapes given their covariates")
        sample = Sample.plain(as_they_are(_single(model), shapes))
        return Scores.join(family_of(model).score(model, sample, options or BridgeOptions(), seed, pool or own))


def _single(model: Model) -> Model:
    if model.course:
        raise InputError("a bare Model of series has no clock. Pass the Result")
    return model


def _result_of(
    task: str,
    shapes: ShapesLike,
    config: ConfigLike,
    covariates: Any,
    jobs: int | None,
    source: Result | None = None,
    shard: Shard | None = None,
) -> Result:
    with source._open() if source else nullcontext() as file:
        loaded, given = configure(shapes, config, file, covariates)
        with working(task, loaded, Run(jobs=jobs, shard=shard), given) as job:
            TASKS[task].work(job)
    assert isinstance(job.place, io.BytesIO)
    return Result(job.place.getvalue(), fit=source, data=job.data.raw)


def _scene(
    file: ResultFile, shape: str | int | None, truth: Model | Result | None, flip_y: bool, request: ColumnRequest
) -> "Scene":
    from ..plots.scene import Scene

    truth = truth.model if isinstance(truth, Result) else truth
    return Scene.of(file, _text(shape), truth, flip_y, request)


def _request(titles: str | Sequence[str], covariates: Any) -> ColumnRequest:
    """Ask for some columns, of a table that may be given as a file or in memory."""
    request = ColumnRequest([titles] if isinstance(titles, str) else titles)
    if isinstance(covariates, str | os.PathLike):
        return request._replace(overrides=[Override("data.covariates.path", os.fspath(covariates), "covariates")])
    return request._replace(in_memory=covariates)


def _text(choice: str | int | PathLike | None) -> str | None:
    return None if choice is None else str(choice)


def _lending(surface: PathLike | None, source: str | int | PathLike | None) -> Lending:
    return Lending(None if surface is None else Path(surface), _text(source))


def _require_result(result: Result) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"a result is needed, not a {type(result).__name__}. `open_result` reads one from a file")
    return result
