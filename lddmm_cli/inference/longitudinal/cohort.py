"""Arrange the visits of a sample, sorted by subject and time."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Mask
from ...core.parallel import chunks, stream_key
from ...core.pose import Pose
from ...stats.regression import group_means
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace

_BATCH_NUMBERS = 2**18  # In a stack of matrices, one for each visit


def times_of(sample: Sample) -> Array:
    assert sample.times is not None
    return sample.times


def visits_of(sample: Sample) -> list[np.ndarray]:
    """Return each subject's rows, in order of time."""
    order = np.lexsort((times_of(sample), sample.subjects))
    return np.split(order, np.flatnonzero(np.diff(sample.subjects[order])) + 1)


def subject_keys(sample: Sample) -> list[int]:
    """Return the key of each subject's random stream, which depends on nothing but its own visits."""
    keys = sample.keys
    times = times_of(sample)
    return [stream_key(keys[rows], times[rows]) for rows in visits_of(sample)]


def even_times(times: Array, steps: int) -> Array:
    """Space the times of a kept path evenly, from a subject's first visit to its last."""
    return np.linspace(times[0], times[-1], steps + 1)


def successive(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each visit that is followed by another, and of that other."""
    visits = visits_of(sample)
    return np.concatenate([x[:-1] for x in visits]), np.concatenate([x[1:] for x in visits])


def later_visits(sample: Sample) -> np.ndarray:
    """Return the rows that come some time after the subject's last."""
    before, after = successive(sample)
    return after[times_of(sample)[after] > times_of(sample)[before]]


def rms(values: Array) -> float:
    """Take the root mean square of what is not NaN, or zero if all is."""
    return float(np.sqrt(np.nansum(values**2) / max(np.sum(~np.isnan(values)), 1)))


@dataclass(frozen=True)
class Batch:
    """Hold S subjects with V visits each. What is seen of one is a vector of V n numbers."""

    rows: np.ndarray  # (S, V)
    times: Array  # (S, V)
    per_visit: ObservedSubspace  # (S, V, n)

    @property
    def subspace(self) -> ObservedSubspace:
        """Return the observed subspace of each subject's stacked visits. Each visit has a pose of its own."""
        S, V, n, k = self.per_visit.nuisance.shape
        hidden = np.einsum("svik,vw->sviwk", self.per_visit.nuisance, np.eye(V)).reshape(S, V * n, V * k)
        return ObservedSubspace(self.per_visit.present.reshape(S, -1), hidden)

    def unseen(self) -> tuple[Array, Mask]:
        """Return orthonormal columns `(S, V, n, k)` for the poses and gaps, and which `(S, k)` are not padding."""
        (S, V, n) = self.per_visit.present.shape
        missing = ~self.per_visit.present.reshape(len(self.rows), -1)
        gaps = np.zeros((S, V * n, missing.sum(1).max()))
        gaps[*np.nonzero(missing), (missing.cumsum(1) - 1)[missing]] = 1
        columns = np.concatenate([self.subspace.nuisance, gaps], axis=-1)
        return columns.reshape(S, V, n, -1), np.any(columns, axis=1)

    def stacked(self, values: Array) -> Array:
        """Stack a value for each row of the sample as `(S, V n)`. What is missing is zero."""
        return np.nan_to_num(values[self.rows]).reshape(len(self.rows), -1)


def batches_of(sample: Sample, pose: Pose | None, chosen: np.ndarray | None = None) -> list[Batch]:
    """Group the subjects, or only those whose rows are `chosen`, by their number of visits."""
    present = ~np.isnan(sample.shapes).reshape(len(sample.shapes), -1)
    found = []
    visits = [rows for rows in visits_of(sample) if chosen is None or chosen[rows[0]]]
    for count in sorted(set(map(len, visits))):
        alike = np.array([rows for rows in visits if len(rows) == count])
        for part in chunks(len(alike), max(_BATCH_NUMBERS // (count * present.shape[1] ** 2), 1)):
            found.append(
                Batch(alike[part], times_of(sample)[alike[part]], ObservedSubspace.of(present[alike[part]], pose))
            )
    return found


def contrasts(sample: Sample, residuals: Array) -> list[tuple[Array, float]]:
    """Return model-free contrasts of the `residuals` `(rows, n)` that show each `Component` at about its own size.

    Each comes with the multiple of the residual variance that it carries.
    """
    times = times_of(sample)
    visits = visits_of(sample)

    def changes(earlier: np.ndarray, later: np.ndarray, power: float) -> tuple[Array, float]:
        apart = (times[later] > times[earlier]) | (not power)
        if apart.sum() < 2:
            return residuals / 2, 1 / 4
        unit = np.mean(times[later] - times[earlier], where=apart) ** power
        return (residuals[later] - residuals[earlier])[apart] / unit, 2 / unit**2

    ends = np.array([[rows[0], rows[-1]] for rows in visits]).T
    means = group_means(residuals, sample.subjects), len(visits) / len(times)
    return [means, changes(*successive(sample), 0.5), changes(ends[0], ends[1], 1), changes(*successive(sample), 0)]


def followed(sample: Sample) -> int:
    """Count the subjects that were seen at two times or more."""
    return len(set(sample.subjects[later_visits(sample)]))


def path_times(sample: Sample, steps: int) -> Array:
    """Return `(subjects, steps + 1)`: the times at which each subject's path is kept."""
    return np.array([even_times(times_of(sample)[rows], steps) for rows in visits_of(sample)])
