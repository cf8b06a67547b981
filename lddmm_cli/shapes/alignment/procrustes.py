"""Superimpose shapes by generalised Procrustes alignment, with semilandmarks and symmetry.

There are n shapes of N landmarks in d dimensions. Missing landmarks are NaN, and take no part. A shape's *pose* is what
the method removes: its position, and perhaps its orientation and size. The *nuisance directions* are all the small
displacements that an alignment undoes: changes of pose, sliding, and the part of a symmetric object that is not kept.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import radius
from ...core.pose import orthonormalise
from ..topology import Topology
from .methods import METHODS
from .mirror import ASYMMETRIC, SYMMETRIC, WHOLE, Mirror
from .motion import Motion, x_reflection
from .semilandmarks import Semilandmarks
from .sliding import SlidingCriterion, bending_energy

# These end the search for the Procrustes mean. They are round numbers, not tuned.
_MAX_MEAN_ITERATIONS = 200
_MEAN_TOLERANCE = 1e-12  # The greatest change of a coordinate, as a share of the shapes' radius

# The reference is the mean after a little rough sliding. With many more rounds, its own points would drift together.
# Both numbers are judgements; see "Semilandmarks" in docs/methods/inference.md.
_REFERENCE_SLIDING_ROUNDS = 2
_REFERENCE_SLIDING_STEPS = 4  # For each shape in each round

# Shapes lie on a tangent plane if their heights have less than this share of the scatter that shapes of one size
# would have. It allows for what rounding and aligning again may leave. A round number, not tuned.
_PLANE_SCATTER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Alignment:
    """Define how shapes are superimposed on a reference. The fields' names are stored in results.

    A shape goes through three steps: `slide` moves its semilandmarks, `transform` moves it as a whole, and `take_part`
    keeps its symmetric or asymmetric part.
    """

    method: str  # A key of `METHODS`
    reference: Array  # (N, d)
    topology: Topology = field(default_factory=Topology)  # Says which landmarks slide, and which are paired
    criterion: str | None = None  # By which the topology's semilandmarks slide, if they do: one of `SLIDING_CRITERIA`
    precision: Array | None = None  # (N d, N d): the model's, if they slide by that
    part: str = WHOLE  # Which part of a symmetric object is kept

    @classmethod
    def fit(cls, shapes: Array, method: str) -> "Alignment":
        """Return the alignment by a `method` whose reference is the Procrustes mean of `shapes` `(n, N, d)`.

        The reference has the data's mean position, orientation and size. A landmark that no shape has is NaN in it.
        """
        in_some_shape = ~np.isnan(shapes[..., 0]).all(0)
        if not in_some_shape.all():
            reference = np.full(shapes.shape[1:], np.nan)
            reference[in_some_shape] = cls.fit(shapes[:, in_some_shape], method).reference
            return cls(method, reference)

        raw_mean = np.nanmean(shapes, axis=0)
        if not METHODS[method].removed_pose:
            return cls(method, raw_mean)

        mean = _procrustes_mean(shapes, method, raw_mean)

        # The pose must not depend on which shape came first, so the mean is moved onto the plain mean of the data.
        placing_method = "rigid" if METHODS[method].rotates else "translation"
        return cls(method, cls(placing_method, raw_mean).transform(mean))

    def refit_reference(self, shapes: Array) -> "Alignment":
        """Return this alignment with a reference that suits its semilandmarks and pairs. With neither, it is unchanged.

        The new reference is the mean of the `shapes` `(n, N, d)` once they have slid, made symmetric if there are
        pairs. See "Semilandmarks" in docs/methods/inference.md.
        """
        if not (self.criterion or self.mirror):
            return self

        alignment = self._onto_mean_of(shapes)
        if not self.criterion:
            return alignment

        semilandmarks_by_shape = [Semilandmarks(shape, self.topology) for shape in shapes]
        for _ in range(_REFERENCE_SLIDING_ROUNDS):
            criterion = alignment._sliding_criterion
            slid_shapes = [
                criterion.slide(semilandmarks, max_steps=_REFERENCE_SLIDING_STEPS)
                for semilandmarks in semilandmarks_by_shape
            ]
            alignment = alignment._onto_mean_of(np.array(slid_shapes))
        return alignment

    def _onto_mean_of(self, shapes: Array) -> "Alignment":
        """Return this alignment with the shapes' Procrustes mean as its reference, symmetric if there are pairs."""
        # The plain mean of shapes that lie in different poses is no shape to slide to.
        method = self.method if METHODS[self.method].rotates else "similarity"
        mean = self.fit(shapes, method).reference

        alignment = self.with_reference(mean)
        if alignment.mirror:
            return self.with_reference(alignment.mirror.symmetric_part(mean))
        return alignment

    @property
    def removed_pose(self) -> str:
        """Return in words what the method removes, such as "position and orientation". Empty if it moves nothing."""
        return METHODS[self.method].removed_pose

    @property
    def changes_shape(self) -> bool:
        """Tell whether the alignment does more to a shape than move it: slide semilandmarks, or keep only a part."""
        return bool(self.criterion) or self.part != WHOLE

    @property
    def motion_only(self) -> "Alignment":
        """Return this alignment without sliding and with the whole shape kept, so that it only moves shapes."""
        return Alignment(self.method, self.reference, self.topology)

    @property
    def nuisance_description(self) -> str:
        """Return the nuisance directions in words, such as "pose (rigid), and position along curves". Empty if none."""
        phrases = []
        if self.removed_pose:
            phrases.append(f"pose ({self.method})")

        if self.criterion:
            places = []
            if self.topology.sliders:
                places.append("curves")
            if self.topology.surface:
                places.append("the surface")
            phrases.append("position along " + " and ".join(places))

        if self.part == SYMMETRIC:
            phrases.append("the asymmetric part")
        elif self.part == ASYMMETRIC:
            phrases.append("the symmetric part")
        return ", and ".join(phrases)

    @cached_property
    def mirror(self) -> Mirror | None:
        """Return the reflection in the reference's midplane, or None if no landmarks are paired."""
        if not self.topology.pairs:
            return None
        return Mirror(self.reference, self.topology)

    def with_reference(self, reference: Array) -> "Alignment":
        """Return the same alignment with another `reference` `(N, d)`."""
        return replace(self, reference=reference)

    def restrict(self, present: Mask) -> "Alignment":
        """Return the alignment for shapes that consist of the `present` landmarks `(N,)` alone. It only moves them."""
        landmarks = np.flatnonzero(present).tolist()
        return Alignment(self.method, self.reference[present], self.topology.take(landmarks))

    def slide(self, shapes: Array) -> Array:
        """Return `shapes` `(n, N, d)` with their semilandmarks slid, if any slide. Each shape keeps its own pose."""
        if not self.criterion:
            return shapes
        slid_shapes = [self._sliding_criterion.slide(Semilandmarks(shape, self.topology)) for shape in shapes]
        return np.reshape(slid_shapes, shapes.shape)

    @cached_property
    def _sliding_criterion(self) -> SlidingCriterion:
        if self.precision is not None:
            metric = self.precision
        elif self.criterion == "bending":
            metric = bending_energy(self.reference)
        else:
            metric = np.eye(len(self.reference))
        return SlidingCriterion(self.reference, metric)

    def take_part(self, shapes: Array) -> Array:
        """Return the part of aligned `shapes` `(..., N, d)` that is kept: whole, symmetric or asymmetric."""
        if not self.mirror:
            return shapes
        return self.mirror.take_part(shapes, self.part)

    def transform(self, shapes: Array, reflect: bool = False, motion_from: Array | None = None) -> Array:
        """Return `shapes` `(..., N, d)`, each moved as a whole to fit the reference best. Nothing slides.

        If `reflect`, each motion includes a reflection, provided that the method rotates. `motion_from` `(n, N, d)`
        has another shape for each, whose motion it then gets in the place of its own. A landmark that takes no part
        in finding the motion, such as one that the reference lacks, becomes NaN.
        """
        if not self.removed_pose:
            return shapes

        stacked_shapes = shapes.reshape(-1, *self.reference.shape)
        if motion_from is None:
            motion_from = stacked_shapes

        motions = self._stacked_motions(motion_from, reflect=reflect)
        moved = np.where(self._shared_landmarks(motion_from), motions(stacked_shapes), np.nan)
        return moved.reshape(shapes.shape)

    def find_motion(self, shape: Array, mirrored: bool = False) -> Motion:
        """Return the motion that aligns a `shape` `(N, d)`. If `mirrored`, it starts by changing the sign of x."""
        reflection = x_reflection(shape.shape[1], mirrored)
        if not self.removed_pose:
            return reflection

        motions = self._stacked_motions(reflection(shape)[None], reflect=False)
        superimposition = Motion(motions.origin[0, 0], motions.linear[0], motions.destination[0, 0])
        return reflection.then(superimposition)

    def _shared_landmarks(self, shapes: Array) -> Mask:
        """Return a mask `(n, N, 1)` of the landmarks that both a shape and the reference have."""
        return ~np.isnan(shapes[..., :1] + self.reference[:, :1])

    def _stacked_motions(self, shapes: Array, *, reflect: bool) -> Motion:
        """Return the motions that align `shapes` `(n, N, d)`, as one whose arrays have a first axis for the shapes."""
        present = self._shared_landmarks(shapes)
        centred_shapes, centroids = centre_present_points(shapes, present)
        centred_targets, target_centroids = centre_present_points(self.reference, present)
        linear_maps = METHODS[self.method].find_linear_maps(centred_shapes, centred_targets, reflect)
        return Motion(centroids, linear_maps, target_centroids)

    @cached_property
    def nuisance_directions(self) -> Array:
        """Return the small displacements `(N d, k)` of the reference that the alignment undoes.

        The columns are the changes of pose, the semilandmarks' tangents, and the part of a symmetric object that is
        not kept. Each is about 1 at a landmark. They are not orthogonal, and some may be redundant.
        """
        directions = [METHODS[self.method].pose_directions(self.reference)]
        if self.criterion:
            directions.append(Semilandmarks(self.reference, self.topology).tangent_directions())
        if self.mirror and self.part != WHOLE:
            directions.append(self.mirror.directions_outside(self.part))
        return np.hstack(directions)

    @cached_property
    def nuisance_basis(self) -> Array:
        """Return orthonormal columns that span the nuisance directions, with columns of zeros for redundant ones."""
        return orthonormalise(self.nuisance_directions)

    @property
    def dimension_ratio(self) -> float:
        """Return the number of dimensions of an aligned shape's symmetric part, over that of its asymmetric part.

        The landmarks must have pairs. The dimensions that pose and sliding take are not counted.
        """
        assert self.mirror
        N, d = self.reference.shape
        nuisances = replace(self, part=WHOLE).nuisance_basis.T
        total = N * d - nuisances.any(1).sum()

        # The mirror's eigenvalues are 1 and -1 on the two parts, so its trace is the difference of their dimensions.
        # A pair adds nothing to the trace, and a landmark on the midline d - 2. The nuisances' share is taken off.
        midline_count = N - 2 * len(self.topology.pairs)
        displacements = nuisances.reshape(-1, N, d)
        nuisance_trace = np.vdot(displacements, self.mirror.reflect_displacements(displacements))
        difference = midline_count * (d - 2) - nuisance_trace
        return float((total + difference) / max(total - difference, 1))


def _procrustes_mean(shapes: Array, method: str, raw_mean: Array) -> Array:
    """Return the centred Procrustes mean `(N, d)`, by aligning the shapes to their mean until that settles.

    The search starts from the first shape with the fewest gaps, filled from the `raw_mean` of the unaligned shapes.
    If the method scales, the mean is held at the mean radius of the shapes with the fewest gaps.
    """
    missing_counts = np.isnan(shapes[..., 0]).sum(1)
    fullest_shapes = shapes[missing_counts == missing_counts.min()]
    radii = [radius(shape[~np.isnan(shape[:, 0])]) for shape in fullest_shapes]
    mean_radius = np.mean(radii)

    mean = np.where(np.isnan(fullest_shapes[0]), raw_mean, fullest_shapes[0])
    for _ in range(_MAX_MEAN_ITERATIONS):
        previous = mean
        mean = np.nanmean(Alignment(method, previous).transform(shapes), axis=0)
        mean -= mean.mean(0)
        if METHODS[method].scales and radius(mean) > 0:
            mean *= mean_radius / radius(mean)

        if np.abs(mean - previous).max() <= _MEAN_TOLERANCE * mean_radius:
            break
    return mean


def centre_present_points(shapes: Array, present: Mask) -> tuple[Array, Array]:
    """Centre each shape on the centroid of its `present` landmarks, which is a mask `(n, N, 1)`.

    `shapes` is `(n, N, d)`, or one shape `(N, d)` for all n. Return the centred shapes `(n, N, d)`, with zeros for the
    other landmarks, and the centroids `(n, 1, d)`.
    """
    points = np.where(present, shapes, 0)
    counts = np.maximum(present.sum(1, keepdims=True), 1)
    centroids = points.sum(1, keepdims=True) / counts
    return np.where(present, points - centroids, 0), centroids


def tangent_coordinates(shapes: Array, sizes: Array | None = None) -> Array:
    """Return the shapes' coordinates `(n, N d)` on the plane that touches the sphere of unit size at their mean.

    The `shapes` `(n, N, d)` have no gaps, and are aligned by similarity. With z a shape that is centred, flattened and
    scaled to length 1, and m the mean of those at length 1, the projection is z + (1 - z . m) m.

    `sizes` `(n,)` are the centroid sizes that the shapes had before they were aligned. If those put the shapes on such
    a plane, they came from another program's projection. They are then scaled back onto it, as z / (z . m).
    """
    z = (shapes - shapes.mean(1, keepdims=True)).reshape(len(shapes), -1)
    z = z / np.linalg.norm(z, axis=1, keepdims=True)
    mean = z.mean(0)
    mean = mean / np.linalg.norm(mean)
    heights = z @ mean

    if sizes is not None:
        were_projected = np.std(heights * sizes) < _PLANE_SCATTER_SHARE * np.std(heights) * sizes.mean()
        if were_projected:
            return z / heights[:, None]
    return z + np.outer(1 - heights, mean)
