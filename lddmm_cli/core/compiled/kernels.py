"""Compute the kernels, as functions of u = |x|^2 / scale^2. Each works on floats and on lanes."""

import math
from typing import Any

from .build import inline
from .lanes import exp2, if_below, sqrt

# In the order of `core.model.KERNELS`.
GAUSSIAN, BSPLINE, BSPLINE_SQUARED = range(3)


@inline
def _cubic_bspline(s: Any) -> tuple[Any, Any, Any, Any]:
    """S3(s) and its first three derivatives, for s >= 0."""
    t = if_below(s, 2.0, 2.0 - s, 0.0)
    return (
        if_below(s, 1.0, 2 / 3 + s * s * (0.5 * s - 1.0), t * t * t * (1 / 6)),
        if_below(s, 1.0, s * (1.5 * s - 2.0), -0.5 * t * t),
        if_below(s, 1.0, 3.0 * s - 2.0, t),
        if_below(s, 1.0, 3.0, if_below(s, 2.0, -1.0, 0.0)),
    )


@inline
def kernel(kind: int, u: Any) -> tuple[Any, Any, Any, Any]:
    """Return k(u) and its first three derivatives. The compiler drops those that a caller ignores."""
    if kind == GAUSSIAN:
        # The floor of 1e-87 keeps products of kernel values clear of slow subnormal numbers.
        power = u * (-0.5 / math.log(2))
        k = exp2(if_below(-290.0, power, power, -290.0))
        return k, -0.5 * k, 0.25 * k, -0.125 * k
    if kind == BSPLINE_SQUARED:
        return _cubic_bspline(u)
    # The higher derivatives diverge at 0, where they only ever multiply higher powers of x.
    s = sqrt(u + 1e-60)
    k, d1, d2, d3 = _cubic_bspline(s)
    h = 0.5 / s
    k1 = d1 * h
    k2 = if_below(s, 1.0, 0.75 * h, (d2 - 2.0 * k1) * h * h)
    return k, k1, k2, (d3 * h - 6.0 * k2) * h * h


@inline
def support(kind: int) -> float:
    """Return the u beyond which a B-spline kernel is zero."""
    return 4.0 if kind == BSPLINE else 2.0
