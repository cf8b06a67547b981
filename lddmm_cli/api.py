"""The public Python surface. `docs/python.md` describes it; every other module may change."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .config.loader import mapping_config
from .config.values import suggestion
from .core.model import Array, Layer, Model
from .core.parallel import Pool
from .errors import ComputationError, InputError
from .inference.bridges import scores
from .inference.bridges.scores import BridgeOptions
from .inference.bridges.weighted_moments import Scores
from .io import results
from .io.atomic import check_output
from .io.readers import read_landmarks
from .io.results import ResultFile, load_model
from .report.findings import summarise
from .report.page.writing import write_report
from .report.summary import Summary
from .runtime.workers import workers
from .workflows.anova import Anova, run_test
from .workflows.arguments import ConfigLike, PathLike, ShapesLike, as_they_are, configure
from .workflows.bridge import run_bridge
from .workflows.compare import Comparison, run_compare
from .workflows.export import run_export, usual_part
from .workflows.fit_em import run_fit_em
from .workflows.fit_moments import run_fit_moments
from .workflows.inputs.scenario import scenario
from .workflows.job import Run
from .workflows.score import run_score
from .workflows.series.simulate import drawn_series, planned
from .workflows.simulate import drawn
from .workflows.warp import warp_points
from .workflows.warping.request import WarpRequest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .plots.scene import Scene

__all__ = [
    "BridgeOptions",
    "ComputationError",
    "InputError",
    "Layer",
    "Model",
    "Result",
    "anova",
    "bridge",
    "compare",
    "fit_em",
    "fit_moments",
    "load_model",
    "open_result",
    "read_landmarks",
    "score",
    "simulate",
]


class Result:
    """What a command would have written, held in memory. `result["log_likelihood"]` gives a stored array."""

    def __init__(self, file: ResultFile) -> None:
        self._file = file

    @property
    def model(self) -> Model:
        return self._file.model()

    @property
    def attrs(self) -> dict[str, Any]:
        """The root attributes, such as `command`, `config` and `converged`."""
        return self._file.attributes()

    @property
    def warnings(self) -> list[str]:
        return self._file["warnings"]

    @property
    def summary(self) -> Summary:
        """What the command prints, as a `title` and `rows`."""
        return summarise(self._file)

    def keys(self) -> list[str]:
        """The paths of the stored arrays."""
        return list(self._file.datasets())

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, path: str) -> bool:
        return path.lstrip("/") in self.keys()

    def __getitem__(self, path: str) -> Any:
        if path not in self:
            raise KeyError(f"the result has no array {path!r}.{suggestion(path, self.keys())} `keys()` lists them")
        return self._file[path]

    def __repr__(self) -> str:
        return "\n".join([str(self.summary), *(f"warning: {text}" for text in self.warnings)])

    def save(self, path: PathLike) -> None:
        """Write the HDF5 file that the commands read, whole or not at all."""
        self._file.save(Path(path))

    def export(self, path: PathLike, what: str | None = None, *, rank: bool = False) -> None:
        """Write the template, shapes or scores as text, as `slddmm export` does."""
        run_export(self._file, Path(path), what or usual_part(self._file), rank)

    def plot(
        self, kind: str | None = None, *, shape: str | int | None = None,
        truth: "Model | Result | None" = None, flip_y: bool = False, by: str | None = None,
        labels: bool = False, links: Any = None, units: str | None = None,
    ) -> "Figure":  # fmt: skip
        """A figure, of the kinds and with the options of `slddmm plot`."""
        from .plots.output import figure_of

        if kind == "animation":
            raise InputError("an animation is a file, not a figure. Write it with `animate(path)`")
        return figure_of(self._scene(shape, truth, flip_y).styled(by, labels, links, units), kind)

    def animate(self, path: PathLike, *, shape: str | int | None = None, flip_y: bool = False) -> None:
        """Write the kept paths as a GIF."""
        from .plots.output import figure_path, write_figure

        check_output(output := figure_path(Path(path), "animation", Path(path)))
        write_figure(self._scene(shape, None, flip_y), "animation", output)

    def report(
        self, path: PathLike, *, links: Any = None, units: str | None = None,
        flip_y: bool = False, jobs: int | None = None,
    ) -> None:  # fmt: skip
        """Write the web page that `slddmm report` does."""
        write_report(self._file, Path(path), links, units, flip_y, jobs)

    def warp(
        self, points: Any, *, source: str | int | PathLike | None = None, shape: str | int | PathLike | None = None,
        template: bool = False, mode: int | None = None, sd: float | None = None, at: Mapping[str, Any] | None = None,
        samples: int | None = None, seed: int = 0, inverse: bool = False, exact: bool = False, keep_pose: bool = False,
        jobs: int | None = None,
    ) -> Array:  # fmt: skip
        """Carry points `(..., d)`, as `slddmm warp` does. `source` is its `--from`."""
        start, goal = (None if x is None else str(x) for x in (source, shape))
        values = {title: str(value) for title, value in (at or {}).items()}
        request = WarpRequest(start, goal, template, mode, sd, values, samples, seed, inverse, exact, keep_pose)
        return warp_points(self._file, np.asarray(points), request, jobs)

    def _scene(self, shape: str | int | None, truth: "Model | Result | None", flip_y: bool) -> "Scene":
        from .plots.scene import Scene

        truth = truth.model if isinstance(truth, Result) else truth
        return Scene.of(self._file, None if shape is None else str(shape), truth, flip_y)


def open_result(path: PathLike) -> Result:
    """Read a result of any command and any release into memory."""
    return Result(results.open_result(Path(path), in_memory=True))


def fit_em(shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None) -> Result:
    """Fit a template and a noise model by maximum likelihood, as `slddmm fit-em` does."""
    loaded, given = configure(shapes, config, covariates=covariates)
    return Result(run_fit_em(loaded, Run(jobs=jobs), given))


def fit_moments(
    shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None
) -> Result:
    """Fit a noise model to the landmarks' means and covariances, as `slddmm fit-moments` does."""
    loaded, given = configure(shapes, config, covariates=covariates)
    return Result(run_fit_moments(loaded, Run(jobs=jobs), given))


def bridge(
    result: Result, shapes: ShapesLike, config: ConfigLike = None, *, covariates: Any = None, jobs: int | None = None
) -> Result:
    """Align shapes to a result's frame, and score, rank and complete them, as `slddmm bridge` does."""
    loaded, given = configure(shapes, config, _file_of(result), covariates)
    return Result(run_bridge(loaded, Run(jobs=jobs), given))


def anova(shapes: ShapesLike, config: ConfigLike, *, covariates: Any = None, jobs: int | None = None) -> Anova:
    """Test each term of `model.effects`, as `slddmm test` does."""
    loaded, given = configure(shapes, config, covariates=covariates)
    return run_test(loaded, Run(jobs=jobs), given)


def compare(first: Result, second: Result) -> Comparison:
    """The paired difference in log-likelihood, as `slddmm compare` gives it."""
    return run_compare(_file_of(first), _file_of(second))


def simulate(
    model: Model | Result, samples: int, steps: int = 100, seed: int = 0,
    pool: Pool | None = None, *, covariates: Any = None, times: Any = None, jobs: int | None = None,
) -> Array:  # fmt: skip
    """Shapes `(samples, N, d)` as they would be observed; for series, `(samples, times, N, d)`.

    `covariates` and `times` are as in a config's `simulate`.
    """
    file, model = (model._file, model.model) if isinstance(model, Result) else (None, _single(model))
    effects, clock = (file.effects(), file.clock()) if file else (None, None)
    if times is not None and not clock:
        raise InputError("times are for the result of a fit to series")
    _require_limits("simulate", samples=samples, steps=steps)
    config = mapping_config({"simulate": {"covariates": covariates, "times": times, "paths": 0}})
    section = replace(config.settings.simulate, samples=samples, steps=steps)
    with workers(jobs) as own, config.blame():
        if clock:
            plan = planned(model, clock, effects, section, seed, listed=False)[1]
            return drawn_series(model, plan, section, seed, pool or own)[0].reshape(samples, -1, *model.template.shape)
        table = scenario(section.covariates, effects.design if effects else None, samples, seed)
        return np.concatenate([chunk.shapes for chunk in drawn(model, effects, table, section, seed, pool or own)])


def score(
    model: Model | Result, shapes: ShapesLike, options: BridgeOptions | None = None, seed: int = 0,
    pool: Pool | None = None, *, covariates: Any = None, jobs: int | None = None,
) -> Scores:  # fmt: skip
    """Each shape's log-likelihood. Shapes are aligned to a `Result`'s frame; a bare `Model` has none."""
    _require_limits("bridge", **{key: x for key, x in asdict(options or BridgeOptions()).items() if key != "scheme"})
    with workers(jobs) as own:
        if isinstance(model, Result):
            return run_score(*configure(shapes, None, model._file, covariates), options, seed, pool or own)
        if covariates is not None:
            raise InputError("a bare Model has no effects. Pass the Result, to score shapes given their covariates")
        return scores.score(_single(model), as_they_are(model, shapes), options, seed, pool or own)


def _single(model: Model) -> Model:
    if model.course:
        raise InputError("a bare Model of series has no clock. Pass the Result")
    return model


def _require_limits(section: str, **counts: float) -> None:
    """A config's upper limits hold for arguments too."""
    mapping_config({section: {key: max(count, 2) for key, count in counts.items()}})


def _file_of(result: Result) -> ResultFile:
    if not isinstance(result, Result):
        raise InputError(f"a result is needed, not a {type(result).__name__}. `open_result` reads one from a file")
    return result._file
