"""Offer the calls that make a model or its landmarks: the three fits, `register`, and the recipe that they use."""

import json
import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ..config.loader import apply_overrides
from ..core.shard import Shard
from ..errors import InputError
from ..jobs.job import Run
from ..model_setup.plan import InMemoryInputs
from ..notices import mute_notices
from ..prepare.covariates.table import as_table
from ..prepare.covariates.titles import guess_subject_column, note_subject_column
from ..recipes.cohort import cohort_recipe
from ..recipes.landmarks import plain_recipe, read_and_suit
from ..workflows.register import run_register
from .arguments import (
    ConfigLike,
    CovariatesLike,
    PathLike,
    ShapesLike,
    configure,
    configure_study,
    key_override,
    keyword_overrides,
    paths_of,
    split_covariates,
    stored_path,
)
from .result import Result, result_in_memory, result_of_task


def fit_linear(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    holdout: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Result:
    """Fit a template and a model of how shapes vary, linearised, as `slddmm fit-linear` does.

    This takes seconds, and on most real data is as good as `fit_em`. Keywords go over the config or the recipe.

    Parameters
    ----------
    shapes : array, Landmarks, path or list of paths
        The shapes: an array `(n, N, d)` with NaN where a landmark is missing, what `read_landmarks` returns, or files,
        folders or globs. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Without one, the call uses the recipe that `slddmm init` would write.
        `{}` gives every key its default, which is the paper's model on shapes that are not aligned.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    effects : str or list of str, optional
        What the mean shape depends on, such as "sex*age", or "none". The recipe takes every usable column.
    align : str, optional
        "none", "translation", "rigid" (the recipe's), or "similarity", which removes size too.
    subject : str, optional
        The column that tells which shapes belong to one individual. The recipe guesses it from the columns' titles.
    time : str, optional
        The column of times through which each subject is followed.
    holdout : float, optional
        The share of the subjects that the fit does not see, and on which it is judged beside linear models.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Result
        The fit, with its `model`, its standard errors and its checks. Nothing is written until it is saved.

    Examples
    --------
    >>> by_sex = api.fit_linear(shapes, covariates=table, effects="sex", align="rigid", holdout=0.2)
    >>> by_sex.converged
    True
    >>> int(by_sex.held_out.sum())
    8
    >>> list(by_sex.effects)
    ['sex[m]']
    """
    overrides = keyword_overrides(effects=effects, align=align, subject=subject, time=time, seed=seed)
    overrides += key_override("fit_linear.holdout", holdout, "holdout")
    loaded, given = configure_study(shapes, config, covariates, overrides)
    return result_of_task("fit-linear", loaded, given, Run(jobs=jobs))


def fit_em(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    holdout: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Result:
    """Fit a template and the nonlinear model of how shapes vary, by Monte Carlo EM, as `slddmm fit-em` does.

    This pays where few landmarks vary very much. Keywords go over the config or the recipe.

    Parameters
    ----------
    shapes : array, Landmarks, path or list of paths
        The shapes: an array `(n, N, d)` with NaN where a landmark is missing, what `read_landmarks` returns, or files,
        folders or globs. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Without one, the call uses the recipe that `slddmm init` would write.
        `{}` gives every key its default, which is the paper's model on shapes that are not aligned.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    effects : str or list of str, optional
        What the mean shape depends on, such as "sex*age", or "none". The recipe takes every usable column.
    align : str, optional
        "none", "translation", "rigid" (the recipe's), or "similarity", which removes size too.
    subject : str, optional
        The column that tells which shapes belong to one individual. The recipe guesses it from the columns' titles.
    time : str, optional
        The column of times through which each subject is followed.
    holdout : float, optional
        The share of the subjects that the fit does not see, and on which it is judged beside linear models.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Result
        The fit, with its `model`, its standard errors and its checks. Nothing is written until it is saved.

    Examples
    --------
    The paper's model has one layer of noise, and takes the shapes as they are:

    >>> paper = api.fit_em(shapes[::2], config={})
    >>> len(paper.model.layers)
    1
    """
    overrides = keyword_overrides(effects=effects, align=align, subject=subject, time=time, seed=seed)
    overrides += key_override("fit_em.holdout", holdout, "holdout")
    loaded, given = configure_study(shapes, config, covariates, overrides)
    return result_of_task("fit-em", loaded, given, Run(jobs=jobs))


def fit_moments(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Result:
    """Fit a noise model to the landmarks' means and covariances, as `slddmm fit-moments` does.

    Keywords go over the config or the recipe.

    Parameters
    ----------
    shapes : array, Landmarks, path or list of paths
        The shapes: an array `(n, N, d)` with NaN where a landmark is missing, what `read_landmarks` returns, or files,
        folders or globs. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Without one, the call uses the recipe that `slddmm init` would write.
        `{}` gives every key its default, which is the paper's model on shapes that are not aligned.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    effects : str or list of str, optional
        What the mean shape depends on, such as "sex*age", or "none". The recipe takes every usable column.
    align : str, optional
        "none", "translation", "rigid" (the recipe's), or "similarity", which removes size too.
    subject : str, optional
        The column that tells which shapes belong to one individual. The recipe guesses it from the columns' titles.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Result
        The fit, with its `model`, its standard errors and its checks. Nothing is written until it is saved.

    Examples
    --------
    >>> matched = api.fit_moments(shapes[::2], {"model": {"observation_sd": 0.02}})
    >>> matched.model.layers[0].amplitudes.shape
    (5, 2)
    """
    overrides = keyword_overrides(effects=effects, align=align, subject=subject, seed=seed)
    loaded, given = configure_study(shapes, config, covariates, overrides)
    return result_of_task("fit-moments", loaded, given, Run(jobs=jobs))


def register(
    specimens: PathLike | Sequence[PathLike] | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    points: int | None = None,
    label: int | str | Sequence[int | str | Sequence[int | str]] | None = None,
    template: Result | PathLike | None = None,
    align: str | None = None,
    subject: str | None = None,
    jobs: int | None = None,
    shard: str | None = None,
) -> Result:
    """Bring files of meshes, masks or outlines into correspondence, as `slddmm register` does.

    Parameters
    ----------
    specimens : path or list of paths
        A folder, a glob or the files. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Without one, the call uses the recipe that `slddmm init` would write,
        which reflects left and right specimens to one side.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    points : int, optional
        How many points the template has. The default is 1000.
    label : int, str or list, optional
        Which labels of a label map are parts of the shape, as `register.label` takes them. The default is each.
    template : Result or path, optional
        An earlier registration, or a fit to one. The specimens are matched to its template and aligned in its frame,
        so that their points correspond to its own. The default is the config's `model.from`, or else a new template.
    align : str, optional
        "none", "translation", "rigid" (the recipe's), or "similarity", which removes size too.
    subject : str, optional
        The column that tells which shapes belong to one individual. The recipe guesses it from the columns' titles.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.
    shard : str, optional
        Such as "3/8": match only that share of the specimens, for `merge`. It needs a template.

    Returns
    -------
    Result
        The registration. Its `shapes` are landmarks for any fit or test, and so is the file that `save` writes.

    Examples
    --------
    >>> from PIL import Image, ImageDraw
    >>> for width in 50, 56, 62:
    ...     mask = Image.new("L", (80, 60))
    ...     ImageDraw.Draw(mask).polygon([(8, 8), (width, 14), (width + 8, 50), (16, 38)], fill=255)
    ...     mask.save(f"leaf{width}.png")
    >>> leaves = api.register("leaf*.png", points=40)
    >>> leaves.shapes.shape
    (3, 40, 2)
    >>> api.register("leaf56.png", template=leaves).shapes.shape
    (1, 40, 2)
    """
    paths = [Path(path) for path in paths_of(specimens)]
    if specimens is not None and not paths:
        raise InputError("specimens must be a folder, a glob or a list of files")
    table_overrides, table = split_covariates(covariates)
    overrides = keyword_overrides(points=points, label=label, align=align, subject=subject)
    earlier = template if isinstance(template, Result) else None
    overrides += key_override("model.from", stored_path(earlier._name) if earlier else template, "template")

    if config is None and paths:
        with mute_notices():  # The run says it all again.
            proposal = cohort_recipe(None, paths, [*overrides, *table_overrides], table)
        proposal.note_subject()
        loaded = proposal.config
    else:
        loaded, _ = configure(specimens, config, covariates=covariates, overrides=overrides)

    run = Run(jobs=jobs, shard=None if shard is None else Shard.parse(str(shard)))
    with earlier._open() if earlier else nullcontext() as file:
        place, specimen_table = run_register(loaded, run, InMemoryInputs(result=file, covariates=table))
    return result_in_memory(place, fit=earlier, data=specimen_table)


def recipe(
    path: PathLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    holdout: float | None = None,
) -> dict[str, Any]:
    """Return the config that `slddmm init` would write, as a mapping to change and pass as a `config`.

    Parameters
    ----------
    path : path, optional
        A file of landmarks, from whose covariates subjects and effects are proposed. Without one, the config suits
        any shapes.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. A config cannot hold one that is in memory, so that only shows the subjects.
    effects : str or list of str, optional
        What the mean shape depends on, such as "sex*age", or "none". The recipe takes every usable column.
    align : str, optional
        "none", "translation", "rigid" (the recipe's), or "similarity", which removes size too.
    subject : str, optional
        The column that tells which shapes belong to one individual. The recipe guesses it from the columns' titles.
    time : str, optional
        The column of times through which each subject is followed.
    holdout : float, optional
        The share of the subjects that the fit does not see, and on which it is judged beside linear models.

    Returns
    -------
    dict
        The config's sections, with absolute paths.

    Examples
    --------
    >>> config = api.recipe(align="similarity")
    >>> config["data"]
    {'align': 'similarity'}
    >>> config["model"]["modes"] = 0
    """
    if isinstance(covariates, str | os.PathLike):
        covariates = Path(covariates).absolute()
    table_overrides, table = split_covariates(covariates)
    if table is not None and not subject:
        columns = as_table(table)
        subject = guess_subject_column(columns)
        note_subject_column(columns)
    overrides = keyword_overrides(effects=effects, align=align, subject=subject, time=time)
    overrides += [*table_overrides, *key_override("fit_em.holdout", holdout, "holdout")]

    proposal = plain_recipe(None, [Path(path)] if path else [], overrides)
    if path:
        proposal, _ = read_and_suit(proposal)
    keys = apply_overrides(proposal.proposed_keys, overrides)
    return json.loads(json.dumps(keys))  # A copy in plain types, no part of which is shared
