"""Arrange the rows of a sample, which are visits, by subject and by time.

A batch has S subjects with V visits each. A visit's shape has n coordinates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.parallel import split_into_chunks, stream_key
from ...core.pose import Pose
from ...stats.regression import group_means
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace

# The most numbers in a stack of (n, n) matrices, one for each visit of a batch. It makes 2 MB: a round bound on the
# memory, not tuned.
_MAX_BATCH_NUMBERS = 2**18


def times_of(sample: Sample) -> Array:
    """Return `(rows,)`: the time of each visit on the model's clock. The sample must be one of series."""
    assert sample.times is not None
    return sample.times


def rows_by_subject(sample: Sample) -> list[Indices]:
    """Return, for each subject in turn, the sample's rows that are its visits, in order of time."""
    order = np.lexsort((times_of(sample), sample.subjects))
    subject_starts = np.flatnonzero(np.diff(sample.subjects[order])) + 1
    return np.split(order, subject_starts)


def subject_keys(sample: Sample) -> list[int]:
    """Return the key of each subject's random stream, which depends on nothing but its own visits."""
    keys = sample.random_keys
    times = times_of(sample)
    return [stream_key(keys[rows], times[rows]) for rows in rows_by_subject(sample)]


def even_times(times: Array, steps: int) -> Array:
    """Return `steps + 1` evenly spaced times, from the first of a subject's sorted visit `times` to the last."""
    return np.linspace(times[0], times[-1], steps + 1)


def path_times(sample: Sample, steps: int) -> Array:
    """Return `(subjects, steps + 1)`: the times at which each subject's path is stored, from first visit to last."""
    times = times_of(sample)
    return np.array([even_times(times[rows], steps) for rows in rows_by_subject(sample)])


def successive_visit_pairs(sample: Sample) -> tuple[Indices, Indices]:
    """Pair each visit with the same subject's next one. Return the rows of the earlier visits, and of the later."""
    subject_rows = rows_by_subject(sample)
    earlier_rows = np.concatenate([rows[:-1] for rows in subject_rows])
    later_rows = np.concatenate([rows[1:] for rows in subject_rows])
    return earlier_rows, later_rows


def later_visit_rows(sample: Sample) -> Indices:
    """Return the rows of the visits that come strictly later than the same subject's previous visit.

    So first visits are left out, and so are repeats at the same time.
    """
    times = times_of(sample)
    earlier_rows, later_rows = successive_visit_pairs(sample)
    return later_rows[times[later_rows] > times[earlier_rows]]


def count_followed_subjects(sample: Sample) -> int:
    """Count the subjects that were seen at two or more different times."""
    return len(set(sample.subjects[later_visit_rows(sample)]))


def nan_rms(values: Array) -> float:
    """Return the root mean square of the values that are not NaN, or zero if there are none."""
    count = np.sum(~np.isnan(values))
    return float(np.sqrt(np.nansum(values**2) / max(count, 1)))


@dataclass(frozen=True)
class SubjectBatch:
    """S subjects with V visits each, whose series can be worked on together.

    A subject's stacked visits are one vector of V n numbers.
    """

    rows: Indices  # (S, V): the sample's row for each visit, in order of time
    times: Array  # (S, V)
    visit_subspaces: ObservedSubspace  # (S, V, n): what is observed at each visit, without its gaps and its pose

    @property
    def subspace(self) -> ObservedSubspace:
        """Return the observed subspace `(S, V n)` of each subject's stacked visits. Each visit has its own pose."""
        S, V, n, k = self.visit_subspaces.nuisance.shape
        block_diagonal = np.einsum("svik,vw->sviwk", self.visit_subspaces.nuisance, np.eye(V))
        nuisance = block_diagonal.reshape(S, V * n, V * k)
        return ObservedSubspace(self.visit_subspaces.present.reshape(S, -1), nuisance)

    def unobserved_directions(self) -> tuple[Array, Mask]:
        """Return the directions in which each subject's series is not observed: its poses, and its missing coordinates.

        Returns
        -------
        directions : (S, V, n, k)
            Orthonormal columns. A subject with fewer than k such directions has columns of zeros as padding.
        is_direction : (S, k)
            Whether each column is a true direction, and not padding.
        """
        S, V, n = self.visit_subspaces.present.shape
        is_missing = ~self.visit_subspaces.present.reshape(S, -1)

        # A subject's j-th missing coordinate gets a 1 in column j.
        subjects, coordinates = np.nonzero(is_missing)
        columns = (is_missing.cumsum(axis=1) - 1)[is_missing]
        gap_directions = np.zeros((S, V * n, is_missing.sum(axis=1).max()))
        gap_directions[subjects, coordinates, columns] = 1

        directions = np.concatenate([self.subspace.nuisance, gap_directions], axis=-1)
        return directions.reshape(S, V, n, -1), np.any(directions, axis=1)

    def stack_visits(self, values: Array) -> Array:
        """Return `(S, V n)`: this batch's rows of the whole sample's `values` `(rows, n)`, with zero for NaN."""
        return np.nan_to_num(values[self.rows]).reshape(len(self.rows), -1)


def batch_by_visit_count(sample: Sample, pose: Pose | None, is_included: Mask | None = None) -> list[SubjectBatch]:
    """Group the subjects into batches of a bounded size, within which all have the same number of visits.

    `pose` is the model's, which each visit's observed subspace leaves out. With `is_included` `(rows,)`, a subject is
    taken only if the row of its first visit is marked.
    """
    times = times_of(sample)
    is_present = ~np.isnan(sample.shapes).reshape(len(sample.shapes), -1)
    n = is_present.shape[1]

    subject_rows = rows_by_subject(sample)
    if is_included is not None:
        subject_rows = [rows for rows in subject_rows if is_included[rows[0]]]

    batches = []
    for V in sorted({len(rows) for rows in subject_rows}):
        group_rows = np.array([rows for rows in subject_rows if len(rows) == V])
        batch_size = max(_MAX_BATCH_NUMBERS // (V * n**2), 1)
        for chunk in split_into_chunks(len(group_rows), batch_size):
            batch_rows = group_rows[chunk]
            subspaces = ObservedSubspace.of(is_present[batch_rows], pose)
            batches.append(SubjectBatch(batch_rows, times[batch_rows], subspaces))
    return batches


class Contrast(NamedTuple):
    """Combinations of a sample's residuals, whose scatter shows one variance component at about its own size."""

    values: Array  # (combinations, n)
    error_multiple: float  # The multiple of one visit's error variance that each combination carries too


def component_contrasts(sample: Sample, residuals: Array) -> list[Contrast]:
    """Return a contrast of the `residuals` `(rows, n)` for each `Component`, in order. They need no model.

    - The baseline is shown by each subject's mean.
    - The wandering is shown by the change between successive visits, over the root of the mean interval.
    - The slope is shown by the change from a subject's first visit to its last, over the mean interval.
    - The error is shown by the plain change between successive visits.
    """
    times = times_of(sample)
    subject_rows = rows_by_subject(sample)
    first_rows = np.array([rows[0] for rows in subject_rows])
    last_rows = np.array([rows[-1] for rows in subject_rows])
    earlier_rows, later_rows = successive_visit_pairs(sample)

    subject_means = group_means(residuals, sample.subjects)
    return [
        Contrast(subject_means, error_multiple=len(subject_rows) / len(times)),
        _contrast_visits(residuals, times, earlier_rows, later_rows, power=0.5),
        _contrast_visits(residuals, times, first_rows, last_rows, power=1),
        _contrast_visits(residuals, times, earlier_rows, later_rows, power=0),
    ]


def _contrast_visits(
    residuals: Array, times: Array, earlier_rows: Indices, later_rows: Indices, *, power: float
) -> Contrast:
    """Return the change of the residuals within pairs of visits, divided by (mean interval)^power.

    Two visits at the same time count as a pair only if the power is 0. If there are fewer than two pairs, half of each
    residual stands in for the changes.
    """
    is_usable = times[later_rows] > times[earlier_rows]
    if power == 0:
        is_usable[:] = True
    if is_usable.sum() < 2:
        return Contrast(residuals / 2, error_multiple=1 / 4)

    mean_interval = np.mean(times[later_rows] - times[earlier_rows], where=is_usable)
    divisor = mean_interval**power
    differences = (residuals[later_rows] - residuals[earlier_rows])[is_usable]
    return Contrast(differences / divisor, error_multiple=2 / divisor**2)
