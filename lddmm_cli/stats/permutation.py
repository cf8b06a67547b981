"""Implement resampling tests of one term in a regression, on the residuals of the model without it.

The classical test permutes them (Freedman and Lane, 1983), and so takes all the units to vary alike. The robust one
is a restricted wild bootstrap: it changes the sign of each unit's residuals, and divides by a sandwich variance.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..core.parallel import SERIAL, Pool, Purpose, chunks, stream
from .hypotheses import Hypotheses, Hypothesis
from .regression import narrowed, summing

SIGNIFICANCE = 0.05  # At which summaries and figures name a landmark
FEWEST_UNITS = 10  # Effective ones. With fewer, there are too few patterns of signs for a small p.
_CHUNK_NUMBERS = 2**19  # In some trials' copies of the design
_TIE = 1e-9  # A trial that only rounding tells from the data counts against them.


def sandwich(hypothesis: Hypothesis) -> sparse.csr_array:
    """Return the matrix whose quadratic form in the residuals estimates the term's expected sum of squares.

    It is the trace of a cluster-robust variance. Each unit is corrected for its leverage, as in HC2.
    """
    term = hypothesis.term
    units = hypothesis.units
    add = summing(hypothesis.units)
    first, second = (add.T @ add).nonzero()
    products = sparse.csr_array((np.vecdot(term[first], term[second]), (first, second)))
    basis = np.hstack([hypothesis.others, term])
    whole = add @ products.diagonal()
    lost = add @ np.vecdot(basis, products @ basis)
    factors = np.divide(whole, whole - lost, out=np.zeros(len(whole)), where=whole - lost > _TIE * whole.max())
    return sparse.csr_array(sparse.diags_array(factors[units]) @ products)


class FRatio:
    """Divide a term's sum of squares by a quadratic form in the residuals, for each part of `(rows, parts, columns)`.

    A trial rearranges the design in the place of the shapes, which makes all the trials one matrix product.
    """

    def __init__(self, hypothesis: Hypothesis, residuals: Array, robust: bool, later: Array | None = None) -> None:
        """The classical ratio's residuals are those after the term, and after any `later` orthonormal columns."""
        self.hypothesis = hypothesis
        self.residuals = residuals
        basis = np.hstack([hypothesis.others, *([] if later is None else [later]), hypothesis.term])
        each = hypothesis.df / max(len(basis) - basis.shape[1], 1)
        form = sandwich(hypothesis) if robust else sparse.csr_array(each * sparse.eye_array(len(basis)))
        self.design = np.hstack([basis, form @ basis])
        self.gram = basis.T @ (form @ basis)
        self.weights = form.diagonal()
        self.squares = np.vecdot(residuals, residuals)
        self.total = np.vecdot(residuals, (form @ residuals.reshape(len(basis), -1)).reshape(residuals.shape)).sum(0)

    def observed(self) -> Array:
        return self._of(self.design[None], self.total)

    def flipped(self, trials: int, rng: np.random.Generator) -> Array:
        signs = rng.choice([-1.0, 1.0], (trials, self.hypothesis.units.max() + 1))[:, self.hypothesis.units]
        return self._of(signs[..., None] * self.design, self.total)

    def permuted(self, trials: int, rng: np.random.Generator) -> Array:
        orders = rng.random((trials, len(self.design))).argsort()
        return self._of(self.design[orders], self.weights[orders] @ self.squares)

    def _of(self, designs: Array, total: Array) -> Array:
        """Return the ratios `(trials, parts)` under each trial's design."""
        (trials, rows, width) = designs.shape
        parts = self.residuals.shape[1:]
        products = designs.mT.reshape(-1, rows) @ self.residuals.reshape(rows, -1)
        fitted, weighed = np.split(products.reshape(trials, width, -1), 2, axis=1)
        own = fitted[:, -self.hypothesis.df :]
        pairs = (own, own), (fitted, 2 * weighed - self.gram @ fitted)
        squares, explained = (np.einsum("tkc,tkc->tc", *pair).reshape(trials, *parts).sum(-1) for pair in pairs)
        return squares / np.maximum(total - explained, 1e-14 * total + 1e-300)


@dataclass(frozen=True)
class PermutationTest:
    """Run a test by `count` random trials, whose numbers do not depend on the pool."""

    count: int
    seed: int = 0
    pool: Pool = SERIAL

    def _trials(self, ratio: FRatio, flips: bool) -> Iterator[Array]:
        numbers = ratio.design.shape[1] * max(len(ratio.design), ratio.residuals[0].size)
        pieces = chunks(self.count, max(_CHUNK_NUMBERS // numbers, 1))
        return self.pool.map(partial(_trial, ratio, flips, self.seed), pieces, "permuting")

    def _ratios(self, ratio: FRatio, flips: bool) -> Array:
        """Return `(1 + count, parts)`: the data's, and then the trials'."""
        return np.vstack([ratio.observed(), *self._trials(ratio, flips)])

    def robust(self, hypothesis: Hypothesis, *residuals: Array) -> Array:
        """Return the robust ratios `(1 + count, metrics)`, given the residuals `(rows, columns)` in each metric."""
        return self._ratios(FRatio(hypothesis, _stacked(residuals), True), _can_flip(hypothesis))

    def classical(self, hypothesis: Hypothesis, y: Array, later: Array | None = None) -> Array:
        """Return the ratios `(1 + count,)` of y `(shapes, columns)`: robust ones, if rows cannot change places."""
        if not hypothesis.exchangeable:
            return self.robust(hypothesis, hypothesis.residuals(y))[:, 0]
        return self._ratios(FRatio(hypothesis, _stacked([hypothesis.residuals(y)]), False, later), False)[:, 0]

    def p(self, hypothesis: Hypothesis, y: Array) -> float:
        return float(p_values(self.classical(hypothesis, y))[0])

    def unequal_spread(self, hypothesis: Hypothesis, y: Array) -> tuple[float, float]:
        """Return the robust variance over the classical one, and the p value of so large a ratio."""
        residuals = _stacked([hypothesis.residuals(y)])
        classical, robust = (self._ratios(FRatio(hypothesis, residuals, x), False)[:, 0] for x in (False, True))
        ratios = classical / np.maximum(robust, 1e-300)
        return float(ratios[0]), float(p_values(ratios)[0])

    def landmark_p(self, hypothesis: Hypothesis, shapes: Array) -> Array:
        """Return `(N,)`, with the chance of any false find controlled.

        Each landmark is judged against its own scatter.
        """
        vectors, lengths, _ = np.linalg.svd(hypothesis.residuals(shapes).swapaxes(0, 1), full_matrices=False)
        varying = lengths > _TIE * max(lengths.max(), 1e-3 * np.abs(shapes).max())
        ratio = FRatio(hypothesis, np.ascontiguousarray((vectors * varying[:, None]).swapaxes(0, 1)), True)
        return step_down(ratio.observed()[0], self._trials(ratio, _can_flip(hypothesis)))


def _can_flip(hypothesis: Hypothesis) -> bool:
    """A term that rests on a few independent rows is permuted, which is less robust but can find it."""
    return hypothesis.clustered or hypothesis.effective_units >= FEWEST_UNITS


def _trial(ratio: FRatio, flips: bool, seed: int, trials: range) -> Array:
    return (ratio.flipped if flips else ratio.permuted)(len(trials), stream(seed, Purpose.PERMUTE, trials.start))


def _stacked(residuals: Iterable[Array]) -> Array:
    """Stack each metric's residuals as `(rows, metrics, columns)`, padded with zeros."""
    parts = list(map(narrowed, residuals))
    width = max(x.shape[1] for x in parts)
    return np.stack([np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in parts], axis=1)


def p_values(ratios: Array) -> Array:
    """Return, for each of the ratios `(1 + count,)`, the share of them that are at least as large."""
    return (len(ratios) - np.searchsorted(np.sort(ratios), ratios - _TIE * np.abs(ratios))) / len(ratios)


def combined_p(ratios: Array) -> float:
    """Judge the least p of the metrics by the same trials `(1 + count, metrics)`, which is Tippett's combination."""
    return float(p_values(-np.min([p_values(x) for x in ratios.T], axis=0))[0])


def step_down(observed: Array, trials: Iterable[Array]) -> Array:
    """Adjust for many ratios by Westfall and Young's step-down maximum. The trials come as `(some, ratios)`."""
    order = np.argsort(observed)
    exceeding = np.ones(len(observed))
    count = 1
    for some in trials:
        exceeding += np.sum(np.maximum.accumulate(some[:, order], axis=1) >= (1 - _TIE) * observed[order], axis=0)
        count += len(some)
    return np.maximum.accumulate(exceeding[::-1])[::-1][order.argsort()] / count


def landmark_p_values(tests: Hypotheses, shapes: Array, permutations: PermutationTest) -> Array:
    """Return the p-values `(terms, N)` of each term at each landmark."""
    return np.array([permutations.landmark_p(tests.of(term), shapes) for term in range(len(tests.design.terms))])
