"""What a model needs of the alignment whose nuisance directions it integrates out."""

from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray


class Pose(Protocol):
    """`shapes.alignment` implements this."""

    @property
    def method(self) -> str: ...
    @property
    def reference(self) -> NDArray[np.float64]: ...
    @property
    def nuisance_directions(self) -> NDArray[np.float64]: ...
    def onto(self, reference: NDArray[np.float64]) -> Self: ...
    def transform(self, shapes: NDArray[np.float64]) -> NDArray[np.float64]: ...
