"""Offer the calls that use a model: to draw shapes, to score and rank them, and to compare two models."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from .. import values
from ..config.loader import config_from_mapping
from ..core.arrays import Array
from ..core.model import Model
from ..core.shard import Shard
from ..errors import InputError
from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.families import family_of
from ..jobs.job import Run
from ..jobs.simulations import simulation_class
from ..notices import warn_of_source_failures
from ..prepare.covariates.scenario import RowTable
from ..prepare.covariates.table import as_table
from ..runtime.workers import open_pool
from ..stats.sample import Sample
from ..views.outcomes import Comparison
from ..workflows.bridge import run_score
from ..workflows.compare import run_compare
from ..workflows.merge import run_merge
from .arguments import ConfigLike, CovariatesLike, ShapesLike, as_they_are, configure, keyword_overrides
from .result import Result, require_result, result_in_memory, result_of_task


def simulate(
    model: Model | Result,
    samples: int,
    steps: int = 100,
    seed: int = 0,
    *,
    covariates: CovariatesLike | None = None,
    times: Sequence[float | str] | Array | None = None,
    jobs: int | None = None,
) -> Array:
    """Draw shapes from a model, as they would be observed.

    Parameters
    ----------
    model : Model or Result
        The model. Effects and series need a `Result`.
    samples : int
        How many shapes to draw, or for series how many subjects.
    steps : int
        The number of time steps along each path.
    seed : int
        The seed of the random numbers.
    covariates : mapping, data frame or path, optional
        The covariates to draw at, as `simulate.covariates` takes them. A table's rows are taken in turn.
    times : list, optional
        For series, the times at which each subject is seen.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    array
        Shapes `(samples, N, d)`, or for series `(samples, times, N, d)`.

    Examples
    --------
    >>> api.simulate(fit, samples=100, seed=2).shape
    (100, 5, 2)
    """
    effects = None
    clock = None
    if isinstance(model, Result):
        with model._open() as file:
            warn_of_source_failures(file.checks)
            effects = file.effects
            clock = file.clock
            model = file.model
    else:
        _require_single_shapes(model)
    if times is not None and not clock:
        raise InputError("times are for the result of a fit to series")
    samples = values.parse_python_value(samples, values.integer(1), "samples")
    steps = values.parse_python_value(steps, values.steps, "steps")
    seed = values.parse_python_value(seed, values.seed, "seed")

    frame_rows = RowTable(as_table(covariates)) if hasattr(covariates, "columns") else None
    config = config_from_mapping({"simulate": {"covariates": None if frame_rows else covariates, "times": times}})
    section = config.settings.simulate
    section = replace(section, samples=samples, steps=steps, paths=0, covariates=frame_rows or section.covariates)
    simulation = simulation_class(model)(model, effects, clock, section, seed, may_list_visits=False)
    with open_pool(jobs) as pool, config.locate_key_errors():
        return simulation.draw(pool)


def score(
    model: Model | Result,
    shapes: ShapesLike,
    options: BridgeOptions | None = None,
    seed: int = 0,
    *,
    covariates: CovariatesLike | None = None,
    jobs: int | None = None,
) -> Scores:
    """Compute each shape's log-likelihood under a model, and predict its missing landmarks.

    Parameters
    ----------
    model : Model or Result
        Shapes are aligned to a `Result`'s frame. A bare `Model` has none, and takes them as they are.
    shapes : array, Landmarks, path or list of paths
        The shapes `(n, N, d)`, with NaN where a landmark is missing, or their files.
    options : BridgeOptions, optional
        How many bridges and time steps to use, and how many paths to keep.
    seed : int
        The seed of the random numbers.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Scores
        `log_likelihood`, `log_likelihood_se`, `ess`, `rung`, `paths`, `conditional_mean` and `conditional_covariance`,
        as a result of `bridge` has them.

    Examples
    --------
    >>> stretched = pentagon * [2, 1]
    >>> usual, unusual = api.score(model, [pentagon, stretched]).log_likelihood
    >>> bool(usual > unusual)
    True
    """
    seed = values.parse_python_value(seed, values.seed, "seed")
    options = options or BridgeOptions()
    if isinstance(model, Result):
        with open_pool(jobs) as pool, model._open() as file:
            config, given = configure(shapes, None, file, covariates)
            return run_score(config, given, options, seed, pool)

    if covariates is not None:
        raise InputError("a bare Model has no effects. Pass the Result, to score shapes given their covariates")
    _require_single_shapes(model)
    with open_pool(jobs) as pool:
        sample = Sample.from_shapes(as_they_are(model, shapes))
        return Scores.join(family_of(model).score(model, sample, options, seed, pool))


def bridge(
    result: Result,
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    forecast: float | str | Sequence[float | str] | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    shard: str | None = None,
) -> Result:
    """Align shapes to a fit's frame, and score, rank and complete them, as `slddmm bridge` does.

    Parameters
    ----------
    result : Result
        The fit, which gives the model and the alignment.
    shapes : array, Landmarks, path or list of paths
        The shapes: an array `(n, N, d)` with NaN where a landmark is missing, what `read_landmarks` returns, or files,
        folders or globs. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Pass the fit's own again if that chose or resampled landmarks.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    forecast : number, date or list of them, optional
        For series, the times at which to forecast each subject.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.
    shard : str, optional
        Such as "3/8": do only that share of the work, for `merge`.

    Returns
    -------
    Result
        Each shape's `log_likelihood`, its `percentiles`, and its `completed` landmarks, in the frame of the fit.

    Examples
    --------
    >>> damaged = shapes[:3].copy()
    >>> damaged[0, 2] = np.nan
    >>> ranked = api.bridge(fit, damaged)
    >>> ranked.percentiles.shape
    (3,)
    >>> bool(np.isnan(ranked.completed).any())
    False
    """
    run = Run(jobs=jobs, shard=None if shard is None else Shard.parse(str(shard)))
    overrides = keyword_overrides(forecast=forecast, seed=seed)
    with require_result(result)._open() as file:
        loaded, given = configure(shapes, config, file, covariates, overrides)
        return result_of_task("bridge", loaded, given, run, fit=result)


def merge(parts: Iterable[Result]) -> Result:
    """Join all the parts of one sharded run, as `slddmm merge` does.

    Parameters
    ----------
    parts : iterable of Result
        A result for each shard, in any order. All are held in memory, so use the command for large ones.

    Returns
    -------
    Result
        What one whole run would have given.

    Examples
    --------
    >>> halves = [api.bridge(fit, shapes[:6], shard=shard) for shard in ("1/2", "2/2")]
    >>> api.merge(halves).names
    ['1', '2', '3', '4', '5', '6']
    """
    results = [require_result(part) for part in parts]
    place = run_merge([part._as_part(index) for index, part in enumerate(results)], Run())

    # A shard of landmarks has read all the shapes' covariates, but one of raw scans only its own.
    names = set(result_in_memory(place).names)
    whole_tables = [part._data for part in results if part._data and names <= set(part._data.names)]
    return result_in_memory(place, fit=results[0]._fit, data=whole_tables[0] if whole_tables else None)


def compare(first: Result, second: Result) -> Comparison:
    """Compare two models by their log-likelihoods of the same shapes, as `slddmm compare` does.

    Parameters
    ----------
    first, second : Result
        Results of `bridge`, `fit_linear` or `fit_em`. Where a fit held shapes out, only those are used.

    Returns
    -------
    Comparison
        The fields of `slddmm compare --json`. `difference` is the first's mean log-likelihood less the second's, in
        nats a shape, and `standard_error` is its error.

    Examples
    --------
    >>> by_sex = api.fit_linear(shapes, covariates=table, effects="sex", holdout=0.2)
    >>> comparison = api.compare(by_sex, fit)
    >>> comparison.shapes, comparison.difference > 0
    (8, True)
    """
    with require_result(first)._open() as first_file, require_result(second)._open() as second_file:
        return run_compare(first_file, second_file)


def _require_single_shapes(model: Model) -> None:
    """Refuse a bare model of series, since it lacks the clock that only its `Result` has."""
    if model.course:
        raise InputError("a bare Model of series has no clock. Pass the Result")
