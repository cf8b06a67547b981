"""Draw the standard normal numbers of which a bridge is a function, and turn them into the model's noise.

These numbers are the bridge's *innovations*. They are kept as `(shapes, rows, bridges)`, and the rows hold, in order:

- m numbers for each of the K time steps, which become the unguided noise increments Z;
- one for each observed coordinate, which become the observation error e;
- one last number, which becomes the bridge's *factor* on all its variances if the model has heavy tails.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from ...core.arrays import Array
from ...core.route import Route

# Normal variates are clipped to this many standard deviations. Further out, their distribution function rounds to 1.
_MAX_NORMAL_SCORE = 8


def draw_innovations(rngs: Sequence[np.random.Generator], route: Route, bridges: int) -> Array:
    """Draw standard normal innovations `(shapes, rows, bridges)` for so many bridges along a route.

    There is one generator in `rngs` for each shape, so that a shape's numbers do not depend on the other shapes.
    """
    z = np.empty((len(rngs), route.innovation_count, bridges))
    for rng, shape_z in zip(rngs, z, strict=True):
        rng.standard_normal(out=shape_z)
    return z


def split_innovations(z: Array, route: Route, factor: Array) -> tuple[list[Array], Array]:
    """Split innovations z `(shapes, rows, bridges)` into the unguided noise increments and the observation error.

    `factor` `(shapes, bridges)` multiplies the variance of both, if the model has heavy tails.

    Returns
    -------
    Z
        For each step k, `(shapes, m, bridges)`: sqrt(factor dt[k]) times that step's innovations.
    error
        `(shapes, observed coordinates, bridges)`: sqrt(factor) times the error's innovations. It is in units of
        `observation_sd`.
    """
    m = route.m
    has_tails = np.isfinite(route.integrator.model.tails)
    root_factor = np.sqrt(factor[:, None]) if has_tails else 1.0

    Z = []
    for k, dt in enumerate(route.dt):
        step_z = z[:, k * m : (k + 1) * m]
        Z.append(step_z * (root_factor * np.sqrt(dt)))

    error_z = z[:, len(route.dt) * m : -1]
    return Z, error_z * root_factor


def normal_to_chi_square(degrees: Array | float, normal: Array) -> Array:
    """Return the chi-square variates, with these `degrees` of freedom, at the quantiles of standard `normal` ones."""
    normal = np.clip(normal, -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    probability = ndtr(normal)
    return 2 * gammaincinv(degrees / 2, probability)


def chi_square_to_normal(degrees: Array | float, variate: Array) -> Array:
    """Return the standard normal variates at the quantiles of chi-square ones with these `degrees` of freedom.

    This is the inverse of `normal_to_chi_square`.
    """
    probability = gammainc(degrees / 2, variate / 2)
    normal = ndtri(probability)
    return np.clip(normal, -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
