"""Measure, from repeated digitisings, each landmark's error, the repeatability, and raters' biases."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert

from ..core.arrays import Array
from ..core.pose import Pose
from ..shapes.alignment.procrustes import Alignment
from .design import levels_of
from .regression import group_means, regress, span

_ALIKE = 3.0  # A factor on a variance. Errors that go together move the pose so much more, or less, than lone ones.
# Of the search for the errors: the most, and the relative change at which it ends
_ROUNDS = 500
_SETTLED = 1e-4


@dataclass(frozen=True)
class Replicates:
    error: Array  # (N, d, d): the covariance of one digitising about the true shape, less the rater's bias
    repeatability: float  # The share of the variance that lies between true shapes
    landmark_repeatability: Array  # (N,)
    shapes: int  # True shapes with more than one digitising
    raters: list[str] | None = None
    bias: Array | None = None  # (raters, N, d): from the mean of the raters
    bias_error: Array | None = None  # Its standard error

    @property
    def distances(self) -> Array:
        """Return `(N,)`: the root mean square distance of a digitising from the true landmark."""
        return np.sqrt(np.trace(self.error, axis1=1, axis2=2))


def measure(raw: Array, originals: np.ndarray, raters: list[str] | None, alignment: Alignment) -> Replicates:
    """Measure the error of shapes `(n, N, d)` that are not yet aligned. A bias takes raters who share true shapes.

    Digitisings of one image lie together already, and aligning each on its own would lose a part of their errors.
    They are known by differences in pose that are about as large as the errors alone would make them.
    """
    if not alignment.removes:
        return _measured(raw, originals, raters, None)
    apart = _measured(alignment.transform(raw), originals, raters, alignment)
    together = alignment.transform(raw, like=group_means(raw, originals)[originals])
    directions = span(alignment.nuisance_directions)
    gaps = np.nan_to_num(_contrasts(together, originals)).reshape(-1, len(directions))
    moves = directions.reshape(*alignment.reference.shape, -1)
    found = np.var(gaps @ directions, axis=0).sum()
    expected = np.vdot(moves, apart.error @ moves)
    if not expected / _ALIKE < found < expected * _ALIKE:
        return apart
    # The repeatability is that of the shapes as they are analysed.
    errors = _measured(together, originals, raters, None)
    return replace(errors, repeatability=apart.repeatability, landmark_repeatability=apart.landmark_repeatability)


def _measured(shapes: Array, originals: np.ndarray, raters: list[str] | None, pose: Pose | None) -> Replicates:
    gaps = _contrasts(shapes, originals)
    names = levels_of(raters or [])
    bias = bias_error = None
    spent = 0  # Degrees of freedom
    if raters and len(names) > 1:
        coding = helmert(len(names)).T
        x = _contrasts(coding[[names.index(rater) for rater in raters]], originals)
        if span(x).shape[1] == x.shape[1] < len(x):
            found = regress(x, gaps)
            spent = x.shape[1]
            gaps = gaps - np.tensordot(x, found, 1)
            bias = np.tensordot(coding, found, 1)
            shapes = shapes - bias[[names.index(rater) for rater in raters]]
    counts = np.sum(~np.isnan(gaps[..., 0]), axis=0)
    gaps = gaps * np.sqrt(counts / np.maximum(counts - spent, 1))[:, None]
    within = _mean_over_seen(gaps**2, counts)
    if bias is not None:
        leverage = np.vecdot(coding @ np.linalg.inv(x.T @ x), coding)
        bias_error = np.sqrt(np.multiply.outer(leverage, within * len(x) / np.maximum(counts, 1)[:, None]))
    between = _between(shapes, originals, within.sum(1))
    return Replicates(
        error=_unmixed(gaps, counts, pose),
        repeatability=float(between.sum() / (between.sum() + within.sum())),
        landmark_repeatability=between / np.maximum(between + within.sum(1), 1e-300),
        shapes=int(np.sum(np.bincount(originals) > 1)),
        raters=None if bias is None else names,
        bias=bias,
        bias_error=bias_error,
    )


def _contrasts(values: Array, originals: np.ndarray) -> Array:
    """Return independent differences within each true shape, each with the variance of one digitising."""
    groups = np.split(values[np.argsort(originals, kind="stable")], np.bincount(originals).cumsum()[:-1])
    return np.array([(x[i] - x[:i].mean(0)) * np.sqrt(i / (i + 1)) for x in groups for i in range(1, len(x))])


def _mean_over_seen(values: Array, counts: np.ndarray) -> Array:
    """Average for each landmark. One that no true shape has twice gets the mean of the others."""
    means = (np.nansum(values, axis=0).T / np.maximum(counts, 1)).T
    means[counts == 0] = means[counts > 0].mean(0)
    return means


def _between(shapes: Array, originals: np.ndarray, within: Array) -> Array:
    """Return `(N,)`: the variance of the true shapes, which is that of their means less what error leaves in those."""
    means = group_means(shapes, originals)
    share = np.mean(1 / np.bincount(originals))
    counts = np.sum(~np.isnan(means[..., 0]), axis=0)
    variance = np.nanvar(means, axis=0).sum(1) * counts / np.maximum(counts - 1, 1)
    return np.maximum(variance - share * within, 0)


def _unmixed(gaps: Array, counts: np.ndarray, pose: Pose | None) -> Array:
    """Return each landmark's error, were no pose removed. Aligning spreads a vague landmark's error over the others.

    This is restricted maximum likelihood for errors that are independent between landmarks, found by EM.
    """
    _, N, d = gaps.shape
    error = _mean_over_seen(gaps[..., None] * gaps[..., None, :], counts)
    if not pose or not error.any():
        return error
    least = 1e-9 * error.max() * np.eye(d)
    moves = pose.nuisance_directions.reshape(N, d, -1)
    seen, kinds = np.unique(~np.isnan(gaps[..., 0]), axis=0, return_inverse=True)
    kinds = kinds.ravel()
    gaps = np.nan_to_num(gaps)
    shares = seen * np.bincount(kinds)[:, None]
    for _ in range(_ROUNDS):
        weighed = np.linalg.solve(error + least, moves)
        doubt = np.linalg.pinv(np.tensordot(seen, moves.mT @ weighed, 1), hermitian=True)  # Of each gap's pose
        found = doubt[kinds] @ (gaps.reshape(len(gaps), -1) @ weighed.reshape(N * d, -1))[..., None]
        own = (gaps - (found[..., 0] @ pose.nuisance_directions.T).reshape(gaps.shape)) * seen[kinds, :, None]
        total = np.einsum("sia,sib->iab", own, own) + moves @ np.tensordot(shares.T, doubt, 1) @ moves.mT
        previous = error
        error = _mean_over_seen(total[None], counts)
        if (np.linalg.matrix_norm(error - previous) < _SETTLED * np.linalg.matrix_norm(error)).all():
            break
    return error
