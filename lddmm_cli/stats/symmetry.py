"""Compute the Procrustes ANOVA of symmetry (Klingenberg, Barluenga and Meyer, 2002), and each specimen's asymmetry."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Mask
from ..core.parallel import Purpose, stream
from .anova import Row, VariationSource
from .permutation import p_values
from .regression import group_means, narrowed, summing


@dataclass(frozen=True)
class Asymmetry:
    """Hold each specimen's departure from its own symmetric form. Of paired organs, that is half of right less left."""

    names: list[str]
    mean: Array  # (N, d): the symmetric mean shape
    differences: Array  # (specimens, N, d)
    paired_organs: bool

    @property
    def directional(self) -> Array:
        return np.nanmean(self.differences, axis=0)

    @property
    def fluctuating(self) -> Array:
        return self.differences - self.directional


class SymmetryAnova:
    """Analyse rows y `(shapes, columns)` of `individuals`, numbered from 0, who each have a `right` and another side.

    An object's two sides are its shape and the mirror image of that. Under the null hypothesis of no fluctuating
    asymmetry, the rows of each of the `blocks` are exchangeable: those two, or all of an individual's organs.
    """

    def __init__(self, y: Array, individuals: np.ndarray, right: Mask, blocks: np.ndarray) -> None:
        self.y = narrowed(y - y.mean(0))
        self.individuals = individuals
        self.right = right
        self.blocks = blocks
        self.counts = np.bincount(2 * individuals + right).reshape(-1, 2)
        self.weights = self.counts.prod(1) / self.counts.sum(1)  # The precision of a difference between sides
        self.cells = group_means(self.y, 2 * individuals + right).reshape(len(self.counts), 2, -1)
        self.differences = self.cells[:, 1] - self.cells[:, 0]
        self.directional = np.average(self.differences, 0, self.weights)

    def sources(self) -> list[VariationSource]:
        """Return the sequential sums of squares. There is no error without repeated shapes."""
        count = len(self.counts)
        cell = self.cells[self.individuals, self.right.astype(int)]
        found = [
            VariationSource(
                "individual", count - 1, float(np.sum(group_means(self.y, self.individuals)[self.individuals] ** 2))
            ),
            VariationSource("side", 1, float(self.weights.sum() * self.directional @ self.directional)),
            VariationSource("individual:side", count - 1, self._interaction(self.differences)),
            VariationSource("error", len(self.y) - 2 * count, float(np.sum((self.y - cell) ** 2))),
        ]
        return [x for x in found if x.df]

    def table(self, trials: int, seed: int, dimension_ratio: float = 1.0) -> list[Row]:
        """The `dimension_ratio` is that of the symmetric part to the asymmetric one."""
        individual, side, interaction, *error = self.sources()
        signs = np.vstack(
            [np.ones(len(self.counts)), stream(seed, Purpose.PERMUTE).choice([-1, 1], (trials, len(self.counts)))]
        )
        tests = [
            (individual, interaction, signs @ self._excess(dimension_ratio)),
            (side, interaction, np.sum((signs * self.weights @ self.differences) ** 2, axis=1)),
            *((interaction, x, self._rearranged(trials, seed)) for x in error),
        ]
        rows = [
            x._asdict() | {"ms": x.ms, "f": x.ms / by.ms if by.ms else np.inf, "p": float(p_values(found)[0])}
            for x, by, found in tests
        ]
        return [*rows, (last := [interaction, *error][-1])._asdict() | {"ms": last.ms, "f": np.nan, "p": np.nan}]

    def _interaction(self, differences: Array) -> float:
        return float(self.weights @ np.sum((differences - np.average(differences, 0, self.weights)) ** 2, axis=1))

    def _excess(self, dimension_ratio: float) -> Array:
        """Compare each individual's squared symmetric and asymmetric deviations, which unrelated sides make equal."""
        left, right = np.moveaxis(self.cells - self.cells.mean(0), 1, 0)
        return np.sum((right + left) ** 2 - dimension_ratio * (right - left) ** 2, axis=1)

    def _residuals(self, directional: Array) -> Array:
        y = self.y - np.outer(self.right, directional)
        return y - group_means(y, self.individuals)[self.individuals]

    def _rearranged(self, trials: int, seed: int) -> Array:
        """Return the interaction over the error, and then that with the sides permuted within the blocks.

        As in Freedman and Lane's test, what is permuted is the residual without individual and side.
        """
        y = self._residuals(self.directional)
        rng = stream(seed, Purpose.PERMUTE, 1)
        # A few individuals who vary much would pull the plain mean their way, which makes p too small.
        variances = group_means(np.vecdot(y, y), self.individuals)
        y = self._residuals(
            np.average(self.differences, 0, self.weights / (variances + 1e-6 * variances.mean() + 1e-300))
        )
        contrast = np.where(self.right, 1, -1) / self.counts[self.individuals, self.right.astype(int)]
        add = summing(self.individuals)
        ranks = np.argsort(self.blocks, kind="stable").argsort()
        total = np.sum(y**2)

        def ratio(contrast: Array) -> float:
            differences = add @ (contrast[:, None] * y)
            error = total - self.weights @ np.sum(differences**2, axis=1)
            return self._interaction(differences) / max(error, 1e-14 * total + 1e-300)

        shuffled = (contrast[np.lexsort((rng.random(len(y)), self.blocks))][ranks] for _ in range(trials))
        return np.array([ratio(contrast), *map(ratio, shuffled)])
