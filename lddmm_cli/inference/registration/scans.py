"""Match a further scan to a cohort's template, under the prior that the cohort's own specimens were matched with.

See docs/methods/inference.md, "New scans".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices
from ...core.model import Model
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .groupwise import Correspondence
from .matching import Match, Matcher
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

    @classmethod
    def of(cls, correspondence: Correspondence, radii: Array) -> "ScanMatcher":
        """Keep what is needed of a registered cohort, whose specimens have these `radii` in the data's units."""
        return cls(
            model=correspondence.basis.model,
            cells=correspondence.template.cells,
            parts=correspondence.template.parts,
            sites=correspondence.basis.sites,
            sd=correspondence.sd,
            cohort=correspondence.previous_deformations,
            radii=radii,
            symmetric=correspondence.is_symmetric,
        )

    @property
    def template(self) -> Surface:
        """Return the cohort's mean surface, which has a radius of about 1."""
        return Surface(self.model.template, self.cells, self.parts)

    def match(self, target: OrientedPoints, radius: float | None, reflect: bool) -> tuple[Match, bool]:
        """Search for the pose of a scan, and match the template to it by the flow.

        Parameters
        ----------
        target
            A centred sample of the scan's surface. A whole scan has been scaled to a radius of 1, and a partial one by
            the cohort's median radius.
        radius
            The whole scan's radius in the data's units, or None for a partial scan.
        reflect
            Whether the scan may be matched as a mirror image.

        Returns
        -------
        match
            The fine match.
        is_other_side
            Whether the scan fits better as a mirror image, although that was not allowed.
        """
        matcher = Matcher(self._basis, self.sd, mesh=self.template, partial=radius is None)
        modes = self._modes_with_size if radius is None else self._modes_for_radius(radius)

        # A whole scan's pose is found without modes, as the cohort's were. A partial scan needs them for its size.
        search_modes = None if radius else modes
        sides = (False,) if self.symmetric else (False, True)
        coarse_matches = matcher.search(target, sides, search_modes)

        direct_match = coarse_matches[0]
        mirror_match = coarse_matches[-1]  # The same one, if only one side was tried
        prefers_mirror = mirror_match.cost < direct_match.cost
        start = mirror_match if prefers_mirror and reflect else direct_match
        return matcher.refine(target, start.pose, modes), prefers_mirror and not reflect

    @cached_property
    def _basis(self) -> DeformationBasis:
        return DeformationBasis.of(self.model, self.sites)

    @cached_property
    def _left_out_modes(self) -> list[Array]:
        return self.cohort.left_out_modes(self._basis)

    @cached_property
    def _modes_with_size(self) -> Array:
        return self.cohort.modes_with_size(self._basis, self.radii)

    def _modes_for_radius(self, radius: float) -> Array:
        """Return the modes with which the cohort's specimen nearest to this `radius` was matched.

        So one of the cohort's own specimens never gets its own mode. That would fit it more closely than the others,
        and so make it look unusual.
        """
        nearest_specimen = np.abs(self.radii - radius).argmin()
        return self._left_out_modes[nearest_specimen]
