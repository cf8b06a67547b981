"""Match a further scan to a cohort's template, under the prior that the cohort's own were matched with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .groupwise import Correspondence
from .matching import Match, Matcher
from .modes import Deformations
from .prior import Basis


@dataclass(frozen=True, eq=False)
class ScanMatcher:
    """Lengths are in units of the template's radius, but for the cohort's own `radii`."""

    model: Model
    cells: np.ndarray
    parts: np.ndarray
    sites: OrientedPoints
    sd: float
    cohort: Deformations
    radii: Array
    symmetric: bool

    @classmethod
    def of(cls, found: Correspondence, radii: Array) -> "ScanMatcher":
        basis = found.basis
        template = found.template
        return cls(
            basis.model, template.cells, template.parts, basis.sites, found.sd, found.earlier, radii, found.symmetric
        )

    @property
    def template(self) -> Surface:
        return Surface(self.model.template, self.cells, self.parts)

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self.model, self.sites)

    @cached_property
    def _left_out_modes(self) -> list[Array]:
        return self.cohort.left_out_modes(self._basis)

    @cached_property
    def _modes_with_size(self) -> Array:
        return self.cohort.modes_with_size(self._basis, self.radii)

    def _modes_near(self, radius: float) -> Array:
        """Take the prior of the specimen nearest in size, so that one of the cohort's own never has its own mode.

        That would fit it more closely than the others, and so make it look unusual.
        """
        return self._left_out_modes[np.abs(self.radii - radius).argmin()]

    def match(self, target: OrientedPoints, radius: float | None, reflect: bool) -> tuple[Match, bool]:
        """A partial target has no `radius`. Also tell whether it fits better as a mirror image that was not allowed."""
        matcher = Matcher(self._basis, self.sd, self.template, partial=radius is None)
        modes = self._modes_with_size if radius is None else self._modes_near(radius)
        found = matcher.search(target, (False,) if self.symmetric else (False, True), None if radius else modes)
        mirrored = found[-1].cost < found[0].cost
        return matcher.refine(target, found[mirrored and reflect].pose, modes), mirrored and not reflect
