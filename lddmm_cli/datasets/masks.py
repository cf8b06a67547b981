"""Build the synthetic segmentations that `init --example` writes. No scan of anyone went into them."""

import gzip

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Array

SUBJECTS = 20
# Millimetres
_GRID = (36, 52, 36)
_VOXEL = 1.0
_HALF_LENGTH = 18.0
# The patients' deformation, on top of the head
_DENT = 1.6
_DENT_AT = np.array([0.0, 7.0, 6.0])
_DENT_WIDTH = 4.0
_WAVES = 6  # Of each subject's own deformation


def masks() -> tuple[dict[str, bytes], dict[str, list[str]]]:
    """Draw a curved organ for controls and for patients, whose head is dented. Return NRRD files and covariates."""
    rng = np.random.default_rng(0)
    files = {}
    groups = ["control", "patient"] * (SUBJECTS // 2)
    voxels = _VOXEL * (np.indices(_GRID).reshape(3, -1).T - (np.array(_GRID) - 1) / 2)
    for number, group in enumerate(groups, start=1):
        points = voxels @ Rotation.from_rotvec(rng.normal(0, 0.12, 3)).as_matrix() / rng.normal(1, 0.04)
        waves = np.cos(points @ rng.normal(0, 0.1, (3, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES))
        points += waves @ rng.normal(0, 0.3, (_WAVES, 3))
        if group == "patient":
            points[:, 2] += _DENT * np.exp(-np.sum((points - _DENT_AT) ** 2, axis=1) / (2 * _DENT_WIDTH**2))
        files[f"p{number:02}"] = _nrrd(_in_organ(points).reshape(_GRID))
    return files, {"group": groups, "age": [str(x) for x in rng.integers(55, 85, SUBJECTS)]}


def _in_organ(points: Array) -> np.ndarray:
    """The organ is a flattened tube with a thick end. It bends in two planes, so it differs from its mirror image."""
    along = points[:, 1] / _HALF_LENGTH
    across = points[:, 0] + 8 * along**2 - 2
    up = points[:, 2] + 7 * np.minimum(along, 0) ** 2 - 1
    return ((across / 1.4) ** 2 + up**2) / (4.2 + 1.8 * along.clip(-1, 1)) ** 2 + along**4 < 1


def _nrrd(mask: np.ndarray) -> bytes:
    """The header is so short that the example needs no extra to write it."""
    header = (
        f"NRRD0004\ntype: uint8\ndimension: 3\nsizes: {' '.join(map(str, mask.shape))}\nencoding: gzip\n"
        f"space: right-anterior-superior\nspace directions: ({_VOXEL},0,0) (0,{_VOXEL},0) (0,0,{_VOXEL})\n"
        "space origin: (0,0,0)\n\n"
    )
    return header.encode() + gzip.compress(mask.astype(np.uint8).tobytes("F"), 6, mtime=0)
