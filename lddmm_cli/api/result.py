"""Define a `Result`, with the methods that draw and write it, and the calls that read one from a file."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..config.choice import LinksLike
from ..config.loader import Config
from ..core.arrays import Array
from ..core.model import Model
from ..errors import InputError
from ..export.request import ExportRequest, default_part
from ..io.atomic import open_atomically, require_writable
from ..io.landmarks import Landmarks
from ..io.memory import require_memory
from ..io.receipts import Invocation
from ..io.results.file import ResultFile, ResultLocation
from ..io.results.file import load_model as load_stored_model
from ..io.results.file import open_result as open_stored
from ..jobs.job import Run
from ..jobs.parts import PartFile
from ..model_setup.plan import InMemoryInputs
from ..outputs.destination import Destination
from ..prepare.covariates.request import ColumnRequest
from ..warping.lent import LentMesh
from ..warping.request import WarpRequest
from ..workflows.export import result_table, run_export
from ..workflows.report import run_report
from ..workflows.tasks import TASKS, open_job
from ..workflows.warp import warp_points
from .arguments import CovariatesLike, PathLike, split_covariates
from .contents import UNNAMED, ResultContents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SpecimenLike = str | int | PathLike  # A shape's name, its position from 1, or a file with its landmarks


class Result(ResultContents):
    """Hold in memory what a command would have written. The fits, `bridge`, `register` and `open_result` return one.

    Printing it gives the command's summary. Its common parts are attributes, such as `template`, `shapes`,
    `log_likelihood` and `percentiles`; `table` gives whatever `slddmm export` writes as CSV; and `result[path]` gives
    any stored array.

    Examples
    --------
    >>> fit.shapes.shape, fit.percentiles.shape
    ((40, 5, 2), (40,))
    >>> fit["standard_error/template"].shape
    (5, 2)
    """

    def table(
        self,
        name: str,
        *,
        rank: bool = False,
        wide: bool = False,
        by: str | None = None,
        shape: str | int | None = None,
        columns: str | Sequence[str] = (),
        covariates: CovariatesLike | None = None,
    ) -> dict[str, NDArray[Any]]:
        """Return a table that `slddmm export` writes, as a mapping of columns that `pandas.DataFrame` accepts.

        Parameters
        ----------
        name : str
            Any part that `export --what` takes, such as "scores", "table", "anova" or "template".
        rank : bool
            Put the most unusual shape first.
        wide : bool
            Give coordinates with a row for each shape, and not for each landmark.
        by : str, optional
            The column of groups, for "group-means".
        shape : str or int, optional
            Only the shape of this name, or of this position from 1.
        columns : str or list of str
            More covariates for "table" than the run used, or "all".
        covariates : path, data frame or mapping, optional
            Where to find columns that the result does not store.

        Returns
        -------
        dict
            An array for each column of the CSV, under the same title.

        Examples
        --------
        >>> scores = fit.table("scores")
        >>> list(scores)[:2]
        ['shape', 'log_likelihood']
        >>> int(scores["held_out"].sum())
        8
        """
        request = ExportRequest(name, rank=rank, wide=wide, by=by, shape=_text(shape), columns=_titles(columns))
        with self._open() as file:
            return result_table(file, request, _column_request(covariates))

    def export(
        self,
        path: PathLike,
        what: str | None = None,
        *,
        rank: bool = False,
        wide: bool = False,
        by: str | None = None,
        shape: str | int | None = None,
        columns: str | Sequence[str] = (),
        surface: PathLike | None = None,
        source: SpecimenLike | None = None,
        covariates: CovariatesLike | None = None,
        force: bool = False,
    ) -> None:
        """Write a part of the result as text or as a mesh, as `slddmm export` does.

        Parameters
        ----------
        path : path
            The file, whose ending gives the format: .csv, .tps, .mrk.json, .ply, .vtk or .vtp.
        what : str, optional
            The part. The default is a fit's template, a simulation's shapes, a bridge's scores or a test's ANOVA.
        rank : bool
            Put the most unusual shape first.
        wide : bool
            Give coordinates with a row for each shape, and not for each landmark.
        by : str, optional
            The column of groups, for "group-means".
        shape : str or int, optional
            Only the shape of this name, or of this position from 1.
        columns : str or list of str
            More covariates for "table" than the run used, or "all".
        surface : path, optional
            A mesh through which sparse landmarks are shown as a surface.
        source : str, int or path, optional
            The specimen that the mesh belongs to. The default is the template.
        covariates : path, data frame or mapping, optional
            Where to find columns that the result does not store.
        force : bool
            Replace the file even if it is an input, or another's.

        Examples
        --------
        >>> fit.export("template.csv")
        >>> Path("template.csv").read_text().splitlines()[0]
        'shape,landmark,x,y'
        """
        with self._open() as file:
            what = what or default_part(file, Path(path))
            request = ExportRequest(what, rank=rank, wide=wide, by=by, shape=_text(shape), columns=_titles(columns))
            destination = _destination(file, path, "export", force)
            run_export(file, destination, request, table=_column_request(covariates), lending=_lending(surface, source))

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the HDF5 file that the commands read, whole or not at all.

        Parameters
        ----------
        path : path
            The file to write.
        force : bool
            Replace the file even if it is an input, or another's.

        Examples
        --------
        >>> fit.save("fit.h5")
        >>> api.open_result("fit.h5").converged
        True
        """
        with self._open() as file:
            destination = Destination(Path(path), Invocation("save"), force).with_inputs_of(file)
        require_writable(destination.path, len(self._content))
        with destination.writing_result(), open_atomically(destination.path) as output:
            output.write(self._content)

    def plot(
        self,
        kind: str | None = None,
        *,
        shape: str | int | None = None,
        truth: "Model | Result | None" = None,
        by: str | None = None,
        labels: bool = False,
        links: LinksLike | None = None,
        units: str | None = None,
        flip_y: bool = False,
        axes: Sequence[int] | None = None,
        magnify: float | None = None,
        principal_axes: bool = False,
        surface: PathLike | None = None,
        source: SpecimenLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> "Figure":
        """Draw a figure of the result, as `slddmm plot` does.

        Parameters
        ----------
        kind : str, optional
            Any kind that `slddmm plot --help` lists for such a result, but the animation. The default is the first.
        shape : str or int, optional
            Whose bridges, visits, match or departure to draw. The default is the most unusual shape.
        truth : Model or Result, optional
            A model whose noise amplitudes are drawn for comparison.
        by : str, optional
            The covariate that colours the dots, or whose effects are drawn.
        labels : bool
            Name the landmarks.
        links : path or lists of landmarks, optional
            A wireframe, as `data.links` takes it.
        units : str, optional
            The unit of the coordinates, for the axes.
        flip_y : bool
            Let y grow downwards, as in an image.
        axes : pair of int, optional
            Which components or canonical variates to draw, counted from 1.
        magnify : float, optional
            How many times to exaggerate an effect, or the shapes at the ends of an axis.
        principal_axes : bool
            Turn those shapes to lie along their longest axes.
        surface : path, optional
            A mesh through which sparse landmarks are shown as a surface.
        source : str, int or path, optional
            The specimen that the mesh belongs to. The default is the template.
        covariates : path, data frame or mapping, optional
            Where to find columns that the result does not store.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> fit.plot("data", labels=True).savefig("data.png")
        """
        # These are imported late, since matplotlib takes long to load.
        from ..plots.scene import Style
        from ..workflows.plot import FigureRequest, draw_result

        if kind == "animation":
            raise InputError("an animation is a file, not a figure. Write it with `animate(path)`")
        style = Style(
            truth=truth.model if isinstance(truth, Result) else truth,
            flip_y=flip_y,
            by=by,
            labels=labels,
            links=links,
            units=units,
            axes=axes,
            magnify=magnify,
            upright=principal_axes,
        )
        request = FigureRequest(kind, _text(shape), style, _lending(surface, source), _column_request(covariates))
        with self._open() as file:
            return draw_result(file, request)

    def animate(
        self, path: PathLike, *, shape: str | int | None = None, flip_y: bool = False, force: bool = False
    ) -> None:
        """Write the kept paths, or the trend of a series, as an animated GIF.

        Parameters
        ----------
        path : path
            The file to write, which ends in .gif.
        shape : str or int, optional
            Whose paths to draw. The default is the most unusual shape.
        flip_y : bool
            Let y grow downwards, as in an image.
        force : bool
            Replace the file even if it is an input, or another's.

        Examples
        --------
        >>> api.bridge(fit, shapes[:1]).animate("bridges.gif")
        """
        # These are imported late, since matplotlib takes long to load.
        from ..plots.scene import Style
        from ..workflows.plot import FigureRequest, animate_result

        request = FigureRequest("animation", _text(shape), Style(flip_y=flip_y))
        with self._open() as file:
            animate_result(file, request, _destination(file, path, "plot", force))

    def report(
        self,
        path: PathLike,
        *,
        by: str | Sequence[str] = (),
        links: LinksLike | None = None,
        units: str | None = None,
        flip_y: bool = False,
        surface: PathLike | None = None,
        source: SpecimenLike | None = None,
        covariates: CovariatesLike | None = None,
        jobs: int | None = None,
        force: bool = False,
    ) -> None:
        """Write the web page that explains the result, as `slddmm report` does.

        Parameters
        ----------
        path : path
            The file to write, which ends in .html.
        by : str or list of str
            More covariates by which the specimens can be coloured.
        links : path or lists of landmarks, optional
            A wireframe, as `data.links` takes it.
        units : str, optional
            The unit of the coordinates, for the axes.
        flip_y : bool
            Let y grow downwards, as in an image.
        surface : path, optional
            A mesh through which sparse landmarks are shown as a surface.
        source : str, int or path, optional
            The specimen that the mesh belongs to. The default is the template.
        covariates : path, data frame or mapping, optional
            Where to find columns that the result does not store.
        jobs : int, optional
            The number of threads, which changes no number. The default is the allowed cores.
        force : bool
            Replace the file even if it is an input, or another's.

        Examples
        --------
        >>> fit.report("fit.html", units="mm")
        """
        with self._open() as file:
            run_report(
                file,
                _destination(file, path, "report", force),
                columns=_column_request(covariates, _titles(by)),
                lending=_lending(surface, source),
                links=links,
                units=units,
                flip_y=flip_y,
                jobs=jobs,
            )

    def warp(
        self,
        points: ArrayLike,
        *,
        source: SpecimenLike | None = None,
        shape: SpecimenLike | None = None,
        template: bool = False,
        mode: int | None = None,
        sd: float | None = None,
        at: Mapping[str, str | float] | None = None,
        samples: int | None = None,
        seed: int = 0,
        inverse: bool = False,
        exact: bool = False,
        keep_pose: bool = False,
        jobs: int | None = None,
    ) -> Array:
        """Carry points through the model's deformation of space, as `slddmm warp` does.

        Give one goal: `shape`, `template`, `mode`, `at` or `samples`.

        Parameters
        ----------
        points : array
            The points `(..., d)`.
        source : str, int or path, optional
            The specimen in whose coordinates the points lie, as `--from` takes it. The default is the template.
        shape : str, int or path, optional
            Warp to this specimen.
        template : bool
            Warp to the template.
        mode : int, optional
            Warp along this mode, counted from 1.
        sd : float, optional
            How many standard deviations to go along the mode.
        at : mapping, optional
            Warp to the mean shape at these values of the covariates.
        samples : int, optional
            Warp to this many random shapes.
        seed : int
            The seed of the random shapes.
        inverse : bool
            Go the other way.
        exact : bool
            Take the landmarks all the way, and not only as far as the smooth noise explains.
        keep_pose : bool
            Leave the points in the source's position, orientation and size.
        jobs : int, optional
            The number of threads, which changes no number. The default is the allowed cores.

        Returns
        -------
        array
            The warped points `(..., d)`. With `samples`, they come along a new first axis.

        Examples
        --------
        >>> inside = 0.5 * fit.template
        >>> fit.warp(inside, shape=3).shape
        (5, 2)
        """
        cells = {title: str(value) for title, value in (at or {}).items()}
        request = WarpRequest(
            _text(source),
            _text(shape),
            template,
            mode,
            sd,
            cells,
            samples,
            seed,
            inverse=inverse,
            exact=exact,
            keep_pose=keep_pose,
        )
        with self._open() as file:
            return warp_points(file, np.asarray(points), request, jobs)

    def _as_part(self, index: int) -> PartFile:
        """Return the result as one of the parts that `merge` joins. One without a file is named by its `index`."""
        name = f"parts[{index}]" if self._name == UNNAMED else self._name
        return PartFile(io.BytesIO(self._content), name)


def open_result(path: PathLike) -> Result:
    """Read a result of any command and any release into memory.

    Parameters
    ----------
    path : path
        An HDF5 result. It is read whole, so for one that is too large for memory, use h5py.

    Returns
    -------
    Result
        The result, which no longer depends on its file.

    Examples
    --------
    >>> fit.save("fit.h5")
    >>> api.open_result("fit.h5").attrs["command"]
    'fit-linear'
    """
    path = Path(path)
    with open_stored(path):
        require_memory(path.stat().st_size, f"the result {path}", "Read parts of it with h5py")
        return Result(path.read_bytes(), str(path))


def load_model(path: PathLike) -> Model:
    """Read only the model from a result, however large the rest is.

    Parameters
    ----------
    path : path
        An HDF5 result of any command and any release.

    Returns
    -------
    Model
        The model. With effects, it is that of the average covariates.

    Examples
    --------
    >>> fit.save("fit.h5")
    >>> api.load_model("fit.h5").template.shape
    (5, 2)
    """
    return load_stored_model(Path(path))


def result_of_task(command: str, config: Config, given: InMemoryInputs, run: Run, fit: Result | None = None) -> Result:
    """Run a command that writes a result, and keep that in memory. `fit` is the result whose model it uses."""
    with open_job(command, config, run, given) as job:
        TASKS[command].work(job)
    return result_in_memory(job.place, fit=fit, data=job.data.raw)


def result_in_memory(place: ResultLocation, fit: Result | None = None, data: Landmarks | None = None) -> Result:
    """Return the `Result` that a run has written to memory, with the fit and the data that it was made from."""
    assert isinstance(place, io.BytesIO)
    return Result(place.getvalue(), fit=fit, data=data)


def require_result(result: object) -> Result:
    """Return the argument, once it is sure that it is a `Result` and not, say, the name of one."""
    if not isinstance(result, Result):
        raise InputError(f"a result is needed, not a {type(result).__name__}. `open_result` reads one from a file")
    return result


def _destination(file: ResultFile, path: PathLike, command: str, force: bool) -> Destination:
    """Return where something made from a result goes. It may replace neither that result nor its inputs."""
    return Destination(Path(path), Invocation(command), force).with_inputs_of(file).with_inputs([file.path])


def _column_request(covariates: CovariatesLike | None, titles: Sequence[str] = ()) -> ColumnRequest:
    """Return a request for the columns with these `titles`, from `covariates` given as a file or a table."""
    overrides, table = split_covariates(covariates)
    return ColumnRequest(titles, overrides=overrides, in_memory=table)


def _titles(titles: str | Sequence[str]) -> Sequence[str]:
    """Return the `titles` as a sequence, with a single title wrapped in a list."""
    return [titles] if isinstance(titles, str) else titles


def _text(choice: SpecimenLike | None) -> str | None:
    """Return a choice of specimen as a string, or None if none was made."""
    return None if choice is None else str(choice)


def _lending(surface: PathLike | None, source: SpecimenLike | None) -> LentMesh:
    """Return the mesh at the path `surface` and its `source` specimen as a `LentMesh`, on which to show landmarks."""
    return LentMesh(None if surface is None else Path(surface), _text(source))
