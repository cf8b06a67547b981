"""Take FreeSurfer's surfaces, in its own format or as GIFTI, into the coordinates of their scans.

FreeSurfer puts a surface's origin at the centre of its scan, and lays its axes as if the scan's voxels ran left,
inferior and anterior, whichever way they really run. It calls these coordinates tkregister's. The scanner's are

    scanner = vox2ras @ inverse(vox2ras_tkr) @ surface,

as in FreeSurfer's `MRIStkr2Scanner`. The size and the number of the voxels cancel.
"""

import numpy as np

from ....core.arrays import Array, Indices
from ....notices import note, warn
from ....shapes.alignment.motion import Motion
from ..files import ObjectReadOptions
from ..points import as_points
from .mesh import Mesh

# The direction in RAS of each axis of the voxels, a row each, as FreeSurfer takes them to be
ASSUMED_AXES = np.array([[-1.0, 0, 0], [0, 0, -1], [0, 1, 0]])

UNMOVED = Motion.of(np.eye(3))

_MIN_DETERMINANT = 1e-12  # A transform with less flattens a surface. A round number, far below any change of unit.


def tkregister_to_scanner(axes: Array, centre: Array) -> Motion:
    """Return the motion into a scan whose voxels run along the rows of `axes` `(3, 3)`, about its `centre`, c_ras."""
    return Motion.of(ASSUMED_AXES.T @ axes, centre)


def is_unmoved(motion: Motion) -> bool:
    """Tell whether a motion leaves every point where it is."""
    corners = np.eye(4, 3)
    return np.allclose(motion(corners), corners)


class ScannerMesh(Mesh):
    """Represent a mesh whose file may say how to take its vertices into a scan. Its `points` lie in that scan."""

    system = "RAS"

    to_scanner: Motion = UNMOVED  # What was applied to the file's vertices

    def _move_to_scanner(self, motion: Motion, reading: ObjectReadOptions) -> None:
        """Apply the file's transform to the points that were read, and keep the faces outwards if it mirrors them."""
        if is_unmoved(motion):
            return
        if not np.isfinite(motion(np.eye(3))).all() or abs(motion.determinant) < _MIN_DETERMINANT:
            warn(f"{self.path} has an impossible transform to its scan, which is ignored")
            return

        note(
            f"{self.path} is moved into the coordinates of its scan, as is any surface whose file says how"
            + reading.advise_as_stored("To leave it where it is"),
            topic="surfaces moved to their scans",
        )
        self.to_scanner = motion
        self.points = as_points(motion(self.points))
        if motion.determinant < 0:
            self.polygons = self.polygons.reverse_winding()

    def _as_stored(self, points: Array, *, mirrored: bool) -> tuple[Array, Indices]:
        """Return some moved `points`, and the triangles, as the file must hold them under its own transform."""
        is_reversed = mirrored != (self.to_scanner.determinant < 0)
        return self.to_scanner.inverse()(points), self.faces_to_write(mirrored=is_reversed)
