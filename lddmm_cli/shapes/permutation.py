"""Permutation tests of one term in a regression, by shuffling the residuals of the model without it.

A residual is its subject's mean plus a departure from that. The means are shuffled among the subjects, and the
departures stay with their own. Where each subject has one shape, this is the test of Freedman and Lane (1983).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.model import Array
from ..core.parallel import SERIAL, Pool, Purpose, chunks, stream
from .design import Design, codes
from .regression import group_means, span, summing, with_intercept

SIGNIFICANCE = 0.05  # At which summaries and figures name a landmark
_CHUNK_NUMBERS = 2**17  # In some shuffles of the residuals: few enough to stay in cache
_TIE = 1e-9  # A shuffle that only rounding tells from the data counts against them.


@dataclass(frozen=True)
class Hypothesis:
    """The null hypothesis is that a term adds nothing to some others. Both are held as orthonormal columns."""

    others: Array  # (n, k), with the intercept
    term: Array  # (n, df)
    subjects: np.ndarray
    # Whether the term has a variable of the subject's, such as the sex in sex:age. A subject's departures may then
    # have a course of their own, so they change sign together, and are not shuffled.
    between_subjects: bool

    @classmethod
    def of(cls, design: Design, term: int, given: list[int], x: Array, subjects: np.ndarray) -> "Hypothesis":
        """Test a `term` after those `given`. x and the `subjects` are of the design's own sample."""
        others, own = span(with_intercept(x[:, np.isin(design.owners, given)])), x[:, design.owners == term]
        pairs = (zip(subjects, design.covariates[v.column], strict=True) for v in design.factors(term))
        between_subjects = any(codes(list(pair)).max() == subjects.max() for pair in pairs)
        return cls(others, span(own - others @ (others.T @ own)), subjects, between_subjects)

    @property
    def df(self) -> int:
        return self.term.shape[1]

    def residuals(self, y: Array) -> Array:
        """Return the residuals of y `(n, ...)` under the reduced model."""
        return y - np.tensordot(self.others, np.tensordot(self.others.T, y, 1), 1)

    def sum_of_squares(self, y: Array) -> float:
        return float(np.sum(np.tensordot(self.term.T, y, 1) ** 2))

    def ratios(self, y: Array) -> Array:
        """`(trials, parts)`, for y `(n, trials, parts, columns)`: the term's sum of squares over that of chance.

        Chance is what varies between subjects, and within them, in the shares in which the term does.
        """
        basis, add = np.hstack([self.others, self.term]), summing(self.subjects)
        count, root = add.shape[0], np.sqrt(np.bincount(self.subjects))[:, None]
        rows, between = y.reshape(len(y), -1), (add @ basis) / root
        fitted, df, spent = basis.T @ rows, self.df, np.sum(between**2)
        share = np.sum(between[:, -df:] ** 2) / df

        def squares(values: Array) -> Array:
            return np.einsum("ij,ij->j", values, values).reshape(y.shape[1:]).sum(-1)

        chance = left = squares(rows) - squares(fitted)
        if count < len(y):
            apart = squares((add @ rows) / root - between @ fitted)
            within = (left - apart) / max(len(y) - count - basis.shape[1] + spent, 1)
            chance = share * apart / max(count - spent, 1) + (1 - share) * within
        return squares(fitted[-df:]) / np.maximum(chance, 1e-300)

    def shuffled(self, residuals: Array, trials: int, rng: np.random.Generator) -> Array:
        """`(n, trials, ...)`."""
        means, subjects = group_means(residuals, self.subjects), self.subjects
        counts = np.bincount(subjects)
        moved = means[_orders(counts, trials, rng)]
        if np.ptp(counts):
            # The mean of more shapes varies less, so only like ones change places. Signs make up for the orders lost.
            moved = _signed(moved, np.arange(len(means)), rng)
        if len(means) == len(subjects):
            return moved[subjects]
        departures = residuals - means[subjects]
        if self.between_subjects:
            return moved[subjects] + _signed(np.repeat(departures[:, None], trials, axis=1), subjects, rng)
        return moved[subjects] + departures[_orders(subjects, trials, rng)]


def _orders(blocks: np.ndarray, trials: int, rng: np.random.Generator) -> np.ndarray:
    """`(rows, trials)`: random permutations that keep each row within its block."""
    return (blocks[:, None] + rng.random((len(blocks), trials))).argsort(0)[blocks.argsort().argsort()]


def _signed(values: Array, blocks: np.ndarray, rng: np.random.Generator) -> Array:
    """Values `(rows, trials, ...)`, with a random sign for each block in each trial."""
    signs = rng.choice([-1.0, 1.0], (blocks.max() + 1, values.shape[1]))
    return np.einsum("it,it...->it...", signs[blocks], values)


@dataclass(frozen=True)
class PermutationTest:
    """A test by `count` permutations, whose numbers do not depend on the pool."""

    count: int
    seed: int = 0
    pool: Pool = SERIAL

    def p(self, hypothesis: Hypothesis, y: Array) -> float:
        """Test the term's sum of squares in y `(n, columns)`."""
        residuals = hypothesis.residuals(y)
        if residuals.shape[1] > len(y):  # Fewer columns keep every distance.
            residuals = np.linalg.qr(residuals.T).R.T
        return float(self._adjusted(hypothesis, residuals[:, None])[0])

    def landmark_p(self, hypothesis: Hypothesis, shapes: Array) -> Array:
        """`(N,)`, with the chance of any false find controlled. Each landmark is judged against its own scatter."""
        own = hypothesis.residuals(shapes).swapaxes(0, 1)
        vectors, lengths, _ = np.linalg.svd(own, full_matrices=False)
        varying = lengths > _TIE * max(lengths.max(), 1e-3 * np.abs(shapes).max())
        return self._adjusted(hypothesis, (vectors * varying[:, None]).swapaxes(0, 1))

    def _adjusted(self, hypothesis: Hypothesis, residuals: Array) -> Array:
        """Find the p of each part of residuals `(n, parts, columns)`, by Westfall and Young's step-down maximum."""
        observed = hypothesis.ratios(residuals[:, None])[0]
        order = np.argsort(observed)
        work = partial(_exceeding, hypothesis, residuals[:, order], observed[order], self.seed)
        pieces = chunks(self.count, max(_CHUNK_NUMBERS // residuals.size, 1))
        p = (1 + np.sum(list(self.pool.map(work, pieces, "permuting")), axis=0)) / (1 + self.count)
        return np.maximum.accumulate(p[::-1])[::-1][order.argsort()]


def _exceeding(hypothesis: Hypothesis, residuals: Array, observed: Array, seed: int, trials: range) -> np.ndarray:
    """How often each part's observed ratio is reached, by it or by a part with a lower one."""
    shuffled = hypothesis.shuffled(residuals, len(trials), stream(seed, Purpose.PERMUTE, trials.start))
    return np.sum(np.maximum.accumulate(hypothesis.ratios(shuffled), axis=1) >= (1 - _TIE) * observed, axis=0)


def landmark_p_values(
    design: Design, x: Array, subjects: np.ndarray, shapes: Array, permutations: PermutationTest
) -> Array:
    """`(terms, N)`: `landmark_p` for each term, after all the others that do not contain it."""
    terms = range(len(design.terms))
    given = ([other for other in terms if not design.contains(other, term)] for term in terms)
    tests = (Hypothesis.of(design, term, others, x, subjects) for term, others in enumerate(given))
    return np.array([permutations.landmark_p(hypothesis, shapes) for hypothesis in tests])
