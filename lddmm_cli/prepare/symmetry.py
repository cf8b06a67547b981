"""Split aligned shapes into their symmetric and asymmetric parts."""

from dataclasses import replace

import numpy as np

from ..config.schema import Data
from ..core.arrays import Mask
from ..io.landmarks import Landmarks
from ..io.listed import Listed
from ..io.lookup import SIZES, column_named
from ..notices import warn
from ..shapes.alignment.mirror import SYMMETRIC
from ..stats.design import changes_within, codes, numbers
from ..stats.regression import group_means
from ..stats.symmetry import Asymmetry
from ..values import BadKey
from .covariates.table import subjects_of
from .data import PreparedData
from .sides import SIDE, right_sides


def individuals_of(data: PreparedData, spec: Data) -> np.ndarray:
    """Number each subject at each of its times."""
    if spec.side and not spec.subject:
        raise BadKey(SIDE, "needs data.subject, the column that tells whose organ each shape is")
    table = data.raw.covariates
    times = [table[column_named(spec.time.column, table, "data.time")]] if spec.time else []
    return codes(list(zip(subjects_of(data.raw, spec).tolist(), *times, strict=True)))


def with_both_sides(individuals: np.ndarray, right: Mask, usable: Mask) -> Mask:
    """Keep those of the `usable` shapes whose individual has one of each side."""
    return usable & np.isin(individuals, np.intersect1d(individuals[usable & right], individuals[usable & ~right]))


class PairedOrgans:
    """Hold the mean shape of each side, for the individuals who have both."""

    def __init__(self, data: PreparedData, spec: Data) -> None:
        individuals = individuals_of(data, spec)
        right = right_sides(data.raw, spec)
        self.whole = data
        self.kept = with_both_sides(individuals, right, ~data.raw.empty)
        self.data = data.take(np.flatnonzero(self.kept).tolist())
        self.individuals = codes(individuals[self.kept].tolist())
        self.spec, self.cells = spec, 2 * self.individuals + right[self.kept]
        self.firsts = np.unique(self.individuals, return_index=True)[1].tolist()

    @property
    def names(self) -> list[str]:
        names = _individual_names(self.data, self.spec)
        return [names[row] for row in self.firsts]

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        means = group_means(self.data.sample.shapes, self.cells)
        left = means[::2]
        right = means[1::2]
        return np.where(np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2)), (right - left) / 2

    def asymmetry(self) -> Asymmetry | None:
        return Asymmetry(self.names, self.data.aligner.reference, self._parts()[1], True) if self.firsts else None

    def part(self) -> PreparedData:
        """Make one shape of each individual. It keeps the mean of their sizes, and the covariates that they share."""
        if not self.firsts:
            raise BadKey("data.part", f"is {self.spec.part}, but no subject has a shape of each side")
        if not self.kept.all():
            before = f"these shapes lack their other side, and so are left out of the {self.spec.part} part: "
            warn(Listed.of(before, np.array(self.whole.raw.names)[~self.kept], max_shown=10))
        (symmetric, asymmetric) = self._parts()
        data = self.data.take(self.firsts)
        table = self.data.raw.covariates
        shapes = symmetric if self.spec.part == SYMMETRIC else data.aligner.reference + asymmetric
        shared = {x: data.raw.covariates[x] for x in table if not changes_within(self.individuals, table[x])}
        for title, values in ((x, numbers(table[x])) for x in SIZES):
            shared |= {} if values is None else {title: [f"{x:.10g}" for x in group_means(values, self.individuals)]}
        raw = replace(data.raw, shapes=shapes, names=self.names, covariates=shared, mirrored=frozenset(), origins={})
        keys = np.zeros(len(self.firsts), np.uint64)
        np.add.at(keys, self.individuals, self.data.sample.keys)  # A sum is the same whichever side comes first.
        return replace(data, raw=raw).with_sample(shapes=data.aligner.transform(shapes), keys_as_read=keys)


def asymmetry_of(data: PreparedData, spec: Data) -> Asymmetry | None:
    """The data are whole, and aligned."""
    if mirror := data.aligner.mirror:
        return Asymmetry(
            data.raw.names, mirror.symmetric(mirror.reference), mirror.asymmetry(data.sample.shapes), False
        )
    return PairedOrgans(data, spec).asymmetry() if spec.subject else None


def groups_with_a_pair(data: Landmarks, spec: Data) -> np.ndarray:
    """Number each shape by its subject, but count a subject that has no pair of sides with the one before it."""
    subjects = subjects_of(data, spec)
    individuals = individuals_of(PreparedData.of(data), spec)
    paired = with_both_sides(individuals, right_sides(data, spec), ~data.empty)
    has_a_pair = np.bincount(subjects, paired) > 0
    return np.maximum(has_a_pair.cumsum() - 1, 0)[subjects]


def first_shapes(data: PreparedData, spec: Data) -> dict[str, str]:
    """Name the first shape of each individual that has both of its paired organs. The data are whole."""
    organs = PairedOrgans(data, spec)
    return {name: organs.data.raw.names[row] for name, row in zip(organs.names, organs.firsts, strict=True)}


def of_these_shapes(asymmetry: Asymmetry, data: PreparedData, spec: Data) -> Asymmetry | None:
    """Keep the specimens that are still among the data, of which `bridge.target` may have chosen a few."""
    names = set(_individual_names(data, spec) if asymmetry.paired_organs else data.raw.names)
    rows = [row for row, name in enumerate(asymmetry.names) if name in names]
    kept = replace(asymmetry, names=[asymmetry.names[row] for row in rows], differences=asymmetry.differences[rows])
    return kept if rows else None


def _individual_names(data: PreparedData, spec: Data) -> list[str]:
    """Name each shape by its subject, and by its time if it has one."""
    table = data.raw.covariates
    titles = filter(None, [spec.subject, spec.time.column if spec.time else None])
    columns = [table[column_named(title, table, "data.subject")] for title in titles]
    return list(map("@".join, zip(*columns, strict=True)))
