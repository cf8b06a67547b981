"""Correct a match so that each part of the template's mesh encloses the specimen's volume.

Nearest points miss some volume. They round off sharp rims, the flat cells of a mesh cut across what is curved, and the
prior keeps a wall nearer to the template's thickness than it is. These errors are a fraction of a voxel, but in a thin
or a small part they add up to several per cent. Lengths are in units of the template's radius.
"""

import numpy as np

from ...core.arrays import Array
from ...shapes.surfaces.surface import Surface
from .icp import EFFECTIVE_OBSERVATIONS
from .prior import DeformationBasis, evaluate_fields

# Added to the equations' diagonal, as a share of it, in case two parts nearly coincide. Not tuned.
_RIDGE = 1e-3


def volume_correction(basis: DeformationBasis, mesh: Surface, coefficients: Array, volumes: Array, sd: float) -> Array:
    """Return `(rank, d)`: the least change of the `coefficients` that gives each closed part of the mesh its volume.

    With the volumes' gradients G in the coefficients and their shortfalls r, the change is

        A^-1 G^T (G A^-1 G^T)^-1 r.

    The diagonal matrix A weighs the sites' moves and the prior, as the match does. A shortfall that could be made up
    only by moves of over `sd`, the residuals' standard deviation, is no small error. It is left nearly as it is.

    Parameters
    ----------
    basis
        The linearised prior. The mesh's points lie where the template of its model does.
    mesh
        Gives the cells and the parts.
    coefficients
        `(rank, d)`: the deformation that is to be corrected, which must be small.
    volumes
        `(parts,)`: the volume that each part should have, or NaN if any will do.
    """
    fields = evaluate_fields(basis.model, basis.model.template)
    deformed = mesh.with_points(basis.model.template + fields @ (basis.rotation @ coefficients))
    volume_gradients = deformed.summed_area_vectors() / mesh.dimension  # (N, d), in the places of the points

    gradients = []
    shortfalls = []
    for number, (part, volume) in enumerate(zip(deformed.split_parts(), volumes, strict=True)):
        in_part = mesh.parts == number
        if np.isnan(volume) or mesh.is_on_rim[in_part].any():
            continue
        gradient = basis.rotation.T @ (fields[in_part].T @ volume_gradients[in_part])
        gradients.append(gradient.ravel())
        shortfalls.append(volume - part.volume)
    if not gradients:
        return np.zeros_like(coefficients)

    stiffness = EFFECTIVE_OBSERVATIONS / len(basis.values) / sd**2
    A = np.repeat(1 + stiffness * basis.squared_norms, mesh.dimension)
    G = np.array(gradients)
    responses = G / A
    compliances = responses @ G.T

    # To make up one shortfall alone costs as much as to move every site by so many times sd.
    r = np.array(shortfalls)
    moves_in_sds = np.abs(r) / np.sqrt(EFFECTIVE_OBSERVATIONS * compliances.diagonal())
    r = r / (1 + moves_in_sds**4)

    pressures = np.linalg.solve(compliances + _RIDGE * np.diag(compliances.diagonal()), r)
    return (pressures @ responses).reshape(coefficients.shape)
