"""Define a mesh that a specimen lends to sparse landmarks, so that they can be shown as a surface.

The mesh is warped from its specimen to the template. Between the landmarks, that is only interpolation.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..cohorts.specimens import ANY_LABEL, SpecimenSource
from ..core.arrays import Array
from ..core.model import radius
from ..errors import InputError
from ..io.results.file import ResultFile
from ..notices import warn
from ..runtime.workers import report_linear_algebra_errors
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.remeshing import remesh
from ..shapes.surfaces.surface import Surface
from .request import RequestedWarps, WarpRequest
from .warper import drop_missing_landmarks

# A mesh is likely not the landmarks' own if their median distance from it is over this share of their radius. A
# judgement.
_MAX_DISTANCE_SHARE = 0.3
# The points that are sampled from the mesh, to estimate that distance. A round number, not tuned.
_SAMPLE_POINTS = 5000
# The steps of Lloyd's algorithm when a mesh is made coarser. A judgement: few will do for a picture.
_LLOYD_STEPS = 2


@dataclass(frozen=True)
class LentMesh:
    """The options --surface and --from: a mesh on which to show landmarks, and the specimen that it belongs to."""

    mesh: Path | None = None  # A mesh or a label map. None if no surface is lent
    # A specimen's name, its position or a file with its landmarks. None if the mesh is in the template's frame
    source: str | None = None

    def __post_init__(self) -> None:
        if self.source is not None and not self.mesh:
            raise InputError("--from names the specimen that a mesh belongs to, so it needs --surface MESH")

    @property
    def files(self) -> list[Path]:
        """Return the paths that may be read: the mesh, and the `source`, though that may be only a specimen's name."""
        return [Path(name) for name in (self.mesh, self.source) if name]


def load_lent_surface(result: ResultFile, lending: LentMesh, max_points: int | None = None) -> Surface | None:
    """Return the lent mesh as a surface on the `result`'s template, or None if no mesh is lent.

    A specimen's mesh is warped so that its landmarks go all the way to the template's. A mesh with more points than
    `max_points` is first made coarser.
    """
    if not lending.mesh:
        return None
    if result.model.template.shape[1] != 3:
        raise InputError("--surface is for landmarks in 3-D. In 2-D, set data.closed: true, or give --links")
    surface = _read_surface(lending.mesh, result.coordinate_system)

    if lending.source is None:
        _warn_if_far_from_mesh(result.model.template, surface, owner="the template", mesh=lending.mesh)
        return _coarsen(surface, max_points)

    with report_linear_algebra_errors():
        request = WarpRequest(lending.source, template=True, exact=True)
        warp = next(iter(RequestedWarps(result, request)))
    _warn_if_far_from_mesh(drop_missing_landmarks(warp.start), surface, owner=lending.source, mesh=lending.mesh)

    surface = _coarsen(surface, max_points)
    warped_surface = surface.with_points(warp.deformation.carry(surface.points))
    if warp.deformation.has_reflection:
        return warped_surface.reverse_orientation()  # So that it still faces outwards
    return warped_surface


def _read_surface(path: Path, landmark_system: str | None) -> Surface:
    """Read a mesh or a label map as one surface in 3-D, and convert it to the landmarks' coordinate system."""
    with SpecimenSource(path.name, path, ANY_LABEL).open() as specimen:
        surface = specimen.surface
        systems = {specimen.system, landmark_system}
    if surface.dimension != 3:
        raise InputError(f"{path} is 2-D, and the landmarks are 3-D")

    if systems == {"RAS", "LPS"}:
        return surface.transform(Motion.of(np.diag([-1.0, -1.0, 1.0])))
    return surface


def _warn_if_far_from_mesh(landmarks: Array, surface: Surface, *, owner: str, mesh: Path) -> None:
    """Warn if the `landmarks` `(N, 3)` of `owner` lie far from the `surface`, which was read from the file `mesh`."""
    distances, _ = KDTree(surface.sample_points(_SAMPLE_POINTS)).query(landmarks)
    if np.median(distances) > _MAX_DISTANCE_SHARE * radius(landmarks):
        warn(
            f"the landmarks of {owner} lie far from {mesh}, so the surface that is shown means little. Check "
            "--from, the mesh's units, and RAS against LPS"
        )


def _coarsen(surface: Surface, max_points: int | None) -> Surface:
    """Return the surface, remeshed if it has more points than `max_points`."""
    if max_points and len(surface.points) > max_points:
        return remesh(surface, max_points, lloyd_steps=_LLOYD_STEPS)
    return surface
