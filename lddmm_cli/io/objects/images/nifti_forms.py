"""Work out where a NIfTI header puts its voxels, and write that into a header.

A header has room for two affines into RAS, its two forms. The sform may be any affine. The qform has its axes at right
angles, and takes the size of a voxel from the field pixdim. Each form has a code that says what it leads to, or is 0 if
the form is absent. Where these three differ, programs disagree: nibabel takes the sform as it is, while ITK, and so 3D
Slicer, always takes the size of a voxel from pixdim.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array, Mask
from ....errors import InputError
from ....notices import note, warn
from ..files import ObjectReadOptions

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Header

# The codes of a form
_ABSENT = 0
SCANNER = 1  # It leads to the scanner's coordinates.
ALIGNED = 2  # It leads to coordinates that are aligned to something else.

# The distance, in voxels, by which the two forms may differ and still count as one. A round number, not tuned.
_FORM_TOLERANCE = 0.01

# The share by which two sizes of a voxel may differ and still count as one. A judgement: it lets 0.94 stand for 0.9375.
_SIZE_TOLERANCE = 0.005

# How far a cosine may be from 0, or a length from 1, by rounding alone. A round number, not tuned.
_ROUNDING_TOLERANCE = 1e-4


def choose_affine(path: Path, header: "Nifti1Header", stored_pixdim: Array, reading: ObjectReadOptions) -> Array:
    """Return the `(4, 4)` affine by which a scan is placed: the one that `reading` names, or else the usual one.

    A header that contradicts itself, and has no usual reading, is refused. `stored_pixdim` `(3,)` is the size of a
    voxel as the file has it. In the `header`, nibabel has made each of those numbers positive, and any 0 a 1.
    """
    affines = _offered_affines(header)
    is_unset = (stored_pixdim == 0) & _is_long_axis(header)
    if is_unset.any() and "sform" in affines and not reading.form:
        return affines["sform"]  # Nothing else gives the size of a voxel.
    _warn_of_invalid_pixdim(path, stored_pixdim[_is_long_axis(header)], has_sform="sform" in affines)

    if reading.form in affines:
        return affines[reading.form]
    if reading.form:
        lacking_form = "qform" if reading.form == "qform" else "sform"
        warn(f"{reading.form_option} is {reading.form}, which is ignored for any NIfTI file that has no {lacking_form}")

    if not affines:
        return _guess_affine(path, header, as_slicer=reading.as_slicer)
    if "sform" not in affines:
        return affines["qform"]

    form = _choose_form(path, header, affines, reading)
    if form != "sform" and _has_unscaled_sform(header):
        note(
            "the size of a voxel is taken from the NIfTI header's pixdim, as in ITK and 3D Slicer, where the header's "
            f"sform has steps of exactly 1. To take those steps for the size, set {reading.form_option} to sform"
        )
    return affines[form]


def _offered_affines(header: "Nifti1Header") -> dict[str, Array]:
    """Return the affines that a header offers, by name. "pixdim" is the sform with the size of a voxel from pixdim."""
    affines = {}
    if header["sform_code"]:
        sform = header.get_sform()
        stretches = np.where(_is_long_axis(header), _pixdim(header) / _step_lengths(sform), 1)
        affines["sform"] = sform
        affines["pixdim"] = sform * [*stretches, 1]
    if header["qform_code"]:
        affines["qform"] = header.get_qform()
    return affines


def _warn_of_invalid_pixdim(path: Path, sizes: Array, *, has_sform: bool) -> None:
    """Warn if any of the `sizes` that a file's pixdim gives for a voxel is negative, or is 0 and has no substitute."""
    if (sizes < 0).any():
        warn(
            f"{path} gives a negative size for its voxels. The sign is ignored, though 3D Slicer mirrors the image for "
            "it, so check its left and right"
        )
    if (sizes == 0).any() and not has_sform:
        warn(f"{path} gives 0 for the size of its voxels, and 1 is taken instead. If that is wrong, correct its header")


def _guess_affine(path: Path, header: "Nifti1Header", *, as_slicer: bool) -> Array:
    """Return an affine for a header with neither form, with a warning: 3D Slicer's guess, or else nibabel's."""
    place = "its first voxel is put at the origin, as in 3D Slicer" if as_slicer else "it is centred on the origin"
    warn(f"{path} has neither a qform nor an sform, so {place}, and its left and right are a guess")
    if as_slicer:
        return slicers_guess(header)
    return header.get_base_affine()


def slicers_guess(header: "Nifti1Header") -> Array:
    """Return the `(4, 4)` affine that 3D Slicer gives an image whose header says only how large a voxel is."""
    steps_in_ras = _pixdim(header) * [-1, -1, 1]  # Slicer lays the axes along L, P and S.
    return np.diag([*steps_in_ras, 1])


def _choose_form(path: Path, header: "Nifti1Header", affines: dict[str, Array], reading: ObjectReadOptions) -> str:
    """Return the name of the usual one among the `affines` of a header that has an sform, or refuse the header.

    That is the sform, as in nibabel and FSL, with a warning if the qform differs. ITK's choice is taken instead if the
    sform was never scaled, or if the `reading` is to be as 3D Slicer's.
    """
    is_unscaled = _has_unscaled_sform(header)
    if "qform" not in affines:
        if is_unscaled:
            return "pixdim"
        _require_one_size(header, reading.form_option, alternative="pixdim")
        return "sform"

    if not reading.as_slicer:
        _require_one_handedness(header, reading.form_option)
        if not is_unscaled:
            _require_one_size(header, reading.form_option, alternative="qform")

    scaled_form = "pixdim" if is_unscaled else "sform"
    discrepancy = _largest_discrepancy(header, affines[scaled_form], affines["qform"])
    if discrepancy <= _FORM_TOLERANCE * _pixdim(header).max():
        return scaled_form

    slicer_form = "qform"
    if header["sform_code"] == SCANNER and _has_right_angles(affines["sform"]):
        slicer_form = "sform" if _has_one_size(header) and not is_unscaled else "pixdim"
    taken_form = slicer_form if reading.as_slicer or is_unscaled else "sform"
    rejected_form = scaled_form if taken_form == "qform" else "qform"
    warn(
        f"the qform and the sform of {path} differ by up to {discrepancy:.3g}. It is placed by its {taken_form}, and "
        f"3D Slicer places it by its {slicer_form}. For the other place, set {reading.form_option} to {rejected_form}"
    )
    return taken_form


def _require_one_size(header: "Nifti1Header", option: str, alternative: str) -> None:
    """Refuse a header whose sform and pixdim give different voxels. `alternative` is the choice that follows pixdim."""
    if _has_one_size(header):
        return
    sform_size = " x ".join(f"{length:.4g}" for length in _step_lengths(header.get_sform()))
    pixdim_size = " x ".join(f"{length:.4g}" for length in _pixdim(header))
    raise InputError(
        f"its header contradicts itself: a voxel is {sform_size} by its sform, and {pixdim_size} by its {alternative}. "
        f"Set {option} to sform or to {alternative}, whichever is right"
    )


def _require_one_handedness(header: "Nifti1Header", option: str) -> None:
    """Refuse a header whose two forms are mirror images of each other."""
    if _has_mirrored_forms(header):
        sform_choice = "pixdim" if _has_unscaled_sform(header) else "sform"
        raise InputError(
            "its header contradicts itself: its sform and its qform are mirror images, so its left and right are "
            f"unknown. Set {option} to {sform_choice} or to qform, whichever is right"
        )


def _pixdim(header: "Nifti1Header") -> Array:
    """Return `(3,)`: the size of a voxel by the header's pixdim."""
    return header["pixdim"][1:4].astype(float)


def _step_lengths(affine: Array) -> Array:
    """Return `(3,)`: the size of a voxel by an affine."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def _is_long_axis(header: "Nifti1Header") -> Mask:
    """Return `(3,)`: whether each axis has several voxels. The size of a voxel along any other is often left unset."""
    return header["dim"][1:4] > 1


def _has_unscaled_sform(header: "Nifti1Header") -> bool:
    """Tell whether the sform gives only directions: its steps are all 1, and those of pixdim are not."""
    is_long = _is_long_axis(header)
    sform_is_unit = np.allclose(_step_lengths(header.get_sform())[is_long], 1, atol=_ROUNDING_TOLERANCE)
    pixdim_is_unit = np.allclose(_pixdim(header)[is_long], 1, atol=_ROUNDING_TOLERANCE)
    return sform_is_unit and not pixdim_is_unit


def _has_one_size(header: "Nifti1Header") -> bool:
    """Tell whether the sform and pixdim agree on the size of a voxel.

    Where slices are sheared, as by a tilted gantry, pixdim may give the step from one slice to the next, or else the
    distance between their planes. The voxel's volume is then what agrees.
    """
    sform = header.get_sform()
    pixdim = _pixdim(header)
    is_long = _is_long_axis(header)
    if np.allclose(_step_lengths(sform)[is_long], pixdim[is_long], rtol=_SIZE_TOLERANCE, atol=0):
        return True

    volume = abs(np.linalg.det(sform[:3, :3]))
    return not _has_right_angles(sform) and np.allclose(volume, pixdim.prod(), rtol=_SIZE_TOLERANCE, atol=0)


def _has_mirrored_forms(header: "Nifti1Header") -> bool:
    """Tell whether a header has both forms, with opposite handedness. A single slice has no handedness."""
    if not (header["sform_code"] and header["qform_code"] and _is_long_axis(header).all()):
        return False
    return bool(np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0)


def _has_right_angles(affine: Array) -> bool:
    """Tell whether the axes of an affine are at right angles, as a qform needs them."""
    directions = affine[:3, :3] / _step_lengths(affine)
    return np.allclose(directions.T @ directions, np.eye(3), atol=_ROUNDING_TOLERANCE)


def _largest_discrepancy(header: "Nifti1Header", first: Array, second: Array) -> float:
    """Return the most by which two affines differ in a coordinate, at the first voxel and each axis's far end."""
    corners = np.diag([*header["dim"][1:4], 1]).astype(float)  # Each column is an index (i, j, k, 1).
    corners[3] = 1
    return float(np.abs((first - second) @ corners).max())


def is_consistent(header: "Nifti1Header") -> bool:
    """Tell whether every program finds the same size of a voxel, and the same handedness, in a header."""
    if not header["sform_code"]:
        return True
    return _has_one_size(header) and not _has_unscaled_sform(header) and not _has_mirrored_forms(header)


def copy_forms(source: "Nifti1Header", target: "Nifti1Header") -> None:
    """Copy both forms and their codes, so that every program finds the `target` where it found the `source`."""
    for name in source:
        if name.startswith(("qform_", "sform_", "quatern_", "qoffset_", "srow_")):
            target[name] = source[name]
    target["pixdim"][:4] = source["pixdim"][:4]  # The qform's handedness, and the voxel's size


def set_forms(header: "Nifti1Header", affine: Array, code: int) -> None:
    """Store an `affine` as both forms, with this `code`. A qform that cannot hold it is marked as absent."""
    header.set_sform(affine, code)
    qform_code = code if _has_right_angles(affine) else _ABSENT
    header.set_qform(affine, qform_code)
