"""Compare the groups of a factor two by two: in their mean shapes, and in how much they vary."""

from itertools import combinations

import numpy as np

from ..core.arrays import Array
from .anova import Row
from .hypotheses import Hypotheses, Hypothesis
from .permutation import SIGNIFICANCE, PermutationTest, step_down
from .regression import beyond, group_means, span, with_intercept


class PairwiseTests:
    """Compare the groups of a `term` that is one factor, given the terms that do not contain it."""

    def __init__(self, tests: Hypotheses, term: int, permutations: PermutationTest) -> None:
        (variable,) = tests.design.factors(term)
        self.tests = tests
        self.permutations = permutations
        self.levels = variable.levels or []
        self.known = tests.known(term)
        self.units = tests.units(term)
        self.members = np.equal.outer(tests.design.covariates[variable.column], self.levels).astype(float)
        self.pairs = list(combinations(range(len(self.levels)), 2))

    def _merged(self, known: Array, first: int, second: int) -> Array:
        """Return the columns of a model in which two groups have one mean."""
        return np.hstack([known, np.delete(self.members, [first, second], axis=1)])

    def _hypothesis(self, known: Array, first: int, second: int) -> Hypothesis:
        return Hypothesis.of(self._merged(known, first, second), self.members[:, [first]], self.units)

    def _rows(self, ratios: list[Array]) -> list[Row]:
        found = np.column_stack(ratios)
        adjusted = zip(self.pairs, step_down(found[0], [found[1:]]).tolist(), strict=True)
        return [{"first": self.levels[a], "second": self.levels[b], "p": p} for (a, b), p in adjusted]

    def differences(self, y: Array, shapes: Array, labels: list[str]) -> list[Row]:
        """Give each pair the distance between its least-squares means, an adjusted p, and where it differs."""
        tests = [self._hypothesis(self.known, *pair) for pair in self.pairs]
        rows = self._rows([self.permutations.robust(test, test.residuals(y))[:, 0] for test in tests])
        for row, test, pair in zip(rows, tests, self.pairs, strict=True):
            own = self.members[:, [pair[0]]]
            contrast = beyond(span(with_intercept(self._merged(self.known, *pair))), own)
            row["distance"] = float(np.linalg.norm(contrast.T @ y) / np.linalg.norm(contrast.T @ own))
            differs = row["p"] <= SIGNIFICANCE or len(rows) == 1  # Among many pairs, some landmark would by chance.
            p = self.permutations.landmark_p(test, shapes) if differs else np.ones(len(labels))
            row["where"] = [labels[i] for i in np.flatnonzero(p <= SIGNIFICANCE)]
        return rows

    def disparity(self, y: Array) -> Row:
        """Give each group's Procrustes variance about the fixed effects, and test their equality as Levene does."""
        fixed = [i for i in range(len(self.tests.design.terms)) if i not in self.tests.design.nested]
        basis = span(with_intercept(self.tests.columns(fixed)))
        squares = np.sum((y - basis @ (basis.T @ y)) ** 2, axis=1)
        variances = group_means(squares, self.members.argmax(1))
        # The mean of a small group lies nearer to its own shapes, which would make it seem to vary less.
        leverages = np.sum(group_means(basis, self.units) ** 2, axis=1) * np.bincount(self.units)
        unbiased = (squares / np.maximum(1 - leverages[self.units], 1e-9))[:, None]
        none = self.known[:, :0]
        rows = self._rows([self.permutations.classical(self._hypothesis(none, *x), unbiased) for x in self.pairs])
        for row, (first, second) in zip(rows, self.pairs, strict=True):
            row["difference"] = float(variances[second] - variances[first])
        p = self.permutations.p(Hypothesis.of(none, self.members[:, 1:], self.units), unbiased)
        return {"variances": dict(zip(self.levels, variances.tolist(), strict=True)), "p": p, "pairs": rows}
