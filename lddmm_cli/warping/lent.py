"""Define a mesh that a specimen lends to sparse landmarks, so that they can be shown as a surface."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..cohorts.specimens import ANY, SpecimenSource
from ..core.model import radius
from ..errors import InputError
from ..io.results.file import ResultFile
from ..notices import warn
from ..runtime.workers import solving
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.remeshing import remeshed
from ..shapes.surfaces.surface import Surface
from .request import LandmarkWarps, WarpRequest

_ASTRAY = 0.3  # Of the landmarks' radius: their median distance from a mesh that is not theirs


@dataclass(frozen=True)
class Lending:
    """Hold `--surface` and `--from`. Without a `source`, the mesh is in the template's frame."""

    mesh: Path | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        if self.source is not None and not self.mesh:
            raise InputError("--from names the specimen that a mesh belongs to, so it needs --surface MESH")

    @property
    def files(self) -> list[Path]:
        """List what may be read. The `source` may be a specimen's name instead."""
        return [Path(x) for x in (self.mesh, self.source) if x]


def lent_surface(result: ResultFile, lending: Lending, most_points: int | None = None) -> Surface | None:
    """Carry the mesh to the template, with its landmarks taken all the way. Return None if no mesh is lent."""
    if not lending.mesh:
        return None
    if result.model.template.shape[1] != 3:
        raise InputError("--surface is for landmarks in 3-D. In 2-D, set data.closed: true, or give --links")
    with SpecimenSource(lending.mesh.name, lending.mesh, ANY).opened() as specimen:
        surface = specimen.surface
        systems = {specimen.system, result.coordinate_system}
    if surface.dimension != 3:
        raise InputError(f"{lending.mesh} is 2-D, and the landmarks are 3-D")
    if systems == {"RAS", "LPS"}:
        surface = surface.moved(Motion.of(np.diag([-1.0, -1.0, 1.0])))
    with solving():
        request = WarpRequest(lending.source, template=True, exact=True) if lending.source is not None else None
        warp = next(iter(LandmarkWarps(result, request))) if request else None
    start = warp.start[~np.isnan(warp.start[:, 0])] if warp else result.model.template
    if np.median(KDTree(surface.sample_points(5000)).query(start)[0]) > _ASTRAY * radius(start):
        whose = f"of {lending.source}" if warp else "of the template"
        warn(
            f"the landmarks {whose} lie far from {lending.mesh}, so the surface that is shown means little. Check "
            "--from, the mesh's units, and RAS against LPS"
        )
    if most_points and len(surface.points) > most_points:
        surface = remeshed(surface, most_points, lloyd_steps=2)
    if not warp:
        return surface
    carried = surface.at(warp.deformation.carry(surface.points))
    return carried.reversed() if warp.deformation.mirrors else carried
