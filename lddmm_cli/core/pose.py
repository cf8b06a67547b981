"""Define what a model needs of the alignment whose nuisance directions it integrates out."""

from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

DEGENERATE = 1e-6  # Landmarks this near to a line do not show a turn about it.


class Pose(Protocol):
    """`shapes.alignment.procrustes.Alignment` implements this, and says what each member means."""

    @property
    def method(self) -> str: ...
    @property
    def reference(self) -> NDArray[np.float64]: ...
    @property
    def removes(self) -> str: ...
    @property
    def reshapes(self) -> bool: ...
    @property
    def ignored(self) -> str: ...
    @property
    def motion_only(self) -> "Pose": ...
    @property
    def nuisance_directions(self) -> NDArray[np.float64]: ...
    @property
    def nuisance_basis(self) -> NDArray[np.float64]: ...
    def onto(self, reference: NDArray[np.float64]) -> Self: ...
    def transform(self, shapes: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def take_part(self, shapes: NDArray[np.float64]) -> NDArray[np.float64]: ...


def orthonormal(directions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Span the columns of `(..., n, k)` by orthonormal ones, with columns of zeros for those that are redundant."""
    vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors * (lengths > DEGENERATE * lengths[..., :1])[..., None, :]
