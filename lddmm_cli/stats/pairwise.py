"""Compare the groups of a factor two by two: in their mean shapes, and in how much they vary.

See "Tests" in docs/methods/inference.md.
"""

from itertools import combinations

import numpy as np

from ..core.arrays import Array, Indices
from .anova import Row
from .hypotheses import Hypotheses, Hypothesis
from .permutation import SIGNIFICANCE_LEVEL, PermutationTest, step_down_p_values
from .regression import basis_beyond, column_space_basis, group_means, with_intercept

# The least that 1 - leverage may be, for a unit that is fitted exactly. A guard against dividing by zero, not tuned.
_MIN_RESIDUAL_SHARE = 1e-9

_Pair = tuple[int, int]  # The indices of two groups


class PairwiseTests:
    """Compare each two groups of a term that is one factor, allowing for the terms that do not contain it."""

    hypotheses: Hypotheses
    permutations: PermutationTest
    levels: list[str]  # The groups' names
    reduced_columns: Array  # (shapes, k): the columns of the terms that are allowed for
    units: Indices  # (shapes,): each shape's independent unit
    indicators: Array  # (shapes, groups): 1 where the shape is in the group, and else 0
    pairs: list[_Pair]

    def __init__(self, hypotheses: Hypotheses, term: int, permutations: PermutationTest) -> None:
        """Prepare the comparisons for the factor that has the index `term` in the design of the `hypotheses`."""
        (factor,) = hypotheses.design.variables_of(term)
        cells = hypotheses.design.covariates[factor.covariate]

        self.hypotheses = hypotheses
        self.permutations = permutations
        self.levels = factor.levels or []
        self.reduced_columns = hypotheses.reduced_columns(term)
        self.units = hypotheses.units_of(term)
        self.indicators = np.equal.outer(cells, self.levels).astype(float)
        self.pairs = list(combinations(range(len(self.levels)), 2))

    def compare_means(self, y: Array, shapes: Array, labels: list[str]) -> list[Row]:
        """Return a row for each pair of groups, which says how far apart their mean shapes are, and where.

        Parameters
        ----------
        y
            The coordinates `(shapes, columns)` in which the means are compared.
        shapes
            The same shapes as landmarks `(shapes, N, d)`, in which a difference is located.
        labels
            The names of the N landmarks.

        Returns
        -------
        Rows with the keys first and second (the groups), p (robust, and adjusted for the number of pairs), distance
        (between the least-squares means) and where (the names of the landmarks that differ significantly).
        """
        hypotheses = [self._equal_means_hypothesis(self.reduced_columns, pair) for pair in self.pairs]
        ratios = [
            self.permutations.robust_ratios(hypothesis, hypothesis.residuals(y))[:, 0] for hypothesis in hypotheses
        ]
        rows = self._rows_with_adjusted_p(ratios)

        for row, hypothesis, pair in zip(rows, hypotheses, self.pairs, strict=True):
            row["distance"] = self._distance_between_means(y, pair)
            row["where"] = []
            # Among many pairs, some landmark would differ by chance. So only a significant or a lone pair gets any.
            if row["p"] <= SIGNIFICANCE_LEVEL or len(rows) == 1:
                p_by_landmark = self.permutations.p_value_by_landmark(hypothesis, shapes)
                row["where"] = [labels[landmark] for landmark in np.flatnonzero(p_by_landmark <= SIGNIFICANCE_LEVEL)]
        return rows

    def compare_disparity(self, y: Array) -> Row:
        """Return how much each group varies in the coordinates y `(shapes, columns)`, and test for differences.

        A group's Procrustes variance is the mean squared distance of its shapes from the fit of all the terms that are
        not nested. The tests are on those squares, corrected for leverage, as Levene's is.

        The result has the keys variances (by group), p (for all being equal) and pairs. Each of the pairs is a row of
        first, second, p (adjusted for the number of pairs) and difference (the second's variance less the first's).
        """
        design = self.hypotheses.design
        fixed_terms = [term for term in range(len(design.terms)) if term not in design.nested_terms]
        basis = column_space_basis(with_intercept(self.hypotheses.columns_of(fixed_terms)))
        squares = np.sum((y - basis @ (basis.T @ y)) ** 2, axis=1)
        variances = group_means(squares, self.indicators.argmax(1))

        # The mean of a small group lies nearer to its own shapes, which would make it seem to vary less.
        leverages = np.sum(group_means(basis, self.units) ** 2, axis=1) * np.bincount(self.units)
        residual_shares = np.maximum(1 - leverages[self.units], _MIN_RESIDUAL_SHARE)
        corrected_squares = (squares / residual_shares)[:, None]

        no_columns = np.zeros((len(y), 0))
        hypotheses = [self._equal_means_hypothesis(no_columns, pair) for pair in self.pairs]
        ratios = [self.permutations.classical_ratios(hypothesis, corrected_squares) for hypothesis in hypotheses]
        rows = self._rows_with_adjusted_p(ratios)
        for row, (first, second) in zip(rows, self.pairs, strict=True):
            row["difference"] = float(variances[second] - variances[first])

        all_equal = Hypothesis.of(no_columns, self.indicators[:, 1:], self.units)
        return {
            "variances": dict(zip(self.levels, variances.tolist(), strict=True)),
            "p": self.permutations.p_value(all_equal, corrected_squares),
            "pairs": rows,
        }

    def _pooled_columns(self, covariate_columns: Array, pair: _Pair) -> Array:
        """Return the columns of a model in which a pair of groups have one mean, which is the intercept."""
        other_groups = np.delete(self.indicators, pair, axis=1)
        return np.hstack([covariate_columns, other_groups])

    def _equal_means_hypothesis(self, covariate_columns: Array, pair: _Pair) -> Hypothesis:
        first, _ = pair
        return Hypothesis.of(self._pooled_columns(covariate_columns, pair), self.indicators[:, [first]], self.units)

    def _distance_between_means(self, y: Array, pair: _Pair) -> float:
        """Return the distance between two groups' least-squares means of y `(shapes, columns)`.

        That is the length of the coefficient of the first group's indicator z, when z is added to the pooled model:
        |c^T y| / |c^T z|, where c is the unit vector along what z adds.
        """
        first, _ = pair
        indicator = self.indicators[:, [first]]
        pooled_basis = column_space_basis(with_intercept(self._pooled_columns(self.reduced_columns, pair)))
        contrast = basis_beyond(pooled_basis, indicator)
        return float(np.linalg.norm(contrast.T @ y) / np.linalg.norm(contrast.T @ indicator))

    def _rows_with_adjusted_p(self, ratios_by_pair: list[Array]) -> list[Row]:
        """Return a row of first, second and p for each pair, from its ratios `(1 + trials,)` with the data's first."""
        ratios = np.column_stack(ratios_by_pair)
        adjusted_p = step_down_p_values(ratios[0], [ratios[1:]])

        rows = []
        for (first, second), p in zip(self.pairs, adjusted_p.tolist(), strict=True):
            rows.append({"first": self.levels[first], "second": self.levels[second], "p": p})
        return rows
