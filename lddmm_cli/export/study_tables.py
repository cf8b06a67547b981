"""Build what a study exports besides shapes and scores: components, means, effects and the tables of `test`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.lookup import column_named
from ..io.results.file import ResultFile
from ..stats.anova import Anova, Row
from ..stats.descriptive import Allometry, PrincipalComponents, at_unit_size, mean_shape
from ..stats.design import levels_of
from ..stats.symmetry import Asymmetry

Columns = dict[str, list[Any]]


def eigenvalues(data: Landmarks) -> Columns:
    found = PrincipalComponents.of(data.shapes)
    columns = {"variance": found.variances, "share": found.shares, "cumulative": found.shares.cumsum()}
    return {"component": _components(len(found.shares)), **{key: x.tolist() for key, x in columns.items()}}


def components(data: Landmarks) -> Columns:
    scores = PrincipalComponents.of(data.shapes).scores
    scores[data.empty] = np.nan
    return {"shape": data.names, **dict(zip(_components(scores.shape[1]), scores.T.tolist(), strict=True))}


def _components(count: int) -> list[str]:
    return [f"PC{i + 1}" for i in range(count)]


def _like(data: Landmarks, shapes: Any, names: Sequence[str]) -> Landmarks:
    return replace(data, shapes=np.array(shapes), names=list(names), covariates={})


def loadings(data: Landmarks) -> Landmarks:
    axes = PrincipalComponents.of(data.shapes).axes
    return _like(data, axes, _components(len(axes)))


def group_means(data: Landmarks, by: str | None) -> Landmarks:
    if not by:
        raise InputError("--what group-means needs --by, the column of groups")
    cells = np.array(data.covariates[column_named(by, data.covariates, "--by")])
    groups = levels_of(cells.tolist())
    return _like(data, [mean_shape(data.shapes[cells == x]) for x in groups], groups)


def effects(result: ResultFile) -> Landmarks:
    found = result.need(result.effects, "--what effects", "test, fit-linear or fit-em, with --effects")
    return _like(result.template, found.moves, [column.label for column in found.design.columns])


def size_corrected(data: Landmarks) -> Landmarks:
    found = Allometry.of(data.shapes, data.covariates)
    return replace(
        data, shapes=data.shapes - np.multiply.outer(found.log_sizes - np.nanmean(found.log_sizes), found.slope)
    )


def unit_size(data: Landmarks) -> Landmarks:
    return replace(data, shapes=at_unit_size(data.shapes))


def _columns(rows: Sequence[Row], why_none: str = "had no factor whose groups were compared") -> Columns:
    if not rows:
        raise InputError(f"the test {why_none}")
    return {key: [row.get(key, np.nan) for row in rows] for key in rows[0]}


def asymmetry(result: ResultFile) -> Landmarks:
    found = _asymmetry(result)
    return result.named(found.differences, found.names)


def asymmetry_sizes(result: ResultFile) -> Columns:
    """Measure each specimen's asymmetry, as a root mean square over the landmarks that show it."""
    found = _asymmetry(result)
    parts = {"asymmetry": found.differences, "fluctuating": found.fluctuating}
    squares = {title: np.ma.masked_invalid(np.sum(x**2, axis=2)).mean(1) for title, x in parts.items()}
    return {"shape": found.names, **{title: np.sqrt(x.filled(np.nan)).tolist() for title, x in squares.items()}}


def _asymmetry(result: ResultFile) -> Asymmetry:
    if not result.asymmetry:
        raise InputError(f"{result.name} has no asymmetry. That takes data.pairs, or data.side with data.subject")
    return result.asymmetry


def symmetry(found: Anova) -> Columns:
    return _columns(found.symmetry, "had no symmetry table, which takes data.pairs or data.side")


def anova(found: Anova) -> Columns:
    return _columns(found.terms and [*found.terms, found.residual, *found.strata, found.total], "had no effects")


def pairwise(found: Anova) -> Columns:
    rows = []
    for term, pairs in found.pairwise.items():
        for means, spreads in zip(pairs, found.disparity[term]["pairs"], strict=True):
            disparity = {"disparity_difference": spreads["difference"], "disparity_p": spreads["p"]}
            rows.append({"term": term, **means, "where": " | ".join(means["where"]), **disparity})
    return _columns(rows)


def disparity(found: Anova) -> Columns:
    rows = [
        {"term": term, "group": group, "variance": variance, "p": x["p"]}
        for term, x in found.disparity.items()
        for group, variance in x["variances"].items()
    ]
    return _columns(rows)


OF_SHAPES: dict[str, Callable[[Landmarks], Columns | Landmarks]] = {
    "eigenvalues": eigenvalues,
    "components": components,
    "loadings": loadings,
    "size-corrected": size_corrected,
    "unit-size": unit_size,
}
OF_TESTS = {"anova": anova, "pairwise": pairwise, "disparity": disparity, "symmetry": symmetry}
