"""Compute the Procrustes ANOVA of symmetry (Klingenberg, Barluenga and Meyer, 2002), and each specimen's asymmetry.

*Directional* asymmetry is the difference between the sides that all individuals share, and is the table's term "side".
*Fluctuating* asymmetry is each individual's own, and is the term "individual:side". The two sides are those of paired
organs, or else a symmetric object and its mirror image. See "Symmetry" in docs/methods/inference.md.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Indices, Integers, Mask
from ..core.parallel import Purpose, random_stream
from .anova import Row, VariationSource
from .permutation import p_values
from .regression import compress_columns, group_means, group_sum_matrix

# This share of the mean variance is added to each individual's, so that none gets an infinite weight. Not tuned.
_VARIANCE_FLOOR = 1e-6


@dataclass(frozen=True)
class Asymmetry:
    """Hold each specimen's departure from its own symmetric form. The fields' names are stored in results."""

    names: list[str]  # Of the specimens
    mean: Array  # (N, d): the symmetric mean shape
    differences: Array  # (specimens, N, d): the departures. Of paired organs, each is half of right less left.
    paired_organs: bool  # Whether a specimen is a pair of organs, and not one symmetric object

    @property
    def directional_part(self) -> Array:
        """Return the directional asymmetry `(N, d)`: the specimens' mean departure from symmetry."""
        return np.nanmean(self.differences, axis=0)

    @property
    def fluctuating_part(self) -> Array:
        """Return each specimen's fluctuating asymmetry `(specimens, N, d)`: its departure less the mean one."""
        return self.differences - self.directional_part


class SymmetryAnova:
    """Divide the variation of shapes with two sides into individual, side, their interaction and error."""

    y: Array  # (shapes, columns): the data less their mean, in as few columns as keep their inner products
    individuals: Indices  # (shapes,)
    is_right: Mask  # (shapes,)
    blocks: Integers  # (shapes,)
    side_counts: Integers  # (individuals, 2): the number of shapes of each side, the left first
    weights: Array  # (individuals,): the precision of a difference between sides, 1 / (1 / left + 1 / right count)
    side_means: Array  # (individuals, 2, columns): the mean of each side, the left first
    side_differences: Array  # (individuals, columns): the right mean less the left
    mean_difference: Array  # (columns,): the weighted mean of those differences

    def __init__(self, y: Array, individuals: Indices, is_right: Mask, blocks: Integers) -> None:
        """Prepare the analysis of individuals who each have at least one shape of each side.

        Parameters
        ----------
        y
            The shapes' coordinates `(shapes, columns)`. A symmetric object has a row for its shape, and another for
            the mirror image of that.
        individuals
            Whose each row is, numbered from 0.
        is_right
            Whether each row is of the right side.
        blocks
            A label for each row. Were there no fluctuating asymmetry, the rows of one block would be exchangeable:
            a shape and its mirror image, or all of an individual's organs.
        """
        self.y = compress_columns(y - y.mean(0))
        self.individuals = individuals
        self.is_right = is_right
        self.blocks = blocks

        individual_sides = 2 * individuals + is_right
        self.side_counts = np.bincount(individual_sides).reshape(-1, 2)
        self.weights = self.side_counts.prod(1) / self.side_counts.sum(1)
        self.side_means = group_means(self.y, individual_sides).reshape(len(self.side_counts), 2, -1)
        self.side_differences = self.side_means[:, 1] - self.side_means[:, 0]
        self.mean_difference = np.average(self.side_differences, axis=0, weights=self.weights)

    def sources(self) -> list[VariationSource]:
        """Return the sequential sums of squares of individual, side, individual:side and error, in that order.

        A source without degrees of freedom is left out, as the error is if no shape was repeated.
        """
        individual_count = len(self.side_counts)
        individual_means = group_means(self.y, self.individuals)[self.individuals]
        side_means = self.side_means[self.individuals, self.is_right.astype(int)]

        individual_ss = float(np.sum(individual_means**2))
        side_ss = float((self.weights.sum() * self.mean_difference) @ self.mean_difference)
        interaction_ss = self._interaction_ss(self.side_differences)
        error_ss = float(np.sum((self.y - side_means) ** 2))

        sources = [
            VariationSource("individual", df=individual_count - 1, ss=individual_ss),
            VariationSource("side", df=1, ss=side_ss),
            VariationSource("individual:side", df=individual_count - 1, ss=interaction_ss),
            VariationSource("error", df=len(self.y) - 2 * individual_count, ss=error_ss),
        ]
        return [source for source in sources if source.df]

    def table(self, trials: int, seed: int, dimension_ratio: float = 1.0) -> list[Row]:
        """Return a row of term, df, ss, ms, f and p for each source of variation. The last row's f and p are NaN.

        Individual and side are divided by their interaction, and that by the error, if there is one. Each p is from
        so many random `trials`. The `dimension_ratio` is the number of dimensions of a shape's symmetric part over
        that of its asymmetric part, which is 1 for paired organs.
        """
        individual, side, interaction, *errors = self.sources()

        # Individual and side are tested by giving each individual a random sign. The first row is the data's own.
        individual_count = len(self.side_counts)
        random_signs = random_stream(seed, Purpose.PERMUTE).choice([-1, 1], size=(trials, individual_count))
        signs = np.vstack([np.ones(individual_count), random_signs])
        individual_statistics = signs @ self._symmetric_excess(dimension_ratio)
        side_statistics = np.sum(((signs * self.weights) @ self.side_differences) ** 2, axis=1)

        rows = [
            _tested_row(individual, interaction, individual_statistics),
            _tested_row(side, interaction, side_statistics),
        ]
        if not errors:
            return [*rows, _untested_row(interaction)]

        (error,) = errors
        interaction_statistics = self._interaction_statistics(trials, seed)
        return [*rows, _tested_row(interaction, error, interaction_statistics), _untested_row(error)]

    def _interaction_ss(self, differences: Array) -> float:
        """Return sum_i w_i |D_i - mean D|^2, for differences D between sides with the weights w and a weighted mean."""
        mean_difference = np.average(differences, axis=0, weights=self.weights)
        return float(self.weights @ np.sum((differences - mean_difference) ** 2, axis=1))

    def _symmetric_excess(self, dimension_ratio: float) -> Array:
        """Return |r + l|^2 - dimension_ratio |r - l|^2 for each individual.

        r and l are the deviations of its sides from those sides' means. So this compares the individual's symmetric
        deviation with its asymmetric one, for each dimension. Unrelated sides would make them equal on average.
        """
        deviations = self.side_means - self.side_means.mean(0)
        left = deviations[:, 0]
        right = deviations[:, 1]
        return np.sum((right + left) ** 2 - dimension_ratio * (right - left) ** 2, axis=1)

    def _residuals(self, directional_asymmetry: Array) -> Array:
        """Return the data less a difference between the sides `(columns,)`, and then less each individual's mean."""
        y = self.y - np.outer(self.is_right, directional_asymmetry)
        return y - group_means(y, self.individuals)[self.individuals]

    def _robust_directional_asymmetry(self) -> Array:
        """Return the mean difference between the sides, with less weight on individuals who vary more.

        A few individuals who vary much would pull the plain mean their way, which makes p too small.
        """
        residuals = self._residuals(self.mean_difference)
        variances = group_means(np.vecdot(residuals, residuals), self.individuals)
        floored_variances = variances + _VARIANCE_FLOOR * variances.mean() + 1e-300
        return np.average(self.side_differences, axis=0, weights=self.weights / floored_variances)

    def _interaction_statistics(self, trials: int, seed: int) -> Array:
        """Return the interaction's sum of squares over the error's, `(1 + trials,)`, with the data's first.

        A trial permutes the sides within the blocks. As in the test of Freedman and Lane (1983), what is permuted is
        the residual without individual and side.
        """
        residuals = self._residuals(self._robust_directional_asymmetry())
        total_ss = np.sum(residuals**2)
        sum_by_individual = group_sum_matrix(self.individuals)

        def interaction_over_error(contrast: Array) -> float:
            differences = sum_by_individual @ (contrast[:, None] * residuals)
            error_ss = total_ss - self.weights @ np.sum(differences**2, axis=1)
            floor = 1e-14 * total_ss + 1e-300  # After a perfect fit, rounding may leave zero or less.
            return self._interaction_ss(differences) / max(error_ss, floor)

        # Summed over an individual's rows with these coefficients, the residuals give its right mean less its left.
        side_counts = self.side_counts[self.individuals, self.is_right.astype(int)]
        side_contrast = np.where(self.is_right, 1, -1) / side_counts
        statistics = [interaction_over_error(side_contrast)]

        rng = random_stream(seed, Purpose.PERMUTE, 1)
        positions_by_block = np.argsort(self.blocks, kind="stable").argsort()
        for _ in range(trials):
            # Sort the rows by block, and at random within each. Then put each block back where its rows were.
            shuffled_rows = np.lexsort((rng.random(len(residuals)), self.blocks))
            permuted_contrast = side_contrast[shuffled_rows][positions_by_block]
            statistics.append(interaction_over_error(permuted_contrast))
        return np.array(statistics)


def _tested_row(source: VariationSource, error: VariationSource, statistics: Array) -> Row:
    """Return a source's row, with F against its `error`, and p from `statistics` that have the data's first."""
    f = source.ms / error.ms if error.ms else np.inf
    p = float(p_values(statistics)[0])
    return source._asdict() | {"ms": source.ms, "f": f, "p": p}


def _untested_row(source: VariationSource) -> Row:
    return source._asdict() | {"ms": source.ms, "f": np.nan, "p": np.nan}
