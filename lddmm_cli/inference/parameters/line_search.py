"""The backtracking line search of every Newton or scoring iteration."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...core.model import Array

Found = TypeVar("Found")
_HALVINGS = 8


def backtrack(
    evaluate: Callable[[Array], tuple[float, Found]], start: Array, step: Array, value: float
) -> tuple[Array, float, Found] | None:
    """Halve a step until it raises the `value`. Returns the point, the gain and what else `evaluate` found there."""
    for length in 0.5 ** np.arange(_HALVINGS):
        reached, found = evaluate(point := start + length * step)
        if reached > value:
            return point, reached - value, found
    return None
