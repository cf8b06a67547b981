"""Find the shapes' principal components, and decide how a covariate colours a plot of their scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..io.landmarks import Landmarks
from ..stats.descriptive import PrincipalComponents
from ..stats.design import cells_as_numbers, list_levels

# The most groups that colours can tell apart. A judgement.
MAX_COLOURED_GROUPS = 8


class Colouring(NamedTuple):
    """Hold a covariate as a plot shows it: on a colour scale if it has `values`, and else by its `groups`."""

    groups: list[str]  # The covariate's distinct cells that are not empty, in order
    values: Array | None  # (n,): the covariate as numbers, with NaN where it is not given

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Colouring":
        """Return the colouring for a covariate's `cells`, one for each shape.

        It has `values` only if the cells are numbers, with more than half of `MAX_COLOURED_GROUPS` distinct ones. A few
        distinct numbers are better shown as groups.
        """
        groups = list_levels(cells)
        if len(groups) > MAX_COLOURED_GROUPS // 2:
            return cls(groups, cells_as_numbers(cells))
        return cls(groups, None)


def component_scores(data: Landmarks, count: int) -> tuple[Array, Array]:
    """Return the shapes' scores on their first `count` principal components, or on as many as there are.

    Returns
    -------
    scores : (n, components)
        They are NaN for a shape that has no landmarks.
    shares : (components,)
        Each component's share of the variance.
    """
    scores, _, _, shares = PrincipalComponents.of(data.shapes, count)
    scores[data.empty_shape_mask] = np.nan
    return scores, shares
