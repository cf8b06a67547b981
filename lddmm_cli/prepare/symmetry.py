"""Split aligned shapes into their symmetric and asymmetric parts.

A *symmetric object* has both sides in one shape, and *paired organs* have a shape for each side. An *individual* is
one subject at one time. There are n shapes of N landmarks in d dimensions. The data are *whole* until one part of
them has been taken. See "Symmetry" in docs/methods/inference.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..config.schema import DataSpec
from ..core.arrays import Array, Indices, Mask
from ..io.landmarks import Landmarks
from ..io.listed import SpecimenWarning
from ..io.lookup import SIZE_TITLES, resolve_column_title
from ..notices import warn
from ..shapes.alignment.mirror import SYMMETRIC
from ..stats.design import Table, cells_as_numbers, encode_groups, varies_within_subjects
from ..stats.regression import group_means
from ..stats.symmetry import Asymmetry
from ..values import ConfigKeyError
from .covariates.table import number_subjects
from .data import PreparedData
from .sides import SIDE_KEY, right_side_mask


def number_individuals(data: PreparedData, spec: DataSpec) -> Indices:
    """Return a number `(n,)` for each shape, from 0, which is the same for the shapes of one subject at one time."""
    if spec.side and not spec.subject:
        raise ConfigKeyError(SIDE_KEY, "needs data.subject, the column that tells whose organ each shape is")

    table = data.raw.covariates
    time_columns = []
    if spec.time:
        time_columns.append(table[resolve_column_title(spec.time.column, table, "data.time")])

    subjects = number_subjects(data.raw, spec).tolist()
    return encode_groups(list(zip(subjects, *time_columns, strict=True)))


def both_sides_mask(individuals: Indices, is_right: Mask, is_usable: Mask) -> Mask:
    """Return a mask `(n,)` of the usable shapes whose individual has a usable shape of each side.

    The arguments are `(n,)`: the number of each shape's individual, whether it is of the right side, and whether it
    may be used.
    """
    with_right_side = individuals[is_usable & is_right]
    with_left_side = individuals[is_usable & ~is_right]
    complete_individuals = np.intersect1d(with_right_side, with_left_side)
    return is_usable & np.isin(individuals, complete_individuals)


class PairedOrgans:
    """Pair the left and right shapes of each individual, in whole and aligned data.

    Only the m individuals who have both sides count. If one has several shapes of a side, their mean is used.
    """

    def __init__(self, data: PreparedData, spec: DataSpec) -> None:
        individuals = number_individuals(data, spec)
        is_right = right_side_mask(data.raw, spec)

        self.spec = spec
        self.all_data = data
        self.is_paired = both_sides_mask(individuals, is_right, ~data.raw.empty_shape_mask)  # (n,)

        # The rest is of the paired shapes alone.
        self.paired_data = data.take(np.flatnonzero(self.is_paired).tolist())
        self.individuals = encode_groups(individuals[self.is_paired].tolist())  # Of each shape, from 0 to m - 1
        self.organs = 2 * self.individuals + is_right[self.is_paired]  # 2 i for individual i's left, 2 i + 1 for right
        _, first_rows = np.unique(self.individuals, return_index=True)
        self.first_rows = first_rows.tolist()  # The row of each individual's first shape

    @property
    def names(self) -> list[str]:
        """Return the name of each of the m individuals: its subject's, followed by "@" and any time."""
        name_of_row = _individual_names(self.paired_data, self.spec)
        return [name_of_row[row] for row in self.first_rows]

    def asymmetry(self) -> Asymmetry | None:
        """Return each individual's asymmetry, (right - left) / 2, or None if no individual has both sides."""
        if not self.first_rows:
            return None

        _, asymmetric_parts = self._split_into_parts()
        return Asymmetry(
            names=self.names,
            mean=self.paired_data.aligner.reference,
            differences=asymmetric_parts,
            paired_organs=True,
        )

    def join_sides(self) -> PreparedData:
        """Return data with one aligned shape for each individual: the part of its two sides that `data.part` names.

        The symmetric part is (left + right) / 2, and the asymmetric is reference + (right - left) / 2. An individual
        keeps the mean of its shapes' sizes, and the covariates that differ within no individual. Shapes that lack
        their other side are left out with a warning, and data without any pair are refused.
        """
        if not self.first_rows:
            raise ConfigKeyError("data.part", f"is {self.spec.part}, but no subject has a shape of each side")
        if not self.is_paired.all():
            opening = f"these shapes lack their other side, and so are left out of the {self.spec.part} part: "
            unpaired_names = np.array(self.all_data.raw.names)[~self.is_paired]
            warn(SpecimenWarning.of(opening, unpaired_names, max_shown=10))

        symmetric_parts, asymmetric_parts = self._split_into_parts()
        data = self.paired_data.take(self.first_rows)
        if self.spec.part == SYMMETRIC:
            shapes = symmetric_parts
        else:
            shapes = data.aligner.reference + asymmetric_parts

        raw = replace(
            data.raw,
            shapes=shapes,
            names=self.names,
            covariates=self._shared_covariates(data.raw.covariates),
            mirrored_names=frozenset(),
            origins={},
        )

        # An individual's random stream has the sum of its shapes' keys, which is the same whichever side comes first.
        keys = np.zeros(len(self.first_rows), np.uint64)
        np.add.at(keys, self.individuals, self.paired_data.sample.random_keys)

        data = replace(data, raw=raw)
        return data.with_sample(shapes=data.aligner.transform(shapes), keys_as_read=keys)

    def _split_into_parts(self) -> tuple[Array, Array]:
        """Return (left + right) / 2 and (right - left) / 2 for each individual, both `(m, N, d)`.

        A landmark that one side lacks is the other side's in the first, and missing in the second.
        """
        organ_means = group_means(self.paired_data.sample.shapes, self.organs)
        left = organ_means[::2]
        right = organ_means[1::2]

        symmetric_parts = np.where(np.isnan(right), left, (left + right) / 2)
        symmetric_parts = np.where(np.isnan(left), right, symmetric_parts)
        asymmetric_parts = (right - left) / 2
        return symmetric_parts, asymmetric_parts

    def _shared_covariates(self, first_shapes_table: Table) -> Table:
        """Return the individuals' covariates: the columns that differ within no individual, and the mean sizes."""
        table = self.paired_data.raw.covariates
        shared_table: dict[str, Sequence[str]] = {}
        for title in table:
            if not varies_within_subjects(self.individuals, table[title]):
                shared_table[title] = first_shapes_table[title]

        for title in SIZE_TITLES:
            sizes = cells_as_numbers(table[title])
            if sizes is not None:
                mean_sizes = group_means(sizes, self.individuals)
                shared_table[title] = [f"{size:.10g}" for size in mean_sizes]
        return shared_table


def measure_asymmetry(data: PreparedData, spec: DataSpec) -> Asymmetry | None:
    """Return each specimen's departure from symmetry, in `data` that are aligned and of which no part is taken yet.

    A specimen is one shape of a symmetric object, or one individual's paired organs. The result is None for paired
    organs without `data.subject`, or if no individual has both sides.
    """
    mirror = data.aligner.mirror
    if mirror:
        return Asymmetry(
            names=data.raw.names,
            mean=mirror.symmetric_part(mirror.reference),
            differences=mirror.asymmetry(data.sample.shapes),
            paired_organs=False,
        )

    if not spec.subject:
        return None
    return PairedOrgans(data, spec).asymmetry()


def group_subjects_by_pair(data: Landmarks, spec: DataSpec) -> Indices:
    """Return a group `(n,)` for each shape, from 0, such that each group has one subject with a pair of organs.

    A subject's shapes stay together. A subject that has no pair of sides joins the group of the subject before it, or
    the first group if there is none before.
    """
    subjects = number_subjects(data, spec)
    individuals = number_individuals(PreparedData.from_landmarks(data), spec)
    is_paired = both_sides_mask(individuals, right_side_mask(data, spec), ~data.empty_shape_mask)

    has_a_pair = np.bincount(subjects, weights=is_paired) > 0
    group_of_subject = np.maximum(has_a_pair.cumsum() - 1, 0)
    return group_of_subject[subjects]


def first_shape_names(data: PreparedData, spec: DataSpec) -> dict[str, str]:
    """Return the name of each individual's first shape, by the individual's name, for those with both paired organs.

    The `data` must be whole: their sides are not joined yet.
    """
    organs = PairedOrgans(data, spec)
    shape_names = organs.paired_data.raw.names
    return {name: shape_names[row] for name, row in zip(organs.names, organs.first_rows, strict=True)}


def restrict_asymmetry(asymmetry: Asymmetry, data: PreparedData, spec: DataSpec) -> Asymmetry | None:
    """Return the asymmetry of only the specimens that are still among the `data`, or None if none of them is.

    `bridge.target` may have chosen a few of the shapes since the asymmetry was measured.
    """
    if asymmetry.paired_organs:
        present_names = set(_individual_names(data, spec))
    else:
        present_names = set(data.raw.names)

    rows = [row for row, name in enumerate(asymmetry.names) if name in present_names]
    if not rows:
        return None
    names = [asymmetry.names[row] for row in rows]
    return replace(asymmetry, names=names, differences=asymmetry.differences[rows])


def _individual_names(data: PreparedData, spec: DataSpec) -> list[str]:
    """Return the name of each shape's individual: its subject's, followed by "@" and its time if it has one."""
    table = data.raw.covariates
    time_title = spec.time.column if spec.time else None

    columns = []
    for title in (spec.subject, time_title):
        if title:
            columns.append(table[resolve_column_title(title, table, "data.subject")])
    return ["@".join(cells) for cells in zip(*columns, strict=True)]
