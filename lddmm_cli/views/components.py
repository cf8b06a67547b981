"""Find the shapes' principal components, and the covariates that colour them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..io.landmarks import Landmarks
from ..stats.descriptive import PrincipalComponents
from ..stats.design import levels_of, numbers

MOST_GROUPS = 8  # That colours can tell apart


class Colouring(NamedTuple):
    groups: list[str]
    values: Array | None  # If the covariate is better shown as numbers, with NaN where it is not given

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Colouring":
        groups = levels_of(cells)
        return cls(groups, numbers(cells) if len(groups) > MOST_GROUPS // 2 else None)


def component_scores(data: Landmarks, count: int) -> tuple[Array, Array]:
    """Return each shape's scores, which are NaN for an empty one, and each component's share of the variance."""
    scores, _, _, shares = PrincipalComponents.of(data.shapes, count)
    scores[data.empty] = np.nan
    return scores, shares
