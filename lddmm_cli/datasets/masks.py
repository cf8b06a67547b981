"""Build the synthetic segmentations that `init --example` writes. No scan of anyone went into them.

Each is a curved organ with a thick end, its *head*, in which the patients have a dent. Lengths are in millimetres. All
the sizes are invented, to make an example that is quick to register and has an effect to find.
"""

import gzip

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Array, Mask

# Controls and patients take turns.
_SUBJECT_COUNT = 20
# The number of voxels along x, y and z.
_GRID_SHAPE = (36, 52, 36)
# The side of a voxel.
_VOXEL_SIZE = 1.0
# From the organ's middle to either end, along y.
_HALF_LENGTH = 18.0
# The patients' dent is a Gaussian bump of this depth.
_DENT_DEPTH = 1.6
# Its centre, on top of the head.
_DENT_CENTRE = np.array([0.0, 7.0, 6.0])
# Its standard deviation.
_DENT_WIDTH = 4.0
# The number of plane waves that add up to each subject's own deformation.
_WAVE_COUNT = 6


def make_masks() -> tuple[dict[str, bytes], dict[str, list[str]]]:
    """Draw 3-D masks of a curved organ, for controls and for patients in whom its head is dented.

    Returns
    -------
    files
        The content of an NRRD file for each subject, by the subject's name.
    covariates
        The columns "group" and "age", with a cell for each subject in the same order.
    """
    rng = np.random.default_rng(0)
    groups = ["control", "patient"] * (_SUBJECT_COUNT // 2)

    voxel_indices = np.indices(_GRID_SHAPE).reshape(3, -1).T
    middle_index = (np.array(_GRID_SHAPE) - 1) / 2
    voxel_centres = _VOXEL_SIZE * (voxel_indices - middle_index)

    # Each voxel is taken back to the standard organ, and is filled if it lands inside.
    files = {}
    for number, group in enumerate(groups, start=1):
        points = _deform_at_random(voxel_centres, rng)
        if group == "patient":
            squared_distances = np.sum((points - _DENT_CENTRE) ** 2, axis=1)
            points[:, 2] += _DENT_DEPTH * np.exp(-squared_distances / (2 * _DENT_WIDTH**2))
        mask = _is_in_organ(points).reshape(_GRID_SHAPE)
        files[f"p{number:02}"] = _encode_nrrd(mask)

    ages = rng.integers(55, 85, _SUBJECT_COUNT)
    return files, {"group": groups, "age": [str(age) for age in ages]}


def _deform_at_random(points: Array, rng: np.random.Generator) -> Array:
    """Return the points `(P, 3)` after a small random rotation, a change of size, and a smooth displacement."""
    rotation = Rotation.from_rotvec(rng.normal(0, 0.12, 3)).as_matrix()
    size = rng.normal(1, 0.04)
    posed_points = points @ rotation / size

    wave_vectors = rng.normal(0, 0.1, (3, _WAVE_COUNT))
    phases = rng.uniform(0, 2 * np.pi, _WAVE_COUNT)
    amplitudes = rng.normal(0, 0.3, (_WAVE_COUNT, 3))
    waves = np.cos(posed_points @ wave_vectors + phases)
    return posed_points + waves @ amplitudes


def _is_in_organ(points: Array) -> Mask:
    """Return `(P,)`: which of the points `(P, 3)` lie inside the standard organ.

    The organ is a flattened tube with a thick end. It bends in two planes, so it differs from its mirror image.
    """
    along = points[:, 1] / _HALF_LENGTH  # From -1 at the tail to 1 at the head
    across = points[:, 0] + 8 * along**2 - 2  # From the curved midline, like `up`
    up = points[:, 2] + 7 * np.minimum(along, 0) ** 2 - 1

    half_height = 4.2 + 1.8 * along.clip(-1, 1)
    width_over_height = 1.4
    squared_offset = (across / width_over_height) ** 2 + up**2
    return squared_offset / half_height**2 + along**4 < 1


def _encode_nrrd(mask: Mask) -> bytes:
    """Return the content of a compressed NRRD file that holds a 3-D mask, in RAS coordinates.

    The header is so short that the example needs no extra library to write it.
    """
    sizes = " ".join(map(str, mask.shape))
    header = (
        "NRRD0004\n"
        "type: uint8\n"
        "dimension: 3\n"
        f"sizes: {sizes}\n"
        "encoding: gzip\n"
        "space: right-anterior-superior\n"
        f"space directions: ({_VOXEL_SIZE},0,0) (0,{_VOXEL_SIZE},0) (0,0,{_VOXEL_SIZE})\n"
        "space origin: (0,0,0)\n"
        "\n"
    )
    voxels = mask.astype(np.uint8).tobytes("F")
    return header.encode() + gzip.compress(voxels, compresslevel=6, mtime=0)
