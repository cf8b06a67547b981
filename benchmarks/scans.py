"""Judge `bridge` on raw scans that the fit has not seen. It needs SLDDMM_DATA and the `bench` extra."""

import nibabel
import numpy as np
import trimesh
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, map_coordinates

DEPTH = 2.5  # Millimetres


def dented(file, output, width, rng):
    """Push a label map's surface in at a random place, with a Gaussian profile of this standard deviation.

    Return that place, in the scan's coordinates. The voxels are of 1 mm.
    """
    image = nibabel.load(file)
    labels = np.asarray(image.dataobj)
    smooth = gaussian_filter((labels > 0).astype(float), 1.5)
    centre = rng.choice(np.argwhere((labels > 0) & ~binary_erosion(labels > 0)))
    inwards = np.array(np.gradient(smooth))[:, *centre]
    inwards /= np.linalg.norm(inwards)
    centre, voxels = centre - inwards / 2, np.moveaxis(np.indices(labels.shape), 0, -1)
    origins = voxels
    for _ in range(30):  # Invert the deformation, so that the surface at the centre moves by the full depth.
        push = DEPTH * np.exp(-np.sum((origins - centre) ** 2, axis=-1) / (2 * width**2))
        origins = voxels - push[..., None] * inwards
    shares = [map_coordinates(1.0 * (labels == x), np.moveaxis(origins, -1, 0), order=1) for x in (1, 2)]
    values = np.where(np.sum(shares, axis=0) > 0.5, 1 + np.argmax(shares, axis=0), 0)
    nibabel.Nifti1Image(values.astype(np.uint8), image.affine).to_filename(output)
    return nibabel.affines.apply_affine(image.affine, centre + DEPTH / 2 * inwards)


def eroded(file, output, width, rng):
    """Take away tissue to a depth that has a Gaussian profile about a random place, as atrophy would."""
    image = nibabel.load(file)
    labels = np.asarray(image.dataobj)
    centre = rng.choice(np.argwhere((labels > 0) & ~binary_erosion(labels > 0)))
    squares = np.sum((np.moveaxis(np.indices(labels.shape), 0, -1) - centre) ** 2, axis=-1)
    kept = distance_transform_edt(labels > 0) - 0.5 > DEPTH * np.exp(-squares / (2 * width**2))
    nibabel.Nifti1Image((labels * kept).astype(np.uint8), image.affine).to_filename(output)
    return nibabel.affines.apply_affine(image.affine, centre)


def cut(file, output, end):
    """Cut a quarter of a mesh's length from one end of its longest axis, and leave it open."""
    mesh = trimesh.load(file)
    axis = np.linalg.eigh(np.cov(mesh.vertices.T))[1][:, -1]
    heights = mesh.vertices @ (end * np.sign(axis[np.abs(axis).argmax()]) * axis)
    kept = (heights < heights.max() - np.ptp(heights) / 4)[mesh.faces].all(1)
    mesh.submesh([np.flatnonzero(kept)])[0].export(output)
