"""Test one term of a regression by resampling the residuals of the model without it.

The *classical* test permutes those residuals (Freedman and Lane, 1983), and so takes all the units to vary alike. The
*robust* test is a restricted wild bootstrap (Cameron, Gelbach and Miller, 2008): it changes the sign of each unit's
residuals, and divides by a sandwich variance. A *trial* is one random permutation, or one random pattern of signs.

hypotheses.py defines rows, units and the reduced model. See also "Tests" in docs/methods/inference.md.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..core.parallel import SERIAL, Pool, Purpose, random_stream, split_into_chunks
from .hypotheses import Hypotheses, Hypothesis
from .regression import compress_columns, group_sum_matrix

# The p value at which summaries and figures name a landmark. It is the usual convention.
SIGNIFICANCE_LEVEL = 0.05

# With fewer effective units than this, there are too few patterns of signs for a small p. A round number, not tuned.
MIN_UNITS_FOR_SIGN_FLIPS = 10

# A chunk has as many trials as keep its largest array to about so many numbers, or 4 MB. A bound on memory, not
# tuned. Each chunk has its own random stream, so another value gives other trials.
_NUMBERS_PER_CHUNK = 2**19

# A trial that only rounding tells from the data counts against them. This relative difference is taken for rounding.
_TIE_TOLERANCE = 1e-9

# A leverage or a scatter below this share of the largest is taken for zero. Like the last, a round number, not tuned.
_ZERO_TOLERANCE = 1e-9

# However little the shapes vary, their largest scatter counts as this share of their largest coordinate. Otherwise
# the rounding error of identical shapes would pass for variation. A round number, not tuned.
_MIN_RELATIVE_SCATTER = 1e-3


def sandwich_form(hypothesis: Hypothesis) -> sparse.csr_array:
    """Return the sparse matrix Q `(rows, rows)` for which e^T Q e estimates a term's expected sum of squares.

    e holds the residuals after the reduced model and the term, and e^T Q e is the trace of a cluster-robust variance
    of the term's coefficients. Q has a block for each unit g, which is corrected for its leverage as in HC2:

        Q_g = c_g T_g T_g^T,    c_g = tr(T_g T_g^T) / tr(T_g T_g^T (I - B_g B_g^T))

    T_g has the unit's rows of the term's orthonormal basis, and B_g those of the reduced model's and the term's
    together. A unit that is fitted exactly gets c_g = 0.
    """
    term_basis = hypothesis.term_basis
    sum_by_unit = group_sum_matrix(hypothesis.units)

    # T_g T_g^T has an entry for each two rows of one unit.
    first_rows, second_rows = (sum_by_unit.T @ sum_by_unit).nonzero()
    entries = np.vecdot(term_basis[first_rows], term_basis[second_rows])
    blocks = sparse.csr_array((entries, (first_rows, second_rows)))

    basis = np.hstack([hypothesis.reduced_basis, term_basis])
    traces = sum_by_unit @ blocks.diagonal()
    fitted_traces = sum_by_unit @ np.vecdot(basis, blocks @ basis)
    residual_traces = traces - fitted_traces

    has_residual = residual_traces > _ZERO_TOLERANCE * traces.max()
    corrections = np.divide(traces, residual_traces, out=np.zeros(len(traces)), where=has_residual)
    return sparse.csr_array(sparse.diags_array(corrections[hypothesis.units]) @ blocks)


class FRatio:
    """Compute a term's F ratio, for the data and for random trials.

    With r the residuals of the reduced model, T the term's basis, and B the orthonormal basis of all that is fitted,

        F = |T^T r|^2 / e^T Q e,    where e = r - B B^T r.

    The classical Q is the identity times the term's degrees of freedom over the residual's, and the robust Q is that
    of `sandwich_form`. The residuals come in *parts*, such as landmarks or metrics. Each part gets a ratio of its own,
    whose numerator and denominator are sums over its columns.

    A trial rearranges the design in the place of the shapes, which makes all the trials one matrix product.
    """

    design: Array  # (rows, 2 k): B beside Q B. The term's columns are the last of the k in B.
    gram: Array  # (k, k): B^T Q B
    form_diagonal: Array  # (rows,): the diagonal of Q
    row_squares: Array  # (rows, parts): each row's sum of squared residuals
    residual_form: Array  # (parts,): r^T Q r

    def __init__(
        self, hypothesis: Hypothesis, residuals: Array, *, robust: bool, later_basis: Array | None = None
    ) -> None:
        """Prepare the robust or the classical ratios of the reduced model's `residuals` `(rows, parts, columns)`.

        `later_basis` has further orthonormal columns, for the terms after this one. The classical ratio then divides
        by what those leave too.
        """
        self.hypothesis = hypothesis
        self.residuals = residuals

        if later_basis is None:
            basis = np.hstack([hypothesis.reduced_basis, hypothesis.term_basis])
        else:
            basis = np.hstack([hypothesis.reduced_basis, later_basis, hypothesis.term_basis])
        row_count, k = basis.shape

        if robust:
            Q = sandwich_form(hypothesis)
        else:
            df_ratio = hypothesis.df / max(row_count - k, 1)
            Q = sparse.csr_array(df_ratio * sparse.eye_array(row_count))

        weighted_basis = Q @ basis
        self.design = np.hstack([basis, weighted_basis])
        self.gram = basis.T @ weighted_basis
        self.form_diagonal = Q.diagonal()

        weighted_residuals = (Q @ residuals.reshape(row_count, -1)).reshape(residuals.shape)
        self.row_squares = np.vecdot(residuals, residuals)
        self.residual_form = np.vecdot(residuals, weighted_residuals).sum(0)

    def observed_ratios(self) -> Array:
        """Return the ratios `(1, parts)` of the data as they are."""
        return self._ratios(self.design[None], self.residual_form)

    def sign_flip_ratios(self, trials: int, rng: np.random.Generator) -> Array:
        """Return the ratios `(trials, parts)` of trials that give all the residuals of each unit one random sign."""
        units = self.hypothesis.units
        unit_signs = rng.choice([-1.0, 1.0], size=(trials, units.max() + 1))
        row_signs = unit_signs[:, units]
        # Q joins only rows of one unit, so the signs leave r^T Q r as it is.
        return self._ratios(row_signs[..., None] * self.design, self.residual_form)

    def permutation_ratios(self, trials: int, rng: np.random.Generator) -> Array:
        """Return the ratios `(trials, parts)` of trials that permute the rows. Each unit must be a single row."""
        orders = rng.random((trials, len(self.design))).argsort()
        totals = self.form_diagonal[orders] @ self.row_squares
        return self._ratios(self.design[orders], totals)

    def _ratios(self, designs: Array, totals: Array) -> Array:
        """Return the ratios `(trials, parts)`, given each trial's design `(trials, rows, 2 k)` and its r^T Q r.

        The residuals e are never formed. With the coefficients b = B^T r,

            e^T Q e = r^T Q r - b . (2 (Q B)^T r - B^T Q B b).
        """
        trials, row_count, width = designs.shape
        products = designs.mT.reshape(-1, row_count) @ self.residuals.reshape(row_count, -1)
        coefficients, weighted_coefficients = np.split(products.reshape(trials, width, -1), 2, axis=1)

        term_coefficients = coefficients[:, -self.hypothesis.df :]
        term_squares = self._inner_products_by_part(term_coefficients, term_coefficients)
        explained = self._inner_products_by_part(coefficients, 2 * weighted_coefficients - self.gram @ coefficients)

        floor = 1e-14 * totals + 1e-300  # After a perfect fit, rounding may leave zero or less.
        return term_squares / np.maximum(totals - explained, floor)

    def _inner_products_by_part(self, left: Array, right: Array) -> Array:
        """Return the inner products `(trials, parts)` of two arrays `(trials, coefficients, parts * columns)`."""
        by_column = np.einsum("tkc,tkc->tc", left, right)
        return by_column.reshape(len(left), *self.residuals.shape[1:]).sum(-1)


@dataclass(frozen=True)
class PermutationTest:
    """Test hypotheses by random trials, whose numbers depend on the seed and not on the pool of workers."""

    trial_count: int  # The number of trials in each test
    seed: int = 0
    pool: Pool = SERIAL

    def _trial_chunks(self, ratio: FRatio, *, flip_signs: bool) -> Iterator[Array]:
        """Yield the trials' ratios a chunk at a time, as `(trials, parts)`."""
        row_count, width = ratio.design.shape
        numbers_per_trial = width * max(row_count, ratio.residuals[0].size)
        chunk_size = max(_NUMBERS_PER_CHUNK // numbers_per_trial, 1)
        run_chunk = partial(_run_trials, ratio, flip_signs, self.seed)
        return self.pool.map(run_chunk, split_into_chunks(self.trial_count, chunk_size), "permuting")

    def _all_ratios(self, ratio: FRatio, *, flip_signs: bool) -> Array:
        """Return the ratios `(1 + trials, parts)`: the data's, and then the trials'."""
        return np.vstack([ratio.observed_ratios(), *self._trial_chunks(ratio, flip_signs=flip_signs)])

    def robust_ratios(self, hypothesis: Hypothesis, *residuals: Array) -> Array:
        """Return the robust F ratios `(1 + trials, metrics)`: the data's in the first row, and then the trials'.

        Each of the `residuals` `(rows, columns)` holds the reduced model's residuals in one metric. All the metrics
        get the same trials.
        """
        ratio = FRatio(hypothesis, _stack_metrics(residuals), robust=True)
        return self._all_ratios(ratio, flip_signs=_can_flip_signs(hypothesis))

    def classical_ratios(self, hypothesis: Hypothesis, y: Array, later_basis: Array | None = None) -> Array:
        """Return the classical F ratios `(1 + trials,)` of y `(shapes, columns)`: the data's, and then the trials'.

        F divides by what is left after the term, and after any orthonormal `later_basis` of further terms. If the
        hypothesis's rows cannot change places, the robust ratios are returned instead.
        """
        residuals = hypothesis.residuals(y)
        if not hypothesis.is_exchangeable:
            return self.robust_ratios(hypothesis, residuals)[:, 0]

        ratio = FRatio(hypothesis, _stack_metrics([residuals]), robust=False, later_basis=later_basis)
        return self._all_ratios(ratio, flip_signs=False)[:, 0]

    def p_value(self, hypothesis: Hypothesis, y: Array) -> float:
        """Return the p value for y `(shapes, columns)`: of the classical test, or the robust one if it must be."""
        ratios = self.classical_ratios(hypothesis, y)
        return float(p_values(ratios)[0])

    def compare_variances(self, hypothesis: Hypothesis, y: Array) -> tuple[float, float]:
        """Return the robust variance of a term over the classical one, and the p value of so large a quotient.

        A quotient above 1 means that the rows that weigh most in the term vary more than the others, which makes the
        classical F too large by that factor. y is `(shapes, columns)`, and the hypothesis must be exchangeable.
        """
        residuals = _stack_metrics([hypothesis.residuals(y)])
        classical_ratios = self._all_ratios(FRatio(hypothesis, residuals, robust=False), flip_signs=False)[:, 0]
        robust_ratios = self._all_ratios(FRatio(hypothesis, residuals, robust=True), flip_signs=False)[:, 0]

        # Under the same permutation, the two ratios have the same numerator.
        quotients = classical_ratios / np.maximum(robust_ratios, 1e-300)
        return float(quotients[0]), float(p_values(quotients)[0])

    def p_value_by_landmark(self, hypothesis: Hypothesis, shapes: Array) -> Array:
        """Return the robust p value `(N,)` of a term at each landmark of `shapes` `(shapes, N, d)`.

        Each landmark is judged against its own covariance. The p values are adjusted by the step-down maximum, which
        controls the chance of any false find.
        """
        ratio = FRatio(hypothesis, _whitened_landmark_residuals(hypothesis, shapes), robust=True)
        observed_ratios = ratio.observed_ratios()[0]
        trial_chunks = self._trial_chunks(ratio, flip_signs=_can_flip_signs(hypothesis))
        return step_down_p_values(observed_ratios, trial_chunks)


def _can_flip_signs(hypothesis: Hypothesis) -> bool:
    """Tell whether the robust test changes signs, or else permutes.

    A term that rests on a few independent rows is permuted, which is less robust but can find an effect.
    """
    return hypothesis.is_clustered or hypothesis.effective_unit_count >= MIN_UNITS_FOR_SIGN_FLIPS


def _run_trials(ratio: FRatio, flip_signs: bool, seed: int, trials: range) -> Array:
    """Return the ratios `(trials, parts)` of one chunk, whose random stream is keyed by its first trial."""
    rng = random_stream(seed, Purpose.PERMUTE, trials.start)
    if flip_signs:
        return ratio.sign_flip_ratios(len(trials), rng)
    return ratio.permutation_ratios(len(trials), rng)


def _stack_metrics(residuals: Iterable[Array]) -> Array:
    """Stack each metric's residuals as `(rows, metrics, columns)`, in as few columns as keep their inner products."""
    metrics = [compress_columns(metric) for metric in residuals]
    width = max(metric.shape[1] for metric in metrics)
    padded = [np.pad(metric, [(0, 0), (0, width - metric.shape[1])]) for metric in metrics]
    return np.stack(padded, axis=1)


def _whitened_landmark_residuals(hypothesis: Hypothesis, shapes: Array) -> Array:
    """Return the reduced model's residuals `(rows, N, d)`, with each landmark's d columns made orthonormal.

    A direction in which a landmark does not vary gets a column of zeros.
    """
    by_landmark = hypothesis.residuals(shapes).swapaxes(0, 1)
    whitened, scatters, _ = np.linalg.svd(by_landmark, full_matrices=False)

    largest_scatter = max(scatters.max(), _MIN_RELATIVE_SCATTER * np.abs(shapes).max())
    varies = scatters > _ZERO_TOLERANCE * largest_scatter
    whitened = whitened * varies[:, None]
    return np.ascontiguousarray(whitened.swapaxes(0, 1))


def p_values(ratios: Array) -> Array:
    """Return, for each of the `ratios` `(1 + trials,)`, the share of them all that are at least as large.

    With the data's ratio first, the first share is the test's p value.
    """
    thresholds = ratios - _TIE_TOLERANCE * np.abs(ratios)
    smaller_counts = np.searchsorted(np.sort(ratios), thresholds)
    return (len(ratios) - smaller_counts) / len(ratios)


def combined_p_value(ratios: Array) -> float:
    """Return one p value for several metrics, from their `ratios` `(1 + trials, metrics)` with the data's first.

    This is Tippett's combination: the data's least p over the metrics is judged against each trial's least p.
    """
    p_by_metric = [p_values(metric_ratios) for metric_ratios in ratios.T]
    least_p = np.min(p_by_metric, axis=0)
    return float(p_values(-least_p)[0])


def step_down_p_values(observed: Array, trial_chunks: Iterable[Array]) -> Array:
    """Return p values `(tests,)` that are adjusted for making many tests, by the step-down maximum.

    `observed` `(tests,)` has the data's ratios, and each of the `trial_chunks` some trials' ratios `(trials, tests)`.
    A test's ratio is compared with each trial's greatest among that test and those whose observed ratios are smaller.
    No test then gets a smaller p than one with a greater observed ratio (Westfall and Young, 1993).
    """
    ascending = np.argsort(observed)
    thresholds = (1 - _TIE_TOLERANCE) * observed[ascending]

    # The data count as one trial, which reaches every threshold.
    exceedances = np.ones(len(observed))
    trial_count = 1
    for chunk in trial_chunks:
        running_maxima = np.maximum.accumulate(chunk[:, ascending], axis=1)
        exceedances += np.sum(running_maxima >= thresholds, axis=0)
        trial_count += len(chunk)

    monotone_exceedances = np.maximum.accumulate(exceedances[::-1])[::-1]
    return monotone_exceedances[ascending.argsort()] / trial_count


def landmark_p_values(hypotheses: Hypotheses, shapes: Array, permutations: PermutationTest) -> Array:
    """Return the p value `(terms, N)` of each term at each landmark, adjusted within each term for the N tests."""
    terms = range(len(hypotheses.design.terms))
    return np.array([permutations.p_value_by_landmark(hypotheses.for_term(term), shapes) for term in terms])
