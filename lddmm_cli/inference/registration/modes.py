"""A cohort's principal modes of deformation, which a match adds to its prior."""

import numpy as np

from ...core.model import Array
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


def left_out_modes(old: Basis, matches: list[Match], new: Basis) -> list[Array]:
    """For each specimen, find the modes of the other folds, as coefficients of the `new` basis."""
    # Specimens of one fold share a prior. By the files' order, folds could coincide with a study's groups.
    folds = np.argsort(np.argsort([x.cost for x in matches])) % FOLDS
    own, coefficients = folds[typical(matches)], _coefficients(old, matches, new)
    modes = [_principal(coefficients[own != fold], new) for fold in range(min(FOLDS, len(matches)))]
    return [modes[fold] for fold in folds]


def all_modes(old: Basis, matches: list[Match], new: Basis) -> Array:
    return _principal(_coefficients(old, matches, new), new)


def modes_with_size(basis: Basis, matches: list[Match], radii: Array) -> Array:
    """Find the modes of the specimens at their own sizes, with the median as the unit."""
    sizes = np.clip(radii / np.median(radii), *_SIZES)[typical(matches), None, None]
    own = basis.rotation.T @ typical_noise(matches)
    return _principal(sizes * own + (sizes - 1) * basis.coefficients(basis.sites.points), basis)


def _coefficients(old: Basis, matches: list[Match], new: Basis) -> Array:
    return new.coefficients(fields_at(old.model, new.sites.points)[0]) @ typical_noise(matches)


def _principal(coefficients: Array, basis: Basis) -> Array:
    """`(modes, rank, d)`: the principal components of the displacements, each one standard deviation long."""
    if len(coefficients) < 2:
        return coefficients[:0]
    norms = np.sqrt(basis.squared_norms)[:, None] + 1e-6
    centred = norms * (coefficients - coefficients.mean(0))
    _, sizes, axes = np.linalg.svd(centred.reshape(len(centred), -1), full_matrices=False)
    leading = (sizes[:, None] * axes)[:_MOST_MODES] / np.sqrt(len(centred) - 1)
    return leading.reshape(-1, *centred.shape[1:]) / norms
