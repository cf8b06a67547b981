"""Offer the calls for a study's questions: whether shape depends on something, and which group a shape is in."""

from collections.abc import Sequence

from ..jobs.job import Run
from ..stats.anova import Anova
from ..views.outcomes import Classification
from ..workflows.anova import run_test, write_test_result
from ..workflows.classify import run_classify
from ..workflows.tasks import open_job
from .arguments import (
    ConfigLike,
    CovariatesLike,
    ShapesLike,
    configure_study,
    in_memory,
    key_override,
    keyword_overrides,
    paths_of,
)
from .result import Result, result_in_memory


def anova(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    permutations: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Anova:
    """Test whether shape depends on each of the effects, and where, as `slddmm test` does.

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
    permutations : int, optional
        How many permutations each p value rests on. The default is 999.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Anova
        The tables, with the fields of `slddmm test --json`. Its `terms` has a row for each effect.

    Examples
    --------
    >>> (row,) = api.anova(shapes, covariates=table, effects="sex", permutations=99).terms
    >>> row["term"], row["p"]
    ('sex', 0.01)
    """
    overrides = keyword_overrides(
        effects=effects, align=align, subject=subject, time=time, permutations=permutations, seed=seed
    )
    loaded, given = configure_study(shapes, config, covariates, overrides)
    with open_job("test", loaded, Run(jobs=jobs), given) as job:
        return run_test(job)


def anova_result(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    permutations: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Result:
    """Test the effects as `anova` does, and keep the tables in a linear fit, as `slddmm test -o` does.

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
    permutations : int, optional
        How many permutations each p value rests on. The default is 999.
    seed : int, optional
        The seed of the random numbers. The default is the config's, or 0.
    jobs : int, optional
        The number of threads, which changes no number. The default is the allowed cores.

    Returns
    -------
    Result
        A fit with the same effects, which can be drawn, reported and exported. Its `anova` has the tables.

    Examples
    --------
    >>> tested = api.anova_result(shapes, covariates=table, effects="sex", permutations=99)
    >>> tested.table("anova")["term"][0]
    'sex'
    """
    overrides = keyword_overrides(
        effects=effects, align=align, subject=subject, time=time, permutations=permutations, seed=seed
    )
    loaded, given = configure_study(shapes, config, covariates, overrides)
    with open_job("test", loaded, Run(jobs=jobs), given) as job:
        write_test_result(job, run_test(job))
    return result_in_memory(job.place, data=job.data.raw)


def classify(
    shapes: ShapesLike | None,
    config: ConfigLike | None = None,
    new: ShapesLike | None = None,
    *,
    by: str | None = None,
    covariates: CovariatesLike | None = None,
    new_covariates: CovariatesLike | None = None,
    effects: str | Sequence[str] | None = None,
    align: str | None = None,
    subject: str | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Classification:
    """Learn the groups of one column, and assign new shapes to them, as `slddmm classify` does.

    Parameters
    ----------
    shapes : array, Landmarks, path or list of paths
        The shapes: an array `(n, N, d)` with NaN where a landmark is missing, what `read_landmarks` returns, or files,
        folders or globs. None leaves the config's own `data.path`.
    config : path or mapping, optional
        A YAML file, or a mapping of its keys. Without one, the call uses the recipe that `slddmm init` would write.
        `{}` gives every key its default, which is the paper's model on shapes that are not aligned.
    new : array, Landmarks, path or list of paths, optional
        The shapes to assign. Those of `shapes` whose group is empty are assigned too.
    by : str, optional
        The column of groups. The default is the config's `classify.by`.
    covariates : path, data frame or mapping, optional
        A table with a row for each shape. It is joined by the shapes' names if it has them, and else in their order.
    new_covariates : path, data frame or mapping, optional
        A table with a row for each new shape, so that the other effects can be allowed for.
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
    Classification
        The fields of `slddmm classify --json`: the `accuracy` on left-out subjects, their `confusion` matrix, and a
        row for each `new` shape with its probability of each group. `export(path)` writes the rows.

    Examples
    --------
    >>> groups = api.classify(shapes, new=shapes[:2], by="sex", covariates=table)
    >>> [row["predicted"] for row in groups.new]
    ['f', 'm']
    """
    overrides = keyword_overrides(by=by, effects=effects, align=align, subject=subject, seed=seed)
    if paths_of(new_covariates):
        overrides += key_override("classify.covariates.path", new_covariates, "new_covariates")
        new_covariates = None
    loaded, given = configure_study(shapes, config, covariates, overrides)
    with open_job("classify", loaded, Run(jobs=jobs), given) as job:
        return run_classify(job, paths_of(new) or in_memory(new), new_covariates)
