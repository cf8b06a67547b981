"""Compute the symmetry table of `test`: the Procrustes ANOVA of Klingenberg, Barluenga and Meyer (2002).

In *object symmetry* a shape has both sides in itself, and is compared with its mirror image. In *matching symmetry* an
individual has a shape for each side. See "Symmetry" in docs/methods/inference.md.
"""

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..io.landmarks import format_list
from ..notices import warn
from ..prepare.data import PreparedData
from ..prepare.sides import right_side_mask
from ..prepare.symmetry import both_sides_mask, number_individuals
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.procrustes import Alignment, tangent_coordinates
from ..stats.anova import Row
from ..stats.design import encode_groups
from ..stats.symmetry import SymmetryAnova
from .job import Job

_MIN_INDIVIDUALS = 8  # With fewer, there are too few patterns of signs for a small p. A judgement.


def symmetry_table(job: Job) -> list[Row]:
    """Return the rows of the ANOVA of individual, side and their interaction, with p values by permutation.

    There are no rows if the shapes have no sides, or if fewer than two individuals have both. Shapes with gaps take no
    part, since filling them in would shrink the asymmetry.
    """
    data = job.data.whole_data
    if not data:
        return []
    spec = job.plan.data
    has_object_symmetry = bool(data.aligner.mirror)
    shapes = data.sample.shapes

    individuals = number_individuals(data, spec)
    is_usable = ~np.isnan(shapes.sum((1, 2)))
    if has_object_symmetry:
        _warn_of_left_out(data, is_usable, lacking="landmarks")
    else:
        is_right = right_side_mask(data.raw, spec)
        is_usable = both_sides_mask(individuals, is_right, is_usable)
        _warn_of_left_out(data, is_usable, lacking="landmarks or their other side")

    rows = np.flatnonzero(is_usable)
    individuals = encode_groups(individuals[is_usable].tolist())
    individual_count = len(set(individuals))
    if individual_count < 2:
        warn("there is no symmetry table, since it takes two individuals with both sides")
        return []
    if individual_count < _MIN_INDIVIDUALS:
        warn(f"the symmetry table rests on {individual_count} individuals, who are too few for a small p")
    if spec.time:
        warn("the symmetry table takes each visit for an individual, so its p values are too small. Select one time")

    permutations = job.settings.test.permutations
    if has_object_symmetry:
        anova = _object_symmetry_anova(shapes[rows], individuals, data.aligner)
        return anova.table(permutations, job.seed, data.aligner.dimension_ratio)

    coordinates = data.take(rows.tolist()).anova_coordinates(shapes[rows])
    anova = SymmetryAnova(coordinates, individuals, is_right[rows], blocks=individuals)
    return anova.table(permutations, job.seed)


def _warn_of_left_out(data: PreparedData, is_usable: Mask, *, lacking: str) -> None:
    """Name any shapes that are not usable, and say what they are `lacking`."""
    if is_usable.all():
        return
    names = format_list(np.array(data.raw.names)[~is_usable])
    warn(f"the symmetry table leaves out {np.sum(~is_usable)} shapes that lack {lacking}: {names}")


def _object_symmetry_anova(shapes: Array, individuals: Indices, alignment: Alignment) -> SymmetryAnova:
    """Return the ANOVA whose two sides are the shapes `(n, N, d)` and their mirror images."""
    shape_count = len(shapes)
    coordinates = _coordinates_with_mirror_images(shapes, alignment)
    shape_of_row = np.tile(np.arange(shape_count), 2)
    is_original = np.arange(len(coordinates)) < shape_count
    return SymmetryAnova(coordinates, individuals[shape_of_row], is_original, blocks=shape_of_row)


def _coordinates_with_mirror_images(shapes: Array, alignment: Alignment) -> Array:
    """Return the coordinates `(2 n, N d)` of the shapes `(n, N, d)`, and then of their mirror images.

    At unit size, it is the shapes' tangent coordinates that are superimposed with their images, as in geomorph.
    """
    assert alignment.mirror
    removes_size = METHODS[alignment.method].scales
    if removes_size:
        projected = tangent_coordinates(shapes).reshape(shapes.shape)
        shapes = alignment.transform(projected)

    with_images = np.concatenate([shapes, alignment.mirror(shapes)])
    if removes_size:
        return tangent_coordinates(with_images)
    return with_images.reshape(len(with_images), -1)
