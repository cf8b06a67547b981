"""Compute the symmetry table of `test`."""

import numpy as np

from ..core.arrays import Array
from ..io.landmarks import listing
from ..notices import warn
from ..prepare.sides import right_sides
from ..prepare.symmetry import individuals_of, with_both_sides
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.procrustes import Alignment, tangent_coordinates
from ..stats.anova import Row
from ..stats.design import codes
from ..stats.symmetry import SymmetryAnova
from .job import Job

_FEW_INDIVIDUALS = 8  # With fewer, there are too few patterns of signs for a small p.


def symmetry_table(job: Job) -> list[Row]:
    """Return no rows if the shapes have no sides. Those with gaps take no part, as filling shrinks asymmetry."""
    if not (data := job.data.whole):
        return []
    spec = job.plan.data
    mirror = data.aligner.mirror
    shapes = data.sample.shapes
    individuals = individuals_of(data, spec)
    kept = ~np.isnan(shapes.sum((1, 2)))
    right = np.zeros(len(shapes), bool) if mirror else right_sides(data.raw, spec)
    kept = kept if mirror else with_both_sides(individuals, right, kept)
    if not kept.all():
        lacking = "landmarks" if mirror else "landmarks or their other side"
        names = listing(np.array(data.raw.names)[~kept])
        warn(f"the symmetry table leaves out {np.sum(~kept)} shapes that lack {lacking}: {names}")
    rows = np.flatnonzero(kept)
    individuals = codes(individuals[kept].tolist())
    if (count := len(set(individuals))) < 2:
        warn("there is no symmetry table, since it takes two individuals with both sides")
        return []
    if count < _FEW_INDIVIDUALS:
        warn(f"the symmetry table rests on {count} individuals, who are too few for a small p")
    if spec.time:
        warn("the symmetry table takes each visit for an individual, so its p values are too small. Select one time")
    if not mirror:
        found = SymmetryAnova(data.take(rows.tolist()).coordinates(shapes[rows]), individuals, right[rows], individuals)
        return found.table(job.settings.test.permutations, job.seed)
    y = _with_mirror_images(shapes[rows], data.aligner)
    each = np.tile(np.arange(len(rows)), 2)
    found = SymmetryAnova(y, individuals[each], np.arange(len(y)) < len(rows), each)
    return found.table(job.settings.test.permutations, job.seed, data.aligner.dimension_ratio)


def _with_mirror_images(shapes: Array, alignment: Alignment) -> Array:
    """Return the coordinates of the shapes, and then of their mirror images.

    At unit size, it is the shapes' tangent coordinates that are superimposed with their images, as in geomorph.
    """
    assert alignment.mirror
    if scaled := METHODS[alignment.method].scales:
        shapes = alignment.transform(tangent_coordinates(shapes).reshape(shapes.shape))
    both = np.concatenate([shapes, alignment.mirror(shapes)])
    return tangent_coordinates(both) if scaled else both.reshape(len(both), -1)
