"""Define arrays `(rows, WIDTH)` in which a loop keeps WIDTH paths, and the way to them from `(groups, rows, paths)`."""

from typing import Any

import numpy as np

from .build import inline, subroutine
from .lanes import ONE, WIDTH, load, store


@subroutine
def scratch(rows: int) -> Any:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(rows * WIDTH + 8)
    return raw[(-np.intp(raw.ctypes.data) & 63) // 8 :]


@inline
def add(array: Any, index: int, value: Any, like: Any) -> None:
    store(array, index, load(array, index, like) + value)


@inline
def gather(outer: Any, group: int, block: int, rows: int, inner: Any) -> None:
    blocks = outer.shape[-1] // WIDTH
    for row in range(rows):
        store(inner, row, load(outer, (group * rows + row) * blocks + block, ONE))


@inline
def scatter(outer: Any, group: int, block: int, rows: int, inner: Any) -> None:
    blocks = outer.shape[-1] // WIDTH
    for row in range(rows):
        store(outer, (group * rows + row) * blocks + block, load(inner, row, ONE))
