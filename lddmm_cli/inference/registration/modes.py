"""Find a cohort's principal modes of deformation, which a match adds to its prior."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..cross_validation.folds import FOLDS
from .matching import Match
from .outliers import unusually_large
from .prior import Basis, fields_at

_MOST_MODES = 30
_SIZES = 1 / 1.4, 1.4  # Times the median: a specimen beyond them is more likely to be in other units


def typical(matches: list[Match]) -> np.ndarray:
    """List the matches that the template learns from. A wrong organ must not bend it."""
    return np.flatnonzero(~unusually_large(np.array([x.cost for x in matches])))


def typical_noise(matches: list[Match]) -> Array:
    return np.array([matches[i].noise for i in typical(matches)])


class Deformations(NamedTuple):
    """Hold a cohort's matches, as noise `(n, fields, d)` of the model that their modes are for."""

    noise: Array
    typical: np.ndarray  # The rows that modes are learned from
    folds: np.ndarray

    @classmethod
    def of(cls, old: Basis, matches: list[Match], new: Basis) -> "Deformations":
        carried = new.rotation @ new.coefficients(fields_at(old.model, new.sites.points)[0])
        # Specimens of one fold share a prior. By the files' order, folds could coincide with a study's groups.
        folds = np.argsort(np.argsort([x.cost for x in matches])) % FOLDS
        return cls(carried @ np.array([x.noise for x in matches]), typical(matches), folds)

    def left_out_modes(self, basis: Basis) -> list[Array]:
        """For each specimen, find the modes of the other folds, as coefficients of the basis."""
        own = self.folds[self.typical]
        coefficients = basis.rotation.T @ self.noise[self.typical]
        modes = [_principal(coefficients[own != fold], basis) for fold in range(self.folds.max() + 1)]
        return [modes[fold] for fold in self.folds]

    def modes_with_size(self, basis: Basis, radii: Array) -> Array:
        """Find the modes of the specimens at their own sizes, with the median as the unit."""
        sizes = np.clip(radii / np.median(radii), *_SIZES)[self.typical, None, None]
        own = basis.rotation.T @ self.noise[self.typical]
        return _principal(sizes * own + (sizes - 1) * basis.coefficients(basis.sites.points), basis)


def _principal(coefficients: Array, basis: Basis) -> Array:
    """Return `(modes, rank, d)`: the principal components of the displacements, each one standard deviation long."""
    if len(coefficients) < 2:
        return coefficients[:0]
    norms = np.sqrt(basis.squared_norms)[:, None] + 1e-6
    centred = norms * (coefficients - coefficients.mean(0))
    _, sizes, axes = np.linalg.svd(centred.reshape(len(centred), -1), full_matrices=False)
    leading = (sizes[:, None] * axes)[:_MOST_MODES] / np.sqrt(len(centred) - 1)
    return leading.reshape(-1, *centred.shape[1:]) / norms
