"""Find a cohort's principal modes of deformation, which a match adds to its prior.

A mode is held as coefficients `(rank, d)` of the prior's `DeformationBasis`, and is one standard deviation long. A
specimen's own deformation must have no part in its modes, or its match would be too close. So the cohort is dealt into
folds.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ..cross_validation.folds import FOLD_COUNT
from .matching import Match
from .outliers import is_unusually_large
from .prior import DeformationBasis, evaluate_fields

# The most modes that are added to the prior. A round number.
_MOST_MODES = 30
# The least and the most size, over the median. A specimen beyond them is more likely to be in other units. A judgement.
_RELATIVE_SIZE_RANGE = 1 / 1.4, 1.4


def typical_indices(matches: list[Match]) -> Indices:
    """Return the positions of the matches whose cost is not unusually large.

    The template and the modes learn only from these, since a wrong organ must not bend them.
    """
    costs = np.array([match.cost for match in matches])
    return np.flatnonzero(~is_unusually_large(costs))


def typical_noise(matches: list[Match]) -> Array:
    """Return `(typical matches, fields, d)`: the noise of each match whose cost is not unusually large."""
    return np.array([matches[index].noise for index in typical_indices(matches)])


class Deformations(NamedTuple):
    """A cohort's deformations, from which modes are learned."""

    noise: Array  # (specimens, fields, d): each deformation, as noise of the model that the modes are for
    typical: Indices  # The specimens that modes are learned from
    folds: Indices  # (specimens,): the fold of each. The specimens of one fold share a prior.

    @classmethod
    def of(cls, old_basis: DeformationBasis, matches: list[Match], new_basis: DeformationBasis) -> "Deformations":
        """Restate `matches` that were made with the `old_basis` as noise of the `new_basis`, and deal them into folds.

        Each old field is regressed on the new ones, at the new sites.
        """
        old_fields = evaluate_fields(old_basis.model, new_basis.sites.points).astype(float)
        old_to_new = new_basis.rotation @ new_basis.fit_coefficients(old_fields)  # (new fields, old fields)
        noise = old_to_new @ np.array([match.noise for match in matches])

        # The folds go by the rank of the cost. By the files' order, they could coincide with a study's groups.
        cost_ranks = np.argsort(np.argsort([match.cost for match in matches]))
        return cls(noise, typical_indices(matches), cost_ranks % FOLD_COUNT)

    def left_out_modes(self, basis: DeformationBasis) -> list[Array]:
        """Return, for each specimen, the modes `(modes, rank, d)` of the typical specimens in the other folds."""
        coefficients = self._typical_coefficients(basis)
        folds_of_typical = self.folds[self.typical]

        modes_by_fold = []
        for fold in range(self.folds.max() + 1):
            modes_by_fold.append(_principal_modes(coefficients[folds_of_typical != fold], basis))
        return [modes_by_fold[fold] for fold in self.folds]

    def modes_with_size(self, basis: DeformationBasis, radii: Array) -> Array:
        """Return `(modes, rank, d)`: the modes of the typical specimens at their own sizes, so that size varies too.

        A specimen's size s is its entry of `radii` over their median, within limits. If its deformation displaces a
        site x by u, then at that size it displaces it by s u + (s - 1) x.
        """
        sizes = np.clip(radii / np.median(radii), *_RELATIVE_SIZE_RANGE)
        sizes = sizes[self.typical, None, None]
        dilation = basis.fit_coefficients(basis.sites.points)
        return _principal_modes(sizes * self._typical_coefficients(basis) + (sizes - 1) * dilation, basis)

    def _typical_coefficients(self, basis: DeformationBasis) -> Array:
        """Return the basis's coefficients `(specimens, rank, d)` of each match whose cost is not unusually large."""
        return basis.rotation.T @ self.noise[self.typical]


def _principal_modes(coefficients: Array, basis: DeformationBasis) -> Array:
    """Return `(modes, rank, d)`: the leading principal components of some deformations, one standard deviation long.

    The `coefficients` `(specimens, rank, d)` are weighted by their fields' norms, so that the components are those of
    the sites' displacements. Fewer than two specimens give no modes.
    """
    count = len(coefficients)
    if count < 2:
        return coefficients[:0]

    norms = np.sqrt(basis.squared_norms)[:, None] + 1e-6
    displacements = norms * (coefficients - coefficients.mean(0))
    _, singular_values, axes = np.linalg.svd(displacements.reshape(count, -1), full_matrices=False)
    modes = (singular_values[:, None] * axes)[:_MOST_MODES] / np.sqrt(count - 1)
    return modes.reshape(-1, *displacements.shape[1:]) / norms
