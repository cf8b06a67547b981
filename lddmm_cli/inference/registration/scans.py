"""Match a further scan to a cohort's template, under the prior that the cohort's own were matched with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.model import Array, Model
from ...shapes.surfaces.surface import OrientedPoints, Surface
from .groupwise import Correspondence
from .matching import Match, Matcher
from .modes import modes_with_size
from .prior import Basis


@dataclass(frozen=True, eq=False)
class ScanMatcher:
    """Lengths are in units of the template's radius. The modes `(count, fields, d)` are of the model's noise."""

    model: Model
    cells: np.ndarray
    parts: np.ndarray
    sites: OrientedPoints
    sd: float
    modes: Array
    modes_with_size: Array  # For a partial scan, which cannot be standardised by its own radius
    symmetric: bool

    @classmethod
    def of(cls, found: Correspondence, radii: Array) -> "ScanMatcher":
        basis, template = found.basis, found.template
        modes, sized = (basis.rotation @ x for x in (found.modes, modes_with_size(basis, found.matches, radii)))
        return cls(basis.model, template.cells, template.parts, basis.sites, found.sd, modes, sized, found.symmetric)

    @property
    def template(self) -> Surface:
        return Surface(self.model.template, self.cells, self.parts)

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self.model, self.sites)

    def match(self, target: OrientedPoints, partial: bool, reflect: bool) -> tuple[Match, bool]:
        """Also tell whether the target fits better as a mirror image, but was not allowed to be one."""
        matcher = Matcher(self._basis, self.sd, self.template, partial)
        modes = self._basis.rotation.T @ (self.modes_with_size if partial else self.modes)
        found = matcher.search(target, (False,) if self.symmetric else (False, True), modes if partial else None)
        mirrored = found[-1].cost < found[0].cost
        return matcher.refine(target, found[mirrored and reflect].pose, modes), mirrored and not reflect
