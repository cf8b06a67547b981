"""Implement generalised Procrustes alignment, with semilandmarks and symmetry.

Missing landmarks are NaN and take no part.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import radius
from ...core.pose import orthonormal
from ..topology import Topology
from .methods import METHODS
from .mirror import ASYMMETRIC, SYMMETRIC, WHOLE, Mirror
from .motion import Motion, x_reflection
from .semilandmarks import Semilandmarks
from .sliding import Criterion, bending_energy

# Of sliding, to find the reference. With many more, its own points would drift together.
_ROUNDS = 2
_ROUGH_STEPS = 4
_FLAT = 0.1  # Of the scatter in height that shapes of one size have: what rounding and aligning again may leave


@dataclass(frozen=True, eq=False)
class Alignment:
    """Define superimposition on a `reference` `(N, d)`, by one of the `METHODS`.

    A shape's semilandmarks first `slide`. `transform` then moves it as a whole, and `take_part` comes last.
    """

    method: str
    reference: Array
    topology: Topology = field(default_factory=Topology)
    criterion: str | None = None  # By which the topology's semilandmarks slide, if they do: one of `CRITERIA`
    precision: Array | None = None  # (N d, N d): the model's, if they slide by that
    part: str = WHOLE  # Of a symmetric object

    @classmethod
    def fit(cls, shapes: Array, method: str) -> "Alignment":
        """Find the Procrustes mean, at the data's mean position, orientation and size."""
        if not (seen := ~np.isnan(shapes[..., 0]).all(0)).all():
            reference = np.full(shapes.shape[1:], np.nan)
            reference[seen] = cls.fit(shapes[:, seen], method).reference
            return cls(method, reference)
        raw_mean = np.nanmean(shapes, axis=0)
        group = METHODS[method]
        if not group.removes:
            return cls(method, raw_mean)
        missing = np.isnan(shapes[..., 0]).sum(1)
        fullest = shapes[missing == missing.min()]
        size = np.mean([radius(shape[~np.isnan(shape[:, 0])]) for shape in fullest])
        mean = np.where(np.isnan(fullest[0]), raw_mean, fullest[0])
        for _ in range(200):
            previous = mean
            mean = np.nanmean(cls(method, mean).transform(shapes), axis=0)
            mean -= mean.mean(0)
            if group.scales and radius(mean) > 0:
                mean *= size / radius(mean)
            if np.abs(mean - previous).max() <= 1e-12 * size:
                break
        # The pose must not depend on which shape came first.
        return cls(method, cls("rigid" if group.rotates else "translation", raw_mean).transform(mean))

    def refitted(self, shapes: Array) -> "Alignment":
        """Make the reference the mean of the shapes once they have slid, and symmetric if it has pairs."""
        if not (self.criterion or self.mirror):
            return self
        # The plain mean of shapes that lie in different poses is no shape to slide to.
        method = self.method if METHODS[self.method].rotates else "similarity"
        found = self.onto(self.fit(shapes, method).reference)._symmetrised()
        if not self.criterion:
            return found
        each = [Semilandmarks(shape, self.topology) for shape in shapes]
        for _ in range(_ROUNDS):
            slid = np.array([found._criterion.slide(x, _ROUGH_STEPS) for x in each])
            found = found.onto(self.fit(slid, method).reference)._symmetrised()
        return found

    def _symmetrised(self) -> "Alignment":
        return self.onto(self.mirror.symmetric(self.reference)) if self.mirror else self

    @property
    def removes(self) -> str:
        return METHODS[self.method].removes

    @property
    def reshapes(self) -> bool:
        """Tell whether it does more to a shape than move it."""
        return bool(self.criterion) or self.part != WHOLE

    @property
    def motion_only(self) -> "Alignment":
        return Alignment(self.method, self.reference, self.topology)

    @property
    def ignored(self) -> str:
        """Say in words what the nuisance directions are."""
        along = " and ".join(
            name for name, x in (("curves", self.topology.sliders), ("the surface", self.topology.surface)) if x
        )
        other = {SYMMETRIC: "the asymmetric part", ASYMMETRIC: "the symmetric part"}.get(self.part)
        parts = self.removes and f"pose ({self.method})", self.criterion and f"position along {along}", other
        return ", and ".join(filter(None, parts))

    @cached_property
    def mirror(self) -> Mirror | None:
        return Mirror(self.reference, self.topology) if self.topology.pairs else None

    def onto(self, reference: Array) -> "Alignment":
        return replace(self, reference=reference)

    def restrict(self, present: Mask) -> "Alignment":
        """Align by the `present` landmarks `(N,)` alone."""
        return Alignment(self.method, self.reference[present], self.topology.take(np.flatnonzero(present).tolist()))

    def slide(self, shapes: Array) -> Array:
        """Slide the semilandmarks of shapes `(n, N, d)`. Each stays in its own coordinates."""
        if not self.criterion:
            return shapes
        slid = [self._criterion.slide(Semilandmarks(shape, self.topology)) for shape in shapes]
        return np.reshape(slid, shapes.shape)

    @cached_property
    def _criterion(self) -> Criterion:
        if self.precision is not None:
            return Criterion(self.reference, self.precision)
        bends = self.criterion == "bending"
        return Criterion(self.reference, bending_energy(self.reference) if bends else np.eye(len(self.reference)))

    def take_part(self, shapes: Array) -> Array:
        return self.mirror.part(shapes, self.part) if self.mirror else shapes

    def transform(self, shapes: Array, reflect: bool = False, like: Array | None = None) -> Array:
        """Move shapes `(..., N, d)`. Given as many others to be moved `like`, each gets its fellow's motion."""
        if not self.removes:
            return shapes
        stack = shapes.reshape(-1, *self.reference.shape)
        leaders = stack if like is None else like
        return np.where(self._present(leaders), self._motions(leaders, reflect)(stack), np.nan).reshape(shapes.shape)

    def motion(self, shape: Array, mirrored: bool = False) -> Motion:
        """Find the motion that aligns a shape `(N, d)`, after changing the sign of its x if it is `mirrored`."""
        hand = x_reflection(shape.shape[1], mirrored)
        if not self.removes:
            return hand
        each = self._motions(hand(shape)[None], reflect=False)
        return hand.then(Motion(each.origin[0, 0], each.linear[0], each.centre[0, 0]))

    @cached_property
    def nuisance_directions(self) -> Array:
        """Return `(N d, k)`: the displacements of the reference that the alignment undoes.

        Each is about 1 at a landmark.
        """
        found = [METHODS[self.method].directions(self.reference)]
        if self.criterion:
            found.append(Semilandmarks(self.reference, self.topology).directions())
        if self.mirror and self.part != WHOLE:
            found.append(self.mirror.directions_outside(self.part))
        return np.hstack(found)

    @cached_property
    def nuisance_basis(self) -> Array:
        return orthonormal(self.nuisance_directions)

    @property
    def dimension_ratio(self) -> float:
        """Return how many dimensions the symmetric part of an aligned shape has, for each of its asymmetric part."""
        assert self.mirror
        basis = replace(self, part=WHOLE).nuisance_basis.T
        (N, d) = self.reference.shape
        midline = N - 2 * len(self.topology.pairs)
        moves = basis.reshape(-1, N, d)
        # The mirror's eigenvalues are 1 and -1 on the two parts, so its trace is their difference.
        total = N * d - basis.any(1).sum()
        excess = midline * (d - 2) - np.vdot(moves, self.mirror.of_moves(moves))
        return float((total + excess) / max(total - excess, 1))

    def _present(self, shapes: Array) -> np.ndarray:
        return ~np.isnan(shapes[..., :1] + self.reference[:, :1])

    def _motions(self, shapes: Array, reflect: bool) -> Motion:
        present = self._present(shapes)
        (own, origin) = centred(shapes, present)
        (target, centre) = centred(self.reference, present)
        return Motion(origin, METHODS[self.method].linear(own, target, reflect), centre)


def centred(shapes: Array, present: np.ndarray) -> tuple[Array, Array]:
    """Centre the `present` points, with zero for the others, and return that centre too."""
    shapes = np.where(present, shapes, 0)
    centre = shapes.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    return np.where(present, shapes - centre, 0), centre


def tangent_coordinates(shapes: Array, sizes: Array | None = None) -> Array:
    """Return `(n, N d)`: whole shapes, aligned by similarity, on the plane that touches their mean at unit size.

    Shapes whose former `sizes` put them on such a plane came from another program's projection, and go back there.
    """
    rows = (shapes - shapes.mean(1, keepdims=True)).reshape(len(shapes), -1)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    mean = rows.mean(0) / np.linalg.norm(rows.mean(0))
    heights = rows @ mean
    if sizes is not None and np.std(heights * sizes) < _FLAT * np.std(heights) * sizes.mean():
        return rows / heights[:, None]
    return rows + np.outer(1 - heights, mean)
