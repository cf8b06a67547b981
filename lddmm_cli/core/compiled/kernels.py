"""Compute the kernels and their derivatives, as functions of u = |x|^2 / scale^2.

    gaussian           k(u) = exp(-u / 2)
    bspline            k(u) = S3(sqrt(u))
    bspline-squared    k(u) = S3(u)

S3 is the cubic B-spline. Each function works on floats and on lanes. See "Noise" in `docs/methods/model.md`.
"""

import math

from .build import inline
from .lanes import Number, exp2, if_below, sqrt

# The kinds of kernel, by their positions in `core.model.KERNELS`
GAUSSIAN = 0
BSPLINE = 1
BSPLINE_SQUARED = 2

# The Gaussian stops falling at this power of 2, which is about 1e-87. A bound, which keeps products of kernel values
# clear of slow subnormal numbers.
_LEAST_GAUSSIAN_POWER = -290.0

# Added to u before its root is taken, so that nothing is divided by zero. A bound, far below any real distance.
_LEAST_U = 1e-60


@inline
def _cubic_bspline(s: Number) -> tuple[Number, Number, Number, Number]:
    """Return the cubic B-spline S3(s) and its first three derivatives, for s >= 0.

    S3(s) is 2/3 - s^2 + s^3 / 2 below 1, then (2 - s)^3 / 6 below 2, and zero from there on.
    """
    t = if_below(s, 2.0, 2.0 - s, 0.0)
    return (
        if_below(s, 1.0, 2 / 3 + s * s * (0.5 * s - 1.0), t * t * t * (1 / 6)),
        if_below(s, 1.0, s * (1.5 * s - 2.0), -0.5 * t * t),
        if_below(s, 1.0, 3.0 * s - 2.0, t),
        if_below(s, 1.0, 3.0, if_below(s, 2.0, -1.0, 0.0)),
    )


@inline
def kernel(kind: int, u: Number) -> tuple[Number, Number, Number, Number]:
    """Return the kernel k(u) of this `kind` and its first three derivatives in u, where u = |x|^2 / scale^2.

    The compiler drops the derivatives that a caller ignores.
    """
    if kind == GAUSSIAN:
        power = u * (-0.5 / math.log(2))
        k = exp2(if_below(_LEAST_GAUSSIAN_POWER, power, power, _LEAST_GAUSSIAN_POWER))
        return k, -0.5 * k, 0.25 * k, -0.125 * k

    if kind == BSPLINE_SQUARED:
        return _cubic_bspline(u)

    # This is the chain rule for s = sqrt(u), with h = ds/du. The higher derivatives diverge at 0, where they only ever
    # multiply higher powers of x.
    s = sqrt(u + _LEAST_U)
    k, d1, d2, d3 = _cubic_bspline(s)
    h = 0.5 / s
    k1 = d1 * h
    k2 = if_below(s, 1.0, 0.75 * h, (d2 - 2.0 * k1) * h * h)
    k3 = (d3 * h - 6.0 * k2) * h * h
    return k, k1, k2, k3


@inline
def support_limit(kind: int) -> float:
    """Return the u = |x|^2 / scale^2 beyond which a B-spline kernel of this `kind` is zero."""
    return 4.0 if kind == BSPLINE else 2.0
