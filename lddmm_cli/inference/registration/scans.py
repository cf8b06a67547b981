"""Match a further scan to a cohort's template, under the prior that the cohort's own specimens were matched with.

See docs/methods/inference.md, "New scans".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .groupwise import Correspondence
from .matching import Match, Matcher, Target
from .modes import Deformations
from .prior import DeformationBasis


@dataclass(frozen=True, eq=False)
class ScanMatcher:
    """What a result keeps of a registration's last round, so that further scans can be matched in the same way.

    Lengths are in units of the template's radius, but for the cohort's own `radii`.
    """

    model: Model  # The prior, whose template is the N points of the mesh
    cells: Indices  # (cells, d): the corners of the mesh's triangles, or in 2-D of its line segments
    parts: Indices  # (N,): the part that each point belongs to
    sites: OrientedPoints  # The points at which the template is matched
    sd: float  # The residuals' standard deviation in a fine match
    cohort: Deformations  # The cohort's deformations, from which the modes are learned
    radii: Array  # (specimens,): the cohort's radii, in the data's units
    symmetric: bool  # Whether left cannot be told from right, so that no mirror image is tried
    keeps_volumes: bool = False  # Whether each part is given its scan's volume. Results of format 3 were made without.
    mirrored_sides: Mask | None = None  # (2,): whether the left organs, and the right, were mirrored, if a column told

    @classmethod
    def of(cls, correspondence: Correspondence, radii: Array, is_right: Mask | None) -> "ScanMatcher":
        """Keep what is needed of a registered cohort.

        Its specimens have these `radii` in the data's units. `is_right` marks the right organs, if a column tells.
        """
        mirrored_sides = None
        if is_right is not None and is_right.any() and not is_right.all():
            is_mirrored = np.array([match.is_mirrored for match in correspondence.matches])
            mirrored_sides = np.array([is_mirrored[~is_right].all(), is_mirrored[is_right].all()])

        return cls(
            model=correspondence.basis.model,
            cells=correspondence.template.cells,
            parts=correspondence.template.parts,
            sites=correspondence.basis.sites,
            sd=correspondence.sd,
            cohort=correspondence.previous_deformations,
            radii=radii,
            symmetric=correspondence.is_symmetric,
            keeps_volumes=True,
            mirrored_sides=mirrored_sides,
        )

    @property
    def template(self) -> Surface:
        """Return the cohort's mean surface, which has a radius of about 1."""
        return Surface(self.model.template, self.cells, self.parts)

    @property
    def whole_matcher(self) -> Matcher:
        """Return the matcher of the cohort's last round, for whole scans."""
        return Matcher(self._basis, self.sd, mesh=self.template)

    def match(
        self, target: Target, radius: float | None, *, may_reflect: bool, is_right: bool | None
    ) -> tuple[Match, bool]:
        """Search for the pose of a scan, and match the template to it by the flow.

        Parameters
        ----------
        target
            A centred sample of the scan's surface. A whole scan has been scaled to a radius of 1, and a partial one by
            the cohort's median radius.
        radius
            The whole scan's radius in the data's units, or None for a partial scan.
        may_reflect
            Whether the scan may take the side that fits it better.
        is_right
            Whether it is a right organ, if a column tells. It is then treated as the cohort's organs of its side were.

        Returns
        -------
        match
            The fine match.
        is_other_side
            Whether the scan would fit better on the side that it was not allowed to take.
        """
        matcher = replace(self.whole_matcher, partial=radius is None)
        modes = self._modes_with_size if radius is None else self._modes_for_radius(radius)

        is_mirrored = False
        if is_right is not None and self.mirrored_sides is not None:
            is_mirrored = bool(self.mirrored_sides[int(is_right)])
            may_reflect = False

        # A whole scan's pose is found without modes, as the cohort's were. A partial scan needs them for its size.
        search_modes = None if radius else modes
        sides = (is_mirrored,) if self.symmetric else (is_mirrored, not is_mirrored)
        coarse_matches = matcher.search(target, sides, search_modes)

        own_side = coarse_matches[0]
        other_side = coarse_matches[-1]  # The same one, if only one side was tried
        prefers_other = other_side.cost < own_side.cost
        start = other_side if prefers_other and may_reflect else own_side
        return matcher.refine(target, start.pose, modes), prefers_other and not may_reflect

    @cached_property
    def _basis(self) -> DeformationBasis:
        """Return the basis of deformations that the prior model gives at the template's sites."""
        return DeformationBasis.of(self.model, self.sites)

    @cached_property
    def _left_out_modes(self) -> list[Array]:
        """Return, for each of the cohort's specimens, the modes of variation learned without its fold."""
        return self.cohort.left_out_modes(self._basis)

    @cached_property
    def _modes_with_size(self) -> Array:
        """Return the cohort's modes `(modes, rank, d)` in which size varies as well as shape, for partial scans."""
        return self.cohort.modes_with_size(self._basis, self.radii)

    def _modes_for_radius(self, radius: float) -> Array:
        """Return the modes with which the cohort's specimen nearest to this `radius` was matched.

        So one of the cohort's own specimens never gets its own mode. That would fit it more closely than the others,
        and so make it look unusual.
        """
        nearest_specimen = np.abs(self.radii - radius).argmin()
        return self._left_out_modes[nearest_specimen]
