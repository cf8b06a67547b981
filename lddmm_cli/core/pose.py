"""The position, rotation and size that an alignment removes, and that a model may leave free."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Pose:
    """Shapes are aligned by `method` (translation, rigid or similarity) to `reference` `(N, d)`."""

    method: str
    reference: NDArray[np.float64]

    @cached_property
    def directions(self) -> NDArray[np.float64]:
        """`(N d, k)`: how a small change of pose moves the reference. Each is about 1 at a landmark."""
        centred = self.reference - self.reference.mean(0)
        centred = centred / (np.sqrt(np.mean(centred**2)) or 1.0)
        axes = np.eye(centred.shape[1])
        moves = [np.broadcast_to(axis, centred.shape) for axis in axes]
        if self.method != "translation":
            moves += [np.outer(centred @ a, b) - np.outer(centred @ b, a) for a, b in combinations(axes, 2)]
        if self.method == "similarity":
            moves.append(centred)
        return np.reshape(moves, (len(moves), -1)).T
