"""Make the working arrays in which a loop keeps WIDTH paths, and copy paths into and out of them.

Arrays from outside are `(groups, rows, paths)`. A loop works on one *block* at a time, which is WIDTH consecutive
paths of one group. It keeps the block in a scratch array, which is flat but laid out as `(rows, WIDTH)`.
"""

import numpy as np

from ..arrays import Array
from .build import inline, subroutine
from .lanes import SCALAR, WIDTH, Axes, Lanes, load, store

_CACHE_LINE_BYTES = 64  # As on x86-64 processors
_FLOAT_BYTES = 8


@subroutine
def allocate_scratch(rows: int) -> Array:
    """Return flat zeros with room for `(rows, WIDTH)`. They start on a cache line, so that no vector straddles two."""
    raw = np.zeros(rows * WIDTH + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -np.intp(raw.ctypes.data) & (_CACHE_LINE_BYTES - 1)
    return raw[bytes_to_next_line // _FLOAT_BYTES :]


@inline
def add_to(array: Array, index: int, value: Lanes, like: Axes) -> None:
    """Add `value` to `array.reshape(-1, len(like), WIDTH)[index]`, in place."""
    store(array, index, load(array, index, like) + value)


@inline
def gather(outer: Array, group: int, block: int, rows: int, inner: Array) -> None:
    """Copy one block of WIDTH paths of one group, from `outer` `(groups, rows, paths)` to the scratch array `inner`."""
    blocks = outer.shape[-1] // WIDTH
    for row in range(rows):
        store(inner, row, load(outer, (group * rows + row) * blocks + block, SCALAR))


@inline
def scatter(outer: Array, group: int, block: int, rows: int, inner: Array) -> None:
    """Copy the scratch array `inner` to one block of WIDTH paths of one group, in `outer` `(groups, rows, paths)`."""
    blocks = outer.shape[-1] // WIDTH
    for row in range(rows):
        store(outer, (group * rows + row) * blocks + block, load(inner, row, SCALAR))
