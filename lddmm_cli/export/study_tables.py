"""Build what a study exports besides shapes and scores: components, means, effects and the tables of `slddmm test`.

A table is a list of cells for each title. Displacements, such as loadings and effects, are exported as if they were
shapes, so that any landmark format can hold them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.lookup import resolve_column_title
from ..io.results.file import ResultFile
from ..stats.anova import Anova, Row
from ..stats.descriptive import Allometry, PrincipalComponents, mean_shape, scale_to_unit_size
from ..stats.design import list_levels
from ..stats.symmetry import Asymmetry

Columns = dict[str, list[Any]]  # A table: the cells of each column, by its title

_NO_COMPARED_GROUPS = "had no factor whose groups were compared"


def eigenvalue_table(data: Landmarks) -> Columns:
    """Return a table of the shapes' principal components: each one's variance, share and cumulative share."""
    principal = PrincipalComponents.of(data.shapes)
    return {
        "component": _component_names(len(principal.variance_shares)),
        "variance": principal.variances.tolist(),
        "share": principal.variance_shares.tolist(),
        "cumulative": principal.variance_shares.cumsum().tolist(),
    }


def component_score_table(data: Landmarks) -> Columns:
    """Return a table of each shape's scores on all the principal components. A shape without landmarks has NaN."""
    scores = PrincipalComponents.of(data.shapes).scores
    scores[data.empty_shape_mask] = np.nan
    return {"shape": data.names, **component_columns(scores)}


def component_columns(scores: Array) -> Columns:
    """Return scores `(shapes, components)` as columns with the titles PC1, PC2 and so on."""
    titles = _component_names(scores.shape[1])
    return dict(zip(titles, scores.T.tolist(), strict=True))


def _component_names(count: int) -> list[str]:
    """Return the names "PC1", "PC2" and so on, for `count` principal components."""
    return [f"PC{number}" for number in range(1, count + 1)]


def _with_other_shapes(data: Landmarks, shapes: ArrayLike, names: Sequence[str]) -> Landmarks:
    """Return other `shapes` and their `names`, with the labels and the frame of `data`, but no covariates."""
    return replace(data, shapes=np.array(shapes), names=list(names), covariates={})


def loadings_as_shapes(data: Landmarks) -> Landmarks:
    """Return the shapes' principal axes, each a displacement of unit length, as shapes named PC1, PC2 and so on."""
    axes = PrincipalComponents.of(data.shapes).axes
    return _with_other_shapes(data, axes, _component_names(len(axes)))


def group_means(data: Landmarks, by: str | None) -> Landmarks:
    """Return the mean shape of each group in the covariate `by`, named after its group. Refuse a missing `by`."""
    if not by:
        raise InputError("--what group-means needs --by, the column of groups")
    title = resolve_column_title(by, data.covariates, "--by")
    cells = np.array(data.covariates[title])
    groups = list_levels(cells.tolist())
    means = [mean_shape(data.shapes[cells == group]) for group in groups]
    return _with_other_shapes(data, means, groups)


def effects_as_shapes(result: ResultFile) -> Landmarks:
    """Return the landmarks' displacement for one unit of each column of the design, as shapes named by the columns."""
    fitted_effects = result.require_section(
        result.effects, "--what effects", "test, fit-linear or fit-em, with --effects"
    )
    labels = [column.label for column in fitted_effects.design.columns]
    return _with_other_shapes(result.template, fitted_effects.coefficients, labels)


def size_corrected_shapes(data: Landmarks) -> Landmarks:
    """Return the shapes without their allometry: y - (log size - mean log size) * slope, for each shape y."""
    allometry = Allometry.of(data.shapes, data.covariates)
    centred_log_sizes = allometry.log_sizes - np.nanmean(allometry.log_sizes)
    size_effects = np.multiply.outer(centred_log_sizes, allometry.slope)
    return replace(data, shapes=data.shapes - size_effects)


def unit_size_shapes(data: Landmarks) -> Landmarks:
    """Return the shapes, each scaled to a centroid size of 1."""
    return replace(data, shapes=scale_to_unit_size(data.shapes))


def asymmetries_as_shapes(result: ResultFile) -> Landmarks:
    """Return each specimen's departure from symmetry, as a shape with the specimen's name."""
    asymmetries = _require_asymmetry(result)
    return result.as_landmarks(asymmetries.differences, asymmetries.names)


def asymmetry_size_table(result: ResultFile) -> Columns:
    """Return a table of the size of each specimen's whole asymmetry, and of its fluctuating part.

    A size is a root mean square distance, over the landmarks that show the asymmetry.
    """
    asymmetries = _require_asymmetry(result)
    return {
        "shape": asymmetries.names,
        "asymmetry": _rms_lengths(asymmetries.differences).tolist(),
        "fluctuating": _rms_lengths(asymmetries.fluctuating_part).tolist(),
    }


def _rms_lengths(moves: Array) -> Array:
    """Return `(n,)`: the root mean square length of each of the `moves` `(n, N, d)`, passing over NaN."""
    squared_lengths = np.ma.masked_invalid(np.sum(moves**2, axis=2))
    return np.sqrt(squared_lengths.mean(1).filled(np.nan))


def _require_asymmetry(result: ResultFile) -> Asymmetry:
    """Return a result's analysis of asymmetry, or refuse a result that has none."""
    if not result.asymmetry:
        raise InputError(f"{result.name} has no asymmetry. That takes data.pairs, or data.side with data.subject")
    return result.asymmetry


def symmetry_table(tests: Anova) -> Columns:
    """Return the table of the ANOVA of symmetry, or refuse a test that has none."""
    return _rows_to_columns(tests.symmetry, why_empty="had no symmetry table, which takes data.pairs or data.side")


def anova_table(tests: Anova) -> Columns:
    """Return the ANOVA table: its terms, residual, error strata and total. Refuse a test that had no terms."""
    rows = []
    if tests.terms:
        rows = [*tests.terms, tests.residual, *tests.strata, tests.total]
    return _rows_to_columns(rows, why_empty="had no effects")


def pairwise_table(tests: Anova) -> Columns:
    """Return a table with a row for each two groups of each factor, which compares their means and their disparity."""
    rows = []
    for term, mean_comparisons in tests.pairwise.items():
        disparity_comparisons = tests.disparity[term]["pairs"]
        for of_means, of_disparity in zip(mean_comparisons, disparity_comparisons, strict=True):
            row = {"term": term, **of_means}
            row["where"] = " | ".join(of_means["where"])
            row["disparity_difference"] = of_disparity["difference"]
            row["disparity_p"] = of_disparity["p"]
            rows.append(row)
    return _rows_to_columns(rows, why_empty=_NO_COMPARED_GROUPS)


def disparity_table(tests: Anova) -> Columns:
    """Return a table of the variance of each group of each factor, with the factor's p value for a difference."""
    rows = []
    for term, comparison in tests.disparity.items():
        for group, variance in comparison["variances"].items():
            rows.append({"term": term, "group": group, "variance": variance, "p": comparison["p"]})
    return _rows_to_columns(rows, why_empty=_NO_COMPARED_GROUPS)


def _rows_to_columns(rows: Sequence[Row], *, why_empty: str) -> Columns:
    """Return a column for each key of the first row, with NaN where a later row lacks it.

    Having no rows is refused, with a message that `why_empty` ends.
    """
    if not rows:
        raise InputError(f"the test {why_empty}")
    table = {}
    for title in rows[0]:
        table[title] = [row.get(title, np.nan) for row in rows]
    return table


# The function that builds each part that is derived from shapes alone
SHAPE_PART_BUILDERS: dict[str, Callable[[Landmarks], Columns | Landmarks]] = {
    "eigenvalues": eigenvalue_table,
    "components": component_score_table,
    "loadings": loadings_as_shapes,
    "size-corrected": size_corrected_shapes,
    "unit-size": unit_size_shapes,
}

# The function that builds each table of `slddmm test`
TEST_TABLE_BUILDERS = {
    "anova": anova_table,
    "pairwise": pairwise_table,
    "disparity": disparity_table,
    "symmetry": symmetry_table,
}
